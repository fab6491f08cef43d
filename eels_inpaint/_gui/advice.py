"""Warnings and errors, with the panel's names in place of Python's."""

import re

from .._solvers.table import METHODS, options_of

_PHRASES = {
    "Look at `reconstruct_frames`, and keep": "Keep",
    "and use `fit.map(window, background=...)`": "and choose a background here",
    "or give its fit as `low_loss`": "by giving its file as `low_loss`",
    "pass `remove_spikes=False`": "untick `remove_spikes`",
    "prefer `map` with": "prefer a window with",
    "pass `normalise=True`": "tick “Scale them alike”",
    "`ratio=1`": "a `ratio` of 1",
    "`correct=True`": "`correct`",
}
_LABELS = {
    "scan": "“Scan path”",
    "mask": "“Mask”",
    "ratio": "“Share to keep”",
    "select": "“Data set”",
    "low_loss": "“Low loss”",
    "guide": "“Guide”",
    "correct": "“Correct the instrument”",
    "isig": "“Energy range”",
    "plot_model": "the view “Model”",
    "beam_energy": "the beam energy",
    "convergence_angle": "the convergence angle α",
    "collection_angle": "the collection angle β",
} | {option.name: f"the setting {option.name}" for own in METHODS.values() for option in options_of(own)}


def for_the_mouse(text: str) -> str:
    """Advice that can only be followed in Python is left out."""
    for phrase, plain in _PHRASES.items():
        text = text.replace(phrase, plain)
    text = re.sub(r"(?:the )?`(\w+)`", lambda match: _LABELS.get(match[1], match[0]), text)
    first, *rest = re.split(r"(?<=[a-z`”)]\.) (?=[A-Z])", text)
    return " ".join([first.replace("`", ""), *(sentence for sentence in rest if "`" not in sentence)])
