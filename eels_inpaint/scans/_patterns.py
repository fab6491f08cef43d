"""Scan patterns. Each visits exactly ``int(ratio * pixels)`` pixels, once."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy

from .._utils.types import Array
from ._scan import Scan, as_plane, grid_shape, pixel_count

Seed: TypeAlias = int | np.random.Generator | None

# The constants of `spread_out`. They trade an even spread against a regular one, and against time.
_JITTER = 0.15  # scores are lowered at random by up to this fraction; ties would grow a regular grid
_BORDER_WORTH = 0.6  # a pixel on the border informs little more than half a neighbourhood
_NEARLY_LARGEST = 0.6  # holes with this fraction of the largest one's score are filled in the same round
_SAME_HOLE = 0.85  # two picks are in one hole if they are closer than this fraction of its radius
_RIVALS = 12  # so many of the nearest picks are checked for that


def uniform(shape: Sequence[int], ratio: float, *, random_state: Seed = 0) -> Scan:
    """Make a scan of pixels that are drawn uniformly at random.

    This is the pattern of Monier et al. (2018), and the safe choice for atomic lattices.

    Parameters
    ----------
    shape : (ny, nx), or (n,) for a line scan
        The size of the grid, in pixels.
    ratio : float
        The fraction of the pixels to measure, above 0 and at most 1. Their number is rounded down.
    random_state : int, default 0
        The seed of every random choice.

    Returns
    -------
    Scan
        The positions, in the order of measurement.
    """
    grid = grid_shape(shape)
    shuffled = np.random.default_rng(random_state).permutation(math.prod(grid))
    return Scan(grid, shuffled[: pixel_count(grid, ratio)])


def blue_noise(shape: Sequence[int], ratio: float, *, random_state: Seed = 0) -> Scan:
    """Make a scan in which each pixel lies far from all earlier ones.

    The field is evenly covered whenever the scan is stopped. This is the best pattern for most samples.

    Parameters
    ----------
    shape : (ny, nx), or (n,) for a line scan
        The size of the grid, in pixels.
    ratio : float
        The fraction of the pixels to measure, above 0 and at most 1. Their number is rounded down.
    random_state : int, default 0
        The seed of every random choice.

    Returns
    -------
    Scan
        The positions, in the order of measurement.
    """
    grid = grid_shape(shape)
    visited = np.zeros(as_plane(grid), bool)
    return Scan(grid, spread_out(visited, pixel_count(grid, ratio), np.random.default_rng(random_state)))


def line_hop(shape: Sequence[int], ratio: float, *, max_hop: int = 3, random_state: Seed = 0) -> Scan:
    """Make a scan along lines that hop up and down at random, for slow scan coils.

    Each line stays in its own band of rows. Successive lines run in opposite directions, so there is no
    fly-back.

    Parameters
    ----------
    shape : (ny, nx), or (n,) for a line scan
        The size of the grid, in pixels.
    ratio : float
        The fraction of the pixels to measure, above 0 and at most 1. Their number is rounded down.
    max_hop : int, default 3
        The largest number of rows by which the probe moves from one column to the next.
    random_state : int, default 0
        The seed of every random choice.

    Returns
    -------
    Scan
        The positions, in the order of measurement.
    """
    grid = grid_shape(shape)
    count = pixel_count(grid, ratio)
    rng = np.random.default_rng(random_state)
    if not isinstance(max_hop, int | np.integer) or max_hop < 0:
        raise ValueError(f"`max_hop` is a whole number of rows, not {max_hop!r}.")
    height, width = as_plane(grid)
    lines = max(1, math.ceil(count / width))
    band_edges = np.arange(lines + 1) * height // lines
    tops = band_edges[:-1]
    bottoms = band_edges[1:]
    rows = np.empty((lines, width), np.int64)
    rows[:, 0] = rng.integers(tops, bottoms)
    for x in range(1, width):
        last = rows[:, x - 1]
        rows[:, x] = rng.integers(np.maximum(last - max_hop, tops), np.minimum(last + max_hop + 1, bottoms))
    path = rows * width + np.arange(width)
    path[1::2] = path[1::2, ::-1]
    # Whole lines hold more pixels than were asked for. The surplus is taken evenly from all of them.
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
    """Choose `count` new flat pixels of the grid (ny, nx) by farthest-point sampling.

    A pixel's score is d² × `interest`, where d is its distance to the nearest visited pixel, and a pixel's
    sides are `spacing`. Each round fills every hole that scores nearly as high as the largest. So the
    cost is a few distance transforms for each doubling of the pixels, and not one for each pixel.
    """
    visited = visited.copy()
    to_border = _distance_to_border(visited.shape, spacing)
    weight = rng.uniform(1 - _JITTER, 1, visited.shape) * (1 if interest is None else interest)
    rounds = [np.empty(0, np.int64)]
    while count:
        if visited.any():
            picks = _find_largest_holes(visited, weight, to_border, spacing)[:count]
        else:
            picks = rng.integers(visited.size, size=1)
        visited.flat[picks] = True
        rounds.append(picks)
        count -= len(picks)
    return np.concatenate(rounds)


def _distance_to_border(shape: tuple[int, ...], spacing: tuple[float, float]) -> Array:
    """Return each pixel's distance to the nearest edge of the field. A line has edges only at its ends."""
    along_axes = []
    for size, step in zip(shape, spacing, strict=True):
        pixels_to_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
        along_axes.append(pixels_to_edge * step if size > 1 else np.full(1, np.inf))
    return np.minimum.outer(*along_axes)


def _find_largest_holes(
    visited: Array, weight: Array, to_border: Array, spacing: tuple[float, float]
) -> Array:
    """Return one flat pixel at the centre of each of the largest holes, the best first."""
    distance = scipy.ndimage.distance_transform_edt(~visited, sampling=spacing)
    score = np.minimum(distance, _BORDER_WORTH * distance + to_border) ** 2 * weight
    is_peak = score == scipy.ndimage.maximum_filter(score, 3)
    peaks = np.flatnonzero(is_peak & (score >= _NEARLY_LARGEST * score.max()))
    peaks = peaks[np.argsort(-score.flat[peaks], kind="stable")]

    positions = np.column_stack(np.divmod(peaks, visited.shape[1])) * spacing
    tree = scipy.spatial.cKDTree(positions)
    separations, rivals = tree.query(positions, np.arange(1, _RIVALS + 1), workers=-1)
    is_better = rivals < np.arange(len(peaks))[:, None]
    is_in_same_hole = separations < _SAME_HOLE * distance.flat[peaks][:, None]
    return peaks[~(is_better & is_in_same_hole).any(axis=1)]
