"""3S, the smoothed subspace method of Monier et al. (2018).

    minimise   1/(2R) ‖∇S‖² + λ/2 Σ_r w_r ‖S_r‖²,   with w_r = noise / signal variance,
    such that  each measured pixel stays within its noise radius, √R σ, of its measurement.

S_r is the map of component r of R, σ is the noise's standard deviation, and ∇ takes the differences between
neighbouring pixels. FISTA solves it, with the projection onto the constraint as its proximal step.
"""

import numpy as np

from ..._utils.types import TINY, Array
from .base import Method, Option, Problem, Solution
from .fista import MAX_ITER, TOL, fista
from .grid import membrane_gradient, membrane_norm, rough_fill


def solve(problem: Problem, *, spectral_weight: float, radius: float, max_iter: int, tol: float) -> Solution:
    """Solve for the maps. `spectral_weight` is λ, and `radius` is a factor on the noise radius."""
    rank = problem.values.shape[1]
    weights = problem.noise / np.maximum(problem.signal, TINY)
    shrink = (spectral_weight * weights)[:, None, None]
    radii = radius * np.sqrt(problem.noise.sum() * problem.level)
    measured = np.flatnonzero(problem.mask)
    centres = np.ascontiguousarray(problem.values.T)

    def gradient(maps: Array) -> Array:
        result = membrane_gradient(maps, problem.spacing, 1 / rank)
        result += shrink * maps
        return result

    def project(maps: Array, step: float) -> Array:
        flat = maps.reshape(rank, -1)
        offset = flat[:, measured] - centres
        distance = np.sqrt(np.einsum("ij,ij->j", offset, offset))
        flat[:, measured] = centres + offset * np.minimum(1, radii / np.maximum(distance, TINY))
        return maps

    start = rough_fill(problem.mask, problem.values, problem.spacing)
    iterate = fista(
        gradient,
        project,
        start,
        lipschitz=membrane_norm(problem.mask.shape, problem.spacing) / rank + float(shrink.max()),
        scale=float(np.linalg.norm(start)),
        max_iter=max_iter,
        tol=tol,
        progress=problem.progress,
    )
    chosen = {"spectral_weight": spectral_weight, "radius": radius, "components": weights}
    return Solution(iterate.x, chosen, iterate.n_iter, iterate.converged, iterate.history)


METHOD = Method(
    "3S",
    "The paper's smoothed subspace method. Fast; for smooth samples.",
    (
        Option("spectral_weight", float, 1.0, "The weight of the spectral penalty.", positive=False),
        Option("radius", float, 1.0, "How far a pixel may move, in noise radii.", positive=False),
        MAX_ITER,
        TOL,
    ),
    solve=solve,
    is_local=True,
)
