"""A scan split by visiting order into a time series."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._engine import model as engine
from .._engine import reliability
from .._engine.factors import Factors
from .._io import cubes
from .._io.template import index_axis
from .._support.types import Array, Progress, part_of
from .._support.warnings import recording
from . import record
from .expansion import Interpolation, expand
from .fitting import interpolation, output_is_lazy
from .job import Job


def run_frames(job: Job, n_frames: int, lazy_output: bool | None, progress: Progress) -> Any:
    """Split the scan by visiting order, and reconstruct each part in the subspace of the whole."""
    acquisition = job.acquisition
    if acquisition.order is None:
        raise ValueError(
            "The visiting order is unknown, so the scan cannot be split in time. Load it with `scan`, not "
            "`mask`."
        )
    visits = acquisition.order[acquisition.mask]
    if not isinstance(n_frames, int | np.integer) or not 2 <= n_frames <= len(visits) // engine.MIN_MEASURED:
        raise ValueError(
            f"`n_frames` is {n_frames!r}. It must be at least 2, and leave each frame "
            f"{engine.MIN_MEASURED} of the {len(visits)} measured pixels."
        )
    lazy = output_is_lazy(acquisition, lazy_output, n_frames)
    frame_of = np.argsort(np.argsort(visits)) * n_frames // len(visits)
    masks = np.zeros((n_frames, *acquisition.grid_mask.shape), bool)
    masks[:, acquisition.grid_mask] = frame_of == np.arange(n_frames)[:, None]
    dwell = acquisition.source.metadata.get_item("Acquisition_instrument.TEM.Detector.EELS.dwell_time")
    length = (np.ptp(visits) + 1) / n_frames * (dwell or 1)
    time = index_axis(
        "time",
        n_frames,
        scale=length,
        offset=visits.min() * (dwell or 1) + length / 2,
        units="s" if dwell else "visits",
    )
    stacked = masks.reshape(n_frames, *acquisition.mask.shape)

    with recording() as notes:
        reliability.warn_of_large_gaps(masks[0])
        held, details = (
            _interpolated(job, masks, frame_of)
            if job.method.interpolate
            else _solved(job, masks, frame_of, progress)
        )
    cube = expand(held, stacked.shape, cubes.float_type(acquisition.cube), lazy)
    result = acquisition.cube_signal(cube, acquisition.full_type, (time,))
    return record.attach(result, record.job_record(job, details, notes), stacked, acquisition.order)


def _interpolated(job: Job, masks: Array, frame_of: Array) -> tuple[Factors | Interpolation, record.Record]:
    assert job.method.interpolate is not None
    acquisition, picks = job.acquisition, sparse.eye_array(len(frame_of), format="csr")
    parts = [
        job.method.interpolate(mask, acquisition.spacing()) @ picks[frame_of == frame]
        for frame, mask in enumerate(masks)
    ]
    return interpolation(acquisition, sparse.vstack(parts, format="csr")), record.baseline_record(
        acquisition.cube.shape[-1]
    )


def _solved(
    job: Job, masks: Array, frame_of: Array, progress: Progress
) -> tuple[Factors | Interpolation, record.Record]:
    acquisition = job.acquisition
    subspace = engine.subspace_for(acquisition.spectra(), acquisition.grid_mask, job.method, job.options)
    whole, basis = engine.build_problem(subspace, acquisition.grid_mask, job.method, **job.settings())
    models, residual = [], np.full(acquisition.grid_mask.shape, np.nan, np.float32)
    for number, mask in enumerate(masks):
        rows = frame_of == number
        problem = replace(
            whole.keeping(rows), progress=part_of(progress, number / len(masks), (number + 1) / len(masks))
        )
        own = replace(subspace, residual=subspace.residual[rows])
        models.append(engine.Model(own, basis, problem, engine.solve(problem, job.method, job.options)))
        residual[mask] = models[-1].residual_map[mask]
        reliability.warn_if_unreliable(models[-1], job.method)
    coefficients = np.concatenate([model.factors.coefficients for model in models])
    return Factors(coefficients, models[0].factors.spectra), record.subspace_record(
        job, models[0], residual
    ) | {
        "weights": {f"frame_{number}": model.solution.weights for number, model in enumerate(models)},
        "n_iter": max(model.solution.n_iter for model in models),
        "converged": all(model.solution.converged for model in models),
    }
