"""SUNSAL (Bioucas-Dias and Figueiredo, 2010): each pixel's abundances, by constrained least squares.

For spectra Y (pixels, channels) and endmembers M (k, channels), the abundances A (pixels, k)

    minimise  ½ ‖A M − Y‖² + λ ‖A‖₁,   optionally with A ≥ 0, and with rows of A that sum to one.

The alternating direction method of multipliers (ADMM) keeps two copies of A. One takes the least-squares
term and the sum, by a linear solve. The other takes λ and the sign, by soft thresholding. A dual variable
draws them together.
"""

import numpy as np

from ..._utils.threads import slices
from ..._utils.types import TINY, Array
from ..._utils.warnings import ConvergenceWarning, warn

_MOST_ITERATIONS = 5000
_CHECK_EVERY = 10  # iterations. Pixels that have converged are then set aside
_TOLERANCE = 1e-7  # of the mean abundance: the precision of a float32 map
_DEPENDENT = 1e-7  # the least singular value of independent endmembers, over their norm
_BLOCK = 16384  # pixels, which fit in the processor's cache


def require_independent(endmembers: Array, sum_to_one: bool) -> None:
    """Refuse endmembers for which the abundances would not be unique."""
    if not np.isfinite(endmembers).all():
        raise ValueError("The endmembers hold NaN or infinite values.")
    # If the abundances sum to one, only the differences between endmembers need be independent.
    directions = endmembers[1:] - endmembers[0] if sum_to_one else endmembers
    least = np.linalg.svd(directions, compute_uv=False).min(initial=np.inf)
    too_many = len(directions) > endmembers.shape[1]
    if too_many or least <= _DEPENDENT * np.linalg.norm(endmembers) or not endmembers.any():
        raise ValueError(
            "One endmember is a mixture of the others, so abundances are not unique. Leave it out."
        )


def sunsal(
    gram: Array,
    products: Array,
    *,
    positive: bool,
    sum_to_one: bool,
    sparsity: float,
    tol: float = _TOLERANCE,
) -> Array:
    """The abundances (pixels, k), from `gram` M Mᵀ and `products` Y Mᵀ.

    λ is `sparsity` times the endmembers' mean squared norm, so it does not depend on the unit of intensity.
    """
    if positive and sum_to_one:
        sparsity = 0.0  # the norm is then 1, whatever the abundances
    unit = np.trace(gram) / len(gram)
    solved = [
        _solve_block(gram / unit, products[block] / unit, positive, sum_to_one, sparsity, tol)
        for block in slices(len(products), _BLOCK)
    ]
    if not all(converged for _, converged in solved):
        warn(
            "SUNSAL did not converge: the endmembers are nearly mixtures of each other. Try fewer.",
            ConvergenceWarning,
        )
    return np.concatenate([abundances for abundances, _ in solved])


def _least_squares_operator(system: Array, sum_to_one: bool) -> tuple[Array, Array]:
    """The matrix and the offset with which `b @ matrix + offset` minimises ½ a S aᵀ − a bᵀ, for any b."""
    k = len(system)
    if not sum_to_one:
        return np.linalg.inv(system), np.zeros(k)
    with_multiplier = np.block([[system, np.ones((k, 1))], [np.ones((1, k)), np.zeros((1, 1))]])
    inverse = np.linalg.inv(with_multiplier)
    return inverse[:k, :k], inverse[k, :k]


def _solve_block(
    gram: Array, products: Array, positive: bool, sum_to_one: bool, sparsity: float, tol: float
) -> tuple[Array, bool]:
    """The abundances of some pixels, and whether all of them converged."""
    k = len(gram)
    matrix, offset = _least_squares_operator(gram, sum_to_one)
    abundances = products @ matrix + offset
    # Without sparsity, a plain least-squares solution that is not negative is the optimum already.
    if sparsity > 0:
        pending = np.arange(len(products))
    elif positive:
        pending = np.flatnonzero(abundances.min(axis=1) < 0)
    else:
        pending = np.empty(0, int)
    if not len(pending):
        return abundances, True

    # ADMM converges fastest with the geometric mean of the least and the greatest curvature as its penalty.
    eigenvalues = np.linalg.eigvalsh(matrix)
    if sum_to_one and k > 1:
        eigenvalues = eigenvalues[1:]  # the constraint takes one direction away
    curvatures = 1 / eigenvalues.clip(TINY)
    penalty = float(np.sqrt(curvatures.min() * curvatures.max())) if k > 1 else 1.0
    # In the flattest direction, a small step still leaves the solution this many times farther off.
    error_per_step = max(1.0, penalty / curvatures.min())

    matrix, offset = _least_squares_operator(gram + penalty * np.eye(k), sum_to_one)
    from_data = products[pending] @ matrix + offset
    thresholded = abundances[pending]
    dual = np.zeros_like(thresholded)
    allowed_error = tol * max(np.abs(thresholded).mean(), TINY)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        fitted = from_data + (thresholded - dual) @ (penalty * matrix)
        previous = thresholded
        target = fitted + dual
        thresholded = np.maximum(target - sparsity / penalty, 0)
        if not positive:
            thresholded += np.minimum(target + sparsity / penalty, 0)
        dual = target - thresholded
        if iteration % _CHECK_EVERY:
            continue

        errors = np.abs(fitted - thresholded) + np.abs(thresholded - previous) * error_per_step
        abundances[pending] = thresholded
        is_moving = errors.max(axis=1) > allowed_error
        pending, from_data, thresholded, dual = (
            rows[is_moving] for rows in (pending, from_data, thresholded, dual)
        )
        if not len(pending):
            break
    if sum_to_one:
        abundances /= abundances.sum(axis=1, keepdims=True)
    return abundances, not len(pending)
