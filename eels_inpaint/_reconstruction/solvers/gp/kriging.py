"""Ordinary kriging of each pixel from its own neighbours, with its own metric.

This is compiled because every pixel has a small system to build and solve. `LANES` pixels go side by side,
and each matrix is a list of its entries, row by row, with `k` in a row.
"""

import numpy as np

from ...._utils.compiling import compiled, compiled_part
from ...._utils.lanes import LANES, least, load, most, root, spread, store
from ...._utils.types import TINY, Array

_SPARE_ROWS = 5  # the two right-hand sides, and room for the last block of four


def krige(
    targets: Array,  # (n, 2 + features): y, x, then coordinates that add to the distance
    neighbours: Array,  # (n, k) rows of `points`
    metric: Array,  # (n, 3): the yy, yx and xx terms of the squared distance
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
    place, noise, weights = _rows((k + 1) * dimensions), _rows(k + 3), _rows(k + 1)
    covariance, factor = _rows((k + _SPARE_ROWS) * k), _rows((k + _SPARE_ROWS) * k)
    covariance[:] = 1
    _krige(
        targets, neighbours, metric, points, level, values, group_of, nuggets,
        1.0 * (smoothness > 0), (smoothness > 1) / 3, estimate, gain, variance,
        place, noise, weights, covariance, factor,
    )  # fmt: skip
    np.maximum(variance, 0, out=variance)


def _rows(count: int) -> Array:
    """Zeros whose rows each fill one cache line."""
    room = np.zeros((count + 1) * LANES)
    start = -room.__array_interface__["data"][0] // 8 % LANES
    return room[start : start + count * LANES].reshape(count, LANES)


@compiled
def _krige(
    targets: Array, neighbours: Array, metric: Array, points: Array, level: Array,
    values: Array, group_of: Array, nuggets: Array, linear: float, quadratic: float,
    estimate: Array, gain: Array, variance: Array,
    place: Array, noise: Array, weights: Array, covariance: Array, factor: Array,
) -> None:  # fmt: skip
    count, k = neighbours.shape
    _, dimensions = points.shape
    for first in range(0, count, LANES):
        lanes = LANES if first + LANES < count else count - first
        for lane in range(lanes):
            t = first + lane
            for i in range(k):
                row = neighbours[t, i]
                for d in range(dimensions):
                    place[i * dimensions + d, lane] = points[row, d] - targets[t, d]
                noise[i, lane] = level[row]
            for term in range(3):
                noise[k + term, lane] = metric[t, term]
        _matern(place, noise, k, dimensions, linear, quadratic, covariance)

        for g in range(len(nuggets)):
            if nuggets[g] < 0:
                continue
            _solve(covariance, noise, nuggets[g], k, factor, weights)
            for lane in range(lanes):
                t, total = first + lane, 0.0
                for i in range(k):
                    total += weights[i, lane] * weights[i, lane] * noise[i, lane]
                gain[t, g] = total
                variance[t, g] = weights[k, lane] - nuggets[g] * total
                for column in range(len(group_of)):
                    if group_of[column] == g:
                        total = 0.0
                        for i in range(k):
                            total += weights[i, lane] * values[neighbours[t, i], column]
                        estimate[t, column] = total


@compiled_part
def _matern(
    place: Array, noise: Array, k: int, dimensions: int, linear: float, quadratic: float, covariance: Array
) -> None:
    """The target is point `k`, at the origin. The metric follows the noise."""
    a = root(most(load(noise, k), TINY))
    b = load(noise, k + 1) / a
    c = root(most(load(noise, k + 2) - b * b, 0.0))
    for i in range(0, k * dimensions, dimensions):
        store(place, i, a * load(place, i) + b * load(place, i + 1))
        store(place, i + 1, c * load(place, i + 1))
    for i in range(1, k + 1):
        for j in range(i):
            squares = spread(0.0)
            for d in range(dimensions):
                step = load(place, i * dimensions + d) - load(place, j * dimensions + d)
                squares += step * step
            store(covariance, i * k + j, least(root(squares), 32.0))
        for entry in range(i * k, i * k + i):
            distance = load(covariance, entry)
            # exp(-distance) as a series raised to the 64th power.
            x = distance * (-1 / 64)
            tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
            decay = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
            for _ in range(6):
                decay = decay * decay
            store(covariance, entry, (1.0 + distance * (linear + quadratic * distance)) * decay)


@compiled_part
def _solve(covariance: Array, noise: Array, nugget: float, k: int, factor: Array, weights: Array) -> None:
    """The weights, and after them the kriging variance.

    Cholesky keeps the reciprocal on the diagonal, and solves the right-hand sides in rows k and k + 1.
    """
    for j in range(k):
        own = j * k
        total = load(covariance, own + j) + nugget * load(noise, j) + 1e-10
        for m in range(own, own + j):
            total -= load(factor, m) * load(factor, m)
        pivot = 1.0 / root(most(total, 1e-11))
        store(factor, own + j, pivot)
        for row in range(own + k, (k + 2) * k, 4 * k):
            a, b = load(covariance, row + j), load(covariance, row + k + j)
            c, d = load(covariance, row + 2 * k + j), load(covariance, row + 3 * k + j)
            for m in range(j):
                known = load(factor, own + m)
                a -= load(factor, row + m) * known
                b -= load(factor, row + k + m) * known
                c -= load(factor, row + 2 * k + m) * known
                d -= load(factor, row + 3 * k + m) * known
            store(factor, row + j, a * pivot)
            store(factor, row + k + j, b * pivot)
            store(factor, row + 2 * k + j, c * pivot)
            store(factor, row + 3 * k + j, d * pivot)

    # Shift the simple-kriging weights so that they sum to one, and substitute back.
    missing, norm, left = spread(1.0), spread(0.0), spread(1.0)
    for i in range(k * k, k * k + k):
        simple, ones = load(factor, i), load(factor, i + k)
        missing -= simple * ones
        left -= simple * simple
        norm += ones * ones
    shift = missing / norm
    store(weights, k, left + missing * shift)
    for i in range(k - 1, -1, -1):
        total = load(factor, k * k + i) + shift * load(factor, k * k + k + i)
        for m in range(k - 1, i, -1):
            total -= load(factor, m * k + i) * load(weights, m)
        store(weights, i, total * load(factor, i * k + i))
