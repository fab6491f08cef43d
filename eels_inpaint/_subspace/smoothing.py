"""Denoise basis spectra along energy without blurring what is significant in them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .._support.types import Array

_WIDTHS = (16, 32, 64)  # of the windows, in channels: from a white line to a slow background
_THRESHOLD = 3.3  # deviations, which one coefficient of noise in a thousand passes
_DROPPED_SIGNAL = 0.1  # of its noise variance: the signal that a dropped coefficient may have held


def smooth_spectra(spectra: Array, correlation: Array) -> tuple[Array, Array]:
    """Spectra whose noise has unit variance, denoised; and the variance that is left in each value.

    In every sliding window, cosine coefficients under the noise are dropped and the rest pass a Wiener
    filter. A sharp line that stands above the noise keeps all its coefficients, and so its width.
    """
    results = [_at_width(spectra, correlation, width) for width in _WIDTHS if width <= spectra.shape[1] // 2]
    if not results:
        return spectra, np.ones_like(spectra)
    smooth, variance = np.mean(results, axis=0)
    return smooth, variance


def _at_width(spectra: Array, correlation: Array, width: int) -> Array:
    cosines = fft.dct(np.eye(width), norm="ortho")
    lags = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    covariance = np.append(correlation, np.zeros(width))[lags]
    noise = np.maximum(np.sum(cosines * (covariance @ cosines), axis=0), 0.05)

    def analyse(values: Array) -> Array:
        return np.ascontiguousarray(sliding_window_view(values, width, axis=1)) @ cosines

    def average(windows: Array, gains: Array) -> Array:
        """Overlap the windows, trusting most those that let the least noise through."""
        trust = 1 / np.sum(gains**2, axis=-1)
        total, weight = np.zeros((2, *spectra.shape))
        for offset in range(width):
            total[:, offset : offset + trust.shape[1]] += windows[..., offset] * trust
            weight[:, offset : offset + trust.shape[1]] += trust
        return total / weight

    coefficients = analyse(spectra)
    gains = (coefficients**2 > _THRESHOLD**2 * noise).astype(float)
    gains[..., 0] = 1
    power = analyse(average((coefficients * gains) @ cosines.T, gains)) ** 2
    gains = power / (power + noise)
    gains[..., 0] = 1
    smooth = average((coefficients * gains) @ cosines.T, gains)
    # What passes keeps its noise; what was dropped may have held a little signal.
    left = ((gains + _DROPPED_SIGNAL * (1 - gains)) * noise) @ (cosines**2).T
    return np.array([smooth, average(left, gains)])
