"""A cube as a Ripple header and its raw numbers."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.threads import slices
from ..._utils.units import ELECTRONVOLTS
from .. import cubes, sampling
from ..signal_calibration import axis_dicts, axis_units
from .msa import setting
from .text import latin_text

_SETTINGS = {
    "beam-energy": "beam_energy",
    "convergence-angle": "convergence_angle",
    "collection-angle": "Detector.EELS.collection_angle",
    "tilt-stage": "Stage.tilt_alpha",
    "elevation-angle": "Detector.EDS.elevation_angle",
    "azimuth-angle": "Detector.EDS.azimuth_angle",
    "live-time": "Detector.EDS.live_time",
    "detector-peak-width-ev": "Detector.EDS.energy_resolution_MnKa",
}


def write_ripple(signal: Any, header: Path, raw: Path) -> None:
    """The cube goes out a band at a time, where RosettaSciIO's writer would hold it whole."""
    cube, manager, metadata = sampling.cube_of(signal), signal.axes_manager, signal.metadata
    axes = axis_dicts(manager.signal_axes) + axis_dicts(manager.navigation_axes)[::-1]
    keys = {
        "height": "1",
        "offset": "0",
        "data-length": "4",
        "data-type": "float",
        "byte-order": "little-endian",
        "record-by": "vector",
        "signal": metadata.Signal.signal_type.removeprefix("Partial"),
    }
    for name, axis in zip(("depth", "width", "height"), axes, strict=False):
        keys |= {name: str(axis["size"]), f"{name}-units": axis_units(axis), f"{name}-name": axis["name"]}
        keys |= {f"{name}-scale": repr(float(axis["scale"])), f"{name}-origin": repr(float(axis["offset"]))}
    # Lispix's own key is a whole number. Readers that know `depth-scale` prefer that.
    keys["ev-per-chan"] = str(round(axes[0]["scale"] * ELECTRONVOLTS.get(axis_units(axes[0]), 1)))
    keys |= {name: metadata.get_item(f"General.{name}") for name in ("title", "date", "time")}
    keys |= {key: setting(metadata, name) for key, name in _SETTINGS.items()}
    # A semicolon starts a comment.
    lines = [
        f"{key}\t{text}\n" for key, value in keys.items() if (text := latin_text(value).replace(";", ","))
    ]
    header.write_bytes("".join(["key\tvalue\n", *lines]).encode("latin-1"))
    with open(raw, "wb") as file:
        for band in slices(len(cube), max(1, 8_000_000 // int(np.prod(cube.shape[1:])))):
            file.write(np.ascontiguousarray(cubes.computed(cube[band]), "<f4").data)
