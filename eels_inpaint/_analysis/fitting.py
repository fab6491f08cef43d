"""Run a job, and turn its model into signals."""

from dataclasses import replace
from typing import Any

import hyperspy.api as hs
import numpy as np
from dask.delayed import delayed
from scipy import sparse

from .. import __version__
from .._engine import model as engine
from .._engine import reliability
from .._io import cubes, sampling
from .._io.acquisition import Acquisition, Axis, index_axis
from .._io.ingest import Where, acquire
from .._solvers.table import DEFAULT_METHOD
from .._subspace.spectra import Totals, require_finite
from .._support.limits import require_memory
from .._support.types import Array, Progress, part_of
from .job import Job, progress_bar


def reconstruct(
    signal: Any,
    method: str = DEFAULT_METHOD,
    *,
    guide: Any = None,
    return_std: bool = False,
    lazy_output: bool | None = None,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
    **options: Any,
) -> Any:
    """Reconstruct any partially sampled map of spectra (EDS, CL, EELS), or one image.

    It takes the keywords of `PartialEELSSpectrum.from_signal` (`mask`, `scan`, `ratio` and so on) and
    those of `PartialEELSSpectrum.reconstruct`, and returns a signal of the input's class.
    A 2-D array is taken as an image, and a 3-D one as (y, x, channels).
    """
    if isinstance(signal, np.ndarray):
        signal = (hs.signals.Signal2D if signal.ndim == 2 else hs.signals.Signal1D)(signal)
    where = {name: options.pop(name) for name in Where.__dataclass_fields__ if name in options}
    acquisition = acquire(signal, Where(**where, random_state=random_state), image=True)
    job = Job.checked(acquisition, method, options, guide=guide, errors=return_std, random_state=random_state)
    with progress_bar(show_progressbar, job.method.name) as progress:
        return run(job, lazy_output, progress)


def run(job: Job, lazy_output: bool | None, progress: Progress) -> Any:
    """The reconstruction; with `job.errors`, also its standard deviation."""
    acquisition = job.acquisition
    lazy = output_is_lazy(acquisition, lazy_output, 1 + job.errors)
    reliability.warn_of_large_gaps(acquisition.grid_mask)
    if job.method.interpolate:
        return _interpolated(
            job,
            job.method.interpolate(acquisition.grid_mask, acquisition.spacing()),
            acquisition.mask,
            (),
            lazy,
        )
    model = job.fit(progress)
    result = as_signal(job, model, lazy)
    return (result, deviation_signal(job, model, result, lazy)) if job.errors else result


def as_signal(job: Job, model: engine.Model, lazy: bool) -> Any:
    acquisition, residual = job.acquisition, model.residual_map()
    reliability.warn_if_unreliable(model, job.method, residual)
    result = acquisition.cube_signal(
        _expanded(*model.factors(), acquisition, acquisition.mask.shape, lazy), acquisition.full_type
    )
    return _recorded(
        result, job, acquisition.mask, _subspace_record(job, model, residual) | _solution_record(model)
    )


def deviation_signal(job: Job, model: engine.Model, result: Any, lazy: bool) -> Any:
    acquisition, errors = job.acquisition, model.error_model()
    dtype, grid, channels = (
        cubes.float_type(acquisition.cube),
        acquisition.mask.shape,
        acquisition.cube.shape[-1],
    )
    cube: Any
    if lazy:
        cube = cubes.assemble(
            lambda pixels: delayed(errors.part(pixels), traverse=False).deviations(dtype),
            grid,
            channels,
            dtype,
        )
    else:
        cube = errors.deviations(dtype).reshape(*grid, channels)
    deviation = acquisition.cube_signal(cube, acquisition.full_type, title="standard deviation")
    return _recorded(deviation, job, acquisition.mask, result.metadata.Reconstruction.as_dictionary())


def window_weights(acquisition: Acquisition, windows: Any) -> Array:
    """For each (start, stop), ones at the channels that `isig[start:stop]` takes; the bounds are energies."""
    axis = acquisition.source.axes_manager.signal_axes[0].axis
    try:
        bounds = np.array(windows, float).reshape(-1, 2)
    except (TypeError, ValueError):
        raise ValueError(f"An energy window is (start, stop), not {windows!r}.") from None
    weights, half = np.zeros((len(bounds), len(axis))), np.abs(np.diff(axis)).max(initial=0) / 2
    for row, (start, stop) in zip(weights, bounds, strict=True):
        first, last = (
            int(np.abs(axis - bound).argmin()) + int(bound > axis.max() + half) for bound in (start, stop)
        )
        if not axis.min() - 3 * half <= start < stop <= axis.max() + 3 * half or first == last:
            raise ValueError(
                f"The window from {start:g} to {stop:g} must hold a channel and lie within {axis.min():g} "
                f"to {axis.max():g}."
            )
        row[min(first, last) : max(first, last)] = 1
    return weights


def window_maps(job: Job, model: engine.Model, weights: Array) -> tuple[Array, Array]:
    """Weighted sums over the channels, and their standard deviations, each (sums, *grid)."""
    coefficients, spectra = model.factors()
    sums = coefficients @ (spectra @ weights.T), model.error_model(weights).deviations(np.float64)
    dtype = cubes.float_type(job.acquisition.cube)
    total, deviation = (values.T.reshape(-1, *job.acquisition.mask.shape).astype(dtype) for values in sums)
    return total, deviation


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
    reliability.warn_of_large_gaps(masks[0])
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

    if job.method.interpolate:
        picks = sparse.eye_array(len(visits), format="csr")
        parts = [
            job.method.interpolate(mask, acquisition.spacing()) @ picks[frame_of == frame]
            for frame, mask in enumerate(masks)
        ]
        return _interpolated(job, sparse.vstack(parts, format="csr"), stacked, (time,), lazy)
    subspace = engine.subspace_for(acquisition.spectra(), acquisition.grid_mask, job.method, job.options)
    whole, frame = engine.build_problem(subspace, acquisition.grid_mask, job.method, **job.settings())
    models, residual = [], np.full(acquisition.grid_mask.shape, np.nan, np.float32)
    for number, mask in enumerate(masks):
        rows = frame_of == number
        problem = replace(
            whole.keeping(rows), progress=part_of(progress, number / n_frames, (number + 1) / n_frames)
        )
        own = replace(subspace, residual=subspace.residual[rows])
        models.append(engine.Model(own, frame, problem, engine.solve(problem, job.method, job.options)))
        residual[mask] = (own_residual := models[-1].residual_map())[mask]
        reliability.warn_if_unreliable(models[-1], job.method, own_residual)
    coefficients = np.concatenate([model.factors()[0] for model in models])
    cube = _expanded(coefficients, models[0].factors()[1], acquisition, stacked.shape, lazy)
    record = _subspace_record(job, models[0], residual) | {
        "weights": {f"frame_{number}": model.solution.weights for number, model in enumerate(models)},
        "n_iter": max(model.solution.n_iter for model in models),
        "converged": all(model.solution.converged for model in models),
    }
    return _recorded(acquisition.cube_signal(cube, acquisition.full_type, (time,)), job, stacked, record)


def output_is_lazy(acquisition: Acquisition, lazy_output: bool | None, count: int) -> bool:
    lazy = acquisition.lazy if lazy_output is None else bool(lazy_output)
    if not lazy:
        size = count * acquisition.cube.size * cubes.float_type(acquisition.cube).itemsize
        require_memory(size, "The result", "Pass `lazy_output=True`, and save it chunk by chunk.")
    return lazy


def _expanded(
    coefficients: Array, spectra: Array, acquisition: Acquisition, grid: tuple[int, ...], lazy: bool
) -> Any:
    dtype, channels = cubes.float_type(acquisition.cube), spectra.shape[1]
    if not lazy:
        return engine.expand(coefficients, spectra, dtype).reshape(*grid, channels)
    shared = delayed(spectra)
    return cubes.assemble(
        lambda pixels: delayed(engine.expand)(coefficients[pixels], shared, dtype), grid, channels, dtype
    )


def _check_finite(block: Array, rows: Array) -> Totals:
    require_finite(block)
    return [], []


def _interpolated(
    job: Job, matrix: sparse.csr_array, masks: Array, leading: tuple[Axis, ...], lazy: bool
) -> Any:
    acquisition = job.acquisition
    acquisition.spectra().stream(_check_finite)
    result = acquisition.cube_signal(
        cubes.mix(acquisition.cube, acquisition.mask, matrix, masks.shape, lazy=lazy),
        acquisition.full_type,
        leading,
    )
    record = {
        "n_components": acquisition.cube.shape[-1],
        "noise": "none",
        "weights": {},
        "n_iter": 0,
        "converged": True,
    }
    return _recorded(result, job, masks, record)


def _subspace_record(job: Job, model: engine.Model, residual: Array) -> dict[str, Any]:
    subspace, mask = model.subspace, job.acquisition.mask
    rows, channels = subspace.spikes.T
    return {
        "n_components": subspace.rank,
        "noise": job.options["noise"],
        "noise_std": subspace.noise_std,
        "eigenvalues": subspace.eigenvalues,
        "noise_edge": subspace.threshold,
        "n_spikes": len(rows),
        "spikes": np.column_stack([np.argwhere(mask)[rows], channels]),
        "residual": residual.reshape(mask.shape),
        "n_unexplained": int(np.sum(residual > reliability.UNEXPLAINED)),
    }


def _solution_record(model: engine.Model) -> dict[str, Any]:
    solution = model.solution
    return {
        "weights": solution.weights,
        "n_iter": solution.n_iter,
        "converged": bool(solution.converged),
        "history": solution.history,
        "held_out_error": reliability.held_out_error(model),
    }


def _recorded(result: Any, job: Job, mask: Array, record: dict[str, Any]) -> Any:
    options = {name: value for name, value in job.options.items() if value is not None}
    record = {
        "format_version": sampling.FORMAT_VERSION,
        "method": job.method.name,
        "version": __version__,
        "options": options | {"random_state": job.random_state},
        "guided": job.guide is not None,
        # HDF5 cannot store an empty array in chunks.
        **{
            name: value
            for name, value in record.items()
            if isinstance(value, dict) or (value is not None and np.size(value))
        },
    }
    result.metadata.add_dictionary({"Reconstruction": record})
    sampling.write(result, mask, job.acquisition.order)
    return result
