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
    """The profiles that `ElementMaps.profile` returns: a dictionary with an `Estimate` for each symbol.

    Each is the atomic per cent along the line, with its statistical error.
    """

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the profiles together, each with its 95 % interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._bonding import profiles_figure

        return profiles_figure(self, ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save the profiles with their standard deviations.

        Parameters
        ----------
        path : str or path
            With .csv, all profiles go into one table. With .png, .pdf or .svg, the figure of ``plot`` is
            saved. In other formats each element has its own files, such as ``NAME_C`` and ``NAME_C_std``.
        overwrite : bool, default False
            Whether to replace files that already exist.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        if Path(path).suffix.lower() == ".csv":
            return save_together({Path(path): self}, overwrite=overwrite)
        return save_named(self, self, path, overwrite)

    def _summary(self) -> tuple[str, Rows]:
        rows = [(name, dict(profile._summary()[1])["value"]) for name, profile in self.items()]
        return "Atomic per cent along the line", rows
