"""A predictor that learns from similar patches elsewhere in the map, for lattices with defects.

One power spectrum makes every unit cell alike, and so paints atoms into vacancies. Here the prior is a
mixture of Gaussians over small square patches, much as in the piecewise linear estimator of Yu, Sapiro and
Mallat (2012). It starts from the maps of the learned spectrum, and each round has three steps.

1. The patches of the present maps are clustered by k-means. In a lattice, a cluster is the patches that lie
   alike in the unit cell.
2. A cluster's patches give its mean m and covariance. Two terms are added for changes that none showed:

       C = sample covariance + a ρ(r / ℓ₁) + δ (m − m₀)(m − m₀)ᵀ exp(−r² / 2ℓ₂²),

   where r is the distance between two pixels. The first is any smooth change, with the Matérn 3/2
   correlation ρ. The second lets each atom change its height above the background m₀, independently of the
   other atoms. So one measurement can empty a site.
3. Each patch is conditioned on its own measured pixels (`patch_posterior.py`). The overlapping patches are
   then averaged under a Hann window.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse, spatial

from ...._utils.threads import slices, thread_map
from ...._utils.types import Array
from ..base import Problem
from ..grid import blur, sampling_matrix
from .blend import Prediction
from .lattice import lattice_maps
from .lattice_detection import lattice_period
from .neighbourhoods import Neighbourhoods
from .patch_posterior import add_cluster_posteriors

# The values that each setting of `Patches` may take. Held-out pixels choose among them.
_SIDES = (6, 8, 12, 16, 24)
_EXTRA_NOISE = (0.001, 0.03, 0.1)
_DEFECTS = (0.0, 0.06)
_ROUNDS = (1, 3, 5)
# The search for the side starts at so many periods, at which a patch holds a site and its neighbours.
_PERIODS_IN_A_PATCH = 1.7
# A second side joins the blend's candidates if its score, the log of its error, is within this of the best.
_NEARLY_AS_GOOD = 0.05

# More clusters resolve the place in the unit cell more finely, but leave each fewer patches to learn from.
_MOST_CLUSTERS = 96
_EXAMPLES_PER_CLUSTER = 70
# So many patches cover each pixel along each axis. Averaging more of them lowers the error a little.
_OVERLAP = 4
# These bound the time: the patches that are learned from, the steps of k-means, the components and the pixels
# a side by which patches are compared, and the components that are refined.
_MOST_EXAMPLES = 16_000
_KMEANS_STEPS = 4
_CLUSTERED_COMPONENTS = 3
_COMPARED_PIXELS = 6
_MOST_COMPONENTS = 8
_PATCHES_AT_ONCE = 32768
# A component with a lower ratio of signal to noise variance cannot show a single defect, and is not refined.
_LEAST_SNR = 0.1

# a, as a fraction of a map's variance. It is small, so that it matters only where the examples allow nothing.
_SMOOTH_VARIANCE = 0.005
# ℓ₁ and ℓ₂, in patch sides. ℓ₂ is about a third of a period: it spans one atom, and not the next.
_SMOOTH_LENGTH = 0.25
_ATOM_LENGTH = 0.2


class _Refinement(NamedTuple):
    """The maps after some rounds, with their posterior variances. Both are (components, ny, nx)."""

    model: "Patches"
    maps: Array
    variances: Array


class Patches(NamedTuple):
    """The settings of the patch model. It is a `Predictor`."""

    side: int  # in units of the pixel's smaller side
    #: Added to the noise, as a fraction of a map's variance: scan noise, and the unknown noise of an image.
    extra_noise: float = _EXTRA_NOISE[0]
    #: δ, the variance of an atom's relative height, beyond what the examples show.
    defects: float = _DEFECTS[1]
    #: Further rounds sharpen the defects, but begin to fit the noise.
    rounds: int = 1

    @property
    def leaves_out(self) -> bool:
        """Each patch is conditioned on all its measurements."""
        return False

    def predict(
        self, neighbourhoods: Neighbourhoods, sites: Array, groups: Array | None = None
    ) -> Prediction:
        """Read the refined maps at these sites. All groups are solved together."""
        problem = neighbourhoods.problem
        _, maps, variances = self._run_rounds(neighbourhoods)
        values = neighbourhoods.read(maps.reshape(len(maps), -1).T, sites)
        if not problem.want_errors:
            return Prediction(values)
        # Where the maps depart from the perfect lattice there is a defect, whose depth is less sure. The
        # departure is spread over about one atom.
        departure = blur((maps - lattice_maps(neighbourhoods)) ** 2, self.side / 12, problem.spacing)
        signs = np.stack([variances, departure], axis=-1).reshape(len(maps), -1, 2).transpose(1, 0, 2)
        return Prediction(values, error_signs=neighbourhoods.read_nearest(signs.astype(np.float32), sites))

    def describe(self, gap_scale: float) -> dict[str, Any]:
        """The settings in plain types, for the result's metadata."""
        return {"kind": "similar patches", **self._asdict()}

    def _run_rounds(self, neighbourhoods: Neighbourhoods) -> _Refinement:
        problem = neighbourhoods.problem
        cache = neighbourhoods.cache
        start = lattice_maps(neighbourhoods)
        tiling_key = f"tiling {self.side}"
        if tiling_key not in cache:
            cache[tiling_key] = _Tiling(problem, self.side, start)
        tiling = cache[tiling_key]

        # The search asks for more and more rounds of one setting, so it goes on from the last if it can.
        state = cache.get("patches")
        if (
            state is None
            or state.model._replace(rounds=self.rounds) != self
            or state.model.rounds > self.rounds
        ):
            state = _Refinement(self._replace(rounds=0), start, np.empty(0))
        for number in range(state.model.rounds + 1, self.rounds + 1):
            clusters = tiling.first_clusters if number == 1 else tiling.assign_clusters(state.maps)
            with_variance = problem.want_errors and number == self.rounds
            maps, variances = self._refine(problem, tiling, clusters, state.maps, with_variance)
            state = _Refinement(self._replace(rounds=number), maps, variances)
        cache["patches"] = state
        return state

    def _refine(
        self, problem: Problem, tiling: "_Tiling", clusters: "_Clusters", maps: Array, with_variance: bool
    ) -> tuple[Array, Array]:
        """Do steps 2 and 3. Return better maps, and their posterior variances or zeros."""
        mask = problem.mask
        values = _move_to_pixel_centres(problem, maps)
        order = np.argsort(clusters.of_examples, kind="stable")
        sorted_corners = tiling.example_corners[order]
        bounds = np.searchsorted(clusters.of_examples[order], np.arange(clusters.of_patches.max() + 2))
        scaled_distance = tiling.distances / _SMOOTH_LENGTH
        smooth_term = _SMOOTH_VARIANCE * (1 + scaled_distance) * np.exp(-scaled_distance)
        atom_term = self.defects * np.exp(-0.5 * (tiling.distances / _ATOM_LENGTH) ** 2)

        def refine_component(component: int) -> tuple[Array, Array | float]:
            mean = maps[component].mean()
            std = maps[component].std() or 1.0
            image = np.zeros(mask.shape)
            image[mask] = (values[:, component] - mean) / std
            noise = np.full(mask.shape, -1.0)
            noise[mask] = problem.noise[component] * problem.level / std**2 + self.extra_noise
            examples = tiling.cut(((maps[component] - mean) / std).astype(np.float32), sorted_corners)
            prior = examples, bounds, smooth_term, atom_term, _find_background(examples[:, 0])

            mean_sum = np.zeros(mask.shape)
            variance_sum = np.zeros(mask.shape if with_variance else (0, 0))
            add_cluster_posteriors(
                image,
                noise,
                tiling.corners,
                clusters.of_patches,
                tiling.window,
                prior,
                mean_sum,
                variance_sum,
            )
            variance = std**2 * variance_sum / tiling.coverage if with_variance else 0.0
            return mean + std * mean_sum / tiling.coverage, variance

        refined = maps.copy()
        variances = np.zeros(maps.shape, np.float32)
        outcomes = thread_map(refine_component, tiling.components)
        for component, outcome in zip(tiling.components, outcomes, strict=True):
            refined[component], variances[component] = outcome
        return refined, variances


def _move_to_pixel_centres(problem: Problem, maps: Array) -> Array:
    """The measurements, each carried to its pixel's centre along the present maps: (measured, components)."""
    if problem.offsets is None:
        return problem.values
    flat = maps.reshape(len(maps), -1).T
    at_true_places = sampling_matrix(problem.positions, problem.mask.shape) @ flat
    return problem.values + flat[problem.mask.ravel()] - at_true_places


def _find_background(values: Array) -> np.float32:
    """The level m₀ on which the atoms stand, be they bright or dark: the extreme nearer the median."""
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
    return np.float32(low if high - median > median - low else high)


class _Clusters(NamedTuple):
    """The number of the cluster of each example, and of each patch of the tiling."""

    of_examples: Array
    of_patches: Array


class _Tiling:
    """The overlapping patches that cover a map, and a random sample of patches, the examples, to learn from.

    A patch is known by the (y, x) of its first corner. `start` has the maps that are clustered first.
    """

    def __init__(self, problem: Problem, side: int, start: Array) -> None:
        shape = problem.mask.shape
        strongest, *others = np.argsort(-problem.signal)[:_MOST_COMPONENTS]
        is_clear = problem.signal > _LEAST_SNR * problem.noise
        #: The components that are refined, the strongest first.
        self.components = [strongest, *(component for component in others if is_clear[component])]

        self.patch_shape = tuple(
            min(max(round(side / step), 2), size) for size, step in zip(shape, problem.spacing, strict=True)
        )
        cells = np.indices(self.patch_shape).reshape(2, -1).T * problem.spacing
        #: (patch pixels, patch pixels) the distances r within a patch, in patch sides.
        self.distances = (spatial.distance.cdist(cells, cells) / side).astype(np.float32)

        starts = []
        tapers = []
        coverages = []
        for size, length in zip(shape, self.patch_shape, strict=True):
            # The last patch ends at the border.
            stride = max(length // _OVERLAP, 1)
            starts.append(np.unique(np.r_[0 : size - length : stride, size - length]))
            tapers.append(np.hanning(length + 2)[1:-1])
            coverages.append(np.convolve(np.bincount(starts[-1]), tapers[-1]))
        self.corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2)
        self.window = np.outer(*tapers)
        #: (ny, nx) the sum of the windows of all patches.
        self.coverage = np.outer(*coverages)

        room = np.array(shape) - self.patch_shape + 1
        rng = np.random.default_rng(problem.random_state)
        drawn = rng.choice(room.prod(), min(room.prod(), _MOST_EXAMPLES), replace=False)
        self.example_corners = np.column_stack(np.divmod(drawn, room[1]))

        # The examples are in random order, so the first ones serve as the first centres of k-means.
        examples = self._make_features(start, self.example_corners)
        n_clusters = np.clip(len(examples) // _EXAMPLES_PER_CLUSTER, 1, _MOST_CLUSTERS)
        self._centres = examples[:n_clusters]
        for _ in range(_KMEANS_STEPS - 1):
            self._centres = _update_centres(self._centres, examples)
        self.first_clusters = self.assign_clusters(start)

    def cut(self, image: Array, corners: Array, stride: int = 1) -> Array:
        """Cut out the patches at these corners, as (patches, pixels), with every `stride`-th pixel."""
        patches = sliding_window_view(image, self.patch_shape)[..., ::stride, ::stride]
        return patches[corners[:, 0], corners[:, 1]].reshape(len(corners), -1)

    def assign_clusters(self, maps: Array) -> _Clusters:
        """Cluster the patches of these maps, by one more step of k-means from the first centres."""
        examples = self._make_features(maps, self.example_corners)
        centres = _update_centres(self._centres, examples)
        of_patches = [
            _find_nearest_centre(centres, self._make_features(maps, self.corners[part]))
            for part in slices(len(self.corners), _PATCHES_AT_ONCE)
        ]
        return _Clusters(_find_nearest_centre(centres, examples), np.concatenate(of_patches))

    def _make_features(self, maps: Array, corners: Array) -> Array:
        """The vectors by which patches are compared: some pixels of the leading maps, under the window."""
        stride = max(min(self.patch_shape) // _COMPARED_PIXELS, 1)
        leading = maps[self.components[:_CLUSTERED_COMPONENTS]]
        images = (leading - leading.mean(axis=(1, 2), keepdims=True)).astype(np.float32)
        weights = np.sqrt(self.window[::stride, ::stride].ravel(), dtype=np.float32)
        return np.hstack([self.cut(image, corners, stride) * weights for image in images])


def _find_nearest_centre(centres: Array, features: Array) -> Array:
    """The number of the centre c nearest to each row x. It is the one with the largest x·c − ‖c‖² / 2."""
    similarity = features @ centres.T
    similarity -= np.sum(centres**2, axis=1) / 2
    return similarity.argmax(axis=1)


def _update_centres(centres: Array, features: Array) -> Array:
    """Make one step of k-means (Lloyd's algorithm). A centre with no members stays where it is."""
    cluster_of = _find_nearest_centre(centres, features)
    n_rows = len(features)
    membership = sparse.csc_array(
        (np.ones(n_rows, np.float32), cluster_of, np.arange(n_rows + 1)), (len(centres), n_rows)
    )
    counts = np.bincount(cluster_of, minlength=len(centres)).astype(np.float32)[:, None]
    return np.where(counts > 0, membership @ features / np.maximum(counts, 1), centres)


def tune_patches(fold: Neighbourhoods, score: Callable[[Patches], float]) -> list[Patches]:
    """Find the one or two settings with the lowest held-out `score`; none if `fold` shows no period."""
    problem = fold.problem
    if min(problem.mask.shape) < 2 * _SIDES[0]:
        return []
    period = lattice_period(lattice_maps(fold)[np.argmax(problem.signal)], problem.spacing)
    if period is None:
        return []

    best = Patches(min(_SIDES, key=lambda side: abs(np.log(side / period / _PERIODS_IN_A_PATCH))))
    for name, values in (("extra_noise", _EXTRA_NOISE), ("defects", _DEFECTS), ("side", _SIDES)):
        best = _tune_setting(best, name, values, score)

    # Patches of another size hold other measurements, so their errors partly cancel those of the first.
    index = _SIDES.index(best.side)
    next_sides = [side for other, side in enumerate(_SIDES) if abs(other - index) == 1]
    second = min((best._replace(side=side) for side in next_sides), key=score)
    sides = [best.side]
    if score(second) < score(best) + _NEARLY_AS_GOOD:
        sides.append(second.side)

    best = _tune_setting(best, "rounds", _ROUNDS, score)
    return [best._replace(side=side) for side in sides]


def _tune_setting(
    start: Patches, name: str, values: tuple[Any, ...], score: Callable[[Patches], float]
) -> Patches:
    """Move one setting up its values, or else down them, for as long as the score falls."""
    index = values.index(getattr(start, name))
    best = start
    for ladder in (values[index + 1 :], values[:index][::-1]):
        for value in ladder:
            trial = best._replace(**{name: value})
            if score(trial) >= score(best):
                break
            best = trial
        if best != start:
            break
    return best
