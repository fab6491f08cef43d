"""S2N, the smoothed nuclear norm method of Monier et al. (2018).

    minimise  1/2 ‖Y − X at the measured pixels‖² + λ/2 ‖∇X‖² + μ ‖X‖_*

Y are the measured spectra and X the cube, as a matrix (components, pixels). ∇ takes the differences between
neighbouring pixels. The nuclear norm ‖X‖_* is the sum of the singular values, and favours a low rank. X is
not centred. It is in whitened units, so μ counts in standard deviations of the noise. FISTA solves it.

The paper solves in all channels. By default this solves in the leading principal components and a few more,
which is far quicker. λ and μ are chosen on held-out pixels, or by the paper's discrepancy principle.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize

from ..._utils.types import Array, no_progress, part_of
from .base import Method, Option, Problem, Solution
from .fista import MAX_ITER, TOL, Iterate, fista
from .grid import membrane_gradient, membrane_norm, rough_fill
from .holdout import make_folds

# The components past the rank, so that it is the nuclear norm that decides on the weakest.
_EXTRA_COMPONENTS = 3
# The search needs only rough solutions.
_SEARCH_TOL = 1e-3
_SEARCH_ITERATIONS = 500
# The grid of the held-out search. λ is its start times a power of its step, and so is μ / λ, in units of the
# noise's largest singular value. The error is flat near its minimum, so half a decade is fine enough.
_GRID_START = 0.1
_GRID_STEP = 10**0.5
_SPATIAL_POWERS = range(-2, 5)
_SPECTRAL_POWERS = range(-3, 5)
# A smaller relative gain is within the tolerance of the search's solutions.
_LEAST_GAIN = 0.002
# The range of λ in the paper's search, from almost exact interpolation to almost flat maps.
_SPATIAL_RANGE = (1e-3, 1e2)


def solve(
    problem: Problem,
    *,
    spatial_weight: float | None,
    spectral_weight: float | None,
    tuning: str,
    full_space: bool,
    max_iter: int,
    tol: float,
) -> Solution:
    """Solve for the maps. The two weights are λ and μ, and those that are None are tuned.

    `full_space` is not used here: it has already set how many components `problem` holds.
    """
    if spatial_weight is None or spectral_weight is None:
        # Held-out pixels say how to fill gaps, and not how to denoise a full scan.
        tune = _tune_by_discrepancy if tuning == "paper" or problem.mask.all() else _tune_by_holdout
        to_tune = replace(problem, progress=part_of(problem.progress, 0, 0.8))
        spatial_weight, spectral_weight = tune(to_tune, spatial_weight, spectral_weight)
        problem = replace(problem, progress=part_of(problem.progress, 0.8, 1))
    iterate = minimise(problem, spatial_weight, spectral_weight, None, max_iter, tol)
    chosen = {"spatial_weight": spatial_weight, "spectral_weight": spectral_weight}
    return Solution(iterate.x, chosen, iterate.n_iter, iterate.converged, iterate.history)


def minimise(
    problem: Problem, spatial: float, spectral: float, start: Array | None, max_iter: int, tol: float
) -> Iterate:
    """Run FISTA with λ = `spatial` and μ = `spectral`, from the maps `start` or else from a rough fill."""
    rank = problem.values.shape[1]
    measured = np.flatnonzero(problem.mask)
    measurements = np.ascontiguousarray(problem.values.T)

    def gradient(maps: Array) -> Array:
        total = membrane_gradient(maps, problem.spacing, spatial)
        total.reshape(rank, -1)[:, measured] += maps.reshape(rank, -1)[:, measured] - measurements
        return total

    def shrink(maps: Array, step: float) -> Array:
        return _shrink_singular_values(maps.reshape(rank, -1), spectral * step).reshape(maps.shape)

    if start is None:
        start = rough_fill(problem.mask, problem.values, problem.spacing)
    stiffness = spatial * membrane_norm(problem.mask.shape, problem.spacing)
    size_of_maps = np.sqrt(problem.mask.size * problem.values.var(axis=0).sum()) or float(
        np.linalg.norm(start)
    )
    # Only the smoothness term moves the gaps. If it is weak, a small step may still be far from the optimum.
    relative_stiffness = stiffness / (1 + stiffness) if spatial else 1.0
    return fista(
        gradient,
        shrink,
        start,
        lipschitz=1 + stiffness,
        scale=size_of_maps * relative_stiffness,
        max_iter=max_iter,
        tol=tol,
        progress=problem.progress,
    )


def _shrink_singular_values(matrix: Array, threshold: float) -> Array:
    """Soft-threshold the singular values, which is the proximal operator of the nuclear norm.

    They are taken from the small Gram matrix, since an SVD of the wide matrix costs far more.
    """
    if threshold == 0:
        return matrix
    eigenvalues, vectors = np.linalg.eigh(matrix @ matrix.T)
    survives = eigenvalues > threshold**2
    vectors = vectors[:, survives]
    factors = 1 - threshold / np.sqrt(eigenvalues[survives])
    return (vectors * factors) @ (vectors.T @ matrix)


def _tune_by_holdout(problem: Problem, spatial: float | None, spectral: float | None) -> tuple[float, float]:
    """Walk downhill on the logarithmic grid of λ and μ / λ, scoring a fifth of the measured pixels.

    A weight that is given stays fixed.
    """
    is_held = make_folds(problem.mask, problem.spacing, 5, problem.random_state) == 0
    training = problem.keeping(~is_held)
    held_pixels = problem.mask & ~training.mask
    noise_singular_value = float(np.sqrt(np.median(problem.noise) * problem.mask.size))

    def weights_at(point: tuple[int, int]) -> tuple[float, float]:
        smoothing = _GRID_START * _GRID_STEP ** point[0] if spatial is None else spatial
        if spectral is not None:
            return smoothing, spectral
        return smoothing, _GRID_START * noise_singular_value * (smoothing or 1) * _GRID_STEP ** point[1]

    moves = [(0, 0)]
    if spatial is None:
        moves += [(-1, 0), (1, 0)]
    if spectral is None:
        moves += [(0, -1), (0, 1)]

    errors: dict[tuple[int, int], float] = {}
    best = (0, 0)
    best_maps = None
    while True:
        nearby = [(best[0] + move[0], best[1] + move[1]) for move in moves]
        on_grid = [point for point in nearby if point[0] in _SPATIAL_POWERS and point[1] in _SPECTRAL_POWERS]
        point = next((point for point in on_grid if point not in errors), None)
        if point is None:
            return weights_at(best)
        maps = minimise(training, *weights_at(point), best_maps, _SEARCH_ITERATIONS, _SEARCH_TOL / 3).x
        errors[point] = float(np.sum((maps[:, held_pixels].T - problem.values[is_held]) ** 2))
        if best_maps is None or errors[point] < (1 - _LEAST_GAIN) * errors[best]:
            best = point
            best_maps = maps
        problem.progress(1 - 0.85 ** len(errors))


def _tune_by_discrepancy(
    problem: Problem, spatial: float | None, spectral: float | None
) -> tuple[float, float]:
    """Follow the paper: raise the weights until the misfit equals the noise (Morozov's principle).

    That is done for λ alone, for μ alone, and then for a common factor on both. A given weight stays fixed.
    """
    quiet = replace(problem, progress=no_progress)
    noise_power = float(problem.noise.sum() * problem.level.sum())
    singular_values = np.linalg.svd(problem.values, compute_uv=False)
    spectral_range = (1e-9 * singular_values[0], singular_values[0])
    maps = None

    def misfit(smoothing: float, shrinkage: float) -> float:
        nonlocal maps  # each solution starts the next
        problem.progress(0.5)
        maps = minimise(quiet, smoothing, shrinkage, maps, _SEARCH_ITERATIONS, _SEARCH_TOL).x
        return float(np.sum((maps[:, problem.mask].T - problem.values) ** 2))

    match_noise = partial(_find_crossing, noise_power)
    if spatial is not None:
        return spatial, match_noise(lambda shrinkage: misfit(spatial, shrinkage), *spectral_range)
    if spectral is not None:
        return match_noise(lambda smoothing: misfit(smoothing, spectral), *_SPATIAL_RANGE), spectral

    spatial_alone = match_noise(lambda smoothing: misfit(smoothing, 0.0), *_SPATIAL_RANGE)
    # Without smoothing, the solution is a soft threshold of the measured spectra's singular values.
    spectral_alone = match_noise(
        lambda shrinkage: np.sum(np.minimum(singular_values, shrinkage) ** 2), *spectral_range
    )
    # The factor is at least 0.01, and as far as it can it keeps λ within its range.
    least_factor = min(0.5, max(1e-2, _SPATIAL_RANGE[0] / spatial_alone))
    factor = match_noise(lambda both: misfit(both * spatial_alone, both * spectral_alone), least_factor, 1.0)
    return factor * spatial_alone, factor * spectral_alone


def _find_crossing(target: float, rising: Callable[[float], float], low: float, high: float) -> float:
    """The value from `low` to `high`, to 5 %, at which a rising function is nearest to `target`."""

    # A rough solution depends on the one that started it. Brent's method asks for both ends again, and would
    # fail if one of them had then changed its sign. So each value is solved for only once.
    @cache
    def excess(logarithm: float) -> float:
        return rising(np.exp(logarithm)) - target

    if excess(np.log(low)) >= 0:
        return low
    if excess(np.log(high)) <= 0:
        return high
    return float(np.exp(optimize.brentq(excess, np.log(low), np.log(high), xtol=0.05)))


def _count_extra_components(options: dict[str, Any]) -> int:
    """How many components past the rank to solve in.

    The optimum in all channels lies in the span of the measured spectra, so all their components are enough.
    """
    return 10**9 if options["full_space"] else _EXTRA_COMPONENTS


METHOD = Method(
    "S2N",
    "The paper's smoothed nuclear norm method.",
    (
        Option("spatial_weight", float, None, "The weight of the smoothness penalty.", positive=False),
        Option("spectral_weight", float, None, "The weight of the spectral penalty.", positive=False),
        Option("tuning", str, "holdout", "How unset weights are found.", choices=("holdout", "paper")),
        Option("full_space", bool, False, "Solve in all channels, as the paper does. Slow."),
        MAX_ITER,
        TOL,
    ),
    solve=solve,
    is_local=True,
    uncentred_extra=_count_extra_components,
)
