"""The tab of maps and spectra: a live canvas where the browser can show one, or else a still picture."""

import uuid
from collections.abc import Callable
from typing import Any

import ipywidgets as w
import numpy as np
from IPython.display import Javascript

from ..._io.signal_calibration import axis_units
from ..._utils.figures import png
from . import installed, pictures
from .fields import Parts, field, hint, linked, row, show, slider, watch, when_made
from .live import live_canvas
from .mouse import Mouse
from .panel import Panel
from .viewer import DPI, Viewer

_HOW = (
    "Click an edge's name to map it, or drag the yellow window and the green background. Click or drag on a "
    "map for its spectrum."
)
_QUANTITIES = {
    "Counts": "counts",
    "Peak position": "peak",
    "Ratio of two windows": "ratio",
    "Thickness": "thickness",
}
# Python cannot ask the browser for its size, so the page types it into a hidden field.
_REPORT_SIZE = """
const watch = setInterval(() => {
  const box = document.querySelector(".NAME"), field = box?.querySelector(".ei-size input");
  if (!field) return;
  clearInterval(watch);
  new ResizeObserver(() => {
    if (!box.clientWidth) return;
    field.value = `${box.clientWidth} ${window.innerHeight}`;
    field.dispatchEvent(new Event("change", {bubbles: true}));
  }).observe(box);
}, 200);
"""
_TOOLBAR, _ROWS = 56, 280  # pixels beside the figure, and above and below it


def energy_bounds(energies: Any) -> dict[str, Any]:
    step = float(np.abs(np.diff(energies)).min(initial=np.ptp(energies) or 1))
    digits = ".1f" if step >= 0.1 else ".3f"
    return {
        "min": float(energies.min()),
        "max": float(energies.max()),
        "step": step,
        "readout_format": digits,
    }


def map_tab(panel: Panel, parts: Parts) -> w.VBox:
    parts["viewer"] = viewer = Viewer(panel)
    parts["overview"] = still = w.Image(format="png", layout={"width": "100%", "margin": "0"})
    how = hint(_HOW)
    pixel = w.HBox([_pixel_slider(panel, parts, name) for name in "xy"])
    is_live: list[bool] = []

    def redraw(*stale: str) -> None:
        with viewer.lock:
            viewer.stale.update(stale)
        if is_live:
            viewer.figure.canvas.draw_idle()
        elif panel.has_data:
            still.value = png(viewer, pictures.DPI)

    def go_live() -> None:
        is_live.append(True)
        for widget in (still, pixel, holder, how):
            show(widget, widget in (holder, how))
        still.value = b""
        redraw()

    canvas = live_canvas(viewer.figure, viewer.lock, viewer.refresh, go_live) if installed("ipympl") else None
    parts["mouse"] = Mouse(viewer)
    holder = w.Box([] if canvas is None else [canvas], layout={"display": "none", "overflow": "auto"})
    show(how, False)
    if canvas is not None:
        parts["canvas"] = canvas
    choices, sliders = _choices(panel, parts), _sliders(panel, parts)
    panel.observe(
        lambda event: redraw("maps"), "window, denominator, background_model, background, background_after"
    )
    panel.observe(lambda event: redraw("maps") if panel.quantity == "thickness" else None, "low_loss_path")
    panel.observe(lambda event: redraw("figure"), "quantity, tool")
    panel.observe(lambda event: redraw("profile"), "line, line_width")
    panel.observe(lambda event: redraw("contrast"), "contrast")
    panel.observe(lambda event: redraw("spectrum"), "x, y, extent")
    name = f"ei-{uuid.uuid4().hex}"
    sizing = [] if canvas is None else _sizing(name, viewer, lambda: redraw("figure"))
    when_made(panel, ("result", "edge"), lambda: redraw("figure"))
    return w.VBox([choices, still, holder, how, sliders, pixel, *sizing]).add_class(name)


def _sizing(name: str, viewer: Viewer, redraw: Callable[[], None]) -> list[Any]:
    """Hidden widgets that fit the figure to the width of the class `name`, and to the window's height."""
    told, script = (
        w.Text(continuous_update=False, layout={"display": "none"}),
        w.Output(layout={"display": "none"}),
    )
    script.append_display_data(Javascript(f"{{{_REPORT_SIZE.replace('NAME', name)}}}"))

    def resize(change: Any) -> None:
        room, window_height = map(int, change["new"].split())
        width = np.clip(room - _TOOLBAR, 520, 1500)
        with viewer.lock:
            viewer.figure.set_size_inches(width / DPI, np.clip(window_height - _ROWS, 400, 0.8 * width) / DPI)
        redraw()

    told.observe(resize, "value")
    return [told.add_class("ei-size"), script]


def _pixel_slider(panel: Panel, parts: Parts, name: str) -> Any:
    def bounds() -> dict[str, Any]:
        size = np.atleast_2d(panel.source.mask).shape["yx".index(name)]
        return {"min": 0, "max": size - 1, "disabled": size == 1}

    return slider(
        panel,
        parts,
        name,
        field(w.IntSlider, f"Pixel {name}", "50%", "90px", continuous_update=False),
        bounds,
    )


def _choices(panel: Panel, parts: Parts) -> w.HBox:
    quantity = linked(
        panel, parts, "quantity", field(w.Dropdown, "Show", "200px", options=list(_QUANTITIES.items()))
    )
    model = field(w.Dropdown, "Background", "190px", options=["none", "power law", "line"])
    tool = field(w.Dropdown, "Drag for a", "160px", options=[("Region", "region"), ("Profile", "profile")])
    width = field(w.BoundedIntText, "Width (pixels)", "160px", min=1, max=300)
    for name, widget in (("background_model", model), ("tool", tool), ("line_width", width)):
        linked(panel, parts, name, widget)

    def update() -> None:
        quantity.value, model.value = panel.quantity, panel.background_model
        quantity.disabled = panel.fit is None
        show(tool, is_map := panel.has_data and panel.source.mask.ndim == 2)
        show(width, is_map and panel.tool == "profile")

    watch(panel, "tool, changed", update)
    return row(quantity, model, tool, width)


def _sliders(panel: Panel, parts: Parts) -> w.Accordion:
    def span(name: str, label: str, move: Callable[[Any], None] | None = None) -> Any:
        def bounds() -> dict[str, Any]:
            units = axis_units(panel.source.template.energy or {})
            return energy_bounds(panel.energies) | {"description": label + f" ({units})" * bool(units)}

        widget = field(w.FloatRangeSlider, label, "48%", "100px", continuous_update=False)
        return slider(panel, parts, name, widget, bounds, move)

    window, over = span("window", "Window", panel.move_window), span("denominator", "Over")
    before, after = span("background", "Before"), span("background_after", "After")
    contrast = field(
        w.FloatRangeSlider,
        "Contrast (%)",
        "48%",
        "100px",
        step=1,
        readout_format=".0f",
        continuous_update=False,
    )
    linked(panel, parts, "contrast", contrast)

    def update() -> None:
        show(over, panel.quantity == "ratio")
        show(before, panel.background_model != "none")
        show(after, panel.background_model == "line")

    watch(panel, "background_model, quantity, changed", update)
    return w.Accordion([row(window, over, before, after, contrast)], titles=["Exact windows, and contrast"])
