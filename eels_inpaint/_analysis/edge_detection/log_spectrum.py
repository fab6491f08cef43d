"""The logarithm of a spectrum as a Gaussian process, against which a shape can be tested.

Without edges it is a power law that bends slowly, the ripple of the detector's gain, and noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, ndimage

from ..._utils.types import Array

_BIN_SHARE, _BINS = 0.0025, (1.0, 2.5)  # bins are this share of their energy wide, within these eV
_BENDING = 0.5  # how far a background's exponent wanders while the energy grows by a factor e
_RIPPLE_LENGTH = 10.0  # eV, of the gain
_PATTERN = (0.001, 0.02)  # the least and the most of a detector's pattern, as shares of the counts
_PLASMONS, _PLASMON_WIDTH = 0.2, 5.0  # the relative height of their multiples at 50 eV, and its eV
_QUARTILE = 0.6745  # of a normal distribution


@dataclass(frozen=True)
class LogSpectrum:
    energies: Array
    values: Array
    covariance: Array

    @classmethod
    def of(cls, energies: Array, counts: Array, noise: Array) -> "LogSpectrum":
        """`noise` is each channel's deviation."""
        step = energies[1] - energies[0]
        widths = np.maximum(np.round(np.clip(_BIN_SHARE * energies, *_BINS) / step), 1).astype(int)
        starts = [0]
        while (start := starts[-1] + widths[starts[-1]]) < len(energies):
            starts.append(start)
        sizes = np.diff(np.append(starts, len(energies)))
        energies, counts, variance = (
            np.add.reduceat(values, starts) / sizes for values in (energies, counts, noise**2)
        )
        noise = np.sqrt(variance / sizes)
        # Where little is left, as after a background was removed, the logarithm would blow up the noise.
        lowest = np.min(ndimage.uniform_filter1d(counts - 5 * noise, 5))
        is_removed = lowest <= 0 or counts[:5].min() < 0.1 * np.median(counts)
        lift = np.abs(counts).mean() - lowest if is_removed else 0.0
        counts = np.maximum(counts + lift, 0.2 * ndimage.median_filter(counts + lift, 9))
        values = np.log(counts)
        return cls(
            energies, values, _plain_covariance(energies, values, noise / ndimage.median_filter(counts, 9))
        )

    @cached_property
    def whitening(self) -> Array:
        """The matrix that leaves the bins independent, each with a deviation of 1."""
        root = linalg.cholesky(self.covariance, lower=True, check_finite=False)
        return linalg.lapack.dtrtri(root, lower=True)[0]

    def test(self, shapes: Array) -> tuple[Array, Array]:
        """The significance of each row of `shapes`, and that which it would have at a height of 1."""
        return self._tested(self.whitening @ shapes.T)

    def rises(self) -> Array:
        """The significance of three rough shapes that start at each bin: a step, a line and a slow rise."""
        steps = np.cumsum(self.whitening[:, ::-1], axis=1)[:, ::-1]
        later = np.pad(steps, ((0, 0), (0, 4)))[:, 4:]
        slow = ndimage.uniform_filter1d(steps, 31, axis=1, mode="constant", origin=-15)
        return np.array([self._tested(white)[0] for white in (steps, steps - 0.8 * later, slow)])

    def _tested(self, white: Array) -> tuple[Array, Array]:
        lengths = np.sqrt(np.einsum("ij,ij->j", white, white)) + 1e-12
        return self.whitening @ self.values @ white / lengths, lengths

    def evidence(self, departures: Array) -> float:
        """The log likelihood that it gains by a standard normal multiple of each row."""
        white = departures @ self.whitening.T
        precision, pulls = white @ white.T + np.eye(len(white)), white @ (self.whitening @ self.values)
        return float(pulls @ np.linalg.solve(precision, pulls) - np.linalg.slogdet(precision)[1]) / 2

    def excess_past(self, energy: float) -> Array:
        """What each bin surely has over that which the bins before `energy` foretell."""
        later = max(int(np.searchsorted(self.energies, energy)), 3)
        root = linalg.cholesky(self.covariance, lower=True, check_finite=False)[:, later:]
        return (root @ (self.whitening @ self.values)[later:] - np.linalg.norm(root, axis=1)).clip(0)

    def jumps(self, least: float) -> Array:
        """What each bin has over that which the earlier ones foretell; 0 below `least` deviations."""
        surprises = self.whitening @ self.values
        return surprises * (surprises > least) / self.whitening.diagonal()

    def allowing(self, departures: Sequence[Array] = (), roughness: Array | float = 0.0) -> "LogSpectrum":
        """For standard normal multiples of the rows of each of `departures`, and for more noise."""
        rows = np.vstack([np.empty((0, len(self.values))), *departures])
        covariance = self.covariance + rows.T @ rows
        covariance[np.diag_indices_from(covariance)] += roughness**2
        return replace(self, covariance=covariance)

    def part(self, bins: slice) -> "LogSpectrum":
        return LogSpectrum(self.energies[bins], self.values[bins], self.covariance[bins, bins])

    def heights(self, shapes: Array) -> Array:
        """Of the rows of `shapes`, fitted together."""
        return np.linalg.lstsq(self.whitening @ shapes.T, self.whitening @ self.values)[0]


def _plain_covariance(energies: Array, values: Array, noise: Array) -> Array:
    # A dark or gain reference leaves a pattern that is alike in all pixels, and so is not in `noise`.
    rough = ndimage.median_filter(_roughness(values, 2), 41, mode="reflect")
    white = np.clip(rough, noise, np.hypot(noise, _PATTERN[1]))
    span = max(round(_RIPPLE_LENGTH / np.median(np.diff(energies)) / 2), 2)
    slow = _roughness(ndimage.uniform_filter1d(values, span, mode="nearest"), span)
    ripple = np.clip(np.median(slow) ** 2 - np.median(white) ** 2 / span, *np.square(_PATTERN))
    background, gain = _shared_covariances(tuple(energies))
    return background + 2 * ripple * gain + np.diag(white**2)


@lru_cache(maxsize=1)
def _shared_covariances(bins: tuple[float, ...]) -> tuple[Array, Array]:
    """Of a background, and of a ripple of unit size."""
    energies = np.array(bins)
    logs, apart = np.log(energies / energies[0]), np.abs(np.subtract.outer(energies, energies))
    first, last = np.minimum.outer(logs, logs), np.maximum.outer(logs, logs)
    bending = first * first * (last / 2 - first / 6)  # of a curve whose slope takes a random walk
    plasmons = _PLASMONS * (50 / energies) ** 4
    multiples = np.outer(plasmons, plasmons) * np.exp(-0.5 * np.minimum(apart / _PLASMON_WIDTH, 7) ** 2)
    background = 400 * (1 + np.outer(logs, logs)) + _BENDING**2 * bending + multiples
    return background, np.exp(-np.minimum(apart / _RIPPLE_LENGTH, 50))


def _roughness(values: Array, lag: int) -> Array:
    """Its median is the deviation of white noise."""
    bends = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
    return np.pad(bends, lag, "reflect") / (_QUARTILE * np.sqrt(6))
