"""Operators on maps, which have the shape (components, ny, nx), and on measurements at some of their pixels.

Throughout, `spacing` is the pixel's size along y and x, in units of its smaller side. `mask` (ny, nx) is True
at the measured pixels, and `values` (measured, components) are in their raster order.
"""

import numpy as np
from scipy import ndimage, sparse

from ..._utils.types import Array
from ..sinc import sinc_weights

# The lobes of the windowed sinc on each side. A cubic would blur atoms that are two or three pixels wide.
_LOBES = 4
# With fewer pairs of pixels, a variance is not known to within a quarter of itself.
_LEAST_PAIRS = 30


def blur(maps: Array, width: float, spacing: tuple[float, float]) -> Array:
    """Blur the last two axes by a Gaussian, of the standard deviation `width` in units of `spacing`."""
    widths = [width / step for step in spacing]
    return ndimage.gaussian_filter(maps, widths, mode="nearest", truncate=3.0, axes=(-2, -1))


def slopes(maps: Array, spacing: tuple[float, float]) -> Array:
    """The gradients along y and x, stacked on a new first axis. Along an axis of one pixel they are zero."""
    return np.array(
        [
            np.gradient(maps, step, axis=axis) if maps.shape[axis] > 1 else np.zeros_like(maps)
            for axis, step in zip((-2, -1), spacing, strict=True)
        ]
    )


def membrane_gradient(maps: Array, spacing: tuple[float, float], weight: float) -> Array:
    """The gradient of the membrane energy, `weight` / 2 × ‖∇X‖², with respect to the maps X.

    ∇ takes the differences between neighbouring pixels, so this is −`weight` times the discrete Laplacian.
    """
    gradient = np.zeros_like(maps)
    along_y = np.diff(maps, axis=1)
    along_y *= weight / spacing[0] ** 2
    gradient[:, 1:] += along_y
    gradient[:, :-1] -= along_y
    del along_y
    along_x = np.diff(maps, axis=2)
    along_x *= weight / spacing[1] ** 2
    gradient[:, :, 1:] += along_x
    gradient[:, :, :-1] -= along_x
    return gradient


def membrane_norm(shape: tuple[int, ...], spacing: tuple[float, float]) -> float:
    """A bound on the largest eigenvalue of `membrane_gradient` with the weight 1: 8 on square pixels."""
    return sum(4 / step**2 for size, step in zip(shape, spacing, strict=True) if size > 1)


def nearest_rows(mask: Array, spacing: tuple[float, float]) -> Array:
    """For each pixel, the row among the measurements of the nearest one, with the shape (ny, nx)."""
    nearest_pixel = ndimage.distance_transform_edt(
        ~mask, sampling=spacing, return_distances=False, return_indices=True
    )
    row_at = (np.cumsum(mask.ravel()) - 1).reshape(mask.shape)
    return row_at[tuple(nearest_pixel)]


def rough_fill(mask: Array, values: Array, spacing: tuple[float, float]) -> Array:
    """Make quick maps to start from: each gap takes the nearest measurement, and is then slightly blurred."""
    maps = np.ascontiguousarray(values.T[:, nearest_rows(mask, spacing)])
    maps = ndimage.uniform_filter(maps, (1, 3, 3), mode="nearest")
    maps[:, mask] = values.T
    return maps


def nugget(mask: Array, values: Array) -> Array:
    """Estimate each map's noise variance from its variogram, where no spectra tell it, as with one image.

    The variogram γ(h) is half the mean squared difference of pixels h apart. The nugget is its linear
    extrapolation to no distance, 2 γ(1) − γ(2), here lowered by two standard errors. For a smooth map that
    errs low, which leaves noise in rather than taking detail out.
    """
    n_maps = values.shape[1]
    row_at = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    estimate = np.zeros(n_maps)
    variance_of_estimate = np.zeros(n_maps)
    for distance, factor in ((1, 2), (2, -1)):
        pairs = np.hstack(
            [[rows[distance:].ravel(), rows[:-distance].ravel()] for rows in (row_at, row_at.T)]
        )
        first, second = pairs[:, (pairs >= 0).all(axis=0)]
        if len(first) < _LEAST_PAIRS:
            return np.zeros(n_maps)
        half_squares = (values[first] - values[second]) ** 2 / 2
        estimate += factor * half_squares.mean(axis=0)
        variance_of_estimate += factor**2 * half_squares.var(axis=0) / len(half_squares)
    return np.maximum(estimate - 2 * np.sqrt(variance_of_estimate), 0)


def sampling_matrix(positions: Array, shape: tuple[int, ...], *, wrap: bool = False) -> sparse.csr_array:
    """The (positions, pixels) matrix that interpolates flat maps at (y, x) positions, by a windowed sinc.

    Past its border a map repeats its last pixel or, with `wrap`, starts again.
    """
    corners = np.floor(positions).astype(int)
    axis_weights = sinc_weights(positions - corners, _LOBES)  # (positions, 2, taps)
    taps = corners[..., None] + np.arange(1 - _LOBES, _LOBES + 1)
    pixels = np.ravel_multi_index(
        (taps[:, 0, :, None], taps[:, 1, None, :]), shape, mode="wrap" if wrap else "clip"
    )
    weights = axis_weights[:, 0, :, None] * axis_weights[:, 1, None, :]
    row_starts = (2 * _LOBES) ** 2 * np.arange(len(positions) + 1)
    return sparse.csr_array(
        (weights.ravel(), pixels.ravel(), row_starts), shape=(len(positions), shape[0] * shape[1])
    )
