"""The ipywidgets of the panel, which `hyperspy_extension.yaml` registers."""

import html
from functools import partial
from typing import Any

import ipywidgets as w
from hyperspy_gui_ipywidgets.utils import add_display_arg

from . import chemistry_tabs, saving, tabs
from .advice import for_the_mouse
from .controls import controls
from .fields import Parts, button, field, linked, mirror, row, show, watch, when_made
from .map_tab import map_tab
from .panel import Panel

_TABS = {
    "map": ("Maps and spectra", map_tab),
    "elements": ("Elements", chemistry_tabs.elements_tab),
    "bonding": ("Bonding", chemistry_tabs.bonding_tab),
    "materials": ("Materials", tabs.materials_tab),
    "instrument": ("Instrument", tabs.instrument_tab),
    "compare": ("Compare", tabs.comparison_tab),
    "save": ("Save", tabs.saving_tab),
    "code": ("Python", tabs.code_tab),
}
#: Each button's label, its tip, and the tabs that have it.
_EXPORTS = {
    "tiff": (
        "TIFF",
        "The values, calibrated, for Fiji or DigitalMicrograph",
        "map elements bonding materials",
    ),
    "png": ("PNG", "The picture", "map elements bonding materials instrument"),
    "pdf": ("PDF", "The figure, with text that can be edited", "map elements bonding materials instrument"),
    "spectrum": ("Spectrum CSV", "The marked region's spectrum, or those of the materials", "map materials"),
    "profile": (
        "Profile CSV",
        "The profile along the line, or the line scan",
        "map elements bonding materials",
    ),
}
_STYLE = """<style>
.ei-panel { border: 1px solid var(--jp-border-color2, #ddd); border-radius: 8px; padding: 6px 12px; }
.ei-panel .widget-html-content { line-height: 1.45; }
.ei-panel img { background: white; border-radius: 4px; height: auto; }
.ei-panel .ei-muted { color: var(--jp-ui-font-color2, #667); }
.ei-panel .ei-box { border-left: 4px solid; border-radius: 3px; padding: 6px 10px; margin: 3px 0; }
.ei-panel .ei-error { border-color: #d32f2f; background: #d32f2f1a; }
.ei-panel .ei-note { border-color: #f9a825; background: #f9a8251f; }
.ei-panel .ei-stale { border-color: #1976d2; background: #1976d21a; }
.ei-panel .ei-old img, .ei-panel .ei-old canvas, .ei-panel .ei-old table { opacity: 0.35; }
.ei-panel td, .ei-panel th { padding: 3px 16px; text-align: right; border-bottom: 1px solid #8884; }
.ei-panel .ei-left td { text-align: left; padding: 0 16px; }
.ei-panel .jupyter-widget-TabPanel-tabContents { padding: 6px 10px; }
.ei-panel .jupyter-widget-TabPanel > .lm-TabBar .lm-TabBar-tab { flex: 0 1 auto; padding: 0 14px; }
.ei-panel .jupyter-matplotlib-figure { margin: 0; }
.ei-panel .widget-hbox { column-gap: 6px; }
.ei-panel pre { padding: 10px; background: #8881; border-radius: 4px; user-select: all; }
.ei-panel .widget-readout { min-width: 105px; }
.ei-panel .jupyter-matplotlib-toolbar { top: 0; }
</style>"""


@add_display_arg
def build_panel(obj: Panel, **kwargs: Any) -> dict[str, Any]:
    parts: Parts = {"model": obj}
    titles, builders = zip(*_TABS.values(), strict=True)
    parts["tabs"] = w.Tab([build(obj, parts) for build in builders], titles=titles)
    parts["tabs"].observe(
        lambda change: setattr(obj, "tab", list(_TABS)[change["new"] or 0]), "selected_index"
    )
    when_made(obj, (), lambda: show(parts["tabs"], obj.has_data))
    top, *sections = controls(obj, parts)
    # Exports stand beside their answers, above all that may grow past the screen.
    header = row(_header(obj), top, _export(obj, parts))
    rows = [header, *sections, _messages(obj, parts), _question(obj, parts), parts["tabs"]]
    box = w.VBox(rows, layout={"max_width": "1620px"})
    # The classes keep MathJax from reading dollar signs in a user's text.
    return {
        "widget": box.add_class("ei-panel").add_class("mathjax_ignore").add_class("tex2jax_ignore"),
        "wdict": parts,
    }


def _header(panel: Panel) -> w.HTML:
    header = w.HTML(layout={"flex": "1 1 auto"})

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


def _messages(panel: Panel, parts: Parts) -> w.HTML:
    parts["messages"] = box = w.HTML()

    def update() -> None:
        stale = panel.out_of_date(panel.main_result) if panel.has_data and not panel.busy else ""
        (parts["tabs"].add_class if stale else parts["tabs"].remove_class)("ei-old")
        lines = [("error", panel.error if panel.error != stale else ""), ("stale", stale)]
        lines = [(kind, text) for kind, text in lines if text] + [("note", note) for note in panel.notes]
        boxes = "".join(
            f"<div class='ei-box ei-{kind}'>{html.escape(for_the_mouse(text))}</div>" for kind, text in lines
        )
        box.value = f"<div>{html.escape(panel.status)}</div>{boxes}"

    watch(panel, "*", update)
    return box


def _question(panel: Panel, parts: Parts) -> w.HBox:
    parts["overwrite"] = button(panel, "Overwrite", lambda: panel.confirm(), button_style="danger")
    parts["keep"] = w.Button(description="Keep it", layout={"width": "110px"})
    parts["keep"].on_click(lambda _: setattr(panel, "question", ""))
    text = w.HTML()
    mirror((panel, "question"), (text, "value"), html.escape)
    box = w.HBox([text, parts["overwrite"], parts["keep"]], layout={"align_items": "center"})
    watch(panel, "question", lambda: show(box, panel.question))
    return box.add_class("ei-box").add_class("ei-note")


def _export(panel: Panel, parts: Parts) -> w.HBox:
    name = linked(panel, parts, "export_path", field(w.Text, "Export as", "250px"))
    for kind, (label, tip, _) in _EXPORTS.items():
        parts[kind] = button(panel, label, partial(saving.export, panel, kind, parts["viewer"]), tooltip=tip)
        parts[kind].layout.min_width = "50px"
    box = row(name, *(parts[kind] for kind in _EXPORTS))

    def update() -> None:
        show(box, panel.fit and panel.tab in _EXPORTS["png"][2].split())
        if panel.fit is None:
            return
        name.placeholder = saving.default_name(panel)
        has_curves = panel.source.mask.ndim == 1 or (panel.line and panel.tab != "materials")
        for kind, (_, _, shown_in) in _EXPORTS.items():
            show(parts[kind], panel.tab in shown_in.split() and (kind != "profile" or has_curves))

    watch(panel, "tab, line, window, denominator, quantity, changed", update)
    return box
