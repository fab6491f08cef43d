"""From acquisitions to their reconstructed cubes.

A fit, a time series and each fold of a cross-validation all come through `solve_acquisitions`. It screens the
frames and the channels, hands plain arrays to `_reconstruction.pipeline`, and gives a baseline its spectra.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._io import cubes
from .._io.acquisition import Acquisition
from .._io.layouts.visit_lists import VisitList
from .._io.readers.guide_image import guide_on_grid
from .._reconstruction.factors import Factors
from .._reconstruction.inputs import Measured, Settings
from .._reconstruction.instrument.bad_frames import BadPart, describe, find_bad_parts, warn_of_rejected
from .._reconstruction.instrument.calibration import corrector_for
from .._reconstruction.instrument.corrections import CorrectedSpectra
from .._reconstruction.instrument.zero_loss import zero_loss_peak
from .._reconstruction.model import require_enough
from .._reconstruction.pipeline import Reconstruction, reconstruct
from .._reconstruction.solvers.methods import METHODS
from .._reconstruction.subspace.denoised import lacks_noise
from .._reconstruction.subspace.spectra import Totals, require_finite, some_spectra
from .._utils.types import Array, Progress, no_progress
from .bad_channels import interpolator_for
from .state import Interpolation

NO_ZERO_LOSS = (
    "`calibrate_energy` needs a zero-loss peak near 0 eV, and these spectra have none. Fit the low-loss "
    "signal with them, or set the axis's `offset` yourself."
)


class Solved(NamedTuple):
    """One acquisition, and what the reconstruction made of it."""

    acquisition: Acquisition  # without its dark and dim frames
    measured: Measured  # its spectra as the detector gave them, but for the bad channels
    result: Reconstruction
    cube: Factors | Interpolation


def solve_acquisitions(
    acquisitions: Sequence[Acquisition],
    settings: Settings,
    guide: Any = None,
    progress: Progress = no_progress,
    frames: Sequence[Array] | None = None,
) -> list[Solved]:
    """Reconstruct acquisitions that were recorded together. `frames` is as in `reconstruct`."""
    if settings.rejects_frames:
        acquisitions = without_bad_frames(acquisitions)
    signals = [read_measurements(acquisition, settings, guide) for acquisition in acquisitions]
    if settings.calibrate_energy and not any(map(_has_zero_loss, signals)):
        raise ValueError(NO_ZERO_LOSS)
    results = reconstruct(signals, settings, progress, frames)
    solved = []
    for acquisition, signal, result in zip(acquisitions, signals, results, strict=True):
        if isinstance(result.cube, Factors):
            solved.append(Solved(acquisition, signal, result, result.cube))
        else:
            spectra = _corrected_copy(acquisition, result)
            solved.append(Solved(acquisition, signal, result, Interpolation(result.cube, spectra)))
    return solved


def read_measurements(acquisition: Acquisition, settings: Settings, guide: Any = None) -> Measured:
    """The acquisition's rows, with any bad channels interpolated. It refuses what the settings cannot do."""
    _require_possible(acquisition, settings, guide)
    image = None if guide is None else guide_on_grid(guide, acquisition.mask.shape)
    is_baseline = settings.method.interpolate is not None
    spectra = acquisition.measurements(once=is_baseline and not settings.correct)
    interpolator = None
    is_denoised = False
    if acquisition.energy is not None and (not is_baseline or settings.bad_channels is not None):
        sample = some_spectra(spectra)
        interpolator = interpolator_for(acquisition, sample, settings.bad_channels)
        is_denoised = not is_baseline and lacks_noise(sample)
    if interpolator is not None:
        spectra = CorrectedSpectra(spectra, interpolator)
    return Measured(
        spectra,
        acquisition.scan_path(),
        acquisition.energy_losses,
        acquisition.is_eels,
        image,
        interpolator,
        is_denoised,
    )


def _require_possible(acquisition: Acquisition, settings: Settings, guide: Any) -> None:
    method = settings.method
    if guide is not None and not method.takes_guide:
        able = " or ".join(repr(other.name) for other in METHODS.values() if other.takes_guide)
        raise ValueError(f"Method {method.name!r} does not take a `guide`. Use {able}.")
    if settings.errors and not method.gives_errors:
        able = " or ".join(repr(other.name) for other in METHODS.values() if other.gives_errors)
        raise ValueError(f"Method {method.name!r} does not give error bars. Use {able}.")
    require_enough(acquisition.mask)
    rank = settings.options.get("n_components")
    most = min(int(acquisition.mask.sum()) - 1, acquisition.cube.shape[-1])
    if isinstance(rank, int) and rank > most:
        raise ValueError(f"`n_components` is {rank}, but these data have at most {most}.")


def _has_zero_loss(signal: Measured) -> bool:
    mean = np.mean(some_spectra(signal.spectra), axis=0)
    return zero_loss_peak(mean, signal.losses, signal.is_eels) is not None


def without_bad_frames(acquisitions: Sequence[Acquisition]) -> list[Acquisition]:
    """Leave out of all the acquisitions the frames, and parts of frames, that any shows to be dark or dim.

    A warning names them.
    """
    lists = [acquisition.visit_list for acquisition in acquisitions]
    if any(listed is None or listed.scan_path.passes is None for listed in lists):
        return list(acquisitions)
    is_bad = np.zeros(len(acquisitions[0].scan_path()), bool)
    rejected = []
    for acquisition in acquisitions:
        scan_path = acquisition.scan_path()
        totals = _total_counts(acquisition)
        for part in find_bad_parts(totals, scan_path):
            new_rows = part.rows[~is_bad[part.rows]]  # another signal may have shown some already
            if len(new_rows):
                rejected.append(describe(BadPart(new_rows, part.fraction), totals, scan_path))
                is_bad[new_rows] = True
    if not rejected or is_bad.all():
        return list(acquisitions)

    warn_of_rejected(rejected)
    screened = []
    for acquisition in acquisitions:
        listed = acquisition.as_list()
        scan_path = listed.scan_path.without(np.flatnonzero(is_bad), rejected)
        screened.append(acquisition.holding(VisitList(listed.spectra[np.flatnonzero(~is_bad)], scan_path)))
    return screened


def _total_counts(acquisition: Acquisition) -> Array:
    """Each spectrum's counts. The spectra are read again only if reading the stack did not give them."""
    known = acquisition.as_list().totals
    if known is not None and np.isfinite(known).all():
        return known
    _, (totals,) = acquisition.measurements(once=True).stream(_sum_channels)
    return totals


def _sum_channels(block: Array, rows: Array) -> Totals:
    return [], [np.nansum(block, axis=1, dtype=float)]


def _corrected_copy(acquisition: Acquisition, result: Reconstruction) -> Any:
    """A baseline's (rows, channels) spectra, with the instrument's artefacts undone. They stay lazy."""
    signal = result.signal
    signal.spectra.stream(_check_finite)
    listed = acquisition.visit_list
    spectra = acquisition.listed() if listed is None else listed.spectra.copy()
    if signal.interpolator is not None:
        spectra = cubes.map_rows(signal.interpolator, spectra)
    if result.calibration is None or result.raw is None:
        return spectra

    corrections = result.calibration.corrections
    if corrections.changes_spectra:
        spectra = cubes.map_rows(corrector_for(corrections, result.raw), spectra)
    if corrections.afterglow:
        removal = corrections.afterglow_removal(signal.scan_path)
        every_row = np.ones(len(signal.scan_path), bool)
        spectra = cubes.mix(spectra, every_row, removal, every_row.shape, lazy=cubes.is_lazy(spectra))
    if corrections.applied and result.raw.non_negative:
        spectra = np.maximum(spectra, 0)
    return spectra


def _check_finite(block: Array, rows: Array) -> Totals:
    require_finite(block)
    return [], []
