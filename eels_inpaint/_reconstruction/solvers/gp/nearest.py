"""The measurements nearest to each place. With at most one in a pixel, a walk outwards finds them."""

import numpy as np
from scipy import spatial

from ...._utils.compiling import compiled
from ...._utils.types import Array

_LONGEST_WALK = 3.0  # times the pixels that would hold the neighbours of an even scan
_MOST_STEPS = 6000  # past it a tree is faster
_SPARE = 4  # further candidates, where measurements lie off their pixels' centres


class NearestMeasurements:
    def __init__(
        self, mask: Array, points: Array, spacing: tuple[float, float], count: int, off_grid: bool
    ) -> None:
        self._points, self._count, self._pixels = points, count, np.flatnonzero(mask)
        self._wanted, self._tree = min(count + _SPARE * off_grid, len(points) - 1), spatial.cKDTree(points)
        self._off_grid = off_grid
        steps = min(int(_LONGEST_WALK * self._wanted / mask.mean()), _MOST_STEPS)
        radius = (
            np.sqrt(steps * np.prod(spacing) / np.pi) if min(mask.shape) > 1 else steps * max(spacing) / 2
        )
        margin = np.minimum(radius / np.array(spacing), np.array(mask.shape) - 1).astype(int)
        offsets = np.indices(2 * margin + 1).reshape(2, -1).T - margin
        distance = np.linalg.norm(offsets * spacing, axis=1)
        # Ties go to no side more than to another.
        order = np.lexsort((np.random.default_rng(0).random(len(offsets)), distance))[
            1 : np.sum(distance <= radius)
        ]
        rows: Array = np.full(mask.shape, -1, np.int32)
        rows[mask] = np.arange(len(points))
        rows = np.pad(rows, np.column_stack([margin, margin]), constant_values=-1)
        self._rows, self._walk = rows.ravel(), offsets[order] @ [rows.shape[1], 1]
        self._width, self._margin, self._stride = mask.shape[1], margin, rows.shape[1]

    def of(self, places: Array, pixels: Array) -> Array:
        """(places, count) rows of the measurements, nearest first, without that of the place's own pixel."""
        y, x = np.divmod(pixels, self._width)
        starts = (y + self._margin[0]) * self._stride + x + self._margin[1]
        result = np.full((len(places), self._wanted), -1, np.int32)
        _walk(starts, self._walk, self._rows, self._wanted, result)
        if self._off_grid:
            _sort(places, self._points, result, np.empty(self._wanted))
        if len(far := np.flatnonzero(result[:, -1] < 0)):
            rows = self._tree.query(places[far], self._wanted + 1)[1]
            is_own = self._pixels[rows[:, :-1]] == pixels[far, None]
            result[far] = np.take_along_axis(rows, np.arange(self._wanted) + np.cumsum(is_own, axis=1), 1)
        return result[:, : self._count]


@compiled
def _walk(starts: Array, steps: Array, rows: Array, wanted: int, result: Array) -> None:
    for site in range(len(starts)):
        count = step = 0
        while count < wanted and step < len(steps):
            # No branch on whether the pixel was measured, which no processor could guess.
            row = result[site, count] = rows[starts[site] + steps[step]]
            count += row >= 0
            step += 1


@compiled
def _sort(places: Array, points: Array, result: Array, squares: Array) -> None:
    """By the true distance, from which the order of the walk differs a little."""
    for site in range(len(places)):
        if result[site, len(squares) - 1] < 0:
            continue
        for last in range(len(squares)):
            row, slot = result[site, last], last
            y, x = points[row, 0] - places[site, 0], points[row, 1] - places[site, 1]
            while slot > 0 and squares[slot - 1] > y * y + x * x:
                squares[slot], result[site, slot] = squares[slot - 1], result[site, slot - 1]
                slot -= 1
            squares[slot], result[site, slot] = y * y + x * x, row
