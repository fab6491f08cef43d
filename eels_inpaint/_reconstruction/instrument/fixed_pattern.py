"""A detector's fixed pattern: an error of each channel that is the same in every spectrum.

The mean of n spectra reads

    m(c) = f(c) (1 + g(c)) + d(c) + noise / √n,

where f is the truth, d the error of the dark reference and g that of the gain reference. Both are random
along the channels, and may be blurred over a few of them, as by a scintillator. No mean over pixels makes
them smaller. They cannot be told from f channel by channel, but their size can be measured.

The mean is cut into short segments, and each is freed of a cubic and split into frequencies. A pattern gives
every segment the same power spectrum. Real fine structure lies in some segments only, and falls with the
frequency. So each segment is modelled as noise, plus pattern, plus perhaps fine structure of unknown size.
The pattern is the maximum of that marginal (Whittle) likelihood, if it passes a likelihood-ratio test.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, stats

from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array
from ..subspace.spectra import Spectra, Totals
from .acceptance import FALSE_ALARM_RATE
from .roughness import segment_waves

_SEGMENT = 16  # channels
_LEAST_SEGMENTS = 3  # fewer cannot show that a roughness is the same everywhere
_MOST_SEGMENTS = 40  # they give a pattern's size to about 5 %
_BATCHES = 128  # of spectra. The scatter of their means gives the noise of the whole mean
_ROUNDING = 1e-6  # relative. Spectra without noise get one just above the rounding of float32
#: In channels, as the σ of a Gaussian. A pattern that is blurred further looks like fine structure.
_PATTERN_BLURS = (0.0, 0.5, 0.7, 1.0, 1.4)
#: Fine structure can fill a short spectrum, so each channel of blur takes so many segments to believe.
_SEGMENTS_FOR_BLUR = 7
#: The blurs of fine structure, from a white line within one channel to a broad bump.
_STRUCTURE_BLURS = (0.5, 0.8, 1.2, 2.0, 4.0)
#: The prior on its power is log-uniform, over these multiples of the power that its segment has.
_STRUCTURE_POWERS = 4.0 ** np.arange(-3, 3)
_STRUCTURE_PROBABILITY = 0.5  # that a segment has any
_COARSE_STEP = 2.0  # the factor between the standard deviations that are tried first
_FINE_STEPS = _COARSE_STEP ** np.linspace(-0.6, 0.6, 7)


@dataclass(frozen=True)
class FixedPattern:
    """The size of d and g. Each blur is the σ, in channels, of a Gaussian that smooths white noise."""

    dark_std: float = 0.0  # in the data's units
    dark_blur: float = 0.0
    gain_std: float = 0.0  # relative
    gain_blur: float = 0.0

    def covariance(self, weights: Array, spectrum: Array) -> Array:
        """The covariance that it gives to weighted sums (rows of `weights`) of a spectrum's channels."""
        by_dark = self.dark_std**2 * _covariance_of_sums(weights, self.dark_blur)
        return by_dark + self.gain_std**2 * _covariance_of_sums(weights * spectrum, self.gain_blur)

    def variance(self, spectrum: Array) -> Array:
        """The variance that it gives to each channel of a spectrum."""
        return self.dark_std**2 + (self.gain_std * spectrum) ** 2


class _Segments(NamedTuple):
    """Powers are (segments, frequencies)."""

    power: Array  # of the mean spectrum
    noise: Array  # the power that noise is expected to give it
    level: Array  # (segments, 1) the mean square of the counts, by which the gain's power grows
    structure: Array  # (hypotheses, segments, frequencies) the first has no fine structure


class _Source(NamedTuple):
    """The dark or the gain pattern."""

    kind: str
    blur: float
    std: float


@single_threaded_blas()
def find_fixed_pattern(spectra: Spectra, interpolated: Iterable[slice] = ()) -> FixedPattern | None:
    """The pattern in spectra as the detector gave them, before any shift; None if none shows.

    It takes one pass. The channels that were `interpolated` have lost theirs, and are left out.
    """
    count, channels = spectra.shape
    if channels < _LEAST_SEGMENTS * _SEGMENT:
        return None
    batch_of = np.random.default_rng(0).permutation(count) % _BATCHES
    sizes = np.bincount(batch_of)
    (sums,), _ = spectra.stream(partial(_sum_batches, batch_of=batch_of, batches=len(sizes)))
    segments = _cut_into_segments(sums / sizes[:, None], sizes, interpolated)
    if segments is None:
        return None
    fields: dict[str, float] = {}
    for kind, blur, std in _significant_sources(segments):
        fields[f"{kind}_std"] = std
        fields[f"{kind}_blur"] = blur
    return FixedPattern(**fields) if fields else None


def _sum_batches(block: Array, rows: Array, *, batch_of: Array, batches: int) -> Totals:
    summing = sparse.csr_array(
        (np.ones(len(rows)), (batch_of[rows], np.arange(len(rows)))), (batches, len(rows))
    )
    return [summing @ block], []


def _covariance_of_sums(weights: Array, blur: float) -> Array:
    """The covariance between weighted sums of a pattern of unit variance with this blur."""
    if not blur:
        return weights @ weights.T
    reach = int(np.ceil(4 * blur))
    kernel = stats.norm.pdf(np.arange(-reach, reach + 1), scale=blur)
    correlation = np.convolve(kernel, kernel) / (kernel @ kernel)
    return weights @ ndimage.convolve1d(weights.astype(float), correlation, mode="constant").T


@cache
def _power_spectrum(blur: float) -> Array:
    """The power spectrum of a pattern of unit variance with this blur."""
    return np.diag(_covariance_of_sums(segment_waves(_SEGMENT), blur)).clip(0)


def _cut_into_segments(batch_means: Array, sizes: Array, interpolated: Iterable[slice]) -> _Segments | None:
    """From the mean spectra of batches of these sizes; None if too few segments can be used."""
    mean = np.average(batch_means, axis=0, weights=sizes)
    # Padding, and channels that never saw a count, have neither noise nor pattern.
    unusable = (np.ptp(batch_means, axis=0) == 0) & (np.gradient(mean) == 0)
    for run in interpolated:
        unusable[run] = True
    channels = np.arange(len(mean) // _SEGMENT * _SEGMENT).reshape(-1, _SEGMENT)
    channels = channels[unusable[channels].sum(axis=1) <= 2]
    if len(channels) < _LEAST_SEGMENTS:
        return None
    channels = channels[np.unique(np.linspace(0, len(channels) - 1, _MOST_SEGMENTS).round().astype(int))]

    amplitudes = batch_means[:, channels] @ segment_waves(_SEGMENT).T
    of_mean = np.average(amplitudes, axis=0, weights=sizes)
    noise = np.average((amplitudes - of_mean) ** 2, axis=0, weights=sizes) / (len(sizes) - 1)
    level = np.mean(mean[channels] ** 2, axis=1, keepdims=True)
    # A few batches give the noise only roughly. So it is pooled over three frequencies, and raised to the
    # variance of Student's t.
    freedom = 2 * (len(sizes) - 1)  # at the two ends, where only two frequencies are pooled
    noise = ndimage.convolve1d(noise, np.ones(3) / 3, mode="mirror") * freedom / (freedom - 2)
    noise += _ROUNDING**2 * level.mean()

    power = of_mean**2
    shapes = np.array([_power_spectrum(blur) / _power_spectrum(blur).sum() for blur in _STRUCTURE_BLURS])
    shapes = (_STRUCTURE_POWERS[:, None, None] * shapes).reshape(-1, 1, shapes.shape[1])
    structure = np.concatenate([np.zeros((1, *power.shape)), shapes * power.sum(axis=1, keepdims=True)])
    return _Segments(power, noise, level, structure)


def _log_likelihood(segments: _Segments, sources: Iterable[_Source]) -> float:
    """The log-likelihood of these patterns, with each segment's fine structure marginalised."""
    expected = segments.noise
    for kind, blur, std in sources:
        expected = expected + std**2 * _power_spectrum(blur) * (segments.level if kind == "gain" else 1)
    variances = expected + segments.structure
    logs = -0.5 * np.sum(segments.power / variances + np.log(variances), axis=2)
    greatest = logs.max(axis=0)
    relative = np.exp(logs - greatest)
    mixed = (1 - _STRUCTURE_PROBABILITY) * relative[0] + _STRUCTURE_PROBABILITY * relative[1:].mean(axis=0)
    return float(np.sum(greatest + np.log(mixed)))


def _best_source(segments: _Segments, kinds: Iterable[str], others: list[_Source]) -> _Source:
    """The likeliest pattern of one of these kinds, beside the `others`."""

    def likelihood(source: _Source) -> float:
        return _log_likelihood(segments, [*others, source])

    candidates = []
    blurs = [blur for blur in _PATTERN_BLURS if _SEGMENTS_FOR_BLUR * blur <= len(segments.power)]
    for kind, blur in product(kinds, blurs):
        unit = _power_spectrum(blur).mean() * (segments.level[:, 0] if kind == "gain" else 1)
        # No pattern is much rougher than the median segment, and one far below the noise cannot show.
        greatest = 2 * np.sqrt(np.median(segments.power.mean(axis=1) / unit))
        least = np.sqrt(np.min(segments.noise.mean(axis=1) / unit)) / 4
        stds = greatest / _COARSE_STEP ** np.arange(12)
        coarse = max(
            (_Source(kind, blur, std) for std in stds if std >= min(least, greatest)), key=likelihood
        )
        candidates.append(
            max((coarse._replace(std=float(coarse.std * step)) for step in _FINE_STEPS), key=likelihood)
        )
    return max(candidates, key=likelihood)


def _significant_sources(segments: _Segments) -> list[_Source]:
    """Forward selection of the dark and the gain pattern, each by a likelihood-ratio test."""
    # Twice the log of the ratio is χ² with one degree of freedom, or 0. Bonferroni's bound covers all tries.
    least_gain = stats.chi2.isf(2 * FALSE_ALARM_RATE / (2 * len(_PATTERN_BLURS)), 1) / 2
    first = _best_source(segments, ("dark", "gain"), [])
    with_first = _log_likelihood(segments, [first])
    if with_first - _log_likelihood(segments, []) < least_gain:
        return []
    # The first has taken in some of the other kind, so each is fitted again beside the other.
    other_kind = "gain" if first.kind == "dark" else "dark"
    second = _best_source(segments, [other_kind], [first._replace(std=first.std / 2)])
    refitted = _best_source(segments, [first.kind], [second])
    second = _best_source(segments, [other_kind], [refitted])
    if _log_likelihood(segments, [refitted, second]) - with_first < least_gain:
        return [first]
    return [refitted, second]
