"""Stream the measured spectra of a lazy cube, on threads or on a cluster."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import h5py
import numpy as np
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from .._reconstruction.subspace.spectra import Totals, Visitor, block_length, combine
from .._utils.threads import slices
from .._utils.types import Array

_BLOCKS_IN_A_TASK = 4  # it trades Dask's overhead for each task against the memory that one holds


class _Tile(NamedTuple):
    """The measured spectra of the chunks that cover one patch of the grid."""

    rows: Array  # their rising places in the list of all measured spectra
    parts: list[Any]  # delayed arrays (len(rows), some channels), for each chunk along the energy


class DaskSpectra:
    """The measured spectra of a lazy cube. Each chunk is cut down to them as soon as it is read."""

    def __init__(self, cube: da.Array, mask: Array) -> None:
        self.shape = (int(mask.sum()), cube.shape[-1])
        self._dtype = cube.dtype
        self._tiles: list[_Tile] = []
        self._tile_of_row = np.empty(self.shape[0], int)
        chunks = portable(cube).to_delayed()
        row_of_pixel = np.cumsum(mask).reshape(mask.shape) - 1
        edges = [np.cumsum((0, *sizes)) for sizes in cube.chunks[:-1]]
        for index in np.ndindex(cube.numblocks[:-1]):
            patch = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index, strict=True))
            is_measured = mask[patch].astype(bool)
            if is_measured.any():
                rows = row_of_pixel[patch][is_measured]
                self._tile_of_row[rows] = len(self._tiles)
                self._tiles.append(_Tile(rows, [chunk[is_measured] for chunk in chunks[index]]))

    def delayed_rows(self, rows: Array) -> Delayed:
        """Return the task that gives the spectra (len(rows), channels), and reads only their chunks."""
        pieces = []
        destinations = []
        tile_numbers = self._tile_of_row[rows]
        for number in np.unique(tile_numbers):
            tile = self._tiles[number]
            destination = np.flatnonzero(tile_numbers == number)
            wanted = np.searchsorted(tile.rows, rows[destination])
            is_whole_tile = len(wanted) == len(tile.rows)
            pieces.append(tile.parts if is_whole_tile else [part[wanted] for part in tile.parts])
            destinations.append(destination)
        return delayed(_join_pieces)(pieces, destinations, (len(rows), self.shape[1]), self._dtype)

    def take(self, rows: Array) -> Array:
        return self.delayed_rows(rows).compute()

    def stream(self, visit: Visitor) -> Totals:
        """Visit all spectra in blocks, in the order of the chunks, so that each chunk is soon freed."""
        rows_by_tile = np.concatenate([tile.rows for tile in self._tiles])
        task_length = _BLOCKS_IN_A_TASK * block_length(self.shape[1])
        batches = [np.sort(rows_by_tile[part]) for part in slices(len(rows_by_tile), task_length)]
        visit_batch = delayed(_identity)(partial(_visit_blocks, visit))
        totals = [visit_batch(self.delayed_rows(rows), rows) for rows in batches]
        while len(totals) > 1:  # in pairs, so that few partial sums are alive at once
            totals = [delayed(combine)(totals[pair]) for pair in slices(len(totals), 2)]
        sums, arrays = totals[0].compute()
        raster_order = np.argsort(np.concatenate(batches))
        return sums, [array[raster_order] for array in arrays]


def _join_pieces(
    pieces: list[list[Array]], destinations: list[Array], shape: tuple[int, int], dtype: np.dtype[Any]
) -> Array:
    result = np.empty(shape, dtype)
    for parts, rows in zip(pieces, destinations, strict=True):
        result[rows] = np.hstack(parts)
    return result


def _identity(function: Callable[..., Totals]) -> Callable[..., Totals]:
    """Return the function. Made into a task this way, it travels to each worker only once."""
    return function


def _visit_blocks(visit: Visitor, spectra: Array, rows: Array) -> Totals:
    blocks = slices(len(rows), block_length(spectra.shape[1]))
    return combine(visit(spectra[block], rows[block]) for block in blocks)


def on_cluster() -> bool:
    """Whether a `dask.distributed` client is active."""
    scheduler = dask.config.get("scheduler", None)
    return "distributed" in sys.modules and scheduler in ("dask.distributed", "distributed")


_off_cluster: list[ExitStack] = []  # one shared stack, listed once for each thread that is inside
_switching = threading.Lock()


@contextmanager
def off_the_cluster() -> Iterator[None]:
    """Compute on this machine. Dask has one setting for all threads, so the last to leave undoes it."""
    with _switching:
        stack = _off_cluster[0] if _off_cluster else ExitStack()
        if on_cluster():
            stack.enter_context(dask.config.set(scheduler="threads"))
        _off_cluster.append(stack)
    try:
        yield
    finally:
        with _switching:
            _off_cluster.pop()
            if not _off_cluster:
                stack.close()


def stored_arrays(data: Any) -> Iterator[Any]:
    """Yield the HDF5 datasets and Zarr arrays that lazy data read from. Data in memory have none."""
    graph = data.__dask_graph__() if isinstance(data, da.Array) else None
    if not isinstance(graph, HighLevelGraph):
        return
    for layer in graph.layers.values():
        if isinstance(layer, MaterializedLayer):
            for node in layer.values():
                value = getattr(node, "value", node)  # Dask wraps data in a node when it optimises a graph
                if isinstance(value, h5py.Dataset) or type(value).__module__.startswith("zarr"):
                    yield value


def portable(array: da.Array) -> da.Array:
    """Return an array that a cluster can compute. Open HDF5 datasets cannot travel, but their paths can."""
    if not on_cluster():
        return array
    graph = array.__dask_graph__()
    assert isinstance(graph, HighLevelGraph)
    layers = dict(graph.layers)
    for name, layer in layers.items():
        if not isinstance(layer, MaterializedLayer):
            continue
        datasets = {
            key: _DatasetByPath(node) for key, node in layer.items() if isinstance(node, h5py.Dataset)
        }
        if datasets:
            layers[name] = MaterializedLayer({**layer, **datasets})
    return da.Array(HighLevelGraph(layers, graph.dependencies), array.name, array.chunks, meta=array._meta)


class _DatasetByPath:
    """A stand-in for an HDF5 dataset, which opens its file for each read."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.path = os.path.abspath(dataset.file.filename)
        self.name = dataset.name
        self.shape = dataset.shape
        self.dtype = dataset.dtype
        self.ndim = dataset.ndim

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with h5py.File(self.path, "r") as file:
            return file[self.name][index]
