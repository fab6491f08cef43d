"""The cross-sections of all edges for a usual microscope. A file keeps them, as they take a minute to make.

To make the file anew: python -m eels_inpaint._analysis.cross_sections.precomputed
"""

from functools import cache
from pathlib import Path

import numpy as np

from ..._utils.types import Array
from . import bethe
from .atom import occupations
from .oscillator_strengths import strengths
from .shells import Shell, all_shells, in_a_solid

_FILE = Path(__file__).with_suffix(".txt")
_MICROSCOPE = bethe.Microscope(200.0, 10.0, 20.0)
_ABOVE = np.geomspace(10, 1010, 24) - 10  # eV past the onset
_LEAST = 1e-9  # barns


def usual_cross_section(shell: Shell, losses: Array) -> tuple[Array, Array]:
    """The continuum and the white lines, in barns for each eV."""
    area, *logs = _table()[shell.element, shell.name]
    continua = [np.exp(np.interp(losses - onset, _ABOVE, logs)) for onset in shell.onsets]
    return in_a_solid(shell, losses, continua, [np.exp(area)] * len(continua))


def calculated_row(shell: Shell) -> Array:
    """The logarithms of the atom's lines, and of its continuum."""
    if shell.subshell not in occupations(shell.number):
        return np.full(1 + len(_ABOVE), np.log(_LEAST))
    table = strengths(shell.number, shell.subshell)
    continuum = bethe.continuum(table, shell.onset, shell.onset + _ABOVE, _MICROSCOPE)
    return np.log(np.maximum(np.r_[bethe.lines(table, shell.onset, _MICROSCOPE), continuum], _LEAST))


@cache
def _table() -> dict[tuple[str, str], Array]:
    rows = (line.split() for line in _FILE.read_text("utf-8").splitlines())
    return {(element, name): np.array(values, float) for element, name, *values in rows}


if __name__ == "__main__":
    lines = (
        " ".join([shell.element, shell.name, *(f"{value:.2f}" for value in calculated_row(shell))])
        for shell in all_shells()
    )
    _FILE.write_text("\n".join(lines) + "\n", "utf-8")
