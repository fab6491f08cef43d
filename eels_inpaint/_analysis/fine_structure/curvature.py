"""Put back the part of a map that is lost because a few components cannot bend.

A peak that moves or widens traces a curve through the space of spectra, and the components of a fit span a
flat piece of that space. By Taylor's theorem, what they miss is of second order in the leading scores c_i of
the spectra. It is often too faint to become a component, but a fit of overlapping peaks magnifies it: the
second order of a shift looks just like a change of width.

The measured spectra still hold it. Let r be the change that a pixel's residual spectrum would make in the
map. It is regressed on the products of the scores by weighted least squares,

    r = a + Σ b_i c_i + Σ d_ij c_i c_j + noise,

and the part of the fit that the linear terms cannot give is added to the map. Its standard error is added to
the map's. So the map is unbiased to second order, at the price of a little more noise.
"""

import numpy as np

from ..._reconstruction.cube import FittedCube, ResidualCorrection
from ..._utils.types import Array
from ..propagation import Quantity

#: Three scores make six products. Each further product adds as much noise as the mean spectrum has.
_MOST_SCORES = 3
#: Fewer scores are used unless there are this many measured pixels for each product. The added variance is
#: then at most a twentieth of that of one measured spectrum.
_PIXELS_PER_PRODUCT = 20
_MOST_BANDS = 48  # into which the channels are summed, to save time


def leading_scores(cube: FittedCube, window: Array) -> Array:
    """(pixels, scores) the leading principal components of the spectra in a window, each of unit variance."""
    channels = np.flatnonzero(window)
    bands = np.zeros((min(_MOST_BANDS, len(channels)), len(window)))
    for band, inside in zip(bands, np.array_split(channels, len(bands)), strict=True):
        band[inside] = 1 / (np.linalg.norm(cube.noise[inside]) or 1)
    sums = cube.sums(bands)
    sums -= sums.mean(axis=0)
    variances, directions = np.linalg.eigh(sums.T @ sums / len(sums))
    leading = np.flatnonzero(variances > 1e-10 * variances[-1])[::-1][:_MOST_SCORES]
    return sums @ directions[:, leading] / np.sqrt(variances[leading])


def correct_curvature(quantity: Quantity, scores: Array) -> Quantity:
    """Add the second-order term to a map that has had its residual correction. It needs a fit's residuals."""
    found = quantity.cube.residuals_of(quantity.jacobian)
    if found is None:
        return quantity
    residuals, variances = found
    residuals = residuals - quantity.correction.change
    is_used = np.isfinite(residuals + quantity.values) & (variances > 0)
    count = scores.shape[1]
    while count and is_used.sum() < _PIXELS_PER_PRODUCT * count * (count + 1) / 2:
        count -= 1
    if not count:
        return quantity

    # The products are not extrapolated past the measured pixels.
    scores = np.clip(scores, scores[is_used].min(axis=0), scores[is_used].max(axis=0))[:, :count]
    rows, columns = np.triu_indices(count)
    linear = np.column_stack([np.ones(len(scores)), scores])
    products = scores[:, rows] * scores[:, columns]
    inverse_std = 1 / np.sqrt(variances[is_used, None])
    products -= linear @ np.linalg.lstsq(linear[is_used] * inverse_std, products[is_used] * inverse_std)[0]

    # In this basis the coefficients are independent, and each has unit variance.
    left, singular_values, right = np.linalg.svd(products[is_used] * inverse_std, full_matrices=False)
    is_determined = singular_values > 1e-6 * np.linalg.norm(inverse_std)
    terms = products @ right[is_determined].T / singular_values[is_determined]
    change = terms @ (left[:, is_determined].T @ (residuals[is_used] * inverse_std[:, 0]))
    std = np.hypot(quantity.correction.correction_std, np.linalg.norm(terms, axis=1))
    correction = ResidualCorrection(quantity.correction.change + change, std)
    return quantity._replace(values=quantity.values + change, correction=correction)
