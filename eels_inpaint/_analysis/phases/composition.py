"""A phase's atomic per cent, from a model that has only the edges which that phase holds."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..._reconstruction.cube import ExactCube, LinearFunctional
from ..._utils.types import Array
from ..edge_detection.core_loss import CoreLoss
from ..edge_detection.naming import Identification
from ..quantification.amounts import Request, fit_amounts
from ..quantification.percent import Quantification, warn_of_doubts
from ..quantification.standards import Standards
from .analysis import FoundPhase, PhaseSpectrum

WHOLE = np.ones(1)  # the region of a cube of one pixel


class _PhaseCube(ExactCube):
    """A phase's spectrum as a cube of one pixel, with its errors."""

    def __init__(self, spectrum: PhaseSpectrum) -> None:
        super().__init__(spectrum.cube.energies, spectrum.checked)
        self.noise = spectrum.cube.noise
        self._spectrum = spectrum

    def covariance(self, region: Array, weights: Array) -> Array:
        return self._spectrum.covariance(weights)

    def standard_deviations(self, mixture: LinearFunctional) -> Array | None:
        variance = self._spectrum.covariance(np.nan_to_num(mixture.mixing) @ mixture.weights)[0]
        return None if np.isnan(variance).any() else np.sqrt(variance.clip(0))


@dataclass(frozen=True)
class _NamedCoreLoss(CoreLoss):
    """Spectra whose edges are known already."""

    identification: Identification

    def identified(self, listed: Collection[str] = ()) -> Identification:
        return self.identification


def quantify(phase: FoundPhase, whole_map: CoreLoss, request: Request) -> tuple[Quantification, Array]:
    """The phase's elements; and the change of their per cent by the error of any film's amount."""
    spectrum = phase.spectrum
    cube = _PhaseCube(spectrum)
    low_loss = whole_map.low_loss
    if low_loss:
        low_loss = low_loss.with_pixels(np.nan_to_num(low_loss.log_ratio)[None] @ spectrum.region)
    identification = phase.identification
    assert identification is not None
    spectra = _NamedCoreLoss(
        cube, whole_map.usable, WHOLE[None], cube.means(WHOLE[None]), low_loss, identification
    )
    found = fit_amounts(spectra, request._replace(elements=phase.elements))
    quantification = Quantification(found, Standards.none(len(found.detected.rows)))
    warn_of_doubts(quantification, WHOLE)
    amounts = found.detected.mean(WHOLE)
    if spectrum.support is None or not amounts.sum() > 0:
        return quantification, np.zeros(len(amounts))
    weights = found.detected.weights_in(WHOLE)
    change = spectrum.support.std * weights @ spectrum.film_counts
    return quantification, 100 * (change - amounts * change.sum() / amounts.sum()) / amounts.sum()
