"""A guide image, such as HAADF, brought onto the scan's grid."""

import os
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..._utils.types import Array
from ...scans._scan import as_plane
from .. import cubes
from .files import open_image


def guide_on_grid(guide: Any, shape: tuple[int, ...]) -> Array:
    """Return the guide as (ny, nx). One that is finer than the scan is averaged over each scan pixel."""
    if isinstance(guide, str | os.PathLike):
        guide = open_image(guide)
    image = cubes.computed(guide.data if isinstance(guide, hs.signals.BaseSignal) else guide)
    given_shape = image.shape
    is_line = len(shape) == 1
    has_right_dimensions = image.ndim in (len(shape), 2) and (not is_line or image.size == max(image.shape))
    if image.dtype.kind not in "biuf" or not has_right_dimensions:
        raise ValueError(
            f"The guide must be one image of the field, of shape {shape} or finer; not {image.dtype} of "
            f"shape {given_shape}."
        )
    if not np.isfinite(image).all():
        raise ValueError("The guide holds NaN or infinite values. It must be a fully sampled image.")
    image = (image.reshape(1, -1) if is_line else image).astype(np.float64)

    if not _covers_grid(image.shape, shape):
        fix = "Crop it to the scanned field; it may be finer, but equally in x and y."
        if _covers_grid(image.shape[::-1], shape):
            fix = "It fits if transposed."
        raise ValueError(f"The guide has shape {given_shape}, but the map has shape {shape}. {fix}")
    for axis, size in enumerate(as_plane(shape)):
        if size != image.shape[axis]:
            averaged = np.tensordot(_overlap_weights(size, image.shape[axis]), image, (1, axis))
            image = np.moveaxis(averaged, 0, axis)
    return image


def _covers_grid(image_shape: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether an image is the grid, or the grid magnified alike in x and y to within half a scan pixel."""
    grid = np.array(as_plane(shape))
    zoom = np.array(image_shape) / grid
    if zoom.min() < 1:
        return False
    if len(shape) == 1:
        return True
    mismatch = np.abs(image_shape - grid * zoom.mean()).max()  # in the image's pixels
    # With one side equal to the grid's, a longer other side is a larger field, and no finer one.
    return bool(mismatch <= (zoom.mean() / 2 if zoom.min() > 1 else 0))


def _overlap_weights(coarse: int, fine: int) -> Array:
    """Return (coarse, fine): the fraction of each coarse pixel that each fine pixel covers."""
    edges = np.linspace(0, fine, coarse + 1)
    starts = np.arange(fine)
    overlap = np.minimum(edges[1:, None], starts + 1) - np.maximum(edges[:-1, None], starts)
    return overlap.clip(0) / edges[1]
