"""S2N, the smoothed nuclear norm method of Monier et al. (2018).

    minimise  1/2 ‖Y − X at the measured pixels‖² + λ/2 ‖∇X‖² + μ ‖X‖_*

X is not centred. It is in whitened units, so μ counts in deviations of the noise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from ..._utils.types import Array, no_progress, part_of
from .base import Method, Option, Problem, Solution
from .fista import MAX_ITER, TOL, Iterate, fista
from .grid import membrane_gradient, membrane_norm, rough_fill
from .holdout import make_folds

_EXTRA_COMPONENTS = 3
_SEARCH_TOL = 1e-3
_STEP = 10**0.5  # of the grid of weights, on which the error is flat near its least
_FIRST_WEIGHT = 0.1  # the middle of that grid
_LEAST_GAIN = 0.002  # of the error: less is within the tolerance of the search's solves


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
    """`full_space` has already acted: it sets how many components `problem` holds."""
    if spatial_weight is None or spectral_weight is None:
        # Held-out pixels say how to fill gaps, not how to denoise a full scan.
        tune = _tune_by_discrepancy if tuning == "paper" or problem.mask.all() else _tune_by_holdout
        tuner = replace(problem, progress=part_of(problem.progress, 0, 0.8))
        spatial_weight, spectral_weight = tune(tuner, spatial_weight, spectral_weight)
        problem = replace(problem, progress=part_of(problem.progress, 0.8, 1))
    iterate = minimise(problem, spatial_weight, spectral_weight, None, max_iter, tol)
    chosen = {"spatial_weight": spatial_weight, "spectral_weight": spectral_weight}
    return Solution(iterate.x, chosen, iterate.n_iter, iterate.converged, iterate.history)


def minimise(
    problem: Problem, spatial: float, spectral: float, start: Array | None, max_iter: int, tol: float
) -> Iterate:
    count = problem.values.shape[1]
    measured, targets = np.flatnonzero(problem.mask), np.ascontiguousarray(problem.values.T)
    stiffness = spatial * membrane_norm(problem.mask.shape, problem.spacing)

    def gradient(maps: Array) -> Array:
        result = membrane_gradient(maps, problem.spacing, spatial)
        result.reshape(count, -1)[:, measured] += maps.reshape(count, -1)[:, measured] - targets
        return result

    def shrink(maps: Array, step: float) -> Array:
        return _shrink_singular_values(maps.reshape(count, -1), spectral * step).reshape(maps.shape)

    if start is None:
        start = rough_fill(problem.mask, problem.values, problem.spacing)
    # In the gaps only the membrane pulls, so a small step there may still be far from the optimum.
    pull = stiffness / (1 + stiffness) if spatial else 1.0
    spread = np.sqrt(problem.mask.size * problem.values.var(axis=0).sum()) or float(np.linalg.norm(start))
    return fista(
        gradient,
        shrink,
        start,
        lipschitz=1 + stiffness,
        scale=spread * pull,
        max_iter=max_iter,
        tol=tol,
        progress=problem.progress,
    )


def _shrink_singular_values(matrix: Array, threshold: float) -> Array:
    """Soft-threshold through the small Gram matrix; an SVD of the wide matrix costs far more."""
    if threshold == 0:
        return matrix
    eigenvalues, vectors = np.linalg.eigh(matrix @ matrix.T)
    keep = eigenvalues > threshold**2
    vectors = vectors[:, keep]
    return (vectors * (1 - threshold / np.sqrt(eigenvalues[keep]))) @ (vectors.T @ matrix)


def _tune_by_holdout(problem: Problem, spatial: float | None, spectral: float | None) -> tuple[float, float]:
    """Walk downhill on a logarithmic grid of λ and μ/λ, scoring a fifth of the measured pixels."""
    held = make_folds(problem.mask, problem.spacing, 5, problem.random_state) == 0
    training = problem.keeping(~held)
    hidden = problem.mask & ~training.mask
    # The spectral norm of pure noise on the grid.
    unit = float(np.sqrt(np.median(problem.noise) * problem.mask.size))

    def weights(point: tuple[int, int]) -> tuple[float, float]:
        smoothing = _FIRST_WEIGHT * _STEP ** point[0] if spatial is None else spatial
        return smoothing, (
            _FIRST_WEIGHT * unit * (smoothing or 1) * _STEP ** point[1] if spectral is None else spectral
        )

    scores: dict[tuple[int, int], float] = {}
    best, start = (0, 0), None
    moves = [(0, 0), *[(-1, 0), (1, 0)] * (spatial is None), *[(0, -1), (0, 1)] * (spectral is None)]
    while untried := [
        point
        for point in ((best[0] + a, best[1] + b) for a, b in moves)
        if point not in scores and -2 <= point[0] <= 4 and -3 <= point[1] <= 4
    ]:
        maps = minimise(training, *weights(untried[0]), start, 500, _SEARCH_TOL / 3).x
        scores[untried[0]] = float(np.sum((maps[:, hidden].T - problem.values[held]) ** 2))
        if start is None or scores[untried[0]] < (1 - _LEAST_GAIN) * scores[best]:
            best, start = untried[0], maps
        problem.progress(1 - 0.85 ** len(scores))
    return weights(best)


def _tune_by_discrepancy(
    problem: Problem, spatial: float | None, spectral: float | None
) -> tuple[float, float]:
    """The paper's search: λ alone, μ alone, then both scaled, each until the misfit equals the noise."""
    quiet = replace(problem, progress=no_progress)
    target = float(problem.noise.sum() * problem.level.sum())
    singular = np.linalg.svd(problem.values, compute_uv=False)
    start = None

    def misfit(smoothing: float, shrinkage: float) -> float:
        nonlocal start
        problem.progress(0.5)
        start = minimise(quiet, smoothing, shrinkage, start, 500, _SEARCH_TOL).x
        return float(np.sum((start[:, problem.mask].T - problem.values) ** 2))

    def match(function: Callable[[float], float], low: float, high: float) -> float:
        if function(low) >= target:
            return low
        if function(high) <= target:
            return high
        return float(
            np.exp(optimize.brentq(lambda t: function(np.exp(t)) - target, *np.log([low, high]), xtol=0.05))
        )

    if spatial is not None:
        return spatial, match(lambda shrinkage: misfit(spatial, shrinkage), 1e-9 * singular[0], singular[0])
    if spectral is not None:
        return match(lambda smoothing: misfit(smoothing, spectral), 1e-3, 1e2), spectral
    alone = match(lambda smoothing: misfit(smoothing, 0.0), 1e-3, 1e2)
    # Without smoothing the problem is a soft threshold of the measured spectra.
    cut = match(
        lambda shrinkage: np.sum(np.minimum(singular, shrinkage) ** 2), 1e-9 * singular[0], singular[0]
    )
    factor = match(lambda c: misfit(c * alone, c * cut), min(0.5, max(1e-2, 1e-3 / alone)), 1.0)
    return factor * alone, factor * cut


def _extra(options: dict[str, Any]) -> int:
    # The full-space optimum lies in the span of the measured spectra, so all their components suffice.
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
    uncentred_extra=_extra,
)
