"""Keep the measured spectra of a lazy cube in a temporary file, so that the cube is read only once."""

import shutil
import tempfile
import threading
import uuid
import weakref
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import dask
import dask.array as da
import dask.base
import dask.threaded
import numpy as np
import psutil

from .._reconstruction.subspace.spectra import Spectra, Totals, Visitor, in_blocks
from .._utils.threads import slices
from .._utils.types import Array
from .lazy_spectra import DaskSpectra

_IN_MEMORY = 32 * 2**20  # bytes; fewer need no disk
_BAND_VALUES = 8_000_000
_SHARE_OF_DISK = 0.5  # of its free space
_MEMORY_DISKS = ("tmpfs", "ramfs")


class ScratchSpectra:
    """The `source`, from a copy that is made at first use. Where none can be made, the source serves."""

    def __init__(self, source: Spectra, dtype: Any, whole: Any = None) -> None:
        """`whole` is the lazy cube, if the source is all of it. That is quicker to copy chunk by chunk."""
        self._whole = whole
        self.shape, self._source, self._dtype = source.shape, source, np.dtype(dtype)
        self._row_bytes, self._lock = self.shape[1] * self._dtype.itemsize, threading.Lock()

    def take(self, rows: Array) -> Array:
        if self._file is None:
            return self._source.take(rows)
        result = np.empty((len(rows), self.shape[1]), self._dtype)
        with self._lock:
            for run in _runs(rows):
                self._file.seek(int(rows[run.start]) * self._row_bytes)
                self._file.readinto(result[run].view(np.uint8))
        return result

    def stream(self, visit: Visitor) -> Totals:
        return self._source.stream(visit) if self._file is None else in_blocks(self, visit)

    @cached_property
    def _file(self) -> Any:
        try:
            if not (_in_this_process() and _has_room(self.shape[0] * self._row_bytes)):
                return None
            return self._copy()
        except OSError:  # a full disk; a fault of the source itself shows again when that is read
            return None

    def _copy(self) -> IO[bytes]:
        file = tempfile.SpooledTemporaryFile(_IN_MEMORY, buffering=0)  # noqa: SIM115
        close = weakref.finalize(self, file.close)

        def write(block: Array, rows: Array) -> Totals:
            block = np.ascontiguousarray(block, self._dtype)
            with self._lock:
                for run in _runs(rows):
                    file.seek(int(rows[run.start]) * self._row_bytes)
                    if file.write(block[run].view(np.uint8).data) < block[run].nbytes:
                        raise OSError("The disk is full.")
            return [], []

        try:
            if self.shape[0] * self._row_bytes > _IN_MEMORY:
                file.rollover()
            if self._whole is None:
                self._source.stream(write)
            else:
                _chunk_by_chunk(self._whole, write)
        except BaseException:
            close()
            raise
        return file


def frame_by_frame(stack: Any) -> Any:
    """A lazy stack in chunks of one frame, since a file's own chunks often run through all of them."""
    if (
        stack.nbytes <= _IN_MEMORY
        or stack.chunksize[0] == 1
        or not (_in_this_process() and _has_room(stack.nbytes))
    ):
        return stack
    frames, height, width, channels = stack.shape
    copy = ScratchSpectra(DaskSpectra(stack, np.ones(stack.shape[:-1], bool)), stack.dtype, stack)
    copy.take(np.arange(1))  # makes the copy now, and not in several threads at once
    bands = [band.stop - band.start for band in slices(height, max(1, _BAND_VALUES // (width * channels)))]

    def read(block_info: Any) -> Array:
        (frame, _), (top, bottom) = block_info[None]["array-location"][:2]
        rows = (frame * height + top) * width + np.arange((bottom - top) * width)
        return copy.take(rows).reshape(1, -1, width, channels)

    chunks = ((1,) * frames, tuple(bands), (width,), (channels,))
    return da.map_blocks(
        read,
        chunks=chunks,
        dtype=stack.dtype,
        meta=np.empty((0,) * 4, stack.dtype),
        name=f"frames-{uuid.uuid4().hex}",
    )


def _chunk_by_chunk(cube: Any, visit: Visitor) -> None:
    def visit_chunk(block: Array, block_info: Any) -> Array:
        ranges = [range(*ends) for ends in block_info[0]["array-location"][:-1]]
        visit(
            block.reshape(-1, block.shape[-1]), np.ravel_multi_index(np.ix_(*ranges), cube.shape[:-1]).ravel()
        )
        return np.zeros((1,) * block.ndim)

    nothing = np.empty((0,) * cube.ndim)
    cube.rechunk({cube.ndim - 1: -1}).map_blocks(
        visit_chunk, chunks=(1,) * cube.ndim, meta=nothing, name="copy-" + uuid.uuid4().hex
    ).compute()


def _runs(rows: Array) -> list[slice]:
    """The parts of `rows` that count up by one."""
    starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
    return list(map(slice, starts, [*starts[1:], len(rows)]))


def _in_this_process() -> bool:
    """On a cluster the workers make the passes, and need no copy here."""
    return dask.base.get_scheduler() in (None, dask.threaded.get, dask.get)


def _has_room(size: int) -> bool:
    if size <= _IN_MEMORY:
        return True
    folder = Path(tempfile.gettempdir()).resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.is_relative_to(mount.mountpoint)]
    if mounts and max(reversed(mounts), key=lambda mount: len(mount.mountpoint)).fstype in _MEMORY_DISKS:
        return False
    return size < _SHARE_OF_DISK * shutil.disk_usage(folder).free
