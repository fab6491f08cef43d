"""The tab of maps and spectra: a live canvas where the browser can show one, or else a still picture."""

from typing import Any

import ipywidgets as w
import matplotlib as mpl
import numpy as np

from .._reading.template import axis_units
from . import installed, pictures
from .fields import Parts, field, hint, linked, show, slider, watch, when_made
from .mouse import Mouse
from .panel import Panel
from .viewer import Viewer

_HOW = (
    "Click or drag on a map for its spectrum. Drag the yellow window, or the green background, on the "
    "spectrum. Zoom with the toolbar."
)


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
    canvas = _live_canvas(viewer) if installed("ipympl") else None
    parts["mouse"], how = Mouse(viewer), hint(_HOW)
    pixel = w.HBox([_pixel_slider(panel, parts, name) for name in "xy"])
    is_live: list[bool] = []

    def redraw(*stale: str) -> None:
        with viewer.lock:
            viewer.stale.update(stale)
        if is_live:
            viewer.figure.canvas.draw_idle()
        elif panel.has_data:
            still.value = pictures.png(viewer)

    def go_live(_: Any, content: dict[str, Any], __: Any) -> None:
        if content["type"] == "initialized":
            is_live.append(True)
            for widget in (still, pixel, holder, how):
                show(widget, widget in (holder, how))
            still.value = b""
            redraw()

    holder = w.Box([] if canvas is None else [canvas], layout={"display": "none", "overflow": "auto"})
    show(how, False)
    if canvas is not None:
        parts["canvas"] = canvas
        canvas.on_msg(go_live)
    rows = _window_rows(panel, parts)
    panel.observe(lambda event: redraw("maps"), "window, background_model, background, background_after")
    panel.observe(lambda event: redraw("contrast"), "contrast")
    panel.observe(lambda event: redraw("spectrum"), "x, y, extent")
    tab = w.VBox([still, holder, how, *rows, pixel])
    when_made(panel, ("result",), lambda: redraw("figure"))
    return tab


def _live_canvas(viewer: Viewer) -> Any:
    """ipympl's, whichever backend the notebook has. pyplot never sees it."""
    # Importing ipympl makes it the backend of the user's own plots.
    backend = mpl.get_backend()
    from ipympl.backend_nbagg import Canvas, FigureManager

    if mpl.get_backend() != backend:
        mpl.use(backend)

    canvas = Canvas(viewer.figure)
    manager = FigureManager(canvas, 0)
    canvas.header_visible = canvas.footer_visible = canvas.resizable = False
    canvas.toolbar_visible, canvas.toolbar_position = "visible", "right"
    canvas.toolbar.toolitems = [
        item for item in canvas.toolbar.toolitems if item[3] in ("home", "pan", "zoom")
    ]
    handle = manager.handle_json

    def handle_in_turn(content: dict[str, Any]) -> None:
        """The maps are worked out only when the browser asks for a frame, so a fast drag builds no queue."""
        with viewer.lock:
            if content["type"] == "draw":
                viewer.refresh()
            handle(content)

    manager.handle_json = handle_in_turn
    return canvas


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


def _window_rows(panel: Panel, parts: Parts) -> list[Any]:
    def span(name: str, label: str) -> Any:
        def bounds() -> dict[str, Any]:
            units = axis_units(panel.source.template.energy or {})
            return energy_bounds(panel.energies) | {"description": label + f" ({units})" * bool(units)}

        return slider(
            panel,
            parts,
            name,
            field(w.FloatRangeSlider, label, "50%", "90px", continuous_update=False),
            bounds,
        )

    window, before, after = (
        span("window", "Window"),
        span("background", "Before"),
        span("background_after", "After"),
    )
    model = field(w.Dropdown, "Background", "230px", "90px", options=["none", "power law", "line"])
    linked(panel, parts, "background_model", model)
    contrast = field(
        w.FloatRangeSlider,
        "Contrast (%)",
        "50%",
        "90px",
        step=1,
        readout_format=".0f",
        continuous_update=False,
    )
    linked(panel, parts, "contrast", contrast)

    def show_model() -> None:
        model.value = panel.background_model
        show(before, panel.background_model != "none")
        show(after, panel.background_model == "line")

    watch(panel, "background_model, changed", show_model)
    return [w.HBox([window, contrast]), w.HBox([before, after, model], layout={"flex_flow": "row wrap"})]
