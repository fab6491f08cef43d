"""Text in both directions: what the user types into a field, and messages for someone who has no Python."""

import re
from typing import Any

from ..messages import Wording
from ..quantities import QUANTITIES, Input, Quantity


def parse_path(text: str) -> str:
    """Strip the quotes that Windows puts about a path when it copies one."""
    return text.strip().strip('"')


def parse_number(text: str, what: str) -> float:
    """Read a number, which may have a decimal comma, or its sign last as in the valence "3+"."""
    plain = text.strip().replace(",", ".").replace("−", "-")
    if plain.endswith(("+", "-")):
        plain = plain[-1] + plain[:-1]
    try:
        return float(plain)
    except ValueError:
        raise ValueError(f"{what} must be a number, not {text!r}.") from None


def parse_symbols(text: str) -> list[str]:
    """Read "ti, O" as ["Ti", "O"]."""
    return [word.title() for word in _split_list(text)]


def parse_input(wanted: Input, entered: Any) -> Any:
    """Turn what a field holds into an argument of a quantity. An empty field gives None.

    What is not text was set with the mouse, and needs no parsing.
    """
    if not isinstance(entered, str):
        return entered
    text = entered.strip()
    if not text:
        return None
    match wanted.kind:
        case "number":
            return parse_number(text, wanted.label)
        case "numbers" | "window":
            return [parse_number(word, f"Each entry of {wanted.label}") for word in _split_list(text)]
        case "count":
            if not text.isdecimal():
                raise ValueError(f"{wanted.label} must be a whole number, not {text!r}.")
            return int(text)
        case "texts":
            return _split_list(text)
        case "file":
            return parse_path(text)
        case "named files":
            return {path: path for path in map(parse_path, text.split(";"))}
    return text


def _split_list(text: str) -> list[str]:
    return re.findall(r"[^\s,;]+", text)


#: What to do in the panel, by the `option` of a warning.
_REMEDIES = {
    "background": "Move the green background off the edge, or choose none if it was removed before.",
    "correct": "Under Settings, “Correct the instrument” must be ticked too.",
    "damage": "Look at it under Instrument.",
    "keep_frames": "To keep all that is not empty, untick “Correct the instrument” under Settings.",
    "low_loss": "Under Files, give the Low loss.",
    "map": "Map a window of raw spectra, above a background, under Maps and spectra.",
    "mask": "If there are gaps, give the Mask or the Scan path under Files.",
    "max_iter": "Raise max_iter under Settings.",
    "n_components": "You can set n_components under Settings.",
    "normalise": "Tick “Scale them alike”, unless they are scaled to the same number of atoms.",
    "normalize": "Tick “The thickness varies”.",
    "phases": "Press Find phases, under Materials.",
    "plot_model": "Look at the view Model.",
    "ratio": "Under Files, Share to keep says how much of the scan is used.",
    "remove_spikes": "If it is a real line, untick remove_spikes under Settings.",
    "scan": "Under Files, give the Scan path.",
}
#: The panel's name for a keyword of the API.
_FIELDS = {
    "scan": "“Scan path”",
    "mask": "“Mask”",
    "ratio": "“Share to keep”",
    "select": "“Data set”",
    "low_loss": "“Low loss”",
    "guide": "“Guide”",
    "beam_energy": "the beam energy",
    "convergence_angle": "the convergence angle α",
    "collection_angle": "the collection angle β",
}
#: These entries of `QUANTITIES` have a tab each. All others are offered under "Show".
_WITH_A_TAB = ("elements", "phases", "references")


def mapped_quantities() -> dict[str, Quantity]:
    """Return the entries of the table of quantities that the tab of maps offers."""
    return {name: quantity for name, quantity in QUANTITIES.items() if name not in _WITH_A_TAB}


def _spell_keyword(keyword: str, value: str) -> str | None:
    if keyword in _FIELDS:
        return _FIELDS[keyword]
    for quantity in mapped_quantities().values():
        for each in quantity.inputs:
            if keyword == (each.keyword or each.name):
                return f"“{each.label}”"
    return None


#: Words a warning, or an exception, for the panel.
for_the_mouse = Wording(_spell_keyword, _REMEDIES)
