"""The way from spectra to a model: subspace, instrument, placement, solver."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._instrument.calibration import Calibration, calibrate, sure_spikes, undoing, warn_of_scatter
from .._instrument.corrections import CorrectedSpectra, Corrections
from .._instrument.guide_alignment import GuideMatcher, moved
from .._instrument.visits import Visits
from .._solvers.base import Method
from .._subspace.pca import Subspace
from .._subspace.spectra import Spectra
from .._support.heap import trim_heap
from .._support.types import Array, Progress, no_progress, part_of
from . import model as engine
from .placement import place
from .together import Companion, solve_beside


class Shared(NamedTuple):
    """What a signal takes from others that were recorded with it."""

    subspace: Subspace | None = None  # its own, if that is already known
    calibration: Calibration | None = None
    companion: Companion | None = None


def calibrated(
    spectra: Spectra,
    raw: Subspace,
    visits: Visits,
    correct: tuple[str, ...],
    energies: Array | None,
    progress: Progress,
) -> Calibration:
    if visits.sequence is not None:
        return calibrate(spectra, raw, visits, correct, energies, progress)
    if not visits.made_up_order:
        warn_of_scatter(raw, visits)
    note = "The visiting order is unknown, so no flaw could be sought. Load the data with `scan`."
    return Calibration(Corrections.none(len(visits)), (note,))


def fit(
    spectra: Spectra,
    visits: Visits,
    method: Method,
    options: dict[str, Any],
    progress: Progress = no_progress,
    *,
    correct: tuple[str, ...] = (),
    energies: Array | None = None,
    shared: Shared | None = None,
    **settings: Any,
) -> engine.Model:
    raw, calibration, companion = shared or Shared()
    # The shares of the time by which the subspace, and then the instrument, are done.
    first = 0.15 if method.gives_errors else 0.4
    second = first + 0.3 * bool(correct and visits.sequence is not None)
    subspace = raw = raw or engine.subspace_for(spectra, visits, method, options, part_of(progress, 0, first))
    if correct and calibration is None:
        calibration = calibrated(spectra, raw, visits, correct, energies, part_of(progress, first, second))
    corrections = Corrections.none(len(visits)) if calibration is None else calibration.corrections
    positions = corrections.positions(visits)
    beside = None if companion is None else companion.at(positions)
    if corrections.changes_spectra:
        # Once shifted, single counts no longer show as such, and empty channels would seem free of noise.
        least_noise = float(raw.scale.min()) if raw.is_sparse else 0.0
        corrected = CorrectedSpectra(spectra, undoing(corrections, raw))
        subspace = engine.subspace_for(
            corrected, visits, method, options, companion=beside, least_noise=least_noise
        )
        sure = sure_spikes(raw)
        spikes = np.unique(np.vstack([np.column_stack([sure.rows, sure.channels]), subspace.spikes]), axis=0)
        # What only the corrected spectra leave unexplained is the error of shifting a sharp line.
        residual = np.minimum(subspace.residual, raw.residual)
        subspace = replace(subspace, spikes=spikes, residual=residual, non_negative=raw.non_negative)
    elif companion is not None:
        subspace = engine.subspace_for(spectra, visits, method, options, companion=beside)
    if corrections.afterglow:
        removal = corrections.afterglow_removal(visits)
        subspace = replace(
            subspace, coefficients=removal @ subspace.coefficients, level=removal**2 @ subspace.level
        )

    del raw
    size = int(np.prod(visits.shape)) * subspace.rank
    trim_heap(size)
    placement = place(positions, subspace.level, visits.shape)
    problem, basis = engine.build_problem(
        subspace, placement, method, progress=part_of(progress, second, 1), spacing=visits.spacing, **settings
    )
    shift = None
    if problem.guide is not None and "drift" in correct and problem.values.size:
        shift = GuideMatcher(problem).shift_of(problem.guide)
        problem = replace(problem, guide=moved(problem.guide, shift))
    solve = partial(engine.solve, method=method, options=options)
    solution = (
        solve_beside(problem, companion, solve) if companion and problem.values.size else solve(problem)
    )
    trim_heap(size)
    return engine.Model(subspace, basis, problem, solution, visits, placement.row_of, calibration, shift)
