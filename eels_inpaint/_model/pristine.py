"""Find beam damage, and take it out of the spectra, so that all later steps see the sample at no dose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from .._instrument.calibration import Calibration, undoing
from .._instrument.coarse import coarse_energy_shifts
from .._instrument.corrections import CorrectedSpectra, Corrections, shifted, slope_along_energy
from .._instrument.damage import Damage, find_damage
from .._instrument.faint_changes import faint_changes
from .._instrument.visits import Visits
from .._subspace.spectra import projected
from .._subspace.subspace import Subspace
from .._support.threads import single_threaded_blas
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, collecting, warn
from .calibrations import calibrate_together
from .inputs import Measured, Settings
from .merged import raw_subspace

_MOST_COMPONENTS = 16
_SMALL_SHIFT, _VALENCE_SHIFT = 1.0, 3.0  # channels
_MUCH = 0.3  # of the whole change

Stage = tuple[list[Measured], list[Subspace], list[Calibration | None]]


@single_threaded_blas()
def before_the_beam(stage: Stage, settings: Settings) -> tuple[Stage, list[Damage | None]]:
    """The signals without their damage, with their subspaces and calibrations; and that damage."""
    signals, raws, calibrations = stage
    steady = [own and _steady(own, raw, signal.visits) for signal, raw, own in zip(*stage, strict=True)]
    currents = [own is not None and "current" in own.corrections.applied for own in calibrations]
    damages = list(map(_damage, signals, raws, steady, currents))
    if not any(damages):
        return stage, damages
    restored, subspaces = _without(signals, raws, steady, damages, settings)
    with collecting():
        calibrations = calibrate_together(restored, subspaces, settings.correct)
    for number, (damage, calibration) in enumerate(zip(damages, calibrations, strict=True)):
        if damage is not None and calibration is not None:
            damage = _damage(signals[number], raws[number], replace(calibration, changes=True)) or damage
            damages[number] = damage
            _warn_if_doubtful(damage)
    return (*_without(signals, raws, calibrations, damages, settings), calibrations), damages


def _steady(calibration: Calibration, raw: Subspace, visits: Visits) -> Calibration:
    """A loss of mass passes for a falling current at first, and a change of an edge for a small shift."""
    corrections = calibration.corrections
    shift, slope = corrections.energy_shift, slope_along_energy(raw.mean[None])[0] / raw.scale
    # Where places differ by what looks like a shift, as two valences do, one may as well turn into the other.
    like_sample = np.sum((raw.basis[raw.signal > 0] @ slope) ** 2) > np.sum(slope**2) / 2
    suspect = (
        visits.has_many_repeats
        and like_sample
        and 0 < np.ptp(shift) < _VALENCE_SHIFT
        and not calibration.by_zero_loss
    )
    if calibration.changes and not calibration.by_zero_loss and visits.sequence is not None:
        shift = coarse_energy_shifts(raw, visits.sequence) * shift.any()  # which goes by the edges alone
    kept = calibration.by_zero_loss or (np.ptp(shift) > _SMALL_SHIFT and not suspect)
    steady = replace(corrections, current=np.ones(len(shift)), energy_shift=shift * kept)
    return replace(calibration, corrections=steady, changes=bool(calibration.changes or suspect))


def _damage(
    signal: Measured, raw: Subspace, calibration: Calibration | None, has_current: bool = False
) -> Damage | None:
    """`has_current` tells whether a change of the beam current was found, and is still in the spectra."""
    if calibration is None:
        return None
    visits, corrections = signal.visits, calibration.corrections
    is_repeated = visits.time is not None and visits.has_many_repeats
    if not (calibration.changes or visits.passes is not None or is_repeated) or not raw.is_noisy:
        return None
    spectra, positions = (
        CorrectedSpectra(signal.spectra, undoing(corrections, raw)),
        corrections.positions(visits),
    )
    read = spectra if corrections.changes_spectra or len(raw.spikes) else signal.spectra
    basis = raw.basis[: min(raw.rank, _MOST_COMPONENTS)]
    faint, has_trend = faint_changes(read, raw, basis, visits, positions, has_current)
    if not (calibration.changes or has_trend or len(faint)):
        return None
    directions = linalg.orth(np.vstack([basis, faint, raw.mean / raw.scale]).T)
    dual = directions / raw.scale[:, None]
    (values,) = read.stream(partial(projected, onto=dual))[1]
    damage = find_damage(values - raw.mean @ dual, visits, positions)
    return damage and damage.in_channels(raw.mean, directions.T * raw.scale, dual)


@dataclass(frozen=True)
class _Restoring:
    """Takes the damage out of a block of spectra, as the instrument recorded it."""

    design: Array
    changes: Array
    corrections: Corrections

    def __call__(self, block: Array, rows: Array) -> Array:
        change, shift = self.design[rows] @ self.changes, self.corrections.energy_shift[rows]
        return (
            block
            - (shifted(change, -shift) if shift.any() else change) * self.corrections.current[rows, None]
        )


def _without(
    signals: list[Measured],
    raws: list[Subspace],
    calibrations: Sequence[Calibration | None],
    damages: list[Damage | None],
    settings: Settings,
) -> tuple[list[Measured], list[Subspace]]:
    signals, raws = list(signals), list(raws)
    for number, (damage, calibration) in enumerate(zip(damages, calibrations, strict=True)):
        if damage is not None and calibration is not None:
            signal, raw, changes = signals[number], raws[number], np.concatenate(damage.changes)
            restoring = _Restoring(
                damage.design.astype(np.float32), changes.astype(np.float32), calibration.corrections
            )
            signals[number] = signal._replace(spectra=CorrectedSpectra(signal.spectra, restoring))
            subspace = raw_subspace(signals[number], settings, least_noise=raw.least_noise)
            raws[number] = replace(subspace, non_negative=raw.non_negative)
    return signals, raws


def _warn_if_doubtful(damage: Damage) -> None:
    value, std = damage.critical_dose
    if (first := -np.expm1(-np.quantile(damage.dose, 0.02) / value)) > _MUCH:
        warn(
            f"The beam damages the sample so fast that even the first visits show {first:.0%} of the change. "
            "The sample before the beam is then a far extrapolation. Record more and quicker passes.",
            ReconstructionWarning,
        )
    elif std > value / 2:
        warn(
            "The spectra change with time, which was taken for beam damage and undone. The change is not "
            "seen to level off, so a drift of the instrument would look the same.",
            ReconstructionWarning,
            remedy="Look at `fit.damage`.",
            option="damage",
        )
