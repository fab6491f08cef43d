"""A fit's bad channels: those that the user names and those that are found, in the units of the axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._io.signal_calibration import SignalCalibration, axis_units
from .._reconstruction.instrument.bad_channels import find_bad_channels
from .._reconstruction.instrument.channel_interpolation import Bridging
from .._reconstruction.subspace.spectra import require_finite
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn
from .windows import window_bounds, window_weights


def checked_windows(given: Any) -> Array | None:
    """None, if no bad channel is to be sought."""
    if given is False:
        return None
    if given is None or given is True or (isinstance(given, list | tuple) and not given):
        return np.empty((0, 2))
    try:
        return window_bounds(given).reshape(-1, 2)
    except ValueError:
        raise ValueError(f"`bad_channels` is a list of (start, stop), or False; not {given!r}.") from None


def _on_axis(template: SignalCalibration, windows: Array) -> Array:
    return (windows[:, 1] > template.energies.min()) & (windows[:, 0] <= template.energies.max())


def require_on_an_axis(templates: Sequence[SignalCalibration], windows: Array | None) -> None:
    """Of signals that were recorded together, each takes the windows that lie on its own axis."""
    if windows is None or (used := np.any([_on_axis(own, windows) for own in templates], axis=0)).all():
        return
    start, stop = windows[~used][0]
    axes = "; ".join(f"{own.energies.min():g} to {own.energies.max():g}" for own in templates)
    raise ValueError(f"`bad_channels` has {start:g} to {stop:g}, which is not on the energy axis: {axes}.")


def _named(template: SignalCalibration, windows: Array) -> Array:
    energies, windows = template.energies, windows[_on_axis(template, windows)]
    if not len(windows):
        return np.zeros(len(energies), bool)
    step = np.abs(np.diff(energies)).max(initial=0)
    return window_weights(energies, windows.clip(energies.min(), energies.max() + step)).sum(axis=0) > 0


def bridging_for(
    template: SignalCalibration, sample: Array, windows: Array | None, search: bool = True
) -> Bridging | None:
    """What mends the bad channels that a sample of the spectra shows, and those in the `windows`."""
    if windows is None or template.energy is None:
        return None
    sample = sample.astype(float, copy=False)
    bad = _named(template, windows) | np.isnan(sample).all(axis=0)
    if search:
        bad = find_bad_channels(sample, bad, template.energy_losses)
    if not bad.any():
        return None
    if bad.mean() > 0.5:
        raise ValueError(f"{bad.sum()} of the {len(bad)} channels are bad or NaN. Crop them with `isig`.")
    require_finite(np.where(bad, 0, sample))
    return Bridging.of(sample, bad)


def report(template: SignalCalibration, bridging: Bridging | None, windows: Array | None) -> dict[str, Array]:
    """For the fit's record, as the ends of each run of channels. It warns of those that were found."""
    if bridging is None or windows is None:
        return {}
    named = _named(template, windows)
    if found := [run for run in bridging.runs if not named[slice(*run)].all()]:
        warn(
            f"The channels at {spelled(template, np.array(found))} are dead, NaN or of another gain in "
            "every spectrum. They were bridged from their neighbours, and any detail there is lost.",
            ReconstructionWarning,
            remedy="If they are real, pass `bad_channels=False`.",
            option="bad_channels",
        )
    return {"bad_channels": bridging.runs}


def spelled(template: SignalCalibration, runs: Array) -> str:
    ends = template.energies[runs - [0, 1]]
    texts = [f"{first:.6g}" if first == last else f"{first:.6g} to {last:.6g}" for first, last in ends]
    return f"{', '.join(texts)} {axis_units(template.energy or {})}".rstrip()
