"""Folds of measured pixels that, held out, look like the scan's real gaps."""

import numpy as np
from scipy import fft, ndimage, spatial

from .._support.types import Array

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
    pixels = np.argwhere(mask)
    rng = np.random.default_rng(random_state)
    for axis in (0, 1) if mask.mean() < _DENSE_SCAN else ():
        filled = mask.mean(axis=1 - axis) > _FULL_LINE
        lines = np.unique(pixels[:, axis], return_inverse=True)[1]
        if mask.shape[1 - axis] > 1 and lines.max() >= 3 and filled[pixels[:, axis]].mean() > _ON_LINES:
            return (rng.permutation(lines.max() + 1) % n_folds)[lines]
    gaps = ndimage.distance_transform_edt(~mask, sampling=spacing)[~mask]
    # The median ignores a large unscanned region, which no fold can imitate.
    usual_gap = float(np.mean(np.minimum(gaps, 2 * np.median(gaps)))) if len(gaps) else 0.0
    folds = rng.permutation(len(pixels)) % n_folds
    for side in _PATCH_SIDES:
        held = folds == 0
        reach = spatial.cKDTree(pixels[~held] * spacing).query(pixels[held] * spacing)[0].mean()
        patches = np.unique((pixels // side) @ [mask.shape[1], 1], return_inverse=True)[1]
        if reach >= _LIKE_A_GAP * usual_gap or patches.max() < _LEAST_PATCHES * n_folds:
            break
        folds = (rng.permutation(patches.max() + 1) % n_folds)[patches]
    return folds


def is_periodic(mask: Array) -> bool:
    """Whether the mask repeats so regularly that it aliases: no held-out pixel can then reveal the alias."""
    amplitude = np.abs(fft.rfft2(mask - mask.mean()))
    frequency = np.hypot(fft.fftfreq(mask.shape[0])[:, None], fft.rfftfreq(mask.shape[1]))
    return bool(amplitude[frequency > _SLOW_FREQUENCY].max(initial=0) > _ALIASING_PEAK * mask.sum())


def enough_folds(folds: Array, wanted: int) -> list[Array]:
    """The first folds that together hold `wanted` pixels, each as a boolean for every measured pixel."""
    count = int(np.searchsorted(np.cumsum(np.bincount(folds)), wanted)) + 1
    return [folds == fold for fold in range(min(count, folds.max() + 1))]
