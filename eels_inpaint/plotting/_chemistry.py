"""Edges, the model that is fitted to them, and the maps of their elements."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._analysis.plural_scattering import convolved
from .._analysis.quantification.amounts import Amounts
from .._analysis.quantification.model import fit_spectrum, parts_of
from .._utils.types import Array
from . import _draw
from ._estimates import axes_of, draw_profiles, draw_signal, scales_of, shows_errors
from ._one_map import Colours, room_for

_IN_A_ROW = 4  # elements
_STEEP = 10  # a spectrum that falls so many times would hide its later edges on a linear scale


def edges_figure(edges: Any, ax: Any) -> Figure:
    figure, ax = _draw.place(ax, 8.0, 4.2)
    energies, usable, spectra = edges._spectra.cube.energies, edges._spectra.usable, edges._spectra.spectra
    for number, spectrum in enumerate(spectra[1:]):
        label = "" if number else "parts of the map"
        ax.plot(energies[usable], spectrum[usable], color=_draw.MEASURED, linewidth=0.5, label=label)
    ax.plot(energies[usable], spectra[0, usable], color=_draw.RESULT, linewidth=1.2, label="mean")
    if spectra[0, usable].min() > 0:
        ax.set(yscale="log", ylim=(spectra[0, usable].min() / 2, 2 * spectra[:, usable].max()))
    mark_edges(ax, edges)
    ax.margins(x=0)
    _draw.tidy(ax, "Edges", "Energy loss (eV)", "Intensity")
    ax.legend(frameon=False, fontsize=8, loc="lower left" if ax.get_yscale() == "log" else "center right")
    return figure


def mark_edges(ax: Any, edges: Any, scale: float = 1.0) -> list[Any]:
    """`scale` is the axis's unit in eV."""
    artists = []
    for number, edge in enumerate(edges):
        artists += [
            ax.axvline(edge.onset / scale, color="#52606d", linewidth=0.6, linestyle=":"),
            ax.annotate(
                f"{edge.element} {edge.shell}{'' if edge.certain else '?'}",
                (edge.onset / scale, 1),
                (2, -10 - 11 * (number % 2)),
                ax.get_xaxis_transform(),
                "offset points",
                fontsize=8,
            ),
        ]
    return artists


def model_figure(amounts: Amounts, shares: Array, ax: Any) -> Figure:
    figure, top, bottom = _draw.with_residual(ax, 7.0, 5.2)
    spectrum, count = amounts.spectrum(shares), 0
    for fitted in fit_spectrum(amounts.model.variants[0], spectrum):
        segment, (background, edges, left) = fitted.segment, parts_of(fitted, spectrum)
        energies, counts = segment.energies[segment.channels], spectrum.counts[segment.channels]
        structured = segment.structured.any(axis=0)
        spread = spectrum.scattering and spectrum.scattering.kernel(segment.step, len(energies), 1)
        model = background + convolved((edges.sum(axis=0) + left * structured)[None], spread)[0]
        top.plot(energies, counts, color=_draw.MEASURED, linewidth=2, label="spectrum")
        top.plot(energies, np.where(structured, np.nan, model), "k", linewidth=0.9, label="model")
        top.plot(energies, background, "k--", linewidth=0.8, label="background")
        layers = background + np.cumsum(convolved(edges, spread), axis=0)
        for edge, below, above in zip(segment.edges, [background, *layers], layers, strict=False):
            colour, count = _draw.colour(count), count + 1
            top.fill_between(energies, below, above, color=colour, alpha=0.5, linewidth=0, label=edge.label)
        bottom.plot(energies, np.where(structured, np.nan, counts - model), color=_draw.RESULT, linewidth=0.7)
        across = {"transform": bottom.get_xaxis_transform(), "color": _draw.GAP_COLOUR, "linewidth": 0}
        grey = bottom.fill_between(energies, 0, 1, structured, **across)
    bottom.axhline(0, color="k", linewidth=0.5)
    drawn = np.concatenate([line.get_ydata() for line in top.lines])
    if 0 < _STEEP * np.nanmin(drawn) < np.nanmax(drawn):
        top.set_yscale("log")
    top.margins(x=0)
    bottom.margins(x=0)
    _draw.tidy(top, "", "", "Intensity")
    _draw.tidy(bottom, "", "Energy loss (eV)", "Residual")
    handles, labels = top.get_legend_handles_labels()
    _draw.legend_above(top, dict(zip(labels, handles, strict=True)) | {"fine structure": grey})
    return figure


def elements_figure(maps: Any, colours: Colours) -> Figure:
    first = next(iter(maps.percent.values()))
    if len(axes := axes_of(first.value)) == 1:
        figure = _draw.new_figure(8.4, 3.6)
        left, right = figure.subplots(1, 2)
        draw_profiles(left, maps.amounts, "Amounts")
        draw_profiles(right, maps.percent, "Composition")
        right.set_ylim(colours.within(*right.get_ylim()))
    else:
        (width, height), count = room_for(axes), len(maps.amounts)
        rows = 1 if count == 1 else 2 + shows_errors(first)  # one element is 100 % everywhere
        blocks = -(-count // _IN_A_ROW)
        columns = -(-count // blocks)
        figure = _draw.new_figure(max(width * columns, 4.5), height * rows * blocks + 0.5)
        grid = figure.add_gridspec(rows * blocks, columns)
        for number, name in enumerate(maps.amounts):
            block, column = divmod(number, columns)
            places = [figure.add_subplot(grid[block * rows + row, column]) for row in range(rows)]
            _draw_element(places, name, maps, colours)
    _draw.add_notes(figure, (first.value.metadata.get_item("Map.note", ""), *maps.warnings))
    return figure


def _draw_element(places: list[Any], name: str, maps: Any, colours: Colours) -> None:
    amount, percent = maps.amounts[name].value, maps.percent[name]
    title = f"{name}: amount" if amount.metadata.get_item("Map.detected", True) else f"{name}: not detected"
    draw_signal(places[0], amount, title, "viridis", colours=Colours(cmap=colours.cmap))
    if len(places) == 1:
        return
    scale, error_scale = scales_of(percent)
    low, high = np.clip(scale, 0, 100)
    scale = (low, high) if high > low + 1e-3 else (max(low - 1, 0), min(high + 1, 100))
    draw_signal(places[1], percent.value, f"{name}: atomic per cent", "cividis", scale, colours)
    if len(places) > 2:
        draw_signal(places[2], percent.std, "Its statistical error", "magma", (0, max(error_scale[1], 1e-6)))
