"""Plural scattering: an electron that ionises an atom may also lose energy to plasmons, more than once.

The losses are independent, so their number follows Poisson's law. Let s(E) be the single-scattering
distribution, whose area is the relative thickness t/λ. With capitals for Fourier transforms, a low-loss
spectrum of unit area is

    J = Z exp(S - t/λ),

where z(E) is the zero-loss peak. A core-loss edge is convolved with the kernel exp(S - t/λ), which has unit
area, and the kernel exp(t/λ - S) undoes that. This is the basis of the Fourier-log and Fourier-ratio methods
(Egerton, Electron Energy-Loss Spectroscopy in the Electron Microscope, chapter 4).

Here the zero-loss peak is taken as a delta function, so that the kernels neither sharpen nor blur an edge.
Past the end of the low-loss spectrum, s(E) is continued as a power law.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from .._reconstruction.cube import LinearFunctional
from .._reconstruction.instrument.zero_loss import Peak, first_peak
from .._utils.types import Array

#: The t/λ with which the shapes of edges are drawn where no low loss tells it.
USUAL_THICKNESS = 0.4
#: The median of t/λ over ten real low-loss spectra, and their spread.
ASSUMED_THICKNESS = 0.55
ASSUMED_SPREAD = 0.4

# The end of the zero-loss peak is sought over this many of its widths, or this many eV if that is more.
_SEARCH_WIDTHS = 6
_SEARCH_ENERGY = 8.0
# s(E) is kept on steps of at least this many eV, and on at most this many steps. Plasmons need no more.
_FINEST_STEP = 0.25
_MOST_STEPS = 1000
#: The tail of s(E) falls as E^-3, as that of a plasmon does in the Drude model.
_TAIL_EXPONENT = 3.0
#: The tail is joined to this last fraction of the range.
_JOINING_FRACTION = 0.1
# The plasmon of a typical solid, in eV: its energy, its width, and the range over which it is tabulated.
_USUAL_PLASMON = 23.0
_USUAL_WIDTH = 14.0
_USUAL_RANGE = 300.0
#: The Fourier transforms are padded by this many eV at least, so that no plural loss wraps around.
_PADDING = 400.0


class SingleScattering(NamedTuple):
    """The single-scattering distribution s(E)."""

    probabilities: Array  #: (steps,) the mean number of losses in each step of energy, from 0 eV up
    step: float  #: in eV
    is_assumed: bool = False  #: whether it stands in for a low loss that was not measured

    @classmethod
    def of(cls, losses: Array, spectrum: Array, log_ratio: float) -> "SingleScattering":
        """Extract s(E) from a low-loss spectrum, and scale it to a nearby `log_ratio`.

        `losses` are the energies of the channels in eV from the zero-loss peak. The logarithm is taken as
        that of a power series, in which each loss depends only on smaller ones. So, unlike the Fourier-log
        method, it needs no spectrum that falls to zero at its end.
        """
        channel_width = float(losses[1] - losses[0])
        peak = first_peak(spectrum)
        if peak is None:
            return cls(np.zeros(2), channel_width)
        end = elastic_end(spectrum, peak, channel_width)
        inelastic = np.where(np.arange(len(spectrum)) > end, spectrum, 0) / spectrum[: end + 1].sum()
        step = max(channel_width, _FINEST_STEP, losses[-1] / _MOST_STEPS)
        count = max(int(losses[-1] / step), 2)
        plural = _rebin(inelastic, losses, step, count)
        plural[0] = 1  # the zero-loss peak
        single = _log_of_series(plural)

        # A valid s(E) is not negative, so its absolute area is the log-ratio. One that oscillates to over
        # twice that comes from a sample that is too thick to be undone, or that breaks Poisson's law.
        measured_log_ratio = np.log1p(max(inelastic.sum(), 1e-6))
        if not np.abs(single).sum() < 2 * measured_log_ratio + 0.3:
            return cls(_rebin(cls.usual(log_ratio).probabilities, np.arange(_USUAL_RANGE), step, count), step)
        return cls(single * np.clip(log_ratio / measured_log_ratio, 0.5, 2), step)

    @classmethod
    def usual(cls, thickness: float) -> "SingleScattering":
        """The Drude plasmon of a typical solid, at this t/λ."""
        losses = np.arange(_USUAL_RANGE)
        drude = losses / ((losses**2 - _USUAL_PLASMON**2) ** 2 + (losses * _USUAL_WIDTH) ** 2)
        return cls(thickness * drude / drude.sum(), 1.0)

    @property
    def thickness(self) -> float:
        """t/λ, which is the area of s(E) with its tail."""
        return float(self.probabilities.sum()) + self.beyond

    @property
    def beyond(self) -> float:
        """The part of t/λ that lies in the tail, past the range."""
        count = len(self.probabilities)
        last_steps = np.arange(min(int((1 - _JOINING_FRACTION) * count), count - 1), count)
        level_at_end = np.mean(self.probabilities[last_steps] * (last_steps / count) ** _TAIL_EXPONENT)
        return max(float(level_at_end), 0) * count / (_TAIL_EXPONENT - 1)

    def on_channels(self, step: float, count: int) -> Array:
        """(count,) s(E) with its tail, on steps of `step` eV from 0 eV up."""
        in_range = _rebin(self.probabilities, self.step * np.arange(len(self.probabilities)), step, count)
        end = self.step * (len(self.probabilities) - 0.5)
        sides = np.maximum((np.arange(count + 1) - 0.5) * step / end, 1)
        return in_range - self.beyond * np.diff(sides ** (1 - _TAIL_EXPONENT))

    def kernel(self, step: float, count: int, power: float) -> Array:
        """(count,) exp(power (S - t/λ)) on steps of `step` eV. A `power` of 1 spreads, and -1 undoes that."""
        size = fft.next_fast_len(4 * count + int(_PADDING / step))
        transform = fft.rfft(self.on_channels(step, count), size)
        return fft.irfft(np.exp(power * (transform - self.thickness)), size)[:count]


class Spectrum(NamedTuple):
    """A region's mean spectrum, with the plural scattering that it has undergone, if that is known."""

    counts: Array
    scattering: SingleScattering | None


@dataclass(frozen=True)
class PluralScattering:
    """The plural scattering of every pixel, interpolated between that at a few thicknesses, the nodes."""

    nodes: tuple[SingleScattering | None, ...]  #: a single None stands for no plural scattering
    mixing: Array  #: (pixels, nodes) the interpolation weights

    @classmethod
    def none(cls, pixels: int) -> "PluralScattering":
        """No plural scattering in any pixel."""
        return cls((None,), np.ones((pixels, 1)))

    @classmethod
    def assumed(cls, pixels: int) -> "PluralScattering":
        """The plural scattering of a typical sample in every pixel."""
        usual = SingleScattering.usual(ASSUMED_THICKNESS)._replace(is_assumed=True)
        return cls((usual,), np.ones((pixels, 1)))

    def mixture(self, weights: Array, jacobian: Array) -> LinearFunctional:
        """Linearise a function of some weighted sums, whose weights depend on the thickness.

        `weights` is (nodes, sums, channels). `jacobian` is (pixels, sums) or (sums,): the derivatives of the
        function with respect to the sums.
        """
        mixing = self.mixing[:, :, None] * np.atleast_2d(jacobian)[:, None]
        return LinearFunctional(weights.reshape(-1, weights.shape[2]), mixing.reshape(len(mixing), -1))

    def mean_scattering(self, region: Array) -> SingleScattering | None:
        """The mean s(E) over a region, whose (pixels,) weights sum to one."""
        known = [node for node in self.nodes if node is not None]
        if not known:
            return None
        return known[0]._replace(
            probabilities=region @ self.mixing @ np.array([node.probabilities for node in known])
        )

    def of_mean_spectrum(self, weights: Array) -> "PluralScattering":
        """The plural scattering of one pixel whose kernel is the mean of all, with these (pixels,) weights.

        Where the thickness varies, the mean spectrum has more double losses than the mean s(E) would give.
        """
        known = [node for node in self.nodes if node is not None]
        kernel = (
            weights
            @ self.mixing
            @ np.array([node.kernel(node.step, len(node.probabilities), 1) for node in known])
        )
        effective = known[0]._replace(probabilities=_log_of_series(kernel / kernel[0]))
        return PluralScattering((effective,), np.ones((1, 1)))

    def spectrum(self, counts: Array, region: Array) -> Spectrum:
        """Pair the mean spectrum of a region with its mean s(E)."""
        return Spectrum(counts, self.mean_scattering(region))


def elastic_end(spectrum: Array, peak: Peak, step: float) -> int:
    """The last channel of the zero-loss peak: the first minimum after it. `step` is in eV."""
    smooth = ndimage.gaussian_filter1d(spectrum, max(peak.width / 8, 0.3), mode="nearest")
    searched = int(max(_SEARCH_WIDTHS * peak.width, _SEARCH_ENERGY / step)) + 2
    tail = smooth[peak.top : peak.top + searched]
    neighbourhood = 2 * max(peak.width // 2, 1) + 1
    is_minimum = tail <= ndimage.minimum_filter1d(tail, neighbourhood, mode="nearest")
    is_minimum &= tail < tail.max() / 2  # a dip in a clipped top is not the end
    return peak.top + int(is_minimum.argmax() if is_minimum.any() else tail.argmin())


def convolve_causally(spectra: Array, kernel: Array | None) -> Array:
    """Convolve (spectra, channels) with a kernel that starts at no loss. None leaves them as they are."""
    if kernel is None:
        return spectra
    channels = spectra.shape[1]
    return signal.fftconvolve(spectra, kernel[None, :channels], axes=1)[:, :channels]


def _log_of_series(series: Array) -> Array:
    """The logarithm s of a power series p that starts with 1, from p' = s' p by a recursive filter."""
    orders = np.arange(len(series))
    return signal.lfilter([1], series, orders * series) / np.maximum(orders, 1)


def _rebin(counts: Array, centres: Array, step: float, count: int) -> Array:
    """Move counts from even bins at `centres` to `count` bins centred on 0, `step`, 2 `step` and so on."""
    half_bin = (centres[1] - centres[0]) / 2
    old_sides = np.append(centres - half_bin, centres[-1] + half_bin)
    new_sides = (np.arange(count + 1) - 0.5) * step
    return np.diff(np.interp(new_sides, old_sides, np.append(0, np.cumsum(counts))))
