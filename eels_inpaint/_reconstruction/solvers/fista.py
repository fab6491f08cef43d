"""FISTA (Beck and Teboulle, 2009) with gradient restart (O'Donoghue and Candès, 2015)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._utils.threads import single_threaded_blas
from ..._utils.types import TINY, Array, Progress, no_progress
from .base import Option

MAX_ITER = Option("max_iter", int, 3000, "The most iterations of the solver.")
TOL = Option("tol", float, 1e-5, "The relative step at which the solver stops.")


class Iterate(NamedTuple):
    x: Array
    n_iter: int
    converged: bool
    history: Array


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
    """Minimise f + g, given the gradient of f and the proximal operator of g with a step.

    It stops when the proximal-gradient step, which is zero only at the optimum, has a norm under
    `tol * scale`. The change between iterates is no such proof: it also vanishes where the momentum turns.
    Both callables return arrays that this loop may overwrite.
    """
    step = 1 / lipschitz
    x = ahead = start
    momentum = 1.0
    history: list[float] = []
    for _ in range(max_iter):
        point = gradient(ahead)
        point *= -step
        point += ahead
        new = prox(point, step)
        mapping, change = ahead - new, new - x
        history.append(float(np.linalg.norm(mapping.ravel())) / max(scale, TINY))
        x = new
        if history[-1] <= tol:
            break
        if np.vdot(mapping, change) > 0:
            momentum = 1.0
        previous, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        change *= (previous - 1) / momentum
        change += x
        ahead = change
        gained = np.log(history[0] / min(history)) / np.log(history[0] / tol)
        progress(max(float(gained), len(history) / max_iter))
    return Iterate(x, len(history), history[-1] <= tol, np.array(history))
