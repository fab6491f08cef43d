"""Particles on a film. No pixel holds a particle alone, so its purest pixels have the spectrum

    y = particle + α · (film ∗ K),

where K is the plural scattering that the particle adds. Two things tell α:

- **Continuity.** The film is as thick under a particle as beside it.
- **Non-negativity.** No edge of the film can be stronger in α · film than it is in y. That bounds α, and fixes
  it if the film has an element that the particle lacks.

A phase is taken to lie on the film if it forms islands, adds material, and holds all of the film's edges.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..._support.types import TINY, Array
from .shapes import scattered

_PURE = 0.85  # of a pixel's counts: with so much film, it shows the film's thickness
_COVERED = 0.5  # of a phase's amount in its purest pixels
_LEAST_ADDED = 0.2  # of an island's counts. With less it replaces the film, as a grain does its neighbour
_LEAST_BOUND = 0.4  # of the continuous film. A thick particle scatters much of it out of the aperture
_AGREEMENT = 0.25  # within which the bound confirms continuity, and how far continuity alone is trusted
_BOUND_ERROR = 0.05  # of α, as measured on simulated particles
_ADDED_THICKNESSES = np.arange(0, 2.01, 0.05)  # t/λ
_BEFORE, _AFTER = 25.0, 55.0  # eV about an onset: past the first plasmon, which tells the thickness


class Support(NamedTuple):
    """The film in a phase's purest pixels."""

    film: int  # its number among the phases
    amount: float  # α
    std: float
    added_thickness: float  # t/λ of the particle
    is_confirmed: bool  # whether an edge of the film vanishes at this α
    is_island: bool  # if not, the film may as well end at this phase, and is not subtracted


class FilmEvidence(NamedTuple):
    """What is known of all phases, before any film is subtracted."""

    amounts: Array  # (pixels, phases)
    has_edge: Array  # (pixels,)
    plane: tuple[int, ...]
    spectra: Array  # (phases, channels)
    energies: Array
    noise: Array  # (channels,)
    plasmon: Array
    onsets: Array  # of all edges
    holds: Array  # (phases, edges)
    thicknesses: Array | None  # (phases,) t/λ of their purest pixels, if there is a low loss


def find_supports(evidence: FilmEvidence) -> dict[int, Support]:
    """By the number of each phase that may lie on a film. The film is the phase of the largest area."""
    counts = evidence.amounts * np.abs(evidence.spectra.sum(axis=1))
    is_pure = (counts > _PURE * counts.sum(axis=1, keepdims=True)) & evidence.has_edge[:, None]
    film = int(is_pure.sum(axis=0).argmax())
    if not is_pure[:, film].any() or not evidence.holds[film].any():
        return {}
    beside = _carried_on(evidence.amounts[:, film], is_pure[:, film], evidence.plane)
    others = (number for number in range(len(evidence.spectra)) if number != film)
    supports = {number: _support(evidence, film, number, beside) for number in others}
    return {number: support for number, support in supports.items() if support is not None}


def _support(evidence: FilmEvidence, film: int, number: int, beside: Array) -> Support | None:
    amounts = evidence.amounts
    covered = amounts[:, number] > _COVERED
    if not covered.any():
        return None
    continuous = float(np.median((beside - amounts[:, film])[covered] / amounts[covered, number]))
    totals = evidence.spectra.sum(axis=1)
    if not 0 < continuous * totals[film] < (1 - _LEAST_ADDED) * totals[number]:
        return None
    thicknesses = _ADDED_THICKNESSES
    if evidence.thicknesses is not None:
        thicknesses = evidence.thicknesses[[number]] - evidence.thicknesses[film]
        if not thicknesses[0] > 0:
            return None
    bound, thickness = _bound(evidence, film, number, thicknesses)
    if bound < _LEAST_BOUND * continuous:
        return None
    is_island = _forms_islands(covered.reshape(evidence.plane))
    if abs(bound / continuous - 1) < _AGREEMENT:
        std = np.hypot(_BOUND_ERROR * bound, (bound - continuous) / 2)
        return Support(film, bound, float(std), thickness, True, is_island)
    return Support(film, min(bound, continuous), _AGREEMENT * continuous, thickness, False, is_island)


def _carried_on(values: Array, known: Array, plane: tuple[int, ...]) -> Array:
    """At each pixel, the local mean of the nearest `known` values."""
    known = known.reshape(plane)
    weights = ndimage.gaussian_filter(known.astype(float), 2)
    means = ndimage.gaussian_filter(np.where(known, values.reshape(plane), 0), 2) / (weights + TINY)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return means[tuple(nearest)].ravel()


def _forms_islands(covered: Array) -> bool:
    """Whether most of it lies in patches that do not cross the map. On a line, every patch does."""
    patches, _ = ndimage.label(covered)
    crossing = np.union1d(
        np.intersect1d(patches[0], patches[-1]), np.intersect1d(patches[:, 0], patches[:, -1])
    )
    return bool(np.isin(patches[covered], crossing).mean() < 0.5)


def _bound(evidence: FilmEvidence, film: int, number: int, thicknesses: Array) -> tuple[float, float]:
    """The least multiple of the film that any of its edges shows in a phase, and the t/λ that fits there."""
    energies = evidence.energies
    films = [thickened(evidence.spectra[film], energies, evidence.plasmon, each) for each in thicknesses]
    fits = []
    for onset in evidence.onsets[evidence.holds[film]]:
        following = np.min(evidence.onsets[evidence.onsets > onset + 10], initial=np.inf)
        stop = min(onset + max(_AFTER, 12 * (energies[1] - energies[0])), following - 4)
        window = (energies > onset - max(_BEFORE, 6 * (energies[1] - energies[0]))) & (energies < stop)
        if window.sum() < 8:
            continue
        noise = evidence.noise[window]
        background = np.vander(np.linspace(-1, 1, window.sum()), 3) * (energies[window, None] / onset) ** -3
        smooth = np.linalg.qr(background / noise[:, None])[0]
        rows = np.vstack([evidence.spectra[number], films])[:, window] / noise
        rows -= rows @ smooth @ smooth.T
        products = rows[1:] @ rows[0]
        norms = np.sum(rows[1:] ** 2, axis=1) + TINY
        best = np.argmax(products / np.sqrt(norms))
        fits.append((float(products[best] / norms[best]), float(thicknesses[best])))
    return min(fits, default=(0.0, 0.0))


def thickened(spectrum: Array, energies: Array, plasmon: Array, thickness: float) -> Array:
    """A spectrum after a further `thickness` in t/λ. By Poisson's law, the kernel is exp(t (P − 1))."""
    size = fft.next_fast_len(4 * len(plasmon))
    kernel = fft.irfft(np.exp(thickness * (fft.rfft(plasmon, size) - 1)), size)[: 2 * len(plasmon)]
    return scattered(spectrum[None], energies, kernel, has_background=bool(energies[0] > 0))[0]
