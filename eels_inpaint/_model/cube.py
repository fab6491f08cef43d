"""The one interface between a fit and all that is asked of it. Every view is a choice of weights."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._support.types import Array


class Mixture(NamedTuple):
    """Each pixel's value is its own mixture of a few weighted sums of the channels."""

    weights: Array  # (sums, channels)
    mixing: Array  # (pixels, sums), or one row for all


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

    def deviations(self, mixture: Mixture) -> Array | None:
        """Those of each pixel's mixture."""
        return None

    def band_deviations(self, pixels: Array, mixture: Mixture) -> Array | None:
        """Those of a mixture that is summed over each row of `pixels`. Its mixing has their shape."""
        return None

    def covariance(self, region: Array, weights: Array) -> Array:
        """That between weighted sums of a region's mean spectrum; NaN if it is not known."""
        return np.full((len(weights),) * 2, np.nan)

    def spectrum_deviations(self, region: Array, less: tuple[Array, Array] | None = None) -> Array | None:
        """Those of each channel of a region's mean spectrum, `less` the shapes that two weights give."""
        return None

    def noise_of_means(self, regions: Array) -> Array:
        """(regions, channels) what the noise of the measured spectra leaves in `means`."""
        return np.zeros((len(regions), len(self.energies)))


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
