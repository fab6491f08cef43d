"""Each material's map and spectrum."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._io.acquisition import Acquisition
from .._io.signal_calibration import axis_dicts
from . import _draw
from ._one_map import Colours, draw_map


def unmixing_figure(unmixing: Any, colours: Colours) -> Figure:
    spectra = unmixing.endmembers.data
    residual = unmixing.residual.data
    axes = axis_dicts(unmixing.residual.axes_manager.signal_axes)
    # A time series is shown by its mean over the frames.
    maps = unmixing.abundances.data.reshape(len(spectra), -1, *residual.shape[-len(axes) :]).mean(axis=1)
    residual = residual.reshape(-1, *maps.shape[1:]).mean(axis=0)
    acquisition = Acquisition.of(unmixing.endmembers, np.ones(len(spectra), bool))

    columns = min(len(spectra), 4)
    rows = math.ceil(len(spectra) / columns) if len(axes) == 2 else 1
    figure = _draw.new_figure(max(3.2 * columns, 8.5), 2.7 * rows + 3.1)
    top, bottom = figure.subfigures(2, 1, height_ratios=[2.7 * rows, 3.1])
    if len(axes) == 1:
        ax = top.add_subplot()
        for number, values in enumerate(maps):
            _draw.draw_curve(ax, _draw.axis_values(axes[0]), values, None, f"C{number}", f"Material {number}")
        ax.set_ylim(colours.within(*ax.get_ylim()))
        _draw.tidy(ax, "", _draw.axis_label(axes[0], "x", "px"), "Abundance")
    for number, values in enumerate(maps if len(axes) == 2 else ()):
        ax = top.add_subplot(rows, columns, number + 1)
        # A minor material would be black on the scale of the others.
        scale = (min(0.0, values.min()), 1.0 if 0.6 < values.max() < 1 else values.max() or 1.0)
        title = f"Material {number}"
        draw_map(ax, values, axes, title, label="Abundance", cmap="magma", scale=scale, colours=colours)
        ax.title.set(color=f"C{number}", fontweight="bold")
    left, right = bottom.subplots(1, 2, width_ratios=[2.3, 1])
    _draw.draw_spectra(
        left,
        acquisition,
        [(values, f"Material {k}", f"C{k}") for k, values in enumerate(spectra)],
        "Endmembers",
    )
    draw_map(right, residual, axes, "Residual", label="Root mean square", cmap="cividis")
    return figure
