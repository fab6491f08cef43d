"""The result of `Fit.references`."""

import os
import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.fine_structure.region_shares import RegionShares
from .._analysis.fine_structure.shares import ReferenceFit
from .._analysis.propagation import Parts
from .._fitting.cautions import energy_doubt, notes_on, warn_if_unchecked
from .._fitting.state import FitState
from .._io.writers.export import save_named
from .._utils.estimate import Estimate, Measurement
from .._utils.summaries import Summarised
from .._utils.types import Array
from .._utils.warnings import collecting
from ._tables import Tabular
from ._views.estimates import shown
from ._views.regions import region_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shares(Summarised, Tabular, dict[str, Measurement]):
    """A region's share of each reference.

    The systematic error is what the window, the background, the shift and the references' scale leave open.
    """

    def __init__(self, names: tuple[str, ...], parts: Parts) -> None:
        super().__init__({name: Measurement(*row) for name, row in zip(names, parts.each(), strict=True)})
        self._shares = parts

    def average(self, values: Mapping[str, float]) -> Measurement:
        """The mean of a number for each reference, such as its valence, weighted by the shares.

        Parameters
        ----------
        values : dict
            A number for each reference, by its name.

        Returns
        -------
        Measurement
            The mean, its statistical error and its systematic error.
        """
        numbers = _numbers(values, tuple(self))
        return Measurement(float(numbers @ self._shares.values), *self._shares.errors(numbers))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        if np.isnan(self._shares.total):
            return "No shares, since the region has none of these edges", []
        return "Shares", [(str(name), str(share)) for name, share in self.items()]

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        header = ["reference", "share", "statistical error", "systematic error"]
        return header, [[str(name), *share] for name, share in self.items()]


def _numbers(values: Any, names: tuple[str, ...]) -> Array:
    if not (
        isinstance(values, Mapping)
        and set(values) == set(names)
        and all(isinstance(n, int | float | np.number) and np.isfinite(n) for n in values.values())
    ):
        raise ValueError(f"Give one number for each of {', '.join(map(repr, names))}; not {values!r}.")
    return np.array([values[name] for name in names], float)


class ReferenceMaps(Summarised):
    """The result of `Fit.references`.

    Attributes
    ----------
    shares : dict of Estimate
        Each reference's coefficient over the sum of all; NaN where there is no edge.
    shift : float
        The eV by which the references were moved up to meet the data.
    broadening : float
        The width in eV, at half its height, of the Gaussian that they were blurred with. It is negative if
        they had to be sharpened.
    warnings : tuple of str
    """

    def __init__(
        self, fit_state: FitState, found: ReferenceFit, record: dict[str, Any], warnings: tuple[str, ...]
    ) -> None:
        self._fitted, self._found, self.warnings = fit_state, found, warnings
        self.shift, self.broadening = found.alignment
        self._record = record | found.alignment._asdict()
        self._record |= {
            "shift_std": found.shift_std,
            "normalise": found.choices.normalise,
            "blank": float(np.isnan(found.totals).mean()),
            "plural_scattering": found.plural.nodes[0] is not None,
        }
        self.shares = {
            name: self._shown(values, f"{name} share", "Share")
            for name, values in zip(found.names, np.eye(len(found.names)), strict=True)
        }

    def _shown(self, values: Array, title: str, label: str, along: Any = None) -> Estimate:
        found = self._found
        return shown(self._fitted, found.average(values), title, self._record, label, along, found.totals)

    def average(self, values: Mapping[str, float], *, along: Any = None) -> Estimate:
        """The mean of a number for each reference, such as its valence, weighted by the shares.

        With `along`, a `Line2DROI`, it is a profile.

        Parameters
        ----------
        values : dict
            A number for each reference, by its name.
        along : Line2DROI, optional
            Give the profile along it, averaged over its width, and not the map.

        Returns
        -------
        Estimate
            The map or the profile, and its statistical error.
        """
        return self._shown(_numbers(values, self._found.names), "average", "Average", along)

    def composition(self, region: Any = None) -> Shares:
        """A region's shares, from its measured spectra, with statistical and systematic errors.

        Parameters
        ----------
        region : ROI or boolean map, optional
            A map is in (y, x) order, and True inside. By default, the whole field.

        Returns
        -------
        Shares
            A `Measurement` for each reference.
        """
        shares = region_weights(self._fitted.template, region)
        warn_if_unchecked(self._fitted, shares)
        with collecting():  # the windows that it tries are not the user's
            return Shares(self._found.names, self._region_shares.of(shares))

    @cached_property
    def _region_shares(self) -> RegionShares:
        return RegionShares(self._found)

    def plot(self, *, vmin: float | None = None, vmax: float | None = None, cmap: Any = None) -> "Figure":
        """Show each share beside its error.

        Parameters
        ----------
        vmin, vmax : float, optional
            The ends of the colour bars of the shares.
        cmap : str or Colormap, optional
            One of Matplotlib's.

        Returns
        -------
        Figure
        """
        from ..plotting._bonding import shares_figure
        from ..plotting._one_map import Colours

        return shares_figure(self, Colours(vmin, vmax, cmap))

    def plot_model(self, region: Any = None, *, ax: Any = None) -> "Figure":
        """Show a region's spectrum above its background, each reference's part, and what is left.

        Parameters
        ----------
        region : ROI or boolean map, optional
            A map is in (y, x) order, and True inside. By default, the whole field.
        ax : Axes, optional
            Draw it there.

        Returns
        -------
        Figure
        """
        from ..plotting._bonding import references_figure

        return references_figure(self._found, region_weights(self._fitted.template, region), ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write NAME_reference and its _std for each reference, or one figure; return the paths.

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
        return save_named(self, self._parts(), path, overwrite)

    def _parts(self) -> dict[str, Estimate]:
        names = [re.sub(r"[^\w+-]", "-", str(name))[:40] for name in self.shares]
        if len({name.casefold() for name in names} | {f"{name}_std".casefold() for name in names}) < 2 * len(
            names
        ):
            names = [f"{name}-{number}" for number, name in enumerate(names, 1)]
        return dict(zip(names, self.shares.values(), strict=True))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        totals = np.isfinite(self._found.totals) @ self._found.coefficients
        rows = [
            (str(name), f"{total / (totals.sum() or np.nan):.1%} of the whole field")
            for name, total in zip(self.shares, totals, strict=True)
        ]
        error = f" ± {max(self._found.shift_std, 0.01):.2f}" if self._found.shift_std else ""
        rows += [
            ("shift", f"{self.shift:+.2f}{error} eV"),
            ("broadening" if self.broadening >= 0 else "sharpening", f"{abs(self.broadening):.2f} eV"),
        ]
        rows += [("note", text) for text in (energy_doubt(self._fitted), *notes_on(self._fitted)) if text]
        heading = "References, with plural scattering" if self._record["plural_scattering"] else "References"
        return heading, rows + [("warning", text) for text in self.warnings]
