"""Folds of measured pixels that, held out, look like the scan's real gaps."""

import numpy as np
from scipy import fft, ndimage, spatial

from ..._utils.types import Array

_DENSE_SCAN = 0.6  # above this ratio, every row is nearly full without being a scan line
_FULL_LINE, _ON_LINES = 0.7, 0.8  # a line scan: most samples lie on rows that are mostly measured
_PATCH_SIDES = (2, 3, 4, 6, 8, 12)
_LIKE_A_GAP = 0.85  # of the usual distance from a gap to the data
_LEAST_PATCHES = 6  # in a fold
_SLOW_FREQUENCY = 0.05  # cycles a pixel; below it lies the outline of the scanned area
_ALIASING_PEAK = 0.55  # of the height that a perfectly regular mask gives


def make_folds(mask: Array, spacing: tuple[float, float], n_folds: int, random_state: int) -> Array:
    """A fold number for each measured pixel.

    On a line or spiral scan a lone held-out pixel has neighbours far closer than those of a real gap,
    which would favour rough solutions. There, whole lines or patches are held out together.
    """
    return _folds_and_side(mask, spacing, n_folds, np.random.default_rng(random_state))[0]


def two_scale_folds(
    mask: Array, spacing: tuple[float, float], n_folds: int, random_state: int
) -> tuple[Array, bool]:
    """The same, and whether the scan lies along lines. Then even folds make gaps larger than most real ones.

    Odd ones make gaps as small as those, so that error bars are interpolated in the gap's size.
    """
    pixels, rng = np.argwhere(mask), np.random.default_rng(random_state)
    folds, side = _folds_and_side(mask, spacing, n_folds, rng)
    if side == 1 or min(mask.shape) == 1:
        return folds, False
    if side is None:
        large, side = folds, max(round(1 / mask.mean()) - 1, 1)
    else:
        large = _by_patches(pixels, 3 * side, n_folds, rng)
    small = 2 * _by_patches(pixels, side, n_folds // 2, rng) + 1
    return np.unique(np.where(large % 2, small, large), return_inverse=True)[1], True


def _by_patches(pixels: Array, side: int, n_folds: int, rng: np.random.Generator) -> Array:
    patches = np.unique((pixels // side) @ [pixels[:, 1].max() + 1, 1], return_inverse=True)[1]
    return (rng.permutation(patches.max() + 1) % n_folds)[patches]


def _folds_and_side(
    mask: Array, spacing: tuple[float, float], n_folds: int, rng: np.random.Generator
) -> tuple[Array, int | None]:
    """Also the side of the patches that are held out; None for whole lines."""
    pixels = np.argwhere(mask)
    for axis in (0, 1) if mask.mean() < _DENSE_SCAN else ():
        filled = mask.mean(axis=1 - axis) > _FULL_LINE
        lines = np.unique(pixels[:, axis], return_inverse=True)[1]
        if mask.shape[1 - axis] > 1 and lines.max() >= 3 and filled[pixels[:, axis]].mean() > _ON_LINES:
            return (rng.permutation(lines.max() + 1) % n_folds)[lines], None
    gaps = ndimage.distance_transform_edt(~mask, sampling=spacing)[~mask]
    # The median ignores a large unscanned region, which no fold can imitate.
    usual_gap = float(np.mean(np.minimum(gaps, 2 * np.median(gaps)))) if len(gaps) else 0.0
    folds, side = rng.permutation(len(pixels)) % n_folds, 1
    for larger in _PATCH_SIDES:
        held = folds == 0
        reach = spatial.cKDTree(pixels[~held] * spacing).query(pixels[held] * spacing)[0].mean()
        if (
            reach >= _LIKE_A_GAP * usual_gap
            or len(np.unique(pixels // larger, axis=0)) <= _LEAST_PATCHES * n_folds
        ):
            break
        folds, side = _by_patches(pixels, larger, n_folds, rng), larger
    return folds, side


def is_periodic(mask: Array) -> bool:
    """Whether the mask repeats so regularly that it aliases: no held-out pixel can then reveal the alias."""
    amplitude = np.abs(fft.rfft2(mask - mask.mean()))
    frequency = np.hypot(fft.fftfreq(mask.shape[0])[:, None], fft.rfftfreq(mask.shape[1]))
    return bool(amplitude[frequency > _SLOW_FREQUENCY].max(initial=0) > _ALIASING_PEAK * mask.sum())


def enough_folds(folds: Array, wanted: int, least: int = 1) -> list[Array]:
    """The first folds that together hold `wanted` pixels, each as a boolean for every measured pixel."""
    count = int(np.searchsorted(np.cumsum(np.bincount(folds)), wanted)) + 1
    return [folds == fold for fold in range(min(max(count, least), folds.max() + 1))]
