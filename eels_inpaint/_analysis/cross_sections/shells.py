"""An ionisation edge: where it starts, roughly what it looks like, and its calculated cross-section."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import exspy
import numpy as np
from scipy import special

from ..._utils.types import Array
from . import bethe
from .atom import Subshell, occupations
from .oscillator_strengths import strengths

LEAST_ONSET = 50.0  # eV. Below it lie plasmons, and no power law
_LINE_OFFSET = 2.5  # eV from an onset to its white line
#: A solid shows about this share of the free atom's white lines. Bonding fills and spreads the empty states.
LINES_IN_A_SOLID = 0.6
# White lines leave the continuum after them weaker than the free atom's: by this share, over this many eV.
_BORROWED, _BORROWED_REACH = 0.12, 150.0
_HEAVIEST = 92  # exspy's table of onsets goes further, but our atom is not relativistic
_LINE_WIDTH = 1.3
_SECOND_LINE = (0.55, 0.15)  # its share, in an empty shell and in a full one
_BAND_WIDTH = 45.0  # eV, over which bonds spread the empty p states that a K electron reaches
# Exchange with a hole shallower than this pushes the lines into a giant resonance, by thrice these eV.
_SHALLOW, _RESONANCE = 200.0, 5.0
_MINOR_RISE = 12.0  # eV. Minor edges decay so fast that they show as a slow rise, and not as a step

# Binding energies in eV that exspy's table lacks, as Elam, Ravel and Sieber (2002) have compiled them.
_ADDED: dict[tuple[str, ...], dict[str, Any]] = {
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
    """The edge of one subshell, with both its spin-orbit parts."""

    element: str
    number: int
    subshell: Subshell
    names: tuple[str, ...]  # such as L3 and L2, in rising energy
    onsets: tuple[float, ...]  # eV
    major: bool

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def onset(self) -> float:
        return self.onsets[0]

    @property
    def shares(self) -> tuple[float, ...]:
        """Of the subshell's electrons, in each part."""
        ell = self.subshell[1]
        return (1.0,) if len(self.onsets) == 1 else ((ell + 1) / (2 * ell + 1), ell / (2 * ell + 1))

    @property
    def line_shares(self) -> tuple[float, ...]:
        """Of the white lines. They are alike in an empty 3d or 4f shell. As that fills, the second fades."""
        filled = {(2, 1): (self.number - 20) / 10, (3, 2): (self.number - 57) / 14}.get(self.subshell, np.inf)
        if not self.has_white_lines or filled > 1:
            return self.shares
        second = float(np.interp(filled, (0, 1), _SECOND_LINE))
        return 1 - second, second

    @property
    def has_white_lines(self) -> bool:
        """Whether the electron can reach an empty d or f shell that is held close to the atom."""
        return {
            (2, 1): 19 <= self.number <= 28 or 37 <= self.number <= 46,
            (3, 2): 55 <= self.number <= 69 or self.number >= 89,
            (4, 2): self.number >= 89,
        }.get(self.subshell, False)

    @property
    def is_atomic(self) -> bool:
        """False for M2,3 and N4,5 edges and shallower ones, which a one-electron atom describes badly."""
        return self.subshell in ((1, 0), (2, 1), (3, 2))

    @property
    def uncertainty(self) -> float:
        """The relative error of its cross-section, beside that of another edge."""
        of_m = 0.1 if self.has_white_lines else 0.2  # a delayed maximum hangs on the atom's potential
        return {(1, 0): 0.04, (2, 1): 0.07, (3, 2): of_m}.get(self.subshell, 0.7)

    def moved(self, offset: float, scale: float = 1.0) -> "Shell":
        return self._replace(onsets=tuple(offset + scale * onset for onset in self.onsets))


@cache
def _table() -> dict[str, tuple[Shell, ...]]:
    table = {}
    for element in exspy.material.elements.keys():  # noqa: SIM118, as it is no dictionary
        entry = exspy.material.elements[element].as_dictionary()
        number, listed = (
            entry["General_properties"]["Z"],
            entry["Atomic_properties"].get("Binding_energies", {}),
        )
        for names, added in _ADDED.items():
            for name, onset in zip(names, np.atleast_1d(added.get(element, ())), strict=False):
                listed.setdefault(name, {"onset_energy (eV)": onset, "relevance": "Major"})
        parts: dict[tuple[int, int], list[tuple[float, str, bool]]] = {}
        for name, edge in listed.items():
            if not name.endswith("a") and number <= _HEAVIEST:
                subshell = ("KLMNOP".index(name[0]) + 1, int(name[1:2] or 1) // 2)
                parts.setdefault(subshell, []).append(
                    (edge["onset_energy (eV)"], name, edge["relevance"] == "Major")
                )
        shells = []
        for subshell, listed_parts in parts.items():
            onsets, names, major = zip(
                *sorted(listed_parts, key=lambda part: part[1], reverse=True), strict=True
            )
            shells.append(Shell(element, number, subshell, names, tuple(map(float, onsets)), any(major)))
        table[element] = tuple(sorted(shells, key=lambda shell: shell.onset))
    return table


@cache
def all_shells() -> tuple[Shell, ...]:
    """Those that may be found unasked: up to bismuth, with thorium and uranium."""
    shells = (shell for of_element in _table().values() for shell in of_element if shell.onset >= LEAST_ONSET)
    return tuple(shell for shell in shells if shell.number <= 83 or shell.element in ("Th", "U"))


def shells_of(element: Any) -> tuple[Shell, ...]:
    """In rising energy."""
    if not isinstance(element, str) or element not in _table():
        meant = str(element).strip().title()
        hint = f" Did you mean {meant!r}?" if meant in _table() else ""
        raise ValueError(f"Unknown element {element!r}. Give symbols, such as ['C', 'N', 'O'].{hint}")
    return _table()[element]


def cross_section(shell: Shell, losses: Array, microscope: bethe.Microscope) -> tuple[Array, Array]:
    """The continuum and the white lines, in barns for each eV, for the electrons that pass the aperture."""
    if shell.subshell not in occupations(shell.number):
        return np.zeros(len(losses)), np.zeros(len(losses))
    table, passing = strengths(shell.number, shell.subshell), bethe.unscattered_share(microscope)
    continua = [bethe.continuum(table, onset, losses, microscope) / passing for onset in shell.onsets]
    areas = [bethe.lines(table, onset, microscope) / passing for onset in shell.onsets]
    return in_a_solid(shell, losses, continua, areas)


def in_a_solid(
    shell: Shell, losses: Array, continua: Sequence[Array], areas: Sequence[float]
) -> tuple[Array, Array]:
    """The continuum and the white lines, from the free atom's continuum and lines at each onset."""
    continuum, lines = np.zeros((2, len(losses)))
    step = float(losses[1] - losses[0])
    for part, onset in enumerate(shell.onsets):
        rise = _rise(losses - onset, step / 2 if shell.major else _MINOR_RISE)
        if shell.has_white_lines:
            rise *= 1 - _BORROWED * np.exp(-np.maximum(losses - onset, 0) / _BORROWED_REACH)
        continuum += shell.shares[part] * rise * continua[part]
        if shell.major:
            area = LINES_IN_A_SOLID * shell.line_shares[part] * areas[part]
            sides = np.append(losses, losses[-1] + step) - step / 2 - onset
            lines += area * np.diff(_share_of_lines(shell, sides)) / step
    return continuum, lines


def _share_of_lines(shell: Shell, above: Array) -> Array:
    """That which lies less than `above` eV past the onset."""
    if shell.subshell == (1, 0):
        return 1 - (1 - np.clip(above / _BAND_WIDTH, 0, 1)) ** 2
    if not shell.is_atomic and shell.onset < _SHALLOW:
        return special.gammainc(3, np.maximum(above, 0) / _RESONANCE)
    return special.ndtr((above - _LINE_OFFSET) / _LINE_WIDTH)


def _rise(above: Array, reach: float) -> Array:
    return np.clip(0.5 + above / (2 * reach), 0, 1)
