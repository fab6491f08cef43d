"""What a first estimate says about local structure: the direction of edges, and how busy it is."""

import numpy as np
from scipy import ndimage

from ...._utils.types import Array


def blur(maps: Array, width: float, spacing: tuple[float, float]) -> Array:
    """A Gaussian blur of the last two axes; `width` is in units of the smaller pixel side."""
    return ndimage.gaussian_filter(
        maps, [width / s for s in spacing], mode="nearest", truncate=3.0, axes=(-2, -1)
    )


def slopes(maps: Array, spacing: tuple[float, float]) -> Array:
    """The y and x gradients of maps, stacked; zero along an axis of one pixel."""
    return np.array(
        [
            np.gradient(maps, step, axis=axis) if maps.shape[axis] > 1 else np.zeros_like(maps)
            for axis, step in zip((-2, -1), spacing, strict=True)
        ]
    )


def structure_tensor(maps: Array, width: float, spacing: tuple[float, float]) -> Array:
    """The yy, yx and xx terms for each pixel, scaled to a mean trace of 1."""
    dy, dx = slopes(maps, spacing)
    tensor = blur(
        np.array([np.sum(a * b, axis=0) for a, b in ((dy, dy), (dy, dx), (dx, dx))]), width, spacing
    )
    return tensor.reshape(3, -1).T / (np.mean(tensor[0] + tensor[2]) or 1.0)


def edge_metric(tensor: Array, stretch: float, quiet: float) -> Array:
    """A metric of unit determinant that is short along edges.

    Its axes have the ratio of the tensor's eigenvalues, each raised by `quiet`, to the power `stretch`.
    """
    yy, yx, xx = tensor.T
    spread = np.hypot(yy - xx, 2 * yx) + 1e-30
    ratio = ((yy + xx + spread + 2 * quiet) / (np.maximum(yy + xx - spread, 0) + 2 * quiet)) ** stretch
    mean, half = (ratio + 1 / ratio) / 2, (ratio - 1 / ratio) / 2 / spread
    return np.column_stack([mean + half * (yy - xx), half * 2 * yx, mean - half * (yy - xx)])
