"""Run a job, and keep its outcome as a `Fit`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import hyperspy.api as hs
import numpy as np

from .._engine import model as engine
from .._engine import reliability
from .._engine.factors import Factors
from .._instrument.calibration import Calibration, undoing
from .._instrument.corrections import Corrections
from .._instrument.visits import Visits
from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._io.ingest import acquire
from .._io.where import Where
from .._solvers.table import DEFAULT_METHOD
from .._subspace.pca import fit_subspace
from .._subspace.spectra import Totals, require_finite
from .._support.types import Array, Progress
from .._support.warnings import recording
from . import record
from .expansion import Interpolation, require_room
from .fit import Fit
from .fit_file import Contents
from .instrument import traces_of
from .job import Job, progress_bar
from .orientation import probe_of


def fit(
    signal: Any,
    method: str = DEFAULT_METHOD,
    *,
    guide: Any = None,
    correct: bool | str | Sequence[str] | None = None,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit any partially sampled map of spectra (EDS, CL, EELS), one image, or a stack of passes of either.

    It takes the keywords of `PartialEELSSpectrum.from_signal` (`mask`, `scan`, `ratio` and so on) and
    those of `PartialEELSSpectrum.fit`. A 2-D array is taken as an image, and a 3-D one as (y, x, channels).
    """
    request = Request(method, guide, correct, random_state, show_progressbar, options)
    return request.fit(partial(_acquired, signal, options, random_state))


def reconstruct(
    signal: Any,
    method: str = DEFAULT_METHOD,
    *,
    guide: Any = None,
    correct: bool | str | Sequence[str] | None = None,
    return_std: bool = False,
    lazy_output: bool | None = None,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
    **options: Any,
) -> Any:
    """The `signal()` of `fit`, in the input's class; with `return_std`, its `std()` too."""
    request = Request(method, guide, correct, random_state, show_progressbar, options)
    return request.reconstruct(partial(_acquired, signal, options, random_state), return_std, lazy_output)


class Request(NamedTuple):
    """The keywords of a call. Its data come as a function, so that the fit can keep their warnings."""

    method: str
    guide: Any
    correct: Any
    random_state: int | None
    show_progressbar: bool | None
    options: dict[str, Any]

    def fit(self, source: Callable[[], Acquisition]) -> Fit:
        return self._run(*self._job(source, errors=None))

    def reconstruct(
        self, source: Callable[[], Acquisition], return_std: bool, lazy_output: bool | None
    ) -> Any:
        """It spares the work of the error bars unless they are asked for."""
        job, notes = self._job(source, errors=bool(return_std))
        lazy = output_is_lazy(job.acquisition, lazy_output, 1 + job.errors)
        fitted = self._run(job, notes)
        return (fitted.signal(lazy=lazy), fitted.std(lazy=lazy)) if return_std else fitted.signal(lazy=lazy)

    def _job(self, source: Callable[[], Acquisition], errors: bool | None) -> tuple[Job, list[str]]:
        with recording() as notes:
            acquisition = source()
        settings = {"guide": self.guide, "correct": self.correct, "random_state": self.random_state}
        return Job.checked(acquisition, self.method, self.options, errors=errors, **settings), notes

    def _run(self, job: Job, notes: list[str]) -> Fit:
        with progress_bar(self.show_progressbar, job.method.name) as progress:
            return run(job, progress, notes)


def _acquired(signal: Any, options: dict[str, Any], random_state: int | None) -> Acquisition:
    """Takes the keywords that say where it was measured out of `options`."""
    if isinstance(signal, np.ndarray):
        signal = (hs.signals.Signal2D if signal.ndim == 2 else hs.signals.Signal1D)(signal)
    where = {name: options.pop(name) for name in Where.__dataclass_fields__ if name in options}
    return acquire(signal, Where(**where, random_state=random_state), image=True)


def run(job: Job, progress: Progress, earlier_warnings: list[str] | None = None) -> Fit:
    acquisition = job.acquisition
    with recording() as notes:
        reliability.warn_of_large_gaps(acquisition.grid_mask)
        cube, details, visits, calibration = (_interpolated if job.method.interpolate else _solved)(
            job, progress
        )
    made = record.job_record(
        job, details | record.instrument_record(calibration), [*(earlier_warnings or []), *notes]
    )
    order = None if acquisition.order is None else acquisition.order.copy()
    return Fit(
        Contents(
            acquisition.detached(),
            cube,
            acquisition.mask.copy(),
            order,
            acquisition.timed,
            made,
            traces_of(calibration, visits),
            cubes.float_type(acquisition.cube),
            acquisition.lazy,
        )
    )


Outcome = tuple[Factors | Interpolation, record.Record, Visits, Calibration | None]


def _solved(job: Job, progress: Progress) -> Outcome:
    acquisition, model = job.acquisition, job.model(progress)
    reliability.warn_if_unreliable(model, job.method)
    if acquisition.full_type == "EELS" and acquisition.energy and acquisition.energies.min() >= 0:
        reliability.warn_if_background_removed(
            model, sampling.BACKGROUND_REMOVED in acquisition.source.metadata
        )
    cube = replace(model.factors, errors=model.error_model() if job.errors else None)
    details = record.subspace_record(job, model, model.residual_map) | record.solution_record(model)
    return cube, details | {"probe": probe_of(cube, acquisition)}, model.visits, model.calibration


def _interpolated(job: Job, progress: Progress) -> Outcome:
    acquisition, visits = job.acquisition, job.acquisition.visits()
    spectra, calibration, corrections = measured_list(acquisition), None, Corrections.none(len(visits))
    if job.correct:
        measurements = acquisition.measurements()
        raw = fit_subspace(measurements, visits.positions, remove_spikes=False)
        calibration = engine.calibrated(
            measurements, raw, visits, job.correct, acquisition.energy_losses, progress
        )[1]
        if (corrections := calibration.corrections).changes_spectra:
            spectra = cubes.map_rows(undoing(corrections, raw), spectra)
        if corrections.afterglow:
            removal, everything = corrections.afterglow_removal(visits), np.ones(len(visits), bool)
            spectra = cubes.mix(spectra, everything, removal, everything.shape, lazy=cubes.is_lazy(spectra))
        if corrections.applied and raw.non_negative:
            spectra = np.maximum(spectra, 0)
    matrix = engine.interpolation_matrix(job.method, corrections.positions(visits), visits)
    return (
        Interpolation(matrix.tocsr(), spectra),
        record.baseline_record(spectra.shape[1]),
        visits,
        calibration,
    )


def measured_list(acquisition: Acquisition) -> Any:
    """A checked copy of every visit's spectrum."""
    acquisition.measurements().stream(_check_finite)
    return acquisition.listed() if acquisition.visit_list is None else acquisition.visit_list.spectra.copy()


def _check_finite(block: Array, rows: Array) -> Totals:
    require_finite(block)
    return [], []


def output_is_lazy(acquisition: Acquisition, lazy_output: bool | None, count: int) -> bool:
    """Refuses, before any work, `count` cubes that would not fit in memory."""
    lazy = acquisition.lazy if lazy_output is None else bool(lazy_output)
    if not lazy:
        require_room(acquisition.shape, cubes.float_type(acquisition.cube), count, "lazy_output")
    return lazy
