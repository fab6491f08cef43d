"""A cube as core-loss spectra: its usable channels, the regions that show what it holds, and their edges."""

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

LEAST_CHANNELS = 16  # fewer cannot hold both a background and an edge
_FIRST_CORE_LOSS = 40.0  # eV. Below it lie plasmons, and the background is no power law

# Bad channels at the ends are those that leave a robust straight line. The limits weigh the loss of a few
# good channels against taking a detector's fault for an edge.
_END_WINDOW = 0.12  # the fraction of the channels, at each end, that the line is fitted to
_OUTLIER_Z = 4.0  # a bad channel is so many standard deviations from the line,
_OUTLIER_FRACTION = 0.015  # and also this fraction of the counts
_MOST_SHADED = 0.4  # of the window. A longer run below the line is the spectrum's own shape
_MOST_OUTLIERS = 6  # channels. A longer run may be an edge


class NoCoreLossError(ValueError):
    """The energy axis ends before the core losses begin."""


@dataclass(frozen=True)
class CoreLoss:
    """What the search for edges and the quantification start from. It keeps the edges once they are found."""

    cube: FittedCube
    usable: Array  # (channels,) True for valid channels past the plasmons
    regions: Array  # (regions, pixels) weights that sum to one. The first region is the whole field
    spectra: Array  # (regions, channels) the regions' mean spectra
    low_loss: LowLoss | None

    @classmethod
    def of(cls, cube: FittedCube, low_loss: LowLoss | None) -> "CoreLoss":
        """Choose the channels and the regions. A cube without core losses is a `NoCoreLossError`."""
        core_channels = np.flatnonzero(cube.energies >= _FIRST_CORE_LOSS)
        if len(core_channels) < LEAST_CHANNELS:
            raise NoCoreLossError(
                f"Finding elements needs core-loss spectra, but this axis ends at {cube.energies[-1]:g} eV. "
                "Use the fit of the core-loss signal."
            )
        valid = valid_channels(cube.mean_spectrum[core_channels])
        if core_channels[0] > 0:  # the detector's first channels lie before the core losses
            valid = slice(0, valid.stop)
        usable = np.zeros(len(cube.energies), bool)
        usable[core_channels[valid]] = True
        regions = distinct_regions(cube, usable)
        return cls(cube, usable, regions, cube.means(regions), low_loss)

    @cached_property
    def plural(self) -> PluralScattering:
        return plural_scattering(self.low_loss, self.regions.shape[1])

    def region_spectra(self, plural: PluralScattering) -> list[Spectrum]:
        """Each region's mean spectrum, with its single-scattering distribution."""
        pairs = zip(self.spectra, self.regions, strict=True)
        return [plural.spectrum(counts, region) for counts, region in pairs]

    def identified(self, listed: Collection[str] = ()) -> Identification:
        """The named edges, given the elements that the user has `listed`."""
        key = frozenset(listed)
        if key not in self._identifications:
            self._identifications[key] = identify(self._candidates, key, zero_loss_energy(self.low_loss))
        return self._identifications[key]

    @cached_property
    def _identifications(self) -> dict[frozenset[str], Identification]:
        return {}

    @cached_property
    def _candidates(self) -> list[Candidate]:
        usable = self.usable
        noise = self.cube.noise_of_means(self.regions)
        typical = SingleScattering.usual(USUAL_THICKNESS)
        scatterings = [spectrum.scattering or typical for spectrum in self.region_spectra(self.plural)]
        return candidates(self.cube.energies[usable], self.spectra[:, usable], noise[:, usable], scatterings)


class OnlyLowLoss(CoreLoss):
    """Spectra that end before the core losses. They can be shown, but no edge is sought in them."""

    @classmethod
    def of(cls, cube: FittedCube, low_loss: LowLoss | None) -> "OnlyLowLoss":
        """Take all the channels, and the whole field as the only region."""
        pixels = len(cube.measured)
        whole_field = np.full((1, pixels), 1 / pixels)
        return cls(cube, np.ones(len(cube.energies), bool), whole_field, cube.means(whole_field), low_loss)

    @cached_property
    def _candidates(self) -> list[Candidate]:
        return []


def valid_channels(mean: Array) -> slice:
    """The channels of a mean spectrum, without the bad ones at its two ends."""
    return slice(_count_bad_first_channels(mean), len(mean) - _count_bad_first_channels(mean[::-1]))


def _count_bad_first_channels(mean: Array) -> int:
    """Count the padding that an alignment has left, and then the channels that are shaded or are outliers."""
    varying = np.flatnonzero(np.abs(mean - mean[0]) > 1e-9 * np.abs(mean).max())
    n_padded = int(varying[0]) if len(varying) and varying[0] > 2 else 0
    size = max(int(_END_WINDOW * len(mean)), 12)
    window = mean[n_padded : n_padded + size]
    if n_padded > len(mean) // 4 or len(window) < size:
        return 0

    channels = np.arange(size)
    slope, intercept = stats.siegelslopes(window, channels)
    line = intercept + slope * channels
    residuals = window - line
    std = stats.median_abs_deviation(residuals, scale="normal")
    limit = np.maximum(_OUTLIER_Z * std, _OUTLIER_FRACTION * np.abs(line))

    n_shaded = int(np.argmin(residuals < -limit))
    # The counts rise out of a shade. If they fall, they are the background before an early edge.
    if n_shaded > 2 and np.median(np.diff(window[:n_shaded])) < 0:
        return n_padded
    if n_shaded > _MOST_SHADED * size:
        n_shaded = 0
    is_outlier = (np.abs(residuals) > limit)[: _MOST_OUTLIERS + 1]
    n_outliers = int(np.max(np.flatnonzero(is_outlier) + 1, initial=0))
    if n_outliers > _MOST_OUTLIERS:
        n_outliers = 0
    return n_padded + max(n_shaded, n_outliers)
