"""The few things done to whole cubes, each for NumPy and Dask arrays alike."""

import math
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import h5py
import numpy as np
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from scipy import sparse

from .._limits import require_memory
from .._subspace.spectra import ArraySpectra, Spectra, Totals, Visitor, block_length, combine
from .._threads import slices, thread_map
from .._types import Array
from ..scans._gaps import Survey, as_survey, survey_block

_CHUNK_VALUES = 4_000_000


def is_lazy(cube: Any) -> bool:
    return isinstance(cube, da.Array)


def float_type(cube: Any) -> np.dtype[Any]:
    return np.dtype(np.float64 if cube.dtype.kind == "f" and cube.dtype.itemsize == 8 else np.float32)


def spectra_of(cube: Any, mask: Array) -> Spectra:
    return DaskSpectra(cube, mask) if is_lazy(cube) else ArraySpectra(cube, mask)


def survey(cube: Any) -> Survey:
    if is_lazy(cube):
        # Each chunk gives its three columns, which add up along energy.
        chunks = (*cube.chunks[:-1], (3,) * cube.numblocks[-1])
        columns = computed(cube.map_blocks(survey_block, chunks=chunks, dtype=float))
        columns = columns.reshape(*cube.shape[:-1], -1, 3).sum(axis=-2)
    else:
        bands = slices(len(cube), max(1, _CHUNK_VALUES // 4 // math.prod(cube.shape[1:])))
        columns = np.concatenate(list(thread_map(lambda band: survey_block(cube[band]), bands)))
    return as_survey(columns, cube.shape[-1])


def with_nan_gaps(cube: Any, mask: Array) -> Any:
    """A floating-point copy that is NaN outside the mask."""
    dtype = float_type(cube)
    if is_lazy(cube):
        return da.where(
            da.from_array(mask[..., None], (*cube.chunks[:-1], 1)), cube.astype(dtype), dtype.type(np.nan)
        )
    require_memory(cube.size * dtype.itemsize, "A copy of the cube", "Load it with `lazy=True`.")
    result = np.array(cube, dtype, order="C")
    result[~mask] = np.nan
    return result


def assemble(make: Callable[[slice], Any], grid: tuple[int, ...], channels: int, dtype: Any) -> da.Array:
    """A lazy cube, in bands of rows; `make` gives the delayed (pixels, channels) of a range of flat pixels."""
    width = math.prod(grid[1:])
    bands = slices(grid[0], max(1, _CHUNK_VALUES // (width * channels)))
    shapes = [(band.stop - band.start, *grid[1:], channels) for band in bands]
    parts = [
        make(slice(band.start * width, band.stop * width)).reshape(shape)
        for band, shape in zip(bands, shapes, strict=True)
    ]
    return da.concatenate(
        [da.from_delayed(part, shape, dtype) for part, shape in zip(parts, shapes, strict=True)]
    )


def mix(
    cube: Any, mask: Array, matrix: sparse.csr_array, grid: tuple[int, ...], *, lazy: bool, dtype: Any = None
) -> Any:
    """The cube on `grid` whose spectra are `matrix` times the measured ones. Empty rows give NaN."""
    dtype, channels = dtype or float_type(cube), cube.shape[-1]
    if lazy:
        source = DaskSpectra(
            cube if is_lazy(cube) else da.from_array(cube, ("auto",) * mask.ndim + (-1,), name=False), mask
        )

        def band(pixels: slice) -> Any:
            needed, part = _used_columns(matrix[pixels])
            return delayed(_mixed)(part, source.delayed_rows(needed), dtype)

        return assemble(band, grid, channels, dtype)
    if is_lazy(cube):
        return computed(mix(cube, mask, matrix, grid, lazy=True, dtype=dtype))
    spectra, result = ArraySpectra(cube, mask), np.empty((matrix.shape[0], channels), dtype)

    def fill(pixels: slice) -> None:
        needed, part = _used_columns(matrix[pixels])
        result[pixels] = _mixed(part, spectra.take(needed), dtype)

    list(thread_map(fill, slices(len(result), 256)))
    return result.reshape(*grid, channels)


def placing(pixels: Array, size: int, total: float = 1.0) -> sparse.csr_array:
    """The matrix that puts spectrum i at `pixels[i]`: `total` times the mean where several meet; -1 drops it."""
    kept = np.flatnonzero(pixels >= 0)
    shares = total / np.bincount(pixels[kept], minlength=size)[pixels[kept]]
    return sparse.csr_array((shares, (pixels[kept], kept)), shape=(size, len(pixels)))


def _used_columns(matrix: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
    needed, columns = np.unique(matrix.indices, return_inverse=True)
    return needed, sparse.csr_array(
        (matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(needed))
    )


def _mixed(matrix: sparse.csr_array, spectra: Array, dtype: Any) -> Array:
    result = (matrix @ spectra.astype(np.float64, copy=False)).astype(dtype, copy=False)
    result[np.diff(matrix.indptr) == 0] = np.nan
    return result


class DaskSpectra:
    """The measured spectra of a lazy cube. Each chunk is cut down to them as soon as it is read."""

    def __init__(self, cube: da.Array, mask: Array) -> None:
        self.shape = (int(mask.sum()), cube.shape[-1])
        self._dtype = cube.dtype
        self._blocks = portable(cube).to_delayed()
        row_of = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
        edges = [np.cumsum((0, *sizes)) for sizes in cube.chunks[:-1]]
        #: For each column of chunks that holds spectra: its index, its part of the mask, and its rows.
        self._tiles: list[tuple[tuple[int, ...], Array, Array]] = []
        self._tile_of = np.empty(self.shape[0], int)
        for index in np.ndindex(cube.numblocks[:-1]):
            rows = row_of[tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index, strict=True))]
            if (local := rows >= 0).any():
                self._tile_of[rows[local]] = len(self._tiles)
                self._tiles.append((index, local, rows[local]))

    def delayed_rows(self, rows: Array) -> Any:
        pieces, found = [], [np.empty(0, int)]
        for tile in np.unique(self._tile_of[rows]):
            index, local, held = self._tiles[tile]
            wanted = rows[self._tile_of[rows] == tile]
            pixels = np.flatnonzero(local)[np.searchsorted(held, wanted)]
            pieces.append([delayed(_pick)(block, pixels) for block in self._blocks[index]])
            found.append(wanted)
        return delayed(_join)(pieces, np.argsort(np.concatenate(found)), self.shape[1], self._dtype)

    def take(self, rows: Array) -> Array:
        return self.delayed_rows(rows).compute()

    def stream(self, visit: Visitor) -> Totals:
        groups: list[list[Array]] = [[]]
        for _, _, rows in self._tiles:
            if sum(map(len, groups[-1])) >= 2 * block_length(self.shape[1]):
                groups.append([])
            groups[-1].append(rows)
        batches = [np.sort(np.concatenate(group)) for group in groups]
        shared = delayed(partial(_visit_blocks, visit), traverse=False)
        parts = [delayed(_call)(shared, self.delayed_rows(rows), rows) for rows in batches]
        while len(parts) > 1:
            parts = [delayed(combine)(parts[pair]) for pair in slices(len(parts), 2)]
        sums, arrays = parts[0].compute()
        order = np.argsort(np.concatenate(batches))
        return sums, [array[order] for array in arrays]


def _pick(block: Array, pixels: Array) -> Array:
    return block[np.unravel_index(pixels, block.shape[:-1])]


def _join(pieces: list[list[Array]], order: Array, channels: int, dtype: Any) -> Array:
    result, places, start = np.empty((len(order), channels), dtype), np.argsort(order), 0
    for tile in pieces:
        rows, channel = places[start : start + len(tile[0])], 0
        for part in tile:
            result[rows, channel : channel + part.shape[1]] = part
            channel += part.shape[1]
        start += len(rows)
    return result


def _call(function: Callable[..., Totals], *arguments: Any) -> Totals:
    return function(*arguments)


def _visit_blocks(visit: Visitor, spectra: Array, rows: Array) -> Totals:
    return combine(
        visit(spectra[block], rows[block]) for block in slices(len(rows), block_length(spectra.shape[1]))
    )


def computed(array: Any) -> Array:
    return portable(array).compute() if is_lazy(array) else np.asarray(array)


def on_cluster() -> bool:
    return "distributed" in sys.modules and dask.config.get("scheduler", None) in (
        "dask.distributed",
        "distributed",
    )


def portable(array: da.Array) -> da.Array:
    """On a cluster, the array with its open HDF5 datasets, which cannot travel, replaced by their paths."""
    if not on_cluster():
        return array
    graph = array.__dask_graph__()
    assert isinstance(graph, HighLevelGraph)
    layers = dict(graph.layers)
    for name, layer in layers.items():
        if isinstance(layer, MaterializedLayer) and any(
            isinstance(value, h5py.Dataset) for value in layer.values()
        ):
            layers[name] = MaterializedLayer(
                {
                    key: _StoredArray(value) if isinstance(value, h5py.Dataset) else value
                    for key, value in layer.items()
                }
            )
    return da.Array(HighLevelGraph(layers, graph.dependencies), array.name, array.chunks, meta=array._meta)


class _StoredArray:
    def __init__(self, dataset: h5py.Dataset) -> None:
        self.path, self.name = os.path.abspath(dataset.file.filename), dataset.name
        self.shape, self.dtype, self.ndim = dataset.shape, dataset.dtype, dataset.ndim

    def __getitem__(self, index: Any) -> Array:
        with h5py.File(self.path, "r") as file:
            return file[self.name][index]
