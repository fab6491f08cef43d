"""Write a signal in HyperSpy's own formats, .hspy and .zspy.

RosettaSciIO does the writing. What is added here makes it safe: a title or metadata of any kind can be
stored, and neither a full disk nor Ctrl-C can crash the process or leave a writer running.
"""

import datetime
import importlib
import io
import os
import re
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import hyperspy.api as hs
import numpy as np
import rsciio.hspy

from ..._utils.atomic import uninterrupted
from ..._utils.types import Array
from ..cubes import is_lazy
from ..lazy_spectra import off_the_cluster, on_cluster
from ..readers.formats import SignalDictionary, require_zarr
from ..signal_calibration import PARTIAL

# The title names a group, and in .zspy a folder, so it must be a file name on every system. A signal with
# another title is written as "signal", and its true title is put into this node afterwards.
_SAFE_TITLE = re.compile(r"(?![. ])[^\\:*?\"<>|\x00-\x1f]{0,60}(?<![. ])")
_GENERAL_NODE = "Experiments/signal/metadata/General"

_HDF5_CACHE_BYTES = 2**20  # a larger cache would hide a full disk for longer
_WAKE_EVERY = 0.05  # seconds; on Windows, a wait without a limit does not hear Ctrl-C


def write_hspy(signal: Any, draft: Path) -> None:
    content, unsafe_title = _prepare_content(signal)
    metadata = content["metadata"]
    # Gaps and a fit's maps compress well. Dense floating-point data do not, and would only be slow to write.
    compresses_well = metadata["Signal"]["signal_type"] == PARTIAL or "Fit" in metadata
    _write_hdf5(draft, content, {} if compresses_well else {"compression": None, "shuffle": False})
    if unsafe_title is not None:
        with h5py.File(draft, "r+") as file:
            file[_GENERAL_NODE].attrs["title"] = unsafe_title


def write_zspy(signal: Any, draft: Path) -> None:
    zarr = require_zarr()
    zspy = importlib.import_module("rsciio.zspy")
    content, unsafe_title = _prepare_content(signal)
    with _closable_store(draft) as store:
        zspy.file_writer(store, content, show_progressbar=False)
    if unsafe_title is not None:
        zarr.open_group(str(draft), mode="r+")[_GENERAL_NODE].attrs["title"] = unsafe_title
    try:
        zspy.file_reader(str(draft), lazy=True)
    except Exception as error:
        raise ValueError(f"As .zspy this signal would not open again ({error}). Save it as .hspy.") from error


def _prepare_content(signal: Any) -> tuple[SignalDictionary, str | None]:
    """Return the dictionary that the writers take, and the title if that has to be put in afterwards."""
    content = signal._to_dictionary(add_models=True)
    content["package_info"] = {"name": "hyperspy", "version": hs.__version__}
    for tree in ("metadata", "original_metadata"):
        content[tree] = _make_storable(content[tree])
    general = content["metadata"]["General"]
    title = general["title"]
    if _SAFE_TITLE.fullmatch(title):
        return content, None
    general["title"] = "signal"
    return content, title


def _make_storable(value: Any) -> Any:
    """Turn metadata into the types that the writers know. Dates and paths become text, and sets lists."""
    if isinstance(value, dict):
        return {str(key): _make_storable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "M":  # dates
        return value.astype(str).tolist()
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "UT":  # text
        return value.tolist()
    if isinstance(value, set | frozenset):
        return _make_storable(sorted(value, key=str))
    if isinstance(value, list | tuple | range):
        items = [_make_storable(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextmanager
def _closable_store(draft: Path) -> Iterator[Any]:
    """Give a Zarr store that drops all writes once the context has ended.

    After a failure, Dask's threads go on writing, which would bring back a draft that was removed.
    """
    lock = threading.Lock()
    closed = threading.Event()

    class Store(require_zarr().NestedDirectoryStore):  # type: ignore[misc]
        def __setitem__(self, key: str, value: Any) -> None:
            with lock:
                if not closed.is_set():
                    super().__setitem__(key, value)

    try:
        yield str(draft) if on_cluster() else Store(str(draft))  # a lock cannot travel to the workers
    finally:
        with lock:
            closed.set()


def _write_hdf5(path: Path, content: SignalDictionary, compression: dict[str, Any]) -> None:
    """Write an .hspy file on a thread of its own, and wait for it.

    An exception inside one of HDF5's calls back into Python is swallowed, or crashes the process. Python runs
    signal handlers on the main thread, so Ctrl-C never reaches HDF5 here. It stops the next chunk instead.
    """
    cancelled = threading.Event()
    ended = threading.Event()
    failures: list[BaseException] = []

    def pass_unless_cancelled(block: Array) -> Array:
        if cancelled.is_set():
            raise InterruptedError
        return block

    data = content["data"]
    if is_lazy(data):
        name = f"cancellable-{secrets.token_hex(8)}"
        content = content | {"data": data.map_blocks(pass_unless_cancelled, name=name, meta=data._meta)}

    def write() -> None:
        try:
            with _DeferringFile(path, cancelled) as file:
                try:
                    rsciio.hspy.file_writer(
                        file, content, show_progressbar=False, rdcc_nbytes=_HDF5_CACHE_BYTES, **compression
                    )
                finally:
                    if file.failure is not None:  # it comes first, as the cause of any other
                        failures.append(file.failure)
        except BaseException as error:
            failures.append(error)
        finally:
            ended.set()

    writer = threading.Thread(target=write)
    with off_the_cluster():  # an open HDF5 file cannot be sent to workers
        try:
            with uninterrupted():
                writer.start()
            while not ended.wait(_WAKE_EVERY):
                pass
        finally:
            with uninterrupted():
                cancelled.set()
                if writer.ident is not None:
                    writer.join()
    if failures:
        raise failures[0]


class _DeferringFile(io.FileIO):
    """A file that keeps a failed write to itself until HDF5 has closed. Told at once, HDF5 would crash."""

    def __init__(self, path: Path, cancelled: threading.Event) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._cancelled = cancelled

    def write(self, data: Any) -> int:
        whole = memoryview(data).cast("B")
        rest = whole
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
            self._cancelled.set()
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __fspath__(self) -> str:
        return str(self.name)
