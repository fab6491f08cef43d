"""The shapes that a recorded edge may have: its cross-section, as bonds and the sample change it."""

from functools import cache

import numpy as np
from scipy import ndimage, special

from ..._utils.types import Array
from ..background import USUAL_EXPONENT
from ..cross_sections.precomputed import usual_cross_section
from ..cross_sections.shells import Shell
from ..plural_scattering import SingleScattering, convolved

_STEP = 0.5
_ABOVE = np.arange(-30, 400, _STEP)  # eV past an onset
_LINES = (0.5, 1.0, 2.0)  # times the atom's, beside its continuum
_BLURS = (0.0, 2.0)  # eV, by bonds and the spectrometer
_BONDED = 8.0  # eV past a K onset, where the neighbouring atoms raise a peak
_CAGED = (7.0, 16.0, 25.0)  # eV past the element's own L onset, alike in silicates, phosphates and sulphates


class Shapes:
    """Those of any shell in one sample, over a background that is a power law. The top of each is 1."""

    def __init__(self, scattering: SingleScattering) -> None:
        self._kernel = scattering.kernel(_STEP, len(_ABOVE), 1)
        self._known: dict[Shell, tuple[Array, float]] = {}

    def at(self, shell: Shell, above: Array) -> Array:
        """A row for each shape, at `above` eV past the onset."""
        return np.array([np.interp(above, _ABOVE, shape) for shape in self._of(shell)[0]])

    def barns(self, shell: Shell) -> float:
        """The cross-section at the top, for each eV."""
        return self._of(shell)[1]

    def _of(self, shell: Shell) -> tuple[Array, float]:
        if shell not in self._known:
            shapes = convolved(_single_scattering(shell), self._kernel).clip(0)
            shapes *= (1 + np.maximum(_ABOVE, 0) / shell.onset) ** USUAL_EXPONENT
            tops = shapes[:, _ABOVE < 60].max(axis=1, keepdims=True)
            self._known[shell] = shapes / tops, float(np.median(tops))
        return self._known[shell]


@cache
def _single_scattering(shell: Shell) -> Array:
    continuum, lines = usual_cross_section(shell._replace(major=True), shell.onset + _ABOVE)
    if shell.has_white_lines:
        shapes = [continuum + strength * lines for strength in _LINES]
    else:
        # Neighbouring atoms may delay an edge, and raise a peak. An exciton or a double bond adds a line.
        past = np.maximum(_ABOVE, 0) / _BONDED
        delayed, peak = 1 - 0.7 * np.exp(-past / 2), (past * np.exp(1 - past)) ** 3
        line = np.exp(-0.5 * np.minimum(_ABOVE - 1.5, 9) ** 2)
        slow, changes = 1 - 0.9 * np.exp(-past / 5), [delayed]
        if shell.name == "K":
            stepped = 1.5 * line + special.expit(_ABOVE - _BONDED + 1) * (1 + peak)
            changes += [delayed + line + peak, delayed + 2 * peak, stepped]
        elif shell.name.startswith("L"):
            # In a cage of oxygen there are two sharp states, and then a resonance.
            first, second, resonance = (_ABOVE - energy for energy in _CAGED)
            states = np.exp(-0.5 * (np.array([first, second]) / 2).clip(-9, 9) ** 2).sum(axis=0)
            caged = 0.2 * (first > 0) + 0.8 * special.expit(resonance / 2) + 0.7 * states
            changes += [delayed + line + peak, slow, slow + 0.25 * (line + peak), caged]
        else:  # a barrier keeps these electrons from the bonds' states
            changes += [slow]
        shapes = [continuum + lines, *(continuum * change for change in changes if shell.is_atomic)]
    return np.vstack([ndimage.gaussian_filter1d(shapes, np.hypot(blur, _STEP) / _STEP) for blur in _BLURS])
