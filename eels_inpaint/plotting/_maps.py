"""Maps side by side."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from .._io import sampling
from .._utils.types import TINY, Array
from . import _draw
from ._one_map import AUTOMATIC, Colours, colour_bar, draw_image, draw_map, limits


def before_after(
    measured: Any,
    result: Any,
    *,
    window: tuple[float, float] | None = None,
    truth: Any = None,
    pixel: Sequence[int] | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: Any = None,
) -> Figure:
    """Plot the measured and the reconstructed map of an energy window, and their spectra at one pixel.

    The maps share one colour scale.

    Parameters
    ----------
    measured : PartialEELSSpectrum
        The scan that was fitted.
    result : Fit or signal
        A fit, or a reconstructed spectrum image.
    window : (start, stop), optional
        The energy window to sum, in the units of the energy axis. By default, all channels are summed.
    truth : signal, optional
        The true spectrum image of a simulation, which is shown as a third map and spectrum.
    pixel : (x, y), optional
        The indices of the pixel whose spectra are shown. By default it is the brightest measured pixel.
    vmin, vmax : float, optional
        The ends of the colour scale.
    cmap : str or Colormap, optional
        A Matplotlib colour map.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.
    """
    colours = Colours(vmin, vmax, cmap)
    figure = _draw.new_figure(8.4 if truth is None else 11.2, 6.2)
    draw_before_after(figure, measured, result, window, truth, pixel, colours)
    return figure


def draw_before_after(
    figure: Any,
    measured: Any,
    result: Any,
    window: Any,
    truth: Any,
    pixel: Sequence[int] | None,
    colours: Colours = AUTOMATIC,
) -> None:
    """Fill a figure or a subfigure as `before_after` describes."""
    views = [_draw.view(signal) for signal in (measured, result, truth) if signal is not None]
    acquisition = views[0]
    for other in views[1:]:
        sampling.require_shape(other.shape, acquisition.shape, "A signal to compare")
    _draw.require_same_scan(acquisition, views[1])
    maps = [_draw.window_sum(view, window) for view in views]

    has_spectra = acquisition.energy is not None
    grid = figure.add_gridspec(2, 1, height_ratios=[1.35, 1]) if has_spectra else figure.add_gridspec(1, 1)
    _draw_maps(list(grid[0].subgridspec(1, len(views)).subplots()), views, maps, window, colours)
    if has_spectra:
        index = _choose_pixel(pixel, measured_map=maps[0])
        _draw_spectra_at(figure.add_subplot(grid[1]), views, index, window)


def _draw_maps(
    panels: list[Any], views: list[_draw.View], maps: list[Array], window: Any, colours: Colours
) -> None:
    acquisition = views[0]
    method = views[1].source.metadata.get_item("Reconstruction.method")
    titles = [
        f"Measured, {acquisition.mask.mean():.0%} of the pixels",
        f"Reconstructed by {_draw.plain(method)}" if method else "Reconstructed",
        "Truth",
    ]
    scale = limits(*maps[1:])  # without the measured map, whose noise would widen it
    for ax, values, title in zip(panels, maps, titles, strict=False):
        draw_map(ax, values, acquisition.axes, title, scale=scale, colours=colours)

    label = _draw.quantity(acquisition)
    if window is not None and acquisition.energy is not None:
        label += f", {window[0]:g} to {window[1]:g} {_draw.units_of(acquisition.energy)}"
    if len(acquisition.axes) == 2:
        colour_bar(panels[-1], panels[-1].images[0], label)
    else:
        panels[0].set_ylabel(label)
        for ax in panels:
            ax.set_ylim(panels[1].get_ylim())


def _choose_pixel(pixel: Sequence[int] | None, measured_map: Array) -> tuple[Any, ...]:
    """The array index of the user's (x, y), or else of the brightest measured pixel."""
    shape = measured_map.shape
    if pixel is None:
        return np.unravel_index(np.nanargmax(measured_map), shape)
    index = tuple(np.atleast_1d(pixel)[::-1])
    if len(index) != len(shape) or not all(0 <= i < size for i, size in zip(index, shape, strict=True)):
        raise ValueError(f"`pixel` is {pixel!r}, but the map has (x, y) sizes {shape[::-1]}.")
    return index


def _draw_spectra_at(ax: Any, views: list[_draw.View], index: tuple[Any, ...], window: Any) -> None:
    styles = (("Measured", _draw.MEASURED), ("Reconstructed", _draw.RESULT), ("Truth", _draw.TRUTH))
    curves = [
        (view.spectrum_at(index), *style)
        for view, style in zip(views, styles, strict=False)
        if view.mask[index]
    ]
    _draw.draw_spectra(ax, views[0], curves, f"Spectra at {_draw.pixel_name(index)}")
    if window is not None:
        ax.axvspan(*window, color="#ffd54f", alpha=0.3, linewidth=0)


def composite(
    signals: Any, energies: Sequence[float], *, width: float = 0.0, titles: Sequence[str] | None = None
) -> Figure:
    """Plot the intensities at three energies as the red, green and blue of one picture.

    Parameters
    ----------
    signals : signal or Fit, or a list of them
        The spectrum images, each of which gets a picture. The first sets the colour scales for all. Gaps
        are black.
    energies : (red, green, blue)
        The energy that each colour shows.
    width : float, default 0
        The width of the energy range that is averaged about each energy. With 0, the nearest channel is used.
    titles : list of str, optional
        A title for each signal. By default, their own titles are used.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.
    """
    views = [_draw.view(signal) for signal in (signals if isinstance(signals, list | tuple) else [signals])]
    if len(energies) != 3 or not views or (titles is not None and len(titles) != len(views)):
        raise ValueError(
            "A composite takes three energies, at least one signal, and a title for each signal if any."
        )
    images = [np.stack([_band(view, energy, width) for energy in energies], axis=-1) for view in views]
    scales = np.array([limits(images[0][..., colour]) for colour in range(3)])
    columns = len(views) if len(views) <= 4 else math.ceil(len(views) / 2)
    rows = math.ceil(len(views) / columns)
    figure = _draw.new_figure(max(3.1 * columns, 5), 3.1 * rows + 0.7)
    top, bottom = figure.subfigures(2, 1, height_ratios=[3.1 * rows, 0.7])
    for number, (view, image) in enumerate(zip(views, images, strict=True)):
        colours = np.nan_to_num((image - scales[:, 0]) / np.maximum(np.ptp(scales, axis=1), TINY)).clip(0, 1)
        title = view.source.metadata.General.title if titles is None else titles[number]
        draw_image(
            top.add_subplot(rows, columns, number + 1), colours, view.axes, _draw.plain(title), None, (0, 1)
        )
    units = _draw.units_of(views[0].energy or {})
    for ax, colour, scale, energy in zip(
        bottom.subplots(1, 3), ("red", "lime", "blue"), scales, energies, strict=True
    ):
        ramp = ScalarMappable(Normalize(*scale), LinearSegmentedColormap.from_list(colour, ["black", colour]))
        figure.colorbar(ramp, cax=ax, orientation="horizontal").set_label(f"{energy:g} {units}", fontsize=9)
        ax.tick_params(labelsize=8)
    return figure


def _band(view: Any, energy: float, width: float) -> Array:
    """The map of the mean over the channels within `width` about an energy, or of the nearest channel."""
    axis = view.energies
    if not axis.min() <= energy <= axis.max():
        raise ValueError(
            f"The energy {energy:g} is outside the spectra, which span {axis.min():g} to {axis.max():g}."
        )
    offset = np.abs(axis - energy)
    channels = np.flatnonzero(offset <= max(width / 2, offset.min()))
    return view.channel_sum(slice(channels[0], channels[-1] + 1)) / len(channels)
