"""Small, faint features, which one covariance for the whole map would flatten.

Kriging smooths a faint map heavily, and a small particle then stays in the residuals r = measured − map. The
scan statistic (`subspace.scan_statistic`) finds the places where r lies to one side beyond chance. Around
each of them, the local weighted mean of the residuals under the best window G is put back:

    map += Σᵢ Gᵢ rᵢ / vᵢ  /  Σᵢ Gᵢ / vᵢ,

where vᵢ is the noise variance. The error bars widen there, since a few measurements do not fix an outline.
The map of a trace element is built in this way alone, on a constant.
"""

import numpy as np
from scipy import ndimage

from ...._utils.types import TINY, Array
from ...subspace.scan_statistic import correct_for_skew, critical_score, sum_under_window, window_widths
from ..base import Problem, Solution
from ..grid import sampling_matrix

#: From this ratio of signal to noise variance, a map follows its measurements anyway, and is not searched.
_HIGH_SNR = 30.0
#: A trace is known to be somewhere, so a lower score is enough for each of its places. Noise passes this one
#: in one window of 2000.
_CRITICAL_SCORE_OF_A_TRACE = 3.3
#: Places of a trace that pass this score, as noise does in one window of 44, get wider error bars only.
_DOUBTFUL_SCORE = 2.0
#: The skewness of a sum of n equal terms is 1/√n of theirs, and the smallest window holds about three.
_SKEWNESS_OF_A_SUM = 0.6
# A feature extends as far as its score stays above this, within so many widths of its peak. Wider limits
# would take in more of its rim, and more noise.
_OUTLINE_SCORE = 1.5
_OUTLINE_RADIUS = 2.5
_ROUNDS = 2  # the window flattens a feature, and a second round puts back much of what the first left
# In weights of one measurement. They shrink a local mean towards 0 where its window holds few measurements.
_RIDGE = 0.1
_RIDGE_IF_DOUBTFUL = 0.5
#: The error about a feature, as a fraction of its height. A pixel that is as likely to lie inside the
#: outline as outside has a standard deviation of half the height. benchmarks/small_features.py checks it.
_RELATIVE_ERROR = 0.55
#: A peak stands out of a map from this multiple of the median absolute deviation, which for Gaussian values
#: is four standard deviations.
_PEAK_OVER_MEDIAN = 6.0
#: The most that kriging may have taken off a peak, in standard deviations of the noise. It caps the height
#: that widens the error bars, since a higher peak shows in single measurements.
_LARGEST_SHRINKAGE = 3.0


def with_small_features(problem: Problem, solution: Solution) -> Solution:
    """Restore the small features of all faint maps. It changes the solution's large arrays in place."""
    component_count = len(problem.noise)
    is_trace = np.arange(component_count) >= component_count - problem.traces
    is_faint = (problem.noise > 0) & (problem.signal < _HIGH_SNR * problem.noise)
    if not np.any(is_faint | is_trace):
        return solution
    search = _FeatureSearch(problem)
    for component in np.flatnonzero(is_faint | is_trace):
        image = solution.maps[component]
        noise = problem.noise[component]
        restore = search.build_trace_map if is_trace[component] else search.restore_features
        heights = restore(image, problem.values[:, component], noise)
        if not is_trace[component] and problem.signal[component] < noise:
            heights = np.maximum(heights, _height_of_peaks(image, noise))
        if solution.errors is not None:
            std = solution.errors.spatial[:, component]
            std[:] = np.hypot(std, _RELATIVE_ERROR * heights.ravel())
    return solution


def _height_of_peaks(image: Array, noise: float) -> Array:
    """The height of what stands out of a map whose signal is below its `noise` variance.

    Kriging shows such peaks only in part. What it leaves of them is often too little for the scan to find.
    """
    heights = np.abs(image - np.median(image))
    is_peak = heights > _PEAK_OVER_MEDIAN * np.median(heights)
    heights = np.minimum(heights, _LARGEST_SHRINKAGE * np.sqrt(noise))
    return ndimage.maximum_filter(np.where(is_peak, heights, 0), 3)


class _FeatureSearch:
    """The windows over one set of measurements. Maps are (ny, nx), and scores are (widths, ny, nx)."""

    def __init__(self, problem: Problem) -> None:
        self._mask = problem.mask
        self._spacing = np.array(problem.spacing)
        self._weights = 1 / problem.level
        self._sampling = sampling_matrix(problem.positions, problem.mask.shape)
        self._widths = window_widths(np.argwhere(problem.mask) * self._spacing)
        variances_of_sums = [self._sum(self._weights, width, power=2) for width in self._widths]
        self._std_of_sums = np.sqrt(np.array(variances_of_sums) + 1e-9)

    def restore_features(self, image: Array, values: Array, noise: float) -> Array:
        """Add to `image` the features that the measured `values` show. Return their local height."""
        residuals = values - self._sampling @ image.ravel()
        variance = max(noise, float(np.mean(residuals**2 * self._weights)))
        skewness = _SKEWNESS_OF_A_SUM * np.mean((residuals * np.sqrt(self._weights / variance)) ** 3)
        scores = self._score(residuals, variance)
        # Two signs are tried at each width. Windows that lie closer than the measurements are nearly alike.
        threshold = critical_score(2 * len(self._widths) * len(values))
        outlines = self._outline(scores, threshold, skewness) | self._outline(-scores, threshold, -skewness)
        features = self._fit_within(outlines, residuals)
        image += features
        return self._height_nearby(features)

    def build_trace_map(self, image: Array, values: Array, noise: float) -> Array:
        """Overwrite `image` with a constant, plus features where `values` exceed it. Return their height."""
        image[:] = np.median(values)
        residuals = values - self._sampling @ image.ravel()
        scores = self._score(residuals, noise)
        features = self._fit_within(self._outline(scores, _CRITICAL_SCORE_OF_A_TRACE, 0.0), residuals)
        image += features
        # The map's mean at the measurements must equal theirs, so that no counts are lost.
        image += np.average(values - image[self._mask], weights=self._weights)

        is_doubtful = scores[:2].max(axis=0) > _DOUBTFUL_SCORE  # under one of the two smallest windows
        local_means = self._average(residuals, self._widths[0], _RIDGE_IF_DOUBTFUL)
        doubtful_heights = ndimage.maximum_filter(np.where(is_doubtful, local_means, 0), 3)
        return np.maximum(self._height_nearby(features), doubtful_heights)

    def _sum(self, values: Array, width: float, power: int = 1) -> Array:
        return sum_under_window(values, self._mask, width / self._spacing, power)

    def _average(self, residuals: Array, width: float, ridge: float) -> Array:
        total_weight = self._sum(self._weights, width) + ridge * self._weights.mean()
        return self._sum(self._weights * residuals, width) / total_weight

    def _score(self, residuals: Array, variance: float) -> Array:
        sums = np.array([self._sum(self._weights * residuals, width) for width in self._widths])
        return sums / self._std_of_sums / np.sqrt(variance + TINY)

    def _outline(self, scores: Array, threshold: float, skewness: float) -> Array:
        """For each width, the pixels of those positive features that score best at that width."""
        outlines = np.zeros(scores.shape, bool)
        best = correct_for_skew(scores.max(axis=0), skewness)
        if best.max() <= threshold:
            return outlines
        is_peak = (best > threshold) & (best == ndimage.maximum_filter(best, 2 * int(self._widths[1]) + 1))
        best_window = scores.argmax(axis=0)
        for window in np.unique(best_window[is_peak]):
            distance = ndimage.distance_transform_edt(~(is_peak & (best_window == window)), self._spacing)
            is_near = distance < _OUTLINE_RADIUS * self._widths[window]
            outlines[window] = is_near & (scores[window] > _OUTLINE_SCORE)
        return outlines

    def _fit_within(self, outlines: Array, residuals: Array) -> Array:
        """The local means of the residuals inside the outlines, fitted from the widest window down."""
        features = np.zeros(self._mask.shape, np.float32)
        for width, outline in zip(self._widths[::-1], outlines[::-1], strict=True):
            if not outline.any():
                continue
            for _ in range(_ROUNDS):
                unexplained = residuals - self._sampling @ features.ravel()
                features[outline] += self._average(unexplained, width, _RIDGE)[outline]
        return features

    def _height_nearby(self, features: Array) -> Array:
        return ndimage.maximum_filter(np.abs(features), 2 * int(np.ceil(self._widths[0])) + 1)
