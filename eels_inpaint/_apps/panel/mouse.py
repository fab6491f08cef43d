"""Clicks and drags on the viewer: pixels, regions and lines on the maps, windows on the spectrum."""

from collections.abc import Callable
from typing import Any

import numpy as np

_GRIP = 6  # screen pixels from a window's side, within which the side is taken


class Mouse:
    def __init__(self, viewer: Any) -> None:
        """It has a `panel`, a `figure`, its `marks`, and `spectrum_axes` or None."""
        self._viewer, self._panel = viewer, viewer.panel
        self._drag: Callable[[Any], None] | None = None
        # Matplotlib holds bound methods weakly, and these must keep the mouse alive.
        canvas = viewer.figure.canvas
        canvas.mpl_connect("button_press_event", lambda event: self._press(event))
        canvas.mpl_connect("motion_notify_event", lambda event: self._drag and self._drag(event))
        canvas.mpl_connect("button_release_event", lambda event: self._release(event))

    def _press(self, event: Any) -> None:
        if event.button != 1 or event.canvas.widgetlock.locked():  # the toolbar is zooming or panning
            return
        if event.inaxes in self._viewer.marks.axes:
            self._drag = self._on_map(event)
            self._drag(event)
        elif event.inaxes is not None and event.inaxes is self._viewer.spectrum_axes:
            self._drag = self._on_spectrum(event)

    def _release(self, event: Any) -> None:
        drag, self._drag = self._drag, None
        if drag:
            drag(event)

    def _on_map(self, press: Any) -> Callable[[Any], None]:
        start = self._viewer.marks.pixel_at(press.inaxes, press.x, press.y)

        def drag(event: Any) -> None:
            moved = np.hypot(event.x - press.x, event.y - press.y) > _GRIP / 2
            end = self._viewer.marks.pixel_at(press.inaxes, event.x, event.y) if moved else start
            if self._panel.tool == "profile" and self._panel.source.mask.ndim == 2:
                self._panel.line = (*start, *end) if np.any(start != end) else ()
                return
            x, y = np.minimum(start, end)
            self._panel.trait_set(x=x, y=y, extent=tuple(np.abs(end - start) + 1))

        return drag

    def _on_spectrum(self, press: Any) -> Callable[[Any], None]:
        """By its side a window is resized, and by its middle moved. Elsewhere a new one is drawn.

        A click on an edge's name takes the window there.
        """
        panel, ax, energies = self._panel, press.inaxes, self._panel.energies
        spans = {name: np.array(getattr(panel, name)) for name in self._viewer.shown_spans()}
        sides = {
            name: ax.get_xaxis_transform().transform(np.c_[span, span])[:, 0] - press.x
            for name, span in spans.items()
        }
        name = min(spans, key=lambda own: 0 if sides[own].prod() < 0 else np.abs(sides[own]).min())
        inside, side = sides[name].prod() < 0, int(np.abs(sides[name]).argmin())
        grip = min(_GRIP, np.ptp(sides[name]) / 3) if inside else _GRIP
        if abs(sides[name][side]) <= grip:
            fixed = spans[name][1 - side]
        else:
            name, fixed = (name, None) if inside else ("window", press.xdata)

        def drag(event: Any) -> None:
            if abs(event.x - press.x) < _GRIP / 2:
                if event.name == "button_release_event" and (edge := self._viewer.edge_at(press.x)):
                    panel.show_edge(edge)
                return
            here, span = ax.transData.inverted().transform((event.x, event.y))[0], spans[name]
            if fixed is None:
                ends = span + np.clip(here - press.xdata, energies[0] - span[0], energies[-1] - span[1])
            else:
                ends = np.sort([fixed, here])
            channels = np.abs(energies - ends[:, None]).argmin(axis=1)
            if channels[0] < channels[1]:
                moved = tuple(energies[channels])
                panel.move_window(moved) if name == "window" else setattr(panel, name, moved)

        return drag
