"""Keep a run on disk: each batch as it comes, and the whole at the end."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from .._io.readers.runs import FORMAT_VERSION, Run, folder_of, has_batches, path_of, unfinished
from .._io.writers.export import save, save_together
from .._utils.atomic import atomic_path, remove, require_writable
from .._utils.types import Array


@contextmanager
def owning(path: str | os.PathLike[str], resume: bool) -> Iterator["Store"]:
    """Give the store at a path, and lock other runs out of it. The system frees the lock of a dead one."""
    path = Path(path).expanduser().absolute()
    if path.suffix.lower() != ".hspy":
        raise ValueError(f"A run is saved as .hspy, and not as {path.name}.")
    require_writable(path.parent)
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FileExistsError(
            f"Another run is writing to {path}. Let it end, or choose another name."
        ) from None
    try:
        yield Store(path, resume)
    finally:
        # The lock's file stays. If it were removed, two later runs could each lock a file of that name.
        lock.release()


class Store:
    """The files of one run. `_io/readers/runs.py` describes them, and reads them."""

    def __init__(self, path: Path, resume: bool) -> None:
        self.path = path
        self._folder = folder_of(path)
        self._owns_files = resume and path.exists()  # only a run's own earlier files are ever replaced
        has_begun = path.exists() or has_batches(path)
        if has_begun and not resume:
            raise FileExistsError(
                f"{path} exists. Choose another name, or pass resume=True to go on with it."
            )
        if not has_begun and unfinished(path) is not None:
            raise FileExistsError(f"{path} belongs to a further signal of another run. Choose another name.")

    def require_names(self, run: Run) -> None:
        """Refuse to go on if another file has the name of a further signal. The first batch shows those."""
        taken = [path for path in self._paths(len(run.examples)) if path.exists()]
        if taken and not self._owns_files:
            raise FileExistsError(
                f"{taken[0]} exists, and this run needs that name. Move it, and pass resume=True."
            )

    def where_safe(self) -> str:
        """Return the note for a failure to write the final files."""
        return (
            f"The batches that were saved are safe in {self._folder}. Keep that folder: "
            f"eels_inpaint.load({str(self.path)!r}) opens them, and resume=True finishes the file."
        )

    def add(self, run: Run) -> None:
        """Save the run's last batch."""
        batch = run.batches[-1]
        spectra_before = len(run) - len(batch.pixels)
        is_first = spectra_before == 0
        if is_first:
            for number, example in enumerate(run.examples):
                save(example, self._folder / f"signal_{number}.hspy", overwrite=True)
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "shape": run.shape,
            "pixel_size": run.pixel_size or 0.0,
            "pixels": batch.pixels,
            "times": batch.times,
            **{f"values_{number}": values for number, values in enumerate(batch.values)},
        }
        path = self._folder / f"{spectra_before:09}.npz"
        with atomic_path(path, overwrite=False) as draft, open(draft, "wb") as file:
            np.savez(file, **arrays)
        if is_first:
            self.require_names(run)

    def keep_rejected(self, pixels: Array, returned: list[Array]) -> Path:
        """Save a batch that was refused, since those positions have no other. Return its file."""
        names = (self.path.with_name(f"{self.path.stem}_rejected_{number}.npz") for number in range(1, 10**6))
        path = next(name for name in names if not name.exists())
        with atomic_path(path, overwrite=False) as draft, open(draft, "wb") as file:
            np.savez(file, *returned, pixels=pixels)
        return path

    def finish(self, signals: list[Any]) -> None:
        """Write the run's final files in place of its batches. Without new batches, nothing changes."""
        if self._folder.exists():
            files = dict(zip(self._paths(len(signals)), signals, strict=True))
            save_together(files, overwrite=self._owns_files)
            remove(self._folder)

    def _paths(self, count: int) -> list[Path]:
        return [path_of(self.path, number) for number in range(count)]
