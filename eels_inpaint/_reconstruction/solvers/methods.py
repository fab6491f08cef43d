"""The one table from which the API, the command and the panel take their methods and options."""

import difflib
from typing import Any

from . import baselines, cls, gp, s2n, three_s
from .base import Method, Option

METHODS = {
    method.name: method
    for method in (
        gp.METHOD,
        three_s.METHOD,
        s2n.METHOD,
        cls.METHOD,
        baselines.LINEAR,
        baselines.NEAREST,
    )
}
DEFAULT_METHOD = "GP"

#: Every method but the baselines takes these too.
SUBSPACE_OPTIONS = (
    Option(
        "n_components", int, None, "How many components to keep, or 'stein' for the paper's rule.", ("stein",)
    ),
    Option(
        "noise", str, "auto", "Estimate the noise, or take it as white and uniform.", ("auto", "gaussian")
    ),
    Option("remove_spikes", bool, True, "Keep X-ray spikes out of the fit."),
)


def find_method(name: str) -> Method:
    """Look up a method by its name, in any case."""
    for method in METHODS.values():
        if isinstance(name, str) and method.name.lower() == name.lower():
            return method
    raise ValueError(f"Unknown method {name!r}. The methods are {', '.join(METHODS)}.")


def options_of(method: Method) -> tuple[Option, ...]:
    """List all options that the method takes."""
    return (SUBSPACE_OPTIONS if method.solve else ()) + method.options


def check_options(method: Method, given: dict[str, Any]) -> dict[str, Any]:
    """Check the given options, and return every option of the method with the defaults filled in."""
    valid = {option.name: option for option in options_of(method)}
    for name in given:
        if name not in valid:
            similar = difflib.get_close_matches(name, valid, n=1)
            hint = f"Did you mean {similar[0]!r}? " if similar else ""
            listing = f"Its options are {', '.join(valid)}." if valid else "It has no options of its own."
            raise TypeError(f"Unknown option {name!r} for method {method.name!r}. {hint}{listing}")
    return {name: option.check(given.get(name)) for name, option in valid.items()}
