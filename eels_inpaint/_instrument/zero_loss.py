"""The zero-loss peak: where it lies, and how far it has moved in each spectrum."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._subspace.spectra import Spectra, Totals
from .._subspace.subspace import Subspace
from .._support.types import Array

_NEAR_ZERO = 10.0  # eV. A calibration is seldom further off, and a drift seldom goes further
FARTHEST_PEAK = 30.0  # eV, if next to nothing comes before the peak
_RISEN = 0.05  # of the highest channel, which may be a plasmon's
_RISEN_IN_NOISE = 0.2  # the same, for one noisy spectrum
_EMPTY = 0.01  # of the peak
_OVER_MEDIAN = 2.0
_LEAST_SHIFT = 0.03  # channels. The inelastic tail, and so the thickness, pulls the centre by less


class Peak(NamedTuple):
    top: int
    width: int  # channels, at half its height


def first_peak(spectrum: Array) -> Peak | None:
    """The first peak that stands free, on both sides, down to half its height."""
    above = spectrum - min(spectrum.min(), 0)
    start = int(np.argmax(above > above[0] + _RISEN * above.max()))
    fallen = np.flatnonzero(above[start:] < np.maximum.accumulate(above[start:]) / 2)
    if not len(fallen):
        return None
    end = start + int(fallen[0])
    top = int(above[:end].argmax())
    before = np.flatnonzero(above[:top] < above[top] / 2)
    return Peak(top, end - int(before[-1]) - 1) if len(before) else None


def zero_loss_peak(mean: Array, energies: Array | None, surely_eels: bool) -> Peak | None:
    """`energies` are in eV, if they may be energy losses. They must rise evenly."""
    if energies is None or len(energies) < 2:
        return None
    if not np.allclose(np.diff(energies), abs(energies[1] - energies[0]), rtol=1e-3):
        return None
    peak = first_peak(mean)
    if peak is None or mean[peak.top] < _OVER_MEDIAN * np.median(np.abs(mean)):
        return None
    near = abs(energies[peak.top]) <= _NEAR_ZERO and energies[0] < 0
    alone = abs(energies[peak.top]) <= FARTHEST_PEAK and abs(mean[0]) < _EMPTY * mean[peak.top]
    return peak if near or (alone and surely_eels) else None


def zero_loss_energy(spectrum: Array, energies: Array, peak: Peak) -> float:
    """That of its top, to a fraction of a channel. Little blur, which would pull it towards the tail."""
    centre = _centres(spectrum[None].astype(float), peak.width // 4, np.zeros(len(spectrum)))[0]
    return float(np.interp(centre[0], np.arange(len(energies)), energies))


def zero_loss_shifts(spectra: Spectra, subspace: Subspace, energies: Array, peak: Peak) -> Array:
    """In channels, about their mean; all zero unless they stand above the noise."""
    near = np.flatnonzero(np.abs(energies - energies[peak.top]) <= _NEAR_ZERO)
    span = slice(max(near[0] - 3 * peak.width - 5, 0), near[-1] + 3 * peak.width + 6)
    visit = partial(_visit, span=span, width=peak.width, noise=subspace.noise_std)
    centres, variance = spectra.stream(visit)[1]
    variance = variance * subspace.level
    seen = variance < peak.width**2
    if seen.mean() < 0.5:
        return np.zeros(len(centres))
    shifts = np.where(seen, centres - centres[seen].mean(), 0)
    spread = float(np.mean(shifts[seen] ** 2 - variance[seen]))
    if spread < max(_LEAST_SHIFT**2, float(np.median(variance))):
        return np.zeros(len(centres))
    shifts *= spread / (spread + variance)
    return shifts - shifts.mean()


def _visit(block: Array, rows: Array, *, span: slice, width: int, noise: Array) -> Totals:
    return [], list(_centres(block[:, span].astype(float), width, noise[span]))


def _centres(spectra: Array, width: int, noise: Array) -> tuple[Array, Array]:
    """Where each one's blur with a Gaussian first peaks, by Newton's method; and the variance of that."""
    blur, channels = max(min(width / 2.355, 4.0), 1.0), np.arange(spectra.shape[1])
    blurred = ndimage.gaussian_filter1d(spectra, blur, mode="nearest")
    blurred -= blurred.min(axis=1, keepdims=True)
    highest = np.maximum.accumulate(blurred, axis=1)
    fallen = (blurred < highest / 2) & (highest > _RISEN_IN_NOISE * highest[:, -1:])
    centres = np.where(np.logical_or.accumulate(fallen, axis=1), 0, blurred).argmax(axis=1).astype(float)
    for _ in range(6):
        offset = channels - centres[:, None]
        window = np.exp(-0.5 * (offset / blur) ** 2)
        curvature = np.maximum(np.sum(spectra * window * (1 - (offset / blur) ** 2), axis=1), 1e-100)
        centres += np.clip(np.sum(spectra * window * offset, axis=1) / curvature, -1, 1)
    return centres, (window * offset) ** 2 @ noise**2 / curvature**2 + 1e6 * (curvature <= 1e-100)
