"""Where a spectrum's zero-loss peak ends, and whether it was recorded whole."""

import numpy as np
from scipy import ndimage

from .._instrument.zero_loss import Peak
from .._support.types import Array

_LAST_END = 6  # widths of the peak, if no minimum comes sooner
_LEAST_REACH = 8.0  # eV, over which that minimum is sought
_FLAT, _FLAT_SHARE = 0.97, 0.35  # a Gaussian is this near its top over a fifth of its width


def elastic_end(spectrum: Array, peak: Peak, step: float) -> int:
    """The last channel of the peak: the first minimum after it."""
    smooth = ndimage.gaussian_filter1d(spectrum, max(peak.width / 8, 0.3), mode="nearest")
    tail = smooth[peak.top : peak.top + int(max(_LAST_END * peak.width, _LEAST_REACH / step)) + 2]
    lowest = tail <= ndimage.minimum_filter1d(tail, 2 * max(peak.width // 2, 1) + 1, mode="nearest")
    lowest &= tail < tail.max() / 2
    return peak.top + int(lowest.argmax() if lowest.any() else tail.argmin())


def dark_level(spectrum: Array, peak: Peak) -> float:
    """What the detector reads without electrons. No count comes well before the peak, and few at the end."""
    before = spectrum[: max(peak.top - 5 * peak.width, 0)]
    if len(before) < 5:
        return 0.0
    return float(
        min(np.median(before[: len(before) // 2 + 1]), max(np.median(spectrum[-len(spectrum) // 10 :]), 0))
    )


def clipped_share(spectra: Array, peaks: list[Peak]) -> float:
    """Of these spectra, those whose peak is flat, or stops at one height though its foot varies."""
    heights, feet, flat = np.zeros((3, len(peaks)))
    for number, (spectrum, (top, width)) in enumerate(zip(spectra, peaks, strict=True)):
        near = spectrum[max(top - width, 0) : top + width + 1]
        heights[number], feet[number] = spectrum[top], near.sum()
        flat[number] = np.sum(near > _FLAT * spectrum[top]) >= max(3, _FLAT_SHARE * width + 1)
    level = heights > 0.997 * np.quantile(heights, 0.9)
    level &= heights < 1.003 * np.quantile(heights, 0.9)
    stopped = level.mean() > 0.25 and feet[level].std() > 0.02 * feet[level].mean()
    return float(max(flat.mean(), level.mean() * stopped))
