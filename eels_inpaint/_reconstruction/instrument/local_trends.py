"""How much a sample changes with time, pixel by pixel, whatever the cause.

Each pixel x gets a linear trend in time, y(x, t) = sample(x) + b(x) t + noise. Its least-squares estimate is

    b(x) = score(x) / information(x),   score = Σ t (y − sample),   information = Σ t².

The sum of b² × information would mostly measure noise. So each pixel's score is multiplied by the trend that
its neighbours predict, which has no such bias.
"""

import numpy as np
from scipy import ndimage, sparse

from ..._utils.types import TINY, Array
from .acceptance import gain_is_significant
from .corrections import Corrections
from .epochs import exposure_times
from .local_mean import LocalMean, image_gradients
from .scan_path import ScanPath, is_in_field, nearest_pixels

#: The fraction of a shift's effect, in space or in energy, that its correction is allowed to leave.
LEFT_OF_SHIFT = 0.1


def trend_variances(
    values: Array,
    around: LocalMean,
    image: Array,
    material_maps: Array,
    slope: Array,
    scan_path: ScanPath,
    positions: Array,
) -> tuple[float, float]:
    """The variance of all linear trends with time, and of those that the materials do not explain.

    Both are fractions of the spectra's mean square, and are 0 unless they are significant. `values` has each
    measurement's coefficients, and `image` (ny, nx, coefficients) their local mean. `slope` takes
    coefficients to those of the derivative along energy.
    """
    shape = scan_path.shape
    time = exposure_times(scan_path)
    time = np.where(is_in_field(positions, shape), time - time.mean(), 0)
    pixels = nearest_pixels(positions, shape)
    times_time = sparse.csr_array((time, (pixels, np.arange(len(time)))), shape=(np.prod(shape), len(time)))

    # At each pixel, a trend of b per unit of time gives the score b × information.
    information = times_time @ time
    scores = np.column_stack([times_time @ (column - around(column)) for column in values.T[..., None]])
    sample = image.reshape(len(scores), -1)
    gradients = [gradient.reshape(sample.shape) for gradient in image_gradients(image)]

    # The scores that a trend of the gain, of the energy or of the position would give. Positions within a
    # pixel have a trend too, which is known.
    offsets = positions - np.column_stack(np.unravel_index(pixels, shape))
    offset_scores = times_time @ (offsets - around(offsets))
    artefacts = [information[:, None] * effect for effect in (sample, sample @ slope, *gradients)]
    artefacts += [offset_scores[:, [axis]] * gradient for axis, gradient in enumerate(gradients)]
    design = np.column_stack([artefact.ravel() for artefact in artefacts])
    scores -= (design @ np.linalg.lstsq(design, scores.ravel(), rcond=1e-9)[0]).reshape(scores.shape)

    materials = np.dstack([np.ones(shape), material_maps]).reshape(len(scores), -1) * information[:, None]
    local_scores = scores - materials @ np.linalg.lstsq(materials, scores, rcond=1e-9)[0]
    mean_square = np.mean(np.sum(sample**2, axis=1)) + TINY
    width = max(2 * around.width, 1.0)
    total, local = (
        _predicted_sum_of_squares(each, information.reshape(shape), width) / len(time) / mean_square
        for each in (scores, local_scores)
    )
    return total, local


def variance_left_by_corrections(sample: Array, slope: Array, corrections: Corrections) -> float:
    """The variance that undoing a drift and an energy shift may leave, over the spectra's mean square.

    What is left lies within a pixel or a channel, so it is a fraction of the effect of at most one.
    """
    effects = [*image_gradients(sample), sample @ slope]
    variances = np.minimum([*corrections.drift.var(axis=0), corrections.energy_shift.var()], 1)
    removed = sum(variance * np.sum(effect**2) for variance, effect in zip(variances, effects, strict=True))
    return float(LEFT_OF_SHIFT**2 * removed / (np.sum(sample**2) + TINY))


def _predicted_sum_of_squares(scores: Array, information: Array, width: float) -> float:
    """The sum of squares of the pixels' trends, as far as their neighbours predict them; 0 if they do not.

    The white squares of a chessboard are held out, and each is predicted by the trend of the black ones
    about it. Noise is independent between the two, so the product of score and prediction has no bias. Its
    sum is doubled, to stand for both colours.
    """
    is_held_out = np.indices(information.shape).sum(axis=0) % 2 == 0
    scores = scores.reshape(*information.shape, -1)
    black_scores = ndimage.gaussian_filter(np.where(is_held_out[..., None], 0, scores), (width, width, 0))
    black_information = ndimage.gaussian_filter(np.where(is_held_out, 0, information), width)
    # Where the neighbours hold little information, their trend is drawn towards none.
    predicted = black_scores / (black_information + 0.1 * black_information.mean() + TINY)[..., None]
    products = np.sum(scores * predicted, axis=-1)[is_held_out & (information > 0)]
    return 2 * float(products.sum()) if gain_is_significant(products) else 0.0
