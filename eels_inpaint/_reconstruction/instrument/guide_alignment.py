"""Register a guide image to the measurements. It was taken before or after them, and may lie otherwise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, sparse

from ..._utils.types import TINY, Array
from ..solvers.base import Problem
from .leave_one_out import LeaveOneOutKriging

_TARGETS = 4000
_COMPONENTS = 3
_REACH = 0.125  # of the field
_CANDIDATES = 5
_LEAST_SHIFT = 0.15  # pixels. Less is not worth the blur of interpolating the guide
_EVIDENCE = 3.0  # standard errors by which a shift must beat none
# The shares of the fine detail that a guide must explain to be moved, and to be called turned.
_LEAST_FIT, _CLEAR_FIT = 0.1, 0.3
_ON_A_LATTICE = 0.9  # of the best fit: among shifts that reach it, the shortest is taken


class _Match(NamedTuple):
    shift: Array  # (y, x) in pixels, at which the guide shows what was measured
    fit: float


class GuideMatcher:
    """Compares the detail of a guide with that of the measurements: what each has beyond its neighbours."""

    def __init__(self, problem: Problem) -> None:
        self._positions, self._shape = problem.positions, problem.mask.shape
        count = len(self._positions)
        targets = np.random.default_rng(0).permutation(count)[:_TARGETS]
        near = LeaveOneOutKriging(self._positions * problem.spacing, targets, problem.mask.size).mean(6)
        self._contrast = sparse.eye_array(count, format="csr")[targets] - near
        self._used = np.unique(self._contrast.indices)
        self._contrast, self._positions = self._contrast[:, self._used], self._positions[self._used]
        self._detail = (
            self._contrast @ problem.values[self._used][:, np.argsort(-problem.signal)[:_COMPONENTS]]
        )
        self._total = float(np.sum(self._detail**2)) + TINY

    def shift_of(self, guide: Array) -> Array:
        """(y, x) in pixels; zero unless a shift clearly fits better than none."""
        best, spline = self._best(guide), _spline(guide)
        gain = self._losses(spline, np.zeros(2)) - self._losses(spline, best.shift)
        clear = gain.sum() > _EVIDENCE * np.sqrt(len(gain)) * gain.std()
        return best.shift * (clear and best.fit > _LEAST_FIT and np.abs(best.shift).max() > _LEAST_SHIFT)

    def better_way(self, guide: Array) -> str | None:
        """How the guide would have to be turned to match, if that is so."""
        fits = {name: self._best(turned).fit for name, turned in _ways(guide)}
        name = max(fits, key=fits.__getitem__)
        return name if fits[name] > max(_CLEAR_FIT, 2 * self._best(guide).fit) else None

    def _losses(self, spline: Array, shift: Array) -> Array:
        detail = self._contrast @ ndimage.map_coordinates(
            spline, (self._positions + shift).T, mode="nearest", prefilter=False
        )
        slopes = detail @ self._detail / (detail @ detail + TINY)
        return np.sum((self._detail - np.outer(detail, slopes)) ** 2, axis=1)

    def _best(self, guide: Array) -> _Match:
        spline, shape = _spline(guide), np.array(self._shape)
        free = shape > 1

        def fit(shift: Array) -> float:
            return 1 - float(self._losses(spline, shift * free).sum()) / self._total

        reach = np.ceil(np.maximum(_REACH * shape, 3)).astype(int) * free
        padded = np.pad(guide - guide.mean(), [(far, far) for far in reach], mode="edge")
        cells = np.ravel_multi_index(tuple(np.round(self._positions).astype(int).T), self._shape, mode="clip")
        pulls = [
            np.bincount(cells, pull, guide.size).reshape(self._shape)
            for pull in (self._contrast.T @ self._detail).T
        ]
        products = fft.irfft2(fft.rfft2(padded) * fft.rfft2(pulls, padded.shape).conj(), padded.shape)
        likeness = np.sum(products[:, : 2 * reach[0] + 1, : 2 * reach[1] + 1] ** 2, axis=0)
        peaks = np.argwhere(likeness == ndimage.maximum_filter(likeness, 3))
        peaks = peaks[np.argsort(-likeness[tuple(peaks.T)], kind="stable")[:_CANDIDATES]] - reach
        starts = [_Match(shift, fit(shift)) for shift in np.vstack([np.zeros(2), peaks])]
        enough = _ON_A_LATTICE * max(match.fit for match in starts)
        start = min(
            (match for match in starts if match.fit >= enough),
            key=lambda match: match.shift @ match.shift,
            default=starts[0],
        )
        simplex = start.shift + np.array([[0, 0], [0.5, 0], [0, 0.5]])
        refined = optimize.minimize(
            lambda shift: -fit(shift),
            start.shift,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 0.02, "maxfev": 80},
        )
        return _Match(refined.x * free, -float(refined.fun))


def moved(guide: Array, shift: Array) -> Array:
    """The guide on the measurements' grid. Where it does not reach, its border goes on."""
    return ndimage.shift(guide, -shift, mode="nearest") if shift.any() else guide


def _spline(guide: Array) -> Array:
    return ndimage.spline_filter(guide - guide.mean(), mode="nearest")


def _ways(guide: Array) -> Iterator[tuple[str, Array]]:
    yield "flipped left to right, as `guide[:, ::-1]`", guide[:, ::-1]
    yield "flipped top to bottom, as `guide[::-1]`", guide[::-1]
    yield "turned by half a turn, as `guide[::-1, ::-1]`", guide[::-1, ::-1]
    if guide.shape[0] == guide.shape[1]:
        yield "transposed, as `guide.T`", guide.T
        yield "transposed and turned by half a turn, as `guide.T[::-1, ::-1]`", guide.T[::-1, ::-1]
        yield "turned by a quarter turn, as `np.rot90(guide)`", np.rot90(guide)
        yield "turned by a quarter turn, as `np.rot90(guide, -1)`", np.rot90(guide, -1)
