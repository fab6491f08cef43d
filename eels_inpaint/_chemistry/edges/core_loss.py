"""A cube as core-loss spectra: its usable channels, and the regions that show what it holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from ..._model.cube import FittedCube
from ..._support.types import Array
from ..cross_sections.shells import all_shells
from ..regions import distinct_regions
from .naming import Candidate
from .search import candidates

LEAST_CHANNELS = 16
_FIRST_LOSS = 40.0  # eV. Below it lie plasmons, and no power law
_WINDOW = 0.12  # of the channels: those at each end, through which a robust line is drawn
_DEVIATIONS, _LEAST_SHARE = 4.0, 0.015  # a channel is bad if it is that far from the line
_MOST_DIM = 0.4  # of the window. More than that is the spectrum's own shape
_MOST_ASTRAY = 6  # channels. More than that may be an edge


@dataclass(frozen=True)
class CoreLoss:
    cube: FittedCube
    usable: Array  # (channels,) sound, and past the plasmons
    regions: Array  # (regions, pixels) shares; the first is the whole field
    spectra: Array  # (regions, channels)

    @classmethod
    def of(cls, cube: FittedCube) -> "CoreLoss":
        usable, past = np.zeros(len(cube.energies), bool), np.flatnonzero(cube.energies >= _FIRST_LOSS)
        if len(past) < LEAST_CHANNELS:
            raise ValueError(
                f"Finding elements needs core-loss spectra, but this axis ends at {cube.energies[-1]:g} eV. "
                "Use the fit of the core-loss signal."
            )
        sound = sound_channels(cube.mean_spectrum[past])
        usable[past[sound.start if past[0] == 0 else 0 : sound.stop]] = True
        regions = distinct_regions(cube, usable)
        return cls(cube, usable, regions, cube.means(regions))

    @cached_property
    def candidates(self) -> list[Candidate]:
        usable, noise = self.usable, self.cube.noise_of_means(self.regions)
        return candidates(self.cube.energies[usable], self.spectra[:, usable], noise[:, usable], all_shells())


def sound_channels(mean: Array) -> slice:
    """Without the padding that alignment leaves at each end, and the channels that a detector shades."""
    return slice(_bad_at_start(mean), len(mean) - _bad_at_start(mean[::-1]))


def _bad_at_start(mean: Array) -> int:
    varying = np.flatnonzero(np.abs(mean - mean[0]) > 1e-9 * np.abs(mean).max())
    padding = int(varying[0]) if len(varying) and varying[0] > 2 else 0
    size = max(int(_WINDOW * len(mean)), 12)
    window = mean[padding : padding + size]
    if padding > len(mean) // 4 or len(window) < size:
        return 0
    channels = np.arange(size)
    slope, level = stats.siegelslopes(window, channels)
    line = level + slope * channels
    miss = window - line
    limit = np.maximum(
        _DEVIATIONS * stats.median_abs_deviation(miss, scale="normal"), _LEAST_SHARE * abs(line)
    )
    dim = int(np.argmin(miss < -limit))
    astray = int(np.max(np.flatnonzero((np.abs(miss) > limit)[: _MOST_ASTRAY + 1]) + 1, initial=0))
    return padding + max(dim * (dim <= _MOST_DIM * size), astray * (astray <= _MOST_ASTRAY))
