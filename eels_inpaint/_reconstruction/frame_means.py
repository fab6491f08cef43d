"""The subspace of a series of frames, found from one mean spectrum for each pixel.

A single frame holds too few counts to show the components, and all frames together are far more than need
be kept. So the PCA is of the pixels' means. A mean of n visits has 1/n of their noise variance, and the
visits' own coefficients follow by projection. The means cannot show how the spectra change with time, so
those directions are added from the mean spectra of stretches of the scan.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._utils.limits import require_memory, trim_heap
from .._utils.threads import slices, thread_map
from .._utils.types import Array, Progress, no_progress
from .inputs import Measured, Settings
from .instrument.corrections import CorrectedSpectra
from .instrument.scan_path import ScanPath
from .model import find_subspace
from .placement import Placement, place
from .subspace.spectra import ArraySpectra, Spectra, Totals, projected
from .subspace.subspace import Subspace

_LEAST_CHANNELS = 16  # fewer take little room, and their noise is best told by the repeats
_STRETCHES = 16  # of the scan. More would resolve quicker changes, each with more noise
_MOST_CHANGES = 6  # directions in time. Each is a further column as long as the visits
# The largest singular value of an m × n matrix of noise is σ (√m + √n). A direction must pass this multiple.
_NOISE_EDGE_MARGIN = 1.2
_BLOCK_VALUES = 3_000_000  # that are read at once


def is_averaged(signal: Measured, settings: Settings) -> bool:
    """Whether the signal's visits are read as one mean for each pixel."""
    keeps_visits = settings.resolves_time or settings.method.interpolate is not None
    has_channels = signal.spectra.shape[1] >= _LEAST_CHANNELS
    return signal.scan_path.has_many_repeats and has_channels and not keeps_visits


@dataclass(frozen=True)
class PixelMeans:
    """The mean spectrum of each measured pixel."""

    means: Array  # (measured pixels, channels)
    scan_path: ScanPath  # with one row for each, at the mean position of its visits
    placement: Placement  # of the single visits

    @classmethod
    def of(
        cls, spectra: Spectra, scan_path: ScanPath, positions: Array, mixing: sparse.csr_array | None = None
    ) -> "PixelMeans":
        """Average the visits at these `positions`. A (visits, visits) `mixing` is applied to them first."""
        placement = place(positions, np.ones(len(scan_path)), scan_path.shape)
        matrix = (placement.mean if mixing is None else placement.mean @ mixing).astype(np.float32)
        channels = spectra.shape[1]
        require_memory(4.0 * matrix.shape[0] * channels, "The sum of the passes", "Crop or rebin them.")
        means = np.empty((matrix.shape[0], channels), np.float32)

        def fill(pixels: slice) -> None:
            part = matrix[pixels]
            rows, columns = np.unique(part.indices, return_inverse=True)
            of_these_rows = sparse.csr_array((part.data, columns, part.indptr))
            means[pixels] = of_these_rows @ spectra.take(rows).astype(np.float32)

        pixels_in_block = max(1, _BLOCK_VALUES * len(means) // (len(scan_path) * channels))
        list(thread_map(fill, slices(len(means), pixels_in_block)))
        centroids = np.argwhere(placement.mask) + (0.0 if placement.offsets is None else placement.offsets)
        return cls(means, ScanPath(scan_path.shape, centroids, spacing=scan_path.spacing), placement)

    @property
    def spectra(self) -> Spectra:
        return ArraySpectra(self.means, np.ones(len(self.means), bool))

    @property
    def usual_visits(self) -> float:
        """The median number of visits to a pixel."""
        return float(np.median(1 / self.placement.level))

    def find_subspace(
        self,
        settings: Settings,
        progress: Progress = no_progress,
        covariates: Array | None = None,
        count: float = 0.0,
    ) -> Subspace:
        """The PCA of the means, with the arguments of `model.find_subspace`.

        Drift leaves pixels at the rim with few visits, whose noise would pass for components. So each is
        weighted: it is shrunk towards the mean spectrum until its noise is the usual one. Its coefficients
        are scaled back afterwards.
        """
        mean = self.means.mean(axis=0)
        weight = 1 / np.sqrt(self.placement.level * self.usual_visits).clip(1)
        shrink = partial(_shrink_to_mean, mean=mean, weight=weight.astype(np.float32))
        weighted = CorrectedSpectra(self.spectra, shrink)
        count_in_mean = count / self.usual_visits
        found = find_subspace(weighted, self.scan_path, settings, progress, covariates, count_in_mean)

        centre = (mean - found.mean) / found.scale @ found.basis.T
        spikes = found.spike_peaks
        return replace(
            found,
            coefficients=centre + (found.coefficients - centre) / weight[:, None],
            level=found.level / weight**2,
            spike_peaks=spikes._replace(excess=spikes.excess / weight[spikes.rows, None]),
        )


def _shrink_to_mean(block: Array, rows: Array, *, mean: Array, weight: Array) -> Array:
    return block * weight[rows, None] + mean * (1 - weight[rows, None])


def raw_subspace(
    signal: Measured, settings: Settings, progress: Progress = no_progress, count: float = 0.0
) -> Subspace:
    """The subspace of the spectra as they were recorded, with coefficients for every visit."""
    scan_path = signal.scan_path
    if not is_averaged(signal, settings):
        return find_subspace(signal.spectra, scan_path, settings, progress, count=count)
    means = PixelMeans.of(signal.spectra, scan_path, scan_path.positions)
    of_means = means.find_subspace(settings, progress, count=count)
    visits = means.usual_visits
    row_of = means.placement.row_of
    # One visit has `visits` times the noise variance of a usual mean.
    scale = of_means.scale * np.sqrt(visits)
    level = of_means.level / means.placement.level / visits
    del means
    trim_heap(len(scan_path))

    rank = of_means.rank
    in_time = _directions_in_time(signal, of_means, scale)
    basis = np.vstack([of_means.basis[:rank], in_time])
    onto = (basis / scale).T
    _, (coefficients,) = signal.spectra.stream(partial(projected, onto=onto.astype(np.float32)))
    return replace(
        of_means,
        scale=scale,
        count=of_means.count * visits,
        basis=basis,
        rank=len(basis),
        coefficients=coefficients - (of_means.mean @ onto).astype(coefficients.dtype),
        signal=np.r_[of_means.signal[:rank] / visits, np.zeros(len(in_time))],
        noise=np.r_[of_means.noise[:rank], np.full(len(in_time), np.median(of_means.channel_noise))],
        level=level.astype(np.float32)[row_of],
        residual=of_means.residual.astype(np.float32)[row_of],
        # The spikes of the means belong to no single visit.
        spikes=of_means.spikes[:0],
        spike_peaks=of_means.spike_peaks.select(np.zeros(len(of_means.spikes), bool)),
    )


def _directions_in_time(signal: Measured, of_means: Subspace, scale: Array) -> Array:
    """(some, channels) whitened directions outside the components, in which stretches of the scan differ."""
    sequence = signal.scan_path.sequence
    if sequence is None:
        return of_means.basis[:0]
    stretch_of = (sequence - sequence.min()) * _STRETCHES // (np.ptp(sequence) + 1)
    stretch_of = np.unique(stretch_of, return_inverse=True)[1]
    sizes = np.bincount(stretch_of)[:, None]
    (sums,), _ = signal.spectra.stream(partial(_sum_stretches, stretch_of=stretch_of, count=len(sizes)))

    changes = (sums / sizes - sums.sum(axis=0) / sizes.sum()) / scale * np.sqrt(sizes)
    components = of_means.basis[: of_means.rank]
    unexplained = changes - changes @ components.T @ components
    _, singular_values, directions = np.linalg.svd(unexplained, full_matrices=False)
    # Noise that is correlated between channels has this many times the power in a smooth direction.
    correlation_length = max(2 * of_means.correlation.sum() - 1, 1)
    noise_std = np.sqrt(np.median(of_means.channel_noise) * correlation_length)
    noise_edge = _NOISE_EDGE_MARGIN * noise_std * np.sqrt(changes.shape).sum()
    return directions[singular_values > noise_edge + 1e-6 * singular_values[0]][:_MOST_CHANGES]


def _sum_stretches(block: Array, rows: Array, *, stretch_of: Array, count: int) -> Totals:
    membership = (stretch_of[rows] == np.arange(count)[:, None]).astype(np.float32)
    return [(membership @ block).astype(float)], []
