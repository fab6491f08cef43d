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
from numpy.typing import DTypeLike

from .._reconstruction.subspace.spectra import Spectra, Totals, Visitor, in_blocks
from .._utils.threads import slices
from .._utils.types import Array
from .lazy_spectra import DaskSpectra

_IN_MEMORY = 32 * 2**20  # bytes; a smaller copy is not worth a file
_BAND_VALUES = 8_000_000  # in a chunk of a copied stack: 32 MB as float32
_FRACTION_OF_DISK = 0.5  # of its free space, which leaves room for the results and for other programs
_MEMORY_DISKS = ("tmpfs", "ramfs")  # a file on these would take the memory that lazy reading is to spare


class ScratchSpectra:
    """Spectra that are read from a copy, which is made at first use. Where none can be, the source serves.

    A fit passes over its spectra many times. The copy holds only the measured ones, row after row, with no
    compression. So each later pass is a plain read.
    """

    def __init__(self, source: Spectra, dtype: DTypeLike, whole: da.Array | None = None) -> None:
        """`whole` is the lazy cube, if the source is all of it. That is quicker to copy chunk by chunk."""
        self.shape = source.shape
        self._source = source
        self._whole = whole
        self._dtype = np.dtype(dtype)
        self._row_bytes = self.shape[1] * self._dtype.itemsize
        self._lock = threading.Lock()  # a seek and its read or write belong together

    def take(self, rows: Array) -> Array:
        if self._file is None:
            return self._source.take(rows)
        result = np.empty((len(rows), self.shape[1]), self._dtype)
        with self._lock:
            for run in _consecutive_runs(rows):
                self._file.seek(int(rows[run.start]) * self._row_bytes)
                self._file.readinto(result[run].view(np.uint8))
        return result

    def stream(self, visit: Visitor) -> Totals:
        return self._source.stream(visit) if self._file is None else in_blocks(self, visit)

    @cached_property
    def _file(self) -> Any:
        """The open copy, or None if there can be none."""
        try:
            if not (_in_this_process() and _has_room(self.shape[0] * self._row_bytes)):
                return None
            return self._copy()
        except OSError:  # a full disk; a fault of the source itself shows again when that is read
            return None

    def _copy(self) -> IO[bytes]:
        """Write the copy to a nameless file, which goes when this object does."""
        file = tempfile.SpooledTemporaryFile(_IN_MEMORY, buffering=0)  # noqa: SIM115
        close = weakref.finalize(self, file.close)

        def write(block: Array, rows: Array) -> Totals:
            block = np.ascontiguousarray(block, self._dtype)
            with self._lock:
                for run in _consecutive_runs(rows):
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
                _visit_chunks(self._whole, write)
        except BaseException:
            close()
            raise
        return file


def frame_by_frame(stack: da.Array) -> da.Array:
    """Return a lazy stack (frames, y, x, channels) whose chunks each lie within one frame.

    A file's own chunks often run through all frames, so that reading each frame would read the whole file.
    """
    is_worth_a_copy = stack.nbytes > _IN_MEMORY and stack.chunksize[0] > 1
    if not (is_worth_a_copy and _in_this_process() and _has_room(stack.nbytes)):
        return stack
    frames, height, width, channels = stack.shape
    copy = ScratchSpectra(DaskSpectra(stack, np.ones(stack.shape[:-1], bool)), stack.dtype, stack)
    copy.take(np.arange(1))  # makes the copy now, and not in several threads at once
    bands = slices(height, max(1, _BAND_VALUES // (width * channels)))

    def read_band(block_info: Any) -> Array:
        (frame, _), (top, bottom) = block_info[None]["array-location"][:2]
        rows = (frame * height + top) * width + np.arange((bottom - top) * width)
        return copy.take(rows).reshape(1, -1, width, channels)

    return da.map_blocks(
        read_band,
        chunks=((1,) * frames, tuple(band.stop - band.start for band in bands), (width,), (channels,)),
        dtype=stack.dtype,
        meta=np.empty((0, 0, 0, 0), stack.dtype),
        name=f"frames-{uuid.uuid4().hex}",
    )


def _visit_chunks(cube: da.Array, visit: Visitor) -> None:
    """Call `visit` with the spectra of each chunk of a lazy cube, and with their flat pixels."""

    def visit_chunk(block: Array, block_info: Any) -> Array:
        ranges = [range(*ends) for ends in block_info[0]["array-location"][:-1]]
        pixels = np.ravel_multi_index(np.ix_(*ranges), cube.shape[:-1]).ravel()
        visit(block.reshape(-1, block.shape[-1]), pixels)
        return np.zeros((1,) * block.ndim)  # Dask wants a result

    whole_spectra = cube.rechunk({cube.ndim - 1: -1})
    whole_spectra.map_blocks(
        visit_chunk, chunks=(1,) * cube.ndim, meta=np.empty((0,) * cube.ndim), name=f"copy-{uuid.uuid4().hex}"
    ).compute()


def _consecutive_runs(rows: Array) -> list[slice]:
    """Cut `rows` into the parts that count up by one, each of which is one read or write."""
    starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
    return list(map(slice, starts, [*starts[1:], len(rows)]))


def _in_this_process() -> bool:
    """Whether Dask computes here. On a cluster the workers make the passes, and could not use our copy."""
    return dask.base.get_scheduler() in (None, dask.threaded.get, dask.get)


def _has_room(size: float) -> bool:
    """Whether the temporary folder is on a real disk with room for so many bytes."""
    if size <= _IN_MEMORY:
        return True
    folder = Path(tempfile.gettempdir()).resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.is_relative_to(mount.mountpoint)]
    # The deepest mount holds the folder, and of several at one place the last.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    if mount is not None and mount.fstype in _MEMORY_DISKS:
        return False
    return size < _FRACTION_OF_DISK * shutil.disk_usage(folder).free
