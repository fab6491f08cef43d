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


class Option(NamedTuple):
    shell: Shell
    onsets: Array  # eV, on the data's axis
    likelihood: Array  # its logarithm, at each of those


class Sighting(NamedTuple):
    """Something like an edge."""

    onset: float
    significance: float
    options: tuple[Option, ...]
    as_gain: float | None  # the log likelihood of a step in the detector's gain; None if it is too high


class Named(NamedTuple):
    shell: Shell | None
    onset: float  # as seen
    significance: float
    rival: Shell | None = None  # another element that is nearly as likely


class Reading(NamedTuple):
    """An onset that the table has at E lies at `offset + scale * E`."""

    edges: list[Named]
    gain_steps: list[float]
    offset: float
    scale: float


def identify(sightings: Sequence[Sighting], expected: Collection[str] = ()) -> Reading:
    """`expected` elements are preferred to others that fit about as well."""
    offsets, stretches = (grid.ravel() for grid in np.meshgrid(_OFFSETS, _STRETCHES))
    usual, rare = (-0.5 * ((offsets / eV) ** 2 + (stretches / share) ** 2) for eV, share in (_USUAL, _RARE))
    evidence = np.maximum(usual, rare - _RARITY)
    for sighting in sightings:
        scores = [
            _at_best_onset(option, offsets + (1 + stretches) * option.shell.onset)
            - _odds_against(option.shell, expected, expected)
            for option in sighting.options
        ]
        evidence += np.max([*scores, np.full(len(offsets), _as_no_shell(sighting))], axis=0)
    offset, scale = float(offsets[evidence.argmax()]), 1 + float(stretches[evidence.argmax()])

    edges, gain_steps, present = list[Named](), [], set(expected)
    for sighting in sorted(sightings, key=lambda own: -own.significance):
        shadowed = any(0 < sighting.onset - edge.onset < _SHADOW for edge in edges)
        least = _as_no_shell(sighting, _FINE_STRUCTURE if shadowed else _UNKNOWN)
        named = _named(sighting, offset, scale, present, expected, least)
        if named.shell is None and sighting.as_gain is not None:
            gain_steps.append(sighting.onset)
        elif named.shell is not None or not shadowed:
            edges.append(named)
            present |= {named.shell.element} if named.shell else set()
    if not any(edge.shell for edge in edges):
        offset, scale = 0.0, 1.0
    return Reading(sorted(edges, key=lambda edge: edge.onset), sorted(gain_steps), offset, scale)


def _odds_against(shell: Shell, present: Collection[str], expected: Collection[str]) -> float:
    if shell.element in present:
        return 0.0 if shell.major else _MINOR_EDGE
    rarity = _ODDS.get(shell.element, _OTHER_ELEMENT) + _UNEXPECTED * bool(expected)
    return rarity + _SHALLOW_SHELL * (not shell.is_atomic) + _UNKNOWN * (not shell.major)


def _as_no_shell(sighting: Sighting, against: float = _UNKNOWN) -> float:
    unknown = max((option.likelihood.max() for option in sighting.options), default=0) - against
    return unknown if sighting.as_gain is None else max(unknown, sighting.as_gain - _GAIN_STEP)


def _closeness(option: Option, predicted: Array) -> Array:
    """(predicted, onsets) log odds."""
    return option.likelihood - 0.5 * ((option.onsets - predicted[:, None]) / _CHEMICAL_SHIFT) ** 2


def _at_best_onset(option: Option, predicted: Array) -> Array:
    table = np.arange(option.onsets[0] - 20, option.onsets[-1] + 20, 0.5)
    return np.interp(predicted, table, _closeness(option, table).max(axis=1), left=-np.inf, right=-np.inf)


def _named(
    sighting: Sighting,
    offset: float,
    scale: float,
    present: Collection[str],
    expected: Collection[str],
    least: float,
) -> Named:
    ranked = []
    for option in sighting.options:
        odds = _closeness(option, np.array([offset + scale * option.shell.onset]))[0]
        against = _odds_against(option.shell, present, expected)
        ranked.append((odds.max() - against, float(option.onsets[odds.argmax()]), option.shell))
    ranked.sort(reverse=True)
    if not ranked or ranked[0][0] < least:
        return Named(None, sighting.onset, sighting.significance)
    best, onset, shell = ranked[0]
    rivals = (own for odds, _, own in ranked if own.element != shell.element and odds > best - _NEARLY)
    return Named(shell, onset, sighting.significance, next(rivals, None))
