"""What a model of the edges may have wrong, as independent changes of the amounts, each of one deviation."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from ..._utils.types import Array
from ..plural_scattering import ASSUMED_SPREAD, ASSUMED_THICKNESS, USUAL_THICKNESS, SingleScattering, Spectrum
from .model import (
    UNSEEN,
    EdgeModel,
    SegmentFit,
    amounts_of,
    fit_spectrum,
    parts_of,
    relative_misfit,
    smooth_level,
    weights_of,
)
from .segment import ALIKE_OVER

_THICKNESSES = (0.15, 0.9)  # t/λ, where no low loss tells it
_LEAST_MISFIT = 0.001
_STRONG = 0.1  # of the spectrum under it: an edge whose shape tells the thickness
_THIN_ONSET = 1.4  # times the atom's continuum: the first eV of a K edge, in a thin solid


class ModelErrors(NamedTuple):
    """Each is of shape (edges, changes)."""

    fine_structure: Array
    background: Array
    plural_scattering: Array


def model_errors(model: EdgeModel, spectrum: Spectrum, absent: list[int]) -> ModelErrors:
    """The edges that are `absent` are taken to have no fine structure to be wrong about."""
    fitted = fit_spectrum(model.variants[0], spectrum)
    variants = [
        fitted,
        *(
            fit_spectrum(variant, spectrum, [fit.exponent for fit in fitted])
            for variant in model.variants[1:]
        ),
    ]
    each = np.array([amounts_of(variant, spectrum) for variant in variants])
    amounts = each.mean(axis=0)
    present = amounts * ~np.isin(np.arange(len(amounts)), absent)

    def at_thickness(thickness: float) -> Array:
        guessed = Spectrum(spectrum.counts, SingleScattering.usual(thickness))
        return amounts_of(fit_spectrum(model.variants[0], guessed), guessed)

    plural = np.zeros(len(amounts))
    if spectrum.scattering is None:
        plural = at_thickness(apparent_thickness(fitted, spectrum)) - each[0]
    elif spectrum.scattering.is_assumed:
        plural = (
            at_thickness(ASSUMED_THICKNESS + ASSUMED_SPREAD)
            - at_thickness(ASSUMED_THICKNESS - ASSUMED_SPREAD)
        ) / 2
    return ModelErrors(
        np.hstack([(each - amounts).T / np.sqrt(len(each)), _by_sums(fitted, present)]),
        _by_background(fitted, spectrum, np.mean([weights_of(variant) for variant in variants], axis=0)),
        plural[:, None],
    )


def _by_sums(fitted: list[SegmentFit], amounts: Array) -> Array:
    blocks, first = [], 0
    for fit in fitted:
        rows = slice(first, first := first + len(fit.segment.edges))
        alone, shared = fit.segment.errors_of_sums(amounts[rows])
        block = np.zeros((len(amounts), len(alone) + shared.shape[1]))
        block[rows] = np.hstack([fit.solution.on_sums * alone, fit.solution.on_sums @ shared])
        blocks.append(block)
    return np.hstack(blocks)


def _by_background(fitted: list[SegmentFit], spectrum: Spectrum, weights: Array) -> Array:
    """By an error that is a small share of the spectrum, and changes slowly with the energy."""
    size = np.zeros(len(spectrum.counts))
    for fit in fitted:
        share = max(UNSEEN * relative_misfit(fit, spectrum), _LEAST_MISFIT)
        size[fit.segment.channels] = (
            share * smooth_level(fit.segment.channels, spectrum.counts)[fit.segment.channels]
        )
    kept = np.exp(-2 * fitted[0].segment.step / ALIKE_OVER)
    return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], weights * size, axis=1)


def apparent_thickness(fitted: list[SegmentFit], spectrum: Spectrum) -> float:
    """A rough t/λ, by the counts that plural scattering has moved from K onsets into their tails."""
    heights = []
    for fit in fitted:
        segment, (_, edges, left) = fit.segment, parts_of(fit, spectrum)
        counts = np.abs(spectrum.counts[segment.channels])
        for edge, part, levels in zip(segment.edges, edges, segment.structured, strict=True):
            near = (levels == 2) & (segment.energies[segment.channels] < edge.onset + 40)
            amount = part.sum() / edge.shape[segment.channels].sum()
            atomic = amount * edge.continuum[segment.channels][near].sum()
            if edge.structures[0].is_k and atomic > _STRONG * counts[near].sum():
                heights.append((part + left)[near].sum() / atomic)
    if not heights:
        return USUAL_THICKNESS
    return float(np.clip(np.log(_THIN_ONSET / max(min(heights), 0.1)), *_THICKNESSES))
