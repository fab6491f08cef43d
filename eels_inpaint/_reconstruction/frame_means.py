"""Many visits to each pixel, as in a series of frames, are read as one mean spectrum for each pixel.

Single frames hold too few counts to show the components, and are far more than need be kept.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._utils.heap import trim_heap
from .._utils.limits import require_memory
from .._utils.threads import slices, thread_map
from .._utils.types import Array, Progress, no_progress
from .inputs import Measured, Settings
from .instrument.corrections import CorrectedSpectra
from .instrument.scan_path import ScanPath
from .model import subspace_for
from .placement import Placement, place
from .subspace.spectra import ArraySpectra, Spectra, Totals, projected
from .subspace.subspace import Subspace

_LEAST_CHANNELS = 16  # fewer take little room, and their noise is best told by the repeats
_STRETCHES, _MOST_CHANGES = 16, 6
_BLOCK_VALUES = 3_000_000


def is_merged(signal: Measured) -> bool:
    return signal.scan_path.has_many_repeats and signal.spectra.shape[1] >= _LEAST_CHANNELS


@dataclass(frozen=True)
class Merged:
    means: Array  # (measured pixels, channels)
    scan_path: ScanPath  # one for each
    placement: Placement  # of the single visits

    @classmethod
    def of(
        cls, spectra: Spectra, scan_path: ScanPath, positions: Array, mixing: sparse.csr_array | None = None
    ) -> "Merged":
        """`mixing` is applied to the visits first."""
        placement = place(positions, np.ones(len(scan_path)), scan_path.shape)
        matrix = (placement.mean if mixing is None else placement.mean @ mixing).astype(np.float32)
        require_memory(
            4.0 * matrix.shape[0] * spectra.shape[1], "The sum of the passes", "Crop or rebin them."
        )
        means = np.empty((matrix.shape[0], spectra.shape[1]), np.float32)

        def fill(cells: slice) -> None:
            part = matrix[cells]
            rows, columns = np.unique(part.indices, return_inverse=True)
            means[cells] = sparse.csr_array((part.data, columns, part.indptr)) @ spectra.take(rows).astype(
                np.float32
            )

        size = max(1, _BLOCK_VALUES * len(means) // (len(scan_path) * spectra.shape[1]))
        list(thread_map(fill, slices(len(means), size)))
        centres = np.argwhere(placement.mask) + (0.0 if placement.offsets is None else placement.offsets)
        return cls(means, ScanPath(scan_path.shape, centres, spacing=scan_path.spacing), placement)

    @property
    def spectra(self) -> Spectra:
        return ArraySpectra(self.means, np.ones(len(self.means), bool))

    @property
    def usual_count(self) -> float:
        return float(np.median(1 / self.placement.level))

    def subspace(
        self,
        settings: Settings,
        progress: Progress = no_progress,
        companion: Array | None = None,
        count: float = 0.0,
    ) -> Subspace:
        """A pixel with fewer visits is first drawn towards the mean, until its noise is the usual one."""
        mean, share = self.means.mean(axis=0), 1 / np.sqrt(self.placement.level * self.usual_count).clip(1)
        evened = CorrectedSpectra(self.spectra, partial(_drawn, mean=mean, share=share.astype(np.float32)))
        found = subspace_for(evened, self.scan_path, settings, progress, companion, count / self.usual_count)
        centre, peaks = (mean - found.mean) / found.scale @ found.basis.T, found.spike_peaks
        return replace(
            found,
            coefficients=centre + (found.coefficients - centre) / share[:, None],
            level=found.level / share**2,
            spike_peaks=peaks._replace(excess=peaks.excess / share[peaks.rows, None]),
        )


def _drawn(block: Array, rows: Array, *, mean: Array, share: Array) -> Array:
    return block * share[rows, None] + mean * (1 - share[rows, None])


def raw_subspace(
    signal: Measured, settings: Settings, progress: Progress = no_progress, count: float = 0.0
) -> Subspace:
    """That of the spectra as they are, with a row for each visit."""
    spectra, scan_path = signal.spectra, signal.scan_path
    if not is_merged(signal):
        return subspace_for(spectra, scan_path, settings, progress, count=count)
    merged = Merged.of(spectra, scan_path, scan_path.positions)
    found, usual, row_of = (
        merged.subspace(settings, progress, count=count),
        merged.usual_count,
        merged.placement.row_of,
    )
    scale, level = found.scale * np.sqrt(usual), found.level / merged.placement.level / usual
    del merged
    trim_heap(len(scan_path))
    basis = np.vstack([found.basis[: found.rank], _changes_with_time(signal, found, scale)])
    onto, extra = (basis / scale).T, len(basis) - found.rank
    (coefficients,) = spectra.stream(partial(projected, onto=onto.astype(np.float32)))[1]
    return replace(
        found,
        scale=scale,
        count=found.count * usual,
        basis=basis,
        rank=len(basis),
        coefficients=coefficients - (found.mean @ onto).astype(coefficients.dtype),
        signal=np.r_[found.signal[: found.rank] / usual, np.zeros(extra)],
        noise=np.r_[found.noise[: found.rank], np.full(extra, np.median(found.channel_noise))],
        level=level.astype(np.float32)[row_of],
        residual=found.residual.astype(np.float32)[row_of],
        spikes=found.spikes[:0],
        spike_peaks=found.spike_peaks.select(np.zeros(len(found.spikes), bool)),
    )


def _changes_with_time(signal: Measured, found: Subspace, scale: Array) -> Array:
    """Whitened directions in which stretches of the scan differ. No pixel's mean shows these."""
    if (sequence := signal.scan_path.sequence) is None:
        return found.basis[:0]
    stretch = np.unique(
        (sequence - sequence.min()) * _STRETCHES // (np.ptp(sequence) + 1), return_inverse=True
    )[1]
    counts, known = np.bincount(stretch)[:, None], found.basis[: found.rank]
    (sums,), _ = signal.spectra.stream(partial(_sums_of_stretches, stretch=stretch, count=len(counts)))
    left = (sums / counts - sums.sum(axis=0) / counts.sum()) / scale * np.sqrt(counts)
    _, sizes, directions = np.linalg.svd(left - left @ known.T @ known, full_matrices=False)
    noise = np.sqrt(np.median(found.channel_noise) * max(2 * found.correlation.sum() - 1, 1))
    return directions[sizes > 1.2 * noise * np.sqrt(left.shape).sum() + 1e-6 * sizes[0]][:_MOST_CHANGES]


def _sums_of_stretches(block: Array, rows: Array, *, stretch: Array, count: int) -> Totals:
    return [((stretch[rows] == np.arange(count)[:, None]).astype(np.float32) @ block).astype(float)], []
