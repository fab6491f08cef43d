"""What `eels-inpaint map` makes of a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import hyperspy.api as hs

from .. import plotting
from .._fit.fit import Fit
from .._support.estimate import Estimate
from .flags import MICROSCOPE
from .roles import map_name


class Mapped(NamedTuple):
    estimates: dict[str, Estimate]  # by role
    figure: Callable[[], Any]
    profile: Callable[[Any], Any]  # along a line
    layers: dict[str, Estimate]  # for an overlay
    findings: list[tuple[str, str]]


def mapped(fit: Fit, low_loss: Any, settings: dict[str, Any]) -> Mapped:
    name, window, background = map_name(settings), settings["window"], settings["background"]
    background = background[0] if len(background) == 1 else background or None
    if not window:
        given = {key: settings[key] for key in MICROSCOPE}
        maps = fit.elements(settings["elements"], low_loss=low_loss, GOS=settings["gos"], **given)
        estimates = {role.replace("_", "-"): own for role, own in maps._parts().items()}
        return Mapped(estimates, maps.plot, maps.profile, maps.amounts, maps._findings())
    if settings["reference"]:
        files = {own: settings[f"reference {own}"] for own in settings["reference"]}
        found, values = (
            fit.references(
                files, window, background=background, low_loss=low_loss, normalise=settings["normalise"]
            ),
            settings["average"],
        )
        estimates = {f"{name}-share{number}": own for number, own in enumerate(found.shares.values(), 1)}
        estimates |= {f"{name}-average": found.average(values)} if values else {}
        findings = [row for row in found._summary()[1] if row[0] != "warning"]
        return Mapped(
            estimates, found.plot, lambda line: found.average(values, along=line), found.shares, findings
        )

    def view(line: Any = None) -> Estimate:
        if settings["over"]:
            return fit.ratio(window, settings["over"], background=background, along=line)
        return (fit.peak if settings["peak"] else fit.map)(window, background=background, along=line)

    whole = view()
    return Mapped({name: whole}, whole.plot, view, {}, [])


def extras(made: Mapped, settings: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    """The profile and the overlay, if they are asked for."""
    name = map_name(settings)
    makers: dict[str, Callable[[], Any]] = {}
    if settings["along"]:
        profile = made.profile(hs.roi.Line2DROI(*settings["along"]))
        makers |= {f"{name}-profile": lambda: profile, f"{name}-profile-figure": profile.plot}
    if layers := settings["overlay"]:
        if unknown := [own for own in layers if own not in made.layers]:
            raise ValueError(
                f"--overlay names {', '.join(unknown)}, but the maps are {', '.join(made.layers)}."
            )
        makers[f"{name}-overlay-figure"] = lambda: plotting.overlay({own: made.layers[own] for own in layers})
    return makers
