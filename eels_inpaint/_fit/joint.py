"""Signals that were recorded together: one instrument, one sample."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._instrument.calibration import Calibration
from .._instrument.corrections import Corrections
from .._instrument.zero_loss import zero_loss_width
from .._model import model as engine
from .._model import pipeline
from .._model.together import Companion
from .._reading import sampling
from .._reading.acquisition import Acquisition
from .._reading.ingest import acquire
from .._reading.template import axis_units
from .._reading.where import Where
from .._subspace.pca import Subspace, fit_subspace
from .._support.types import Progress, part_of
from .._support.warnings import recording
from .._views import low_loss
from .fit import Fit
from .fitting import Request, run_keeping_model
from .job import Job, progress_bar

_STRONGER = 3.0  # times the signal-to-noise ratio, from which one signal has something to give another
_DETECTOR_FLAWS = ("energy_shift", "afterglow")


def fit_together(signals: list[Any], where: Where, request: Request) -> list[Fit]:
    if not signals:
        raise ValueError("The list holds no signal to fit.")
    with recording() as notes:
        acquisitions = _acquire_all(signals, where)
    jobs = [request.job_for(own, errors=None) for own in acquisitions]
    fits: dict[int, Fit] = {}
    with progress_bar(request.show_progressbar, jobs[0].method.name) as progress:
        subspaces = [_subspace(job) for job in jobs]
        strengths = [_strength(subspace) for subspace in subspaces]
        order = [int(number) for number in np.argsort(strengths)[::-1]]
        with recording() as shared_notes:
            calibrations = _calibrations(jobs, subspaces, order[0], part_of(progress, 0, 0.3))
        companion = None
        for done, number in enumerate(order):
            beside = companion if strengths[order[0]] > _STRONGER * strengths[number] else None
            job = replace(
                jobs[number], shared=pipeline.Shared(subspaces[number], calibrations[number], beside)
            )
            part = part_of(progress, 0.3 + 0.7 * done / len(jobs), 0.3 + 0.7 * (done + 1) / len(jobs))
            fits[number], model = run_keeping_model(job, part, notes + shared_notes)
            if beside is not None:
                fits[number]._contents.record["sharpened_by"] = f"signal {order[0]} of the list"
            if not done and model is not None and job.method.gives_errors:
                companion = Companion.of(model.problem, model.solution)
                companion = companion if len(companion.maps) else None
    return _with_scattering([fits[number] for number in range(len(jobs))])


def _acquire_all(signals: list[Any], where: Where) -> list[Acquisition]:
    """Without a mask or a scan, the signal with a mask of its own, or else the first, tells the others."""
    told = where.mask is not None or where.scan is not None
    knowing = [hasattr(signal, "metadata") and sampling.has_mask(signal) for signal in signals]
    number = knowing.index(True) if any(knowing) else 0
    first = acquire(signals[number], where, image=True)
    acquisitions = []
    for index, signal in enumerate(signals):
        if index == number or told or knowing[index]:
            own = first if index == number else acquire(signal, where, image=True)
        else:
            own = replace(
                acquire(signal, Where(first.mask), image=True), order=first.order, timed=first.timed
            )
        sampling.require_shape(own.grid, first.grid, f"Signal {index} of the list")
        if not np.array_equal(own.visits().positions, first.visits().positions):
            raise ValueError(
                f"Signals {number} and {index} of the list were not measured at the same pixels. Give them "
                "one `mask` or `scan`, or fit them apart."
            )
        acquisitions.append(own)
    return acquisitions


def _subspace(job: Job) -> Subspace:
    spectra, visits = job.acquisition.measurements(), job.acquisition.visits()
    if job.method.interpolate:
        return fit_subspace(spectra, visits.positions)
    return engine.subspace_for(spectra, visits, job.method, job.options)


def _strength(subspace: Subspace) -> float:
    """The signal-to-noise ratio of the leading component. An image's is not known, so it leads nothing."""
    return float(np.max(subspace.signal / subspace.noise)) if subspace.rank and subspace.noise.all() else 0.0


def _calibrations(
    jobs: list[Job], subspaces: list[Subspace], strongest: int, progress: Progress
) -> list[Calibration | None]:
    """The probe and the beam are one for all. Energy axis and afterglow are each spectrometer's own."""
    if not jobs[0].correct:
        return [None] * len(jobs)
    losses = [job.acquisition.energy_losses for job in jobs]
    peaked = [
        n for n, own in enumerate(losses) if own is not None and zero_loss_width(subspaces[n].mean, own)
    ]
    lead = peaked[0] if peaked else strongest

    def calibrate(number: int, flaws: tuple[str, ...], moved: Corrections | None = None) -> Calibration:
        acquisition, visits = jobs[number].acquisition, jobs[number].acquisition.visits()
        visits = visits if moved is None else replace(visits, positions=moved.positions(visits))
        return pipeline.calibrated(
            acquisition.measurements(), subspaces[number], visits, flaws, losses[number], progress
        )

    leading = calibrate(lead, jobs[0].correct)
    common, results = leading.corrections, []
    for number, job in enumerate(jobs):
        own_flaws = tuple(name for name in job.correct if name in _DETECTOR_FLAWS)
        if number == lead:
            own = common
        elif _is_eels(job) and _is_eels(jobs[lead]):
            own = replace(
                common, energy_shift=common.energy_shift * _dispersion(jobs[lead]) / _dispersion(job)
            )
        elif own_flaws and job.acquisition.visits().sequence is not None:
            # The current is sought again, so that it is not taken for these.
            alone = calibrate(number, (*own_flaws, "current"), common).corrections
            own = replace(common, energy_shift=alone.energy_shift, afterglow=alone.afterglow)
        else:
            own = replace(common, energy_shift=np.zeros(len(common.current)), afterglow=0.0)
        results.append(replace(leading, corrections=own))
    return list(results)


def _is_eels(job: Job) -> bool:
    acquisition = job.acquisition
    return acquisition.energy_losses is not None and (
        bool(acquisition.full_type) or axis_units(acquisition.energy or {}) == "eV"
    )


def _dispersion(job: Job) -> float:
    energies = job.acquisition.energy_losses
    assert energies is not None
    return float(energies[-1] - energies[0]) / max(len(energies) - 1, 1)


def _with_scattering(fits: list[Fit]) -> list[Fit]:
    """The first fit that has a zero-loss peak lends its thickness to the others."""
    low = next((fit for fit in fits if low_loss.peak_of(fit._contents) is not None), None)
    if low is None:
        return fits
    scattering = low_loss.scattering(low._contents)
    return [fit if fit is low else Fit(replace(fit._contents, scattering=scattering)) for fit in fits]
