"""Take the beam damage out of the spectra, so that all later steps see the sample at zero dose.

A measurement i that had received the dose Dᵢ reads

    yᵢ = currentᵢ · shiftᵢ( pristine(xᵢ) + change(Dᵢ, composition at xᵢ) ) + noise.

The change saturates with the dose, as 1 − exp(−D / D₀) with a few further terms. `instrument.damage` fits
that law to the *epochs*, which are the frames of a series or stretches of one scan. The law competes with the
instrument's drift, current and energy shift for the same signal, so the two are fitted in turn (backfitting):

1. `judge_change` says whether the sample changes, and whether that is damage. If not, nothing is done.
2. The law is fitted, and subtracted from the spectra.
3. The instrument is calibrated again, since its first calibration took a part of the damage for a falling
   current, a shift or a drift. Steps 2 and 3 alternate until the drift has settled, for a few rounds at most.
   If no law is found under a new calibration, the damage is left in the spectra, with a warning.
4. If the first frame already shows most of the change, the data do not reach zero dose. That frame is then
   fitted by itself, in all signals that were recorded together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from .._utils.limits import trim_heap
from .._utils.threads import single_threaded_blas, slices
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, collecting, warn
from .frame_means import is_averaged, raw_subspace
from .inputs import Measured, Prepared, Settings
from .instrument.bad_frames import outlying_brightness
from .instrument.calibration import Calibration, corrector_for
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
from .joint_fit import calibrate_together
from .subspace.spectra import SelectedSpectra, Spectra, projected
from .subspace.subspace import Subspace

_MOST_ROUNDS = 4  # of the backfitting. Each costs a calibration
_SETTLED_DRIFT = 0.5  # pixels rms. A further round is not worth its time once the positions move by less
# The law is not fitted again for smaller changes of the corrections than these, which it hardly notices.
_SAME_DRIFT = 0.1  # pixels rms; the law compares whole pixels
_SAME_CURRENT = 1e-3  # relative, rms
_SAME_SHIFT = 0.02  # channels rms
_LEAST_FALLING_FRAMES = 4  # three fall in order by chance once in six times, and four once in 24


@single_threaded_blas()
def judge_change(prepared: Prepared, seeks_odd_frames: bool = False) -> Change:
    """Whether one signal's sample changes, as far as the order of its scan can show."""
    scan_path = prepared.signal.scan_path
    calibration = prepared.calibration
    if calibration is None or scan_path.sequence is None or scan_path.stack.parameter:
        return Change(is_notable=False)
    # In one raster, a change with time looks like a change with the place.
    if not (scan_path.is_series or calibration.random_order):
        return Change(is_notable=False)
    epochs = _cut_into_epochs(prepared)
    if len(epochs.rows) < 2:
        return Change(is_notable=False)
    spectra = _corrected_spectra(prepared.signal, prepared.raw, calibration.corrections)
    return find_change(spectra, prepared.raw, scan_path, calibration.corrections, epochs, seeks_odd_frames)


@single_threaded_blas()
def undo_damage(signals: list[Prepared], changes: list[Change], settings: Settings) -> list[Prepared]:
    """Restore signals that were recorded together. `changes` has the verdict of `judge_change` on each."""
    signals = [
        _note_falling_counts(one)._replace(sample_changes=change.is_notable)
        for one, change in zip(signals, changes, strict=True)
    ]
    if "damage" not in settings.correct:
        return signals
    directions = {
        index: change.damage_directions
        for index, change in enumerate(changes)
        if change.damage_directions is not None
    }
    return _backfit(signals, directions, settings)


def _backfit(signals: list[Prepared], directions: dict[int, Array], settings: Settings) -> list[Prepared]:
    """Steps 2 to 4. `directions` has those of the damage, by the index of each signal that shows some."""
    fitters = {index: _LawFitter(signals[index], each) for index, each in directions.items()}
    laws = {index: law for index, law in fitters.items() if law.start()}
    if not laws:
        return signals

    def restore_all() -> list[Prepared]:
        return [laws[index].restore(settings) if index in laws else one for index, one in enumerate(signals)]

    for _ in range(_MOST_ROUNDS):
        calibrations = _calibrate_again(restore_all(), settings)
        refits = {index: law.refit(calibrations[index].corrections) for index, law in laws.items()}
        displacements = {index: moved for index, moved in refits.items() if moved is not None}
        if len(displacements) < len(laws):
            # The new calibration rests on a law that it does not bear out, so neither is kept.
            return _backfit(signals, {index: directions[index] for index in displacements}, settings)
        displacement = max(displacements.values())
        if displacement < _SETTLED_DRIFT:
            break
    else:
        _warn_of_unsettled_drift(displacement)

    extrapolated = max(law.damage.extrapolated for law in laws.values())
    if extrapolated <= MOST_EXTRAPOLATED:
        return [one._replace(calibration=new) for one, new in zip(restore_all(), calibrations, strict=True)]
    _warn_of_fast_damage(extrapolated, signals[0].signal.scan_path.is_series)
    return [
        _keep_first_frame(one, calibrations[index], laws[index].damage if index in laws else None, settings)
        for index, one in enumerate(signals)
    ]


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


def _note_falling_counts(prepared: Prepared) -> Prepared:
    """Add a note if the counts fall steadily. That is taken for the current, but the user may know better."""
    calibration = prepared.calibration
    if calibration is None or not prepared.signal.scan_path.is_series:
        return prepared
    current = _cut_into_epochs(prepared).means(calibration.corrections.current)
    if len(current) < _LEAST_FALLING_FRAMES or not (np.diff(current) < 0).all():
        return prepared
    note = (
        "The counts fall from frame to frame, which was taken for the beam current. A loss of mass that is "
        "alike in all channels and materials would look the same."
    )
    return prepared._replace(calibration=replace(calibration, notes=(*calibration.notes, note)))


class _LawFitter:
    """The damage law of one signal, and the instrument's corrections under which it was last fitted."""

    damage: Damage

    def __init__(self, prepared: Prepared, directions: Array) -> None:
        """`directions` (channels, some) are whitened and orthonormal, and span the sample and its damage."""
        self._prepared = prepared
        self._signal = prepared.signal
        self._raw = prepared.raw
        self._epochs = _cut_into_epochs(prepared)
        self._to_channels = directions.T * prepared.raw.scale
        self._to_coefficients = directions / prepared.raw.scale[:, None]
        # The calibration has taken any loss of mass for the current. Beside damage the two cannot be told
        # apart, so only a frame that stands out is put down to the current.
        current = self._current_of_odd_frames(prepared.corrections.current)
        shift = _credible_shift(prepared)
        self._corrections = replace(prepared.corrections, current=current, energy_shift=shift).compact()

    def start(self) -> bool:
        """Fit a first law, and say whether there is one.

        A sample that changes can feign a drift, so the law is tried on a sample at rest too.
        """
        if "drift" in self._corrections.applied:
            at_rest = replace(self._corrections, drift=np.zeros_like(self._corrections.drift)).compact()
            scan_path = self._signal.scan_path
            values = self._read_coefficients(at_rest)
            self._corrections = min(
                (self._corrections, at_rest),
                key=lambda tried: misfit_of_a_usual_law(values, scan_path, tried.positions(scan_path)),
            )
            del values
        return self._fit(self._corrections)

    def refit(self, corrections: Corrections) -> float | None:
        """Fit the law under new corrections.

        Returns how far they move the positions, in pixels rms, or None if there is no law under them.
        """
        scan_path = self._signal.scan_path
        old = self._corrections
        displacement = float((corrections.positions(scan_path) - old.positions(scan_path)).std(axis=0).max())
        is_same = (
            displacement < _SAME_DRIFT
            and np.std(corrections.current - old.current) < _SAME_CURRENT
            and np.std(corrections.energy_shift - old.energy_shift) < _SAME_SHIFT
        )
        if is_same or self._fit(corrections):
            return displacement
        return None

    def restore(self, settings: Settings) -> Prepared:
        """The signal as the instrument would have recorded it of the pristine sample."""
        remover = _DamageRemover(self.damage, self._corrections)
        signal = self._signal._replace(spectra=CorrectedSpectra(self._signal.spectra, remover))
        if is_averaged(signal, settings):
            subspace = _subtract_from_subspace(self._raw, self.damage, self._corrections.current)
        else:
            subspace = raw_subspace(signal, settings, count=self._raw.count)
            subspace = replace(subspace, non_negative=self._raw.non_negative)
        return Prepared(signal, subspace, self._prepared.calibration, self.damage)

    def _fit(self, corrections: Corrections) -> bool:
        """Fit the law under these corrections. If there is one, keep both, and return True."""
        scan_path = self._signal.scan_path
        positions = corrections.positions(scan_path)
        trim_heap(len(positions))
        damage = fit_damage(self._read_coefficients(corrections), scan_path, positions, self._epochs)
        if damage is None:
            return False
        self.damage = damage.in_channels(self._raw.mean, self._to_channels, self._to_coefficients)
        self._corrections = corrections
        return True

    def _read_coefficients(self, corrections: Corrections) -> Array:
        """(rows, directions) the centred coefficients of the corrected spectra, read anew to save memory."""
        only_shift = replace(
            Corrections.none(len(corrections.current)), energy_shift=corrections.energy_shift
        )
        spectra = _corrected_spectra(self._signal, self._raw, only_shift)
        _, (values,) = spectra.stream(partial(projected, onto=self._to_coefficients.astype(np.float32)))
        values = values.astype(np.float32, copy=False)
        values /= corrections.current[:, None]
        values -= self._raw.mean @ self._to_coefficients
        return values

    def _current_of_odd_frames(self, current: Array) -> Array:
        """A trace of the current that is flat, but for the frames whose brightness is an outlier."""
        gains = outlying_brightness(self._epochs.means(current), self._epochs.times)[self._epochs.numbers()]
        return gains / gains.mean()


@dataclass(frozen=True)
class _DamageRemover:
    """Takes the damage out of a block of spectra, at the current and the energy at which it was recorded."""

    damage: Damage
    corrections: Corrections

    def __call__(self, block: Array, rows: Array) -> Array:
        change = self.damage.change_in(rows)
        change *= self.corrections.current[rows, None]
        shift = self.corrections.energy_shift[rows]
        if shift.any():
            change = shifted(change, -shift)
        return block - change


def _subtract_from_subspace(raw: Subspace, damage: Damage, current: Array) -> Subspace:
    """The subspace of a series once its damage is taken out, without reading its frames again."""
    to_coefficients = (raw.basis / raw.scale).T
    trim_heap(len(current))
    coefficients = raw.coefficients.copy()
    for block in slices(len(coefficients), 100_000):
        coefficients[block] -= current[block, None] * damage.change_in(block, to_coefficients)
    centre = coefficients.mean(axis=0, dtype=float)
    coefficients -= centre
    return replace(raw, mean=raw.mean + centre @ raw.basis * raw.scale, coefficients=coefficients)


def _calibrate_again(signals: Sequence[Prepared], settings: Settings) -> list[Calibration]:
    measured = [one.signal for one in signals]
    with collecting():  # the first calibration has given the warnings
        calibrations = calibrate_together(measured, [one.raw for one in signals], settings.correct)
    return cast(list[Calibration], calibrations)  # damage is among the artefacts, so none is None


def _credible_shift(prepared: Prepared) -> Array:
    """The first calibration's energy shift, or none if it is a change of the edges that has feigned it.

    A zero-loss peak needs no such check, and for a series the calibration has made it already.
    """
    assert prepared.calibration is not None
    scan_path = prepared.signal.scan_path
    shift = prepared.corrections.energy_shift
    if prepared.calibration.by_zero_loss or scan_path.is_series or not shift.any():
        return shift
    aligns_the_edges = change_left_by_shift(prepared.raw, scan_path, shift) <= MOST_LEFT_BY_SHIFT
    return shift if aligns_the_edges else np.zeros_like(shift)


def _keep_first_frame(
    prepared: Prepared, calibration: Calibration, damage: Damage | None, settings: Settings
) -> Prepared:
    """The first frame alone, as it was measured. Its errors admit the change that the law puts before it."""
    signal = prepared.signal
    rows = first_measurements(signal.scan_path)
    scan_path = replace(signal.scan_path.select(rows), passes=None)
    signal = signal._replace(spectra=SelectedSpectra(signal.spectra, rows), scan_path=scan_path)
    if damage is not None:
        change_before = damage.change_in(rows).mean(axis=0, keepdims=True, dtype=float)
        dose = float(damage.dose[rows].mean())
        damage = damage._replace(shown_at=dose, errors=change_before)
    raw = raw_subspace(signal, settings, count=prepared.raw.count)
    return Prepared(signal, raw, calibration.select(rows), damage)


def _warn_of_unsettled_drift(displacement: float) -> None:
    warn(
        "The drift and the beam damage could not be told apart well: in the last round of fitting them in "
        f"turn, the positions still moved by {displacement:.1f} pixels. Part of either may remain in the "
        "result, and the error bars do not cover that.",
        ReconstructionWarning,
    )


def _warn_of_fast_damage(extrapolated: float, is_series: bool) -> None:
    first = "the first good frame" if is_series else "the start of the scan"
    warn(
        f"The beam damages the sample so fast that even the first spectra show {min(extrapolated, 1):.0%} "
        f"of the change. The data do not reach back to zero dose, so the result is that of {first} alone. "
        "Record more and quicker passes.",
        ReconstructionWarning,
        remedy="`fit.damage.at(0)` extrapolates all the same.",
        option="damage",
    )


def _cut_into_epochs(prepared: Prepared) -> Epochs:
    assert prepared.calibration is not None
    scan_path = prepared.signal.scan_path
    return Epochs.of(scan_path, can_be_cut=prepared.calibration.random_order or scan_path.passes is None)


def _corrected_spectra(signal: Measured, raw: Subspace, corrections: Corrections) -> Spectra:
    """The spectra without their large spikes, at the mean current and energy."""
    if corrections.changes_spectra or len(raw.spikes):
        return CorrectedSpectra(signal.spectra, corrector_for(corrections, raw))
    return signal.spectra
