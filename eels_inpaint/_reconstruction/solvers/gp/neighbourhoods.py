"""One set of measurements, and which of them lie about each place where a prediction is wanted."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, spatial

from ...._utils.threads import slices, thread_map
from ...._utils.types import Array
from ..base import Problem
from ..grid import sampling_matrix
from .nearest import NearestMeasurements

NEIGHBOURS = 24
_COLUMNS_AT_ONCE = 8  # to bound the temporary arrays
_PROBED = 3000  # measurements, to tell whether they lie in lines
_LOCAL_NEIGHBOURS = 16  # in a local mean
_RANDOM_GAP = 1.4  # the mean distance from a gap to a sample in a random scan of 20 %, in pixels
_LEAST_REACH = 0.6  # on dense scans, shorter kernels would not see the next pixel
# By chance alone a local mean of squares is often 70 % high, and a single square 12 times.
_CHANCE_EXCESS_OF_MEAN = 0.7
_CHANCE_FACTOR_OF_ONE = 12


def usual_reach(mask: Array, spacing: tuple[float, float]) -> float:
    """The scale of the gaps: about 1 for a random scan of a fifth of the pixels."""
    gaps = ndimage.distance_transform_edt(~mask, sampling=spacing)[~mask]
    if not len(gaps):
        return _LEAST_REACH
    return max(_LEAST_REACH, float(np.mean(np.minimum(gaps, 3 * np.median(gaps)))) / _RANDOM_GAP)


class Neighbourhoods:
    """The measurements of a problem, and the sites that are predicted from them.

    The first sites are the pixels. Where measurements lie off the pixels' centres, their own positions
    follow, and then those of the `held` ones. No site has its own pixel's measurement as a neighbour.
    """

    def __init__(
        self,
        problem: Problem,
        group_of: Array,
        reach: float,
        held: Array | None = None,
        held_offsets: Array | None = None,
    ) -> None:
        self.problem, self.group_of, self.reach = problem, group_of, reach
        size, self.pixels = problem.mask.size, np.flatnonzero(problem.mask)
        self.own, self.held = self.pixels, np.empty(0, int) if held is None else held
        self._pixel_of, self._offsets = np.arange(size), np.empty((0, 2))
        if problem.offsets is not None:
            self._pixel_of = np.concatenate([self._pixel_of, self.pixels, self.held])
            self._offsets = np.vstack([problem.offsets, *([] if held_offsets is None else [held_offsets])])
            self.own, self.held = np.split(np.arange(size, len(self._pixel_of)), [len(self.pixels)])
        self.everywhere = np.arange(len(self._pixel_of))
        #: First estimates of the leading maps, by name, for kernels to steer by.
        self.pilots: dict[str, Array] = {}
        #: Whole maps that one predictor leaves for another, or for its own next call.
        self.kept: dict[str, Any] = {}
        self._remembered: dict[Hashable, Any] = {}

    def positions(self, sites: Array) -> Array:
        """As (y, x), in pixels."""
        result = np.column_stack(np.divmod(self._pixel_of[sites], self.problem.mask.shape[1])).astype(float)
        if len(self._offsets):
            off_grid = sites >= self.problem.mask.size
            result[off_grid] += self._offsets[sites[off_grid] - self.problem.mask.size]
        return result

    def places(self, sites: Array) -> Array:
        """As (y, x), in units of the pixel's smaller side."""
        return self.positions(sites) * self.problem.spacing

    @cached_property
    def points(self) -> Array:
        return self.places(self.own)

    def as_maps(self, values: Array) -> Array:
        """Values at every site, as maps of shape (columns, ny, nx)."""
        return values[: self.problem.mask.size].T.reshape(-1, *self.problem.mask.shape)

    def read(self, flat: Array, sites: Array) -> Array:
        """Values given for each pixel, at these sites: interpolated where they are off the grid."""
        result = flat[self._pixel_of[sites]]
        if len(self._offsets) and (off_grid := sites >= len(flat)).any():
            result[off_grid] = (
                sampling_matrix(self.positions(sites[off_grid]), self.problem.mask.shape) @ flat
            )
        return result

    def read_nearest(self, flat: Array, sites: Array) -> Array:
        """The same for slow or positive fields, which need no interpolation and must not overshoot."""
        return flat[self._pixel_of[sites]]

    def remember(self, key: Hashable, sites: Array, make: Callable[[], Any]) -> Any:
        """Only the few held sites are worth keeping between the predictors of a search."""
        if sites is not self.held:
            return make()
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    @cached_property
    def neighbours(self) -> Array:
        """For every site, rows of the measurements about it, the most useful first."""
        points = self.points
        problem, count = self.problem, min(NEIGHBOURS, len(points) - 1)
        # Where samples lie along lines, the nearest ones would all be on one side of a gap.
        second = spatial.cKDTree(points).query(points[:: -(-len(points) // _PROBED)], 3)[0][:, 2]
        in_lines = min(problem.mask.shape) > 1 and second.mean() < self.reach
        pool = min(5 * count if in_lines else count, len(points) - 1)
        nearest = NearestMeasurements(
            problem.mask, points, problem.spacing, pool, problem.offsets is not None
        )
        result = np.empty((len(self.everywhere), count), np.int32)

        def search(block: slice) -> None:
            targets = self.places(self.everywhere[block])
            rows = nearest.of(targets, self._pixel_of[block])
            if in_lines:
                offsets = points[rows] - targets[:, None]
                rows = np.take_along_axis(rows, _all_round(offsets, np.linalg.norm(offsets, axis=-1)), 1)
            result[block] = rows[:, :count]

        list(thread_map(search, slices(len(result), 4096)))
        return result

    def gap_size(self, sites: Array) -> Array:
        """A distance to the other measurements, in units of the reach, in which the nearest counts most."""
        near = self.points[self.neighbours[sites, :4]] - self.places(sites)[:, None]
        return np.sum(np.maximum(np.sum(near**2, axis=-1), 1e-6) ** -2, axis=1) ** -0.25 / self.reach

    def local_mean(self, values: Array, sites: Array, include: Array | None = None) -> Array:
        """The mean of per-measurement `values` about each site, the nearest counting most."""
        count = min(_LOCAL_NEIGHBOURS, self.neighbours.shape[1])
        weights = 1 / (4 + np.arange(count + 1))
        total = 0.0 if include is None else weights[0] * include
        for rank in range(count):
            total = total + weights[rank + 1] * values[self.neighbours[sites, rank]]
        return total / weights[int(include is None) :].sum()

    def _prediction_share(self, miss: Array, noise: Array) -> Array:
        """How far each measurement should give way to what its neighbours predict for it.

        Where predictions miss by no more than the noise they replace the measurement; where they miss
        by far more, as at a particle of one pixel, the measurement stands.
        """
        squares = miss**2
        expected = np.maximum(
            self.local_mean(squares, self.own, include=squares) - _CHANCE_EXCESS_OF_MEAN * noise,
            squares / _CHANCE_FACTOR_OF_ONE,
        )
        return np.divide(noise, np.maximum(expected, noise), out=np.zeros_like(noise), where=noise > 0)

    @cached_property
    def closeness(self) -> Array:
        """(measured, 1) how much of a miss at a measurement's position also holds at its pixel's centre."""
        if self.problem.offsets is None:
            return np.ones((len(self.pixels), 1))
        apart = np.linalg.norm(self.problem.offsets * self.problem.spacing, axis=1)
        return np.exp(-((apart / (self.reach * self.gap_size(self.own))) ** 2))[:, None]

    def at_measured_pixels(self, values: Array, components: Array | None = None) -> tuple[Array, Array]:
        """`values` there, once each measurement has corrected its own; and the share left to `values`."""
        problem, corrected = self.problem, values[self.pixels]
        left = np.empty_like(corrected)
        components = np.arange(values.shape[1]) if components is None else components
        for part in slices(len(components), _COLUMNS_AT_ONCE):
            miss = problem.values[:, components[part]] - values[self.own, part]
            noise = np.outer(problem.level, problem.noise[components[part]])
            taken = (1 - self._prediction_share(miss, noise)) * self.closeness
            corrected[:, part] += taken * miss
            left[:, part] = 1 - taken
        return corrected, left


def _all_round(offsets: Array, distance: Array) -> Array:
    """An order of neighbours in which each direction's later ones count as farther away."""
    octant = np.round(np.arctan2(offsets[..., 0], offsets[..., 1]) * (4 / np.pi)).astype(int) % 8
    cost = distance.copy()
    for direction in range(8):
        inside = octant == direction
        cost[inside] *= 1 + 0.5 * (np.cumsum(inside, axis=1)[inside] - 1)
    return np.argsort(cost, axis=1, kind="stable")
