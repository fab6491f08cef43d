"""Gaussian random fields of unit variance, which say how an error is correlated from place to place.

A field is white noise w, smoothed by Gaussian kernels Gₖ of several widths and mixed with local weights aₖ:

    f(p) = Σₖ aₖ(p) (Gₖ * w)(p).

This is a process convolution. With one kernel the field is stationary. With several, its correlation length
can change over the map. The aₖ are scaled so that f has a variance of 1 everywhere, at the borders too.
A field has one axis or two, and all widths are the σ of a Gaussian, in pixels or in channels.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..._utils.types import Array

#: The widths between which a local width is interpolated. They double, and the last bounds the cost.
KERNEL_WIDTHS = np.r_[0, 0.6 * 2.0 ** np.arange(6)]
_TRUNCATION = 3  # in widths. A Gaussian has fallen to 1 % there
_LEAST_WIDTH = 0.05  # it stands in for 0 in a division, and leaves neighbours uncorrelated
_LARGEST_EXPONENT = 30  # exp(−30) is as good as 0, and spares single precision its slow underflow


class RandomField:
    """The linear map from white noise to a field of unit variance.

    `widths` has a width along each axis for each kernel, and `weights` has each kernel's weight, as a number
    or a map. `local_widths`, of shape (*shape, axes), is the width that the mixture has at each place.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        widths: Sequence[Array],
        weights: Sequence[Array | float],
        local_widths: Array,
    ) -> None:
        self._shape = shape
        self._widths = widths
        self._local_widths = np.broadcast_to(local_widths, (*shape, len(shape)))
        # All kernels smooth the same noise, so each pair of them adds its covariance to the variance.
        variance = np.zeros(shape)
        for first in range(len(widths)):
            for second in range(first + 1):
                multiplicity = 1 if first == second else 2
                covariance = _covariance_of_kernels(shape, widths[first], widths[second])
                variance += multiplicity * weights[first] * weights[second] * covariance
        self._weights = [weight / np.sqrt(variance) for weight in weights]

    @classmethod
    def with_width(cls, shape: tuple[int, ...], width: Array) -> "RandomField":
        """A stationary field, with one `width` for each axis."""
        return cls(shape, [width], [1.0], width)

    @classmethod
    def with_correlation_area(cls, area: Array, aspect: Array) -> "RandomField":
        """A field in which each place's correlations with all places sum to its value of `area`.

        `aspect` gives the relative widths along the axes.
        """
        aspect = np.where(np.array(area.shape) > 1, aspect, 0)
        aspect = aspect / np.exp(np.log(aspect[aspect > 0]).mean())
        kernel_areas = [_correlation_area(width * aspect) for width in KERNEL_WIDTHS]
        numbers = np.arange(len(KERNEL_WIDTHS))
        fractional_number = np.interp(np.log(np.maximum(area, 1)), np.log(kernel_areas), numbers)
        used = range(int(fractional_number.min()), int(np.ceil(fractional_number.max())) + 1)
        # The root of its area gives each kernel a variance of 1 before two of them are mixed.
        weights = [np.maximum(1 - np.abs(fractional_number - k), 0) * np.sqrt(kernel_areas[k]) for k in used]
        local_widths = np.interp(fractional_number, numbers, KERNEL_WIDTHS)[..., None] * aspect
        return cls(area.shape, [KERNEL_WIDTHS[k] * aspect for k in used], weights, local_widths)

    def draw(self, rng: np.random.Generator) -> Array:
        """One realisation of the field, flattened."""
        white_noise = rng.standard_normal(self._shape)
        field = np.zeros(self._shape)
        for weight, width in zip(self._weights, self._widths, strict=True):
            field += weight * _smooth(white_noise, width)
        return field.ravel()

    def covariance_of_sums(self, pixel_weights: Array) -> Array:
        """The exact (sums, sums) covariance between sums of the field with these (sums, pixels) weights."""
        on_white_noise = np.zeros((len(pixel_weights), *self._shape))
        for total, row in zip(on_white_noise, pixel_weights, strict=True):
            for weight, width in zip(self._weights, self._widths, strict=True):
                total += _smooth(weight * row.reshape(self._shape), width)
        on_white_noise = on_white_noise.reshape(len(pixel_weights), -1)
        return on_white_noise @ on_white_noise.T

    def correlation(self, pixels: Array) -> Array:
        """The (rows, n, n) correlation between the flat pixels within each row of `pixels`, (rows, n).

        Each pixel is taken to have one Gaussian kernel, of its local width s. Two pixels that lie d apart
        along an axis then have the correlation √(2 s₁ s₂ / (s₁² + s₂²)) exp(−d² / 2 (s₁² + s₂²)).
        """
        correlation = np.ones((*pixels.shape, pixels.shape[1]), np.float32)
        indices = np.unravel_index(pixels, self._shape)
        local_widths = np.maximum(self._local_widths[indices], _LEAST_WIDTH).astype(np.float32)
        for axis, index in enumerate(indices):
            position = index.astype(np.float32)
            width = local_widths[..., axis]
            summed_squares = width[:, :, None] ** 2 + width[:, None] ** 2
            exponent = (position[:, :, None] - position[:, None]) ** 2 / (2 * summed_squares)
            correlation *= np.sqrt(2 * width[:, :, None] * width[:, None] / summed_squares)
            correlation *= np.exp(-np.minimum(exponent, _LARGEST_EXPONENT))
        return correlation


def _gaussian_kernel(width: float) -> Array:
    """Taps that sum to 1. A width of 0 gives a single tap."""
    radius = int(_TRUNCATION * width)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (width or 1)) ** 2)
    return taps / taps.sum()


def _smooth(values: Array, widths: Array) -> Array:
    for axis, width in enumerate(widths):
        values = ndimage.convolve1d(values, _gaussian_kernel(width), axis=axis, mode="constant")
    return values


def _correlation_area(widths: Array) -> float:
    """The sum of one place's correlations with all places, in white noise that is smoothed so widely."""
    return float(np.prod([1 / np.sum(_gaussian_kernel(width) ** 2) for width in widths]))


def _covariance_of_kernels(shape: tuple[int, ...], first_widths: Array, second_widths: Array) -> Array:
    """The covariance, at each place, between two smoothings of one white noise that ends at the borders."""
    covariance = np.ones(())
    for size, first, second in zip(shape, first_widths, second_widths, strict=True):
        short, long = sorted((_gaussian_kernel(first), _gaussian_kernel(second)), key=len)
        margin = (len(long) - len(short)) // 2
        product = short * long[margin : margin + len(short)]
        along_axis = ndimage.convolve1d(np.ones(size), product, mode="constant")
        covariance = np.multiply.outer(covariance, along_axis)
    return covariance
