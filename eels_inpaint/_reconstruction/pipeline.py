"""The one way from measured spectra to a reconstructed cube.

Row i of the measurements is modelled as

    yᵢ = instrumentᵢ( offset + Σₖ mapₖ(xᵢ) · spectrumₖ + damageᵢ ) + noise,

where xᵢ is the place on the sample that the probe reached. `reconstruct` finds the parts in three steps:

1. `prepare` finds what does not depend on the method's maps: the spectral subspace, the instrument's
   artefacts, the frames to leave out, and the beam damage.
2. `solve` undoes the artefacts, and fits the maps to a choice of rows.
3. `finish` makes the cube obey the physics of counts, and gives it its errors and its residuals.

Every other use of the package is a choice of rows. A frame of a time series is a choice that is given to
`solve`, so that all frames share one subspace and one calibration. A fold of a cross-validation is chosen
before `prepare`, so that the held-out spectra reach no step. A baseline takes the same `prepare`, and has a
matrix of interpolation in place of the maps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._utils.limits import trim_heap
from .._utils.types import Array, Progress, no_progress, part_of
from .beam_damage import judge_change, undo_damage
from .factors import Factors
from .frame_means import PixelMeans, is_averaged, raw_subspace
from .inputs import Measured, Prepared, Settings
from .instrument.bad_frames import warn_of_rejected
from .instrument.calibration import Calibration, corrector_for
from .instrument.corrections import CorrectedSpectra, Corrections
from .instrument.damage import Damage
from .instrument.interpolation_error import remove_ripple
from .instrument.scan_path import Rejected
from .instrument.second_look import refine_positions
from .joint_fit import Companion, calibrate_together, leading_snr
from .model import Model, Sampled, find_subspace, fit_maps
from .placement import place
from .reliability import held_out_error
from .subspace.spectra import SelectedSpectra
from .subspace.subspace import Subspace
from .uncertainty.residuals import Residuals, residuals_of

# One signal sharpens another only if its SNR is this many times higher. Below that it has little to give,
# and would bring its own errors.
_SHARPENING_SNR_RATIO = 3.0
# Above this held-out error, the maps are solved once more without drift and lag, in case those were false.
# It trades the time of that solve against a false drift that is kept.
_POORLY_PREDICTED = 0.2
_MOST_REFINEMENTS = 2  # of the positions. Each costs a solve


@dataclass(frozen=True)
class Reconstruction:
    """One signal's result."""

    signal: Measured  # the rows that were used
    #: The cube, with the frames of a time series one after the other. A baseline has the (pixels, rows)
    #: matrix that interpolates the corrected spectra.
    cube: Factors | sparse.csr_array
    calibration: Calibration | None = None  # None if no artefact was sought
    raw: Subspace | None = None  # kept for a baseline, whose spectra are still to be corrected
    models: Sequence[Model] = ()  # one for each frame; none for a baseline
    damage: Damage | None = None
    sample_changes: bool = False  # whether the cube mixes states of the sample
    residuals: Residuals | None = None
    sharpened_by: int | None = None  # the index of a stronger signal that was recorded with it


def reconstruct(
    signals: Sequence[Measured],
    settings: Settings,
    progress: Progress = no_progress,
    frames: Sequence[Array] | None = None,
) -> list[Reconstruction]:
    """Reconstruct signals that were recorded together, or a list of one.

    For a time series, `frames` has the rows of each frame, and `settings.resolves_time` is set.
    """
    if settings.method.interpolate and not settings.correct:
        # Plain interpolation needs no subspace, and so reads no spectrum.
        return [
            Reconstruction(signal, _interpolation(signal, signal.scan_path.positions, settings, frames))
            for signal in signals
        ]
    prepared_at = _progress_marks(signals[0], settings)[1]
    prepared = prepare(signals, settings, progress)
    trim_heap(len(signals[0].scan_path))
    if settings.method.interpolate:
        return [_finish_baseline(one, settings, frames) for one in prepared]

    # The strongest signal goes first. It places the measurements best, and may sharpen the others.
    snrs = [leading_snr(one.raw) for one in prepared]
    strongest, *others = (int(index) for index in np.argsort(snrs)[::-1])
    marks = np.linspace(prepared_at, 1, len(signals) + 1)
    leader = prepared[strongest]
    models = solve(leader, settings, frames, progress=part_of(progress, *marks[:2]))
    if frames is None:
        leader, models[0] = _refine_positions(leader, models[0], settings)
    results = {strongest: finish(leader, models, settings)}

    companion = Companion.of(models[0].problem, models[0].solution) if others else None
    for done, index in enumerate(others, 1):
        follower = _with_positions(prepared[index], leader.corrections)
        is_sharpened = (
            companion is not None
            and len(companion.maps) > 0
            and settings.method.gives_errors
            and snrs[strongest] > _SHARPENING_SNR_RATIO * snrs[index]
        )
        part = part_of(progress, *marks[done : done + 2])
        models = solve(follower, settings, frames, companion if is_sharpened else None, part)
        result = finish(follower, models, settings)
        results[index] = replace(result, sharpened_by=strongest if is_sharpened else None)
    return [results[index] for index in range(len(signals))]


def _progress_marks(signal: Measured, settings: Settings) -> tuple[float, float]:
    """The rough fractions of the whole time by which the subspace, and then the calibration, are done."""
    subspace_done = 0.15 if settings.method.gives_errors else 0.4
    is_calibrated = bool(settings.correct) and signal.scan_path.sequence is not None
    return subspace_done, subspace_done + (0.3 if is_calibrated else 0.0)


# Step 1


def prepare(
    signals: Sequence[Measured], settings: Settings, progress: Progress = no_progress
) -> list[Prepared]:
    """Find each signal's subspace and calibration, leave out odd frames, and undo beam damage."""
    subspace_done, calibration_done = _progress_marks(signals[0], settings)
    raws = [raw_subspace(signal, settings, part_of(progress, 0, subspace_done)) for signal in signals]
    part = part_of(progress, subspace_done, calibration_done)
    calibrations = calibrate_together(signals, raws, settings.correct, part)
    trim_heap(len(signals[0].scan_path))
    prepared = list(map(Prepared, signals, raws, calibrations))
    if settings.resolves_time:
        return prepared
    if settings.method.interpolate:
        # A baseline keeps every spectrum as it is, so a change of the sample is only reported.
        return [one._replace(sample_changes=judge_change(one).is_notable) for one in prepared]

    changes = [judge_change(one, seeks_odd_frames=settings.rejects_frames) for one in prepared]
    # Several signals may show the same frame, which its first row identifies.
    odd_frames = {int(rows[0]): rows for change in changes for rows in change.odd_frames}
    if not odd_frames:
        return undo_damage(prepared, changes, settings)
    del raws, calibrations, prepared  # they are as long as the rows, and are all made again
    remaining = _leave_out_frames(signals, list(odd_frames.values()))
    return prepare(remaining, settings._replace(rejects_frames=False))


def _leave_out_frames(signals: Sequence[Measured], frames: list[Array]) -> list[Measured]:
    """Drop frames, each given by its rows, from all the signals. A warning names them."""
    scan_path = signals[0].scan_path
    rejected = [Rejected.of(rows, scan_path, "unlike the other frames") for rows in frames]
    warn_of_rejected(rejected)
    left_out = np.concatenate(frames)
    kept = np.delete(np.arange(len(scan_path)), left_out)
    return [
        signal._replace(
            spectra=SelectedSpectra(signal.spectra, kept),
            scan_path=signal.scan_path.without(left_out, rejected),
        )
        for signal in signals
    ]


# Step 2


def solve(
    prepared: Prepared,
    settings: Settings,
    frames: Sequence[Array] | None = None,
    companion: Companion | None = None,
    progress: Progress = no_progress,
) -> list[Model]:
    """Fit one model to each choice of rows in `frames`, or one to all rows. They share their subspace.

    `companion` is the result of a stronger signal, whose maps then sharpen these.
    """
    sampled = _correct_spectra(prepared, settings, companion)
    choices = [sampled] if frames is None else [sampled.select(rows) for rows in frames]
    marks = np.linspace(0, 1, len(choices) + 1)
    return [
        fit_maps(choice, prepared.signal.guide, settings, companion, part_of(progress, start, stop))
        for choice, start, stop in zip(choices, marks[:-1], marks[1:], strict=True)
    ]


def _correct_spectra(prepared: Prepared, settings: Settings, companion: Companion | None) -> Sampled:
    """Undo the instrument's artefacts, and find the subspace of what is left."""
    signal = prepared.signal
    raw = prepared.raw
    corrections = prepared.corrections
    positions = corrections.positions(signal.scan_path)
    spectra = signal.spectra
    if corrections.changes_spectra:
        spectra = CorrectedSpectra(spectra, corrector_for(corrections, raw))
    afterglow_removal = corrections.afterglow_removal(signal.scan_path) if corrections.afterglow else None

    if is_averaged(signal, settings):
        means = PixelMeans.of(spectra, signal.scan_path, positions, afterglow_removal)
        positions = means.scan_path.positions
        covariates = None if companion is None else companion.at(positions)
        subspace = means.find_subspace(settings, covariates=covariates, count=raw.count)
        subspace = replace(subspace, non_negative=raw.non_negative)
        return Sampled(subspace, means.spectra, means.scan_path, positions, spread=means.placement.spread)

    covariates = None if companion is None else companion.at(positions)
    subspace = raw
    if corrections.changes_spectra:
        subspace = find_subspace(spectra, signal.scan_path, settings, covariates=covariates, count=raw.count)
        subspace = _carry_over(raw, subspace, prepared)
    elif covariates is not None:
        subspace = find_subspace(spectra, signal.scan_path, settings, covariates=covariates)
    if afterglow_removal is not None:
        # It mixes whole spectra, and so acts on their coefficients alike.
        subspace = replace(
            subspace,
            coefficients=afterglow_removal @ subspace.coefficients,
            level=afterglow_removal**2 @ subspace.level,
        )
    return Sampled(subspace, spectra, signal.scan_path, positions, corrections)


def _carry_over(raw: Subspace, corrected: Subspace, prepared: Prepared) -> Subspace:
    """Give the subspace of the corrected spectra what only the raw spectra could show."""
    corrector = corrector_for(prepared.corrections, raw)
    removed_spikes = np.column_stack([corrector.spikes.rows, corrector.spikes.channels])
    corrected = replace(
        corrected,
        spikes=np.unique(np.vstack([removed_spikes, corrected.spikes]), axis=0),
        # A residual that only the corrected spectra have is the error of shifting a sharp line.
        residual=np.minimum(corrected.residual, raw.residual),
        # Shifting makes counts slightly negative.
        non_negative=raw.non_negative,
    )
    return remove_ripple(corrected, corrector.energy_shift, prepared.signal.scan_path)


def _refine_positions(prepared: Prepared, model: Model, settings: Settings) -> tuple[Prepared, Model]:
    """Check the drift and the lag against the solved maps, and improve them.

    The calibration predicts a spectrum from its neighbours by smoothing. The solver also knows lattices, and
    so judges small displacements better.
    """
    if prepared.calibration is None:
        return prepared, model
    error = held_out_error(model) or 0.0
    if error > _POORLY_PREDICTED and {"drift", "lag"} & set(prepared.corrections.applied):
        unmoved = _with_positions(prepared, Corrections.none(len(prepared.signal.scan_path)))
        (rival,) = solve(unmoved, settings)
        if (held_out_error(rival) or 0.0) < error:
            prepared = unmoved
            model = rival
    for _ in range(_MOST_REFINEMENTS):
        better = _regress_positions(prepared, model)
        if better is None:
            break
        prepared = _with_positions(prepared, better)
        (model,) = solve(prepared, settings)
    return prepared, model


def _regress_positions(prepared: Prepared, model: Model) -> Corrections | None:
    """The drift and the lag that the residuals of held-out pixels show; None if they show no more."""
    if prepared.calibration is None or model.corrections is None or model.solution.held_out is None:
        return None
    pixels, predicted = model.solution.held_out
    residuals = model.problem.values[pixels] - predicted
    # Only a pixel with one visit has one time. A visit outside the map has the pixel -1.
    has_one_visit = np.bincount(model.row_of + 1)[pixels + 1] == 1
    visit_of = np.zeros(len(model.problem.values) + 1, int)
    visit_of[model.row_of] = np.arange(len(model.row_of))
    return refine_positions(
        prepared.corrections,
        model.scan_path,
        prepared.calibration.movable,
        model.solution.maps,
        visit_of[pixels[has_one_visit]],
        residuals[has_one_visit],
    )


def _with_positions(prepared: Prepared, corrections: Corrections) -> Prepared:
    """The signal with the drift and the lag of `corrections`."""
    if prepared.calibration is None:
        return prepared
    return prepared._replace(calibration=prepared.calibration.with_positions_of(corrections))


# Step 3


def finish(prepared: Prepared, models: Sequence[Model], settings: Settings) -> Reconstruction:
    """Join the models into one cube without negative counts, with its errors and residuals if asked for."""
    first = models[0]
    residuals = None
    if len(models) == 1:
        cube = replace(first.factors, errors=first.error_model(prepared) if settings.errors else None)
        is_image = prepared.signal.spectra.shape[1] == 1
        if settings.residuals and not is_image:
            residuals = residuals_of(first)
    else:
        # Negative values are cured in all frames at once, so that the frames keep the same spectra.
        maps = np.concatenate([model.raw_factors.coefficients for model in models])
        measured = np.concatenate([model.problem.mask.ravel() for model in models])
        cube = first.make_physical(Factors(maps, first.raw_factors.spectra), measured)
    return Reconstruction(
        prepared.signal,
        cube,
        prepared.calibration,
        models=models,
        damage=prepared.damage,
        sample_changes=prepared.sample_changes,
        residuals=residuals,
    )


def _finish_baseline(
    prepared: Prepared, settings: Settings, frames: Sequence[Array] | None
) -> Reconstruction:
    positions = prepared.corrections.positions(prepared.signal.scan_path)
    matrix = _interpolation(prepared.signal, positions, settings, frames)
    return Reconstruction(
        prepared.signal, matrix, prepared.calibration, prepared.raw, sample_changes=prepared.sample_changes
    )


def _interpolation(
    signal: Measured, positions: Array, settings: Settings, frames: Sequence[Array] | None
) -> sparse.csr_array:
    """A baseline's (pixels, rows) matrix. In a time series, each frame's pixels use only its own rows."""
    assert settings.method.interpolate is not None
    scan_path = signal.scan_path
    identity = sparse.eye_array(len(positions), format="csr")
    matrices = []
    for rows in [slice(None)] if frames is None else frames:
        chosen = positions[rows]
        placement = place(chosen, np.ones(len(chosen)), scan_path.shape)
        from_pixels = settings.method.interpolate(placement.mask, scan_path.spacing, placement.offsets)
        matrices.append(from_pixels @ placement.mean @ identity[rows])
    return sparse.vstack(matrices, format="csr")
