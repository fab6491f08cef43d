"""An ionisation edge: where it starts, roughly what it looks like, and its calculated cross-section."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._support.types import Array
from . import bethe
from .atom import Subshell, occupations
from .oscillator_strengths import strengths

LEAST_ONSET = 50.0  # eV. Below it lie plasmons, and no power law
LINE_OFFSET = 2.5  # eV from an onset to its white line
#: A solid shows about this share of the free atom's white lines. Bonding fills and spreads the empty states.
LINES_IN_A_SOLID = 0.6
# White lines leave the continuum after them weaker than the free atom's: by this share, over this many eV.
_BORROWED, _BORROWED_REACH = 0.12, 150.0
_LINE_WIDTH = 2.0
_BAND_WIDTH = 45.0  # eV, over which bonds spread the empty p states that a K electron reaches
_MINOR_RISE = 12.0  # eV. Minor edges decay so fast that they show as a slow rise, and not as a step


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
    def has_white_lines(self) -> bool:
        """Whether the electron can reach an empty d or f shell that is held close to the atom."""
        return {
            (2, 1): 19 <= self.number <= 28 or 37 <= self.number <= 46,
            (3, 2): 55 <= self.number <= 69 or self.number >= 89,
        }.get(self.subshell, False)

    @property
    def is_atomic(self) -> bool:
        """False for M2,3 and N4,5 edges and shallower ones, which a one-electron atom describes badly."""
        return self.subshell in ((1, 0), (2, 1), (3, 2))

    @property
    def uncertainty(self) -> float:
        """The relative error of its cross-section, beside that of another edge."""
        return {(1, 0): 0.04, (2, 1): 0.07, (3, 2): 0.1}.get(self.subshell, 0.4)

    def moved(self, offset: float, scale: float = 1.0) -> "Shell":
        return self._replace(onsets=tuple(offset + scale * onset for onset in self.onsets))


def cross_section(shell: Shell, losses: Array, microscope: bethe.Microscope) -> tuple[Array, Array]:
    """The continuum and the white lines, in barns for each eV, for the electrons that pass the aperture."""
    continuum, lines = np.zeros((2, len(losses)))
    if shell.subshell not in occupations(shell.number):
        return continuum, lines
    table, step = strengths(shell.number, shell.subshell), float(losses[1] - losses[0])
    for onset, share in zip(shell.onsets, shell.shares, strict=True):
        rise = _rise(losses - onset, step / 2 if shell.major else _MINOR_RISE)
        if shell.has_white_lines:
            rise *= 1 - _BORROWED * np.exp(-np.maximum(losses - onset, 0) / _BORROWED_REACH)
        continuum += share * rise * bethe.continuum(table, onset, losses, microscope)
        if shell.major:
            area = LINES_IN_A_SOLID * share * bethe.lines(table, onset, microscope)
            sides = np.append(losses, losses[-1] + step) - step / 2 - onset
            narrow = special.ndtr((sides - LINE_OFFSET) / _LINE_WIDTH)
            broad = 1 - (1 - np.clip(sides / _BAND_WIDTH, 0, 1)) ** 2
            lines += area * np.diff(broad if shell.subshell == (1, 0) else narrow) / step
    passing = bethe.unscattered_share(microscope)
    return continuum / passing, lines / passing


def _rise(above: Array, reach: float) -> Array:
    return np.clip(0.5 + above / (2 * reach), 0, 1)


def sketches(shell: Shell, above: Array, blur: float) -> list[Array]:
    """A few shapes that this edge may have over its background, at `above` eV past its onset."""
    parts = list(zip(np.array(shell.onsets) - shell.onset, shell.shares, strict=True))

    def step(at: float = 0.0, width: float = 1.0) -> Array:
        return special.ndtr((above - at) / np.hypot(width, blur))

    def peak(at: float, width: float) -> Array:
        """Of unit area."""
        width = np.hypot(width, blur)
        return np.exp(-0.5 * np.minimum(((above - at) / width) ** 2, 100)) / (width * np.sqrt(2 * np.pi))

    def rising(reach: float) -> Array:
        return np.sum(
            [share * -np.expm1(-(((above - at).clip(0) / reach) ** 1.5)) for at, share in parts], axis=0
        )

    def lines(area: float, width: float) -> Array:
        # The two lines are alike in a nearly empty shell. As it fills, the second one fades.
        filling = (shell.number - 20) / 10 if shell.subshell == (2, 1) else (shell.number - 57) / 14
        second = 0.55 - 0.4 * np.clip(filling if shell.number < 30 or shell.number > 54 else 0.5, 0, 1)
        pair = (1 - second) * peak(LINE_OFFSET, width) + second * peak(parts[-1][0] + LINE_OFFSET, width)
        return area * pair + sum(share * step(at + 3, 2) for at, share in parts)

    number = shell.number
    if not shell.major:
        return [step(0, 2), step(1, 2) + 12 * peak(5, 4)]
    if shell.has_white_lines:
        return [lines(60, 1.0), lines(30, 1.8), lines(12, 1.8)]
    if shell.subshell == (1, 0):
        thick = step(1) + 6 * peak(5, 3.5) + rising(50)
        double_bonds = step(6) + 1.5 * peak(1.5, 1) + 10 * peak(11, 4.5)
        return [step(0, 0), step(1) + 10 * peak(5, 3.5), double_bonds, thick]
    if shell.subshell == (2, 1) and number <= 18:
        return [0.4 * step() + rising(15), step(4) + 3 * peak(7, 2) + rising(25)]
    if shell.subshell == (2, 1):
        return [0.5 * step() + rising(25), rising(30), *[lines(8, 1.2)] * (number == 29)]
    if shell.subshell == (3, 2):
        return [rising(50), rising(90)] if number < 55 or number > 70 else [rising(60), lines(12, 1.8)]
    return [step(1, 2) + 12 * peak(5, 4), step(10, 6) + 60 * peak(18, 7)]
