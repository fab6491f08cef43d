"""Cross-sections of a free atom by Bethe's theory, for a convergent and relativistic beam.

An electron of speed v that loses the energy E and the momentum q has, in atomic units,

    dσ/dE = 4π / v² ∫ S(q, E) T(q) A(θ) d ln q²,     S = Σ |<final| exp(iq·r) |initial>|² / q².

S is the generalised oscillator strength over 2E. It is kept without that factor, since the loss E is counted
from the measured onset, and not from the calculated one. T is Fano's correction for the transverse part of
the interaction. A is the fraction of the beam that passes the aperture after a deflection by θ.

The plane wave is expanded in spherical Bessel functions j_λ(qr), and the final states in partial waves.
See Egerton, Electron Energy-Loss Spectroscopy in the Electron Microscope, chapter 3.
"""

from functools import cache, lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from ..._utils.types import TINY, Array
from . import atom
from .atom import RADIAL_WEIGHTS, RADII, Subshell

HARTREE = 27.211386  # eV
_SPEED_OF_LIGHT = 137.035999  # in atomic units
_BARNS_PER_SQUARE_BOHR = 2.80028521e7

# These grids trade time for accuracy. The tests check them by hydrogen's sum rule, and against tables of
# photoabsorption.
#: Kinetic energies of the ejected electron, in hartree. They are dense where a delayed maximum may lie.
FREE_ENERGIES = np.r_[0, np.geomspace(10, 4010, 64)[1:] - 10] / HARTREE
MOMENTA = np.geomspace(0.02, 80, 56)
_N_PARTIAL_WAVES = 28
_HIGHEST_BOUND_N = 9  # more than the radial grid can hold
_N_ANGLES = 200
_NEGLIGIBLE_AMPLITUDE = 1e-5  # of the initial state's u(r). Radial integrals end where it falls below this

_N_ORDERS = _N_PARTIAL_WAVES + 3  # of j_λ: enough for an initial f state
_BESSEL_STEP = 0.05  # of the table of j_λ(x), past x = 1


class Microscope(NamedTuple):
    """The settings that a cross-section depends on."""

    beam_energy: float  # keV
    convergence_angle: float  # semi-angle in mrad
    collection_angle: float  # semi-angle in mrad

    def describe(self) -> str:
        return (
            f"{self.beam_energy:.4g} keV, with semi-angles of {self.convergence_angle:.3g} mrad "
            f"(convergence) and {self.collection_angle:.3g} mrad (collection)"
        )


class OscillatorStrengths(NamedTuple):
    """S(q, E) of all the electrons in one subshell, in atomic units."""

    binding_energy: float
    continuum: Array  # (free energies, momenta) for each unit of energy
    line_energies: Array  # (lines,) of the empty bound states, which lie below zero
    lines: Array  # (lines, momenta)


@cache
def oscillator_strengths(atomic_number: int, subshell: Subshell) -> OscillatorStrengths:
    """Calculate the transitions from an occupied subshell to the continuum, and to empty bound states."""
    n, ell = subshell
    potential = atom.self_consistent_potential(atomic_number)
    electrons = atom.occupations(atomic_number)
    energies, states = atom.bound_states(potential, ell, n - ell)
    initial_energy = energies[-1]
    inside = slice(np.flatnonzero(np.abs(states[-1]) > _NEGLIGIBLE_AMPLITUDE)[-1] + 1)
    operators = _multipole_operators(RADII[inside]) * (states[-1] * RADIAL_WEIGHTS)[inside]

    def strengths_to(final_states: Array, final_ell: int) -> Array:
        """(states, momenta) for final states of shape (states, radii)."""
        total = np.zeros((len(final_states), len(MOMENTA)))
        # The triangle rule and parity allow only these orders λ.
        for order in range(abs(final_ell - ell), final_ell + ell + 1, 2):
            radial_integrals = final_states[:, inside] @ operators[order].T
            total += _angular_factor(ell, order, final_ell) * radial_integrals**2
        return electrons[subshell] * total

    waves = _continuum_states(atomic_number)
    continuum = np.sum([strengths_to(waves[:, wave].T, wave) for wave in range(_N_PARTIAL_WAVES)], axis=0)

    line_energies = []
    lines = []
    for final_ell in range(4):
        levels, final_states = _bound_states(atomic_number, final_ell)
        occupied = [electrons.get((k + final_ell + 1, final_ell), 0) for k in range(len(levels))]
        empty_fraction = 1 - np.array(occupied) / (4 * final_ell + 2)
        allowed = (empty_fraction > 0) & (levels > initial_energy) & (levels < 0)
        line_energies.append(levels[allowed])
        lines.append(empty_fraction[allowed, None] * strengths_to(final_states[allowed], final_ell))
    return OscillatorStrengths(-initial_energy, continuum, np.concatenate(line_energies), np.vstack(lines))


# The subshells of one element are asked for in turn, and share their final states. The continuum takes 21 MB.
@lru_cache(maxsize=1)
def _continuum_states(atomic_number: int) -> Array:
    potential = atom.self_consistent_potential(atomic_number)
    return atom.continuum_states(potential, FREE_ENERGIES, _N_PARTIAL_WAVES)


@lru_cache(maxsize=4)
def _bound_states(atomic_number: int, ell: int) -> tuple[Array, Array]:
    return atom.bound_states(atom.self_consistent_potential(atomic_number), ell, _HIGHEST_BOUND_N - ell)


def _multipole_operators(radii: Array) -> Array:
    """j_λ(qr) / q, of shape (orders λ, momenta, radii)."""
    arguments = MOMENTA[:, None] * radii
    grid, table = _tabulate_bessel(arguments.max())
    bessel = np.array([np.interp(arguments, grid, row) for row in table])
    # The states are orthogonal, so taking 1 from j_0 changes nothing but the rounding error at small q.
    bessel[0] = np.sinc(arguments / np.pi)
    bessel[0, MOMENTA < 1] -= 1
    return bessel / MOMENTA[:, None]


def _tabulate_bessel(largest: float) -> tuple[Array, Array]:
    """A grid of x that reaches `largest`, and j_λ(x) on it, of shape (orders, grid)."""
    near_grid, near_table = _bessel_near_zero()
    x = np.arange(_N_ORDERS, largest + 2 * _BESSEL_STEP, _BESSEL_STEP)
    # Where x exceeds the order, the upward recurrence is stable, and far quicker than SciPy.
    rows = [np.sin(x) / x, np.sin(x) / x**2 - np.cos(x) / x]
    for order in range(1, _N_ORDERS - 1):
        rows.append((2 * order + 1) / x * rows[-1] - rows[-2])
    return np.r_[near_grid, x], np.hstack([near_table, rows])


@cache
def _bessel_near_zero() -> tuple[Array, Array]:
    grid = np.r_[0, np.geomspace(1e-4, 1, 400)[:-1], np.arange(1, _N_ORDERS - _BESSEL_STEP / 2, _BESSEL_STEP)]
    return grid, special.spherical_jn(np.arange(_N_ORDERS)[:, None], grid)


def _angular_factor(initial_ell: int, order: int, final_ell: int) -> float:
    """(2l' + 1)(2λ + 1) times the square of Wigner's 3j symbol (l λ l'; 0 0 0)."""
    half_sum = (initial_ell + order + final_ell) // 2
    squared_symbol = factorial(half_sum) ** 2 / factorial(2 * half_sum + 1)
    for momentum in (initial_ell, order, final_ell):
        squared_symbol *= factorial(2 * (half_sum - momentum)) / factorial(half_sum - momentum) ** 2
    return (2 * final_ell + 1) * (2 * order + 1) * squared_symbol


def continuum_cross_section(
    strengths: OscillatorStrengths, onset: float, losses: Array, microscope: Microscope
) -> Array:
    """dσ/dE in barns per eV at `losses`, for an edge at `onset`. Both are in eV.

    Below the onset it keeps the onset's value, and past the table it falls as a power law.
    """
    tabulated = onset + FREE_ENERGIES * HARTREE
    sections = integrate_over_aperture(strengths.continuum, tabulated, microscope) / HARTREE
    log_sections = np.log(np.maximum(sections, TINY))
    log_tabulated = np.log(tabulated)
    log_losses = np.log(np.maximum(losses, onset))
    end = log_tabulated[-1]
    inside = interpolate.PchipInterpolator(log_tabulated, log_sections)(np.minimum(log_losses, end))
    last_slope = (log_sections[-1] - log_sections[-2]) / (end - log_tabulated[-2])
    return np.exp(inside + min(last_slope, 0) * np.maximum(log_losses - end, 0))


def line_cross_section(strengths: OscillatorStrengths, onset: float, microscope: Microscope) -> float:
    """σ in barns for the transitions to all empty bound states together, which make the white lines."""
    all_lines = strengths.lines.sum(axis=0, keepdims=True)
    return float(integrate_over_aperture(all_lines, np.array([onset]), microscope)[0])


def integrate_over_aperture(strengths: Array, losses: Array, microscope: Microscope) -> Array:
    """The module's integral, in barns, for `strengths` (losses, momenta) at `losses` in eV."""
    kinetic = 1e3 * microscope.beam_energy / HARTREE
    lost = losses[:, None] / HARTREE
    k_before = _relativistic_momentum(kinetic)
    k_after = _relativistic_momentum(np.maximum(kinetic - lost, 1e-3 * kinetic))
    speed = k_before / (1 + kinetic / _SPEED_OF_LIGHT**2)
    convergence = 1e-3 * microscope.convergence_angle
    collection = 1e-3 * microscope.collection_angle

    # q² = q²_min + 4 k k' sin²(θ/2). The integrand is nearly flat in ln q², so that takes even steps.
    least_q_squared = (k_before - k_after) ** 2
    widest_angle = min(convergence + collection, np.pi)
    log_range = np.log1p(4 * k_before * k_after * np.sin(widest_angle / 2) ** 2 / least_q_squared)
    q_squared = least_q_squared * np.exp(log_range * (np.arange(_N_ANGLES) + 0.5) / _N_ANGLES)
    angles = 2 * np.arcsin(np.sqrt((q_squared - least_q_squared) / (4 * k_before * k_after)))

    log_momenta = np.log(MOMENTA)
    rows = zip(np.log(q_squared) / 2, strengths, strict=True)
    at_angles = np.array([np.interp(log_q, log_momenta, row, right=0) for log_q, row in rows])
    photon_q_squared = (lost / _SPEED_OF_LIGHT) ** 2
    transverse = (q_squared - least_q_squared) * photon_q_squared / (q_squared - photon_q_squared) ** 2
    fano_factor = 1 + (speed / _SPEED_OF_LIGHT) ** 2 * transverse
    integrand = at_angles * fano_factor * _collected_fraction(angles, convergence, collection)
    return _BARNS_PER_SQUARE_BOHR * 4 * np.pi / speed**2 * integrand.mean(axis=1) * log_range[:, 0]


def _relativistic_momentum(kinetic: Array | float) -> Array:
    return np.sqrt(kinetic * (2 + kinetic / _SPEED_OF_LIGHT**2))


def unscattered_fraction(microscope: Microscope) -> float:
    """The fraction of the undeflected beam that passes the aperture."""
    widest = max(microscope.convergence_angle, microscope.collection_angle)
    return (microscope.collection_angle / widest) ** 2


def _collected_fraction(angles: Array, convergence: float, collection: float) -> Array:
    """A(θ): the overlap of the deflected beam's disc with the aperture, over the area of that disc."""

    def segment_area(radius: float, other_radius: float) -> Array:
        cosine = (angles**2 + radius**2 - other_radius**2) / (2 * angles * radius)
        half_angle = np.arccos(np.clip(cosine, -1, 1))
        return radius**2 * (half_angle - np.sin(2 * half_angle) / 2)

    beam = max(convergence, 1e-4 * collection)  # a parallel beam is the limit of a small disc
    return (segment_area(beam, collection) + segment_area(collection, beam)) / (np.pi * beam**2)
