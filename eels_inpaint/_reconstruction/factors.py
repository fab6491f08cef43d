"""A cube as a few maps and spectra, and the errors of any sum of its channels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.threads import slices, thread_map
from .._utils.types import Array
from .solvers.errors import ErrorMaps
from .subspace.noise import noise_covariance
from .subspace.weak import Unresolved


@dataclass(frozen=True)
class ErrorModel:
    maps: ErrorMaps | None  # None where there are no components
    #: (1 + components,) the mean and each component spectrum are regressions on this much signal.
    support: Array
    noise_share: Array  # (1 + components, channels) of their noise, that smoothing left
    noise_std: Array  # (channels,)
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart
    unresolved: Unresolved | None
    scale: Array  # (channels,) the whitening that `unresolved` is under
    #: (some, channels) by how much all spectra may be off alike: over bad channels, or by undoing damage.
    bridges: Array | None = None

    def common_variance(self) -> Array | float:
        """What bridges, and components too weak to be found, add in each channel, alike at every pixel."""
        weak = 0.0 if self.unresolved is None else self.unresolved.variance(len(self.scale)) * self.scale**2
        return weak if self.bridges is None else weak + np.sum(self.bridges**2, axis=0)

    def between_sums(self, weights: Array) -> tuple[Array, Array]:
        """The covariance of weighted sums of channels: by a spectrum's noise, and by weak components."""
        noise = noise_covariance(weights * self.noise_std, self.correlation)
        return noise, 0 * noise if self.unresolved is None else self.unresolved.between(weights * self.scale)

    def of_bridges(self, weights: Array) -> Array:
        """The same by the bridges, which no mean over pixels makes smaller."""
        effects = np.zeros((len(weights), 0)) if self.bridges is None else weights @ self.bridges.T
        return effects @ effects.T

    def noise_in(self, coefficients: Array) -> Array:
        """The share of one spectrum's noise variance that the component spectra bring to such a mixture."""
        return coefficients**2 @ (1 / self.support)

    def spectra_variance(self) -> Array:
        """That of the mean and the component spectra, in each channel."""
        return self.noise_share * self.noise_std**2 / self.support[:, None]


@dataclass(frozen=True)
class Factors:
    """The cube is `coefficients @ spectra`. The first spectrum is an offset, and its coefficient is 1."""

    coefficients: Array  # (pixels, 1 + components)
    spectra: Array  # (1 + components, channels)
    errors: ErrorModel | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.coefficients), self.spectra.shape[1]

    def part(self, pixels: slice | Array) -> "Factors":
        errors = self.errors
        if errors is not None and errors.maps is not None:
            errors = replace(errors, maps=errors.maps.part(pixels))
        return Factors(self.coefficients[pixels], self.spectra, errors)

    def within(self, channels: slice) -> "Factors":
        """These channels. Their errors leave out the components too weak to be found."""
        errors = self.errors and replace(
            self.errors,
            noise_share=self.errors.noise_share[:, channels],
            noise_std=self.errors.noise_std[channels],
            scale=self.errors.scale[channels],
            unresolved=None,
            bridges=None if self.errors.bridges is None else self.errors.bridges[:, channels],
        )
        return Factors(self.coefficients, self.spectra[:, channels], errors)

    def values(self, dtype: Any) -> Array:
        """Of shape (pixels, channels), summed in float64 a block at a time."""
        channels = self.spectra.shape[1]
        result = np.empty((len(self.coefficients), channels), dtype)

        def fill(part: slice) -> None:
            for block in slices(part.stop - part.start, max(1, 100_000 // channels)):
                result[part][block] = self.coefficients[part][block] @ self.spectra

        list(thread_map(fill, slices(len(result), max(1, 4_000_000 // channels))))
        return result

    def standard_deviations(self, dtype: Any) -> Array:
        """The standard deviation of each of `values`."""
        assert self.errors is not None
        maps, spectra, own = self.errors.maps, self.spectra[1:], self.errors.spectra_variance()
        own[0] += self.errors.common_variance()
        rows, columns = np.triu_indices(len(spectra))
        pairs = spectra[rows] * spectra[columns] * (1 + (rows != columns))[:, None]
        result = np.empty((len(self.coefficients), spectra.shape[1]), dtype)

        def fill(block: slice) -> None:
            variance = self.coefficients[block] ** 2 @ own
            if maps is not None:
                variance += maps.covariance(block)[:, rows, columns] @ pairs
            result[block] = np.sqrt(np.maximum(variance, 0))

        list(thread_map(fill, slices(len(result), max(1, 500_000 // max(result.shape[1], len(rows))))))
        return result

    def sums(self, weights: Array) -> Array:
        """Weighted sums of the channels, one for each row of `weights`, of shape (pixels, sums)."""
        return self.coefficients @ (self.spectra @ weights.T)

    def means(self, shares: Array) -> Array:
        """Weighted sums of the pixels, one spectrum for each row of `shares`."""
        return shares @ self.coefficients @ self.spectra

    def mixed_deviations(self, weights: Array, mixing: Callable[[slice], Array]) -> Array:
        """Those of a mixture of the `sums` that differs from pixel to pixel, as in a linearised ratio.

        `mixing` gives the (pixels, sums) shares for a block of pixels.
        """
        assert self.errors is not None
        errors, loadings = self.errors, weights @ self.spectra[1:].T
        noise, hidden = errors.between_sums(weights)
        hidden = hidden + errors.of_bridges(weights)

        def of(block: slice) -> Array:
            shares = mixing(block)
            variance = np.sum(shares @ noise * shares, axis=1) * errors.noise_in(self.coefficients[block])
            variance += np.maximum(np.sum(shares @ hidden * shares, axis=1), 0)
            if errors.maps is not None:
                variance += errors.maps.part(block).variance_along(shares @ loadings)
            return np.sqrt(np.maximum(variance, 0))

        return np.concatenate(list(thread_map(of, slices(len(self.coefficients), 50_000))))
