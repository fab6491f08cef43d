"""Keep a run on disk: each batch as it comes, and the whole at the end."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from .._io.readers.runs import FORMAT_VERSION, Run, folder_of, path_of, unfinished
from .._io.writers.export import save, save_together
from .._utils.atomic import atomic_path, remove, require_writable


@contextmanager
def owning(path: str | os.PathLike[str], resume: bool) -> Iterator["Store"]:
    """No other run gets this path meanwhile. The system frees the lock if the process dies."""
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
    def __init__(self, path: Path, resume: bool) -> None:
        self.path, self._folder = path, folder_of(path)
        self._owns_files = resume and path.exists()
        if not resume and (path.exists() or any(self._folder.glob("*.npz"))):
            raise FileExistsError(
                f"{path} exists. Choose another name, or pass resume=True to go on with it."
            )
        if not path.exists() and not any(self._folder.glob("*.npz")) and unfinished(path) is not None:
            raise FileExistsError(f"{path} belongs to a further signal of another run. Choose another name.")

    def require_names(self, run: Run) -> None:
        """Those of further signals, which only the first batch tells of."""
        if not self._owns_files and (
            taken := [path for path in self._paths(len(run.examples)) if path.exists()]
        ):
            raise FileExistsError(
                f"{taken[0]} exists, and this run needs that name. Move it, and pass resume=True."
            )

    def where_safe(self) -> str:
        return (
            f"The batches that were saved are safe in {self._folder}. Keep that folder: "
            f"eels_inpaint.load({str(self.path)!r}) opens them, and resume=True finishes the file."
        )

    def add(self, run: Run) -> None:
        """The run's last batch."""
        batch = run.batches[-1]
        start = len(run) - len(batch.pixels)
        for number, example in enumerate(run.examples if not start else ()):
            save(example, self._folder / f"signal_{number}.hspy", overwrite=True)
        values: dict[str, Any] = {f"values_{number}": own for number, own in enumerate(batch.values)}
        values |= {"format_version": FORMAT_VERSION, "shape": run.shape, "pixel_size": run.pixel_size or 0.0}
        with (
            atomic_path(self._folder / f"{start:09}.npz", overwrite=False) as draft,
            open(draft, "wb") as file,
        ):
            np.savez(file, **values, pixels=batch.pixels, times=batch.times)
        if not start:
            self.require_names(run)

    def keep_rejected(self, pixels: Any, returned: list[Any]) -> Path:
        """What could not be used is still all that there is of those places."""
        names = (self.path.with_name(f"{self.path.stem}_rejected_{number}.npz") for number in range(1, 10**6))
        path = next(name for name in names if not name.exists())
        with atomic_path(path, overwrite=False) as draft, open(draft, "wb") as file:
            np.savez(file, *returned, pixels=pixels)
        return path

    def finish(self, signals: list[Any]) -> None:
        if self._folder.exists():
            # Only a run's own earlier files are ever replaced.
            files = dict(zip(self._paths(len(signals)), signals, strict=True))
            save_together(files, overwrite=self._owns_files)
            remove(self._folder)

    def _paths(self, count: int) -> list[Path]:
        return [path_of(self.path, number) for number in range(count)]
