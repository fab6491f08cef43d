"""Errors as they go together in space and along energy: random draws, and the error of a region's mean.

Each error is white noise, blurred to its width and scaled to its deviation. Noise that kriging has averaged
over many measurements is small and wide, so that over a large area its mean is that of the measurements.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..._utils.types import Array
from ..factors import ErrorModel, Factors
from ..solvers.errors import EDGE_SHARE, ErrorMaps

_WIDTHS = np.r_[0, 0.6 * 2.0 ** np.arange(6)]  # blurs, between which each value's own is interpolated
_BROAD = 0.1  # of the map's sides: the blur of components too weak to be found, which cover regions


class Blur:
    """The linear map from white noise to a field of unit variance, whose width may vary with place."""

    def __init__(
        self,
        shape: tuple[int, ...],
        widths: list[Array],
        shares: list[Array | float],
        spread: Array | None = None,
    ) -> None:
        self._shape, self._widths = shape, widths
        self._spread = np.broadcast_to(widths[0] if spread is None else spread, (*shape, len(shape)))
        # Blurs of one noise are correlated, and lose variance at the borders. Both are known along each axis.
        variance = np.zeros(shape)
        for a, first in enumerate(widths):
            for b, second in enumerate(widths[: a + 1]):
                overlaps = [_overlap(size, *pair) for size, *pair in zip(shape, first, second, strict=True)]
                variance += (
                    (1 + (a != b))
                    * shares[a]
                    * shares[b]
                    * (overlaps[0] if len(shape) == 1 else np.outer(*overlaps))
                )
        self._factors = [share / np.sqrt(variance) for share in shares]

    @classmethod
    def of_area(cls, area: Array, aspect: Array) -> "Blur":
        """`area` is each place's sum of correlations with all others; `aspect` the axes' relative widths."""
        aspect = aspect * (np.array(area.shape) > 1)
        aspect = aspect / np.exp(np.log(aspect[aspect > 0]).mean())
        areas = [np.prod([1 / np.sum(_kernel(width * side) ** 2) for side in aspect]) for width in _WIDTHS]
        place = np.interp(np.log(np.maximum(area, 1)), np.log(areas), np.arange(len(_WIDTHS)))
        used = range(int(place.min()), int(np.ceil(place.max())) + 1)
        # Each blur is scaled to unit variance before two are mixed.
        shares = [np.maximum(1 - np.abs(place - step), 0) * np.sqrt(areas[step]) for step in used]
        spread = np.interp(place, np.arange(len(_WIDTHS)), _WIDTHS)[..., None] * aspect
        return cls(area.shape, [_WIDTHS[step] * aspect for step in used], list(shares), spread)

    def field(self, rng: np.random.Generator) -> Array:
        white = rng.standard_normal(self._shape)
        return np.sum(
            [
                factor * _blurred(white, width)
                for factor, width in zip(self._factors, self._widths, strict=True)
            ],
            axis=0,
        ).ravel()

    def correlation(self, pixels: Array) -> Array:
        """Between the flat pixels in each row, as that of Gaussian blurs of their own widths."""
        result = np.ones((*pixels.shape, pixels.shape[1]), np.float32)
        places = np.unravel_index(pixels, self._shape)
        for place, spread in zip(places, np.moveaxis(self._spread[places], -1, 0), strict=True):
            place, spread = place.astype(np.float32), np.maximum(spread, 0.05).astype(np.float32)
            squares = spread[:, :, None] ** 2 + spread[:, None] ** 2
            result *= np.sqrt(2 * spread[:, :, None] * spread[:, None] / squares)
            result *= np.exp(-np.minimum((place[:, :, None] - place[:, None]) ** 2 / (2 * squares), 30))
        return result

    def transposed(self, weights: Array) -> Array:
        """The weights on the white noise that give this weighted sum of the field."""
        weights = weights.reshape(self._shape)
        return np.sum(
            [
                _blurred(factor * weights, width)
                for factor, width in zip(self._factors, self._widths, strict=True)
            ],
            axis=0,
        ).ravel()


def _kernel(width: float) -> Array:
    taps = np.exp(-0.5 * (np.arange(-int(3 * width), int(3 * width) + 1) / (width or 1)) ** 2)
    return taps / taps.sum()


def _blurred(values: Array, widths: Array) -> Array:
    for axis, width in enumerate(widths):
        values = ndimage.convolve1d(values, _kernel(width), axis=axis, mode="constant")
    return values


def _overlap(size: int, first: float, second: float) -> Array:
    short, long = sorted((_kernel(first), _kernel(second)), key=len)
    return ndimage.convolve1d(
        np.ones(size), short * long[(len(long) - len(short)) // 2 :][: len(short)], mode="constant"
    )


def error_sources(maps: ErrorMaps, shape: tuple[int, ...]) -> Iterator[tuple[Blur, Array, slice]]:
    """The independent fields that make up the maps' errors, each with its (pixels, columns) amplitudes."""
    count, smooth = len(maps.correlation), Blur(shape, [maps.width * (np.array(shape) > 1)], [1.0])
    values, vectors = np.linalg.eigh(maps.correlation)
    for value, vector in zip(values.clip(0), vectors.T, strict=True):
        yield smooth, np.sqrt((1 - EDGE_SHARE) * value) * vector * maps.spatial, slice(None)
    for direction in maps.direction:
        yield smooth, np.sqrt(EDGE_SHARE) * direction * maps.spatial, slice(None)
    own = EDGE_SHARE * maps.flatness * maps.spatial**2
    for component in range(count):
        column = slice(component, component + 1)
        area = maps.noise_density[component] / np.maximum(maps.noise[:, component].astype(float), 1e-100)
        yield Blur.of_area(area.reshape(shape), maps.width), np.sqrt(maps.noise[:, column]), column
        if own[:, component].max() > 1e-4 * maps.spatial[:, component].max() ** 2:
            yield smooth, np.sqrt(own[:, column]), column


def drawn(factors: Factors, shape: tuple[int, ...], rng: np.random.Generator) -> Factors:
    """The factors plus one draw of their errors. `shape` is (ny, nx)."""
    errors = factors.errors
    assert errors is not None
    coefficients = factors.coefficients.copy()
    for blur, amplitudes, columns in error_sources(errors.maps, shape) if errors.maps is not None else ():
        coefficients[:, 1:][:, columns] += blur.field(rng)[:, None] * amplitudes
    spectra = factors.spectra + _spectra_errors(errors, rng)
    if errors.bridges is not None:
        spectra[0] += rng.standard_normal(len(errors.bridges)) @ errors.bridges
    if errors.unresolved is None:
        return Factors(coefficients, spectra)
    weak = errors.unresolved.spectra(len(errors.scale)) * errors.scale
    broad = Blur(shape, [np.minimum(_BROAD * np.array(shape), _WIDTHS[-1])], [1.0])
    return Factors(
        np.column_stack([coefficients, *(broad.field(rng) for _ in weak)]), np.vstack([spectra, weak])
    )


def _spectra_errors(errors: ErrorModel, rng: np.random.Generator) -> Array:
    deviations = np.sqrt(errors.spectra_variance())
    if deviations.shape[1] == 1:
        return deviations * rng.standard_normal(deviations.shape)
    length = 2 * errors.correlation.sum() - 1  # of the detector's own blur, in channels
    blurs = [Blur.of_area(length / np.maximum(share, 1e-3), np.ones(1)) for share in errors.noise_share]
    return deviations * np.array([blur.field(rng) for blur in blurs])


def mean_deviations(factors: Factors, shape: tuple[int, ...], shares: Array) -> Array:
    """Those of the spectrum `shares @ cube`, in each channel."""
    errors, spectra = factors.errors, factors.spectra[1:]
    assert errors is not None
    variance = (shares @ factors.coefficients) ** 2 @ errors.spectra_variance() + errors.common_variance()
    return np.sqrt(variance + np.sum(spectra * (_of_mean_maps(factors, shape, shares) @ spectra), axis=0))


def mean_covariance(factors: Factors, shape: tuple[int, ...], shares: Array, weights: Array) -> Array:
    """That between the sums `weights @ spectrum` of the same spectrum."""
    errors, loadings = factors.errors, weights @ factors.spectra[1:].T
    assert errors is not None
    noise, hidden = errors.between_sums(weights)
    noise *= errors.noise_in(shares @ factors.coefficients)
    if errors.unresolved is not None:  # components too weak to be found average out over the whole field
        sizes, directions = np.linalg.eigh(hidden * (1 - 1 / (len(shares) * shares @ shares)))
        hidden = directions * sizes.clip(0) @ directions.T
    return (
        noise
        + errors.of_bridges(weights)
        + hidden
        + loadings @ _of_mean_maps(factors, shape, shares) @ loadings.T
    )


def _of_mean_maps(factors: Factors, shape: tuple[int, ...], shares: Array) -> Array:
    """The covariance of the components' means over a region."""
    covariance, maps = np.zeros((len(factors.spectra) - 1,) * 2), factors.errors and factors.errors.maps
    for blur, amplitudes, columns in error_sources(maps, shape) if maps else ():
        on_white = np.array([blur.transposed(shares * column) for column in amplitudes.T])
        covariance[columns, columns] += on_white @ on_white.T
    return covariance
