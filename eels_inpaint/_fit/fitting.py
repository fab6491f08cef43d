"""Run a job, and keep its outcome as a `Fit`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._instrument.calibration import Calibration, undoing
from .._instrument.corrections import Corrections
from .._instrument.visits import Visits
from .._model import model as engine
from .._model import pipeline, reliability
from .._model.factors import Factors
from .._reading import cubes, sampling
from .._reading.acquisition import Acquisition
from .._subspace.pca import fit_subspace
from .._subspace.spectra import Totals, require_finite
from .._support.types import Array, Progress
from .._support.warnings import recording
from .._views.contents import Contents
from .._views.expansion import Interpolation, require_room
from .._views.instrument import traces_of
from .._views.orientation import probe_of
from . import record
from .fit import Fit
from .job import Job, progress_bar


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
        return self.job_for(acquisition, errors), notes

    def job_for(self, acquisition: Acquisition, errors: bool | None) -> Job:
        settings = {"guide": self.guide, "correct": self.correct, "random_state": self.random_state}
        return Job.checked(acquisition, self.method, self.options, errors=errors, **settings)

    def _run(self, job: Job, notes: list[str]) -> Fit:
        with progress_bar(self.show_progressbar, job.method.name) as progress:
            return run(job, progress, notes)


def run(job: Job, progress: Progress, earlier_warnings: list[str] | None = None) -> Fit:
    return run_keeping_model(job, progress, earlier_warnings)[0]


def run_keeping_model(
    job: Job, progress: Progress, earlier_warnings: list[str] | None
) -> tuple[Fit, engine.Model | None]:
    acquisition = job.acquisition
    with recording() as notes:
        reliability.warn_of_large_gaps(acquisition.grid_mask)
        model = None if job.method.interpolate else job.model(progress)
        cube, details, visits, calibration = (
            _interpolated(job, progress) if model is None else _solved(job, model)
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
    ), model


Outcome = tuple[Factors | Interpolation, record.Record, Visits, Calibration | None]


def _solved(job: Job, model: engine.Model) -> Outcome:
    acquisition = job.acquisition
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
        calibration = job.shared.calibration if job.shared else None
        calibration = calibration or pipeline.calibrated(
            measurements, raw, visits, job.correct, acquisition.energy_losses, progress
        )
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
    acquisition.measurements(once=True).stream(_check_finite)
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
