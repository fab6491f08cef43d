"""A scan split by visiting order into a time series."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._fitting import record
from .._fitting import settings as checks
from .._fitting.baselines import baseline_calibrations, corrected_list
from .._fitting.instrument_traces import pixel_time
from .._fitting.state import Interpolation, expand
from .._io import cubes
from .._io.acquisition import Acquisition
from .._io.signal_calibration import index_axis
from .._reconstruction import model as engine
from .._reconstruction import reliability
from .._reconstruction.calibrations import calibrate_together
from .._reconstruction.factors import Factors
from .._reconstruction.inputs import Measured, Settings
from .._reconstruction.instrument.corrections import Corrections
from .._reconstruction.pipeline import corrected_subspace, solve_maps
from .._utils.types import Array, Progress, part_of
from .._utils.warnings import collecting, recording
from ._fit import output_is_lazy


def run_frames(
    acquisition: Acquisition, settings: Settings, n_frames: int, lazy_output: bool | None, progress: Progress
) -> Any:
    """Split the scan by visiting order, and reconstruct each part in the subspace of the whole."""
    signal = checks.measured(acquisition, settings)
    measured = signal.scan_path
    visits = measured.sequence
    if visits is None and acquisition.order is not None and acquisition.visit_list is None:
        visits = acquisition.order[acquisition.mask]
    if measured.time is None and measured.passes is not None:
        visits = np.unique(measured.passes, return_inverse=True)[1]  # empty passes were left out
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
    dwell = None if by_pass else pixel_time(acquisition.source)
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
        made = _interpolated if settings.method.interpolate else _solved
        held, details = made(acquisition, signal, settings, frame_of, progress)
    cube = expand(held, stacked.shape, cubes.float_type(acquisition.cube), lazy)
    result = acquisition.cube_signal(cube, acquisition.full_type, (time,))
    return record.attach(
        result,
        record.settings_record(settings, details, notes),
        stacked,
        acquisition.order,
        acquisition.timed,
    )


def _interpolated(
    acquisition: Acquisition, signal: Measured, settings: Settings, frame_of: Array, progress: Progress
) -> tuple[Factors | Interpolation, record.Record]:
    (raw,), (calibration,) = baseline_calibrations([signal], settings, progress)
    spectra, positions = corrected_list(acquisition, signal, raw, calibration)
    picks = sparse.eye_array(len(frame_of), format="csr")
    frames = [frame_of == number for number in range(frame_of.max() + 1)]
    parts = [
        engine.interpolation_matrix(settings.method, positions[rows], signal.scan_path) @ picks[rows]
        for rows in frames
    ]
    details = record.baseline_record(spectra.shape[1]) | record.instrument_record(calibration)
    return Interpolation(sparse.vstack(parts, format="csr"), spectra), details


def _solved(
    acquisition: Acquisition, signal: Measured, settings: Settings, frame_of: Array, progress: Progress
) -> tuple[Factors | Interpolation, record.Record]:
    visits, raw = signal.scan_path, engine.subspace_for(signal.spectra, signal.scan_path, settings)
    with collecting():  # that the spectra change with time is what the frames are for
        (calibration,) = calibrate_together([signal], [raw], settings.correct)
    corrections = Corrections.none(len(visits)) if calibration is None else calibration.corrections
    subspace, positions = (
        corrected_subspace(signal, raw, corrections, settings),
        corrections.positions(visits),
    )
    models, residual, count = [], np.full(visits.shape, np.nan, np.float32), frame_of.max() + 1
    for number in range(count):
        rows = frame_of == number
        own = replace(
            subspace,
            coefficients=subspace.coefficients[rows],
            level=subspace.level[rows],
            residual=subspace.residual[rows],
        )
        part = part_of(progress, number / count, (number + 1) / count)
        models.append(solve_maps(own, visits.select(rows), positions[rows], None, settings, part))
        residual = np.fmax(residual, models[-1].residual_map)
        reliability.warn_if_unreliable(models[-1], settings.method)
    measured = np.concatenate([model.problem.mask.ravel() for model in models])
    coefficients = np.concatenate([model.raw_factors.coefficients for model in models])
    return models[0].made_physical(
        Factors(coefficients, models[0].raw_factors.spectra), measured
    ), record.subspace_record(
        settings, acquisition.mask, replace(models[0], scan_path=visits), residual
    ) | record.instrument_record(calibration) | {
        "weights": {f"frame_{number}": model.solution.weights for number, model in enumerate(models)},
        "n_iter": max(model.solution.n_iter for model in models),
        "converged": all(model.solution.converged for model in models),
    }
