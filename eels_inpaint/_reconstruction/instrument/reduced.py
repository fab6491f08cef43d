"""The measured spectra in the few dimensions in which they, and their flaws, can differ."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._utils.types import TINY, Array
from ..subspace.noise import noise_variance
from ..subspace.spectra import Spectra, projected
from ..subspace.subspace import Subspace
from .corrections import slope_along_energy

_MOST_COMPONENTS = 8  # weaker ones tell little of the instrument
_MOST_VALUES = 25_000_000  # millions of visits tell as much by their strongest components
_INDEPENDENT = 1e-6  # of a vector's length: less than this outside the others is rounding


@dataclass(frozen=True)
class Reduced:
    """Whitened spectra, not centred, on orthonormal directions."""

    values: Array  # (n, k)
    slope: Array  # (k, k) takes a spectrum to its derivative along energy
    directions: Array  # (k, channels)
    subspace: Subspace  # its source, for the noise
    unseen: list[int]  # columns that were not measured but assumed constant

    def noise(self, turn: Array) -> Array:
        """The noise variance along the columns of `turn`; 0 if it is not known."""
        return noise_variance(
            turn.T @ self.directions * np.sqrt(self.subspace.channel_noise), self.subspace.correlation
        )


def from_coefficients(subspace: Subspace) -> Reduced:
    """Without another pass over the data. A flaw that changes nothing in the subspace does no harm."""
    kept = slice(min(subspace.rank, 2 * _MOST_COMPONENTS))
    basis, mean = subspace.basis[kept], subspace.mean / subspace.scale
    values, rest = subspace.coefficients[:, kept] + basis @ mean, mean - (basis @ mean) @ basis
    if (length := float(np.linalg.norm(rest))) > _INDEPENDENT * np.linalg.norm(mean):
        # The spectra were not projected on this direction. Being no component, it does not vary.
        basis, values = (
            np.vstack([basis, rest / length]),
            np.column_stack([values, np.full(len(values), length)]),
        )
    return Reduced(
        values, _slopes(basis, subspace.scale) @ basis.T, basis, subspace, list(range(kept.stop, len(basis)))
    )


def by_projection(spectra: Spectra, subspace: Subspace) -> Reduced:
    """One pass, on the mean and the components, and on their derivatives."""
    mean = subspace.mean / subspace.scale
    affordable = np.clip(_MOST_VALUES // (2 * spectra.shape[0]) - 1, 2, _MOST_COMPONENTS)
    own = _orthonormal(np.vstack([subspace.basis[: min(subspace.rank, affordable)], mean]))
    slopes = _slopes(own, subspace.scale)
    directions = _orthonormal(np.vstack([own, slopes]))
    (values,) = spectra.stream(partial(projected, onto=(directions / subspace.scale).T))[1]
    return Reduced(values, directions @ own.T @ slopes @ directions.T, directions, subspace, [])


def _slopes(rows: Array, scale: Array) -> Array:
    return slope_along_energy(rows * scale) / scale if rows.shape[1] > 1 else np.zeros_like(rows)


def _orthonormal(rows: Array) -> Array:
    _, sizes, directions = np.linalg.svd(
        rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY), full_matrices=False
    )
    return directions[sizes > _INDEPENDENT]
