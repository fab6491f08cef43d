"""From acquisitions to the states of their fits: the cube, its record, its warnings and what views need."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.fine_structure.misalignment import variances_at_pixels
from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._reconstruction import reliability
from .._reconstruction.beam_damage import warn_of_sample_change
from .._reconstruction.factors import Factors
from .._reconstruction.few_spectra import MIN_CHANNELS, keep_spectra
from .._reconstruction.inputs import Measured, Settings
from .._reconstruction.instrument.fixed_pattern import FixedPattern, find_fixed_pattern
from .._reconstruction.instrument.scan_path import nearest_pixels
from .._reconstruction.instrument.zero_loss import zero_loss_energy
from .._reconstruction.model import MIN_MEASURED
from .._reconstruction.pipeline import Reconstruction
from .._reconstruction.subspace.spectra import ArraySpectra, Spectra, require_finite
from .._utils.types import Array, Progress
from .._utils.warnings import ReconstructionWarning, recording, warn
from . import bad_channels, record
from .damage import damage_arrays, dose_unit, runs_along_time, spot_damage_arrays, standing_at
from .low_loss import with_shared_low_loss, zero_loss_peak_of
from .orientation import probe_of
from .solving import NO_ZERO_LOSS, Solved, solve_acquisitions
from .state import FitState, Interpolation


def fit_states(
    acquisitions: Sequence[Acquisition],
    settings: Settings,
    guide: Any,
    progress: Progress,
    warned: Sequence[str] = (),
) -> list[FitState]:
    """Fit acquisitions that were recorded together, or a list of one.

    `warned` has the warnings that were given as they were read. Each fit keeps those, the warnings of the
    work that all share, and those about itself.
    """
    bad_channels.require_on_an_axis(acquisitions, settings.bad_channels)
    if all(map(has_few_spectra, acquisitions)):
        if guide is not None:
            raise ValueError(f"Fewer than {MIN_MEASURED} spectra are kept as they are, and take no `guide`.")
        states = [_keep_few_spectra(acquisition, settings, warned) for acquisition in acquisitions]
    else:
        with recording() as shared:
            solved = solve_acquisitions(acquisitions, settings, guide, progress)
            reliability.warn_of_large_gaps(solved[0].acquisition.grid_mask)
        states = [_make_state(one, settings, [*warned, *shared]) for one in solved]
    states = [_with_critical_dose(state) for state in states]
    return with_shared_low_loss(_with_zero_loss_offset(states, settings.calibrate_energy))


def _make_state(solved: Solved, settings: Settings, warned: Sequence[str]) -> FitState:
    """Judge one reconstruction, and gather all that its fit keeps."""
    acquisition, measured, result, cube = solved
    pattern = None
    if measured.denoised or (settings.errors and result.residuals is not None):
        interpolants = () if measured.interpolator is None else measured.interpolator.interpolants
        pattern = find_fixed_pattern(measured.spectra, [interpolant.channels for interpolant in interpolants])

    details = record.describe_reconstruction(result, settings, acquisition.mask.shape)
    if isinstance(cube, Factors):
        details["probe"] = probe_of(cube, acquisition)
    with recording() as about_this_fit:
        details |= bad_channels.report(acquisition, measured.interpolator, settings.bad_channels)
        _warn_of_doubts(acquisition, result, settings)
        damage = damage_arrays(result.damage, measured.scan_path)
        if _is_one_spot(acquisition, settings):
            damage = _judge_one_spot(acquisition, measured.spectra, details)
        # Without error bars, a smooth simulation leaves nothing to warn of.
        if measured.denoised and (settings.errors or pattern is not None):
            cube = _judge_denoised(cube, measured, pattern)
            details["denoised"] = True

    state = FitState(
        template=acquisition.detached(),
        stored=cube,
        mask=acquisition.mask.copy(),
        order=None if acquisition.order is None else acquisition.order.copy(),
        timed=acquisition.timed,
        record=record.make_record(settings, details, [*warned, *about_this_fit]),
        traces=_instrument_traces(result),
        dtype=cubes.float_type(acquisition.cube),
        lazy=acquisition.lazy,
        residuals=result.residuals,
        damage=damage,
        misalignment=_misalignment(result),
        pattern=None if cube.errors is None else pattern,
    )
    if result.damage is not None and result.damage.shown_at:
        return standing_at(state, result.damage.shown_at)
    return state


def _warn_of_doubts(acquisition: Acquisition, result: Reconstruction, settings: Settings) -> None:
    if result.sample_changes:
        warn_of_sample_change()
    is_core_loss = acquisition.full_type == "EELS" and acquisition.energy and acquisition.energies.min() >= 0
    for model in result.models:
        reliability.warn_if_unreliable(model, settings.method)
        if is_core_loss:
            is_recorded = sampling.BACKGROUND_REMOVED in acquisition.source.metadata
            reliability.warn_if_background_removed(model, known=is_recorded)


def _judge_denoised(
    cube: Factors | Interpolation, signal: Measured, pattern: FixedPattern | None
) -> Factors | Interpolation:
    """Warn of spectra that came without noise, and drop the cube's errors if they would mean nothing.

    Denoising leaves some noise in the mean spectrum, where it shows as a `pattern`. A smooth simulation has
    none, and its tiny errors are right. A partial scan keeps its errors too, for those of its gaps.
    """
    consequence = ""
    if isinstance(cube, Factors) and cube.errors is not None:
        consequence = "The error bars leave out any noise that was removed, and so are far too narrow. "
        if pattern is not None and len(signal.scan_path) >= len(cube.coefficients):
            cube = replace(cube, errors=None)
            consequence = "So the result has no error bars. "
    warn(
        "The spectra are a few components with no noise: they were already denoised, as by PCA, or are "
        f"simulated. {consequence}What the denoising dropped, such as a weak edge, is missing. Fit the raw "
        "spectra instead.",
        ReconstructionWarning,
    )
    return cube


def _instrument_traces(result: Reconstruction) -> dict[str, Array]:
    """Each artefact that was found, in pixels and channels: in visiting order, or else row by row."""
    scan_path = result.signal.scan_path
    if result.calibration is None:
        return {"time": np.arange(len(scan_path))}
    sequence = scan_path.pixels if scan_path.sequence is None else scan_path.sequence
    rows = np.argsort(sequence, kind="stable")
    traces = {"time": np.arange(len(scan_path)) if scan_path.time is None else scan_path.time[rows]}
    corrections = result.calibration.corrections
    for name in corrections.applied:
        value = np.atleast_1d(getattr(corrections, name))
        is_constant = name in ("lag", "afterglow")
        traces[name] = value if is_constant else value[rows]
    return traces


def _misalignment(result: Reconstruction) -> Array | None:
    """The variances that aligning on the zero-loss peak leaves at each pixel; None if it leaves none."""
    calibration = result.calibration
    if calibration is None or calibration.alignment_variances is None:
        return None
    if not calibration.alignment_variances.any():
        return None
    scan_path = result.signal.scan_path
    pixels = nearest_pixels(calibration.corrections.positions(scan_path), scan_path.shape)
    return variances_at_pixels(calibration.alignment_variances, pixels, scan_path.shape)


def has_few_spectra(acquisition: Acquisition) -> bool:
    """Whether it is a map of spectra without gaps that is too small for any method."""
    is_small = acquisition.mask.size < MIN_MEASURED
    return is_small and acquisition.energy is not None and bool(acquisition.mask.all())


def _keep_few_spectra(acquisition: Acquisition, settings: Settings, warned: Sequence[str]) -> FitState:
    """The fit of one spectrum or of a tiny map: the measured spectra, with the errors of their own noise."""
    channels = acquisition.shape[-1]
    if channels < MIN_CHANNELS:
        raise ValueError(
            f"Fewer than {MIN_MEASURED} spectra show their noise only along the energy axis. That takes "
            f"{MIN_CHANNELS} channels, and these have {channels}."
        )
    spectra = cubes.computed(acquisition.cube).reshape(-1, channels).astype(float)
    # So few spectra cannot tell a faulty channel from a sharp line, so none is sought.
    interpolator = bad_channels.interpolator_for(acquisition, spectra, settings.bad_channels, search=False)
    if interpolator is not None:
        spectra = interpolator(spectra, np.arange(len(spectra)))
    require_finite(spectra)
    with recording() as about_this_fit:
        details = record.describe_few_spectra(channels)
        details |= bad_channels.report(acquisition, interpolator, settings.bad_channels)
        damage = {}
        if _is_one_spot(acquisition, settings):
            damage = _judge_one_spot(acquisition, ArraySpectra(spectra, np.ones(len(spectra), bool)), details)
    factors = keep_spectra(spectra, None if interpolator is None else interpolator.errors)
    return FitState(
        template=acquisition.detached(),
        stored=factors if settings.errors else replace(factors, errors=None),
        mask=acquisition.mask.copy(),
        order=None,
        timed=True,
        record=record.make_record(settings, details, [*warned, *about_this_fit]),
        traces={"time": np.arange(len(spectra))},
        dtype=cubes.float_type(acquisition.cube),
        lazy=acquisition.lazy,
        damage=damage,
    )


def _is_one_spot(acquisition: Acquisition, settings: Settings) -> bool:
    """Whether damage is to be sought in it as in the spectra of one spot."""
    is_series = acquisition.mask.size > 1 and acquisition.visit_list is None and runs_along_time(acquisition)
    return is_series and "damage" in settings.correct


def _judge_one_spot(acquisition: Acquisition, spectra: Spectra, details: record.Record) -> dict[str, Array]:
    """Return the damage of the spectra of one spot, and say in the record's `details` what was sought."""
    damage = spot_damage_arrays(acquisition, acquisition.mask, spectra)
    note = "The spectra are of one spot, so a change of the current or of the energy stays in them."
    if not damage:
        is_short = spectra.shape[0] < MIN_MEASURED
        note += " They may be too few to show beam damage." if is_short else " No beam damage was found."
    details["instrument_notes"] = note
    return damage


def _with_critical_dose(state: FitState) -> FitState:
    """Put the critical dose into the record, so that a reconstructed signal carries it too."""
    if not state.damage:
        return state
    size, units = dose_unit(state)
    noted = {"critical_dose": size * state.damage["critical_dose"], "dose_units": units}
    return replace(state, record=state.record | noted)


def _with_zero_loss_offset(states: list[FitState], calibrate: bool) -> list[FitState]:
    """Record where the zero-loss peak lies on the energy axis, and with `calibrate` move it to 0 eV.

    The first zero-loss peak speaks for all the EELS signals that were recorded with it.
    """
    for low_loss in states:
        peak = zero_loss_peak_of(low_loss)
        losses = low_loss.template.energy_losses
        if peak is not None and losses is not None:
            break
    else:
        if calibrate:
            raise ValueError(NO_ZERO_LOSS)
        return states
    offset = zero_loss_energy(low_loss.cube.mean_spectrum, losses, peak)

    def with_offset(state: FitState) -> FitState:
        template = state.template.with_energies_moved(-offset) if calibrate else state.template
        noted = state.record | {"zero_loss_energy": offset, "energy_calibrated": calibrate}
        return replace(state, template=template, record=noted)

    return [with_offset(state) if state is low_loss or state.template.is_eels else state for state in states]
