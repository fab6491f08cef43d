"""From acquisitions to their fits. A fit of one signal is that of a list of one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._instrument.calibration import Calibration, undoing
from .._instrument.corrections import Corrections
from .._model import reliability
from .._model.calibrations import calibrate_together
from .._model.factors import Factors
from .._model.inputs import Measured, Settings
from .._model.model import Model, interpolation_matrix
from .._model.pipeline import fit_models
from .._reading import cubes, sampling
from .._reading.acquisition import Acquisition
from .._subspace.pca import fit_subspace
from .._subspace.spectra import Totals, require_finite
from .._subspace.subspace import Subspace
from .._support.types import Array, Progress
from .._support.warnings import recording
from .._views import low_loss
from .._views.contents import Contents
from .._views.expansion import Interpolation, require_room
from .._views.orientation import probe_of
from ..results._instrument import traces_of
from . import bad_channels, record
from .energy_axis import require_zero_loss, with_energy_offset
from .fit import Fit
from .settings import measured, progress_bar

Source = Callable[[], list[Acquisition]]


def fit_acquisitions(
    acquisitions: Sequence[Acquisition],
    settings: Settings,
    guide: Any,
    progress: Progress,
    warned: Sequence[str] = (),
) -> list[Fit]:
    """`warned` is what was said as they were read."""
    bad_channels.require_on_an_axis(acquisitions, settings.bad_channels)
    signals = [measured(own, settings, guide) for own in acquisitions]
    if settings.calibrate_energy:
        require_zero_loss(signals)
    with recording() as shared:
        reliability.warn_of_large_gaps(acquisitions[0].grid_mask)
        if settings.method.interpolate:
            models: Sequence[Model | None] = [None] * len(signals)
            raws, calibrations = baseline_calibrations(signals, settings, progress)
        else:
            models = solved = fit_models(signals, settings, progress)
            raws, calibrations = [None] * len(signals), [model.calibration for model in solved]

    made = []
    for acquisition, signal, model, raw, calibration in zip(
        acquisitions, signals, models, raws, calibrations, strict=True
    ):
        cube: Factors | Interpolation
        with recording() as notes:
            bridged = bad_channels.report(acquisition, signal.bridging, settings.bad_channels)
            if model is None:
                spectra, positions = corrected_list(acquisition, signal, raw, calibration)
                cube = Interpolation(
                    interpolation_matrix(settings.method, positions, signal.visits).tocsr(), spectra
                )
                details = record.baseline_record(spectra.shape[1])
            else:
                cube, details = _judged(acquisition, model, settings)
        details |= record.instrument_record(calibration) | bridged
        made.append(
            Contents(
                acquisition.detached(),
                cube,
                acquisition.mask.copy(),
                None if acquisition.order is None else acquisition.order.copy(),
                acquisition.timed,
                record.settings_record(settings, details, [*warned, *shared, *notes]),
                traces_of(calibration, signal.visits),
                cubes.float_type(acquisition.cube),
                acquisition.lazy,
            )
        )
    return [
        Fit(contents)
        for contents in low_loss.with_shared_low_loss(with_energy_offset(made, settings.calibrate_energy))
    ]


def _judged(acquisition: Acquisition, model: Model, settings: Settings) -> tuple[Factors, record.Record]:
    reliability.warn_if_unreliable(model, settings.method)
    if acquisition.full_type == "EELS" and acquisition.energy and acquisition.energies.min() >= 0:
        reliability.warn_if_background_removed(
            model, sampling.BACKGROUND_REMOVED in acquisition.source.metadata
        )
    cube = replace(model.factors, errors=model.error_model() if settings.errors else None)
    details = record.subspace_record(settings, acquisition.mask, model, model.residual_map)
    return cube, details | record.solution_record(model) | {"probe": probe_of(cube, acquisition)}


def baseline_calibrations(
    signals: list[Measured], settings: Settings, progress: Progress
) -> tuple[Sequence[Subspace | None], list[Calibration | None]]:
    """A baseline needs a subspace only to find the instrument's flaws."""
    if not settings.correct:
        return [None] * len(signals), [None] * len(signals)
    raws = [fit_subspace(own.spectra, own.visits.positions, remove_spikes=False) for own in signals]
    return raws, calibrate_together(signals, raws, settings.correct, progress)


def corrected_list(
    acquisition: Acquisition, signal: Measured, raw: Subspace | None, calibration: Calibration | None
) -> tuple[Any, Array]:
    """A checked copy of every visit's spectrum, and its position, with any flaws undone."""
    signal.spectra.stream(_check_finite)
    spectra = (
        acquisition.listed() if acquisition.visit_list is None else acquisition.visit_list.spectra.copy()
    )
    if signal.bridging is not None:
        spectra = cubes.map_rows(signal.bridging, spectra)
    corrections = Corrections.none(len(signal.visits)) if calibration is None else calibration.corrections
    if raw is not None and corrections.changes_spectra:
        spectra = cubes.map_rows(undoing(corrections, raw), spectra)
    if corrections.afterglow:
        removal, everything = corrections.afterglow_removal(signal.visits), np.ones(len(signal.visits), bool)
        spectra = cubes.mix(spectra, everything, removal, everything.shape, lazy=cubes.is_lazy(spectra))
    if raw is not None and corrections.applied and raw.non_negative:
        spectra = np.maximum(spectra, 0)
    return spectra, corrections.positions(signal.visits)


def _check_finite(block: Array, rows: Array) -> Totals:
    require_finite(block)
    return [], []


def fit_source(source: Source, settings: Settings, guide: Any, show_progressbar: bool | None) -> list[Fit]:
    """The data come as a function, so that their warnings are kept."""
    with recording() as warned:
        acquisitions = source()
    with progress_bar(show_progressbar, settings.method.name) as progress:
        return fit_acquisitions(acquisitions, settings, guide, progress, warned)


def reconstruct_source(
    source: Source,
    settings: Settings,
    guide: Any,
    show_progressbar: bool | None,
    with_std: bool,
    lazy: bool | None,
) -> list[Any]:
    """It spares the work of the error bars unless they are asked for."""
    with recording() as warned:
        acquisitions = source()
    settings = settings._replace(errors=bool(with_std))
    laziness = [output_is_lazy(own, lazy, 1 + settings.errors) for own in acquisitions]
    with progress_bar(show_progressbar, settings.method.name) as progress:
        fits = fit_acquisitions(acquisitions, settings, guide, progress, warned)
    return [
        (fit.signal(lazy=is_lazy), fit.std(lazy=is_lazy)) if with_std else fit.signal(lazy=is_lazy)
        for fit, is_lazy in zip(fits, laziness, strict=True)
    ]


def output_is_lazy(acquisition: Acquisition, lazy_output: bool | None, count: int) -> bool:
    """Refuses, before any work, `count` cubes that would not fit in memory."""
    lazy = acquisition.lazy if lazy_output is None else bool(lazy_output)
    if not lazy:
        require_room(acquisition.shape, cubes.float_type(acquisition.cube), count, "lazy_output")
    return lazy
