"""The result of the PCA: the measured spectra as a few components, and their noise."""

from dataclasses import dataclass, field

import numpy as np

from ..._utils.types import Array
from . import weak_components
from .spikes import Peaks

# Real noise has a whitened variance near 1. Far below that, the components leave only rounding errors.
_LEAST_NOISE = 0.02


@dataclass(frozen=True)
class Subspace:
    """The model `spectra = mean + (coefficients @ basis) * scale + noise`.

    Divided by `scale`, a spectrum is in *whitened* units, where the noise variance of a channel is near 1.
    All variances here are in those units. That of spectrum i in channel b is `level[i] * channel_noise[b]`.
    """

    mean: Array  # (channels,) in the data's units
    scale: Array  # (channels,) in the data's units
    basis: Array  # (kept, channels) with orthonormal rows
    coefficients: Array  # (spectra, kept)
    rank: int  # how many of the kept components are signal; S2N asks for some more
    eigenvalues: Array  # the largest ones of the sample covariance
    threshold: float  # the eigenvalue that parts signal from noise
    signal: Array  # (kept,) the variance of each coefficient, without its noise
    noise: Array  # (kept,) the noise variance of each coefficient; 0 where it cannot be estimated
    level: Array  # (spectra,) each spectrum's factor on the noise variance
    channel_noise: Array  # (channels,) the noise variance of each channel
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart
    #: (1 + kept, channels) the fraction of the noise variance of the mean and the basis that smoothing left.
    basis_noise_share: Array
    residual: Array  # (spectra,) how badly the model explains each, in standard deviations
    spikes: Array  # (spikes, 2) the spectrum and the channel of each X-ray spike
    spike_peaks: Peaks  # those spikes, with their excess in the data's units
    count: float  # the value of one electron, if the data are single counts with many zeros; otherwise 0
    few_counts: bool  # whether the shot noise of a whole spectrum matters
    non_negative: bool  # whether no measured value is below 0
    unresolved: (
        weak_components.Unresolved | None
    )  # what is too weak to be a component; None if it was not sought
    traces: int = 0  # so many of the last components are edges or lines that few spectra hold
    #: The channels that flicker by themselves, and whose variation was taken as noise.
    flickering: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def noise_std(self) -> Array:
        """The standard deviation of each channel's noise, in the data's units."""
        return self.scale * np.sqrt(self.channel_noise)

    @property
    def spatial_rank(self) -> int:
        """How many leading components vary over the map. A series has further ones that vary only in time."""
        return int(np.count_nonzero(self.signal[: self.rank] > 0))

    @property
    def is_noisy(self) -> bool:
        """Whether the components leave noise, and not just rounding errors as in a reconstruction."""
        return bool(np.median(self.channel_noise) > _LEAST_NOISE)
