"""A self-consistent Hartree-Slater atom: its potential, its bound states and its continuum.

All electrons move in one central potential V(r), which is that of the nucleus, of the electrons' density ρ,
and of Slater's local exchange, −3 (3ρ / 8π)^(1/3). This is the atom of Herman and Skillman (1963). It is not
relativistic.

Everything is in atomic units. The grid is even in x = √r, which is fine at the nucleus and wide enough for
slow electrons. On it the radial function is u(r) = √x φ(x), and Schrödinger's equation reads

    φ'' = [(2l + 1/2)(2l + 3/2) / x² + 8x² (V − E)] φ
"""

from functools import cache

import numpy as np
from scipy import integrate, linalg

from ..._utils.types import Array

Subshell = tuple[int, int]  # the quantum numbers n and l

# The grid ends at 36 Bohr radii. The tests compare what it gives with hydrogen's closed form.
_STEP = 0.004
_X = _STEP * np.arange(1, 1501)
RADII = _X**2
#: The weights that integrate over r.
RADIAL_WEIGHTS = 2 * _X * _STEP

# Madelung's rule: subshells fill in the order of n + l, and then of n.
_FILLING_ORDER = sorted(
    ((n, ell) for n in range(1, 8) for ell in range(min(n, 4))),
    key=lambda subshell: (sum(subshell), subshell[0]),
)
# The ground states that break the rule, by atomic number: (electrons that move, from, to).
_EXCEPTIONS = {
    **dict.fromkeys((24, 29), (1, (4, 0), (3, 2))),
    **dict.fromkeys((41, 42, 44, 45, 47), (1, (5, 0), (4, 2))),
    46: (2, (5, 0), (4, 2)),
    **dict.fromkeys((57, 58, 64), (1, (4, 3), (5, 2))),
    **dict.fromkeys((78, 79), (1, (6, 0), (5, 2))),
    **dict.fromkeys((89, 91, 92, 93), (1, (5, 3), (6, 2))),
    90: (2, (5, 3), (6, 2)),
}

# Each iteration takes this fraction of the new potential. More is quicker, but may oscillate.
_MIXING = 0.35
# The iteration ends when −rV changes by less than this, in elementary charges, at every radius.
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 200


@cache
def occupations(atomic_number: int) -> dict[Subshell, int]:
    """The number of electrons in each occupied subshell of the neutral atom."""
    electrons = {}
    remaining = atomic_number
    for n, ell in _FILLING_ORDER:
        electrons[n, ell] = min(remaining, 4 * ell + 2)
        remaining -= electrons[n, ell]
    if atomic_number in _EXCEPTIONS:
        count, source, target = _EXCEPTIONS[atomic_number]
        electrons[source] -= count
        electrons[target] += count
    return {subshell: count for subshell, count in electrons.items() if count}


@cache
def self_consistent_potential(atomic_number: int) -> Array:
    """V at each of `RADII`, by fixed-point iteration on the screened charge −rV."""
    if atomic_number == 1:
        return -1 / RADII
    # The first guess is close to the Thomas-Fermi atom.
    charge = np.maximum(atomic_number / (1 + 0.605 * atomic_number ** (1 / 3) * RADII) ** 2, 1)
    for _ in range(_MAX_ITERATIONS):
        density = _radial_density(atomic_number, -charge / RADII)
        change = _screened_charge(atomic_number, density) - charge
        charge = charge + _MIXING * change
        if np.abs(change).max() < _TOLERANCE:
            return -charge / RADII
    raise RuntimeError(f"The atom of Z = {atomic_number} did not converge.")


def _radial_density(atomic_number: int, potential: Array) -> Array:
    """4πr²ρ, the electrons in each unit of radius, when they occupy the states of this potential."""
    density = np.zeros(len(RADII))
    subshells = sorted(occupations(atomic_number).items())
    for ell in range(4):
        counts = [count for (_, subshell_ell), count in subshells if subshell_ell == ell]
        if counts:
            _, states = bound_states(potential, ell, len(counts))
            density += counts @ states**2
    return density


def _screened_charge(atomic_number: int, density: Array) -> Array:
    """−rV for a radial density of electrons."""
    enclosed = integrate.cumulative_trapezoid(density, RADII, initial=0)
    outer_potential = -integrate.cumulative_trapezoid((density / RADII)[::-1], RADII[::-1], initial=0)[::-1]
    exchange = 3 * np.cbrt(3 * density * RADII / (32 * np.pi**2))
    # Latter's correction: far out, an electron sees the singly charged ion that it leaves.
    return np.maximum(atomic_number - enclosed - RADII * outer_potential + exchange, 1)


def _centrifugal_term(ell: Array | int, x: Array) -> Array:
    return (2 * ell + 0.5) * (2 * ell + 1.5) / x**2


def bound_states(potential: Array, ell: int, count: int) -> tuple[Array, Array]:
    """The lowest `count` energies of one angular momentum, and their normalised u(r), (count, radii).

    Finite differences make the radial equation a symmetric tridiagonal eigenproblem.
    """
    diagonal = (2 / _STEP**2 + _centrifugal_term(ell, _X)) / (8 * RADII) + potential
    off_diagonal = -1 / (8 * _STEP**2 * _X[1:] * _X[:-1])
    energies, vectors = linalg.eigh_tridiagonal(
        diagonal, off_diagonal, select="i", select_range=(0, count - 1), tol=1e-7
    )
    return energies, vectors.T / np.sqrt(RADIAL_WEIGHTS)


def continuum_states(potential: Array, energies: Array, n_waves: int) -> Array:
    """u(r) for l below `n_waves`, as (radii, l, energies), normalised to a unit of energy.

    With φ'' = −k² φ, Numerov's method integrates outwards by y[i+1] = 2 c[i] y[i] − y[i−1], where
    y = w φ, w = 1 + h² k² / 12 and c = 6 / w − 5. c is the cosine of the phase that one step adds.
    """
    x = _X[:, None, None]
    radial_part = 1 + _STEP**2 / 12 * 8 * x**2 * (energies - potential[:, None, None])
    w = radial_part - _STEP**2 / 12 * _centrifugal_term(np.arange(n_waves)[:, None], x)
    # Deep in the centrifugal barrier the recurrence is unstable, and the wave is negligible.
    np.maximum(w, 0.2, out=w)
    y = np.zeros(w.shape)
    for point in range(len(_X) - 1):
        if point < n_waves:
            y[point, point] = 1e-100  # wave l starts at point l, where that is safe
        y[point + 1] = (12 / w[point] - 10) * y[point] - y[point - 1]

    # At the end of the grid the WKB amplitude holds. Waves that are still in their barrier there get none.
    cosine = np.mean(6 / w[-2:] - 5, axis=0)
    sine = np.sqrt(np.maximum(1 - cosine**2, 1e-12))
    flux = np.abs(y[-1] ** 2 + y[-2] ** 2 - 2 * cosine * y[-1] * y[-2]) / sine
    y /= w
    y *= np.where(cosine < 1, np.sqrt(4 * _STEP / np.pi / flux), 0)
    y *= np.sqrt(x)
    return y
