"""Factors as a `FittedCube`, with their errors."""

from dataclasses import replace

import numpy as np

from ..._utils.types import Array
from ..cube import LinearFunctional, StoredCube
from ..factors import Factors
from .draws import error_sources, mean_covariance, mean_deviations


class FactorCube(StoredCube):
    def __init__(self, energies: Array, mask: Array, factors: Factors, noise: Array | None) -> None:
        """`mask` has the shape (ny, nx)."""
        super().__init__(energies, mask.ravel(), factors, noise)
        self._factors, self._shape = factors, mask.shape

    def standard_deviations(self, mixture: LinearFunctional) -> Array | None:
        if self._factors.errors is None:
            return None
        mixing = np.broadcast_to(mixture.mixing, (len(self.measured), len(mixture.weights)))
        return self._factors.mixed_deviations(mixture.weights, mixing.__getitem__)

    def band_standard_deviations(self, pixels: Array, mixture: LinearFunctional) -> Array | None:
        if self._factors.errors is None:
            return None
        return _band_deviations(self._factors, self._shape, pixels, *mixture)

    def covariance(self, region: Array, weights: Array) -> Array:
        if self._factors.errors is None:
            return super().covariance(region, weights)
        return mean_covariance(self._factors, self._shape, region, weights)

    def spectrum_standard_deviations(
        self, region: Array, less: tuple[Array, Array] | None = None
    ) -> Array | None:
        factors = self._factors
        if (errors := factors.errors) is None:
            return None
        if less is None:
            if len(pixels := np.flatnonzero(region)) == 1:  # quick enough to follow the mouse
                return factors.part(pixels).standard_deviations(np.float64)[0]
            return mean_deviations(factors, self._shape, region)
        weights, shapes = less
        left = replace(factors, spectra=factors.spectra - factors.spectra @ weights.T @ shapes)
        noise = errors.between_sums(weights)[0] * errors.noise_in(region @ factors.coefficients)
        extrapolated = np.sum(shapes * (noise @ shapes), axis=0)
        return np.sqrt(mean_deviations(left, self._shape, region) ** 2 + extrapolated)

    def noise_of_means(self, regions: Array) -> Array:
        measured = self._factors.coefficients[self.measured]
        sizes = np.abs(measured).max(axis=0)
        sizes[sizes == 0] = 1
        inverse = np.linalg.pinv((measured / sizes).T @ (measured / sizes), hermitian=True)
        means = regions @ self._factors.coefficients / sizes
        return np.outer(np.sqrt(np.sum(means @ inverse * means, axis=1)), self.noise)


def _band_deviations(
    factors: Factors, shape: tuple[int, ...], pixels: Array, weights: Array, mixing: Array
) -> Array:
    """Those of each point's sum over its `pixels` of `mixing @ weights @ spectrum`.

    `pixels` is (points, width), and `mixing` (points, width, sums).
    """
    errors = factors.errors
    assert errors is not None
    noise, hidden = errors.between_sums(weights)
    hidden = hidden + errors.of_bridges(weights)
    on_spectra = np.einsum("pwc,pws->pcs", factors.coefficients[pixels], mixing)
    variance = np.sum(on_spectra @ noise * on_spectra, axis=2) @ (1 / errors.support)
    variance += np.maximum(np.sum(on_spectra[:, 0] @ hidden * on_spectra[:, 0], axis=1), 0)
    loadings, correlations = mixing @ (weights @ factors.spectra[1:].T), {}
    for blur, amplitudes, columns in error_sources(errors.maps, shape) if errors.maps is not None else ():
        if blur not in correlations:
            correlations[blur] = blur.correlation(pixels)
        sizes = np.sum(loadings[..., columns] * amplitudes[pixels], axis=2)
        variance += np.einsum("pi,pij,pj->p", sizes, correlations[blur], sizes)
    return np.sqrt(variance)
