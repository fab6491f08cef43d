"""The roughness of a spectrum along its channels, as the power spectrum of a short segment.

A segment y of L channels is freed of a cubic, which stands for the smooth signal, and is split into L − 4
orthonormal waves w_k. If y is random, with unit variance and the correlation ρ(d) between channels d apart,
then the amplitude w_k · y has the variance

    S(k) = Σ_ij w_k(i) ρ(|i − j|) w_k(j).

The noise of a single spectrum and a detector's fixed pattern are both measured by fitting S(k).
"""

from functools import cache

import numpy as np
from scipy import linalg

from ..._utils.types import Array

_SMOOTH_TERMS = 4  # those of a cubic


def blur_correlation(blur: float, lags: int) -> Array:
    """The correlation at each lag of white noise that a Gaussian of this σ, in channels, has blurred."""
    kernel = np.exp(-0.5 * (np.arange(-lags, lags + 1) / blur) ** 2)
    return np.correlate(kernel, kernel, "full")[2 * lags :][:lags] / (kernel @ kernel)


@cache
def segment_waves(length: int) -> Array:
    """The waves w_k, of shape (frequencies, length), from the lowest frequency up. They give 0 for any cubic.

    They are the principal components of blurred noise, so their amplitudes are nearly uncorrelated.
    """
    cubics = np.vander(np.linspace(-1, 1, length), _SMOOTH_TERMS)
    beyond_cubic = linalg.null_space(cubics.T).T
    covariance = beyond_cubic @ linalg.toeplitz(blur_correlation(1.0, length)) @ beyond_cubic.T
    return np.linalg.eigh(covariance)[1].T[::-1] @ beyond_cubic
