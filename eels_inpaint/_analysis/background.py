"""The background under an edge or a peak, removed by weights on the channels, so that no cube is needed.

A background is a straight line through two windows, or a power law fitted in one window before the edge:

    b(E) = A (E / E0)^-r,

where E is the energy loss and E0 the geometric middle of the window. The power law is not linear in its
exponent r, so it is linearised about a trial exponent r0:

    b(E) ≈ (E / E0)^-r0 [A - A (r - r0) ln(E / E0)].

Weighted least squares then gives the amplitude A and the product A (r - r0) as weighted sums of the channels.
That is one Gauss-Newton step. Such weights are worked out on a grid of trial exponents, and each pixel
interpolates between the two that enclose its exponent. The counts above the background are thus a linear
functional of the spectrum, whose error includes that of the extrapolation.

Windows are rows of ones and zeros over the channels. `background_windows` has no row for no background, one
row for a power law, and two rows for a line.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._reconstruction.cube import LinearFunctional
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn

#: The trial exponents, as offsets from the exponent of the mean spectrum. At this spacing the linearisation
#: errs by under 0.5 % of a weak edge (tests/integration/test_maps.py).
EXPONENT_OFFSETS = np.arange(-2, 2.1, 0.25)
#: Where the search for an exponent starts. Those of EELS backgrounds lie between about 2 and 6.
USUAL_EXPONENT = 3.0
_EXPONENT_LIMITS = (-10, 15)
#: A pixel with this fraction of the mean pre-edge intensity gets an exponent halfway between its own and that
#: of the mean spectrum. This keeps vacuum from extrapolating its noise.
_FAINT_FRACTION = 0.1
#: The mean spectrum is described by this many bands of the background window, which is enough for r.
_MOST_BANDS = 16
#: A warning is given if the second half of the background window exceeds the first by this factor.
_MOST_RISE = 1.05
#: A warning is given if the spectra end below zero by this fraction of the background.
_MOST_NEGATIVE_END = 0.02

#: Takes (sums, channels) weights, and returns each pixel's (pixels, sums) weighted sums of the channels.
Sums = Callable[[Array], Array]


class Removal(NamedTuple):
    """A linear background fit. The background of a spectrum is ``(fitting @ spectrum) @ shapes``."""

    fitting: Array  #: (2, channels) the weights that give the two coefficients
    shapes: Array  #: (2, channels) the two terms of the background
    holds: Array  #: (channels,) False before the window of a power law, where the model does not apply
    exponent: float = 0.0  #: the trial exponent of a power law

    def subtract_from(self, spectra: Array) -> Array:
        """(spectra, channels) less their backgrounds, and 0 where the model does not apply."""
        return (spectra - spectra @ self.fitting.T @ self.shapes) * self.holds

    def pull_back(self, weights: Array) -> Array:
        """Turn weights on a spectrum without its background into weights on the whole spectrum."""
        return weights - weights @ self.shapes.T @ self.fitting


def line_removal(energies: Array, window: Array) -> Removal:
    """A straight line, fitted by least squares to the channels of a window, which may have a gap."""
    shapes = np.array([np.ones(len(energies)), energies - energies[window > 0].mean()])
    return Removal(np.linalg.pinv((shapes * window).T), shapes, np.ones(len(energies), bool))


def power_law_at(energies: Array, window: Array, exponent: float) -> Removal:
    """A power law that is linearised about a trial exponent. Its coefficients are A and A (r - r0)."""
    inside = window > 0
    holds = energies >= energies[inside].min()
    middle = np.exp(np.log(energies[inside]).mean())
    log_energy = np.log(np.where(holds, energies, middle) / middle)
    power_law = np.where(holds, np.exp(-exponent * log_energy), 0)
    shapes = np.array([power_law, -log_energy * power_law])
    # The variance of counting noise is proportional to the power law itself.
    inverse_std = np.where(inside, np.exp(exponent * log_energy / 2), 0)
    return Removal(np.linalg.pinv((shapes * inverse_std).T) * inverse_std, shapes, holds, exponent)


def power_law_removal(energies: Array, window: Array, spectrum: Array) -> Removal:
    """A power law that is linearised about the exponent of one spectrum, found by Gauss-Newton steps."""
    exponent = USUAL_EXPONENT
    for _ in range(8):
        amplitude, scaled_step = power_law_at(energies, window, exponent).fitting @ spectrum
        if not amplitude > 0:
            raise ValueError(
                "The spectra are not positive in the background window, so no power law fits them."
            )
        step = scaled_step / amplitude
        exponent = float(np.clip(exponent + np.clip(step, -2, 2), *_EXPONENT_LIMITS))
        if abs(step) < 0.01:
            break
    return power_law_at(energies, window, exponent)


def removal_for(energies: Array, spectrum: Array, window: Array, background_windows: Array) -> Removal:
    """The line or the power law for one spectrum, and for others whose exponent is near its own."""
    if len(background_windows) == 2:
        return line_removal(energies, background_windows.max(axis=0))
    warn_if_no_power_law(energies, lambda weights: (weights @ spectrum)[None], window, background_windows[0])
    return power_law_removal(energies, background_windows[0], spectrum)


@dataclass(frozen=True)
class PowerLaws:
    """The power law of every pixel of a map."""

    fitting: Array  #: (terms, channels) both rows of `Removal.fitting` at each trial exponent that is used
    shapes: Array  #: (terms, channels) the matching rows of `Removal.shapes`
    mixing: Array  #: (pixels, terms) the weight of each term's trial exponent in each pixel
    coefficients: Array  #: (pixels, terms) a pixel's background is its row times `shapes`
    holds: Array  #: (channels,) False before the background window

    @classmethod
    def fit(cls, energies: Array, sums: Sums, window: Array) -> "PowerLaws":
        """Fit them in a (channels,) background window."""
        bands = _split_into_bands(window, min(int(window.sum()), _MOST_BANDS))
        mean_spectrum = sums(bands).mean(axis=0) / bands.sum(axis=1) @ bands
        exponents = power_law_removal(energies, window, mean_spectrum).exponent + EXPONENT_OFFSETS
        removals = [power_law_at(energies, window, exponent) for exponent in exponents]
        fitting = np.vstack([removal.fitting for removal in removals])
        shapes = np.vstack([removal.shapes for removal in removals])
        trials = sums(fitting)
        pixel_exponents = fit_pixel_exponents(trials[:, 0::2], trials[:, 1::2], exponents)
        mixing = np.repeat(interpolation_weights(pixel_exponents, exponents), 2, axis=1)
        used = mixing.any(axis=0)
        return cls(
            fitting[used], shapes[used], mixing[:, used], (mixing * trials)[:, used], removals[0].holds
        )

    def pull_back(self, functional: LinearFunctional) -> LinearFunctional:
        """Turn a functional of the spectra above the power laws into a functional of the whole spectra."""
        weights = functional.weights * self.holds
        on_background = -self.mixing * (functional.mixing @ (weights @ self.shapes.T))
        on_weights = np.broadcast_to(functional.mixing, (len(self.mixing), len(weights)))
        return LinearFunctional(np.vstack([weights, self.fitting]), np.hstack([on_weights, on_background]))


def above_background(
    energies: Array, sums: Sums, window: Array, background_windows: Array
) -> LinearFunctional:
    """The counts above the background in a (channels,) window, as a functional of the whole spectra."""
    counts = LinearFunctional(window[None], np.ones((1, 1)))
    if len(background_windows) == 1:
        warn_if_no_power_law(energies, sums, window, background_windows[0])
        return PowerLaws.fit(energies, sums, background_windows[0]).pull_back(counts)
    if len(background_windows) == 2:
        line = line_removal(energies, background_windows.max(axis=0))
        return counts._replace(weights=line.pull_back(counts.weights))
    return counts


def warn_if_no_power_law(energies: Array, sums: Sums, windows: Array, background_window: Array) -> None:
    """Warn if the mean spectrum rises across the background window, or falls below zero after it.

    `windows` are the one or more windows in which the signal is measured.
    """
    halves = _split_into_bands(background_window, 2)
    if energies[-1] < energies[0]:
        halves = halves[::-1]
    averages = np.vstack([halves, energies >= np.quantile(energies, 0.9)])
    averages /= averages.sum(axis=1, keepdims=True)
    first_half, second_half, at_the_end, *in_windows = sums(np.vstack([averages, windows])).mean(axis=0)
    if second_half > _MOST_RISE * first_half > 0:
        warn(
            "The spectra rise across the background window, so a power law does not describe them.",
            ReconstructionWarning,
            remedy="Move it off the edge; or, if the background is already removed, leave `background` out.",
            option="background",
        )
    goes_negative = min(in_windows) < 0 or at_the_end < -_MOST_NEGATIVE_END * first_half
    if first_half + second_half > 0 and goes_negative:
        warn(
            "The spectra fall below zero after the background window, which no power law does, so the result "
            "is biased. Too much dark current was probably subtracted: add it back, or give two background "
            "windows for a line.",
            ReconstructionWarning,
        )


def fit_pixel_exponents(amplitudes: Array, scaled_steps: Array, exponents: Array, free: bool = True) -> Array:
    """(pixels,) the exponent of each pixel's power law, shrunk towards the middle trial where it is faint.

    `amplitudes` and `scaled_steps` are (pixels, trials): A and A (r - r0) at each of the trial `exponents`.
    Unless `free`, every pixel gets the middle trial.
    """
    middle = len(exponents) // 2
    found = np.full(len(amplitudes), exponents[middle])
    mean_amplitude = amplitudes[:, middle].mean()
    if not (free and mean_amplitude > 0):
        return found
    squared_amplitude = np.maximum(amplitudes[:, middle], 0) ** 2
    weight = squared_amplitude / (squared_amplitude + (_FAINT_FRACTION * mean_amplitude) ** 2)
    for _ in range(3):  # Gauss-Newton steps, interpolated between the trials
        mixing = interpolation_weights(found, exponents)
        amplitude = np.maximum(np.sum(mixing * amplitudes, axis=1), 1e-3 * mean_amplitude)
        step = np.sum(mixing * scaled_steps, axis=1) / amplitude
        unshrunk = np.clip(found + step, exponents[0], exponents[-1])
        found = exponents[middle] + weight * (unshrunk - exponents[middle])
    return found


def interpolation_weights(values: Array, nodes: Array) -> Array:
    """(values, nodes) the weights that interpolate linearly between rising nodes, and hold the ends."""
    place = np.interp(values, nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0)


def _split_into_bands(window: Array, count: int) -> Array:
    """(count, channels) windows that divide a window into nearly equal parts."""
    bands = np.zeros((count, len(window)))
    for band, channels in zip(bands, np.array_split(np.flatnonzero(window), count), strict=True):
        band[channels] = 1
    return bands
