"""A few regions of a map that between them show all that it holds.

An edge or a peak in one small particle is lost in the mean spectrum. So it is also sought in the regions that
differ most, which are the extremes of the map's first few principal components.
"""

import numpy as np

from .._reconstruction.cube import FittedCube
from .._utils.types import Array

# More bands and components would find more regions, and each region adds to the time of a search.
_N_BANDS = 64
_MOST_COMPONENTS = 6
_SAME_REGION = 0.5  # the Jaccard index from which two regions count as one


def distinct_regions(cube: FittedCube, channels_used: Array) -> Array:
    """(regions, pixels) weights: the whole field, and then both extremes of each principal component.

    An extreme is all that lies past half the way from the median to the furthest pixel, so that a small
    particle gets a region to itself. Only the channels that are True in `channels_used` count.
    """
    features = cube.sums(_band_weights(cube.mean_spectrum, channels_used))
    centred = features - features.mean(axis=0)
    variances, components = np.linalg.eigh(centred.T @ centred)
    components = components[:, variances > 1e-12 * variances.max(initial=0)]
    leading = components[:, ::-1][:, :_MOST_COMPONENTS]

    regions = [np.ones(len(features), bool)]
    for scores in (centred @ leading).T:
        from_median = scores - np.median(scores)
        for signed in (from_median, -from_median):
            inside = signed > signed.max() / 2
            is_new = all(np.sum(inside & known) < _SAME_REGION * np.sum(inside | known) for known in regions)
            if inside.any() and is_new:
                regions.append(inside)
    return np.array([inside / inside.sum() for inside in regions])


def _band_weights(mean: Array, channels_used: Array) -> Array:
    """(bands, channels) weights that sum bands of channels, each scaled by its Poisson noise."""
    weights = np.zeros((min(_N_BANDS, channels_used.sum()), len(mean)))
    floor = 0.01 * np.abs(mean[channels_used]).mean()  # so that an empty band does not get a huge weight
    for band, channels in zip(
        weights, np.array_split(np.flatnonzero(channels_used), len(weights)), strict=True
    ):
        variance = np.abs(mean[channels]).mean() + floor
        band[channels] = variance**-0.5 if variance else 1
    return weights
