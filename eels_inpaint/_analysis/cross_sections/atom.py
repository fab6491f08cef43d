"""A self-consistent Hartree-Slater atom: its potential, its bound states and its continuum.

Everything is in atomic units. The grid is even in x = √r, which is fine at the nucleus and wide enough for
slow electrons. On it the radial function is u(r) = √x φ(x), and Schrödinger's equation reads

    φ'' = [(2l + 1/2)(2l + 3/2) / x² + 8x² (V − E)] φ
"""

from functools import cache

import numpy as np
from scipy import integrate, linalg

from ..._utils.types import Array

Subshell = tuple[int, int]  # n and l

_STEP = 0.004
_X = _STEP * np.arange(1, 1501)
RADII = _X**2
#: The weights that integrate over r.
WIDTHS = 2 * _X * _STEP

_FILLING = sorted(((n, ell) for n in range(1, 8) for ell in range(min(n, 4))), key=lambda s: (sum(s), s[0]))
# Ground states that break Madelung's rule: so many electrons move from one subshell to another.
_MOVED = {
    **dict.fromkeys((24, 29), (1, (4, 0), (3, 2))),
    **dict.fromkeys((41, 42, 44, 45, 47), (1, (5, 0), (4, 2))),
    46: (2, (5, 0), (4, 2)),
    **dict.fromkeys((57, 58, 64), (1, (4, 3), (5, 2))),
    **dict.fromkeys((78, 79), (1, (6, 0), (5, 2))),
    **dict.fromkeys((89, 91, 92, 93), (1, (5, 3), (6, 2))),
    90: (2, (5, 3), (6, 2)),
}
_MIXING, _TOLERANCE, _MOST_ROUNDS = 0.35, 1e-3, 200


@cache
def occupations(number: int) -> dict[Subshell, int]:
    """The electrons in each subshell of the neutral atom."""
    filled, left = {}, number
    for n, ell in _FILLING:
        filled[n, ell] = min(left, 4 * ell + 2)
        left -= filled[n, ell]
    if number in _MOVED:
        count, source, target = _MOVED[number]
        filled[source] -= count
        filled[target] += count
    return {subshell: count for subshell, count in filled.items() if count}


@cache
def potential(number: int) -> Array:
    """With Slater's exchange, and Latter's tail: far out, an electron sees the ion that it leaves."""
    if number == 1:
        return -1 / RADII
    # The start is close to the Thomas-Fermi atom.
    charge = np.maximum(number / (1 + 0.605 * number ** (1 / 3) * RADII) ** 2, 1)
    for _ in range(_MOST_ROUNDS):
        change = _screened_charge(number, _radial_density(number, -charge / RADII)) - charge
        charge = charge + _MIXING * change
        if np.abs(change).max() < _TOLERANCE:
            return -charge / RADII
    raise RuntimeError(f"The atom of Z = {number} did not converge.")


def _radial_density(number: int, field: Array) -> Array:
    density = np.zeros(len(RADII))
    for ell in range(4):
        if counts := [
            count for (_, shell_ell), count in sorted(occupations(number).items()) if shell_ell == ell
        ]:
            density += counts @ bound_states(field, ell, len(counts))[1] ** 2
    return density


def _screened_charge(number: int, density: Array) -> Array:
    """−rV for this many electrons in each unit of radius."""
    inside = integrate.cumulative_trapezoid(density, RADII, initial=0)
    outside = -integrate.cumulative_trapezoid((density / RADII)[::-1], RADII[::-1], initial=0)[::-1]
    exchange = 3 * np.cbrt(3 * density * RADII / (32 * np.pi**2))
    return np.maximum(number - inside - RADII * outside + exchange, 1)


def _barrier(ell: Array | int, x: Array) -> Array:
    return (2 * ell + 0.5) * (2 * ell + 1.5) / x**2


def bound_states(field: Array, ell: int, count: int) -> tuple[Array, Array]:
    """The lowest energies of this angular momentum, and their normalised u(r) as rows."""
    diagonal = (2 / _STEP**2 + _barrier(ell, _X)) / (8 * RADII) + field
    beside = -1 / (8 * _STEP**2 * _X[1:] * _X[:-1])
    energies, vectors = linalg.eigh_tridiagonal(
        diagonal, beside, select="i", select_range=(0, count - 1), tol=1e-7
    )
    return energies, vectors.T / np.sqrt(WIDTHS)


def continuum_states(field: Array, energies: Array, waves: int) -> Array:
    """u(r) of shape (l, energies, radii), normalised to a unit of energy, by Numerov's method."""
    x, ell = _X[:, None, None], np.arange(waves)[:, None]
    factor = 1 + _STEP**2 / 12 * (8 * x**2 * (energies - field[:, None, None]) - _barrier(ell, x))
    # Deep in the barrier the recurrence is unstable, and the wave is nil. Each starts where it is safe.
    factor = np.maximum(factor, 0.2)
    cosine = 6 / factor - 5
    scaled = np.zeros(factor.shape)
    for point in range(len(_X) - 1):
        if point < waves:
            scaled[point, point] = 1e-100
        scaled[point + 1] = 2 * cosine[point] * scaled[point] - scaled[point - 1]
    # At the end of the grid, the WKB amplitude holds. Waves that are still in their barrier do not matter.
    last, before, phase = scaled[-1], scaled[-2], (cosine[-1] + cosine[-2]) / 2
    sine = np.sqrt(np.maximum(1 - phase**2, 1e-12))
    flux = np.abs(last**2 + before**2 - 2 * phase * last * before) / sine
    norm = np.sqrt(4 * _STEP / np.pi / flux) * (phase < 1)
    return np.moveaxis(scaled / factor * norm * np.sqrt(x), 0, -1)
