"""A fit's low loss: its own, that of a signal that was fitted with it, or one that is given."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.low_loss import LowLoss, incident_counts, low_loss_of
from .._reconstruction.instrument.zero_loss import Peak, zero_loss_peak
from .._utils.types import Array
from .._utils.warnings import Caution
from .state import FitState

EXPOSURES = ("Detector.EELS.dwell_time", "Detector.EELS.exposure", "dwell_time", "exposure")


def peak_of(fit_state: FitState) -> Peak | None:
    template = fit_state.template
    return zero_loss_peak(fit_state.cube.mean_spectrum, template.energy_losses, template.is_eels)


def own_low_loss(fit_state: FitState) -> LowLoss:
    if (peak := peak_of(fit_state)) is None:
        raise ValueError(
            Caution(
                "The thickness needs a zero-loss peak near 0 eV, and this fit has none. Check the energy "
                "axis.",
                "Or give the `low_loss`.",
                "low_loss",
            )
        )
    low_loss, energies = low_loss_of(fit_state.cube, peak), fit_state.cube.energies
    return low_loss | {
        "beam": low_loss["beam"] * (energies[1] - energies[0]) / fit_state.channel_width,
        "exposure": np.array([exposure(fit_state.template.source.metadata)]),
    }


def exposure(metadata: Any) -> float:
    """In seconds; NaN if it is not known."""
    for key in EXPOSURES:
        value = metadata.get_item(f"Acquisition_instrument.TEM.{key}")
        if isinstance(value, int | float | np.number) and value > 0:
            return float(value)
    return np.nan


def beam(fit_state: FitState, low_loss: LowLoss) -> Array | None:
    """Each pixel's count of incident electrons in the exposure of `fit_state`, if that is known."""
    if "beam" not in low_loss:
        return None
    if peak_of(fit_state) is not None:
        return incident_counts(low_loss)
    ratio = exposure(fit_state.template.source.metadata) / low_loss["exposure"][0]
    return ratio * incident_counts(low_loss) if np.isfinite(ratio) else None


def with_shared_low_loss(fits: list[FitState]) -> list[FitState]:
    """Of several fits, the first that has a zero-loss peak gives its thickness to the others."""
    low = next((fit for fit in fits if len(fits) > 1 and peak_of(fit) is not None), None)
    if low is None:
        return fits
    shared = own_low_loss(low)
    return [fit if fit is low else replace(fit, low_loss=shared) for fit in fits]
