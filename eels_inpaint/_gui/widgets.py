"""The ipywidgets of the panel, which `hyperspy_extension.yaml` registers."""

import html
import threading
from collections.abc import Callable
from typing import Any

import ipywidgets as w
import numpy as np
from hyperspy_gui_ipywidgets.utils import add_display_arg
from IPython.core.getipython import get_ipython
from link_traits import link

from .._solvers.base import Option
from .._solvers.table import METHODS, options_of
from ..plotting import _draw
from . import pictures
from .panel import Panel

_STYLE = """<style>
.ei-panel { border: 1px solid var(--jp-border-color2, #ddd); border-radius: 8px; padding: 12px 16px; }
.ei-panel .widget-html-content { line-height: 1.45; }
.ei-panel img { background: white; border-radius: 4px; height: auto; }
.ei-panel .ei-muted { color: var(--jp-ui-font-color2, #667); }
.ei-panel .ei-box { border-left: 4px solid; border-radius: 3px; padding: 6px 10px; margin: 3px 0; }
.ei-panel .ei-error { border-color: #d32f2f; background: #d32f2f1a; }
.ei-panel .ei-note { border-color: #f9a825; background: #f9a8251f; }
.ei-panel td, .ei-panel th { padding: 3px 16px; text-align: right; border-bottom: 1px solid #8884; }
.ei-panel pre { padding: 10px; background: #8881; border-radius: 4px; user-select: all; }
</style>"""


@add_display_arg
def build_panel(obj: Panel, **kwargs: Any) -> dict[str, Any]:
    parts: dict[str, Any] = {"model": obj}
    shape = " × ".join(map(str, obj.acquisition.mask.shape[::-1]))
    header = w.HTML(
        f"{_STYLE}<b style='font-size: "
        f"1.25em'>{html.escape(obj.signal.metadata.General.title or 'Partial scan')}</b><span "
        f"class='ei-muted'> &nbsp; {shape} pixels, {len(obj.energies)} channels</span>"
    )
    tabs = w.Tab(
        [
            _viewer(obj, parts),
            _instrument(obj, parts),
            _comparison(obj, parts),
            _materials(obj, parts),
            _saving(obj, parts),
            _code(obj, parts),
        ],
        titles=["Maps and spectra", "Instrument", "Compare methods", "Materials", "Save", "Python"],
        layout={"flex": "1 1 520px", "min_width": "0"},
    )
    body = w.HBox(
        [_controls(obj, parts), tabs], layout={"flex_flow": "row wrap", "align_items": "flex-start"}
    )
    box = w.VBox([header, _messages(obj, parts), body], layout={"max_width": "1240px"})
    return {"widget": box.add_class("ei-panel"), "wdict": parts}


def _watch(panel: Panel, names: str, update: Callable[[], None]) -> None:
    panel.observe(lambda event: update(), names)
    update()


def _mirror(
    source: tuple[Panel, str], target: tuple[Any, str], convert: Callable[[Any], Any] = lambda value: value
) -> None:
    """A one-way link. That of link_traits is weakly held, and stops at the next garbage collection."""
    _watch(*source, lambda: setattr(*target, convert(getattr(*source))))


def _button(panel: Panel, label: str, action: Callable[[], None], **style: Any) -> w.Button:
    button = w.Button(description=label, layout={"width": "auto", "min_width": "110px"}, **style)
    button.on_click(lambda _: panel.start(action))
    _mirror((panel, "busy"), (button, "disabled"))
    return button


def _field(kind: Any, label: str, width: str = "auto", **settings: Any) -> Any:
    return kind(
        description=label,
        style={"description_width": "initial" if width != "auto" else "105px"},
        layout={"width": width},
        **settings,
    )


def _hint(text: str) -> w.HTML:
    return w.HTML(f"<span class='ei-muted'>{text}</span>")


def _picture(value: bytes = b"") -> w.Image:
    return w.Image(value=value, format="png", layout={"width": "100%", "margin": "0"})


def _messages(panel: Panel, parts: dict[str, Any]) -> w.HTML:
    parts["messages"] = box = w.HTML()

    def update() -> None:
        lines = [("error", panel.error)] * bool(panel.error) + [("note", note) for note in panel.notes]
        boxes = "".join(
            f"<div class='ei-box ei-{kind}'>{html.escape(text.replace('`', ''))}</div>"
            for kind, text in lines
        )
        box.value = f"<div>{html.escape(panel.status)}</div>{boxes}"

    _watch(panel, "status, error, notes", update)
    return box


def _option_field(panel: Panel, option: Option) -> Any:
    value = panel.options.get(panel.method, {}).get(option.name)
    if option.kind is bool:
        field = w.Checkbox(
            option.default if value is None else value,
            description=option.name,
            indent=False,
            layout={"width": "auto"},
        )
    elif option.kind is str:
        field = _field(w.Dropdown, option.name, options=option.choices, value=value or option.default)
    else:
        default = "automatic" if option.default is None else f"{option.default:g}"
        field = _field(w.Text, option.name, value="" if value is None else str(value), placeholder=default)
    field.tooltip = option.help
    field.observe(lambda change: panel.set_option(option.name, change["new"]), "value")
    return field


def _controls(panel: Panel, parts: dict[str, Any]) -> w.VBox:
    parts["method"] = _field(w.Dropdown, "Method", "calc(100% - 4px)", options=list(METHODS))
    link((panel, "method"), (parts["method"], "value"))
    placeholder = "given in the call" if panel.guide is not None else "HAADF file (optional)"
    parts["guide"] = _field(w.Text, "Guide", "calc(100% - 4px)", placeholder=placeholder)
    link((panel, "guide_path"), (parts["guide"], "value"))
    parts["correct"] = w.Checkbox(
        description="Correct the instrument", indent=False, layout={"width": "auto"}
    )
    parts["correct"].tooltip = "Find drift, lag, current, energy shift and afterglow from the visiting order."
    link((panel, "correct"), (parts["correct"], "value"))
    summary, fields = w.HTML(), w.VBox()
    options = w.Accordion([fields], titles=["Options"], layout={"margin": "4px 2px"})

    def show_method() -> None:
        method = METHODS[panel.method]
        summary.value = f"<span class='ei-muted'>{html.escape(method.summary)}</span>"
        parts["options"] = {option.name: _option_field(panel, option) for option in options_of(method)}
        fields.children = list(parts["options"].values())
        options.layout.display = None if fields.children else "none"
        parts["guide"].layout.display = None if method.takes_guide else "none"

    _watch(panel, "method", show_method)
    parts["reconstruct"] = _button(panel, "Reconstruct", panel.reconstruct, button_style="primary")
    parts["reconstruct"].layout.flex = "1"
    parts["cancel"] = w.Button(description="Cancel", layout={"width": "90px"})
    parts["cancel"].on_click(lambda _: panel.cancel())
    _mirror((panel, "busy"), (parts["cancel"], "disabled"), lambda busy: not busy)
    parts["progress"] = w.FloatProgress(max=1, layout={"width": "auto", "height": "14px"})
    _mirror((panel, "progress"), (parts["progress"], "value"))
    return w.VBox(
        [
            _picture(pictures.sampling(panel)),
            parts["method"],
            summary,
            parts["guide"],
            parts["correct"],
            options,
            w.HBox([parts["reconstruct"], parts["cancel"]]),
            parts["progress"],
        ],
        layout={"flex": "0 0 270px", "margin": "2px 14px 0 0"},
    )


def _viewer(panel: Panel, parts: dict[str, Any]) -> w.VBox:
    energies, units = panel.energies, _draw.units_of(panel.acquisition.energy or {})
    step = float(np.diff(energies).min(initial=np.ptp(energies) or 1))
    parts["window"] = _field(
        w.FloatRangeSlider,
        f"Window ({units})" if units else "Window",
        "calc(100% - 4px)",
        value=panel.window,
        min=energies[0],
        max=energies[-1],
        step=step,
        continuous_update=False,
        readout_format=".1f" if step >= 0.1 else ".3f",
    )
    link((panel, "window"), (parts["window"], "value"))
    for name, size in zip("yx", panel.acquisition.grid_mask.shape, strict=True):
        parts[name] = _field(
            w.IntSlider, f"Pixel {name}", "50%", max=size - 1, continuous_update=False, disabled=size == 1
        )
        link((panel, name), (parts[name], "value"))
    parts["overview"], drawing = _picture(), threading.Lock()

    def redraw() -> None:
        with drawing:
            try:
                parts["overview"].value = pictures.overview(panel)
                panel.error = "" if panel.error.startswith("The window") else panel.error
            except ValueError as error:
                panel.error = str(error)

    _watch(panel, "window, x, y", redraw)
    panel.observe(lambda event: redraw() if event.new == "result" else None, "changed")
    return w.VBox([parts["overview"], parts["window"], w.HBox([parts["x"], parts["y"]])])


def _instrument(panel: Panel, parts: dict[str, Any]) -> w.VBox:
    parts["instrument"] = _picture()

    def redraw() -> None:
        parts["instrument"].value = pictures.instrument(panel)
        parts["instrument"].layout.display = None if panel.fit else "none"

    redraw()
    panel.observe(lambda event: redraw() if event.new == "result" else None, "changed")
    return w.VBox(
        [
            _hint("What the microscope did during the scan, as the last reconstruction found it."),
            parts["instrument"],
        ]
    )


def _comparison(panel: Panel, parts: dict[str, Any]) -> w.VBox:
    parts["compare"], parts["table"] = (
        _button(panel, "Compare", panel.compare, button_style="primary"),
        w.HTML(),
    )
    panel.observe(
        lambda event: setattr(
            parts["table"], "value", panel.comparison._repr_html_() if panel.comparison else ""
        ),
        "changed",
    )
    about = _hint(
        "Hides some measured pixels from each method, and sees how well it predicts them. Lower is better."
    )
    return w.VBox([about, w.HBox([parts["compare"]]), parts["table"]])


def _materials(panel: Panel, parts: dict[str, Any]) -> w.VBox:
    counts = [("automatic", 0), *((str(count), count) for count in range(2, 13))]
    parts["n_materials"] = _field(w.Dropdown, "Materials", "190px", options=counts)
    link((panel, "n_materials"), (parts["n_materials"], "value"))
    parts["normalize"] = w.Checkbox(
        description="The thickness varies", indent=False, layout={"width": "170px", "margin": "2px 14px"}
    )
    link((panel, "normalize"), (parts["normalize"], "value"))
    parts["unmix"], parts["materials"] = (
        _button(panel, "Unmix", panel.unmix, button_style="primary"),
        _picture(),
    )

    def redraw() -> None:
        parts["materials"].value = pictures.materials(panel)
        parts["materials"].layout.display = None if panel.unmixing else "none"

    _watch(panel, "changed", redraw)
    about = _hint("Finds each material's spectrum (SISAL) and its map (SUNSAL) in the reconstruction.")
    return w.VBox(
        [about, w.HBox([parts["n_materials"], parts["normalize"], parts["unmix"]]), parts["materials"]]
    )


def _saving(panel: Panel, parts: dict[str, Any]) -> w.VBox:
    for name, label in (("save_path", "File"), ("variable", "Variable")):
        parts[name] = w.Text(
            description=label, style={"description_width": "60px"}, layout={"flex": "0 1 420px"}
        )
        link((panel, name), (parts[name], "value"))
    parts["save"] = _button(panel, "Save", panel.save, button_style="primary")
    parts["overwrite"] = _button(
        panel, "Overwrite", lambda: panel.save(overwrite=True), button_style="danger"
    )
    parts["keep"] = w.Button(description="Keep it", layout={"width": "110px"})
    parts["keep"].on_click(lambda _: setattr(panel, "question", ""))
    # Leave to overwrite is for the name that was asked about.
    panel.observe(lambda event: setattr(panel, "question", ""), "save_path")
    question = w.HTML()
    _mirror((panel, "question"), (question, "value"), html.escape)
    asking = (
        w.HBox([question, parts["overwrite"], parts["keep"]], layout={"align_items": "center"})
        .add_class("ei-box")
        .add_class("ei-note")
    )
    _mirror((panel, "question"), (asking.layout, "display"), lambda text: None if text else "none")

    def hand_over() -> None:
        if (shell := get_ipython()) is None:
            raise ValueError("There is no notebook here. Take the panel's `result`.")
        panel.hand_over(shell.user_ns)

    parts["hand_over"] = _button(panel, "Send to notebook", hand_over)
    return w.VBox(
        [
            _hint(
                "Saves the reconstruction, with its uncertainty and materials beside it, as files that "
                "HyperSpy opens."
            ),
            w.HBox([parts["save_path"], parts["save"]]),
            asking,
            w.HBox([parts["variable"], parts["hand_over"]]),
        ]
    )


def _code(panel: Panel, parts: dict[str, Any]) -> w.VBox:
    parts["code"] = w.HTML()
    _mirror(
        (panel, "code"),
        (parts["code"], "value"),
        lambda code: f"<pre>{html.escape(code or '# Nothing has been run yet.')}</pre>",
    )
    return w.VBox(
        [_hint("These calls repeat what the panel did, with <code>s</code> as your signal."), parts["code"]]
    )
