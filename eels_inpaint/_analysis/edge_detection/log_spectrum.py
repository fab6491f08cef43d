"""A spectrum without edges, as a Gaussian process against which any shape can be tested.

The channels are binned, and y is the logarithm of the counts. The null model is y ~ N(0, C), with

    y(E) = a + b ln E + bending(ln E) + plasmon multiples(E) + gain ripple(E) + noise.

a and b are a free power law. The bending is an integrated random walk, the prior of a cubic smoothing spline.
With C = L Lᵀ, the whitened spectrum z = L⁻¹ y holds each bin's innovation: what it has over the prediction
from the earlier bins, in standard deviations.

A shape s is tested by the matched filter, z · L⁻¹s / |L⁻¹s|, which is standard normal under the null model.
A feature that is known to be there is allowed for by adding its shapes to C.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, ndimage

from ..._utils.types import TINY, Array

# Bins are this fraction of their energy wide, within limits. Narrower ones would resolve white lines better,
# but the time grows with the cube of their number.
_BIN_FRACTION = 0.0025
_BIN_WIDTHS = (1.0, 2.5)  # eV

# The priors. A wider one raises fewer false alarms, and misses more edges that rise slowly.
_POWER_LAW_VARIANCE = 400  # of a and b, which is so large as to leave them free
_BENDING_STD = 0.5  # of the change of the exponent, while the energy grows by a factor e
_PLASMON_STD = 0.2  # the relative height of the plasmons' multiples at 50 eV. It falls as E⁻⁴
_PLASMON_LENGTH = 5.0  # eV
_RIPPLE_LENGTH = 10.0  # eV
_PATTERN_STDS = (0.001, 0.02)  # the least and the most of a detector's pattern, as fractions of the counts

_NORMAL_QUARTILE = 0.6745  # the median of |x| for a standard normal x


@dataclass(frozen=True)
class LogSpectrum:
    """The binned logarithm y of one spectrum, with its covariance C under the null model."""

    energies: Array  # (bins,) in eV
    values: Array  # (bins,)
    covariance: Array  # (bins, bins)

    @classmethod
    def of(cls, energies: Array, counts: Array, noise: Array) -> "LogSpectrum":
        """From evenly spaced channels. `noise` is each channel's standard deviation."""
        starts = bin_starts(energies)
        sizes = np.diff(starts, append=len(energies))
        energies = np.add.reduceat(energies, starts) / sizes
        counts = np.add.reduceat(counts, starts) / sizes
        noise = np.sqrt(np.add.reduceat(noise**2, starts)) / sizes
        counts = _make_positive(counts, noise)
        values = np.log(counts)
        relative_noise = noise / ndimage.median_filter(counts, 9)
        return cls(energies, values, _null_covariance(energies, values, relative_noise))

    def part(self, bins: slice) -> "LogSpectrum":
        return LogSpectrum(self.energies[bins], self.values[bins], self.covariance[bins, bins])

    def allowing_for(self, shapes: Sequence[Array] = (), noise: Array | float = 0.0) -> "LogSpectrum":
        """Widen the null model by a standard normal multiple of every row in `shapes`, and by more noise."""
        rows = np.vstack([np.empty((0, len(self.values))), *shapes])
        covariance = self.covariance + rows.T @ rows if len(rows) else self.covariance.copy()
        covariance[np.diag_indices_from(covariance)] += noise**2
        return replace(self, covariance=covariance)

    @cached_property
    def _cholesky(self) -> Array:
        return linalg.cholesky(self.covariance, lower=True, check_finite=False)

    @cached_property
    def _whitening(self) -> Array:
        return linalg.lapack.dtrtri(self._cholesky, lower=True)[0]

    @cached_property
    def _innovations(self) -> Array:
        return self._whitening @ self.values

    def matched_filter(self, shapes: Array) -> tuple[Array, Array]:
        """The z-score of each row of `shapes`, and the z-score that it would have at a height of one."""
        return self._score_whitened(shapes @ self._whitening.T)

    def _score_whitened(self, whitened: Array) -> tuple[Array, Array]:
        lengths = np.sqrt(np.einsum("ij,ij->i", whitened, whitened)) + 1e-12
        return whitened @ self._innovations / lengths, lengths

    def scan_for_rises(self) -> Array:
        """(bins,) the best z-score of three rough shapes that start at each bin.

        They are a step, a line of 4 bins on a step of a fifth of its height, and a ramp over 31 bins.
        """
        steps = np.cumsum(self._whitening.T[::-1], axis=0)[::-1]  # row i is the whitened step at bin i
        lines = steps.copy()
        lines[:-4] -= 0.8 * steps[4:]
        ramps = np.cumsum(steps[::-1], axis=0)[::-1]
        ramps[:-31] = ramps[:-31] - ramps[31:]
        return np.max([self._score_whitened(whitened)[0] for whitened in (steps, lines, ramps)], axis=0)

    def log_bayes_factor(self, shapes: Array) -> float:
        """The evidence that y holds a standard normal multiple of each row of `shapes`, against the null."""
        whitened = shapes @ self._whitening.T
        precision = whitened @ whitened.T + np.eye(len(whitened))
        scores = whitened @ self._innovations
        return float(scores @ np.linalg.solve(precision, scores) - np.linalg.slogdet(precision)[1]) / 2

    def fit_heights(self, shapes: Array) -> Array:
        """The heights of the rows of `shapes`, fitted together by generalised least squares."""
        columns = np.vstack([shapes, self.values]).T
        whitened = linalg.solve_triangular(self._cholesky, columns, lower=True, check_finite=False)
        return np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0]

    def excess_past(self, energy: float) -> Array:
        """(bins,) how far y lies above its prediction from the bins before `energy`, less one σ of that."""
        first = self._first_predicted_bin(energy)
        later_columns = self._cholesky[:, first:]
        excess = later_columns @ self._innovations[first:]
        return np.maximum(excess - np.linalg.norm(later_columns, axis=1), 0)

    def excess_z(self, background_end: float, onset: float, widths: Sequence[float]) -> Array:
        """The z-score of y's sum over its prediction from the bins before `background_end`, for each window.

        The windows start at `onset`, are `widths` eV wide, and have at least two bins.
        """
        first = self._first_predicted_bin(background_end)
        start = min(int(np.searchsorted(self.energies, onset)), len(self.energies) - 1)
        stops = np.maximum(np.searchsorted(self.energies, onset + np.array(widths)), start + 2)
        sums = np.array([self._cholesky[start:stop, first:].sum(axis=0) for stop in stops])
        return sums @ self._innovations[first:] / (np.linalg.norm(sums, axis=1) + TINY)

    def _first_predicted_bin(self, energy: float) -> int:
        return max(int(np.searchsorted(self.energies, energy)), 3)  # a power law needs a few bins

    def jumps(self, least_z: float) -> Array:
        """(bins,) how far y lies above its prediction from the earlier bins; 0 if under `least_z` σ."""
        return np.where(self._innovations > least_z, self._innovations * self._cholesky.diagonal(), 0)


def bin_starts(energies: Array) -> Array:
    """The first channel of each bin."""
    step = energies[1] - energies[0]
    widths = np.maximum(np.round(np.clip(_BIN_FRACTION * energies, *_BIN_WIDTHS) / step), 1).astype(int)
    starts = []
    channel = 0
    while channel < len(energies):
        starts.append(channel)
        channel += widths[channel]
    return np.array(starts)


def _make_positive(counts: Array, noise: Array) -> Array:
    """Counts whose logarithm does not blow up the noise.

    Counts that come near zero, as after a background was removed, get a flat one of their mean size.
    A single low bin is raised to a fifth of its neighbours.
    """
    lowest = np.min(ndimage.uniform_filter1d(counts - 5 * noise, 5))
    starts_near_zero = counts[:5].min() < 0.1 * np.median(counts)
    if lowest <= 0 or starts_near_zero:
        counts = counts + (np.abs(counts).mean() - lowest)
    return np.maximum(counts, 0.2 * ndimage.median_filter(counts, 9))


def _null_covariance(energies: Array, values: Array, noise: Array) -> Array:
    """C, with the sizes of the noise and of the ripple measured on the spectrum itself."""
    # A dark or gain reference leaves a pattern that is alike in all pixels, and so is not in `noise`.
    roughness = ndimage.median_filter(_second_differences(values, lag=2), 41, mode="reflect")
    white_std = np.clip(roughness, noise, np.hypot(noise, _PATTERN_STDS[1]))

    # The ripple is what remains rough after a mean over half its length, beyond the white noise's part.
    span = max(round(_RIPPLE_LENGTH / np.median(np.diff(energies)) / 2), 2)
    span = min(span, (len(values) - 1) // 2)  # a second difference needs twice its lag
    smoothed = ndimage.uniform_filter1d(values, span, mode="nearest")
    ripple_variance = np.median(_second_differences(smoothed, span)) ** 2 - np.median(white_std) ** 2 / span
    ripple_variance = np.clip(ripple_variance, *np.square(_PATTERN_STDS))

    background, unit_ripple = _prior_covariances(tuple(energies))
    # Second differences see only part of a correlated ripple's variance, so that is doubled.
    covariance = background + 2 * ripple_variance * unit_ripple
    covariance[np.diag_indices_from(covariance)] += white_std**2
    return covariance


@lru_cache(maxsize=1)  # all regions of a map share their bins
def _prior_covariances(bin_energies: tuple[float, ...]) -> tuple[Array, Array]:
    """The covariance of the background, and that of a ripple of unit variance."""
    energies = np.array(bin_energies)
    logs = np.log(energies / energies[0])
    distances = np.abs(np.subtract.outer(energies, energies))
    power_law = _POWER_LAW_VARIANCE * (1 + np.outer(logs, logs))
    earlier = np.minimum.outer(logs, logs)
    later = np.maximum.outer(logs, logs)
    bending = _BENDING_STD**2 * earlier**2 * (later / 2 - earlier / 6)
    # The exponents are capped since subnormal numbers would slow down the linear algebra.
    heights = _PLASMON_STD * (50 / energies) ** 4
    plasmons = np.outer(heights, heights) * np.exp(-0.5 * np.minimum(distances / _PLASMON_LENGTH, 7) ** 2)
    unit_ripple = np.exp(-np.minimum(distances / _RIPPLE_LENGTH, 50))
    return power_law + bending + plasmons, unit_ripple


def _second_differences(values: Array, lag: int) -> Array:
    """Their absolute values, scaled so that their median is the standard deviation of white noise."""
    differences = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
    return np.pad(differences, lag, "reflect") / (_NORMAL_QUARTILE * np.sqrt(6))
