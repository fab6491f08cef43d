"""The compiled inner loop of `patches.py`: each patch given its measured pixels, under a Gaussian prior.

Let m and C be the mean and covariance of the patch's cluster, o its measured pixels, y their values and N
their diagonal noise covariance. With the Cholesky factorisation C[o, o] + N = UᵀU,

    posterior mean      = m + C[:, o] U⁻¹ U⁻ᵀ (y − m[o]),
    posterior variances = diag C − the column sums of (U⁻ᵀ C[o, :])².

Every patch has other measured pixels, and so needs its own factorisation. Of C, only the diagonal and the
rows of measured pixels are used, and only those are computed.
"""

import numpy as np

from ...._utils.compiling import compiled, compiled_part
from ...._utils.lanes import LANES, load, store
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
    sorted by cluster, the row at which each cluster starts and the last ends, and then the `smooth_term`,
    `atom_term` and `background` of `estimate_prior`. The other arguments are those of `add_posteriors`.
    """
    examples, bounds, smooth_term, atom_term, background = prior
    height, width = window.shape
    for cluster in range(len(bounds) - 1):
        patches = corners[cluster_of == cluster]
        if len(patches) == 0:
            continue
        members = examples[bounds[cluster] : bounds[cluster + 1]]
        if len(members) == 0:
            members = examples
        rows = _find_measured_in_any(noise, patches, height, width)
        mean, covariance = estimate_prior(members, smooth_term, atom_term, background, rows)
        add_posteriors(image, noise, patches, window, mean, covariance, mean_sum, variance_sum)


@compiled_part
def _find_measured_in_any(noise: Array, corners: Array, height: int, width: int) -> Array:
    """The pixels of a patch, as flat numbers, that are measured in at least one of these patches."""
    pixels = np.empty(height * width, np.int64)
    count = 0
    for y in range(height):
        for x in range(width):
            for top, left in corners:
                if noise[top + y, left + x] >= 0:
                    pixels[count] = y * width + x
                    count += 1
                    break
    return pixels[:count]


@compiled_part
def estimate_prior(
    examples: Array, smooth_term: Array, atom_term: Array, background: np.float32, rows: Array
) -> tuple[Array, Array]:
    """The mean m and the covariance C of a cluster, from its examples (examples, patch pixels).

    C is the examples' covariance, plus `smooth_term`, plus `atom_term` times (m − m₀)(m − m₀)ᵀ entry by
    entry, where m₀ is the `background`. Only its diagonal and the given `rows` are filled in.
    """
    count, size = examples.shape
    weight = np.float32(1 / count)
    mean = np.zeros(size, np.float32)
    for example in range(count):
        for i in range(size):
            mean[i] += weight * examples[example, i]

    centred = np.empty((count, size), np.float32)
    centred_at_rows = np.empty((count, len(rows)), np.float32)
    squares = np.zeros(size, np.float32)
    for example in range(count):
        for i in range(size):
            value = examples[example, i] - mean[i]
            centred[example, i] = value
            squares[i] += value * value
        for row in range(len(rows)):
            centred_at_rows[example, row] = centred[example, np.uintp(rows[row])]
    products = np.dot(centred_at_rows.T, centred)

    covariance = np.empty((size, size), np.float32)
    for i in range(size):
        covariance[i, i] = (
            weight * squares[i] + smooth_term[i, i] + (mean[i] - background) ** 2 * atom_term[i, i]
        )
    for row in range(len(rows)):
        i = rows[row]
        for j in range(size):
            heights = (mean[i] - background) * (mean[j] - background)
            covariance[i, j] = weight * products[row, j] + smooth_term[i, j] + heights * atom_term[i, j]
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
    # Some indices are unsigned. That spares numba its test for negative ones, and lets it use vectors.
    measured = np.empty(size, np.uintp)  # o
    residuals = np.empty(size)  # y − m[o]
    noise_variances = np.empty(size)
    room = np.empty(size * (size + LANES))
    whitened_covariance = np.empty((size, size))  # U⁻ᵀ C[o, :]
    remainder = np.empty(size)
    weights = np.empty(size)
    estimate = np.empty(size)
    variance = np.empty(size)

    for top, left in corners:
        count = 0
        for y in range(height):
            for x in range(width):
                # A gap is stored too, and then overwritten. The processor could not predict a branch here.
                measured[count] = y * width + x
                residuals[count] = image[top + y, left + x] - mean[y * width + x]
                noise_variances[count] = noise[top + y, left + x]
                count += noise[top + y, left + x] >= 0

        # The residuals are a further column of the system, where the factorisation leaves U⁻ᵀ (y − m[o]).
        n_columns = (count // LANES + 1) * LANES
        factor = room[: count * n_columns].reshape(count, n_columns)
        for i in range(count):
            row = measured[i]
            for j in range(np.uintp(i - i % LANES), np.uintp(count)):
                factor[i, j] = covariance[row, measured[j]]
            factor[i, i] += noise_variances[i]
            factor[i, count] = residuals[i]
            for unused in range(count + 1, n_columns):
                factor[i, unused] = 0
        _factorise_in_place(factor)

        # Back substitution gives each measurement's weight on its row of C.
        for pixel in range(size):
            estimate[pixel] = mean[pixel]
        for i in range(count - 1, -1, -1):
            total = factor[i, count]
            for j in range(np.uintp(i + 1), np.uintp(count)):
                total -= factor[i, j] * weights[j]
            weight = total / factor[i, i]
            weights[i] = weight
            row = measured[i]
            for pixel in range(size):
                estimate[pixel] += weight * covariance[row, pixel]
        _add_windowed(mean_sum, top, left, window, estimate)

        if wants_variance:
            for pixel in range(size):
                variance[pixel] = covariance[pixel, pixel]
            for i in range(count):
                row = measured[i]
                for pixel in range(size):
                    remainder[pixel] = covariance[row, pixel]
                for k in range(i):
                    entry = factor[k, i]
                    for pixel in range(size):
                        remainder[pixel] -= entry * whitened_covariance[k, pixel]
                reciprocal = 1 / factor[i, i]
                for pixel in range(size):
                    whitened_covariance[i, pixel] = reciprocal * remainder[pixel]
                    variance[pixel] -= (reciprocal * remainder[pixel]) ** 2
            _add_windowed(variance_sum, top, left, window, variance)


@compiled_part
def _factorise_in_place(matrix: Array) -> None:
    """Overwrite the upper triangle of A with its Cholesky factor U, and any further columns b with U⁻ᵀb.

    The matrices are too small for LAPACK to be quick. A row is worked on in blocks of `LANES` entries, which
    stay in vector registers, so its length must be a multiple of that. Blocks left of the diagonal stay.
    """
    count, n_columns = matrix.shape
    blocks_in_row = n_columns // LANES
    blocks = matrix.reshape(count * blocks_in_row, LANES)
    for i in range(count):
        for block in range(i // LANES, blocks_in_row):
            total = load(blocks, i * blocks_in_row + block)
            for k in range(i):
                total -= matrix[k, i] * load(blocks, k * blocks_in_row + block)
            store(blocks, i * blocks_in_row + block, total)
        matrix[i, i] = max(matrix[i, i], _LEAST_PIVOT)
        reciprocal = 1 / np.sqrt(matrix[i, i])
        for index in range(i * blocks_in_row + i // LANES, (i + 1) * blocks_in_row):
            store(blocks, index, reciprocal * load(blocks, index))


@compiled_part
def _add_windowed(total: Array, top: int, left: int, window: Array, patch: Array) -> None:
    """Add a flat patch, times the window, to the map `total` at the corner (top, left)."""
    height, width = window.shape
    for y in range(height):
        for x in range(width):
            total[top + y, left + x] += window[y, x] * patch[y * width + x]
