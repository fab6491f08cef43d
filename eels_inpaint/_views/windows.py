"""Energy windows, as weights on the channels; and regions, as weights on the pixels."""

from typing import Any

import hyperspy.api as hs
import numpy as np
from hyperspy.roi import BaseROI

from .._reading import cubes, sampling
from .._reading.template import Template, axis_units
from .._support.types import Array


def window_bounds(windows: Any) -> Array:
    """(start, stop) or a `SpanROI` as shape (2,); a list of them as (n, 2)."""

    def plain(item: Any) -> Any:
        if isinstance(item, hs.roi.SpanROI):
            return [item.left, item.right]
        return [plain(part) for part in item] if isinstance(item, list | tuple) else item

    try:
        bounds = np.array(plain(windows), float)
    except (TypeError, ValueError):
        bounds = np.empty(0)
    if not bounds.size or bounds.shape[-1:] != (2,) or bounds.ndim > 2:
        raise ValueError(f"An energy window is (start, stop) or a `SpanROI`, not {windows!r}.")
    return bounds


def window_weights(axis: Array, windows: Any) -> Array:
    """For each window, ones at the channels that `isig[start:stop]` takes; the bounds are energies."""
    bounds = window_bounds(windows).reshape(-1, 2)
    weights, half = np.zeros((len(bounds), len(axis))), np.abs(np.diff(axis)).max(initial=0) / 2
    for row, (start, stop) in zip(weights, bounds, strict=True):
        first, last = (
            int(np.abs(axis - bound).argmin()) + int(bound > axis.max() + half) for bound in (start, stop)
        )
        if not axis.min() - 3 * half <= start < stop <= axis.max() + 3 * half or first == last:
            bare = " The energy axis has no calibration, so those are channels." * np.array_equal(
                axis, np.arange(len(axis))
            )
            raise ValueError(
                f"The window from {start:g} to {stop:g} must hold a channel and lie within {axis.min():g} "
                f"to {axis.max():g}.{bare}"
            )
        row[min(first, last) : max(first, last)] = 1
    return weights


def window_channels(axis: Array, window: Any) -> slice:
    inside = np.flatnonzero(window_weights(axis, window)[0])
    return slice(int(inside[0]), int(inside[-1]) + 1)


def cropped(signal: Any, window: Any) -> Any:
    """The signal's channels in one window."""
    return signal.isig[window_channels(signal.axes_manager.signal_axes[0].axis, window)]


def require_calibration(template: Template, what: str) -> None:
    energies = template.energies
    if template.energy is None or (
        np.array_equal(energies, np.arange(len(energies))) and not axis_units(template.energy)
    ):
        raise ValueError(
            f"{what} needs energies, but the axis has no calibration. Set the `offset`, `scale` and `units` "
            "of the signal's `axes_manager[-1]`, and fit it again."
        )


def region_weights(template: Template, region: Any) -> Array:
    """Shares of the flat pixels that sum to one. `region` is an ROI, a boolean map, or None for all."""
    grid = template.grid
    if isinstance(region, BaseROI):
        chosen = _inside(template, region)
    else:
        chosen = (
            np.ones(grid, bool)
            if region is None
            else cubes.computed(
                getattr(region, "data", region) if hasattr(region, "axes_manager") else region
            )
        )
        if chosen.dtype != bool:
            raise ValueError(
                f"A region is an ROI, or a boolean map that is True inside it; not of type {chosen.dtype}."
            )
        sampling.require_shape(chosen.shape, grid, "The region")
    if not chosen.any():
        raise ValueError("The region holds no pixel. An ROI is in the units of the map's axes.")
    return chosen.ravel() / chosen.sum()


def _inside(template: Template, roi: Any) -> Array:
    """The pixels that HyperSpy itself would cut out, found on a map of their numbers."""
    numbers = np.arange(np.prod(template.grid), dtype=float).reshape(template.grid)
    stand_in = hs.signals.BaseSignal(numbers, axes=[axis | {"navigate": True} for axis in template.axes])
    try:
        cut = roi(stand_in, order=0) if isinstance(roi, hs.roi.Line2DROI) else roi(stand_in)
    except (ValueError, IndexError) as error:
        raise ValueError(f"The region {roi!r} does not lie in the map: {error}") from None
    picked = np.ma.filled(cut.data, np.nan)
    if isinstance(roi, hs.roi.Line2DROI) and (picked % 1).any():
        raise ValueError("A line region must be one pixel wide. For a band, give a `PolygonROI`.")
    return np.isin(numbers, picked)


def one_window(axis: Array, window: Any) -> Array:
    if window_bounds(window).ndim > 1:
        raise ValueError(f"Give one window, as (start, stop); not {window!r}.")
    return window_weights(axis, window)[0]


def require_spectra(template: Template) -> Template:
    if template.energy is None:
        raise ValueError(
            "This is the fit of one image, which has no energy axis and no spectra. Use `signal()`."
        )
    return template
