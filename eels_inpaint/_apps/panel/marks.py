"""The pixel, region and line that the user has marked, and how they are drawn on a map or a line scan."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from ..._io.signal_calibration import Axis, axis_values
from ..._utils.types import Array

_COLOUR = "#ff1744"


class Side(NamedTuple):
    """How many pixels lie before a rectangle, in it, and after it, along one axis of the map."""

    before: int
    size: int
    after: int


#: One `Side` for each axis, in array order.
Rectangle = tuple[Side, ...]


@dataclass(frozen=True)
class Selection:
    """What is marked. Every pair is (x, y) in pixels, and a line scan is a map of one row."""

    grid: tuple[int, ...]  # in array order
    corner: tuple[int, int]
    extent: tuple[int, int]
    line: tuple[int, ...]  # x and y of its start, then of its end; empty if there is none

    @property
    def rectangle(self) -> Rectangle:
        sides = []
        for start, wanted, length in zip(self.corner, self.extent, self.grid[::-1], strict=False):
            size = min(wanted, length - start)
            sides.append(Side(start, size, length - start - size))
        return tuple(sides[::-1])

    @property
    def mask(self) -> Array:
        inside = np.zeros(self.grid, bool)
        inside[tuple(slice(side.before, side.before + side.size) for side in self.rectangle)] = True
        return inside

    @property
    def is_region(self) -> bool:
        """False for a single pixel, which shows its spectrum but leaves the numbers to the whole field."""
        return self.extent != (1, 1)


class Marks:
    """The marks on some axes that each show the whole map, in the calibrated units of `scan_axes`."""

    def __init__(self, axes: list[Axes], scan_axes: list[Axis]) -> None:
        self.axes = axes
        self._is_image = len(scan_axes) == 2
        # Each of these is (x, y): the number of pixels, a pixel's size, and the first pixel's corner.
        self._counts = np.ones(2, int)
        self._steps = np.ones(2)
        self._origin = np.zeros(2)
        for number, axis in enumerate(scan_axes[::-1]):
            places = axis_values(axis)
            self._counts[number] = len(places)
            if len(places) > 1:
                self._steps[number] = (places[-1] - places[0]) / (len(places) - 1)
            self._origin[number] = places[0] - self._steps[number] / 2

        self._boxes = []
        self._crosses = []
        self._lines = []
        style = {"color": _COLOUR, "path_effects": [withStroke(linewidth=3, foreground="white")]}
        for ax in axes:
            if self._is_image:
                ax.set_autoscale_on(False)
                box = patches.Rectangle((0, 0), 0, 0, fill=False, **style)  # type: ignore[arg-type]
                self._crosses += ax.plot([], [], "+", ms=11, mew=1.5, **style)  # type: ignore[arg-type]
                self._lines += ax.plot([], [], "o-", ms=4, markevery=[0], **style)  # type: ignore[arg-type]
            else:
                full_height = ax.get_xaxis_transform()
                box = patches.Rectangle((0, 0), 0, 1, transform=full_height, color=_COLOUR, alpha=0.15)
            ax.add_artist(box)
            self._boxes.append(box)

    def show(self, selection: Selection, with_line: bool) -> None:
        corner = self._origin + self._steps * selection.corner
        size = self._steps * selection.extent
        ends = self._origin + self._steps * (np.reshape(selection.line, (-1, 2)) + 0.5)
        for box in self._boxes:
            box.set(bounds=(*corner, *size), visible=selection.is_region or not self._is_image)
        for cross in self._crosses:
            cross.set(data=(corner + size / 2)[:, None], visible=not selection.is_region)
        for line in self._lines:
            line.set(data=ends.T, visible=with_line)

    def pixel_at(self, ax: Axes, x: float, y: float) -> Array:
        """Return the pixel (x, y) of the map that is nearest to a point of the screen."""
        place = (ax.transData.inverted().transform((x, y)) - self._origin) / self._steps
        return np.clip(np.floor(place), 0, self._counts - 1).astype(int)
