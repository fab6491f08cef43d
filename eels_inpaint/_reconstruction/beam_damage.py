"""Find beam damage, and take it out of the spectra, so that all later steps see the sample at zero dose.

1. `sample_change` says whether the sample changes, and whether that is damage. If not, nothing is done.
2. The law is fitted, and subtracted from the spectra.
3. The instrument is calibrated again, since its first calibration took a part of the damage for a falling
   current, a shift or a drift. Steps 2 and 3 alternate until the drift has settled.
4. If the first frame already shows most of the change, the data do not reach zero dose. That frame is then
   fitted by itself, in all signals that were recorded together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._utils.heap import trim_heap
from .._utils.threads import single_threaded_blas, slices
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, collecting, warn
from .calibrations import calibrate_together
from .frame_means import is_merged, raw_subspace
from .inputs import Measured, Settings
from .instrument.bad_frames import outlying_brightness
from .instrument.calibration import Calibration, undoing
from .instrument.coarse_drift import MOST_LEFT_BY_SHIFT, change_left_by_shift
from .instrument.corrections import CorrectedSpectra, Corrections, shifted
from .instrument.damage import (
    MOST_EXTRAPOLATED,
    Damage,
    first_measurements,
    fit_damage,
    misfit_of_a_usual_law,
)
from .instrument.epochs import Epochs
from .instrument.sample_change import Change, find_change
from .subspace.spectra import SelectedSpectra, Spectra, projected
from .subspace.subspace import Subspace

_MOST_ROUNDS = 4
_SAME_DRIFT = 0.1  # pixels rms. The law compares whole pixels, and hardly notices a smaller change
_SAME_CURRENT = 1e-3  # relative
_SAME_SHIFT = 0.02  # channels
_SETTLED_DRIFT = 0.5  # pixels rms. A further calibration is not worth its time for less


class Prepared(NamedTuple):
    """A signal, with all that is known of it before its maps are solved."""

    signal: Measured
    raw: Subspace
    calibration: Calibration | None
    damage: Damage | None = None
    changes: bool = False  # whether the sample changes in a way that stays in the result


@single_threaded_blas()
def judge_change(prepared: Prepared, seeks_odd_frames: bool = False) -> Change:
    """Whether one signal's sample changes, as far as the order of its scan can show."""
    signal, raw, calibration = prepared[:3]
    scan_path = signal.scan_path
    if (
        calibration is None
        or scan_path.stack.parameter
        or not (scan_path.is_series or calibration.random_order)
    ):
        return Change(is_notable=False)
    if scan_path.sequence is None or len((epochs := _epochs(prepared)).rows) < 2:
        return Change(is_notable=False)
    spectra = _corrected(signal, raw, calibration.corrections)
    return find_change(spectra, raw, scan_path, calibration.corrections, epochs, seeks_odd_frames)


@single_threaded_blas()
def undo_damage(signals: list[Prepared], changes: list[Change], settings: Settings) -> list[Prepared]:
    """The signals, which were recorded together, without their beam damage."""
    signals = list(map(_with_note_on_brightness, signals))
    signals = [one._replace(changes=change.is_notable) for one, change in zip(signals, changes, strict=True)]
    if "damage" not in settings.correct:
        return signals
    estimators = {
        number: _Estimator(signals[number], change.damage_directions)
        for number, change in enumerate(changes)
        if change.damage_directions is not None
    }
    estimators = {number: estimator for number, estimator in estimators.items() if estimator.start()}
    if not estimators:
        return signals

    def restored() -> list[Prepared]:
        return [estimators[n].restored(settings) if n in estimators else one for n, one in enumerate(signals)]

    for _ in range(_MOST_ROUNDS):
        calibrations = _calibrate_again(restored(), settings)
        moved = [estimator.refit(calibrations[number]) for number, estimator in estimators.items()]
        if max(moved) < _SETTLED_DRIFT:
            break

    extrapolated = max(estimator.damage.extrapolated for estimator in estimators.values())
    if extrapolated <= MOST_EXTRAPOLATED:
        return [one._replace(calibration=found) for one, found in zip(restored(), calibrations, strict=True)]
    _warn_of_fast_damage(extrapolated, signals[0].signal.scan_path.is_series)
    damages = [estimators[number].damage if number in estimators else None for number in range(len(signals))]
    return list(map(partial(_first_frame, settings=settings), signals, calibrations, damages))


def warn_of_sample_change() -> None:
    warn(
        "The spectra change with time in a way that was not corrected, as when the sample grows, moves or "
        "goes out of focus, or under beam damage that too few frames show. The result mixes its early and "
        "late states.",
        ReconstructionWarning,
        remedy="To see each state, call `reconstruct_frames(n)` on the signal that `eels_inpaint.load(file)` "
        "or `PartialEELSSpectrum.from_signal(signal)` gives.",
        option="reconstruct_frames",
    )


def _with_note_on_brightness(prepared: Prepared) -> Prepared:
    """A steady fall of the counts is taken for the current, but the user may know better."""
    calibration = prepared.calibration
    if calibration is None or not prepared.signal.scan_path.is_series:
        return prepared
    current = _epochs(prepared).means(calibration.corrections.current)
    if len(current) < 4 or not (np.diff(current) < 0).all():
        return prepared
    note = (
        "The counts fall from frame to frame, which was taken for the beam current. A loss of mass that is "
        "alike in all channels and materials would look the same."
    )
    return prepared._replace(calibration=replace(calibration, notes=(*calibration.notes, note)))


class _Estimator:
    """The damage of one signal, and the instrument's corrections under which it was last fitted."""

    damage: Damage

    def __init__(self, prepared: Prepared, directions: Array) -> None:
        assert prepared.calibration is not None
        self._prepared = prepared
        self._epochs = _epochs(prepared)
        self._spectra = directions.T * prepared.raw.scale
        self._dual = directions / prepared.raw.scale[:, None]
        # The calibration has taken any loss of mass for the current. Beside damage the two cannot be told
        # apart, so only a frame that stands out is put down to the current.
        found = prepared.calibration.corrections
        current = self._current_of_odd_frames(found.current)
        self._corrections = replace(found, current=current, energy_shift=_true_shift(prepared)).compact()

    def start(self) -> bool:
        """Fit a first law, and say whether there is one.

        A sample that changes can feign a drift, so the law is tried on a sample at rest too.
        """
        if "drift" in self._corrections.applied:
            at_rest = replace(self._corrections, drift=np.zeros_like(self._corrections.drift)).compact()
            scan_path = self._prepared.signal.scan_path
            values = self._corrected_values(at_rest)
            self._corrections = min(
                (self._corrections, at_rest),
                key=lambda tried: misfit_of_a_usual_law(values, scan_path, tried.positions(scan_path)),
            )
            del values
        return self._fit(self._corrections)

    def refit(self, calibration: Calibration) -> float:
        """Fit the law under a new calibration. Returns how far that has moved the positions, rms."""
        scan_path = self._prepared.signal.scan_path
        old, new = self._corrections, calibration.corrections
        moved = float((new.positions(scan_path) - old.positions(scan_path)).std(axis=0).max())
        is_same = (
            moved < _SAME_DRIFT
            and np.std(new.current - old.current) < _SAME_CURRENT
            and np.std(new.energy_shift - old.energy_shift) < _SAME_SHIFT
        )
        if not is_same:
            self._fit(new)
        return moved

    def restored(self, settings: Settings) -> Prepared:
        """The signal as the instrument would have recorded it of the pristine sample."""
        signal, raw, calibration = self._prepared[:3]
        restorer = _Restorer(self.damage, self._corrections)
        signal = signal._replace(spectra=CorrectedSpectra(signal.spectra, restorer))
        if is_merged(signal):
            subspace = _without_change(raw, self.damage, self._corrections.current)
        else:
            subspace = replace(raw_subspace(signal, settings, count=raw.count), non_negative=raw.non_negative)
        return Prepared(signal, subspace, calibration, self.damage)

    def _fit(self, corrections: Corrections) -> bool:
        """Fit the law under these corrections, and keep both if there is one."""
        signal, raw = self._prepared[:2]
        positions = corrections.positions(signal.scan_path)
        trim_heap(len(positions))
        damage = fit_damage(self._corrected_values(corrections), signal.scan_path, positions, self._epochs)
        if damage is not None:
            self.damage = damage.in_channels(raw.mean, self._spectra, self._dual)
            self._corrections = corrections
        return damage is not None

    def _corrected_values(self, corrections: Corrections) -> Array:
        """Each spectrum's centred coefficients. They are read anew each time, to save memory."""
        signal, raw = self._prepared[:2]
        only_shift = replace(Corrections.none(len(signal.scan_path)), energy_shift=corrections.energy_shift)
        read = partial(projected, onto=self._dual.astype(np.float32))
        values = _corrected(signal, raw, only_shift).stream(read)[1][0].astype(np.float32, copy=False)
        values /= corrections.current[:, None]
        values -= raw.mean @ self._dual
        return values

    def _current_of_odd_frames(self, current: Array) -> Array:
        gains = outlying_brightness(self._epochs.means(current), self._epochs.times)[self._epochs.numbers()]
        return gains / gains.mean()


@dataclass(frozen=True)
class _Restorer:
    """Takes the damage out of a block of spectra, at the current and the energy at which it was recorded."""

    damage: Damage
    corrections: Corrections

    def __call__(self, block: Array, rows: Array) -> Array:
        change = self.damage.change_in(rows)
        change *= self.corrections.current[rows, None]
        if (shift := self.corrections.energy_shift[rows]).any():
            change = shifted(change, -shift)
        return block - change


def _without_change(raw: Subspace, damage: Damage, current: Array) -> Subspace:
    """The subspace of a series once its damage is taken out, without reading its frames again."""
    onto = (raw.basis / raw.scale).T
    trim_heap(len(current))
    coefficients = raw.coefficients.copy()
    for block in slices(len(coefficients), 100_000):
        coefficients[block] -= current[block, None] * damage.change_in(block, onto)
    centre = coefficients.mean(axis=0, dtype=float)
    coefficients -= centre
    return replace(raw, mean=raw.mean + centre @ raw.basis * raw.scale, coefficients=coefficients)


def _calibrate_again(signals: Sequence[Prepared], settings: Settings) -> list[Calibration]:
    with collecting():  # the first calibration has said it all
        found = calibrate_together(
            [one.signal for one in signals], [one.raw for one in signals], settings.correct
        )
    return cast(list[Calibration], found)  # damage is among the corrections, so each has one


def _true_shift(prepared: Prepared) -> Array:
    """The first calibration's energy shift, unless it is a change of the edges that has feigned it."""
    assert prepared.calibration is not None
    shift = prepared.calibration.corrections.energy_shift
    if prepared.calibration.by_zero_loss or not shift.any():
        return shift
    is_true = change_left_by_shift(prepared.raw, prepared.signal.scan_path, shift) <= MOST_LEFT_BY_SHIFT
    return shift if is_true else np.zeros_like(shift)


def _first_frame(
    prepared: Prepared, calibration: Calibration, damage: Damage | None, settings: Settings
) -> Prepared:
    """The first frame alone, as it was measured. Its errors admit the change that the law puts before it."""
    signal, raw = prepared[:2]
    rows = first_measurements(signal.scan_path)
    scan_path = replace(signal.scan_path.select(rows), passes=None)
    signal = signal._replace(spectra=SelectedSpectra(signal.spectra, rows), scan_path=scan_path)
    calibration = calibration.select(rows)
    if damage is not None:
        before = damage.change_in(rows).mean(axis=0, keepdims=True, dtype=float)
        damage = damage._replace(shown_at=float(damage.dose[rows].mean()), errors=before, noise_gain=0.0)
    return Prepared(signal, raw_subspace(signal, settings, count=raw.count), calibration, damage)


def _warn_of_fast_damage(extrapolated: float, is_series: bool) -> None:
    first = "the first good frame" if is_series else "the start of the scan"
    warn(
        f"The beam damages the sample so fast that even the first visits show {min(extrapolated, 1):.0%} "
        f"of the change. The data do not reach back to zero dose, so the result is that of {first} alone. "
        "Record more and quicker passes.",
        ReconstructionWarning,
        remedy="`fit.damage.at(0)` extrapolates all the same.",
        option="damage",
    )


def _epochs(prepared: Prepared) -> Epochs:
    scan_path, calibration = prepared.signal.scan_path, prepared.calibration
    assert calibration is not None
    return Epochs.of(scan_path, can_be_cut=calibration.random_order or scan_path.passes is None)


def _corrected(signal: Measured, raw: Subspace, corrections: Corrections) -> Spectra:
    if corrections.changes_spectra or len(raw.spikes):
        return CorrectedSpectra(signal.spectra, undoing(corrections, raw))
    return signal.spectra
