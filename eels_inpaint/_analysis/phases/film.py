"""Particles on a film. No pixel holds a particle alone, so its purest pixels have the spectrum

    y = particle + α · (film * K),

where K is the plural scattering that the particle adds. Two things tell α:

- **Continuity.** The film is as thick under a particle as beside it.
- **Non-negativity.** No edge of the film can be stronger in α · film than it is in y. That bounds α, and
  fixes it if the film has an element that the particle lacks.

If they agree, α is known. If not, continuity is followed where the film is even, and the bound where it is
not, which gives the particle the fewest elements. The error of α then says that the data do not decide.

A phase is taken to lie on the film if it forms islands, adds material, and holds all of the film's edges and
a further one.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, stats

from ..._utils.types import TINY, Array
from ..edge_detection.naming import NamedEdge
from .names import SAME_EDGE, jumps_of
from .shapes import scattered

#: The window in which a power law is fitted starts at this fraction of the onset.
BACKGROUND_START = 0.8

_PURE = 0.85  # of a pixel's counts: with so much film, it shows the film's thickness
_COVERED = 0.5  # of a phase's amount in its purest pixels
_LEAST_ADDED = 0.2  # of an island's counts. With less it replaces the film, as a grain does its neighbour
_LEAST_BOUND = 0.4  # of the continuous film. A thick particle scatters much of it out of the aperture
_AGREEMENT = 0.25  # within which the bound confirms continuity, and how far continuity alone is trusted
_SAME_SHAPE = 0.95  # the correlation from which an edge is taken to be the film's alone
_PAST_PLASMONS = 70.0  # eV
_BOUND_ERROR = 0.05  # of α, as measured on simulated particles
_ADDED_THICKNESSES = np.linspace(0, 2, 41)  # t/λ
_BEFORE, _AFTER = 25.0, 55.0  # eV about an onset: past the first plasmon, which tells the thickness


class Support(NamedTuple):
    """The film in a phase's purest pixels."""

    film: int  # its number among the phases
    amount: float  # α
    std: float
    added_thickness: float  # t/λ of the particle
    is_confirmed: bool  # whether an edge of the film vanishes at this α
    is_island: bool  # if not, the film may as well end at this phase, and is not subtracted
    in_maps: float  # α for the maps. Where both agree it is that of continuity, which needs no plasmon


class FilmEvidence(NamedTuple):
    """What is known of all phases, before any film is subtracted."""

    amounts: Array  # (pixels, phases)
    has_edge: Array  # (pixels,)
    counts: Array  # (pixels,)
    plane: tuple[int, ...]
    spectra: Array  # (phases, channels)
    energies: Array
    noise: Array  # (channels,)
    plasmon: Array
    edges: list[list[NamedEdge]]  # of each phase
    thicknesses: Array | None  # (phases,) t/λ of their purest pixels, if there is a low loss


def find_supports(evidence: FilmEvidence) -> dict[int, Support]:
    """By the number of each phase that may lie on a film. The film is the phase of the largest area."""
    counts = evidence.amounts * np.abs(evidence.spectra.sum(axis=1))
    is_pure = (counts > _PURE * counts.sum(axis=1, keepdims=True)) & evidence.has_edge[:, None]
    film = int(is_pure.sum(axis=0).argmax())
    if not is_pure[:, film].any() or not evidence.edges[film]:
        return {}
    others = (number for number in range(len(evidence.spectra)) if number != film)
    supports = {number: _support(evidence, film, number, is_pure[:, film]) for number in others}
    return {number: support for number, support in supports.items() if support is not None}


def _support(evidence: FilmEvidence, film: int, number: int, is_bare: Array) -> Support | None:
    """`is_bare` is True at the pixels that hold the film alone."""
    amounts = evidence.amounts
    covered = amounts[:, number] > _COVERED
    if not covered.any() or not _new_edges(evidence, film, number):
        return None
    counts_beside = _carried_on(evidence.counts, is_bare, evidence.plane)
    if counts_beside[covered].sum() > (1 - _LEAST_ADDED) * evidence.counts[covered].sum():
        return None
    thicknesses = _ADDED_THICKNESSES
    if evidence.thicknesses is not None:
        thicknesses = evidence.thicknesses[[number]] - evidence.thicknesses[film]
        if not thicknesses[0] > 0:
            return None
    film_beside = _carried_on(amounts[:, film], is_bare, evidence.plane)
    estimates = (film_beside - amounts[:, film])[covered] / amounts[covered, number]
    continuous = float(np.median(estimates))
    bound, thickness, is_films_alone = _bound(evidence, film, number, thicknesses)
    if not continuous > 0 or bound < _LEAST_BOUND * continuous:
        return None

    is_island = _forms_islands(covered.reshape(evidence.plane))
    gap = abs(bound - continuous)
    is_even = stats.median_abs_deviation(estimates, scale="normal") < _AGREEMENT * continuous
    if gap < _AGREEMENT * continuous:
        std = float(np.hypot(_BOUND_ERROR * bound, gap / 2))
        return Support(film, bound, std, thickness, is_films_alone, is_island, continuous)
    if is_even and continuous < bound:
        return Support(film, continuous, _AGREEMENT * continuous, thickness, False, is_island, continuous)
    return Support(film, bound, gap / 2, thickness, False, is_island, bound)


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


def _bound(evidence: FilmEvidence, film: int, number: int, thicknesses: Array) -> tuple[float, float, bool]:
    """The least multiple of the film that any of its edges shows in a phase, and the t/λ that fits there.

    The third item is whether that edge has the film's own shape, so that nothing of it would be left.
    """
    energies = evidence.energies
    films = [thickened(evidence.spectra[film], energies, evidence.plasmon, each) for each in thicknesses]
    edges = sorted(evidence.edges[film] + _new_edges(evidence, film, number), key=lambda edge: edge.onset)
    onsets = np.array([edge.onset for edge in edges])
    step = energies[1] - energies[0]
    jumps = jumps_of(evidence.spectra[number], energies, edges)
    fits = []
    for index, edge in enumerate(edges):
        following = np.min(onsets[onsets > edge.onset + SAME_EDGE], initial=np.inf)
        stop = min(edge.onset + max(_AFTER, 12 * step), following - 4)
        window = (energies > edge.onset - max(_BEFORE, 6 * step)) & (energies < stop)
        if edge not in evidence.edges[film] or not edge.certain or window.sum() < 8:
            continue
        rows = _without_background(np.vstack([evidence.spectra[number], films]), window, evidence)
        norms = np.linalg.norm(rows, axis=1) + TINY
        correlations = rows[1:] @ rows[0] / norms[1:] / norms[0]
        best = int(correlations.argmax())
        multiple = correlations[best] * norms[0] / norms[1 + best]
        if correlations[best] < _SAME_SHAPE:  # the phase has this edge too, or lacks it: only its size tells
            film_jump = jumps_of(films[best], energies, edges)[index].height
            if not film_jump > 0:
                continue
            multiple = jumps[index].height / film_jump
        fits.append((float(multiple), float(thicknesses[best]), bool(correlations[best] >= _SAME_SHAPE)))
    return min(fits, default=(0.0, 0.0, False))


def _without_background(spectra: Array, window: Array, evidence: FilmEvidence) -> Array:
    """The channels of `window` in units of the noise, less a power law times a parabola."""
    energies = evidence.energies[window]
    noise = evidence.noise[window]
    shapes = np.vander(np.linspace(-1, 1, len(noise)), 3).T * (energies / energies[0]) ** -3 / noise
    backgrounds = np.linalg.qr(shapes.T)[0]
    rows = spectra[:, window] / noise
    return rows - rows @ backgrounds @ backgrounds.T


def _new_edges(evidence: FilmEvidence, film: int, number: int) -> list[NamedEdge]:
    """The edges of a phase that the film lacks."""
    onsets = np.array([edge.onset for edge in evidence.edges[film]])
    return [edge for edge in evidence.edges[number] if np.abs(edge.onset - onsets).min() > SAME_EDGE]


def edge_signal(spectrum: Array, energies: Array, onset: float) -> Array:
    """A spectrum less the power law through the channels before its first edge. Earlier ones are 0."""
    is_used = energies > max(BACKGROUND_START * onset, 0)
    before = is_used & (energies < onset - 4)
    if before.sum() < 3 or (spectrum[before] <= 0).any():  # the background has been removed already
        return spectrum
    logs = np.log(np.where(is_used, energies, onset) / onset)
    slope, level = np.polyfit(logs[before], np.log(spectrum[before]), 1)
    # A short window may give too flat a law, which would pass above the end of the spectrum.
    smooth = ndimage.uniform_filter1d(spectrum, max(len(spectrum) // 20, 1), mode="nearest")
    far = (logs > 0.1) & (smooth > 0)
    steepest = np.min((np.log(smooth[far]) - level) / logs[far], initial=slope)
    if steepest < slope:  # then it no longer follows the window
        is_used = energies > 0.97 * onset - 4
    return np.where(is_used, spectrum - np.exp(level + steepest * logs), 0)


def film_under(
    mixed: Array, film: Array, onset: float, energies: Array, plasmon: Array, support: Support
) -> Array:
    """The spectrum of which `support.amount` is subtracted from `mixed`. `onset` is the film's first.

    The film's background goes with its edges, unless that would leave the particle too little of one. That
    is so among the plasmons, which do not add up, and on a support that has no edge in the range.
    """
    whole = thickened(film, energies, plasmon, support.added_thickness)
    before = energies < onset
    if (
        energies[0] > _PAST_PLASMONS
        and (support.amount * whole[before]).sum() < (1 - _LEAST_ADDED) * mixed[before].sum()
    ):
        return whole
    edges = np.where(energies > onset - 4, edge_signal(film, energies, onset), 0)
    return thickened(edges, energies, plasmon, support.added_thickness)


def thickened(spectrum: Array, energies: Array, plasmon: Array, thickness: float) -> Array:
    """A spectrum after a further `thickness` in t/λ. By Poisson's law, the kernel is exp(t (P − 1))."""
    size = fft.next_fast_len(4 * len(plasmon))
    kernel = fft.irfft(np.exp(thickness * (fft.rfft(plasmon, size) - 1)), size)[: 3 * len(plasmon)]
    return scattered(spectrum[None], energies, kernel, has_background=bool(energies[0] > 0))[0]
