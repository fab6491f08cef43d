"""Maps of a window, a peak, and a ratio; and a region's spectrum."""

from typing import Any

import numpy as np

from ..._analysis.background import removal_for
from ..._analysis.fine_structure.misalignment import widen_map_errors
from ..._analysis.fine_structure.peaks import (
    Smoothing,
    peak_positions,
    ratio_of,
    smoothing_for,
    window_counts,
)
from ..._analysis.propagation import Quantity, say_blank
from ..._fitting.cautions import caution, energy_doubt
from ..._fitting.state import FitState
from ..._fitting.windows import (
    background_weights,
    one_window,
    require_spectra,
    window_bounds,
    window_record,
    window_weights,
)
from ..._io.signal_calibration import SignalCalibration, axis_dicts, index_axis
from ..._reconstruction.cube import FittedCube
from ..._utils.estimate import Estimate
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, warn
from .estimates import shown
from .regions import region_weights

_LEAST_PEAK_CHANNELS = 5


def window_map(fit_state: FitState, window: Any, background: Any, along: Any) -> Estimate:
    template = require_spectra(fit_state.template)
    record, estimates = window_record(template, window, background), []
    for row in window_weights(template.energies, window):
        counts = window_counts(fit_state.cube, row, background_weights(template, row, background))
        estimates.append(shown(fit_state, counts.corrected_by_residuals(), "map", record, along=along))
    if window_bounds(window).ndim == 1:
        return estimates[0]
    return Estimate(*(_stacked(template, signals) for signals in zip(*estimates, strict=True)))


def _stacked(template: SignalCalibration, signals: tuple[Any, ...]) -> Any:
    if (first := signals[0]) is None:
        return None
    data, axes = np.array([signal.data for signal in signals]), axis_dicts(first.axes_manager.signal_axes)
    stack = template.signal(data, [index_axis("window", len(data))], axes, "")
    stack.metadata.General.title = first.metadata.General.title
    stack.metadata.add_dictionary({"Map": first.metadata.Map.as_dictionary()})
    return stack


def peak_smoothing(fit_state: FitState, window: Any, background: Any) -> Smoothing:
    template = require_spectra(fit_state.template)
    inside = one_window(template.energies, window)
    if inside.sum() < _LEAST_PEAK_CHANNELS:
        raise ValueError(f"A peak needs a window of {_LEAST_PEAK_CHANNELS} channels or more. Widen it.")
    return smoothing_for(fit_state.cube, inside, background_weights(template, inside, background))


def peak_map(fit_state: FitState, window: Any, background: Any, along: Any) -> Estimate:
    smoothing, template = peak_smoothing(fit_state, window, background), fit_state.template
    positions = peak_positions(fit_state.cube, smoothing, template.energies)
    record = window_record(template, window, background)
    record["blank"] = say_blank(positions.values, "no peak in this window")
    if doubt := energy_doubt(fit_state):
        warn(doubt, ReconstructionWarning)
    label = f"Position ({record['units']})".removesuffix(" ()")
    positions = positions.corrected_by_residuals()
    if fit_state.misalignment is not None:
        positions = widen_map_errors(positions, fit_state.misalignment, mean_step(template))
    return shown(fit_state, positions, "peak", record | caution(fit_state), label, along)


def mean_step(template: SignalCalibration) -> float:
    """The width of a channel, in the units of the energy axis."""
    return float(np.ptp(template.energies)) / (len(template.energies) - 1)


def counts_in(template: SignalCalibration, cube: FittedCube, window: Any, background: Any) -> Quantity:
    inside = one_window(require_spectra(template).energies, window)
    return window_counts(cube, inside, background_weights(template, inside, background))


def ratio_map(fit_state: FitState, numerator: Any, denominator: Any, background: Any, along: Any) -> Estimate:
    template = fit_state.template
    top, bottom = (counts_in(template, fit_state.cube, part, background) for part in (numerator, denominator))
    ratio = ratio_of(top, bottom)
    record = window_record(template, numerator, background) | {"denominator": window_bounds(denominator)}
    record["blank"] = say_blank(ratio.values, "too few counts in the second window")
    return shown(
        fit_state,
        ratio.corrected_by_residuals(),
        "ratio",
        record | caution(fit_state),
        "Ratio",
        along,
        bottom.values,
    )


def region_spectrum(fit_state: FitState, region: Any, background: Any) -> Estimate:
    template, cube = require_spectra(fit_state.template), fit_state.cube
    shares = region_weights(template, region)
    spectrum = cube.means(shares[None])[0]
    if background is None:
        std = cube.spectrum_standard_deviations(shares)
    else:
        nowhere = np.zeros(len(spectrum))
        removal = removal_for(
            cube.energies, spectrum, nowhere, background_weights(template, nowhere, background)
        )
        spectrum = removal.of(spectrum[None])[0]
        std = cube.spectrum_standard_deviations(shares, (removal.fitting, removal.shapes))
        std = None if std is None else std * removal.holds
    if fit_state.errors_were_dropped:
        std = np.full(len(spectrum), np.nan)

    def as_signal(values: Array | None, title: str) -> Any:
        axes = [template.energy or {}]
        return (
            None
            if values is None
            else template.signal(values.astype(fit_state.dtype), [], axes, template.full_type, title)
        )

    return Estimate(as_signal(spectrum, "mean spectrum"), as_signal(std, "mean spectrum standard deviation"))
