"""The panel's top row, and the two sections that it unfolds: the files, and the settings."""

from typing import Any

import ipywidgets as w

from ..._reconstruction.solvers.base import Option
from ..._reconstruction.solvers.methods import METHODS, options_of
from .fields import Parts, button, field, hint, linked, mirror, row, show, slider, watch, when_made
from .file_fields import file_row, file_text
from .map_tab import energy_bounds
from .panel import Panel

_WHERE = {
    "scan": ("Scan path", "The file that lists the visited pixels, if there is one"),
    "mask": ("Mask", "The image that marks the measured pixels"),
    "ratio": ("Share to keep", ""),
}
_SHARES = [
    ("All pixels", "1"),
    *((f"{share:.0%} of the pixels", str(share)) for share in (0.5, 0.3, 0.2, 0.1)),
]


def controls(panel: Panel, parts: Parts) -> list[Any]:
    sections = {"Files": _files(panel, parts), "Settings": _settings(panel, parts)}
    toggles = {name: w.ToggleButton(description=name, layout={"width": "90px"}) for name in sections}
    for name, section in sections.items():
        toggles[name].observe(lambda change, section=section: show(section, change["new"]), "value")
        show(section, False)

    parts["reconstruct"] = button(panel, "Reconstruct", panel.reconstruct, button_style="primary")
    parts["cancel"] = w.Button(description="Cancel", layout={"width": "90px"})
    parts["cancel"].on_click(lambda _: panel.cancel())
    mirror((panel, "busy"), (parts["cancel"], "disabled"), lambda busy: not busy)
    parts["progress"] = w.FloatProgress(max=1, layout={"width": "110px", "height": "14px"})
    mirror((panel, "progress"), (parts["progress"], "value"))
    running = row(toggles["Settings"], parts["reconstruct"], parts["cancel"], parts["progress"])

    def update() -> None:
        toggles["Files"].value = not panel.has_data
        show(running, panel.signal is not None)

    when_made(panel, (), update)
    return [row(toggles["Files"], running), *sections.values()]


def _files(panel: Panel, parts: Parts) -> w.VBox:
    def file_field(name: str, label: Any, placeholder: str) -> w.VBox:
        text = linked(panel, parts, name, file_text(placeholder))
        box, parts[f"{name}_list"] = file_row(text, label, lambda: panel.path)
        return box

    kinds = [(label, kind) for kind, (label, _) in _WHERE.items()]
    kind = linked(panel, parts, "where_kind", w.Dropdown(options=kinds, layout={"width": "125px"}))
    main, where = (
        file_field("path", "File", "A spectrum-image, or a saved fit"),
        file_field("where", kind, ""),
    )
    low_loss = file_field("low_loss_path", "Low loss", "Optional: for the thickness, and for thick samples")
    guide = file_field("guide_path", "Guide", "Optional: a full HAADF image of the same field")
    parts["guide"] = parts["guide_path"]
    parts["path_list"].button.value = not panel.has_data

    share = w.Dropdown(options=_SHARES, layout={"width": "200px"})
    share.observe(lambda change: setattr(panel, "where", change["new"]) if change["new"] else None, "value")
    where.children[0].children += (share,)

    def show_kind() -> None:
        parts["where"].placeholder = _WHERE[panel.where_kind][1]
        show(share, is_share := panel.where_kind == "ratio")
        show(parts["where_list"].button, not is_share)
        parts["where"].layout.width = "70px" if is_share else parts["path"].layout.width

    def show_share() -> None:
        share.value = panel.where if panel.where in dict(_SHARES).values() else None

    watch(panel, "where_kind", show_kind)
    watch(panel, "where", show_share)
    panel.observe(lambda event: setattr(panel, "where", "1" if event.new == "ratio" else ""), "where_kind")
    watch(panel, "method", lambda: show(guide, METHODS[panel.method].takes_guide))
    parts["open"] = button(panel, "Open", panel.open, button_style="primary")
    return w.VBox([main, where, low_loss, guide, row(parts["open"], _data_set(panel, parts))])


def _data_set(panel: Panel, parts: Parts) -> w.Dropdown:
    """It is offered once a file with several was opened, or was tried."""
    parts["select"] = box = field(w.Dropdown, "Data set", "min(560px, 70%)")
    listing: list[bool] = []

    def update() -> None:
        listing.append(True)
        box.options = [("automatic", ""), *((one.label, str(one.number)) for one in panel.choices)]
        box.value = next(
            (str(one.number) for one in panel.choices if panel.select in (str(one.number), one.title)), ""
        )
        listing.pop()
        show(box, panel.choices)

    box.observe(lambda change: None if listing else setattr(panel, "select", change["new"]), "value")
    watch(panel, "listed, path, select", update)
    return box


def _settings(panel: Panel, parts: Parts) -> w.VBox:
    energies = field(w.FloatRangeSlider, "Energy range", "460px", continuous_update=False)
    slider(panel, parts, "energy_range", energies, lambda: energy_bounds(panel.source.all_energies))
    parts["crop"] = button(panel, "Crop", panel.crop)
    method = linked(panel, parts, "method", field(w.Dropdown, "Method", "160px", options=list(METHODS)))
    correct = w.Checkbox(description="Correct the instrument", indent=False, layout={"width": "auto"})
    correct.tooltip = (
        "Find drift, lag, current, energy shift, afterglow and beam damage from the visiting order."
    )
    summary, fields = w.HTML(), row()

    def show_method() -> None:
        chosen = METHODS[panel.method]
        summary.value = hint(chosen.summary).value
        parts["options"] = {option.name: _option_field(panel, option) for option in options_of(chosen)}
        fields.children = list(parts["options"].values())

    watch(panel, "method", show_method)
    when_made(panel, (), show_method)
    chosen = row(method, linked(panel, parts, "correct", correct))
    return w.VBox([chosen, summary, fields, row(energies, parts["crop"])])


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
        box = field(w.Dropdown, option.name, "220px", options=option.choices, value=value or option.default)
    else:
        default = "automatic" if option.default is None else f"{option.default:g}"
        box = field(
            w.Text,
            option.name,
            "220px",
            value="" if value is None else str(value),
            placeholder=default,
        )
    box.tooltip = option.help
    box.observe(lambda change: panel.set_option(option.name, change["new"]), "value")
    return box
