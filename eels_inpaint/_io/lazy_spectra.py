"""Stream the measured spectra of a lazy cube, on threads or on a cluster."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask
import dask.array as da
import h5py
import numpy as np
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from .._reconstruction.subspace.spectra import Totals, Visitor, block_length, combine
from .._utils.threads import slices
from .._utils.types import Array


class DaskSpectra:
    """The measured spectra of a lazy cube. Each chunk is cut down to them as soon as it is read."""

    def __init__(self, cube: da.Array, mask: Array) -> None:
        self.shape = (int(mask.sum()), cube.shape[-1])
        self._dtype = cube.dtype
        blocks = portable(cube).to_delayed()
        row_of = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
        edges = [np.cumsum((0, *sizes)) for sizes in cube.chunks[:-1]]
        #: For each column of chunks along energy: the rows that it holds, and each chunk's part of them.
        self._tiles: list[tuple[Array, list[Any]]] = []
        self._tile_of = np.empty(self.shape[0], int)
        for index in np.ndindex(cube.numblocks[:-1]):
            rows = row_of[tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index, strict=True))]
            if (local := rows >= 0).any():
                self._tile_of[rows[local]] = len(self._tiles)
                self._tiles.append((rows[local], [block[local] for block in blocks[index]]))

    def delayed_rows(self, rows: Array) -> Any:
        pieces, places = [], []
        for tile in np.unique(self._tile_of[rows]):
            held, parts = self._tiles[tile]
            places.append(np.flatnonzero(self._tile_of[rows] == tile))
            wanted = np.searchsorted(held, rows[places[-1]])
            pieces.append(parts if len(wanted) == len(held) else [part[wanted] for part in parts])
        return delayed(_join)(pieces, places, (len(rows), self.shape[1]), self._dtype)

    def take(self, rows: Array) -> Array:
        return self.delayed_rows(rows).compute()

    def stream(self, visit: Visitor) -> Totals:
        by_tile = np.concatenate([rows for rows, _ in self._tiles])
        batches = [np.sort(by_tile[part]) for part in slices(len(by_tile), 4 * block_length(self.shape[1]))]
        shared = delayed(_identity)(partial(_visit_blocks, visit))
        parts = [shared(self.delayed_rows(rows), rows) for rows in batches]
        while len(parts) > 1:
            parts = [delayed(combine)(parts[pair]) for pair in slices(len(parts), 2)]
        sums, arrays = parts[0].compute()
        order = np.argsort(np.concatenate(batches))
        return sums, [array[order] for array in arrays]


def _join(pieces: list[list[Array]], places: list[Array], shape: tuple[int, int], dtype: Any) -> Array:
    result = np.empty(shape, dtype)
    for parts, rows in zip(pieces, places, strict=True):
        result[rows] = np.hstack(parts)
    return result


def _identity(function: Callable[..., Totals]) -> Callable[..., Totals]:
    """Makes the visitor a task, which travels to each worker once."""
    return function


def _visit_blocks(visit: Visitor, spectra: Array, rows: Array) -> Totals:
    return combine(
        visit(spectra[block], rows[block]) for block in slices(len(rows), block_length(spectra.shape[1]))
    )


def on_cluster() -> bool:
    return "distributed" in sys.modules and dask.config.get("scheduler", None) in (
        "dask.distributed",
        "distributed",
    )


_off_cluster: list[ExitStack] = []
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
    """The HDF5 datasets and Zarr arrays that lazy data read from."""
    graph = data.__dask_graph__() if isinstance(data, da.Array) else None
    for layer in graph.layers.values() if isinstance(graph, HighLevelGraph) else ():
        if isinstance(layer, MaterializedLayer):
            for value in layer.values():
                value = getattr(value, "value", value)  # Dask wraps data in a node when it optimises a graph
                if isinstance(value, h5py.Dataset) or type(value).__module__.startswith("zarr"):
                    yield value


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
