"""The user's energy windows, checked and turned into weights on the channels."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import hyperspy.api as hs
import numpy as np
from hyperspy.roi import SpanROI

from .._io.signal_calibration import SignalCalibration, axis_units
from .._utils.types import Array

#: (start, stop) in the units of the energy axis, or a `SpanROI`.
Window: TypeAlias = Sequence[float] | SpanROI
#: One window, or a list of them.
Windows: TypeAlias = Window | Sequence[Window]

#: A power law has two parameters, and one more channel shows whether it fits.
_LEAST_BACKGROUND_CHANNELS = 3


def window_bounds(windows: Windows) -> Array:
    """The start and the stop: of shape (2,) for one window, and (windows, 2) for a list."""

    def as_numbers(item: Any) -> Any:
        if isinstance(item, SpanROI):
            return [item.left, item.right]
        return [as_numbers(part) for part in item] if isinstance(item, list | tuple) else item

    try:
        bounds = np.array(as_numbers(windows), float)
    except (TypeError, ValueError):
        bounds = np.empty(0)
    if not bounds.size or bounds.shape[-1:] != (2,) or bounds.ndim > 2:
        raise ValueError(f"An energy window is (start, stop) or a `SpanROI`, not {windows!r}.")
    return bounds


def window_weights(axis: Array, windows: Windows) -> Array:
    """(windows, channels) ones at the channels that ``isig[start:stop]`` takes, and 0 elsewhere."""
    bounds = window_bounds(windows).reshape(-1, 2)
    half_channel = np.abs(np.diff(axis)).max(initial=0) / 2

    def nearest_channel(energy: float) -> int:
        """The stop is not included, so one that lies past the axis stands for the channel after the last."""
        return int(np.abs(axis - energy).argmin()) + int(energy > axis.max() + half_channel)

    weights = np.zeros((len(bounds), len(axis)))
    for row, (start, stop) in zip(weights, bounds, strict=True):
        first, last = sorted([nearest_channel(start), nearest_channel(stop)])
        is_within = axis.min() - 3 * half_channel <= start < stop <= axis.max() + 3 * half_channel
        if not is_within or first == last:
            hint = " The energy axis has no calibration, so those are channels." if _counts_up(axis) else ""
            raise ValueError(
                f"The window from {start:g} to {stop:g} must hold a channel and lie within {axis.min():g} "
                f"to {axis.max():g}.{hint}"
            )
        row[first:last] = 1
    return weights


def one_window(axis: Array, window: Window) -> Array:
    """(channels,) the weights of a window, where a list of windows is not allowed."""
    if window_bounds(window).ndim > 1:
        raise ValueError(f"Give one window, as (start, stop); not {window!r}.")
    return window_weights(axis, window)[0]


def window_channels(axis: Array, window: Window) -> slice:
    """The channels of a window, as a slice."""
    inside = np.flatnonzero(window_weights(axis, window)[0])
    return slice(int(inside[0]), int(inside[-1]) + 1)


def cropped(signal: hs.signals.BaseSignal, window: Window) -> hs.signals.BaseSignal:
    """Crop a signal to a window."""
    return signal.isig[window_channels(signal.axes_manager.signal_axes[0].axis, window)]


def background_weights(template: SignalCalibration, window: Array, background: Windows | None) -> Array:
    """The background windows for a signal in a (channels,) window.

    The result has no row for no background, one row for a power law, and two rows for a line.
    """
    energies = template.energies
    if background is None:
        return np.empty((0, len(energies)))
    rows = window_weights(energies, background)
    if len(rows) > 2:
        raise ValueError(f"`background` is one window for a power law, or two for a line; not {len(rows)}.")
    in_background = rows.any(axis=0)
    overlap = energies[in_background & (window > 0)]
    if overlap.size:
        raise ValueError(
            f"The background overlaps the window, from {overlap.min():g} to {overlap.max():g}. Move one of "
            "them."
        )
    if len(rows) == 2:
        return rows
    require_calibration(template, "A power law")
    if in_background.sum() < _LEAST_BACKGROUND_CHANNELS:
        raise ValueError(
            f"A power law needs a background window of {_LEAST_BACKGROUND_CHANNELS} channels or more. "
            "Widen it."
        )
    if not 0 < energies[in_background].min() < energies[window > 0].min(initial=np.inf):
        raise ValueError(
            "A power law is fitted between zero and the window. Move the background there, or give two "
            "background windows for a line."
        )
    return rows


def window_record(template: SignalCalibration, window: Windows, background: Windows | None) -> dict[str, Any]:
    """The entries of a map's ``metadata.Map`` that say which windows it was made with."""
    record = {
        "window": window_bounds(window),
        "units": axis_units(template.energy or {}),
        "background_model": "none",
    }
    if background is None:
        return record
    bounds = window_bounds(background)
    return record | {"background": bounds, "background_model": "power law" if bounds.size == 2 else "line"}


def require_spectra(template: SignalCalibration) -> SignalCalibration:
    """Return the calibration, or raise ValueError if it is that of an image."""
    if template.energy is None:
        raise ValueError(
            "This is the fit of one image, which has no energy axis and no spectra. Use `signal()`."
        )
    return template


def require_calibration(template: SignalCalibration, what: str) -> None:
    """Raise ValueError if the energy axis only counts channels. `what` needs it, and starts the message."""
    if template.energy is None or (_counts_up(template.energies) and not axis_units(template.energy)):
        raise ValueError(
            f"{what} needs energies, but the axis has no calibration. Set the `offset`, `scale` and `units` "
            "of the signal's `axes_manager[-1]`, and fit it again."
        )


def require_even_channels(template: SignalCalibration, what: str) -> None:
    """Raise ValueError unless the channels are evenly spaced and rise, as a convolution needs."""
    steps = np.diff(template.energies)
    if not np.allclose(steps, abs(steps[0]), rtol=1e-3):
        raise ValueError(f"{what} needs evenly spaced channels, in rising energy.")


def _counts_up(axis: Array) -> bool:
    """Whether an axis is 0, 1, 2 and so on, as it is without a calibration."""
    return np.array_equal(axis, np.arange(len(axis)))
