"""Find the edges in a few spectra, and say how well each shell would explain them.

The clearest rise is fitted with the shells near it. It is then allowed for, with its fine structure, and the
search goes on. At the end each edge is examined again, with all the others allowed for.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array
from ..cross_sections.shells import all_shells, shells_of
from ..plural_scattering import SingleScattering
from .log_spectrum import LogSpectrum
from .naming import Candidate, ShellMatch
from .place import SIGNIFICANT, Place
from .region import APART, FoundEdge, Region
from .shapes import Shapes

_MOST_TRIES, _LEAST_BINS, _ROOM = 20, 12, 5  # the last is in bins from an end
_FARTHEST_SHELL = 90.0  # eV from an onset, for an axis that is far off
_SHAPES_HOLD = 200.0  # up to this log likelihood
_OTHER_EDGE = np.array([0.15, 0.3, 0.6, 1.0, 2.0])  # an element's other edge, over what the atom foretells


@single_threaded_blas()
def candidates(
    energies: Array, counts: Array, noise: Array, scatterings: Sequence[SingleScattering]
) -> list[Candidate]:
    """In rising energy. The other arguments have an entry for each region."""
    regions = [
        Region(LogSpectrum.of(energies, spectrum, deviation), Shapes(scattering))
        for spectrum, deviation, scattering in zip(counts, noise, scatterings, strict=True)
        if spectrum.any()
    ]
    if not regions or len(regions[0].plain.energies) < _LEAST_BINS:
        return []
    return sorted((_examined(*each) for each in _found_in(regions)), key=lambda candidate: candidate.onset)


def _found_in(regions: list[Region]) -> list[tuple[Region, FoundEdge, float]]:
    """Each edge, with the region that shows it best and its significance there."""
    edges, found, tried = list[FoundEdge](), [], list[float]()
    for region in regions:
        region.take(edges)
    while len(tried) < _MOST_TRIES:
        region = max(regions, key=lambda region: region.clearest_rise(tried, edges))
        significance, energy = region.clearest_rise(tried, edges)
        behind = [each for each in (regions if significance < SIGNIFICANT else [region]) if each.lacks(edges)]
        for each in behind:
            each.take(edges)
        if behind:
            continue
        if significance < SIGNIFICANT:
            break
        place = Place(region, energy)
        edge = place.likeliest_edge()
        as_bump, bump = place.as_bump(edge)
        tried.append(energy)
        # A bump may also take in an edge nearby that is yet to be found.
        if as_bump > max(1.5 * place.as_edge(edge), place.as_gain_step(edge)[0]):
            for each in regions:
                each.plain = each.plain.allowing([bump])
        elif all(abs(edge.onset - each.onset) > APART for each in edges):
            edges.append(edge)
            region.edges.append(edge)
            found.append((region, edge, significance))
        region.take(edges)
    return found


def _examined(region: Region, edge: FoundEdge, significance: float) -> Candidate:
    place = Place(region, edge.onset + 3, edge)
    fits = [place.fitted(shell) for shell in all_shells() if abs(shell.onset - edge.onset) < _FARTHEST_SHELL]
    top = max((gains.max() for gains, _ in fits), default=0)
    # The clearer an edge is, the more of the differences between shapes is their own roughness.
    matches = (
        ShellMatch(
            each.shell, place.onsets, (gains - top) / (2 + top / _SHAPES_HOLD), _by_other_edges(region, each)
        )
        for gains, each in fits
    )
    as_edge, (as_step, step_at) = place.as_edge(edge), place.as_gain_step(edge)
    over_bump = as_edge - place.as_bump(edge)[0]
    # A detector is worst at its ends. At the start, at least the edge's shape is seen.
    if edge.onset < edge.energies[_ROOM]:
        over_bump = min(over_bump, significance / 2)
    if edge.onset > edge.energies[-_ROOM]:
        over_bump = min(over_bump, 0)
    return Candidate(edge.onset, significance, tuple(matches), over_bump, as_edge - as_step, step_at)


def _by_other_edges(region: Region, edge: FoundEdge) -> float:
    """The log odds for an element by its further edges, at places where none was found."""
    energies, logs, shell, odds = edge.energies, region.plain.values, edge.shell, 0.0
    atoms = (
        np.expm1(edge.height)
        * np.exp(np.interp(edge.onset - APART, energies, logs))
        / region.shapes.barns(shell)
    )
    for other in shells_of(shell.element):
        onset = other.onset + edge.onset - shell.onset
        is_inside = energies[10] < min(onset, other.onset) and onset < energies[-10]
        is_taken = any(-APART < onset - found.onset < 30 for found in region.edges)
        if shell.major and other != shell and is_inside and not is_taken:
            bins = region.bins_near(onset)
            height = atoms * region.shapes.barns(other) / np.exp(np.interp(onset, energies, logs))
            shapes = region.shapes.at(other, energies[bins] - onset - np.arange(-APART, APART + 1)[:, None])
            seen, foretold = region.rest(bins).test(np.log1p(height * shapes[-1]))
            foretold = _OTHER_EDGE[:, None] * foretold
            odds += special.logsumexp(foretold * (seen - foretold / 2)) - np.log(foretold.size)
    return odds
