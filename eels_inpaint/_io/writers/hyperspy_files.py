"""Write a signal in HyperSpy's own formats."""

import datetime
import importlib
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import hyperspy.api as hs
import numpy as np

from ..lazy_spectra import on_cluster
from ..readers.formats import require_zarr
from ..signal_calibration import PARTIAL
from .hdf5_writing import write_hdf5

# The title names a group, and in .zspy a folder, so it must be a name on every system.
_SAFE_TITLE = re.compile(r"(?![. ])[^\\:*?\"<>|\x00-\x1f]{0,60}(?<![. ])")
_GENERAL = "Experiments/signal/metadata/General"


def _content(signal: Any) -> tuple[dict[str, Any], str | None]:
    """What the writers take; and the title, if it has to be put in afterwards."""
    content = signal._to_dictionary(add_models=True)
    content["package_info"] = {"name": "hyperspy", "version": hs.__version__}
    for tree in ("metadata", "original_metadata"):
        content[tree] = _storable(content[tree])
    general = content["metadata"]["General"]
    if _SAFE_TITLE.fullmatch(title := general["title"]):
        return content, None
    general["title"] = "signal"
    return content, title


def _storable(value: Any) -> Any:
    """Metadata in the types that the writers know."""
    if isinstance(value, dict):
        return {str(key): _storable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "UTM":
        return value.astype(str).tolist() if value.dtype.kind == "M" else value.tolist()
    if isinstance(value, set | frozenset):
        return _storable(sorted(value, key=str))
    if isinstance(value, list | tuple | range):
        items = [_storable(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_hspy(signal: Any, draft: Path) -> None:
    content, title = _content(signal)
    # Gaps and a fit's maps compress well. Dense floating-point data do not, and would only be slow to write.
    packs = content["metadata"]["Signal"]["signal_type"] == PARTIAL or "Fit" in content["metadata"]
    write_hdf5(draft, content, **({} if packs else {"compression": None, "shuffle": False}))
    if title is not None:
        with h5py.File(draft, "r+") as file:
            file[_GENERAL].attrs["title"] = title


def write_zspy(signal: Any, draft: Path) -> None:
    zarr, zspy, (content, title) = require_zarr(), importlib.import_module("rsciio.zspy"), _content(signal)
    with _store(draft) as store:
        zspy.file_writer(store, content, show_progressbar=False)
    if title is not None:
        zarr.open_group(str(draft), mode="r+")[_GENERAL].attrs["title"] = title
    try:
        zspy.file_reader(str(draft), lazy=True)
    except Exception as error:
        raise ValueError(f"As .zspy this signal would not open again ({error}). Save it as .hspy.") from error


@contextmanager
def _store(draft: Path) -> Iterator[Any]:
    """After a failure Dask's threads go on writing, which would bring back a draft that was removed."""
    lock, ended = threading.Lock(), threading.Event()

    class Store(require_zarr().NestedDirectoryStore):  # type: ignore[misc]
        def __setitem__(self, key: str, value: Any) -> None:
            with lock:
                if not ended.is_set():
                    super().__setitem__(key, value)

    try:
        yield str(draft) if on_cluster() else Store(str(draft))
    finally:
        with lock:
            ended.set()
