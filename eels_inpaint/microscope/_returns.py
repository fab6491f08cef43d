"""Check what a user's `measure` returned."""

from typing import Any

import hyperspy.api as hs
import numpy as np

from .._fitting.low_loss import EXPOSURES
from .._io import cubes, sampling
from .._io.signal_calibration import SignalCalibration, axis_dicts, index_axis
from .._utils.limits import require_channels
from .._utils.types import Array

_MOST_SIGNALS = 9
FIELD = "Acquisition_instrument.TEM.scan_field"
#: What must not change in a run, by its place in the metadata.
_SETTINGS = {
    **{f"Acquisition_instrument.TEM.{key}": "exposure" for key in EXPOSURES},
    "Acquisition_instrument.TEM.beam_energy": "beam energy",
    FIELD: "field of view",
}
_TAKEN = "spectra_before_it"


def keep_with(failure: BaseException, taken: Any) -> None:
    """For a `measure` that fails in a batch: the spectra of its first positions, which were exposed."""
    setattr(failure, _TAKEN, taken)


def taken_before(failure: BaseException) -> Any:
    return getattr(failure, _TAKEN, None)


def parts_of(returned: Any, count: int, signals: int) -> list[Any]:
    """One for each signal. `signals` is their number so far. A list may have an entry for each position."""
    if not isinstance(returned, tuple | list):
        return [returned]
    if isinstance(returned, tuple) or len(returned) != count:
        return [_stacked(part) if isinstance(part, list) else part for part in returned]
    if all(isinstance(entry, tuple) and not all(map(np.isscalar, entry)) for entry in returned):
        return [_stacked(list(part)) for part in zip(*returned, strict=True)]
    shapes = [values_of(entry).shape for entry in returned]
    are_images = signals == count > 1 and set(shapes) == {(count,)}
    return returned if are_images or max(map(len, shapes)) > 1 else [_stacked(returned)]


def _stacked(entries: list[Any]) -> Any:
    if not entries or not all(isinstance(entry, hs.signals.BaseSignal) for entry in entries):
        return entries
    # A stack of one would lack the axis of the positions.
    return hs.stack([*entries, entries[0]], show_progressbar=False, stack_metadata=False).inav[: len(entries)]


def values_of(part: Any) -> Array:
    """A copy, since a camera may fill its buffer again."""
    if isinstance(part, hs.signals.BaseSignal):
        return np.array(
            cubes.computed(sampling.cube_of(part) if part.axes_manager.signal_dimension == 1 else part.data)
        )
    try:
        return np.array(part)
    except ValueError:  # spectra of several lengths
        return np.concatenate([np.ravel(own) for own in part])[None, None]


def checked(
    parts: list[Any], count: int, examples: list[Any], energy: tuple[float, float] | None
) -> tuple[list[Array], list[Any]]:
    """Each signal's (count, channels), and one spectrum of each. `examples` are of earlier batches."""
    if not 0 < len(parts) <= _MOST_SIGNALS or len(examples) not in (0, len(parts)):
        raise ValueError(
            f"`measure` returned {len(parts)} signals, but must return "
            f"{len(examples) or f'1 to {_MOST_SIGNALS}'}."
        )
    values, new = [], []
    for number, part in enumerate(parts):
        own, name = values_of(part), "`measure` returned" + f", as signal {number + 1}," * (len(parts) > 1)
        if own.dtype.kind not in "biuf" or own.ndim not in (1, 2) or len(own) != count:
            raise ValueError(
                f"{name} {own.dtype} of shape {own.shape} for {count} positions. It must return numbers of "
                f"shape ({count}, channels), or ({count},) for an image."
            )
        require_channels((own := own.reshape(count, -1)).shape[1])
        values.append(own)
        new.append(_example(part, own[0], energy if not number else None))
        first = (examples or new)[number]
        before, now = (signal.axes_manager[-1].axis for signal in (first, new[number]))
        if not isinstance(part, hs.signals.BaseSignal) and len(before) == len(now):
            continue  # an array has no axis of its own
        require_same_settings(first, new[number])
        if len(before) != len(now) or np.abs(before - now).max() > 1e-3 * np.ptp(before) / len(before):
            raise ValueError(
                f"{name} another energy axis: {len(now)} channels from {now[0]:g} to {now[-1]:g}, after "
                f"{len(before)} from {before[0]:g} to {before[-1]:g}. Set the spectrometer back, and resume "
                "the run."
            )
    return values, examples or new


def require_same_settings(first: Any, later: Any) -> None:
    for key, name in _SETTINGS.items():
        before, now = (signal.metadata.get_item(key) for signal in (first, later))
        are_numbers = all(isinstance(value, int | float | np.number) for value in (before, now))
        if None not in (before, now) and not (
            np.isclose(before, now, 1e-3, 0) if are_numbers else before == now
        ):
            raise ValueError(
                f"The {name} is now {now}, and this run's is {before}. Set it back and resume the run, or "
                "start another."
            )


def _example(part: Any, first: Array, energy: tuple[float, float] | None) -> Any:
    axis = index_axis("Energy loss", len(first))
    if not isinstance(part, hs.signals.BaseSignal):
        part = hs.signals.Signal1D(first)
        axis |= {} if energy is None else {"offset": energy[0], "scale": energy[1], "units": "eV"}
    elif len(first) > 1:
        axis = axis_dicts(part.axes_manager.signal_axes)[-1]
    template = SignalCalibration(part, [], axis)
    return template.signal(first, [], [axis], template.full_type * (len(first) > 1))
