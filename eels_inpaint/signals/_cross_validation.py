"""K-fold cross-validation of the whole fit: each method's error on measured pixels that it was not shown.

A fold takes some pixels out of the acquisition, with all their visits, and fits the rest exactly as `fit`
does. So the held-out spectra reach nothing: not the subspace, the bad channels or frames, the calibration or
the damage. The fold then predicts what the detector recorded at each held-out visit,

    ŷ = current · shift( afterglow( cube(position − drift − lag) ) + damage(dose) ),

with its own traces of the instrument, interpolated to the time of that visit. Methods that correct nothing
are thus scored on the same spectra as those that do. A method's error is

    Σ (y − ŷ)² / Σ (y − mean spectrum)²,

over the channels and the held-out pixels. Where a pixel has several visits, y and ŷ are their means.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse

from .._fitting.settings import checked_settings
from .._fitting.solving import Solved, read_measurements, solve_acquisitions, without_bad_frames
from .._io import cubes
from .._io.acquisition import Acquisition
from .._reconstruction import reliability
from .._reconstruction.factors import Factors
from .._reconstruction.inputs import Settings
from .._reconstruction.instrument.corrections import Corrections, shifted
from .._reconstruction.instrument.damage_regression import change_of
from .._reconstruction.instrument.dose import doses
from .._reconstruction.instrument.scan_path import ScanPath
from .._reconstruction.model import MIN_MEASURED
from .._reconstruction.solvers.grid import sampling_matrix
from .._reconstruction.solvers.holdout import enough_folds, make_folds
from .._reconstruction.solvers.methods import check_options, find_method, options_of
from .._reconstruction.subspace.pca import fit_subspace
from .._utils.threads import slices
from .._utils.types import Array, Progress, no_progress, part_of
from .._utils.warnings import collecting
from ..results._cross_validation import CrossValidation

_ENOUGH_PIXELS = 1000  # to score, after which no further fold is run. They give an error to some per cent
_MOST_IN_A_FOLD = 2000  # that are scored. This only bounds the work
_VALUES_AT_ONCE = 3_000_000
_SPIKE_REACH = 2  # channels to each side of an X-ray spike, which are not scored
# In a random scan, consecutive visits are held out together. The lag and the afterglow of the visit after
# such a run cannot be undone, which favours long runs. The drift must be interpolated across it, which
# favours many short ones.
_LONGEST_RUN = 25
_LEAST_RUNS = 8  # in a fold
_RANDOM_JUMP = 3  # times the distance between measurements. A raster or a spiral steps by less
# A trace is averaged over so many visits before it is interpolated. The jitter of single spectra says nothing
# of the next, and then adds only 1/15 of its variance.
_TRACE_SMOOTHING = 15


class Candidate(NamedTuple):
    """One method to score."""

    settings: Settings
    guide: Any = None


def cross_validate(
    acquisition: Acquisition,
    methods: Sequence[str] | str,
    options: dict[str, Any],
    guide: Any,
    correct: Any,
    n_folds: int,
    random_state: int | None,
    progress: Progress,
) -> CrossValidation:
    """`PartialEELSSpectrum.cross_validate` describes the arguments."""
    names = [methods] if isinstance(methods, str) else methods
    candidates = _make_candidates(names, options, guide, correct, random_state)
    if not isinstance(n_folds, int) or n_folds < 2:
        raise ValueError(f"`n_folds` is a whole number of 2 or more, not {n_folds!r}.")
    for candidate in candidates:
        read_measurements(acquisition, *candidate)  # refuses what cannot be done, before any work
    scorer = _Scorer(acquisition, candidates[0].settings)
    folds = _make_folds(scorer.acquisition, n_folds, candidates[0].settings.random_state)

    marks = np.linspace(0, 1, len(folds) * len(candidates) + 1)
    parts = (part_of(progress, start, stop) for start, stop in pairwise(marks))
    guide_uses = []
    for is_held_out in folds:
        pixels = scorer.pixels[is_held_out]
        fits = [fit_without(acquisition, pixels, candidate, next(parts)) for candidate in candidates]
        scorer.score(is_held_out, fits)
        for fit, candidate in zip(fits, candidates, strict=True):
            if candidate.guide is not None:
                guide_uses.append(reliability.guide_was_used(fit.result.models[0]))
    table = scorer.tabulate([candidate.settings.method.name for candidate in candidates])
    return replace(table, guide_use=float(np.mean(guide_uses)) if guide_uses else None)


def fit_without(
    acquisition: Acquisition, pixels: Array, candidate: Candidate, progress: Progress = no_progress
) -> Solved:
    """The fit of all visits but those to some flat `pixels`."""
    listed = acquisition.visit_list
    if listed is None:
        mask = acquisition.mask.copy()
        mask.flat[pixels] = False
        training = replace(acquisition, mask=mask)
    else:
        training = acquisition.holding(
            listed.select(np.flatnonzero(~np.isin(listed.scan_path.pixels, pixels)))
        )
    with collecting():  # the warnings would be about a scan that the user never made
        return solve_acquisitions([training], candidate.settings, candidate.guide, progress)[0]


class Forecast:
    """What a fit says that the detector recorded at the visits of a scan, of which it has seen only some."""

    def __init__(self, fit: Solved, scan_path: ScanPath) -> None:
        self._cube = fit.cube
        self._damage = fit.result.damage
        self._scan_path = scan_path
        self._corrections = Corrections.none(len(scan_path))
        if fit.result.calibration is not None:
            seen = fit.result.signal.scan_path
            self._corrections = _interpolate_traces(fit.result.calibration.corrections, seen, scan_path)
        self._positions = self._corrections.positions(scan_path)
        if self._damage is not None:
            # The fit counted only the visits that it saw, and so has a smaller unit of dose.
            dose = doses(scan_path, self._positions, self._damage.spread)
            self._dose = dose * self._damage.dose.mean() / dose.mean()

    def predict(self, rows: Array) -> Array:
        """The (rows, channels) spectra of these visits."""
        corrections = self._corrections
        spectra = self._read_cube(rows)
        if corrections.afterglow:
            spectra += corrections.afterglow * (self._read_cube(self._scan_path.previous[rows]) - spectra)
        if self._damage is not None:
            damage = self._damage
            materials = damage.to_composition[0] + spectra @ damage.to_composition[1:]
            composition = np.column_stack([np.ones(len(rows)), materials])
            terms = damage.response.terms(np.r_[damage.shown_at, self._dose[rows]], len(damage.changes))
            spectra += change_of(terms[1:] - terms[0], composition, damage.changes)
        if corrections.energy_shift.any():
            spectra = shifted(spectra, -corrections.energy_shift[rows])
        return spectra * corrections.current[rows, None]

    def _read_cube(self, rows: Array) -> Array:
        """The cube at the places on the sample that these visits reached."""
        reading = sampling_matrix(self._positions[rows], self._scan_path.shape)
        reading.data[np.abs(reading.data) < 1e-12] = 0  # on the grid, all but one are rounding
        reading.eliminate_zeros()
        if isinstance(self._cube, Factors):
            return reading @ self._cube.coefficients @ self._cube.spectra
        weights = reading @ self._cube.matrix
        needed = np.unique(weights.indices)
        return weights[:, needed] @ cubes.computed(self._cube.spectra[needed]).astype(float)


def _interpolate_traces(corrections: Corrections, seen: ScanPath, wanted: ScanPath) -> Corrections:
    """From the corrections of the visits that a fit has `seen`, those of the `wanted` ones, pass by pass."""
    known = np.column_stack([corrections.drift, corrections.current, corrections.energy_shift])
    traces = np.empty((len(wanted), known.shape[1]))
    # Without a visiting order, a raster is the best guess.
    seen_times = seen.pixels if seen.time is None else seen.time
    wanted_times = wanted.pixels if wanted.time is None else wanted.time
    for rows in wanted.rows_by_pass():
        sources = np.arange(len(seen))
        if seen.passes is not None and wanted.passes is not None:
            distance = np.abs(seen.passes - wanted.passes[rows[0]])
            sources = np.flatnonzero(distance == distance.min())
        sources = sources[np.argsort(seen_times[sources], kind="stable")]
        # Smoothing the times too keeps a steady drift exact.
        table = np.column_stack([seen_times[sources], known[sources]])
        times, *smoothed = ndimage.uniform_filter1d(table, _TRACE_SMOOTHING, axis=0, mode="nearest").T
        traces[rows] = np.column_stack([np.interp(wanted_times[rows], times, trace) for trace in smoothed])
    return replace(corrections, drift=traces[:, :2], current=traces[:, 2], energy_shift=traces[:, 3])


class _Scorer:
    """The spectra that are to be predicted, and each method's residuals so far."""

    def __init__(self, acquisition: Acquisition, settings: Settings) -> None:
        if settings.rejects_frames:
            with collecting():
                (acquisition,) = without_bad_frames([acquisition])  # no method should predict a blank frame
        self.acquisition = acquisition
        self.pixels = np.flatnonzero(acquisition.mask)
        self._visits = read_measurements(acquisition, settings)
        self._pixel_of = np.searchsorted(self.pixels, self._visits.scan_path.pixels)
        # This subspace of all pixels gives the noise and the spikes. No prediction depends on it.
        means = self._visits
        if acquisition.visit_list is not None:
            means = read_measurements(replace(acquisition, visit_list=None), settings)
        self._subspace = fit_subspace(means.spectra, np.argwhere(acquisition.grid_mask))
        self._rng = np.random.default_rng(0)
        # A list with an entry for each fold. `scored` has indices into `pixels`.
        self._scored: list[Array] = []
        self._levels: list[Array] = []  # (scored,) factors on the noise variance
        self._variation: list[Array] = []  # (scored,) the squared distance from the mean spectrum
        self._squares: list[Array] = []  # (methods, scored) the squared residual
        self._in_subspace: list[Array] = []  # (methods, scored, components) the residual

    def score(self, is_held_out: Array, fits: Sequence[Solved]) -> None:
        """Add one fold. `is_held_out` has a boolean for each of `pixels`, and `fits` one for each method."""
        subspace = self._subspace
        scan_path = self._visits.scan_path
        chosen = self._rng.permutation(np.flatnonzero(is_held_out))[:_MOST_IN_A_FOLD]
        is_scored = np.isin(self._pixel_of, chosen)
        for fit in fits:
            # Nor is a frame scored that a method has found to be unlike the others.
            used_passes = fit.result.signal.scan_path.passes
            if used_passes is not None and scan_path.passes is not None:
                is_scored &= np.isin(scan_path.passes, used_passes)
        rows = np.flatnonzero(is_scored)
        scored, places, counts = np.unique(self._pixel_of[rows], return_inverse=True, return_counts=True)
        averaging = sparse.csc_array((1 / counts[places], (places, np.arange(len(rows)))))

        forecasts = [Forecast(fit, scan_path) for fit in fits]
        channels = len(subspace.mean)
        measured = np.zeros((len(scored), channels))
        predicted = np.zeros((len(fits), len(scored), channels))
        for block in slices(len(rows), max(1, _VALUES_AT_ONCE // channels)):
            measured += averaging[:, block] @ self._visits.spectra.take(rows[block])
            for total, forecast in zip(predicted, forecasts, strict=True):
                total += averaging[:, block] @ forecast.predict(rows[block])

        is_counted = self._without_spikes(scored)
        residuals = np.where(is_counted, measured - predicted, 0)
        mean = (
            subspace.mean + subspace.coefficients[~is_held_out].mean(axis=0) @ subspace.basis * subspace.scale
        )
        self._scored.append(scored)
        self._levels.append(subspace.level[scored] * np.bincount(self._pixel_of)[scored] / counts)
        self._variation.append(np.sum((measured - mean) ** 2, axis=1, where=is_counted))
        self._squares.append(np.sum(residuals**2, axis=2))
        self._in_subspace.append(residuals @ (subspace.basis / subspace.scale).T)

    def _without_spikes(self, scored: Array) -> Array:
        """(scored, channels) False about X-ray spikes. No method should predict one, and it outweighs all."""
        spikes = self._subspace.spikes
        is_counted = np.ones((len(scored), len(self._subspace.mean)), bool)
        for pixel, channel in spikes[np.isin(spikes[:, 0], scored)]:
            channels = slice(max(channel - _SPIKE_REACH, 0), channel + _SPIKE_REACH + 1)
            is_counted[np.searchsorted(scored, pixel), channels] = False
        return is_counted

    def tabulate(self, names: list[str]) -> CrossValidation:
        """The table of all folds. It warns if even the best method hardly beats the mean spectrum."""
        subspace = self._subspace
        scored = np.concatenate(self._scored)
        levels = np.concatenate(self._levels)
        variation = np.concatenate(self._variation)
        squares = np.hstack(self._squares)
        total = float(variation.sum()) or 1.0
        errors = squares.sum(axis=1) / total
        # The standard error of a ratio of sums, by the delta method.
        standard_errors = np.linalg.norm(squares - np.outer(errors, variation), axis=1) / total
        noise_floor = float(levels.sum() * np.sum(subspace.noise_std**2)) / total

        ranking = np.argsort(errors, kind="stable")
        best = int(ranking[0])
        unpredicted = float(errors[best])
        if subspace.rank:
            residuals = np.concatenate([fold[best] for fold in self._in_subspace])
            noise = np.outer(levels, subspace.noise)
            unpredicted = reliability.unpredicted(residuals, subspace.coefficients[scored], noise)
        is_too_sparse = unpredicted > reliability.TOO_SPARSE
        if is_too_sparse:
            reliability.warn_too_sparse(names[best], unpredicted)
        return CrossValidation(
            errors={names[index]: float(errors[index]) for index in ranking},
            standard_errors={names[index]: float(standard_errors[index]) for index in ranking},
            noise_floor=noise_floor,
            too_sparse=is_too_sparse,
            n_held_out=len(scored),
        )


def _make_candidates(
    names: Sequence[str], options: dict[str, Any], guide: Any, correct: Any, random_state: int | None
) -> list[Candidate]:
    """Give each method the options, and the guide, that it takes. One that none takes is an error."""
    methods = list({method.name: method for method in map(find_method, names)}.values())
    if not methods:
        raise ValueError("Name at least one method to cross-validate.")
    known = {option.name for method in methods for option in options_of(method)}
    check_options(methods[0], {name: value for name, value in options.items() if name not in known})
    is_guide_taken = any(method.takes_guide for method in methods)
    candidates = []
    for method in methods:
        taken = {option.name: options[option.name] for option in options_of(method) if option.name in options}
        settings = checked_settings(method.name, taken, correct, random_state)
        gets_guide = method.takes_guide or not is_guide_taken  # and so refuses it
        candidates.append(
            Candidate(settings._replace(errors=False, residuals=False), guide if gets_guide else None)
        )
    return candidates


def _make_folds(acquisition: Acquisition, n_folds: int, seed: int) -> list[Array]:
    """The folds to run, each with a boolean for every measured pixel that is True if it is held out."""
    mask = acquisition.grid_mask
    ranks = _ranks_in_random_order(acquisition)
    if ranks is None:
        fold_of = make_folds(mask, acquisition.spacing(), n_folds, seed)
    else:
        run = int(np.clip(len(ranks) // (_LEAST_RUNS * n_folds), 1, _LONGEST_RUN))
        start = np.random.default_rng(seed).integers(run * n_folds)
        fold_of = (start + ranks) // run % n_folds
    folds = enough_folds(fold_of, _ENOUGH_PIXELS)
    if min(np.sum(~is_held_out) for is_held_out in folds) < MIN_MEASURED:
        raise ValueError(
            f"Too few measured pixels to hold some out: {mask.sum()}, and each fold must leave "
            f"{MIN_MEASURED}."
        )
    return [is_held_out for is_held_out in folds if is_held_out.any()]


def _ranks_in_random_order(acquisition: Acquisition) -> Array | None:
    """Each measured pixel's rank by its first visit, if consecutive visits lie far apart; otherwise None."""
    if acquisition.order is None or not acquisition.timed:
        return None
    mask = acquisition.grid_mask
    in_time = np.argsort(acquisition.order[acquisition.mask])
    jumps = np.linalg.norm(np.diff(np.argwhere(mask)[in_time], axis=0), axis=1)
    dimensions = 2 if min(mask.shape) > 1 else 1
    distance = (mask.size / mask.sum()) ** (1 / dimensions)
    return np.argsort(in_time) if np.median(jumps) > _RANDOM_JUMP * distance else None
