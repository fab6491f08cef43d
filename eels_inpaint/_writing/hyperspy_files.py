"""Write a signal in HyperSpy's own formats."""

import errno
import importlib
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import dask
import h5py
import hyperspy.api as hs

from .._reading.formats import require_zarr
from .._reading.streaming import on_cluster, stored_arrays
from .._reading.template import PARTIAL
from .._support.threads import thread_count
from .hdf5_writing import write_hdf5

# The title names a group, and in .zspy a folder, so it must be a name on every system.
_SAFE_TITLE = re.compile(r"(?![. ])[^\\:*?\"<>|\x00-\x1f]{0,60}(?<![. ])")


def require_savable(path: Path, signals: Iterable[Any], overwrite: bool) -> None:
    """The checks for .hspy and .zspy. `signals` are all those that are saved together."""
    if path.suffix.lower() == ".zspy":
        require_zarr()
    if overwrite and any(_reads_from(signal, path) for signal in signals):
        raise ValueError(
            f"This lazy signal reads from {path.name}, so replacing that would change it. Choose another "
            "name, or call `compute()` first."
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file, and not its draft, when the system refuses a write."""
    try:
        yield
    except OSError as error:
        hint = " Is the disk full?" * (error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS))
        raise OSError(f"{path.name} could not be written: {error.strerror or error}.{hint}") from error


def write_draft(signal: Any, draft: Path, path: Path) -> None:
    """Write to `draft` in the format of `path`."""
    content = signal._to_dictionary(add_models=True)
    content["package_info"] = {"name": "hyperspy", "version": hs.__version__}
    title = content["metadata"]["General"]["title"]
    renamed = not _SAFE_TITLE.fullmatch(title)
    if renamed:
        content["metadata"]["General"]["title"] = "signal"
    with writing(path):
        (_write_zspy if path.suffix.lower() == ".zspy" else _write_hspy)(
            draft, content, title if renamed else None
        )


def _write_hspy(draft: Path, content: dict[str, Any], title: str | None) -> None:
    # Gaps compress well. Dense floating-point data do not, and would only be slow to write.
    is_partial = content["metadata"]["Signal"]["signal_type"] == PARTIAL
    write_hdf5(draft, content, **({} if is_partial else {"compression": None, "shuffle": False}))
    if title is not None:
        with h5py.File(draft, "r+") as file:
            file["Experiments/signal/metadata/General"].attrs["title"] = title


def _write_zspy(draft: Path, content: dict[str, Any], title: str | None) -> None:
    zspy = importlib.import_module("rsciio.zspy")
    # Dask's own threads would go on writing after an interrupt, into a draft that is already removed.
    with (
        ThreadPoolExecutor(thread_count()) as pool,
        nullcontext() if on_cluster() else dask.config.set(scheduler=pool),
    ):
        zspy.file_writer(str(draft), content, show_progressbar=False)
    if title is not None:
        require_zarr().open_group(str(draft), mode="r+")["Experiments/signal/metadata/General"].attrs[
            "title"
        ] = title
    try:
        zspy.file_reader(str(draft), lazy=True)
    except Exception as error:
        raise ValueError(f"As .zspy this signal would not open again ({error}). Save it as .hspy.") from error


def _reads_from(signal: Any, path: Path) -> bool:
    """Whether it is lazy and finds its chunks by this name. An open .hspy file outlives its name."""
    stores = (getattr(getattr(array, "store", None), "path", None) for array in stored_arrays(signal.data))
    return path.is_dir() and any(
        store and Path(store).resolve().is_relative_to(path.resolve()) for store in stores
    )
