"""The amounts of some elements at each pixel, with what their errors follow from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._chemistry.background import Mixture
from .._chemistry.plural_scattering import SingleScattering
from .._chemistry.quantification.model import EdgeModel, Spectrum
from .._chemistry.quantification.systematic import ModelErrors, model_errors
from .._model.draws import mean_covariance
from .._model.factors import Factors
from .._support.types import Array
from . import low_loss
from .contents import Contents


@dataclass(frozen=True)
class Thickness:
    """Each pixel's plural scattering, as a mixture of that at a few thicknesses."""

    nodes: tuple[SingleScattering | None, ...]
    mixing: Array  # (pixels, nodes)

    def spectrum(self, counts: Array, shares: Array) -> Spectrum:
        """A region's, given its mean counts."""
        known = [node for node in self.nodes if node is not None]
        if not known:
            return Spectrum(counts, None)
        chances = shares @ self.mixing @ np.array([node.chances for node in known])
        return Spectrum(counts, known[0]._replace(chances=chances))


def thickness_of(contents: Contents, scattering: low_loss.Scattering) -> Thickness:
    if not scattering:
        return Thickness((None,), np.ones((contents.mask.size, 1)))
    singles, mixing = low_loss.single_scattering(scattering)
    return Thickness(tuple(singles), mixing)


@dataclass(frozen=True)
class Amounts:
    contents: Contents
    thickness: Thickness
    model: EdgeModel
    rows: dict[str, int]  # each element's place among the model's edges

    def of(self, names: list[str]) -> "Amounts":
        return (
            self
            if names == list(self.rows)
            else replace(self, rows={name: self.rows[name] for name in names})
        )

    @property
    def _rows(self) -> list[int]:
        return list(self.rows.values())

    @cached_property
    def values(self) -> Array:
        """(pixels, elements)"""
        return self.model.amounts(self.contents.cube.sums, self.thickness.nodes, self.thickness.mixing)[
            :, self._rows
        ]

    @cached_property
    def weights(self) -> Array:
        """(thicknesses, elements, channels) that give the values, near enough for their errors."""
        return np.array([self.model.weights(node)[self._rows] for node in self.thickness.nodes])

    def mixture(self, slopes: Array) -> Mixture:
        """A function of the amounts, by its slopes: one for each element, or a row of them for each pixel."""
        mixing = self.thickness.mixing[:, :, None] * np.atleast_2d(slopes)[:, None]
        return Mixture(self.weights.reshape(-1, self.weights.shape[2]), mixing.reshape(len(mixing), -1))

    def spectrum(self, shares: Array) -> Spectrum:
        return self.thickness.spectrum(self.contents.cube.means(shares[None])[0], shares)

    def covariance(self, shares: Array) -> Array:
        """The statistical one, of a region's mean amounts; NaN for a method without error bars."""
        cube = self.contents.cube
        if not isinstance(cube, Factors) or cube.errors is None:
            return np.full((len(self.rows),) * 2, np.nan)
        weights = np.tensordot(shares @ self.thickness.mixing, self.weights, 1)
        return mean_covariance(cube, self.contents.template.plane, shares, weights)

    def model_errors(self, shares: Array, if_absent: bool = False) -> ModelErrors:
        """Of a region's mean amounts."""
        errors = model_errors(self.model, self.spectrum(shares), self._rows * if_absent)
        return ModelErrors(*(kind[self._rows] for kind in errors))

    def deviations_if_absent(self, shares: Array) -> tuple[Array, Array]:
        """How far from zero a region's amounts may come by chance, and by the model's errors."""
        errors = self.model_errors(shares, if_absent=True)
        return np.sqrt(np.diag(self.covariance(shares))), np.linalg.norm(np.hstack(errors), axis=1)
