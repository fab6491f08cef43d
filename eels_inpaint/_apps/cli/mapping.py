"""What `eels-inpaint map` makes of a fit."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import hyperspy.api as hs

from ... import plotting
from ..._utils.estimate import Estimate
from ..._utils.warnings import collecting
from ...results import Phases
from ...results._fit import Fit
from ..report import findings
from .flags import MICROSCOPE
from .roles import map_name

#: What the number is called, and the methods of a fit and of a region that give it.
_WINDOWS = {
    "counts": ("mean counts", "map", "intensity"),
    "peak": ("peak position", "peak", "peak"),
    "over": ("ratio of the windows", "ratio", "ratio"),
}


class Mapped(NamedTuple):
    estimates: dict[str, Estimate]  # by role
    findings: findings.Findings
    profile: Callable[[Any], Any] | None  # along a line
    layers: dict[str, Estimate]  # for an overlay
    tables: tuple[tuple[str, Any], ...] = ()  # each a role, and what is saved as CSV


def mapped(fit: Fit, low_loss: Any, settings: dict[str, Any]) -> Mapped:
    name, window, background = map_name(settings), settings["window"], settings["background"]
    background = background[0] if len(background) == 1 else background or None
    if settings["thickness"]:
        estimate = fit._thickness(low_loss := fit._low_loss(low_loss))
        return Mapped({name: estimate}, findings.of_thickness(estimate, low_loss), None, {})
    if settings["phases"]:
        microscope = {key: settings[key] for key in MICROSCOPE}
        return _of_phases(fit.phases(settings["n_phases"], low_loss=low_loss, **microscope))
    if not window:
        given = {key: settings[key] for key in MICROSCOPE}
        maps = fit.elements(settings["elements"], low_loss=low_loss, GOS=settings["gos"], **given)
        estimates = {role.replace("_", "-"): part for role, part in maps._parts().items()}
        found = findings.with_thickness(findings.of_elements(maps), fit, low_loss)
        return Mapped(estimates, found, maps.profile, maps.amounts)
    if settings["reference"]:
        files = {label: settings[f"reference {label}"] for label in settings["reference"]}
        options = {"background": background, "low_loss": low_loss, "normalise": settings["normalise"]}
        fitted, values = fit.references(files, window, **options), settings["average"]
        estimates = {f"{name}-share{number}": share for number, share in enumerate(fitted.shares.values(), 1)}
        estimates |= {f"{name}-average": fitted.average(values)} if values else {}
        found = findings.of_references(fitted, values)
        return Mapped(estimates, found, lambda line: fitted.average(values, along=line), fitted.shares)

    label, of_map, of_region = _WINDOWS[
        "over" if settings["over"] else "peak" if settings["peak"] else "counts"
    ]
    windows = [window, settings["over"]] if settings["over"] else [window]
    view = partial(getattr(fit, of_map), *windows, background=background)
    estimate = view()
    with collecting():  # the map has said the same
        whole = getattr(fit.region(), of_region)(*windows, background=background)
    return Mapped(
        {name: estimate}, findings.of_window(estimate, label, whole), lambda line: view(along=line), {}
    )


def _of_phases(phases: Phases) -> Mapped:
    estimates = {f"phases-{number}": phase.map for number, phase in enumerate(phases)}
    estimates["phases-labels"] = Estimate(phases.labels, None)
    tables = (("phases-table", phases._table()), ("phases-spectra", phases._spectra()))
    return Mapped(estimates, findings.of_phases(phases), None, {}, tables)


def extras(made: Mapped, settings: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    """Any tables; and the profile and the overlay, if they are asked for."""
    name = map_name(settings)
    makers: dict[str, Callable[[], Any]] = {role: partial(copy, table) for role, table in made.tables}
    if settings["along"] and made.profile:
        profile = made.profile(hs.roi.Line2DROI(*settings["along"]))
        makers |= {f"{name}-profile": lambda: profile, f"{name}-profile-figure": profile.plot}
    if layers := settings["overlay"]:
        if unknown := [layer for layer in layers if layer not in made.layers]:
            raise ValueError(
                f"--overlay names {', '.join(unknown)}, but the maps are {', '.join(made.layers)}."
            )
        chosen = {layer: made.layers[layer] for layer in layers}
        makers[f"{name}-overlay-figure"] = lambda: plotting.overlay(chosen)
    return makers
