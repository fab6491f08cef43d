"""The errors of the component maps, as a solver states them.

Within one pixel, the errors of the components have the covariance

    Σ = diag(n) + diag(σ) [(1 − f) R + f E] diag(σ).

n is the variance of the noise that interpolation lets through, and σ the standard deviation of the
interpolation error. That error is correlated between components in two ways. R is its correlation over the
whole field. E is that of a misplaced edge, which changes each map in proportion to its gradient: E(r, s) is
the cosine of the angle between the gradients of maps r and s. The fraction f is `EDGE_FRACTION`.

`uncertainty.error_model.MapError` adds how these errors are correlated between pixels.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.types import TINY, Array

#: The fraction of the interpolation variance that is put down to misplaced edges. It is not fitted: the
#: two kinds of correlation get equal weight. The errors of saved fits depend on it.
EDGE_FRACTION = 0.5


class ErrorMaps(NamedTuple):
    """The parts of each pixel's covariance Σ, in whitened units. A fit's file stores them by these names."""

    noise: Array  # (pixels, components) n
    spatial: Array  # (pixels, components) σ
    correlation: Array  # (components, components) R
    direction: Array  # (2, pixels, components) each map's gradient in y and x, of length 1, or 0 if flat
    #: (components,) the noise variance of a mean over a large area, times that area in pixels.
    noise_density: Array
    #: (2,) in pixels along y and x: white noise under this Gaussian blur is correlated as the error σ is.
    width: Array

    def part(self, pixels: slice | Array) -> "ErrorMaps":
        """The errors of these flat pixels alone."""
        return self._replace(
            noise=self.noise[pixels], spatial=self.spatial[pixels], direction=self.direction[:, pixels]
        )

    @property
    def flatness(self) -> Array:
        """(pixels, components) 1 where a map has no gradient, and 0 elsewhere. It fills E's diagonal."""
        return np.maximum(1 - np.sum(self.direction**2, axis=0), 0)

    def covariance(self, pixels: slice | Array) -> Array:
        """Σ at these flat pixels, of shape (pixels, components, components)."""
        direction = self.direction[:, pixels].astype(float)
        spatial = self.spatial[pixels].astype(float)
        edge_correlation = np.einsum("dpr,dps->prs", direction, direction)
        covariance = (1 - EDGE_FRACTION) * self.correlation + EDGE_FRACTION * edge_correlation
        diagonal = np.arange(len(self.correlation))
        covariance[:, diagonal, diagonal] = 1
        covariance *= spatial[:, :, None] * spatial[:, None, :]
        covariance[:, diagonal, diagonal] += self.noise[pixels]
        return covariance

    def variance_along(self, vectors: Array) -> Array:
        """vᵀΣv at each pixel, without forming Σ. `vectors` has a row v for each pixel, or one for all."""
        scaled = self.spatial * vectors
        by_noise = np.sum(self.noise * vectors**2, axis=1)
        over_the_field = np.sum(scaled @ self.correlation * scaled, axis=1)
        along_edges = np.sum(np.einsum("dpr,pr->dp", self.direction, scaled) ** 2, axis=0)
        where_flat = np.sum(scaled**2 * self.flatness, axis=1)
        return by_noise + (1 - EDGE_FRACTION) * over_the_field + EDGE_FRACTION * (along_edges + where_flat)

    def variance(self, loadings: Array) -> Array:
        """The variance of `coefficients @ loadings`, for (components, n) loadings, as (pixels, n)."""
        return np.column_stack([self.variance_along(column[None]) for column in loadings.T])


def edge_directions(gradients: Array) -> Array:
    """`ErrorMaps.direction`, from the maps' gradients, of shape (2, components, ny, nx)."""
    direction = gradients.reshape(2, gradients.shape[1], -1).transpose(0, 2, 1)
    return (direction / (np.linalg.norm(direction, axis=0) + TINY)).astype(np.float32)
