"""Each patch given its own measured pixels, under the Gaussian prior of its kind."""

import numpy as np

from ...._utils.compiling import compiled, compiled_part
from ...._utils.types import Array


@compiled_part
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
def add_kinds(
    image: Array,
    noise: Array,
    corners: Array,
    kind_of: Array,  # (patches,)
    window: Array,
    #: The examples, sorted by kind, and where each kind starts; then the arguments of `_prior`.
    prior: tuple[Array, Array, Array, Array, np.float32],
    total: Array,
    spread: Array,
) -> None:
    """`add_posteriors` for the patches of each kind. A kind with no example learns from all."""
    examples, bounds, smooth, one_atom, ground = prior
    for kind in range(len(bounds) - 1):
        members = examples[bounds[kind] : bounds[kind + 1]] if bounds[kind + 1] > bounds[kind] else examples
        mean, covariance = _prior(members, smooth, one_atom, ground)
        add_posteriors(image, noise, corners[kind_of == kind], window, mean, covariance, total, spread)


@compiled_part
def _prior(examples: Array, smooth: Array, one_atom: Array, ground: np.float32) -> tuple[Array, Array]:
    """Their mean and covariance, with what none showed: any smooth change, and any of an atom's height."""
    count, size = examples.shape
    mean, share = np.zeros(size, np.float32), np.float32(1 / count)
    for k in range(count):
        for i in range(size):
            mean[i] += share * examples[k, i]
    centred = np.empty((count, size), np.float32)
    for k in range(count):
        for i in range(size):
            centred[k, i] = examples[k, i] - mean[i]
    covariance = np.dot(centred.T, centred)
    for i in range(size):
        for j in range(size):
            heights = (mean[i] - ground) * (mean[j] - ground)
            covariance[i, j] = share * covariance[i, j] + smooth[i, j] + heights * one_atom[i, j]
    return mean, covariance
