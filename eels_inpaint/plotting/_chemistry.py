"""The figures of `Edges.plot`, `ElementMaps.plot_model` and `ElementMaps.plot`."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._analysis.edge_detection.core_loss import CoreLoss
from .._analysis.plural_scattering import convolved
from .._analysis.quantification.amounts import Amounts
from .._analysis.quantification.model import SegmentFit, fit_spectrum
from .._utils.types import Array
from . import _draw
from ._estimates import axes_of, draw_profiles, draw_signal, scales_of, shows_errors
from ._one_map import Colours, room_for

if TYPE_CHECKING:
    from ..results._edges import Edge
    from ..results._element_maps import ElementMaps

_MOST_COLUMNS = 4  # of maps. More would not be readable across a page
_STEEP = 10  # a spectrum that falls by this factor would hide its later edges on a linear scale


def edges_figure(edges: Iterable["Edge"], spectra: CoreLoss, ax: Axes | None) -> Figure:
    """The edges, marked on the spectra that they were sought in."""
    figure, axes = _draw.place(ax, 8.0, 4.2)
    energies = spectra.cube.energies[spectra.usable]
    mean, *regions = spectra.spectra[:, spectra.usable]
    for index, counts in enumerate(regions):
        label = "parts of the map" if index == 0 else ""
        axes.plot(energies, counts, color=_draw.MEASURED, linewidth=0.5, label=label)
    axes.plot(energies, mean, color=_draw.RESULT, linewidth=1.2, label="mean")
    is_positive = mean.min() > 0
    if is_positive:
        axes.set(yscale="log", ylim=(mean.min() / 2, 2 * np.max([mean, *regions])))
    mark_edges(axes, edges)
    axes.margins(x=0)
    _draw.tidy(axes, "Edges", "Energy loss (eV)", "Intensity")
    axes.legend(frameon=False, fontsize=8, loc="lower left" if is_positive else "center right")
    return figure


def mark_edges(ax: Axes, edges: Iterable["Edge"], scale: float = 1.0) -> list[Artist]:
    """Draw a labelled line at each onset, and return what was drawn. `scale` is the axis's unit in eV."""
    artists: list[Artist] = []
    for index, edge in enumerate(edges):
        position = edge.onset / scale
        label = f"{edge.element} {edge.shell}{'' if edge.certain else '?'}"
        offset = (2, -10 - 11 * (index % 2))  # neighbouring labels take turns on two lines
        artists.append(ax.axvline(position, color="#52606d", linewidth=0.6, linestyle=":"))
        artists.append(
            ax.annotate(label, (position, 1), offset, ax.get_xaxis_transform(), "offset points", fontsize=8)
        )
    return artists


def model_figure(amounts: Amounts, region: Array, ax: Axes | None) -> Figure:
    """A region's spectrum with its background and edges, over the residual."""
    figure, top, bottom = _draw.with_residual(ax, 7.0, 5.2)
    n_drawn = 0
    for fit in fit_spectrum(amounts.model.variants[0], amounts.spectrum(region)):
        _draw_segment(top, bottom, fit, first_colour=n_drawn)
        n_drawn += len(fit.segment.edges)
    bottom.axhline(0, color="k", linewidth=0.5)
    drawn = np.concatenate([line.get_ydata() for line in top.lines])
    if 0 < _STEEP * np.nanmin(drawn) < np.nanmax(drawn):
        top.set_yscale("log")
    top.margins(x=0)
    bottom.margins(x=0)
    _draw.tidy(top, "", "", "Intensity")
    _draw.tidy(bottom, "", "Energy loss (eV)", "Residual")
    handles, labels = top.get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True)) | {"fine structure": bottom.collections[0]}
    _draw.legend_above(top, legend)
    return figure


def _draw_segment(top: Axes, bottom: Axes, fit: SegmentFit, first_colour: int) -> None:
    segment = fit.segment
    energies = segment.energies[segment.channels]
    counts = fit.counts[segment.channels]
    background, edges, residual = fit.parts
    is_free = segment.is_fine_structure
    # Plural scattering carries the fine structure on into the tails, so the model takes it as measured.
    single = edges.sum(axis=0) + np.where(is_free, residual, 0)
    model = background + convolved(single[None], fit.kernels.convolution)[0]
    model[is_free] = np.nan

    top.plot(energies, counts, color=_draw.MEASURED, linewidth=2, label="spectrum")
    top.plot(energies, model, "k", linewidth=0.9, label="model")
    top.plot(energies, background, "k--", linewidth=0.8, label="background")
    below = background
    for index, recorded in enumerate(convolved(edges, fit.kernels.convolution)):
        style: dict[str, Any] = {"color": _draw.colour(first_colour + index), "alpha": 0.5, "linewidth": 0}
        top.fill_between(energies, below, below + recorded, label=segment.edges[index].label, **style)
        below = below + recorded

    bottom.plot(energies, counts - model, color=_draw.RESULT, linewidth=0.7)
    full_height = bottom.get_xaxis_transform()
    bottom.fill_between(energies, 0, 1, is_free, transform=full_height, color=_draw.GAP_COLOUR, linewidth=0)


def elements_figure(maps: "ElementMaps", colours: Colours) -> Figure:
    """Each element's amount, its atomic per cent and the error of that; or a line scan's profiles."""
    first = next(iter(maps.percent.values()))
    axes = axes_of(first.value)
    if len(axes) == 1:
        figure = _draw.new_figure(8.4, 3.6)
        left, right = figure.subplots(1, 2)
        draw_profiles(left, maps.amounts, "Amounts")
        draw_profiles(right, maps.percent, "Composition")
        right.set_ylim(colours.within(*right.get_ylim()))
    else:
        width, height = room_for(axes)
        n_elements = len(maps.amounts)
        n_rows = 1 if n_elements == 1 else 2 + shows_errors(first)  # one element is 100 % everywhere
        n_blocks = math.ceil(n_elements / _MOST_COLUMNS)
        n_columns = math.ceil(n_elements / n_blocks)
        figure = _draw.new_figure(max(width * n_columns, 4.5), height * n_rows * n_blocks + 0.5)
        grid = figure.add_gridspec(n_rows * n_blocks, n_columns)
        for index, name in enumerate(maps.amounts):
            block, column = divmod(index, n_columns)
            places = [figure.add_subplot(grid[block * n_rows + row, column]) for row in range(n_rows)]
            _draw_element(places, name, maps, colours)
    _draw.add_notes(figure, (first.value.metadata.get_item("Map.note", ""), *maps.warnings))
    return figure


def _draw_element(places: list[Axes], name: str, maps: "ElementMaps", colours: Colours) -> None:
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
