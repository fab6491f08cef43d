"""Generalised oscillator strengths of a subshell, in atomic units.

    f(q, E) = 2E / q² Σ |<final| exp(iq·r) |initial>|²

They are kept without the factor 2E, since the loss E is counted from the measured onset.
"""

from functools import cache, lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._utils.types import Array
from . import atom
from .atom import RADII, WIDTHS, Subshell

HARTREE = 27.211386  # eV

#: Of the ejected electron. They are dense where a delayed maximum or a resonance may lie.
FREE_ENERGIES = np.r_[0, np.geomspace(10, 4010, 64)[1:] - 10] / HARTREE
MOMENTA = np.geomspace(0.02, 80, 56)
_WAVES = 28
_BOUND_STATES = 9  # of each angular momentum: more than the grid can hold


class Strengths(NamedTuple):
    binding: float
    continuum: Array  # (free energies, momenta), for each unit of energy
    line_energies: Array  # of the empty bound states, below zero
    lines: Array  # (those, momenta)


@cache
def strengths(number: int, subshell: Subshell) -> Strengths:
    (n, ell), field, filled = subshell, atom.potential(number), atom.occupations(number)
    energies, states = atom.bound_states(field, ell, n - ell)
    inside = slice(np.flatnonzero(np.abs(states[-1]) > 1e-5)[-1] + 1)
    operators = _operators(RADII[inside], _WAVES + ell) * (states[-1] * WIDTHS)[inside]

    def to(finals: Array, final_ell: int) -> Array:
        return filled[subshell] * np.sum(
            [
                _angular(ell, order, final_ell) * (finals[:, inside] @ operators[order].T) ** 2
                for order in range(abs(final_ell - ell), final_ell + ell + 1, 2)
            ],
            axis=0,
        )

    continuum = sum(to(finals, final_ell) for final_ell, finals in enumerate(_continuum(number)))
    line_energies, lines = [], []
    for final_ell in range(4):
        levels, finals = atom.bound_states(field, final_ell, _BOUND_STATES - final_ell)
        held = [filled.get((k + final_ell + 1, final_ell), 0) for k in range(len(levels))]
        empty = (1 - np.array(held) / (4 * final_ell + 2)) * (levels < 0) * (levels > energies[-1])
        line_energies.append(levels[empty > 0])
        lines.append((empty[:, None] * to(finals, final_ell))[empty > 0])
    return Strengths(-energies[-1], np.asarray(continuum), np.concatenate(line_energies), np.vstack(lines))


@lru_cache(maxsize=1)
def _continuum(number: int) -> Array:
    return np.ascontiguousarray(atom.continuum_states(atom.potential(number), FREE_ENERGIES, _WAVES))


def _operators(radii: Array, orders: int) -> Array:
    """j(qr) / q, of shape (orders, momenta, radii)."""
    arguments = MOMENTA[:, None] * radii
    table = np.r_[0, np.geomspace(1e-4, 1, 400)[:-1], np.arange(1, arguments.max() + 0.1, 0.05)]
    bessel = np.array(
        [np.interp(arguments, table, special.spherical_jn(order, table)) for order in range(orders)]
    )
    # The states are orthogonal, so this changes nothing but the rounding at small q.
    bessel[0] = np.sinc(arguments / np.pi) - (MOMENTA[:, None] < 1)
    return bessel / MOMENTA[:, None]


def _angular(initial: int, order: int, final: int) -> float:
    """(2l' + 1)(2λ + 1) times the square of the 3j symbol with no magnetic numbers."""
    momenta, half = (initial, order, final), (initial + order + final) // 2
    symbol = factorial(half) ** 2 / factorial(2 * half + 1)
    for momentum in momenta:
        symbol *= factorial(2 * (half - momentum)) / factorial(half - momentum) ** 2
    return (2 * final + 1) * (2 * order + 1) * symbol
