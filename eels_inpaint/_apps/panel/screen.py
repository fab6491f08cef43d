"""The panel's one figure, and the numbers beside it.

Every view of every tab is drawn into the same figure, on the same canvas. No canvas is ever made or closed
afterwards, so an old figure cannot stay on the page. The viewer draws there directly. A result's figure is
painted once and pasted in as a bitmap, with clear axes over its maps for the marks, which keeps a drag quick.

The canvas is ipympl's. Until the browser has shown it, or without ipympl, a still picture takes its place.
"""

import uuid
from collections.abc import Callable
from typing import Any

import ipywidgets as w
import matplotlib as mpl
import numpy as np
from IPython.display import Javascript
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..._utils.figures import offscreen, png
from ..._utils.warnings import collecting
from ..messages import text_of
from . import is_installed
from .contents import Room, Section, View, content_of, describe_dose
from .form import show
from .marks import Marks
from .mouse import Mouse
from .panel import Panel
from .viewer import DPI, Viewer

_SCRIPT = """
const waiting = setInterval(() => {
  const box = document.querySelector(".NAME"), field = box?.querySelector(".ei-size input");
  if (!field) return;
  clearInterval(waiting);
  // Python cannot ask the browser for its size, so the page types it into a hidden field.
  const report = () => {
    if (!box.clientWidth) return;
    field.value = `${box.clientWidth} ${window.innerHeight}`;
    field.dispatchEvent(new Event("change", {bubbles: true}));
  };
  new ResizeObserver(report).observe(box);
  window.addEventListener("resize", report);
  // ipympl focuses its canvas at each press, which scrolls the page under the mouse. It needs no keys here.
  box.addEventListener("mousedown", event => {
    event.target.closest(".jupyter-matplotlib-canvas-div")?.removeAttribute("tabindex");
  }, true);
}, 200);
"""
# Lengths on the page, in pixels.
_ROWS_ABOVE = 225  # the header, the status, the tabs and their fields
_TOOLBAR = 44
_LEAST_SIZE = (520, 400)
_MOST_WIDTH = 1500
#: The figure is no taller than this fraction of its width, beyond which the maps would not grow.
_MOST_ASPECT = 0.8


class Screen:
    """`update` is told of every change. It has the figure and `sections` made again if they are affected."""

    def __init__(self, panel: Panel, after_refresh: Callable[[], None]) -> None:
        self._panel = panel
        self._after_refresh = after_refresh
        self.figure = Figure((8.4, 4.6), dpi=DPI)
        self.viewer = Viewer(panel, self.figure)
        #: The figure of a result, while that is what is shown.
        self.result_figure: Figure | None = None
        self.sections: list[Section] = []
        #: Why the figure or the numbers are missing, if they are.
        self.problem = ""
        self._room: Room = (8.4, 4.6)
        self._result_marks = Marks([], [])
        self._shown_for: Any = None
        self._pasted_for: Any = None
        self._is_live = False

        self.still = w.Image(
            format="png", layout={"max_width": "100%", "margin": "0", "align_self": "flex-start"}
        )
        self.canvas: Any = self._make_canvas() if is_installed("ipympl") else None
        self._holder = w.Box([] if self.canvas is None else [self.canvas], layout={"display": "none"})
        self.widget = w.VBox([self.still, self._holder]).add_class("ei-screen")
        if self.canvas is not None:
            self._add_script()
        self._mouse = Mouse(panel, self)  # Matplotlib holds its handlers only weakly

    @property
    def marks(self) -> Marks:
        return self._result_marks if self.viewer.spectrum_axes is None else self.viewer.marks

    def update(self) -> None:
        """Follow the panel. A live canvas is drawn when the browser asks, so a fast drag builds no queue."""
        view = self._view()
        show(self.widget, view is not None)
        if self._read_inputs() == self._shown_for:
            return
        if self._is_live and view is not None:
            self.widget.add_class("ei-drawing")  # it turns pale if the new figure takes long
            self.figure.canvas.draw_idle()
            return
        self.refresh()
        self.still.value = b"" if view is None else png(self.figure, self.figure.dpi)

    def refresh(self) -> None:
        """Bring the figure and the numbers up to date."""
        if self._read_inputs() == self._shown_for:
            return
        self._draw_and_measure()
        if self._read_inputs() != self._shown_for:  # only a map that has been made shows that it has a model
            self._draw_and_measure()
        self._after_refresh()

    def _draw_and_measure(self) -> None:
        self._shown_for = self._read_inputs()
        self.problem = ""
        self.sections = []
        # Any error is shown, since one that left here would stop the browser from asking for frames.
        try:
            with collecting():  # the ledger keeps the warnings of each result
                self._draw(self._view())
        except Exception as error:
            self._clear()
            self.problem = text_of(error)
        try:
            for section in content_of(self._panel).sections():
                self.sections.append(section)
        except Exception as error:
            self.problem = self.problem or text_of(error)

    def plot(self, view: View, kind: str) -> Any:
        """Return a view's figure, to be saved as "png" or "pdf"."""
        panel = self._panel
        if view.plot is not None:
            figure = view.plot(self._room)
        elif kind == "pdf":
            figure = panel.view("spectrum" if panel.source.is_one_spectrum else "map").plot()
        else:
            return self  # as it is on the screen, with its zoom and its marks
        dose = describe_dose(panel.fit)
        if dose and panel.tab != "instrument":
            figure.suptitle(f"The sample {dose}", fontsize=10)
        return figure

    def savefig(self, target: Any, **settings: Any) -> None:
        with self._panel.lock:
            self.refresh()
            self.figure.savefig(target, **settings)

    def _view(self) -> View | None:
        content = content_of(self._panel)
        chosen = content.chosen_view()
        return None if chosen is None else content.views()[chosen]

    def _read_figure_inputs(self) -> tuple[Any, ...]:
        """Return all that a result's figure depends on, apart from the marks."""
        panel = self._panel
        view = self._view()
        slow_steps = ("source", "crop", "result", "elements", "bonding", "phases", "unmixing")
        results = [panel.ledger.held(step) for step in slow_steps]
        return panel.tab, view and (view.label, view.follows), results, self._room, self.figure.dpi

    def _read_inputs(self) -> tuple[Any, ...]:
        """Return all that the figure and the numbers depend on."""
        panel = self._panel
        if not panel.has_data:
            return ()
        marks = (panel.selection, panel.tool, panel.line_width)
        mapped = (panel.quantity, panel.quantity_fields, panel.part, panel.window, panel.background_windows)
        return self._read_figure_inputs(), marks, mapped, panel.contrast, panel.reference_numbers

    def _clear(self) -> None:
        self.figure.clear()
        self.viewer.forget()
        self.result_figure = None
        self._result_marks = Marks([], [])
        self._pasted_for = None

    def _draw(self, view: View | None) -> None:
        if view is None:
            self._clear()
            return
        if self.canvas is not None:
            self.canvas.toolbar_visible = "visible" if view.plot is None else "hidden"
        if view.plot is None:
            if self.result_figure is not None:
                self._clear()
            self._resize(*self._room)
            self.viewer.refresh()
            self.problem = self.viewer.problem
            return
        if self._read_figure_inputs() != self._pasted_for:
            self._clear()
            self._paste(view)
            self._pasted_for = self._read_figure_inputs()
        self._result_marks.show(self._panel.selection, with_line=bool(self._panel.line))

    def _paste(self, view: View) -> None:
        """Paint a result's figure, and put its bitmap in the screen's figure."""
        with offscreen():
            result_figure = self.plot(view, "png")
        height = result_figure.get_figheight()
        self._resize(self._room[0], max(height, self._room[1]))
        result_figure.set_dpi(self.figure.dpi)
        painter = FigureCanvasAgg(result_figure)
        painter.draw()
        bitmap = np.asarray(painter.buffer_rgba())
        bottom = max(int(self.figure.bbox.height) - len(bitmap), 0)
        self.figure.figimage(bitmap, yo=bottom, origin="upper")
        self.result_figure = result_figure

        clear_axes = []
        for ax in result_figure.axes if view.is_markable else ():
            on_bitmap = ax.bbox.frozen()  # `translated` would read the cached corners, which may be unset
            place = on_bitmap.translated(0, bottom).transformed(self.figure.transFigure.inverted())
            clear = self.figure.add_axes(place.bounds, xlim=ax.get_xlim(), ylim=ax.get_ylim(), navigate=False)
            clear.set_zorder(1)  # over the bitmap
            clear.set_axis_off()
            clear_axes.append(clear)
        self._result_marks = Marks(clear_axes, self._panel.source.calibration.axes)

    def _resize(self, width: float, height: float) -> None:
        if not np.allclose(self.figure.get_size_inches(), (width, height)):
            self.figure.set_size_inches(width, height)

    # ---- The browser ----

    def _make_canvas(self) -> Any:
        """Make ipympl's canvas, whichever backend the notebook has. pyplot never sees it."""
        backend = mpl.get_backend()
        from ipympl.backend_nbagg import Canvas, FigureManager

        if mpl.get_backend() != backend:  # importing ipympl makes it the backend of the user's own plots
            mpl.use(backend)
        screen = self

        class Manager(FigureManager):
            def handle_json(self, message: dict[str, Any]) -> None:
                with screen._panel.lock:
                    if message["type"] != "draw":
                        super().handle_json(message)
                        return
                    screen.refresh()
                    super().handle_json(message)
                    screen.widget.remove_class("ei-drawing")

        canvas = Canvas(self.figure)
        Manager(canvas, 0)
        canvas.header_visible = canvas.footer_visible = canvas.resizable = False
        canvas.toolbar_position = "right"
        canvas.toolbar.toolitems = [
            item for item in canvas.toolbar.toolitems if item[3] in ("home", "pan", "zoom")
        ]
        canvas.on_msg(lambda _, message, __: self._go_live() if message["type"] == "initialized" else None)
        return canvas

    def _go_live(self) -> None:
        with self._panel.lock:
            self._is_live = True
            self.still.value = b""
            show(self.still, False)
            show(self._holder, True)
            self.canvas.send_state("resizable")  # the browser turns it on as it starts
            self.figure.canvas.draw_idle()
            self._after_refresh()

    @property
    def is_live(self) -> bool:
        """Whether the browser shows the canvas, which takes the mouse."""
        return self._is_live

    def _add_script(self) -> None:
        name = f"ei-{uuid.uuid4().hex}"
        size_field = w.Text(continuous_update=False, layout={"display": "none"}).add_class("ei-size")
        size_field.observe(lambda change: self._fit_to(*map(int, change["new"].split())), "value")
        script = w.Output(layout={"display": "none"})
        script.append_display_data(Javascript(f"{{{_SCRIPT.replace('NAME', name)}}}"))
        self.widget.add_class(name)
        self.widget.children += (size_field, script)

    def _fit_to(self, box_width: int, window_height: int) -> None:
        width = float(np.clip(box_width - _TOOLBAR, _LEAST_SIZE[0], _MOST_WIDTH))
        height = float(np.clip(window_height - _ROWS_ABOVE, _LEAST_SIZE[1], _MOST_ASPECT * width))
        with self._panel.lock:
            self._room = (width / DPI, int(height) / DPI)
            self.update()
