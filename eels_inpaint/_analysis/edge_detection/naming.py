"""Which element each edge is, how sure that is, and how far the energy axis is off: all are found together.

Each way to name all edges is weighed by their shapes, by how common its elements are, and by how well one
error of the axis explains all onsets.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..._utils.types import Array
from ..cross_sections.shells import Shell

CERTAIN = 0.95  # the chance from which an element counts as certain
_RIVAL = 0.03  # that from which another name is told
_KEPT = 60  # namings, at each step

_OFFSETS, _STRETCHES = (
    grid.ravel() for grid in np.meshgrid(np.arange(-90, 90.5, 1.5), np.arange(-0.04, 0.0401, 0.004))
)
# How far an axis is off, in eV and in scale: usually, and at a rare time; and about its zero-loss peak.
_USUAL, _RARE, _RARITY, _BY_ZERO_LOSS = (5.0, 0.008), (40.0, 0.02), 0.02, 1.5
_CHEMICAL_SHIFT = (2.0, 3.5)  # eV by which a compound's onset lies below the table's, and above it

# The log odds against each element in a microscopist's sample, which decide between edges that look alike.
_ODDS = {
    element: odds
    for odds, elements in (
        (0.0, "C O"),
        (1.0, "N Si Al Ca Ti Fe Cu"),
        (2.0, "Li B F Na Mg P S Cl K V Cr Mn Co Ni Zn Ga Sr Zr Mo Ag Ba La Ce Pt Au"),
        (6.0, "Ne Kr Xe Tc Pm Th"),
    )
    for element in elements.split()
}
_OTHER_ELEMENT = 4.0
# The same against an element that the user did not list, one that is seen only by a shallow edge, a flaw of
# the detector, and an edge that matches no element.
_UNLISTED, _SHALLOW, _ARTEFACT, _UNKNOWN = 8.0, 4.0, 2.0, 14.0
_AMONG_PLASMONS = 80.0  # eV
_SHADOW = 50.0  # eV after a stronger edge, in which its fine structure may pass for another
_BY_OTHER_EDGES = (-6.0, 0.0)  # what an element may lose by edges that were not found

_NOTHING, _GAIN_STEP, _NO_ELEMENT = "nothing", "gain step", "no element"


class ShellMatch(NamedTuple):
    shell: Shell
    onsets: Array  # eV, on the data's axis
    likelihood: Array  # its logarithm, at each of those
    by_other_edges: float  # log odds


class Candidate(NamedTuple):
    """Something like an edge, with its log odds over two flaws of a detector."""

    onset: float
    significance: float
    matches: tuple[ShellMatch, ...]
    over_bump: float
    over_gain_step: float
    step_at: float


class NamedEdge(NamedTuple):
    shell: Shell | None
    onset: float  # as seen
    significance: float
    place: int  # among the candidates
    certain: bool = False  # that its element is there
    rivals: tuple[Shell, ...] = ()


class Identification(NamedTuple):
    """An onset that the table has at E lies at `offset + scale * E`."""

    edges: list[NamedEdge]
    gain_steps: list[float]
    offset: float
    scale: float
    has_zero_loss: bool


class _Naming(NamedTuple):
    names: tuple[Shell | str, ...]  # of the candidates so far
    odds: Array  # at each axis

    @property
    def elements(self) -> set[str]:
        return {name.element for name in self.names if isinstance(name, Shell)}


def identify(
    candidates: Sequence[Candidate], listed: Collection[str] = (), zero_loss: float | None = None
) -> Identification:
    """`listed` elements take the edges that they can explain. `zero_loss` is where that peak lies."""
    ordered = sorted(candidates, key=lambda candidate: -candidate.significance)
    namings = [_Naming((), _axis_odds(zero_loss, _RARITY * np.exp(-_UNLISTED * bool(listed))))]
    for number, candidate in enumerate(ordered):
        is_shadowed = any(0 < candidate.onset - other.onset < _SHADOW for other in ordered[:number])
        namings = _extended(namings, candidate, listed, is_shadowed)
    chances = special.softmax([special.logsumexp(naming.odds) for naming in namings])
    best = namings[0]
    at_axes = special.softmax(best.odds)
    offset, scale = float(at_axes @ _OFFSETS), 1 + float(at_axes @ _STRETCHES)
    edges, gain_steps = [], []
    for number, (candidate, name) in enumerate(zip(ordered, best.names, strict=True)):
        if isinstance(name, Shell):
            match = next(match for match in candidate.matches if match.shell == name)
            onset = match.onsets[_closeness(match, np.array([offset + scale * name.onset])).argmax()]
            certain = chances @ [name.element in naming.elements for naming in namings] >= CERTAIN
            rivals = _rivals([naming.names[number] for naming in namings], chances)
            edges.append(NamedEdge(name, float(onset), candidate.significance, number, bool(certain), rivals))
        elif name == _GAIN_STEP:
            gain_steps.append(candidate.step_at)
        elif name == _NO_ELEMENT:
            edges.append(NamedEdge(None, candidate.onset, candidate.significance, number))
    if not best.elements:
        offset, scale = zero_loss or 0.0, 1.0
    edges.sort(key=lambda edge: edge.onset)
    return Identification(edges, sorted(gain_steps), offset, scale, zero_loss is not None)


def _axis_odds(zero_loss: float | None, rarity: float) -> Array:
    def density(centre: float, offset: float, stretch: float) -> Array:
        return stats.norm.pdf(_OFFSETS, centre, offset) * stats.norm.pdf(_STRETCHES, 0, stretch)

    chances = density(0, *_USUAL) + rarity * density(0, *_RARE)
    if zero_loss is not None:  # A low loss may have been aligned without its core loss.
        chances = density(zero_loss, _BY_ZERO_LOSS, _USUAL[1]) + 0.1 * chances
    return np.log(chances / chances.sum())


def _extended(
    namings: list[_Naming], candidate: Candidate, listed: Collection[str], is_shadowed: bool
) -> list[_Naming]:
    """The likeliest, with a name for one more candidate."""
    matches = [match for match in candidate.matches if match.likelihood.max() > -_UNKNOWN - _UNLISTED]
    fits = {match.shell: _at_each_axis(match) for match in matches}
    extended = []
    for naming in namings:
        # Real detectors have more flaws than a normal distribution foretells, and where one is, more are.
        flaw = np.log1p(sum(name in (_NOTHING, _GAIN_STEP) for name in naming.names)) - _ARTEFACT
        unnamed = {
            _NOTHING: flaw + 2 * _ARTEFACT * is_shadowed - candidate.over_bump / 2,
            _GAIN_STEP: flaw - candidate.over_gain_step / 2,
            _NO_ELEMENT: -_UNKNOWN - _UNLISTED * bool(listed),
        }
        extended += [_Naming((*naming.names, name), naming.odds + odds) for name, odds in unnamed.items()]
        for match in matches:
            if match.shell not in naming.names:
                odds = fits[match.shell] - _against(match, naming, listed)
                extended.append(_Naming((*naming.names, match.shell), naming.odds + odds))
    extended = sorted(extended, key=lambda naming: -naming.odds.max())[:_KEPT]
    return sorted(extended, key=lambda naming: -special.logsumexp(naming.odds))


def _against(match: ShellMatch, naming: _Naming, listed: Collection[str]) -> float:
    """The log odds against one more edge. An element pays once, by the most telling of its edges."""
    shell = match.shell
    earlier = [name for name in naming.names if isinstance(name, Shell) and name.element == shell.element]
    if not shell.major:  # It is weaker than a major one, and so comes later.
        return 0.0 if earlier else _UNKNOWN + _UNLISTED * (shell.element not in listed)
    if shell.element in listed:
        return -2 * _ARTEFACT  # so that it is not taken for a flaw either
    if earlier:
        return -_SHALLOW * (all(map(_is_shallow, earlier)) and not _is_shallow(shell))
    rarity = _ODDS.get(shell.element, _OTHER_ELEMENT) - float(np.clip(match.by_other_edges, *_BY_OTHER_EDGES))
    return rarity + _SHALLOW * _is_shallow(shell) + _UNLISTED * bool(listed)


def _is_shallow(shell: Shell) -> bool:
    return not shell.is_atomic or shell.onset < _AMONG_PLASMONS


def _closeness(match: ShellMatch, foretold: Array) -> Array:
    """(foretold, onsets) log odds."""
    shifts = (match.onsets - foretold[:, None]) / (1 if match.shell.is_atomic else 2)
    return match.likelihood - 0.5 * (shifts / np.where(shifts < 0, *_CHEMICAL_SHIFT)) ** 2


def _at_each_axis(match: ShellMatch) -> Array:
    table = np.arange(match.onsets[0] - 30, match.onsets[-1] + 30, 0.5)
    foretold = _OFFSETS + (1 + _STRETCHES) * match.shell.onset
    return np.interp(foretold, table, _closeness(match, table).max(axis=1), left=-1e6, right=-1e6)


def _rivals(names: list[Shell | str], chances: Array) -> tuple[Shell, ...]:
    """Of one candidate, whose likeliest name is the first."""
    totals: dict[Shell, float] = {}
    for name, chance in zip(names, chances, strict=True):
        if isinstance(name, Shell) and name.element != getattr(names[0], "element", None):
            totals[name] = totals.get(name, 0) + chance
    return tuple(sorted((name for name in totals if totals[name] > _RIVAL), key=lambda name: -totals[name]))
