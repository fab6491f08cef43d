"""How far the energy axis is off, by the zero-loss peak; and moving it by that much."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._reconstruction.inputs import Measured
from .._reconstruction.instrument.zero_loss import zero_loss_energy, zero_loss_peak
from .._reconstruction.subspace.spectra import some_spectra
from .low_loss import peak_of
from .state import FitState


def require_zero_loss(signals: Sequence[Measured]) -> None:
    means = (np.mean(some_spectra(signal.spectra), axis=0) for signal in signals)
    if not any(
        zero_loss_peak(mean, own.losses, own.is_eels) for mean, own in zip(means, signals, strict=True)
    ):
        raise ValueError(
            "`calibrate_energy` needs a zero-loss peak near 0 eV, and these spectra have none. Fit the "
            "low-loss signal with them, or set the axis's `offset` yourself."
        )


def with_energy_offset(fits: list[FitState], calibrate: bool) -> list[FitState]:
    """The first zero-loss peak speaks for all the EELS signals that were recorded with it."""
    low, peak = next(((own, peak) for own in fits if (peak := peak_of(own)) is not None), (None, None))
    if low is None or peak is None or (losses := low.template.energy_losses) is None:
        return fits
    offset = zero_loss_energy(low.cube.mean_spectrum, losses, peak)
    noted = {"zero_loss_energy": offset, "energy_calibrated": calibrate}
    return [
        replace(
            own,
            template=own.template.with_energies_moved(-offset) if calibrate else own.template,
            record=own.record | noted,
        )
        if own is low or own.template.is_eels
        else own
        for own in fits
    ]
