"""The result of `unmix`."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.writers.export import named_paths, save_named, save_together
from .._utils.summaries import Summarised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS = ("endmembers", "abundances", "residual")


@dataclass(frozen=True, repr=False)
class Unmixing(Summarised):
    """The result of `unmix`. The settings are in each signal's ``metadata.Unmixing``.

    Attributes
    ----------
    endmembers : signal of shape (k, channels)
    abundances : signal of shape (k, y, x)
    residual : signal of shape (y, x)
        The root mean square of what the mixture leaves of each spectrum, in the data's units.
    """

    endmembers: Any
    abundances: Any
    residual: Any
    _errors: Callable[[], Any] | None = None

    @cached_property
    def abundances_std(self) -> Any:
        """The abundances' standard deviation, for these endmembers: their spread over draws of the fit."""
        if self._errors is None:
            raise ValueError(
                "These abundances have no error bars. Unmix a GP `fit`, or the partial signal itself."
            )
        return self._errors()

    def plot(self, *, vmin: float | None = None, vmax: float | None = None, cmap: Any = None) -> "Figure":
        """Show each material's map and spectrum, and the residual.

        Parameters
        ----------
        vmin, vmax : float, optional
            The ends of the colour bars of the abundances.
        cmap : str or Colormap, optional
            One of Matplotlib's.

        Returns
        -------
        Figure
        """
        from ..plotting._one_map import Colours
        from ..plotting._unmixing import unmixing_figure

        return unmixing_figure(self, Colours(vmin, vmax, cmap))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write NAME_endmembers, NAME_abundances and NAME_residual, and return their paths.

        The suffix of `path` gives the format: .hspy (the default) or .zspy. With .tif, .csv or .msa, the maps
        are TIFF, and the spectra .csv or one .msa each. With .png, .pdf or .svg it is one figure.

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
        parts = {part: getattr(self, part) for part in PARTS}
        suffix = Path(path).suffix.lower()
        if suffix not in (".tif", ".tiff", ".csv", ".msa"):
            return save_named(self, parts, path, overwrite)
        maps = self._maps()
        spectra, *names = named_paths(path, ["endmembers", *maps])
        tiffs = [name.with_suffix(suffix if "tif" in suffix else ".tif") for name in names]
        files = dict(zip(tiffs, maps.values(), strict=True))
        if suffix != ".msa":
            return save_together({spectra.with_suffix(".csv"): self.endmembers} | files, overwrite=overwrite)
        singles = {
            spectra.with_stem(f"{spectra.stem}_{k}"): self.endmembers.inav[k]
            for k in range(len(self.endmembers.data))
        }
        return save_together(singles | files, overwrite=overwrite)

    def _maps(self) -> dict[str, Any]:
        """For TIFF. A stack of lines would pass for one image, so each line has a file of its own."""
        if self.residual.data.ndim > 1:
            return {"abundances": self.abundances, "residual": self.residual}
        lines = {f"abundances_{k}": self.abundances.inav[k] for k in range(len(self.abundances.data))}
        return lines | {"residual": self.residual}

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        shares = np.reshape(self.abundances.data, (len(self.endmembers.data), -1))
        rows = [
            (f"material {number}", f"{row.mean():.3g} in the mean, and up to {row.max():.3g}")
            for number, row in enumerate(shares)
        ]
        heading = f"Unmixing of a {self.residual.data.shape} map into {len(shares)} materials"
        return heading, [*rows, ("residual", f"{np.mean(self.residual.data):.3g} in the mean")]
