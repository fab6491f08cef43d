"""A guide image, brought onto the scan's grid."""

import os
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..._utils.types import Array
from .. import cubes
from .files import open_image


def guide_on_grid(guide: Any, shape: tuple[int, ...]) -> Array:
    """The guide, averaged down to the scan's pixels if it is finer."""
    guide = open_image(guide) if isinstance(guide, str | os.PathLike) else guide
    image = np.asarray(cubes.computed(guide.data) if isinstance(guide, hs.signals.BaseSignal) else guide)
    if (
        image.dtype.kind not in "biuf"
        or image.ndim not in (len(shape), 2)
        or (len(shape) == 1 and image.size != max(image.shape))
    ):
        raise ValueError(
            f"The guide must be one image of the field, of shape {shape} or finer; not {image.dtype} of "
            f"shape {image.shape}."
        )
    if not np.isfinite(image).all():
        raise ValueError("The guide holds NaN or infinite values. It must be a fully sampled image.")
    given, grid = image.shape, np.array((1, *shape)[-2:])
    image = (image.reshape(1, -1) if len(shape) == 1 else image).astype(np.float64)

    def covers(sizes: tuple[int, ...]) -> bool:
        zoom = np.array(sizes) / grid
        return bool(
            zoom.min() >= 1
            and (
                len(shape) == 1
                or np.abs(sizes - grid * zoom.mean()).max() <= 0.5 * zoom.mean() * (zoom.min() > 1)
            )
        )

    if not covers(image.shape):
        fix = (
            "It fits if transposed."
            if covers(image.shape[::-1])
            else "Crop it to the scanned field; it may be finer, but equally in x and y."
        )
        raise ValueError(f"The guide has shape {given}, but the map has shape {shape}. {fix}")
    for axis, size in enumerate(grid):
        edges, cells = np.linspace(0, image.shape[axis], size + 1), np.arange(image.shape[axis])
        overlap = np.minimum(edges[1:, None], cells + 1) - np.maximum(edges[:-1, None], cells)
        image = (
            image
            if size == len(cells)
            else np.moveaxis(np.tensordot(overlap.clip(0) / edges[1], image, (1, axis)), 0, axis)
        )
    return image
