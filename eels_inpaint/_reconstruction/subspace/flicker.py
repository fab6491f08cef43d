"""Detector channels that flicker on their own."""

import numpy as np
from scipy import spatial

from ..._utils.types import Array

_LEAST_VARIANCE = 3.0  # over the noise; weaker flicker does no harm
_SPILL = 0.02  # of its variance: a real line, however narrow, puts more into the channels beside it
_MOST_COHERENCE = 0.2  # between neighbouring pixels
_MOST_EXPLAINED = 0.5  # by the other channels: a line on a coarse axis comes and goes with its edge


def flickering_channels(
    basis: Array, coefficients: Array, scale: Array, positions: Array
) -> tuple[Array, Array]:
    """Channels that vary apart from those beside them, at random over the map; and by how many deviations.

    Such a channel would be the strongest component, and the spatial solver would be tuned to it.
    """
    if basis.shape[1] < 8 or not len(basis):
        return np.empty(0, int), np.empty(0)
    spectra = np.pad(basis * scale, ((0, 0), (2, 2)), mode="reflect")
    far_left, left, middle, right, far_right = (spectra[:, k : k + len(scale)] for k in range(5))
    spread = np.linalg.qr(coefficients - coefficients.mean(axis=0))[1] / np.sqrt(len(coefficients))
    # The median of the four beside it stays clean if one of those flickers too.
    bump = middle - np.median([far_left, left, right, far_right], axis=0)
    own = np.sum((spread @ bump) ** 2, axis=0)
    beside = np.maximum(
        *(np.sum((spread @ step) ** 2, axis=0) for step in (left - far_left, right - far_right))
    )
    candidates = np.flatnonzero((own > _LEAST_VARIANCE * scale**2) & (beside < _SPILL * own))
    if not len(candidates):
        return candidates, np.empty(0)
    series = (coefficients - coefficients.mean(axis=0)) @ bump[:, candidates]
    nearby = series[spatial.cKDTree(positions).query(positions, [2, 3, 4])[1]].mean(axis=1)
    # A component that is one spectrum's alone is a spike or a particle, and is told of as such.
    repeated = np.max(series**2, axis=0) < 0.5 * np.sum(series**2, axis=0)
    at_random = np.mean(series * nearby, axis=0) < _MOST_COHERENCE * own[candidates]
    alone = _share_explained(series, coefficients, np.delete(basis, candidates, axis=1)) < _MOST_EXPLAINED
    chosen = candidates[repeated & at_random & alone]
    return chosen, np.sqrt(own[chosen]) / scale[chosen]


def _share_explained(series: Array, coefficients: Array, basis: Array) -> Array:
    """Of each column's variance, by what stands above the noise in the channels of this basis."""
    maps, sizes, _ = np.linalg.svd(
        (coefficients - coefficients.mean(axis=0)) @ np.linalg.qr(basis.T)[1].T, full_matrices=False
    )
    # A sampled component holds noise of all the channels, in step with its own map.
    clear = sizes**2 > _LEAST_VARIANCE * (np.sqrt(len(maps)) + np.sqrt(basis.shape[1])) ** 2
    return np.sum((maps[:, clear].T @ series) ** 2, axis=0) / np.sum(series**2, axis=0)
