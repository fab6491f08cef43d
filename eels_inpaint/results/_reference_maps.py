"""`Fit.references`: its arguments, and its results for a map and for a region."""

import os
import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from hyperspy.roi import BaseROI, Line2DROI
from hyperspy.signal import BaseSignal

from .._analysis.fine_structure.references import MOST_REFERENCES, Reference
from .._analysis.fine_structure.region_shares import SPARE_CHANNELS, RegionShares
from .._analysis.fine_structure.shares import (
    Choices,
    FittedRange,
    ReferenceFit,
    fit_references,
    region_reference,
)
from .._analysis.low_loss import plural_scattering
from .._analysis.plural_scattering import PluralScattering
from .._analysis.propagation import Parts
from .._fitting.cautions import energy_doubt, notes_on, warn_if_unchecked
from .._fitting.state import FitState
from .._fitting.windows import (
    Window,
    background_weights,
    one_window,
    require_calibration,
    require_even_channels,
    require_spectra,
    window_record,
)
from .._io.readers.spectrum_files import read_spectrum
from .._io.writers.export import save_named
from .._utils.estimate import Estimate, Measurement
from .._utils.summaries import Rows, Summarised
from .._utils.types import Array
from .._utils.units import ELECTRONVOLTS
from .._utils.warnings import collecting, recording
from ._estimates import shown
from ._low_loss_argument import low_loss_for
from ._pixel_weights import RegionLike, region_weights
from ._subjects import NO_LOW_LOSS, Preparation
from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

#: In eV. A larger shift or broadening is a mistake, such as a number in meV.
_MOST_GIVEN_ALIGNMENT = 1e3
#: The letters of a reference's name that go into the name of a file.
_MOST_LETTERS = 40


class Shares(Summarised, Tabular, dict[str, Measurement]):
    """The fraction of each reference in a region: a dictionary with a `Measurement` for each name.

    `ReferenceMaps.composition` returns it. It prints as a table, and saves as .csv. The systematic error
    covers the choice of the window and of the background window, the shift and the scale of the references,
    and the residual of the fit. It cannot cover a reference that is wrong or missing.
    """

    def __init__(self, names: tuple[str, ...], parts: Parts) -> None:
        super().__init__({name: Measurement(*row) for name, row in zip(names, parts.each(), strict=True)})
        self._with_errors = parts

    def average(self, values: Mapping[str, float]) -> Measurement:
        """Give the mean of a property of the references, such as valence, weighted by their fractions.

        Parameters
        ----------
        values : dict
            One number for every reference, by its name, such as ``{"MnO": 2, "LaMnO3": 3}``.

        Returns
        -------
        Measurement
            The mean, its statistical error and its systematic error.
        """
        numbers = _in_order_of_references(values, tuple(self))
        return Measurement(float(numbers @ self._with_errors.values), *self._with_errors.errors(numbers))

    def _summary(self) -> tuple[str, Rows]:
        if np.isnan(self._with_errors.total):
            return "No shares, since the region has none of these edges", []
        return "Shares", [(str(name), str(share)) for name, share in self.items()]

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        header = ["reference", "share", "statistical error", "systematic error"]
        return header, [[str(name), *share] for name, share in self.items()]


def _in_order_of_references(values: Any, names: tuple[str, ...]) -> Array:
    """Check that the user has given one number for each reference, and list those numbers."""
    if not (
        isinstance(values, Mapping)
        and set(values) == set(names)
        and all(isinstance(n, int | float | np.number) and np.isfinite(n) for n in values.values())
    ):
        raise ValueError(f"Give one number for each of {', '.join(map(repr, names))}; not {values!r}.")
    return np.array([values[name] for name in names], float)


class ReferenceMaps(Summarised):
    """The maps of the fractions of some reference spectra, which `Fit.references` returns.

    Printing it gives the fractions in the whole field, the shift and the broadening.

    Attributes
    ----------
    shares : dict of Estimate
        For each reference's name, the map of its fraction, with the statistical error. The fraction is its
        coefficient divided by the sum of all coefficients, and is NaN where there is no edge.
    shift : float
        The energy in eV that was added to the axes of the references to match the data.
    broadening : float
        The FWHM in eV of the Gaussian with which the references were blurred. It is negative if they had to
        be sharpened.
    warnings : tuple of str
        The warnings that were given while this result was made.
    """

    def __init__(
        self, fit_state: FitState, found: ReferenceFit, record: dict[str, Any], warnings: tuple[str, ...]
    ) -> None:
        self._fitted = fit_state
        self._found = found
        self.warnings = warnings
        self.shift, self.broadening = found.alignment.best
        self._record = record | {
            "shift": self.shift,
            "broadening": self.broadening,
            "shift_std": found.alignment.shift_std,
            "normalise": found.choices.normalise,
            "blank": float(np.isnan(found.totals).mean()),
            "plural_scattering": found.plural.nodes[0] is not None,
        }
        self.shares = {
            name: self._map_of_average(values, f"{name} share", "Share")
            for name, values in zip(found.names, np.eye(len(found.names)), strict=True)
        }

    def _map_of_average(
        self, values: Array, title: str, label: str, along: Line2DROI | None = None
    ) -> Estimate:
        found = self._found
        return shown(self._fitted, found.average(values), title, self._record, label, along, found.totals)

    def average(self, values: Mapping[str, float], *, along: Line2DROI | None = None) -> Estimate:
        """Map the mean of a property of the references, such as valence, weighted by their fractions.

        Parameters
        ----------
        values : dict
            One number for every reference, by its name, such as ``{"MnO": 2, "LaMnO3": 3}``.
        along : Line2DROI, optional
            A line in the units of the map's axes. The result is then a profile along that line, averaged over
            its width, in place of a map.

        Returns
        -------
        Estimate
            The map or the profile, and its statistical error.
        """
        return self._map_of_average(
            _in_order_of_references(values, self._found.names), "average", "Average", along
        )

    def composition(self, region: RegionLike = None) -> Shares:
        """Give the fraction of each reference in a region, with statistical and systematic errors.

        It is based on the spectra that were measured in the region.

        Parameters
        ----------
        region : ROI or boolean array, optional
            A HyperSpy ROI in the units of the map's axes, or an array in (y, x) order that is True inside the
            region. By default it is the whole field.

        Returns
        -------
        Shares
            A `Measurement` for each reference's name.
        """
        weights = region_weights(self._fitted.template, region)
        warn_if_unchecked(self._fitted, weights)
        with collecting():  # the windows that it tries are not the user's
            return Shares(self._found.names, self._region_shares.of(weights))

    @cached_property
    def _region_shares(self) -> RegionShares:
        return RegionShares(self._found)

    def plot(
        self, *, vmin: float | None = None, vmax: float | None = None, cmap: "str | Colormap | None" = None
    ) -> "Figure":
        """Plot the map of each reference's fraction beside its standard deviation.

        Parameters
        ----------
        vmin, vmax : float, optional
            The limits of the colour bars of the fractions.
        cmap : str or matplotlib.colors.Colormap, optional
            The colour map.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._bonding import shares_figure
        from ..plotting._one_map import Colours

        return shares_figure(self.shares, self.warnings, Colours(vmin, vmax, cmap))

    def plot_model(self, region: RegionLike = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot a region's spectrum above its background, with each reference's part and the residual.

        Parameters
        ----------
        region : ROI or boolean array, optional
            A HyperSpy ROI in the units of the map's axes, or an array in (y, x) order that is True inside the
            region. By default it is the whole field.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._bonding import references_figure

        return references_figure(self._found, region_weights(self._fitted.template, region), ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save the map of each reference's fraction and its standard deviation.

        For the path NAME and a reference called MnO, the files are ``NAME_MnO`` and ``NAME_MnO_std``.

        Parameters
        ----------
        path : str or path
            Its suffix gives the format: .hspy (the default), .zspy or .tif. With .png, .pdf or .svg, the
            figure of ``plot`` is saved instead.
        overwrite : bool, default False
            Whether to replace files that already exist.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        return save_named(self, self._parts(), path, overwrite)

    def _parts(self) -> dict[str, Estimate]:
        """The maps, by names that can stand in the name of a file. They are numbered if two would clash."""
        names = [re.sub(r"[^\w+-]", "-", str(name))[:_MOST_LETTERS] for name in self.shares]
        stems = {f"{name}{ending}".casefold() for name in names for ending in ("", "_std")}
        if len(stems) < 2 * len(names):
            names = [f"{name}-{number}" for number, name in enumerate(names, 1)]
        return dict(zip(names, self.shares.values(), strict=True))

    def _summary(self) -> tuple[str, Rows]:
        with collecting():  # its notes are printed below
            whole_field = self.composition()
        where = "the spectrum" if self._fitted.mask.size == 1 else "the whole field"
        rows = [(str(name), _describe_share(share, where)) for name, share in whole_field.items()]
        shift_std = self._found.alignment.shift_std
        error = f" ± {max(shift_std, 0.01):.2f}" if shift_std else ""
        rows += [
            ("shift", f"{self.shift:+.2f}{error} eV"),
            ("broadening" if self.broadening >= 0 else "sharpening", f"{abs(self.broadening):.2f} eV"),
        ]
        rows += [("note", text) for text in (energy_doubt(self._fitted), *notes_on(self._fitted)) if text]
        heading = "References, with plural scattering" if self._record["plural_scattering"] else "References"
        return heading, rows + [("warning", text) for text in self.warnings]


def _describe_share(share: Measurement, where: str) -> str:
    if np.isnan(share.value):
        return f"too faint in {where}"
    statistical = f" ± {share.std:.1%} statistical" if np.isfinite(share.std) else ""
    return f"{share.value:.1%} of {where}{statistical} ± {share.systematic:.1%} systematic"


def map_references(
    fit_state: FitState,
    references: Mapping[str, Any],
    window: Window,
    preparation: Preparation,
    choices: Choices,
) -> ReferenceMaps:
    """Check the arguments of `Fit.references`, read the references, and fit them."""
    template = require_spectra(fit_state.template)
    require_calibration(template, "`references`")
    require_even_channels(template, "`references`")
    if not isinstance(references, Mapping) or not 2 <= len(references) <= MOST_REFERENCES:
        raise ValueError(
            f"Give 2 to {MOST_REFERENCES} references by name, such as "
            f"{{'Mn2+': 'MnO.msa', 'Mn3+': spectrum}}."
        )
    given = (choices.shift, choices.broadening)
    for size in given:
        if size is not None and not (
            isinstance(size, int | float | np.number) and abs(size) < _MOST_GIVEN_ALIGNMENT
        ):
            raise ValueError(
                f"`shift` and `broadening` are numbers of eV, or None to have them found; not {given}."
            )
    weights = one_window(template.energies, window)
    least_channels = len(references) + SPARE_CHANNELS
    if weights.sum() < least_channels:
        raise ValueError(
            f"{len(references)} references need a window of {least_channels} channels or more. Widen it."
        )
    background_windows = background_weights(template, weights, preparation.background)
    fitted_range = FittedRange(fit_state.cube, weights, background_windows)
    with recording() as warnings:
        plural = _plural_scattering(fit_state, preparation)
        read = {
            name: _read_reference(name, source, fit_state, fitted_range, plural)
            for name, source in references.items()
        }
        found = fit_references(read, fitted_range, plural, choices)
    record = window_record(template, window, preparation.background)
    return ReferenceMaps(fit_state, found, record, tuple(warnings))


def _plural_scattering(fit_state: FitState, preparation: Preparation) -> PluralScattering:
    """The plural scattering with which the references are convolved. The data are left as they are."""
    low_loss = None
    if preparation.asks_for_deconvolution or preparation.is_automatic:
        low_loss = low_loss_for(fit_state, preparation.low_loss)
    if low_loss is not None:
        low_loss.warn_if_doubtful()
    elif preparation.asks_for_deconvolution:
        raise ValueError(NO_LOW_LOSS)
    return plural_scattering(low_loss, fit_state.mask.size)


def _read_reference(
    name: str, source: Any, fit_state: FitState, fitted_range: FittedRange, plural: PluralScattering
) -> Reference:
    """Read a spectrum or its file, or take a region's. A spectrum without a unit has that of the fit."""
    template = fit_state.template
    values = source.data if isinstance(source, BaseSignal) else source
    if isinstance(source, BaseROI) or getattr(values, "dtype", None) == np.bool_:
        return region_reference(region_weights(template, source), fitted_range, plural)
    energies, values, unit = read_spectrum(source, f"The reference {name!r}", str(name))
    return Reference(energies * ELECTRONVOLTS.get(unit, template.electronvolts), values)
