"""What each tab shows, in each of its views, and what of that can be exported."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from ...plotting import overlay
from ...plotting._draw import add_notes
from ...plotting._overlay import MOST_MAPS
from ...results import Profiles

if TYPE_CHECKING:
    from .panel import Panel


class Result(NamedTuple):
    plot: Callable[[], Any]
    maps: dict[str, Any] | None = None  # by the ending of each file's name
    curves: Callable[[], Any] | None = None  # for a .csv
    spectra: Callable[[], Any] | None = None


def result_of(panel: "Panel", tab: str) -> Result:
    return _TABS[tab](panel)


def _is_line(panel: "Panel") -> bool:
    return panel.source.mask.ndim == 1


def _of_map(panel: "Panel") -> Result:
    def curves() -> Any:
        return panel.view("map" if _is_line(panel) else "profile")

    return Result(
        lambda: panel.view("map").plot(), {"": panel.view("map")}, curves, lambda: panel.view("spectrum")
    )


def _of_elements(panel: "Panel") -> Result:
    maps = panel.ledger.get("elements").variables["elements"]

    def curves() -> Any:
        return Profiles(maps.percent) if _is_line(panel) else panel.view("profiles")

    if panel.elements_view == "profile":
        return Result(curves().plot, curves=curves)
    if panel.elements_view == "overlay":
        whole = maps.composition()
        seen = [name for name in whole if name not in whole.not_detected]
        return _overlaid(maps.amounts, sorted(seen, key=lambda name: -whole[name].value))
    return _whole_or_model(panel, maps, panel.elements_view)._replace(curves=curves)


def _of_bonding(panel: "Panel") -> Result:
    found, view = panel.ledger.get("bonding").variables["found"], panel.bonding_view

    def curves() -> Any:
        if not _is_line(panel):
            return panel.view("average_profile")
        return panel.view("average") if view in ("average", "profile") else dict(found.shares)

    if view == "profile":
        return Result(curves().plot, curves=curves)
    if view == "average":
        return Result(panel.view("average").plot, {"_average": panel.view("average")}, curves)
    if view == "overlay":
        return _overlaid(found.shares, list(found.shares))
    return _whole_or_model(panel, found, view)._replace(curves=curves)


def _whole_or_model(panel: "Panel", made: Any, view: str) -> Result:
    if view == "model":
        return Result(lambda: made.plot_model(panel.chosen_region))
    return Result(made.plot, {f"_{name}": part for name, part in made._parts().items()})


def _overlaid(maps: dict[str, Any], wanted: list[str]) -> Result:
    """The first of the `wanted` ones, if there are too many."""
    layers = {name: layer for name, layer in maps.items() if name in wanted[:MOST_MAPS]}
    if len(layers) < 2:
        raise ValueError(f"An overlay shows two to four maps, and there are {len(layers)}.")
    left_out = ", ".join(name for name in maps if name not in layers)
    remark = left_out and f"Left out: {left_out}. An overlay shows up to four maps, of what was detected."

    def plot() -> Any:
        add_notes(figure := overlay(layers), [remark] if remark else [])
        return figure

    return Result(plot)


def _of_phases(panel: "Panel") -> Result:
    phases = panel.ledger.get("phases").variables["phases"]
    maps = {f"_{number}": phase.map for number, phase in enumerate(phases)} | {"_labels": phases.labels}
    curves = (lambda: {phase.name: phase.map for phase in phases}) if _is_line(panel) and phases else None
    return Result(phases.plot, maps, curves, phases._spectra)


def _of_materials(panel: "Panel") -> Result:
    if panel.materials_view == "phases":
        return _of_phases(panel)
    unmixing = panel.ledger.get("unmixing").variables["unmixing"]
    maps = {
        name.removeprefix("abundances"): part for name, part in unmixing._maps().items() if name != "residual"
    }
    curves = (lambda: unmixing.abundances) if _is_line(panel) else None
    return Result(unmixing.plot, maps, curves, lambda: unmixing.endmembers)


def _of_instrument(panel: "Panel") -> Result:
    return Result(panel.ledger.get("result").variables["fit"].instrument.plot)


_TABS = {
    "map": _of_map,
    "elements": _of_elements,
    "bonding": _of_bonding,
    "materials": _of_materials,
    "instrument": _of_instrument,
}
