"""Turn what a user's `measure` returned into arrays, and check that it belongs to the run so far."""

from typing import Any

import hyperspy.api as hs
import numpy as np

from .._fitting.low_loss import EXPOSURES
from .._io import cubes, sampling
from .._io.signal_calibration import SignalCalibration, axis_dicts, index_axis
from .._utils.limits import require_channels
from .._utils.types import Array

_MOST_SIGNALS = 9  # their files are numbered with one digit
# Settings may differ by this fraction, and energies by this fraction of a channel, through rounding.
ROUNDING = 1e-3
FIELD = "Acquisition_instrument.TEM.scan_field"
#: What must not change in a run: its place in the metadata, and its name in a message.
_SETTINGS = {
    **{f"Acquisition_instrument.TEM.{key}": "exposure" for key in EXPOSURES},
    "Acquisition_instrument.TEM.beam_energy": "beam energy",
    FIELD: "field of view",
}
_TAKEN = "spectra_before_it"


def attach_spectra(failure: BaseException, taken: Any) -> None:
    """Let a `measure` that fails within a batch hand over the spectra that it has already taken."""
    setattr(failure, _TAKEN, taken)


def attached_spectra(failure: BaseException) -> Any:
    """Return what `attach_spectra` gave an exception, or None."""
    return getattr(failure, _TAKEN, None)


def split_into_signals(returned: Any, positions: int, known_signals: int) -> list[Any]:
    """Return one entry for each signal. `known_signals` is their number in earlier batches, or 0.

    A tuple always has an entry for each signal. A list may have that too, or one for each position.
    """
    if not isinstance(returned, tuple | list):
        return [returned]
    if isinstance(returned, tuple) or len(returned) != positions:
        return [_stack_positions(part) if isinstance(part, list) else part for part in returned]
    # The list is as long as the batch, so its entries must show what they are.
    if all(isinstance(entry, tuple) and not all(map(np.isscalar, entry)) for entry in returned):
        return [_stack_positions(list(part)) for part in zip(*returned, strict=True)]
    shapes = [copy_values(entry).shape for entry in returned]
    holds_lists_of_spectra = max(map(len, shapes)) > 1
    holds_images = known_signals == positions > 1 and set(shapes) == {(positions,)}
    return returned if holds_lists_of_spectra or holds_images else [_stack_positions(returned)]


def _stack_positions(entries: list[Any]) -> Any:
    """Join a HyperSpy signal for each position into one. NumPy can join any other entries later."""
    if not entries or not all(isinstance(entry, hs.signals.BaseSignal) for entry in entries):
        return entries
    # A stack of one would lack the axis of the positions, so one more is stacked and cut off again.
    return hs.stack([*entries, entries[0]], show_progressbar=False, stack_metadata=False).inav[: len(entries)]


def copy_values(part: Any) -> Array:
    """Return a signal's numbers as a new array, since a camera may fill its buffer again."""
    if isinstance(part, hs.signals.BaseSignal):
        data = sampling.cube_of(part) if part.axes_manager.signal_dimension == 1 else part.data
        return np.array(cubes.computed(data))
    try:
        return np.array(part)
    except ValueError:  # spectra of several lengths: keep their numbers, in a shape that will be refused
        return np.concatenate([np.ravel(spectrum) for spectrum in part])[None, None]


def check_batch(
    parts: list[Any], positions: int, examples: list[Any], energy: tuple[float, float] | None
) -> tuple[list[Array], list[Any]]:
    """Return each signal's values as (positions, channels), and one spectrum of each with its metadata.

    `examples` are such spectra from earlier batches, if there were any. `energy` calibrates a first signal
    that comes as a bare array.
    """
    if not 0 < len(parts) <= _MOST_SIGNALS or len(examples) not in (0, len(parts)):
        raise ValueError(
            f"`measure` returned {len(parts)} signals, but must return "
            f"{len(examples) or f'1 to {_MOST_SIGNALS}'}."
        )
    all_values = []
    new_examples = []
    for number, part in enumerate(parts):
        subject = f"`measure` returned, as signal {number + 1}," if len(parts) > 1 else "`measure` returned"
        values = copy_values(part)
        if values.dtype.kind not in "biuf" or values.ndim not in (1, 2) or len(values) != positions:
            raise ValueError(
                f"{subject} {values.dtype} of shape {values.shape} for {positions} positions. It must return "
                f"numbers of shape ({positions}, channels), or ({positions},) for an image."
            )
        values = values.reshape(positions, -1)
        require_channels(values.shape[1])
        example = _make_example(part, values[0], energy if number == 0 else None)
        # Of a bare array, only the number of channels can be checked.
        is_signal = isinstance(part, hs.signals.BaseSignal)
        if examples and (is_signal or example.data.shape != examples[number].data.shape):
            require_same_settings(examples[number], example)
            _require_same_axis(examples[number], example, subject)
        all_values.append(values)
        new_examples.append(example)
    return all_values, examples or new_examples


def _require_same_axis(first: Any, later: Any, subject: str) -> None:
    before = first.axes_manager[-1].axis
    now = later.axes_manager[-1].axis
    if len(before) != len(now) or np.abs(before - now).max() > ROUNDING * np.ptp(before) / len(before):
        raise ValueError(
            f"{subject} another energy axis: {len(now)} channels from {now[0]:g} to {now[-1]:g}, after "
            f"{len(before)} from {before[0]:g} to {before[-1]:g}. Set the spectrometer back, and resume "
            "the run."
        )


def require_same_settings(first: Any, later: Any) -> None:
    """Refuse a change of the exposure, the beam energy or the field, where both signals record it."""
    for key, name in _SETTINGS.items():
        before = first.metadata.get_item(key)
        now = later.metadata.get_item(key)
        if before is None or now is None:
            continue
        are_numbers = all(isinstance(value, int | float | np.number) for value in (before, now))
        is_same = np.isclose(before, now, rtol=ROUNDING, atol=0) if are_numbers else before == now
        if not is_same:
            raise ValueError(
                f"The {name} is now {now}, and this run's is {before}. Set it back and resume the run, or "
                "start another."
            )


def _make_example(part: Any, spectrum: Array, energy: tuple[float, float] | None) -> Any:
    """Return one spectrum as a signal, with the axis and the metadata of the batch that it came in."""
    is_image = len(spectrum) == 1
    axis = index_axis("Energy loss", len(spectrum))
    if not isinstance(part, hs.signals.BaseSignal):
        part = hs.signals.Signal1D(spectrum)
        if energy is not None:
            axis |= {"offset": energy[0], "scale": energy[1], "units": "eV"}
    elif not is_image:
        axis = axis_dicts(part.axes_manager.signal_axes)[-1]
    calibration = SignalCalibration(part, [], axis)
    return calibration.signal(spectrum, [], [axis], "" if is_image else calibration.full_type)
