"""The second pass over the spectra: their coefficients, and the statistics of what the components leave.

For a whitened spectrum w with the noise level v, the mean w̄ and the orthonormal basis B,

    coefficients a = (w − w̄) Bᵀ,        standardised residual r = (w − w̄ − a B) / √v.

Only the components that count as signal are subtracted in r, though a has any further ones too.

The residuals are too large to keep. So this pass takes from them all that later steps need: the noise, a
score of how badly each spectrum is explained, and two compressed copies of r √v. One is its projection on the
*slow directions*, which are slow cosines along energy, and is searched for weak components. The other is
summed in bins of channels, and is searched for trace elements.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import spatial

from ..._utils.limits import trim_heap
from ..._utils.types import Array
from .covariance import subtract_components
from .noise import NoiseModel, lag_products
from .rank import Components
from .spectra import Spectra, Totals
from .spikes import Peaks
from .trace_elements import bin_starts

# The widths, in channels, of the unexplained features that the scores look for: a line and an edge.
_FEATURE_WIDTHS = (8, 32)
# At few counts, a spectrum's level is the mean over so many others, like the pixels about it in a full scan.
_LEVEL_NEIGHBOURS = 8
# The standard deviations from the median to the 95th percentile of a normal distribution.
_STDS_50_TO_95 = 1.645


class Projection(NamedTuple):
    """What the pass gives. All is in whitened units."""

    noise_power: Array  # (channels,) the squared noise, summed over the spectra
    lag_products: Array  # the summed products of the noise in channels 0, 1, 2, ... apart
    coefficients: Array  # (spectra, components)
    level: Array  # (spectra,) each spectrum's factor on the noise variance
    scores: Array  # (spectra, kinds of score) of how badly each spectrum is explained
    on_slow: Array  # (spectra, slow directions) the residuals' coefficients on the slow directions
    binned: Array  # (spectra, bins) the residuals in bins of channels; no bins without `slow`


def project_spectra(
    spectra: Spectra,
    positions: Array,
    noise: NoiseModel,
    spikes: Peaks,
    centre: Array,
    components: Components,
    slow: Array | None,
) -> Projection:
    """Make the pass. `slow` (directions, channels) is where weak components will be sought, if they are."""
    slow = np.empty((0, len(centre))) if slow is None else slow
    sums, arrays = spectra.stream(
        partial(_project_block, noise=noise, spikes=spikes, centre=centre, components=components, slow=slow)
    )
    projection = Projection(*sums, *arrays)
    trim_heap(projection.binned.size)
    if noise.few_counts:
        return projection._replace(level=_average_neighbours(projection.level, positions))
    return projection


def _average_neighbours(level: Array, positions: Array) -> Array:
    """Replace each spectrum's level by the mean of those about it, in which its shot noise has no part."""
    ranks = np.arange(2, min(_LEVEL_NEIGHBOURS + 1, len(level)) + 1)  # the first is the spectrum itself
    neighbours = spatial.cKDTree(positions).query(positions, ranks)[1]
    return level[neighbours].mean(axis=1)


def _project_block(
    block: Array,
    rows: Array,
    *,
    noise: NoiseModel,
    spikes: Peaks,
    centre: Array,
    components: Components,
    slow: Array,
) -> Totals:
    """Compute the fields of `Projection` for one block, in their order."""
    white = noise.whiten(block)
    spikes.subtract_from(white, rows)
    level = noise.level(white)
    white -= centre
    coefficients = white @ components.basis.T
    inverse_std = np.sqrt(1 / level).astype(np.float32)[:, None]

    rank = components.rank
    residuals = subtract_components(white, coefficients[:, :rank], components.basis[:rank])
    residuals *= inverse_std
    # If the user has fixed another rank than was found, the noise is still what the found components leave.
    pure_noise = residuals
    explained = components.explained
    if len(explained) != rank:
        pure_noise = subtract_components(white, white @ explained.T, explained) * inverse_std
    noise_power = np.einsum("ij,ij->j", pure_noise, pure_noise).astype(np.float64)

    on_slow = residuals @ slow.T.astype(np.float32) / inverse_std
    binned: Array = np.empty((len(rows), 0), np.float32)
    if len(slow):
        binned = np.add.reduceat(residuals, bin_starts(residuals.shape[1]), axis=1) / inverse_std
    scores = _score_residuals(residuals, single_counts=noise.count > 0)
    return [noise_power, lag_products(pure_noise)], [coefficients, level, scores, on_slow, binned]


def _score_residuals(residuals: Array, single_counts: bool) -> Array:
    """For each spectrum, the residual's norm, its highest value and its largest |sum| for each window width.

    Among single counts the highest value says nothing, and is left out.
    """
    scores = [np.sqrt(np.einsum("ij,ij->i", residuals, residuals))]
    if not single_counts:
        scores.append(residuals.max(axis=1))
    for width in _FEATURE_WIDTHS:
        # The windows overlap by half.
        halves = np.add.reduceat(residuals, np.arange(0, residuals.shape[1], width // 2), axis=1)
        scores.append(np.abs(halves[:, 1:] + halves[:, :-1]).max(axis=1, initial=0))
    return np.column_stack(scores)


def standardise(scores: Array) -> Array:
    """Turn (spectra, kinds) scores into robust z-scores among the spectra, and take each one's largest."""
    median, high = np.quantile(scores, [0.5, 0.95], axis=0)
    # In data without noise the scores hardly scatter. This floor keeps a difference of under a hundredth of
    # the score, or a tenth of the assumed noise, from passing for many standard deviations.
    least_std = np.maximum(0.01 * median, 0.1)
    std = np.maximum((high - median) / _STDS_50_TO_95, least_std)
    return np.max((scores - median) / std, axis=1).astype(np.float32)
