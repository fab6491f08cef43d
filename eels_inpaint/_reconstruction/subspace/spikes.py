"""X-ray spikes, which are narrow, positive, and alone at their energy.

A spike is sought in the residual r = (I − BᵀB) w that the rough components B leave of a whitened spectrum w.
The components follow a spike in part, so its true excess e over a window W of five channels is found by
fitting the spectrum without that window. These are the deleted residuals of regression:

    e = (I − B_Wᵀ B_W)⁻¹ r_W.

`find_peaks` judges one spectrum at a time, by the height and the shape of e. A sharp white line in a small
particle passes that test too. `find_recurring` therefore acquits the peaks that chance would not put where
they are: those that are seen again next door, too often in one channel, or as a doublet.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial, special

from ..._utils.types import Array
from .noise import NoiseModel

# A spike covers at most this many channels on each side of its top. The three beyond are its flanks.
_HALF_WIDTH = 2
_WINDOW = np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1)
_RIGHT_FLANK = _HALF_WIDTH + np.arange(1, 4)
_LEFT_FLANK = -_RIGHT_FLANK[::-1]
# Spikes are rare, so a spectrum with more has some other fault.
_MOST_PER_SPECTRUM = 4

# A peak is noted from this many standard deviations, which one normal value in 300,000 passes. It may then
# vouch for the same peak next door.
_PEAK_STDS = 4.5
# A spike needs this many standard deviations (one normal value in 10¹²), plus this many single counts, since
# the tail of counting noise is longer.
_SPIKE_STDS = 7
_SPIKE_COUNTS = 6
# The 99.9th percentile of a normal distribution. If the residuals' is higher, all limits rise in proportion.
_NORMAL_TAIL = 3.1
# Channels of a spike's window below this many standard deviations are not mended, and keep their noise.
_TOUCHED_STDS = 2


class _Tolerance(NamedTuple):
    """How far a spike may depart from its ideal shape."""

    of_height: float
    stds: float


# A spike falls off within its window, has no dip, and stands on flat flanks. Looser limits would take more
# real lines for spikes, and tighter ones would leave in spikes that the detector has blurred.
_RIM = _Tolerance(0.3, 1)
_DIP = _Tolerance(0.1, 4)
_FLANK = _Tolerance(0.04, 2.5)

# The probability that spikes alone meet in some channel often enough to pass for a line.
_FALSE_LINE_RATE = 0.01
# The spectra that count as next door, as the eight pixels about one in a full scan.
_NEXT_DOOR = 8
# The farthest partner of a doublet, in channels. It covers the usual L2,3 and M4,5 splittings.
_DOUBLET_SPLITTING = 25
# A peak vouches for another only if it has this fraction of its height, or noise would shield tall spikes.
_NEXT_DOOR_FRACTION = 0.1
_DOUBLET_FRACTION = 0.2


class Peaks(NamedTuple):
    """Narrow peaks in the residuals, sorted by their spectrum and then by their channel."""

    rows: Array  # (peaks,) the spectrum of each
    channels: Array  # (peaks,) the channel of its top
    excess: Array  # (peaks, window) what to subtract; all zero for a peak that does not look like a spike
    heights: Array  # (peaks,) in whitened units, even after `scaled`

    def select(self, keep: Array) -> "Peaks":
        """Keep the peaks at these indices, or where these booleans are True."""
        return Peaks(*(field[keep] for field in self))

    def scaled(self, scale: Array) -> "Peaks":
        """Convert the excess from whitened units to the data's, given each channel's `scale`."""
        return self._replace(excess=self.excess * scale.take(self.channels[:, None] + _WINDOW, mode="clip"))

    def subtract_from(self, block: Array, rows: Array) -> None:
        """Subtract the excess, in place, from a block that holds the spectra `rows` in the same units."""
        inside = self.select(np.isin(self.rows, rows))
        channels = np.clip(inside.channels[:, None] + _WINDOW, 0, block.shape[1] - 1)
        np.subtract.at(block, (np.searchsorted(rows, inside.rows)[:, None], channels), inside.excess)


def no_peaks() -> Peaks:
    """An empty list of peaks."""
    return Peaks(np.empty(0, int), np.empty(0, int), np.empty((0, len(_WINDOW))), np.empty(0))


def join_peaks(parts: list[Peaks]) -> Peaks:
    """Merge several lists of peaks into one sorted list."""
    peaks = Peaks(*(np.concatenate(pieces) for pieces in zip(*parts, strict=True)))
    return peaks.select(np.lexsort((peaks.channels, peaks.rows)))


def find_peaks(white: Array, residuals: Array, noise: NoiseModel) -> Peaks:
    """Find the peaks in whitened (spectra, channels), given what the rough components leave of them.

    The highest peak of a spectrum is judged first. If it is a spike, it is taken out and the next is judged.
    """
    tail_factor = max(1.0, noise.tail / _NORMAL_TAIL)
    rows = np.flatnonzero(residuals.max(axis=1) > _PEAK_STDS * tail_factor * np.sqrt(noise.level(white)))
    spectra = white[rows]
    leverage = np.sum(noise.basis**2, axis=0)
    found = [no_peaks()]
    for _ in range(_MOST_PER_SPECTRUM):
        if not len(rows):
            break
        tops = np.argmax(_remove_components(spectra, noise.basis), axis=1)
        windows, excess, is_spike, is_peak = _judge_peaks(spectra, tops, noise, tail_factor)
        # Where the components hang on the window itself, as at a zero-loss peak, they cannot predict it.
        is_spike &= leverage[windows].sum(axis=1) < 1
        peaks = Peaks(rows, tops, np.where(is_spike[:, None], excess, 0), excess[:, _HALF_WIDTH])
        found.append(peaks.select(is_peak))
        np.subtract.at(spectra, (np.arange(len(rows))[:, None], windows), excess)
        rows = rows[is_spike]
        spectra = spectra[is_spike]
    return join_peaks(found)


def _remove_components(spectra: Array, basis: Array) -> Array:
    return spectra - (spectra @ basis.T) @ basis


def _judge_peaks(
    spectra: Array, tops: Array, noise: NoiseModel, tail_factor: float
) -> tuple[Array, Array, Array, Array]:
    """Refit each spectrum without the window about its channel in `tops`, and judge what stands there.

    Returns the windows' channels and the excess in them, both (spectra, window). Then follow whether each
    has the height and shape of a spike, and whether it is a peak at all.
    """
    each = np.arange(len(tops))[:, None]
    last = spectra.shape[1] - 1
    windows = np.clip(tops[:, None] + _WINDOW, 0, last)
    # At the ends of the spectrum, a part of the window does not exist.
    exists = windows == tops[:, None] + _WINDOW
    window_basis = np.where(exists[..., None], noise.basis.T[windows], 0)
    window_residuals = np.where(exists, _remove_components(spectra, noise.basis)[each, windows], 0)
    one_minus_leverage = (1 + 1e-9) * np.eye(len(_WINDOW)) - window_basis @ window_basis.transpose(0, 2, 1)
    excess = np.linalg.solve(one_minus_leverage, window_residuals[..., None])[..., 0]
    mended = spectra.copy()
    np.subtract.at(mended, (each, windows), excess)
    residuals = _remove_components(mended, noise.basis)

    level = noise.level(mended)
    if noise.level_slope.any():
        # Under counting noise, a line that is brighter here than in the mean is noisier in proportion.
        mean_height = np.maximum(noise.mean[tops] / noise.scale[tops], 1.0)
        level = np.maximum(level, 1 + mended[each[:, 0], tops] / mean_height)
    std = tail_factor * np.sqrt(level)
    height = excess[:, _HALF_WIDTH]

    def limit(tolerance: _Tolerance) -> Array:
        return tolerance.of_height * height + tolerance.stds * std

    def is_flat(flank: Array) -> Array:
        flank_mean = residuals[each, np.clip(tops[:, None] + flank, 0, last)].mean(axis=1)
        return np.abs(flank_mean) < limit(_FLANK)

    is_tall = height > _SPIKE_STDS * std + _SPIKE_COUNTS * noise.count / noise.scale[tops]
    falls_off = np.minimum(excess[:, 0], excess[:, -1]) < limit(_RIM)
    has_no_dip = excess.min(axis=1) > -limit(_DIP)
    is_spike = is_tall & falls_off & has_no_dip & is_flat(_LEFT_FLANK) & is_flat(_RIGHT_FLANK)
    touched_excess = np.where(excess > _TOUCHED_STDS * std[:, None], excess, 0)
    return windows, touched_excess, is_spike, height > _PEAK_STDS * std


def find_recurring(peaks: Peaks, positions: Array, n_channels: int) -> Array:
    """Whether each peak is a spectral line. `positions` (spectra, 2) says where the spectra were measured."""
    if not len(peaks.rows):
        return np.zeros(0, bool)
    # One sorted key for spectrum and channel. The spare channels keep a search within its spectrum.
    stride = n_channels + 2 * _DOUBLET_SPLITTING
    keys = peaks.rows * stride + peaks.channels

    def height_at(sought: Array) -> Array:
        index = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
        return np.where(keys[index] == sought, peaks.heights[index], 0)

    nearest = spatial.cKDTree(positions).query(positions[peaks.rows], k=min(1 + _NEXT_DOOR, len(positions)))[
        1
    ]
    same_channel = nearest[:, 1:] * stride + peaks.channels[:, None]
    next_door_height = height_at(same_channel[..., None] + np.arange(-1, 2)).max(axis=(1, 2))
    is_next_door = next_door_height > _NEXT_DOOR_FRACTION * peaks.heights

    splittings = np.arange(_HALF_WIDTH + 1, _DOUBLET_SPLITTING)
    partner_height = height_at(keys[:, None] + np.r_[-splittings, splittings]).max(axis=1)
    is_doublet = partner_height > _DOUBLET_FRACTION * peaks.heights

    return is_next_door | is_doublet | _are_too_frequent(peaks, n_channels)


def _are_too_frequent(peaks: Peaks, n_channels: int) -> Array:
    """Whether more candidates lie within a channel of each peak than spikes at random energies would give.

    It is a Poisson test, with Bonferroni's correction for the number of candidates.
    """
    is_candidate = peaks.excess.any(axis=1)
    n_candidates = is_candidate.sum()
    per_channel = np.bincount(peaks.channels[is_candidate], minlength=n_channels)
    others_here = np.convolve(per_channel, np.ones(3), mode="same")[peaks.channels] - 1
    expected = 3 * np.maximum(n_candidates - others_here - 1, 1) / n_channels
    # The regularised incomplete gamma function is the probability of at least so many Poisson events.
    p_value = special.gammainc(np.maximum(others_here, 1), expected)
    return (others_here > 0) & (p_value < _FALSE_LINE_RATE / max(n_candidates, 1))
