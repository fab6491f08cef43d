"""The way from spectra to models, for one signal or for several that were recorded together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._utils.heap import trim_heap
from .._utils.types import Array, Progress, no_progress, part_of
from . import model as engine
from .beam_damage import Prepared, judge_change, undo_damage
from .calibrations import calibrate_together
from .frame_means import Merged, is_merged, raw_subspace
from .inputs import Measured, Settings
from .instrument.bad_frames import warn_of_rejected
from .instrument.calibration import Calibration, undoing
from .instrument.corrections import CorrectedSpectra, Corrections, smeared
from .instrument.guide_alignment import GuideMatcher, moved
from .instrument.interpolation_error import without_ripple
from .instrument.scan_path import Rejected, ScanPath
from .instrument.second_look import refined
from .joint_fit import Companion, solve_beside, strength
from .model import Model
from .placement import place
from .reliability import held_out_error
from .subspace.spectra import SelectedSpectra
from .subspace.subspace import Subspace

_STRONGER = 3.0  # times the signal-to-noise ratio, from which one signal has something to give another
_POORLY_PREDICTED = 0.2  # of the variation between pixels
_MOST_LOOKS = 2


def fit_models(
    signals: Sequence[Measured], settings: Settings, progress: Progress = no_progress
) -> list[Model]:
    # The shares of the time by which the subspaces, and then the instrument, are done.
    first = 0.15 if settings.method.gives_errors else 0.4
    second = first + 0.3 * bool(settings.correct and signals[0].scan_path.sequence is not None)
    prepared = _prepare(signals, settings, part_of(progress, 0, first), part_of(progress, first, second))
    signals = [one.signal for one in prepared]
    raws = [one.raw for one in prepared]
    calibrations = [one.calibration for one in prepared]
    trim_heap(len(signals[0].scan_path))

    strengths, models = [strength(raw) for raw in raws], dict[int, Model]()
    lead, *others = (int(number) for number in np.argsort(strengths)[::-1])
    parts = np.linspace(second, 1, len(signals) + 1)
    models[lead] = fit_model(
        signals[lead], raws[lead], calibrations[lead], settings, part_of(progress, *parts[:2])
    )
    models[lead] = _best_placed(
        models[lead], partial(fit_model, signals[lead], raws[lead], settings=settings)
    )
    if (placed := models[lead].calibration) is not None:
        calibrations = [own and own.with_positions_of(placed.corrections) for own in calibrations]

    companion = Companion.of(models[lead].problem, models[lead].solution) if others else None
    for done, number in enumerate(others, 1):
        sharpens = settings.method.gives_errors and strengths[lead] > _STRONGER * strengths[number]
        beside = companion if sharpens and companion is not None and len(companion.maps) else None
        part = part_of(progress, *parts[done : done + 2])
        model = fit_model(signals[number], raws[number], calibrations[number], settings, part, beside)
        models[number] = replace(model, sharpened_by=None if beside is None else lead)
    return [
        replace(
            models[number], damage=one.damage, sample_changes=one.changes, used_visits=one.signal.scan_path
        )
        for number, one in enumerate(prepared)
    ]


def _prepare(
    signals: Sequence[Measured], settings: Settings, of_subspace: Progress, of_calibration: Progress
) -> list[Prepared]:
    """Each signal with its subspace and its calibration, without odd frames and without beam damage."""
    raws = [raw_subspace(signal, settings, of_subspace) for signal in signals]
    calibrations = calibrate_together(signals, raws, settings.correct, of_calibration)
    trim_heap(len(signals[0].scan_path))
    prepared = list(map(Prepared, signals, raws, calibrations))
    changes = [judge_change(one, settings.rejects_frames) for one in prepared]
    odd_frames = {int(rows[0]): rows for change in changes for rows in change.odd_frames}
    if not odd_frames:
        return undo_damage(prepared, changes, settings)
    del raws, calibrations, prepared
    signals = _without_frames(signals, list(odd_frames.values()))
    return _prepare(signals, settings._replace(rejects_frames=False), no_progress, no_progress)


def _without_frames(signals: Sequence[Measured], frames: list[Array]) -> list[Measured]:
    """`frames` has the rows of each frame to leave out. A warning names them."""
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


def fit_model(
    signal: Measured,
    raw: Subspace,
    calibration: Calibration | None,
    settings: Settings,
    progress: Progress = no_progress,
    companion: Companion | None = None,
) -> Model:
    corrections = Corrections.none(len(signal.scan_path)) if calibration is None else calibration.corrections
    positions = corrections.positions(signal.scan_path)
    spectra = signal.spectra
    if corrections.changes_spectra:
        spectra = CorrectedSpectra(spectra, undoing(corrections, raw))
    if is_merged(signal):
        removal = corrections.afterglow_removal(signal.scan_path) if corrections.afterglow else None
        merged = Merged.of(spectra, signal.scan_path, positions, removal)
        spectra, scan_path, spread = merged.spectra, merged.scan_path, merged.placement.spread
        subspace = merged.subspace(
            settings,
            companion=None if companion is None else companion.at(scan_path.positions),
            count=raw.count,
        )
        subspace = replace(subspace, non_negative=raw.non_negative)
        model = solve_maps(
            subspace, scan_path, scan_path.positions, signal.guide, settings, progress, companion, spread
        )
    else:
        subspace = corrected_subspace(
            signal, raw, corrections, settings, None if companion is None else companion.at(positions)
        )
        model = solve_maps(subspace, signal.scan_path, positions, signal.guide, settings, progress, companion)
        model = replace(model, corrections=corrections)
    bridges = None if signal.bridging is None else smeared(signal.bridging.errors, corrections.energy_shift)
    return replace(model, calibration=calibration, spectra=spectra, bridge_errors=bridges)


def corrected_subspace(
    signal: Measured, raw: Subspace, corrections: Corrections, settings: Settings, beside: Array | None = None
) -> Subspace:
    """That of the spectra at the mean current and energy. `beside` has a companion's maps at each visit."""
    subspace = raw
    if corrections.changes_spectra:
        undo = undoing(corrections, raw)
        spectra, sure = CorrectedSpectra(signal.spectra, undo), undo.spikes
        subspace = engine.subspace_for(spectra, signal.scan_path, settings, companion=beside, count=raw.count)
        spikes = np.unique(np.vstack([np.column_stack([sure.rows, sure.channels]), subspace.spikes]), axis=0)
        # What only the corrected spectra leave unexplained is the error of shifting a sharp line.
        residual = np.minimum(subspace.residual, raw.residual)
        subspace = replace(subspace, spikes=spikes, residual=residual, non_negative=raw.non_negative)
        subspace = without_ripple(subspace, undo.energy_shift, signal.scan_path)
    elif beside is not None:
        subspace = engine.subspace_for(signal.spectra, signal.scan_path, settings, companion=beside)
    if not corrections.afterglow:
        return subspace
    removal = corrections.afterglow_removal(signal.scan_path)
    return replace(subspace, coefficients=removal @ subspace.coefficients, level=removal**2 @ subspace.level)


def solve_maps(
    subspace: Subspace,
    scan_path: ScanPath,
    positions: Array,
    guide: Array | None,
    settings: Settings,
    progress: Progress = no_progress,
    companion: Companion | None = None,
    spread: Array | None = None,
) -> Model:
    """`spread` is that of the positions within each visit, if those are means."""
    trim_heap(size := int(np.prod(scan_path.shape)) * subspace.rank)
    placement, shift = place(positions, subspace.level, scan_path.shape), None
    if spread is not None:
        placement = placement._replace(spread=placement.mean @ spread)
    problem, basis = engine.build_problem(subspace, placement, settings, scan_path.spacing)
    moves = scan_path.sequence is not None and bool({"drift", "lag"} & set(settings.correct))
    problem = replace(problem, guide=guide, progress=progress, may_be_misplaced=moves)
    if guide is not None and "drift" in settings.correct and problem.values.size:
        shift = GuideMatcher(problem).shift_of(guide)
        problem = replace(problem, guide=moved(guide, shift))
    solve = partial(engine.solve, settings=settings)
    solution = (
        solve_beside(problem, companion, solve) if companion and problem.values.size else solve(problem)
    )
    trim_heap(size)
    return Model(subspace, basis, problem, solution, scan_path, placement.row_of, guide_shift=shift)


def _best_placed(model: Model, refit: Callable[[Calibration], Model]) -> Model:
    """The solver knows lattices, and so judges drift and lag better than the calibration could."""
    if (found := model.calibration) is None:
        return model
    error = held_out_error(model) or 0.0
    if error > _POORLY_PREDICTED and {"drift", "lag"} & set(found.corrections.applied):
        unmoved = refit(found.with_positions_of(Corrections.none(len(found.corrections.current))))
        model = unmoved if (held_out_error(unmoved) or 0.0) < error else model
    for _ in range(_MOST_LOOKS):
        if (better := _second_look(model)) is None:
            break
        model = refit(found.with_positions_of(better))
    return model


def _second_look(model: Model) -> Corrections | None:
    if model.calibration is None or model.corrections is None or model.solution.held_out is None:
        return None
    rows, predicted = model.solution.held_out
    visit_of = np.zeros(len(model.problem.values) + 1, int)
    visit_of[model.row_of] = np.arange(len(model.row_of))
    alone = np.bincount(model.row_of + 1)[rows + 1] == 1
    misses, calibration = (model.problem.values[rows] - predicted)[alone], model.calibration
    return refined(
        calibration.corrections,
        model.scan_path,
        calibration.movable,
        model.solution.maps,
        visit_of[rows[alone]],
        misses,
    )
