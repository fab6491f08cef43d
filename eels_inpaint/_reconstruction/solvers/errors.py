"""The errors of coefficient maps, as a solver states them."""

from typing import NamedTuple

import numpy as np

from ..._utils.types import TINY, Array

#: The share of the interpolation error that is taken to be a misplaced edge, which moves all maps in step.
EDGE_SHARE = 0.5


class ErrorMaps(NamedTuple):
    """The covariance of each pixel's coefficients, in parts."""

    noise: Array  # (pixels, components) variances, independent between components
    spatial: Array  # (pixels, components) deviations of the interpolation error
    correlation: Array  # (components, components) of that error, over the whole field
    direction: Array  # (2, pixels, components) how the components change together at each pixel
    #: (components,) the noise variance of a mean over a large area, times that area in pixels.
    noise_density: Array
    width: Array  # (2,) in y and x, of the Gaussian blur that makes white noise like the interpolation error

    def part(self, pixels: slice | Array) -> "ErrorMaps":
        return self._replace(
            noise=self.noise[pixels], spatial=self.spatial[pixels], direction=self.direction[:, pixels]
        )

    def covariance(self, pixels: slice | Array) -> Array:
        direction, spatial = self.direction[:, pixels].astype(float), self.spatial[pixels].astype(float)
        result = (1 - EDGE_SHARE) * self.correlation + EDGE_SHARE * np.einsum(
            "dpr,dps->prs", direction, direction
        )
        diagonal = np.arange(len(self.correlation))
        result[:, diagonal, diagonal] = 1
        result *= spatial[:, :, None] * spatial[:, None, :]
        result[:, diagonal, diagonal] += self.noise[pixels]
        return result

    def variance_along(self, vectors: Array) -> Array:
        """That of each pixel's coefficients times its own row of `vectors`."""
        scaled = self.spatial * vectors
        along_edge = np.sum(np.einsum("dpr,pr->dp", self.direction, scaled) ** 2, axis=0)
        overall = np.sum(scaled @ self.correlation * scaled, axis=1)
        own = np.sum(self.noise * vectors**2 + EDGE_SHARE * scaled**2 * self.flatness, axis=1)
        return own + EDGE_SHARE * along_edge + (1 - EDGE_SHARE) * overall

    @property
    def flatness(self) -> Array:
        """1 where a map has no direction, so that its share of the edge error is its own; else 0."""
        return np.maximum(1 - np.sum(self.direction**2, axis=0), 0)

    def variance(self, spectra: Array) -> Array:
        """That of `coefficients @ spectra`. For a few outputs it is far quicker than the covariances."""
        return np.column_stack([self.variance_along(spectrum[None]) for spectrum in spectra.T])


def edge_directions(slopes: Array) -> Array:
    """`ErrorMaps.direction`, from the y and x slopes of the maps."""
    direction = slopes.reshape(2, slopes.shape[1], -1).transpose(0, 2, 1)
    return (direction / (np.linalg.norm(direction, axis=0) + TINY)).astype(np.float32)
