"""The fields and buttons of each tab. The figure and the numbers below them are shared: see `screen`."""

import html
from functools import partial
from numbers import Real
from typing import Any

import ipywidgets as w
import numpy as np
from IPython.core.getipython import get_ipython

from ..._io.signal_calibration import PARAMETERS
from ..._reconstruction.model import MIN_MEASURED
from ..quantities import MICROSCOPE, NORMALISE, Input
from ..results import parts_of
from .contents import chosen_part, content_of
from .form import FileList, Form, checkbox, labelled, muted, row, show
from .panel import Panel, ReferenceEntry
from .words import for_the_mouse, mapped_quantities

_MOST_MATERIALS = 12  # in the menu
_BACKGROUND_MODELS = ["none", "power law", "line"]


# ---- Why a button is off. Each returns an empty text if nothing stands in its way. ----


def _lacks_fit(panel: Panel) -> str:
    return "Press Reconstruct first." if panel.fit is None else panel.out_of_date("result")


def _lacks_pixels(panel: Panel) -> str:
    return (
        "This needs a map, and not one spectrum." if panel.has_data and panel.source.is_one_spectrum else ""
    )


def _lacks_eels(panel: Panel) -> str:
    is_other = panel.has_data and panel.source.calibration.energy_losses is None
    return "This needs EELS spectra." if is_other else ""


def _lacks_microscope(panel: Panel) -> str:
    missing = [
        each.label
        for each in MICROSCOPE
        if each.name not in panel.microscope_given and _recorded_setting(panel, each.name) is None
    ]
    return f"Fill in what the file does not say: {', '.join(missing)}." if missing else ""


def _recorded_setting(panel: Panel, name: str) -> float | None:
    """Return the beam energy or an angle from the file's metadata, if it is there."""
    recorded = panel.source.calibration.source.metadata.get_item(PARAMETERS[name])
    return float(recorded) if isinstance(recorded, Real) else None


def _view_buttons(form: Form, tab: str) -> w.ToggleButtons:
    """Offer the views that a tab can show at present."""

    def read() -> tuple[dict[str, str], str | None]:
        if form.panel.tab != tab:
            return {}, None
        content = content_of(form.panel)
        return {name: view.label for name, view in content.views().items()}, content.chosen_view()

    return form.bind_choice(f"{tab}_view", w.ToggleButtons(style={"button_width": "auto"}), read)


# ---- Maps and spectra ----


def map_tab(form: Form) -> w.HBox:
    panel = form.panel

    def read_quantities() -> tuple[dict[str, str], str]:
        return {name: quantity.label for name, quantity in mapped_quantities().items()}, panel.quantity

    def read_parts() -> tuple[dict[str, str], str | None]:
        mapped = panel.ledger.value("map", "mapped")
        if mapped is None:  # it is being made again, so the menu stays as it is
            return ({value: label for label, value in part.options}, part.value) if panel.fit else ({}, None)
        if panel.source.is_one_spectrum:
            return {}, None
        return {name: name.replace("_", " ") for name in parts_of(mapped)}, chosen_part(panel, mapped)[0]

    quantity = form.bind_choice("quantity", labelled(w.Dropdown, "Show", "220px"), read_quantities)
    form.on_update(lambda: setattr(quantity, "disabled", panel.fit is None))
    part = labelled(w.Dropdown, "Map", "170px")
    form.bind_choice("part", part, read_parts)
    model = form.bind(
        "background_model", labelled(w.Dropdown, "Background", "190px", options=_BACKGROUND_MODELS)
    )
    tools = [("Region", "region"), ("Profile", "profile")]
    tool = form.bind("tool", labelled(w.Dropdown, "Drag for a", "160px", options=tools))
    width = form.bind("line_width", labelled(w.BoundedIntText, "Width (pixels)", "160px", min=1, max=300))
    form.show_if(tool, lambda: panel.has_data and panel.source.is_image)
    form.show_if(width, lambda: panel.has_data and panel.source.is_image and panel.tool == "profile")
    return row(quantity, _argument_fields(form), part, model, tool, width, _view_buttons(form, "map"))


def _argument_fields(form: Form) -> w.HBox:
    """Make a field for each input that the chosen quantity lists in the table of quantities."""
    panel = form.panel
    box = row()

    def take(name: str, entered: Any) -> None:
        panel.arguments = panel.arguments | {name: entered}

    def build() -> None:
        fields = {
            each.name: _argument_field(each, panel.arguments.get(each.name)) for each in panel.typed_inputs
        }
        box.children = [form.on_input(field, partial(take, name)) for name, field in fields.items()]
        form.parts["arguments"] = fields

    form.on_change(lambda: panel.typed_inputs, build)
    return box


def _argument_field(wanted: Input, entered: Any) -> Any:
    choices: dict[str, list[tuple[str, Any]]] = {
        "choice": [("default", None), *((choice, choice) for choice in wanted.choices)],
        "switch": [("no", None), ("yes", True)],
        "on or off": [("automatic", None), ("yes", True), ("no", False)],
    }
    if wanted.kind in choices:
        field = labelled(w.Dropdown, wanted.label, "auto", options=choices[wanted.kind])
        field.index = [value for _, value in choices[wanted.kind]].index(entered)
    else:
        # It counts at Enter, or on leaving the field, since half a number would already be mapped.
        width = f"{len(wanted.label) + (18 if wanted.kind == 'numbers' else 10)}ch"
        field = labelled(w.Text, wanted.label, width, value=entered or "", continuous_update=False)
    field.tooltip = wanted.help
    return field


def exact_fields(form: Form) -> w.Accordion:
    """Make the sliders that stand below the maps, for windows that are to be exact."""
    panel = form.panel
    window = form.energy_slider("window", "Window", panel.move_window)
    over = form.energy_slider("denominator", "Over")
    before = form.energy_slider("background", "Before")
    after = form.energy_slider("background_after", "After")
    contrast = labelled(
        w.FloatRangeSlider, "Contrast (%)", "390px", step=1, readout_format=".0f", continuous_update=False
    )
    form.show_if(over, lambda: "over" in panel.quantity_fields)
    form.show_if(before, lambda: panel.background_model != "none")
    form.show_if(after, lambda: panel.background_model == "line")
    form.show_if(form.bind("contrast", contrast), lambda: panel.has_data and panel.source.is_image)
    return w.Accordion([row(window, over, before, after, contrast)], titles=["Exact windows, and contrast"])


def pixel_slider(form: Form, name: str) -> w.IntSlider:
    """Make a slider for "x" or "y", which serves where the figure cannot take the mouse."""
    panel = form.panel
    slider = labelled(w.IntSlider, f"Pixel {name}", "45%", continuous_update=False)

    def set_bounds() -> None:
        size = np.atleast_2d(panel.source.mask).shape["yx".index(name)] if panel.has_data else 1
        slider.max = size - 1
        show(slider, size > 1)

    form.on_update(set_bounds)
    return form.bind(name, slider)


# ---- Elements ----


def elements_tab(form: Form) -> w.VBox:
    panel = form.panel

    def obstacle() -> str:
        lacks_elements = "" if panel.chosen_elements else "Tick an element, or type its symbol."
        return _lacks_eels(panel) or _lacks_fit(panel) or lacks_elements or _lacks_microscope(panel)

    def describe_edges() -> str:
        if panel.fit is None or _lacks_eels(panel):
            return muted(obstacle())
        names = [
            f"{edge.element} {edge.shell}{'' if edge.certain else ' (in doubt)'}" for edge in panel.edges
        ]
        found = f"These edges were found: {', '.join(names)}." if names else "No edge has been found."
        # Once there are maps, their own notes stand beside them.
        notes = map(for_the_mouse.brief, panel.edge_notes) if panel.elements is None else ()
        return muted(" ".join([_lacks_microscope(panel), found, *notes]).strip())

    # The field does not act on Enter. While the kernel is busy, the browser holds back the later letters but
    # not the Enter, so that "Cu" would tick C.
    typed = form.bind("typed_elements", labelled(w.Text, "", "150px", placeholder="Add others: Cu, Zn"))
    form.parts["add_element"] = typed
    button = form.button("map_elements", "Map elements", panel.map_elements, obstacle, button_style="primary")
    choosing = row(_element_ticks(form), typed, *_microscope_fields(form), button)
    return w.VBox([choosing, row(_view_buttons(form, "elements"), form.text("edges", describe_edges))])


def _element_ticks(form: Form) -> w.HBox:
    panel = form.panel
    box = row()
    ticks = form.parts["ticks"] = {}

    def take(symbol: str, is_ticked: bool) -> None:
        others = [name for name in panel.element_names if name != symbol]
        panel.element_names = [*others, symbol] if is_ticked else others

    def update() -> None:
        found = [edge.element for edge in panel.edges] if panel.fit is not None else []
        for symbol in (*found, *panel.element_names):
            if symbol not in ticks:
                ticks[symbol] = form.on_input(checkbox(symbol), partial(take, symbol))
        for symbol, tick in ticks.items():
            tick.value = symbol in panel.element_names
        box.children = tuple(ticks.values())

    # An element that was unticked keeps its box, until there is another fit.
    form.on_change(lambda: (panel.ledger.held("source"), panel.ledger.held("result")), ticks.clear)
    form.on_update(update)
    return box


def _microscope_fields(form: Form) -> list[w.Text]:
    """Make the fields of the beam energy and the angles. An empty one shows the file's value in grey."""
    panel = form.panel
    fields = {each.name: labelled(w.Text, each.label, f"{len(each.label) + 10}ch") for each in MICROSCOPE}
    form.parts["microscope"] = fields

    def take(name: str, text: str) -> None:
        panel.microscope = panel.microscope | {name: text}

    def update() -> None:
        if not panel.has_data:
            return
        for name, field in fields.items():
            recorded = _recorded_setting(panel, name)
            field.value = panel.microscope.get(name, "")
            field.placeholder = "needed" if recorded is None else f"{recorded:.4g}"

    form.on_update(update)
    return [form.on_input(field, partial(take, name)) for name, field in fields.items()]


# ---- Bonding ----


def bonding_tab(form: Form) -> w.VBox:
    panel = form.panel

    def lacks_region() -> str:
        return "" if panel.has_data and panel.is_marked else "Drag a region on a map first."

    def lacks_references() -> str:
        return _lacks_fit(panel) or ("Add two references or more." if len(panel.references) < 2 else "")

    def list_references() -> None:
        listed.children = [_reference_row(form, reference) for reference in panel.references]

    files = form.parts["reference_files"] = FileList("Add a file…", lambda: panel.path, panel.add_reference)
    add_region = form.button("add_region", "Add the marked region", panel.add_reference, lacks_region)
    form.show_if(add_region, lambda: not _lacks_pixels(panel))
    alike = form.bind("normalise", checkbox(NORMALISE.label, tooltip=NORMALISE.help))
    fit = form.button(
        "fit_references", "Fit references", panel.fit_references, lacks_references, button_style="primary"
    )
    listed = form.parts["reference_rows"] = row()
    form.on_change(lambda: list(panel.references), list_references)
    about = w.HTML(
        muted("Add two reference spectra or more, to find each pixel's shares of them in the window.")
    )
    form.show_if(about, lambda: not panel.references)
    adding = row(files.button, add_region, alike, fit, _view_buttons(form, "bonding"))
    return w.VBox([adding, files.box, about, listed, _bonding_windows(form)])


def _bonding_windows(form: Form) -> w.HBox:
    """Make a second set of fields for the window and the background, which the tab of maps has too."""
    panel = form.panel
    window = form.energy_slider("window", "Window", panel.move_window)
    model = form.bind(
        "background_model", labelled(w.Dropdown, "Background", "190px", options=_BACKGROUND_MODELS)
    )
    before = form.show_if(
        form.energy_slider("background", "Before"), lambda: panel.background_model != "none"
    )
    after = form.show_if(
        form.energy_slider("background_after", "After"), lambda: panel.background_model == "line"
    )
    form.parts["bonding_window"] = window
    return row(window, model, before, after)


def _reference_row(form: Form, reference: ReferenceEntry) -> w.HBox:
    panel = form.panel
    name = labelled(w.Text, "Name", "170px", value=reference.name)
    number = labelled(w.Text, "Its number", "150px", value=reference.number, placeholder="valence")
    form.on_input(name, partial(panel.edit_reference, reference, "name"))
    form.on_input(number, partial(panel.edit_reference, reference, "number"))
    remove = w.Button(description="Remove", layout={"width": "auto", "margin": "2px 18px 2px 0"})
    remove.on_click(lambda _: panel.remove_reference(reference))
    return w.HBox([name, number, remove])


# ---- The other tabs ----


def materials_tab(form: Form) -> w.VBox:
    panel = form.panel

    def obstacle() -> str:
        return _lacks_pixels(panel) or _lacks_fit(panel)

    about = (
        "Find phases says what the sample is made of, and where, with the settings under Elements. "
        "Unmix finds endmembers by SISAL, without names."
    )
    counts = [("the main ones", 0), *((str(count), count) for count in range(2, _MOST_MATERIALS + 1))]
    controls = row(
        form.bind("n_materials", labelled(w.Dropdown, "Materials", "210px", options=counts)),
        form.button("find_phases", "Find phases", panel.find_phases, obstacle, button_style="primary"),
        form.button("unmix", "Unmix", panel.unmix, obstacle),
        form.bind(
            "normalize", checkbox("The thickness varies", tooltip="Unmix scales each spectrum to one sum.")
        ),
        _view_buttons(form, "materials"),
    )
    return w.VBox([controls, form.text("about_materials", lambda: muted(obstacle() or about))])


def instrument_tab(form: Form) -> w.HBox:
    about = "Where the beam went, what it did to the sample, and what the microscope did during the scan."
    text = form.text("about_instrument", lambda: muted(_lacks_pixels(form.panel) or about))
    return row(_view_buttons(form, "instrument"), text)


def comparison_tab(form: Form) -> w.VBox:
    panel = form.panel

    def obstacle() -> str:
        if panel.signal is None:
            return "A saved fit holds no measured spectra."
        return (
            "There are too few measured pixels to hide any."
            if panel.source.mask.sum() <= MIN_MEASURED
            else ""
        )

    def show_table() -> None:
        table.value = "" if panel.comparison is None else panel.comparison._repr_html_()

    about = (
        "Hides some measured pixels from each method, and sees how well it predicts them. Lower is better."
    )
    button = form.button("compare", "Compare", panel.compare, obstacle, button_style="primary")
    table = form.parts["comparison"] = w.HTML().add_class("ei-result")
    form.on_change(lambda: panel.ledger.held("comparison"), show_table)
    return w.VBox([row(button, form.text("about_comparing", lambda: muted(obstacle() or about))), table])


def saving_tab(form: Form) -> w.VBox:
    panel = form.panel

    def hand_over() -> None:
        shell = get_ipython()
        if shell is None:
            raise ValueError("There is no notebook here. Take the panel's `result`.")
        panel.hand_over(shell.user_ns)

    obstacle = partial(_lacks_fit, panel)
    about = "Saves the cube for HyperSpy. Beside it go its error, its materials, and the fit."
    to_file = row(
        form.bind("save_path", labelled(w.Text, "File", "420px")),
        form.button("save", "Save", panel.save, obstacle, button_style="primary"),
    )
    to_notebook = row(
        form.bind("variable", labelled(w.Text, "Variable", "420px")),
        form.button("hand_over", "Send to notebook", hand_over, obstacle),
    )
    form.show_if(to_notebook, lambda: panel.in_notebook)
    return w.VBox([w.HTML(muted(about)), to_file, to_notebook])


def code_tab(form: Form) -> w.VBox:
    panel = form.panel

    def read_code() -> str:
        if panel.tab != "code":  # writing it runs every quick step
            return ""
        return f"<pre>{html.escape(panel.code or '# Nothing has been run yet.')}</pre>"

    return w.VBox([w.HTML(muted("These calls made what the panel shows.")), form.text("code", read_code)])


#: The title and the builder of each tab, by the name that `Panel.tab` has for it.
TABS = {
    "map": ("Maps and spectra", map_tab),
    "elements": ("Elements", elements_tab),
    "bonding": ("Bonding", bonding_tab),
    "materials": ("Materials", materials_tab),
    "instrument": ("Instrument", instrument_tab),
    "compare": ("Compare", comparison_tab),
    "save": ("Save", saving_tab),
    "code": ("Python", code_tab),
}
