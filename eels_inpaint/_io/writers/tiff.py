"""Maps as 32-bit TIFF, with the pixel size in the tags that Fiji and DigitalMicrograph read."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._utils.units import NANOMETRES, length_unit
from .. import cubes
from ..signal_calibration import Axis, axis_units
from .exchange_formats import ascii_text, latin_text, one_line

# DigitalMicrograph's tags for the x axis. Those for y and z have the next two numbers.
_UNIT_TAG = 65_003
_ORIGIN_TAG = 65_006
_SCALE_TAG = 65_009
_QUANTITY_TAGS = (65_022, 65_023)
_IS_STACK_TAG = 65_017

_READABLE_SIZES = (1e-3, 1e4)  # a pixel of another size gets another unit
_IMAGEJ_UNITS = {"µm": "micron", "Å": "angstrom"}

#: A tag as tifffile takes it: its number, type, count and value, and whether only the first page has it.
Tag = tuple[int, str, int, object, bool]


def write_tiff(signal: Any, draft: Path) -> None:
    """Write a profile, a map or a stack of maps."""
    data = np.atleast_2d(cubes.computed(signal.data)).astype(np.float32)
    manager = signal.axes_manager
    axes = [axis.get_axis_dictionary() for axis in (*manager.signal_axes, *manager.navigation_axes)]
    if len(axes) == 1:  # a profile is an image of one row
        axes.append(axes[0] | {"offset": 0.0})
    axes[:2] = _convert_to_one_unit(axes[0], axes[1])
    tags = _make_gatan_tags(axes, latin_text(signal.metadata.get_item("Signal.quantity")))
    tifffile.imwrite(
        draft,
        data,
        imagej=True,
        resolution=(_pixels_in_a_unit(axes[0]), _pixels_in_a_unit(axes[1])),
        metadata=_describe_for_imagej(axes, one_line(signal.metadata.General.title + _name_windows(signal))),
        extratags=tags,
    )


def _make_gatan_tags(axes: list[Axis], quantity: str) -> list[Tag]:
    """Return the tags that calibrate the axes x, y and perhaps z for DigitalMicrograph."""
    tags: list[Tag] = []
    for number, axis in enumerate(axes):
        tags += [
            (_UNIT_TAG + number, "s", 0, latin_text(axis_units(axis)).encode("latin-1"), True),
            (_ORIGIN_TAG + number, "d", 1, float(axis["offset"]), True),
            (_SCALE_TAG + number, "d", 1, float(axis["scale"]), True),
        ]
    if quantity:
        tags += [(tag, "s", 0, quantity.encode("latin-1"), True) for tag in _QUANTITY_TAGS]
    if len(axes) == 3:
        tags.append((_IS_STACK_TAG, "i", 1, 1, True))
    return tags


def _describe_for_imagej(axes: list[Axis], title: str) -> dict[str, object]:
    """Return Fiji's description. The unit of x serves for y and z too, unless they have their own."""
    description: dict[str, object] = {"axes": "ZYX"[-len(axes) :]}
    if title:
        description["Info"] = title
    for key, axis in zip(("unit", "yunit", "zunit"), axes, strict=False):
        unit = axis_units(axis)
        implied_unit = "" if key == "unit" else axis_units(axes[0])
        if unit != implied_unit:
            description[key] = _IMAGEJ_UNITS.get(unit, ascii_text(unit).replace("=", " ")) or "pixel"
    if len(axes) == 3:
        description["spacing"] = abs(float(axes[2]["scale"]))
    return description


def _name_windows(signal: Any) -> str:
    """Return the energies that a map was made from, as words to follow its title."""
    record = signal.metadata.get_item("Map", {})
    text = ""
    for key, word in (("window", "window"), ("denominator", "over"), ("background", "background")):
        if key in record:
            spans = " and ".join(f"{start:g} to {stop:g}" for start, stop in np.reshape(record[key], (-1, 2)))
            text += f", {word} {spans} {record.units}".rstrip()
    return text


def _convert_to_one_unit(x: Axis, y: Axis) -> list[Axis]:
    """Give two axes of length one unit, as Fiji shows only one. It is that of x, if its size reads well."""
    x_unit = length_unit(axis_units(x))
    y_unit = length_unit(axis_units(y))
    if x_unit is None or y_unit is None:
        return [x, y]
    unit = x_unit
    if not _READABLE_SIZES[0] <= abs(x["scale"]) < _READABLE_SIZES[1]:
        nanometres = abs(x["scale"]) * NANOMETRES[x_unit]
        unit = next((name for name in ("nm", "µm", "mm") if nanometres < 1e3 * NANOMETRES[name]), "m")
    converted = []
    for axis, old_unit in ((x, x_unit), (y, y_unit)):
        factor = NANOMETRES[old_unit] / NANOMETRES[unit]
        converted.append(
            axis | {"scale": axis["scale"] * factor, "offset": axis["offset"] * factor, "units": unit}
        )
    return converted


def _pixels_in_a_unit(axis: Axis) -> tuple[int, int]:
    """Return an axis's resolution as TIFF stores it: without a sign, as a ratio of 32-bit numbers."""
    size = abs(float(axis["scale"]))
    if not 1e-9 <= size <= 1e9:
        raise ValueError(
            f"A .tif file cannot hold a pixel of {size:g} {axis_units(axis)}. Change the axis's unit."
        )
    ratio = Fraction(min(size, 1 / size)).limit_denominator(2**32 - 1)
    return (ratio.denominator, ratio.numerator) if size < 1 else (ratio.numerator, ratio.denominator)
