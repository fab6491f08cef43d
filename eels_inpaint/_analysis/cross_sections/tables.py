"""Where cross-sections come from.

To measure amounts, `CrossSections` gives them for the user's microscope, from our atom or from exspy.

To name an edge, its rough shape is enough, but it is needed for every element. That takes a minute to
calculate, so precomputed.txt keeps it for a typical microscope. To write that file anew, run

    python -m eels_inpaint._analysis.cross_sections.tables
"""

import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from exspy.components import EELSCLEdge

from ..._utils.types import Array
from . import bethe
from .atom import occupations
from .bethe import Microscope
from .shells import Shell, adapt_to_solid, all_shells, cross_section

CALCULATED = "calculated"
_EXSPY_TABLES = ("hydrogenic", "dft", "dirac", "Hartree-Slater")

# Each of its lines has an element, an edge, ln of its lines' area, and ln of its continuum at some energies.
_PRECOMPUTED_FILE = Path(__file__).with_name("precomputed.txt")
_PRECOMPUTED_ENERGIES = np.geomspace(10, 1010, 24) - 10  # eV past the onset
_TYPICAL_MICROSCOPE = Microscope(200.0, 10.0, 20.0)
_NEGLIGIBLE_BARNS = 1e-9  # stands for zero, which has no logarithm


class CrossSections(NamedTuple):
    """A source of cross-sections, for one microscope."""

    name: str  # `CALCULATED`, or one of exspy's tables
    path: str | None  # of a .gosh file
    microscope: Microscope

    @classmethod
    def named(
        cls, name: str | None, path: str | os.PathLike[str] | None, microscope: Microscope
    ) -> "CrossSections":
        """Check the user's `GOS` and `gos_file_path`, and choose by them."""
        if name is not None and name not in _EXSPY_TABLES:
            raise ValueError(
                f"`GOS` is one of {', '.join(_EXSPY_TABLES)}, or None for our own; not {name!r}."
            )
        if path is None:
            return cls(name or CALCULATED, None, microscope)
        if not Path(path).is_file():
            raise FileNotFoundError(f"There is no file {path} of cross-sections.")
        return cls(name or "dft", os.fspath(path), microscope)

    @property
    def has_white_lines(self) -> bool:
        """exspy's tables have only the continuum, and so say nothing of the counts near an onset."""
        return self.name == CALCULATED

    def covers(self, shell: Shell) -> bool:
        """Whether this source has a cross-section for the edge."""
        if self.name == "hydrogenic":
            # exspy's L edges end at Kr, and fail where its table has L2 and L3 as one.
            return shell.name == "K" or (shell.name == "L3" and 13 <= shell.atomic_number <= 36)
        return self.name == CALCULATED or shell.major

    def evaluate(self, shells: Sequence[Shell], losses: Array) -> tuple[Array, Array]:
        """The continuum and the white lines of these edges together, in barns per eV, at `losses` in eV."""
        if self.name == CALCULATED:
            sections = [cross_section(shell, losses, self.microscope) for shell in shells]
            continuum, lines = np.sum(sections, axis=0)
            return continuum, lines
        parts = [(shell, name) for shell in shells for name in shell.names]
        if self.name == "hydrogenic":  # one cross-section stands for the whole shell
            parts = parts[:1]
        continuum = np.sum([self._evaluate_in_exspy(shell, name, losses) for shell, name in parts], axis=0)
        return continuum, np.zeros(len(losses))

    def _evaluate_in_exspy(self, shell: Shell, name: str, losses: Array) -> Array:
        try:
            component = EELSCLEdge(f"{shell.element}_{name}", GOS=self.name, gos_file_path=self.path)
        except (ValueError, KeyError, OSError) as error:
            if not shell.major:
                return np.zeros(len(losses))  # the tables lack many minor edges
            raise ValueError(
                f"exspy could not give the {self.name} cross-section of {shell.element} {name}: {error}. "
                "Leave `GOS` out, to have it calculated."
            ) from error
        beam_energy, convergence, collection = self.microscope
        convergence = max(convergence, 1e-3)  # exspy divides by it
        component.set_microscope_parameters(beam_energy, convergence, collection, losses[1] - losses[0])
        return component.function(losses)


def typical_cross_section(shell: Shell, losses: Array) -> tuple[Array, Array]:
    """The continuum and the white lines in barns per eV, for a typical microscope, from the file."""
    row = _read_precomputed()[shell.element, shell.name]
    continua = [np.exp(np.interp(losses - onset, _PRECOMPUTED_ENERGIES, row[1:])) for onset in shell.onsets]
    line_areas = [np.exp(row[0])] * len(continua)
    return adapt_to_solid(shell, losses, continua, line_areas)


@cache
def _read_precomputed() -> dict[tuple[str, str], Array]:
    rows = (line.split() for line in _PRECOMPUTED_FILE.read_text("utf-8").splitlines())
    return {(element, name): np.array(values, float) for element, name, *values in rows}


def _precompute_line(shell: Shell) -> str:
    barns = np.zeros(1 + len(_PRECOMPUTED_ENERGIES))
    if shell.subshell in occupations(shell.atomic_number):
        strengths = bethe.oscillator_strengths(shell.atomic_number, shell.subshell)
        losses = shell.onset + _PRECOMPUTED_ENERGIES
        barns[0] = bethe.line_cross_section(strengths, shell.onset, _TYPICAL_MICROSCOPE)
        barns[1:] = bethe.continuum_cross_section(strengths, shell.onset, losses, _TYPICAL_MICROSCOPE)
    logarithms = np.log(np.maximum(barns, _NEGLIGIBLE_BARNS))
    return " ".join([shell.label, *(f"{value:.2f}" for value in logarithms)]) + "\n"


if __name__ == "__main__":
    _PRECOMPUTED_FILE.write_text("".join(map(_precompute_line, all_shells())), "utf-8")
