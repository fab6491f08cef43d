"""Error variances of the coefficient maps, calibrated on held-out pixels.

The variance is the noise that kriging lets through, plus an interpolation error. That error is a sum of
local signs of trouble (steep gradients, misses nearby, kernels that disagree), whose weights maximise
the likelihood of the held-out errors.
"""

import numpy as np
from scipy import optimize

from ...._utils.threads import slices
from ...._utils.types import TINY, Array
from ..errors import ErrorMaps, edge_directions
from .estimate import MapEstimate
from .kernel import Kernel
from .neighbourhoods import Neighbourhoods
from .search import Choice
from .steering import blur, slopes

_SLOPE_BLUR = 0.7  # reaches; it keeps noise out of the slopes
_NOISE_IN_MISS = 1.5  # a miss holds its own noise, and about half as much again from its neighbours
_ERROR_WIDTH = 0.8  # reaches, over which errors go together; benchmarks/error_bars.py checks it
_IF_MISPLACED = 0.7  # of a gap's error: about what measured pixels keep in simulated scans with slight drift
_REWEIGHTINGS = 15
_VALUES_AT_ONCE = 4_000_000


class ErrorFeatures:
    """The local signs of interpolation error among one set of measurements."""

    def __init__(
        self, neighbourhoods: Neighbourhoods, plain: Kernel, steered: Kernel, along_lines: bool
    ) -> None:
        self.neighbourhoods = neighbourhoods
        self._plain, self._steered = (
            np.empty((len(neighbourhoods.everywhere), len(neighbourhoods.group_of)), np.float32)
            for _ in range(2)
        )
        self._expected = np.empty((len(self._plain), len(plain.nuggets))) if along_lines else None
        # In parts and in single precision, since these two would be the largest arrays of a fit.
        for part in slices(len(self._plain), _VALUES_AT_ONCE // self._plain.shape[1]):
            first = plain.predict(neighbourhoods, neighbourhoods.everywhere[part])
            self._plain[part] = first.values
            self._steered[part] = steered.predict(neighbourhoods, neighbourhoods.everywhere[part]).values
            if self._expected is not None:
                self._expected[part] = first.variance

    def of(self, component: int, sites: Array, gap: Array) -> Array:
        """An array of shape (sites, features)."""
        neighbourhoods, spacing = self.neighbourhoods, self.neighbourhoods.problem.spacing
        plain, steered = (
            neighbourhoods.as_maps(values[:, [component]].astype(float))[0]
            for values in (self._plain, self._steered)
        )
        steep = np.sum(
            slopes(blur(steered, _SLOPE_BLUR * neighbourhoods.reach, spacing), spacing) ** 2, axis=0
        )
        miss = (
            neighbourhoods.problem.values[:, component] - self._steered[neighbourhoods.own, component]
        ) ** 2
        noise = neighbourhoods.problem.noise[component] * neighbourhoods.local_mean(
            neighbourhoods.problem.level, sites
        )
        nearby = np.maximum(neighbourhoods.local_mean(miss, sites) - _NOISE_IN_MISS * noise, 0)
        disagreement = neighbourhoods.read_nearest(
            blur((plain - steered) ** 2, neighbourhoods.reach, spacing).ravel(), sites
        )
        rough = neighbourhoods.read_nearest(blur(steep, neighbourhoods.reach, spacing).ravel(), sites)
        overall = np.full(len(sites), miss.mean())
        if self._expected is None:
            return np.column_stack(
                [rough * gap, rough, nearby * gap, nearby, disagreement, overall * gap, overall]
            )
        # A gap in a line is easier than one as wide between lines, since the slope along the line is known.
        expected = self._expected[sites, neighbourhoods.group_of[component]]
        return np.column_stack(
            [sign * expected**power for sign in (rough, nearby, overall) for power in (0.5, 1)]
            + [disagreement]
        )


def error_maps(
    choice: Choice,
    neighbourhoods: Neighbourhoods,
    estimate: MapEstimate,
    maps: Array,
    share: Array,
    periodic: bool,
) -> ErrorMaps:
    """`share` is what each measured pixel of `maps` left to its prediction."""
    problem, untested, signs = neighbourhoods.problem, estimate.untested, estimate.lattice.error_signs
    kernels = choice.pilots["first"], choice.pilots["second"]
    held_miss, aliased = (
        problem.values[choice.rows] - estimate.held_values,
        estimate.lattice.weight * periodic,
    )
    count, pixels = problem.values.shape[1], np.arange(problem.mask.size)
    folds = [
        (ErrorFeatures(fold, *kernels, choice.along_lines), fold.gap_size(fold.held)) for fold in choice.folds
    ]
    final, gap = ErrorFeatures(neighbourhoods, *kernels, choice.along_lines), neighbourhoods.gap_size(pixels)
    held_noise = problem.noise * (problem.level[choice.rows, None] + choice.held_gain)
    # On a regular grid, holding out tests only gaps larger than the real ones.
    least = np.quantile(np.concatenate([size for _, size in folds]), 0.05)

    spatial, scaled = np.empty((len(pixels), count), np.float32), np.empty_like(held_miss)
    for component in range(count):
        features = np.concatenate(
            [fold.of(component, fold.neighbourhoods.held, size) for fold, size in folds]
        )
        features = np.hstack([features, *(held[:, component] for held, _ in signs)])
        weights = _fit_variance(features, held_miss[:, component] ** 2, held_noise[:, component])
        scaled[:, component] = held_miss[:, component] / np.sqrt(
            features @ weights + held_noise[:, component] + TINY
        )
        at_pixels = [
            final.of(component, pixels, np.maximum(gap, least)),
            *(own[:, component] for _, own in signs),
        ]
        variance = np.hstack(at_pixels) @ weights
        variance *= 1 if choice.along_lines else np.minimum(gap / least, 1)
        kept = untested.correlation(component)[pixels]
        lost = 1 - kept**2 + aliased[component] * np.minimum(untested.distance[pixels] / 2, 1) ** 2
        spatial[:, component] = np.sqrt(kept**2 * variance + np.minimum(lost, 1) * problem.signal[component])

    del folds, final
    product = scaled.T @ scaled + 1e-9 * np.eye(count)
    correlation = product / np.sqrt(np.outer(np.diag(product), np.diag(product)))
    noise = estimate.gain[pixels].astype(np.float32)[:, choice.group_of] * problem.noise.astype(np.float32)
    measured = neighbourhoods.pixels
    noise[measured] = share**2 * noise[measured] + (1 - share) ** 2 * np.outer(problem.level, problem.noise)
    # What a measurement off the pixel's centre cannot tell of that centre stays, whatever its noise.
    stays = np.maximum(np.sqrt(1 - neighbourhoods.closeness**2), _IF_MISPLACED * problem.may_be_misplaced)
    spatial[measured] *= np.maximum(share, stays)
    return ErrorMaps(
        noise,
        spatial,
        correlation,
        np.concatenate([edge_directions(slopes(own[None], problem.spacing)) for own in maps], axis=-1),
        problem.noise * problem.level.mean() / problem.mask.mean(),
        _ERROR_WIDTH * choice.reach / np.array(problem.spacing),
    )


def _fit_variance(features: Array, squares: Array, noise: Array) -> Array:
    """Non-negative weights that maximise the Gaussian likelihood, by reweighted least squares."""
    unit = squares.mean()
    if unit <= 0:
        return np.zeros(features.shape[1])
    sizes = features.mean(axis=0) + TINY
    design, squares, noise = features / sizes, squares / unit, noise / unit + 1e-6
    # A sign that no held pixel shows has no size, so any weight left on it would be endless.
    weights = features.any(axis=0) / features.shape[1]
    for _ in range(_REWEIGHTINGS):
        variance = design @ weights + noise
        fitted = optimize.nnls(design / variance[:, None], (squares - noise) / variance, maxiter=500)[0]
        weights += 0.5 * (fitted - weights)
    return weights * unit / sizes
