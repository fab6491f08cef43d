"""Figures of fine structure: shares of references, white lines, fitted peaks and line profiles."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._analysis.cross_sections.shells import Shell
from .._analysis.fine_structure.shares import ReferenceFit
from .._analysis.fine_structure.white_lines import Recipe
from .._utils.estimate import Estimate
from .._utils.types import Array
from . import _draw
from ._estimates import axes_of, draw_profiles, draw_signal, scales_of, shows_errors
from ._one_map import Colours, room_for

# The width and the height of figures, in inches.
_CURVE_SIZE = (7.0, 3.8)
_MODEL_SIZE = (7.0, 5.0)


def profiles_figure(profiles: Mapping[str, Estimate], ax: Axes | None) -> Figure:
    """Several profiles in one plot."""
    figure, ax = _draw.place(ax, *_CURVE_SIZE)
    draw_profiles(ax, profiles, "With 95 % statistical intervals")
    return figure


def shares_figure(shares: Mapping[str, Estimate], warnings: Sequence[str], colours: Colours) -> Figure:
    """The map of each reference's share over that of its error; or, for a line scan, the curves of all."""
    first = next(iter(shares.values()))
    map_axes = axes_of(first.value)
    if len(map_axes) == 1:
        figure = profiles_figure(shares, None)
        figure.axes[0].set_ylim(colours.within(*figure.axes[0].get_ylim()))
    else:
        width, height = room_for(map_axes)
        rows = 2 if shows_errors(first) else 1
        figure = _draw.new_figure(width * len(shares), height * rows + 0.3)
        columns = figure.subplots(rows, len(shares), squeeze=False).T
        for column, (name, share) in zip(columns, shares.items(), strict=True):
            draw_signal(column[0], share.value, _draw.plain(name), "viridis", (0, 1), colours)
            if rows == 2:
                draw_signal(column[1], share.std, "Its standard deviation", "magma", scales_of(share)[1])
    _draw.add_notes(figure, warnings)
    return figure


def references_figure(found: ReferenceFit, region: Array, ax: Axes | None) -> Figure:
    """A region's edge with each reference's part of it, over the residual."""
    parts = found.decompose(region)
    is_fitted = found.model.inverse_noise > 0
    edge = np.where(is_fitted, parts.spectrum - parts.background, np.nan)
    # A name that starts with an underscore would be left out of the legend, so each gets a space.
    terms = {
        f" {_draw.plain(name)}": np.where(is_fitted, part, np.nan)
        for name, part in zip(found.names, parts.references, strict=True)
    }
    shift, broadening = found.alignment.best
    change = "broadened" if broadening >= 0 else "sharpened"
    title = f"References shifted by {shift:+.2f} eV,\nand {change} by {abs(broadening):.2f} eV"
    return model_figure(found.model.energies, edge, terms, title, "Energy (eV)", ax)


def model_figure(
    energies: Array, spectrum: Array, terms: Mapping[str, Array], title: str, xlabel: str, ax: Axes | None
) -> Figure:
    """A spectrum above its background with the terms of a model and their sum, over the residual."""
    figure, top, bottom = _draw.with_residual(ax, *_MODEL_SIZE)
    model = np.sum(list(terms.values()), axis=0)
    top.plot(energies, spectrum, color=_draw.MEASURED, linewidth=2.5, label="spectrum")
    top.plot(energies, model, "k", linewidth=0.9, label="model")
    for number, (label, term) in enumerate(terms.items()):
        top.plot(energies, term, color=_draw.colour(number), linewidth=1, label=label)
    bottom.plot(energies, spectrum - model, color=_draw.RESULT, linewidth=0.8)
    bottom.axhline(0, color="k", linewidth=0.5)
    _draw.tidy(top, title, "", "Above the background")
    _draw.tidy(bottom, "", xlabel, "Residual")
    return figure


def white_lines_figure(
    energies: Array,
    spectrum: Array,
    recipe: Recipe,
    first: float,
    background_start: float,
    shell: Shell,
    title: str,
    ax: Axes | None,
) -> Figure:
    """An edge with its double step, the areas of its lines, and the window of the continuum.

    `first` is the position of the first line in this spectrum. The plot starts with the background's window.
    """
    figure, ax = _draw.place(ax, *_CURVE_SIZE)
    step = recipe.step(energies, first) * (recipe.height_weights(energies) @ spectrum)
    start = min(background_start, first - 2 * recipe.half_window)
    is_shown = (energies >= start) & (energies <= recipe.continuum[1] + recipe.half_window)
    energies, spectrum, step = np.array([energies, spectrum, step])[:, is_shown]
    ax.plot(energies, spectrum, "k", linewidth=1, label="spectrum")
    ax.plot(energies, step, color=_draw.colour(2), linewidth=1.2, label="step")
    for number, window in enumerate(recipe.line_windows(first)):
        line = np.linspace(*window, 200)
        edges = (np.interp(line, energies, curve) for curve in (step, spectrum))
        ax.fill_between(
            line, *edges, color=_draw.colour(number), alpha=0.45, linewidth=0, label=shell.names[number]
        )
    ax.axvspan(*recipe.continuum, color=_draw.GAP_COLOUR, zorder=0, label="continuum")
    ax.axhline(0, color=_draw.MEASURED, linewidth=0.5, zorder=0)
    ax.margins(x=0)
    _draw.tidy(ax, title, "Energy loss (eV)", "Above the background")
    return figure


def model_and_maps_figure(
    draw_model: Callable[[Axes], Figure], maps: Sequence[Estimate], warnings: Sequence[str]
) -> Figure:
    """The plot of a model, over any maps or profiles in rows of three."""
    width, height = room_for(axes_of(maps[0].value)) if maps else (0, 0)
    heights = [_CURVE_SIZE[1]] + [height + 0.2] * (len(maps) // 3)
    figure = _draw.new_figure(max(3 * width, _CURVE_SIZE[0]), sum(heights) + 0.3 * len(warnings))
    panels = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    draw_model(panels[0].subplots())
    places = [ax for panel in panels[1:] for ax in panel.subplots(1, 3)]
    for ax, estimate in zip(places, maps, strict=True):
        estimate.plot(ax=ax)
        name = estimate.value.metadata.Map.name
        ax.set_title(name[:1].upper() + name[1:], fontsize=10)
    _draw.add_notes(figure, warnings)
    return figure
