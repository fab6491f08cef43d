"""Register a guide image to the measurements. It was taken before or after them, and may lie elsewhere.

Only fine detail fixes a position. So each measurement's *contrast* is taken: its value less the mean of its
nearest neighbours. The guide G is read at the measured positions plus a shift s, and gets the same contrast
Δ. Each component's contrast is regressed on the guide's,

    Δyᵢ ≈ β ΔG(xᵢ + s),

and s maximises the R² of that regression. A cross-correlation gives the starting points, and the Nelder-Mead
method refines the best one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from ..._utils.types import TINY, Array
from ..solvers.base import Problem
from .acceptance import gain_is_significant
from .leave_one_out import LeaveOneOutKriging

_TARGETS = 4000  # measurements, which are plenty for two numbers
_COMPONENTS = 3
_CONTRAST_NEIGHBOURS = 6
_SEARCH_RANGE = 0.125  # of the field
_CANDIDATES = 5  # peaks of the cross-correlation
_ABOUT_AS_GOOD = 0.9  # of the best R². A lattice has many such shifts, and the shortest is taken
_LEAST_SHIFT = 0.15  # pixels. Less is not worth the blur of interpolating the guide
# The R² below which a guide shows too little of the same detail to be moved, or to be called turned.
_LEAST_R_SQUARED_TO_MOVE = 0.1
_LEAST_R_SQUARED_TO_TURN = 0.3


class _Match(NamedTuple):
    shift: Array  # (y, x) in pixels, at which the guide shows what was measured
    r_squared: float


class GuideMatcher:
    """Compares the fine detail of any guide with that of one scan's measurements."""

    def __init__(self, problem: Problem) -> None:
        self._shape = problem.mask.shape
        targets = np.random.default_rng(0).permutation(len(problem.positions))[:_TARGETS]
        kriging = LeaveOneOutKriging(problem.positions * problem.spacing, targets, problem.mask.size)
        contrast = kriging.contrast(_CONTRAST_NEIGHBOURS)

        used = np.unique(contrast.indices)  # the targets and their neighbours
        self._contrast = contrast[:, used]
        self._positions = problem.positions[used]
        strongest = np.argsort(-problem.signal)[:_COMPONENTS]
        self._detail = self._contrast @ problem.values[used][:, strongest]
        self._sum_of_squares = float(np.sum(self._detail**2)) + TINY

    def shift_of(self, guide: Array) -> Array:
        """The guide's shift (y, x) in pixels. It is zero unless a shift clearly fits better than none."""
        best = self._best_match(guide)
        spline = _spline_coefficients(guide)
        gains = self._squared_residuals(spline, np.zeros(2)) - self._squared_residuals(spline, best.shift)
        is_worthwhile = best.r_squared > _LEAST_R_SQUARED_TO_MOVE and np.abs(best.shift).max() > _LEAST_SHIFT
        return best.shift if is_worthwhile and gain_is_significant(gains) else np.zeros(2)

    def better_way(self, guide: Array) -> str | None:
        """In words, how the guide would have to be flipped or turned to match; None if it lies right."""
        r_squared = {name: self._best_match(turned).r_squared for name, turned in _orientations(guide)}
        best = max(r_squared, key=r_squared.__getitem__)
        needed = max(_LEAST_R_SQUARED_TO_TURN, 2 * self._best_match(guide).r_squared)
        return best if r_squared[best] > needed else None

    def _squared_residuals(self, spline: Array, shift: Array) -> Array:
        """(targets,) what the regression on the shifted guide leaves."""
        at_positions = ndimage.map_coordinates(
            spline, (self._positions + shift).T, mode="nearest", prefilter=False
        )
        of_guide = self._contrast @ at_positions
        slopes = of_guide @ self._detail / (of_guide @ of_guide + TINY)
        return np.sum((self._detail - np.outer(of_guide, slopes)) ** 2, axis=1)

    def _best_match(self, guide: Array) -> _Match:
        spline = _spline_coefficients(guide)
        can_move = np.array(self._shape) > 1  # a line scan has one axis

        def r_squared(shift: Array) -> float:
            residuals = self._squared_residuals(spline, np.where(can_move, shift, 0))
            return 1 - float(residuals.sum()) / self._sum_of_squares

        shifts = np.vstack([np.zeros(2), self._correlation_peaks(guide)])
        starts = [_Match(shift, r_squared(shift)) for shift in shifts]
        good_enough = _ABOUT_AS_GOOD * max(match.r_squared for match in starts)
        good_shifts = [match.shift for match in starts if match.r_squared >= good_enough]
        start = min(good_shifts, key=lambda shift: shift @ shift, default=shifts[0])

        simplex = start + np.array([[0, 0], [0.5, 0], [0, 0.5]])
        refined = optimize.minimize(
            lambda shift: -r_squared(shift),
            start,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 0.02, "maxfev": 80},
        )
        return _Match(np.where(can_move, refined.x, 0), -float(refined.fun))

    def _correlation_peaks(self, guide: Array) -> Array:
        """(candidates, 2) the whole shifts at which |Σ Δy ΔG| peaks, by cross-correlating G with ΔᵀΔy."""
        shape = np.array(self._shape)
        farthest = np.where(shape > 1, np.ceil(np.maximum(_SEARCH_RANGE * shape, 3)), 0).astype(int)
        padded = np.pad(guide - guide.mean(), [(far, far) for far in farthest], mode="edge")
        pixels = np.ravel_multi_index(
            tuple(np.round(self._positions).astype(int).T), self._shape, mode="clip"
        )
        images = [
            np.bincount(pixels, component, guide.size).reshape(self._shape)
            for component in (self._contrast.T @ self._detail).T
        ]
        correlations = fft.irfft2(fft.rfft2(padded) * fft.rfft2(images, padded.shape).conj(), padded.shape)
        likeness = np.sum(correlations[:, : 2 * farthest[0] + 1, : 2 * farthest[1] + 1] ** 2, axis=0)

        peaks = np.argwhere(likeness == ndimage.maximum_filter(likeness, 3))
        highest_first = np.argsort(-likeness[tuple(peaks.T)], kind="stable")
        return peaks[highest_first[:_CANDIDATES]] - farthest


def moved(guide: Array, shift: Array) -> Array:
    """The guide on the measurements' grid. Where it does not reach, its border goes on."""
    return ndimage.shift(guide, -shift, mode="nearest") if shift.any() else guide


def _spline_coefficients(guide: Array) -> Array:
    return ndimage.spline_filter(guide - guide.mean(), mode="nearest")


def _orientations(guide: Array) -> Iterator[tuple[str, Array]]:
    """Every other way in which an image of this shape can lie, with the words for it."""
    yield "flipped left to right, as `guide[:, ::-1]`", guide[:, ::-1]
    yield "flipped top to bottom, as `guide[::-1]`", guide[::-1]
    yield "turned by half a turn, as `guide[::-1, ::-1]`", guide[::-1, ::-1]
    if guide.shape[0] == guide.shape[1]:
        yield "transposed, as `guide.T`", guide.T
        yield "transposed and turned by half a turn, as `guide.T[::-1, ::-1]`", guide.T[::-1, ::-1]
        yield "turned by a quarter turn, as `np.rot90(guide)`", np.rot90(guide)
        yield "turned by a quarter turn, as `np.rot90(guide, -1)`", np.rot90(guide, -1)
