"""Folds for cross-validation whose held-out pixels, once removed, look like the scan's real gaps.

A held-out pixel stands in for a gap only if it is as far from the remaining data as a gap is. In a random
scan a single pixel will do. In a scan along lines or a spiral, its neighbours on the path are far closer than
that, which would favour rough solutions and give error bars that are too small. There whole lines or square
patches are held out together, which is spatial block cross-validation.

A fold is given as a number for each measured pixel, in raster order.
"""

import numpy as np
from scipy import fft, ndimage, spatial

from ..._utils.types import Array

# A scan consists of lines if this fraction of its measurements lies on rows, or on columns, that are at least
# this full. They are below 1 so that a few lost or stray pixels do not matter.
_FRACTION_ON_LINES = 0.8
_FULL_LINE = 0.7
# Above this sampling ratio, rows are that full by chance.
_DENSE_SCAN = 0.6
# With fewer lines, holding one out would take away too much of the scan.
_LEAST_LINES = 4

# Patches grow through these sides until their pixels are this fraction as far from the data as gaps are.
_PATCH_SIDES = (2, 3, 4, 6, 8, 12)
_LIKE_A_GAP = 0.85
# They stop sooner if a fold would have no more patches than this, and so would not sample the whole field.
_LEAST_PATCHES = 6

# A mask aliases if its Fourier transform has a peak of this fraction of the height that a perfect grid gives.
# A random mask of n pixels has about √(ln n / n).
_ALIASING_PEAK = 0.55
# In cycles a pixel. Lower frequencies hold the outline of the scanned area, and are ignored.
_SLOW_FREQUENCY = 0.05


def make_folds(mask: Array, spacing: tuple[float, float], n_folds: int, random_state: int) -> Array:
    """Give each measured pixel a fold, by single pixels, patches or lines as the scan needs."""
    return _choose_folds(mask, spacing, n_folds, np.random.default_rng(random_state))[0]


def two_scale_folds(
    mask: Array, spacing: tuple[float, float], n_folds: int, random_state: int
) -> tuple[Array, bool]:
    """Give each measured pixel a fold, and say whether the scan lies along lines.

    If it does not, the folds are those of `make_folds`. If it does, the even folds make gaps larger than most
    real ones, and the odd folds gaps as small as those. Error bars can then be interpolated in the gap's
    size.
    """
    rng = np.random.default_rng(random_state)
    folds, side = _choose_folds(mask, spacing, n_folds, rng)
    if side == 1 or min(mask.shape) == 1:
        return folds, False
    pixels = np.argwhere(mask)
    if side is None:
        large_gaps = folds
        side = max(round(1 / mask.mean()) - 1, 1)  # the rows between two lines
    else:
        large_gaps = _fold_by_patches(pixels, 3 * side, n_folds, rng)
    # The pixels of the odd folds are dealt out again, in small patches.
    small_gaps = 2 * _fold_by_patches(pixels, side, n_folds // 2, rng) + 1
    folds = np.where(large_gaps % 2, small_gaps, large_gaps)
    return np.unique(folds, return_inverse=True)[1], True


def _choose_folds(
    mask: Array, spacing: tuple[float, float], n_folds: int, rng: np.random.Generator
) -> tuple[Array, int | None]:
    """Return the folds and the side of their patches, which is 1 for single pixels and None for lines."""
    pixels = np.argwhere(mask)
    line_of = _find_lines(mask, pixels)
    if line_of is not None:
        return _deal_out(line_of, n_folds, rng), None

    distances = ndimage.distance_transform_edt(~mask, sampling=spacing)[~mask]
    # The cap ignores a large unscanned region, which no fold can imitate.
    usual_gap = float(np.mean(np.minimum(distances, 2 * np.median(distances)))) if len(distances) else 0.0
    folds = rng.permutation(len(pixels)) % n_folds
    side = 1
    for larger in _PATCH_SIDES:
        is_held = folds == 0
        held_gap = spatial.cKDTree(pixels[~is_held] * spacing).query(pixels[is_held] * spacing)[0].mean()
        if held_gap >= _LIKE_A_GAP * usual_gap:
            break
        if len(np.unique(pixels // larger, axis=0)) <= _LEAST_PATCHES * n_folds:
            break
        side = larger
        folds = _fold_by_patches(pixels, side, n_folds, rng)
    return folds, side


def _find_lines(mask: Array, pixels: Array) -> Array | None:
    """The number of each measured pixel's line, if the scan consists of whole rows or whole columns."""
    if mask.mean() >= _DENSE_SCAN:
        return None
    for across, along in ((0, 1), (1, 0)):
        is_full = mask.mean(axis=along) > _FULL_LINE
        lines, line_of = np.unique(pixels[:, across], return_inverse=True)
        mostly_on_lines = is_full[pixels[:, across]].mean() > _FRACTION_ON_LINES
        if mask.shape[along] > 1 and len(lines) >= _LEAST_LINES and mostly_on_lines:
            return line_of
    return None


def _fold_by_patches(pixels: Array, side: int, n_folds: int, rng: np.random.Generator) -> Array:
    """Deal out the squares of a grid with this side to the folds."""
    keys = (pixels // side) @ [pixels[:, 1].max() + 1, 1]
    return _deal_out(np.unique(keys, return_inverse=True)[1], n_folds, rng)


def _deal_out(block_of: Array, n_folds: int, rng: np.random.Generator) -> Array:
    """Deal blocks, numbered from 0, evenly and at random to the folds. Return each pixel's fold."""
    return (rng.permutation(block_of.max() + 1) % n_folds)[block_of]


def is_periodic(mask: Array) -> bool:
    """Whether the mask repeats so regularly that it aliases. No held-out pixel can then reveal the alias."""
    amplitude = np.abs(fft.rfft2(mask - mask.mean()))
    frequency = np.hypot(fft.fftfreq(mask.shape[0])[:, None], fft.rfftfreq(mask.shape[1]))
    return bool(amplitude[frequency > _SLOW_FREQUENCY].max(initial=0) > _ALIASING_PEAK * mask.sum())


def enough_folds(folds: Array, wanted: int, least: int = 1) -> list[Array]:
    """Take the first folds that together hold `wanted` pixels, and at least `least` folds if there are.

    Each is returned as a boolean for every measured pixel, which is True where it is held out.
    """
    needed = int(np.searchsorted(np.cumsum(np.bincount(folds)), wanted)) + 1
    count = min(max(needed, least), folds.max() + 1)
    return [folds == fold for fold in range(count)]
