"""Sums over the measurements in round patches of every size, each with a noise of one deviation."""

import numpy as np
from scipy import sparse, spatial

from ..._utils.types import Array

#: The Gaussian widths of the patches, in usual distances between measurements.
SIZES = (0.7, 1.15, 1.9, 3.2)
_PITCH, _REACH = 1.5, 2.3  # in widths


def usual_distance(positions: Array) -> float:
    extent = np.ptp(positions, axis=0) + 1
    return max(float(extent.prod() / len(positions)) ** (1 / max(np.sum(extent > 1.5), 1)), 1.0)


def patch_weights(positions: Array, level: Array) -> list[sparse.csr_array]:
    """For each size, (patches, measurements) weights on values that are divided by their noise."""
    tree, low, high, result = spatial.cKDTree(positions), positions.min(axis=0), positions.max(axis=0), []
    for width in usual_distance(positions) * np.array(SIZES):
        sides = (
            np.linspace(a, b, 1 + int(np.ceil((b - a) / width / _PITCH)))
            for a, b in zip(low, high, strict=True)
        )
        centres = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
        pairs = spatial.cKDTree(centres).sparse_distance_matrix(tree, _REACH * width, output_type="ndarray")
        weights = np.exp(-0.5 * (pairs["v"] / width) ** 2) / np.sqrt(level[pairs["j"]])
        weights /= np.sqrt(np.bincount(pairs["i"], weights**2))[pairs["i"]]
        result.append(sparse.csr_array((weights, (pairs["i"], pairs["j"])), shape=(len(centres), len(level))))
    return result


def without_skew(deviations: Array, skew: Array) -> Array:
    """The Gaussian deviations as rare as these of a skewed sum, by Wilson and Hilferty's cube root."""
    skew = np.maximum(skew, 1e-3)
    return np.where(
        deviations > 0, 6 / skew * (np.cbrt(1 + skew * deviations / 2) - 1) + skew / 6, deviations
    )
