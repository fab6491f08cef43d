"""A peak's position, and the ratio of two windows.

The position is where the slope of the spectrum, smoothed over the peak's own width, is zero. The smoothing is
even on both sides, so neither a flat background nor the window's ends pull the result.
"""

from typing import NamedTuple

import numpy as np

from ..._reconstruction.cube import FittedCube, LinearFunctional
from ..._utils.types import Array
from ..background import above_background, removal_for
from ..propagation import Quantity
from ..regions import distinct_regions

_LEAST_REACH, _LEAST_REACH_AT_ENDS = 2.5, 1.6  # channels
_PLACES_IN_A_REACH, _MOST_PLACES = 8, 100


class Smoothing(NamedTuple):
    places: Array  # in channels
    heights: Array  # (places, channels) the weights of the smoothed spectrum there
    slopes: Array  # and those of its slope


def smoothing_for(cube: FittedCube, window: Array, background: Array) -> Smoothing:
    spectra = cube.means(distinct_regions(cube, window > 0))
    if not len(background):
        return _smoothing(window, spectra)
    removal = removal_for(cube.energies, spectra[0], window, background)
    places, heights, slopes = _smoothing(window, removal.of(spectra))
    return Smoothing(places, removal.after(heights), removal.after(slopes))


def peak_positions(cube: FittedCube, smoothing: Smoothing, axis: Array) -> Quantity:
    """On an `axis` that has a value for each channel; NaN where no peak stands out."""
    heights, channels = cube.sums(smoothing.heights), np.arange(len(axis))
    found, by_slopes, prominence = _positions(smoothing.places, heights, cube.sums(smoothing.slopes))
    size = Quantity(
        cube, np.sum(heights * prominence, axis=1), LinearFunctional(smoothing.heights, prominence)
    )
    by_slopes *= np.interp(found, channels, np.gradient(axis))[:, None]
    values = np.where(size.stands_out(), np.interp(found, channels, axis), np.nan)
    return Quantity(cube, values, LinearFunctional(smoothing.slopes, by_slopes))


def window_counts(cube: FittedCube, window: Array, background: Array) -> Quantity:
    return Quantity.linear(cube, above_background(cube.energies, cube.sums, window, background))


def ratio_of(top: Quantity, bottom: Quantity) -> Quantity:
    """NaN where the `bottom` does not stand out."""
    under = np.where(bottom.stands_out(), bottom.values, np.nan)[:, None]
    values = top.values[:, None] / under
    slopes = LinearFunctional(
        np.vstack([top.jacobian.weights, bottom.jacobian.weights]),
        np.hstack([top.jacobian.mixing / under, -bottom.jacobian.mixing * values / under]),
    )
    return Quantity(top.cube, values[:, 0], slopes)


def _smoothing(inside: Array, spectra: Array) -> Smoothing:
    """For a window, and a few spectra that show its peak."""
    channels = np.flatnonzero(inside)
    above = spectra[:, channels] - spectra[:, channels].min(axis=1, keepdims=True)
    clearest = above[np.argsort(-above.max(axis=1))[: max(len(above) // 2, 1)]]
    width = np.median(np.sum(clearest > clearest.max(axis=1, keepdims=True) / 2, axis=1))
    reach, (low, high) = max(float(width), _LEAST_REACH), channels[[0, -1]] + [-0.5, 0.5]
    count = int(np.clip(_PLACES_IN_A_REACH * (high - low) / reach, 5, _MOST_PLACES))
    places = np.linspace(low + _LEAST_REACH_AT_ENDS, high - _LEAST_REACH_AT_ENDS, count)
    reaches = np.minimum(reach, np.minimum(places - low, high - places))[:, None]
    offsets = np.arange(len(inside)) - places[:, None]
    heights = np.maximum(1 - (offsets / reaches) ** 2, 0) ** 2 * inside
    heights /= heights.sum(axis=1, keepdims=True)
    offsets -= np.sum(heights * offsets, axis=1, keepdims=True)
    return Smoothing(places, heights, heights * offsets / np.sum(heights * offsets**2, axis=1, keepdims=True))


def _positions(places: Array, heights: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """Each pixel's position; its change with the slopes; and its prominence, as a mixture of heights."""
    rows, falling = np.arange(len(heights)), (slopes[:, :-1] > 0) & (slopes[:, 1:] <= 0)
    left = np.where(falling, heights[:, :-1] + heights[:, 1:], -np.inf).argmax(axis=1)
    before, after = slopes[rows, left], slopes[rows, left + 1]
    drop, step = np.where(falling.any(axis=1), before - after, np.nan), places[1] - places[0]
    by_slopes, prominence = np.zeros((2, *heights.shape))
    by_slopes[rows, left], by_slopes[rows, left + 1] = -step * after / drop**2, step * before / drop**2
    earlier = np.arange(len(places)) <= left[:, None]
    feet = [np.where(side, heights, np.inf).argmin(axis=1) for side in (earlier, ~earlier)]
    prominence[rows, left + (heights[rows, left + 1] > heights[rows, left])] = 1
    prominence[rows, np.where(heights[rows, feet[0]] > heights[rows, feet[1]], *feet)] -= 1
    return places[left] + step * before / drop, by_slopes, prominence
