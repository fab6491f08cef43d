"""The simplex that holds a cloud of points: VCA and SISAL, in the cloud's own k − 1 dimensions."""

import numpy as np

from ..._utils.types import Array

_RUNS = 12


def vca(points: Array, rng: np.random.Generator) -> Array:
    """The k vertices, as rows of `points` (Nascimento and Bioucas-Dias, 2005).

    Each is the point farthest along a random direction that is orthogonal to those found so far. Of
    several runs the largest simplex is kept, so that the result hardly depends on the seed.
    """
    lifted = np.column_stack([points, np.full(len(points), np.linalg.norm(points, axis=1).max())])
    k = lifted.shape[1]

    def run() -> list[int]:
        chosen: list[int] = []
        for _ in range(k):
            found = np.linalg.qr(lifted[chosen].T if chosen else np.eye(k)[:, -1:])[0]
            direction = rng.standard_normal(k)
            chosen.append(int(np.argmax(np.abs(lifted @ (direction - found @ (found.T @ direction))))))
        return chosen

    return points[max((run() for _ in range(_RUNS)), key=lambda rows: np.linalg.slogdet(lifted[rows])[1])]


def sisal(points: Array, start: Array, weight: float | Array, *, max_iter: int = 150) -> tuple[Array, bool]:
    """The vertices of the smallest simplex that softly holds the points (Bioucas-Dias, 2009).

        minimise  −log|det Q| + τ Σ max(0, −(Y Q)_ij),   with abundances Y Q that sum to one,

    where Y is the points with a column of ones, and τ is `weight`, for all facets or for each. Each step
    replaces the logarithm by a tangent plus a quadratic, and solves that by a split augmented Lagrangian.
    Also returns whether it converged.
    """
    count, k = len(points), points.shape[1] + 1
    lifted = np.column_stack([points, np.ones(count)])
    centre = start.mean(axis=0)
    inverse = np.linalg.inv(np.column_stack([centre + 1.2 * (start - centre), np.ones(k)]))
    second_moment = lifted.T @ lifted

    def objective(candidate: Array) -> float:
        return float(-np.linalg.slogdet(candidate)[1] + np.sum(weight * np.maximum(-(lifted @ candidate), 0)))

    penalty = 20 * float(np.mean(weight))
    value, damping = objective(inverse), 1.0
    split, dual = lifted @ inverse, np.zeros((count, k))
    stalled = 0
    for _ in range(max_iter):
        vertices = np.linalg.inv(inverse)
        # Steps are measured relative to the present simplex, where the logarithm's curvature is 1.
        metric = damping * vertices.T @ vertices
        solver = np.linalg.inv(metric + penalty * second_moment)
        pull = vertices.T + metric @ inverse
        for _ in range(20):
            trial = solver @ (pull + penalty * lifted.T @ (split - dual))
            trial += (np.eye(k)[-1] - trial.sum(axis=1))[:, None] / k
            shifted = lifted @ trial + dual
            dual = np.clip(shifted, -weight / penalty, 0)
            split = shifted - dual
        gain = value - objective(trial)
        if gain > 0:
            inverse, value = trial, value - gain
        damping = max(damping / 1.5, 1.0) if gain > 0 else min(damping * 1.5, 30.0)
        stalled = stalled + 1 if abs(gain) < 1e-5 else 0
        if stalled == 3:
            break
    return np.linalg.inv(inverse)[:, :-1], stalled == 3 or abs(gain) < 1e-3
