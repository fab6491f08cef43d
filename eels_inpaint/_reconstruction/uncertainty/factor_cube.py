"""The propagation of a fit's errors into its results: each variance is a sum over the error sources."""

from functools import cached_property

import numpy as np

from ..._utils.threads import slices, thread_map
from ..._utils.types import Array
from ..cube import LinearFunctional, StoredCube
from ..factors import Factors
from ..subspace.noise import noise_covariance
from .error_model import Background, Bands, ErrorSource

_PIXELS_AT_ONCE = 50_000  # it bounds the temporary arrays


class FactorCube(StoredCube):
    """Factors as a `FittedCube`, whose errors come from their error model alone.

    `mask`, of shape (ny, nx), is True at the measured pixels. `noise` is the standard deviation of each
    channel of one measured spectrum.
    """

    def __init__(self, energies: Array, mask: Array, factors: Factors, noise: Array | None) -> None:
        super().__init__(energies, mask.ravel(), factors, noise)
        self._factors = factors
        self._grid = mask.shape

    @cached_property
    def _sources(self) -> list[ErrorSource]:
        """All the sources of error. The list is empty if the method gives no errors."""
        return [] if self._factors.errors is None else self._factors.error_sources(self._grid)

    @property
    def _sources_in_maps(self) -> list[ErrorSource]:
        """The sources that enter maps and profiles."""
        return self._sources

    def standard_deviations(self, functional: LinearFunctional) -> Array | None:
        if not self._sources:
            return None
        pixels = np.arange(len(self.measured))
        mixing = functional.mixing_at_pixels(len(pixels))

        def propagate_block(block: slice) -> Array:
            return self._propagate(Bands(pixels[block, None], functional.weights, mixing[block, None]))

        return np.concatenate(list(thread_map(propagate_block, slices(len(pixels), _PIXELS_AT_ONCE))))

    def band_standard_deviations(self, pixels: Array, functional: LinearFunctional) -> Array | None:
        if not self._sources:
            return None
        return self._propagate(Bands(pixels, functional.weights, functional.mixing))

    def _propagate(self, bands: Bands) -> Array:
        variances = np.sum([source.band_variances(bands) for source in self._sources_in_maps], axis=0)
        return np.sqrt(np.maximum(variances, 0))

    def covariance(self, region: Array, weights: Array) -> Array:
        if not self._sources:
            return super().covariance(region, weights)
        return np.sum([source.region_covariance(region, weights) for source in self._sources], axis=0)

    def spectrum_standard_deviations(
        self, region: Array, less: tuple[Array, Array] | None = None
    ) -> Array | None:
        if not self._sources:
            return None
        pixels = np.flatnonzero(region)
        if less is None and len(pixels) == 1:
            # One pixel needs no random fields, which makes it quick enough to follow the mouse.
            pixel = slice(pixels[0], pixels[0] + 1)
            variances = [source.value_variances(pixel)[0] for source in self._sources]
        else:
            background = None if less is None else Background(*less)
            variances = [source.spectrum_variances(region, background) for source in self._sources]
        return np.sqrt(np.maximum(np.sum(variances, axis=0), 0))

    def noise_between(self, weights: Array) -> Array:
        if self._factors.errors is None:
            return super().noise_between(weights)
        return noise_covariance(weights * self.noise, self._factors.errors.correlation)

    def noise_of_means(self, regions: Array) -> Array:
        # The spectra are a regression on the maps C of the measured pixels. So a region whose mean maps
        # are m has the noise variance of one spectrum times its leverage, mᵀ (CᵀC)⁻¹ m.
        design = self._factors.coefficients[self.measured]
        column_sizes = np.abs(design).max(axis=0)
        column_sizes[column_sizes == 0] = 1
        design = design / column_sizes
        means = regions @ self._factors.coefficients / column_sizes
        leverage = np.sum(means @ np.linalg.pinv(design.T @ design, hermitian=True) * means, axis=1)
        return np.outer(np.sqrt(leverage), self.noise)
