"""The one interface between a fit and everything that is asked of it.

A fit stands for a cube X of shape (pixels, channels), whose pixels are numbered row by row. The cube is
seldom formed, because every result is a weighted sum of it, or is linearised into one:

    a map                  yₚ = mixing[p] @ weights @ X[p]      (`LinearFunctional`)
    a point of a profile   the sum of such terms over a band of pixels
    a region's spectrum    region @ X, where a *region* is a weight for each pixel, and the weights sum to 1

`FittedCube` gives those sums, their errors, and what the measured spectra show beyond them. The analyses
use nothing else, so they work alike on factors, on an interpolation and on plain spectra.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from .._utils.types import Array


class LinearFunctional(NamedTuple):
    """A number for each pixel p that is linear in its spectrum: `mixing[p] @ weights @ X[p]`.

    The weights on the channels may differ between pixels, as with a background's exponent. Writing them as
    mixtures of a few common rows spares an array as large as the cube.
    """

    weights: Array  # (sums, channels)
    mixing: Array  # (pixels, sums), or one row that serves all pixels

    def mixing_at_pixels(self, pixel_count: int) -> Array:
        """A read-only view of `mixing` with a row for each pixel."""
        return np.broadcast_to(self.mixing, (pixel_count, len(self.weights)))


class ResidualCorrection(NamedTuple):
    """What the measured spectra say of a quantity, at each pixel or at each point of a profile.

    Each field is an array, or the number 0 where there are no residuals to ask.
    """

    change: Array = 0.0  # type: ignore[assignment]  # what they show beyond their noise
    correction_std: Array = 0.0  # type: ignore[assignment]  # the size of what they could still hide


class FittedCube(ABC):
    """A cube that answers with weighted sums. Unless a subclass knows better, it has no errors."""

    def __init__(self, energies: Array, measured: Array, noise: Array | None = None) -> None:
        self.energies = energies  # (channels,) in eV, if the axis has a unit of energy
        self.measured = measured  # (pixels,) True where the beam was
        #: (channels,) the standard deviation of the noise in one measured spectrum; 0 where it is not known.
        self.noise = np.zeros(len(energies)) if noise is None else noise

    # The values.

    @abstractmethod
    def sums(self, weights: Array) -> Array:
        """Each pixel's sums over the channels with these (sums, channels) weights, as (pixels, sums)."""

    @abstractmethod
    def means(self, regions: Array) -> Array:
        """The mean spectra of these (regions, pixels) regions, of shape (regions, channels)."""

    @abstractmethod
    def spectra_at(self, pixels: Array) -> Array:
        """The spectra of these pixels, of shape (pixels, channels)."""

    @cached_property
    def mean_spectrum(self) -> Array:
        """The mean over all pixels, of shape (channels,)."""
        pixel_count = len(self.measured)
        return self.means(np.full((1, pixel_count), 1 / pixel_count))[0]

    def corrected_mean(self, region: Array) -> Array:
        """A region's mean spectrum plus its mean residual. It is unbiased, whatever the components miss."""
        return self.means(region[None])[0] + self.mean_residual(region)

    # Their errors.

    def standard_deviations(self, functional: LinearFunctional) -> Array | None:
        """The standard deviation of a map, of shape (pixels,); None if it is not known."""
        return None

    def band_standard_deviations(self, pixels: Array, functional: LinearFunctional) -> Array | None:
        """The standard deviation of each point of a profile; None if it is not known.

        A point is the sum of the functional over one row of `pixels`, which has the shape (points, width).
        The functional's mixing has the shape (points, width, sums).
        """
        return None

    def covariance(self, region: Array, weights: Array) -> Array:
        """The (sums, sums) covariance of `weights @ corrected_mean(region)`; NaN if it is not known."""
        return np.full((len(weights), len(weights)), np.nan)

    def spectrum_standard_deviations(
        self, region: Array, less: tuple[Array, Array] | None = None
    ) -> Array | None:
        """The standard deviation of each channel of a region's mean spectrum y; None if it is not known.

        With `less`, a pair (weights, shapes), it is that of y minus its background `(weights @ y) @ shapes`.
        """
        return None

    def noise_of_means(self, regions: Array) -> Array:
        """The standard deviation that noise alone leaves in `means(regions)`; 0 if it is not known."""
        return np.zeros((len(regions), len(self.energies)))

    def noise_between(self, weights: Array) -> Array:
        """The (sums, sums) covariance of the noise in weighted sums of one measured spectrum."""
        scaled = weights * self.noise
        return scaled @ scaled.T

    # What the measured spectra show beyond the fit.

    def residuals_of(self, functional: LinearFunctional) -> tuple[Array, Array] | None:
        """A map's measured minus fitted values, and their noise variances; None without residuals.

        Both have the shape (pixels,), and are NaN where nothing was measured.
        """
        return None

    def residual_correction(self, functional: LinearFunctional) -> ResidualCorrection:
        """What the measured spectra show of a map, and the components miss."""
        return ResidualCorrection()

    def band_residual_correction(
        self, pixels: Array, functional: LinearFunctional, change: Array
    ) -> ResidualCorrection:
        """What the measured spectra show of a profile, beyond the `change` that its map already has.

        Each row of `pixels`, of shape (points, width), holds one point's pixels, and is padded with -1. The
        functional is that of the map.
        """
        return ResidualCorrection()

    def mean_residual(self, region: Array) -> Array:
        """The mean of measured minus fitted spectra over a region's measured pixels; 0 if it is not known."""
        return np.zeros(len(self.energies))


class ExactCube(FittedCube):
    """Spectra that are taken as they are, with no errors. The last axis of `spectra` is the energy."""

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
        self._cube = cube
        self._region = region

    def standard_deviations(self, functional: LinearFunctional) -> Array | None:
        channel_weights = np.nan_to_num(functional.mixing) @ functional.weights
        variance = self._cube.covariance(self._region, channel_weights)[0]
        return None if np.isnan(variance).any() else np.sqrt(variance.clip(0))


class CompactCube(Protocol):
    """A form in which a fit holds its cube: as factors, or as an interpolation of the measured spectra."""

    def sums(self, weights: Array, /) -> Array: ...

    def means(self, regions: Array, /) -> Array: ...

    def part(self, pixels: Array, /) -> "CompactCube": ...

    def values(self, dtype: DTypeLike, /) -> Array: ...


class StoredCube(FittedCube):
    """The cube that a fit holds, without its errors."""

    def __init__(
        self, energies: Array, measured: Array, stored: CompactCube, noise: Array | None = None
    ) -> None:
        super().__init__(energies, measured, noise)
        self._stored = stored

    def sums(self, weights: Array) -> Array:
        return self._stored.sums(weights)

    def means(self, regions: Array) -> Array:
        return self._stored.means(regions)

    def spectra_at(self, pixels: Array) -> Array:
        return self._stored.part(pixels).values(np.float64)
