"""The shapes that an edge may have in a recorded spectrum, as a ratio to the background under it.

    shape(E) = [cross-section(E) × fine structure(E)] ⊗ blur ⊗ plural scattering / E⁻³

The compound is not known, so each shell gets a small library of fine structures, and the search takes the one
that fits best. They are sketches of well-known kinds of edge. Their numbers are typical heights and energies,
and the search leaves room for a misfit of a fifth of the edge.
"""

from functools import cache, lru_cache

import numpy as np
from scipy import ndimage, special

from ..._utils.types import Array
from ..background import USUAL_EXPONENT
from ..cross_sections.shells import Shell
from ..cross_sections.tables import typical_cross_section
from ..plural_scattering import SingleScattering, convolve_causally

_STEP = 0.5  # eV
_GRID = np.arange(-30, 400, _STEP)  # eV past the onset
_TOP_WITHIN = 60  # eV past the onset. Shapes are scaled by their greatest value up to there

_LINE_STRENGTHS = (0.5, 1.0, 2.0)  # times the calculated white lines
_BLURS = (0.0, 2.0)  # eV, the standard deviation of a broadening by the bonds and the spectrometer
_BOND_PEAK = 8.0  # eV past the onset, where the neighbouring atoms raise a peak such as σ*
# In silicates, phosphates and sulphates an L edge has two sharp states and a resonance, so far past the onset
# of the pure element.
_OXYGEN_CAGE = (7.0, 16.0, 25.0)  # eV


class EdgeShapes:
    """The shapes of any shell, in a sample with a given plural scattering. Each has a top of one."""

    def __init__(self, scattering: SingleScattering) -> None:
        self._kernel = scattering.kernel(_STEP, len(_GRID), 1)
        self._tables: dict[Shell, tuple[Array, float]] = {}

    def table(self, shell: Shell) -> Array:
        """(shapes, grid) all the shapes of a shell, for `interpolate_shapes`."""
        return self._tabulate(shell)[0]

    def top_cross_section(self, shell: Shell) -> float:
        """The barns per eV that a height of one stands for."""
        return self._tabulate(shell)[1]

    def _tabulate(self, shell: Shell) -> tuple[Array, float]:
        if shell not in self._tables:
            shapes = convolve_causally(_single_scattering_shapes(shell), self._kernel).clip(0)
            shapes *= (1 + np.maximum(_GRID, 0) / shell.onset) ** USUAL_EXPONENT
            tops = shapes[:, _GRID < _TOP_WITHIN].max(axis=1, keepdims=True)
            self._tables[shell] = shapes / tops, float(np.median(tops))
        return self._tables[shell]


def shapes_with(scattering: SingleScattering) -> EdgeShapes:
    """The shapes for this plural scattering. All spectra without a low loss share one set."""
    return _cached_shapes(tuple(scattering[0]), scattering.step)


@lru_cache(maxsize=2)
def _cached_shapes(probabilities: tuple[float, ...], step: float) -> EdgeShapes:
    return EdgeShapes(SingleScattering(np.array(probabilities), step))


def interpolate_shapes(table: Array, above: Array) -> Array:
    """(shapes, *above.shape) the rows of a table at `above` eV past the onset, by linear interpolation."""
    position = np.clip((above - _GRID[0]) / _STEP, 0, len(_GRID) - 1)
    left = position.astype(int)
    slopes = np.diff(table, append=table[:, -1:])
    return table.take(left, axis=1) + (position - left) * slopes.take(left, axis=1)


@cache
def _single_scattering_shapes(shell: Shell) -> Array:
    """(shapes, grid) in barns per eV. The last one is a blurred one."""
    # A minor edge can be found only if it starts sharply, so it is given the onset of a major one.
    continuum, lines = typical_cross_section(shell._replace(major=True), shell.onset + _GRID)
    if shell.has_white_lines:
        shapes = [continuum + strength * lines for strength in _LINE_STRENGTHS]
    else:
        shapes = [continuum + lines, *(continuum * factor for factor in _fine_structures(shell))]
    return np.vstack([ndimage.gaussian_filter1d(shapes, np.hypot(blur, _STEP) / _STEP) for blur in _BLURS])


def _fine_structures(shell: Shell) -> list[Array]:
    """Factors on the continuum of an edge without white lines."""
    if not shell.is_atomic:
        return []
    x = np.maximum(_GRID, 0) / _BOND_PEAK
    delayed = 1 - 0.7 * np.exp(-x / 2)
    much_delayed = 1 - 0.9 * np.exp(-x / 5)
    bond_peak = (x * np.exp(1 - x)) ** 3
    onset_line = _gaussian(_GRID - 1.5)  # of an exciton, or the π* of a double bond

    if shell.name == "K":
        graphitic = 1.5 * onset_line + special.expit(_GRID - _BOND_PEAK + 1) * (1 + bond_peak)
        return [delayed, delayed + onset_line + bond_peak, delayed + 2 * bond_peak, graphitic]
    if shell.name.startswith("L"):
        first, second, resonance = (_GRID - energy for energy in _OXYGEN_CAGE)
        states = _gaussian(first / 2) + _gaussian(second / 2)
        caged = np.where(first > 0, 0.2, 0) + 0.7 * states + 0.8 * special.expit(resonance / 2)
        peaks = onset_line + bond_peak
        return [delayed, delayed + peaks, much_delayed, much_delayed + 0.25 * peaks, caged]
    # The centrifugal barrier keeps the electrons of an M edge from the states of the bonds.
    return [delayed, much_delayed]


def _gaussian(z: Array) -> Array:
    return np.exp(-0.5 * np.clip(z, -9, 9) ** 2)
