"""The one interface between a fit and all that is asked of it. Every view is a choice of weights."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array


class LinearFunctional(NamedTuple):
    """Each pixel's value is its own mixture of a few weighted sums of the channels."""

    weights: Array  # (sums, channels)
    mixing: Array  # (pixels, sums), or one row for all


class ResidualCorrection(NamedTuple):
    """What the measured spectra say of a quantity, at each pixel or at each point of a profile."""

    change: Any = 0.0  # what they show beyond their noise
    correction_std: Any = 0.0  # the deviation of what they could still hide


class FittedCube(ABC):
    """Pixels are flat. A region is the pixels' shares, which sum to one. By default there are no errors."""

    def __init__(self, energies: Array, measured: Array, noise: Array | None = None) -> None:
        self.energies = energies  # in eV, if the axis has a unit of energy
        self.measured = measured  # (pixels,) True where the beam was
        #: The deviation of each channel of one measured spectrum; 0 where that is not known.
        self.noise = np.zeros(len(energies)) if noise is None else noise

    @abstractmethod
    def sums(self, weights: Array) -> Array:
        """(pixels, sums) weighted sums of the channels, one for each row of `weights`."""

    @abstractmethod
    def means(self, regions: Array) -> Array:
        """(regions, channels) mean spectra."""

    @abstractmethod
    def spectra_at(self, pixels: Array) -> Array:
        """(pixels, channels)"""

    @cached_property
    def mean_spectrum(self) -> Array:
        return self.means(np.full((1, len(self.measured)), 1 / len(self.measured)))[0]

    def standard_deviations(self, mixture: LinearFunctional) -> Array | None:
        """Those of each pixel's mixture."""
        return None

    def band_standard_deviations(self, pixels: Array, mixture: LinearFunctional) -> Array | None:
        """Those of a mixture that is summed over each row of `pixels`. Its mixing has their shape."""
        return None

    def covariance(self, region: Array, weights: Array) -> Array:
        """That between weighted sums of `corrected_mean`; NaN if it is not known."""
        return np.full((len(weights),) * 2, np.nan)

    def spectrum_standard_deviations(
        self, region: Array, less: tuple[Array, Array] | None = None
    ) -> Array | None:
        """Those of each channel of a region's mean spectrum, `less` the shapes that two weights give."""
        return None

    def noise_of_means(self, regions: Array) -> Array:
        """(regions, channels) what the noise of the measured spectra leaves in `means`."""
        return np.zeros((len(regions), len(self.energies)))

    def noise_between(self, weights: Array) -> Array:
        """The covariance between weighted sums of the channels of one measured spectrum."""
        return (weights * self.noise) @ (weights * self.noise).T

    def residual_correction(self, mixture: LinearFunctional) -> ResidualCorrection:
        """Ask the measured spectra for what the components miss of this map."""
        return ResidualCorrection()

    def band_residual_correction(
        self, pixels: Array, mixture: LinearFunctional, change: Any
    ) -> ResidualCorrection:
        """The same for the mean over each row of `pixels`, beyond the map's `change`. -1 is no pixel."""
        return ResidualCorrection()

    def residuals_of(self, mixture: LinearFunctional) -> tuple[Array, Array] | None:
        """Measured less fitted at each pixel, NaN in the gaps; and the variance of its noise."""
        return None

    def mean_residual(self, region: Array) -> Array:
        """The mean of a region's measured spectra, less the fit's at those pixels; 0 if that is not known."""
        return np.zeros(len(self.energies))

    def corrected_mean(self, region: Array) -> Array:
        """A region's mean spectrum. It is unbiased, whatever the components miss."""
        return self.means(region[None])[0] + self.mean_residual(region)


class ExactCube(FittedCube):
    """Spectra that are taken as they are."""

    def __init__(self, energies: Array, spectra: Array) -> None:
        self._spectra = np.reshape(spectra, (-1, len(energies))).astype(float)
        super().__init__(energies, np.ones(len(self._spectra), bool))

    def sums(self, weights: Array) -> Array:
        return self._spectra @ weights.T

    def means(self, regions: Array) -> Array:
        return regions @ self._spectra

    def spectra_at(self, pixels: Array) -> Array:
        return self._spectra[pixels]


class RegionCube(ExactCube):
    """A region's `corrected_mean` as a cube of one pixel, so that a map's code gives the region's number."""

    def __init__(self, cube: FittedCube, region: Array) -> None:
        super().__init__(cube.energies, cube.corrected_mean(region))
        self._cube, self._region = cube, region

    def standard_deviations(self, mixture: LinearFunctional) -> Array | None:
        variance = self._cube.covariance(self._region, np.nan_to_num(mixture.mixing) @ mixture.weights)[0]
        return None if np.isnan(variance).any() else np.sqrt(variance.clip(0))


class StoredCube(FittedCube):
    """A fit's own form of its cube, factors or an interpolation, without its errors."""

    def __init__(self, energies: Array, measured: Array, stored: Any, noise: Array | None = None) -> None:
        super().__init__(energies, measured, noise)
        self._stored = stored

    def sums(self, weights: Array) -> Array:
        return self._stored.sums(weights)

    def means(self, regions: Array) -> Array:
        return self._stored.means(regions)

    def spectra_at(self, pixels: Array) -> Array:
        return self._stored.part(pixels).values(np.float64)
