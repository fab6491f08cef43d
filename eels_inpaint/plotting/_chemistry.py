"""Edges, the model that is fitted to them, and the maps of their elements."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._chemistry.plural_scattering import convolved
from .._chemistry.quantification.amounts import Amounts
from .._chemistry.quantification.model import fit_spectrum, parts_of
from .._support.types import Array
from . import _draw
from ._estimates import draw_signal

_TRUSTED = 10.0  # atomic per cent: pixels with a larger error do not set a colour bar


def edges_figure(edges: Any) -> Figure:
    figure = _draw.new_figure(8.0, 4.2)
    energies, usable, spectra = edges._spectra.cube.energies, edges._spectra.usable, edges._spectra.spectra
    ax = figure.add_subplot()
    for number, spectrum in enumerate(spectra[1:]):
        label = "" if number else "parts of the map"
        ax.plot(energies[usable], spectrum[usable], color=_draw.MEASURED, linewidth=0.5, label=label)
    ax.plot(energies[usable], spectra[0, usable], color=_draw.RESULT, linewidth=1.2, label="mean")
    if spectra[0, usable].min() > 0:
        ax.set(yscale="log", ylim=(spectra[0, usable].min() / 2, 2 * spectra[:, usable].max()))
    mark_edges(ax, edges)
    ax.margins(x=0)
    _draw.tidy(ax, "Edges", "Energy loss (eV)", "Intensity")
    ax.legend(frameon=False, fontsize=8, loc="lower left")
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


def model_figure(amounts: Amounts, shares: Array) -> Figure:
    figure = _draw.new_figure(8.0, 7.0)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(3, 3, 1.5))
    spectrum, count = amounts.spectrum(shares), 0
    for fitted in fit_spectrum(amounts.model.variants[0], spectrum):
        segment, (background, edges, left) = fitted.segment, parts_of(fitted, spectrum)
        energies, counts = segment.energies[segment.channels], spectrum.counts[segment.channels]
        structured = segment.structured.any(axis=0)
        spread = spectrum.scattering and spectrum.scattering.kernel(segment.step, len(energies), 1)
        model = background + convolved((edges.sum(axis=0) + left * structured)[None], spread)[0]
        top.plot(energies, counts, color=_draw.MEASURED, linewidth=2, label="" if count else "spectrum")
        top.plot(energies, background, "k--", linewidth=0.8, label="" if count else "background")
        top.plot(
            energies, np.where(structured, np.nan, model), "k", linewidth=0.9, label="" if count else "model"
        )
        middle.plot(energies, edges.sum(axis=0) + left, color=_draw.MEASURED, linewidth=1)
        for edge, height, own in zip(segment.edges, np.cumsum(edges, axis=0), edges, strict=True):
            colour, count = _draw.colour(count), count + 1
            middle.fill_between(
                energies, height - own, height, color=colour, alpha=0.5, linewidth=0, label=edge.label
            )
        bottom.plot(energies, np.where(structured, np.nan, counts - model), color=_draw.RESULT, linewidth=0.7)
        bottom.fill_between(
            energies,
            0,
            1,
            structured,
            transform=bottom.get_xaxis_transform(),
            color=_draw.GAP_COLOUR,
            linewidth=0,
        )
    bottom.axhline(0, color="k", linewidth=0.5)
    top.margins(x=0)
    single = ", with plural scattering undone" * (spectrum.scattering is not None)
    _draw.tidy(top, "The spectrum and its model", "", "Intensity")
    _draw.tidy(middle, f"Above the background{single}", "", "Intensity")
    _draw.tidy(
        bottom, "What is left. Fine structure, in grey, may have any shape", "Energy loss (eV)", "Intensity"
    )
    return figure


def elements_figure(maps: Any) -> Figure:
    rows = 2 + (next(iter(maps.percent.values())).std is not None)
    figure = _draw.new_figure(max(3.9 * len(maps.amounts), 5.5), 2.9 * rows + 0.5)
    for column, (name, amount) in zip(
        figure.subplots(rows, len(maps.amounts), squeeze=False).T, maps.amounts.items(), strict=True
    ):
        value, std = maps.percent[name]
        seen = amount.value.metadata.get_item("Map.detected", True)
        draw_signal(
            column[0], amount.value, f"{name}: amount" if seen else f"{name}: not detected", "viridis"
        )
        trusted = np.isfinite(value.data) if std is None else std.data <= np.fmax(_TRUSTED, _median(std.data))
        low, high = np.clip(_draw.limits(value.data[trusted]) if trusted.any() else (0, 100), 0, 100)
        scale = (low, high) if high > low else (max(low - 1, 0), min(high + 1, 100))
        draw_signal(column[1], value, f"{name}: atomic per cent", "cividis", scale)
        if rows > 2:
            draw_signal(
                column[2], std, "Its statistical error", "magma", (0, np.max(std.data[trusted], initial=1e-6))
            )
    _draw.add_notes(figure, (amount.value.metadata.get_item("Map.note", ""), *maps.warnings))
    return figure


def _median(values: Array) -> float:
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan
