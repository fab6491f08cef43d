"""What a fit leaves of the measured spectra, in a byte for each channel.

A cell is a measured pixel, with the mean of its visits. On very large maps it is a square of pixels. Running
sums along the channels are rounded, not the values, so the rounding errors of a window cancel.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial

from ..._utils.threads import slices, thread_map
from ..._utils.types import Array
from ..factors import Factors
from ..instrument.corrections import Corrections
from ..instrument.scan_path import nearest_pixels
from ..model import Model
from ..subspace.spectra import Totals
from ..subspace.spikes import Peaks

MOST_BYTES = 2**27
_STEPS = 126  # to each side of zero. Rounding may add one
_BLOCK_VALUES = 500_000
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Residuals:
    measured: Array  # (ny, nx) the pixels nearest to which the beam was
    side: int  # of a cell, in pixels
    steps: Array  # (cells, channels) int8
    step_size: Array  # (cells,) in `unit`s
    unit: Array  # (channels,) about the deviation of the noise
    level: Array  # (cells,) each one's factor on the variance of a spectrum's noise
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart

    @cached_property
    def _members(self) -> tuple[Array, Array, Array]:
        """The measured pixels, the first of each cell among them, and the cell of each."""
        pixels = np.flatnonzero(self.measured)
        return pixels, *np.unique(_squares(pixels, self.measured.shape, self.side), True, True)[1:]

    @cached_property
    def pixels(self) -> Array:
        """A flat pixel for each cell."""
        return self._members[0][self._members[1]]

    @cached_property
    def neighbours(self) -> Array:
        """Each cell's nearest other."""
        places = np.column_stack(np.unravel_index(self.pixels, self.measured.shape))
        return spatial.cKDTree(places).query(places, 2)[1][:, 1]

    def shares(self, region: Array) -> Array:
        """The cells' in the mean over a region's measured pixels; all 0 if it has none."""
        pixels, _, cells = self._members
        shares = np.bincount(cells, region[pixels], len(self.steps))
        return shares / (shares.sum() or 1)

    def sums(self, weights: Array, cells: Array | slice = slice(None)) -> Array:
        """(cells, sums) weighted sums of the channels."""
        rows, scaled = np.arange(len(self.steps))[cells], (weights * self.unit).T.astype(np.float32)
        blocks = slices(len(rows), max(1, _BLOCK_VALUES // len(self.unit)))
        parts = thread_map(lambda block: self.steps[rows[block]].astype(np.float32) @ scaled, blocks)
        return np.vstack(list(parts)) * self.step_size[rows, None].astype(float)

    def mean(self, shares: Array) -> Array:
        """A spectrum, for the cells' `shares`."""
        rows, total = np.flatnonzero(shares), np.zeros(len(self.unit))
        for block in slices(len(rows), max(1, _BLOCK_VALUES // len(self.unit))):
            total += (shares * self.step_size)[rows[block]] @ self.steps[rows[block]]
        return total * self.unit


def residuals_of(model: Model) -> Residuals:
    """One more pass over the spectra."""
    scan_path, subspace, inside = model.scan_path, model.subspace, model.row_of >= 0
    corrections = model.corrections or Corrections.none(len(scan_path))
    positions, measured = corrections.positions(scan_path), model.problem.mask
    coefficients = _read_at(model.factors.coefficients, scan_path.shape, positions)
    if corrections.afterglow:
        coefficients += corrections.afterglow * (coefficients[scan_path.previous] - coefficients)

    pixels, side, channels = np.flatnonzero(measured), 1, len(subspace.scale)
    while len(np.unique(_squares(pixels, measured.shape, side))) * channels > MOST_BYTES:
        side += 1
    cells = np.unique(_squares(pixels, measured.shape, side), return_inverse=True)[1]
    cell_of = np.where(inside, cells[model.row_of], -1)
    assert model.spectra is not None
    rounder = partial(
        _rounded_block,
        Factors(coefficients, model.factors.spectra),
        subspace.spike_peaks,
        subspace.scale,
        cell_of,
    )
    (parts,), _ = model.spectra.stream(rounder)
    counts = np.bincount(cell_of[inside])
    steps, step_size = _joined(parts, counts, channels)
    level = np.bincount(cell_of[inside], subspace.level[inside]) / counts**2
    return Residuals(
        measured, side, steps, step_size, subspace.scale, level.astype(np.float32), subspace.correlation
    )


class _Part(NamedTuple):
    """The sums over those visits of some cells that one block of spectra holds."""

    cells: Array
    steps: Array
    step_size: Array


def _squares(pixels: Array, shape: tuple[int, ...], side: int) -> Array:
    return pixels // shape[1] // side * shape[1] + pixels % shape[1] // side


def _read_at(maps: Array, shape: tuple[int, ...], positions: Array) -> Array:
    if not (positions % 1).any():
        return maps[nearest_pixels(positions, shape)]
    read = partial(ndimage.map_coordinates, coordinates=positions.T, mode="nearest")
    return np.column_stack([read(image.reshape(shape)) for image in maps.T])


def _rounded_block(
    fit: Factors, spikes: Peaks, unit: Array, cell_of: Array, block: Array, rows: Array
) -> Totals:
    left = block - fit.coefficients[rows] @ fit.spectra
    spikes.subtract_from(left, rows)
    left /= unit
    kept = np.flatnonzero(cell_of[rows] >= 0)
    cells, places = np.unique(cell_of[rows[kept]], return_inverse=True)
    summing = sparse.csr_array((np.ones(len(kept)), (places, kept)), shape=(len(cells), len(rows)))
    return [[_rounded(cells, summing @ left)]], []


def _rounded(cells: Array, values: Array) -> _Part:
    """In steps of the values' own deviation. Each cell starts at another fraction, so no mean is biased."""
    deviation = np.sqrt(np.einsum("ij,ij->i", values, values) / values.shape[1])
    size = np.maximum(deviation, np.abs(values).max(axis=1) / _STEPS).clip(1e-30).astype(np.float32)
    running = np.floor(np.cumsum(values, axis=1) / size[:, None] + (cells * _GOLDEN % 1)[:, None])
    return _Part(cells, np.diff(running, axis=1, prepend=0).astype(np.int8), size)


def _joined(parts: list[_Part], counts: Array, channels: int) -> tuple[Array, Array]:
    """The cells' means. The list is emptied as it goes, so that memory holds them only once."""
    steps, size = np.zeros((len(counts), channels), np.int8), np.zeros(len(counts), np.float32)
    while parts:
        cells, more, more_size = parts.pop()
        if (again := size[cells] > 0).any():
            both = cells[again]
            total = steps[both] * size[both, None].astype(float) + more[again] * more_size[again, None]
            _, more[again], more_size[again] = _rounded(both, total)
        steps[cells], size[cells] = more, more_size
    return steps, (size / counts).astype(np.float32)
