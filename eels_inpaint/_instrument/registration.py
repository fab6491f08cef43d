"""Register many passes against their mean. Unlike the general search, it uses every count."""

import numpy as np
from scipy import ndimage

from .._support.types import Array
from .local_mean import LocalMean
from .visits import Visits, nearest_pixels

_ROUNDS, _SETTLED = 12, 0.02  # the last in pixels
_FINEST = 0.1  # pixels. Below that, a changing current may bias it more than the general search
_SURE = 8.0  # the log likelihood that any shifts must gain
_SLOPE, _BEND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12  # true on lattices too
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
    """Newton's for each pass and axis, and their variances. Each half is held against the other's image."""
    assert visits.passes is not None
    cells = nearest_pixels(positions, visits.shape)
    offsets = (positions - np.transpose(np.divmod(cells, visits.shape[1]))).clip(-1, 1).astype(np.float32)
    pulls, bends = np.zeros((2, len(values), 2), np.float32)
    for half in (0, 1):
        own, other = visits.passes % 2 == half, visits.passes % 2 != half
        around, at = LocalMean(visits.select(other), positions[other], width), cells[own]
        # A pixel of the image stands at the mean position of its visits.
        apart = (offsets[own] - around.image(offsets[other]).reshape(-1, 2)[at]).T
        for column in values.T:
            image = around.image(column[other, None])[..., 0]
            slope, bend = (
                np.array(
                    [ndimage.correlate1d(image, taps, axis, mode="nearest").ravel()[at] for axis in (0, 1)]
                )
                for taps in (_SLOPE, _BEND)
            )
            miss = column[own] - image.ravel()[at] - np.sum(apart * (slope + apart * bend / 2), axis=0)
            slope += apart * bend
            pulls[own] += (miss * slope).T
            bends[own] += (slope**2 - miss * bend).T  # in which the image's noise cancels
    counts = np.bincount(visits.passes)[:, None]
    pull, noise = (
        np.column_stack([np.bincount(visits.passes, column) for column in each.T])
        for each in (pulls, pulls**2)
    )
    curvature = counts * np.maximum(bends.mean(axis=0, dtype=float), 1e-9)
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
