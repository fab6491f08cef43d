"""The base of results that are tables of numbers, which gives them their `save`."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from .._io.writers.export import save_together
from .._utils.figures import PICTURE_SUFFIXES


class Tabular(ABC):
    """A result that can be written as CSV."""

    @abstractmethod
    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        """The header, and the rows."""

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save the numbers of this result as a table, or its plot as a picture.

        Parameters
        ----------
        path : str or path
            Its suffix gives the format: .csv for the numbers, or .png, .pdf or .svg if the result has a
            ``plot`` method.
        overwrite : bool, default False
            Whether to replace files that already exist.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        suffixes = (".csv", *PICTURE_SUFFIXES) if hasattr(self, "plot") else (".csv",)
        if Path(path).suffix.lower() not in suffixes:
            kind = type(self).__name__
            ways = " or ".join(suffixes)
            raise TypeError(f"{kind} cannot be saved as {Path(path).name}. Save it as {ways}.")
        return save_together({Path(path): self}, overwrite=overwrite)
