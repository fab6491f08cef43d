"""The panel's other tabs."""

import html

import ipywidgets as w
from IPython.core.getipython import get_ipython

from .._views.cross_sections import PARAMETERS
from . import pictures
from .fields import Parts, button, field, hint, linked, mirror, picture, when_made
from .panel import Panel

_MICROSCOPE = {"beam_energy": "Beam (keV)", "convergence_angle": "α (mrad)", "collection_angle": "β (mrad)"}


def elements_tab(panel: Panel, parts: Parts) -> w.VBox:
    tags = w.TagsInput(allow_duplicates=False, placeholder="Add an element", layout={"flex": "1 1 260px"})
    linked(panel, parts, "element_names", tags)
    fields = {name: field(w.Text, label, "160px") for name, label in _MICROSCOPE.items()}
    for name, box in fields.items():
        box.observe(lambda change, name=name: panel.microscope.update({name: change["new"]}), "value")
    parts["microscope"], parts["composition"] = fields, w.HTML()
    parts["map_elements"] = button(panel, "Map elements", panel.map_elements, button_style="primary")

    def update() -> None:
        rows = [] if panel.elements is None else panel.elements._summary()[1][: len(panel.elements.amounts)]
        parts["composition"].value = "<br>".join(f"<b>{name}</b> {html.escape(text)}" for name, text in rows)
        for name, box in fields.items() if panel.has_data else ():
            known = panel.source.template.source.metadata.get_item(PARAMETERS[name])
            box.value, box.placeholder = (
                panel.microscope.get(name, ""),
                "needed" if known is None else str(known),
            )

    when_made(panel, ("result", "elements"), update)
    parts["elements"] = picture(panel, ("result", "elements"), lambda: pictures.of(panel.elements))
    about = hint("Type the symbol of every element that has an edge in the range, with Enter after each.")
    row = w.HBox([tags, *fields.values(), parts["map_elements"]], layout={"flex_flow": "row wrap"})
    return w.VBox([about, row, parts["composition"], parts["elements"]])


def instrument_tab(panel: Panel, parts: Parts) -> w.VBox:
    parts["instrument"] = picture(panel, ("result",), lambda: pictures.of(panel.fit and panel.fit.instrument))
    about = hint("What the microscope did during the scan, as the last reconstruction found it.")
    return w.VBox([about, parts["instrument"]])


def comparison_tab(panel: Panel, parts: Parts) -> w.VBox:
    parts["compare"], parts["table"] = (
        button(panel, "Compare", panel.compare, button_style="primary"),
        w.HTML(),
    )

    def update() -> None:
        parts["table"].value = panel.comparison._repr_html_() if panel.comparison else ""

    when_made(panel, ("comparison",), update)
    about = hint(
        "Hides some measured pixels from each method, and sees how well it predicts them. Lower is better."
    )
    return w.VBox([about, w.HBox([parts["compare"]]), parts["table"]])


def materials_tab(panel: Panel, parts: Parts) -> w.VBox:
    counts = [("the main ones", 0), *((str(count), count) for count in range(2, 13))]
    number = linked(panel, parts, "n_materials", field(w.Dropdown, "Materials", "210px", options=counts))
    varies = w.Checkbox(
        description="The thickness varies", indent=False, layout={"width": "170px", "margin": "2px 14px"}
    )
    parts["unmix"] = button(panel, "Unmix", panel.unmix, button_style="primary")
    parts["materials"] = picture(panel, ("result", "unmixing"), lambda: pictures.of(panel.unmixing))
    about = hint("Finds each material's spectrum and its map in the reconstruction.")
    return w.VBox(
        [
            about,
            w.HBox([number, linked(panel, parts, "normalize", varies), parts["unmix"]]),
            parts["materials"],
        ]
    )


def saving_tab(panel: Panel, parts: Parts) -> w.VBox:
    def hand_over() -> None:
        if (shell := get_ipython()) is None:
            raise ValueError("There is no notebook here. Take the panel's `result`.")
        panel.hand_over(shell.user_ns)

    parts["save"] = button(panel, "Save", panel.save, button_style="primary")
    parts["hand_over"] = button(panel, "Send to notebook", hand_over)
    rows = [
        w.HBox([linked(panel, parts, name, field(w.Text, label, "420px", "60px")), parts[action]])
        for name, label, action in (("save_path", "File", "save"), ("variable", "Variable", "hand_over"))
    ]
    about = hint("Saves the cube for HyperSpy. Beside it go its error, its materials, and the fit.")
    return w.VBox([about, *rows])


def code_tab(panel: Panel, parts: Parts) -> w.VBox:
    parts["code"] = w.HTML()
    mirror(
        (panel, "code"),
        (parts["code"], "value"),
        lambda code: f"<pre>{html.escape(code or '# Nothing has been run yet.')}</pre>",
    )
    return w.VBox([hint("These calls repeat what the panel did, with s as your signal."), parts["code"]])
