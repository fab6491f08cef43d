"""Ordinary kriging of each pixel from its own neighbours, with its own metric.

This is compiled because every pixel has a small system to build and solve, which NumPy's
batched routines do several times more slowly.
"""

import numpy as np

from ..._support.compiling import compiled
from ..._support.types import Array

# Pixels solved side by side, so that the innermost loops vectorise.
_LANES = 64


@compiled
def krige(
    targets: Array,  # (n, 2 + features): y, x, then coordinates that add to the distance
    neighbours: Array,  # (n, k) rows of `points`
    metric: Array,  # (n, 3): the yy, yx and xx terms of the squared distance
    nugget_scale: Array,  # (n,) factor on the nuggets
    points: Array,  # (measured, 2 + features)
    level: Array,  # (measured,) factor on the nuggets
    values: Array,  # (measured, columns)
    group_of: Array,  # (columns,) which nugget each column takes
    nuggets: Array,  # (groups,) a negative one skips its group
    smoothness: int,  # Matérn 1/2, 3/2 or 5/2 as 0, 1 or 2
    estimate: Array,  # out: (n, columns)
    gain: Array,  # out: (n, groups) the share of a measurement's noise variance that comes through
    variance: Array,  # out: (n, groups) the kriging variance less that noise, over the prior variance
) -> None:
    k, dimensions = neighbours.shape[1], points.shape[1]
    place = np.zeros((dimensions, k + 1, _LANES))
    noise = np.zeros((k, _LANES))
    # Rows k and k + 1 are the right-hand sides, which the factorisation solves on its way.
    covariance = np.ones((k + 2, k, _LANES))
    factor = np.empty((k + 2, k, _LANES))
    weights = np.empty((k, _LANES))
    for first in range(0, len(targets), _LANES):
        lanes = min(_LANES, len(targets) - first)
        for lane in range(lanes):
            t = first + lane
            a = np.sqrt(metric[t, 0])
            b = metric[t, 1] / a
            c = np.sqrt(max(metric[t, 2] - b * b, 0.0))
            for i in range(k):
                row = neighbours[t, i]
                for d in range(dimensions):
                    place[d, i, lane] = points[row, d] - targets[t, d]
                place[0, i, lane] = a * place[0, i, lane] + b * place[1, i, lane]
                place[1, i, lane] *= c
                noise[i, lane] = nugget_scale[t] * level[row]
        _matern(place, smoothness, covariance)

        for g in range(len(nuggets)):
            if nuggets[g] < 0:
                continue
            _factorise(covariance, noise, nuggets[g], factor)
            left = _weights(factor, weights)
            for lane in range(lanes):
                t = first + lane
                for i in range(k):
                    gain[t, g] += weights[i, lane] ** 2 * level[neighbours[t, i]]
                variance[t, g] = max(left[lane] - nuggets[g] * nugget_scale[t] * gain[t, g], 0.0)
                for column in range(values.shape[1]):
                    if group_of[column] == g:
                        total = 0.0
                        for i in range(k):
                            total += weights[i, lane] * values[neighbours[t, i], column]
                        estimate[t, column] = total


@compiled
def _matern(place: Array, smoothness: int, covariance: Array) -> None:
    _, k, lanes = covariance.shape
    linear, quadratic = 1.0 * (smoothness > 0), (smoothness > 1) / 3
    for i in range(1, k + 1):
        for j in range(i):
            for lane in range(lanes):
                covariance[i, j, lane] = 0.0
            for d in range(len(place)):
                for lane in range(lanes):
                    covariance[i, j, lane] += (place[d, i, lane] - place[d, j, lane]) ** 2
            for lane in range(lanes):
                distance = min(np.sqrt(covariance[i, j, lane]), 32.0)
                # exp(-distance) as a series raised to the 64th power, which vectorises.
                x = distance * (-1 / 64)
                tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
                decay = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
                for _ in range(6):
                    decay *= decay
                covariance[i, j, lane] = (1 + distance * (linear + quadratic * distance)) * decay


@compiled
def _factorise(covariance: Array, noise: Array, nugget: float, factor: Array) -> None:
    """Cholesky, with the reciprocal on the diagonal."""
    _, k, lanes = covariance.shape
    total = np.empty(lanes)
    for j in range(k):
        for i in range(j, k + 2):
            for lane in range(lanes):
                total[lane] = covariance[i, j, lane]
            for m in range(0, j - 3, 4):
                for lane in range(lanes):
                    total[lane] -= (
                        factor[i, m, lane] * factor[j, m, lane]
                        + factor[i, m + 1, lane] * factor[j, m + 1, lane]
                        + factor[i, m + 2, lane] * factor[j, m + 2, lane]
                        + factor[i, m + 3, lane] * factor[j, m + 3, lane]
                    )
            for m in range(j - j % 4, j):
                for lane in range(lanes):
                    total[lane] -= factor[i, m, lane] * factor[j, m, lane]
            if i == j:
                for lane in range(lanes):
                    total[lane] = 1 / np.sqrt(max(total[lane] + 1e-10 + nugget * noise[j, lane], 1e-11))
            else:
                for lane in range(lanes):
                    total[lane] *= factor[j, j, lane]
            for lane in range(lanes):
                factor[i, j, lane] = total[lane]


@compiled
def _weights(factor: Array, weights: Array) -> Array:
    """Shift the simple-kriging weights so that they sum to one, and substitute back. Returns the variance."""
    k, lanes = weights.shape
    missing, norm, total, left = np.ones(lanes), np.zeros(lanes), np.empty(lanes), np.ones(lanes)
    for i in range(k):
        for lane in range(lanes):
            missing[lane] -= factor[k, i, lane] * factor[k + 1, i, lane]
            left[lane] -= factor[k, i, lane] ** 2
            norm[lane] += factor[k + 1, i, lane] ** 2
    for i in range(k - 1, -1, -1):
        for lane in range(lanes):
            total[lane] = factor[k, i, lane] + missing[lane] / norm[lane] * factor[k + 1, i, lane]
        for m in range(i + 1, k):
            for lane in range(lanes):
                total[lane] -= factor[m, i, lane] * weights[m, lane]
        for lane in range(lanes):
            weights[i, lane] = total[lane] * factor[i, i, lane]
    for lane in range(lanes):
        left[lane] += missing[lane] ** 2 / norm[lane]
    return left
