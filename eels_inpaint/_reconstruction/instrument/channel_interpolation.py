"""Fill a detector's bad channels in each spectrum, by a polynomial through the valid channels on both sides.

A wide, stiff polynomial brings in the least noise, and a narrow, flexible one follows the most structure. So
for each run of bad channels, the stiffest polynomial that fits the flanks to within their noise is used. Its
systematic error is taken as its distance from the next more flexible one. Beside a sharp peak no polynomial
fits, and a cubic through the logarithm of the counts is used, which is exact for a Gaussian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array
from ..subspace.noise import single_count
from .bad_channels import runs_of

#: The polynomials to choose from, the stiffest first: their channels on each side, and their degree.
_POLYNOMIALS = ((16, 1), (8, 1), (8, 2), (4, 2), (3, 3))
# A polynomial fits if it passes two checks. The variance that it leaves in single spectra is at most this
# many times the least that any leaves.
_MOST_OVER_NOISE = 2.5
# And what it leaves in the mean spectrum is at most this fraction of one spectrum's noise.
_MOST_BIAS = 0.2
_MOST_LOG_OVERSHOOT = 2  # an interpolated peak is at most e² times as high as its flanks
# Multiples of these two irrational numbers cover the interval from 0 to 1 evenly, and need no random seed.
_DITHER_BY_ROW = (np.sqrt(5) - 1) / 2
_DITHER_BY_CHANNEL = np.sqrt(2)


class Interpolant(NamedTuple):
    """A least-squares polynomial through the flanks of one run of bad channels."""

    channels: slice  # the bad ones
    flanks: Array  # the valid channels that it is fitted to
    degree: int
    #: If not 0, it is fitted to arcsinh(y / knee), which is logarithmic above the knee and linear below it.
    knee: float = 0.0

    def evaluate(self, spectra: Array, channels: Array) -> Array:
        """(spectra, channels) the polynomial of each spectrum, at these channels."""
        centre = self.flanks.mean()
        terms = min(self.degree + 1, len(self.flanks))
        weights = np.vander(channels - centre, terms) @ np.linalg.pinv(np.vander(self.flanks - centre, terms))
        on_flanks = spectra[:, self.flanks].astype(float)
        if not self.knee:
            return on_flanks @ weights.T
        logs = np.arcsinh(on_flanks / self.knee)
        ceiling = logs.max(axis=1, keepdims=True) + _MOST_LOG_OVERSHOOT
        return self.knee * np.sinh(np.minimum(logs @ weights.T, ceiling))

    def fill(self, spectra: Array) -> Array:
        """The values for the bad channels."""
        return self.evaluate(spectra, np.arange(self.channels.start, self.channels.stop))

    def residual_variance(self, spectra: Array) -> float:
        """The variance that it leaves in the flanks, for each degree of freedom."""
        residuals = spectra[:, self.flanks] - self.evaluate(spectra, self.flanks)
        freedom = max(len(self.flanks) - self.degree - 1, 1)
        return float(np.sum(residuals**2) / len(spectra) / freedom)


@dataclass(frozen=True)
class ChannelInterpolator:
    """Fills the bad channels of a block of spectra, which is given with its rows."""

    interpolants: tuple[Interpolant, ...]
    errors: Array  # (runs, channels) the systematic error of each run, which is alike in all spectra
    count: float  # the value of one electron, if the data are single counts; else 0
    non_negative: bool

    @classmethod
    def of(cls, sample: Array, bad: Array) -> "ChannelInterpolator":
        """Choose the interpolants on a `sample` of the spectra. `bad` is True at the bad channels."""
        valid = np.flatnonzero(~bad)
        runs = runs_of(bad)
        interpolants = []
        errors = np.zeros((len(runs), len(bad)))
        for number, run in enumerate(runs):
            interpolant, error = _choose_interpolant(sample, run, valid)
            interpolants.append(interpolant)
            errors[number, run] = error
        valid_values = sample[:, valid]
        return cls(tuple(interpolants), errors, single_count(valid_values), bool(valid_values.min() >= 0))

    @property
    def runs(self) -> Array:
        """(runs, 2) the start and the stop of each, in channels."""
        return np.array([(one.channels.start, one.channels.stop) for one in self.interpolants])

    def __call__(self, block: Array, rows: Array) -> Array:
        filled = np.array(block, np.result_type(block, np.float32))
        for interpolant in self.interpolants:
            values = interpolant.fill(filled)
            if self.count:
                # Single counts must stay whole, to keep their statistics. Dithered rounding keeps their mean.
                channels = np.arange(filled.shape[1])[interpolant.channels]
                dither = (rows[:, None] * _DITHER_BY_ROW + channels * _DITHER_BY_CHANNEL) % 1
                values = self.count * np.floor(values / self.count + dither)
            filled[:, interpolant.channels] = np.maximum(values, 0) if self.non_negative else values
        return filled


def _choose_interpolant(sample: Array, run: slice, valid: Array) -> tuple[Interpolant, float]:
    """The stiffest interpolant that fits the flanks of a run, and its systematic error."""
    before = valid[valid < run.start]
    after = valid[valid >= run.stop]

    def make(width: int, degree: int, knee: float = 0.0) -> Interpolant:
        has_both_sides = min(len(before), len(after)) > 1  # at an end, only a line can be extrapolated
        return Interpolant(run, np.r_[before[-width:], after[:width]], degree if has_both_sides else 1, knee)

    mean = sample.mean(axis=0, keepdims=True)
    polynomials = [make(width, degree) for width, degree in _POLYNOMIALS]
    least_knee = 1e-5 * float(np.abs(mean[:, polynomials[-1].flanks]).max()) or 1.0
    noise_variance = min(one.residual_variance(sample) for one in (*polynomials, make(2, 2, least_knee)))
    # The knee lies above the noise of the faintest flank, whose logarithm would be wild.
    faintest_noise = min(np.sqrt(noise_variance), sample[:, make(2, 3).flanks].std(axis=0).min())
    logarithmic = make(2, 3, knee=max(3 * faintest_noise, least_knee))

    # The mean of a small sample is noisy itself, and gets twice its standard error.
    allowed_in_mean = noise_variance * max(_MOST_BIAS**2, 4 / len(sample))
    # If no polynomial fits, the spectrum has detail here, and all that lies above a straight line is in
    # doubt.
    best = logarithmic
    rival = make(1, 1)
    for polynomial, more_flexible in zip(polynomials, [*polynomials[1:], logarithmic], strict=True):
        fits_spectra = polynomial.residual_variance(sample) <= _MOST_OVER_NOISE * noise_variance
        if fits_spectra and polynomial.residual_variance(mean) <= allowed_in_mean:
            best = polynomial
            rival = more_flexible
            break

    distance = np.mean(best.fill(sample) - rival.fill(sample), axis=0)
    return best, float(np.sqrt(np.mean(distance**2) + min(best.residual_variance(mean), allowed_in_mean)))
