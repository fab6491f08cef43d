"""A baseline keeps the measured spectra, with the instrument's flaws undone, and interpolates them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._io import cubes
from .._io.acquisition import Acquisition
from .._reconstruction.calibrations import calibrate_together
from .._reconstruction.inputs import Measured, Settings
from .._reconstruction.instrument.calibration import Calibration, undoing
from .._reconstruction.instrument.corrections import Corrections
from .._reconstruction.model import interpolation_matrix
from .._reconstruction.solvers.base import Method
from .._reconstruction.subspace.pca import fit_subspace
from .._reconstruction.subspace.spectra import Totals, require_finite
from .._reconstruction.subspace.subspace import Subspace
from .._utils.types import Array, Progress
from .state import Interpolation


def baseline_calibrations(
    signals: list[Measured], settings: Settings, progress: Progress
) -> tuple[Sequence[Subspace | None], list[Calibration | None]]:
    """A baseline needs a subspace only to find the instrument's flaws."""
    if not settings.correct:
        return [None] * len(signals), [None] * len(signals)
    raws = [fit_subspace(own.spectra, own.scan_path.positions, remove_spikes=False) for own in signals]
    calibrations = calibrate_together(signals, raws, settings.correct, progress)
    return raws, calibrations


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
    corrections = Corrections.none(len(signal.scan_path)) if calibration is None else calibration.corrections
    if raw is not None and corrections.changes_spectra:
        spectra = cubes.map_rows(undoing(corrections, raw), spectra)
    if corrections.afterglow:
        removal, everything = (
            corrections.afterglow_removal(signal.scan_path),
            np.ones(len(signal.scan_path), bool),
        )
        spectra = cubes.mix(spectra, everything, removal, everything.shape, lazy=cubes.is_lazy(spectra))
    if raw is not None and corrections.applied and raw.non_negative:
        spectra = np.maximum(spectra, 0)
    return spectra, corrections.positions(signal.scan_path)


def _check_finite(block: Array, rows: Array) -> Totals:
    require_finite(block)
    return [], []


def interpolated(
    acquisition: Acquisition,
    signal: Measured,
    raw: Subspace | None,
    found: Calibration | None,
    method: Method,
) -> Interpolation:
    spectra, positions = corrected_list(acquisition, signal, raw, found)
    return Interpolation(interpolation_matrix(method, positions, signal.scan_path).tocsr(), spectra)
