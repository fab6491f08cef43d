"""SUNSAL (Bioucas-Dias and Figueiredo, 2010): constrained, sparse regression by ADMM.

minimise  1/2 ‖A M − Y‖² + λ ‖A‖₁,   optionally with A ≥ 0 and rows of A that sum to one.
"""

import numpy as np

from ..._utils.threads import slices
from ..._utils.types import TINY, Array
from ..._utils.warnings import ConvergenceWarning, warn

_MAX_ITER = 5000
_TOL = 1e-7


def require_independent(endmembers: Array, sum_to_one: bool) -> None:
    if not np.isfinite(endmembers).all():
        raise ValueError("The endmembers hold NaN or infinite values.")
    free = endmembers[1:] - endmembers[0] if sum_to_one else endmembers
    singular = np.linalg.svd(free, compute_uv=False)
    if (
        len(free) > endmembers.shape[1]
        or singular.min(initial=np.inf) <= 1e-7 * np.linalg.norm(endmembers)
        or not endmembers.any()
    ):
        raise ValueError(
            "One endmember is a mixture of the others, so abundances are not unique. Leave it out."
        )


def sunsal(
    gram: Array, products: Array, *, positive: bool, sum_to_one: bool, sparsity: float, tol: float = _TOL
) -> Array:
    """Abundances (pixels, k), from M Mᵀ and Y Mᵀ. λ is `sparsity` times the endmembers' mean squared norm."""
    unit = np.trace(gram) / len(gram)
    solved = [
        _admm(gram / unit, products[block] / unit, positive, sum_to_one, sparsity, tol)
        for block in slices(len(products), 16384)
    ]
    if not all(converged for _, converged in solved):
        warn(
            "SUNSAL did not converge: the endmembers are nearly mixtures of each other. Try fewer.",
            ConvergenceWarning,
        )
    return np.concatenate([abundances for abundances, _ in solved])


def _admm(
    gram: Array, products: Array, positive: bool, sum_to_one: bool, sparsity: float, tol: float
) -> tuple[Array, bool]:
    k = len(gram)

    def least_squares(penalty: float) -> tuple[Array, Array]:
        """The step's solution is `right @ matrix + offset`; one small inverse serves all pixels."""
        system = gram + penalty * np.eye(k)
        if not sum_to_one:
            return np.linalg.inv(system), np.zeros(k)
        inverse = np.linalg.inv(np.block([[system, np.ones((k, 1))], [np.ones((1, k)), np.zeros((1, 1))]]))
        return inverse[:k, :k], inverse[k, :k]

    matrix, offset = least_squares(0.0)
    result = products @ matrix + offset
    sparsity *= not (positive and sum_to_one)  # the norm is then 1 whatever the abundances
    pending = np.flatnonzero((result.min(axis=1) < 0) * positive | (sparsity > 0))
    if not len(pending):
        return result, True

    curvatures = 1 / np.linalg.eigvalsh(matrix)[int(sum_to_one and k > 1) :].clip(TINY)
    penalty = float(np.sqrt(curvatures.min() * curvatures.max())) if k > 1 else 1.0
    matrix, offset = least_squares(penalty)
    fixed, split = products[pending] @ matrix + offset, result[pending]
    dual, size = np.zeros_like(split), max(np.abs(split).mean(), TINY)
    for iteration in range(1, _MAX_ITER + 1):
        free = fixed + (split - dual) @ (penalty * matrix)
        previous, shifted = split, free + dual
        split = np.maximum(shifted - sparsity / penalty, 0)
        if not positive:
            split += np.minimum(shifted + sparsity / penalty, 0)
        dual = shifted - split
        if iteration % 10 == 0:
            # The dual residual is weighed by the flattest curvature, which turns it into an error.
            error = np.abs(free - split) + np.abs(split - previous) * max(1.0, penalty / curvatures.min())
            moving = error.max(axis=1) > tol * size
            result[pending] = split
            pending, fixed, split, dual = pending[moving], fixed[moving], split[moving], dual[moving]
            if not len(pending):
                break
    if sum_to_one:
        result /= result.sum(axis=1, keepdims=True)
    return result, not len(pending)
