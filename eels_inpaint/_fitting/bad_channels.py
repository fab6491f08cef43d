"""A fit's bad channels in the user's terms: windows in the units of the energy axis.

`_reconstruction.instrument` finds bad channels and interpolates them. This module adds those that the user
names, and words the result.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._io.signal_calibration import SignalCalibration, axis_units
from .._reconstruction.instrument.bad_channels import find_bad_channels
from .._reconstruction.instrument.channel_interpolation import ChannelInterpolator
from .._reconstruction.subspace.spectra import require_finite
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn
from .windows import window_bounds, window_weights

_MOST_BAD = 0.5  # of the channels. With more, the result would be mostly interpolation


def checked_windows(given: Any) -> Array | None:
    """The argument `bad_channels` as an (n, 2) array of windows; None if no bad channel is to be sought."""
    if given is False:
        return None
    if given is None or given is True or (isinstance(given, list | tuple) and not given):
        return np.empty((0, 2))
    try:
        return window_bounds(given).reshape(-1, 2)
    except ValueError:
        raise ValueError(f"`bad_channels` is a list of (start, stop), or False; not {given!r}.") from None


def require_on_an_axis(templates: Sequence[SignalCalibration], windows: Array | None) -> None:
    """Refuse a window that lies on no signal's energy axis. Each signal takes those that lie on its own."""
    if windows is None:
        return
    is_used = np.any([_overlaps_axis(template, windows) for template in templates], axis=0)
    if not is_used.all():
        start, stop = windows[~is_used][0]
        axes = "; ".join(f"{each.energies.min():g} to {each.energies.max():g}" for each in templates)
        raise ValueError(
            f"`bad_channels` has {start:g} to {stop:g}, which is not on the energy axis: {axes}."
        )


def interpolator_for(
    template: SignalCalibration, sample: Array, windows: Array | None, search: bool = True
) -> ChannelInterpolator | None:
    """How to interpolate the bad channels of a (spectra, channels) sample; None if it has none.

    The channels in `windows` are bad, and so are those that are NaN throughout. With `search`, so are those
    that the sample shows to be dead or of another gain.
    """
    if windows is None or template.energy is None:
        return None
    sample = sample.astype(float, copy=False)
    is_bad = _named_channels(template, windows) | np.isnan(sample).all(axis=0)
    if search:
        is_bad = find_bad_channels(sample, is_bad, template.energy_losses)
    if not is_bad.any():
        return None
    if is_bad.mean() > _MOST_BAD:
        raise ValueError(
            f"{is_bad.sum()} of the {len(is_bad)} channels are bad or NaN. Crop them with `isig`."
        )
    require_finite(np.where(is_bad, 0, sample))
    return ChannelInterpolator.of(sample, is_bad)


def report(
    template: SignalCalibration, interpolator: ChannelInterpolator | None, windows: Array | None
) -> dict[str, Array]:
    """Warn of the bad channels that the user had not named, and return the record's entry for all of them."""
    if interpolator is None or windows is None:
        return {}
    is_named = _named_channels(template, windows)
    found = [(start, stop) for start, stop in interpolator.runs if not is_named[start:stop].all()]
    if found:
        warn(
            f"The channels at {describe_runs(template, np.array(found))} are dead, NaN or of another gain in "
            "every spectrum. They were interpolated from their neighbours, and any detail there is lost.",
            ReconstructionWarning,
            remedy="If they are real, pass `bad_channels=False`.",
            option="bad_channels",
        )
    return {"bad_channels": interpolator.runs}


def describe_runs(template: SignalCalibration, runs: Array) -> str:
    """Runs of channels, given as (n, 2) starts and stops, in words: "300, 412 to 415 eV"."""
    ends = template.energies[runs - [0, 1]]
    texts = [f"{first:.6g}" if first == last else f"{first:.6g} to {last:.6g}" for first, last in ends]
    return f"{', '.join(texts)} {axis_units(template.energy or {})}".rstrip()


def _overlaps_axis(template: SignalCalibration, windows: Array) -> Array:
    return (windows[:, 1] > template.energies.min()) & (windows[:, 0] <= template.energies.max())


def _named_channels(template: SignalCalibration, windows: Array) -> Array:
    """(channels,) True within the windows, which may reach past the ends of the axis."""
    energies = template.energies
    windows = windows[_overlaps_axis(template, windows)]
    if not len(windows):
        return np.zeros(len(energies), bool)
    step = np.abs(np.diff(energies)).max(initial=0)
    return window_weights(energies, windows.clip(energies.min(), energies.max() + step)).sum(axis=0) > 0
