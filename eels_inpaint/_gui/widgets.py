"""The ipywidgets of the panel, which `hyperspy_extension.yaml` registers."""

import html
from functools import partial
from typing import Any

import ipywidgets as w
from hyperspy_gui_ipywidgets.utils import add_display_arg

from .._solvers.base import Option
from .._solvers.table import METHODS, options_of
from . import pictures, saving, tabs
from .fields import (
    WIDE,
    Parts,
    button,
    field,
    file_field,
    linked,
    mirror,
    picture,
    show,
    slider,
    watch,
    when_made,
)
from .map_tab import energy_bounds, map_tab
from .panel import Panel

#: Each tab's title, what builds it, and what Export takes from it.
_TABS = (
    ("Maps and spectra", map_tab, "map"),
    ("Elements", tabs.elements_tab, "elements"),
    ("Materials", tabs.materials_tab, "materials"),
    ("Instrument", tabs.instrument_tab, "instrument"),
    ("Compare", tabs.comparison_tab, ""),
    ("Save", tabs.saving_tab, ""),
    ("Python", tabs.code_tab, ""),
)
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
.ei-panel .widget-readout { min-width: 105px; }
.ei-panel .jupyter-matplotlib-toolbar { top: 0; }
</style>"""


@add_display_arg
def build_panel(obj: Panel, **kwargs: Any) -> dict[str, Any]:
    parts: Parts = {"model": obj}
    parts["tabs"] = w.Tab(
        [build(obj, parts) for _, build, _ in _TABS], titles=[title for title, _, _ in _TABS]
    )
    right = w.VBox([parts["tabs"], _export(obj, parts)], layout={"flex": "1 1 620px", "min_width": "0"})
    body = w.HBox(
        [_controls(obj, parts), right], layout={"flex_flow": "row wrap", "align_items": "flex-start"}
    )
    when_made(obj, (), lambda: show(body, obj.has_data))
    rows = [_header(obj), _opening(obj, parts), _messages(obj, parts), _question(obj, parts), body]
    box = w.VBox(rows, layout={"max_width": "1280px"})
    # The classes keep MathJax from reading dollar signs in a user's text.
    return {
        "widget": box.add_class("ei-panel").add_class("mathjax_ignore").add_class("tex2jax_ignore"),
        "wdict": parts,
    }


def _header(panel: Panel) -> w.HTML:
    header = w.HTML()

    def update() -> None:
        title, size = "eels_inpaint", ""
        if panel.has_data:
            template = panel.source.template
            title = template.source.metadata.General.title or panel.source.name
            size = f"{' × '.join(map(str, template.grid[::-1]))} pixels, {len(template.energies)} channels"
        bold = f"<b style='font-size: 1.25em'>{html.escape(title)}</b>"
        header.value = f"{_STYLE}{bold}<span class='ei-muted'> &nbsp; {size}</span>"

    when_made(panel, (), update)
    return header


def _opening(panel: Panel, parts: Parts) -> w.Accordion:
    kinds = {"Scan path": "scan", "Mask": "mask", "Share to keep": "ratio"}
    kind = linked(
        panel, parts, "where_kind", w.Dropdown(options=list(kinds.items()), layout={"width": "125px"})
    )
    path = linked(panel, parts, "path", file_field("File", "A spectrum-image, or a saved fit", width="340px"))
    where = linked(panel, parts, "where", file_field("", "", width="270px"))
    hints = {
        "scan": "Its file, unless the data know it",
        "mask": "Its file",
        "ratio": "Of a full scan, such as 0.2",
    }
    mirror((panel, "where_kind"), (where, "placeholder"), hints.get)
    select = linked(panel, parts, "select", field(w.Text, "Data set", "170px", placeholder="if several"))
    parts["open"] = button(panel, "Open", panel.open, button_style="primary")
    row = w.HBox([path, kind, where, select, parts["open"]], layout={"flex_flow": "row wrap"})
    box = w.Accordion([row], titles=["Open a file"], layout={"margin": "2px"})
    when_made(panel, (), lambda: setattr(box, "selected_index", None if panel.has_data else 0))
    return box


def _messages(panel: Panel, parts: Parts) -> w.HTML:
    parts["messages"] = box = w.HTML()

    def update() -> None:
        lines = [("error", panel.error)] * bool(panel.error) + [("note", note) for note in panel.notes]
        boxes = "".join(
            f"<div class='ei-box ei-{kind}'>{html.escape(text.replace('`', ''))}</div>"
            for kind, text in lines
        )
        box.value = f"<div>{html.escape(panel.status)}</div>{boxes}"

    watch(panel, "status, error, notes", update)
    return box


def _option_field(panel: Panel, option: Option) -> Any:
    value = panel.options.get(panel.method, {}).get(option.name)
    if option.kind is bool:
        box = w.Checkbox(
            option.default if value is None else value,
            description=option.name,
            indent=False,
            layout={"width": "auto"},
        )
    elif option.kind is str:
        box = field(
            w.Dropdown, option.name, "auto", "105px", options=option.choices, value=value or option.default
        )
    else:
        default = "automatic" if option.default is None else f"{option.default:g}"
        box = field(
            w.Text,
            option.name,
            "auto",
            "105px",
            value="" if value is None else str(value),
            placeholder=default,
        )
    box.tooltip = option.help
    box.observe(lambda change: panel.set_option(option.name, change["new"]), "value")
    return box


def _question(panel: Panel, parts: Parts) -> w.HBox:
    parts["overwrite"] = button(panel, "Overwrite", lambda: panel.confirm(), button_style="danger")
    parts["keep"] = w.Button(description="Keep it", layout={"width": "110px"})
    parts["keep"].on_click(lambda _: setattr(panel, "question", ""))
    # Leave to overwrite is for the name that was asked about.
    panel.observe(lambda event: setattr(panel, "question", ""), "save_path, export_path")
    text = w.HTML()
    mirror((panel, "question"), (text, "value"), html.escape)
    box = w.HBox([text, parts["overwrite"], parts["keep"]], layout={"align_items": "center"})
    watch(panel, "question", lambda: show(box, panel.question))
    return box.add_class("ei-box").add_class("ei-note")


def _export(panel: Panel, parts: Parts) -> w.HBox:
    def shown() -> str:
        return _TABS[parts["tabs"].selected_index or 0][2]

    def export(suffix: str) -> None:
        saving.export(panel, shown(), suffix, parts["viewer"])

    name = linked(panel, parts, "export_path", field(w.Text, "Export as", "360px"))
    parts["tiff"], parts["png"] = (
        button(panel, "TIFF", partial(export, ".tif")),
        button(panel, "PNG", partial(export, ".png")),
    )
    parts["tiff"].tooltip, parts["png"].tooltip = (
        "The values, calibrated, for Fiji or DigitalMicrograph",
        "The picture",
    )
    row = w.HBox([name, parts["tiff"], parts["png"]], layout={"margin": "6px 0 0 0"})

    def update(_: Any = None) -> None:
        name.placeholder = f"{panel.source.name}_{shown()}"
        show(row, shown() and panel.fit)
        show(parts["tiff"], shown() != "instrument")

    parts["tabs"].observe(update, "selected_index")
    when_made(panel, ("result",), update)
    return row


def _controls(panel: Panel, parts: Parts) -> w.VBox:
    energies = w.FloatRangeSlider(continuous_update=False, layout={"width": WIDE})
    slider(panel, parts, "energy_range", energies, lambda: energy_bounds(panel.source.all_energies))
    parts["crop"] = button(panel, "Crop the energy range", panel.crop)
    cropping = w.Accordion(
        [w.VBox([energies, parts["crop"]])], titles=["Energy range"], layout={"margin": "4px 2px 0"}
    )
    method = linked(panel, parts, "method", field(w.Dropdown, "Method", options=list(METHODS)))
    placeholder = "given in the call" if panel.guide is not None else "HAADF file (optional)"
    parts["guide"] = linked(panel, parts, "guide_path", file_field("Guide", placeholder))
    correct = w.Checkbox(description="Correct the instrument", indent=False, layout={"width": "auto"})
    correct.tooltip = "Find drift, lag, current, energy shift and afterglow from the visiting order."
    summary, fields = w.HTML(), w.VBox()
    options = w.Accordion([fields], titles=["Options"], layout={"margin": "4px 2px"})

    def show_method() -> None:
        chosen = METHODS[panel.method]
        summary.value = f"<span class='ei-muted'>{html.escape(chosen.summary)}</span>"
        parts["options"] = {option.name: _option_field(panel, option) for option in options_of(chosen)}
        fields.children = list(parts["options"].values())
        show(options, fields.children)
        show(parts["guide"], chosen.takes_guide)

    watch(panel, "method", show_method)
    parts["reconstruct"] = button(panel, "Reconstruct", panel.reconstruct, button_style="primary")
    parts["reconstruct"].layout.flex = "1"
    parts["cancel"] = w.Button(description="Cancel", layout={"width": "90px"})
    parts["cancel"].on_click(lambda _: panel.cancel())
    mirror((panel, "busy"), (parts["cancel"], "disabled"), lambda busy: not busy)
    parts["progress"] = w.FloatProgress(max=1, layout={"width": "auto", "height": "14px"})
    mirror((panel, "progress"), (parts["progress"], "value"))
    run = w.HBox([parts["reconstruct"], parts["cancel"]])
    settings = w.VBox(
        [
            method,
            summary,
            parts["guide"],
            linked(panel, parts, "correct", correct),
            cropping,
            options,
            run,
            parts["progress"],
        ]
    )
    when_made(panel, (), lambda: show(settings, panel.signal is not None))
    sampling = picture(panel, (), lambda: pictures.sampling(panel))
    return w.VBox([sampling, settings], layout={"flex": "0 0 255px", "margin": "2px 14px 0 0"})
