"""Save a signal whole or not at all."""

import importlib
import io
import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import dask
import hyperspy.api as hs
import rsciio.hspy

from .._support.atomic import atomic_path
from .streaming import on_cluster
from .template import PARTIAL


def require_zarr() -> None:
    try:
        importlib.import_module("zarr")
    except ImportError:
        raise ImportError('.zspy files need the `zspy` extra: pip install "zarr<3"') from None


def save(signal: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a signal as .hspy or .zspy, so that the file is either whole or absent.

    Unlike ``signal.save``, it survives an interruption or a full disk, and can write a lazy
    signal to .hspy while a `dask.distributed` client is active.
    """
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if suffix not in (".hspy", ".zspy"):
        raise ValueError(f"Cannot save {path.name}: the name must end in .hspy or .zspy.")
    content = signal._to_dictionary(add_models=True)
    content["package_info"] = {"name": "hyperspy", "version": hs.__version__}
    with atomic_path(path, overwrite=overwrite) as draft:
        try:
            if suffix == ".zspy":
                require_zarr()
                importlib.import_module("rsciio.zspy").file_writer(
                    str(draft), content, show_progressbar=False
                )
            else:
                _write_hdf5(draft, content)
        except OSError as error:
            raise OSError(
                f"{path.name} could not be written: {error.strerror or error}. Is the disk full?"
            ) from error


def _write_hdf5(path: Path, content: dict[str, Any]) -> None:
    # Gaps compress well. Dense floating-point data do not, and would only be slow to write.
    is_partial = content["metadata"]["Signal"]["signal_type"] == PARTIAL
    packing = {} if is_partial else {"compression": None, "shuffle": False}
    # An open HDF5 file cannot be sent to workers.
    with (
        _PatientFile(path, "w+") as file,
        dask.config.set(scheduler="threads") if on_cluster() else nullcontext(),
    ):
        try:
            rsciio.hspy.file_writer(file, content, show_progressbar=False, **packing)
        finally:
            if file.failure:
                raise file.failure


class _PatientFile(io.FileIO):
    """Keeps a failed write to itself until HDF5 has closed. Told at once, HDF5 crashes the process."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        rest = view
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __fspath__(self) -> str:
        return str(self.name)
