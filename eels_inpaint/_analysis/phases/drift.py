"""A drift of the energy axis that is larger than usual, and so at first passes for several phases.

Drift moves all edges alike, and follows the time or the place of the beam. A chemical shift moves one edge,
and follows the sample. So two phases are one if an exact shift turns one into the other, and if either the
change between them is gradual, or one was measured wholly before the other.
"""

from itertools import combinations

import numpy as np

from ..._utils.types import TINY, Array
from .misfit import MisfitTest
from .search import Search, select_phases
from .shapes import Components, Spectroscopy, unmixed

_TRIED_SHIFTS = np.linspace(-10, 10, 101)  # eV
_LEAST_SHIFT = 0.3  # eV
_ALIKE = 0.8  # the correlation after the shift, below which two phases are not examined
_GRADUAL = 0.3  # of two phases' pixels, that are clear mixtures. The boundaries of grains are fewer
_BEYOND = 1.5  # the whole drift over that between two phases, whose pixels do not lie at its very ends
_SHIFT_SPACING = 0.75  # eV, between which white lines are interpolated to a few per cent
_MOST_SHIFTS = 10  # to each side
_FEW_PLACES = 20  # among which any order may be chance
_ROUNDS = 3


def search_despite_drift(
    components: Components, kind: Spectroscopy, plane: tuple[int, ...]
) -> tuple[Search, list[Array]]:
    """The phases, and their search. Its `kind` has the shifts that had to be allowed for, if any."""
    search = Search(components, kind, plane)
    phases = select_phases(search)
    drift = 0.0
    for _ in range(_ROUNDS if kind.plasmon is not None else 0):
        further = max(
            (_drift_between(search, phases, *pair) for pair in combinations(range(len(phases)), 2)), default=0
        )
        if not further:
            break
        drift = max(_BEYOND * further, _BEYOND * drift)
        steps = min(int(np.ceil(drift / _SHIFT_SPACING)), _MOST_SHIFTS)
        sizes = np.linspace(0, drift, steps + 1)[1:]
        search = Search(components, kind._replace(shifts=(*-sizes, *sizes)), plane)
        phases = select_phases(search)
    return search, phases


def _drift_between(search: Search, phases: list[Array], first: int, second: int) -> float:
    """In eV; 0 if these two phases differ by more than a drift."""
    components = search.components
    members = search.members(phases)
    spectra = members[[first, second]] @ components.basis
    energies = components.energies
    moved = search.test.shapes.of(
        np.array([np.interp(energies - shift, energies, spectra[0]) for shift in _TRIED_SHIFTS])
    )
    target = search.test.shapes.of(spectra[1])
    correlations = moved @ target / (np.linalg.norm(moved, axis=1) * np.linalg.norm(target) + TINY)
    shift = float(_TRIED_SHIFTS[correlations.argmax()])
    if abs(shift) < _LEAST_SHIFT or correlations.max() < _ALIKE:
        return 0.0

    places = search.places
    amounts = unmixed(places.scores, members, search.test.metric(members))
    pair = amounts[:, [first, second]]
    is_theirs = (pair.sum(axis=1) > 0.5 * amounts.sum(axis=1)) & (pair.sum(axis=1) > 0.1)
    is_theirs &= places.sizes <= np.median(places.sizes)
    is_mixed = pair.min(axis=1) > 0.25 * pair.max(axis=1)
    is_gradual = np.sum(is_mixed & is_theirs) > _GRADUAL * is_theirs.sum()
    times = np.array([pixels.mean() for pixels in places.pixels])  # in the order of a raster
    is_first = pair[is_theirs, 0] > pair[is_theirs, 1]
    if not is_gradual and not _are_apart(times[is_theirs], is_first):
        return 0.0

    test = MisfitTest(
        components,
        search.kind._replace(shifts=(shift / 2, shift, _BEYOND * shift)),
        places.scores,
        places.trials,
    )
    misfit = test.misfits(members[[second]], np.array([len(phases[second])]), members[[first]])[0]
    return abs(shift) if misfit <= 1 else 0.0


def _are_apart(times: Array, is_first: Array) -> bool:
    """Whether one moment divides the two groups, but for a twentieth of their members."""
    in_order = is_first[np.argsort(times)]
    if len(in_order) < _FEW_PLACES:
        return False
    divided = np.arange(len(in_order)) < in_order.sum()
    return bool(min(np.mean(in_order != divided), np.mean(in_order != divided[::-1])) < 0.05)
