"""Run a job, and keep its outcome as a `Fit`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import hyperspy.api as hs
import numpy as np
from scipy import sparse

from .._engine import reliability
from .._engine.factors import Factors
from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._io.ingest import Where, acquire
from .._solvers.table import DEFAULT_METHOD
from .._subspace.spectra import Totals, require_finite
from .._support.types import Array, Progress
from .._support.warnings import recording
from . import record
from .expansion import Interpolation, require_room
from .fit import Fit
from .fit_file import Contents
from .job import Job, progress_bar
from .orientation import probe_of


def fit(
    signal: Any,
    method: str = DEFAULT_METHOD,
    *,
    guide: Any = None,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit any partially sampled map of spectra (EDS, CL, EELS), or one image.

    It takes the keywords of `PartialEELSSpectrum.from_signal` (`mask`, `scan`, `ratio` and so on) and
    those of `PartialEELSSpectrum.fit`. A 2-D array is taken as an image, and a 3-D one as (y, x, channels).
    """
    return fit_from(
        partial(_acquired, signal, options, random_state),
        method,
        guide,
        random_state,
        show_progressbar,
        options,
    )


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
    """The `signal()` of `fit`, in the input's class; with `return_std`, its `std()` too."""
    source = partial(_acquired, signal, options, random_state)
    return reconstruct_from(
        source, method, guide, return_std, lazy_output, random_state, show_progressbar, options
    )


def fit_from(
    source: Callable[[], Acquisition],
    method: str,
    guide: Any,
    random_state: int | None,
    show_progressbar: bool | None,
    options: dict[str, Any],
) -> Fit:
    with recording() as notes:
        acquisition = source()
    job = Job.checked(acquisition, method, options, guide=guide, errors=None, random_state=random_state)
    with progress_bar(show_progressbar, job.method.name) as progress:
        return run(job, progress, notes)


def reconstruct_from(
    source: Callable[[], Acquisition],
    method: str,
    guide: Any,
    return_std: bool,
    lazy_output: bool | None,
    random_state: int | None,
    show_progressbar: bool | None,
    options: dict[str, Any],
) -> Any:
    """It spares the work of the error bars unless they are asked for."""
    with recording() as notes:
        acquisition = source()
    job = Job.checked(acquisition, method, options, guide=guide, errors=return_std, random_state=random_state)
    lazy = output_is_lazy(acquisition, lazy_output, 1 + job.errors)
    with progress_bar(show_progressbar, job.method.name) as progress:
        fitted = run(job, progress, notes)
    return (fitted.signal(lazy=lazy), fitted.std(lazy=lazy)) if return_std else fitted.signal(lazy=lazy)


def _acquired(signal: Any, options: dict[str, Any], random_state: int | None) -> Acquisition:
    """Takes the keywords that say where it was measured out of `options`."""
    if isinstance(signal, np.ndarray):
        signal = (hs.signals.Signal2D if signal.ndim == 2 else hs.signals.Signal1D)(signal)
    where = {name: options.pop(name) for name in Where.__dataclass_fields__ if name in options}
    return acquire(signal, Where(**where, random_state=random_state), image=True)


def run(job: Job, progress: Progress, earlier_warnings: list[str] | None = None) -> Fit:
    acquisition = job.acquisition
    cube: Factors | Interpolation
    with recording() as notes:
        reliability.warn_of_large_gaps(acquisition.grid_mask)
        if job.method.interpolate:
            cube = interpolation(
                acquisition, job.method.interpolate(acquisition.grid_mask, acquisition.spacing())
            )
            details = record.baseline_record(acquisition.cube.shape[-1])
        else:
            model = job.model(progress)
            reliability.warn_if_unreliable(model, job.method)
            if acquisition.full_type == "EELS" and acquisition.energies.min() >= 0 and acquisition.energy:
                reliability.warn_if_background_removed(
                    model, sampling.BACKGROUND_REMOVED in acquisition.source.metadata
                )
            cube = replace(model.factors, errors=model.error_model() if job.errors else None)
            details = record.subspace_record(job, model, model.residual_map) | record.solution_record(model)
    if "residual" in details:
        details["probe"] = probe_of(cube, acquisition)
    made = record.job_record(job, details, [*(earlier_warnings or []), *notes])
    order = None if acquisition.order is None else acquisition.order.copy()
    dtype = cubes.float_type(acquisition.cube)
    return Fit(
        Contents(acquisition.detached(), cube, acquisition.mask.copy(), order, made, dtype, acquisition.lazy)
    )


def interpolation(acquisition: Acquisition, matrix: sparse.csr_array) -> Interpolation:
    acquisition.spectra().stream(_check_finite)
    return Interpolation(matrix, acquisition.listed())


def _check_finite(block: Array, rows: Array) -> Totals:
    require_finite(block)
    return [], []


def output_is_lazy(acquisition: Acquisition, lazy_output: bool | None, count: int) -> bool:
    """Refuses, before any work, `count` cubes that would not fit in memory."""
    lazy = acquisition.lazy if lazy_output is None else bool(lazy_output)
    if not lazy:
        require_room(acquisition.shape, cubes.float_type(acquisition.cube), count, "lazy_output")
    return lazy
