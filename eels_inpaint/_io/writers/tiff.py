"""Maps as 32-bit TIFF, with the pixel size in the tags that Fiji and DigitalMicrograph read."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._utils.units import NANOMETRES, length_unit
from .. import cubes
from ..signal_calibration import Axis, axis_units
from .text import ascii_text, latin_text, one_line

#: A private TIFF tag, which holds the command's mark.
MARK_TAG = 65_100
# DigitalMicrograph's tags of x. Those of y and z follow each.
_UNIT_TAG, _ORIGIN_TAG, _SCALE_TAG = 65_003, 65_006, 65_009
_QUANTITY_TAGS, _IS_STACK_TAG = (65_022, 65_023), 65_017
_PLAIN_SIZES = (1e-3, 1e4)  # of a pixel, in a unit that is kept
_IMAGEJ_UNITS = {"µm": "micron", "Å": "angstrom"}


def write_tiff(signal: Any, draft: Path, mark: str = "") -> None:
    data = np.atleast_2d(cubes.computed(signal.data)).astype(np.float32)
    manager = signal.axes_manager
    axes = [axis.get_axis_dictionary() for axis in (*manager.signal_axes, *manager.navigation_axes)]
    x, y = _in_one_unit(axes[0], axes[1] if len(axes) > 1 else axes[0] | {"offset": 0.0})
    tags: list[tuple[Any, ...]] = []
    for number, axis in enumerate([x, y, *axes[2:]]):
        tags += [
            (_UNIT_TAG + number, "s", 0, latin_text(axis_units(axis)).encode("latin-1"), True),
            (_ORIGIN_TAG + number, "d", 1, float(axis["offset"]), True),
            (_SCALE_TAG + number, "d", 1, float(axis["scale"]), True),
        ]
    if quantity := latin_text(signal.metadata.get_item("Signal.quantity")):
        tags += [(tag, "s", 0, quantity.encode("latin-1"), True) for tag in _QUANTITY_TAGS]
    tags += [(_IS_STACK_TAG, "i", 1, 1, True)] * (data.ndim == 3) + [(MARK_TAG, "s", 0, mark, True)] * bool(
        mark
    )

    described: dict[str, Any] = {"axes": "ZYX"[-data.ndim :]}
    if title := one_line(f"{signal.metadata.General.title}{_windows(signal)}"):
        described["Info"] = title
    for key, axis in zip(("unit", "yunit", "zunit"), [x, y, *axes[2:]], strict=False):
        unit = axis_units(axis)
        if (key == "unit" and unit) or unit != axis_units(x):
            described[key] = _IMAGEJ_UNITS.get(unit, ascii_text(unit).replace("=", " ")) or "pixel"
    described |= {"spacing": abs(float(axes[2]["scale"]))} if data.ndim == 3 else {}
    resolution = [_pixels_in_a_unit(axis) for axis in (x, y)]
    tifffile.imwrite(
        draft,
        data,
        imagej=True,
        resolution=(resolution[0], resolution[1]),
        metadata=described,
        extratags=tags,
    )


def _windows(signal: Any) -> str:
    """The energies that a map was made from."""
    made = signal.metadata.get_item("Map")
    text = ""
    for key, word in (("window", "window"), ("denominator", "over"), ("background", "background")):
        if made is not None and key in made:
            spans = " and ".join(f"{start:g} to {stop:g}" for start, stop in np.reshape(made[key], (-1, 2)))
            text += f", {word} {spans} {made.units}".rstrip()
    return text


def _in_one_unit(x: Axis, y: Axis) -> list[Axis]:
    """Fiji shows one unit for both. One in which the pixel is tiny or huge is changed too."""
    units = [length_unit(axis_units(axis)) for axis in (x, y)]
    if units[0] is None or units[1] is None:
        return [x, y]
    unit = units[0]
    if not _PLAIN_SIZES[0] <= abs(x["scale"]) < _PLAIN_SIZES[1]:
        size = abs(x["scale"]) * NANOMETRES[unit]
        unit = next((name for name in ("nm", "µm", "mm") if size < 1e3 * NANOMETRES[name]), "m")
    factors = [NANOMETRES[str(own)] / NANOMETRES[unit] for own in units]
    return [
        axis | {"scale": axis["scale"] * factor, "offset": axis["offset"] * factor, "units": unit}
        for axis, factor in zip((x, y), factors, strict=True)
    ]


def _pixels_in_a_unit(axis: Axis) -> tuple[int, int]:
    """As TIFF has it: without a sign, and as a ratio of 32-bit numbers."""
    size = abs(float(axis["scale"]))
    if not 1e-9 <= size <= 1e9:
        raise ValueError(
            f"A .tif file cannot hold a pixel of {size:g} {axis_units(axis)}. Change the axis's unit."
        )
    ratio = Fraction(min(size, 1 / size)).limit_denominator(2**32 - 1)
    return (ratio.denominator, ratio.numerator) if size < 1 else (ratio.numerator, ratio.denominator)
