"""Operators on maps of shape (components, ny, nx)."""

import numpy as np
from scipy import ndimage, sparse

from ..._utils.sinc import sinc_weights
from ..._utils.types import Array

_LOBES = 4  # a cubic would blur atoms that are only two or three pixels wide


def membrane_gradient(maps: Array, spacing: tuple[float, float], weight: float) -> Array:
    """The gradient of `weight` / 2 times the sum of squared slopes between neighbouring pixels."""
    result = np.zeros_like(maps)
    slope = np.diff(maps, axis=1)
    slope *= weight / spacing[0] ** 2
    result[:, 1:] += slope
    result[:, :-1] -= slope
    slope = np.diff(maps, axis=2)
    slope *= weight / spacing[1] ** 2
    result[:, :, 1:] += slope
    result[:, :, :-1] -= slope
    return result


def membrane_norm(shape: tuple[int, ...], spacing: tuple[float, float]) -> float:
    """A bound on the norm of `membrane_gradient` with weight 1: 8 on square pixels."""
    return sum(4 / step**2 for size, step in zip(shape, spacing, strict=True) if size > 1)


def nearest_rows(mask: Array, spacing: tuple[float, float]) -> Array:
    """For each pixel, the index among the measured pixels of the nearest one."""
    nearest = ndimage.distance_transform_edt(
        ~mask, sampling=spacing, return_distances=False, return_indices=True
    )
    return (np.cumsum(mask.ravel()) - 1).reshape(mask.shape)[tuple(nearest)]


def rough_fill(mask: Array, values: Array, spacing: tuple[float, float]) -> Array:
    """A starting point: the nearest measured value, blurred in the gaps."""
    maps = np.ascontiguousarray(values.T[:, nearest_rows(mask, spacing)])
    maps = ndimage.uniform_filter(maps, (1, 3, 3), mode="nearest")
    maps[:, mask] = values.T
    return maps


def nugget(mask: Array, values: Array) -> Array:
    """The noise variance of maps whose spectra do not tell it, as with one image.

    Half the squared difference of pixels one and two apart is extrapolated to no distance. For a smooth
    map that errs low, which leaves noise in rather than taking detail out.
    """
    rows = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    estimate, variance = np.zeros((2, values.shape[1]))
    for step, factor in ((1, 2), (2, -1)):
        pairs = np.hstack([[grid[step:].ravel(), grid[:-step].ravel()] for grid in (rows, rows.T)])
        first, second = pairs[:, (pairs >= 0).all(axis=0)]
        if len(first) < 30:
            return np.zeros(values.shape[1])
        halves = (values[first] - values[second]) ** 2 / 2
        estimate += factor * halves.mean(axis=0)
        variance += factor**2 * halves.var(axis=0) / len(halves)
    return np.maximum(estimate - 2 * np.sqrt(variance), 0)


def sampling_matrix(positions: Array, shape: tuple[int, ...], *, wrap: bool = False) -> sparse.csr_array:
    """The matrix that reads flat maps at (y, x) positions."""
    corner = np.floor(positions).astype(int)
    weights = sinc_weights(positions - corner, _LOBES)
    cells = corner[..., None] + np.arange(1 - _LOBES, _LOBES + 1)
    columns = np.ravel_multi_index(
        (cells[:, 0, :, None], cells[:, 1, None, :]), shape, mode="wrap" if wrap else "clip"
    )
    shares = weights[:, 0, :, None] * weights[:, 1, None, :]
    return sparse.csr_array(
        (shares.ravel(), columns.ravel(), (2 * _LOBES) ** 2 * np.arange(len(positions) + 1)),
        shape=(len(positions), shape[0] * shape[1]),
    )
