"""A cube as core-loss spectra: its usable channels, and the regions that show what it holds."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from ..._reconstruction.cube import FittedCube
from ..._utils.types import Array
from ..low_loss import LowLoss, plural_scattering, zero_loss_energy
from ..plural_scattering import USUAL_THICKNESS, PluralScattering, SingleScattering, Spectrum
from ..regions import distinct_regions
from .naming import Candidate, Identification, identify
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
    low_loss: LowLoss | None

    @classmethod
    def of(cls, cube: FittedCube, low_loss: LowLoss | None) -> "CoreLoss":
        usable, past = np.zeros(len(cube.energies), bool), np.flatnonzero(cube.energies >= _FIRST_LOSS)
        if len(past) < LEAST_CHANNELS:
            raise ValueError(
                f"Finding elements needs core-loss spectra, but this axis ends at {cube.energies[-1]:g} eV. "
                "Use the fit of the core-loss signal."
            )
        sound = sound_channels(cube.mean_spectrum[past])
        usable[past[sound.start if past[0] == 0 else 0 : sound.stop]] = True
        regions = distinct_regions(cube, usable)
        return cls(cube, usable, regions, cube.means(regions), low_loss)

    @cached_property
    def plural(self) -> PluralScattering:
        return plural_scattering(self.low_loss, self.regions.shape[1])

    @cached_property
    def of_regions(self) -> list[Spectrum]:
        return [self.plural.spectrum(*region) for region in zip(self.spectra, self.regions, strict=True)]

    @cached_property
    def _candidates(self) -> list[Candidate]:
        usable, noise = self.usable, self.cube.noise_of_means(self.regions)
        scatterings = [each.scattering or SingleScattering.usual(USUAL_THICKNESS) for each in self.of_regions]
        return candidates(self.cube.energies[usable], self.spectra[:, usable], noise[:, usable], scatterings)

    @cached_property
    def _identifications(self) -> dict[frozenset[str], Identification]:
        return {}

    def identified(self, listed: Collection[str] = ()) -> Identification:
        if (key := frozenset(listed)) not in self._identifications:
            self._identifications[key] = identify(self._candidates, key, zero_loss_energy(self.low_loss))
        return self._identifications[key]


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
    if dim > 2 and np.median(np.diff(window[:dim])) < 0:  # shade lifts, but the counts before an edge fall
        return padding
    astray = int(np.max(np.flatnonzero((np.abs(miss) > limit)[: _MOST_ASTRAY + 1]) + 1, initial=0))
    return padding + max(dim * (dim <= _MOST_DIM * size), astray * (astray <= _MOST_ASTRAY))
