"""A cube as a few maps times a few spectra:

    X(p, c) = Σᵣ C(p, r) S(r, c),

for flat pixels p and channels c. The first spectrum is an offset, usually the mean, and its map is 1
everywhere. A weighted sum of pixels or of channels acts on one factor alone, so it never needs the cube.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from .._utils.threads import slices, thread_map
from .._utils.types import Array
from .instrument.fixed_pattern import FixedPattern
from .uncertainty.error_model import ErrorModel, ErrorSource, list_error_sources

# These sizes change only the speed and the memory.
_VALUES_IN_A_TASK = 4_000_000  # enough work to be worth handing to a thread
_VALUES_IN_CACHE = 100_000  # a product in double precision that is rounded before it leaves the cache
_VARIANCES_AT_ONCE = 500_000


@dataclass(frozen=True)
class Factors:
    """The cube `coefficients @ spectra`, with the model of its errors if the method gives one."""

    coefficients: Array  # (pixels, 1 + components)
    spectra: Array  # (1 + components, channels)
    errors: ErrorModel | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of pixels and of channels."""
        return len(self.coefficients), self.spectra.shape[1]

    def part(self, pixels: slice | Array) -> "Factors":
        """The factors of these flat pixels alone."""
        errors = None if self.errors is None else self.errors.select_pixels(pixels)
        return Factors(self.coefficients[pixels], self.spectra, errors)

    def within(self, channels: slice) -> "Factors":
        """The factors of these channels alone."""
        errors = None if self.errors is None else self.errors.select_channels(channels)
        return Factors(self.coefficients, self.spectra[:, channels], errors)

    def with_pattern(self, pattern: FixedPattern | None) -> "Factors":
        """These factors, with the detector's fixed pattern among their errors if they have any."""
        if self.errors is None:
            return self
        return replace(self, errors=replace(self.errors, pattern=pattern))

    def values(self, dtype: DTypeLike) -> Array:
        """The cube, of shape (pixels, channels). It is summed in double precision, whatever the `dtype`."""
        pixel_count, channel_count = self.shape
        cube = np.empty(self.shape, dtype)

        def fill(task: slice) -> None:
            for block in slices(task.stop - task.start, max(1, _VALUES_IN_CACHE // channel_count)):
                cube[task][block] = self.coefficients[task][block] @ self.spectra

        list(thread_map(fill, slices(pixel_count, max(1, _VALUES_IN_A_TASK // channel_count))))
        return cube

    def sums(self, weights: Array) -> Array:
        """Each pixel's sums over the channels with these (sums, channels) weights, as (pixels, sums)."""
        return self.coefficients @ (self.spectra @ weights.T)

    def means(self, regions: Array) -> Array:
        """The sums over the pixels with these (regions, pixels) weights, as (regions, channels)."""
        return regions @ self.coefficients @ self.spectra

    def error_sources(self, grid: tuple[int, ...]) -> list[ErrorSource]:
        """The independent sources of error, for pixels that lie on a `grid` of shape (ny, nx)."""
        assert self.errors is not None
        return list_error_sources(self.errors, self.coefficients, self.spectra, grid)

    def standard_deviations(self, dtype: DTypeLike) -> Array:
        """The standard deviation of each value of the cube, of shape (pixels, channels)."""
        pixel_count, channel_count = self.shape
        # The error of one value does not depend on where its pixel lies, so one row serves as the grid.
        sources = self.error_sources((1, pixel_count))
        result = np.empty(self.shape, dtype)

        def fill(block: slice) -> None:
            variances = sources[0].value_variances(block)
            for source in sources[1:]:
                variances += source.value_variances(block)
            result[block] = np.sqrt(np.maximum(variances, 0))

        values_in_a_pixel = max(channel_count, len(self.spectra) ** 2 // 2)
        list(thread_map(fill, slices(pixel_count, max(1, _VARIANCES_AT_ONCE // values_in_a_pixel))))
        return result

    def draw(self, grid: tuple[int, ...], rng: np.random.Generator) -> "Factors":
        """These factors plus one random draw of their errors, on a `grid` of shape (ny, nx)."""
        coefficients = self.coefficients
        spectra = self.spectra
        for source in self.error_sources(grid):
            coefficients, spectra = source.perturb(coefficients, spectra, rng)
        return Factors(coefficients, spectra)
