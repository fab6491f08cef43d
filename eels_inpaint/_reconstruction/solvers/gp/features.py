"""Small features, which one covariance for the whole map would flatten.

Where the measurements about a place lie to one side of the map, beyond chance, their mean miss is put back.
The error bars widen about such places, since a few measurements do not tell a feature's outline.
"""

import numpy as np
from scipy import ndimage

from ...._utils.types import Array
from ...subspace.local_sums import SIZES, usual_distance, without_skew
from ..base import Problem, Solution
from ..grid import sampling_matrix

_MARGIN = 0.8  # deviations, past the greatest that noise is expected to reach in a map
_OF_A_TRACE = 3.3  # deviations are enough, where a trace is known to be there
_OUTLINE = 1.5  # deviations, down to which a feature extends
_FARTHEST = 2.5  # widths of its patch, from its top
_IN_A_PATCH = 0.6  # of the skew of single measurements
_ROUNDS = 2
_UNSURE = 0.55  # of a feature's height
_PEAK = 6.0  # times the median distance from the median, which is four deviations
_CLEAR = 30.0  # signal over noise, from which a map follows its measurements anyway


def with_small_features(problem: Problem, solution: Solution) -> Solution:
    """It changes the solution's arrays, which are too large to copy."""
    is_trace = np.arange(len(problem.noise)) >= len(problem.noise) - problem.traces
    faint = (problem.noise > 0) & (problem.signal < _CLEAR * problem.noise)
    for component in np.flatnonzero(faint | is_trace):
        values, image = problem.values[:, component], solution.maps[component]
        if is_trace[component]:
            image[:] = np.median(values)
        added, unsure = _features(problem, values, image, problem.noise[component], is_trace[component])
        image += added
        if is_trace[component]:
            weight = 1 / problem.level
            image += weight @ (values - image[problem.mask]) / weight.sum()
        elif problem.signal[component] < problem.noise[component]:
            unsure = np.maximum(unsure, _peaks(image, problem.noise[component]))
        if solution.errors is not None:
            spatial = solution.errors.spatial[:, component]
            spatial[:] = np.hypot(spatial, _UNSURE * unsure.ravel())
    return solution


def _peaks(image: Array, noise: float) -> Array:
    """The height of what stands out of a faint map, which the kernels will have shrunk."""
    height = np.abs(image - np.median(image))
    return ndimage.maximum_filter(
        np.minimum(height, 3 * np.sqrt(noise)) * (height > _PEAK * np.median(height)), 3
    )


def _features(
    problem: Problem, values: Array, image: Array, noise: float, is_trace: bool
) -> tuple[Array, Array]:
    """What to add to the map, and the height of the features near each pixel."""
    shape, weight = image.shape, 1 / problem.level
    reading = sampling_matrix(problem.positions, shape)
    widths = usual_distance(np.argwhere(problem.mask) * problem.spacing) * np.array(SIZES)
    added = np.zeros(shape, np.float32)

    def summed(own: Array, width: float) -> Array:
        """With Gaussian weights, which are 1 at their centre."""
        grid = np.zeros(shape, np.float32)
        grid[problem.mask] = own
        for axis, sigma in enumerate(width / np.array(problem.spacing)):
            taps = np.exp(-0.5 * (np.arange(-int(3 * sigma), int(3 * sigma) + 1) / sigma) ** 2)
            grid = ndimage.convolve1d(grid, taps, axis, mode="constant")
        return grid

    miss = values - reading @ image.ravel()
    variance = max(noise, float(np.mean(miss**2 * weight)) * (not is_trace))
    skew = 0.0 if is_trace else float(np.mean((miss * np.sqrt(weight / variance)) ** 3))
    threshold = _OF_A_TRACE if is_trace else np.sqrt(2 * np.log(len(values))) + _MARGIN
    spreads = [np.sqrt(variance * summed(weight, width / np.sqrt(2)) + 1e-9) for width in widths]
    sums = [summed(weight * miss, width) for width in widths]
    scores = np.array([own / spread for own, spread in zip(sums, spreads, strict=True)])
    insides = np.zeros(scores.shape, bool)
    for sign in (1,) if is_trace else (1, -1):
        best = without_skew((sign * scores).max(axis=0), np.array(_IN_A_PATCH * sign * skew))
        seeds = (best > threshold) & (best == ndimage.maximum_filter(best, 2 * int(widths[1]) + 1))
        for size, inside in enumerate(insides):
            if (own := seeds & ((sign * scores).argmax(axis=0) == size)).any():
                near = ndimage.distance_transform_edt(~own, problem.spacing) < _FARTHEST * widths[size]
                inside |= near & (sign * scores[size] > _OUTLINE)
    for width, inside in reversed(list(zip(widths, insides, strict=True))):
        for _ in range(_ROUNDS * inside.any()):
            left = summed(weight * (miss - reading @ added.ravel()), width)
            added += inside * left / (summed(weight, width) + 0.1 * weight.mean())
    unsure = ndimage.maximum_filter(np.abs(added), 2 * int(np.ceil(widths[0])) + 1)
    if is_trace:  # and places that may hold it
        maybe = sums[0] / (summed(weight, widths[0]) + 0.5 * weight.mean()) * (scores[:2].max(axis=0) > 2)
        unsure = np.maximum(unsure, ndimage.maximum_filter(maybe, 3))
    return added, unsure
