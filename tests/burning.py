"""Passes over two materials, which the beam changes by a plain exponential."""

import exspy
import numpy as np
from spectra import bell

ENERGIES = np.arange(250, 450, 2.5)
Y, X = np.mgrid[:20, :22]
SHARE = np.exp(-((Y - 9) ** 2 + (X - 12) ** 2) / 40)[..., None]
_TAIL = (ENERGIES / 250) ** -3
FILM, GRAIN = _TAIL * (1 + (ENERGIES > 284)), _TAIL * (1.2 + 3 * bell(ENERGIES, 350, 4))
BURNT_FILM, BURNT_GRAIN = (
    0.8 * FILM + 0.5 * bell(ENERGIES, 285, 4),
    GRAIN - 1.5 * _TAIL * bell(ENERGIES, 350, 4),
)
#: Of a visit, in electrons per Å²: 16.02 pA for 1 ms on a pixel of 1 nm.
DOSE = 1000.0


def state(passes, critical, counts=30):
    """The noise-free cube after so many passes."""
    left = np.exp(-passes / critical)
    film, grain = left * FILM + (1 - left) * BURNT_FILM, left * GRAIN + (1 - left) * BURNT_GRAIN
    return counts * ((1 - SHARE) * film + SHARE * grain)


def frames(count=8, critical=3.0, counts=30, seed=0, with_dose=True):
    """A stack, and a mask for each of its passes."""
    return recorded([state(number + 0.5, critical, counts) for number in range(count)], seed, with_dose)


def recorded(expected, seed=0, with_dose=True):
    stack = exspy.signals.EELSSpectrum(np.random.default_rng(seed).poisson(expected).astype(np.uint16))
    axis = stack.axes_manager[-1]
    axis.offset, axis.scale, axis.units = ENERGIES[0], 2.5, "eV"
    for axis in stack.axes_manager.navigation_axes[:2]:
        axis.scale, axis.units = 1.0, "nm"
    if with_dose:
        stack.metadata.set_item("Acquisition_instrument.TEM.beam_current", 0.01602)
        stack.metadata.set_item("Acquisition_instrument.TEM.Detector.EELS.dwell_time", 1e-3)
    return stack, [np.ones(stack.data.shape[1:3], bool)] * len(expected)
