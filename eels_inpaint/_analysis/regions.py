"""A few parts of a map that between them show all that it holds."""

import numpy as np

from .._reconstruction.cube import FittedCube
from .._utils.types import Array

_BANDS = 64
_MOST_DIRECTIONS = 6
_SAME = 0.5  # of two regions' pixels together, in both


def distinct_regions(cube: FittedCube, channels: Array) -> Array:
    """The whole field, and the parts that differ most in the channels that are True."""
    mean = cube.mean_spectrum
    bands = np.zeros((min(_BANDS, channels.sum()), len(mean)))
    for band, inside in zip(bands, np.array_split(np.flatnonzero(channels), len(bands)), strict=True):
        band[inside] = (np.abs(mean[inside]).mean() + 0.01 * np.abs(mean[channels]).mean() or 1) ** -0.5
    return _extremes(cube.sums(bands))


def _extremes(features: Array) -> Array:
    """Shares of the pixels: the whole field, then both extremes of each way in which `features` vary.

    An extreme is what lies past half the way to the furthest pixel, so a small particle has one of its own.
    """
    centred = features - features.mean(axis=0)
    sizes, directions = np.linalg.eigh(centred.T @ centred)
    varying = directions[:, sizes > 1e-12 * sizes.max(initial=0)][:, ::-1][:, :_MOST_DIRECTIONS]
    regions = [np.ones(len(features), bool)]
    for scores in (centred @ varying).T:
        scores = scores - np.median(scores)
        for signed in (scores, -scores):
            inside = signed > signed.max() / 2
            if inside.any() and all(
                np.sum(inside & known) < _SAME * np.sum(inside | known) for known in regions
            ):
                regions.append(inside)
    return np.array([inside / inside.sum() for inside in regions])
