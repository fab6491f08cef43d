"""A first model of the detector's noise, from a sample of the spectra. It whitens them for the PCA.

The noise variance of spectrum i in channel b is taken to be separable,

    var y_ib = vᵢ s_b².

- s_b² = (read-out variance + gain × mean counts) × a slow function of energy.
- The *level* vᵢ is linear in the spectrum's intensity and 1 at the mean, since counting noise grows with the
  thickness of the sample.
- The detector's point spread correlates the noise of nearby channels, by the same amount at all energies.

A *whitened* spectrum is (y − mean) / s. The noise is told from the signal in two passes. Second differences
along energy give a rough s. The residuals of a few principal components of the roughly whitened sample then
give the final s, the level and the correlation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from ..._utils.types import Array

#: With fewer spectra or channels than this, noise cannot be told from signal by its rank.
MIN_SIZE = 8
#: The least level. It keeps vacuum pixels from outweighing the sample.
LEAST_LEVEL = 0.2

# The components that are taken out to leave the noise. More would allow for richer samples, and cost time.
_ROUGH_COMPONENTS = 16
# The correlation between channels is followed this far, which covers a scintillator's point spread.
_LAGS = 8
# The least s, relative to the values. Data without noise get one just above the rounding of float32.
_ROUNDING = 1e-6
# The least s, in counts. In an almost empty channel, one count then stands at most 7 σ high.
_LEAST_NOISE_IN_COUNTS = 0.15
# Components, or a negative correlation, are never believed to leave less than this fraction of a variance.
_LEAST_FRACTION_LEFT = 0.05
# Weights from a spectrum's own intensity bias the mean by about one count a spectrum. Below so many counts
# that is over 0.1 %, and the spectra are weighted equally.
_FEW_COUNTS = 1000
# From this fraction of zeros the data are taken as single counts. Poisson noise has it at 4 counts a channel.
_SPARSE_ZEROS = 0.02

# A peak is clipped from the sample if it stands so many standard deviations, plus so many single counts,
# above the channels this far to each side. Neither Gaussian nor counting noise gets there.
_PEAK_STDS = 8
_PEAK_COUNTS = 6
_PEAK_SPAN = 3
# The standard deviations between the 5th and the 95th percentile of a normal distribution.
_STDS_5_TO_95 = 3.3

# Quantiles and correlations are taken from about so many spectra or values, to bound the time.
_SUBSAMPLE_SPECTRA = 256
_SUBSAMPLE_VALUES = 300_000


@dataclass(frozen=True)
class NoiseModel:
    """The noise of the spectra, with a rough model of their signal against which spikes stand out."""

    mean: Array  # (channels,)
    scale: Array  # (channels,) s
    basis: Array  # (rough components, channels) with orthonormal rows, in whitened units
    level_slope: Array  # (channels,) the level of a whitened spectrum w is 1 + w @ level_slope
    count: float  # the value of one electron, if the data are single counts; otherwise 0
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart
    tail: float  # the 99.9th percentile of the whitened residuals
    #: Whether shot noise shows in a spectrum's intensity, so that weights from that would lose counts.
    few_counts: bool = False

    def whiten(self, block: Array) -> Array:
        """Return (y − mean) / s for these (spectra, channels), as a new array in double precision."""
        white = np.subtract(block, self.mean, dtype=np.float64)
        white *= 1 / self.scale
        return white

    def level(self, white: Array) -> Array:
        """The level v of each whitened spectrum."""
        return np.maximum(1 + white @ self.level_slope, LEAST_LEVEL)

    def level_for_weights(self, white: Array) -> Array:
        """The level by whose inverse each whitened spectrum is weighted in sums over the spectra."""
        return np.ones(len(white)) if self.few_counts else self.level(white)

    def widen_channels(self, channels: Array, stds: Array) -> "NoiseModel":
        """Raise s in these channels, so that a variation of so many `stds` becomes a third of the noise."""
        factor = np.ones(len(self.scale))
        factor[channels] = 3 * stds
        level_slope = self.level_slope.copy()
        level_slope[channels] = 0
        basis = orthonormalise(self.basis / factor)
        return replace(self, scale=self.scale * factor, basis=basis, level_slope=level_slope)


def orthonormalise(rows: Array) -> Array:
    """Make the rows orthonormal in their order, as by Gram and Schmidt, up to their signs."""
    return np.linalg.qr(rows.T)[0].T


def fit_noise_model(sample: Array, *, gaussian: bool, count: float = 0.0) -> NoiseModel:
    """Fit the model to a `sample` (spectra, channels), which is overwritten.

    `gaussian` asks for one variance for all values. `count` is the value of one electron, if it is known.
    """
    n_spectra, n_channels = sample.shape
    count = count or single_count(sample)
    rms_by_channel = np.sqrt(np.einsum("ij,ij->j", sample, sample) / n_spectra)
    rms = float(np.sqrt(np.mean(rms_by_channel**2))) or 1.0
    if min(n_spectra, n_channels) < MIN_SIZE:
        return NoiseModel(
            mean=sample.mean(axis=0),
            scale=np.full(n_channels, rms),
            basis=np.empty((0, n_channels)),
            level_slope=np.zeros(n_channels),
            count=count,
            correlation=np.ones(1),
            tail=np.inf,
        )
    least_scale = np.maximum(_ROUNDING * rms_by_channel + 1e-9 * rms, _LEAST_NOISE_IN_COUNTS * count)
    if gaussian:
        least_scale = np.full(n_channels, least_scale.max())

    # The first pass: second differences along energy.
    live = np.ptp(sample, axis=0) > 0
    rough_std, was_clipped = _clip_rare_peaks(sample, count)
    if 0 < was_clipped.sum() <= min(n_spectra // 4, n_spectra - MIN_SIZE):
        # A half-clipped white line would pass into the components, and the rest of it for a spike.
        sample = sample[~was_clipped]
        n_spectra = len(sample)
    mean = sample.mean(axis=0)
    sample -= mean
    variance = _smooth_variance(rough_std**2, mean, live)
    rough_scale = np.maximum(np.sqrt(np.median(variance) if gaussian else variance), least_scale)
    sample /= rough_scale

    # The second pass: the residuals of a few components. Those absorb a part of the noise, which is one
    # spectrum's worth each, and in each channel its leverage.
    n_components = max(1, min(_ROUGH_COMPONENTS, n_spectra // 5, int(live.sum()) // 5))
    basis = leading_directions(sample, n_components)
    residuals = (sample @ -basis.T) @ basis
    residuals += sample
    leverage = np.sum(basis**2, axis=0)
    freedom = np.maximum(1 - leverage, _LEAST_FRACTION_LEFT) * (n_spectra - 1 - n_components)
    variance = np.einsum("ij,ij->j", residuals, residuals) / freedom * rough_scale**2
    variance = np.full(n_channels, variance.mean()) if gaussian else _smooth_variance(variance, mean, live)
    rescale = rough_scale / np.maximum(np.sqrt(variance), least_scale)
    scale = rough_scale / rescale
    residuals *= rescale

    level_slope = np.zeros(n_channels)
    few_counts = False
    if not gaussian:
        level_slope, few_counts = _fit_level(sample @ (rescale / scale), residuals, mean, scale)

    some = slice(None, None, max(1, residuals.size // _SUBSAMPLE_VALUES))
    level = np.maximum(1 + sample[some] @ (rescale * level_slope), LEAST_LEVEL)
    tail = float(np.quantile(residuals[some] / np.sqrt(level)[:, None], 0.999))
    products = lag_products(residuals[some])
    correlation = products / products[0] if products[0] > 0 and not gaussian else np.ones(1)
    basis = orthonormalise(basis * rescale)
    return NoiseModel(mean, scale, basis, level_slope, count, correlation, tail, few_counts)


def _fit_level(intensity: Array, residuals: Array, mean: Array, scale: Array) -> tuple[Array, bool]:
    """Return `NoiseModel.level_slope` and `NoiseModel.few_counts`.

    `intensity` is Σ_b (y_b − mean_b) / s_b² for each spectrum, and `residuals` are whitened.
    """
    shot_variance = np.sum(np.einsum("ij,ij->j", residuals, residuals) / scale**2) / len(residuals)
    # The squared signal-to-noise ratio of the intensity is the number of counts in a spectrum.
    few_counts = bool((mean @ scale**-2) ** 2 < _FEW_COUNTS * shot_variance)
    # A weight that follows a spectrum's own shot noise would bias the weighted mean. So the slope is shrunk
    # by the fraction of the intensity's variance that is real, squared.
    shrinkage = max(0.0, 1 - shot_variance / intensity.var()) ** 2 if intensity.var() > 0 else 0.0
    noise_power = np.einsum("ij,ij->i", residuals, residuals)
    return shrinkage * _regress_noise_power(intensity, noise_power) / scale, few_counts


def _regress_noise_power(intensity: Array, power: Array) -> float:
    """The relative rise of the spectra's noise power with their centred intensity; 0 if it does not rise.

    It is a straight line by iteratively reweighted least squares, in which the errors are relative.
    """
    std = intensity.std()
    typical = np.median(power)
    if std == 0 or typical == 0:
        return 0.0
    design = np.column_stack([np.ones(len(power)), intensity / std])
    expected = np.full(len(power), typical)
    for _ in range(4):
        # A spectrum with over twice the expected power holds more than noise, and gets less weight.
        weights = 1 / np.maximum(expected, power / 2)
        intercept, slope = np.linalg.lstsq(design * weights[:, None], power * weights, rcond=None)[0]
        expected = np.maximum(intercept + slope * design[:, 1], LEAST_LEVEL * max(intercept, typical))
    return float(max(slope, 0) / std / max(intercept, 0.5 * typical))


def _smooth_variance(variance: Array, mean: Array, live: Array) -> Array:
    """Fit the channels' variances by read-out plus counting noise, times a slow function of energy.

    It is the ratio to that model that is smoothed, and not the variance, so a narrow zero-loss peak keeps
    its noise. Only the `live` channels are fitted, and all get a value.
    """
    live = live & (variance > 0)
    if live.sum() < MIN_SIZE:
        return np.full(len(variance), variance.max())
    unit = np.median(variance[live])
    observed = variance[live] / unit
    counts = np.maximum(mean, 0) / (np.abs(mean[live]).mean() or 1.0)
    design = np.column_stack([np.ones(len(mean)), counts])
    window = max(5, int(live.sum()) // 40) | 1  # an odd number of channels, about 2.5 % of the range

    expected = ndimage.median_filter(observed, window, mode="mirror")
    for _ in range(3):
        # The errors are relative. A channel at over twice the model holds signal, and gets less weight.
        weights = 1 / np.sqrt(expected * np.maximum(expected, observed**2 / expected / 4))
        terms = optimize.nnls(design[live] * weights[:, None], observed * weights)[0]
        model = np.maximum(design @ terms, 1e-3 * np.quantile(observed, 0.1))
        expected = model[live]

    ratio = ndimage.median_filter(observed / expected, window, mode="mirror")
    # `uniform_filter` keeps a running sum, whose rounding can take nearly empty channels below zero.
    ratio = ndimage.convolve1d(ratio, np.full(window, 1 / window), mode="mirror")
    return unit * model * np.interp(np.arange(len(mean)), np.flatnonzero(live), ratio)


def _clip_rare_peaks(sample: Array, count: float) -> tuple[Array, Array]:
    """Flatten, in place, narrow peaks that few spectra have. A large spike would else become a component.

    Returns a robust standard deviation of each channel's noise, and whether each spectrum was changed.
    """
    span = _PEAK_SPAN
    last = sample.shape[1] - 1
    # The bump is y_b − (y_b−3 + y_b+3) / 2. It has 1.5 times the noise variance, and little of the signal.
    bumps = np.empty_like(sample)
    inner = bumps[:, span:-span]
    np.add(sample[:, : -2 * span], sample[:, 2 * span :], out=inner)
    inner *= -0.5
    inner += sample[:, span:-span]
    bumps[:, :span] = sample[:, :span] - sample[:, span : 2 * span]
    bumps[:, -span:] = sample[:, -span:] - sample[:, -2 * span : -span]

    stride = max(1, len(bumps) // _SUBSAMPLE_SPECTRA)
    ordered = np.sort(np.ascontiguousarray(bumps[::stride].T))
    low, median, high = ordered[:, (np.array([0.05, 0.5, 0.95]) * ordered.shape[1]).astype(int)].T
    bump_std = np.maximum(high - low, 0.5 * count) / _STDS_5_TO_95

    rows, channels = np.nonzero(bumps > median + _PEAK_STDS * bump_std + _PEAK_COUNTS * count)
    # A peak that more than about one spectrum in a hundred has is part of the signal.
    is_rare = np.bincount(channels, minlength=last + 1)[channels] <= 4 + len(sample) // 100
    rows = rows[is_rare]
    channels = channels[is_rare]
    # Each peak is cut down to its lower side, which is mirrored at the ends of the spectrum.
    left = sample[rows, np.abs(channels - span)]
    right = sample[rows, last - np.abs(last - channels - span)]
    ceiling = np.minimum(left, right) + np.maximum(median[channels], 0)
    sample[rows, channels] = np.minimum(sample[rows, channels], ceiling)
    return bump_std / np.sqrt(1.5), np.bincount(rows, minlength=len(sample)) > 0


def leading_directions(matrix: Array, count: int) -> Array:
    """Approximate the leading right singular vectors, as rows, by randomised subspace iteration."""
    oversampled = min(count + 4, *matrix.shape)
    directions = np.random.default_rng(0).standard_normal((oversampled, matrix.shape[1]))
    for _ in range(2):
        left_vectors = orthonormalise(directions @ matrix.T)
        directions = np.linalg.svd(left_vectors @ matrix, full_matrices=False)[2]
    return directions[:count]


def single_count(sample: Array) -> float:
    """The value of one electron, if these (spectra, channels) look like single counts; otherwise 0.

    They do if none is negative, and zeros are common in the spectra and channels that also hold counts.
    """
    some = sample[:: max(1, len(sample) // _SUBSAMPLE_SPECTRA)]
    some = some[some.any(axis=1)][:, some.any(axis=0)]
    if not some.size or some.min() < 0 or np.mean(some == 0) < _SPARSE_ZEROS:
        return 0.0
    return float(some[some > 0].min())


def lag_products(residuals: Array) -> Array:
    """Sum the products of values 0, 1, 2, ... channels apart, over these (spectra, channels).

    The spectra are laid end to end for speed. The few products across their ends average to zero.
    """
    flat = residuals.ravel()
    return np.array([flat[lag:] @ flat[: max(len(flat) - lag, 0)] for lag in range(_LAGS + 1)], np.float64)


def noise_variance(weights: Array, correlation: Array) -> Array:
    """The variance wᵀRw of weighted sums of unit noise, for each row w of `weights` (..., channels).

    R is the Toeplitz matrix of the `correlation` between channels 0, 1, 2, ... apart.
    """
    if_uncorrelated = np.sum(weights**2, axis=-1)
    variance = if_uncorrelated.copy()
    for lag in range(1, min(len(correlation), weights.shape[-1])):
        variance += 2 * correlation[lag] * np.sum(weights[..., lag:] * weights[..., :-lag], axis=-1)
    return np.maximum(variance, _LEAST_FRACTION_LEFT * if_uncorrelated)


def noise_covariance(weights: Array, correlation: Array) -> Array:
    """The covariance W R Wᵀ between weighted sums of unit noise, for `weights` W (sums, channels).

    R is the Toeplitz matrix of the `correlation` between channels 0, 1, 2, ... apart. It is an estimate, and
    need not be positive definite. If it leaves a sum almost no variance, it is ignored.
    """
    if_uncorrelated = weights @ weights.T
    covariance = if_uncorrelated.copy()
    for lag in range(1, min(len(correlation), weights.shape[-1])):
        cross = weights[:, lag:] @ weights[:, :-lag].T
        covariance += correlation[lag] * (cross + cross.T)
    is_plausible = (np.diag(covariance) >= _LEAST_FRACTION_LEFT * np.diag(if_uncorrelated)).all()
    return covariance if is_plausible else if_uncorrelated
