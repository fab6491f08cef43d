"""The geometry of a scan: which measurements lie about each place where a prediction is wanted.

A *site* is such a place, and is known by its number. The first sites are the pixels, in raster order. If
drift has put the measurements off the pixels' centres, their true positions follow as further sites, and then
those of the held-out measurements. A *row* is the number of a measurement in the `Problem`.

No site has the measurement of its own pixel as a neighbour. So every prediction at a measured site is a
leave-one-out prediction, and its residual is a fair sample of the error.

Distances are in units of the pixel's smaller side. Length scales are multiples of the *gap scale*, so that
the same settings suit sparse scans and dense ones.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, spatial

from ...._utils.compiling import compiled
from ...._utils.threads import slices, thread_map
from ...._utils.types import Array
from ..base import Problem
from ..grid import sampling_matrix

#: The measurements from which a site is kriged. More average the noise better, at a cost that grows as
#: their number cubed.
NEIGHBOURS = 24

# The mean distance from a gap to the nearest measurement in a random scan of 20 %, in pixels.
_RANDOM_GAP = 1.4
# On dense scans, a smaller gap scale would give kernels that do not see the next pixel.
_LEAST_GAP_SCALE = 0.6

# A local mean takes so many neighbours. The one of rank r has the weight 1 / (_RANK_OFFSET + r).
_LOCAL_NEIGHBOURS = 16
_RANK_OFFSET = 4
# Such a mean of squared normal values has a standard deviation of about 0.4 of itself, so by chance alone
# it is at times 70 % high. A single square is 12 times its mean (3.5 σ) once in 2000.
_CHANCE_EXCESS_OF_MEAN = 0.7
_CHANCE_FACTOR_OF_ONE = 12

# In a scan along lines, the neighbours are picked from this many times as many candidates.
_CANDIDATES_ON_LINES = 5
# The walk covers this many times the pixels that hold the neighbours in an even scan, up to a limit past
# which a k-d tree is faster. Sites that it does not serve go to the tree, so only the time depends on these.
_LONGEST_WALK = 3.0
_MOST_STEPS = 6000
# Further candidates where measurements lie off their pixels' centres, since the walk's order is then inexact.
_SPARE_CANDIDATES = 4

# These bound the time of a test, and the size of temporary arrays.
_PROBED_MEASUREMENTS = 3000
_SITES_AT_ONCE = 4096
_COLUMNS_AT_ONCE = 8


def measure_gap_scale(mask: Array, spacing: tuple[float, float]) -> float:
    """The mean distance from a gap to the data, over that in a random scan of a fifth of the pixels."""
    distances = ndimage.distance_transform_edt(~mask, sampling=spacing)[~mask]
    if not len(distances):
        return _LEAST_GAP_SCALE
    # The cap keeps a large unscanned region from setting the scale.
    capped = np.minimum(distances, 3 * np.median(distances))
    return max(_LEAST_GAP_SCALE, float(capped.mean()) / _RANDOM_GAP)


class Neighbourhoods:
    """The measurements of a problem, and the sites that are predicted from them.

    `group_of` (components,) gives each component's group; the components of a group share a nugget. In a
    fold of the cross-validation, `problem` lacks the held-out measurements. `held_pixels` then has their
    flat pixel numbers, and `held_offsets` (held, 2) their offsets from the pixels' centres, if any.
    """

    def __init__(
        self,
        problem: Problem,
        group_of: Array,
        gap_scale: float,
        held_pixels: Array | None = None,
        held_offsets: Array | None = None,
    ) -> None:
        self.problem = problem
        self.group_of = group_of
        self.gap_scale = gap_scale
        self.measured_pixels = np.flatnonzero(problem.mask)
        held_pixels = np.empty(0, int) if held_pixels is None else held_pixels

        n_pixels = problem.mask.size
        if problem.offsets is None:
            self._pixel_of = np.arange(n_pixels)
            self._offsets = np.empty((0, 2))
            self.measured_sites = self.measured_pixels
            self.held_sites = held_pixels
        else:
            self._pixel_of = np.concatenate([np.arange(n_pixels), self.measured_pixels, held_pixels])
            self._offsets = problem.offsets
            if held_offsets is not None:
                self._offsets = np.vstack([problem.offsets, held_offsets])
            first_held = n_pixels + len(self.measured_pixels)
            self.measured_sites = np.arange(n_pixels, first_held)
            self.held_sites = np.arange(first_held, len(self._pixel_of))
        self.all_sites = np.arange(len(self._pixel_of))

        #: First estimates of the leading maps, each (maps, ny, nx), by name. Kernels are steered by them.
        self.pilots: dict[str, Array] = {}
        #: Whole maps that a lattice model leaves for another, or for its own next call.
        self.cache: dict[str, Any] = {}

    def positions(self, sites: Array) -> Array:
        """The (y, x) of these sites in pixels, with the shape (sites, 2)."""
        mask = self.problem.mask
        positions = np.column_stack(np.divmod(self._pixel_of[sites], mask.shape[1])).astype(float)
        if len(self._offsets):
            off_grid = sites >= mask.size
            positions[off_grid] += self._offsets[sites[off_grid] - mask.size]
        return positions

    def places(self, sites: Array) -> Array:
        """The (y, x) of these sites in units of the pixel's smaller side, with the shape (sites, 2)."""
        return self.positions(sites) * self.problem.spacing

    @cached_property
    def points(self) -> Array:
        """The places of the measurements, with the shape (measured, 2)."""
        return self.places(self.measured_sites)

    def as_maps(self, values: Array) -> Array:
        """Turn values of the shape (all sites, columns) into maps of the shape (columns, ny, nx)."""
        mask = self.problem.mask
        return values[: mask.size].T.reshape(-1, *mask.shape)

    def read(self, flat: Array, sites: Array) -> Array:
        """Read a (pixels, columns) array at these sites. Between the pixels it is interpolated."""
        values = flat[self._pixel_of[sites]]
        off_grid = sites >= len(flat)
        if off_grid.any():
            interpolation = sampling_matrix(self.positions(sites[off_grid]), self.problem.mask.shape)
            values[off_grid] = interpolation @ flat
        return values

    def read_nearest(self, flat: Array, sites: Array) -> Array:
        """Read a (pixels, ...) array at each site's pixel, for fields that are slow or must not overshoot."""
        return flat[self._pixel_of[sites]]

    @cached_property
    def neighbours(self) -> Array:
        """The rows of the measurements about each site, the most useful first: (all sites, neighbours)."""
        problem = self.problem
        points = self.points
        count = min(NEIGHBOURS, len(points) - 1)
        # Along lines, the nearest measurements would all lie on one side of a gap.
        along_lines = self._lies_along_lines()
        candidates = min(_CANDIDATES_ON_LINES * count, len(points) - 1) if along_lines else count
        off_grid = problem.offsets is not None
        nearest = NearestMeasurements(problem.mask, points, problem.spacing, candidates, off_grid)
        neighbours = np.empty((len(self.all_sites), count), np.int32)

        def search_block(block: slice) -> None:
            targets = self.places(self.all_sites[block])
            rows = nearest.find(targets, self._pixel_of[block])
            if along_lines:
                order = _order_by_octants(points[rows] - targets[:, None])
                rows = np.take_along_axis(rows, order, 1)
            neighbours[block] = rows[:, :count]

        list(thread_map(search_block, slices(len(neighbours), _SITES_AT_ONCE)))
        return neighbours

    def _lies_along_lines(self) -> bool:
        """Whether measurements are closer to their second neighbours than gaps are to the data."""
        if min(self.problem.mask.shape) == 1:
            return False
        stride = -(-len(self.points) // _PROBED_MEASUREMENTS)
        distances = spatial.cKDTree(self.points).query(self.points[::stride], 3)[0]
        return bool(distances[:, 2].mean() < self.gap_scale)

    def gap_size(self, sites: Array) -> Array:
        """Each site's soft least distance to its four nearest measurements, (Σ d⁻⁴)^−¼ in gap scales."""
        offsets = self.points[self.neighbours[sites, :4]] - self.places(sites)[:, None]
        squared_distances = np.maximum(np.sum(offsets**2, axis=-1), 1e-6)
        return np.sum(squared_distances**-2, axis=1) ** -0.25 / self.gap_scale

    def local_mean(self, values: Array, sites: Array, include: Array | None = None) -> Array:
        """Average (measured, ...) `values` about each site, with the most weight on the nearest.

        `include` (sites, ...) gives a value at each site itself, which then counts as the nearest of all.
        """
        count = min(_LOCAL_NEIGHBOURS, self.neighbours.shape[1])
        weights = 1 / (_RANK_OFFSET + np.arange(count + 1))
        total = 0.0 if include is None else weights[0] * include
        for rank in range(count):
            total = total + weights[rank + 1] * values[self.neighbours[sites, rank]]
        used_weights = weights[1:] if include is None else weights
        return total / used_weights.sum()

    @cached_property
    def closeness(self) -> Array:
        """The correlation of the residual at each measurement with that at its pixel's centre: (measured, 1).

        It is modelled as a Gaussian of their distance, as wide as the gap about that measurement.
        """
        if self.problem.offsets is None:
            return np.ones((len(self.measured_pixels), 1))
        distance = np.linalg.norm(self.problem.offsets * self.problem.spacing, axis=1)
        width = self.gap_scale * self.gap_size(self.measured_sites)
        return np.exp(-((distance / width) ** 2))[:, None]

    def update_measured_pixels(self, values: Array, components: Array | None = None) -> tuple[Array, Array]:
        """Combine each measurement y with the leave-one-out prediction f̂ of its pixel.

        The result is f̂ + g (y − f̂), with the Wiener gain g = 1 − noise variance / residual variance.
        `values` (all sites, columns) are the predictions, and `components` says which component each column
        is; by default they are all there. Returns the combined values and 1 − g, both (measured, columns).
        """
        problem = self.problem
        components = np.arange(values.shape[1]) if components is None else components
        combined = values[self.measured_pixels]
        prediction_weight = np.empty_like(combined)
        for part in slices(len(components), _COLUMNS_AT_ONCE):
            residuals = problem.values[:, components[part]] - values[self.measured_sites, part]
            noise = np.outer(problem.level, problem.noise[components[part]])
            gain = (1 - self._noise_fraction(residuals, noise)) * self.closeness
            combined[:, part] += gain * residuals
            prediction_weight[:, part] = 1 - gain
        return combined, prediction_weight

    def _noise_fraction(self, residuals: Array, noise: Array) -> Array:
        """The fraction of each residual's variance that is noise, from 0 to 1.

        The variance is judged by the residuals nearby, and by the residual itself, so that a particle of one
        pixel survives. Both are first lowered by what chance may have added, or noise would pass as signal.
        """
        squares = residuals**2
        nearby = self.local_mean(squares, self.measured_sites, include=squares)
        variance = np.maximum(nearby - _CHANCE_EXCESS_OF_MEAN * noise, squares / _CHANCE_FACTOR_OF_ONE)
        return np.divide(noise, np.maximum(variance, noise), out=np.zeros_like(noise), where=noise > 0)


def _order_by_octants(offsets: Array) -> Array:
    """Order each site's candidates so that they surround it. `offsets` is (sites, candidates, 2).

    The candidates come nearest first. The n-th in an octant counts as (n + 1) / 2 times as far as it is.
    """
    angles = np.arctan2(offsets[..., 0], offsets[..., 1])
    octants = np.round(angles * (4 / np.pi)).astype(int) % 8
    cost = np.linalg.norm(offsets, axis=-1)
    for octant in range(8):
        inside = octants == octant
        number_in_octant = np.cumsum(inside, axis=1)[inside]
        cost[inside] *= (number_in_octant + 1) / 2
    return np.argsort(cost, axis=1, kind="stable")


class NearestMeasurements:
    """A k-nearest-neighbour search that uses the grid, and so is quicker than a k-d tree.

    A pixel holds at most one measurement. So a walk over the pixels about a site, in the order of their
    distance, meets the nearest measurements first. `points` (measured, 2) are their places, `count` is how
    many to find, and `off_grid` says whether they may lie off their pixels' centres.
    """

    def __init__(
        self, mask: Array, points: Array, spacing: tuple[float, float], count: int, off_grid: bool
    ) -> None:
        self._points = points
        self._count = count
        self._off_grid = off_grid
        self._measured_pixels = np.flatnonzero(mask)
        self._candidates = min(count + _SPARE_CANDIDATES if off_grid else count, len(points) - 1)
        self._tree = spatial.cKDTree(points)

        n_steps = min(int(_LONGEST_WALK * self._candidates / mask.mean()), _MOST_STEPS)
        if min(mask.shape) > 1:
            radius = np.sqrt(n_steps * np.prod(spacing) / np.pi)
        else:
            radius = n_steps * max(spacing) / 2
        margin = np.minimum(radius / np.array(spacing), np.array(mask.shape) - 1).astype(int)
        offsets = np.indices(2 * margin + 1).reshape(2, -1).T - margin
        distance = np.linalg.norm(offsets * spacing, axis=1)
        # Ties are broken at random, so that no side is favoured. The first offset is the site's pixel itself.
        tie_breaker = np.random.default_rng(0).random(len(offsets))
        order = np.lexsort((tie_breaker, distance))[1 : np.sum(distance <= radius)]

        # The margin lets the walk go on past the border with no test.
        row_at: Array = np.full(mask.shape, -1, np.int32)
        row_at[mask] = np.arange(len(points))
        row_at = np.pad(row_at, np.column_stack([margin, margin]), constant_values=-1)
        self._row_at = row_at.ravel()
        self._width = mask.shape[1]
        self._padded_width = row_at.shape[1]
        self._margin = margin
        self._steps = offsets[order] @ [self._padded_width, 1]

    def find(self, places: Array, pixels: Array) -> Array:
        """The rows of the measurements about each place, nearest first, with the shape (places, count).

        `pixels` has the flat number of each place's pixel, whose measurement is left out.
        """
        y, x = np.divmod(pixels, self._width)
        starts = (y + self._margin[0]) * self._padded_width + x + self._margin[1]
        rows = np.full((len(places), self._candidates), -1, np.int32)
        _walk_outwards(starts, self._steps, self._row_at, self._candidates, rows)
        if self._off_grid:
            _sort_by_distance(places, self._points, rows, np.empty(self._candidates))

        unfinished = np.flatnonzero(rows[:, -1] < 0)
        if len(unfinished):
            found = self._tree.query(places[unfinished], self._candidates + 1)[1]
            in_same_pixel = self._measured_pixels[found[:, :-1]] == pixels[unfinished, None]
            skipping_it = np.arange(self._candidates) + np.cumsum(in_same_pixel, axis=1)
            rows[unfinished] = np.take_along_axis(found, skipping_it, 1)
        return rows[:, : self._count]


@compiled
def _walk_outwards(starts: Array, steps: Array, row_at: Array, wanted: int, rows: Array) -> None:
    """Fill each site's `rows` with the first measurements that are met at its start plus `steps`."""
    for site in range(len(starts)):
        count = 0
        step = 0
        while count < wanted and step < len(steps):
            # A gap's −1 is stored too, and then overwritten. The processor could not predict a branch here.
            row = row_at[starts[site] + steps[step]]
            rows[site, count] = row
            count += row >= 0
            step += 1


@compiled
def _sort_by_distance(places: Array, points: Array, rows: Array, squares: Array) -> None:
    """Sort each site's `rows` by their true distance. They are nearly in order, so insertion sort is best.

    `squares` is room for one site's squared distances. Sites whose walk was unfinished are skipped.
    """
    for site in range(len(places)):
        if rows[site, len(squares) - 1] < 0:
            continue
        for last in range(len(squares)):
            row = rows[site, last]
            dy = points[row, 0] - places[site, 0]
            dx = points[row, 1] - places[site, 1]
            square = dy * dy + dx * dx
            slot = last
            while slot > 0 and squares[slot - 1] > square:
                squares[slot] = squares[slot - 1]
                rows[site, slot] = rows[site, slot - 1]
                slot -= 1
            squares[slot] = square
            rows[site, slot] = row
