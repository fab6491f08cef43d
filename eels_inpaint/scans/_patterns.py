"""Scan patterns. Each visits exactly ``int(ratio * pixels)`` pixels, once."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy

from .._utils.types import Array
from ._scan import Scan, grid_shape, pixel_count

Seed: TypeAlias = int | np.random.Generator | None

_JITTER = 0.15  # it breaks ties, which would otherwise grow a regular grid
_BORDER_WORTH = 0.6  # a pixel on the border informs little more than half a neighbourhood
_NEARLY_LARGEST = 0.6  # holes of this share of the largest one's score are filled in the same round
_SAME_HOLE = 0.85  # two picks closer than this share of their distance to the data crowd each other


def uniform(shape: Sequence[int], ratio: float, *, random_state: Seed = 0) -> Scan:
    """Pixels drawn uniformly at random, as in the paper. The safe choice for lattices.

    Parameters
    ----------
    shape : (ny, nx)
        The grid.
    ratio : float
        The share of the pixels, from 0 to 1.
    random_state : int, optional
        The seed of every random choice.

    Returns
    -------
    Scan
    """
    grid = grid_shape(shape)
    return Scan(
        grid, np.random.default_rng(random_state).permutation(math.prod(grid))[: pixel_count(grid, ratio)]
    )


def blue_noise(shape: Sequence[int], ratio: float, *, random_state: Seed = 0) -> Scan:
    """Each pixel far from all earlier ones, so that the scan is well spread wherever it stops.

    Parameters
    ----------
    shape : (ny, nx)
        The grid.
    ratio : float
        The share of the pixels, from 0 to 1.
    random_state : int, optional
        The seed of every random choice.

    Returns
    -------
    Scan
    """
    grid = grid_shape(shape)
    visited = np.atleast_2d(np.zeros(grid, bool))
    return Scan(grid, spread_out(visited, pixel_count(grid, ratio), np.random.default_rng(random_state)))


def line_hop(shape: Sequence[int], ratio: float, *, max_hop: int = 3, random_state: Seed = 0) -> Scan:
    """Lines that hop up or down by at most `max_hop` rows a pixel, each in its own band, for slow scan coils.

    Successive lines run in opposite directions, so there is no fly-back.

    Parameters
    ----------
    shape : (ny, nx)
        The grid.
    ratio : float
        The share of the pixels, from 0 to 1.
    max_hop : int
        The most rows by which the probe moves from one column to the next.
    random_state : int, optional
        The seed of every random choice.

    Returns
    -------
    Scan
    """
    grid = grid_shape(shape)
    count, rng = pixel_count(grid, ratio), np.random.default_rng(random_state)
    if not isinstance(max_hop, int | np.integer) or max_hop < 0:
        raise ValueError(f"`max_hop` is a whole number of rows, not {max_hop!r}.")
    height, width = (1, *grid)[-2:]
    lines = max(1, -(-count // width))
    edges = np.arange(lines + 1) * height // lines
    rows = np.empty((lines, width), np.int64)
    rows[:, 0] = rng.integers(edges[:-1], edges[1:])
    for x in range(1, width):
        last = rows[:, x - 1]
        rows[:, x] = rng.integers(
            np.maximum(last - max_hop, edges[:-1]), np.minimum(last + max_hop + 1, edges[1:])
        )
    path = rows * width + np.arange(width)
    path[1::2] = path[1::2, ::-1]
    # The surplus of the last line is taken evenly from all of them.
    return Scan(grid, path.ravel()[np.arange(count) * path.size // max(count, 1)])


PATTERNS = {"uniform": uniform, "blue_noise": blue_noise, "line_hop": line_hop}


def spread_out(
    visited: Array,
    count: int,
    rng: np.random.Generator,
    *,
    interest: Array | None = None,
    spacing: tuple[float, float] = (1.0, 1.0),
) -> Array:
    """`count` new flat pixels, each where the squared distance to the others, times `interest`, is greatest.

    A round takes every hole that is nearly as large as the largest, so the cost is a few distance
    transforms for each doubling of the pixels.
    """
    visited, chosen = visited.copy(), [np.empty(0, np.int64)]
    margins = [
        (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5) * step if n > 1 else np.full(1, np.inf)
        for n, step in zip(visited.shape, spacing, strict=True)
    ]
    margin = np.minimum.outer(*margins)
    weight = rng.uniform(1 - _JITTER, 1, visited.shape) * (1 if interest is None else interest)
    if count and not visited.any():
        chosen.append(rng.integers(visited.size, size=1))
        visited.flat[chosen[-1]], count = True, count - 1
    while count:
        distance = scipy.ndimage.distance_transform_edt(~visited, sampling=spacing)
        score = np.minimum(distance, _BORDER_WORTH * distance + margin) ** 2 * weight
        peaks = np.flatnonzero(
            (score >= _NEARLY_LARGEST * score.max()) & (score == scipy.ndimage.maximum_filter(score, 3))
        )
        peaks = peaks[np.argsort(-score.flat[peaks], kind="stable")]
        places = np.column_stack(np.divmod(peaks, visited.shape[1])) * spacing
        apart, rivals = scipy.spatial.cKDTree(places).query(places, np.arange(1, 13), workers=-1)
        crowded = (rivals < np.arange(len(peaks))[:, None]) & (
            apart < _SAME_HOLE * distance.flat[peaks][:, None]
        )
        chosen.append(peaks[~crowded.any(axis=1)][:count])
        visited.flat[chosen[-1]], count = True, count - len(chosen[-1])
    return np.concatenate(chosen)
