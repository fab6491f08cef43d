"""The compiled inner loop of `patches.py`: each patch given its measured pixels, under a Gaussian prior.

Let m and C be the mean and covariance of the patch's cluster, o its measured pixels, y their values and N
their diagonal noise covariance. With the Cholesky factorisation C[o, o] + N = L Lᵀ,

    posterior mean      = m + C[:, o] L⁻ᵀ L⁻¹ (y − m[o]),
    posterior variances = diag C − the column sums of (L⁻¹ C[o, :])².

Every patch has other measured pixels, and so needs its own factorisation.
"""

import numpy as np

from ...._utils.compiling import compiled, compiled_part
from ...._utils.types import Array

# The least pivot of the factorisation, against rounding in a covariance of single precision.
_LEAST_PIVOT = 1e-12


@compiled
def add_cluster_posteriors(
    image: Array,
    noise: Array,
    corners: Array,
    cluster_of: Array,
    window: Array,
    prior: tuple[Array, Array, Array, Array, np.float32],
    mean_sum: Array,
    variance_sum: Array,
) -> None:
    """Estimate each cluster's prior, and call `add_posteriors` for its patches.

    `cluster_of` (patches,) gives each patch's cluster. `prior` holds the examples (examples, patch pixels)
    sorted by cluster, the row at which each cluster starts and the last ends, and then the last three
    arguments of `estimate_prior`. The other arguments are those of `add_posteriors`.
    """
    examples, bounds, smooth_term, atom_term, background = prior
    for cluster in range(len(bounds) - 1):
        members = examples[bounds[cluster] : bounds[cluster + 1]]
        if len(members) == 0:
            members = examples
        mean, covariance = estimate_prior(members, smooth_term, atom_term, background)
        add_posteriors(
            image, noise, corners[cluster_of == cluster], window, mean, covariance, mean_sum, variance_sum
        )


@compiled_part
def estimate_prior(
    examples: Array, smooth_term: Array, atom_term: Array, background: np.float32
) -> tuple[Array, Array]:
    """The mean m and the covariance C of a cluster, from its examples (examples, patch pixels).

    C is the examples' covariance, plus `smooth_term`, plus `atom_term` times (m − m₀)(m − m₀)ᵀ entry by
    entry, where m₀ is the `background`.
    """
    count, size = examples.shape
    weight = np.float32(1 / count)
    mean = np.zeros(size, np.float32)
    for example in range(count):
        for i in range(size):
            mean[i] += weight * examples[example, i]
    centred = np.empty((count, size), np.float32)
    for example in range(count):
        for i in range(size):
            centred[example, i] = examples[example, i] - mean[i]
    covariance = np.dot(centred.T, centred)
    for i in range(size):
        for j in range(size):
            heights = (mean[i] - background) * (mean[j] - background)
            covariance[i, j] = weight * covariance[i, j] + smooth_term[i, j] + heights * atom_term[i, j]
    return mean, covariance


@compiled_part
def add_posteriors(
    image: Array,
    noise: Array,
    corners: Array,
    window: Array,
    mean: Array,
    covariance: Array,
    mean_sum: Array,
    variance_sum: Array,
) -> None:
    """Add the windowed posterior of each patch to two running sums.

    Parameters
    ----------
    image, noise : (ny, nx)
        The measurements and their variances. A negative variance marks a gap.
    corners : (patches, 2)
        The first row and column of each patch.
    window : (height, width)
        The weight of each pixel of a patch.
    mean, covariance : (height * width,) and (height * width, height * width)
        The prior, which all these patches share.
    mean_sum, variance_sum : (ny, nx)
        Output: the sums. If `variance_sum` has no rows, the variances are not computed.
    """
    height, width = window.shape
    size = height * width
    wants_variance = len(variance_sum) > 0
    measured = np.empty(size, np.int64)  # o
    factor = np.empty((size, size))  # L, with 1 / Lᵢᵢ on the diagonal
    whitened = np.empty(size)  # L⁻¹ (y − m[o])
    whitened_covariance = np.empty((size, size))  # L⁻¹ C[o, :]
    estimate = np.empty(size)
    variance = np.empty(size)

    for top, left in corners:
        # Each measured pixel adds a row to L, and an entry to the whitened residuals.
        count = 0
        for y in range(height):
            for x in range(width):
                if noise[top + y, left + x] < 0:
                    continue
                pixel = y * width + x
                measured[count] = pixel
                residual = image[top + y, left + x] - mean[pixel]
                diagonal = covariance[pixel, pixel] + noise[top + y, left + x]
                for j in range(count):
                    entry = covariance[pixel, measured[j]]
                    for k in range(j):
                        entry -= factor[count, k] * factor[j, k]
                    entry = entry * factor[j, j]
                    factor[count, j] = entry
                    residual -= entry * whitened[j]
                    diagonal -= entry * entry
                factor[count, count] = 1 / np.sqrt(max(diagonal, _LEAST_PIVOT))
                whitened[count] = residual * factor[count, count]
                count += 1

        if wants_variance:
            for pixel in range(size):
                variance[pixel] = covariance[pixel, pixel]
            for i in range(count):
                for pixel in range(size):
                    whitened_covariance[i, pixel] = covariance[measured[i], pixel]
                for j in range(i):
                    for pixel in range(size):
                        whitened_covariance[i, pixel] -= factor[i, j] * whitened_covariance[j, pixel]
                for pixel in range(size):
                    whitened_covariance[i, pixel] *= factor[i, i]
                    variance[pixel] -= whitened_covariance[i, pixel] ** 2

        # Back substitution with Lᵀ gives each measurement's weight on its row of C.
        for pixel in range(size):
            estimate[pixel] = mean[pixel]
        for i in range(count - 1, -1, -1):
            weight = whitened[i] * factor[i, i]
            for j in range(i):
                whitened[j] -= factor[i, j] * weight
            for pixel in range(size):
                estimate[pixel] += weight * covariance[measured[i], pixel]

        for y in range(height):
            for x in range(width):
                mean_sum[top + y, left + x] += window[y, x] * estimate[y * width + x]
                if wants_variance:
                    variance_sum[top + y, left + x] += window[y, x] * variance[y * width + x]
