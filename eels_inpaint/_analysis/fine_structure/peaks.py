"""The position of a peak without a model of its shape, and the ratio of two windows.

The position is where the slope of the smoothed spectrum falls through zero. At each of a grid of places q, a
straight line is fitted to the spectrum y by local regression, with the biweight kernel

    k(i) = (1 - ((i - q) / h)²)²    for channels i within h of q,

where the half-width h is the FWHM of the peak. The line's height and slope are weighted sums of y. The zero
of the slope is interpolated linearly between two places, and its error follows by the delta method.

Near the ends of the window h shrinks, so that the kernel stays symmetric. Then neither a flat background nor
the window's ends pull the result. Places and widths are in channels.
"""

from typing import NamedTuple

import numpy as np

from ..._reconstruction.cube import LinearFunctional
from ..._utils.types import Array
from ..net_spectra import NetSpectra
from ..propagation import Quantity
from ..regions import distinct_regions

# The least half-widths of the kernel: it spans five channels, and three at the ends of the window.
_LEAST_HALF_WIDTH = 2.5
_LEAST_HALF_WIDTH_AT_ENDS = 1.6
# More places make the linear interpolation of the slope more exact, and cost time and memory.
_PLACES_PER_HALF_WIDTH = 8
_LEAST_PLACES = 5
_MOST_PLACES = 100


class Smoothing(NamedTuple):
    """The local regression, as weights on the channels."""

    places: Array  #: (places,) evenly spaced, in channels
    heights: Array  #: (places, channels) the weights that give the smoothed spectrum at each place
    slopes: Array  #: (places, channels) the weights that give its slope

    @classmethod
    def at(cls, places: Array, half_widths: Array | float, window: Array) -> "Smoothing":
        """The regression at these places, on the channels of a (channels,) window."""
        offsets = np.arange(len(window)) - places[:, None]
        kernels = np.maximum(1 - (offsets / np.reshape(half_widths, (-1, 1))) ** 2, 0) ** 2 * window
        kernels /= kernels.sum(axis=1, keepdims=True)
        offsets -= np.sum(kernels * offsets, axis=1, keepdims=True)
        return cls(places, kernels, kernels * offsets / np.sum(kernels * offsets**2, axis=1, keepdims=True))

    @classmethod
    def for_window(cls, net: NetSpectra, window: Array) -> "Smoothing":
        """The regression that suits the highest peak that any part of the map has in a window."""
        channels = np.flatnonzero(window)
        spectra = net.means(distinct_regions(net.cube, window > 0))
        half_width = max(_typical_fwhm(spectra[:, channels]), _LEAST_HALF_WIDTH)
        start = channels[0] - 0.5
        stop = channels[-1] + 0.5
        count = int(
            np.clip(_PLACES_PER_HALF_WIDTH * (stop - start) / half_width, _LEAST_PLACES, _MOST_PLACES)
        )
        places = np.linspace(start + _LEAST_HALF_WIDTH_AT_ENDS, stop - _LEAST_HALF_WIDTH_AT_ENDS, count)
        room = np.minimum(places - start, stop - places)
        return cls.at(places, np.minimum(half_width, room), window)


def peak_positions(net: NetSpectra, smoothing: Smoothing, axis: Array) -> Quantity:
    """The position of each pixel's highest peak, on an `axis` that has a value for each channel.

    It is NaN where the peak's prominence does not stand out from its error.
    """
    positions, jacobian = locate_peaks(net, smoothing)
    channels = np.arange(len(axis))
    units_per_channel = np.interp(positions, channels, np.gradient(axis))
    jacobian = jacobian._replace(mixing=jacobian.mixing * units_per_channel[:, None])
    return net.quantity(np.interp(positions, channels, axis), jacobian)


def locate_peaks(net: NetSpectra, smoothing: Smoothing) -> tuple[Array, LinearFunctional]:
    """(pixels,) the positions in channels, or NaN; and their derivative with respect to the net spectra."""
    heights = net.sums(smoothing.heights)
    slopes = net.sums(smoothing.slopes)
    pixels = np.arange(len(heights))

    # The highest maximum lies between the places `left` and `left + 1`.
    is_maximum = (slopes[:, :-1] > 0) & (slopes[:, 1:] <= 0)
    left = np.where(is_maximum, heights[:, :-1] + heights[:, 1:], -np.inf).argmax(axis=1)
    slope_before = slopes[pixels, left]
    slope_after = slopes[pixels, left + 1]
    drop = np.where(is_maximum.any(axis=1), slope_before - slope_after, np.nan)
    spacing = smoothing.places[1] - smoothing.places[0]
    positions = smoothing.places[left] + spacing * slope_before / drop

    derivatives = np.zeros(heights.shape)
    derivatives[pixels, left] = -spacing * slope_after / drop**2
    derivatives[pixels, left + 1] = spacing * slope_before / drop**2

    mixing = _prominence_mixing(heights, left)
    prominence = net.quantity(np.sum(heights * mixing, axis=1), LinearFunctional(smoothing.heights, mixing))
    return np.where(prominence.stands_out(), positions, np.nan), LinearFunctional(
        smoothing.slopes, derivatives
    )


def ratio_of(numerator: Quantity, denominator: Quantity) -> Quantity:
    """The ratio of two quantities of one cube, or NaN where the denominator does not stand out."""
    divisor = np.where(denominator.stands_out(), denominator.values, np.nan)[:, None]
    ratio = numerator.values[:, None] / divisor
    jacobian = LinearFunctional(
        np.vstack([numerator.jacobian.weights, denominator.jacobian.weights]),
        np.hstack([numerator.jacobian.mixing / divisor, -denominator.jacobian.mixing * ratio / divisor]),
    )
    return Quantity(numerator.cube, ratio[:, 0], jacobian)


def misfit_beyond_noise(residual: Array) -> float:
    """The root mean square of a residual, less what noise could give. It is 0 if noise explains it all.

    The noise is measured by second differences two channels apart, whose variance is six times its own. Twice
    that variance is taken off, since a short window measures it roughly.
    """
    differences = residual[4:] - 2 * residual[2:-2] + residual[:-4]
    if len(differences) < 4:  # too few to tell
        return 0.0
    return float(np.sqrt(max(np.mean(residual**2) - 2 * np.mean(differences**2) / 6, 0)))


def _typical_fwhm(spectra: Array) -> float:
    """The median FWHM in channels, over the half of the (spectra, channels) whose peaks are highest."""
    above_minimum = spectra - spectra.min(axis=1, keepdims=True)
    highest = above_minimum[np.argsort(-above_minimum.max(axis=1))[: max(len(spectra) // 2, 1)]]
    return float(np.median(np.sum(highest > highest.max(axis=1, keepdims=True) / 2, axis=1)))


def _prominence_mixing(heights: Array, left: Array) -> Array:
    """(pixels, places) +1 at each peak's top, and -1 at the higher of the lowest points on its two sides."""
    pixels = np.arange(len(heights))
    is_before = np.arange(heights.shape[1]) <= left[:, None]
    foot_before = np.where(is_before, heights, np.inf).argmin(axis=1)
    foot_after = np.where(is_before, np.inf, heights).argmin(axis=1)
    foot = np.where(heights[pixels, foot_before] > heights[pixels, foot_after], foot_before, foot_after)
    top = np.where(heights[pixels, left + 1] > heights[pixels, left], left + 1, left)
    mixing = np.zeros(heights.shape)
    mixing[pixels, top] += 1
    mixing[pixels, foot] -= 1
    return mixing
