"""Detector channels that flicker by themselves.

Such a channel would become the strongest component, and the spatial solver would be tuned to it. It is sought
in the fitted components. A channel's *bump* is its value less the median of the four channels beside it,

    bump_b = y_b − median(y_b−2, y_b−1, y_b+1, y_b+2).

It flickers if its bump varies far more than the noise, and is unlike a real line in three ways. It does not
spill into the next channels, it is not alike in neighbouring pixels, and other channels do not predict it.
"""

import numpy as np
from scipy import spatial

from ..._utils.types import Array
from .noise import MIN_SIZE

# The least variance of a bump, over that of the noise. Weaker flicker does no harm.
_LEAST_VARIANCE = 3.0
# The next three limits each lie between a flicker's value, which is near 0, and that of a real line. Raising
# one finds more flicker, at the risk of taking a sharp line for it.
# The variance in the next channel, as a fraction of the bump's.
_MOST_SPILL = 0.02
# The correlation of the bump between neighbouring pixels.
_MOST_CORRELATION = 0.2
# The fraction of its variance that other channels explain. A line on a coarse axis comes with its edge.
_MOST_EXPLAINED = 0.5


def find_flickering_channels(
    basis: Array, coefficients: Array, scale: Array, positions: Array
) -> tuple[Array, Array]:
    """Return the channels that flicker, and the size of each one's flicker in standard deviations of noise.

    `basis` (components, channels), `coefficients` (spectra, components) and `scale` (channels,) are those of
    a `Subspace`. `positions` (spectra, 2) says where the spectra were measured.
    """
    none = np.empty(0, int), np.empty(0)
    if basis.shape[1] < MIN_SIZE or not len(basis):
        return none
    centred = coefficients - coefficients.mean(axis=0)
    covariance_root = np.linalg.qr(centred)[1] / np.sqrt(len(centred))

    def variance_over_map(component_spectra: Array) -> Array:
        return np.sum((covariance_root @ component_spectra) ** 2, axis=0)

    padded = np.pad(basis * scale, ((0, 0), (2, 2)), mode="reflect")
    far_left, left, middle, right, far_right = (padded[:, shift : shift + len(scale)] for shift in range(5))
    # The median stays clean if one of the four flickers too.
    bumps = middle - np.median([far_left, left, right, far_right], axis=0)
    variance = variance_over_map(bumps)
    spill_left = variance_over_map(left - far_left)
    spill_right = variance_over_map(right - far_right)
    # The padding makes the second channel from each end its own far neighbour.
    spill_left[1] = spill_right[-2] = 0
    spill = np.maximum(spill_left, spill_right)
    candidates = np.flatnonzero((variance > _LEAST_VARIANCE * scale**2) & (spill < _MOST_SPILL * variance))
    if not len(candidates):
        return none

    bump_maps = centred @ bumps[:, candidates]  # (spectra, candidates)
    # A bump that one spectrum makes almost alone is a spike or a particle, and is reported as such.
    is_repeated = np.max(bump_maps**2, axis=0) < 0.5 * np.sum(bump_maps**2, axis=0)
    three_nearest = spatial.cKDTree(positions).query(positions, [2, 3, 4])[1]
    neighbour_covariance = np.mean(bump_maps * bump_maps[three_nearest].mean(axis=1), axis=0)
    is_random = neighbour_covariance < _MOST_CORRELATION * variance[candidates]
    other_channels = np.delete(basis, candidates, axis=1)
    is_unexplained = _fraction_explained(bump_maps, centred, other_channels) < _MOST_EXPLAINED

    channels = candidates[is_repeated & is_random & is_unexplained]
    return channels, np.sqrt(variance[channels]) / scale[channels]


def _fraction_explained(bump_maps: Array, coefficients: Array, basis: Array) -> Array:
    """The R² of each column of `bump_maps`, regressed on the clear components of `coefficients @ basis`."""
    maps, singular_values, _ = np.linalg.svd(coefficients @ np.linalg.qr(basis.T)[1].T, full_matrices=False)
    # A sampled component holds some noise of all channels, in step with its own map. So only those count that
    # are well above the largest singular value of noise, which is √spectra + √channels.
    noise_edge = np.sqrt(len(maps)) + np.sqrt(basis.shape[1])
    is_clear = singular_values**2 > _LEAST_VARIANCE * noise_edge**2
    return np.sum((maps[:, is_clear].T @ bump_maps) ** 2, axis=0) / np.sum(bump_maps**2, axis=0)
