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
    """The spectra and the maps of k materials, which `eels_inpaint.unmix` returns.

    The settings are recorded in each signal's ``metadata.Unmixing``. The shapes below are those of the
    signals' ``data``.

    Attributes
    ----------
    endmembers : signal of shape (k, channels)
        The spectrum of each material. Unless you gave them, the most abundant comes first.
    abundances : signal of shape (k, y, x)
        The map of each material, as a multiple of its endmember.
    residual : signal of shape (y, x)
        The root mean square difference between each spectrum and its fitted mixture, in the units of the
        data.
    """

    endmembers: Any
    abundances: Any
    residual: Any
    _errors: Callable[[], Any] | None = None

    @cached_property
    def abundances_std(self) -> Any:
        """The standard deviation of the abundances, as a signal of the same shape.

        It is their spread over 20 draws of the fit, and leaves out the uncertainty of the endmembers
        themselves. It needs a fit or a partial signal, and the method ``"GP"``. Otherwise it raises a
        ``ValueError``.
        """
        if self._errors is None:
            raise ValueError(
                "These abundances have no error bars. Unmix a GP `fit`, or the partial signal itself."
            )
        return self._errors()

    def plot(self, *, vmin: float | None = None, vmax: float | None = None, cmap: Any = None) -> "Figure":
        """Plot each material's map and spectrum, and the map of the residual.

        Parameters
        ----------
        vmin, vmax : float, optional
            The limits of the colour bars of the abundances.
        cmap : str or matplotlib.colors.Colormap, optional
            The colour map.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._one_map import Colours
        from ..plotting._unmixing import unmixing_figure

        return unmixing_figure(self, Colours(vmin, vmax, cmap))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save the three signals, as ``NAME_endmembers``, ``NAME_abundances`` and ``NAME_residual``.

        Parameters
        ----------
        path : str or path
            Its suffix gives the format: .hspy (the default) or .zspy. With .tif or .csv, the maps are saved
            as TIFF and the spectra as one CSV table. With .msa, the maps are TIFF and each spectrum has an
            .msa file. With .png, .pdf or .svg, the figure of ``plot`` is saved instead.
        overwrite : bool, default False
            Whether to replace files that already exist.

        Returns
        -------
        list of pathlib.Path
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
