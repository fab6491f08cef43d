"""The panel's page, which `hyperspy_extension.yaml` registers.

From the top: the header with its buttons, the files and the settings, the status, the tabs' fields, and the
figure with the numbers and warnings beside it. All that can change in the middle of a drag stands beside the
figure and not above it, so that the figure stays still under the mouse.
"""

import html
from functools import partial
from typing import Any

import ipywidgets as w
from hyperspy_gui_ipywidgets.utils import add_display_arg

from ..._reconstruction.solvers.base import Option
from ..._reconstruction.solvers.methods import METHODS, options_of
from . import tabs
from .contents import Section, content_of
from .form import FileList, Form, boxed, checkbox, labelled, muted, row, set_class, show
from .panel import Panel
from .screen import Screen
from .words import for_the_mouse

#: The label and the tip of each button for export.
_EXPORTS = {
    "tiff": ("TIFF", "The values, calibrated, for Fiji or DigitalMicrograph"),
    "png": ("PNG", "The picture"),
    "pdf": ("PDF", "The figure, with text that can be edited"),
    "spectrum": ("Spectrum", "The marked region's spectrum, or those of the materials, as CSV"),
    "profile": ("Profile", "The profile along the line, or the line scan, as CSV"),
    "table": ("Table", "The numbers, as CSV"),
}
#: The label and the placeholder of each way to say which pixels were measured.
_SAMPLINGS = {
    "scan": ("Scan path", "The file that lists the measured pixels, if there is one"),
    "mask": ("Mask", "The image that marks the measured pixels"),
    "ratio": ("Share to keep", ""),
}
_SHARES = {"1": "All pixels"} | {str(share): f"{share:.0%} of the pixels" for share in (0.5, 0.3, 0.2, 0.1)}
_HOW_TO_MAP = "Click an edge's name to map it, or drag the yellow window and the green background."
_HOW_TO_MARK = "Click or drag on a map for its spectrum, and for the numbers of a region."
_STYLE = """<style>
.ei-panel { border: 1px solid var(--jp-border-color2, #ddd); border-radius: 8px; padding: 6px 12px; }
.ei-panel .widget-html-content { line-height: 1.45; min-width: 0; }
.ei-panel .widget-hbox { column-gap: 6px; }
.ei-panel .widget-readout { min-width: 105px; }
.ei-panel .widget-toggle-buttons button { margin: 0 2px 0 0; padding: 0 12px; }
.ei-panel img { background: white; border-radius: 4px; height: auto; }
.ei-panel pre { padding: 10px; background: #8881; border-radius: 4px; user-select: all; }
.ei-panel td, .ei-panel th { padding: 3px 16px; text-align: right; border-bottom: 1px solid #8884; }
.ei-panel .ei-title { overflow: hidden; white-space: nowrap; text-overflow: ellipsis; }
.ei-panel .ei-status { display: grid; grid-template-columns: 1fr 110px; }
.ei-panel .ei-status b { color: #b26a00; text-align: right; }
.ei-panel .ei-muted { color: var(--jp-ui-font-color2, #667); }
.ei-panel .ei-box { border-left: 4px solid; border-radius: 3px; padding: 4px 10px; margin: 3px 0; }
.ei-panel .ei-error { border-color: #d32f2f; background: #d32f2f1a; }
.ei-panel .ei-note { border-color: #f9a825; background: #f9a8251f; }
.ei-panel .ei-stale { border-color: #1976d2; background: #1976d21a; }
.ei-panel .ei-drawing { opacity: 0.3; transition: opacity 0.1s 0.8s; }
.ei-panel.ei-old .ei-screen, .ei-panel.ei-old .ei-result { opacity: 0.35; }
.ei-panel .jupyter-widget-tab > .widget-tab-contents { padding: 4px 10px; }
.ei-panel .jupyter-widget-TabPanel > .lm-TabBar .lm-TabBar-tab { flex: 0 1 auto; padding: 0 14px; }
.ei-panel .jupyter-matplotlib-figure { margin: 0; }
.ei-panel .jupyter-matplotlib-toolbar { top: 0; }
.ei-panel .ei-body { flex-wrap: wrap; align-items: flex-start; }
.ei-panel .ei-main { flex: 100 1 760px; min-width: 0; }
.ei-panel .ei-side { flex: 1 1 310px; min-width: 0; }
.ei-panel .ei-side table { width: 100%; margin-bottom: 6px; border-collapse: collapse; }
.ei-panel .ei-side :is(td, th) { text-align: left; vertical-align: top; padding: 1px 8px 1px 0; }
.ei-panel .ei-side th { white-space: nowrap; max-width: 150px; overflow: hidden; text-overflow: ellipsis; }
</style>"""


@add_display_arg
def build_panel(obj: Panel, **kwargs: Any) -> dict[str, Any]:
    """Build the page of a panel. HyperSpy passes the panel as `obj`."""
    form = Form(obj)
    screen = form.parts["screen"] = Screen(obj, after_refresh=form.update)
    form.parts["viewer"] = screen.viewer
    form.on_update(screen.update)  # first, since the other widgets show its numbers

    files = _files_section(form)
    settings = _settings_section(form)
    header = row(_title(form), _main_buttons(form, files, settings), _export_buttons(form, screen))
    rows = [header, files, settings, _messages(form), _question(form), _tabs(form), _body(form, screen)]
    page = form.parts["page"] = w.VBox(rows, layout={"max_width": "1900px"}).add_class("ei-panel")
    # These classes keep MathJax from reading dollar signs in a user's text.
    page.add_class("mathjax_ignore").add_class("tex2jax_ignore")
    form.on_update(lambda: set_class(page, "ei-old", _staleness(obj)))
    form.update()
    return {"widget": page, "wdict": form.parts}


def _staleness(panel: Panel) -> str:
    """Say why what the open tab shows is out of date. It is empty if it is not."""
    return panel.out_of_date(content_of(panel).steps[0]) if panel.has_data else ""


# ---- The header ----


def _title(form: Form) -> w.HTML:
    panel = form.panel

    def read() -> str:
        title = "eels_inpaint"
        size = ""
        if panel.has_data:
            calibration = panel.source.calibration
            title = calibration.source.metadata.General.title or panel.source.name
            pixels = f"{' × '.join(map(str, calibration.grid[::-1]))} pixels"
            size = "One spectrum" if panel.source.is_one_spectrum else pixels
            size += f", {len(calibration.energies)} channels"
        line = f"<b style='font-size: 1.2em'>{html.escape(title)}</b> &nbsp; {muted(size)}"
        return f"{_STYLE}<div class='ei-title'>{line}</div>"

    title = form.text("title", read)
    title.layout = {"flex": "1 1 200px", "min_width": "0"}
    return title


def _main_buttons(form: Form, files: w.VBox, settings: w.VBox) -> w.HBox:
    panel = form.panel

    def unfolding(label: str, section: w.VBox) -> w.ToggleButton:
        toggle = w.ToggleButton(description=label, layout={"width": "auto"})
        toggle.observe(lambda change: show(section, change["new"]), "value")
        show(section, False)
        return toggle

    files_toggle = unfolding("Files", files)
    form.on_change(
        lambda: panel.ledger.held("source"), lambda: setattr(files_toggle, "value", not panel.has_data)
    )
    reconstruct = form.button("reconstruct", "Reconstruct", panel.reconstruct, button_style="primary")
    cancel = form.parts["cancel"] = w.Button(description="Cancel", layout={"width": "auto"})
    cancel.on_click(lambda _: panel.cancel())
    form.on_update(lambda: setattr(cancel, "disabled", not panel.busy))
    progress = form.parts["progress"] = w.FloatProgress(max=1, layout={"width": "80px", "height": "14px"})
    panel.observe(lambda event: setattr(progress, "value", event.new), "progress")
    running = row(unfolding("Settings", settings), reconstruct, cancel, progress)
    return row(files_toggle, form.show_if(running, lambda: panel.signal is not None))


def _export_buttons(form: Form, screen: Screen) -> w.HBox:
    panel = form.panel
    name = form.bind("export_path", labelled(w.Text, "Export as", "240px"))
    obstacles = [""]  # found once in an update, for all the buttons
    buttons: dict[str, w.Button] = {}

    def update() -> None:
        kinds = panel.outbox.export_kinds()
        show(box, kinds)
        obstacles[0] = _staleness(panel) or for_the_mouse(screen.problem)
        if kinds:
            name.placeholder = panel.outbox.default_name()
        for kind, button in buttons.items():
            show(button, kind in kinds)

    form.on_update(update)
    for kind, (label, tip) in _EXPORTS.items():
        export = partial(panel.outbox.export, kind, screen)
        buttons[kind] = form.button(kind, label, export, lambda: obstacles[0], tooltip=tip)
    box = row(name, *buttons.values())
    return box


# ---- The files and the settings ----


def _files_section(form: Form) -> w.VBox:
    panel = form.panel

    def read_data_sets() -> tuple[dict[str, str], str]:
        labels = {str(each.number): each.label for each in panel.data_sets}
        chosen = [
            str(each.number) for each in panel.data_sets if panel.select in (str(each.number), each.title)
        ]
        return {"": "automatic"} | labels, chosen[0] if chosen else ""

    main = _file_field(form, "path", "File", "A spectrum-image, a spectrum, or a saved fit")
    form.parts["path_list"].button.value = not panel.has_data
    form.on_change(
        lambda: panel.has_data, lambda: setattr(form.parts["path_list"].button, "value", not panel.has_data)
    )
    low_loss = _file_field(
        form, "low_loss_path", "Low loss", "Optional: for the thickness, and for thick samples"
    )
    guide = _file_field(form, "guide_path", "Guide", "Optional: a full HAADF image of the same field")
    form.parts["guide"] = form.parts["guide_path"]
    form.show_if(guide, lambda: METHODS[panel.method].takes_guide)

    def lacks_file() -> str:
        return "" if panel.file or panel.has_data else "Pick a file first."

    open_button = form.button("open", "Open", panel.open, lacks_file, button_style="primary")
    data_set = form.bind_choice("select", labelled(w.Dropdown, "Data set", "min(560px, 70%)"), read_data_sets)
    return w.VBox([main, _sampling_field(form), low_loss, guide, row(open_button, data_set)])


def _file_field(form: Form, name: str, label: Any, placeholder: str) -> w.VBox:
    """Make a field for a file's name. While it is empty, its list starts in the folder of the main file."""
    text = form.bind(name, labelled(w.Text, "", "min(430px, 55%)", placeholder=placeholder))
    files = FileList("Browse…", lambda: text.value or form.panel.path, partial(setattr, form.panel, name))
    form.parts[f"{name}_list"] = files
    if isinstance(label, str):
        label = w.Label(label, layout={"width": "125px"})
    return w.VBox([w.HBox([label, text, files.button]), files.box])


def _sampling_field(form: Form) -> w.VBox:
    """Make the field that takes a scan path, a mask, or the share of a full scan to keep."""
    panel = form.panel

    def take_kind(kind: str) -> None:
        panel.trait_set(where_kind=kind, where="1" if kind == "ratio" else "")

    kinds = [(label, kind) for kind, (label, _) in _SAMPLINGS.items()]
    kind = form.bind("where_kind", w.Dropdown(options=kinds, layout={"width": "125px"}), take_kind)
    field = _file_field(form, "where", kind, "")
    shares = w.Dropdown(
        options=[(label, share) for share, label in _SHARES.items()], layout={"width": "200px"}
    )
    field.children[0].children += (form.on_input(shares, partial(setattr, panel, "where")),)

    def update() -> None:
        is_share = panel.where_kind == "ratio"
        text = form.parts["where"]
        text.placeholder = _SAMPLINGS[panel.where_kind][1]
        text.layout.width = "70px" if is_share else form.parts["path"].layout.width
        shares.value = panel.where if panel.where in _SHARES else None
        show(shares, is_share)
        show(form.parts["where_list"].button, not is_share)

    form.on_update(update)
    return field


def _settings_section(form: Form) -> w.VBox:
    panel = form.panel
    method = form.bind("method", labelled(w.Dropdown, "Method", "160px", options=list(METHODS)))
    tip = "Find drift, lag, current, energy shift, afterglow and beam damage from the visiting order."
    correct = form.bind("correct", checkbox("Correct the instrument", tooltip=tip))
    summary = form.text("summary", lambda: muted(METHODS[panel.method].summary))
    options = row()

    def build_options() -> None:
        fields = {option.name: _option_field(form, option) for option in options_of(METHODS[panel.method])}
        form.parts["options"] = fields
        options.children = list(fields.values())

    # The fields are built again when the options are put aside for another file, but not while one is typed.
    form.on_change(lambda: (panel.method, panel.ledger.held("source"), panel.file), build_options)
    energies = form.energy_slider("energy_range", "Energy range", energies=lambda: panel.source.all_energies)
    energies.layout.width = "500px"
    return w.VBox(
        [row(method, correct), summary, options, row(energies, form.button("crop", "Crop", panel.crop))]
    )


def _option_field(form: Form, option: Option) -> Any:
    value = form.panel.method_options.get(option.name)
    if option.kind is bool:
        field = checkbox(option.name, value=option.default if value is None else value)
    elif option.kind is str:
        field = labelled(
            w.Dropdown, option.name, "220px", options=option.choices, value=value or option.default
        )
    else:
        default = "automatic" if option.default is None else f"{option.default:g}"
        field = labelled(
            w.Text, option.name, "220px", value="" if value is None else str(value), placeholder=default
        )
    field.tooltip = option.help
    return form.on_input(field, partial(form.panel.set_option, option.name))


# ---- The messages ----


def _messages(form: Form) -> w.HTML:
    """Make the one line of status, which an error or the mark of an old result replaces."""
    panel = form.panel

    def read() -> str:
        staleness = "" if panel.busy else _staleness(panel)
        if panel.error or staleness:
            error = "" if panel.error == staleness else for_the_mouse(panel.error)
            return boxed("error", [error]) + boxed("stale", [staleness])
        # On a narrow page the warnings stand below the figure, and must not be missed there.
        count = len(panel.notes)
        warnings = f"⚠ {count} warning{'' if count == 1 else 's'}" if count else ""
        return f"<div class='ei-status'><span>{html.escape(panel.status)}</span><b>{warnings}</b></div>"

    return form.text("messages", read)


def _question(form: Form) -> w.HBox:
    panel = form.panel
    overwrite = form.parts["overwrite"] = w.Button(description="Overwrite", button_style="danger")
    overwrite.on_click(lambda _: panel.outbox.confirm())
    keep = form.parts["keep"] = w.Button(description="Keep it")
    keep.on_click(lambda _: setattr(panel, "question", ""))
    box = row(form.text("question", lambda: html.escape(panel.question)), overwrite, keep)
    form.show_if(box, lambda: panel.question and not panel.busy)
    return box.add_class("ei-box").add_class("ei-note")


# ---- The tabs, the figure and the numbers ----


def _tabs(form: Form) -> w.Tab:
    panel = form.panel
    names = list(tabs.TABS)
    titles, builders = zip(*tabs.TABS.values(), strict=True)
    bar = form.parts["tabs"] = w.Tab([build(form) for build in builders], titles=titles)
    bar.observe(lambda change: setattr(panel, "tab", names[change["new"] or 0]), "selected_index")
    form.on_change(lambda: panel.tab, lambda: setattr(bar, "selected_index", names.index(panel.tab)))
    return form.show_if(bar, lambda: panel.has_data)


def _body(form: Form, screen: Screen) -> w.HBox:
    panel = form.panel

    def shows_viewer() -> bool:
        return screen.viewer.spectrum_axes is not None

    def read_numbers() -> str:
        return "".join(_tabulate(section) for section in screen.sections if section.heading)

    def read_warnings() -> str:
        problem = boxed("error", [for_the_mouse(screen.problem)])
        return problem + boxed("note", map(for_the_mouse, panel.notes))

    def read_remarks() -> str:
        remarks = "".join(_list_remarks(section, panel.notes) for section in screen.sections)
        if not (shows_viewer() and screen.is_live):
            return remarks
        return remarks + muted(
            _HOW_TO_MAP if panel.source.is_one_spectrum else f"{_HOW_TO_MAP} {_HOW_TO_MARK}"
        )

    pixel = row(tabs.pixel_slider(form, "x"), tabs.pixel_slider(form, "y"))
    form.show_if(pixel, lambda: shows_viewer() and not screen.is_live)
    exact = form.show_if(tabs.exact_fields(form), lambda: panel.tab == "map")
    main = w.VBox([screen.widget, exact, pixel]).add_class("ei-main")
    form.show_if(main, lambda: content_of(panel).views())
    numbers = form.text("numbers", read_numbers).add_class("ei-result")
    side = w.VBox([numbers, form.text("warnings", read_warnings), form.text("remarks", read_remarks)])
    return w.HBox([main, side.add_class("ei-side")]).add_class("ei-body")


def _is_remark(section: Section, label: str) -> bool:
    """Remarks stand below the warnings, so that they never push a warning off the screen."""
    return not section.heading or label == "note"


def _tabulate(section: Section) -> str:
    cells = [
        f"<tr><th>{html.escape(label)}</th><td>{html.escape(for_the_mouse.brief(text))}</td></tr>"
        for label, text in section.rows
        if not _is_remark(section, label)
    ]
    return f"<div>{html.escape(section.heading)}</div><table>{''.join(cells)}</table>"


def _list_remarks(section: Section, warnings: list[str]) -> str:
    texts = [
        for_the_mouse.brief(text if label == "note" else f"{label.capitalize()}: {text}")
        for label, text in section.rows
        if _is_remark(section, label) and text not in warnings
    ]
    return "".join(f"<div>{muted(text)}</div>" for text in texts)
