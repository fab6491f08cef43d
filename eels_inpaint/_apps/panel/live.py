"""Figures that take the mouse, where the browser can show ipympl's canvas."""

import threading
from collections.abc import Callable
from typing import Any

import ipywidgets as w
import matplotlib as mpl

from ..._utils.figures import png
from . import installed, pictures
from .fields import show
from .marks import Marks
from .mouse import Mouse
from .panel import Panel

_WIDEST, _TALLEST, _DPI = 1050, 680, 96  # screen pixels


def live_canvas(
    figure: Any, lock: Any, before_draw: Callable[[], None], once_shown: Callable[[], None]
) -> Any:
    """ipympl's, whichever backend the notebook has. pyplot never sees it."""
    # Importing ipympl makes it the backend of the user's own plots.
    backend = mpl.get_backend()
    from ipympl.backend_nbagg import Canvas, FigureManager

    if mpl.get_backend() != backend:
        mpl.use(backend)

    canvas = Canvas(figure)
    manager = FigureManager(canvas, 0)
    canvas.header_visible = canvas.footer_visible = canvas.resizable = False
    canvas.toolbar_visible, canvas.toolbar_position = "visible", "right"
    canvas.toolbar.toolitems = [
        item for item in canvas.toolbar.toolitems if item[3] in ("home", "pan", "zoom")
    ]
    handle = manager.handle_json

    def handle_in_turn(content: dict[str, Any]) -> None:
        """Things are worked out only when the browser asks for a frame, so a fast drag builds no queue."""
        with lock:
            if content["type"] == "draw":
                before_draw()
            handle(content)

    manager.handle_json = handle_in_turn
    canvas.on_msg(lambda _, content, __: once_shown() if content["type"] == "initialized" else None)
    return canvas


class MarkedFigure:
    """A result's figure, on whose maps a region can be dragged."""

    spectrum_axes = None

    def __init__(self, panel: Panel, before_draw: Callable[[], None]) -> None:
        self.panel, self._before_draw = panel, before_draw
        self.figure: Any = None
        self.marks, self.still = Marks(panel, []), pictures.image()
        self._holder = w.Box(layout={"overflow": "auto"})
        self.widget = w.VBox([self.still, self._holder])

    def show(self, figure: Any, has_maps: bool = False) -> None:
        for canvas in self._holder.children:
            canvas.close()
        self.figure, self._holder.children = figure, []
        self.marks = Marks(self.panel, list(figure.axes) if has_maps else [])
        self.marks.show()
        dpi = _DPI if figure is None else min(_DPI, *((_WIDEST, _TALLEST) / figure.get_size_inches()))
        self.still.value = b"" if figure is None else png(figure, dpi)
        show(self.still, figure is not None)
        if has_maps and installed("ipympl"):
            figure.set_dpi(dpi)
            canvas = live_canvas(figure, threading.RLock(), self._draw, self._go_live)
            canvas.toolbar_visible = False
            show(self._holder, False)
            self._holder.children = [canvas]
        if has_maps:
            Mouse(self)

    @property
    def is_live(self) -> bool:
        return bool(self._holder.children) and self._holder.layout.display is None

    def _go_live(self) -> None:
        show(self.still, False)
        show(self._holder, True)

    def _draw(self) -> None:
        self.marks.show()
        self._before_draw()
