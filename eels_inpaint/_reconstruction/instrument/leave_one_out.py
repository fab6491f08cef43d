"""Predict each measurement from its neighbours, by leave-one-out ordinary kriging.

The prediction of the target at position x is a weighted sum of its nearest other measurements,

    ŷ(x) = Σⱼ wⱼ(x) yⱼ,   Σⱼ wⱼ = 1,   (K + τ I) w = k(x) + μ 1.

K and k are Matérn 5/2 covariances, τ is the nugget (the noise), and the Lagrange multiplier μ makes the
weights sum to one. Differentiating k gives the weights of the gradient ∇ŷ. The weights depend on the
positions alone, so they are returned as sparse matrices that serve every component of the spectra.

This is much plainer than the solver in `solvers/gp`, since the calibration has to repeat it many times.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from ..._utils.threads import slices, thread_count, thread_map
from ..._utils.types import TINY, Array

_NEIGHBOURS = 16  # farther ones are screened by these, and the cost grows with the cube of their number
#: The length scales to choose from, in units of the usual distance to the fourth neighbour.
_LENGTHS = 2.0 ** np.arange(-1, 4)
#: The nuggets to choose from, in units of the variogram at that distance.
_NUGGETS = 4.0 ** np.arange(-6, 3)
_TUNING_TARGETS = 1000  # enough to rank kernels that differ by a factor of two
_WORTH_A_STEP = 0.99  # the tuning stops when the squared error falls by less than 1 %
# This fraction of the mean gradient energy is added in every direction, so that a flat region stays
# isotropic.
_ISOTROPIC_FLOOR = 0.02
_BLOCK = 512  # targets that are solved together


class Smoother(NamedTuple):
    """A Matérn 5/2 kernel, by its indices in `_LENGTHS` and `_NUGGETS`."""

    length: int = 2
    nugget: int = 4

    def neighbours(self) -> list["Smoother"]:
        """The kernels that differ from this one by one step in its nugget or in its length."""
        steps = [
            self._replace(nugget=self.nugget + 1),
            self._replace(nugget=self.nugget - 1),
            self._replace(length=self.length + 1),
            self._replace(length=self.length - 1),
        ]
        return [s for s in steps if 0 <= s.length < len(_LENGTHS) and 0 <= s.nugget < len(_NUGGETS)]


class Weights(NamedTuple):
    """Matrices of shape (targets, measurements), for the prediction and for its slopes along y and x."""

    value: sparse.csr_array
    slopes: tuple[sparse.csr_array, sparse.csr_array]


class LeaveOneOutKriging:
    """The nearest other measurements of some targets, and weights on those.

    Parameters
    ----------
    places : (measurements, 2) the positions, in the same unit along y and x
    targets : the rows of the measurements to predict
    pixels : the number of pixels in the field
    count : how many neighbours to find for each target
    """

    def __init__(self, places: Array, targets: Array, pixels: int, count: int = _NEIGHBOURS) -> None:
        self.places = places
        self.targets = targets
        #: (targets, count) the rows of each target's neighbours, the nearest first.
        self.rows = _nearest_others(places, targets, pixels, count)
        fourth = self.rows[:, min(3, self.rows.shape[1] - 1)]
        distances = np.linalg.norm(places[fourth] - places[targets], axis=1)
        #: The usual distance to the fourth neighbour, and at least a pixel.
        self.neighbour_distance = max(float(np.median(distances)), 1.0)
        #: (targets, 2, 2) symmetric maps of the plane, under which each target's kernel is isotropic.
        self._warp: Array | None = None

    def steer(self, gradients: Array, nearby: Array, exponent: float) -> None:
        """Stretch each target's kernel along the local edge, which the structure tensor shows.

        `gradients` is (targets, 2, components), and `nearby` (targets, k) has the targets over which the
        tensor is averaged. An `exponent` of 0 leaves the kernels isotropic. They keep their area.
        """
        structure_tensor = (gradients @ gradients.transpose(0, 2, 1))[nearby].mean(axis=1)
        energies, axes = np.linalg.eigh(structure_tensor)
        energies = energies.clip(0) + _ISOTROPIC_FLOOR * energies.mean() + TINY
        geometric_mean = np.sqrt(energies).prod(axis=1, keepdims=True)
        stretches = (energies / geometric_mean) ** exponent
        self._warp = axes * stretches[:, None] @ axes.transpose(0, 2, 1)

    def weights(self, smoother: Smoother) -> Weights:
        blocks = slices(len(self.rows), _BLOCK)
        solved = np.concatenate(list(thread_map(lambda block: self._solve(smoother, block), blocks)))
        value, along_y, along_x = (self._as_matrix(solved[..., column]) for column in range(3))
        return Weights(value, (along_y, along_x))

    def mean(self, count: int) -> sparse.csr_array:
        """The (targets, measurements) matrix that takes the plain mean of the nearest `count` neighbours."""
        count = min(count, self.rows.shape[1])
        return self._as_matrix(np.full((len(self.rows), count), 1 / count))

    def contrast(self, count: int) -> sparse.csr_array:
        """The (targets, measurements) matrix for each target less the mean of its nearest neighbours."""
        return sparse.eye_array(len(self.places), format="csr")[self.targets] - self.mean(count)

    def tuned(self, start: Smoother, values: Array) -> Smoother:
        """The kernel that best predicts (measurements, components) `values`, by descent from `start`."""
        some = slice(None, None, int(np.ceil(len(self.rows) / _TUNING_TARGETS)))
        of_neighbours = values[self.rows[some, :_NEIGHBOURS]]
        of_targets = values[self.targets[some]]

        def squared_error(smoother: Smoother) -> float:
            predicted = np.einsum("nk,nkc->nc", self._solve(smoother, some)[..., 0], of_neighbours)
            return float(np.sum((predicted - of_targets) ** 2))

        best = start
        errors = {start: squared_error(start)}
        while True:
            untried = [smoother for smoother in best.neighbours() if smoother not in errors]
            errors.update(zip(untried, thread_map(squared_error, untried), strict=True))
            leader = min(errors, key=errors.__getitem__)
            if leader == best or errors[leader] > _WORTH_A_STEP * errors[best]:
                return best
            best = leader

    def _as_matrix(self, weights: Array) -> sparse.csr_array:
        """The sparse matrix of (targets, k) weights on each target's nearest k neighbours."""
        count = weights.shape[1]
        row_starts = count * np.arange(len(self.rows) + 1)
        return sparse.csr_array(
            (weights.ravel(), self.rows[:, :count].ravel(), row_starts),
            shape=(len(self.rows), len(self.places)),
        )

    def _solve(self, smoother: Smoother, block: slice) -> Array:
        """(targets, neighbours, 3) the kriging weights of the value and of its slopes along y and x."""
        length = _LENGTHS[smoother.length] * self.neighbour_distance
        offsets = self.places[self.rows[block, :_NEIGHBOURS]] - self.places[self.targets[block], None]
        offsets = offsets / length
        if self._warp is not None:
            offsets = offsets @ self._warp[block]
        y = offsets[..., 0]
        x = offsets[..., 1]

        variogram_at_fourth = 1 - _matern_5_2(np.array(1 / _LENGTHS[smoother.length]))
        covariance = _covariance_between(y, x, nugget=_NUGGETS[smoother.nugget] * variogram_at_fourth)

        # The right-hand sides: k, its two derivatives by the target's position, and ones for the constraint.
        distance = np.hypot(y, x)
        derivative = (1 + distance) * np.exp(-distance) / (3 * length)
        sides = np.stack([_matern_5_2(distance), y * derivative, x * derivative, np.ones_like(y)], axis=-1)
        solved = np.linalg.solve(covariance, sides)
        simple_kriging = solved[..., :3]
        of_constraint = solved[..., 3:]

        # The weights of the value must sum to one, and those of a slope to zero.
        multipliers = ([1, 0, 0] - simple_kriging.sum(axis=1)) / of_constraint.sum(axis=1)
        weights = simple_kriging + of_constraint * multipliers[:, None]
        if self._warp is not None:
            weights[..., 1:] = weights[..., 1:] @ self._warp[block]
        return weights


def _nearest_others(places: Array, targets: Array, pixels: int, count: int) -> Array:
    """(targets, count) the rows of the measurements that are nearest to each target, itself left out."""
    sources = np.arange(len(places))
    # With many passes, all neighbours would lie in the target's own pixel, and show no gradient.
    most_sources = max(pixels, 2 * count)
    if len(places) > most_sources:
        sources = np.random.default_rng(0).permutation(sources)[:most_sources]
    count = min(count, len(sources) - 1)

    tree = spatial.cKDTree(places[sources])
    nearest = sources[tree.query(places[targets], count + 1, workers=thread_count())[1]]
    past_the_target = np.cumsum(nearest[:, :count] == targets[:, None], axis=1)
    return np.take_along_axis(nearest, np.arange(count) + past_the_target, axis=1)


def _covariance_between(y: Array, x: Array, nugget: Array) -> Array:
    """(targets, k, k) K + τI, for neighbours at (targets, k) coordinates in units of the length scale."""
    targets, count = y.shape
    first, second = np.triu_indices(count, 1)
    of_pairs = _matern_5_2(np.sqrt((y[:, first] - y[:, second]) ** 2 + (x[:, first] - x[:, second]) ** 2))
    covariance = np.full((targets, count, count), 1 + nugget)
    covariance[:, first, second] = of_pairs
    covariance[:, second, first] = of_pairs
    return covariance


def _matern_5_2(distance: Array) -> Array:
    """The Matérn 5/2 correlation, (1 + r + r²/3) exp(−r)."""
    return (1 + distance * (1 + distance / 3)) * np.exp(-distance)
