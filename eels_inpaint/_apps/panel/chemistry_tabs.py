"""The tabs of elements and of bonding."""

import html
from collections.abc import Callable
from typing import Any

import ipywidgets as w

from ..._io.signal_calibration import PARAMETERS
from ..._utils.figures import offscreen
from .advice import for_the_mouse
from .fields import Parts, button, field, hint, linked, row, show, table, watch, when_made
from .file_fields import FileList
from .live import MarkedFigure
from .panel import Panel, ReferenceEntry
from .results import result_of
from .worker import text_of

_MICROSCOPE = {"beam_energy": "Beam (keV)", "convergence_angle": "α (mrad)", "collection_angle": "β (mrad)"}


def elements_tab(panel: Panel, parts: Parts) -> w.VBox:
    parts["map_elements"] = button(panel, "Map elements", panel.map_elements, button_style="primary")
    parts["composition"], about = w.HTML(), w.HTML()

    def update() -> None:
        found = ", ".join(
            f"{edge.element} {edge.shell}{'' if edge.certain else ' (in doubt)'}" for edge in panel.edges
        )
        texts = [
            f"These edges were found: {found}." if found else "No edge has been found.",
            *map(for_the_mouse, panel.edge_notes),
        ]
        about.value = hint(" ".join(texts) if panel.fit else "Press Reconstruct first.").value
        parts["composition"].value = _composition(panel)

    viewing = _views(panel, parts, "elements", ("maps", "overlay", "model", "profile"), update)
    choosing = row(_ticks(panel, parts), _adding(panel, parts), parts["map_elements"])
    return w.VBox([about, choosing, _microscope(panel, parts), parts["composition"], viewing])


def _composition(panel: Panel) -> str:
    if panel.elements is None:
        return ""
    return f"Composition of {_where(panel)}:{table(panel.view('composition')._summary()[1])}"


def _where(panel: Panel) -> str:
    if panel.is_marked:
        return f"the {panel.region.sum():,} pixels that are marked"
    return "the whole field (drag on a map for a region)"


def _ticks(panel: Panel, parts: Parts) -> w.HBox:
    box, boxes = row(), dict[str, Any]()
    parts["ticks"] = boxes

    def tick(name: str, ticked: bool) -> None:
        if ticked != (name in panel.element_names):
            panel.element_names = [own for own in panel.element_names if own != name] + [name] * ticked

    def update() -> None:
        offered = dict.fromkeys([*panel.element_names, *(edge.element for edge in panel.edges)])
        for name in [name for name in offered if name not in boxes]:
            boxes[name] = w.Checkbox(
                name in panel.element_names, description=name, indent=False, layout={"width": "58px"}
            )
            boxes[name].observe(lambda change, name=name: tick(name, change["new"]), "value")
        for name, own in boxes.items():
            own.value = name in panel.element_names
        box.children = list(boxes.values())

    def start_afresh() -> None:
        boxes.clear()
        update()

    watch(panel, "element_names", update)
    when_made(panel, ("result",), start_afresh)
    return box


def _adding(panel: Panel, parts: Parts) -> w.Text:
    box = linked(panel, parts, "typed_elements", field(w.Text, "", "190px", placeholder="Add others: Cu, Zn"))
    parts["add_element"] = box
    box.on_msg(
        lambda _, sent, __: (
            panel.attempt(panel.tick_typed_elements) if sent.get("event") == "submit" else None
        )
    )
    return box


def _microscope(panel: Panel, parts: Parts) -> w.HBox:
    parts["microscope"] = fields = {
        name: field(w.Text, label, "160px") for name, label in _MICROSCOPE.items()
    }

    def take(name: str, text: str) -> None:
        panel.microscope = {**panel.microscope, name: text}

    for name, box in fields.items():
        box.observe(lambda change, name=name: take(name, change["new"]), "value")

    def update() -> None:
        for name, box in fields.items() if panel.has_data else ():
            known = panel.source.template.source.metadata.get_item(PARAMETERS[name])
            box.value = panel.microscope.get(name, "")
            box.placeholder = f"{known:.4g}" if isinstance(known, int | float) else "needed"

    when_made(panel, (), update)
    return row(*fields.values())


def bonding_tab(panel: Panel, parts: Parts) -> w.VBox:
    def add_file(path: str) -> None:
        panel.attempt(lambda: panel.add_reference(path))

    parts["reference_files"] = files = FileList("Add a file…", lambda: panel.path, add_file)
    parts["add_region"] = button(panel, "Add the marked region", panel.add_reference)
    parts["fit_references"] = button(panel, "Fit references", panel.fit_references, button_style="primary")
    listed, found = w.VBox(), w.HTML()
    parts["reference_rows"], parts["shares"] = listed, found

    def list_them() -> None:
        listed.children = [_reference_row(panel, reference) for reference in panel.references]

    def update() -> None:
        found.value = "" if panel.bonding is None else _shares(panel)

    watch(panel, "references", list_them)
    about = hint(
        "Finds each pixel's shares of some reference spectra, in the window and above the background that "
        "are set under Maps and spectra."
    )
    viewing = _views(panel, parts, "bonding", ("maps", "overlay", "model", "average", "profile"), update)
    alike = w.Checkbox(description="Scale them alike", indent=False, layout={"width": "auto"})
    adding = row(
        files.button, parts["add_region"], linked(panel, parts, "normalise", alike), parts["fit_references"]
    )
    return w.VBox([about, adding, files.box, listed, found, viewing])


def _shares(panel: Panel) -> str:
    shares = panel.view("shares")
    others = [row for row in panel.bonding._summary()[1][len(shares) :] if row[0] != "warning"]
    remarks = "; ".join(f"{name}: {for_the_mouse(text)}" for name, text in others)
    return f"Shares in {_where(panel)}:{table(shares._summary()[1])}{hint(remarks).value}"


def _reference_row(panel: Panel, reference: ReferenceEntry) -> w.HBox:
    def edit(name: str, text: str) -> None:
        setattr(reference, name, text)
        panel.changed = f"reference {name}"

    name = field(w.Text, "Name", "260px", value=reference.name)
    number = field(w.Text, "Its number", "260px", value=reference.number, placeholder="such as a valence")
    name.observe(lambda change: edit("name", change["new"]), "value")
    number.observe(lambda change: edit("number", change["new"]), "value")
    remove = w.Button(description="Remove", layout={"width": "auto"})
    remove.on_click(lambda _: panel.remove_reference(reference))
    return row(name, number, remove)


def _views(
    panel: Panel, parts: Parts, tab: str, views: tuple[str, ...], update: Callable[[], None]
) -> w.VBox:
    """A choice of views, and the picture. It is drawn only while its tab is open."""
    choice = w.ToggleButtons(options=[(view.title(), view) for view in views], style={"button_width": "90px"})
    linked(panel, parts, f"{tab}_view", choice)
    picture, why_not = MarkedFigure(panel, update), w.HTML()
    parts[tab], parts[f"{tab}_figure"] = picture.still, picture
    box = w.VBox([choice, why_not, picture.widget])

    @offscreen()
    def redraw() -> None:
        if panel.tab != tab:
            return
        update()
        show(box, made := getattr(panel, tab) is not None)
        try:
            figure, why_not.value = result_of(panel, tab).plot() if made else None, ""
        except ValueError as reason:
            figure, why_not.value = None, html.escape(for_the_mouse(text_of(reason)))
        picture.show(figure, figure is not None and choice.value in ("maps", "overlay", "average"))

    def follow_marks() -> None:
        if panel.tab == tab and picture.is_live:
            picture.figure.canvas.draw_idle()
        else:
            redraw()

    def follow_numbers(event: Any) -> None:
        if event.new == "reference number" and choice.value in ("average", "profile"):
            redraw()

    when_made(panel, ("result", tab), redraw)
    choice.observe(lambda change: redraw(), "value")
    panel.observe(lambda event: redraw(), "tab")
    panel.observe(lambda event: follow_marks(), "x, y, extent, line, line_width")
    panel.observe(follow_numbers, "changed")
    return box
