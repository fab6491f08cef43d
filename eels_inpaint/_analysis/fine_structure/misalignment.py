"""What the error of aligning on the zero-loss peak adds to the error of a peak's position.

A spectrum that is misaligned by δ has every peak off by δ. So δ acts as further noise on the position that
one measured spectrum gives, beside its counting noise. Part of δ is independent from spectrum to spectrum,
and averages away. Part is shared by all spectra, and does not.

A fit keeps the variances of δ, in channels², as an array of shape (4, pixels). Its rows are the variance of a
pixel's mean spectrum, the independent part, the shared part, and the number of spectra in the pixel.
"""

import numpy as np
from scipy import ndimage

from ..._utils.types import TINY, Array
from ..propagation import Quantity


def variances_at_pixels(variances: Array, pixels: Array, shape: tuple[int, ...]) -> Array:
    """Average the (3, spectra) `Alignment.variances` into the (4, pixels) array that a fit keeps.

    `pixels` has the flat pixel of each spectrum. A pixel without one takes the variances of the nearest.
    """
    size = int(np.prod(shape))
    counts = np.bincount(pixels, minlength=size)
    divisor = np.maximum(counts, 1)
    single, independent, shared = variances
    shared_of_mean = (np.bincount(pixels, np.sqrt(shared), size) / divisor) ** 2
    single_of_mean = np.bincount(pixels, single - shared, size) / divisor**2 + shared_of_mean
    independent_of_mean = np.bincount(pixels, independent, size) / divisor**2
    nearest = ndimage.distance_transform_edt(
        counts.reshape(shape) == 0, return_distances=False, return_indices=True
    )
    sources = np.ravel_multi_index(tuple(nearest), shape).ravel()
    of_means = np.array([single_of_mean, independent_of_mean, shared_of_mean])
    return np.vstack([of_means[:, sources], counts]).astype(np.float32)


def widen_map_errors(positions: Quantity, variances: Array, channel_width: float) -> Quantity:
    """Add the misalignment to the errors of a map of positions. `channel_width` is in their unit.

    Denoising leaves a fraction σ² / N of one spectrum's noise variance N in the map, and the same fraction of
    the misalignment's variance V. But where V is well above N it passes for signal, and a Wiener filter
    leaves the fraction (V / (V + N))². The greater of the two counts.
    """
    errors = positions.standard_deviations()
    if errors is None or np.isnan(errors).all():
        return positions
    noise = np.zeros(len(errors))
    residuals = positions.cube.residuals_of(positions.jacobian)
    if residuals is not None:
        noise_where_measured = residuals[1]
        is_known = np.isfinite(noise_where_measured + errors)
        if is_known.any():
            noise = np.where(is_known, noise_where_measured, np.median(noise_where_measured[is_known]))
    misalignment = variances[0].astype(float) * channel_width**2
    stated = np.maximum(errors**2, 1e-12 * misalignment + TINY)
    fraction_as_noise = stated / np.maximum(noise, stated)
    fraction_as_signal = (misalignment / (misalignment + noise + TINY)) ** 2
    added = np.maximum(fraction_as_noise, fraction_as_signal) * misalignment
    return positions._replace(error_factor=np.sqrt(1 + added / stated))


def region_variance(weights: Array, variances: Array) -> float:
    """The variance of the misalignment of a region's mean spectrum, in channels².

    `weights` is (pixels,): how much each pixel adds to the peak. They need not sum to one.
    """
    _, independent, shared, counts = variances.astype(float)
    at_measured = np.where(counts > 0, weights, 0)
    if not at_measured.any():  # an interpolated region may rest on a single spectrum
        return float(np.average(independent + shared, weights=weights))
    at_measured /= at_measured.sum()
    return float(at_measured**2 @ independent + (at_measured @ np.sqrt(shared)) ** 2)
