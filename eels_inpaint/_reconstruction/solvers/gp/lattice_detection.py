"""Whether a map is a lattice, and how many of its sites no measurement touched.

The test is on the map's autocorrelation, computed by FFT as the transform of its power spectrum:

    ρ(d) = Σₚ x(p) x(p + d) / Σₚ x(p)².

That of a lattice falls and rises again, and the period is the distance to its nearest clear peak. That of
grains or of noise only falls.
"""

import numpy as np
from scipy import fft, ndimage, spatial

from ...._utils.types import TINY, Array
from ..base import Problem

_LONGEST_PERIOD = 32  # pixels. It bounds the search; a coarser lattice is smooth enough for the kernels
_LEAST_PERIODS = 3  # along each side of an image
_TILE_SIDE = 256  # pixels. A tile holds eight of the longest periods, and may lie within one grain
_SHORTEST_PERIOD = 1.5  # pixels. Nearer lags are the central peak itself
# These three trade the faintest lattice that is found against texture that passes for one.
_LEAST_PEAK = 0.25  # the correlation at one period
_LEAST_FRACTION_OF_HIGHEST = 0.5  # lower peaks are those of a sublattice
_LEAST_RISE = 0.5  # of the correlation, from its minimum within one period
#: In periods. This far from its centre, an atom has about a third of its height.
_TOUCHING_DISTANCE = 0.28


def lattice_period(image: Array, spacing: tuple[float, float]) -> float | None:
    """The shortest distance at which a (ny, nx) map repeats; None if it is no lattice.

    `spacing` is the pixel's size in y and x, and the period is in the same unit. A large map gives the
    median over its tiles.
    """
    tops, lefts = (range(0, max(size - _TILE_SIDE // 2, 1), _TILE_SIDE) for size in image.shape)
    tiles = [image[top : top + _TILE_SIDE, left : left + _TILE_SIDE] for top in tops for left in lefts]
    periods = [_find_period(tile, spacing) for tile in tiles]
    found = [period for period in periods if period is not None]
    return float(np.median(found)) if found else None


def _find_period(tile: Array, spacing: tuple[float, float]) -> float | None:
    longest_lags = np.minimum(np.array(tile.shape) // _LEAST_PERIODS, _LONGEST_PERIOD)
    # Under slow shading, the correlation would not fall and rise again.
    detail = tile - ndimage.gaussian_filter(tile, longest_lags.max() / 4)
    padded_shape = tuple(tile.shape + longest_lags)
    autocovariance = fft.irfft2(np.abs(fft.rfft2(detail, padded_shape)) ** 2, padded_shape)
    y_lags, x_lags = (np.arange(-longest, longest + 1) for longest in longest_lags)
    correlation = autocovariance[np.ix_(y_lags, x_lags)] / (autocovariance[0, 0] + TINY)
    distance = np.hypot(y_lags[:, None] * spacing[0], x_lags * spacing[1])

    is_peak = correlation == ndimage.maximum_filter(correlation, 3)
    is_peak &= (distance > _SHORTEST_PERIOD) & (correlation > _LEAST_PEAK)
    is_peak &= correlation > _LEAST_FRACTION_OF_HIGHEST * correlation[is_peak].max(initial=0)
    for peak in np.argsort(distance[is_peak]):
        period = distance[is_peak][peak]
        rise = correlation[is_peak][peak] - correlation[distance < period].min()
        if rise > _LEAST_RISE:
            return float(period)
    return None


def untouched_fraction(image: Array, problem: Problem) -> float:
    """The fraction of the atoms in a (ny, nx) map that have no measurement near; 0 if it is no lattice."""
    period = lattice_period(image, problem.spacing)
    if period is None:
        return 0.0
    period_in_pixels = period / np.array(problem.spacing)
    detail = image - ndimage.gaussian_filter(image, period_in_pixels)
    # A component's sign is arbitrary. Atoms are the narrow extremes, so they are on the side of the skew.
    if np.sum(detail**3) < 0:
        detail = -detail
    odd_window = np.maximum(period_in_pixels / 2, 3).astype(int) | 1
    atoms = np.argwhere((detail == ndimage.maximum_filter(detail, odd_window)) & (detail > detail.std()))
    if not len(atoms):
        return 0.0
    distances = spatial.cKDTree(problem.positions * problem.spacing).query(atoms * problem.spacing)[0]
    return float(np.mean(distances > _TOUCHING_DISTANCE * period))
