"""The ionisation edges of each element: where they start, and their cross-sections in a solid.

The free atom gives a continuum c(E) in barns per eV, and the area L of its transitions to bound states. In a
solid, an edge with spin-orbit parts j at the measured onsets E_j is taken to be

    dσ/dE = Σ_j  g_j step(E − E_j) c_j(E) + 0.6 b_j L_j profile(E − E_j)

g_j is the part's fraction of the subshell's electrons, and b_j its fraction of the white lines. The profile
has unit area. The shape near the onset is only rough, and the quantification relies on little but its sum.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import exspy
import numpy as np
from scipy import special

from ..._utils.types import Array
from . import bethe
from .atom import Subshell, occupations

LEAST_ONSET = 50.0  # eV. Below it lie plasmons, and the background is no power law
_HEAVIEST = 92  # uranium. exspy's table of onsets goes further, but our atom is not relativistic
_BISMUTH = 83  # past it, only thorium and uranium are stable enough to be looked for unasked

# The next three figures were taken from five real spectra of known compounds (docs/theory-analysis.md).
# A solid shows this fraction of the free atom's white lines, as bonds fill and spread the empty states.
_LINES_IN_A_SOLID = 0.6
# After white lines the continuum is weaker than the free atom's by this fraction, which fades with energy.
_CONTINUUM_DEFICIT = 0.12
_DEFICIT_LENGTH = 150.0  # eV

# The rest are typical shapes, and fitted to no compound in particular.
_LINE_OFFSET = 2.5  # eV from an onset to its white line
_LINE_STD = 1.3  # eV
_SECOND_LINE_FRACTION = (0.55, 0.15)  # of both white lines, when the 3d or 4f shell is empty and when full
_BAND_WIDTH = 45.0  # eV, over which bonds spread the empty p states that a K electron reaches
# Exchange with a shallow hole pushes the lines into a giant resonance, with the shape of a gamma density.
_SHALLOW_ONSET = 200.0  # eV
_RESONANCE_SCALE = 5.0  # eV. The resonance's mean lies three times as far past the onset
_MINOR_RISE = 12.0  # eV to each side. A minor edge's hole decays so fast that it shows as a ramp

_1S, _2P, _3D, _4D = (1, 0), (2, 1), (3, 2), (4, 2)

# Binding energies in eV that exspy's table lacks, as Elam, Ravel and Sieber (2002) have compiled them.
_ADDED_ONSETS: dict[tuple[str, ...], dict[str, Any]] = {
    ("K",): {"S": 2472, "Cl": 2822, "Ar": 3206, "K": 3608, "Ca": 4038, "Sc": 4492, "Ti": 4966},
    ("L3", "L2"): {
        "Ru": (2838, 2967),
        "Rh": (3004, 3146),
        "Pd": (3173, 3330),
        "Ag": (3351, 3524),
        "Cd": (3538, 3727),
        "In": (3730, 3938),
        "Sn": (3929, 4156),
        "Sb": (4132, 4380),
        "Te": (4341, 4612),
        "I": (4557, 4852),
    },
    ("N7", "N6"): {"Th": (333, 342), "U": (377, 388)},
    ("N5", "N4"): {"Th": (675, 712), "U": (736, 778)},
}


class Shell(NamedTuple):
    """The edge of one subshell of an element, with both its spin-orbit parts."""

    element: str
    atomic_number: int
    subshell: Subshell
    names: tuple[str, ...]  # such as L3 and L2, in rising energy
    onsets: tuple[float, ...]  # eV
    major: bool  # whether exspy's table lists it as a major edge

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def label(self) -> str:
        """The element and the edge, such as "Ti L3"."""
        return f"{self.element} {self.name}"

    @property
    def onset(self) -> float:
        return self.onsets[0]

    @property
    def electron_fractions(self) -> tuple[float, ...]:
        """The fraction of the subshell's electrons in each part, by its degeneracy 2j + 1."""
        if len(self.onsets) == 1:
            return (1.0,)
        ell = self.subshell[1]
        return (ell + 1) / (2 * ell + 1), ell / (2 * ell + 1)

    @property
    def line_fractions(self) -> tuple[float, ...]:
        """The fraction of the white lines in each part. The second line fades as the 3d or 4f shell fills."""
        fillings = {_2P: (self.atomic_number - 20) / 10, _3D: (self.atomic_number - 57) / 14}
        filling = fillings.get(self.subshell, np.inf)
        if not self.has_white_lines or filling > 1:
            return self.electron_fractions
        second = float(np.interp(filling, (0, 1), _SECOND_LINE_FRACTION))
        return 1 - second, second

    @property
    def has_white_lines(self) -> bool:
        """Whether the electron can reach an empty d or f shell that is held close to the atom."""
        z = self.atomic_number
        if self.subshell == _2P:
            return 19 <= z <= 28 or 37 <= z <= 46  # K to Ni, and Rb to Pd
        if self.subshell == _3D:
            return 55 <= z <= 69 or z >= 89  # Cs to Tm, and the actinides
        return self.subshell == _4D and z >= 89

    @property
    def is_atomic(self) -> bool:
        """True for K, L2,3 and M4,5 edges. A one-electron atom describes the others badly."""
        return self.subshell in (_1S, _2P, _3D)

    @property
    def uncertainty(self) -> float:
        """The relative standard deviation of its cross-section, beside that of another edge.

        These are judgements. benchmarks/compounds.py compares them with the errors on real compounds.
        """
        # Without white lines an M edge has a delayed maximum, which depends much on the atom's potential.
        of_m_edge = 0.1 if self.has_white_lines else 0.2
        return {_1S: 0.04, _2P: 0.07, _3D: of_m_edge}.get(self.subshell, 0.7)


@cache
def all_shells() -> tuple[Shell, ...]:
    """The edges that are looked for when no element is listed."""
    return tuple(
        shell
        for element, shells in _shells_by_element().items()
        for shell in shells
        if shell.onset >= LEAST_ONSET and (shell.atomic_number <= _BISMUTH or element in ("Th", "U"))
    )


def shells_of(element: object) -> tuple[Shell, ...]:
    """The edges of an element, in rising energy. Anything but an element's symbol is a ValueError."""
    table = _shells_by_element()
    if not isinstance(element, str) or element not in table:
        meant = str(element).strip().title()
        hint = f" Did you mean {meant!r}?" if meant in table else ""
        raise ValueError(f"Unknown element {element!r}. Give symbols, such as ['C', 'N', 'O'].{hint}")
    return table[element]


@cache
def _shells_by_element() -> dict[str, tuple[Shell, ...]]:
    symbols = exspy.material.elements.keys()
    return {element: _read_shells(element) for element in symbols}


def _read_shells(element: str) -> tuple[Shell, ...]:
    """Group an element's entries in exspy's table of onsets by their subshell."""
    entry = exspy.material.elements[element]
    atomic_number = entry.General_properties.Z
    if atomic_number > _HEAVIEST:
        return ()
    tabulated = entry.get_item("Atomic_properties.Binding_energies")
    edges = {} if tabulated is None else tabulated.as_dictionary()
    for names, by_element in _ADDED_ONSETS.items():
        for name, onset in zip(names, np.atleast_1d(by_element.get(element, ())), strict=False):
            edges.setdefault(name, {"onset_energy (eV)": onset, "relevance": "Major"})

    names_by_subshell: dict[Subshell, list[str]] = defaultdict(list)
    for name in edges:
        if not name.endswith("a"):  # such as "L1a", a second entry for one edge
            n = "KLMNOP".index(name[0]) + 1
            ell = int(name[1:2] or 1) // 2
            names_by_subshell[n, ell].append(name)

    shells = []
    for subshell, parts in names_by_subshell.items():
        names = tuple(sorted(parts, reverse=True))  # L3 lies below L2
        onsets = tuple(float(edges[name]["onset_energy (eV)"]) for name in names)
        is_major = any(edges[name]["relevance"] == "Major" for name in names)
        shells.append(Shell(element, atomic_number, subshell, names, onsets, is_major))
    return tuple(sorted(shells, key=lambda shell: shell.onset))


def cross_section(shell: Shell, losses: Array, microscope: bethe.Microscope) -> tuple[Array, Array]:
    """The continuum and the white lines in barns per eV, at evenly spaced `losses` in eV.

    They refer to the electrons that pass the aperture, which are those that a zero-loss peak counts.
    """
    if shell.subshell not in occupations(shell.atomic_number):
        return np.zeros(len(losses)), np.zeros(len(losses))
    strengths = bethe.oscillator_strengths(shell.atomic_number, shell.subshell)
    passing = bethe.unscattered_fraction(microscope)
    continua = []
    line_areas = []
    for onset in shell.onsets:
        continua.append(bethe.continuum_cross_section(strengths, onset, losses, microscope) / passing)
        line_areas.append(bethe.line_cross_section(strengths, onset, microscope) / passing)
    return adapt_to_solid(shell, losses, continua, line_areas)


def adapt_to_solid(
    shell: Shell, losses: Array, continua: Sequence[Array], line_areas: Sequence[float]
) -> tuple[Array, Array]:
    """The two terms of the module's equation, from the free atom's c_j and L_j."""
    continuum = np.zeros(len(losses))
    lines = np.zeros(len(losses))
    step = float(losses[1] - losses[0])
    channel_bounds = np.append(losses, losses[-1] + step) - step / 2
    half_rise = step / 2 if shell.major else _MINOR_RISE
    for part, onset in enumerate(shell.onsets):
        above = losses - onset
        envelope = np.clip(0.5 + above / (2 * half_rise), 0, 1)
        if shell.has_white_lines:
            envelope *= 1 - _CONTINUUM_DEFICIT * np.exp(-np.maximum(above, 0) / _DEFICIT_LENGTH)
        continuum += shell.electron_fractions[part] * envelope * continua[part]
        if shell.major:
            area = _LINES_IN_A_SOLID * shell.line_fractions[part] * line_areas[part]
            lines += area * np.diff(_cumulative_line_profile(shell, channel_bounds - onset)) / step
    return continuum, lines


def _cumulative_line_profile(shell: Shell, above: Array) -> Array:
    """The fraction of a line's area that lies less than `above` eV past its onset."""
    if shell.subshell == _1S:
        return 1 - (1 - np.clip(above / _BAND_WIDTH, 0, 1)) ** 2
    if not shell.is_atomic and shell.onset < _SHALLOW_ONSET:
        return special.gammainc(3, np.maximum(above, 0) / _RESONANCE_SCALE)
    return special.ndtr((above - _LINE_OFFSET) / _LINE_STD)
