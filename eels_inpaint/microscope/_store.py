"""Keep a run on disk: each batch as it comes, and the whole at the end."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._reading.runs import FORMAT_VERSION, Run, folder_of, path_of
from .._support.atomic import atomic_path, remove, require_writable
from .._writing.export import save, save_together


class Store:
    def __init__(self, path: str | os.PathLike[str], resume: bool) -> None:
        self.path = Path(path).expanduser().absolute()
        self._folder, self._resume = folder_of(self.path), resume
        if self.path.suffix.lower() != ".hspy":
            raise ValueError(f"A run is saved as .hspy, and not as {self.path.name}.")
        if not resume and (self.path.exists() or any(self._folder.glob("*.npz"))):
            raise FileExistsError(
                f"{self.path} exists. Choose another name, or pass resume=True to go on with it."
            )
        require_writable(self.path.parent)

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
        if not start and (taken := [own for own in self._paths(len(run.examples)) if own.exists()]):
            raise FileExistsError(
                f"{taken[0]} exists, and this run needs that name. Move it, and pass resume=True."
            )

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
            save_together(files, overwrite=self._resume and self.path.exists())
            remove(self._folder)

    def _paths(self, count: int) -> list[Path]:
        return [path_of(self.path, number) for number in range(count)]
