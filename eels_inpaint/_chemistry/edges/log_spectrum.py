"""The logarithm of a spectrum as a Gaussian process, against which a shape can be tested.

Without edges it is a power law that bends slowly, the ripple of the detector's gain, and noise. A known edge
adds its fine structure, which is free near the onset, and further on smooth and ever weaker.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from ..._support.types import Array

_BIN, _BIN_SHARE = 1.0, 0.002  # bins are this many eV wide, or this share of their energy
_BENDING = 0.5  # how far a background's exponent wanders while the energy grows by a factor e
_TAIL_BENDING = 4.0  # the same of an edge's tail
_RIPPLE_LENGTH, _LEAST_RIPPLE = 10.0, 0.002  # of the gain: in eV, and as a share
_PLASMONS, _PLASMON_WIDTH = 0.2, 5.0  # the relative height of their multiples at 50 eV, and its eV
_NEAR_EDGE = 22.0  # eV
_RIPPLE_AT_50_EV = 0.15  # of fine structure, over the edge's height
_WAVE_WIDTH = 0.4  # of its peaks, in √eV: they are even in the ejected electron's momentum
_FOOT, _FOOT_REACH = 0.02, 15.0  # of an edge's height, and in eV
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
        widths = np.maximum(np.round(np.maximum(_BIN, _BIN_SHARE * energies) / step), 1).astype(int)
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
        lift = 0.0 if lowest > 0 else 0.3 * np.abs(counts).mean() - lowest
        counts = np.maximum(counts + lift, 0.2 * ndimage.median_filter(counts + lift, 9))
        values = np.log(counts)
        return cls(
            energies, values, _plain_covariance(energies, values, noise / ndimage.median_filter(counts, 9))
        )

    def test(self, shapes: Array) -> tuple[Array, Array]:
        """The significance and the height of each row of `shapes`."""
        root = linalg.cholesky(self.covariance, lower=True, check_finite=False)
        white = linalg.solve_triangular(
            root, np.vstack([self.values, shapes]).T, lower=True, check_finite=False
        )
        lengths = np.sqrt(np.einsum("ij,ij->j", white[:, 1:], white[:, 1:])) + 1e-12
        significance = white[:, 0] @ white[:, 1:] / lengths
        return significance, significance / lengths

    def allowing(self, *covariances: Array) -> "LogSpectrum":
        return replace(self, covariance=self.covariance + sum(covariances))

    def part(self, bins: slice) -> "LogSpectrum":
        return LogSpectrum(self.energies[bins], self.values[bins], self.covariance[bins, bins])

    def heights(self, shapes: Array) -> Array:
        """Of the rows of `shapes`, fitted together."""
        weighted = linalg.cho_solve(linalg.cho_factor(self.covariance, check_finite=False), shapes.T)
        return np.linalg.lstsq(shapes @ weighted, self.values @ weighted)[0]

    def excess_past(self, energy: float) -> tuple[Array, Array]:
        """Over what the bins before `energy` foretell, and its deviation."""
        root = linalg.cholesky(self.covariance, lower=True, check_finite=False)
        later = max(int(np.searchsorted(self.energies, energy)), 2)
        news = linalg.solve_triangular(root, self.values, lower=True, check_finite=False)[later:]
        return root[:, later:] @ news, np.linalg.norm(root[:, later:], axis=1)


def near_structure(energies: Array, start: float, last_onset: float) -> Array:
    """The covariance of any shape at all near an onset, and any height after it."""
    after = 1.0 * (energies > start)
    return np.diag(after * (energies < last_onset + _NEAR_EDGE)) + np.outer(after, after)


def far_structure(energies: Array, onset: float) -> Array:
    """The covariance of the fine structure and the tail of an edge that is the whole spectrum."""
    above = np.maximum(energies - onset, 0)
    size = _RIPPLE_AT_50_EV * (above > 0) * (50 / np.maximum(above, _NEAR_EDGE)) ** 1.3
    tail = _TAIL_BENDING**2 * _wandering(np.log1p(above / onset))
    return np.outer(size, size) * _smooth(np.sqrt(above), _WAVE_WIDTH) + tail


def foot(energies: Array, onset: float) -> Array:
    """The covariance of what the detector's blur spreads to before an edge as high as its background."""
    size = _FOOT * np.exp(-np.minimum(np.abs(onset - energies) / _FOOT_REACH, 50))
    return np.outer(size, size) * _smooth(energies, _FOOT_REACH)


def rough_error(energies: Array, size: Array) -> Array:
    return np.outer(size, size) * _rough(energies, 3.0)


def _plain_covariance(energies: Array, values: Array, noise: Array) -> Array:
    logs = np.log(energies / energies[0])
    # A dark or gain reference leaves a pattern that is alike in all pixels, and so is not in `noise`.
    white = np.maximum(noise, ndimage.median_filter(_roughness(values, 2), 41, mode="reflect"))
    span = max(round(_RIPPLE_LENGTH / np.median(np.diff(energies)) / 2), 2)
    slow = _roughness(ndimage.uniform_filter1d(values, span, mode="nearest"), span)
    ripple = max(float(np.median(slow)) ** 2 - np.median(white) ** 2 / span, _LEAST_RIPPLE**2)
    plasmons = _PLASMONS * (50 / energies) ** 4
    return (
        400 * (1 + np.outer(logs, logs))
        + _BENDING**2 * _wandering(logs)
        + np.outer(plasmons, plasmons) * _smooth(energies, _PLASMON_WIDTH)
        + 2 * ripple * _rough(energies, _RIPPLE_LENGTH)
        + np.diag(white**2)
    )


def _roughness(values: Array, lag: int) -> Array:
    """Its median is the deviation of white noise."""
    bends = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
    return np.pad(bends, lag, "reflect") / (_QUARTILE * np.sqrt(6))


def _wandering(places: Array) -> Array:
    """The covariance of a curve whose slope takes a random walk from 0."""
    first, last = np.minimum.outer(places, places), np.maximum.outer(places, places)
    return first * first * (last / 2 - first / 6)


def _smooth(places: Array, width: float) -> Array:
    return np.exp(-0.5 * np.minimum((np.subtract.outer(places, places) / width) ** 2, 100))


def _rough(places: Array, length: float) -> Array:
    return np.exp(-np.minimum(np.abs(np.subtract.outer(places, places)) / length, 50))
