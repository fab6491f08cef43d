"""Plain interpolation of the measured spectra, with no model and no denoising."""

import numpy as np
from scipy import sparse, spatial

from ..._utils.types import Array
from .base import Method
from .grid import nearest_rows


def nearest(mask: Array, spacing: tuple[float, float], offsets: Array | None = None) -> sparse.csr_array:
    """The matrix, pixels by measured pixels, that copies the nearest spectrum."""
    return _matrix(_nearest(mask, spacing, offsets), np.ones((mask.size, 1)), mask)


def linear(mask: Array, spacing: tuple[float, float], offsets: Array | None = None) -> sparse.csr_array:
    """Linear in each Delaunay triangle, and the nearest spectrum outside them."""
    corners = np.repeat(_nearest(mask, spacing, offsets), 3, axis=1)
    shares = np.tile([1.0, 0.0, 0.0], (mask.size, 1))
    unknown = ~mask if offsets is None else np.ones_like(mask)
    gaps, targets = np.flatnonzero(unknown), np.argwhere(unknown) * spacing
    points = (np.argwhere(mask) + (0 if offsets is None else offsets)) * spacing
    if len(gaps) and np.linalg.matrix_rank(points - points[0]) < 2:
        direction = points[-1] - points[0]
        place = np.interp(targets @ direction, points @ direction, np.arange(len(points)))
        corners[gaps, 0], corners[gaps, 1] = np.floor(place), np.ceil(place)
        shares[gaps, 0], shares[gaps, 1] = 1 - place % 1, place % 1
    elif len(gaps):
        mesh = spatial.Delaunay(points)
        triangles = mesh.find_simplex(targets)
        inside = triangles >= 0
        affine = mesh.transform[triangles[inside]]
        first = np.einsum("nij,nj->ni", affine[:, :2], targets[inside] - affine[:, 2])
        corners[gaps[inside]] = mesh.simplices[triangles[inside]]
        shares[gaps[inside]] = np.column_stack([first, 1 - first.sum(axis=1)]).clip(0)
    return _matrix(corners, shares, mask)


def _nearest(mask: Array, spacing: tuple[float, float], offsets: Array | None) -> Array:
    if offsets is None:
        return nearest_rows(mask, spacing).reshape(-1, 1)
    return spatial.cKDTree((np.argwhere(mask) + offsets) * spacing).query(
        np.argwhere(np.ones_like(mask)) * spacing, [1]
    )[1]


def _matrix(columns: Array, shares: Array, mask: Array) -> sparse.csr_array:
    starts = np.arange(mask.size + 1) * columns.shape[1]
    matrix = sparse.csr_array((shares.ravel(), columns.ravel(), starts), shape=(mask.size, int(mask.sum())))
    matrix.eliminate_zeros()
    return matrix


LINEAR = Method(
    "linear", "Linear interpolation. A baseline that keeps the measured spectra.", interpolate=linear
)
NEAREST = Method("nearest", "The nearest measured spectrum. A baseline.", interpolate=nearest)
