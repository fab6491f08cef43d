"""The channels that a detector recorded soundly."""

import numpy as np
from scipy import stats

from .._support.types import Array

_WINDOW = 0.12  # of the channels: those at each end, through which a robust line is drawn
_DEVIATIONS, _LEAST_SHARE = 4.0, 0.015  # a channel is bad if it is that far from the line
_MOST_DIM = 0.4  # of the window. More than that is the spectrum's own shape
_MOST_ASTRAY = 6  # channels. More than that may be an edge


def sound_channels(mean: Array) -> slice:
    """Without the padding that alignment leaves at each end, and the channels that a detector shades."""
    return slice(_bad_at_start(mean), len(mean) - _bad_at_start(mean[::-1]))


def _bad_at_start(mean: Array) -> int:
    varying = np.flatnonzero(np.abs(mean - mean[0]) > 1e-9 * np.abs(mean).max())
    padding = int(varying[0]) if len(varying) and varying[0] > 2 else 0
    size = max(int(_WINDOW * len(mean)), 12)
    window = mean[padding : padding + size]
    if padding > len(mean) // 4 or len(window) < size:
        return 0
    channels = np.arange(size)
    slope, level = stats.siegelslopes(window, channels)
    line = level + slope * channels
    miss = window - line
    limit = np.maximum(
        _DEVIATIONS * stats.median_abs_deviation(miss, scale="normal"), _LEAST_SHARE * abs(line)
    )
    dim = int(np.argmin(miss < -limit))
    astray = int(np.max(np.flatnonzero((np.abs(miss) > limit)[: _MOST_ASTRAY + 1]) + 1, initial=0))
    return padding + max(dim * (dim <= _MOST_DIM * size), astray * (astray <= _MOST_ASTRAY))
