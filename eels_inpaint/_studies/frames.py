"""A scan split by visiting order into a time series."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._fit import record
from .._fit.fitting import measured_list, output_is_lazy
from .._fit.job import Job
from .._instrument.visits import Visits
from .._model import model as engine
from .._model import reliability
from .._model.factors import Factors
from .._model.placement import place
from .._reading import cubes
from .._reading.template import index_axis
from .._support.types import Array, Progress, part_of
from .._support.warnings import recording
from .._views.expansion import Interpolation, expand
from .._views.instrument import DWELL_TIME


def run_frames(job: Job, n_frames: int, lazy_output: bool | None, progress: Progress) -> Any:
    """Split the scan by visiting order, and reconstruct each part in the subspace of the whole."""
    acquisition = job.acquisition
    measured = acquisition.visits()
    visits = measured.sequence
    if visits is None and acquisition.order is not None and acquisition.visit_list is None:
        visits = acquisition.order[acquisition.mask]
    if visits is None:
        raise ValueError(
            "The visiting order is unknown, so the scan cannot be split in time. Load it with `scan`, not "
            "`mask`."
        )
    if (
        measured.time is None
        and measured.passes is not None
        and isinstance(n_frames, int)
        and n_frames > visits.max() + 1
    ):
        raise ValueError(
            f"`n_frames` is {n_frames}, but the order within the {visits.max() + 1} passes is unknown."
        )
    if not isinstance(n_frames, int | np.integer) or not 2 <= n_frames <= len(visits) // engine.MIN_MEASURED:
        raise ValueError(
            f"`n_frames` is {n_frames!r}. It must be at least 2, and leave each frame "
            f"{engine.MIN_MEASURED} of the {len(visits)} measured pixels."
        )
    lazy = output_is_lazy(acquisition, lazy_output, n_frames)
    by_pass = measured.time is None and measured.passes is not None
    frame_of = (
        visits * n_frames // (visits.max() + 1)
        if by_pass
        else np.argsort(np.argsort(visits)) * n_frames // len(visits)
    )
    masks = np.zeros((n_frames, *acquisition.grid_mask.shape), bool)
    masks.reshape(n_frames, -1)[frame_of, measured.pixels] = True
    dwell = None if by_pass else acquisition.source.metadata.get_item(DWELL_TIME)
    length = (np.ptp(visits) + 1) / n_frames * (dwell or 1)
    time = index_axis(
        "time",
        n_frames,
        scale=length,
        offset=visits.min() * (dwell or 1) + length / 2,
        units="s" if dwell else "passes" if by_pass else "visits",
    )
    stacked = masks.reshape(n_frames, *acquisition.mask.shape)

    with recording() as notes:
        reliability.warn_of_large_gaps(masks[0])
        held, details = (
            _interpolated(job, measured, frame_of)
            if job.method.interpolate
            else _solved(job, measured, frame_of, progress)
        )
    cube = expand(held, stacked.shape, cubes.float_type(acquisition.cube), lazy)
    result = acquisition.cube_signal(cube, acquisition.full_type, (time,))
    return record.attach(
        result, record.job_record(job, details, notes), stacked, acquisition.order, acquisition.timed
    )


def _interpolated(job: Job, visits: Visits, frame_of: Array) -> tuple[Factors | Interpolation, record.Record]:
    picks = sparse.eye_array(len(frame_of), format="csr")
    frames = [frame_of == number for number in range(frame_of.max() + 1)]
    parts = [
        engine.interpolation_matrix(job.method, visits.positions[rows], visits) @ picks[rows]
        for rows in frames
    ]
    spectra = measured_list(job.acquisition)
    return Interpolation(sparse.vstack(parts, format="csr"), spectra), record.baseline_record(
        spectra.shape[1]
    )


def _solved(
    job: Job, visits: Visits, frame_of: Array, progress: Progress
) -> tuple[Factors | Interpolation, record.Record]:
    subspace = engine.subspace_for(job.acquisition.measurements(), visits, job.method, job.options)
    models, residual, count = [], np.full(visits.shape, np.nan, np.float32), frame_of.max() + 1
    for number in range(count):
        rows = frame_of == number
        own = replace(
            subspace,
            coefficients=subspace.coefficients[rows],
            level=subspace.level[rows],
            residual=subspace.residual[rows],
        )
        placement = place(visits.positions[rows], own.level, visits.shape)
        part = part_of(progress, number / count, (number + 1) / count)
        problem, basis = engine.build_problem(
            own, placement, job.method, progress=part, spacing=visits.spacing, **job.settings()
        )
        solution = engine.solve(problem, job.method, job.options)
        models.append(engine.Model(own, basis, problem, solution, visits.select(rows), placement.row_of))
        residual = np.fmax(residual, models[-1].residual_map)
        reliability.warn_if_unreliable(models[-1], job.method)
    measured = np.concatenate([model.problem.mask.ravel() for model in models])
    coefficients = np.concatenate([model.raw_factors.coefficients for model in models])
    return models[0].made_physical(
        Factors(coefficients, models[0].raw_factors.spectra), measured
    ), record.subspace_record(job, replace(models[0], visits=visits), residual) | {
        "weights": {f"frame_{number}": model.solution.weights for number, model in enumerate(models)},
        "n_iter": max(model.solution.n_iter for model in models),
        "converged": all(model.solution.converged for model in models),
    }
