"""Warnings and errors, for someone who has the panel and no Python."""

import re

from ..._utils.warnings import Caution

#: By a warning's option, what to do in the panel. The others can only be followed in Python.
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
    "plot_model": "Look at the view Model.",
    "ratio": "Under Files, Share to keep says how much of the scan is used.",
    "remove_spikes": "If it is a real line, untick remove_spikes under Settings.",
    "scan": "Under Files, give the Scan path.",
}
#: An error quotes the keyword that it is about.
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


def for_the_mouse(text: str) -> str:
    caution = Caution.of(text)
    cause = re.sub(r"`([^`]*)`", lambda quoted: _FIELDS.get(quoted[1], quoted[1]), caution.cause)
    return f"{cause} {_REMEDIES.get(caution.option, '')}".strip()
