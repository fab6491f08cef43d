"""FISTA (Beck and Teboulle, 2009), with the gradient restart of O'Donoghue and Candès (2015).

It minimises f(x) + g(x), where f is smooth with a gradient of Lipschitz constant L, and g is convex with a
simple proximal operator. Each iteration takes a proximal-gradient step from an extrapolated point z:

    xₖ = prox_(g/L)(z − ∇f(z) / L),
    tₖ₊₁ = (1 + √(1 + 4 tₖ²)) / 2,
    z = xₖ + (tₖ − 1) / tₖ₊₁ × (xₖ − xₖ₋₁).

The momentum t is reset to 1 whenever the last move went uphill.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._utils.threads import single_threaded_blas
from ..._utils.types import TINY, Array, Progress, no_progress
from .base import Option

MAX_ITER = Option("max_iter", int, 3000, "The most iterations of the solver.")
TOL = Option("tol", float, 1e-5, "The relative step at which the solver stops.")


class Iterate(NamedTuple):
    """Where the iteration ended."""

    x: Array
    n_iter: int
    converged: bool
    history: Array  # (n_iter,) the norm of each step, over the scale


@single_threaded_blas()
def fista(
    gradient: Callable[[Array], Array],
    prox: Callable[[Array, float], Array],
    start: Array,
    *,
    lipschitz: float,
    scale: float,
    max_iter: int,
    tol: float,
    progress: Progress = no_progress,
) -> Iterate:
    """Minimise f + g from `start`, given ∇f and the proximal operator of g for a given step size.

    It stops when the step from z to xₖ, which is zero only at the optimum, has a norm under `tol * scale`.
    The change from xₖ₋₁ to xₖ would be no such proof, since it also vanishes where the momentum turns.
    Both callables must return arrays that this loop may overwrite.
    """
    step_size = 1 / lipschitz
    x = start
    extrapolated = start
    momentum = 1.0
    history: list[float] = []
    for _ in range(max_iter):
        # The arithmetic is in place, since the arrays are as large as the maps.
        descended = gradient(extrapolated)
        descended *= -step_size
        descended += extrapolated
        new_x = prox(descended, step_size)
        uphill = extrapolated - new_x
        move = new_x - x
        x = new_x
        history.append(float(np.linalg.norm(uphill.ravel())) / max(scale, TINY))
        if history[-1] <= tol:
            break

        if np.vdot(uphill, move) > 0:
            momentum = 1.0
        next_momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        move *= (momentum - 1) / next_momentum
        move += x
        extrapolated = move
        momentum = next_momentum

        # The step falls about exponentially, so its logarithm tells how far the work has got.
        converged_fraction = np.log(history[0] / min(history)) / np.log(history[0] / tol)
        progress(max(float(converged_fraction), len(history) / max_iter))
    return Iterate(x, len(history), history[-1] <= tol, np.array(history))
