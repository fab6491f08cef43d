"""A detector's noise, estimated from a sample of its spectra.

The variance of spectrum i in channel b is modelled as `level(i) * scale[b]**2`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from ..._utils.types import Array

#: With fewer spectra or channels than this, noise cannot be told from signal by its rank.
MIN_SIZE = 8

_PILOT_COMPONENTS = 16
_LAGS = 8  # the noise's correlation between channels is followed this far
#: The least factor on a spectrum's noise variance. It keeps vacuum pixels from outweighing the sample.
LEAST_LEVEL = 0.2
_ROUNDING = 1e-6  # noise-free data get a noise just above the rounding of float32
_LEAST_NOISE_IN_COUNTS = 0.15  # an almost empty channel must not turn one count into a huge outlier
_LEAST_KEPT = 0.05  # bounds the correction for noise that components or correlation take from a sum
_FEW_COUNTS = 1000  # in a spectrum. Weights from its own intensity lose about one of them
_SPARSE_ZEROS = 0.02  # the share of zeros from which data are taken as single counts
_PEAK_SPREADS, _PEAK_COUNTS = 8, 6  # a peak that high above its channel's spread is clipped for the pilot
_DEVIATIONS_5_TO_95 = 3.3  # of a normal distribution


@dataclass(frozen=True)
class Pilot:
    """A rough model of the spectra, which whitens them and exposes spikes."""

    mean: Array
    scale: Array
    basis: Array  # (k, channels), orthonormal rows in whitened units
    level_slope: Array  # the noise level of a whitened spectrum w is 1 + w @ level_slope
    count: float  # one detected electron, where the data are sparse counts; otherwise 0
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart
    tail: float  # the 99.9th percentile of the whitened residuals
    #: Whether shot noise shows in a spectrum's intensity, so that weights from that would lose counts.
    few_counts: bool = False

    def whiten(self, block: Array) -> Array:
        white = np.subtract(block, self.mean, dtype=np.float64)
        white *= 1 / self.scale
        return white

    def ignoring(self, channels: Array, deviations: Array) -> "Pilot":
        """The model in which these channels' variation, of so many deviations, is well within their noise."""
        factor = np.ones(len(self.scale))
        factor[channels] = 3 * deviations
        basis = np.linalg.qr((self.basis / factor).T)[0].T
        return replace(
            self, scale=self.scale * factor, basis=basis, level_slope=self.level_slope * (factor == 1)
        )

    def level(self, white: Array) -> Array:
        return np.maximum(1 + white @ self.level_slope, LEAST_LEVEL)

    def weighing_level(self, white: Array) -> Array:
        """The level by which a spectrum is weighed in sums over them."""
        return np.ones(len(white)) if self.few_counts else self.level(white)


def fit_pilot(sample: Array, *, gaussian: bool, count: float = 0.0) -> Pilot:
    """Fit the model to `sample`, which is overwritten. `gaussian` asks for one variance throughout."""
    n, channels = sample.shape
    count = count or single_count(sample)
    magnitude = np.sqrt(np.einsum("ij,ij->j", sample, sample) / n)
    overall = float(np.sqrt(np.mean(magnitude**2))) or 1.0
    floor = np.maximum(_ROUNDING * magnitude + 1e-9 * overall, _LEAST_NOISE_IN_COUNTS * count)
    if gaussian:
        floor = np.full(channels, floor.max())
    if min(n, channels) < MIN_SIZE:
        scale, flat = np.full(channels, overall), np.zeros(channels)
        return Pilot(sample.mean(axis=0), scale, np.empty((0, channels)), flat, count, np.ones(1), np.inf)

    live = np.ptp(sample, axis=0) > 0
    spread, clipped = _clip_rare_peaks(sample, count)
    if 0 < clipped.sum() <= min(n // 4, n - MIN_SIZE):
        # A half-clipped white line would pass into the model, and its remainder for a spike.
        sample, n = sample[~clipped], n - int(clipped.sum())
    mean = sample.mean(axis=0)
    sample -= mean
    k = max(1, min(_PILOT_COMPONENTS, n // 5, int(live.sum()) // 5))
    variance = _smooth_variance(spread**2, mean, live)
    scale = np.maximum(np.sqrt(np.median(variance) if gaussian else variance), floor)
    sample /= scale
    basis = leading_directions(sample, k)
    residual = (sample @ -basis.T) @ basis
    residual += sample

    # The components absorb part of the noise, most of all in channels that they lean on.
    kept = np.maximum(1 - np.sum(basis**2, axis=0), _LEAST_KEPT) * (n - 1 - k)
    variance = np.einsum("ij,ij->j", residual, residual) / kept * scale**2
    variance = np.full(channels, variance.mean()) if gaussian else _smooth_variance(variance, mean, live)
    rescale = scale / np.maximum(np.sqrt(variance), floor)
    scale = scale / rescale
    basis = np.linalg.qr((basis * rescale).T)[0].T
    residual *= rescale

    slope, few_counts = np.zeros(channels), False
    if not gaussian:
        power = np.einsum("ij,ij->i", residual, residual)
        intensity = sample @ (rescale / scale)
        # A weight taken from a spectrum's own shot noise would bias the weighted mean.
        shot = np.sum(np.einsum("ij,ij->j", residual, residual) / scale**2) / n
        trust = max(0.0, 1 - shot / intensity.var()) ** 2 if intensity.var() > 0 else 0.0
        few_counts = bool(shot * _FEW_COUNTS > (mean @ scale**-2) ** 2)
        slope = trust * _level_slope(intensity, power) / scale
    spectra = slice(None, None, max(1, residual.size // 300_000))
    level = np.maximum(1 + sample[spectra] @ (rescale * slope), LEAST_LEVEL)
    tail = float(np.quantile(residual[spectra] / np.sqrt(level)[:, None], 0.999))
    products = lag_products(residual[spectra])
    correlation = products / products[0] if products[0] > 0 and not gaussian else np.ones(1)
    return Pilot(mean, scale, basis, slope, count, correlation, tail, few_counts)


def lag_products(residual: Array) -> Array:
    """Sums of products of values 0, 1, 2, ... channels apart."""
    flat = residual.ravel()
    return np.array([flat[lag:] @ flat[: max(len(flat) - lag, 0)] for lag in range(_LAGS + 1)], np.float64)


def noise_variance(weights: Array, correlation: Array) -> Array:
    """The variance of weighted sums (rows of `weights`) of unit noise with this correlation."""
    white = np.sum(weights**2, axis=-1)
    total = white.copy()
    for lag in range(1, min(len(correlation), weights.shape[-1])):
        total += 2 * correlation[lag] * np.sum(weights[..., lag:] * weights[..., :-lag], axis=-1)
    return np.maximum(total, _LEAST_KEPT * white)


def noise_covariance(weights: Array, correlation: Array) -> Array:
    """The covariance between those sums."""
    white = weights @ weights.T
    total = white.copy()
    for lag in range(1, min(len(correlation), weights.shape[-1])):
        cross = weights[:, lag:] @ weights[:, :-lag].T
        total += correlation[lag] * (cross + cross.T)
    return total if (np.diag(total) >= _LEAST_KEPT * np.diag(white)).all() else white


def leading_directions(matrix: Array, k: int) -> Array:
    """Rows that span the k leading right singular vectors, by subspace iteration."""
    directions = np.random.default_rng(0).standard_normal((min(k + 4, *matrix.shape), matrix.shape[1]))
    for _ in range(2):
        left = np.linalg.qr((directions @ matrix.T).T)[0]
        directions = np.linalg.svd(left.T @ matrix, full_matrices=False)[2]
    return directions[:k]


def single_count(sample: Array) -> float:
    """The smallest positive value, if zeros are common in channels that also hold counts."""
    few = sample[:: max(1, len(sample) // 256)]
    few = few[few.any(axis=1)][:, few.any(axis=0)]
    if not few.size or few.min() < 0 or np.mean(few == 0) < _SPARSE_ZEROS:
        return 0.0
    return float(few[few > 0].min())


def _clip_rare_peaks(sample: Array, count: float) -> tuple[Array, Array]:
    """Flatten peaks that few spectra have. Returns each channel's spread, and the spectra changed.

    A large spike would otherwise become a component, and so escape detection.
    """
    reach = 3
    bump = np.empty_like(sample)
    inner = bump[:, reach:-reach]
    np.add(sample[:, : -2 * reach], sample[:, 2 * reach :], out=inner)
    inner *= -0.5
    inner += sample[:, reach:-reach]
    bump[:, :reach] = sample[:, :reach] - sample[:, reach : 2 * reach]
    bump[:, -reach:] = sample[:, -reach:] - sample[:, -2 * reach : -reach]

    few = np.sort(np.ascontiguousarray(bump[:: max(1, len(bump) // 256)].T))
    low, middle, high = few[:, (np.array([0.05, 0.5, 0.95]) * few.shape[1]).astype(int)].T
    spread = np.maximum(high - low, 0.5 * count) / _DEVIATIONS_5_TO_95
    rows, channels = np.nonzero(bump > middle + _PEAK_SPREADS * spread + _PEAK_COUNTS * count)
    # Spikes also dent the bumps beside them, so only a peak above both neighbours is one.
    left = sample[rows, np.abs(channels - reach)]
    right = sample[rows, sample.shape[1] - 1 - np.abs(sample.shape[1] - 1 - channels - reach)]
    rare = np.bincount(channels, minlength=sample.shape[1])[channels] <= 4 + len(sample) // 100
    clipped = np.minimum(sample[rows, channels], np.minimum(left, right) + np.maximum(middle[channels], 0))
    sample[rows[rare], channels[rare]] = clipped[rare]
    return spread / np.sqrt(1.5), np.bincount(rows[rare], minlength=len(sample)) > 0


def _smooth_variance(variance: Array, mean: Array, live: Array) -> Array:
    """Read-out plus counting noise, times a slow function of energy.

    Smoothing the ratio, not the variance, keeps the noise of a narrow zero-loss peak.
    """
    live = live & (variance > 0)
    if live.sum() < MIN_SIZE:
        return np.full(len(variance), variance.max())
    unit = np.median(variance[live])
    observed = variance[live] / unit
    counts = np.maximum(mean, 0) / (np.abs(mean[live]).mean() or 1.0)
    width = max(5, int(live.sum()) // 40) | 1
    design = np.column_stack([np.ones(len(mean)), counts])
    expected = ndimage.median_filter(observed, width, mode="mirror")
    for _ in range(3):
        # Channels far above the model hold signal, and get little say.
        weight = 1 / np.sqrt(expected * np.maximum(expected, observed**2 / expected / 4))
        terms = optimize.nnls(design[live] * weight[:, None], observed * weight)[0]
        model = np.maximum(design @ terms, 1e-3 * np.quantile(observed, 0.1))
        expected = model[live]
    ratio = ndimage.median_filter(observed / expected, width, mode="mirror")
    # Not by a running sum, whose rounding can take nearly empty channels below zero.
    ratio = ndimage.convolve1d(ratio, np.full(width, 1 / width), mode="mirror")
    return unit * model * np.interp(np.arange(len(mean)), np.flatnonzero(live), ratio)


def _level_slope(intensity: Array, power: Array) -> float:
    """The relative rise of the noise power with a spectrum's centred intensity, or 0 if none shows."""
    spread, typical = intensity.std(), np.median(power)
    if spread == 0 or typical == 0:
        return 0.0
    design = np.column_stack([np.ones(len(power)), intensity / spread])
    expected = np.full(len(power), typical)
    for _ in range(4):
        weight = 1 / np.maximum(expected, power / 2)
        base, slope = np.linalg.lstsq(design * weight[:, None], power * weight, rcond=None)[0]
        expected = np.maximum(base + slope * design[:, 1], LEAST_LEVEL * max(base, typical))
    return float(max(slope, 0) / spread / max(base, 0.5 * typical))
