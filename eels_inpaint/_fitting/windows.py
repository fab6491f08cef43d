"""Energy windows, as weights on the channels."""

from typing import Any

import hyperspy.api as hs
import numpy as np

from .._io.signal_calibration import SignalCalibration, axis_units
from .._utils.types import Array

_LEAST_CHANNELS = 3  # to which the two parameters of a power law are fitted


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


def background_weights(template: SignalCalibration, window: Array, background: Any) -> Array:
    """No row without a background, one for a power law, and two for a line."""
    energies = template.energies
    if background is None:
        return np.empty((0, len(energies)))
    fitted = window_weights(energies, background)
    background = fitted.max(axis=0)
    if len(fitted) > 2:
        raise ValueError(f"`background` is one window for a power law, or two for a line; not {len(fitted)}.")
    if (shared := energies[window * background > 0]).size:
        raise ValueError(
            f"The background overlaps the window, from {shared.min():g} to {shared.max():g}. Move one of "
            "them."
        )
    if len(fitted) == 2:
        return fitted
    require_calibration(template, "A power law")
    if background.sum() < _LEAST_CHANNELS:
        raise ValueError(
            f"A power law needs a background window of {_LEAST_CHANNELS} channels or more. Widen it."
        )
    if not 0 < energies[background > 0].min() < energies[window > 0].min(initial=np.inf):
        raise ValueError(
            "A power law is fitted between zero and the window. Move the background there, or give two "
            "background windows for a line."
        )
    return fitted


def window_record(template: SignalCalibration, window: Any, background: Any) -> dict[str, Any]:
    record = {
        "window": window_bounds(window),
        "units": axis_units(template.energy or {}),
        "background_model": "none",
    }
    if background is None:
        return record
    bounds = window_bounds(background)
    return record | {"background": bounds, "background_model": "power law" if bounds.size == 2 else "line"}


def window_channels(axis: Array, window: Any) -> slice:
    inside = np.flatnonzero(window_weights(axis, window)[0])
    return slice(int(inside[0]), int(inside[-1]) + 1)


def cropped(signal: Any, window: Any) -> Any:
    """The signal's channels in one window."""
    return signal.isig[window_channels(signal.axes_manager.signal_axes[0].axis, window)]


def require_calibration(template: SignalCalibration, what: str) -> None:
    energies = template.energies
    if template.energy is None or (
        np.array_equal(energies, np.arange(len(energies))) and not axis_units(template.energy)
    ):
        raise ValueError(
            f"{what} needs energies, but the axis has no calibration. Set the `offset`, `scale` and `units` "
            "of the signal's `axes_manager[-1]`, and fit it again."
        )


def one_window(axis: Array, window: Any) -> Array:
    if window_bounds(window).ndim > 1:
        raise ValueError(f"Give one window, as (start, stop); not {window!r}.")
    return window_weights(axis, window)[0]


def require_spectra(template: SignalCalibration) -> SignalCalibration:
    if template.energy is None:
        raise ValueError(
            "This is the fit of one image, which has no energy axis and no spectra. Use `signal()`."
        )
    return template
