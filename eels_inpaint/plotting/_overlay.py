"""Maps laid over each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._utils.estimate import Estimate
from . import _draw
from ._estimates import arrays_of, axes_of, scales_of
from ._one_map import draw_image

#: By the number of maps. They differ in brightness too, so the colour-blind can tell them apart.
_COLOURS = {
    2: ("#ff9900", "#2a8cff"),
    3: ("#ffb000", "#2a8cff", "#d81b60"),
    4: ("#ffb000", "#2a8cff", "#d81b60", "#19d3a2"),
}
MOST_MAPS = max(_COLOURS)
_DOMINANCE = 3  # the power of each map by which it counts in a pixel's hue


def overlay(maps: Mapping[str, Any], *, ax: Any = None) -> Figure:
    """Plot two to four maps in one picture, each in its own colour, with a legend and a scale bar.

    Each map is scaled to its own range, from black to full colour. A pixel takes mostly the colour of the
    map that is highest there on that scale. Line scans are drawn as curves.

    Parameters
    ----------
    maps : dict
        An ``Estimate`` or an image for each name in the legend. All must have the same shape.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in. By default, a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.
    """
    if not isinstance(maps, Mapping) or len(maps) not in _COLOURS:
        raise ValueError(
            "An overlay takes two to four maps by name, such as {'Ti': maps.amounts['Ti'], 'O': ...}."
        )
    layers = [layer if isinstance(layer, Estimate) else Estimate(layer, None) for layer in maps.values()]
    if not all(hasattr(value, "axes_manager") and value.data.ndim in (1, 2) for value, _ in layers):
        raise ValueError("Each map of an overlay must be an `Estimate` of one map, or an image.")
    shapes = {value.data.shape for value, _ in layers}
    if len(shapes) > 1:
        raise ValueError(f"The maps of an overlay must have one shape, not {' and '.join(map(str, shapes))}.")

    figure, ax = _draw.place(ax, 5.0, 5.0)
    axes = axes_of(layers[0].value)
    colours = _COLOURS[len(maps)]
    heights = []  # each map, from 0 to 1 over its range
    legend = {}
    for name, layer, colour in zip(maps, layers, colours, strict=True):
        values, std = arrays_of(layer)
        low, high = scales_of(layer)[0]
        span = high - low or 1
        heights.append((values - low) / span)
        legend[f"{_draw.plain(name)}: {_three_figures(low)} to {_three_figures(high)}"] = Patch(
            facecolor=colour
        )
        if len(axes) == 1:
            errors = None if std is None else std / span
            _draw.draw_curve(ax, _draw.axis_values(axes[0]), heights[-1], errors, colour)
    if len(axes) == 1:
        _draw.tidy(ax, "", _draw.axis_label(axes[0], "x", "px"), "Fraction of its range")
    else:
        image = _mixed(np.nan_to_num(np.stack(heights, -1)).clip(0, 1), colours)
        draw_image(ax, image, axes, "", None, (0, 1))
    _draw.legend_above(ax, legend)
    return figure


def _three_figures(value: float) -> str:
    """As 1230, and not as 1.23e+03."""
    return f"{float(f'{value:.3g}'):g}"


def _mixed(heights: Any, colours: tuple[str, ...]) -> Any:
    """Colours that were simply added would end in white, and in hues that the legend lacks."""
    weights = heights**_DOMINANCE
    hues = weights @ [to_rgb(colour) for colour in colours] / weights.sum(axis=-1, keepdims=True).clip(1e-12)
    return (hues * heights.max(axis=-1, keepdims=True)).clip(0, 1)
