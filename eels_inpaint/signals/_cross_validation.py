"""Each method's error on measured pixels that it was not shown."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._fitting.baselines import corrected_list
from .._fitting.settings import checked_settings, measured
from .._io import cubes
from .._io.acquisition import Acquisition
from .._reconstruction import model as engine
from .._reconstruction import reliability
from .._reconstruction.calibrations import calibrate_together
from .._reconstruction.inputs import Settings
from .._reconstruction.instrument.calibration import Calibration
from .._reconstruction.instrument.corrections import Corrections, shifted
from .._reconstruction.pipeline import fit_model, fit_models
from .._reconstruction.solvers.grid import sampling_matrix
from .._reconstruction.solvers.holdout import enough_folds, make_folds
from .._reconstruction.solvers.methods import check_options, find_method, options_of
from .._reconstruction.subspace.pca import fit_subspace
from .._reconstruction.subspace.subspace import Subspace
from .._utils.types import Array, Progress, part_of
from ..results._cross_validation import CrossValidation

_SCORED = 1000


class _Job(NamedTuple):
    settings: Settings
    guide: Any


def cross_validate(
    acquisition: Acquisition,
    methods: Sequence[str] | str,
    options: dict[str, Any],
    guide: Any,
    correct: Any,
    n_folds: int,
    random_state: int | None,
    progress: Progress,
) -> CrossValidation:
    jobs = _jobs([methods] if isinstance(methods, str) else methods, options, guide, correct, random_state)
    for job in jobs:
        measured(acquisition, *job)
    mask = acquisition.grid_mask
    if not isinstance(n_folds, int) or n_folds < 2:
        raise ValueError(f"`n_folds` is a whole number of 2 or more, not {n_folds!r}.")
    folds = enough_folds(
        make_folds(mask, acquisition.spacing(), n_folds, jobs[0].settings.random_state), _SCORED
    )
    if min(np.sum(~held) for held in folds) < engine.MIN_MEASURED:
        raise ValueError(
            f"Too few measured pixels to hold some out: {mask.sum()}, and each fold must leave "
            f"{engine.MIN_MEASURED}."
        )
    spectra = measured(replace(acquisition, visit_list=None), jobs[0].settings).spectra
    reference = fit_subspace(spectra, np.argwhere(mask))
    flaws = _flaws(acquisition, jobs, reference)
    onto_subspace = (reference.basis / reference.scale).T

    rng, scored, baseline, guided = np.random.default_rng(0), [], [], []
    squares: dict[str, list[Array]] = {job.settings.method.name: [] for job in jobs}
    inside: dict[str, list[Array]] = {job.settings.method.name: [] for job in jobs}
    for number, held in enumerate(folds):
        rows = np.sort(rng.permutation(np.flatnonzero(held))[: 2 * _SCORED])
        truth = spectra.take(rows).astype(np.float64)
        # No method should predict a spike, and one spike can outweigh every other error.
        counted = np.ones(truth.shape, bool)
        for row, channel in reference.spikes[np.isin(reference.spikes[:, 0], rows)]:
            counted[np.searchsorted(rows, row), max(channel - 2, 0) : channel + 3] = False
        training = np.zeros_like(mask)
        training[mask] = ~held
        mean = reference.mean + reference.coefficients[~held].mean(axis=0) @ reference.basis * reference.scale
        scored.append(rows)
        baseline.append(np.sum((truth - mean) ** 2 * counted, axis=1))
        for step, job in enumerate(jobs, number * len(jobs)):
            part = part_of(progress, step / len(folds) / len(jobs), (step + 1) / len(folds) / len(jobs))
            predicted, used_guide = _predict(acquisition, job, flaws, training, rows, part)
            miss = (truth - predicted) * counted
            guided += [used_guide] * (job.guide is not None)
            squares[job.settings.method.name].append(np.sum(miss**2, axis=1))
            inside[job.settings.method.name].append(miss @ onto_subspace)

    rows, spread = np.concatenate(scored), np.concatenate(baseline)
    total = float(spread.sum()) or 1.0
    errors = dict(
        sorted(
            ((name, float(np.concatenate(parts).sum()) / total) for name, parts in squares.items()),
            key=lambda item: item[1],
        )
    )
    standard_errors = {
        name: float(np.linalg.norm(np.concatenate(squares[name]) - errors[name] * spread)) / total
        for name in errors
    }
    floor = float(reference.level[rows].sum() * np.sum(reference.channel_noise * reference.scale**2)) / total
    best = next(iter(errors))
    noise = np.outer(reference.level[rows], reference.noise)
    share = (
        reliability.unpredicted(np.concatenate(inside[best]), reference.coefficients[rows], noise)
        if reference.rank
        else errors[best]
    )
    if share > reliability.TOO_SPARSE:
        reliability.warn_too_sparse(best, share)
    guide_use = float(np.mean(guided)) if guided else None
    return CrossValidation(
        errors, standard_errors, floor, share > reliability.TOO_SPARSE, len(rows), guide_use
    )


def _jobs(
    methods: Sequence[str],
    options: dict[str, Any],
    guide: Any,
    correct: Any,
    random_state: int | None,
) -> list[_Job]:
    """Each method gets the options, and the guide, that it can take."""
    chosen = list({method.name: method for method in map(find_method, methods)}.values())
    if not chosen:
        raise ValueError("Name at least one method to cross-validate.")
    taken = [{option.name for option in options_of(method)} for method in chosen]
    check_options(
        chosen[0],
        {name: value for name, value in options.items() if not any(name in names for names in taken)},
    )
    unguided = not any(method.takes_guide for method in chosen)
    return [
        _Job(
            checked_settings(
                method.name, {n: v for n, v in options.items() if n in names}, correct, random_state
            )._replace(errors=False),
            guide if method.takes_guide or unguided else None,
        )
        for method, names in zip(chosen, taken, strict=True)
    ]


def _predict(
    acquisition: Acquisition,
    job: _Job,
    flaws: Corrections | None,
    training: Array,
    rows: Array,
    progress: Progress,
) -> tuple[Array, bool]:
    """The spectra of these measured pixels as they would be recorded, and whether a guide had a part."""
    settings, kept, pixels = (
        job.settings,
        training[acquisition.grid_mask],
        np.flatnonzero(acquisition.mask)[rows],
    )
    part = replace(acquisition, mask=training.reshape(acquisition.grid), visit_list=None)
    if flaws is None or not settings.correct:
        if settings.method.interpolate:
            matrix = settings.method.interpolate(training, acquisition.spacing(), None)[pixels]
            needed = np.unique(matrix.indices)
            return matrix[:, needed] @ measured(part, settings).spectra.take(needed).astype(np.float64), False
        (model,) = fit_models([measured(part, settings, job.guide)], settings._replace(correct=()), progress)
        return model.factors.part(pixels).values(np.float64), reliability.guide_was_used(model)

    scan_path, signal = acquisition.scan_path(), measured(part, settings, job.guide)
    positions = flaws.positions(scan_path)
    own = Calibration(
        Corrections((scan_path.positions - positions)[kept], flaws.current[kept], flaws.energy_shift[kept])
    )
    reading, guided = sampling_matrix(positions[rows], scan_path.shape), False
    if settings.method.interpolate:
        spectra, places = corrected_list(
            part, signal, fit_subspace(signal.spectra, signal.scan_path.positions), own
        )
        clean = (
            reading @ engine.interpolation_matrix(settings.method, places, signal.scan_path)
        ) @ cubes.computed(spectra)
    else:
        model = fit_model(
            signal, engine.subspace_for(signal.spectra, signal.scan_path, settings), own, settings, progress
        )
        clean, guided = (
            reading @ model.factors.coefficients @ model.factors.spectra,
            reliability.guide_was_used(model),
        )
    return shifted(clean, -flaws.energy_shift[rows]) * flaws.current[rows, None], guided


def _flaws(acquisition: Acquisition, jobs: list[_Job], raw: Subspace) -> Corrections | None:
    """They are found once, from all the spectra. Of several visits to a pixel, only the mean is scored."""
    correcting = next((job.settings for job in jobs if job.settings.correct), None)
    if correcting is None or acquisition.visit_list is not None or acquisition.scan_path().time is None:
        return None
    (calibration,) = calibrate_together([measured(acquisition, correcting)], [raw], correcting.correct)
    return calibration.corrections if calibration is not None and calibration.corrections.applied else None
