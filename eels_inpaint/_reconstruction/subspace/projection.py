"""One pass over the spectra: their coefficients, and what the components leave of them."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import spatial

from ..._utils.heap import trim_heap
from ..._utils.types import Array
from .components import Components
from .noise import Pilot, lag_products
from .scatter import remainder
from .spectra import Spectra, Totals
from .spikes import Peaks
from .trace_elements import bin_starts

_BANDS = (8, 32)  # widths, in channels, of the features sought in the residuals
_LEVEL_NEIGHBOURS = 8


class Projection(NamedTuple):
    power: Array  # (channels,) of the noise, summed over the spectra
    products: Array  # of the noise, between channels 0, 1, 2, ... apart
    coefficients: Array
    level: Array  # each spectrum's factor on the noise variance
    scores: Array  # of how badly each spectrum is explained
    on_slow: Array  # what is left, along the slow directions
    binned: Array  # what is left, in the bins of the search for traces; empty without slow directions


def project(
    spectra: Spectra,
    positions: Array,
    pilot: Pilot,
    spikes: Peaks,
    centre: Array,
    components: Components,
    slow: Array | None,
) -> Projection:
    slow = np.empty((0, len(centre))) if slow is None else slow
    sums, rows = spectra.stream(
        partial(_project, pilot=pilot, spikes=spikes, centre=centre, components=components, slow=slow)
    )
    found = Projection(*sums, *rows)
    trim_heap(found.binned.size)
    return found._replace(level=_from_neighbours(found.level, positions)) if pilot.few_counts else found


def _from_neighbours(level: Array, positions: Array) -> Array:
    """Each level as that of the spectra about it, which its own shot noise has no part in."""
    near = spatial.cKDTree(positions).query(
        positions, np.arange(2, min(_LEVEL_NEIGHBOURS + 1, len(level)) + 1)
    )[1]
    return level[near].mean(axis=1)


def _project(
    block: Array,
    rows: Array,
    *,
    pilot: Pilot,
    spikes: Peaks,
    centre: Array,
    components: Components,
    slow: Array,
) -> Totals:
    """A block's coefficients, the statistics of its noise, and how well each spectrum is explained."""
    basis, explained, rank = components.basis, components.explained, components.rank
    white = pilot.whiten(block)
    spikes.subtract_from(white, rows)
    level = pilot.level(white)
    white -= centre
    coefficients = white @ basis.T
    root = np.sqrt(1 / level).astype(np.float32)[:, None]
    residual = remainder(white, coefficients[:, :rank], basis[:rank]) * root
    noise = residual if len(explained) == rank else remainder(white, white @ explained.T, explained) * root
    power = np.einsum("ij,ij->j", noise, noise).astype(np.float64)

    scores = [np.sqrt(np.einsum("ij,ij->i", residual, residual))]
    if not pilot.count:
        scores.append(residual.max(axis=1))
    for width in _BANDS:
        starts = np.arange(0, residual.shape[1], width // 2)
        halves = np.add.reduceat(residual, starts, axis=1)
        scores.append(np.abs(halves[:, 1:] + halves[:, :-1]).max(axis=1, initial=0))
    return [power, lag_products(noise)], [
        coefficients,
        level,
        np.column_stack(scores),
        residual @ slow.T.astype(np.float32) / root,
        np.add.reduceat(residual, bin_starts(residual.shape[1]), axis=1) / root if len(slow) else root[:, :0],
    ]


def standardise(scores: Array) -> Array:
    """The largest of each spectrum's scores, in deviations from that score's usual value."""
    middle, high = np.quantile(scores, [0.5, 0.95], axis=0)
    # Below a tenth of the whitened noise there are only rounding errors.
    deviation = np.maximum((high - middle) / 1.645, np.maximum(0.01 * middle, 0.1))
    return np.max((scores - middle) / deviation, axis=1).astype(np.float32)
