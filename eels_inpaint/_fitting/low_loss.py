"""Where a fit's low loss comes from: its own zero-loss peak, or a signal that was fitted with it."""

from dataclasses import replace

import numpy as np
from hyperspy.misc.utils import DictionaryTreeBrowser

from .._analysis.low_loss import LowLoss
from .._reconstruction.instrument.zero_loss import Peak, zero_loss_peak
from .._utils.types import Array
from .._utils.warnings import Caution
from .state import FitState

#: Where readers put the time of each spectrum, under ``Acquisition_instrument.TEM``. The first found counts.
EXPOSURES = ("Detector.EELS.dwell_time", "Detector.EELS.exposure", "dwell_time", "exposure")


def zero_loss_peak_of(fit_state: FitState) -> Peak | None:
    """The zero-loss peak of a fit's mean spectrum, or None if it has none."""
    template = fit_state.template
    return zero_loss_peak(fit_state.cube.mean_spectrum, template.energy_losses, template.is_eels)


def analyse_low_loss(fit_state: FitState) -> LowLoss:
    """Analyse a fit that holds a zero-loss peak. Raises ValueError if it holds none."""
    peak = zero_loss_peak_of(fit_state)
    if peak is None:
        cause = (
            "The thickness needs a zero-loss peak near 0 eV, and this fit has none. Check the energy axis."
        )
        raise ValueError(Caution(cause, "Or give the `low_loss`.", "low_loss"))
    low_loss = LowLoss.from_cube(fit_state.cube, peak)
    # A sum over channels is a count only if the signal is binned. A density must be multiplied by the step.
    step = fit_state.cube.energies[1] - fit_state.cube.energies[0]
    return replace(
        low_loss,
        total_counts=low_loss.total_counts * step / fit_state.channel_width,
        exposure=exposure(fit_state.template.source.metadata),
    )


def exposure(metadata: DictionaryTreeBrowser) -> float:
    """The time of each spectrum in seconds, or NaN if the metadata do not give it."""
    for key in EXPOSURES:
        value = metadata.get_item(f"Acquisition_instrument.TEM.{key}")
        if isinstance(value, int | float | np.number) and value > 0:
            return float(value)
    return np.nan


def beam(fit_state: FitState, low_loss: LowLoss | None) -> Array | None:
    """(pixels,) the counts of incident electrons during the fit's exposure, or None if they are not known."""
    counts = None if low_loss is None else low_loss.incident_counts
    if low_loss is None or counts is None or zero_loss_peak_of(fit_state) is not None:
        return counts
    exposure_ratio = exposure(fit_state.template.source.metadata) / low_loss.exposure
    return exposure_ratio * counts if np.isfinite(exposure_ratio) else None


def with_shared_low_loss(fits: list[FitState]) -> list[FitState]:
    """Give the low loss of the first fit that has a zero-loss peak to the others that were made with it."""
    if len(fits) == 1:
        return fits
    source = next((fit for fit in fits if zero_loss_peak_of(fit) is not None), None)
    if source is None:
        return fits
    low_loss = analyse_low_loss(source)
    return [fit if fit is source else replace(fit, low_loss=low_loss) for fit in fits]
