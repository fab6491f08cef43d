"""Whether a map is a lattice, and how many of its sites no measurement touched."""

import numpy as np
from scipy import fft, ndimage, spatial

from ...._utils.types import TINY, Array
from ..base import Problem

_LONGEST_PERIOD = 32  # pixels
_LARGEST_AREA = 256  # pixels a side, which hold enough periods
_REPEATS = 0.25  # by this much the correlation must rise again, from its least within one period
_TOUCHED = 0.28  # of a period: this far from its centre, an atom has about a third of its height


def lattice_period(image: Array, spacing: tuple[float, float]) -> float | None:
    """The shortest distance at which the map repeats, in units of the pixel's smaller side."""
    areas = [
        image[top : top + _LARGEST_AREA, left : left + _LARGEST_AREA]
        for top in range(0, max(image.shape[0] - _LARGEST_AREA // 2, 1), _LARGEST_AREA)
        for left in range(0, max(image.shape[1] - _LARGEST_AREA // 2, 1), _LARGEST_AREA)
    ]
    periods = [period for area in areas if (period := _period_of(area, spacing)) is not None]
    return float(np.median(periods)) if periods else None


def _period_of(image: Array, spacing: tuple[float, float]) -> float | None:
    reach = np.minimum(np.array(image.shape) // 3, _LONGEST_PERIOD)
    # Without the slow shading, under which nothing would fall and rise again.
    detail = image - ndimage.gaussian_filter(image, reach.max() / 4)
    padded = tuple(image.shape + reach)
    correlation = fft.irfft2(np.abs(fft.rfft2(detail, padded)) ** 2, padded)
    y, x = (np.arange(-far, far + 1) for far in reach)
    near = correlation[np.ix_(y, x)] / (correlation[0, 0] + TINY)
    distance = np.hypot(y[:, None] * spacing[0], x * spacing[1])
    peaks = (near == ndimage.maximum_filter(near, 3)) & (distance > 1.5) & (near > _REPEATS)
    peaks &= near > 0.5 * near[peaks].max(initial=0)
    for row, column in np.argwhere(peaks)[np.argsort(distance[peaks])]:
        if near[row, column] - near[distance < distance[row, column]].min() > 2 * _REPEATS:
            return float(distance[row, column])
    return None


def untouched_share(image: Array, problem: Problem) -> float:
    """Of the atoms that the map shows; 0 if it is no lattice."""
    if (period := lattice_period(image, problem.spacing)) is None:
        return 0.0
    detail = image - ndimage.gaussian_filter(image, period / np.array(problem.spacing))
    detail *= np.sign(np.sum(detail**3)) or 1.0
    width = np.maximum(period / 2 / np.array(problem.spacing), 3).astype(int) | 1
    sites = np.argwhere((detail == ndimage.maximum_filter(detail, width)) & (detail > detail.std()))
    distance = spatial.cKDTree(problem.positions * problem.spacing).query(sites * problem.spacing)[0]
    return float(np.mean(distance > _TOUCHED * period)) if len(sites) else 0.0
