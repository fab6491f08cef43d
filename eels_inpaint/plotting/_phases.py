"""The phases in colour, beside their spectra."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._analysis.edge_detection.naming import NamedEdge
from .._analysis.phases.film import BACKGROUND_START, edge_signal
from .._utils.types import Array
from . import _draw
from ._one_map import _extent, draw_image

if TYPE_CHECKING:
    from ..results._phases import Phases

#: They read on black and on white, and the colour-blind can tell the first six apart.
COLOURS = (
    *("#2a8cff", "#f5a000", "#e0246d", "#10b98c", "#9b6bff", "#8a949e"),
    *("#b5651d", "#7cb518", "#ff7f66", "#19b5d3", "#e377c2", "#b3a100"),
)
_DOMINANCE = 2  # the power of each phase's counts by which it weighs in a pixel's hue
_DARKEST = 0.25  # the brightness of the thinnest pixel that has a phase
_LABEL_WIDTH = 0.09  # of the axis, between two labels of edges in one row


def phases_figure(phases: "Phases") -> Figure:
    axes = phases._template.axes
    width, height = _room(axes)
    figure = _draw.new_figure(width + 6.2, max(height + 0.5, 0.62 * len(phases) + 1.6, 3.8))
    left, right = figure.subplots(1, 2, width_ratios=(width, 5.8))
    if len(axes) == 1:
        _draw_profiles(left, phases)
    else:
        _draw_map(left, phases)
    if not len(phases):
        _draw.draw_note(right, "No phase was found")
        return figure
    _draw_spectra(right, phases)
    handles = [Patch(facecolor=colour) for colour in COLOURS[: len(phases)]]
    labels = [
        f"{_draw.plain(phase.name)}  {_per_cent(share)}"
        for phase, share in zip(phases, phases.fractions, strict=True)
    ]
    columns = max(int(figure.get_figwidth() / (0.6 + 0.072 * max(map(len, labels)))), 1)
    figure.legend(
        handles,
        labels,
        title=f"Fraction of the {'line' if len(axes) == 1 else 'area'}",
        title_fontsize=9,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=10,
        handlelength=1.1,
        handleheight=1.1,
    )
    _draw.add_notes(figure, phases.warnings)
    return figure


def _per_cent(fraction: float) -> str:
    return f"{100 * fraction:.{1 if fraction < 0.01 or 0.99 < fraction < 1 else 0}f} %"


def _room(axes: list[Any]) -> tuple[float, float]:
    """The inches of the map."""
    if len(axes) == 1:
        return 4.2, 3.3
    (left, right, bottom, top), to_scale = _extent(axes)
    aspect = abs((right - left) / (top - bottom)) if to_scale else 1.0
    return float(np.clip(3.9 * aspect, 1.2, 5.5)), float(np.clip(5.5 / aspect, 2.5, 3.9))


def _draw_profiles(ax: Any, phases: "Phases") -> None:
    axis = phases._template.axes[0]
    for phase, colour in zip(phases, COLOURS, strict=False):
        value, std = phase.map
        _draw.draw_curve(ax, _draw.axis_values(axis), value.data, None if std is None else std.data, colour)
    ax.set_ylim(bottom=0)
    _draw.tidy(ax, "", _draw.axis_label(axis, "x", "px"), "Amount")


def _draw_map(ax: Any, phases: "Phases") -> None:
    axes = phases._template.axes
    ax.set_axis_off()
    draw_image(ax, colours_of(phases), axes, "", None, (0, 1))
    if not ax.artists:  # a narrow strip has no scale bar, and shows its long axis instead
        ax.set_axis_on()
        ax.set_xticks([])
        ax.set_xlabel("")


def colours_of(phases: "Phases") -> Array:
    """(y, x, 3) each pixel in the hue of its phases, as bright as they are abundant; black without any."""
    labels = phases.labels.data
    if not len(phases):
        return np.zeros((*labels.shape, 3))
    channels = phases._sample.kind.channels
    amounts = np.stack([phase.map.value.data for phase in phases], axis=-1).astype(float)
    counts = amounts * [abs(phase.spectrum.value.data[channels].sum()) for phase in phases]
    for number, phase in enumerate(phases):
        if (film := phase._found.film) is not None:  # a particle hides the film under it
            counts[..., film] *= np.clip(1 - 2 * amounts[..., number], 0, 1)
    weights = (counts / counts.max(axis=-1, keepdims=True).clip(1e-30)) ** _DOMINANCE
    weights /= weights.sum(axis=-1, keepdims=True).clip(1e-30)
    hues = weights @ [to_rgb(colour) for colour in COLOURS[: len(phases)]]
    total = amounts.sum(axis=-1)
    usual = [
        np.quantile(total[labels == number], 0.9) if (labels == number).any() else 1
        for number in range(len(phases))
    ]
    brightness = _DARKEST + (1 - _DARKEST) * np.clip(total / (weights @ usual).clip(1e-30), 0, 1)
    return np.where(labels[..., None] >= 0, hues * brightness[..., None], 0).clip(0, 1)


def _draw_spectra(ax: Any, phases: "Phases") -> None:
    """One above the other, each on its own scale."""
    sample, template = phases._sample, phases._template
    channels = sample.kind.channels
    places = template.energies[channels]
    energies = sample.cube.energies[channels]
    is_drawn = np.zeros(len(places), bool)
    for number, (phase, colour) in enumerate(zip(phases, COLOURS, strict=False)):
        values = phase.spectrum.value.data[channels].astype(float)
        if phase._found.edges:
            values = edge_signal(values, energies, _end_of_background(phases, number))
        base = len(phases) - 1 - number
        heights = base + 0.88 * values / (np.abs(values).max() or 1)
        # Nothing is known before the background's window. A flat line there would look like a perfect fit.
        heights[: np.argmax(values != 0)] = np.nan
        is_drawn |= np.isfinite(heights)
        ax.fill_between(places, base, heights, color=colour, alpha=0.22, linewidth=0)
        ax.plot(places, heights, color=colour, linewidth=1.1)
    edges = _distinct_edges(phases)
    _mark_edges(ax, edges, places, template.electronvolts)
    ax.set_xlim(places[is_drawn.argmax()], places[-1])
    ax.set_ylim(-0.12, len(phases))
    ax.set_yticks([])
    quantity = "Counts above the background" if edges else _draw.quantity(template)
    scaled = " (scaled)" if len(phases) > 1 else ""
    _draw.tidy(ax, "", _draw.axis_label(template.energy or {}, "Channel"), f"{quantity}{scaled}")
    ax.spines["left"].set_visible(False)


def _end_of_background(phases: "Phases", number: int) -> float:
    """The onset before which a phase's background is fitted.

    That is its first one, unless the window would then hold the edge of another phase. A little of that edge
    would bend the power law, and would itself be hidden.
    """
    onset = _first_onset(phases, number)
    others = [edge.onset for phase in phases for edge in phase._found.edges if edge.certain]
    return min([onset, *(other for other in others if other > BACKGROUND_START * onset)])


def _first_onset(phases: "Phases", number: int) -> float:
    """The first certain one of a phase, or of the film that was subtracted from it."""
    found = phases[number]._found
    edges = found.edges if found.film is None else found.edges + phases[found.film]._found.edges
    return min(edge.onset for edge in [edge for edge in edges if edge.certain] or edges)


def _distinct_edges(phases: "Phases") -> list[NamedEdge]:
    """Each shell once, in rising energy, from the phase in which it is certain and clearest."""
    edges = sorted(
        (edge for phase in phases for edge in phase._found.edges),
        key=lambda edge: (edge.certain, edge.significance),
    )
    onsets = [_first_onset(phases, number) for number, phase in enumerate(phases) if phase._found.edges]
    shown = {edge.shell: edge for edge in edges if edge.onset >= min(onsets)}
    return sorted(shown.values(), key=lambda edge: edge.onset)


def _mark_edges(ax: Any, edges: list[NamedEdge], places: Array, electronvolts: float) -> None:
    """A line at each onset, with its name above. Names that would touch go to a second row."""
    last_in_row = [-np.inf, -np.inf]
    for edge in edges:
        if edge.shell is None:
            continue
        place = edge.onset / electronvolts
        row = 0 if place - last_in_row[0] > _LABEL_WIDTH * np.ptp(places) else int(np.argmin(last_in_row))
        last_in_row[row] = place
        ax.axvline(place, color="#9aa5b1", linewidth=0.6, linestyle=(0, (2, 3)), zorder=0)
        label = f"{edge.shell.element} {edge.shell.name}{'' if edge.certain else '?'}"
        ax.annotate(
            label,
            (place, 1),
            (0, 2 + 11 * row),
            ("data", "axes fraction"),
            "offset points",
            ha="center",
            va="bottom",
            fontsize=9,
            color="#323f4b",
        )
