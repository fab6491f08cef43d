"""Register many passes against their mean. Unlike the general search, it uses every count."""

import numpy as np

from .._support.types import TINY, Array
from .local_mean import LocalMean
from .visits import Visits

_ROUNDS, _SETTLED = 12, 0.02  # the last in pixels
_FINEST = 0.1  # pixels. Below that, its own pixels bias it more than the general search
_SURE = 8.0  # the log likelihood that any shifts must gain
_SIZES = np.r_[0, np.geomspace(1e-3, 30, 10)]  # the variances that each kind of shift may have, in pixels²


def registered(values: Array, visits: Visits, positions: Array) -> Array:
    """(visits, 2) what to add to these positions. `values` has the leading coefficients, of unit noise."""
    assert visits.passes is not None
    passes, offsets = visits.passes, np.zeros((int(visits.passes.max()) + 1, 2))
    width = max(LocalMean.best_for(visits, positions, values).width, 0.7)
    for number in range(_ROUNDS):
        steps, variances = _steps(values, visits, positions + offsets[passes], width)
        new, gains = zip(*map(_smoothed, (offsets + steps).T, variances.T), strict=True)
        if not number and sum(gains) < _SURE:
            break
        change, offsets = np.abs(np.transpose(new) - offsets).max(), np.transpose(new)
        if change < _SETTLED:
            break
    return (offsets[passes] - offsets[passes].mean(axis=0)) * (offsets.std(axis=0).max() > _FINEST)


def _steps(values: Array, visits: Visits, positions: Array, width: float) -> tuple[Array, Array]:
    """Gauss-Newton's for each pass and axis, and their variances."""
    assert visits.passes is not None
    halves = [visits.passes % 2 == half for half in (0, 1)]
    images = [LocalMean(visits.select(rows), positions[rows], width).image(values[rows]) for rows in halves]
    pulls, sizes = np.zeros((2, len(values), 2))
    # Each half is held against the other, and the slopes of both give a curvature without their noise.
    for rows, own, other in zip(halves, images, images[::-1], strict=True):
        cells = tuple(np.clip(np.round(positions[rows]).astype(int), 0, np.array(visits.shape) - 1).T)
        axes = np.flatnonzero(np.array(visits.shape) > 1)
        slopes = [[np.gradient(image, axis=axis)[cells] for axis in axes] for image in (other, own)]
        miss = values[rows] - other[cells]
        for axis, slope in zip(axes, slopes[0], strict=True):
            miss -= (positions[rows, axis] - cells[axis]).clip(-1, 1)[:, None] * slope
        for axis, slope, twin in zip(axes, *slopes, strict=True):
            pulls[rows, axis], sizes[rows, axis] = np.sum(miss * slope, axis=1), np.sum(slope * twin, axis=1)
    counts = np.bincount(visits.passes)[:, None]
    pull, noise = (
        np.column_stack([np.bincount(visits.passes, column) for column in each.T])
        for each in (pulls, pulls**2)
    )
    curvature = counts * np.maximum(sizes.mean(axis=0), 0) + TINY
    steps = (pull / curvature).clip(-2, 2)
    # The halves move towards each other.
    even = np.arange(len(steps)) % 2 == 0
    apart = (steps[even].mean(axis=0) - steps[~even].mean(axis=0)) / 4
    return steps - np.where(even, 1, -1)[:, None] * apart, np.clip(noise / curvature**2, 1e-4, 1e6)


def _smoothed(offsets: Array, variances: Array) -> tuple[Array, float]:
    """As the likeliest mixture of a steady drift, a random walk and jumps; and what that gains."""
    time = np.linspace(0, 1, len(offsets))
    kinds = np.array([np.outer(time, time), np.minimum.outer(time, time), np.eye(len(time))])

    def likelihood(sizes: Array) -> float:
        covariance = np.tensordot(sizes, kinds, 1) + np.diag(variances) + 100
        return -float(offsets @ np.linalg.solve(covariance, offsets) + np.linalg.slogdet(covariance)[1]) / 2

    sizes = np.zeros(len(kinds))
    for kind in (0, 1, 2, 0, 1):
        sizes = max((np.where(np.arange(len(kinds)) == kind, size, sizes) for size in _SIZES), key=likelihood)
    prior = np.tensordot(sizes, kinds, 1)
    smooth = prior @ np.linalg.solve(prior + np.diag(variances) + 100, offsets)
    return smooth - smooth.mean(), likelihood(sizes) - likelihood(0 * sizes)
