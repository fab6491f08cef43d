"""The counts above a background, as weights on the channels, so that no cube is needed.

A power law is linear in its amplitude and, to first order, in its exponent. So at any exponent, the counts
above it are a weighted sum of the channels. Each pixel takes the sum for its own exponent, which falls back
on that of the whole map where there is too little before the edge to tell.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._reconstruction.cube import LinearFunctional
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn

#: The exponents at which weights are worked out, about that of the mean spectrum.
EXPONENT_OFFSETS = np.arange(-2, 2.1, 0.25)
USUAL_EXPONENT = 3.0
_FAINT = 0.1  # of the mean pre-edge intensity: a pixel with less says little of its exponent
_RISING = 1.05  # from one half of the background window to the other

#: Gives each pixel's weighted sums of the channels, for rows of weights.
Sums = Callable[[Array], Array]


class Removal(NamedTuple):
    """A spectrum's background is `fitting @ spectrum @ shapes`."""

    fitting: Array  # (2, channels)
    shapes: Array  # (2, channels)
    holds: Array  # (channels,) False before a power law's window, where the result is 0
    exponent: float = 0.0

    def of(self, spectra: Array) -> Array:
        return (spectra - spectra @ self.fitting.T @ self.shapes) * self.holds

    def after(self, weights: Array) -> Array:
        """The weights on a spectrum that give these sums of what is left of it."""
        return weights - weights @ self.shapes.T @ self.fitting


def line_removal(energies: Array, background: Array) -> Removal:
    shapes = np.array([np.ones(len(energies)), energies - energies[background > 0].mean()])
    return Removal(np.linalg.pinv((shapes * background).T), shapes, np.ones(len(energies), bool))


def power_law_at(energies: Array, background: Array, exponent: float) -> Removal:
    """It fits the amplitude, and its product with the change of the exponent."""
    before, holds = background > 0, energies >= energies[background > 0].min()
    logs = np.log(np.where(holds, energies, 1) / np.exp(np.log(energies[before]).mean())) * holds
    shapes = np.exp(-exponent * logs) * holds * np.array([np.ones(len(logs)), -logs])
    root = np.exp(exponent * logs / 2) * before  # counting noise
    return Removal(np.linalg.pinv((shapes * root).T) * root, shapes, holds, exponent)


def power_law_removal(energies: Array, background: Array, spectrum: Array) -> Removal:
    """At the exponent of this spectrum."""
    exponent = USUAL_EXPONENT
    for _ in range(8):
        amplitude, change = power_law_at(energies, background, exponent).fitting @ spectrum
        if not amplitude > 0:
            raise ValueError(
                "The spectra are not positive in the background window, so no power law fits them."
            )
        exponent = float(np.clip(exponent + np.clip(change / amplitude, -2, 2), -10, 15))
        if abs(change) < 0.01 * amplitude:
            break
    return power_law_at(energies, background, exponent)


def above_background(energies: Array, sums: Sums, window: Array, background: Array) -> LinearFunctional:
    """The counts in a window. `background` has no row, one for a power law, or two for a line."""
    if len(background) == 1:
        _warn_if_no_power_law(energies, sums, window, background[0])
        return above_power_law(energies, window, background[0], sums)
    weights = window[None]
    if len(background):
        weights = line_removal(energies, background.max(axis=0)).after(weights)
    return LinearFunctional(weights, np.ones((1, 1)))


def removal_for(energies: Array, spectrum: Array, window: Array, background: Array) -> Removal:
    """For spectra whose exponent is near that of this one."""
    if len(background) == 2:
        return line_removal(energies, background.max(axis=0))
    _warn_if_no_power_law(energies, lambda weights: (weights @ spectrum)[None], window, background[0])
    return power_law_removal(energies, background[0], spectrum)


def _warn_if_no_power_law(energies: Array, sums: Sums, window: Array, background: Array) -> None:
    halves = np.zeros((2, len(energies)))
    for row, channels in zip(halves, np.array_split(np.flatnonzero(background), 2), strict=True):
        row[channels] = 1 / len(channels)
    far = energies >= np.quantile(energies, 0.9)
    *both, inside, at_the_end = sums(np.vstack([halves, window, far / far.sum()])).mean(axis=0)
    first, second = both[:: 1 if energies[-1] > energies[0] else -1]
    if second > _RISING * first > 0:
        warn(
            "The spectra rise across the background window, so a power law does not describe them.",
            ReconstructionWarning,
            remedy="Move it off the edge; or, if the background is already removed, leave `background` out.",
            option="background",
        )
    if first + second > 0 > min(inside, at_the_end + 0.02 * first):
        warn(
            "The spectra fall below zero after the background window, which no power law does, so the result "
            "is biased. Too much dark current was probably subtracted: add it back, or give two background "
            "windows for a line.",
            ReconstructionWarning,
        )


def above_power_law(energies: Array, window: Array, background: Array, sums: Sums) -> LinearFunctional:
    # The mean spectrum matters only in the background, where a few bands of channels describe it well enough.
    bands = np.zeros((min(int(background.sum()), 16), len(energies)))
    for band, channels in zip(bands, np.array_split(np.flatnonzero(background), len(bands)), strict=True):
        band[channels] = 1
    mean = sums(bands).mean(axis=0) / bands.sum(axis=1) @ bands
    exponents = power_law_removal(energies, background, mean).exponent + EXPONENT_OFFSETS
    removals = [power_law_at(energies, background, exponent) for exponent in exponents]
    amplitudes, changes = (sums(np.array([removal.fitting[row] for removal in removals])) for row in (0, 1))
    mixing = between_nodes(own_exponents(amplitudes, changes, exponents), exponents)
    return LinearFunctional(np.vstack([removal.after(window[None]) for removal in removals]), mixing)


def own_exponents(amplitudes: Array, changes: Array, exponents: Array, free: bool = True) -> Array:
    """Each pixel's, from its amplitude at each of `exponents`, and that times the change that it asks for."""
    middle = len(exponents) // 2
    found, usual = np.full(len(amplitudes), exponents[middle]), amplitudes[:, middle].mean()
    if not (free and usual > 0):
        return found
    trust = np.maximum(amplitudes[:, middle], 0) ** 2
    trust /= trust + (_FAINT * usual) ** 2
    for _ in range(3):
        mixing = between_nodes(found, exponents)
        step = np.sum(mixing * changes, axis=1) / np.maximum(
            np.sum(mixing * amplitudes, axis=1), 1e-3 * usual
        )
        found = exponents[middle] + trust * (np.clip(found + step, *exponents[[0, -1]]) - exponents[middle])
    return found


def between_nodes(values: Array, nodes: Array) -> Array:
    """(values, nodes) the shares that interpolate linearly."""
    place = np.interp(values, nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0)
