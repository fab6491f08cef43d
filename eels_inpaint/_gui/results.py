"""What each tab shows, in each of its views, and what of that can be exported."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from .._support.estimate import Estimate
from ..plotting import overlay

if TYPE_CHECKING:
    from .panel import Panel

_MOST_IN_AN_OVERLAY = 4


class Result(NamedTuple):
    plot: Callable[[], Any]
    maps: dict[str, Any] | None = None  # by the ending of each file's name
    curves: Any = None  # for a .csv


def result_of(panel: "Panel", tab: str) -> Result:
    fit = panel.required_fit()
    if tab == "instrument":
        return Result(fit.instrument.plot)
    made = {"elements": panel.elements, "bonding": panel.bonding, "materials": panel.unmixing}[tab]
    if made is None:
        raise ValueError("There is nothing to export here yet. Make the maps first.")
    if tab == "materials":
        return Result(made.plot, {"": made.abundances})
    view = panel.elements_view if tab == "elements" else panel.bonding_view
    if view == "model":
        return Result(lambda: made.plot_model(panel.chosen_region))
    if view == "overlay":
        layers = made.shares if tab == "bonding" else _detected(made)
        if not 2 <= len(layers) <= _MOST_IN_AN_OVERLAY:
            raise ValueError(f"An overlay shows two to four maps, and there are {len(layers)}.")
        return Result(lambda: overlay(layers))
    if view == "profile":
        line = panel.required_line()
        curves = made.profile(line) if tab == "elements" else panel.average(line)
        return Result(curves.plot, curves=curves)
    if view == "average":
        average = panel.average()
        return Result(average.plot, {"_average": average})
    return Result(made.plot, {f"_{name}": part for name, part in made._parts().items()})


def _detected(elements: Any) -> dict[str, Estimate]:
    """The most plentiful, if there are too many."""
    composition = elements.composition()
    names = [name for name in composition if name not in composition.not_detected]
    kept = sorted(names, key=lambda name: -composition[name][0])[:_MOST_IN_AN_OVERLAY]
    return {name: elements.amounts[name] for name in names if name in kept}
