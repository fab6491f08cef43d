"""The measured spectra as a few components, and their noise."""

from dataclasses import dataclass, field

import numpy as np

from ..._utils.types import Array
from . import weak
from .spikes import Peaks

_LEAST_NOISE = 0.02  # in whitened units; below it, components leave only rounding errors


@dataclass(frozen=True)
class Subspace:
    """Measured spectra as `mean + (coefficients @ basis) * scale`, plus noise.

    Variances are in whitened units, where the noise of one channel is near 1.
    """

    mean: Array
    scale: Array
    basis: Array  # (kept, channels); orthonormal rows
    coefficients: Array  # (spectra, kept)
    rank: int  # the rows of `basis` that are signal; S2N asks for some more
    eigenvalues: Array  # the leading ones, as sampled
    threshold: float  # the eigenvalue that parts signal from noise
    signal: Array  # (kept,) variance of each coefficient, less its noise
    noise: Array  # (kept,) noise variance of each coefficient; 0 where it cannot be estimated
    level: Array  # (spectra,) each spectrum's factor on the noise variance
    channel_noise: Array  # (channels,) noise variance of each channel
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart
    basis_noise_share: Array  # (1 + kept, channels) share of the noise of mean and basis that smoothing left
    residual: Array  # (spectra,) what the model leaves, in deviations of the noise
    spikes: Array  # (spikes, 2) spectrum and channel
    spike_peaks: Peaks  # the same, with their heights in the data's units
    count: float  # one electron, where the data are single counts with many zeros; otherwise 0
    few_counts: bool  # whether the shot noise of a whole spectrum matters
    non_negative: bool  # whether no measured value is below 0
    unresolved: weak.Unresolved | None  # None where it was not sought
    traces: int = 0  # so many of the last components are edges or lines of a few spectra
    #: Channels whose own variation was taken as noise.
    flickering: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def noise_std(self) -> Array:
        """Each channel's noise deviation, in the data's units."""
        return self.scale * np.sqrt(self.channel_noise)

    @property
    def spatial_rank(self) -> int:
        """The leading components that vary over the map. A series has further ones that vary only in time."""
        return int(np.count_nonzero(self.signal[: self.rank] > 0))

    @property
    def is_noisy(self) -> bool:
        """False where the components leave only rounding errors, as in a reconstruction."""
        return bool(np.median(self.channel_noise) > _LEAST_NOISE)
