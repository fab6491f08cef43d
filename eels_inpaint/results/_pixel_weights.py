"""The user's regions and lines, checked and turned into weights on the flat pixels."""

from typing import NamedTuple, TypeAlias

import hyperspy.api as hs
import numpy as np
from hyperspy.roi import BaseROI, Line2DROI
from hyperspy.signal import BaseSignal

from .._io import cubes, sampling
from .._io.signal_calibration import Axis, SignalCalibration, axis_units, axis_values, index_axis
from .._utils.types import Array
from .._utils.units import NANOMETRES, length_unit

#: An ROI, or a boolean map in (y, x) order that is True inside. None stands for the whole field.
RegionLike: TypeAlias = BaseROI | BaseSignal | Array | None

#: In pixels. The error of a profile needs a (width, width) matrix at each point, which must fit in memory.
_MOST_LINE_WIDTH = 300


class Band(NamedTuple):
    """The pixels that a wide line covers."""

    pixels: Array  #: (points, width) the flat pixel that is nearest to each place across the line
    inside: Array  #: (points, width) whether that place is in the map
    axis: Axis  #: the distance of each point from the line's start
    ends: list[float]  #: x1, y1, x2, y2 and the width, in the map's units


def region_weights(template: SignalCalibration, region: RegionLike) -> Array:
    """(pixels,) equal weights on the pixels of a region, which sum to one."""
    if region is None:
        inside = np.ones(template.grid, bool)
    elif isinstance(region, BaseROI):
        inside = _mask_of_roi(template, region)
    else:
        inside = cubes.computed(region.data if isinstance(region, BaseSignal) else region)
        if inside.dtype != bool:
            raise ValueError(
                f"A region is an ROI, or a boolean map that is True inside it; not of type {inside.dtype}."
            )
        sampling.require_shape(inside.shape, template.grid, "The region")
    if not inside.any():
        raise ValueError("The region holds no pixel. An ROI is in the units of the map's axes.")
    return inside.ravel() / inside.sum()


def band_of(template: SignalCalibration, line: Line2DROI) -> Band:
    """Sample a line at steps of about one pixel, along it and across it."""
    if not isinstance(line, Line2DROI) or not line.is_valid():
        raise ValueError(f"A profile needs a `Line2DROI` with both its ends set, not {line!r}.")
    if len(template.grid) != 2 or any("scale" not in axis for axis in template.axes):
        raise ValueError("A profile needs a map with evenly spaced pixels. A line scan is a profile already.")
    start, stop = _ends_in_pixels(template, line)

    # Pixels need not be square, so the right angle is taken in the units of x.
    pixel_sides = np.abs([axis["scale"] for axis in template.axes]) * [_y_in_units_of_x(template), 1]
    direction = (stop - start) * pixel_sides
    length = float(np.hypot(*direction))
    normal = direction[::-1] * [1, -1] / length / pixel_sides  # in pixels, for each unit of width
    width = line.linewidth * np.hypot(*normal)
    if not 0 <= width <= _MOST_LINE_WIDTH:
        raise ValueError(
            f"The line is {width:.0f} pixels wide, and may be 0 to {_MOST_LINE_WIDTH}. Change its "
            "`linewidth`."
        )

    points = int(np.ceil(np.hypot(*(stop - start)) + 1))
    columns = max(round(width), 1)
    across = (np.arange(columns) - (columns - 1) / 2)[:, None] * normal / np.hypot(*normal)
    places = np.floor(np.linspace(start, stop, points)[:, None] + across + 0.5).astype(int)
    nearest = np.clip(places, 0, np.array(template.grid) - 1)
    inside = (nearest == places).all(axis=2)
    inside[:, columns // 2] = True  # the line itself is in the map, whatever the rounding
    axis = index_axis("Distance", points, scale=length / (points - 1), units=template.axes[-1].get("units"))
    ends = [float(number) for number in (line.x1, line.y1, line.x2, line.y2, line.linewidth)]
    return Band(nearest @ [template.grid[1], 1], inside, axis, ends)


def _ends_in_pixels(template: SignalCalibration, line: Line2DROI) -> Array:
    """(2, 2) the start and the stop, each as (y, x). They must differ, and lie in the map."""
    origin = np.array([axis["offset"] for axis in template.axes])
    scale = np.array([axis["scale"] for axis in template.axes])
    grid = np.array(template.grid)
    ends = (np.array([(line.y1, line.x1), (line.y2, line.x2)], float) - origin) / scale
    if (ends[0] == ends[1]).all() or not ((ends >= -0.5) & (ends <= grid - 0.5)).all():
        low, high = np.sort([origin, origin + scale * (grid - 1)], axis=0)
        raise ValueError(
            f"The line must have two different ends in the map, which spans x = {low[1]:g} to {high[1]:g} "
            f"and y = {low[0]:g} to {high[0]:g}."
        )
    return ends


def _mask_of_roi(template: SignalCalibration, roi: BaseROI) -> Array:
    """The pixels that HyperSpy itself would cut out. The ROI is applied to a map of their flat numbers."""
    numbers = np.arange(np.prod(template.grid), dtype=float).reshape(template.grid)
    axes = [axis | {"navigate": True} for axis in template.axes]
    upright = numbers
    for index, axis in enumerate(axes):
        if axis.get("scale", 1) < 0:  # HyperSpy's regions need rising axes
            upright = np.flip(upright, index)
            axis |= {"offset": axis_values(axis)[-1], "scale": -axis["scale"]}
    y_to_x = _y_in_units_of_x(template)
    if isinstance(roi, hs.roi.CircleROI) and roi.is_valid() and y_to_x != 1:  # a circle needs one unit
        axes[0] |= {
            "offset": axes[0]["offset"] * y_to_x,
            "scale": axes[0]["scale"] * y_to_x,
            "units": axes[1]["units"],
        }
        roi = hs.roi.CircleROI(roi.cx, roi.cy * y_to_x, roi.r, roi.r_inner)
    numbered_map = BaseSignal(upright, axes=axes)
    try:
        cut = roi(numbered_map, order=0) if isinstance(roi, Line2DROI) else roi(numbered_map)
    except (ValueError, IndexError) as error:
        raise ValueError(f"The region {roi!r} does not lie in the map: {error}") from None
    picked = np.ma.filled(cut.data, np.nan)
    if isinstance(roi, Line2DROI) and (picked % 1).any():  # a wide line has averaged the numbers
        raise ValueError("A line region must be one pixel wide. For a band, give a `PolygonROI`.")
    return np.isin(numbers, picked)


def _y_in_units_of_x(template: SignalCalibration) -> float:
    """The unit of y over the unit of x. A radius, a width and a distance are all in the unit of x."""
    y_unit = length_unit(axis_units(template.axes[0]))
    x_unit = length_unit(axis_units(template.axes[-1]))
    if x_unit and y_unit and all("scale" in axis for axis in template.axes):
        return NANOMETRES[y_unit] / NANOMETRES[x_unit]
    return 1.0
