"""The instrument's flaws, for signals that were recorded together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._utils.types import Progress, no_progress
from .inputs import Measured
from .instrument.calibration import Calibration, calibrate, warn_of_scatter
from .instrument.corrections import Corrections
from .instrument.zero_loss import Peak, align_on_zero_loss, zero_loss_peak
from .joint_fit import strength
from .subspace.subspace import Subspace

_DETECTOR_FLAWS = ("energy_shift", "afterglow")


def calibrate_together(
    signals: Sequence[Measured],
    raws: Sequence[Subspace],
    flaws: tuple[str, ...],
    progress: Progress = no_progress,
) -> list[Calibration | None]:
    """The probe and the beam are one for all. Energy axis and afterglow are each spectrometer's own."""
    if not flaws:
        return [None] * len(signals)
    peaked = [_peak(own, raw) is not None for own, raw in zip(signals, raws, strict=True)]
    lead = peaked.index(True) if any(peaked) else int(np.argmax([strength(raw) for raw in raws]))
    leading = _calibrated(signals[lead], raws[lead], flaws, progress)
    common, own_flaws = leading.corrections, tuple(name for name in flaws if name in _DETECTOR_FLAWS)

    def beside(signal: Measured, raw: Subspace) -> Calibration:
        if signal.is_eels and signals[lead].is_eels:
            ratio = _dispersion(signals[lead]) / _dispersion(signal)
            corrections = replace(common, energy_shift=common.energy_shift * ratio)
            variances = (
                None if leading.alignment_variances is None else leading.alignment_variances * ratio**2
            )
            return replace(leading, corrections=corrections, alignment_variances=variances)
        alone = Calibration(Corrections.none(len(signal.scan_path)))
        if own_flaws and signal.scan_path.sequence is not None:
            placed = signal._replace(
                scan_path=replace(signal.scan_path, positions=common.positions(signal.scan_path))
            )
            # The current is sought again, so that it is not taken for these.
            alone = _calibrated(placed, raw, (*own_flaws, "current"), no_progress)
        own = {name: getattr(alone.corrections, name) for name in _DETECTOR_FLAWS}
        return replace(
            leading,
            corrections=replace(common, **own),
            energy_checked=alone.energy_checked,
            alignment_variances=alone.alignment_variances,
        )

    return [
        leading if number == lead else beside(*own)
        for number, own in enumerate(zip(signals, raws, strict=True))
    ]


def _peak(signal: Measured, raw: Subspace) -> Peak | None:
    return zero_loss_peak(raw.mean, signal.losses, signal.is_eels)


def _calibrated(signal: Measured, raw: Subspace, flaws: tuple[str, ...], progress: Progress) -> Calibration:
    alignment = None
    if "energy_shift" in flaws and signal.losses is not None and (peak := _peak(signal, raw)) is not None:
        alignment = align_on_zero_loss(signal.spectra, raw, signal.losses, peak, signal.scan_path.sequence)
    shifts, variances = alignment or (None, None)
    if signal.scan_path.sequence is None and not signal.scan_path.is_full_scan and shifts is None:
        warn_of_scatter(raw, signal.scan_path)
    calibration = calibrate(signal.spectra, raw, signal.scan_path, flaws, shifts, progress)
    return replace(calibration, alignment_variances=variances)


def _dispersion(signal: Measured) -> float:
    assert signal.losses is not None
    return float(signal.losses[-1] - signal.losses[0]) / max(len(signal.losses) - 1, 1)
