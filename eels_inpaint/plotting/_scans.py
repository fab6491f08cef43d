"""Where a scan goes, and what its dose buys."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._io.sampling import read as sampling_of
from .._io.signal_calibration import Axis, index_axis
from .._utils.types import Array
from ..results._fit import Fit
from . import _draw
from ._one_map import bar_axes, draw_image, draw_map

_JUMPS = 40


def sampling(signal: Any, *, ax: Any = None) -> Figure:
    """The measured pixels of a partial signal or a fit, coloured by visiting order where that is known.

    Parameters
    ----------
    signal : PartialEELSSpectrum, Fit or signal
        A scan, or its result.
    ax : Axes, optional
        Draw it there.

    Returns
    -------
    Figure
    """
    acquisition = _draw.view(signal)
    mask, order = (
        sampling_of(signal, acquisition.grid)
        if isinstance(signal, Fit)
        else (acquisition.mask, acquisition.order)
    )
    timed = (
        signal._visited[1] is not None if isinstance(signal, Fit) else getattr(acquisition, "timed", False)
    )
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
    shown = min(
        len(scan),
        max(
            _JUMPS,
            int(3 * scan.shape[-1] / max(np.median(np.abs(np.diff(scan.coordinates, axis=0)).sum(axis=1)), 1))
            if len(scan) > 1
            else 1,
        ),
    )
    draw_image(right, np.where(scan.mask, 0.45, np.nan), axes, f"The first {shown} visits", "Greys", (0, 1))
    x, y = scan.coordinates[:shown].T
    right.plot(x, y + 0.5 * (len(axes) == 1), ".-", color=_draw.RESULT, linewidth=0.7, markersize=4)
    return figure


def dose_figure(plan: Any, given: Any) -> Figure:
    figure, ax = _draw.place(given, 6.4, 4.6)
    percent = 100 * np.array(plan.ratios)
    for name, errors in plan.errors.items():
        ax.loglog(percent, errors, "o-", label=name.replace("_", " "))
    ax.axhline(plan.full_scan_error, color="black", linestyle="--", linewidth=1, label="full scan, denoised")
    ax.set_xticks(percent, [f"{value:g}" for value in percent])
    ax.set_xticks([], minor=True)
    _draw.tidy(ax, "Expected error at equal total dose", "Pixels measured (%)", "NMSE")
    if given is None:
        figure.supxlabel(textwrap.fill(plan.advice, 95), fontsize=8)
    return figure
