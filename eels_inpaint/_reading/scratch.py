"""Keep the measured spectra of a lazy cube in a temporary file, so that the cube is read only once."""

import shutil
import tempfile
import threading
import weakref
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import dask
import dask.base
import dask.threaded
import numpy as np
import psutil

from .._subspace.spectra import Spectra, Totals, Visitor, in_blocks
from .._support.types import Array

_IN_MEMORY = 32 * 2**20  # bytes; fewer need no disk
_SHARE_OF_DISK = 0.5  # of its free space
_MEMORY_DISKS = ("tmpfs", "ramfs")


class ScratchSpectra:
    """The `source`, from a copy that is made at first use. Where none can be made, the source serves."""

    def __init__(self, source: Spectra, dtype: Any) -> None:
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
            self._source.stream(write)
        except BaseException:
            close()
            raise
        return file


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
