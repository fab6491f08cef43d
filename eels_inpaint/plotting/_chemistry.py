"""The figures of `Edges.plot`, `ElementMaps.plot_model` and `ElementMaps.plot`."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._analysis.edge_detection.core_loss import CoreLoss
from .._analysis.plural_scattering import convolve_causally
from .._analysis.quantification.amounts import Amounts
from .._analysis.quantification.model import SegmentFit, fit_spectrum
from .._analysis.quantification.segment import SMOOTH
from .._utils.types import Array
from . import _draw
from ._estimates import axes_of, draw_profiles, draw_signal, scales_of, shows_errors
from ._one_map import Colours, room_for

if TYPE_CHECKING:
    from ..results._edges import Edge
    from ..results._element_maps import ElementMaps

_MOST_COLUMNS = 4  # of maps. More would not be readable across a page
_STEEP = 10  # a spectrum that falls by this factor would hide its later edges on a linear scale

_Panel = Callable[[Axes], None]  # draws one map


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
    background = fit.parts.background
    is_free = segment.is_fine_structure
    tops = _stack_edges(fit)
    model = tops[-1].copy()
    model[is_free] = np.nan

    top.plot(energies, counts, color=_draw.MEASURED, linewidth=2, label="spectrum")
    top.plot(energies, model, "k", linewidth=0.9, label="model")
    top.plot(energies, background, "k--", linewidth=0.8, label="background")
    for index, (below, above) in enumerate(pairwise([background, *tops])):
        style: dict[str, Any] = {"color": _draw.colour(first_colour + index), "alpha": 0.5, "linewidth": 0}
        top.fill_between(energies, below, above, label=segment.edges[index].label, **style)

    bottom.plot(energies, counts - model, color=_draw.RESULT, linewidth=0.7)
    full_height = bottom.get_xaxis_transform()
    bottom.fill_between(energies, 0, 1, is_free, transform=full_height, color=_draw.GAP_COLOUR, linewidth=0)


def _stack_edges(fit: SegmentFit) -> Array:
    """(edges, channels) the top of each edge as it is recorded, on the background and the earlier edges.

    Fine structure is fitted only by its sums, so the calculated shape is not the model there. The edge that
    has started last is drawn with the shape that was measured.
    """
    background, edges, residual = fit.parts
    is_free = fit.segment.is_fine_structure
    has_structure = fit.segment.zones != SMOOTH
    latest = len(edges) - 1 - has_structure[::-1].argmax(axis=0)
    single = edges.copy()
    single[latest[is_free], np.flatnonzero(is_free)] += residual[is_free]
    tops = background + np.cumsum(convolve_causally(single, fit.kernels.convolution), axis=0)
    # Where two edges overlap, the calculated lines of the earlier may still be higher than the spectrum.
    return np.where(is_free, np.minimum(tops, fit.counts[fit.segment.channels]), tops)


def elements_figure(maps: "ElementMaps", colours: Colours) -> Figure:
    """Each element's amount, its atomic per cent and the error of that; or a line scan's profiles."""
    detected = [
        name for name, (value, _) in maps.amounts.items() if value.metadata.get_item("Map.detected", True)
    ]
    # One element is 100 % everywhere, and the second of two has what the first leaves.
    with_percent = detected if len(detected) > 2 else detected[:-1]
    axes = axes_of(next(iter(maps.amounts.values())).value)
    if len(axes) == 1:
        return _profiles_figure(maps, bool(with_percent), colours)

    amounts = {name: partial(_draw_amount, name, maps, name in detected, colours) for name in maps.amounts}
    percent = {name: _percent_panels(name, maps, colours) for name in with_percent}
    if len(with_percent) == 1:  # the per cent and its error go under the two amounts
        below = dict(zip(detected, percent[detected[0]], strict=False))
        percent = {name: [panel] for name, panel in below.items()}
    columns: list[list[_Panel]] = [[amounts[name], *percent.get(name, [])] for name in maps.amounts]

    n_rows = max(map(len, columns))
    n_blocks = math.ceil(len(columns) / _MOST_COLUMNS)
    n_columns = math.ceil(len(columns) / n_blocks)
    width, height = room_for(axes)
    figure = _draw.new_figure(max(width * n_columns, 4.5), height * n_rows * n_blocks + 0.2)
    grid = figure.add_gridspec(n_rows * n_blocks, n_columns)
    for index, panels in enumerate(columns):
        block, column = divmod(index, n_columns)
        for row, draw in enumerate(panels):
            draw(figure.add_subplot(grid[block * n_rows + row, column]))
    return figure


def _profiles_figure(maps: "ElementMaps", has_composition: bool, colours: Colours) -> Figure:
    figure = _draw.new_figure(8.4 if has_composition else 4.5, 3.6)
    (places,) = figure.subplots(1, 2 if has_composition else 1, squeeze=False)
    draw_profiles(places[0], maps.amounts, "Amounts")
    if has_composition:
        draw_profiles(places[1], maps.percent, "Composition")
        places[1].set_ylim(colours.within(*places[1].get_ylim()))
    return figure


def _draw_amount(name: str, maps: "ElementMaps", is_detected: bool, colours: Colours, ax: Axes) -> None:
    title = f"{name}: amount" if is_detected else f"{name}: not detected"
    draw_signal(ax, maps.amounts[name].value, title, "viridis", colours=Colours(cmap=colours.cmap))


def _percent_panels(name: str, maps: "ElementMaps", colours: Colours) -> list[_Panel]:
    """The functions that draw an element's per cent, and its error if it has one."""
    percent = maps.percent[name]
    scale, error_scale = scales_of(percent)
    low, high = np.clip(scale, 0, 100)
    if high < low + 1e-3:  # an even map needs a colour bar too
        low, high = np.clip([low - 1, high + 1], 0, 100)
    error_limits = 0, max(error_scale[1], 1e-6)

    def draw_value(ax: Axes) -> None:
        draw_signal(ax, percent.value, f"{name}: atomic per cent", "cividis", (low, high), colours)

    def draw_error(ax: Axes) -> None:
        draw_signal(ax, percent.std, f"{name}: statistical error, 1 σ", "magma", error_limits)

    return [draw_value, draw_error] if shows_errors(percent) else [draw_value]
