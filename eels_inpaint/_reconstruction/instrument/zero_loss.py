"""The zero-loss peak: where it lies, and how far it has moved in each spectrum.

Near 0 eV, spectrum i reads

    y_i(c) = a_i Z(c − s_i) + d_i + noise,        var(noise) = read-out variance + gain × counts,

with the peak's shape Z, its height a_i, the shift s_i of the energy axis, and a dark level d_i. Behind a grid
bar or with a blanked beam a_i is 0, and the spectrum says nothing of s_i.

A matched filter gives each peak's position x_i, and the delta method its variance v_i. The shift is a slow
drift plus jitter. The neighbours in time predict it as m_i with an error variance P, and the empirical Bayes
estimate combines the two:

    s_i = m_i + P / (P + v_i) (x_i − m_i),        with the error variance P v_i / (P + v_i).

For a strong peak that is x_i itself, and for a spectrum with no peak it is m_i. All are in channels.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from ..._utils.types import TINY, Array
from ..subspace.noise import noise_variance
from ..subspace.spectra import Spectra, Totals, some_spectra
from ..subspace.subspace import Subspace
from .acceptance import FALSE_ALARM_RATE

_NEAR_ZERO = 10.0  # eV. A calibration is seldom further off, and a drift seldom goes further
FARTHEST_PEAK = 30.0  # eV, if next to nothing comes before the peak
_NEXT_TO_NOTHING = 0.01  # of the peak's height
#: The first peak begins at this fraction of the highest channel, which may be a plasmon's.
_RISEN = 0.05
_RISEN_IN_NOISE = 0.2  # likewise, in one noisy spectrum
_OVER_MEDIAN = 2.0  # a zero-loss peak is at least this many times as high as the median channel

_FWHM_PER_SIGMA = 2.355
_NEWTON_STEPS = 6
#: In channels. A running median of three removes an X-ray spike, and leaves a peak that is this wide.
_WIDER_THAN_SPIKES = 4
#: Under this fraction of the usual height, a peak may be a hot channel or a ghost in the dark reference.
_FAINT = 0.02
#: In channels. The inelastic tail, and so the thickness, pulls a peak's position by less than this.
_LEAST_SHIFT = 0.03
#: In channels. A narrower peak is undersampled, which makes its position err by about `_LEAST_SHIFT`.
_WELL_SAMPLED = 3
_LEAST_VARIANCE = 1e-10  # of a position, for spectra without noise
_LEAST_PEAKS = 4  # fewer cannot tell jitter from noise
_GAIN_QUANTILE = 0.8  # it estimates the gain, and so ignores a fifth of outliers
#: The positions' variances are good to about 30 %, like a variance with so many degrees of freedom.
_NOISE_FREEDOM = 25
#: Under this p-value, a jitter that is too doubtful to be undone still enters the errors.
_SUSPECTED = 0.05
#: An estimate stays within so many standard errors of its own peak (Efron and Morris's limited translation),
#: so that a sudden jump is not smoothed away.
_MOST_TRANSLATION = 2.5


class Peak(NamedTuple):
    top: int
    width: int  # channels, at half its height


class Alignment(NamedTuple):
    """Each spectrum's shift in channels, and the errors that remain once it is undone."""

    shifts: Array
    #: (3, spectra) in channels². The first row is the variance of each shift. A mean of many shifts errs by
    #: the mean of independent errors with the variances of the second row, plus the mean of one error that
    #: all share, with the variances of the third.
    variances: Array


class _Peaks(NamedTuple):
    """What the matched filter finds in each spectrum.

    A variance has two columns: the part that is read-out noise, and the counting noise at a gain of 1.
    """

    heights: Array  # of the filtered peak; 0 where none stands above the noise
    centres: Array
    centre_variances: Array
    skews: Array  # the third moment about the centre, in which only noise makes the spectra differ
    skew_variances: Array

    def select(self, rows: Array) -> "_Peaks":
        return _Peaks(*(column[rows] for column in self))


class _DetectorNoise(NamedTuple):
    read_out_variance: float
    electron: float  # one electron's signal, where the data are single counts; otherwise 0
    correlation: Array  # between channels 0, 1, 2, ... apart


def first_peak(spectrum: Array, noise_range: float = 0.0) -> Peak | None:
    """The first peak that stands free, on both sides, down to half its height.

    It must rise above the first channel by more than `noise_range`.
    """
    above = spectrum - min(spectrum.min(), 0)
    risen = above > above[0] + max(_RISEN * above.max(), noise_range)
    if not risen.any():
        return None
    start = int(np.argmax(risen))
    fallen = np.flatnonzero(above[start:] < np.maximum.accumulate(above[start:]) / 2)
    if not len(fallen):
        return None
    end = start + int(fallen[0])
    top = int(above[:end].argmax())
    before = np.flatnonzero(above[:top] < above[top] / 2)
    return Peak(top, end - int(before[-1]) - 1) if len(before) else None


def zero_loss_peak(mean: Array, energies: Array | None, surely_eels: bool) -> Peak | None:
    """The zero-loss peak of a mean spectrum, if it has one.

    `energies` are in eV, or None if they are not energy losses. They must rise evenly.
    """
    if energies is None or len(energies) < 2:
        return None
    if not np.allclose(np.diff(energies), abs(energies[1] - energies[0]), rtol=1e-3):
        return None
    counts = mean - max(mean.min(), 0)  # where most of the field is opaque, a dark offset can dwarf the peak
    # The detector's fixed pattern counts as noise here.
    difference_std = stats.median_abs_deviation(np.diff(mean), scale="normal")
    peak = first_peak(counts, difference_std * stats.norm.isf(FALSE_ALARM_RATE / len(mean)))
    if peak is None or counts[peak.top] < _OVER_MEDIAN * np.median(np.abs(counts)):
        return None
    distance = abs(energies[peak.top])
    is_near = distance <= _NEAR_ZERO and energies[0] < 0
    is_alone = distance <= FARTHEST_PEAK and abs(mean[0]) < _NEXT_TO_NOTHING * mean[peak.top]
    return peak if is_near or (is_alone and surely_eels) else None


def zero_loss_energy(spectrum: Array, energies: Array, peak: Peak) -> float:
    """The energy of the peak's top, to a fraction of a channel."""
    # A wide filter would pull it towards the inelastic tail.
    blur = float(np.clip(peak.width // 4 / _FWHM_PER_SIGMA, 1, 4))
    counts, filtered = _above_dark_level(spectrum[None].astype(float), blur)
    centres = _refine_centres(counts, _first_tops(filtered), blur)
    return float(np.interp(centres[0], np.arange(len(energies)), energies))


def align_on_zero_loss(
    spectra: Spectra, subspace: Subspace, energies: Array, peak: Peak, sequence: Array | None
) -> Alignment | None:
    """The shifts about their mean, which are all 0 for a steady axis. None if single spectra show no peak.

    `peak` is that of the mean spectrum. `sequence` rises with the time of each spectrum, if that is known.
    """
    near = np.flatnonzero(np.abs(energies - energies[peak.top]) <= _NEAR_ZERO)
    margin = 3 * peak.width + 5
    span = slice(max(near[0] - margin, 0), near[-1] + margin + 1)
    sample = some_spectra(spectra)[:, span].astype(float)
    width = _width_in_one_spectrum(sample, peak.width)
    noise = _DetectorNoise(float(subspace.scale[span].min() ** 2), subspace.count, subspace.correlation)
    peaks = _Peaks(*spectra.stream(partial(_visit, span=span, width=width, noise=noise))[1])

    # If most of the peak's counts are in spectra too weak to show it, the few others are no guide to them.
    mean_peak = _locate_peaks(sample.mean(axis=0, keepdims=True), width, noise._replace(read_out_variance=0))
    if peaks.heights.mean() <= mean_peak.heights[0] / 2 or _are_clear(peaks).sum() < _LEAST_PEAKS:
        return None
    in_time = np.arange(spectra.shape[0]) if sequence is None else np.argsort(sequence, kind="stable")
    gain = _estimate_gain(peaks.select(_are_clear(peaks)))
    if width < _WELL_SAMPLED:  # two or three channels hardly have a skew, so the tail must tell
        gain = max(gain, _gain_in_the_tail(sample.mean(axis=0), subspace.scale[span] ** 2))
    alignment = _estimate_shifts(peaks.select(in_time), width, gain)
    rows = np.argsort(in_time)
    return Alignment(alignment.shifts[rows], alignment.variances[:, rows])


def _blur_for(width: int) -> float:
    """The standard deviation of the Gaussian filter that matches a peak of this width."""
    return max(width / _FWHM_PER_SIGMA, 1.0)


def _above_dark_level(spectra: Array, blur: float) -> tuple[Array, Array]:
    """The spectra, and their blur with a Gaussian, both less the lowest value of that blur."""
    filtered = ndimage.gaussian_filter1d(spectra, blur, mode="reflect")
    dark = filtered.min(axis=1, keepdims=True)
    return spectra - dark, filtered - dark


def _first_tops(filtered: Array) -> Array:
    """Each spectrum's highest channel before it first falls to half of what it had reached."""
    highest = np.maximum.accumulate(filtered, axis=1)
    fallen = (filtered < highest / 2) & (highest > _RISEN_IN_NOISE * highest[:, -1:])
    return np.where(np.logical_or.accumulate(fallen, axis=1), 0, filtered).argmax(axis=1)


def _width_in_one_spectrum(sample: Array, width_in_mean: int) -> int:
    """The peak's width once the spectra are aligned to a whole channel. A drift widens it in their mean."""
    counts, filtered = _above_dark_level(sample, _blur_for(width_in_mean) / 2)
    tops = _first_tops(filtered)
    channels = tops[:, None] + np.arange(-2 * width_in_mean, 2 * width_in_mean + 1)
    aligned = np.take_along_axis(counts, channels.clip(0, sample.shape[1] - 1), axis=1)
    # Weighted by their heights, so that spectra without a peak have no say.
    stacked = filtered[np.arange(len(tops)), tops] ** 2 @ aligned
    peak = first_peak(stacked)
    return width_in_mean if peak is None else min(peak.width, width_in_mean)


def _visit(block: Array, rows: Array, *, span: slice, width: int, noise: _DetectorNoise) -> Totals:
    return [], list(_locate_peaks(block[:, span].astype(float), width, noise))


def _locate_peaks(spectra: Array, width: int, noise: _DetectorNoise) -> _Peaks:
    """The first peak of each spectrum, by a Gaussian filter that matches this width."""
    blur = _blur_for(width)
    counts, filtered = _above_dark_level(spectra, blur)
    if width >= _WIDER_THAN_SPIKES:
        filtered = _above_dark_level(_running_median(spectra), blur)[1]
    tops = _first_tops(filtered)
    centres = _refine_centres(counts, tops, blur)

    offsets = (np.arange(counts.shape[1]) - centres[:, None]) / blur
    window = np.exp(-0.5 * offsets**2)
    curvature = np.sum(counts * window * (1 - offsets**2), axis=1)
    is_maximum = (curvature > 0) & (np.abs(centres - tops) <= width)
    curvature = np.where(is_maximum, curvature, 1)[:, None]
    # The derivatives of the centre and of the skew with respect to each channel. The skew is taken about the
    # centre, and so changes with it.
    centre_slopes = blur * window * offsets / curvature
    coupling = np.sum(counts * window * offsets**2 * (3 - offsets**2), axis=1, keepdims=True) / curvature
    skew_slopes = centre_slopes * (offsets**2 - coupling)

    def variances(slopes: Array) -> Array:
        read_out = noise.read_out_variance * noise_variance(slopes, noise.correlation)
        counting = noise_variance(slopes * np.sqrt(np.maximum(counts, 0)), noise.correlation)
        return np.column_stack([read_out, counting])

    heights = np.where(is_maximum, _significant_heights(spectra, filtered, tops, blur, noise), 0)
    skews = np.sum(counts * skew_slopes, axis=1)
    return _Peaks(heights, centres, variances(centre_slopes), skews, variances(skew_slopes))


def _running_median(spectra: Array) -> Array:
    """The median of each channel and its two neighbours."""
    padded = np.pad(spectra, ((0, 0), (1, 1)), mode="reflect")
    before = padded[:, :-2]
    after = padded[:, 2:]
    return np.clip(spectra, np.minimum(before, after), np.maximum(before, after))


def _significant_heights(
    spectra: Array, filtered: Array, tops: Array, blur: float, noise: _DetectorNoise
) -> Array:
    """How far each filtered spectrum falls on both sides of its top; 0 if noise alone could do that."""
    offsets = np.arange(spectra.shape[1]) - tops[:, None]
    foot_before = np.where(offsets <= 0, filtered, np.inf).min(axis=1)
    foot_after = np.where(offsets >= 0, filtered, np.inf).min(axis=1)
    heights = filtered[np.arange(len(tops)), tops] - np.maximum(foot_before, foot_after)

    # A dark reference can leave a pattern that is rougher than the read-out noise.
    roughness = stats.median_abs_deviation(np.diff(spectra, 2, axis=1), axis=1, scale="normal") ** 2 / 6
    variance = 2 * np.maximum(noise.read_out_variance, roughness) + noise.electron * heights
    kernel = stats.norm.pdf(np.arange(-4 * blur, 4 * blur + 1), scale=blur)
    std = np.sqrt(variance * noise_variance(kernel, noise.correlation))
    # Bonferroni's bound over all pairs of a top and a foot.
    threshold = stats.norm.isf(FALSE_ALARM_RATE / np.ceil(spectra.shape[1] / blur) ** 2)
    return np.where(heights > threshold * std, heights, 0)


def _refine_centres(counts: Array, tops: Array, blur: float) -> Array:
    """Where each spectrum's blur with a Gaussian peaks near its top, by Newton's method."""
    centres = tops.astype(float)
    for _ in range(_NEWTON_STEPS):
        offsets = (np.arange(counts.shape[1]) - centres[:, None]) / blur
        weighted = counts * np.exp(-0.5 * offsets**2)
        slope = np.sum(weighted * offsets, axis=1)
        curvature = np.sum(weighted * (1 - offsets**2), axis=1)
        centres += blur * np.clip(slope / np.maximum(curvature, 1e-100), -1, 1)
    return centres


def _are_clear(peaks: _Peaks) -> Array:
    """True where a peak is not faint beside the usual one, whatever share of the spectra have none."""
    usual_height = np.sum(peaks.heights**2) / (peaks.heights.sum() + TINY)
    return peaks.heights > _FAINT * usual_height


def _estimate_gain(peaks: _Peaks) -> float:
    """The variance that one count adds, from how the skews of these peaks differ.

    The fit's own model of the noise cannot tell it, as the components take in the noise under the peak.
    Each peak is compared with one at a like place within its channel, which changes a narrow peak's skew.
    """
    peaks = peaks.select(np.argsort(peaks.centres % 1))
    read_out, counting = (peaks.skew_variances[1:] + peaks.skew_variances[:-1]).T
    # A squared difference over its variance is χ² distributed. Each pair gives the gain that would put it
    # at one quantile of that, and the same quantile of those gains is the estimate.
    gains = (np.diff(peaks.skews) ** 2 / stats.chi2.ppf(_GAIN_QUANTILE, 1) - read_out) / (counting + TINY)
    return max(float(np.quantile(gains, _GAIN_QUANTILE)), 0.0)


def _gain_in_the_tail(mean: Array, variance: Array) -> float:
    """The slope of the channels' noise variance against their mean counts, as a median."""
    brighter = mean > np.median(mean)
    if not brighter.any():
        return 0.0
    return float(np.median((variance[brighter] - variance.min()) / (mean[brighter] - mean.min())))


def _estimate_shifts(peaks: _Peaks, width: int, gain: float) -> Alignment:
    """The empirical Bayes estimate, from peaks that are in the order of time."""
    count = len(peaks.centres)
    clear = _are_clear(peaks)
    offsets = peaks.centres - peaks.centres[clear].mean()
    # A faint peak, as in a very thick part, is believed if it lies about where the clear ones do.
    is_plausible = np.abs(offsets) < np.ptp(offsets[clear]) + width
    measured = clear | ((peaks.heights > 0) & is_plausible)
    variances = peaks.centre_variances @ [1, gain] + _LEAST_VARIANCE

    errors = np.zeros((3, count))
    spread = _excess_variance(offsets[clear], variances[clear])
    if spread < _LEAST_SHIFT**2:
        return Alignment(np.zeros(count), errors)
    p_value = _p_value_of_steady_axis(offsets[clear], variances[clear])
    if p_value > FALSE_ALARM_RATE:
        if p_value < _SUSPECTED:
            errors[:2] = spread
        return Alignment(np.zeros(count), errors)

    times = np.flatnonzero(measured)
    offsets = offsets[measured]
    variances = variances[measured]
    predicted, prior_variance = _predict_from_neighbours(offsets, variances)
    wiener_gain = prior_variance / (prior_variance + variances)
    limit = _MOST_TRANSLATION * np.sqrt(variances)
    estimates = offsets + np.clip((1 - wiener_gain) * (predicted - offsets), -limit, limit)

    shifts = np.interp(np.arange(count), times, predicted)
    shifts[measured] = estimates
    errors[2] = _drift_since_a_peak(shifts, measured)
    errors[0] = prior_variance + errors[2]
    errors[1] = prior_variance
    errors[0, measured] = wiener_gain * variances
    errors[1, measured] = variances
    if width < _WELL_SAMPLED:
        errors[:2] += _LEAST_SHIFT**2
    return Alignment(shifts - shifts[clear].mean(), errors)


def _excess_variance(residuals: Array, variances: Array) -> float:
    """The variance that `residuals` have beyond their noise, by the method of moments."""
    weights = 1 / (variances + np.median(variances))  # so that a few noisy ones do not decide
    return float(np.average(residuals**2 - variances, weights=weights))


def _p_value_of_steady_axis(offsets: Array, variances: Array) -> float:
    """By F tests for jitter beyond the noise, and for drift between 2, 4, 8, ... blocks of the offsets."""
    count = len(offsets)
    weights = 1 / variances
    centred = offsets - np.average(offsets, weights=weights)
    total = weights @ centred**2
    p_values = [stats.f.sf(total / (count - 1), count - 1, _NOISE_FREEDOM)]
    for blocks in 2 ** np.arange(1, int(np.log2(count)) - 1):
        block_of = np.arange(count) * blocks // count
        between = np.sum(np.bincount(block_of, weights * centred) ** 2 / np.bincount(block_of, weights))
        within = max(total - between, 1e-12 * total)
        p_values.append(
            stats.f.sf(between / (blocks - 1) / (within / (count - blocks)), blocks - 1, count - blocks)
        )
    return float(min(p_values) * len(p_values))  # Bonferroni's bound


def _predict_from_neighbours(offsets: Array, variances: Array) -> tuple[Array, float]:
    """Each offset's prediction by a running mean of the others, and the error variance of that.

    The length of the mean is chosen by leave-one-out cross-validation. The longest takes in all offsets.
    """
    weights = 1 / (variances + np.median(variances))
    candidates = []
    for power in range(len(offsets).bit_length() + 1):
        reach = 2**power
        others = _sum_of_neighbours(weights, reach)
        predicted = _sum_of_neighbours(weights * offsets, reach) / others
        noise = np.median(_sum_of_neighbours(weights**2 * variances, reach) / others**2)
        candidates.append((_excess_variance(offsets - predicted, variances), float(noise), predicted))
    excess, noise, predicted = min(candidates, key=lambda candidate: candidate[0])
    return predicted, max(excess, noise)


def _sum_of_neighbours(values: Array, reach: int) -> Array:
    """The sum of the `reach` values on each side of each, without itself."""
    running = np.r_[0, np.cumsum(values)]
    index = np.arange(len(values))
    return (
        running[np.minimum(index + reach + 1, len(values))] - running[np.maximum(index - reach, 0)] - values
    )


def _drift_since_a_peak(shifts: Array, measured: Array) -> Array:
    """The variance of the drift over each spectrum's distance in time from one with a peak: a variogram."""
    distance = ndimage.distance_transform_edt(~measured)
    lags = np.r_[0, 2 ** np.arange(int(np.log2(len(shifts) - 1)) + 1)]
    variogram = np.zeros(len(lags))
    for number, lag in enumerate(lags[1:], 1):
        pairs = measured[lag:] & measured[:-lag]
        if pairs.any():
            variogram[number] = np.mean((shifts[lag:] - shifts[:-lag])[pairs] ** 2)
    # What the first lag holds is jitter, which is not shared.
    drift = np.maximum.accumulate(variogram) - variogram[1]
    return np.interp(distance, lags, np.maximum(drift, 0))
