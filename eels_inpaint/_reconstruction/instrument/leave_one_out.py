"""Predict each measurement from the others, with one plain kernel, as weights that can be reused."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from ..._utils.threads import slices, thread_count, thread_map
from ..._utils.types import TINY, Array

_NEIGHBOURS = 16
_LENGTHS = 2.0 ** np.arange(-1, 4)  # in distances to the fourth neighbour
_NUGGETS = 4.0 ** np.arange(-6, 3)  # over the variogram at that distance
_QUIET = 0.02  # of the mean gradient energy: a region with less has no direction
_TUNING_TARGETS = 1000
_MOST_PER_PIXEL = 1.0  # denser measurements, as from many passes, would not reach past their own pixel


class Smoother(NamedTuple):
    """A Matérn 5/2 kernel, by its place on the two ladders above."""

    length: int = 2
    nugget: int = 4


class Weights(NamedTuple):
    """Matrices of shape (targets, measurements), for the prediction and its slopes along y and x."""

    value: sparse.csr_array
    slopes: tuple[sparse.csr_array, sparse.csr_array]


class LeaveOneOutKriging:
    """The nearest other measurements of each target."""

    def __init__(self, places: Array, targets: Array, pixels: int, count: int = _NEIGHBOURS) -> None:
        sources = np.arange(len(places))
        if len(places) > max(_MOST_PER_PIXEL * pixels, 2 * count):
            sources = np.random.default_rng(0).permutation(sources)[
                : max(int(_MOST_PER_PIXEL * pixels), 2 * count)
            ]
        count = min(count, len(sources) - 1)
        tree = spatial.cKDTree(places[sources])
        rows = sources[tree.query(places[targets], count + 1, workers=thread_count())[1]]
        pick = np.arange(count) + np.cumsum(rows[:, :count] == targets[:, None], axis=1)
        self.places, self.targets, self.rows = places, targets, np.take_along_axis(rows, pick, 1)
        fourth = places[self.rows[:, min(3, count - 1)]] - places[targets]
        self.reach = max(float(np.median(np.linalg.norm(fourth, axis=1))), 1.0)
        #: (targets, 2, 2) symmetric maps of the plane, under which each target's kernel is round.
        self.warp: Array | None = None

    def steer(self, slopes: Array, near: Array, stretch: float) -> None:
        """Draw the kernels out along edges, which the (targets, 2, k) `slopes` at the targets `near` show."""
        tensor = (slopes @ slopes.transpose(0, 2, 1))[near].mean(axis=1)
        energy, axes = np.linalg.eigh(tensor)
        energy = energy.clip(0) + _QUIET * energy.mean() + TINY
        factors = (energy / np.sqrt(energy).prod(axis=1, keepdims=True)) ** stretch
        self.warp = axes * factors[:, None] @ axes.transpose(0, 2, 1)

    def weights(self, smoother: Smoother) -> Weights:
        blocks = slices(len(self.rows), 512)
        solved = np.concatenate(list(thread_map(lambda block: self._solve(smoother, block), blocks)))
        value, along_y, along_x = (self.matrix(solved[..., column]) for column in range(3))
        return Weights(value, (along_y, along_x))

    def matrix(self, weights: Array) -> sparse.csr_array:
        """From weights on the first few neighbours."""
        count = weights.shape[1]
        return sparse.csr_array(
            (weights.ravel(), self.rows[:, :count].ravel(), count * np.arange(len(self.rows) + 1)),
            shape=(len(self.rows), len(self.places)),
        )

    def mean(self, count: int) -> sparse.csr_array:
        count = min(count, self.rows.shape[1])
        return self.matrix(np.full((len(self.rows), count), 1 / count))

    def tuned(self, start: Smoother, values: Array) -> Smoother:
        """Walk along both ladders for as long as the predictions of `values` improve."""
        some = slice(None, None, -(-len(self.rows) // _TUNING_TARGETS))
        known, truth = values[self.rows[some, :_NEIGHBOURS]], values[self.targets[some]]

        def error(smoother: Smoother) -> float:
            predicted = np.einsum("nk,nkc->nc", self._solve(smoother, some)[..., 0], known)
            return float(np.sum((predicted - truth) ** 2))

        errors, best = {start: error(start)}, start
        while True:
            steps = [
                Smoother(best.length + a, best.nugget + b) for a, b in ((0, 1), (0, -1), (1, 0), (-1, 0))
            ]
            new = [
                s
                for s in steps
                if s not in errors and 0 <= s.length < len(_LENGTHS) and 0 <= s.nugget < len(_NUGGETS)
            ]
            errors |= zip(new, thread_map(error, new), strict=True)
            if errors[leader := min(errors, key=errors.__getitem__)] > 0.99 * errors[best] or leader == best:
                return best
            best = leader

    def _solve(self, smoother: Smoother, block: slice) -> Array:
        """Ordinary kriging, of the value and of its two slopes: weights of shape (targets, neighbours, 3)."""
        length = _LENGTHS[smoother.length] * self.reach
        offsets = (
            self.places[self.rows[block, :_NEIGHBOURS]] - self.places[self.targets[block], None]
        ) / length
        if self.warp is not None:
            offsets = offsets @ self.warp[block]
        y, x = offsets[..., 0], offsets[..., 1]
        first, second = np.triu_indices(y.shape[1], 1)
        covariance = np.ones((len(y), y.shape[1], y.shape[1]))
        covariance[:, first, second] = covariance[:, second, first] = _matern(
            np.sqrt((y[:, first] - y[:, second]) ** 2 + (x[:, first] - x[:, second]) ** 2)
        )
        nugget = _NUGGETS[smoother.nugget] * (1 - _matern(np.array(1 / _LENGTHS[smoother.length])))
        covariance.reshape(len(y), -1)[:, :: y.shape[1] + 1] += nugget
        distance = np.hypot(y, x)
        pull = (1 + distance) * np.exp(-distance) / (3 * length)
        solved = np.linalg.solve(
            covariance, np.stack([_matern(distance), y * pull, x * pull, np.ones_like(y)], axis=-1)
        )
        simple, level = solved[..., :3], solved[..., 3:]
        weights = simple + level * (([1, 0, 0] - simple.sum(axis=1)) / level.sum(axis=1))[:, None]
        if self.warp is not None:
            weights[..., 1:] = weights[..., 1:] @ self.warp[block]
        return weights


def _matern(distance: Array) -> Array:
    return (1 + distance * (1 + distance / 3)) * np.exp(-distance)
