"""The counts above a background, as weights on the channels, so that no cube is needed.

A power law is linear in its amplitude and, to first order, in its exponent. So at any exponent, the counts
above it are a weighted sum of the channels. Each pixel takes the sum for its own exponent, which falls back
on that of the whole map where there is too little before the edge to tell.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.types import Array

#: The exponents at which weights are worked out, about that of the mean spectrum.
EXPONENT_OFFSETS = np.arange(-2, 2.1, 0.25)
USUAL_EXPONENT = 3.0
_FAINT = 0.1  # of the mean pre-edge intensity: a pixel with less says little of its exponent


class Mixture(NamedTuple):
    """Each pixel's value is its own mixture of a few weighted sums of the channels."""

    weights: Array  # (sums, channels)
    mixing: Array  # (pixels, sums)


def above_line(energies: Array, window: Array, background: Array) -> Array:
    design = np.column_stack([np.ones(len(energies)), energies - energies[window > 0].mean()])
    return window - window @ design @ np.linalg.pinv(design * background[:, None])


def above_power_law(
    energies: Array, window: Array, background: Array, sums: Callable[[Array], Array]
) -> Mixture:
    """`sums` gives each pixel's weighted sums of the channels, for rows of weights."""
    before = background > 0
    logs = np.log(np.where(energies > 0, energies, 1) / np.exp(np.log(energies[before]).mean()))

    def at(exponent: float) -> Array:
        """The weights of the amplitude, of its product with the change of exponent, and of the net counts."""
        law = np.exp(-exponent * logs) * (before | (window > 0))
        design = np.column_stack([law, -law * logs])
        root = np.where(before, np.exp(exponent * logs / 2), 0)  # counting noise
        fitting = np.linalg.pinv(design * root[:, None]) * root
        return np.vstack([fitting, window - window @ design @ fitting])

    overall = USUAL_EXPONENT
    for _ in range(8):
        amplitude, change = sums(at(overall)[:2]).mean(axis=0)
        if not amplitude > 0:
            raise ValueError(
                "The spectra are not positive in the background window, so no power law fits them."
            )
        overall = float(np.clip(overall + np.clip(change / amplitude, -2, 2), -10, 15))
        if abs(change) < 0.01 * amplitude:
            break
    exponents = overall + EXPONENT_OFFSETS
    weights = np.array([at(exponent) for exponent in exponents])
    own = own_exponents(sums(weights[:, 0]), sums(weights[:, 1]), exponents)
    return Mixture(weights[:, 2], between_nodes(own, exponents))


def own_exponents(amplitudes: Array, changes: Array, exponents: Array, free: bool = True) -> Array:
    """Each pixel's, from its amplitude at each of `exponents`, and that times the change that it asks for."""
    middle = len(exponents) // 2
    own, usual = np.full(len(amplitudes), exponents[middle]), amplitudes[:, middle].mean()
    if not (free and usual > 0):
        return own
    trust = np.maximum(amplitudes[:, middle], 0) ** 2
    trust /= trust + (_FAINT * usual) ** 2
    for _ in range(3):
        mixing = between_nodes(own, exponents)
        step = np.sum(mixing * changes, axis=1) / np.maximum(
            np.sum(mixing * amplitudes, axis=1), 1e-3 * usual
        )
        own = exponents[middle] + trust * (np.clip(own + step, *exponents[[0, -1]]) - exponents[middle])
    return own


def between_nodes(values: Array, nodes: Array) -> Array:
    """(values, nodes) the shares that interpolate linearly."""
    place = np.interp(values, nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0)
