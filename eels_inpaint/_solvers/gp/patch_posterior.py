"""Each patch given its own measured pixels, under the Gaussian prior of its kind."""

import numpy as np

from ..._support.compiling import compiled
from ..._support.types import Array


@compiled
def add_posteriors(
    image: Array,  # (ny, nx) the measurements
    noise: Array,  # (ny, nx) their variances; negative in the gaps
    corners: Array,  # (patches, 2)
    window: Array,  # (height, width) the weight of each pixel of a patch
    mean: Array,  # (height * width,)
    covariance: Array,
    total: Array,  # out: (ny, nx) the weighted sum of the posterior means
    spread: Array,  # out: that of the posterior variances; with no rows, they are spared
) -> None:
    height, width = window.shape
    size = height * width
    seen, miss = np.empty(size, np.int64), np.empty(size)
    root, solved = np.empty((size, size)), np.empty((size, size))
    estimate, variance = np.empty(size), np.empty(size)
    for top, left in corners:
        count = 0
        for y in range(height):
            for x in range(width):
                if noise[top + y, left + x] < 0:
                    continue
                # A further row of the Cholesky factor, and of the whitened misses.
                pixel = seen[count] = y * width + x
                rest, own = (
                    image[top + y, left + x] - mean[pixel],
                    covariance[pixel, pixel] + noise[top + y, left + x],
                )
                for j in range(count):
                    entry = covariance[pixel, seen[j]]
                    for k in range(j):
                        entry -= root[count, k] * root[j, k]
                    entry = root[count, j] = entry * root[j, j]
                    rest -= entry * miss[j]
                    own -= entry * entry
                root[count, count] = 1 / np.sqrt(max(own, 1e-12))  # its reciprocal
                miss[count] = rest * root[count, count]
                count += 1

        for pixel in range(size):
            estimate[pixel], variance[pixel] = mean[pixel], covariance[pixel, pixel]
        for i in range(count if len(spread) else 0):
            for pixel in range(size):
                solved[i, pixel] = covariance[seen[i], pixel]
            for j in range(i):
                for pixel in range(size):
                    solved[i, pixel] -= root[i, j] * solved[j, pixel]
            for pixel in range(size):
                solved[i, pixel] *= root[i, i]
                variance[pixel] -= solved[i, pixel] ** 2
        for i in range(count - 1, -1, -1):
            weight = miss[i] * root[i, i]
            for j in range(i):
                miss[j] -= root[i, j] * weight
            for pixel in range(size):
                estimate[pixel] += weight * covariance[seen[i], pixel]
        for y in range(height):
            for x in range(width):
                total[top + y, left + x] += window[y, x] * estimate[y * width + x]
                if len(spread):
                    spread[top + y, left + x] += window[y, x] * variance[y * width + x]


@compiled
def add_prior(covariance: Array, smooth: Array, one_atom: Array, heights: Array) -> None:
    """Add what no example showed: any smooth change, and any change of an atom's height."""
    for i in range(len(heights)):
        for j in range(len(heights)):
            covariance[i, j] += smooth[i, j] + heights[i] * heights[j] * one_atom[i, j]
