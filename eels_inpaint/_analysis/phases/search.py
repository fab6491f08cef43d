"""How many phases there are, and which pixels show each best.

This is forward selection with backward elimination, as in stepwise regression. A *place* is the mean of the
measured pixels in a tile of the map. Tiles come in several sizes, so that small strong features and large
faint ones are both seen. The place that the phases explain worst (`misfit.py`) seeds a new phase. Every phase
then moves to its purest pixels, as in k-means, and one that the others explain is dropped.

A phase is an array of flat pixels, and its spectrum is their mean. So it is always a real spectrum.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._utils.types import TINY, Array
from .chemical_shift import has_chemical_shift, is_plateau
from .misfit import TOLERANCE, MisfitTest
from .shapes import Components, Spectroscopy, lengths, unmixed

MOST_PHASES = 12

# Interfaces and surfaces always differ a little from the bulk. So the tolerance is that of `misfit.py` only
# for a phase that is pure in this fraction of the map. It grows as that shrinks, up to a limit which a
# further element, or a change of valence by two, still passes.
_EXTENDED_AREA = 0.07
_LARGEST_TOLERANCE = 0.4
# Smoothed noise forms patches of about 4πσ² pixels. Only patches of twice that count towards a phase's area.
_LEAST_PATCH = 25

_LEAST_ROWS = 4  # and columns. A narrower map is searched as a line

_WORTH_TRYING = 0.6  # a place's misfit. The phase that it seeds has more pixels, and so less noise
_MOST_FAILURES = 3  # seeds in all that lead to no phase
_IMPROVEMENT = 0.8  # the factor by which an exchange of phases must lower the excess misfit
_IMPURITY = 0.04  # by which a pixel of a phase may fall short of the others' purity
_MOST_IMPURITY_BY_NOISE = 0.06  # further. With more, a phase would creep into the mixtures around it
_SMOOTHING = 1.0  # pixels. Purity is that of a neighbourhood, so neither noise nor atomic planes decide it
_REFINEMENTS = 4
# For speed, only so many tiles of each size are looked at, some of them the most unusual, and so many pixels.
_MOST_TILES = 600
_MOST_ODD_TILES = 150
_MOST_PIXELS = 2500


class Places(NamedTuple):
    scores: Array  # (places, components)
    sizes: Array  # (places,) the number of measured pixels in each
    pixels: list[Array]  # those pixels
    trials: int  # the number of tiles from which these were chosen


def places_of(components: Components, plane: tuple[int, ...]) -> Places:
    """Tiles of up to 16 pixels a side. Where they are too many, a sample and the most unusual are kept."""
    measured = np.flatnonzero(components.measured)
    rows, columns = np.unravel_index(measured, plane)
    scores = components.scores[measured]
    # On a line, a layer may be one pixel. In a map, one odd pixel is more often a spike.
    sides = (1, 2, 4, 8, 16) if min(plane) < _LEAST_ROWS else (2, 4, 8, 16)
    means = []
    pixels = []
    trials = 0
    for side in sides:
        tiles = rows // side * plane[1] + columns // side
        _, tile_of, sizes = np.unique(tiles, return_inverse=True, return_counts=True)
        tile_means = np.column_stack([np.bincount(tile_of, column) for column in scores.T]) / sizes[:, None]
        kept = np.arange(len(sizes))
        if len(sizes) > _MOST_TILES:
            unusual = np.argsort(-np.sqrt(sizes) * lengths(tile_means, components.leverage))
            sample = np.random.default_rng(0).choice(kept, _MOST_TILES - _MOST_ODD_TILES, replace=False)
            kept = np.union1d(unusual[:_MOST_ODD_TILES], sample)
        by_tile = measured[np.argsort(tile_of, kind="stable")]
        stops = np.cumsum(sizes)
        pixels += [by_tile[stops[tile] - sizes[tile] : stops[tile]] for tile in kept]
        means.append(tile_means[kept])
        trials += len(sizes)
    return Places(np.vstack(means), np.array([len(each) for each in pixels]), pixels, trials)


def _nearest_of(pixels: Array, plane: tuple[int, ...]) -> Array:
    """(ny, nx) for each pixel of the map, the nearest of these flat `pixels`."""
    is_other = np.ones(plane, bool)
    is_other.flat[pixels] = False
    indices = ndimage.distance_transform_edt(is_other, return_distances=False, return_indices=True)
    return np.ravel_multi_index(tuple(indices), plane)


class _Purity(NamedTuple):
    amounts: Array  # (pixels, phases) of edge signal
    fractions: Array  # (pixels, phases) of each pixel's edge signal
    unexplained: Array  # (pixels,) the residual beyond the noise, over the edge signal
    noise: Array  # (phases,) the standard deviation of the other phases' amounts in one measured spectrum


class Search:
    """The steps of the selection."""

    def __init__(self, components: Components, kind: Spectroscopy, plane: tuple[int, ...]) -> None:
        self.components = components
        self.kind = kind
        self._plane = plane
        self.places = places_of(components, plane)
        self.test = MisfitTest(components, kind, self.places.scores, self.places.trials)
        maps = components.scores.reshape(*plane, -1)
        smoothed = ndimage.gaussian_filter(maps, (_SMOOTHING, _SMOOTHING, 0), mode="nearest")
        self._smoothed = smoothed.reshape(components.scores.shape)
        measured = np.flatnonzero(components.measured)
        self._sample = np.sort(np.random.default_rng(0).permutation(measured)[:_MOST_PIXELS])
        self._nearest_in_sample = _nearest_of(self._sample, plane)

    def members(self, phases: list[Array]) -> Array:
        """(phases, components) the scores of their spectra."""
        means = [self.components.scores[pixels].mean(axis=0) for pixels in phases]
        return np.reshape(means, (len(phases), self.components.scores.shape[1]))

    def place_misfits(self, phases: list[Array], tolerance: float = TOLERANCE) -> Array:
        return self.test.misfits(self.places.scores, self.places.sizes, self.members(phases), tolerance)

    def clear_misfits(self, phases: list[Array]) -> Array:
        """The places' misfits, with the tolerance that even the smallest phase is held to."""
        return self.place_misfits(phases, _LARGEST_TOLERANCE)

    def _purity(self, phases: list[Array], pixels: Array) -> _Purity:
        components = self.components
        members = self.members(phases)
        metric = self.test.metric(members)
        members /= lengths(members, metric)[:, None] + TINY
        scores = self._smoothed[pixels]
        amounts = unmixed(scores, members, metric)
        total = amounts.sum(axis=1) + TINY
        residuals = scores - amounts @ members
        basis_noise = len(components.energies) * components.basis_variance(residuals)
        unexplained = np.sqrt(np.maximum(lengths(residuals, metric) ** 2 - basis_noise, 0))
        weights = np.linalg.pinv(members @ metric @ members.T, hermitian=True) @ members @ metric
        variances = lengths(weights, components.noise_covariance) ** 2
        others_noise = np.sqrt(np.maximum(variances.sum() - variances, 0))
        return _Purity(amounts, amounts / total[:, None], unexplained / total, others_noise)

    def _purest(self, phases: list[Array], pixels: Array, found: _Purity, purities: Array) -> list[Array]:
        """For each phase, those of `pixels` that are as pure as its present ones, and not much fainter."""
        result = []
        for before, amount, purity, noise in zip(
            phases, found.amounts.T, purities.T, found.noise, strict=True
        ):
            was_inside = np.isin(pixels, before)
            usual_amount = np.median(amount[was_inside])
            is_strong = amount >= usual_amount / 2
            by_noise = min(noise / 2 / (usual_amount + TINY), _MOST_IMPURITY_BY_NOISE)
            least = np.median(purity[was_inside & is_strong]) - _IMPURITY - by_noise
            result.append(pixels[is_strong & (purity >= least)])
        return result

    def refined(self, phases: list[Array]) -> list[Array]:
        """Move each phase to its purest pixels, a few times over."""
        for _ in range(_REFINEMENTS):
            pixels = np.union1d(self._sample, np.concatenate(phases))
            found = self._purity(phases, pixels)
            # What no phase explains is an impurity too, so a phase does not grow into one yet to be found.
            phases = self._purest(phases, pixels, found, found.fractions - found.unexplained[:, None])
        return phases

    def regions(self, phases: list[Array]) -> list[Array]:
        """The purest pixels of the whole map, gaps included, once all phases are known."""
        pixels = np.arange(len(self._smoothed))
        found = self._purity(phases, pixels)
        regions = self._purest(phases, pixels, found, found.fractions)
        for number, region in enumerate(regions):
            unexplained = found.unexplained[region]
            regions[number] = region[unexplained <= 2 * np.median(unexplained) + _IMPURITY]
        has_measurements = [self.components.measured[region].any() for region in regions]
        return [
            new if good else old for new, old, good in zip(regions, phases, has_measurements, strict=True)
        ]

    def distinctness(self, phases: list[Array], by_area: bool = True) -> Array:
        """The misfit of each phase by the others. Above 1, it is a phase of its own."""
        members = self.members(phases)
        misfits = np.zeros(len(phases))
        for number, pixels in enumerate(phases):
            others = np.delete(members, number, axis=0)
            tolerance = self._tolerance(pixels) if by_area else TOLERANCE
            size = np.array([len(pixels)])
            misfits[number] = self.test.misfits(members[[number]], size, others, tolerance)[0]
            is_doubtful = misfits[number] <= 1 and tolerance == TOLERANCE
            if is_doubtful and self._rules_out_drift(pixels, members[number], others):
                misfits[number] = self._test_without_drift.misfits(members[[number]], size, others)[0]
        return misfits

    @cached_property
    def _test_without_drift(self) -> MisfitTest:
        kind = self.kind._replace(may_drift=False)
        return MisfitTest(self.components, kind, self.places.scores, self.places.trials)

    def _rules_out_drift(self, pixels: Array, member: Array, others: Array) -> bool:
        """Whether the map shows that drift is not why this phase differs from the `others`."""
        can_tell = self.kind.plasmon is not None and not self.kind.shifts and min(self._plane) >= _LEAST_ROWS
        if not can_tell or not len(others):
            return False
        if is_plateau(self.test, others, member, self._smoothed[self._sample]):
            return True
        sample = np.union1d(self._sample, pixels)
        is_inside = np.isin(sample, pixels)
        return has_chemical_shift(self._test_without_drift, others, sample, is_inside, self._plane)

    def _tolerance(self, pixels: Array) -> float:
        """The fraction of an edge by which a phase must differ from the others, given its area."""
        patches, _ = ndimage.label(np.isin(self._nearest_in_sample, pixels))
        sizes = np.bincount(patches.ravel())[1:]
        is_line = min(patches.shape) == 1
        least = np.sqrt(_LEAST_PATCH) if is_line else _LEAST_PATCH
        area = max(sizes[sizes >= least].sum(), 1) / patches.size
        return float(np.clip(TOLERANCE * _EXTENDED_AREA / area, TOLERANCE, _LARGEST_TOLERANCE))

    def without(self, phases: list[Array], dropped: int) -> list[Array]:
        return self.refined([pixels for number, pixels in enumerate(phases) if number != dropped])

    def pruned(self, phases: list[Array]) -> list[Array]:
        """Without the phases that the others explain. A mixture goes first, however large its area."""
        while len(phases) > 1 and (is_explained := self.distinctness(phases) <= 1).any():
            misfits = np.where(is_explained, self.distinctness(phases, by_area=False), np.inf)
            phases = self.without(phases, int(misfits.argmin()))
        return phases


def select_phases(search: Search) -> list[Array]:
    """As many phases as the data ask for. There are none if no place has an edge."""
    places = search.places
    has_edge = search.place_misfits([]) > 1
    if not has_edge.any():
        return []
    strongest = np.argmax(np.where(has_edge, search.test.shapes.size(places.scores), -1))
    phases = search.refined([places.pixels[strongest]])
    misfits = search.place_misfits(phases)
    untried = np.ones(len(misfits), bool)
    failures = 0
    while len(phases) < MOST_PHASES and failures < _MOST_FAILURES:
        seed = np.argmax(np.where(untried, misfits, 0))
        if not untried[seed] or misfits[seed] < _WORTH_TRYING:
            break
        untried[seed] = False
        seeded = [*phases, places.pixels[seed]]
        trial = search.pruned(search.refined(seeded))
        trial_misfits = search.place_misfits(trial)
        if len(trial) > len(phases) or _excess(trial_misfits) < _IMPROVEMENT * _excess(misfits):
            phases = trial
            misfits = trial_misfits
        else:
            failures += 1
            untried &= search.place_misfits(seeded) > misfits / 2  # places like this one would fail alike
    return phases


def _excess(misfits: Array) -> float:
    return float(np.sum(np.maximum(misfits - _WORTH_TRYING, 0) ** 2))


def with_count(search: Search, phases: list[Array], count: int) -> list[Array]:
    """Exactly `count` phases: the least distinct are dropped, or the worst explained places are added."""
    while len(phases) > count:
        phases = search.without(phases, int(search.distinctness(phases).argmin()))
    untried = np.ones(len(search.places.sizes), bool)
    while len(phases) < count:
        seed = np.argmax(np.where(untried, search.place_misfits(phases), -1))
        untried[seed] = False
        seeded = [*phases, search.places.pixels[seed]]
        phases = search.refined(seeded)
        if _overlap(phases):  # the new one has merged with an old one, since it differs only by noise
            phases = seeded
    return phases


def _overlap(phases: list[Array]) -> bool:
    pixels = np.concatenate(phases)
    return len(np.unique(pixels)) < len(pixels)
