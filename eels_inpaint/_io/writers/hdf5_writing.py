"""Write an .hspy file so that neither a full disk nor Ctrl-C can reach into HDF5."""

import io
import secrets
import threading
from pathlib import Path
from typing import Any

import rsciio.hspy

from ..._utils.atomic import uninterrupted
from ..cubes import is_lazy
from ..lazy_spectra import off_the_cluster

_CACHE = 2**20  # bytes. A larger one would hide a full disk for longer
_WAKE_EVERY = 0.05  # seconds: on Windows, a wait without a limit does not hear Ctrl-C


def write_hdf5(path: Path, content: dict[str, Any], **packing: Any) -> None:
    """Write on a thread of its own. Python runs signal handlers on the main one, so HDF5 never sees them.

    An exception inside one of HDF5's calls back into Python is swallowed, or crashes the process.
    """
    cancelled, ended = threading.Event(), threading.Event()
    failures: list[BaseException] = []

    def unless_cancelled(block: Any) -> Any:
        if cancelled.is_set():
            raise InterruptedError
        return block

    if is_lazy(data := content["data"]):
        name = f"cancellable-{secrets.token_hex(8)}"
        content = content | {"data": data.map_blocks(unless_cancelled, name=name, meta=data._meta)}

    def write() -> None:
        try:
            with _PatientFile(path, cancelled) as file:
                try:
                    rsciio.hspy.file_writer(
                        file, content, show_progressbar=False, rdcc_nbytes=_CACHE, **packing
                    )
                finally:
                    failures.extend(filter(None, [file.failure]))
        except BaseException as error:
            failures.append(error)
        finally:
            ended.set()

    writer = threading.Thread(target=write)
    # An open HDF5 file cannot be sent to workers.
    with off_the_cluster():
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


class _PatientFile(io.FileIO):
    """Keeps a failed write to itself until HDF5 has closed. Told at once, HDF5 crashes the process."""

    def __init__(self, path: Path, cancelled: threading.Event) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._cancelled = cancelled

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        rest = view
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
            self._cancelled.set()
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __fspath__(self) -> str:
        return str(self.name)
