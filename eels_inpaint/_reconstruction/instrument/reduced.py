"""The measured spectra in the few dimensions in which they, and their artefacts, can differ.

A whitened spectrum z (counts over the noise's standard deviation) is replaced by its coordinates v = U z on
a few orthonormal directions U. These span the mean spectrum and the leading principal components, and can
also span their derivatives along energy. Both spectral artefacts are then simple in v:

    a gain c:           v → c v
    a small shift δ:    v → v − δ v D,   where D is the derivative along energy, written in the basis U.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._utils.types import TINY, Array
from ..subspace.noise import noise_variance
from ..subspace.spectra import Spectra, projected
from ..subspace.subspace import Subspace
from .corrections import slope_along_energy

_MOST_COMPONENTS = 8  # weaker ones tell little of the instrument
_MOST_VALUES = 25_000_000  # 200 MB. Millions of spectra tell as much by their strongest components alone
_ROUNDING = 1e-6  # of a vector's length: a smaller part outside the other vectors is rounding error


@dataclass(frozen=True)
class ReducedSpectra:
    """Whitened spectra, not centred, as their coordinates on k orthonormal directions."""

    values: Array  # (spectra, k)
    derivative: Array  # (k, k) the matrix D: `values @ derivative` is the derivative along energy
    directions: Array  # (k, channels)
    subspace: Subspace  # from which the directions were taken. It knows the noise
    assumed_constant: list[int]  # the columns of `values` that were not measured

    @classmethod
    def from_coefficients(cls, subspace: Subspace) -> "ReducedSpectra":
        """From the principal components alone, without another pass over the data.

        The derivative is then seen only as far as it lies in the subspace. That suffices, since an artefact
        that changes nothing in the subspace does no harm.
        """
        count = min(subspace.rank, 2 * _MOST_COMPONENTS)
        directions = subspace.basis[:count]
        mean = subspace.mean / subspace.scale
        mean_inside = directions @ mean
        values = subspace.coefficients[:, :count] + mean_inside

        mean_outside = mean - mean_inside @ directions
        length = float(np.linalg.norm(mean_outside))
        if length > _ROUNDING * np.linalg.norm(mean):
            # The spectra were not projected on this direction. As it is no component, it does not vary.
            directions = np.vstack([directions, mean_outside / length])
            values = np.column_stack([values, np.full(len(values), length)])

        derivative = _differentiate(directions, subspace.scale) @ directions.T
        return cls(values, derivative, directions, subspace, list(range(count, len(directions))))

    @classmethod
    def by_projection(cls, spectra: Spectra, subspace: Subspace) -> "ReducedSpectra":
        """By one pass over the spectra, on the mean, the components, and the derivatives of both."""
        affordable = np.clip(_MOST_VALUES // (2 * spectra.shape[0]) - 1, 2, _MOST_COMPONENTS)
        components = subspace.basis[: min(subspace.rank, affordable)]
        shapes = _orthonormalise(np.vstack([components, subspace.mean / subspace.scale]))
        slopes = _differentiate(shapes, subspace.scale)
        directions = _orthonormalise(np.vstack([shapes, slopes]))

        (values,) = spectra.stream(partial(projected, onto=(directions / subspace.scale).T))[1]
        derivative = directions @ shapes.T @ slopes @ directions.T
        return cls(values, derivative, directions, subspace, [])

    def noise_along(self, axes: Array) -> Array:
        """The variance of the noise along each column of (k, m) `axes`; 0 if the noise is not known."""
        weights = axes.T @ self.directions * np.sqrt(self.subspace.channel_noise)
        return noise_variance(weights, self.subspace.correlation)


def _differentiate(whitened: Array, scale: Array) -> Array:
    """The derivative along energy of whitened spectra. It is taken in counts, and whitened again."""
    if whitened.shape[1] == 1:
        return np.zeros_like(whitened)
    return slope_along_energy(whitened * scale) / scale


def _orthonormalise(rows: Array) -> Array:
    """Orthonormal rows that span these rows, of which some may depend on the others."""
    unit_rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
    _, singular_values, directions = np.linalg.svd(unit_rows, full_matrices=False)
    return directions[singular_values > _ROUNDING]
