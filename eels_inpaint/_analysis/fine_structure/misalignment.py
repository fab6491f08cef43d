"""What the error of aligning on the zero-loss peak adds to the error of a peak's position.

A spectrum that is misaligned by δ has every peak off by δ. So δ acts as further noise on the position that
one measured spectrum gives, beside its counting noise. Variances are in channels² unless said otherwise.
"""

import numpy as np
from scipy import ndimage

from ..._reconstruction.cube import FittedCube
from ..._utils.types import TINY, Array
from ..propagation import Quantity
from .peaks import Smoothing


def variances_at_pixels(variances: Array, pixels: Array, shape: tuple[int, ...]) -> Array:
    """`Alignment.variances` for each flat pixel's mean spectrum, and a fourth row that counts its spectra.

    `pixels` has the pixel of each spectrum. One that has no spectrum takes the variances of the nearest.
    """
    size = int(np.prod(shape))
    counts = np.bincount(pixels, minlength=size)
    single, independent, shared = variances
    divisor = np.maximum(counts, 1)
    of_means = np.array(
        [
            np.bincount(pixels, single - shared, size) / divisor**2,
            np.bincount(pixels, independent, size) / divisor**2,
            (np.bincount(pixels, np.sqrt(shared), size) / divisor) ** 2,
        ]
    )
    of_means[0] += of_means[2]
    nearest = ndimage.distance_transform_edt(
        counts.reshape(shape) == 0, return_distances=False, return_indices=True
    )
    filled = of_means[:, np.ravel_multi_index(tuple(nearest), shape).ravel()]
    return np.vstack([filled, counts]).astype(np.float32)


def widen_map_errors(positions: Quantity, variances: Array, channel_width: float) -> Quantity:
    """A map of positions whose errors include the misalignment. `variances` are `variances_at_pixels`.

    Denoising leaves a fraction σ² / N of one spectrum's noise variance N in the map, and the same fraction of
    the misalignment's variance V. But where V is well above N it passes for signal, and a Wiener filter
    leaves the fraction (V / (V + N))². The greater of the two counts.
    """
    errors = positions.standard_deviations()
    if errors is None or np.isnan(errors).all():
        return positions
    noise = np.zeros(len(errors))
    residuals = positions.cube.residuals_of(positions.jacobian)
    if residuals is not None and (known := np.isfinite(residuals[1] + errors)).any():
        noise = np.where(known, residuals[1], np.median(residuals[1][known]))
    misalignment = variances[0].astype(float) * channel_width**2
    stated = np.maximum(errors**2, 1e-12 * misalignment + TINY)
    as_noise = stated / np.maximum(noise, stated)
    as_signal = (misalignment / (misalignment + noise + TINY)) ** 2
    added = np.maximum(as_noise, as_signal) * misalignment
    return positions._replace(error_factor=np.sqrt(1 + added / stated))


def region_variance(cube: FittedCube, region: Array, smoothing: Smoothing, variances: Array) -> float:
    """The misalignment's variance in a region's mean spectrum. Each pixel weighs as much as its peak."""
    heights = cube.sums(smoothing.heights)
    mean = region @ heights
    mean -= np.linspace(mean[0], mean[-1], len(mean))
    top = int(np.argmax(mean))
    # The height over the line between the window's ends, which no background adds to.
    along = top / (len(mean) - 1)
    prominence = heights[:, top] - (1 - along) * heights[:, 0] - along * heights[:, -1]
    weights = region * np.maximum(prominence, 0)
    if not weights.any():
        weights = region
    _, independent, shared, counts = variances.astype(float)
    if not weights[counts > 0].any():  # an interpolated region may rest on a single spectrum
        return float(np.average(independent + shared, weights=weights))
    weights = np.where(counts > 0, weights, 0) / weights[counts > 0].sum()
    return float(weights**2 @ independent + (weights @ np.sqrt(shared)) ** 2)
