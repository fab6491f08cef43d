"""X-ray spikes: narrow, positive, and alone at their energy."""

from typing import NamedTuple

import numpy as np
from scipy import spatial, special

from ..._utils.types import Array
from .noise import Pilot

_REACH = 2  # a spike covers at most this many channels on each side of its top
_WINDOW = np.arange(-_REACH, _REACH + 1)
_FLANKS = np.r_[-_REACH - 3 : -_REACH, _REACH + 1 : _REACH + 4]
_MOST_PER_SPECTRUM = 4
_HINT = 4.5  # noise deviations at which a peak can vouch for the same peak next door
_SPIKE_DEVIATIONS, _SPIKE_COUNTS = 7, 6  # a height that neither Gaussian nor counting noise reaches
_NORMAL_TAIL = 3.1  # the 99.9th percentile of a normal distribution
# A spike falls to its rims, has no dip, and stands on flat flanks. Each is a share of its height,
# plus deviations of the noise.
_RIM, _DIP, _FLANK = (0.3, 1), (0.1, 4), (0.04, 2.5)
_FALSE_LINES = 0.01  # the chance that spikes alone meet in one channel often enough to pass for a line
_DOUBLET_REACH = 25  # channels, which covers the usual L2,3 and M4,5 splittings
# A peak vouches only for one that it could belong with: as the same line, or as the other of two.
_NEXT_DOOR_SHARE, _DOUBLET_SHARE = 0.1, 0.2


class Peaks(NamedTuple):
    """Peaks in the residuals. `excess` is all zero for those that are no candidate spike."""

    rows: Array
    channels: Array
    excess: Array  # (peaks, window), in whitened units
    heights: Array  # in whitened units, whatever `excess` is in

    def select(self, keep: Array) -> "Peaks":
        return Peaks(*(column[keep] for column in self))

    def scaled(self, scale: Array) -> "Peaks":
        return self._replace(excess=self.excess * scale.take(self.channels[:, None] + _WINDOW, mode="clip"))

    def subtract_from(self, white: Array, rows: Array) -> None:
        """Take these peaks out of a whitened block that holds the spectra `rows`."""
        inside = self.select(np.isin(self.rows, rows))
        channels = np.clip(inside.channels[:, None] + _WINDOW, 0, white.shape[1] - 1)
        np.subtract.at(white, (np.searchsorted(rows, inside.rows)[:, None], channels), inside.excess)


def no_peaks() -> Peaks:
    return Peaks(np.empty(0, int), np.empty(0, int), np.empty((0, len(_WINDOW))), np.empty(0))


def joined(parts: list[Peaks]) -> Peaks:
    peaks = Peaks(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    return peaks.select(np.lexsort((peaks.channels, peaks.rows)))


def find_peaks(white: Array, residual: Array, pilot: Pilot) -> Peaks:
    """The peaks of a whitened block, judged one spectrum at a time."""
    heavy = max(1.0, pilot.tail / _NORMAL_TAIL)
    deviation = heavy * np.sqrt(np.maximum(pilot.level(white), 1e-12))
    rows = np.flatnonzero(residual.max(axis=1) > _HINT * deviation)
    spectra, rounds = white[rows], [no_peaks()]
    leverage = np.sum(pilot.basis**2, axis=0)
    for _ in range(_MOST_PER_SPECTRUM):
        if not len(rows):
            break
        top = np.argmax(spectra - (spectra @ pilot.basis.T) @ pilot.basis, axis=1)
        channels, excess, is_spike, is_peak = _measure(spectra, top, pilot, heavy)
        is_spike &= leverage[channels].sum(axis=1) < 1  # the model cannot see past a zero-loss peak
        rounds.append(Peaks(rows, top, excess * is_spike[:, None], excess[:, _REACH]).select(is_peak))
        np.subtract.at(spectra, (np.arange(len(rows))[:, None], channels), excess)
        rows, spectra = rows[is_spike], spectra[is_spike]
    return joined(rounds)


def _measure(spectra: Array, top: Array, pilot: Pilot, heavy: float) -> tuple[Array, Array, Array, Array]:
    """Refit each spectrum without the window about `top`, and judge what stands in that window."""
    each, last = np.arange(len(top))[:, None], spectra.shape[1] - 1
    channels = np.clip(top[:, None] + _WINDOW, 0, last)
    valid = channels == top[:, None] + _WINDOW
    local = pilot.basis.T[channels] * valid[..., None]
    residual = spectra - (spectra @ pilot.basis.T) @ pilot.basis
    unseen = (1 + 1e-9) * np.eye(len(_WINDOW)) - local @ local.transpose(0, 2, 1)
    excess = np.linalg.solve(unseen, (residual[each, channels] * valid)[..., None])[..., 0]
    clean = spectra.copy()
    np.subtract.at(clean, (each, channels), excess)
    residual = clean - (clean @ pilot.basis.T) @ pilot.basis

    level = pilot.level(clean)
    # A bright line is noisier than its channel's average.
    usual = np.maximum(pilot.mean[top] / pilot.scale[top], 1.0)
    brightness = 1 + clean[each[:, 0], top] / usual if pilot.level_slope.any() else level
    deviation = heavy * np.sqrt(np.maximum(level, brightness))
    height = excess[:, _REACH]
    flanks = residual[each, np.clip(top[:, None] + _FLANKS, 0, last)]
    rims = np.minimum(excess[:, 0], excess[:, -1])

    def allowed(share: float, deviations: float) -> Array:
        return share * height + deviations * deviation

    is_peak = height > _HINT * deviation
    is_spike = (
        (height > _SPIKE_DEVIATIONS * deviation + _SPIKE_COUNTS * pilot.count / pilot.scale[top])
        & (rims < allowed(*_RIM))
        & (excess.min(axis=1) > -allowed(*_DIP))
        & (np.abs(flanks[:, :3].mean(axis=1)) < allowed(*_FLANK))
        & (np.abs(flanks[:, 3:].mean(axis=1)) < allowed(*_FLANK))
    )
    # Channels that the spike did not touch keep their own noise.
    return channels, np.where(excess > 2 * deviation[:, None], excess, 0), is_spike, is_peak


def recurring(peaks: Peaks, positions: Array, n_channels: int) -> Array:
    """Which peaks are spectral lines: seen again next door, or too often, or as a doublet."""
    if not len(peaks.rows):
        return np.zeros(0, bool)
    candidate = peaks.excess.any(axis=1)
    neighbours = spatial.cKDTree(positions).query(positions[peaks.rows], k=min(9, len(positions)))[1]
    stride = n_channels + 64
    keys = peaks.rows * stride + peaks.channels
    nearby = (neighbours[:, 1:] * stride + peaks.channels[:, None])[..., None] + np.arange(-1, 2)
    next_door = _highest(peaks, keys, nearby).max(axis=(1, 2)) > _NEXT_DOOR_SHARE * peaks.heights

    tally = np.bincount(peaks.channels[candidate], minlength=n_channels)
    others = np.convolve(tally, np.ones(3), mode="same")[peaks.channels] - 1
    by_chance = 3 * np.maximum(candidate.sum() - others - 1, 1) / n_channels
    too_often = (others > 0) & (
        special.gammainc(np.maximum(others, 1), by_chance) < _FALSE_LINES / max(candidate.sum(), 1)
    )

    partners = np.r_[1 - _DOUBLET_REACH : -_REACH, _REACH + 1 : _DOUBLET_REACH]
    doublet = _highest(peaks, keys, keys[:, None] + partners).max(axis=1) > _DOUBLET_SHARE * peaks.heights
    return next_door | too_often | doublet


def _highest(peaks: Peaks, keys: Array, sought: Array) -> Array:
    """The height of the peak at each sought key; 0 where there is none. `keys` are sorted."""
    found = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
    return np.where(keys[found] == sought, peaks.heights[found], 0)
