"""The base of results that hold several quantities of one edge: white lines, and fitted peaks."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._fitting.cautions import notes_on, warn_if_unchecked
from .._io.writers.export import save_named
from .._utils.estimate import DECONVOLVED
from .._utils.summaries import Rows, Summarised
from ._pixel_weights import RegionLike, region_weights
from ._subjects import RegionMean, Spectra
from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SeveralQuantities(Summarised, Tabular, ABC):
    """Maps of some quantities, or a region's numbers. Maps print the numbers of the whole field."""

    warnings: tuple[str, ...] = ()

    def __init__(self, spectra: Spectra, record: dict[str, Any]) -> None:
        """`record` is what the maps have in ``metadata.Map``."""
        self._spectra = spectra
        self._record = record
        self._fitted = spectra.subject.fit_state
        self._is_of_region = isinstance(spectra.subject, RegionMean)

    @abstractmethod
    def plot_model(self, region: RegionLike = None, *, ax: "Axes | None" = None) -> "Figure":
        """Show a region's spectrum with what was measured in it."""

    @abstractmethod
    def _parts(self) -> dict[str, Any]:
        """The maps or the numbers, by names that can stand in the name of a file."""

    @property
    @abstractmethod
    def _quoted(self) -> "SeveralQuantities":
        """This result if it is a region's, and otherwise that of the whole field."""

    @property
    @abstractmethod
    def _heading(self) -> str:
        """What was measured."""

    @abstractmethod
    def _rows(self) -> Rows:
        """The printed numbers, and the choices that only this kind of result has."""

    def plot(self) -> "Figure":
        """Plot the spectrum as ``plot_model`` does, with any maps or profiles below it.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._bonding import model_and_maps_figure

        has_maps = not self._is_of_region and self._fitted.mask.size > 1
        maps = list(self._parts().values()) if has_maps else []
        return model_and_maps_figure(lambda ax: self.plot_model(ax=ax), maps, self.warnings)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save the maps, the printed numbers or the figure.

        Parameters
        ----------
        path : str or path
            With .hspy, .zspy or .tif, each map and its standard deviation get a file, named ``NAME_quantity``
            and ``NAME_quantity_std``. With .csv, the printed numbers are saved as one table, except that
            profiles get a file each. With .png, .pdf or .svg, the figure of ``plot`` is saved. The result of
            a `Region` has no maps, and takes only those last four suffixes.
        overwrite : bool, default False
            Whether to replace files that already exist.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        is_table = Path(path).suffix.lower() == ".csv" and not self._spectra.subject.is_profile
        if self._is_of_region or is_table:
            return super().save(path, overwrite=overwrite)
        return save_named(self, self._parts(), path, overwrite)

    def _spectra_of(self, region: RegionLike) -> Spectra:
        """The prepared mean spectrum of a region. None is this result's region, or else the whole field."""
        if region is None and self._is_of_region:
            return self._spectra
        weights = region_weights(self._fitted.template, region)
        warn_if_unchecked(self._fitted, weights)
        return self._spectra.of_region(weights)

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        rows = [[name, *number] for name, number in self._quoted._parts().items()]
        return ["quantity", "value", "statistical error", "systematic error"][: len(rows[0])], rows

    def _summary(self) -> tuple[str, Rows]:
        record = self._record
        rows = self._rows()
        if "background" in record:
            windows = " and ".join(f"{a:.5g} to {b:.5g}" for a, b in record["background"].reshape(-1, 2))
            rows.append(("background", f"a {record['background_model']}, from {windows} {record['units']}"))
        else:
            rows.append(("background", "none was taken off"))
        rows.append(("note", DECONVOLVED if record["deconvolved"] else "Plural scattering was not removed."))
        is_one_spectrum = self._is_of_region or self._fitted.mask.size == 1
        if not is_one_spectrum:
            rows += [("note", text) for text in notes_on(self._fitted)]
        heading = self._heading if is_one_spectrum else f"{self._heading}, in the whole field"
        return heading, rows + [("warning", text) for text in self.warnings]
