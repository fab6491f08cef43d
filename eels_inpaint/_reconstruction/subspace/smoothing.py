"""Denoise basis spectra along energy without blurring what is significant in them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ..._utils.types import Array
from .noise import Pilot
from .scatter import Scatter

_WIDTHS = (16, 32, 64)  # of the windows, in channels: from a white line to a slow background
_THRESHOLD = 3.3  # deviations, which one coefficient of noise in a thousand passes
_DROPPED_SIGNAL = 0.1  # of its noise variance: the signal that a dropped coefficient may have held
_KEPT_OVER, _KEPT_WITHIN = 3.0, 0.01  # channels, as a Gaussian deviation; and the share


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


def _count_keeping(smooth: Array, measured: Array) -> Array:
    """The factors that give a denoised mean nearly the measured counts about each channel."""
    factors = np.ones(len(smooth))
    for _ in range(3):
        wanted, held = (
            ndimage.gaussian_filter1d(spectrum.clip(0), _KEPT_OVER)
            for spectrum in (measured, smooth * factors)
        )
        ratio = np.divide(wanted, held, out=np.ones_like(held), where=held > 0).clip(0.2, 5)
        factors *= ratio / ratio.clip(1 - _KEPT_WITHIN, 1 + _KEPT_WITHIN)
    return factors


def smoothed_basis(pilot: Pilot, centre: Array, basis: Array, scatter: Scatter) -> tuple[Array, Array, Array]:
    """The centre and basis denoised along energy, and the share of their noise variance that is left."""
    live = scatter.varying
    # The scale follows the noisy mean. Divided by a smooth one, a smooth spectrum stays smooth.
    ripple = (pilot.scale / np.exp(ndimage.gaussian_filter1d(np.log(pilot.scale), 2.0)))[live]
    spectra = np.vstack([centre + pilot.mean / pilot.scale, basis])
    precision = np.sqrt(scatter.count * np.r_[1, np.diag(scatter.within(basis))] / scatter.noise_power(basis))
    factor = np.outer(precision, ripple)
    left = np.ones_like(spectra)
    smooth, left[:, live] = smooth_spectra(spectra[:, live] * factor, pilot.correlation)
    spectra[:, live] = smooth / factor
    vectors, triangle = np.linalg.qr(spectra[1:].T)
    if pilot.count:
        spectra[0] *= _count_keeping(spectra[0] * pilot.scale, centre * pilot.scale + pilot.mean)
    return spectra[0] - pilot.mean / pilot.scale, (vectors * np.sign(np.diag(triangle))).T, left
