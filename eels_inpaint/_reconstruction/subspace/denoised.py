"""Recognise spectra that were denoised before they came here.

Measured spectra are Y = S + N. The signal S has a low rank and the noise N has full rank, so the median
singular value of an n × m block of Y is that of the noise: 0.8 to 1 times σ √max(n, m), by the law of
Marchenko and Pastur. PCA, NMF and their like keep a few components and drop the rest. Then that median holds
only the rounding of the numbers, even if the spectra were afterwards cropped, binned or scaled.
"""

import numpy as np

from ..._utils.types import Array
from .noise import MIN_SIZE

#: So many spectra and channels are looked at. They show up to half as many components as the smaller number.
_MOST_SPECTRA = 200
_MOST_CHANNELS = 400
#: Relative to the signal. Counting noise this small would take 10⁹ electrons in most channels.
_LEAST_NOISE = 3e-5
#: Rounding to whole numbers leaves a variance of 1/12. Any real noise takes it past this.
_LEAST_VARIANCE_OF_INTEGERS = 0.1


def lacks_noise(sample: Array) -> bool:
    """Whether these (spectra, channels) are a few components and nothing else. Too few cannot tell."""
    block = _varying_block(sample)
    if min(block.shape) < MIN_SIZE:
        return False
    # Each channel and each spectrum is scaled to unit size, so that the brightest do not set the scale.
    relative = block / np.sqrt(np.mean(block**2, axis=0))
    relative /= np.sqrt(np.mean(relative**2, axis=1, keepdims=True))
    if _noise_std(relative) < _LEAST_NOISE:
        return True
    # Single counts have a small variance too, but most of them are equal to their channel's median.
    were_rounded = not np.any(block % 1) and np.median(np.abs(block - np.median(block, axis=0))) >= 1
    return bool(were_rounded and _noise_std(block) ** 2 < _LEAST_VARIANCE_OF_INTEGERS)


def _varying_block(sample: Array) -> Array:
    """Some distinct spectra, in some of the channels that vary. Copies and padding would lower the rank."""
    block = sample[:, np.isfinite(sample).all(axis=0)].astype(float)
    block = block[:, np.ptp(block, axis=0) > 0]
    if not block.size:
        return block
    block = block[:, _evenly_spread(block.shape[1], _MOST_CHANNELS)]
    # Blanked spectra, and spectra that are copies, share the value of any weighted sum.
    sums = np.sum(block * np.random.default_rng(0).standard_normal(block.shape[1]), axis=1)
    distinct = np.sort(np.unique(sums, return_index=True)[1])
    block = block[distinct[block[distinct].any(axis=1)]]
    block = block[_evenly_spread(len(block), _MOST_SPECTRA)]
    return block[:, np.ptp(block, axis=0) > 0]


def _evenly_spread(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _noise_std(block: Array) -> float:
    """By the median singular value; too low by up to a fifth."""
    singular_values = np.linalg.svd(block, compute_uv=False)
    return float(singular_values[len(singular_values) // 2] / np.sqrt(max(block.shape)))
