"""Several profiles along one line."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from .._io.writers.export import save_named, save_together
from .._utils.estimate import Estimate
from .._utils.summaries import Rows, Summarised

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Profiles(Summarised, dict[str, Estimate]):
    """The result of `ElementMaps.profile`: an `Estimate` for each element."""

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Show the profiles together, each with its 95 % interval.

        Parameters
        ----------
        ax : Axes, optional
            Draw it there.

        Returns
        -------
        Figure
        """
        from ..plotting._bonding import profiles_figure

        return profiles_figure(self, ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write one .csv or figure, or in other formats NAME_element and its _std; return the paths.

        Parameters
        ----------
        path : str or path
            Its suffix gives the format.
        overwrite : bool
            Whether to replace files that exist.

        Returns
        -------
        list of Path
            The files that were written.
        """
        if Path(path).suffix.lower() == ".csv":
            return save_together({Path(path): self}, overwrite=overwrite)
        return save_named(self, self, path, overwrite)

    def _summary(self) -> tuple[str, Rows]:
        rows = [(name, dict(profile._summary()[1])["value"]) for name, profile in self.items()]
        return "Atomic per cent along the line", rows
