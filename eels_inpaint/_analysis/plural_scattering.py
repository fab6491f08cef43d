"""Plural scattering follows Poisson's law, so a low-loss spectrum is the exponential of single scattering."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from .._reconstruction.cube import LinearFunctional
from .._reconstruction.instrument.zero_loss import Peak, first_peak
from .._utils.types import Array

USUAL_THICKNESS = 0.4  # t/λ, where no low loss tells it
ASSUMED_THICKNESS, ASSUMED_SPREAD = 0.55, 0.4  # the median and the spread of ten real low losses
_LAST_END = 6  # widths of the peak, if no minimum comes sooner
_LEAST_REACH = 8.0  # eV, over which that minimum is sought
_FINEST_STEP, _MOST_STEPS = 0.25, 1000
_TAIL_EXPONENT = 3.0
_LAST_SHARE = 0.1  # of the range, to which the tail is joined
_USUAL_PLASMON, _USUAL_WIDTH, _USUAL_RANGE = 23.0, 14.0, 300.0  # eV


class SingleScattering(NamedTuple):
    """The chance of one loss in each step of energy, from no loss up. Then it falls as a power law."""

    chances: Array
    step: float  # eV
    is_assumed: bool = False

    @classmethod
    def of(cls, losses: Array, spectrum: Array, log_ratio: float) -> "SingleScattering":
        """From a low-loss spectrum, for a sample of nearly its thickness, that has this `log_ratio`.

        Each loss depends only on smaller ones, so the range may end early.
        """
        peak, channel = first_peak(spectrum), float(losses[1] - losses[0])
        if peak is None:
            return cls(np.zeros(2), channel)
        end = elastic_end(spectrum, peak, channel)
        step = max(channel, _FINEST_STEP, losses[-1] / _MOST_STEPS)
        inelastic = spectrum * (np.arange(len(spectrum)) > end) / spectrum[: end + 1].sum()
        count = max(int(losses[-1] / step), 2)
        plural = np.r_[1, _rebinned(inelastic, losses, step, count)[1:]]
        # With p = exp(s) as power series, p' = s' p.
        orders = np.arange(count)
        chances = signal.lfilter([1], plural, orders * plural) / np.maximum(orders, 1)
        measured = np.log1p(max(inelastic.sum(), 1e-6))
        if (
            not np.abs(chances).sum() < 2 * measured + 0.3
        ):  # it is too thick to be undone, or not Poisson's law
            return cls(_rebinned(cls.usual(log_ratio).chances, np.arange(_USUAL_RANGE), step, count), step)
        return cls(chances * np.clip(log_ratio / measured, 0.5, 2), step)

    @classmethod
    def usual(cls, thickness: float) -> "SingleScattering":
        """Of the plasmon of a usual solid, by Drude's model."""
        losses = np.arange(_USUAL_RANGE)
        chances = losses / ((losses**2 - _USUAL_PLASMON**2) ** 2 + (losses * _USUAL_WIDTH) ** 2)
        return cls(thickness * chances / chances.sum(), 1.0)

    @property
    def thickness(self) -> float:
        return float(self.chances.sum()) + self.beyond

    @property
    def beyond(self) -> float:
        """The part of the thickness that lies past the range."""
        count = len(self.chances)
        last = np.arange(min(int((1 - _LAST_SHARE) * count), count - 1), count)
        level = np.mean(self.chances[last] * (last / count) ** _TAIL_EXPONENT)
        return max(float(level), 0) * count / (_TAIL_EXPONENT - 1)

    def kernel(self, step: float, count: int, power: float) -> Array:
        """On steps of `step` eV, what spreads an edge for a `power` of 1, and what undoes that for -1."""
        chances = _rebinned(self.chances, self.step * np.arange(len(self.chances)), step, count)
        end = self.step * (len(self.chances) - 0.5)
        sides = np.maximum((np.arange(count + 1) - 0.5) * step / end, 1)
        chances -= self.beyond * np.diff(sides ** (1 - _TAIL_EXPONENT))
        size = fft.next_fast_len(4 * count + int(400 / step))
        return fft.irfft(np.exp(power * (fft.rfft(chances, size) - self.thickness)), size)[:count]


class Spectrum(NamedTuple):
    counts: Array
    scattering: SingleScattering | None


@dataclass(frozen=True)
class PluralScattering:
    """Each pixel's plural scattering, as a mixture of that at a few thicknesses."""

    nodes: tuple[SingleScattering | None, ...]
    mixing: Array  # (pixels, nodes)

    @classmethod
    def none(cls, pixels: int) -> "PluralScattering":
        return cls((None,), np.ones((pixels, 1)))

    @classmethod
    def assumed(cls, pixels: int) -> "PluralScattering":
        usual = SingleScattering.usual(ASSUMED_THICKNESS)._replace(is_assumed=True)
        return cls((usual,), np.ones((pixels, 1)))

    def mixture(self, weights: Array, slopes: Array) -> LinearFunctional:
        """A function of some sums, by its slopes. `weights` has the sums' at each thickness."""
        mixing = self.mixing[:, :, None] * np.atleast_2d(slopes)[:, None]
        return LinearFunctional(weights.reshape(-1, weights.shape[2]), mixing.reshape(len(mixing), -1))

    def spectrum(self, counts: Array, shares: Array) -> Spectrum:
        """A region's, given its mean counts."""
        known = [node for node in self.nodes if node is not None]
        if not known:
            return Spectrum(counts, None)
        chances = shares @ self.mixing @ np.array([node.chances for node in known])
        return Spectrum(counts, known[0]._replace(chances=chances))


def elastic_end(spectrum: Array, peak: Peak, step: float) -> int:
    """The last channel of the peak: the first minimum after it."""
    smooth = ndimage.gaussian_filter1d(spectrum, max(peak.width / 8, 0.3), mode="nearest")
    tail = smooth[peak.top : peak.top + int(max(_LAST_END * peak.width, _LEAST_REACH / step)) + 2]
    lowest = tail <= ndimage.minimum_filter1d(tail, 2 * max(peak.width // 2, 1) + 1, mode="nearest")
    lowest &= tail < tail.max() / 2
    return peak.top + int(lowest.argmax() if lowest.any() else tail.argmin())


def _rebinned(counts: Array, centres: Array, step: float, count: int) -> Array:
    half = (centres[1] - centres[0]) / 2
    sides = np.append(centres - half, centres[-1] + half)
    return np.diff(np.interp((np.arange(count + 1) - 0.5) * step, sides, np.append(0, np.cumsum(counts))))


def convolved(rows: Array, kernel: Array | None) -> Array:
    """Each channel takes from those before it."""
    if kernel is None:
        return rows
    return signal.fftconvolve(rows, kernel[None, : rows.shape[1]], axes=1)[:, : rows.shape[1]]
