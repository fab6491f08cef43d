"""The marked pixel, region and line, on any map or line scan."""

from typing import Any

import numpy as np
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from ..._io.signal_calibration import axis_values
from ..._utils.types import Array
from .panel import Panel

_MARK = "#ff1744"


class Marks:
    def __init__(self, panel: Panel, axes: list[Any]) -> None:
        self._panel, self.axes, self._artists = panel, axes, []
        outline = [withStroke(linewidth=3, foreground="white")]
        for ax in axes:
            if not ax.images:
                span = Rectangle((0, 0), 0, 1, transform=ax.get_xaxis_transform(), color=_MARK, alpha=0.15)
                self._artists.append([ax.add_artist(span)])
                continue
            ax.set_autoscale_on(False)
            box = ax.add_patch(Rectangle((0, 0), 0, 0, fill=False, color=_MARK, path_effects=outline))
            cross = ax.plot([], [], "+", color=_MARK, ms=11, mew=1.5, path_effects=outline)[0]
            line = ax.plot([], [], "o-", color=_MARK, ms=4, markevery=[0], path_effects=outline)[0]
            self._artists.append([box, cross, line])

    def _grid(self, ax: Any) -> tuple[Array, Array, Array]:
        """In x and y: the first pixel's corner, a pixel's size, and their number."""
        count = np.array(np.atleast_2d(self._panel.source.mask).shape[::-1])
        if ax.images:
            left, right, bottom, top = ax.images[0].get_extent()
            return np.array([left, top]), np.array([right - left, bottom - top]) / count, count
        first, last = axis_values(self._panel.source.template.axes[0])[[0, -1]]
        step = (last - first) / (count[0] - 1)
        return np.array([first - step / 2, 0]), np.array([step, 1]), count

    def show(self) -> None:
        panel = self._panel
        for ax, (box, *on_images) in zip(self.axes, self._artists, strict=True):
            origin, step, _ = self._grid(ax)
            corner, size = origin + step * (panel.x, panel.y), step * panel.extent
            box.set(bounds=(*corner, *size), visible=panel.is_marked or not on_images)
            if on_images:
                cross, line = on_images
                ends = origin + step * (np.reshape(panel.line, (-1, 2)) + 0.5)
                line.set(data=ends.T, visible=bool(panel.line) and panel.tool == "profile")
                cross.set(data=(corner + size / 2)[:, None], visible=not panel.is_marked)

    def pixel_at(self, ax: Any, x: float, y: float) -> Array:
        """The (x, y) pixel that is nearest to this point of the screen."""
        origin, step, count = self._grid(ax)
        place = (ax.transData.inverted().transform((x, y)) - origin) / step
        return np.clip(np.floor(place), 0, count - 1).astype(int)
