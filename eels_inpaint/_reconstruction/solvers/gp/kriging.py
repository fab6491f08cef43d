"""Ordinary kriging of many targets, each from its own k neighbours and with its own metric. It is compiled.

The Matérn correlation at the scaled distance d is

    ρ(d) = e⁻ᵈ,   (1 + d) e⁻ᵈ   or   (1 + d + d²/3) e⁻ᵈ,        for the smoothness 1/2, 3/2 or 5/2.

Let K be the correlations among the neighbours, c those between them and the target, η the nugget and v the
neighbours' noise levels. With A = K + η diag(v), the best unbiased linear weights are

    w = A⁻¹ (c + μ 1),        μ = (1 − 1ᵀA⁻¹c) / (1ᵀA⁻¹1),

and the kriging variance, as a fraction of the prior variance, is 1 − cᵀA⁻¹c + μ (1 − 1ᵀA⁻¹c). All of these
follow from the Cholesky factor A = L Lᵀ and the two vectors L⁻¹c and L⁻¹1.

The systems are too small for LAPACK to be quick. Instead `LANES` targets are solved side by side, in the
processor's vector registers. So every work array has the shape (entries, LANES), and `load` and `store` move
one entry for all lanes. A matrix is stored row by row, with the entry (i, j) at i k + j. Rows 0 to k − 1 hold
the lower triangle of K, row k holds c, and row k + 1 holds ones.
"""

import numpy as np

from ...._utils.compiling import compiled, compiled_part
from ...._utils.lanes import LANES, least, load, most, root, spread, store
from ...._utils.types import TINY, Array

# Rows past the k-th: the two right-hand sides, and three more since rows are eliminated four at a time.
_SPARE_ROWS = 5
# Added to the diagonal, and the least pivot. They keep coincident points from making A singular.
_JITTER = 1e-10
_LEAST_PIVOT = 1e-11
# Distances are capped here, where ρ is below 1e-11 and the series for e⁻ᵈ still holds.
_FARTHEST = 32.0


def krige(
    targets: Array,
    neighbours: Array,
    metric: Array,
    points: Array,
    level: Array,
    values: Array,
    group_of: Array,
    nuggets: Array,
    smoothness: int,
    estimate: Array,
    gain: Array,
    variance: Array,
) -> None:
    """Krige the columns of `values` at the targets, and write the results into the last three arguments.

    Parameters
    ----------
    targets : (n, 2 + features)
        y and x, and then any further coordinates, whose squared differences add to d².
    neighbours : (n, k)
        The rows of `points` from which each target is predicted.
    metric : (n, 3)
        The yy, yx and xx entries of the matrix M in d² = Δxᵀ M Δx.
    points : (measured, 2 + features)
        The coordinates of the measurements.
    level : (measured,)
        Each measurement's factor v on the nugget.
    values : (measured, columns)
        What was measured.
    group_of : (columns,)
        Which nugget each column takes. The columns of a group share their weights.
    nuggets : (groups,)
        The noise variance over the prior variance. A negative one skips its group.
    smoothness : int
        0, 1 or 2, for the smoothness 1/2, 3/2 or 5/2.
    estimate : (n, columns)
        Output: Σ wᵢ yᵢ.
    gain : (n, groups)
        Output: Σ wᵢ² vᵢ, the fraction of the noise variance that passes into the estimate.
    variance : (n, groups)
        Output: the kriging variance without that noise, as a fraction of the prior variance.
    """
    k = neighbours.shape[1]
    linear = 1.0 if smoothness > 0 else 0.0
    quadratic = 1 / 3 if smoothness > 1 else 0.0
    # The work arrays are made here, since code that allocates takes numba far longer to compile.
    offsets = _aligned_zeros((k + 1) * points.shape[1])
    local_metric = _aligned_zeros(3)
    levels = _aligned_zeros(k)
    weights = _aligned_zeros(k + 1)
    factor = _aligned_zeros((k + _SPARE_ROWS) * k)
    correlation = _aligned_zeros((k + _SPARE_ROWS) * k)
    correlation[:] = 1  # the diagonal and the row of ones are never overwritten
    _krige_in_lanes(
        targets, neighbours, metric, points, level, values, group_of, nuggets, linear, quadratic,
        estimate, gain, variance, offsets, local_metric, levels, weights, correlation, factor,
    )  # fmt: skip
    np.maximum(variance, 0, out=variance)


def _aligned_zeros(entries: int) -> Array:
    """Zeros of the shape (entries, LANES), placed so that each entry fills one line of the cache."""
    room = np.zeros((entries + 1) * LANES)
    start = -room.__array_interface__["data"][0] // room.itemsize % LANES
    return room[start : start + entries * LANES].reshape(entries, LANES)


@compiled
def _krige_in_lanes(
    targets: Array, neighbours: Array, metric: Array, points: Array, level: Array,
    values: Array, group_of: Array, nuggets: Array, linear: float, quadratic: float,
    estimate: Array, gain: Array, variance: Array,
    offsets: Array, local_metric: Array, levels: Array, weights: Array, correlation: Array, factor: Array,
) -> None:  # fmt: skip
    """The loop of `krige`. ρ(d) is (1 + `linear` d + `quadratic` d²) e⁻ᵈ. The last six are work arrays."""
    count, k = neighbours.shape
    _, dimensions = points.shape
    for first in range(0, count, LANES):
        lanes = LANES if first + LANES < count else count - first
        for lane in range(lanes):
            target = first + lane
            for i in range(k):
                row = neighbours[target, i]
                for axis in range(dimensions):
                    offsets[i * dimensions + axis, lane] = points[row, axis] - targets[target, axis]
                levels[i, lane] = level[row]
            for entry in range(3):
                local_metric[entry, lane] = metric[target, entry]
        _fill_correlations(offsets, local_metric, k, dimensions, linear, quadratic, correlation)

        for group in range(len(nuggets)):
            if nuggets[group] < 0:
                continue
            _factorise(correlation, levels, nuggets[group], k, factor)
            _solve_for_weights(factor, k, weights)
            for lane in range(lanes):
                target = first + lane
                noise_gain = 0.0
                for i in range(k):
                    noise_gain += weights[i, lane] * weights[i, lane] * levels[i, lane]
                gain[target, group] = noise_gain
                variance[target, group] = weights[k, lane] - nuggets[group] * noise_gain
                for column in range(len(group_of)):
                    if group_of[column] == group:
                        total = 0.0
                        for i in range(k):
                            total += weights[i, lane] * values[neighbours[target, i], column]
                        estimate[target, column] = total


@compiled_part
def _fill_correlations(
    offsets: Array,
    metric: Array,
    k: int,
    dimensions: int,
    linear: float,
    quadratic: float,
    correlation: Array,
) -> None:
    """Write K and c into `correlation`. `offsets` are from the target, which is point k, at the origin."""
    # With M = RᵀR and R = [[a, b], [0, c]], the distance is Euclidean in the coordinates R x.
    a = root(most(load(metric, 0), TINY))
    b = load(metric, 1) / a
    c = root(most(load(metric, 2) - b * b, 0.0))
    for y in range(0, k * dimensions, dimensions):
        store(offsets, y, a * load(offsets, y) + b * load(offsets, y + 1))
        store(offsets, y + 1, c * load(offsets, y + 1))

    for i in range(1, k + 1):
        for j in range(i):
            squares = spread(0.0)
            for axis in range(dimensions):
                step = load(offsets, i * dimensions + axis) - load(offsets, j * dimensions + axis)
                squares += step * step
            store(correlation, i * k + j, least(root(squares), _FARTHEST))
        for entry in range(i * k, i * k + i):
            distance = load(correlation, entry)
            # There is no exp for vectors. This is the Taylor series of exp(−d / 64), squared six times.
            x = distance * (-1 / 64)
            tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
            decay = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
            for _ in range(6):
                decay = decay * decay
            store(correlation, entry, (1.0 + distance * (linear + quadratic * distance)) * decay)


@compiled_part
def _factorise(correlation: Array, levels: Array, nugget: float, k: int, factor: Array) -> None:
    """Write the Cholesky factor L of A into `factor`, column by column, with 1 / Lⱼⱼ on the diagonal.

    Rows k and k + 1 are eliminated like the others, which leaves L⁻¹c and L⁻¹1 in them.
    """
    for j in range(k):
        pivot_row = j * k
        diagonal = load(correlation, pivot_row + j) + nugget * load(levels, j) + _JITTER
        for entry in range(pivot_row, pivot_row + j):
            diagonal -= load(factor, entry) * load(factor, entry)
        reciprocal = 1.0 / root(most(diagonal, _LEAST_PIVOT))
        store(factor, pivot_row + j, reciprocal)
        # Four rows at a time, so that four independent sums keep the processor busy.
        for row in range(pivot_row + k, (k + 2) * k, 4 * k):
            first = load(correlation, row + j)
            second = load(correlation, row + k + j)
            third = load(correlation, row + 2 * k + j)
            fourth = load(correlation, row + 3 * k + j)
            for m in range(j):
                known = load(factor, pivot_row + m)
                first -= load(factor, row + m) * known
                second -= load(factor, row + k + m) * known
                third -= load(factor, row + 2 * k + m) * known
                fourth -= load(factor, row + 3 * k + m) * known
            store(factor, row + j, first * reciprocal)
            store(factor, row + k + j, second * reciprocal)
            store(factor, row + 2 * k + j, third * reciprocal)
            store(factor, row + 3 * k + j, fourth * reciprocal)


@compiled_part
def _solve_for_weights(factor: Array, k: int, weights: Array) -> None:
    """Write the k kriging weights into `weights`, and after them the kriging variance."""
    target_row = k * k  # L⁻¹c
    ones_row = target_row + k  # L⁻¹1
    missing_weight = spread(1.0)  # 1 − 1ᵀA⁻¹c
    simple_variance = spread(1.0)  # 1 − cᵀA⁻¹c
    precision_of_mean = spread(0.0)  # 1ᵀA⁻¹1
    for i in range(k):
        of_target = load(factor, target_row + i)
        of_ones = load(factor, ones_row + i)
        missing_weight -= of_target * of_ones
        simple_variance -= of_target * of_target
        precision_of_mean += of_ones * of_ones
    multiplier = missing_weight / precision_of_mean
    store(weights, k, simple_variance + missing_weight * multiplier)

    # Back substitution in Lᵀw = L⁻¹c + μ L⁻¹1.
    for i in range(k - 1, -1, -1):
        total = load(factor, target_row + i) + multiplier * load(factor, ones_row + i)
        for m in range(k - 1, i, -1):
            total -= load(factor, m * k + i) * load(weights, m)
        store(weights, i, total * load(factor, i * k + i))
