"""Results that are checked against the measured spectra, and corrected where the components miss something.

The residual of a measured pixel is rₚ = measured − fitted spectrum. A change that is too faint to become a
component is still in the residuals, and a result that asks one question of them can find it. Residuals
are kept for *cells*, which are the measured pixels or, on a very large map, squares of them.

**A region** gets the difference estimator of survey sampling. With weights w over all pixels, and m over
the measured ones among them, its spectrum is

    w X + m r = m (measured spectra) + (w − m) X.

Its error is therefore the noise of the measured spectra, plus the fit's error under the weights w − m, plus
the errors that the fit and the measurements share.

**A map** with weights a on the channels asks each residual for a·r, after the components are projected out
of a. That gives a noisy map of what the fit missed. Empirical Bayes shrinkage (`shrinkage`) turns it into a
correction, which is 0 without evidence for one, and the standard deviation of what may still be hidden.

**A profile** pools the answers across its band, and shrinks what the map's correction leaves of them.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from ..._utils.types import Array
from ..cube import LinearFunctional, ResidualCorrection
from ..factors import Factors
from ..instrument.fixed_pattern import FixedPattern
from ..subspace.noise import noise_covariance
from .error_model import ErrorSource, WeakComponents
from .factor_cube import FactorCube
from .residuals import Residuals
from .shrinkage import shrink_map

#: In standard deviations. Residuals are clipped here, so that one count among few does not pass for a
#: feature. Gaussian noise gets so far in one residual of 16,000.
_OUTLIER_LIMIT = 4.0
#: As a fraction of the median variance. Without a floor, vacuum would outweigh the sample beside it.
_LEAST_VARIANCE = 0.25
#: The noise is measured locally over so many cells. A variance from 40 values scatters by √(2/40) = 22 %.
_CELLS_FOR_LOCAL_NOISE = 40
#: The factor by which that local variance may be high by chance: about twice its scatter.
_CHANCE_EXCESS = 1.5
#: Squared differences between neighbours are capped at 3 standard deviations. Otherwise the rim of a strong
#: feature would pass for a local excess of noise.
_LARGEST_SQUARED_DIFFERENCE = 3.0**2
#: In points. A profile averages across its band, so it can afford a window that resolves a single point.
_FINEST_WINDOW_OF_A_PROFILE = 0.5
#: Channels without noise get this fraction of a whitened unit, so that their weights stay finite.
_LEAST_NOISE = 1e-6


class ResidualCorrectedCube(FactorCube):
    """Factors with the residuals of their measured spectra, and the detector's fixed pattern if any."""

    def __init__(
        self,
        energies: Array,
        mask: Array,
        factors: Factors,
        noise: Array,
        residuals: Residuals,
        pattern: FixedPattern | None = None,
    ) -> None:
        super().__init__(energies, mask, factors.with_pattern(pattern), noise)
        self._residuals = residuals

    @property
    def _sources_in_maps(self) -> list[ErrorSource]:
        """Weak components are left out, since the residual correction measures them in each result."""
        return [source for source in self._sources if not isinstance(source, WeakComponents)]

    def noise_between(self, weights: Array) -> Array:
        noise = np.maximum(self.noise, _LEAST_NOISE * self._residuals.unit)
        return noise_covariance(weights * noise, self._residuals.correlation)

    # Regions.

    def mean_residual(self, region: Array) -> Array:
        return self._residuals.mean(self._residuals.shares(region))

    def covariance(self, region: Array, weights: Array) -> Array:
        at_measured = region * self._residuals.measured.ravel()
        if not self._sources or not at_measured.any():
            return super().covariance(region, weights)
        unmeasured_contrast = region - at_measured / at_measured.sum()
        covariance = self._noise_of_measured_mean(region, weights)
        for source in self._sources_in_maps:
            pixel_weights = region if source.is_in_measurements else unmeasured_contrast
            covariance += source.region_covariance(pixel_weights, weights)
        return covariance

    def _noise_of_measured_mean(self, region: Array, weights: Array) -> Array:
        """The (sums, sums) covariance of the mean of a region's measured spectra, under these weights.

        It is that of the modelled noise, or of the residuals' scatter in any direction where that is larger.
        """
        cell_weights = self._residuals.shares(region)
        cells = np.flatnonzero(cell_weights)
        level = self._residuals.level[cells].astype(float)
        noise = self.noise_between(weights)
        if len(cells) > 2:
            scatter = np.atleast_2d(np.cov(self._residuals.sums(weights, cells).T))
            noise = _larger_covariance(scatter / level.mean(), noise)
        return noise * (cell_weights[cells] ** 2 @ level)

    # Maps and profiles.

    def residuals_of(self, functional: LinearFunctional) -> tuple[Array, Array]:
        values, variances = self._apply_to_residuals(functional)
        return self._place_on_pixels(values, np.nan), self._place_on_pixels(variances, np.nan)

    def residual_correction(self, functional: LinearFunctional) -> ResidualCorrection:
        values, precisions = self._measure_missed_part(functional)
        value_map = self._place_on_pixels(values, 0).reshape(self._grid)
        precision_map = self._place_on_pixels(precisions, 0).reshape(self._grid)
        change, variance = shrink_map(value_map, precision_map)
        return ResidualCorrection(change.ravel(), np.sqrt(variance).ravel())

    def band_residual_correction(
        self, pixels: Array, functional: LinearFunctional, change: Array
    ) -> ResidualCorrection:
        cell_pixels = self._residuals.pixels
        values, precisions = self._measure_missed_part(functional)
        values -= np.broadcast_to(np.nan_to_num(change), len(self.measured))[cell_pixels]

        # Each pixel goes to one point only, so that the points' noise is independent. One further pixel
        # takes the padding of -1, and one further point takes the pixels outside the band.
        point_count = len(pixels)
        point_of_pixel = np.full(len(self.measured) + 1, point_count)
        point_of_pixel[pixels] = np.arange(point_count)[:, None]
        point_of_cell = point_of_pixel[cell_pixels]
        weighted_sums = np.bincount(point_of_cell, values * precisions, point_count + 1)[:-1]
        total_precisions = np.bincount(point_of_cell, precisions, point_count + 1)[:-1]
        means = weighted_sums / np.where(total_precisions > 0, total_precisions, 1)

        further_change, variance = shrink_map(
            means[None], total_precisions[None], _FINEST_WINDOW_OF_A_PROFILE
        )
        return ResidualCorrection(further_change[0], np.sqrt(variance[0]))

    def _place_on_pixels(self, cell_values: Array, fill: float) -> Array:
        """A flat map with each cell's value at its pixel, and `fill` elsewhere."""
        flat_map = np.full(len(self.measured), fill, float)
        flat_map[self._residuals.pixels] = cell_values
        return flat_map

    def _apply_to_residuals(self, functional: LinearFunctional) -> tuple[Array, Array]:
        """The functional of each cell's residual, and its modelled noise variance. Both are (cells,)."""
        residuals = self._residuals
        mixing = functional.mixing_at_pixels(len(self.measured))[residuals.pixels]
        values = np.sum(residuals.sums(functional.weights) * mixing, axis=1)
        variances = np.sum(mixing @ self.noise_between(functional.weights) * mixing, axis=1)
        return values, variances * residuals.level

    @cached_property
    def _component_basis(self) -> Array:
        """(channels, components) orthonormal columns that span the whitened component spectra."""
        return np.linalg.qr((self._factors.spectra[1:] / self._residuals.unit).T)[0]

    def _measure_missed_part(self, functional: LinearFunctional) -> tuple[Array, Array]:
        """Each cell's measurement of what the components miss of a map, and its inverse variance.

        Along the components, the solver has already weighed every measurement. So only the part of the
        functional that is orthogonal to them is applied. Cells where it is not defined get a weight of 0.
        """
        unit = self._residuals.unit
        basis = self._component_basis
        along_components = (functional.weights * unit) @ basis @ basis.T / unit
        values, variances = self._apply_to_residuals(
            LinearFunctional(functional.weights - along_components, functional.mixing)
        )
        is_valid = np.isfinite(values) & (variances > 0)
        components_span_all_channels = basis.shape[1] >= len(unit)
        if is_valid.sum() < 2 or components_span_all_channels:
            return np.zeros(len(values)), np.zeros(len(values))

        values = np.where(is_valid, values, 0)
        variances = np.maximum(np.nan_to_num(variances), _LEAST_VARIANCE * np.median(variances[is_valid]))
        variances *= self._measure_excess_noise(values, variances, is_valid)
        precisions = np.where(is_valid, 1 / variances, 0)
        return self._clip_outliers(values, variances, precisions), precisions

    def _measure_excess_noise(self, values: Array, variances: Array, is_valid: Array) -> Array:
        """Each cell's factor, of at least 1, by which the real noise variance exceeds the modelled one.

        A smooth feature cancels in the difference between neighbouring cells, so those differences measure
        the noise. The factor is that of the whole map, or the local one if that is larger beyond chance.
        """
        neighbours = self._residuals.neighbours
        is_pair = is_valid & is_valid[neighbours]
        squares = (values - values[neighbours]) ** 2 / (variances + variances[neighbours])
        squares = np.where(is_pair, squares, 0)
        overall = max(squares.sum() / max(is_pair.sum(), 1), 1)

        window_area = _CELLS_FOR_LOCAL_NOISE * len(self.measured) / len(values)
        dimensions = np.sum(np.array(self._grid) > 1)
        odd_side = int(window_area ** (1 / dimensions)) | 1

        def average_nearby(cell_values: Array) -> Array:
            image = self._place_on_pixels(cell_values, 0).reshape(self._grid)
            return ndimage.uniform_filter(image, odd_side).ravel()[self._residuals.pixels]

        capped = np.minimum(squares, _LARGEST_SQUARED_DIFFERENCE * overall)
        local = average_nearby(capped) / np.maximum(average_nearby(is_pair), 1e-9)
        return np.maximum(local / _CHANCE_EXCESS, overall)

    def _clip_outliers(self, values: Array, variances: Array, precisions: Array) -> Array:
        """Winsorise the cells' values. What the nearest cell shows too is no outlier, however large."""
        limit = _OUTLIER_LIMIT * np.sqrt(variances)
        of_neighbour = values[self._residuals.neighbours]
        clipped = np.clip(values, np.minimum(of_neighbour, 0) - limit, np.maximum(of_neighbour, 0) + limit)
        # Counts have a long upper tail, so clipping would lower their mean unless that is put back.
        return clipped + np.average(values - clipped, weights=precisions)


def _larger_covariance(first: Array, second: Array) -> Array:
    """A covariance that is as large as the larger of two in every direction.

    The generalised eigenvectors make both diagonal at once, and there the larger of each pair is taken.
    """
    standard_deviations = np.sqrt(np.diag(second)).clip(1e-150)
    scale = np.outer(standard_deviations, standard_deviations)
    # The ridge keeps it positive definite when two sums are the same.
    reference = second / scale + 1e-9 * np.eye(len(second))
    ratios, eigenvectors = linalg.eigh(first / scale, reference)
    axes = reference @ eigenvectors
    return (axes * np.maximum(ratios, 1)) @ axes.T * scale
