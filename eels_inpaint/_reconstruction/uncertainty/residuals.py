"""The residuals of a fit, measured minus fitted spectra, kept in one byte for each channel.

A *cell* is a measured pixel, with the mean of its measurements. On a map whose residuals would pass
`MOST_BYTES`, it is a square of pixels.

Each cell's residual r(c) is quantised with a step Δ of its own standard deviation. That is coarse for one
channel, but results are sums over channels. So it is the running sum that is rounded (sigma-delta coding):

    q(c) = ⌊Σ_{c' ≤ c} r(c') / Δ + u⌋,      steps(c) = q(c) − q(c − 1).

The sum over any window is then right to one step, however wide the window is. The dither u is spread evenly
between 0 and 1 over the cells, so that the rounding does not bias a mean over cells.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial

from ..._utils.threads import slices, thread_map
from ..._utils.types import Array
from ..factors import Factors
from ..instrument.corrections import Corrections
from ..instrument.scan_path import nearest_pixels
from ..subspace.spectra import Totals
from ..subspace.spikes import Peaks

if TYPE_CHECKING:
    from ..model import Model

#: 128 MiB. It trades the size of a fit, in memory and on disk, against the resolution of its residuals.
MOST_BYTES = 2**27
_LARGEST_STEP = 126  # a signed byte holds 127, and rounding may add one
_VALUES_AT_ONCE = 500_000  # it bounds the temporary arrays
#: Multiples of the golden ratio, modulo 1, cover the interval evenly for any run of cells.
_DITHER_STEP = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Residuals:
    """The residual spectrum of cell i is `steps[i] * step_size[i] * unit`."""

    measured: Array  # (ny, nx) True at the pixels nearest to which the beam was
    side: int  # of a cell, in pixels
    steps: Array  # (cells, channels) int8
    step_size: Array  # (cells,) Δ, in whitened units
    unit: Array  # (channels,) the whitened unit: about the standard deviation of the noise
    level: Array  # (cells,) each cell's noise variance, over that of a typical measured spectrum
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart

    @cached_property
    def _cell_of_measured_pixel(self) -> Array:
        return _number_cells(self.measured, self.side)

    @cached_property
    def pixels(self) -> Array:
        """The flat index of each cell's first measured pixel, which stands for the cell in a map."""
        first_members = np.unique(self._cell_of_measured_pixel, return_index=True)[1]
        return np.flatnonzero(self.measured)[first_members]

    @cached_property
    def neighbours(self) -> Array:
        """The number of the cell that is nearest to each cell."""
        positions = np.column_stack(np.unravel_index(self.pixels, self.measured.shape))
        return spatial.cKDTree(positions).query(positions, 2)[1][:, 1]

    def shares(self, region: Array) -> Array:
        """Each cell's weight in the mean over a region's measured pixels. All are 0 if it has none."""
        weights = np.bincount(self._cell_of_measured_pixel, region[self.measured.ravel()], len(self.steps))
        return weights / (weights.sum() or 1)

    def sums(self, weights: Array, cells: Array | slice = slice(None)) -> Array:
        """The sums of these cells' residuals with (sums, channels) weights, of shape (cells, sums)."""
        rows = np.arange(len(self.steps))[cells]
        whitened_weights = (weights * self.unit).T.astype(np.float32)

        def sum_block(block: slice) -> Array:
            return self.steps[rows[block]].astype(np.float32) @ whitened_weights

        sums_of_steps = np.vstack(list(thread_map(sum_block, self._split_into_blocks(len(rows)))))
        return sums_of_steps * self.step_size[rows, None].astype(float)

    def mean(self, cell_weights: Array) -> Array:
        """The weighted sum of the cells' residuals, of shape (channels,)."""
        rows = np.flatnonzero(cell_weights)
        weights_of_steps = cell_weights * self.step_size
        total = np.zeros(len(self.unit))
        for block in self._split_into_blocks(len(rows)):
            total += weights_of_steps[rows[block]] @ self.steps[rows[block]]
        return total * self.unit

    def _split_into_blocks(self, cell_count: int) -> list[slice]:
        return slices(cell_count, max(1, _VALUES_AT_ONCE // len(self.unit)))


def residuals_of(model: "Model") -> Residuals:
    """Compute the residuals of a model. It takes one more pass over the measured spectra."""
    assert model.spectra is not None
    subspace = model.subspace
    measured = model.problem.mask
    channel_count = len(subspace.scale)

    side = 1
    while (_number_cells(measured, side).max() + 1) * channel_count > MOST_BYTES:
        side += 1
    is_inside = model.row_of >= 0
    cell_of = np.where(is_inside, _number_cells(measured, side)[model.row_of], -1)

    quantise_block = partial(
        _quantise_block, _predict_measurements(model), subspace.spike_peaks, subspace.scale, cell_of
    )
    (partial_sums,), _ = model.spectra.stream(quantise_block)
    counts = np.bincount(cell_of[is_inside])
    steps, step_size = _merge_into_means(partial_sums, counts, channel_count)
    level = np.bincount(cell_of[is_inside], subspace.level[is_inside]) / counts**2
    return Residuals(
        measured, side, steps, step_size, subspace.scale, level.astype(np.float32), subspace.correlation
    )


def _number_cells(measured: Array, side: int) -> Array:
    """The cell of each measured pixel. Cells are squares of this side, numbered row by row."""
    rows, columns = np.nonzero(measured)
    squares = (rows // side) * measured.shape[1] + columns // side
    return np.unique(squares, return_inverse=True)[1]


def _predict_measurements(model: "Model") -> Factors:
    """The fitted spectrum of each measurement: at the beam's true position, and with the afterglow."""
    scan_path = model.scan_path
    corrections = model.corrections or Corrections.none(len(scan_path))
    maps = model.factors.coefficients
    positions = corrections.positions(scan_path)
    if (positions % 1).any():
        interpolate = partial(ndimage.map_coordinates, coordinates=positions.T, mode="nearest")
        coefficients = np.column_stack([interpolate(image.reshape(scan_path.shape)) for image in maps.T])
    else:
        coefficients = maps[nearest_pixels(positions, scan_path.shape)]
    if corrections.afterglow:
        coefficients += corrections.afterglow * (coefficients[scan_path.previous] - coefficients)
    return Factors(coefficients, model.factors.spectra)


class _QuantisedSums(NamedTuple):
    """For some cells, the sum of the residuals of those measurements that one block of spectra holds."""

    cells: Array
    steps: Array
    step_size: Array


def _quantise_block(
    predicted: Factors, spikes: Peaks, unit: Array, cell_of: Array, block: Array, rows: Array
) -> Totals:
    """Sum a `block` of measured spectra's residuals by cell. `rows` numbers them among all measurements."""
    residuals = block - predicted.coefficients[rows] @ predicted.spectra
    spikes.subtract_from(residuals, rows)
    residuals /= unit
    inside = np.flatnonzero(cell_of[rows] >= 0)
    cells, destinations = np.unique(cell_of[rows[inside]], return_inverse=True)
    summing = sparse.csr_array((np.ones(len(inside)), (destinations, inside)), shape=(len(cells), len(rows)))
    return [[_quantise(cells, summing @ residuals)]], []


def _quantise(cells: Array, values: Array) -> _QuantisedSums:
    """Code these cells' (cells, channels) values, as the module's docstring describes."""
    root_mean_square = np.sqrt(np.einsum("ij,ij->i", values, values) / values.shape[1])
    least_step = np.abs(values).max(axis=1) / _LARGEST_STEP
    step_size = np.maximum(root_mean_square, least_step).clip(1e-30).astype(np.float32)
    dither = cells * _DITHER_STEP % 1
    running_sums = np.floor(np.cumsum(values, axis=1) / step_size[:, None] + dither[:, None])
    return _QuantisedSums(cells, np.diff(running_sums, axis=1, prepend=0).astype(np.int8), step_size)


def _merge_into_means(parts: list[_QuantisedSums], counts: Array, channel_count: int) -> tuple[Array, Array]:
    """The steps and the step size of each cell's mean, where `counts` has its number of measurements.

    The list is emptied on the way, so that memory holds the residuals only once.
    """
    steps = np.zeros((len(counts), channel_count), np.int8)
    step_size = np.zeros(len(counts), np.float32)
    while parts:
        cells, new_steps, new_size = parts.pop()
        was_seen = step_size[cells] > 0
        if was_seen.any():
            seen = cells[was_seen]
            total = steps[seen] * step_size[seen, None].astype(float)
            total += new_steps[was_seen] * new_size[was_seen, None]
            merged = _quantise(seen, total)
            new_steps[was_seen] = merged.steps
            new_size[was_seen] = merged.step_size
        steps[cells] = new_steps
        step_size[cells] = new_size
    return steps, (step_size / counts).astype(np.float32)
