"""Find beam damage, and take it out of the spectra, so that all later steps see the sample at no dose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._instrument.calibration import Calibration, undoing
from .._instrument.coarse import sharp_slopes, shift_explains_change
from .._instrument.comparison import products
from .._instrument.corrections import CorrectedSpectra, Corrections, shifted
from .._instrument.damage import Damage, find_damage
from .._instrument.dose import first_dose
from .._instrument.signs_of_damage import signs_of_damage
from .._instrument.visits import Visits
from .._subspace.spectra import Spectra, Totals
from .._subspace.subspace import Subspace
from .._support.threads import single_threaded_blas
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, collecting, warn
from .calibrations import calibrate_together
from .inputs import Measured, Settings
from .merged import raw_subspace

_SMALL_SHIFT, _VALENCE_SHIFT = 1.0, 3.0  # channels
_BETWEEN_PLACES = 0.3  # of a shift in time
_MUCH = 0.3  # of the whole change
_MOST_ROUNDS, _SETTLED = 4, 0.5  # the latter in pixels

Stage = tuple[list[Measured], list[Subspace], list[Calibration | None]]


@single_threaded_blas()
def before_the_beam(stage: Stage, settings: Settings) -> tuple[Stage, list[Damage | None]]:
    """The signals without their damage, with their subspaces and calibrations; and that damage."""
    signals, raws, calibrations = stage
    suspects = list(map(_suspected, *stage))
    damages = [own.first_damage() if own else None for own in suspects]
    if not any(damages):
        return stage, damages
    undone = [own.steady if own else None for own in suspects]
    for _ in range(_MOST_ROUNDS):
        earlier, calibrations = (
            calibrations,
            _calibrated(*_without(signals, raws, undone, damages, settings), settings),
        )
        undone = [own.corrections if own else None for own in calibrations]
        damages = [
            (suspect.damage(own) or damage) if suspect and own and damage else damage
            for suspect, own, damage in zip(suspects, undone, damages, strict=True)
        ]
        # A law that was fitted at wrong positions has taken in a part of the drift.
        if not any(map(_has_moved, earlier, calibrations)):
            break
    for suspect, damage in zip(suspects, damages, strict=True):
        if suspect and damage:
            _warn_if_doubtful(damage, suspect.may_be_current)
    return (*_without(signals, raws, undone, damages, settings), calibrations), damages


def _calibrated(
    signals: list[Measured], raws: list[Subspace], settings: Settings
) -> list[Calibration | None]:
    with collecting():
        calibrations = calibrate_together(signals, raws, settings.correct)
    if not (visits := signals[0].visits).is_series:
        return calibrations  # In one scan the shift may be jitter, which no mean spectrum shows.
    return [own and _believed(own, raw, visits) for own, raw in zip(calibrations, raws, strict=True)]


def _has_moved(before: Calibration | None, after: Calibration | None) -> bool:
    if before is None or after is None:
        return False
    return bool((after.corrections.drift - before.corrections.drift).std(axis=0).max() > _SETTLED)


@dataclass(frozen=True)
class _Suspect:
    """A signal with signs of damage."""

    signal: Measured
    raw: Subspace
    steady: Corrections  # those of the instrument that damage cannot have feigned, but for the drift
    directions: Array
    may_be_current: bool

    def first_damage(self) -> Damage | None:
        tried = [self.steady, _at_rest(self.steady)] if "drift" in self.steady.applied else [self.steady]
        return min(filter(None, map(self.damage, tried)), key=lambda damage: damage.misfit, default=None)

    def damage(self, corrections: Corrections) -> Damage | None:
        raw, visits, dual = self.raw, self.signal.visits, self.directions / self.raw.scale[:, None]
        spectra = _corrected(self.signal, raw, corrections)
        (values,) = spectra.stream(partial(_centred, onto=dual, mean=raw.mean))[1]
        damage = find_damage(values, visits, corrections.positions(visits))
        return damage and damage.in_channels(raw.mean, self.directions.T * raw.scale, dual)


def _at_rest(corrections: Corrections) -> Corrections:
    """A sample that changes can feign a drift."""
    return replace(corrections, drift=np.zeros_like(corrections.drift))


def _centred(block: Array, rows: Array, *, onto: Array, mean: Array) -> Totals:
    return [], [(block @ onto - mean @ onto).astype(np.float32)]


def _suspected(signal: Measured, raw: Subspace, calibration: Calibration | None) -> _Suspect | None:
    visits = signal.visits
    if calibration is None or visits.sequence is None or not raw.is_noisy:
        return None
    if not (calibration.changes or calibration.corrections.changes_spectra or visits.is_series):
        return None
    may_drift = not _may_be_valence(calibration, raw, visits)
    found = _believed(calibration, raw, visits).corrections
    shift = found.energy_shift * may_drift
    found = replace(found, energy_shift=shift)
    seek = partial(signs_of_damage, _corrected(signal, raw, found), raw, visits, may_drift=may_drift)
    signs = seek(replace(calibration, corrections=found))
    if signs is None and calibration.changes and "drift" in found.applied:
        signs = seek(replace(calibration, corrections=_at_rest(found)))
    if signs is None:
        return None
    # A loss of mass passes for a falling current at first, and a change of an edge for a small shift.
    shift = shift * (calibration.by_zero_loss or np.ptp(shift) > _SMALL_SHIFT)
    steady = replace(found, current=np.ones(len(visits)), energy_shift=shift)
    return _Suspect(signal, raw, steady, signs.directions, not (signs.in_shape or calibration.changes))


def _believed(calibration: Calibration, raw: Subspace, visits: Visits) -> Calibration:
    """Without an energy shift that a change of the edges may have feigned."""
    shift = calibration.corrections.energy_shift
    if calibration.by_zero_loss or not shift.any() or shift_explains_change(raw, visits, shift):
        return calibration
    return replace(calibration, corrections=replace(calibration.corrections, energy_shift=0 * shift))


def _may_be_valence(calibration: Calibration, raw: Subspace, visits: Visits) -> bool:
    """Where places differ by what looks like a shift, as two valences do, one may turn into the other."""
    shift = calibration.corrections.energy_shift
    if calibration.by_zero_loss or not visits.has_many_repeats or np.ptp(shift) > _VALENCE_SHIFT:
        return False
    slope = sharp_slopes(raw.mean, raw)  # A background's own slope looks like a thickness.
    # A drift within a raster also lets places differ, but by far less than the passes do.
    strong = raw.basis[raw.signal > (_BETWEEN_PLACES * shift.std()) ** 2 * (slope @ slope)]
    return bool(shift.any() and np.sum((strong @ slope) ** 2) > slope @ slope / 2)


def _corrected(signal: Measured, raw: Subspace, corrections: Corrections) -> Spectra:
    if corrections.changes_spectra or len(raw.spikes):
        return CorrectedSpectra(signal.spectra, undoing(corrections, raw))
    return signal.spectra


@dataclass(frozen=True)
class _Restoring:
    """Takes the damage out of a block of spectra, as the instrument recorded it."""

    damage: Damage
    corrections: Corrections

    def __call__(self, block: Array, rows: Array) -> Array:
        damage, shift = self.damage, self.corrections.energy_shift[rows]
        shapes = damage.course.laws(damage.dose[rows], len(damage.changes))
        design = products(shapes, damage.make_up[rows]) * self.corrections.current[rows, None]
        change = design.astype(np.float32) @ np.concatenate(damage.changes, dtype=np.float32)
        return block - (shifted(change, -shift) if shift.any() else change)


def _without(
    signals: list[Measured],
    raws: list[Subspace],
    corrections: Sequence[Corrections | None],
    damages: list[Damage | None],
    settings: Settings,
) -> tuple[list[Measured], list[Subspace]]:
    signals, raws = list(signals), list(raws)
    for number, (damage, own) in enumerate(zip(damages, corrections, strict=True)):
        if damage is not None and own is not None:
            signal, raw, restoring = signals[number], raws[number], _Restoring(damage, own)
            signals[number] = signal._replace(spectra=CorrectedSpectra(signal.spectra, restoring))
            subspace = raw_subspace(signals[number], settings, count=raw.count)
            raws[number] = replace(subspace, non_negative=raw.non_negative)
    return signals, raws


def _warn_if_doubtful(damage: Damage, may_be_current: bool) -> None:
    value, std = damage.critical_dose
    if (first := -np.expm1(-((first_dose(damage.dose) / value) ** damage.course.power))) > _MUCH:
        warn(
            f"The beam damages the sample so fast that even the first visits show {first:.0%} of the change. "
            "The sample before the beam is then a far extrapolation. Record more and quicker passes.",
            ReconstructionWarning,
        )
    elif may_be_current:
        warn(
            "The spectra change with time in brightness alone, which was taken for a change of mass under "
            "the beam. A steady change of the beam current would look the same. Either way, the result "
            "shows the start of the scan.",
            ReconstructionWarning,
            remedy="Look at `fit.damage`.",
            option="damage",
        )
    elif std > value / 2:
        warn(
            "The spectra change with time, which was taken for beam damage and undone. The change is not "
            "seen to level off, so a drift of the instrument would look the same.",
            ReconstructionWarning,
            remedy="Look at `fit.damage`.",
            option="damage",
        )
