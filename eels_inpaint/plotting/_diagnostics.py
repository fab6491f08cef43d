"""Figures that tell whether to trust a reconstruction."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter

from .._fitting.orientation import was_turned
from .._io.acquisition import Acquisition
from .._reconstruction.reliability import UNEXPLAINED
from .._utils.threads import slices
from .._utils.warnings import collecting
from ..results._fit import Fit
from . import _draw
from ._estimates import draw_estimate
from ._instrument import draw_damage, draw_instrument
from ._maps import draw_before_after
from ._one_map import AUTOMATIC, Colours, draw_map

_MAPS_IN_A_ROW = 3


def eigenvalues(result: Any, *, ax: Any = None) -> Figure:
    """Plot the scree plot of the measured spectra, with the noise threshold and the components kept.

    Each eigenvalue is the variance of a principal component, in units of the noise variance.

    Parameters
    ----------
    result : Fit or signal
        A fit, or a reconstructed spectrum image.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in. By default, a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.
    """
    record = _record(result)
    figure, ax = _draw.place(ax, 5.2, 3.6)
    _draw_eigenvalues(ax, record)
    return figure


def convergence(result: Any, *, ax: Any = None) -> Figure:
    """Plot the relative size of the solver's step at each iteration, with the tolerance at which it stops.

    Only the iterative methods 3S, S2N and CLS have such a history.

    Parameters
    ----------
    result : Fit or signal
        A fit, or a reconstructed spectrum image.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in. By default, a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.
    """
    record = _record(result)
    figure, ax = _draw.place(ax, 5.2, 3.6)
    _draw_convergence(ax, record)
    return figure


def residuals(
    result: Any,
    measured: Any = None,
    *,
    ax: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: Any = None,
) -> Figure:
    """Map how far each measured spectrum lies from the model, in standard deviations of the noise.

    Spectra beyond 8 standard deviations are circled, since they hold something that the model lacks.

    Parameters
    ----------
    result : Fit or signal
        A fit, or a reconstructed spectrum image.
    measured : PartialEELSSpectrum, optional
        The scan that was fitted. With it, the spectrum with the largest residual is plotted too.
    ax : matplotlib.axes.Axes, optional
        The axes in which to draw the map. No spectrum is then plotted.
    vmin, vmax : float, optional
        The ends of the colour scale.
    cmap : str or Colormap, optional
        A Matplotlib colour map.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.
    """
    record = _record(result)
    acquisition = _draw.view(result)
    colours = Colours(vmin, vmax, cmap)
    with_spectrum = ax is None and measured is not None and acquisition.energy and "residual" in record
    if with_spectrum:
        figure = _draw.new_figure(10.5, 4.0)
        ax, beside = figure.subplots(1, 2, width_ratios=[1, 1.3])
    else:
        figure, ax = _draw.place(ax, 5.0, 4.0)
    draw_residual(ax, record, acquisition, colours)
    if with_spectrum:
        _draw.require_same_scan(_draw.view(measured), acquisition)
        worst = np.unravel_index(np.nanargmax(np.asarray(record.residual)), acquisition.mask.shape)
        curves = [
            (_draw.view(measured).spectrum_at(worst), "Measured", _draw.MEASURED),
            (acquisition.spectrum_at(worst), "Reconstructed", _draw.RESULT),
        ]
        _draw.draw_spectra(beside, acquisition, curves, f"The least explained: {_draw.pixel_name(worst)}")
    return figure


def report(measured: Any, result: Any, *, window: tuple[float, float] | None = None) -> Figure:
    """Plot one page by which to judge a reconstruction.

    It shows the data before and after, the residuals, the scree plot and, for an iterative method, the
    convergence. For a ``Fit``, it also shows the uncertainty, the elemental maps, any beam damage and the
    artefacts that were corrected.

    Parameters
    ----------
    measured : PartialEELSSpectrum
        The scan that was fitted.
    result : Fit or signal
        A fit, or a reconstructed spectrum image.
    window : (start, stop) or SpanROI, optional
        The energy window of the maps, in the units of the energy axis. By default, all channels are summed.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.
    """
    record = _record(result)
    strips = _strips(result, window) if isinstance(result, Fit) else []
    figure = page = _draw.new_figure(12.5, 7.2 + 3.0 * len(strips))
    if strips:
        page, *below = figure.subfigures(1 + len(strips), 1, height_ratios=[7.2] + [3.0] * len(strips))
        for draw, place in zip(strips, below, strict=True):
            draw(place)
    left, right = page.subfigures(1, 2, width_ratios=[2, 1])
    draw_before_after(left, measured, result, window, None, None)
    heights = [1.6, 1, 1] if "history" in record else [1.6, 1]
    axes = right.subplots(len(heights), 1, height_ratios=heights)
    draw_residual(axes[0], record, _draw.view(result))
    _draw_eigenvalues(axes[1], record)
    if "history" in record:
        _draw_convergence(axes[2], record)
    figure.suptitle(_draw.plain(result.metadata.General.title))
    return figure


def _strips(fit: Fit, window: Any) -> list[Callable[[Any], None]]:
    """What draws each further row of a fit's report."""
    energies = _draw.view(fit).energies
    maps = []
    if fit.has_errors:
        whole = (energies.min(), energies.max() + np.ptp(energies) / max(len(energies) - 1, 1))
        std = fit.std(lazy=False) if _draw.view(fit).energy is None else fit.map(window or whole).std
        maps.append(((std, None), "Uncertainty of the map above", "magma"))
    # Without the microscope's parameters, or for EDS, there are none to show.
    with suppress(ValueError), collecting():
        elements = fit.elements()
        doubt = " (in doubt)" if elements.warnings else ""
        maps += [(amount, name + doubt, "viridis") for name, amount in elements.amounts.items()]

    def draw_row(figure: Any, row: list[Any]) -> None:
        for column, (estimate, title, cmap) in enumerate(row):
            draw_estimate([figure.add_subplot(1, _MAPS_IN_A_ROW, column + 1)], estimate, title, cmap=cmap)

    strips: list[Callable[[Any], None]] = [
        partial(draw_row, row=maps[part]) for part in slices(len(maps), _MAPS_IN_A_ROW)
    ]
    if fit.damage is not None:
        strips.append(partial(draw_damage, damage=fit.damage))
    if fit.instrument.corrected:
        strips.append(partial(draw_instrument, instrument=fit.instrument))
    return strips


def _record(result: Any) -> Any:
    if not hasattr(result, "metadata") or "Reconstruction" not in result.metadata:
        raise ValueError(
            "This is no reconstruction: it has no `metadata.Reconstruction`. Pass what `fit()` or "
            "`reconstruct()` returned."
        )
    return result.metadata.Reconstruction


def draw_residual(ax: Any, record: Any, acquisition: Any, colours: Colours = AUTOMATIC) -> None:
    if "residual" not in record:
        _draw.draw_note(ax, f"{_draw.plain(record.method)} has no model,\nand so no residuals.")
        return
    residual = np.asarray(record.residual)
    if residual.shape != acquisition.mask.shape:
        raise ValueError(
            "The result was cropped after its reconstruction, so its residual map no longer fits. Plot the "
            "whole result."
        )
    if isinstance(acquisition, Acquisition) and was_turned(acquisition, record.get_item("probe")):
        raise ValueError(
            "The result was flipped or transposed after its reconstruction, so its residual map no longer "
            "fits. Plot it as it was made, or turn the measured signal and reconstruct that."
        )
    flagged = np.argwhere(residual > UNEXPLAINED)
    title = f"Residuals: {len(flagged)} unexplained"
    draw_map(
        ax,
        residual,
        acquisition.axes,
        title,
        label="Residual (σ of the noise)",
        cmap="inferno",
        scale=(0, 1.5 * UNEXPLAINED),
        colours=colours,
    )
    places = [_draw.axis_values(axis)[index] for axis, index in zip(acquisition.axes, flagged.T, strict=True)]
    ax.scatter(
        places[-1],
        places[0] if len(places) == 2 else residual[flagged[:, 0]],
        s=110,
        facecolors="none",
        edgecolors="#d50000",
    )


def _draw_eigenvalues(ax: Any, record: Any) -> None:
    if len(record.get_item("eigenvalues", [])) < 2:
        _draw.draw_note(ax, "There are no eigenvalues to compare.")
        return
    rank = int(record.n_components)
    values = np.asarray(record.eigenvalues)[: rank + 30].clip(1e-3 * record.noise_edge)
    numbers = np.arange(1, len(values) + 1)
    ax.semilogy(numbers[:rank], values[:rank], "o", color=_draw.RESULT, markersize=5, label=f"Kept: {rank}")
    ax.semilogy(numbers[rank:], values[rank:], "o", color=_draw.MEASURED, markersize=3, label="Left out")
    ax.axhline(record.noise_edge, color=_draw.TRUTH, linewidth=1, linestyle="--", label="Noise edge")
    ax.yaxis.set_minor_formatter(NullFormatter() if values[0] > 10 * values[-1] else ScalarFormatter())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _draw.tidy(ax, "Eigenvalues", "Component", "Variance over the noise")


def _draw_convergence(ax: Any, record: Any) -> None:
    if "history" not in record:
        _draw.draw_note(
            ax, f"{_draw.plain(record.method)} made no iterations here,\nso there is no convergence to show."
        )
        return
    history = np.asarray(record.history).clip(1e-16)
    ax.semilogy(
        np.arange(1, len(history) + 1), history, color=_draw.RESULT, marker="." if len(history) < 20 else ""
    )
    ax.axhline(record.options.tol, color=_draw.TRUTH, linewidth=1, linestyle="--", label="Tolerance")
    title = f"{'Converged' if record.converged else 'Not converged'} in {record.n_iter} iterations"
    _draw.tidy(ax, title, "Iteration", "Relative step")
