"""What a noisy map shows beyond its noise, and what it could hide, by multiscale empirical Bayes shrinkage.

The map is averaged under Gaussian windows of 1.5, 3, 6, ... pixels. At one of these length scales, each
local mean y, with the noise variance s², is modelled with a spike-and-slab prior:

    y = θ + N(0, s²),      θ ~ N(0, a²) in a fraction π of the field, and θ = 0 elsewhere.

A *hypothesis* is a length scale, an amplitude a and a fraction π. All of them, and the null hypothesis of no
feature at all, are averaged by their posterior probabilities (Bayesian model averaging). Since π may be
small, a small particle is not diluted by a large field.

The posterior mean goes into the map only if the null hypothesis is improbable. Otherwise it counts as error,
together with the posterior variance. Saved fits are corrected when they are viewed, so the constants here
fix their maps too.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..._utils.types import Array

#: The σ of the Gaussian window, in pixels that are binned by 1, 2, 4 and so on. It spans enough bins that a
#: feature shows alike wherever it lies on their grid.
_WINDOW_WIDTH = 1.5
_WINDOW_RADIUS = 5  # bins. The window has fallen to 0.4 % there
#: A window with less than this fraction of the mean weight lies in a gap, and measures nothing.
_EMPTY_WINDOW = 1e-3

# The prior is uniform over these logarithmic grids, from barely visible to obvious.
_AMPLITUDES = (0.5, 1, 2, 4, 8, 16)  # in standard deviations of a local mean
_FRACTIONS = (1, 0.1, 0.01, 0.001)  # of the field
#: A fraction is tried only if it covers so many independent windows. Less could not be one whole feature.
_LEAST_WINDOWS = 0.3
_PRIOR_OF_NULL = 0.5  # even odds
#: A feature goes into the map when the null hypothesis is less probable than this: odds of 9 to 1. Higher
#: odds would show fewer false features, and leave more true ones in the error bars only.
_NULL_REJECTED_BELOW = 0.1
#: The window lowers a feature's contrast, and this fraction of the loss is put back. More would sharpen the
#: feature further, but mostly add noise.
_RESTORED_CONTRAST = 0.5
_MOST_ROUNDS = 3  # each finds features of one length scale, in what the earlier rounds left

# These two only save time.
_NEGLIGIBLE_PROBABILITY = 0.005
_MANY_MEANS = 4000  # above this, the evidence is taken from every second mean along each axis


class _LocalMeans(NamedTuple):
    """The weighted means of a map under the windows of one length scale. Arrays are (rows, columns)."""

    means: Array
    variances: Array  # of their noise; infinite in a gap
    binning: int  # the pixels along one side of a bin
    width: float  # of the window, in bins
    independent_count: float  # so many independent means would carry the same evidence

    def log_bayes_factor(self, amplitude: float) -> Array:
        """The evidence that each local mean holds a feature, against noise alone.

        A mean y is N(0, s² + a²) with a feature, and N(0, s²) without. With the Wiener gain
        g = a² / (a² + s²), the logarithm of the ratio of those densities is (g y² / s² + ln(1 − g)) / 2.
        """
        gain = self.wiener_gain(amplitude)
        return (gain * self.means**2 / self.variances + np.log1p(-gain)) / 2

    def wiener_gain(self, amplitude: float) -> Array:
        """The factor that turns a local mean into the posterior mean of a feature that is surely there."""
        return amplitude**2 / (amplitude**2 + self.variances)


class _Hypothesis(NamedTuple):
    amplitude: float
    fraction: float
    log_bayes_factor: float  # of the whole map, against the null hypothesis


class _Posterior(NamedTuple):
    mean: Array
    variance: Array
    probability_of_null: float


def shrink_map(values: Array, precisions: Array, finest_width: float = _WINDOW_WIDTH) -> tuple[Array, Array]:
    """The features of a noisy map, and the variance of what they miss. All arrays are (ny, nx).

    The features are exactly 0 without evidence for any. `precisions` holds one over each value's noise
    variance, and 0 in the gaps. A `finest_width` below the usual window adds one finer length scale.
    """
    features = np.zeros(values.shape)
    variance = np.zeros(values.shape)
    if not precisions.any():
        return features, variance
    for _ in range(_MOST_ROUNDS):
        scales = _average_at_all_scales(values - features, precisions, finest_width)
        posterior = _average_hypotheses(scales, values.shape)
        variance += posterior.variance
        if posterior.probability_of_null > _NULL_REJECTED_BELOW:
            return features, variance + posterior.mean**2
        features += posterior.mean
    return features, variance


def _average_at_all_scales(values: Array, precisions: Array, finest_width: float) -> list[_LocalMeans]:
    """A pyramid of local means, from the finest window to one that covers the map."""
    weighted = values * precisions
    scales = []
    if finest_width < _WINDOW_WIDTH:
        scales.append(_average_locally(weighted, precisions, 1, finest_width))
    binning = 1
    while binning == 1 or max(weighted.shape) > 2:
        scales.append(_average_locally(weighted, precisions, binning, _WINDOW_WIDTH))
        weighted = _bin_by_two(weighted)
        precisions = _bin_by_two(precisions)
        binning *= 2
    return scales


def _bin_by_two(image: Array) -> Array:
    for axis in (0, 1):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], 2), axis=axis)
    return image


def _average_locally(weighted: Array, precisions: Array, binning: int, width: float) -> _LocalMeans:
    """Inverse-variance means under a Gaussian window. `weighted` holds the values times their precisions."""
    window = np.exp(-0.5 * (np.arange(-_WINDOW_RADIUS, _WINDOW_RADIUS + 1) / width) ** 2)

    def sum_under(taps: Array, image: Array) -> Array:
        for axis in (0, 1):
            image = ndimage.correlate1d(image, taps, axis, mode="constant")
        return image

    total_weight = sum_under(window, precisions)
    is_empty = total_weight < _EMPTY_WINDOW * total_weight.mean()
    total_weight[is_empty] = np.inf
    means = sum_under(window, weighted) / total_weight
    variances = np.where(is_empty, np.inf, sum_under(window**2, precisions) / total_weight**2)

    # The evidence goes with the squares of the means, whose correlation length is √2 shorter than theirs.
    correlation_length = window.sum() ** 2 / np.sum(window**2) / np.sqrt(2)
    independent_count = means.size / np.minimum(means.shape, correlation_length).prod()
    return _LocalMeans(means, variances, binning, width, independent_count)


def _weigh_hypotheses(scale: _LocalMeans) -> list[_Hypothesis]:
    """Each amplitude and fraction at one length scale, with its evidence.

    The means overlap, so this is a composite likelihood: their mean log Bayes factor, times the number of
    independent means.
    """
    median_std = np.sqrt(np.median(scale.variances[scale.variances < np.inf]))
    if scale.means.size > _MANY_MEANS and scale.width >= _WINDOW_WIDTH:
        scale = scale._replace(means=scale.means[::2, ::2], variances=scale.variances[::2, ::2])
    hypotheses = []
    for amplitude in median_std * np.array(_AMPLITUDES):
        with_feature = scale.log_bayes_factor(amplitude)
        for fraction in _FRACTIONS:
            if fraction == 1:
                of_mixture = with_feature
            elif fraction * scale.independent_count > _LEAST_WINDOWS:
                of_mixture = np.logaddexp(np.log(fraction) + with_feature, np.log1p(-fraction))
            else:
                continue
            hypotheses.append(_Hypothesis(amplitude, fraction, scale.independent_count * of_mixture.mean()))
    return hypotheses


def _average_hypotheses(scales: list[_LocalMeans], shape: tuple[int, ...]) -> _Posterior:
    """The posterior of the feature at each pixel. Each length scale has the same prior probability."""
    hypotheses = [_weigh_hypotheses(scale) for scale in scales]
    log_weights = []
    for of_scale in hypotheses:
        prior = (1 - _PRIOR_OF_NULL) / (len(scales) * len(of_scale))
        log_weights.append(np.log(prior) + np.array([each.log_bayes_factor for each in of_scale]))
    log_total = special.logsumexp([np.log(_PRIOR_OF_NULL), *np.concatenate(log_weights)])

    moments = np.zeros((3, *shape))
    for scale, of_scale, logs in zip(scales, hypotheses, log_weights, strict=True):
        probabilities = zip(of_scale, np.exp(logs - log_total), strict=True)
        probable = [pair for pair in probabilities if pair[1] > _NEGLIGIBLE_PROBABILITY]
        if probable:
            moments += [_unbin(image, scale.binning, shape) for image in _sum_moments(scale, probable)]
    mean, mean_square, lost_contrast = moments
    return _Posterior(
        mean + _RESTORED_CONTRAST * lost_contrast,
        np.maximum(mean_square - mean**2, 0),
        _PRIOR_OF_NULL * float(np.exp(-log_total)),
    )


def _sum_moments(scale: _LocalMeans, probable: list[tuple[_Hypothesis, float]]) -> tuple[Array, Array, Array]:
    """One length scale's terms of E[θ], of E[θ²], and of the contrast that its window takes from θ.

    `probable` pairs each of its hypotheses with its posterior probability.
    """
    mean_gain = np.zeros(scale.means.shape)
    mean_square = np.zeros(scale.means.shape)
    for (amplitude, fraction, _), probability in probable:
        is_feature = 1.0
        if fraction < 1:
            is_feature = special.expit(scale.log_bayes_factor(amplitude) + special.logit(fraction))
        gain = scale.wiener_gain(amplitude)
        mean_gain += probability * is_feature * gain
        mean_square += probability * is_feature * ((gain * scale.means) ** 2 + amplitude**2 * (1 - gain))
    mean = mean_gain * scale.means

    def smooth(image: Array) -> Array:
        return ndimage.gaussian_filter(image, scale.width, mode="nearest")

    probability_of_scale = sum(probability for _, probability in probable)
    smoothed_mean = smooth(mean)
    # A feature's rim may lie anywhere within the window, so the variance under the window is an error too.
    rim_variance = (smooth(mean**2) - smoothed_mean**2) / probability_of_scale
    # One step of Van Cittert's deconvolution: the data, less the estimate as the window would show it.
    lost_contrast = mean_gain * (scale.means - smoothed_mean / probability_of_scale)
    return mean, mean_square + rim_variance, lost_contrast


def _unbin(image: Array, binning: int, shape: tuple[int, ...]) -> Array:
    """Interpolate a binned image linearly to the pixels of the map."""
    if binning == 1:
        return image
    for axis, size in enumerate(shape):
        positions = np.clip((np.arange(size) + 0.5) / binning - 0.5, 0, image.shape[axis] - 1)
        below = image.take(np.floor(positions).astype(int), axis)
        above = image.take(np.ceil(positions).astype(int), axis)
        image = below + np.expand_dims(positions % 1, 1 - axis) * (above - below)
    return image
