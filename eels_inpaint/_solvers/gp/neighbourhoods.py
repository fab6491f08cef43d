"""One set of measured pixels, and the predictions that kernels make from it."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, spatial

from ..._support.threads import slices, thread_count, thread_map
from ..._support.types import Array
from ..base import Problem
from .kriging import krige
from .steering import blur, edge_metric, structure_tensor

MOST_NEIGHBOURS = 40
_STEERING_COMPONENTS = 4


class Kernel(NamedTuple):
    """A Matérn covariance. Lengths are in units of `Scene.reach`."""

    smoothness: int  # 0, 1, 2 for 1/2, 3/2, 5/2
    length: float
    nuggets: tuple[float, ...]  # one for each group of components
    neighbours: int = 24
    aspect: float = 1.0  # its length along x over that along y: drift and scan lines are not isotropic
    pilot: str = ""  # the estimate that steers it; none for a stationary kernel
    blur: float = 2.5  # of the pilot's structure tensor
    stretch: float = 0.0  # how far it is drawn out along edges
    quiet: float = 0.01  # gradient energy under which a region counts as flat
    adapt: float = 0.0  # how much harder flat regions are denoised
    likeness: float = 0.0  # how much a difference in the pilot adds to the distance
    likeness_blur: float = 2.0


class Prediction(NamedTuple):
    values: Array  # (pixels, components)
    gain: Array  # (pixels, groups) the share of the noise variance that comes through


def usual_reach(mask: Array, spacing: tuple[float, float]) -> float:
    """The scale of the gaps: about 1 for a random scan of a fifth of the pixels."""
    gaps = ndimage.distance_transform_edt(~mask, sampling=spacing)[~mask]
    return max(0.6, float(np.mean(np.minimum(gaps, 3 * np.median(gaps)))) / 1.4) if len(gaps) else 0.6


class Neighbourhoods:
    """A problem, with `held` (flat pixels) as its usual targets. A pixel is never its own neighbour."""

    def __init__(self, problem: Problem, group_of: Array, reach: float, held: Array | None = None) -> None:
        self.problem, self.group_of, self.reach = problem, group_of, reach
        self.pixels = np.flatnonzero(problem.mask)
        self.held = np.arange(problem.mask.size) if held is None else held
        self.pilots: dict[str, Array] = {}
        self._fields: dict[Any, Any] = {}

    def places(self, pixels: Array) -> Array:
        return np.column_stack(np.divmod(pixels, self.problem.mask.shape[1])) * self.problem.spacing

    def as_maps(self, values: Array) -> Array:
        return values.T.reshape(-1, *self.problem.mask.shape)

    @cached_property
    def neighbours(self) -> Array:
        """For every pixel, rows of the measured pixels about it, the most useful first."""
        points = self.places(self.pixels)
        tree, count = spatial.cKDTree(points), min(MOST_NEIGHBOURS, len(points) - 1)
        # Where samples lie along lines, the nearest ones would all be on one side of a gap.
        in_lines = min(self.problem.mask.shape) > 1 and tree.query(points, 3)[0][:, 2].mean() < self.reach
        pool = min(3 * count if in_lines else count, len(points) - 1)
        result = np.empty((self.problem.mask.size, count), np.int32)

        def search(block: slice) -> None:
            targets = self.places(np.arange(block.start, block.stop))
            distance, rows = tree.query(targets, pool + 1)
            pick = np.arange(pool) + (distance[:, :1] == 0)
            distance, rows = np.take_along_axis(distance, pick, 1), np.take_along_axis(rows, pick, 1)
            if in_lines:
                order = _all_round(points[rows] - targets[:, None], distance)
                rows = np.take_along_axis(rows, order, 1)
            result[block] = rows[:, :count]

        list(thread_map(search, slices(len(result), 2048)))
        return result

    def jobs(
        self, kernel: Kernel, pixels: Array | None = None, values: Array | None = None
    ) -> tuple[list[Callable[[], None]], Prediction]:
        """Calls that fill in a prediction at `pixels` or the held ones, of `values` or the problem's."""
        usual = pixels is None
        pixels = self.held if pixels is None else pixels
        group_of = self.group_of if values is None else np.zeros(values.shape[1], int)
        values = np.ascontiguousarray(self.problem.values if values is None else values)
        targets, points = self.places(pixels), self.places(self.pixels)
        metric, nugget_scale = np.tile([1.0, 0.0, 1.0], (len(pixels), 1)), np.ones(len(pixels))
        if kernel.pilot:
            tensor, energy, at_targets, at_points = self._structure(kernel, pixels, usual)
            metric = edge_metric(tensor, kernel.stretch, kernel.quiet)
            nugget_scale = (energy + 0.002) ** -kernel.adapt
            if kernel.likeness:
                targets = np.hstack([targets, kernel.likeness * at_targets])
                points = np.hstack([points, kernel.likeness * at_points])
        metric *= [kernel.aspect, 1.0, 1 / kernel.aspect]
        metric /= (kernel.length * self.reach) ** 2
        out = Prediction(
            np.zeros((len(pixels), values.shape[1])), np.zeros((len(pixels), len(kernel.nuggets)))
        )
        neighbours, nuggets = self.neighbours, np.array(kernel.nuggets)

        def run(block: slice) -> None:
            near = np.ascontiguousarray(neighbours[pixels[block], : kernel.neighbours])
            krige(
                targets[block], near, metric[block], nugget_scale[block], points, self.problem.level, values,
                group_of, nuggets, kernel.smoothness, out.values[block], out.gain[block],
            )  # fmt: skip

        step = min(8192, max(256, -(-len(pixels) // thread_count())))
        return [partial(run, block) for block in slices(len(pixels), step)], out

    def predict(self, kernel: Kernel, pixels: Array | None = None, values: Array | None = None) -> Prediction:
        jobs, out = self.jobs(kernel, pixels, values)
        run_all(jobs)
        return out

    def add_pilot(self, name: str, kernel: Kernel) -> None:
        """Estimate the leading maps with `kernel`, for later kernels to steer by."""
        problem = self.problem
        leading = np.argsort(-problem.signal)[:_STEERING_COMPONENTS]
        nuggets = np.where(
            np.isin(np.arange(len(kernel.nuggets)), self.group_of[leading]), kernel.nuggets, -1.0
        )
        values = self.predict(
            kernel._replace(nuggets=tuple(nuggets), neighbours=min(kernel.neighbours, 24)),
            np.arange(problem.mask.size),
        ).values
        values[self.pixels] = self.update(values[self.pixels])[0]
        # Halfway to equal weight, so that weak components show their edges too.
        self.pilots[name] = self.as_maps(
            values[:, leading] / np.maximum(problem.signal[leading], 1e-300) ** 0.25
        )

    def update(self, predicted: Array) -> tuple[Array, Array]:
        """Combine each measurement with what its neighbours predict. Also returns the prediction's share.

        Where predictions miss by no more than the noise they replace the measurement; where they miss
        by far more, as at a particle of one pixel, the measurement stands.
        """
        miss = self.problem.values - predicted
        noise = np.outer(self.problem.level, self.problem.noise)
        # By chance alone, a mean of so few squares is often 70 % high, and a single one 12 times.
        expected = np.maximum(
            self.local_mean(miss**2, self.pixels, include=miss**2) - 0.7 * noise, miss**2 / 12
        )
        share = np.divide(noise, np.maximum(expected, noise), out=np.zeros_like(noise), where=noise > 0)
        return self.problem.values - share * miss, share

    def local_mean(self, values: Array, pixels: Array, include: Array | None = None) -> Array:
        """The mean of per-measurement `values` about each pixel, the nearest counting most."""
        count = min(16, self.neighbours.shape[1])
        weights = 1 / (4 + np.arange(count + 1))
        total = 0.0 if include is None else weights[0] * include
        for rank in range(count):
            total = total + weights[rank + 1] * values[self.neighbours[pixels, rank]]
        return total / weights[int(include is None) :].sum()

    def _structure(self, kernel: Kernel, pixels: Array, usual: bool) -> tuple[Array, ...]:
        """The pilot's tensor and energy at `pixels`, and its blurred values there and where measured."""
        pilot, spacing = self.pilots[kernel.pilot], self.problem.spacing

        def tensor(width: float) -> Array:
            return structure_tensor(pilot, width * self.reach, spacing)[pixels]

        def features(width: float) -> tuple[Array, Array]:
            flat = blur(pilot, width * self.reach, spacing).reshape(len(pilot), -1).T
            flat = flat / (np.sqrt(flat.var(axis=0).sum()) or 1.0)
            return flat[pixels], flat[self.pixels]

        def field(make: Callable[[float], Any], width: float) -> Any:
            # Only the few held pixels are worth keeping between the kernels of a search.
            if not usual or len(pixels) == self.problem.mask.size:
                return make(width)
            key = (kernel.pilot, make.__name__, width)
            if key not in self._fields:
                self._fields[key] = make(width)
            return self._fields[key]

        energy = field(tensor, 1.25)[:, [0, 2]].sum(axis=1)
        return field(tensor, kernel.blur), energy, *field(features, kernel.likeness_blur)


def run_all(jobs: list[Callable[[], None]]) -> None:
    list(thread_map(lambda job: job(), jobs))


def _all_round(offsets: Array, distance: Array) -> Array:
    """An order of neighbours in which each direction's later ones count as farther away."""
    octant = np.round(np.arctan2(offsets[..., 0], offsets[..., 1]) * (4 / np.pi)).astype(int) % 8
    cost = distance.copy()
    for direction in range(8):
        inside = octant == direction
        cost[inside] *= 1 + 0.5 * (np.cumsum(inside, axis=1)[inside] - 1)
    return np.argsort(cost, axis=1, kind="stable")
