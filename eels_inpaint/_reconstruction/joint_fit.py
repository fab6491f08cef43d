"""A weak signal sharpened by a strong one that was recorded with it.

The weak signal's maps are a regression on the strong one's, plus a Gaussian process for what that leaves.
The rest is kept as far as held-out pixels bear it out, and wherever it stands above its own noise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._utils.types import TINY, Array
from .solvers.base import Problem, Solution
from .solvers.errors import ErrorMaps, edge_directions
from .solvers.gp.steering import slopes
from .solvers.grid import sampling_matrix
from .subspace.rank import LEAST_SIGNAL
from .subspace.subspace import Subspace

_MOST_COMPONENTS = 12
_SPECTRA_PER_COMPONENT = 30
_STANDS_OUT = 3.0  # deviations


class Companion(NamedTuple):
    """The strong signal's result."""

    maps: Array  # (components, ny, nx)
    errors: ErrorMaps | None

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Companion":
        kept = np.argsort(-problem.signal)[
            : min(_MOST_COMPONENTS, len(problem.values) // _SPECTRA_PER_COMPONENT)
        ]
        errors = solution.errors
        if errors is not None:
            errors = errors._replace(
                noise=errors.noise[:, kept],
                spatial=errors.spatial[:, kept],
                direction=errors.direction[..., kept],
                correlation=errors.correlation[np.ix_(kept, kept)],
            )
        return cls(solution.maps[kept], errors)

    def at(self, positions: Array) -> Array:
        return sampling_matrix(positions, self.maps.shape[1:]) @ self.maps.reshape(len(self.maps), -1).T


def solve_beside(problem: Problem, companion: Companion, solve: Callable[[Problem], Solution]) -> Solution:
    known, weight = companion.at(problem.positions), 1 / np.sqrt(problem.level)[:, None]
    centre, mean = (
        np.average(values, axis=0, weights=weight[:, 0] ** 2) for values in (known, problem.values)
    )
    directions, triangle = np.linalg.qr((known - centre) * weight)
    weighted = (problem.values - mean) * weight
    effects = directions.T @ weighted
    # Each slope is shrunk by its own standard error, which counts what the regression leaves, not only noise.
    variance = (directions**2).T @ (weighted - directions @ effects) ** 2
    effects *= np.maximum(1 - variance / (effects**2 + TINY), 0)
    loadings = np.linalg.lstsq(triangle, effects, rcond=1e-9)[0]
    rest = problem.values - mean - (known - centre) @ loadings
    signal = (
        np.maximum(rest.var(axis=0) - problem.noise * problem.level.mean(), LEAST_SIGNAL * problem.noise)
        + 1e-12 * problem.signal
    )
    solution = solve(replace(problem, values=rest, signal=signal, want_errors=True))
    if solution.errors is None or solution.held_out is None:
        return solve(problem)

    (rows, predicted), errors = solution.held_out, solution.errors
    own = solution.maps.reshape(len(signal), -1).T
    overall = _borne_out(predicted, rest[rows], weight[rows])
    flat = companion.maps.reshape(len(companion.maps), -1).T - centre
    chance = errors.noise * _excess_noise(problem, rest[rows] - predicted, rows, known - centre, flat)
    kept = np.maximum(overall, 1 - (_STANDS_OUT**2 * chance / (own**2 + TINY)) ** 2)
    maps = (mean + flat @ loadings + kept * own).T.reshape(solution.maps.shape)

    inherited = np.zeros_like(own) if companion.errors is None else companion.errors.variance(loadings)
    leverage = np.sum((flat @ np.linalg.pinv(triangle)) ** 2, axis=1, keepdims=True) + 1 / len(rest)
    covariance = errors.correlation * np.outer(*[np.sqrt(np.mean(errors.spatial**2, axis=0))] * 2)
    if companion.errors is not None:
        covariance = (
            covariance
            + loadings.T
            @ companion.errors.covariance(slice(None, None, -(-len(own) // 2000))).mean(axis=0)
            @ loadings
        )
    deviation = np.sqrt(np.diag(covariance)) + 1e-150
    errors = errors._replace(
        noise=(kept * errors.noise + leverage * problem.noise).astype(np.float32),
        spatial=np.sqrt(errors.spatial**2 + inherited).astype(np.float32),
        correlation=covariance / np.outer(deviation, deviation),
        direction=edge_directions(slopes(maps, problem.spacing)),
    )
    held = problem.values[rows] - rest[rows] + overall * predicted
    return replace(
        solution,
        maps=maps,
        errors=errors,
        held_out=(rows, held),
        weights=solution.weights | {"own_share": overall},
    )


def _borne_out(predicted: Array, held: Array, weight: Array) -> Array:
    """The share of each component's prediction that held-out values confirm beyond chance."""
    products = predicted * held * weight**2
    slope = products.sum(axis=0) / (np.sum((predicted * weight) ** 2, axis=0) + TINY)
    evidence = products.sum(axis=0) ** 2 / (np.sum((products - products.mean(axis=0)) ** 2, axis=0) + TINY)
    return np.clip(slope * np.maximum(1 - _STANDS_OUT**2 / (evidence + TINY), 0), 0, 1)


def _excess_noise(problem: Problem, miss: Array, rows: Array, known: Array, everywhere: Array) -> Array:
    """Each pixel's factor on each component's noise. Shot noise gathers where that component's lines are."""
    ratio = miss**2 / (problem.level[rows, None] * problem.noise + TINY)
    effects = np.linalg.lstsq(np.column_stack([np.ones(len(rows)), known[rows]]), ratio, rcond=None)[0]
    return np.maximum(effects[0] + everywhere @ effects[1:], 1)


def strength(subspace: Subspace) -> float:
    """The signal-to-noise ratio of the leading component. An image's is not known, so it leads nothing."""
    return float(np.max(subspace.signal / subspace.noise)) if subspace.rank and subspace.noise.all() else 0.0
