"""The scan statistic, by which faint features are told from noise, and its false-alarm rate.

Residuals rᵢ with noise variances vᵢ are summed under a Gaussian window G, which is a matched filter for a
round feature of its width:

    z = Σᵢ Gᵢ rᵢ / vᵢ  /  √(Σᵢ Gᵢ² / vᵢ).

For noise alone, this *score* has a mean of 0 and a standard deviation of 1. The scan statistic is the largest
score over all places and `WINDOW_WIDTHS`. A feature is accepted if that passes `critical_score`, after the
long upper tail of counting noise is allowed for (`correct_for_skew`).

The search for trace elements scans hundreds of spectral shapes, under windows on a coarse grid
(`window_matrix`). The search for small features scans one map, at every pixel (`sum_under_window`).
"""

import numpy as np
from scipy import ndimage, sparse, spatial, special

from ..._utils.types import Array

#: The probability that one search finds something in noise alone. It is a convention, and is laxer than that
#: of the instrument's corrections: a false feature is at the level of the noise, and widens its error bars.
FALSE_ALARM_RATE = 0.01

#: The σ of the windows, in mean distances between measurements. The first covers about three measurements.
#: They grow by a factor of 1.65, so that a feature between two widths loses only 3 % of its score.
WINDOW_WIDTHS = (0.7, 1.15, 1.9, 3.2)

_PITCH = 1.5  # in widths, between the windows of `window_matrix`. A finer grid misses less, and takes longer
_MATRIX_RADIUS = 2.3  # in widths. A window has 99.5 % of its squared weight within this
_CONVOLUTION_RADIUS = 3  # in widths. A window has fallen to 1 % there
_LEAST_SKEW = 1e-3  # it stands in for 0 in a division, and changes no score noticeably


def critical_score(trials: float) -> float:
    """The score that the largest of so many passes at the false-alarm rate, by Bonferroni's bound."""
    return float(-special.ndtri(FALSE_ALARM_RATE / trials))


def correct_for_skew(scores: Array, skewness: Array | float) -> Array:
    """The Gaussian scores that are as improbable as these, if their noise has this skewness.

    The noise is taken to have a gamma distribution, whose cube root is nearly Gaussian (Wilson and Hilferty,
    1931). Negative scores are left as they are, and a negative skewness counts as 0.
    """
    skewness = np.maximum(skewness, _LEAST_SKEW)
    gaussian = 6 / skewness * (np.cbrt(1 + skewness * scores / 2) - 1) + skewness / 6
    return np.where(scores > 0, gaussian, scores)


def window_widths(positions: Array) -> Array:
    """The σ of each window for measurements at these (measurements, 2) positions, in the same unit."""
    extent = np.ptp(positions, axis=0) + 1
    dimensions = max(np.sum(extent > 1.5), 1)  # a line scan has one
    mean_distance = max(float(extent.prod() / len(positions)) ** (1 / dimensions), 1.0)
    return mean_distance * np.array(WINDOW_WIDTHS)


def window_matrix(positions: Array, variances: Array) -> sparse.csr_array:
    """The (windows, measurements) matrix that turns standardised residuals rᵢ / √vᵢ into scores."""
    tree = spatial.cKDTree(positions)
    blocks = []
    for width in window_widths(positions):
        axes = [
            np.linspace(low, high, 1 + int(np.ceil((high - low) / width / _PITCH)))
            for low, high in zip(positions.min(axis=0), positions.max(axis=0), strict=True)
        ]
        centres = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        radius = _MATRIX_RADIUS * width
        pairs = spatial.cKDTree(centres).sparse_distance_matrix(tree, radius, output_type="ndarray")
        windows, measurements, distances = (pairs[name] for name in "ijv")
        weights = np.exp(-0.5 * (distances / width) ** 2) / np.sqrt(variances[measurements])
        weights /= np.sqrt(np.bincount(windows, weights**2))[windows]
        shape = (len(centres), len(positions))
        blocks.append(sparse.csr_array((weights.astype(np.float32), (windows, measurements)), shape=shape))
    return sparse.vstack(blocks, format="csr")


def sum_under_window(values: Array, mask: Array, widths: Array, power: int = 1) -> Array:
    """Σᵢ Gᵢ^power valuesᵢ for a window about every pixel, as a (ny, nx) map. G is 1 at its centre.

    `values` belong to the pixels where `mask` is True. `widths` is the window's σ in pixels along y and x.
    """
    sums = np.zeros(mask.shape, np.float32)
    sums[mask] = values
    for axis, width in enumerate(widths):
        radius = int(_CONVOLUTION_RADIUS * width)
        taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
        sums = ndimage.convolve1d(sums, taps**power, axis, mode="constant")
    return sums
