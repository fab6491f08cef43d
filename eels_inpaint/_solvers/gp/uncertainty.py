"""Error variances of the coefficient maps, calibrated on held-out pixels.

The variance is the noise that kriging lets through, plus an interpolation error. That error is a sum of
local signs of trouble (steep gradients, misses nearby, kernels that disagree), whose weights maximise
the likelihood of the held-out errors.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._support.types import Array
from .neighbourhoods import Kernel, Neighbourhoods
from .search import Search
from .steering import blur, slopes
from .untested import Untested, gap_size


class ErrorMaps(NamedTuple):
    """The covariance of each pixel's coefficients, in parts."""

    noise: Array  # (pixels, components) variances, independent between components
    spatial: Array  # (pixels, components) deviations of the interpolation error
    correlation: Array  # (components, components) of that error, over the whole field
    direction: Array  # (2, pixels, components) how the components change together at each pixel

    def covariance(self, pixels: slice | Array) -> Array:
        """Half of the interpolation error is taken to be a misplaced edge, which moves all maps in step."""
        direction, spatial = self.direction[:, pixels].astype(float), self.spatial[pixels].astype(float)
        result = 0.5 * (self.correlation + np.einsum("dpr,dps->prs", direction, direction))
        diagonal = np.arange(len(self.correlation))
        result[:, diagonal, diagonal] = 1
        result *= spatial[:, :, None] * spatial[:, None, :]
        result[:, diagonal, diagonal] += self.noise[pixels]
        return result


class ErrorFeatures:
    """The local signs of interpolation error in one scene."""

    def __init__(self, scene: Neighbourhoods, plain: Kernel, steered: Kernel) -> None:
        everywhere = np.arange(scene.problem.mask.size)
        self.scene = scene
        self._plain, self._steered = (scene.predict(kernel, everywhere).values for kernel in (plain, steered))

    def of(self, component: int, pixels: Array, gap: Array) -> Array:
        """An array of shape (pixels, signs)."""
        scene, spacing = self.scene, self.scene.problem.spacing
        plain, steered = (
            values[:, component].reshape(scene.problem.mask.shape) for values in (self._plain, self._steered)
        )
        steep = np.sum(slopes(blur(steered, 0.7 * scene.reach, spacing), spacing) ** 2, axis=0)
        miss = (scene.problem.values[:, component] - self._steered[scene.pixels, component]) ** 2
        noise = scene.problem.noise[component] * scene.local_mean(scene.problem.level, pixels)
        nearby = np.maximum(scene.local_mean(miss, pixels) - 1.5 * noise, 0)
        disagreement = blur((plain - steered) ** 2, scene.reach, spacing).ravel()[pixels]
        rough = blur(steep, scene.reach, spacing).ravel()[pixels]
        overall = np.full(len(pixels), miss.mean())
        return np.column_stack(
            [rough * gap, rough, nearby * gap, nearby, disagreement, overall * gap, overall]
        )


def error_maps(
    search: Search,
    scene: Neighbourhoods,
    kernels: tuple[Kernel, Kernel],
    held_miss: Array,
    held_gain: Array,
    gain: Array,
    maps: Array,
    aliased: Array,
) -> ErrorMaps:
    """The errors of `maps`, were each pixel predicted from the others. Gains are for each component.

    `aliased` is the weight, in each component, of a lattice that the mask may have aliased.
    """
    problem = scene.problem
    count, everywhere = problem.values.shape[1], np.arange(problem.mask.size)
    folds = [(ErrorFeatures(fold, *kernels), gap_size(fold, fold.held)) for fold in search.folds]
    final, gap = ErrorFeatures(scene, *kernels), gap_size(scene, everywhere)
    held_noise = problem.noise * (problem.level[search.rows, None] + held_gain)
    untested = Untested(search, scene)
    # Holding out whole lines tests only gaps larger than the real ones.
    least = np.quantile(np.concatenate([size for _, size in folds]), 0.05)

    spatial, scaled = np.empty((len(everywhere), count), np.float32), np.empty_like(held_miss)
    for component in range(count):
        features = np.concatenate([fold.of(component, fold.scene.held, size) for fold, size in folds])
        weights = _fit_variance(features, held_miss[:, component] ** 2, held_noise[:, component])
        scaled[:, component] = held_miss[:, component] / np.sqrt(
            features @ weights + held_noise[:, component] + 1e-300
        )
        variance = final.of(component, everywhere, np.maximum(gap, least)) @ weights
        variance *= np.minimum(gap / least, 1)
        kept = untested.correlation(component)
        lost = 1 - kept**2 + aliased[component] * np.minimum(untested.distance / 2, 1) ** 2
        spatial[:, component] = np.sqrt(kept**2 * variance + np.minimum(lost, 1) * problem.signal[component])

    direction = slopes(maps, problem.spacing).reshape(2, count, -1).transpose(0, 2, 1)
    direction /= np.linalg.norm(direction, axis=0) + 1e-300
    product = scaled.T @ scaled + 1e-9 * np.eye(count)
    correlation = product / np.sqrt(np.outer(np.diag(product), np.diag(product)))
    return ErrorMaps(
        (gain * problem.noise).astype(np.float32), spatial, correlation, direction.astype(np.float32)
    )


def _fit_variance(features: Array, squares: Array, noise: Array) -> Array:
    """Non-negative weights that maximise the Gaussian likelihood, by reweighted least squares."""
    unit = squares.mean()
    if unit <= 0:
        return np.zeros(features.shape[1])
    sizes = features.mean(axis=0) + 1e-300
    design, squares, noise = features / sizes, squares / unit, noise / unit + 1e-6
    weights = np.full(features.shape[1], 1 / features.shape[1])
    for _ in range(15):
        variance = design @ weights + noise
        fitted = optimize.nnls(design / variance[:, None], (squares - noise) / variance, maxiter=500)[0]
        weights += 0.5 * (fitted - weights)
    return weights * unit / sizes
