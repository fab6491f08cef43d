"""One spectrum, or a map too small to reconstruct: the spectra are kept, and their own noise is measured.

Channel c of a spectrum reads y(c) = f(c) + σ(c) ε(c). The noise ε has unit variance. A scintillator blurs it
along the channels, and the read-out adds white noise, so its correlation between channels d apart is

    ρ(d) = w δ(d) + (1 − w) · (that of white noise, blurred by a Gaussian whose σ is b channels).

Its size follows the smoothed counts m, by read-out noise, shot noise and an uneven gain:

    σ²(c) = v₀ + v₁ m(c) + v₂ m(c)².

The error of a sum over many channels depends on the power of the noise at low frequencies, which the
spectrum itself hides. Differences of neighbouring channels alone would understate it several times over. So
the spectrum is cut into segments, and each is freed of a cubic and split into frequencies. Noise gives every
segment the same shape of power spectrum. Fine structure lies in some segments only, and falls steeply with
the frequency. The blur b and the white fraction w maximise the Whittle likelihood of that mixture. Then v₀,
v₁ and v₂ come from a robust regression of the segments' noise on their counts.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, optimize, special

from .._utils.types import Array
from .factors import Factors
from .instrument.acceptance import critical_z
from .instrument.roughness import blur_correlation, segment_waves
from .uncertainty.error_model import ErrorModel

#: The shortest spectrum whose noise is measured. Its 12 frequencies give σ to about a fifth.
MIN_CHANNELS = 16

# A longer segment reaches lower frequencies, but fewer segments are then free of fine structure.
_SEGMENT = 32  # channels
_MOST_SEGMENTS = 256  # of all spectra together. This only bounds the work
# The grid of b, in channels, and of w. Noise that is blurred further looks like fine structure.
_NOISE_BLURS = np.arange(0.35, 1.51, 0.05)
_WHITE_FRACTIONS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5)
_LAGS = 8  # at which the correlation is kept. For the widest blur it has then fallen below 0.001
# The hypotheses on a segment's fine structure: its blur in channels, and its power over that of the noise.
_STRUCTURE_BLURS = (1.5, 2.5, 5.0)
_STRUCTURE_POWERS = 4.0 ** np.arange(-1, 7)
_STRUCTURE_PROBABILITY = 0.5  # that a segment has any
# That a segment fits no hypothesis, as at a zero-loss peak or a spike. It bounds one segment's influence.
_OUTLIER_PROBABILITY = 0.01
# A line within a channel or two looks like white noise. So only quiet segments choose b and w: those whose
# power per count is within this factor of the lower quartile, which noise alone hardly ever passes.
_QUIET = 10.0
_ROBUST_SCALE = 2.385  # σ. The usual scale of Cauchy's loss, which is 95 % efficient for normal errors
_COUNTS_BLUR = 2.0  # channels. It keeps a white line in m, and most of the noise out of it
_ROUNDING = 1e-7  # relative, as of float32. A spectrum without noise is given that much
_MOST_SHARED = 0.99  # of the noise's variance, so that identical spectra keep some of their own


class SpectrumNoise(NamedTuple):
    """The noise of a few spectra from one detector."""

    variance: Array  # (spectra, channels) σ²
    correlation: Array  # (lags,) ρ between channels 0, 1, 2, ... apart
    shared_fraction: float  # of the variance, that is the same in all the spectra, as a fixed pattern is


def keep_spectra(spectra: Array, shared_errors: Array | None = None) -> Factors:
    """The (spectra, channels) array as factors, with the errors of its own noise.

    Each spectrum is a component, whose map is 1 at its own pixel. The offset is zero, and carries the noise
    that all spectra share. `shared_errors` (some, channels) has further errors of one σ that they share.
    """
    count, channels = spectra.shape
    noise = measure_noise(spectra)
    mean_variance = noise.variance.mean(axis=0)
    relative_variance = noise.variance / mean_variance
    level = relative_variance.mean(axis=1)
    with np.errstate(divide="ignore"):
        support = 1 / np.r_[noise.shared_fraction, (1 - noise.shared_fraction) * level]
    errors = ErrorModel(
        maps=None,
        support=support,
        noise_share=np.vstack([np.ones(channels), relative_variance / level[:, None]]),
        noise_std=np.sqrt(mean_variance),
        correlation=noise.correlation,
        unresolved=None,
        scale=np.sqrt(mean_variance),
        shared_errors=shared_errors,
    )
    maps = np.column_stack([np.ones(count), np.eye(count)])
    return Factors(maps, np.vstack([np.zeros(channels), spectra]), errors)


def measure_noise(spectra: Array) -> SpectrumNoise:
    """Measure the noise of (spectra, channels) from their roughness along the channels."""
    spectra = np.asarray(spectra, float)
    least_variance = (_ROUNDING * np.abs(spectra).max()) ** 2 or 1e-30
    counts = ndimage.gaussian_filter1d(spectra, _COUNTS_BLUR, axis=1, mode="nearest").clip(0)

    segments = _choose_segments(spectra)
    if not len(segments):
        return SpectrumNoise(np.full(spectra.shape, least_variance), np.ones(1), 0.0)
    length = segments.shape[1]
    amplitudes = spectra[:, segments] @ segment_waves(length).T  # (spectra, segments, frequencies)
    power = amplitudes.reshape(-1, amplitudes.shape[2]) ** 2 + 1e-3 * least_variance
    terms = counts[..., None] ** np.arange(3)
    segment_terms = terms[:, segments].mean(axis=2).reshape(-1, 3)
    power_per_count = power.sum(axis=1) / (segment_terms[:, 1] + np.sqrt(least_variance))
    is_quiet = power_per_count <= _QUIET * np.quantile(power_per_count, 0.25)

    correlation, segment_variances = _fit_power_spectra(power, length, is_quiet)
    # Segments brighter than any quiet one hold a peak, whose shape would pass for noise that grows with m².
    used = segment_terms[:, 1] <= segment_terms[is_quiet, 1].max()
    coefficients = _fit_variance_function(segment_terms[used], segment_variances[used], power.shape[1])
    whitened = amplitudes / np.sqrt(_power_spectrum(correlation, length))
    variance = np.maximum(terms @ coefficients, least_variance)
    return SpectrumNoise(variance, correlation[:_LAGS], _shared_fraction(whitened))


def _choose_segments(spectra: Array) -> Array:
    """The (segments, length) channels of each segment. Padding has no noise, and is left out."""
    count, channels = spectra.shape
    is_live = (np.gradient(spectra, axis=1) != 0).any(axis=0)
    live = np.flatnonzero(is_live)
    if not len(live):
        return np.empty((0, 0), int)
    length = min(_SEGMENT, channels)
    first = min(live[0], channels - length)
    last = max(live[-1] + 1 - length, first)
    number = min((last - first) // length + 1, max(_MOST_SEGMENTS // count, 1))
    segments = np.linspace(first, last, number).round().astype(int)[:, None] + np.arange(length)
    return segments[is_live[segments].any(axis=1)]


def _power_spectrum(correlation: Array, length: int) -> Array:
    """The variance of each of a segment's waves under noise of unit variance and this correlation."""
    waves = segment_waves(length)
    covariance = linalg.toeplitz(np.pad(correlation, (0, length - len(correlation))))
    return np.sum(waves @ covariance * waves, axis=1).clip(1e-12)


@cache
def _hypotheses(length: int) -> tuple[Array, Array]:
    """The (noises, length) correlations that are tried, and the power spectra that each can give.

    The power spectra have the shape (noises, structures, frequencies). The first noise is white, and the
    first structure is none.
    """
    white = np.eye(length)[0]
    correlations = [white] + [
        fraction * white + (1 - fraction) * blur_correlation(blur, length)
        for blur, fraction in product(_NOISE_BLURS, _WHITE_FRACTIONS)
    ]
    noises = np.array([_power_spectrum(correlation, length) for correlation in correlations])
    shapes = [_power_spectrum(blur_correlation(blur, length), length) for blur in _STRUCTURE_BLURS]
    structures = [power * shape / shape.mean() for shape, power in product(shapes, _STRUCTURE_POWERS)]
    return np.array(correlations), noises[:, None] + np.vstack([np.zeros(noises.shape[1]), *structures])


def _fit_power_spectra(power: Array, length: int, is_quiet: Array) -> tuple[Array, Array]:
    """The likeliest correlation of the noise in the quiet segments, and each segment's variance under it.

    `power` is (segments, frequencies). For an expected power s² S(k), with s² unknown, the best s² is the
    mean of power / S, and the log likelihood is then −(K ln s² + Σ ln S) / 2 for K frequencies.
    """
    correlations, expected = _hypotheses(length)
    variances = (1 / expected) @ power.T / power.shape[1]  # (noises, structures, segments)
    log_likelihood = -0.5 * (power.shape[1] * np.log(variances) + np.log(expected).sum(axis=2, keepdims=True))
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=(0, 1)))

    structures = expected.shape[1] - 1
    prior = np.r_[1 - _STRUCTURE_PROBABILITY, np.full(structures, _STRUCTURE_PROBABILITY / structures)]
    total = np.log(prior @ likelihood + _OUTLIER_PROBABILITY)[:, is_quiet].sum(axis=1)
    best = int(total.argmax())
    posterior = special.softmax(log_likelihood[best] + np.log(prior)[:, None], axis=0)
    return correlations[best], np.exp(np.sum(posterior * np.log(variances[best]), axis=0))


def _fit_variance_function(terms: Array, variances: Array, frequencies: int) -> Array:
    """The coefficients v₀, v₁ and v₂, from the segments' variances and their (segments, 3) mean 1, m and m².

    It is a robust regression of the logarithms. Sharp lines can only raise a segment's variance, so those
    above the curve have Cauchy's loss, which lets them go, and those below it the firmer pseudo-Huber loss.
    The m² term is kept only if it is significant, since it would otherwise be extrapolated to a zero-loss
    peak with a thousand times the counts.
    """
    # The logarithm of χ² / K, with K degrees of freedom, has a mean of −1 / K and a variance of 2 / K.
    logs = np.log(variances) + 1 / frequencies
    log_std = np.sqrt(2 / frequencies)

    def regress(count: int) -> tuple[Array, float]:
        design = terms[:, :count] + 1e-30

        def root_losses(log_coefficients: Array) -> Array:
            scaled = (logs - np.log(design @ np.exp(log_coefficients))) / log_std / _ROBUST_SCALE
            losses = np.where(scaled > 0, np.log1p(scaled**2), 2 * (np.hypot(1, scaled) - 1))
            return _ROBUST_SCALE * np.sign(scaled) * np.sqrt(losses)

        start = np.quantile(logs[:, None] - np.log(design), 0.25, axis=0) - np.log(count)
        result = optimize.least_squares(root_losses, start, bounds=(start - 25, start + 10), ftol=1e-4)
        return np.pad(np.exp(result.x), (0, 3 - count)), 2 * result.cost

    # Counts that scatter about zero, as after a background was removed, say nothing of the noise.
    if np.median(terms[:, 1]) ** 2 < 1e-6 * np.median(variances):
        return regress(1)[0]
    linear, linear_loss = regress(2)
    quadratic, quadratic_loss = regress(3)
    return quadratic if linear_loss - quadratic_loss > critical_z() ** 2 else linear


def _shared_fraction(amplitudes: Array) -> float:
    """The intraclass correlation of the noise, from its (spectra, segments, frequencies) amplitudes.

    The median over the segments ignores those whose fine structure the spectra share too.
    """
    count = len(amplitudes)
    if count == 1:
        return 0.0
    of_mean = np.sum(amplitudes.mean(axis=0) ** 2, axis=1)
    of_each = np.sum(amplitudes**2, axis=2).mean(axis=0) + 1e-300
    return float(np.clip(np.median((count * of_mean / of_each - 1) / (count - 1)), 0, _MOST_SHARED))
