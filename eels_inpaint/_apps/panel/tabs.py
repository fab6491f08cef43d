"""The panel's other tabs."""

import html

import ipywidgets as w
from IPython.core.getipython import get_ipython

from . import pictures
from .advice import for_the_mouse
from .fields import Parts, button, field, hint, linked, show, table, watch, when_made
from .panel import Panel


def instrument_tab(panel: Panel, parts: Parts) -> w.VBox:
    parts["instrument"] = pictures.following(
        panel, ("result",), lambda: pictures.of(panel, "instrument") if panel.fit else b""
    )
    parts["sampling"] = pictures.following(panel, (), lambda: pictures.sampling(panel))
    parts["damage"], numbers = (
        pictures.following(panel, ("result",), lambda: pictures.damage(panel)),
        w.HTML(),
    )

    def update() -> None:
        rows = []
        if (fit := panel.fit) is not None:
            rows += [("left out", str(entry)) for entry in fit.instrument.rejected]
            rows += [] if fit.damage is None else fit.damage._summary()[1]
        numbers.value = table(rows) if rows else ""

    when_made(panel, ("result",), update)
    about = hint(
        "Where the beam went, what it did to the sample, and what the microscope did during the scan."
    )
    return w.VBox([about, numbers, parts["damage"], parts["sampling"], parts["instrument"]])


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
    parts["find_phases"] = button(panel, "Find phases", panel.find_phases, button_style="primary")
    parts["unmix"] = button(panel, "Unmix", panel.unmix)
    parts["phases"] = w.HTML()
    sources = ("result", "unmixing", "phases")
    parts["materials"] = pictures.following(
        panel,
        sources,
        lambda: b"" if getattr(panel, panel.materials_view) is None else pictures.of(panel, "materials"),
    )

    def update() -> None:
        rows = panel.phases._findings() if panel.materials_view == "phases" and panel.phases else []
        parts["phases"].value = table([(label, for_the_mouse(text)) for label, text in rows]) if rows else ""

    when_made(panel, sources, update)
    about = hint(
        "Find phases says what the sample is made of, and where. Their compositions take the microscope's "
        "settings from Elements. Unmix finds endmembers by SISAL, without names."
    )
    controls = [number, parts["find_phases"], linked(panel, parts, "normalize", varies), parts["unmix"]]
    return w.VBox([about, w.HBox(controls), parts["phases"], parts["materials"]])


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
    show(rows[1], panel.in_notebook)
    about = hint("Saves the cube for HyperSpy. Beside it go its error, its materials, and the fit.")
    return w.VBox([about, *rows])


def code_tab(panel: Panel, parts: Parts) -> w.VBox:
    parts["code"] = w.HTML()

    def update() -> None:
        if panel.tab == "code":
            parts["code"].value = f"<pre>{html.escape(panel.code or '# Nothing has been run yet.')}</pre>"

    watch(panel, "tab, changed, low_loss_path", update)
    return w.VBox([hint("These calls are those that made what the panel shows."), parts["code"]])
