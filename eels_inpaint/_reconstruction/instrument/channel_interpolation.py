"""Fill a detector's bad channels from the sound ones beside them, in each spectrum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array
from ..subspace.noise import single_count
from .bad_channels import runs_of

#: The channels on each side, and the degree of the curve through them. The least noisy comes first.
_CURVES = ((16, 1), (8, 1), (8, 2), (4, 2), (3, 3))
_OVER_NOISE = 2.5  # the variance that a curve may leave in a spectrum, over the least that any leaves
_BIAS = 0.2  # and what it may leave in the mean spectrum, in deviations of one spectrum's noise
_GOLDEN = (np.sqrt(5) - 1) / 2


class Bridge(NamedTuple):
    """A polynomial through the flanks. With a `knee`, through their logarithm, which suits a sharp peak."""

    channels: slice
    flanks: Array
    degree: int
    knee: float = 0.0  # values below it count as they are

    def at(self, spectra: Array, channels: Array) -> Array:
        centre, degree = self.flanks.mean(), min(self.degree, len(self.flanks) - 1)
        weights = np.vander(channels - centre, degree + 1) @ np.linalg.pinv(
            np.vander(self.flanks - centre, degree + 1)
        )
        flanks = spectra[:, self.flanks].astype(float)
        if not self.knee:
            return flanks @ weights.T
        logs = np.arcsinh(flanks / self.knee)
        return self.knee * np.sinh(np.minimum(logs @ weights.T, logs.max(axis=1, keepdims=True) + 2))

    def across(self, spectra: Array) -> Array:
        return self.at(spectra, np.arange(self.channels.start, self.channels.stop))

    def misfit(self, spectra: Array) -> float:
        """The variance that it leaves in the flanks."""
        left = spectra[:, self.flanks] - self.at(spectra, self.flanks)
        return float(np.sum(left**2) / len(left) / max(len(self.flanks) - self.degree - 1, 1))


@dataclass(frozen=True)
class Bridging:
    """What mends blocks of spectra."""

    bridges: tuple[Bridge, ...]
    errors: Array  # (bridges, channels) by how much each may be off, in all spectra alike
    count: float  # one electron, where the data are single counts
    non_negative: bool

    @classmethod
    def of(cls, sample: Array, bad: Array) -> "Bridging":
        sound, runs = np.flatnonzero(~bad), runs_of(bad)
        chosen, errors = [], np.zeros((len(runs), len(bad)))
        for run, error in zip(runs, errors, strict=True):
            bridge, error[run] = _best_bridge(sample, run, sound)
            chosen.append(bridge)
        return cls(tuple(chosen), errors, single_count(sample[:, sound]), bool(sample[:, sound].min() >= 0))

    @property
    def runs(self) -> Array:
        """(bridges, 2) the start and the stop of each, in channels."""
        return np.array([(bridge.channels.start, bridge.channels.stop) for bridge in self.bridges])

    def __call__(self, block: Array, rows: Array) -> Array:
        result = np.array(block, np.result_type(block, np.float32))
        for bridge in self.bridges:
            values = bridge.across(result)
            if self.count:  # single counts stay whole, and so keep their statistics
                dither = (
                    rows[:, None] * _GOLDEN + np.arange(result.shape[1])[bridge.channels] * np.sqrt(2)
                ) % 1
                values = self.count * np.floor(values / self.count + dither)
            result[:, bridge.channels] = np.maximum(values, 0) if self.non_negative else values
        return result


def _best_bridge(sample: Array, run: slice, sound: Array) -> tuple[Bridge, float]:
    """The least noisy one that follows the flanks, and its error: how far a more supple one lies from it.

    Where only the most supple follows, the spectrum has detail there, and all of that is in doubt.
    """
    before, after = sound[sound < run.start], sound[sound >= run.stop]

    def curve(reach: int, degree: int, knee: float = 0.0) -> Bridge:
        both_sides = min(len(before), len(after)) > 1
        return Bridge(run, np.r_[before[-reach:], after[:reach]], degree if both_sides else 1, knee)

    mean, curves = sample.mean(axis=0, keepdims=True), [curve(*shape) for shape in _CURVES]
    least = 1e-5 * float(np.abs(mean[:, curves[-1].flanks]).max()) or 1.0
    noise = min(bridge.misfit(sample) for bridge in (*curves, curve(2, 2, least)))
    faintest = min(np.sqrt(noise), sample[:, curve(2, 3).flanks].std(axis=0).min())
    curves.append(curve(2, 3, max(3 * faintest, least)))
    allowed = noise * max(_BIAS**2, 4 / len(sample))
    follows = [
        own.misfit(sample) <= _OVER_NOISE * noise and own.misfit(mean) <= allowed for own in curves[:-1]
    ]
    number = follows.index(True) if any(follows) else len(curves) - 1
    best, rival = curves[number], curves[number + 1] if any(follows) else curve(1, 1)
    apart = np.mean(best.across(sample) - rival.across(sample), axis=0)
    return best, float(np.sqrt(np.mean(apart**2) + min(best.misfit(mean), allowed)))
