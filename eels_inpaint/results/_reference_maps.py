"""The result of `Fit.references`."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize

from .._chemistry.background import Mixture, Removal
from .._chemistry.fine_structure.references import Alignment, ReferenceModel
from .._support.estimate import Estimate
from .._support.summaries import Summarised
from .._support.types import Array
from .._views.amounts import Thickness
from .._views.contents import Contents
from .._views.maps import removal_for
from .._views.quantities import Quantity, shown
from .._views.windows import region_weights, window_bounds
from .._writing.export import save_named

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class FittedRange:
    contents: Contents
    inside: Array  # (channels,) ones in the window
    background: Any

    @property
    def is_power_law(self) -> bool:
        return self.background is not None and window_bounds(self.background).size == 2

    def removal(self, spectrum: Array) -> Removal:
        return removal_for(self.contents.template, spectrum, self.inside, self.background)

    def backgrounds(self, spectrum: Array) -> Array:
        """(terms, channels) for spectra like this one; or like the mean, if it has too little to tell."""
        if self.background is None:
            return np.empty((0, len(spectrum)))
        usual = self.removal(self.contents.mean_spectrum)
        level, change = usual.fitting @ spectrum
        if self.is_power_law and abs(change) < level:
            return usual.shapes * (self.contents.template.energies.clip(1e-9)) ** (-change / level)
        return usual.shapes


@dataclass(frozen=True)
class ReferenceFit:
    names: tuple[str, ...]
    model: ReferenceModel
    alignment: Alignment
    windows: FittedRange
    thickness: Thickness
    coefficients: Array  # (pixels, references)
    totals: Array  # (pixels,) NaN where there is no edge
    weights: Array  # (thicknesses, references, channels)
    record: dict[str, Any]

    def average(self, values: Array, title: str, label: str, along: Any = None) -> Estimate:
        means = self.coefficients @ values / self.totals
        slopes = (values - means[:, None]) / self.totals[:, None]
        mixing = (self.thickness.mixing[:, :, None] * slopes[:, None]).reshape(len(means), -1)
        quantity = Quantity(means, Mixture(self.weights.reshape(-1, self.weights.shape[2]), mixing))
        return shown(self.windows.contents, quantity, title, self.record, label, along, self.totals)

    def parts(self, shares: Array) -> tuple[Array, Array, Array]:
        """A region's spectrum, its background, and each reference's part of it."""
        spectrum, scattering = self.thickness.spectrum(
            self.windows.contents.cube.means(shares[None])[0], shares
        )
        shapes, backgrounds = (
            self.model.shapes(self.alignment, scattering),
            self.windows.backgrounds(spectrum),
        )
        *columns, target = self.model.apart(np.vstack([shapes, spectrum]), backgrounds)
        parts = optimize.nnls(np.transpose(columns), target)[0][:, None] * shapes
        levels = self.model.weights(shapes[:0], backgrounds) @ (spectrum - parts.sum(axis=0))
        return spectrum, levels @ np.vstack([backgrounds, self.model.step]), parts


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

    def __init__(self, found: ReferenceFit, warnings: tuple[str, ...], note: str) -> None:
        self._found, self._note, self.warnings = found, note, warnings
        self.shift, self.broadening = found.alignment
        self.shares = {
            name: found.average(own, f"{name} share", "Share")
            for name, own in zip(found.names, np.eye(len(found.names)), strict=True)
        }

    def average(self, values: Mapping[str, float], *, along: Any = None) -> Estimate:
        """The mean of a number for each reference, such as its valence, weighted by the shares.

        With `along`, a `Line2DROI`, it is a profile.
        """
        numbers = [values.get(name) for name in self.shares] if isinstance(values, Mapping) else [None]
        if len(numbers) != len(values) or not all(
            isinstance(n, int | float | np.number) and np.isfinite(n) for n in numbers
        ):
            raise ValueError(
                f"Give one number for each of {', '.join(map(repr, self.shares))}; not {values!r}."
            )
        return self._found.average(np.array(numbers, float), "average", "Average", along)

    def plot(self) -> "Figure":
        """Show each share beside its error."""
        from ..plotting._bonding import shares_figure

        return shares_figure(self)

    def plot_model(self, region: Any = None) -> "Figure":
        """Show a region's spectrum above its background, each reference's part, and what is left."""
        from ..plotting._bonding import references_figure

        return references_figure(self._found, region_weights(self._found.windows.contents.template, region))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write NAME_reference and its _std for each reference, or one .png; return the paths."""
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
            (str(name), f"{own / (totals.sum() or np.nan):.1%} of the whole field")
            for name, own in zip(self.shares, totals, strict=True)
        ]
        error = self._found.record["shift_std"]
        rows += [
            ("shift", f"{self.shift:+.2f}" + f" ± {max(error, 0.01):.2f}" * bool(error) + " eV"),
            ("broadening" if self.broadening >= 0 else "sharpening", f"{abs(self.broadening):.2f} eV"),
        ]
        rows += [("note", self._note)] * bool(self._note) + [("warning", text) for text in self.warnings]
        return "References" + ", with plural scattering" * self._found.record["plural_scattering"], rows
