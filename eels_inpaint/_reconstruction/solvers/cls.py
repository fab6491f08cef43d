"""CLS, cosine least squares (Monier et al., Ultramicroscopy, 2020), for lattices.

    minimise  1/2 ‖Y − X at the measured pixels‖² + λ Σ_f w_f ‖DCT(X)_f‖

The sum is over the frequencies of the 2-D DCT, and the norm is across components. The published
method has w = 1. By default it is then solved again, with w lighter near the peaks that it found.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from ..._utils.threads import thread_count
from ..._utils.types import TINY, Array, no_progress, part_of
from .base import Method, Option, Problem, Solution
from .fista import MAX_ITER, TOL, Iterate, fista
from .holdout import enough_folds, make_folds

_PATH = 0.5 ** np.arange(1, 13)  # of the weight above which the solution is zero
_PEAK_WIDTH = 2.0  # in frequency bins: the cosine transform spreads a lattice's peak over several
_POWER_FLOOR = 0.01  # of the mean power, so that no frequency is shut out
_SCORED_PIXELS = 600  # enough to choose between weights a factor of two apart
_LEAST_GAIN = 0.005  # of the error, at which the walk along the path stops


def solve(
    problem: Problem, *, sparsity_weight: float | None, reweight: bool, max_iter: int, tol: float
) -> Solution:
    largest = _largest_weight(problem)
    if sparsity_weight is None:
        sparsity_weight = _tune(replace(problem, progress=part_of(problem.progress, 0, 0.7)), largest)
        problem = replace(problem, progress=part_of(problem.progress, 0.7, 1))
    start = np.zeros((problem.values.shape[1], *problem.mask.shape))
    quiet = replace(problem, progress=no_progress)
    # A small weight converges far sooner from the solutions of larger ones.
    for larger in largest * _PATH[largest * _PATH > 1.5 * sparsity_weight]:
        start = _minimise(quiet, larger, start, 100, 1e-2).x
    weight: float | Array = sparsity_weight
    if reweight and not problem.mask.all():
        start = _minimise(quiet, weight, start, max_iter, 1e-3).x
        weight = sparsity_weight * _frequency_weights(start)
    iterate = _minimise(problem, weight, start, max_iter, tol)
    return Solution(
        iterate.x, {"sparsity_weight": sparsity_weight}, iterate.n_iter, iterate.converged, iterate.history
    )


def _transform(maps: Array, inverse: bool = False) -> Array:
    workers = thread_count() if maps.size > 100_000 else 1
    return (fft.idctn if inverse else fft.dctn)(maps, axes=(1, 2), norm="ortho", workers=workers)


def _frequency_weights(maps: Array) -> Array:
    """Lighter near the peaks of a first solution's spectrum, and 1 on average over that solution."""
    norms = np.linalg.norm(_transform(maps), axis=0)
    if not norms.any():
        return np.ones_like(norms)
    power = ndimage.gaussian_filter(norms**2, _PEAK_WIDTH)
    weights = (power + _POWER_FLOOR * power.mean()) ** -0.25
    return weights * norms.sum() / np.sum(weights * norms)


def _largest_weight(problem: Problem) -> float:
    filled = np.zeros((problem.values.shape[1], *problem.mask.shape))
    filled[:, problem.mask] = problem.values.T
    return float(np.linalg.norm(_transform(filled), axis=0).max())


def _minimise(problem: Problem, weight: float | Array, start: Array, max_iter: int, tol: float) -> Iterate:
    targets = np.zeros_like(start)
    targets[:, problem.mask] = problem.values.T

    def shrink(maps: Array, step: float) -> Array:
        spectrum = _transform(maps)
        norms = np.sqrt(np.einsum("kij,kij->ij", spectrum, spectrum))
        spectrum *= np.maximum(1 - step * weight / np.maximum(norms, TINY), 0)
        return _transform(spectrum, inverse=True)

    return fista(
        lambda maps: maps * problem.mask - targets,
        shrink,
        start,
        lipschitz=1.0,
        # Only the threshold moves the gaps, so steps are measured against its pull.
        scale=min(10 * float(np.min(weight)) * np.sqrt(problem.mask.size), float(np.linalg.norm(targets))),
        max_iter=max_iter,
        tol=tol,
        progress=problem.progress,
    )


def _tune(problem: Problem, largest: float) -> float:
    if problem.mask.all() and problem.noise.all():
        return _least_risk(problem, largest)
    folds = enough_folds(make_folds(problem.mask, problem.spacing, 5, problem.random_state), _SCORED_PIXELS)
    trainings = [problem.keeping(~held) for held in folds]
    estimates = [np.zeros((problem.values.shape[1], *problem.mask.shape))] * len(folds)
    errors: list[float] = []
    for share in _PATH:
        errors.append(0.0)
        for k, (held, training) in enumerate(zip(folds, trainings, strict=True)):
            estimates[k] = _minimise(training, share * largest, estimates[k], 200, 1e-3).x
            errors[-1] += np.sum((estimates[k][:, problem.mask].T[held] - problem.values[held]) ** 2)
        problem.progress(len(errors) / len(_PATH))
        if len(errors) > 3 and errors[-1] > (1 - _LEAST_GAIN) * errors[-2]:
            break
    return float(largest * _PATH[np.argmin(errors)])


def _least_risk(problem: Problem, largest: float) -> float:
    """On a full scan the solution is one threshold, and Stein's unbiased risk picks it."""
    count = problem.values.shape[1]
    norms = np.linalg.norm(_transform(problem.values.T.reshape(count, *problem.mask.shape)), axis=0).ravel()
    noise = float(problem.noise.mean() * problem.level.mean())

    def risk(weight: float) -> float:
        freedom = np.sum(count - (count - 1) * weight / norms[norms > weight])
        return float(np.sum(np.minimum(norms, weight) ** 2) + 2 * noise * freedom)

    return min(largest, float(min(np.sqrt(noise * count) * np.geomspace(0.01, 4, 40), key=risk)))


METHOD = Method(
    "CLS",
    "Sparse in the cosine transform. For atomic lattices.",
    (
        Option("sparsity_weight", float, None, "The weight of the sparsity penalty."),
        Option("reweight", bool, True, "Solve again, favouring the frequencies found."),
        MAX_ITER,
        TOL,
    ),
    solve=solve,
)
