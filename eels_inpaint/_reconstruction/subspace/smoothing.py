"""Denoise the mean and the component spectra along energy, without blurring what is significant in them.

It is a sliding-window DCT filter in two stages. In every window, the cosine coefficients c have a known noise
variance σ².

1. A hard threshold keeps the coefficients with |c| > 3.3 σ. This gives a first estimate, with coefficients
c̃.
2. An empirical Wiener filter multiplies the noisy coefficients by c̃² / (c̃² + σ²).

After each stage the overlapping windows are averaged, and at the end three widths of window. A sharp line
that stands above the noise keeps all its coefficients, and so its width.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, ndimage

from ..._utils.types import Array
from .covariance import Covariance
from .noise import NoiseModel

# The widths of the windows, in channels. They span from a white line to a slow background.
_WIDTHS = (16, 32, 64)
# In standard deviations. One coefficient of noise in a thousand passes it.
_THRESHOLD = 3.3
# An estimated correlation is not believed to leave a cosine less than this fraction of the noise variance.
_LEAST_NOISE = 0.05
# The signal that a dropped coefficient may have held, as a fraction of its noise variance. It is an allowance
# in the error bars, and does not change the spectra.
_DROPPED_SIGNAL = 0.1
# The blur, in channels, that takes the noise of the mean spectrum out of the whitening scale.
_SCALE_BLUR = 2.0
# Among single counts, the denoised mean must keep the measured counts to this fraction, in any Gaussian
# window with this standard deviation in channels. Tighter limits would put the noise back.
_COUNT_TOLERANCE = 0.01
_COUNT_WINDOW = 3.0


def smooth_spectra(spectra: Array, correlation: Array) -> tuple[Array, Array]:
    """Denoise (spectra, channels) whose noise has unit variance and this `correlation` between channels.

    Returns the denoised spectra, and the variance that is left in each of their values.
    """
    widths = [width for width in _WIDTHS if width <= spectra.shape[1] // 2]
    if not widths:
        return spectra, np.ones_like(spectra)
    smooth, variance = np.mean([_filter_in_windows(spectra, correlation, width) for width in widths], axis=0)
    return smooth, variance


def _filter_in_windows(spectra: Array, correlation: Array, width: int) -> tuple[Array, Array]:
    """Apply both stages with one width of window. Return the spectra and their remaining variance."""
    cosines = fft.dct(np.eye(width), norm="ortho")  # (channels of a window, cosines)
    covariance = linalg.toeplitz(np.append(correlation, np.zeros(width))[:width])
    noise = np.maximum(np.sum(cosines * (covariance @ cosines), axis=0), _LEAST_NOISE)

    def transform(values: Array) -> Array:
        return np.ascontiguousarray(sliding_window_view(values, width, axis=1)) @ cosines

    def average_windows(windows: Array, gains: Array) -> Array:
        """Overlap (spectra, windows, width) values, each window weighted by 1 / the noise that it passes."""
        weights = 1 / np.sum(gains**2, axis=-1)
        total = np.zeros(spectra.shape)
        total_weight = np.zeros(spectra.shape)
        for offset in range(width):
            covered = slice(offset, offset + weights.shape[1])
            total[:, covered] += windows[..., offset] * weights
            total_weight[:, covered] += weights
        return total / total_weight

    # In both stages a window's mean passes unchanged.
    coefficients = transform(spectra)
    gains = (coefficients**2 > _THRESHOLD**2 * noise).astype(float)
    gains[..., 0] = 1
    first_estimate = average_windows((coefficients * gains) @ cosines.T, gains)

    signal_power = transform(first_estimate) ** 2
    gains = signal_power / (signal_power + noise)
    gains[..., 0] = 1
    smooth = average_windows((coefficients * gains) @ cosines.T, gains)

    # The posterior variance of a Wiener filter is its gain times the noise variance.
    coefficient_variances = (gains + _DROPPED_SIGNAL * (1 - gains)) * noise
    return smooth, average_windows(coefficient_variances @ (cosines**2).T, gains)


def smooth_basis(
    noise: NoiseModel, centre: Array, basis: Array, covariance: Covariance
) -> tuple[Array, Array, Array]:
    """Denoise the weighted mean `centre` and the `basis`, both in whitened units.

    Returns both, and the fraction of their noise variance that is left, as (1 + components, channels).
    """
    live = covariance.live
    spectra = np.vstack([centre + noise.mean / noise.scale, basis])
    # From n spectra with the noise σ², the mean has the variance σ² / n, and an eigenvector σ² / (n λ).
    eigenvalues = np.diag(covariance.project(basis))
    inverse_std = np.sqrt(covariance.n_spectra * np.r_[1, eigenvalues] / covariance.residual_variance(basis))
    # The whitening scale follows the noisy mean. With a smooth one in its place, a smooth spectrum is smooth.
    smooth_scale = np.exp(ndimage.gaussian_filter1d(np.log(noise.scale), _SCALE_BLUR))
    to_unit_noise = np.outer(inverse_std, (noise.scale / smooth_scale)[live])

    noise_left = np.ones_like(spectra)
    smooth, noise_left[:, live] = smooth_spectra(spectra[:, live] * to_unit_noise, noise.correlation)
    spectra[:, live] = smooth / to_unit_noise

    mean = spectra[0]
    if noise.count:
        mean = mean * _find_count_keeping_factors(mean * noise.scale, centre * noise.scale + noise.mean)
    vectors, triangle = np.linalg.qr(spectra[1:].T)
    return mean - noise.mean / noise.scale, (vectors * np.sign(np.diag(triangle))).T, noise_left


def _find_count_keeping_factors(smooth: Array, measured: Array) -> Array:
    """Factors on a denoised mean spectrum that give it nearly the measured counts about each channel.

    Between nearly empty channels, the filter would otherwise move counts out of a line.
    """
    wanted = ndimage.gaussian_filter1d(measured.clip(0), _COUNT_WINDOW)
    factors = np.ones(len(smooth))
    for _ in range(3):
        present = ndimage.gaussian_filter1d((smooth * factors).clip(0), _COUNT_WINDOW)
        ratio = np.divide(wanted, present, out=np.ones_like(present), where=present > 0).clip(0.2, 5)
        # Only the part of the ratio that is beyond the tolerance is corrected.
        factors *= ratio / ratio.clip(1 - _COUNT_TOLERANCE, 1 + _COUNT_TOLERANCE)
    return factors
