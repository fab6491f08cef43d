"""A predictor that learns from similar patches elsewhere in the map, for lattices with defects.

One power spectrum makes every unit cell alike, and so paints atoms into vacancies. Here the patches of a
first estimate are sorted into kinds, and each kind's mean and covariance are the prior of its patches.
Each patch then follows its own measured pixels, in the ways in which its kind varies.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse, spatial

from ...._utils.threads import slices, thread_map
from ...._utils.types import Array
from ..base import Problem
from ..grid import sampling_matrix
from .lattice import LearnedSpectrum, lattice_maps
from .neighbourhoods import Neighbourhoods
from .patch_posterior import add_kinds
from .predictor import Prediction
from .sites import lattice_period
from .steering import blur

if TYPE_CHECKING:
    from .search import Search

_SIDES = (6, 8, 12, 16, 24)
_PERIODS_IN_A_PATCH = 1.7
_EXTRA_NOISE = (0.001, 0.03, 0.1)  # of a map's variance: scan noise, and all that an image does not tell of
_DEFECTS = (0.0, 0.06)
_ROUNDS = (1, 3, 5)  # later ones sharpen defects, and overfit noise
_MAY_TRAIL_BY = 0.8  # in the log of the error: where the lattice model is farther behind, this will not help
_MOST_KINDS, _EXAMPLES_PER_KIND, _MOST_EXAMPLES = 96, 70, 16_000
_NEARLY_AS_GOOD = 0.05
_SORTING_STEPS = 4
_SORTED_BY = 3  # components
_MOST_COMPONENTS = 8
_LEAST_CLARITY = 0.1  # signal over noise, of a component that can show a defect
_SMOOTH_SHARE = 0.005  # of a map's variance, for what no example showed
_SMOOTH_LENGTH, _ATOM_LENGTH = 0.25, 0.2  # in patch sides


class Patches(NamedTuple):
    """A `Predictor`."""

    side: int
    extra_noise: float = _EXTRA_NOISE[0]
    #: The variance of an atom's height, beyond what the examples show. It lets one pixel empty a site.
    defects: float = _DEFECTS[1]
    rounds: int = 1

    @property
    def leaves_out(self) -> bool:
        return False

    def predict(
        self, neighbourhoods: Neighbourhoods, sites: Array, groups: Array | None = None
    ) -> Prediction:
        problem, start = neighbourhoods.problem, lattice_maps(neighbourhoods)
        # The search asks for more and more rounds of one setting, so it goes on from the last.
        key, done, maps, variance = neighbourhoods.kept.get("patches", (None, 0, start, None))
        if key != self._replace(rounds=0) or done > self.rounds:
            done, maps = 0, start
        if (tiling := neighbourhoods.kept.get(f"tiling {self.side}")) is None:
            tiling = neighbourhoods.kept[f"tiling {self.side}"] = _Tiling(problem, self.side, start)
        for number in range(done + 1, self.rounds + 1):
            kinds = tiling.first_kinds if number == 1 else tiling.kinds(maps)
            maps, variance = self._refine(
                problem, tiling, kinds, maps, problem.want_errors and number in _ROUNDS
            )
        neighbourhoods.kept["patches"] = self._replace(rounds=0), self.rounds, maps, variance
        values = neighbourhoods.read(maps.reshape(len(maps), -1).T, sites)
        if not problem.want_errors:
            return Prediction(values)
        # Where it departs from the perfect lattice there is a defect, of a depth that is less sure.
        departure = blur((maps - start) ** 2, self.side / 12, problem.spacing)
        signs = np.stack([variance, departure], axis=-1).reshape(len(maps), -1, 2).transpose(1, 0, 2)
        return Prediction(values, None, neighbourhoods.read_nearest(signs.astype(np.float32), sites))

    def describe(self, reach: float) -> dict[str, Any]:
        return {"kind": "similar patches", **self._asdict()}

    def _refine(
        self,
        problem: Problem,
        tiling: "_Tiling",
        kinds: tuple[Array, Array],
        maps: Array,
        with_variance: bool,
    ) -> tuple[Array, Array]:
        """One round: better maps, and their posterior variances."""
        (kind_of_example, kind_of), columns, values = kinds, tiling.columns, problem.values
        order = np.argsort(kind_of_example, kind="stable")
        bounds = np.searchsorted(kind_of_example[order], np.arange(kind_of.max() + 2))
        if problem.offsets is not None:
            flat = maps.reshape(len(maps), -1).T
            values = (
                values
                + flat[problem.mask.ravel()]
                - sampling_matrix(problem.positions, problem.mask.shape) @ flat
            )
        distance = tiling.distance
        smooth = _SMOOTH_SHARE * (1 + distance / _SMOOTH_LENGTH) * np.exp(-distance / _SMOOTH_LENGTH)
        one_atom = self.defects * np.exp(-0.5 * (distance / _ATOM_LENGTH) ** 2)

        def posterior(column: int) -> tuple[Array, Array]:
            centre, unit = maps[column].mean(), maps[column].std() or 1.0
            image, noise = np.zeros(problem.mask.shape), np.full(problem.mask.shape, -1.0)
            image[problem.mask] = (values[:, column] - centre) / unit
            noise[problem.mask] = problem.noise[column] * problem.level / unit**2 + self.extra_noise
            examples = tiling.cut(((maps[column] - centre) / unit).astype(np.float32), tiling.examples[order])
            # Atoms are the rarer extreme, and stand on the other.
            low, middle, high = np.quantile(examples[:, 0], [0.05, 0.5, 0.95])
            ground = low if high - middle > middle - low else high
            total, spread = np.zeros_like(image), np.zeros(image.shape if with_variance else (0, 0))
            prior = examples, bounds, smooth, one_atom, np.float32(ground)
            add_kinds(image, noise, tiling.corners, kind_of, tiling.window, prior, total, spread)
            return centre + unit * total / tiling.coverage, unit**2 * (
                spread if with_variance else 0
            ) / tiling.coverage

        refined, variance = maps.copy(), np.zeros(maps.shape, np.float32)
        for column, outcome in zip(columns, thread_map(posterior, columns), strict=True):
            refined[column], variance[column] = outcome
        return refined, variance


class _Tiling:
    """The overlapping patches that cover a map, and a bounded number of examples to learn from."""

    def __init__(self, problem: Problem, side: int, start: Array) -> None:
        shape, order = problem.mask.shape, np.argsort(-problem.signal)[:_MOST_COMPONENTS]
        #: The components that can show a defect.
        self.columns = [
            order[0],
            *(c for c in order[1:] if problem.signal[c] > _LEAST_CLARITY * problem.noise[c]),
        ]
        self.patch = tuple(
            min(max(round(side / step), 2), size) for size, step in zip(shape, problem.spacing, strict=True)
        )
        starts = [
            np.unique(np.r_[0 : size - length : max(length // 4, 1), size - length])
            for size, length in zip(shape, self.patch, strict=True)
        ]
        self.corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2)
        tapers = [np.hanning(length + 2)[1:-1] for length in self.patch]
        self.window = np.outer(*tapers)
        self.coverage = np.outer(
            *(np.convolve(np.bincount(at), taper) for at, taper in zip(starts, tapers, strict=True))
        )
        room = np.array(shape) - self.patch + 1
        drawn = np.random.default_rng(problem.random_state).choice(
            room.prod(), min(room.prod(), _MOST_EXAMPLES), replace=False
        )
        self.examples = np.column_stack(np.divmod(drawn, room[1]))
        cells = np.indices(self.patch).reshape(2, -1).T * problem.spacing
        self.distance = (spatial.distance.cdist(cells, cells) / side).astype(np.float32)
        examples = self._looks(start, self.examples)
        self._centres = examples[: np.clip(len(examples) // _EXAMPLES_PER_KIND, 1, _MOST_KINDS)]
        for _ in range(_SORTING_STEPS - 1):
            self._centres = _moved(self._centres, examples)
        self.first_kinds = self.kinds(start)

    def cut(self, image: Array, corners: Array, step: int = 1) -> Array:
        patches = sliding_window_view(image, self.patch)[..., ::step, ::step]
        return patches[corners[:, 0], corners[:, 1]].reshape(len(corners), -1)

    def _looks(self, maps: Array, corners: Array) -> Array:
        step, leading = max(min(self.patch) // 6, 1), maps[self.columns[:_SORTED_BY]]
        images = (leading - leading.mean(axis=(1, 2), keepdims=True)).astype(np.float32)
        weight = np.sqrt(self.window[::step, ::step].ravel(), dtype=np.float32)
        return np.hstack([self.cut(image, corners, step) * weight for image in images])

    def kinds(self, maps: Array) -> tuple[Array, Array]:
        """That of each example and of each patch, by a further step of k-means on every other pixel."""
        examples = self._looks(maps, self.examples)
        centres = _moved(self._centres, examples)
        of_patches = [
            _nearest(centres, self._looks(maps, self.corners[own]))
            for own in slices(len(self.corners), 32768)
        ]
        return _nearest(centres, examples), np.concatenate(of_patches)


def _nearest(centres: Array, looks: Array) -> Array:
    likeness = looks @ centres.T
    likeness -= np.sum(centres**2, axis=1) / 2
    return likeness.argmax(axis=1)


def _moved(centres: Array, looks: Array) -> Array:
    kinds = _nearest(centres, looks)
    members = sparse.csc_array(
        (np.ones(len(looks), np.float32), kinds, np.arange(len(looks) + 1)), (len(centres), len(looks))
    )
    counts = np.bincount(kinds, minlength=len(centres)).astype(np.float32)[:, None]
    return np.where(counts > 0, members @ looks / np.maximum(counts, 1), centres)


def propose(search: "Search") -> list[Patches]:
    """The settings that do best on the first folds; none unless the map repeats."""
    problem = search.problem
    if (
        search.trailing.get(LearnedSpectrum(), np.inf) > _MAY_TRAIL_BY
        or min(problem.mask.shape) < 2 * _SIDES[0]
    ):
        return []
    period = lattice_period(lattice_maps(search.folds[0])[np.argmax(problem.signal)], problem.spacing)
    if period is None:
        return []
    best = Patches(min(_SIDES, key=lambda side: abs(np.log(side / period / _PERIODS_IN_A_PATCH))))
    for name, values in (("extra_noise", _EXTRA_NOISE), ("defects", _DEFECTS), ("side", _SIDES)):
        best = _climbed(search, best, name, values)
    # A second size sees other neighbourhoods, so its errors partly cancel those of the first.
    others = [
        best._replace(side=side) for side in _SIDES if abs(_SIDES.index(side) - _SIDES.index(best.side)) == 1
    ]
    second = min(others, key=search.trial_score)
    sides = [best.side, second.side][
        : 1 + (search.trial_score(second) < search.trial_score(best) + _NEARLY_AS_GOOD)
    ]
    best = _climbed(search, best, "rounds", _ROUNDS)
    return [best._replace(side=side) for side in sides]


def _climbed(search: "Search", best: Patches, name: str, values: tuple[Any, ...]) -> Patches:
    """With one setting moved along its values, for as long as that helps."""
    start, before = values.index(getattr(best, name)), best
    for ladder in (values[start + 1 :], values[:start][::-1]):
        for value in ladder:
            if search.trial_score(trial := best._replace(**{name: value})) >= search.trial_score(best):
                break
            best = trial
        if best != before:
            break
    return best
