"""Shares of references, line profiles, and maps laid over each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._reading import cubes
from .._reading.template import axis_dicts
from .._support.estimate import Estimate
from .._support.types import Array
from . import _draw
from ._estimates import draw_profiles, draw_signal

#: By the number of maps. They differ in brightness too, so the colour-blind can tell them apart.
_OVERLAY_COLOURS = {
    2: ("#ff9900", "#2a8cff"),
    3: ("#ffb000", "#2a8cff", "#d81b60"),
    4: ("#ffb000", "#2a8cff", "#d81b60", "#e8fff8"),
}


def overlay(maps: Mapping[str, Any]) -> Figure:
    """Two to four maps in one picture, each in its own colour, with a legend and a scale bar.

    Parameters
    ----------
    maps : dict
        By name, an `Estimate` or an image. Each goes from black at its least to full colour at its greatest.

    Returns
    -------
    Figure
    """
    if not isinstance(maps, Mapping) or len(maps) not in _OVERLAY_COLOURS:
        raise ValueError(
            "An overlay takes two to four maps by name, such as {'Ti': maps.amounts['Ti'], 'O': ...}."
        )
    signals = [own.value if isinstance(own, Estimate) else own for own in maps.values()]
    if not all(hasattr(own, "axes_manager") and own.data.ndim in (1, 2) for own in signals):
        raise ValueError("Each map of an overlay must be an `Estimate` of one map, or an image.")
    if len(shapes := {own.data.shape for own in signals}) > 1:
        raise ValueError(f"The maps of an overlay must have one shape, not {' and '.join(map(str, shapes))}.")
    images, colours = [cubes.computed(own.data).astype(float) for own in signals], _OVERLAY_COLOURS[len(maps)]
    limits = [_draw.limits(image) for image in images]
    shares = [
        np.nan_to_num((own - low) / (high - low or 1)).clip(0, 1)
        for own, (low, high) in zip(images, limits, strict=True)
    ]
    mixed = np.stack(shares, -1) @ [to_rgb(colour) for colour in colours]
    figure, manager = _draw.new_figure(6.5, 4.8), signals[0].axes_manager
    axes = axis_dicts(manager.signal_axes or manager.navigation_axes)
    _draw.draw_map(
        ax := figure.add_subplot(), mixed / mixed.max(axis=-1, keepdims=True).clip(1), axes, "", scale=(0, 1)
    )
    labels = [
        f"{_draw.plain(name)}: {low:.3g} to {high:.3g}"
        for name, (low, high) in zip(maps, limits, strict=True)
    ]
    patches = [Patch(facecolor=colour, edgecolor="black", linewidth=0.5) for colour in colours]
    ax.legend(patches, labels, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize=9)
    return figure


def profiles_figure(profiles: Mapping[str, Estimate]) -> Figure:
    figure = _draw.new_figure(7.0, 3.8)
    draw_profiles(
        figure.add_subplot(), profiles, "Composition along the line, with 95 % statistical intervals"
    )
    return figure


def shares_figure(found: Any) -> Figure:
    rows = 1 + (next(iter(found.shares.values())).std is not None)
    figure = _draw.new_figure(3.9 * len(found.shares), 3.0 * rows + 0.3)
    for column, (name, (value, std)) in zip(
        figure.subplots(rows, len(found.shares), squeeze=False).T, found.shares.items(), strict=True
    ):
        draw_signal(column[0], value, _draw.plain(name), "viridis", (0, 1))
        if std is not None:
            draw_signal(column[1], std, "Its standard deviation", "magma")
    _draw.add_notes(figure, found.warnings)
    return figure


def references_figure(found: Any, shares: Array) -> Figure:
    (spectrum, background, parts), figure = found.parts(shares), _draw.new_figure(7.0, 5.0)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    used, energies = np.where(found.model.trust > 0, 1, np.nan), found.model.energies
    top.plot(energies, used * (spectrum - background), color=_draw.MEASURED, linewidth=2.5, label="spectrum")
    top.plot(energies, used * parts.sum(axis=0), "k", linewidth=0.9, label="model")
    for number, (name, part) in enumerate(zip(found.names, parts, strict=True)):
        top.plot(
            energies, used * part, color=_draw.colour(number), linewidth=1, label=f" {_draw.plain(name)}"
        )
    bottom.plot(
        energies, used * (spectrum - background - parts.sum(axis=0)), color=_draw.RESULT, linewidth=0.8
    )
    bottom.axhline(0, color="k", linewidth=0.5)
    shift, broadening = found.alignment
    changed = "broadened" if broadening >= 0 else "sharpened"
    _draw.tidy(
        top,
        f"References, shifted by {shift:+.2f} eV and {changed} by {abs(broadening):.2f} eV",
        "",
        "Above the background",
    )
    _draw.tidy(bottom, "What is left", "Energy (eV)", "")
    return figure
