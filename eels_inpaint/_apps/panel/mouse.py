"""Clicks and drags on the panel's figure: pixels, regions and lines on maps, and windows on the spectrum."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .panel import Panel
    from .screen import Screen

#: A window's side can be taken hold of from this many screen pixels away.
_GRIP = 6
#: A press that moves by fewer screen pixels is a click.
_LEAST_DRAG = 3

#: It takes each event of a drag, up to the release.
Drag = Callable[[Any], None]


class Mouse:
    """Turns the events of the screen's canvas into changes of the panel's fields."""

    def __init__(self, panel: "Panel", screen: "Screen") -> None:
        self._panel = panel
        self._screen = screen
        self._drag: Drag | None = None
        canvas = screen.figure.canvas
        canvas.mpl_connect("button_press_event", self._press)
        canvas.mpl_connect("motion_notify_event", self._move)
        canvas.mpl_connect("button_release_event", self._release)
        canvas.mpl_connect("figure_leave_event", self._leave)

    def _press(self, event: Any) -> None:
        viewer = self._screen.viewer
        is_zooming = viewer.spectrum_axes is not None and event.canvas.widgetlock.locked()
        if event.button != 1 or event.inaxes is None or is_zooming:
            return
        if event.inaxes in self._screen.marks.axes:
            self._drag = self._start_on_map(event)
            self._drag(event)
        elif event.inaxes is viewer.spectrum_axes:
            self._drag = self._start_on_spectrum(event)

    def _move(self, event: Any) -> None:
        if self._drag is not None:
            self._drag(event)

    def _release(self, event: Any) -> None:
        self._move(event)
        self._drag = None

    def _leave(self, event: Any) -> None:
        """End a drag, since the canvas does not hear of a release outside it."""
        self._drag = None

    def _start_on_map(self, press: Any) -> Drag:
        panel = self._panel
        marks = self._screen.marks
        start = marks.pixel_at(press.inaxes, press.x, press.y)
        # Only the tab of maps has the choice of a tool.
        draws_line = panel.tool == "profile" and panel.tab == "map" and panel.source.is_image

        def drag(event: Any) -> None:
            has_moved = np.hypot(event.x - press.x, event.y - press.y) > _LEAST_DRAG
            end = marks.pixel_at(press.inaxes, event.x, event.y) if has_moved else start
            if draws_line:
                panel.line = (*start, *end) if np.any(start != end) else ()
            else:
                panel.mark_region(np.minimum(start, end), np.abs(end - start) + 1)

        return drag

    def _start_on_spectrum(self, press: Any) -> Drag:
        """Resize a window by its side, move it by its middle, or draw a new one. A click picks an edge."""
        panel = self._panel
        energies = panel.energies
        name, fixed_end = self._take_hold(press)
        span = np.array(getattr(panel, name))

        def drag(event: Any) -> None:
            if abs(event.x - press.x) < _LEAST_DRAG:
                edge = self._screen.viewer.edge_at(press.x)
                if event.name == "button_release_event" and edge is not None:
                    panel.show_edge(edge)
                return
            energy = press.inaxes.transData.inverted().transform((event.x, event.y))[0]
            if fixed_end is None:
                ends = span + np.clip(energy - press.xdata, energies[0] - span[0], energies[-1] - span[1])
            else:
                ends = np.sort([fixed_end, energy])
            first, last = np.abs(energies - ends[:, None]).argmin(axis=1)
            if first == last:
                return
            if name == "window":
                panel.move_window((energies[first], energies[last]))
            else:
                setattr(panel, name, (energies[first], energies[last]))

        return drag

    def _take_hold(self, press: Any) -> tuple[str, float | None]:
        """Return the window that a press takes, and the energy of its end that stays; None if both move."""
        viewer = self._screen.viewer
        spans = {name: getattr(self._panel, name) for name in viewer.shown_spans()}
        # From the press to the two sides of each window, in screen pixels.
        offsets = {
            name: np.array([viewer.screen_x(end) for end in span]) - press.x for name, span in spans.items()
        }
        under_the_mouse = [name for name in spans if offsets[name][0] < 0 < offsets[name][1]]
        name = (
            under_the_mouse[0]
            if under_the_mouse
            else min(spans, key=lambda each: np.abs(offsets[each]).min())
        )

        nearer_side = int(np.abs(offsets[name]).argmin())
        # A narrow window keeps its middle third, to be moved by.
        grip = min(_GRIP, np.ptp(offsets[name]) / 3) if under_the_mouse else _GRIP
        if abs(offsets[name][nearer_side]) <= grip:
            return name, spans[name][1 - nearer_side]
        return (name, None) if under_the_mouse else ("window", press.xdata)
