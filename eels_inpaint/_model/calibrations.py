"""The instrument's flaws, for signals that were recorded together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._instrument.calibration import Calibration, calibrate, warn_of_scatter
from .._instrument.corrections import Corrections
from .._instrument.zero_loss import zero_loss_width
from .._subspace.subspace import Subspace
from .._support.types import Progress, no_progress
from .inputs import Measured
from .together import strength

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
    peaked = [
        own.losses is not None and bool(zero_loss_width(raw.mean, own.losses))
        for own, raw in zip(signals, raws, strict=True)
    ]
    lead = peaked.index(True) if any(peaked) else int(np.argmax([strength(raw) for raw in raws]))
    leading = _calibrated(signals[lead], raws[lead], flaws, progress)
    common, own_flaws = leading.corrections, tuple(name for name in flaws if name in _DETECTOR_FLAWS)

    def corrections(signal: Measured, raw: Subspace) -> Corrections:
        if signal.is_eels and signals[lead].is_eels:
            return replace(
                common, energy_shift=common.energy_shift * _dispersion(signals[lead]) / _dispersion(signal)
            )
        if not own_flaws or signal.visits.sequence is None:
            return replace(common, energy_shift=np.zeros(len(common.current)), afterglow=0.0)
        placed = signal._replace(visits=replace(signal.visits, positions=common.positions(signal.visits)))
        # The current is sought again, so that it is not taken for these.
        alone = _calibrated(placed, raw, (*own_flaws, "current"), no_progress).corrections
        return replace(common, energy_shift=alone.energy_shift, afterglow=alone.afterglow)

    return [
        leading if number == lead else replace(leading, corrections=corrections(*own))
        for number, own in enumerate(zip(signals, raws, strict=True))
    ]


def _calibrated(signal: Measured, raw: Subspace, flaws: tuple[str, ...], progress: Progress) -> Calibration:
    if signal.visits.sequence is not None:
        return calibrate(signal.spectra, raw, signal.visits, flaws, signal.losses, progress)
    if not signal.visits.is_full_scan:
        warn_of_scatter(raw, signal.visits)
    if signal.visits.is_full_scan:
        note = "In a raster, slow changes of the instrument cannot be told from the sample."
    else:
        note = "The visiting order is unknown, so no flaw could be sought. Load the data with `scan`."
    return Calibration(Corrections.none(len(signal.visits)), (note,))


def _dispersion(signal: Measured) -> float:
    assert signal.losses is not None
    return float(signal.losses[-1] - signal.losses[0]) / max(len(signal.losses) - 1, 1)
