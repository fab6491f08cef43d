"""Factors whose every number answers to the measured spectra."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, ndimage

from ..._utils.types import Array
from ..cube import LinearFunctional, ResidualCorrection
from ..factors import Factors
from ..instrument.fixed_pattern import FixedPattern
from ..subspace.noise import noise_covariance
from .draws import mean_covariance
from .factor_cube import FactorCube
from .residuals import Residuals
from .shrinkage import beyond_noise

_OUTLIER = 4.0  # deviations. One count among few must not pass for a feature
_LEAST_VARIANCE = 0.25  # of the usual one. Or vacuum would outweigh the sample beside it
_NOISE_CELLS, _NOISIER = 40, 1.5  # over which the noise is measured locally; its factor there by chance
_LARGEST_PAIR = 9.0  # times the usual square of the difference between neighbours
_FINEST_IN_A_PROFILE = 0.5  # pixels


class ResidualCorrectedCube(FactorCube):
    def __init__(
        self,
        energies: Array,
        mask: Array,
        factors: Factors,
        noise: Array,
        residuals: Residuals,
        pattern: FixedPattern | None = None,
    ) -> None:
        # The residuals tell of the components that were too weak to be found.
        errors = factors.errors and replace(factors.errors, unresolved=None)
        super().__init__(energies, mask, replace(factors, errors=errors), noise)
        self._residuals, self._unchecked = residuals, FactorCube(energies, mask, factors, noise)
        self._pattern = pattern

    def residual_correction(self, mixture: LinearFunctional) -> ResidualCorrection:
        values, weights = np.zeros((2, len(self.measured)))
        values[self._residuals.pixels], weights[self._residuals.pixels] = self._unexplained(mixture)
        change, variance = beyond_noise(values.reshape(self._shape), weights.reshape(self._shape))
        return ResidualCorrection(change.ravel(), np.sqrt(variance).ravel())

    def band_residual_correction(
        self, pixels: Array, mixture: LinearFunctional, change: Any
    ) -> ResidualCorrection:
        values, weights = self._unexplained(mixture)
        values -= np.broadcast_to(np.nan_to_num(change), len(self.measured))[self._residuals.pixels]
        point_of = np.full(len(self.measured) + 1, len(pixels))
        point_of[pixels] = np.arange(len(pixels))[:, None]  # one for each pixel, so that their noise is apart
        points = point_of[self._residuals.pixels]
        sums, totals = (
            np.bincount(points, each, len(pixels) + 1)[None, :-1] for each in (values * weights, weights)
        )
        found, variance = beyond_noise(sums / np.where(totals > 0, totals, 1), totals, _FINEST_IN_A_PROFILE)
        return ResidualCorrection(found[0], np.sqrt(variance[0]))

    def residuals_of(self, mixture: LinearFunctional) -> tuple[Array, Array]:
        values, variances = np.full((2, len(self.measured)), np.nan)
        values[self._residuals.pixels], variances[self._residuals.pixels] = self._ask(mixture)
        return values, variances

    def mean_residual(self, region: Array) -> Array:
        return self._residuals.mean(self._residuals.shares(region))

    def spectrum_standard_deviations(
        self, region: Array, less: tuple[Array, Array] | None = None
    ) -> Array | None:
        deviations = self._unchecked.spectrum_standard_deviations(region, less)
        if deviations is None or self._pattern is None:
            return deviations
        spectrum = self.means(region[None])[0]
        variance = deviations**2 + self._pattern.variance(spectrum)
        if less is not None:  # the background was fitted to the pattern too
            weights, shapes = less
            variance += np.sum(shapes * (self._pattern.covariance(weights, spectrum) @ shapes), axis=0)
        return np.sqrt(variance)

    def covariance(self, region: Array, weights: Array) -> Array:
        """The random errors of a region's sums, plus that of the detector's fixed pattern."""
        covariance = self._random_covariance(region, weights)
        if self._pattern is None:
            return covariance
        return covariance + self._pattern.covariance(weights, self.means(region[None])[0])

    def _random_covariance(self, region: Array, weights: Array) -> Array:
        """The noise of the measured spectra, and the fit's error in how the other pixels differ from them."""
        residuals = self._residuals
        if self._factors.errors is None or not len(
            cells := np.flatnonzero(shares := residuals.shares(region))
        ):
            return self._unchecked.covariance(region, weights)
        noise, level = self.noise_between(weights), residuals.level[cells].astype(float)
        if len(cells) > 2:
            misses = residuals.sums(weights, cells)
            noise = _at_least(np.atleast_2d(np.cov(misses.T)) / level.mean(), noise)
        at_measured = region * residuals.measured.ravel()
        others = mean_covariance(
            self._factors, self._shape, region - at_measured / at_measured.sum(), weights
        )
        return noise * (shares[cells] ** 2 @ level) + others

    @cached_property
    def _components(self) -> Array:
        """(channels, components) orthonormal, in the residuals' units."""
        return np.linalg.qr((self._factors.spectra[1:] / self._residuals.unit).T)[0]

    def noise_between(self, weights: Array) -> Array:
        noise = np.maximum(self.noise, 1e-6 * self._residuals.unit)
        return noise_covariance(weights * noise, self._residuals.correlation)

    def _ask(self, mixture: LinearFunctional) -> tuple[Array, Array]:
        """Each cell's residual under this mixture, and the variance of its noise."""
        residuals, (weights, mixing) = self._residuals, mixture
        mixing = np.broadcast_to(mixing, (len(self.measured), len(weights)))[residuals.pixels]
        variances = np.sum(mixing @ self.noise_between(weights) * mixing, axis=1) * residuals.level
        return np.sum(residuals.sums(weights) * mixing, axis=1), variances

    def _unexplained(self, mixture: LinearFunctional) -> tuple[Array, Array]:
        """The same outside the components, where the fit has not looked; but with one over the variance."""
        unit, components = self._residuals.unit, self._components
        weights = mixture.weights - (mixture.weights * unit) @ components @ components.T / unit
        values, variances = self._ask(mixture._replace(weights=weights))
        known = np.isfinite(values) & (variances > 0)
        if known.sum() < 2 or components.shape[1] >= len(unit):
            return np.zeros(len(values)), np.zeros(len(values))
        variances = np.maximum(np.nan_to_num(variances), _LEAST_VARIANCE * np.median(variances[known]))
        values = np.where(known, values, 0)
        variances *= self._excess_noise(values, variances, known)
        weights, limit = known / variances, _OUTLIER * np.sqrt(variances)
        beside = values[self._residuals.neighbours]  # what a neighbour confirms is no outlier
        clipped = np.clip(values, np.minimum(beside, 0) - limit, np.maximum(beside, 0) + limit)
        return clipped + np.average(values - clipped, weights=weights), weights

    def _excess_noise(self, values: Array, variances: Array, known: Array) -> Array:
        """How much more neighbours differ than the model of the noise says, overall or near each cell."""
        others, pixels = self._residuals.neighbours, self._residuals.pixels
        sums = np.zeros((2, len(self.measured)))
        sums[1, pixels] = pairs = known & known[others]
        sums[0, pixels] = pairs * (values - values[others]) ** 2 / (variances + variances[others])
        overall = max(sums[0].sum() / max(pairs.sum(), 1), 1)
        sums[0] = np.minimum(sums[0], _LARGEST_PAIR * overall)  # or a feature's rim would pass for noise
        area, long_sides = _NOISE_CELLS * len(self.measured) / len(pixels), np.sum(np.array(self._shape) > 1)
        side = int(area ** (1 / long_sides)) | 1
        near = ndimage.uniform_filter(sums.reshape(2, *self._shape), (1, side, side)).reshape(2, -1)[
            :, pixels
        ]
        return np.maximum(near[0] / np.maximum(near[1], 1e-9) / _NOISIER, overall)


def _at_least(covariance: Array, least: Array) -> Array:
    """The larger of the two in every direction."""
    sizes = np.sqrt(np.diag(least)).clip(1e-150)
    scale = np.outer(sizes, sizes)
    least = least / scale + 1e-9 * np.eye(len(least))
    ratios, directions = linalg.eigh(covariance / scale, least)
    return least @ directions * np.maximum(ratios, 1) @ directions.T @ least * scale
