"""The systematic errors that the model of the edges gives a spectrum's amounts.

Each cause is a matrix D of shape (edges, changes). A column is one independent change of all the amounts, of
one standard deviation, so the covariance is D Dᵀ. Keeping D lets errors that two amounts share cancel in
their ratio, and those that two regions share cancel in a calibration.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from ..._utils.types import Array
from ..plural_scattering import ASSUMED_SPREAD, ASSUMED_THICKNESS, USUAL_THICKNESS, SingleScattering, Spectrum
from .model import (
    ERROR_OVER_RESIDUAL,
    EdgeModel,
    SegmentFit,
    amounts_of,
    fit_spectrum,
    smooth_level,
    weights_of,
)
from .segment import CORRELATION_LENGTH, NEAR_ONSET

_LEAST_MISFIT = 0.001  # no real background is nearer to its model than this fraction

# Without a low loss, t/λ is guessed from K edges. The guess only sets the size of an error, and may be rough.
_THICKNESS_LIMITS = (0.15, 0.9)
_ONSET_WIDTH = 40.0  # eV, at most, in which a K edge's onset is summed
_THIN_ONSET = 1.4  # that sum in a thin solid, over the free atom's continuum
_STRONG_EDGE = 0.1  # the least fraction of the counts for an edge to tell the thickness


class ModelErrors(NamedTuple):
    """The matrix D of each cause, (edges, changes)."""

    fine_structure: Array
    background: Array
    plural_scattering: Array


def model_errors(model: EdgeModel, spectrum: Spectrum, absent: list[int]) -> ModelErrors:
    """The errors of all the model's edges. Those whose index is in `absent` have no fine structure to err."""
    variants = model.fit_variants(spectrum)
    by_variant = np.array([amounts_of(fits) for fits in variants])
    amounts = by_variant.mean(axis=0)
    by_width = (by_variant - amounts).T / np.sqrt(len(variants))
    present = amounts.copy()
    present[absent] = 0
    weights = np.mean([weights_of(fits) for fits in variants], axis=0)
    return ModelErrors(
        fine_structure=np.hstack([by_width, _changes_by_shapes(variants[0], present)]),
        background=_changes_by_background(variants[0], weights),
        plural_scattering=_change_by_thickness(variants[0], spectrum)[:, None],
    )


def _changes_by_shapes(fits: list[SegmentFit], amounts: Array) -> Array:
    """Propagate the errors of the cross-sections' shapes, which `Segment` has weighed its equations by."""
    boundaries = np.cumsum([len(fit.segment.edges) for fit in fits])[:-1]
    blocks = []
    for fit, amounts_here in zip(fits, np.split(amounts, boundaries), strict=True):
        independent_std, correlated = fit.segment.cross_section_errors(amounts_here)
        weights = fit.weights_on_equations
        blocks.append(np.hstack([weights * independent_std, weights @ correlated]))
    return linalg.block_diag(*blocks)


def _changes_by_background(fits: list[SegmentFit], weights: Array) -> Array:
    """Propagate a slow error of the spectrum, whose relative size is twice the misfit that is seen.

    It is a first-order autoregressive process along the channels, and each change is one of its innovations.
    """
    std = np.zeros(weights.shape[1])
    for fit in fits:
        channels = fit.segment.channels
        relative_std = max(ERROR_OVER_RESIDUAL * fit.relative_misfit, _LEAST_MISFIT)
        std[channels] = relative_std * smooth_level(fit.counts, channels)[channels]
    # The correlation exp(−2 |ΔE| / length) has an integral of that length.
    correlation = np.exp(-2 * fits[0].segment.step / CORRELATION_LENGTH)
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], weights * std, axis=1)


def _change_by_thickness(fits: list[SegmentFit], spectrum: Spectrum) -> Array:
    """(edges,) how the amounts would change with a plausible thickness, if no low loss tells it."""
    segments = [fit.segment for fit in fits]

    def amounts_at(thickness: float) -> Array:
        return amounts_of(
            fit_spectrum(segments, Spectrum(spectrum.counts, SingleScattering.usual(thickness)))
        )

    if spectrum.scattering is None:
        return amounts_at(apparent_thickness(fits)) - amounts_of(fits)
    if spectrum.scattering.is_assumed:
        thick = amounts_at(ASSUMED_THICKNESS + ASSUMED_SPREAD)
        thin = amounts_at(ASSUMED_THICKNESS - ASSUMED_SPREAD)
        return (thick - thin) / 2
    return np.zeros(len(amounts_of(fits)))


def apparent_thickness(fits: list[SegmentFit]) -> float:
    """A rough t/λ. Plural scattering leaves exp(−t/λ) of a K edge's onset, and moves the rest to its tail."""
    onset_ratios = []
    for fit in fits:
        segment = fit.segment
        energies = segment.energies[segment.channels]
        counts = np.abs(fit.counts[segment.channels])
        for index, edge in enumerate(segment.edges):
            near = (segment.zones[index] == NEAR_ONSET) & (energies < edge.onset + _ONSET_WIDTH)
            atomic = fit.amounts[index] * edge.continuum[segment.channels][near].sum()
            if edge.structures[0].is_k and atomic > _STRONG_EDGE * counts[near].sum():
                measured = (fit.parts.edges[index] + fit.parts.residual)[near].sum()
                onset_ratios.append(measured / atomic)
    if not onset_ratios:
        return USUAL_THICKNESS
    thickness = np.log(_THIN_ONSET / max(min(onset_ratios), 0.1))
    return float(np.clip(thickness, *_THICKNESS_LIMITS))
