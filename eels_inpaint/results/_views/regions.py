"""Regions and lines, as weights on the pixels."""

from typing import Any, NamedTuple

import hyperspy.api as hs
import numpy as np
from hyperspy.roi import BaseROI

from ..._io import cubes, sampling
from ..._io.signal_calibration import Axis, SignalCalibration, axis_units, axis_values, index_axis
from ..._utils.types import Array
from ..._utils.units import NANOMETRES, length_unit

_WIDEST = 300  # pixels


class Band(NamedTuple):
    pixels: Array  # (points, width) flat; the nearest to each place across the line
    inside: Array  # whether those places are in the map
    axis: Axis  # the distance from the line's start
    ends: list[float]  # x1, y1, x2, y2 and the width, in the map's units


def region_weights(template: SignalCalibration, region: Any) -> Array:
    """Shares of the flat pixels that sum to one. `region` is an ROI, a boolean map, or None for all."""
    grid = template.grid
    if isinstance(region, BaseROI):
        chosen = _inside(template, region)
    else:
        chosen = (
            np.ones(grid, bool)
            if region is None
            else cubes.computed(
                getattr(region, "data", region) if hasattr(region, "axes_manager") else region
            )
        )
        if chosen.dtype != bool:
            raise ValueError(
                f"A region is an ROI, or a boolean map that is True inside it; not of type {chosen.dtype}."
            )
        sampling.require_shape(chosen.shape, grid, "The region")
    if not chosen.any():
        raise ValueError("The region holds no pixel. An ROI is in the units of the map's axes.")
    return chosen.ravel() / chosen.sum()


def _inside(template: SignalCalibration, roi: Any) -> Array:
    """The pixels that HyperSpy itself would cut out, found on a map of their numbers."""
    numbers = np.arange(np.prod(template.grid), dtype=float).reshape(template.grid)
    upright, axes = numbers, [axis | {"navigate": True} for axis in template.axes]
    for index, axis in enumerate(axes):
        if axis.get("scale", 1) < 0:  # HyperSpy's regions need rising axes
            upright = np.flip(upright, index)
            axis |= {"offset": axis_values(axis)[-1], "scale": -axis["scale"]}
    if isinstance(roi, hs.roi.CircleROI) and roi.is_valid() and (to_x := _y_in_units_of_x(template)) != 1:
        axes[0] |= {
            "offset": axes[0]["offset"] * to_x,
            "scale": axes[0]["scale"] * to_x,
            "units": axes[1]["units"],
        }
        roi = hs.roi.CircleROI(roi.cx, roi.cy * to_x, roi.r, roi.r_inner)
    stand_in = hs.signals.BaseSignal(upright, axes=axes)
    try:
        cut = roi(stand_in, order=0) if isinstance(roi, hs.roi.Line2DROI) else roi(stand_in)
    except (ValueError, IndexError) as error:
        raise ValueError(f"The region {roi!r} does not lie in the map: {error}") from None
    picked = np.ma.filled(cut.data, np.nan)
    if isinstance(roi, hs.roi.Line2DROI) and (picked % 1).any():
        raise ValueError("A line region must be one pixel wide. For a band, give a `PolygonROI`.")
    return np.isin(numbers, picked)


def _y_in_units_of_x(template: SignalCalibration) -> float:
    """A radius, a width and a distance are in the units of x."""
    y, x = (length_unit(axis_units(axis)) for axis in (template.axes[0], template.axes[-1]))
    return (
        NANOMETRES[y] / NANOMETRES[x] if x and y and all("scale" in axis for axis in template.axes) else 1.0
    )


def band_of(template: SignalCalibration, line: Any) -> Band:
    if not isinstance(line, hs.roi.Line2DROI) or not line.is_valid():
        raise ValueError(f"A profile needs a `Line2DROI` with both its ends set, not {line!r}.")
    if len(template.grid) != 2 or any("scale" not in axis for axis in template.axes):
        raise ValueError("A profile needs a map with evenly spaced pixels. A line scan is a profile already.")
    origin, step = (np.array([axis[key] for axis in template.axes]) for key in ("offset", "scale"))
    start, stop = ((np.array(end, float) - origin) / step for end in ((line.y1, line.x1), (line.y2, line.x2)))
    grid, length = np.array(template.grid), float(np.hypot(*(stop - start)))
    if not (length > 0 and all(((end >= -0.5) & (end <= grid - 0.5)).all() for end in (start, stop))):
        low, high = np.sort([origin, origin + step * (grid - 1)], axis=0)
        raise ValueError(
            f"The line must have two different ends in the map, which spans x = {low[1]:g} to {high[1]:g} "
            f"and y = {low[0]:g} to {high[0]:g}."
        )
    sides = np.abs(step) * [_y_in_units_of_x(template), 1]
    along = (stop - start) * sides
    distance = float(np.hypot(*along))
    normal = along[::-1] * [1, -1] / distance / sides  # in pixels, for each unit of width
    if not 0 <= (width := line.linewidth * np.hypot(*normal)) <= _WIDEST:
        raise ValueError(
            f"The line is {width:.0f} pixels wide, and may be 0 to {_WIDEST}. Change its `linewidth`."
        )
    count, across = int(np.ceil(length + 1)), np.arange(max(round(width), 1)) - (max(round(width), 1) - 1) / 2
    offsets = across[:, None] * normal / np.hypot(*normal)
    places = np.floor(np.linspace(start, stop, count)[:, None] + offsets + 0.5).astype(int)
    kept = np.clip(places, 0, grid - 1)
    inside = (kept == places).all(axis=2)
    inside[:, len(across) // 2] = True
    axis = index_axis("Distance", count, scale=distance / (count - 1), units=template.axes[-1].get("units"))
    ends = [float(number) for number in (line.x1, line.y1, line.x2, line.y2, line.linewidth)]
    return Band(kept @ [grid[1], 1], inside, axis, ends)
