"""The errors of means over many small sets of pixels, such as the points of a line profile."""

import numpy as np

from .._support.types import Array
from .draws import error_sources
from .factors import Factors


def band_deviations(
    factors: Factors, shape: tuple[int, ...], pixels: Array, weights: Array, mixing: Array
) -> Array:
    """Those of each point's sum over its `pixels` of `mixing @ weights @ spectrum`.

    `pixels` is (points, width), and `mixing` (points, width, sums).
    """
    errors = factors.errors
    assert errors is not None
    noise, hidden = errors.between_sums(weights)
    hidden = hidden + errors.of_bridges(weights)
    on_spectra = np.einsum("pwc,pws->pcs", factors.coefficients[pixels], mixing)
    variance = np.sum(on_spectra @ noise * on_spectra, axis=2) @ (1 / errors.support)
    variance += np.maximum(np.sum(on_spectra[:, 0] @ hidden * on_spectra[:, 0], axis=1), 0)
    loadings, correlations = mixing @ (weights @ factors.spectra[1:].T), {}
    for blur, amplitudes, columns in error_sources(errors.maps, shape) if errors.maps is not None else ():
        if blur not in correlations:
            correlations[blur] = blur.correlation(pixels)
        sizes = np.sum(loadings[..., columns] * amplitudes[pixels], axis=2)
        variance += np.einsum("pi,pij,pj->p", sizes, correlations[blur], sizes)
    return np.sqrt(variance)
