"""The energy shift of each spectrum, read from its zero-loss peak."""

from functools import partial

import numpy as np

from .._subspace.spectra import Spectra, Totals
from .._subspace.subspace import Subspace
from .._support.types import Array

_PROMINENCE = 5  # over the median of the mean spectrum
_NEAR_ZERO = 10.0  # eV: how far off the calibration may put the peak
_LEAST_SHIFT = 0.03  # channels. The inelastic tail, and so the thickness, pulls the centre by less
_OVER_NOISE = 1.0  # the shifts' variance over that of their estimates


def zero_loss_width(mean: Array, energies: Array) -> float | None:
    """In channels, of the mean spectrum's peak; None if it has none. `energies` are in eV."""
    top = int(mean.argmax())
    if (
        abs(energies[top]) > _NEAR_ZERO
        or energies.min() >= 0
        or mean[top] < _PROMINENCE * np.median(np.abs(mean))
    ):
        return None
    low = np.flatnonzero(mean < mean[top] / 2)
    if not (low < top).any() or not (low > top).any():
        return None
    return float(low[low > top].min() - low[low < top].max() - 1)


def zero_loss_shifts(spectra: Spectra, subspace: Subspace, width: float) -> Array:
    """In channels, about their mean; all zero unless they stand above the noise."""
    visit = partial(_centres, top=int(subspace.mean.argmax()), width=width, noise=subspace.noise_std)
    centres, variance = spectra.stream(visit)[1]
    variance = variance * subspace.level
    seen = variance < width**2
    if seen.mean() < 0.5:
        return np.zeros(len(centres))
    shifts = np.where(seen, centres - centres[seen].mean(), 0)
    spread = float(np.mean(shifts[seen] ** 2 - variance[seen]))
    if spread < max(_LEAST_SHIFT**2, _OVER_NOISE * float(np.median(variance))):
        return np.zeros(len(centres))
    shifts *= spread / (spread + variance)
    return shifts - shifts.mean()


def _centres(block: Array, rows: Array, *, top: int, width: float, noise: Array) -> Totals:
    """Where each spectrum's blur with a Gaussian peaks, by Newton's method; and the variance of that."""
    reach = int(6 * width) + 20
    span = slice(max(top - reach, 0), top + reach + 1)
    channels, peak = np.arange(block.shape[1])[span], block[:, span].astype(float)
    blur = max(min(width / 2.355, 4.0), 1.0)
    kernel = np.exp(-0.5 * ((channels[:, None] - channels) / blur) ** 2)
    centres = channels[(peak @ kernel).argmax(axis=1)].astype(float)
    for _ in range(6):
        offset = channels - centres[:, None]
        window = np.exp(-0.5 * (offset / blur) ** 2)
        curvature = np.maximum(np.sum(peak * window * (1 - (offset / blur) ** 2), axis=1), 1e-100)
        centres += np.clip(np.sum(peak * window * offset, axis=1) / curvature, -1, 1)
    return [], [
        centres,
        (window * offset) ** 2 @ noise[span] ** 2 / curvature**2 + 1e6 * (curvature <= 1e-100),
    ]
