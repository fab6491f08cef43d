"""The errors of coefficient maps, as a solver states them."""

from typing import NamedTuple

import numpy as np

from .._support.types import Array

#: The share of the interpolation error that is taken to be a misplaced edge, which moves all maps in step.
EDGE_SHARE = 0.5


class ErrorMaps(NamedTuple):
    """The covariance of each pixel's coefficients, in parts."""

    noise: Array  # (pixels, components) variances, independent between components
    spatial: Array  # (pixels, components) deviations of the interpolation error
    correlation: Array  # (components, components) of that error, over the whole field
    direction: Array  # (2, pixels, components) how the components change together at each pixel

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

    def variance(self, spectra: Array) -> Array:
        """That of `coefficients @ spectra`. For a few outputs it is far quicker than the covariances."""
        along_edge = np.sum(((self.direction * self.spatial) @ spectra) ** 2, axis=0)
        # Where a map is flat it has no direction, and its share of the edge error is its own.
        own = self.noise + EDGE_SHARE * self.spatial**2 * (1 - np.sum(self.direction**2, axis=0))
        scaled = (self.spatial * spectrum for spectrum in spectra.T)
        overall = np.column_stack([np.sum(part @ self.correlation * part, axis=1) for part in scaled])
        return own @ spectra**2 + EDGE_SHARE * along_edge + (1 - EDGE_SHARE) * overall
