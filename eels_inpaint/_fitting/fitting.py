"""From acquisitions to the contents of their fits. A fit of one signal is that of a list of one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .._analysis.fine_structure.misalignment import variances_at_pixels
from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._reconstruction import reliability
from .._reconstruction.beam_damage import Prepared, judge_change, warn_of_sample_change
from .._reconstruction.factors import Factors
from .._reconstruction.inputs import Measured, Settings
from .._reconstruction.instrument.calibration import Calibration
from .._reconstruction.instrument.damage import Damage
from .._reconstruction.instrument.fixed_pattern import FixedPattern, find_fixed_pattern
from .._reconstruction.instrument.scan_path import ScanPath, nearest_pixels
from .._reconstruction.model import Model
from .._reconstruction.pipeline import fit_models
from .._reconstruction.uncertainty.residuals import Residuals, residuals_of
from .._utils.types import Array, Progress
from .._utils.warnings import ReconstructionWarning, recording, warn
from . import bad_channels, record
from .bad_frames import without_bad_frames
from .baselines import baseline_calibrations, interpolated
from .damage import damage_arrays, standing_at
from .energy_axis import require_zero_loss, with_energy_offset
from .few_spectra import fit_few_spectra, has_few_spectra
from .instrument_traces import traces_of
from .low_loss import with_shared_low_loss
from .orientation import probe_of
from .settings import measured
from .state import FitState, Interpolation


class _Solved(NamedTuple):
    stored: Factors | Interpolation
    details: record.Record
    calibration: Calibration | None
    residuals: Residuals | None = None
    damage: Damage | None = None
    used_visits: ScanPath | None = None  # if they may be fewer than those that were given


def fit_contents(
    acquisitions: Sequence[Acquisition],
    settings: Settings,
    guide: Any,
    progress: Progress,
    warned: Sequence[str] = (),
) -> list[FitState]:
    """`warned` is what was said as they were read."""
    bad_channels.require_on_an_axis(acquisitions, settings.bad_channels)
    if all(map(has_few_spectra, acquisitions)):
        fits = [fit_few_spectra(acquisition, settings, warned) for acquisition in acquisitions]
        return with_shared_low_loss(with_energy_offset(fits, settings.calibrate_energy))
    with recording() as left_out:
        if settings.rejects_frames:
            acquisitions = without_bad_frames(acquisitions)
    signals = [measured(acquisition, settings, guide) for acquisition in acquisitions]
    if settings.calibrate_energy:
        require_zero_loss(signals)
    with recording() as shared:
        reliability.warn_of_large_gaps(acquisitions[0].grid_mask)
        solve = _by_baseline if settings.method.interpolate else _by_model
        solutions = solve(acquisitions, signals, settings, progress)
    made = []
    for acquisition, signal in zip(acquisitions, signals, strict=True):
        with recording() as notes:
            bridged = bad_channels.report(acquisition, signal.bridging, settings.bad_channels)
            stored, details, calibration, residuals, damage, used_visits = next(solutions)
            pattern = None
            if signal.denoised or (settings.errors and residuals is not None):
                pattern = _fixed_pattern(signal)
            # Without error bars, a smooth simulation leaves nothing to warn of.
            if signal.denoised and (settings.errors or pattern is not None):
                stored = _judge_denoised(stored, signal, pattern)
                details["denoised"] = True
        details |= record.instrument_record(calibration, damage is not None) | bridged
        scan_path = used_visits or signal.scan_path
        details |= record.rejection_record(scan_path)
        fit_state = FitState(
            acquisition.detached(),
            stored,
            acquisition.mask.copy(),
            None if acquisition.order is None else acquisition.order.copy(),
            acquisition.timed,
            record.settings_record(settings, details, [*warned, *left_out, *shared, *notes]),
            traces_of(calibration, scan_path),
            cubes.float_type(acquisition.cube),
            acquisition.lazy,
            residuals=residuals,
            damage=damage_arrays(damage, signal.scan_path),
            misalignment=_misalignment(calibration, scan_path),
            pattern=None if stored.errors is None else pattern,
        )
        made.append(standing_at(fit_state, damage.shown_at) if damage and damage.shown_at else fit_state)
    return with_shared_low_loss(with_energy_offset(made, settings.calibrate_energy))


def _misalignment(calibration: Calibration | None, scan_path: ScanPath) -> Array | None:
    """What aligning on the zero-loss peak leaves at each pixel; None if it leaves nothing."""
    if calibration is None or (variances := calibration.alignment_variances) is None or not variances.any():
        return None
    pixels = nearest_pixels(calibration.corrections.positions(scan_path), scan_path.shape)
    return variances_at_pixels(variances, pixels, scan_path.shape)


def _fixed_pattern(signal: Measured) -> FixedPattern | None:
    bridges = () if signal.bridging is None else signal.bridging.bridges
    return find_fixed_pattern(signal.spectra, [bridge.channels for bridge in bridges])


def _judge_denoised(
    stored: Factors | Interpolation, signal: Measured, pattern: FixedPattern | None
) -> Factors | Interpolation:
    """Warn of spectra that came without noise, and drop the fit's errors if they would mean nothing.

    Denoising leaves some noise in the mean spectrum, where it shows as a `pattern`. A smooth simulation has
    none, and its tiny errors are right. A partial scan keeps its errors too, for those of its gaps.
    """
    consequence = ""
    if isinstance(stored, Factors) and stored.errors is not None:
        consequence = "The error bars leave out any noise that was removed, and so are far too narrow. "
        if pattern is not None and len(signal.scan_path) >= len(stored.coefficients):
            stored = replace(stored, errors=None)
            consequence = "So the result has no error bars. "
    warn(
        "The spectra are a few components with no noise: they were already denoised, as by PCA, or are "
        f"simulated. {consequence}What the denoising dropped, such as a weak edge, is missing. Fit the raw "
        "spectra instead.",
        ReconstructionWarning,
    )
    return stored


def _by_model(
    acquisitions: Sequence[Acquisition], signals: list[Measured], settings: Settings, progress: Progress
) -> Iterator[_Solved]:
    """All are solved at once. Each is judged only when it is taken, so that its warnings are its own."""
    return map(partial(_judged, settings=settings), acquisitions, fit_models(signals, settings, progress))


def _by_baseline(
    acquisitions: Sequence[Acquisition], signals: list[Measured], settings: Settings, progress: Progress
) -> Iterator[_Solved]:
    raws, calibrations = baseline_calibrations(signals, settings, progress)
    for signal, raw, found in zip(signals, raws, calibrations, strict=True):
        if raw is not None and judge_change(Prepared(signal, raw, found)).is_notable:
            warn_of_sample_change()
    return (
        _Solved(
            interpolated(acquisition, signal, raw, found, settings.method),
            record.baseline_record(acquisition.shape[-1]),
            found,
        )
        for acquisition, signal, raw, found in zip(acquisitions, signals, raws, calibrations, strict=True)
    )


def _judged(acquisition: Acquisition, model: Model, settings: Settings) -> _Solved:
    if model.sample_changes:
        warn_of_sample_change()
    reliability.warn_if_unreliable(model, settings.method)
    if acquisition.full_type == "EELS" and acquisition.energy and acquisition.energies.min() >= 0:
        reliability.warn_if_background_removed(
            model, sampling.BACKGROUND_REMOVED in acquisition.source.metadata
        )
    cube = replace(model.factors, errors=model.error_model() if settings.errors else None)
    details = record.subspace_record(settings, acquisition.mask, model, model.residual_map)
    details |= record.solution_record(model) | {"probe": probe_of(cube, acquisition)}
    keeps = settings.residuals and acquisition.energy is not None
    residuals = residuals_of(model) if keeps else None
    return _Solved(cube, details, model.calibration, residuals, model.damage, model.used_visits)
