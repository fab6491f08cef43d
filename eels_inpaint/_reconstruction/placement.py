"""Put measurements at any positions on the grid, as at most one value for each pixel.

Each visit goes to its nearest pixel, and a pixel's visits are averaged. If their positions have the mean
x₀ + δ and the variances s² about it, a map f gives that average, by Taylor's expansion, as

    f(x₀) + δ · ∇f + ½ Σ s² ∂²f.

GP takes the offsets δ into its own model. The other solvers need values at the centres x₀, so the gradient
term is subtracted for them. The last term, a blur, is subtracted for all.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._utils.types import Array
from .instrument.leave_one_out import LeaveOneOutKriging, Smoother
from .instrument.scan_path import nearest_pixels

# The blur is undone only if this fraction of the pixels has visits at several positions. Undoing it adds
# noise, which a few such pixels do not repay.
_MOSTLY_REPEATED = 0.3
_LEAST_REPEATS = 100  # pairs of visits, which give a variance to about 14 %
_BEYOND_THE_EDGE = 1.5  # pixels. A measurement farther outside the map would only displace one within it


class Placement(NamedTuple):
    """How visits fall on the grid. The measured pixels are in raster order."""

    mask: Array  # (ny, nx) True at the measured pixels
    mean: sparse.csr_array  # (measured pixels, visits) averages the visits of each pixel
    level: Array  # (measured pixels,) that mean's factor on the noise variance
    offsets: Array | None  # (measured pixels, 2) δ, as y and x in pixels; None if all are zero
    row_of: Array  # (visits,) its row among the measured pixels; -1 if it fell outside the map
    positions: Array  # (visits, 2)
    spread: Array  # (measured pixels, 2) s²


def place(positions: Array, level: Array, shape: tuple[int, ...]) -> Placement:
    """Place visits at (visits, 2) `positions`. `level` is each one's factor on the noise variance."""
    last = np.array(shape) - 1
    inside = np.all((positions >= -_BEYOND_THE_EDGE) & (positions <= last + _BEYOND_THE_EDGE), axis=1)
    pixels, rows = np.unique(nearest_pixels(positions[inside], shape), return_inverse=True)
    mask = np.zeros(shape, bool)
    mask.flat[pixels] = True
    row_of = np.full(len(positions), -1)
    row_of[inside] = rows

    # The visits are not weighted by their noise. That grows with the counts, so the dimmer would prevail.
    counts = np.bincount(rows)
    entries = (1 / counts[rows], (rows, np.flatnonzero(inside)))
    mean = sparse.csr_array(entries, shape=(len(pixels), len(positions)))
    centroids = mean @ positions
    offsets = centroids - np.argwhere(mask)
    spread = mean @ (positions - centroids[row_of]) ** 2
    spread[spread < 1e-12] = 0  # rounding
    is_off_grid = np.abs(offsets).max() > 1e-6
    return Placement(
        mask, mean, mean @ level / counts, offsets if is_off_grid else None, row_of, positions, spread
    )


def pixel_values(
    placement: Placement, values: Array, spacing: tuple[float, float], at_centres: bool
) -> Array:
    """From (visits, components) `values`, each measured pixel's: at x₀ + δ, or at its centre x₀."""
    means = placement.mean @ values
    is_blurred = np.mean(placement.spread.any(axis=1)) > _MOSTLY_REPEATED
    if placement.offsets is None or not means.size or not (is_blurred or at_centres):
        return means
    places = (np.argwhere(placement.mask) + placement.offsets) * spacing
    kriging = LeaveOneOutKriging(places, np.arange(len(means)), placement.mask.size)
    derivatives = kriging.weights(kriging.tuned(Smoother(), means)).slopes
    result = means.copy()
    for axis, derivative in enumerate(derivatives):
        gradient = spacing[axis] * (derivative @ means)
        if at_centres:
            result -= placement.offsets[:, axis, None] * gradient
        if is_blurred:
            curvature = spacing[axis] * (derivative @ gradient)
            result -= placement.spread[:, axis, None] / 2 * curvature
    return result


def noise_of_repeats(placement: Placement, values: Array) -> Array | None:
    """Each component's noise variance, from pairs of visits to one pixel; None if there are too few.

    Half the squared difference of a pair is regressed on its squared distance. The intercept is the noise,
    as in the nugget of a variogram.
    """
    order = np.argsort(placement.row_of, kind="stable")
    is_pair = (np.diff(placement.row_of[order]) == 0) & (placement.row_of[order[1:]] >= 0)
    if is_pair.sum() < _LEAST_REPEATS:
        return None
    semivariances = np.diff(values[order], axis=0)[is_pair] ** 2 / 2
    squared_distances = np.sum(np.diff(placement.positions[order], axis=0)[is_pair] ** 2, axis=1)
    design = np.column_stack([np.ones(len(squared_distances)), squared_distances])
    intercepts = np.linalg.lstsq(design, semivariances, rcond=1e-6)[0][0]
    return intercepts.clip(0)
