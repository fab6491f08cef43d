"""Which element each edge is, and how far the energy axis is off: the two are found together."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._support.types import Array
from ..cross_sections.shells import Shell

# How far an axis is usually off, in eV and in scale; how far it rarely is, and the log odds against that.
_USUAL, _RARE, _RARITY = (5.0, 0.01), (50.0, 0.03), 6.0
_OFFSETS, _STRETCHES = np.arange(-90, 90.5, 1), np.arange(-0.06, 0.0601, 0.0025)
_CHEMICAL_SHIFT = 2.5  # eV, between a compound's onset and the table's
_UNKNOWN = 12.0  # log odds against an edge that no shell explains

# The log odds against each element in a microscopist's sample, which decide between edges that look alike.
_ODDS = {
    element: odds
    for odds, elements in (
        (0.0, "C O"),
        (1.0, "N Si Al Ca Ti Fe Cu"),
        (2.0, "Li B F Na Mg P S Cl K V Cr Mn Co Ni Zn Ga Sr Zr Mo Ag Ba La Ce Pt Au"),
        (7.0, "Ne Kr Xe Tc Pm Th U"),
    )
    for element in elements.split()
}
_OTHER_ELEMENT = 3.5
# The same against a shallow shell, an element that the user did not list, a minor edge, and a step in gain.
_SHALLOW_SHELL, _UNEXPECTED, _MINOR_EDGE, _GAIN_STEP = 2.0, 2.0, 1.0, 1.0
_NEARLY = 3.0
# Within so many eV after a stronger edge, the log odds against its being that edge's fine structure.
_SHADOW, _FINE_STRUCTURE = 60.0, 5.0


class ShellMatch(NamedTuple):
    shell: Shell
    onsets: Array  # eV, on the data's axis
    likelihood: Array  # its logarithm, at each of those


class Candidate(NamedTuple):
    """Something like an edge."""

    onset: float
    significance: float
    matches: tuple[ShellMatch, ...]
    as_gain: float | None  # the log likelihood of a step in the detector's gain; None if it is too high


class NamedEdge(NamedTuple):
    shell: Shell | None
    onset: float  # as seen
    significance: float
    rival: Shell | None = None  # another element that is nearly as likely


class Identification(NamedTuple):
    """An onset that the table has at E lies at `offset + scale * E`."""

    edges: list[NamedEdge]
    gain_steps: list[float]
    offset: float
    scale: float


def identify(candidates: Sequence[Candidate], expected: Collection[str] = ()) -> Identification:
    """`expected` elements are preferred to others that fit about as well."""
    offsets, stretches = (grid.ravel() for grid in np.meshgrid(_OFFSETS, _STRETCHES))
    usual, rare = (-0.5 * ((offsets / eV) ** 2 + (stretches / share) ** 2) for eV, share in (_USUAL, _RARE))
    evidence = np.maximum(usual, rare - _RARITY)
    for candidate in candidates:
        scores = [
            _at_best_onset(match, offsets + (1 + stretches) * match.shell.onset)
            - _odds_against(match.shell, expected, expected)
            for match in candidate.matches
        ]
        evidence += np.max([*scores, np.full(len(offsets), _as_no_shell(candidate))], axis=0)
    offset, scale = float(offsets[evidence.argmax()]), 1 + float(stretches[evidence.argmax()])

    edges, gain_steps, present = list[NamedEdge](), [], set(expected)
    for candidate in sorted(candidates, key=lambda candidate: -candidate.significance):
        shadowed = any(0 < candidate.onset - edge.onset < _SHADOW for edge in edges)
        least = _as_no_shell(candidate, _FINE_STRUCTURE if shadowed else _UNKNOWN)
        named = _named(candidate, offset, scale, present, expected, least)
        if named.shell is None and candidate.as_gain is not None:
            gain_steps.append(candidate.onset)
        elif named.shell is not None or not shadowed:
            edges.append(named)
            present |= {named.shell.element} if named.shell else set()
    if not any(edge.shell for edge in edges):
        offset, scale = 0.0, 1.0
    return Identification(sorted(edges, key=lambda edge: edge.onset), sorted(gain_steps), offset, scale)


def _odds_against(shell: Shell, present: Collection[str], expected: Collection[str]) -> float:
    if shell.element in present:
        return 0.0 if shell.major else _MINOR_EDGE
    rarity = _ODDS.get(shell.element, _OTHER_ELEMENT) + _UNEXPECTED * bool(expected)
    return rarity + _SHALLOW_SHELL * (not shell.is_atomic) + _UNKNOWN * (not shell.major)


def _as_no_shell(candidate: Candidate, against: float = _UNKNOWN) -> float:
    unknown = max((match.likelihood.max() for match in candidate.matches), default=0) - against
    return unknown if candidate.as_gain is None else max(unknown, candidate.as_gain - _GAIN_STEP)


def _closeness(match: ShellMatch, predicted: Array) -> Array:
    """(predicted, onsets) log odds."""
    return match.likelihood - 0.5 * ((match.onsets - predicted[:, None]) / _CHEMICAL_SHIFT) ** 2


def _at_best_onset(match: ShellMatch, predicted: Array) -> Array:
    table = np.arange(match.onsets[0] - 20, match.onsets[-1] + 20, 0.5)
    return np.interp(predicted, table, _closeness(match, table).max(axis=1), left=-np.inf, right=-np.inf)


def _named(
    candidate: Candidate,
    offset: float,
    scale: float,
    present: Collection[str],
    expected: Collection[str],
    least: float,
) -> NamedEdge:
    ranked = []
    for match in candidate.matches:
        odds = _closeness(match, np.array([offset + scale * match.shell.onset]))[0]
        against = _odds_against(match.shell, present, expected)
        ranked.append((odds.max() - against, float(match.onsets[odds.argmax()]), match.shell))
    ranked.sort(reverse=True)
    if not ranked or ranked[0][0] < least:
        return NamedEdge(None, candidate.onset, candidate.significance)
    best, onset, shell = ranked[0]
    rivals = (other for odds, _, other in ranked if other.element != shell.element and odds > best - _NEARLY)
    return NamedEdge(shell, onset, candidate.significance, next(rivals, None))
