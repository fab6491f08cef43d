"""The pixels under a line, as HyperSpy's `Line2DROI` takes them."""

from typing import Any, NamedTuple

import hyperspy.api as hs
import numpy as np

from .._reading.template import Axis, Template, index_axis
from .._support.types import Array

_WIDEST = 300  # pixels


class Band(NamedTuple):
    pixels: Array  # (points, width) flat; the nearest to each place across the line
    inside: Array  # whether those places are in the map
    axis: Axis  # the distance from the line's start
    ends: list[float]  # x1, y1, x2, y2 and the width, in the map's units


def band_of(template: Template, line: Any) -> Band:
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
    if not 0 <= (width := line.linewidth / np.abs(step).min()) <= _WIDEST:
        raise ValueError(
            f"The line is {width:.0f} pixels wide, and may be 0 to {_WIDEST}. Change its `linewidth`."
        )
    count, across = int(np.ceil(length + 1)), np.arange(max(round(width), 1)) - (max(round(width), 1) - 1) / 2
    normal = (stop - start)[::-1] * [1, -1] / length
    places = np.floor(np.linspace(start, stop, count)[:, None] + across[:, None] * normal + 0.5).astype(int)
    kept = np.clip(places, 0, grid - 1)
    inside = (kept == places).all(axis=2)
    inside[:, len(across) // 2] = True
    axis = index_axis(
        "Distance", count, scale=line.length / (count - 1), units=template.axes[-1].get("units")
    )
    ends = [float(own) for own in (line.x1, line.y1, line.x2, line.y2, line.linewidth)]
    return Band(kept @ [grid[1], 1], inside, axis, ends)
