"""Plain interpolation of the measured spectra, with no model and no denoising.

Each method is a sparse matrix W of the shape (pixels, measured), so that the cube is W times the measured
spectra. Its rows sum to 1. `offsets` (measured, 2), if given, lead from each pixel's centre to where it was
really measured.
"""

import numpy as np
from scipy import sparse, spatial

from ..._utils.types import Array
from .base import Method
from .grid import nearest_rows


def nearest(mask: Array, spacing: tuple[float, float], offsets: Array | None = None) -> sparse.csr_array:
    """The matrix that gives each pixel the nearest measured spectrum."""
    return _make_matrix(_find_nearest(mask, spacing, offsets), np.ones((mask.size, 1)), mask)


def linear(mask: Array, spacing: tuple[float, float], offsets: Array | None = None) -> sparse.csr_array:
    """The matrix that interpolates linearly in each Delaunay triangle, and takes the nearest outside them."""
    corners = np.repeat(_find_nearest(mask, spacing, offsets), 3, axis=1)
    weights = np.tile([1.0, 0.0, 0.0], (mask.size, 1))
    is_unknown = ~mask if offsets is None else np.ones_like(mask)
    if not is_unknown.any():
        return _make_matrix(corners, weights, mask)

    unknown = np.flatnonzero(is_unknown)
    targets = np.argwhere(is_unknown) * spacing
    points = (np.argwhere(mask) + (0 if offsets is None else offsets)) * spacing
    if np.linalg.matrix_rank(points - points[0]) < 2:
        # Points on one line have no triangles. Each target lies at a fractional row between two of them.
        direction = points[-1] - points[0]
        row = np.interp(targets @ direction, points @ direction, np.arange(len(points)))
        corners[unknown, :2] = np.column_stack([np.floor(row), np.ceil(row)])
        weights[unknown, :2] = np.column_stack([1 - row % 1, row % 1])
    else:
        mesh = spatial.Delaunay(points)
        triangles = mesh.find_simplex(targets)
        inside = triangles >= 0
        # The weights are the barycentric coordinates. SciPy's affine maps give the first two.
        affine = mesh.transform[triangles[inside]]
        first_two = np.einsum("nij,nj->ni", affine[:, :2], targets[inside] - affine[:, 2])
        corners[unknown[inside]] = mesh.simplices[triangles[inside]]
        weights[unknown[inside]] = np.column_stack([first_two, 1 - first_two.sum(axis=1)]).clip(0)
    return _make_matrix(corners, weights, mask)


def _find_nearest(mask: Array, spacing: tuple[float, float], offsets: Array | None) -> Array:
    """The row of the measurement nearest to each pixel, with the shape (pixels, 1)."""
    if offsets is None:
        return nearest_rows(mask, spacing).reshape(-1, 1)
    points = (np.argwhere(mask) + offsets) * spacing
    centres = np.argwhere(np.ones_like(mask)) * spacing
    return spatial.cKDTree(points).query(centres, [1])[1]


def _make_matrix(columns: Array, weights: Array, mask: Array) -> sparse.csr_array:
    """Build W from the (pixels, k) measurements that each pixel takes, and their weights."""
    row_starts = np.arange(mask.size + 1) * columns.shape[1]
    shape = (mask.size, int(mask.sum()))
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), shape=shape)
    matrix.eliminate_zeros()
    return matrix


LINEAR = Method(
    "linear", "Linear interpolation. A baseline that keeps the measured spectra.", interpolate=linear
)
NEAREST = Method("nearest", "The nearest measured spectrum. A baseline.", interpolate=nearest)
