"""What a noisy map shows beyond its noise, and what it could hide, by empirical Bayes.

The map is averaged over several lengths. At each, the local means are taken to be noise, plus a feature of
some amplitude in some share of the field. These hypotheses, and that of no feature at all, are averaged by
their evidence. Since features may be rare, a small particle is not diluted by a large field.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..._utils.types import Array

_WIDTH = 1.5  # of the Gaussian window, in pixels that are binned by 1, 2, 4 and so on
_AMPLITUDES = (0.5, 1, 2, 4, 8, 16)  # in deviations of a local mean
_SHARES = (1, 0.1, 0.01, 0.001)
_NOTHING = 0.5  # the prior probability of no feature
_SHOWN_BELOW = 0.1  # its posterior one, below which a feature goes into the map
_NEGLIGIBLE = 0.005  # of a hypothesis's probability
_RESTORED = 0.5  # of the contrast that the window takes from a feature. More would mostly add noise
_MOST_FEATURES = 3  # kinds, each of its own length


class _LocalMeans(NamedTuple):
    values: Array
    variances: Array
    binning: int
    widths: Array
    patch: float  # the number of these means that make one independent one

    def log_odds(self, amplitude: float) -> Array:
        """For a feature, at each place."""
        gain = amplitude**2 / (amplitude**2 + self.variances)
        return (gain * self.values**2 / self.variances + np.log1p(-gain)) / 2


def beyond_noise(values: Array, weights: Array, finest: float = _WIDTH) -> tuple[Array, Array]:
    """The features of a map, exactly 0 without evidence for any, and the variance of what they miss.

    `weights` is one over each value's variance, and 0 in the gaps.
    """
    found, variance = np.zeros((2, *values.shape))
    for _ in range(_MOST_FEATURES if weights.any() else 0):
        mean, spread, nothing = _posterior(_at_all_lengths(values - found, weights, finest), values.shape)
        if nothing > _SHOWN_BELOW:
            return found, variance + spread + mean**2
        found, variance = found + mean, variance + spread
    return found, variance


def _at_all_lengths(values: Array, weights: Array, finest: float) -> list[_LocalMeans]:
    sums, binning = np.array([values * weights, weights]), 1
    lengths = [_local_means(sums, 1, finest)] if finest < _WIDTH else []
    while binning == 1 or max(sums.shape[1:]) > 2:
        lengths.append(_local_means(sums, binning, _WIDTH))
        for axis in (1, 2):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], 2), axis=axis)
        binning *= 2
    return lengths


def _local_means(sums: Array, binning: int, width: float) -> _LocalMeans:
    """`sums` holds the weighted values and the weights."""
    taps = np.exp(-0.5 * (np.arange(-5, 6) / width) ** 2)

    def filtered(image: Array, kernel: Array) -> Array:
        for axis in (0, 1):
            image = ndimage.correlate1d(image, kernel, axis, mode="constant")
        return image

    total = filtered(sums[1], taps)
    is_empty = total < 1e-3 * total.mean()
    total[is_empty] = np.inf
    variances = np.where(is_empty, np.inf, filtered(sums[1], taps**2) / total**2)
    # Evidence goes with the squares of the means, whose correlation is the square of theirs.
    patch = np.minimum(total.shape, taps.sum() ** 2 / np.sum(taps**2) / np.sqrt(2)).prod()
    return _LocalMeans(filtered(sums[0], taps) / total, variances, binning, np.full(2, width), patch)


def _posterior(lengths: list[_LocalMeans], shape: tuple[int, ...]) -> tuple[Array, Array, float]:
    """The mean and the variance over all hypotheses, and the probability of no feature."""
    hypotheses = [_evidence(means) for means in lengths]
    evidence = [np.array(list(each.values())) - np.log(len(each) * len(lengths)) for each in hypotheses]
    total = special.logsumexp([special.logsumexp(np.concatenate(evidence)), 0], b=[1 - _NOTHING, _NOTHING])
    moments = np.zeros((3, *shape))
    for means, each, logs in zip(lengths, hypotheses, evidence, strict=True):
        chances = (1 - _NOTHING) * np.exp(logs - total)
        likely = {key: chance for key, chance in zip(each, chances, strict=True) if chance > _NEGLIGIBLE}
        if likely:
            moments += [_unbinned(image, means.binning, shape) for image in _moments(means, likely)]
    mean, square, lost = moments
    return mean + _RESTORED * lost, np.maximum(square - mean**2, 0), _NOTHING * float(np.exp(-total))


def _evidence(means: _LocalMeans) -> dict[tuple[float, float], float]:
    """By amplitude and share: the log odds against no feature."""
    every = 1 + int(means.values.size > 4000 and means.widths[0] >= _WIDTH)  # neighbours are nearly the same
    some = means._replace(values=means.values[::every, ::every], variances=means.variances[::every, ::every])
    patches, usual = (
        means.values.size / means.patch,
        np.sqrt(np.median(means.variances[means.variances < np.inf])),
    )
    evidence = {}
    for amplitude in usual * np.array(_AMPLITUDES):
        odds = some.log_odds(amplitude)
        for share in _SHARES:
            if share == 1:
                evidence[amplitude, share] = patches * odds.mean()
            elif share * patches > 0.3:
                evidence[amplitude, share] = (
                    patches * np.logaddexp(np.log(share) + odds, np.log1p(-share)).mean()
                )
    return evidence


def _moments(means: _LocalMeans, chances: dict[tuple[float, float], float]) -> tuple[Array, Array, Array]:
    """The features' mean and mean square, and what the window blurs away; times this length's chance."""
    kept, second = np.zeros((2, *means.values.shape))
    for (amplitude, share), chance in chances.items():
        gain = amplitude**2 / (amplitude**2 + means.variances)
        here = chance * (1 if share == 1 else special.expit(means.log_odds(amplitude) + special.logit(share)))
        kept += here * gain
        second += here * ((gain * means.values) ** 2 + amplitude**2 * (1 - gain))
    first, chance = kept * means.values, sum(chances.values())
    blur = partial(ndimage.gaussian_filter, sigma=means.widths, mode="nearest")
    rim = (blur(first**2) - blur(first) ** 2) / chance  # it may lie anywhere within the window
    return first, second + rim, kept * (means.values - blur(first) / chance)


def _unbinned(image: Array, binning: int, shape: tuple[int, ...]) -> Array:
    for axis, size in enumerate(shape if binning > 1 else ()):
        places = np.clip((np.arange(size) + 0.5) / binning - 0.5, 0, image.shape[axis] - 1)
        low, high = (image.take(rounded(places).astype(int), axis) for rounded in (np.floor, np.ceil))
        image = low + np.expand_dims(places % 1, 1 - axis) * (high - low)
    return image
