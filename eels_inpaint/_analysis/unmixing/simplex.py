"""Find the simplex that holds a cloud of points, by VCA or by SISAL.

Under the linear mixing model, each spectrum is a weighted mean of k endmembers:

    y = Σⱼ aⱼ mⱼ,   aⱼ ≥ 0,   Σⱼ aⱼ = 1.

So the spectra fill a simplex in k − 1 dimensions, whose vertices are the endmembers. Both functions take the
points in those k − 1 dimensions.
"""

import numpy as np

from ..._utils.types import Array

_VCA_RUNS = 12  # of which the largest simplex is kept, so that the result hardly depends on the seed

_INITIAL_EXPANSION = 1.2  # SISAL starts from a larger simplex than VCA's, which holds most of the points
_ADMM_STEPS = 20  # for each convex subproblem. It need not be solved exactly, as the next one starts from it
_ADMM_PENALTY = 20  # times τ. It sets only the speed of convergence
# The proximal term's weight rises by this factor after a step that fails, and falls after one that gains.
_DAMPING_FACTOR = 1.5
_MOST_DAMPING = 30.0
# The objective is the logarithm of a volume, so a change of it is a relative change of that volume.
_STALLED = 1e-5
_STALLED_STEPS = 3
_NEARLY_CONVERGED = 1e-3


def vca(points: Array, rng: np.random.Generator) -> Array:
    """Vertex component analysis (Nascimento and Bioucas-Dias, 2005): k vertices among the `points`.

    Each vertex is the point that lies farthest along a random direction, which is orthogonal to the vertices
    that were found before.
    """
    # A constant further coordinate lifts the simplex off the origin, so that its vertices are independent.
    height = np.linalg.norm(points, axis=1).max()
    lifted = np.column_stack([points, np.full(len(points), height)])
    k = lifted.shape[1]

    def choose_vertices() -> list[int]:
        chosen: list[int] = []
        for _ in range(k):
            # The first direction is kept orthogonal to the constant coordinate.
            spanned = np.linalg.qr(lifted[chosen].T if chosen else np.eye(k)[:, -1:])[0]
            direction = rng.standard_normal(k)
            direction -= spanned @ (spanned.T @ direction)
            chosen.append(int(np.argmax(np.abs(lifted @ direction))))
        return chosen

    def log_volume(rows: list[int]) -> float:
        return np.linalg.slogdet(lifted[rows])[1]

    return points[max((choose_vertices() for _ in range(_VCA_RUNS)), key=log_volume)]


def sisal(points: Array, start: Array, weight: float | Array, *, max_iter: int = 150) -> tuple[Array, bool]:
    """The vertices of the smallest simplex that softly holds the points (Bioucas-Dias, 2009).

    Let Y be the points with a column of ones, and Q the inverse of the vertices with such a column. The rows
    of Y Q are then the abundances, and 1 / |det Q| is proportional to the simplex's volume:

        minimise  −ln|det Q| + τ Σᵢⱼ max(0, −(Y Q)ᵢⱼ),   such that each row of Y Q sums to one.

    τ is `weight`, one for all facets or one for each. Each step replaces the logarithm by its tangent plus a
    quadratic, and solves that convex problem by the alternating direction method of multipliers (ADMM).

    Also returns whether it converged.
    """
    k = points.shape[1] + 1
    lifted = np.column_stack([points, np.ones(len(points))])
    second_moment = lifted.T @ lifted
    penalty = _ADMM_PENALTY * float(np.mean(weight))
    row_sums = np.eye(k)[-1]  # those of Q, if the abundances are to sum to one

    def objective(candidate: Array) -> float:
        outside = np.maximum(-(lifted @ candidate), 0)
        return float(-np.linalg.slogdet(candidate)[1] + np.sum(weight * outside))

    centre = start.mean(axis=0)
    expanded = centre + _INITIAL_EXPANSION * (start - centre)
    unmixing = np.linalg.inv(np.column_stack([expanded, np.ones(k)]))  # Q
    value = objective(unmixing)
    abundances = lifted @ unmixing  # ADMM's split variable, which carries the hinge
    dual = np.zeros_like(abundances)
    damping = 1.0
    stalled = 0
    for _ in range(max_iter):
        vertices = np.linalg.inv(unmixing)
        # Steps are measured relative to the present simplex, where the logarithm's curvature is 1.
        metric = damping * vertices.T @ vertices
        solver = np.linalg.inv(metric + penalty * second_moment)
        constant_side = vertices.T + metric @ unmixing
        for _ in range(_ADMM_STEPS):
            trial = solver @ (constant_side + penalty * lifted.T @ (abundances - dual))
            trial += (row_sums - trial.sum(axis=1))[:, None] / k
            target = lifted @ trial + dual
            dual = np.clip(target, -weight / penalty, 0)
            abundances = target - dual  # the proximal operator of the hinge

        gain = value - objective(trial)
        if gain > 0:
            unmixing = trial
            value -= gain
            damping = max(damping / _DAMPING_FACTOR, 1.0)
        else:
            damping = min(damping * _DAMPING_FACTOR, _MOST_DAMPING)
        stalled = stalled + 1 if abs(gain) < _STALLED else 0
        if stalled == _STALLED_STEPS:
            break
    return np.linalg.inv(unmixing)[:, :-1], abs(gain) < _NEARLY_CONVERGED
