"""CLS, cosine least squares (Monier et al., Ultramicroscopy, 2020), for lattices.

    minimise  1/2 ‖Y − X at the measured pixels‖² + λ Σ_f w_f ‖DCT(X)_f‖

Y are the measured coefficients and X the maps. The sum is over the frequencies f of the 2-D discrete cosine
transform, and the norm is across the components. It is a group lasso, so all maps use the same few
frequencies. FISTA solves it. The published method has w = 1. By default it is then solved again, with w
lighter near the peaks that it found.

Unless λ is given, held-out pixels choose it. On a full scan, Stein's unbiased risk estimate does.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from ..._utils.threads import thread_count
from ..._utils.types import TINY, Array, no_progress, part_of
from .base import Method, Option, Problem, Solution
from .fista import MAX_ITER, TOL, Iterate, fista
from .holdout import enough_folds, make_folds

# The values of λ that are tried, as fractions of the one above which the solution is zero.
_PATH = 0.5 ** np.arange(1, 13)
# So many held-out pixels are enough to choose between values of λ that are a factor of two apart.
_SCORED_PIXELS = 600
# The search along the path stops when a step lowers the error by less than this fraction.
_LEAST_GAIN = 0.005
# For the weights w, the power is blurred over so many bins, as the DCT spreads a peak over several.
_PEAK_WIDTH = 2.0
# This fraction of the mean power is added everywhere, so that no frequency is shut out.
_POWER_FLOOR = 0.01
# The transform of fewer values is not worth several threads.
_LEAST_VALUES_FOR_THREADS = 100_000


def solve(
    problem: Problem, *, sparsity_weight: float | None, reweight: bool, max_iter: int, tol: float
) -> Solution:
    """Solve for the maps. `sparsity_weight` is λ, and `reweight` asks for the second solution."""
    largest = _find_largest_weight(problem)
    if sparsity_weight is None:
        tuning = replace(problem, progress=part_of(problem.progress, 0, 0.7))
        sparsity_weight = _tune_weight(tuning, largest)
        problem = replace(problem, progress=part_of(problem.progress, 0.7, 1))

    # A small λ converges far sooner from rough solutions for larger ones.
    quiet = replace(problem, progress=no_progress)
    maps = np.zeros((problem.values.shape[1], *problem.mask.shape))
    path = largest * _PATH
    for larger in path[path > 1.5 * sparsity_weight]:
        maps = _minimise(quiet, larger, maps, max_iter=100, tol=1e-2).x

    weights: float | Array = sparsity_weight
    if reweight and not problem.mask.all():
        maps = _minimise(quiet, sparsity_weight, maps, max_iter, tol=1e-3).x
        weights = sparsity_weight * _frequency_weights(maps)
    iterate = _minimise(problem, weights, maps, max_iter, tol)
    chosen = {"sparsity_weight": sparsity_weight}
    return Solution(iterate.x, chosen, iterate.n_iter, iterate.converged, iterate.history)


def _transform(maps: Array, inverse: bool = False) -> Array:
    """The orthonormal 2-D DCT of each map, or its inverse."""
    workers = thread_count() if maps.size > _LEAST_VALUES_FOR_THREADS else 1
    transform = fft.idctn if inverse else fft.dctn
    return transform(maps, axes=(1, 2), norm="ortho", workers=workers)


def _fill_gaps_with_zeros(problem: Problem) -> Array:
    maps = np.zeros((problem.values.shape[1], *problem.mask.shape))
    maps[:, problem.mask] = problem.values.T
    return maps


def _frequency_weights(maps: Array) -> Array:
    """The weights w (ny, nx), as the inverse root of a first solution's blurred amplitude spectrum.

    They are scaled so that the penalty of that solution stays the same, and λ keeps its meaning.
    """
    amplitudes = np.linalg.norm(_transform(maps), axis=0)
    if not amplitudes.any():
        return np.ones_like(amplitudes)
    power = ndimage.gaussian_filter(amplitudes**2, _PEAK_WIDTH)
    weights = (power + _POWER_FLOOR * power.mean()) ** -0.25
    return weights * amplitudes.sum() / np.sum(weights * amplitudes)


def _find_largest_weight(problem: Problem) -> float:
    """The λ above which the solution is zero: the largest amplitude in the misfit's gradient at X = 0."""
    return float(np.linalg.norm(_transform(_fill_gaps_with_zeros(problem)), axis=0).max())


def _minimise(problem: Problem, weights: float | Array, start: Array, max_iter: int, tol: float) -> Iterate:
    """Run FISTA from the maps `start`. `weights` is λ w, as one number or for each frequency."""
    measurements = _fill_gaps_with_zeros(problem)

    def gradient(maps: Array) -> Array:
        return maps * problem.mask - measurements

    def soft_threshold(maps: Array, step: float) -> Array:
        spectrum = _transform(maps)
        amplitudes = np.sqrt(np.einsum("kij,kij->ij", spectrum, spectrum))
        spectrum *= np.maximum(1 - step * weights / np.maximum(amplitudes, TINY), 0)
        return _transform(spectrum, inverse=True)

    # Only the threshold moves the gaps, by about λ a pixel in each step. So steps are measured against that.
    threshold_step = float(np.min(weights)) * np.sqrt(problem.mask.size)
    return fista(
        gradient,
        soft_threshold,
        start,
        lipschitz=1.0,
        scale=min(10 * threshold_step, float(np.linalg.norm(measurements))),
        max_iter=max_iter,
        tol=tol,
        progress=problem.progress,
    )


def _tune_weight(problem: Problem, largest: float) -> float:
    """Lower λ along the path from `largest` for as long as the held-out error falls."""
    if problem.mask.all() and problem.noise.all():
        return _minimise_stein_risk(problem, largest)
    folds = enough_folds(make_folds(problem.mask, problem.spacing, 5, problem.random_state), _SCORED_PIXELS)
    trainings = [problem.keeping(~is_held) for is_held in folds]
    maps_by_fold = [np.zeros((problem.values.shape[1], *problem.mask.shape)) for _ in folds]
    errors: list[float] = []
    for weight in largest * _PATH:
        error = 0.0
        for fold, (is_held, training) in enumerate(zip(folds, trainings, strict=True)):
            maps_by_fold[fold] = _minimise(training, weight, maps_by_fold[fold], max_iter=200, tol=1e-3).x
            predictions = maps_by_fold[fold][:, problem.mask].T[is_held]
            error += np.sum((predictions - problem.values[is_held]) ** 2)
        errors.append(error)
        problem.progress(len(errors) / len(_PATH))
        # The first steps may gain little only because the solution is still almost zero.
        if len(errors) > 3 and errors[-1] > (1 - _LEAST_GAIN) * errors[-2]:
            break
    return float(largest * _PATH[np.argmin(errors)])


def _minimise_stein_risk(problem: Problem, largest: float) -> float:
    """Choose λ for a full scan, where the solution is one soft threshold of the amplitudes a.

    Up to a constant, the unbiased risk is Σ min(a, λ)² + 2 σ² df. With R components, each amplitude above λ
    adds R − (R − 1) λ / a to the degrees of freedom df.
    """
    rank = problem.values.shape[1]
    maps = problem.values.T.reshape(rank, *problem.mask.shape)
    amplitudes = np.linalg.norm(_transform(maps), axis=0).ravel()
    noise = float(problem.noise.mean() * problem.level.mean())

    def risk(weight: float) -> float:
        freedom = np.sum(rank - (rank - 1) * weight / amplitudes[amplitudes > weight])
        return float(np.sum(np.minimum(amplitudes, weight) ** 2) + 2 * noise * freedom)

    noise_amplitude = np.sqrt(noise * rank)
    best = min(noise_amplitude * np.geomspace(0.01, 4, 40), key=risk)
    return min(largest, float(best))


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
