"""The error model: a list of independent sources, each with a covariance and a draw.

A fit's cube is X = C S, with maps C (pixels, 1 + components) and spectra S (1 + components, channels). To
first order its error at pixel p and channel c is a sum of five independent terms:

    δX(p, c) = Σᵣ δC(p, r) S(r, c)        `MapError`: interpolation, and the noise that it lets through
             + Σᵣ C(p, r) δS(r, c)        `SpectraNoise`: the noise that is left in the component spectra
             + b(c)                       `SharedError`: interpolated bad channels, and undone beam damage
             + Σₖ uₖ(p) vₖ(c)             `WeakComponents`: components too weak to be found
             + d(c) + g(c) X(p, c)        `DetectorPattern`: the detector's dark and gain references

Every result is linear in X, or is linearised. So its variance is the sum of those that the sources give it,
and a draw is the cube with each source's perturbation in turn. A new source is one more class in the list
that `list_error_sources` makes, and then reaches maps, profiles, regions, spectra, `std` and draws alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array
from ..instrument.fixed_pattern import FixedPattern
from ..solvers.errors import EDGE_FRACTION, ErrorMaps
from ..subspace.noise import noise_covariance
from ..subspace.weak_components import Unresolved
from .random_fields import KERNEL_WIDTHS, RandomField

#: The width of a weak component's map in a draw, as a fraction of the field. Its real map is not known,
#: only that it covers regions, since neighbours share it.
_WEAK_MAP_WIDTH = 0.1
#: A part of a map's variance below this fraction of the largest is rounding, and is not worth a field.
_NEGLIGIBLE_VARIANCE = 1e-4
#: The least fraction of its noise that a smoothed spectrum keeps. It bounds the correlation length.
_LEAST_NOISE_FRACTION = 1e-3


@dataclass(frozen=True)
class ErrorModel:
    """The numbers from which the sources are made. A fit's file holds them."""

    maps: ErrorMaps | None  # None where there are no components
    #: (1 + components,) Σ C(p, r)² over the measured spectra, each weighted by its inverse noise variance.
    #: Spectrum r is a regression on map r, so its noise variance is that of one measurement over this.
    support: Array
    noise_share: Array  # (1 + components, channels) the fraction of that variance that smoothing left
    noise_std: Array  # (channels,) of one measured spectrum
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart
    unresolved: Unresolved | None  # in whitened units; None if weak components were not sought
    scale: Array  # (channels,) the data's units in one whitened unit
    #: (errors, channels) independent errors, of one standard deviation each, that all spectra share.
    shared_errors: Array | None = None
    pattern: FixedPattern | None = None  # the detector's

    def select_pixels(self, pixels: slice | Array) -> "ErrorModel":
        """The model of these flat pixels alone."""
        return self if self.maps is None else replace(self, maps=self.maps.part(pixels))

    def select_channels(self, channels: slice) -> "ErrorModel":
        """The model of these channels alone. It lacks the weak components, which need the whole axis."""
        return replace(
            self,
            noise_share=self.noise_share[:, channels],
            noise_std=self.noise_std[channels],
            scale=self.scale[channels],
            unresolved=None,
            shared_errors=None if self.shared_errors is None else self.shared_errors[:, channels],
        )


class Bands(NamedTuple):
    """Numbers that each sum over a few pixels: Σᵢ mixing[n, i] @ weights @ X[pixels[n, i]].

    Each point of a profile is such a number. A map has one for each pixel, with a width of 1.
    """

    pixels: Array  # (numbers, width) flat indices
    weights: Array  # (sums, channels)
    mixing: Array  # (numbers, width, sums)


class Background(NamedTuple):
    """A background that is linear in its spectrum y: `(weights @ y) @ shapes`."""

    weights: Array  # (parameters, channels)
    shapes: Array  # (parameters, channels)


class ErrorSource(ABC):
    """One independent term of the cube's error.

    The whole covariance, of pixels × channels squared, is far too large to form. So a source gives it under
    the four shapes of weights that results have. A `region` is a weight for each flat pixel.
    """

    #: Whether the measured spectra have this error too, so that a comparison with them cannot show it.
    is_in_measurements = False

    @abstractmethod
    def band_variances(self, bands: Bands) -> Array:
        """The variance of each number of a map or a profile, of shape (numbers,)."""

    @abstractmethod
    def region_covariance(self, region: Array, weights: Array) -> Array:
        """The (sums, sums) covariance of `weights @ (region @ X)`."""

    @abstractmethod
    def spectrum_variances(self, region: Array, background: Background | None) -> Array:
        """The variance of each channel of `region @ X`, once its `background` is subtracted."""

    @abstractmethod
    def value_variances(self, pixels: slice) -> Array:
        """The variance of each value of `X[pixels]`, of shape (pixels, channels)."""

    @abstractmethod
    def perturb(self, coefficients: Array, spectra: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """New maps and spectra, which are these with one random draw of this error."""

    def _background_variances(self, region: Array, background: Background | None) -> Array | float:
        """What the error of a fitted background adds to channels whose errors are independent of it."""
        if background is None:
            return 0.0
        covariance = self.region_covariance(region, background.weights)
        return np.sum(background.shapes * (covariance @ background.shapes), axis=0)


def list_error_sources(
    errors: ErrorModel, coefficients: Array, spectra: Array, shape: tuple[int, ...]
) -> list[ErrorSource]:
    """The sources of the cube `coefficients @ spectra`, whose pixels form a grid of this (ny, nx) shape."""
    sources: list[ErrorSource] = []
    if errors.maps is not None:
        sources.append(MapError(errors.maps, spectra[1:], shape))
    sources.append(SpectraNoise(errors, coefficients))
    if errors.shared_errors is not None:
        sources.append(SharedError(errors.shared_errors, len(coefficients)))
    if errors.unresolved is not None:
        sources.append(WeakComponents(errors.unresolved, errors.scale, shape))
    if errors.pattern is not None:
        sources.append(DetectorPattern(errors.pattern, coefficients, spectra))
    return sources


class MapError(ErrorSource):
    """The errors δC of the component maps, as a sum of independent random fields.

    `ErrorMaps` gives their covariance within one pixel. The fields add how it falls off with distance.
    """

    def __init__(self, maps: ErrorMaps, component_spectra: Array, shape: tuple[int, ...]) -> None:
        self._maps = maps
        self._spectra = component_spectra
        self._shape = shape

    def band_variances(self, bands: Bands) -> Array:
        loadings = _multiply_rows(bands.mixing, bands.weights @ self._spectra.T)  # on each component
        if bands.pixels.shape[1] == 1:
            return self._maps.part(bands.pixels[:, 0]).variance_along(loadings[:, 0])
        variances = np.zeros(len(bands.pixels))
        correlations: dict[RandomField, Array] = {}
        for field, amplitudes, components in self._independent_fields():
            if field not in correlations:
                correlations[field] = field.correlation(bands.pixels)
            effects = np.sum(loadings[..., components] * amplitudes[bands.pixels], axis=2)
            variances += np.einsum("ni,nij,nj->n", effects, correlations[field], effects)
        return variances

    def region_covariance(self, region: Array, weights: Array) -> Array:
        loadings = weights @ self._spectra.T
        return loadings @ self._covariance_of_means(region) @ loadings.T

    def spectrum_variances(self, region: Array, background: Background | None) -> Array:
        spectra = self._spectra
        if background is not None:
            spectra = spectra - spectra @ background.weights.T @ background.shapes
        return np.sum(spectra * (self._covariance_of_means(region) @ spectra), axis=0)

    def value_variances(self, pixels: slice) -> Array:
        rows, columns = np.triu_indices(len(self._spectra))
        return self._maps.covariance(pixels)[:, rows, columns] @ self._products_of_spectra

    def perturb(self, coefficients: Array, spectra: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        coefficients = coefficients.copy()
        component_maps = coefficients[:, 1:]
        for field, amplitudes, components in self._independent_fields():
            component_maps[:, components] += field.draw(rng)[:, None] * amplitudes
        return coefficients, spectra

    @cached_property
    def _products_of_spectra(self) -> Array:
        """Sᵣ Sₛ for each pair r ≤ s, doubled where r < s. It makes SᵀΣS a single product of matrices."""
        rows, columns = np.triu_indices(len(self._spectra))
        multiplicity = np.where(rows == columns, 1, 2)
        return self._spectra[rows] * self._spectra[columns] * multiplicity[:, None]

    def _covariance_of_means(self, region: Array) -> Array:
        """The (components, components) covariance of the maps' weighted sums over a region."""
        covariance = np.zeros((len(self._spectra),) * 2)
        for field, amplitudes, components in self._independent_fields():
            covariance[components, components] += field.covariance_of_sums(amplitudes.T * region)
        return covariance

    def _independent_fields(self) -> Iterator[tuple[RandomField, Array, slice]]:
        """Each field f, with its (pixels, n) amplitudes a and its n components: δC[:, components] = f a.

        A `RandomField` that comes more than once stands for an independent realisation each time.
        """
        maps = self._maps
        smooth = RandomField.with_width(self._shape, np.where(np.array(self._shape) > 1, maps.width, 0))
        all_components = slice(None)

        eigenvalues, eigenvectors = np.linalg.eigh(maps.correlation)
        for eigenvalue, eigenvector in zip(eigenvalues.clip(0), eigenvectors.T, strict=True):
            amplitudes = np.sqrt((1 - EDGE_FRACTION) * eigenvalue) * eigenvector * maps.spatial
            yield smooth, amplitudes, all_components
        for direction in maps.direction:
            yield smooth, np.sqrt(EDGE_FRACTION) * direction * maps.spatial, all_components

        variance_where_flat = EDGE_FRACTION * maps.flatness * maps.spatial**2
        for number in range(len(maps.correlation)):
            component = slice(number, number + 1)
            # Interpolation averages the noise of many measurements, which makes it small and wide. Its
            # variance times its correlation area stays, so a large region's mean is as noisy as the data's.
            noise = np.maximum(maps.noise[:, number].astype(float), 1e-100).reshape(self._shape)
            noise_field = RandomField.with_correlation_area(maps.noise_density[number] / noise, maps.width)
            yield noise_field, np.sqrt(maps.noise[:, component]), component
            negligible = _NEGLIGIBLE_VARIANCE * maps.spatial[:, number].max() ** 2
            if variance_where_flat[:, number].max() > negligible:
                yield smooth, np.sqrt(variance_where_flat[:, component]), component


class _RandomSpectra(ErrorSource):
    """An error Σₜ a(p, t) eₜ(c), with known amplitudes a and independent random spectra eₜ."""

    def __init__(self, amplitudes: Array) -> None:
        self._amplitudes = amplitudes  # (pixels, terms)

    @abstractmethod
    def _covariance_of_sums(self, weights: Array) -> Array:
        """The (sums, sums) covariance of `weights @ eₜ`, which is the same for every term."""

    @property
    @abstractmethod
    def _channel_variances(self) -> Array:
        """The variance of each eₜ(c), of shape (terms, channels)."""

    def band_variances(self, bands: Bands) -> Array:
        amplitudes = self._amplitudes[bands.pixels]
        spatial = amplitudes @ amplitudes.swapaxes(1, 2)
        mixed = _multiply_rows(bands.mixing, self._covariance_of_sums(bands.weights))
        spectral = mixed @ bands.mixing.swapaxes(1, 2)
        # An estimated covariance need not be positive.
        return np.maximum(np.sum(spatial * spectral, axis=(1, 2)), 0)

    def region_covariance(self, region: Array, weights: Array) -> Array:
        return np.sum((region @ self._amplitudes) ** 2) * self._covariance_of_sums(weights)

    def spectrum_variances(self, region: Array, background: Background | None) -> Array:
        return (region @ self._amplitudes) ** 2 @ self._channel_variances

    def value_variances(self, pixels: slice) -> Array:
        return self._amplitudes[pixels] ** 2 @ self._channel_variances


class SpectraNoise(_RandomSpectra):
    """The noise δS that the measurements leave in the mean spectrum and in the component spectra.

    Smoothing along energy lowers the noise of one channel, but not that of a sum over a wide window. So
    single channels get the smoothed noise, and sums get that of the measurements.
    """

    def __init__(self, errors: ErrorModel, coefficients: Array) -> None:
        super().__init__(coefficients / np.sqrt(errors.support))
        self._errors = errors

    def _covariance_of_sums(self, weights: Array) -> Array:
        return noise_covariance(weights * self._errors.noise_std, self._errors.correlation)

    @cached_property
    def _channel_variances(self) -> Array:
        return self._errors.noise_share * self._errors.noise_std**2

    def spectrum_variances(self, region: Array, background: Background | None) -> Array:
        return super().spectrum_variances(region, background) + self._background_variances(region, background)

    def perturb(self, coefficients: Array, spectra: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        errors = self._errors
        standard_deviations = np.sqrt(self._channel_variances / errors.support[:, None])
        if spectra.shape[1] == 1:
            return coefficients, spectra + standard_deviations * rng.standard_normal(spectra.shape)
        # Smoothing lengthens the detector's correlation by the factor by which it lowers the variance.
        detector_length = 2 * errors.correlation.sum() - 1
        lengths = detector_length / np.maximum(errors.noise_share, _LEAST_NOISE_FRACTION)
        draws = [RandomField.with_correlation_area(length, np.ones(1)).draw(rng) for length in lengths]
        return coefficients, spectra + standard_deviations * np.array(draws)


class SharedError(_RandomSpectra):
    """An error b that is the same in every spectrum, so that no mean over pixels makes it smaller.

    It is a sum of known `shapes`, of shape (errors, channels), each times a standard normal number.
    """

    is_in_measurements = True

    def __init__(self, shapes: Array, pixel_count: int) -> None:
        super().__init__(np.ones((pixel_count, 1)))
        self._shapes = shapes

    def _covariance_of_sums(self, weights: Array) -> Array:
        effects = weights @ self._shapes.T
        return effects @ effects.T

    @cached_property
    def _channel_variances(self) -> Array:
        return np.sum(self._shapes**2, axis=0, keepdims=True)

    def perturb(self, coefficients: Array, spectra: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        spectra = spectra.copy()
        spectra[0] += rng.standard_normal(len(self._shapes)) @ self._shapes
        return coefficients, spectra


class WeakComponents(_RandomSpectra):
    """Variation that neighbouring spectra share, but that is too weak to become a component.

    Its maps uₖ are not known. They are broad and have a mean of 0, so they are taken to be constant within
    a band or a small region, and to average out over the whole field.
    """

    def __init__(self, unresolved: Unresolved, scale: Array, shape: tuple[int, ...]) -> None:
        super().__init__(np.ones((int(np.prod(shape)), 1)))
        self._unresolved = unresolved
        self._scale = scale
        self._shape = shape

    def _covariance_of_sums(self, weights: Array) -> Array:
        return self._unresolved.covariance_of_sums(weights * self._scale)

    @cached_property
    def _spectra(self) -> Array:
        """The vₖ, of shape (weak components, channels), in the data's units."""
        return self._unresolved.spectra(len(self._scale)) * self._scale

    @cached_property
    def _channel_variances(self) -> Array:
        return np.sum(self._spectra**2, axis=0, keepdims=True)

    def region_covariance(self, region: Array, weights: Array) -> Array:
        fraction_of_field = 1 / (len(region) * region @ region)
        covariance = super().region_covariance(region, weights) * (1 - fraction_of_field)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        return eigenvectors * eigenvalues.clip(0) @ eigenvectors.T

    def perturb(self, coefficients: Array, spectra: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        width = np.minimum(_WEAK_MAP_WIDTH * np.array(self._shape), KERNEL_WIDTHS[-1])
        field = RandomField.with_width(self._shape, width)
        weak_maps = [field.draw(rng) for _ in self._spectra]
        return np.column_stack([coefficients, *weak_maps]), np.vstack([spectra, self._spectra])


class DetectorPattern(ErrorSource):
    """The detector's fixed pattern: an offset d and a relative gain g of each channel."""

    is_in_measurements = True

    def __init__(self, pattern: FixedPattern, coefficients: Array, spectra: Array) -> None:
        self._pattern = pattern
        self._coefficients = coefficients
        self._spectra = spectra

    def band_variances(self, bands: Bands) -> Array:
        """Zeros. Maps and profiles are read for their contrast, and the pattern moves all pixels alike."""
        return np.zeros(len(bands.pixels))

    def region_covariance(self, region: Array, weights: Array) -> Array:
        return self._pattern.covariance(weights, region @ self._coefficients @ self._spectra)

    def spectrum_variances(self, region: Array, background: Background | None) -> Array:
        spectrum = region @ self._coefficients @ self._spectra
        return self._pattern.variance(spectrum) + self._background_variances(region, background)

    def value_variances(self, pixels: slice) -> Array:
        return self._pattern.variance(self._coefficients[pixels] @ self._spectra)

    def perturb(self, coefficients: Array, spectra: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        pattern = self._pattern
        axis = (spectra.shape[1],)
        gain = RandomField.with_width(axis, np.array([pattern.gain_blur])).draw(rng)
        dark = RandomField.with_width(axis, np.array([pattern.dark_blur])).draw(rng)
        spectra = spectra * (1 + pattern.gain_std * gain)
        spectra[0] += pattern.dark_std * dark
        return coefficients, spectra


def _multiply_rows(stack: Array, matrix: Array) -> Array:
    """`stack @ matrix` for a stack of three axes, as one product and not one for each of its first rows."""
    rows = stack.reshape(-1, stack.shape[2]) @ matrix
    return rows.reshape(*stack.shape[:2], matrix.shape[1])
