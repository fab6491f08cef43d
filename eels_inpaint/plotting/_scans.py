"""Where a scan goes, and what its dose buys."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._io.sampling import read as sampling_of
from .._io.signal_calibration import Axis, index_axis
from .._utils.types import Array
from ..results._fit import Fit
from . import _draw
from ._one_map import bar_axes, draw_image, draw_map

_LEAST_STEPS = 40


def sampling(signal: Any, *, ax: Any = None) -> Figure:
    """Plot the measured pixels, coloured by their order of measurement if that is known.

    Parameters
    ----------
    signal : PartialEELSSpectrum, Fit or signal
        A sparse scan, or its fit. A signal without gaps, such as a reconstruction, is shown as a full scan.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in. By default, a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.
    """
    acquisition = _draw.view(signal)
    if isinstance(signal, Fit):
        mask, order = sampling_of(signal, acquisition.grid)
        timed = signal._visited[1] is not None
    else:
        mask = acquisition.mask
        order = acquisition.order
        timed = getattr(acquisition, "timed", False)
    figure, ax = _draw.place(ax, 5.0, 4.2)
    draw_sampling(ax, mask, order if timed else None, acquisition.axes)
    return figure


def draw_sampling(ax: Any, mask: Array, order: Array | None, axes: list[Axis]) -> None:
    title = f"{mask.sum()} pixels, {mask.mean():.1%} of the map"
    if order is None:
        image = draw_image(ax, mask.astype(float), axes, title, "Blues", (0, 1))
        bar = ax.figure.colorbar(image, cax=bar_axes(ax, 0.3), boundaries=[0, 0.5, 1], values=[0, 1])
        bar.set_ticks([0.25, 0.75], labels=["Gap", "Measured"], fontsize=8)
    else:
        draw_map(ax, np.where(mask, order, np.nan), axes, title, label="Visiting order", cmap="plasma")


def scan_figure(scan: Any) -> Figure:
    axes = [index_axis(name, size) for name, size in zip("yx"[-len(scan.shape) :], scan.shape, strict=True)]
    figure = _draw.new_figure(9.2, 4.2)
    left, right = figure.subplots(1, 2)
    draw_sampling(left, scan.mask, scan.order, axes)
    shown = _steps_to_show(scan)
    draw_image(right, np.where(scan.mask, 0.45, np.nan), axes, f"The first {shown} steps", "Greys", (0, 1))
    x, y = scan.coordinates[:shown].T
    if len(axes) == 1:
        y = y + 0.5  # the middle of the strip
    right.plot(x, y, ".-", color=_draw.RESULT, linewidth=0.7, markersize=4)
    return figure


def _steps_to_show(scan: Any) -> int:
    """Enough of the path to cross the field three times, so that its pattern shows."""
    if len(scan) < 2:
        return len(scan)
    usual_step = max(np.median(np.abs(np.diff(scan.coordinates, axis=0)).sum(axis=1)), 1)
    return min(len(scan), max(_LEAST_STEPS, int(3 * scan.shape[-1] / usual_step)))


def dose_figure(plan: Any, given: Any) -> Figure:
    figure, ax = _draw.place(given, 6.4, 4.6)
    percent = 100 * np.array(plan.ratios)
    for name, errors in plan.errors.items():
        ax.loglog(percent, errors, "o-", label=name.replace("_", " "))
    ax.axhline(plan.full_scan_error, color="black", linestyle="--", linewidth=1, label="full scan, denoised")
    ax.set_xticks(percent, [f"{value:g}" for value in percent])
    ax.set_xticks([], minor=True)
    _draw.tidy(ax, "Expected error at equal total dose", "Pixels measured (%)", "NMSE")
    return figure
