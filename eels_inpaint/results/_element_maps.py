"""The result of `Fit.elements`: each element's maps, and from them the composition of any region."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.edge_detection.core_loss import CoreLoss
from .._analysis.edge_detection.naming import describe_doubts, describe_onset_shift, describe_unnamed
from .._analysis.plural_scattering import ASSUMED_THICKNESS
from .._analysis.quantification.amounts import ElementAmounts, Request, fit_amounts
from .._analysis.quantification.percent import Quantification, warn_of_doubts
from .._analysis.quantification.segment import Unmeasurable
from .._analysis.quantification.standards import Standards
from .._fitting.cautions import notes_on, warn_if_unchecked
from .._fitting.low_loss import beam
from .._fitting.state import FitState
from .._io.writers.export import save_named
from .._utils.estimate import Estimate
from .._utils.summaries import Summarised
from .._utils.threads import single_threaded_blas
from .._utils.types import Array
from .._utils.warnings import Caution, ReconstructionWarning, recording, warn
from ._composition import Composition, composition_of
from ._estimates import as_estimate, shown
from ._pixel_weights import band_of, region_weights
from ._profiles import Profiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SYSTEMATIC_NOTE = "The errors that are shown are statistical. The composition has a systematic error too."
_PERCENT_LABEL = "Atomic per cent"
_BARNS_PER_SQUARE_NANOMETRE = 1e10
# Settings within this fraction count as the same, as when one was rounded. A cross-section goes with the
# logarithm of the angle, so a ratio of two then differs by well under 1 %.
_SAME_SETTING = 0.02


@dataclass(frozen=True)
class _Source:
    """What the maps are made from."""

    fit_state: FitState
    quantification: Quantification
    settings: dict[str, Any]  # for `metadata.Map`
    incident_counts: Array | None  # (pixels,) of the beam, in the units of the core loss

    def describe_edge(self, element: str) -> str:
        shell = self.quantification.found.edges[element]
        return f"{shell.name} at {shell.onset:g} eV"


@dataclass(frozen=True, repr=False)
class ElementMaps(Summarised):
    """The maps of the elements, which `Fit.elements` returns.

    Printing it gives the composition of the whole field. The standard deviations of the maps are statistical
    only, and `ElementMaps.composition` gives the systematic error too. The settings are recorded in each
    map's ``metadata.Map``.

    Attributes
    ----------
    amounts : dict of Estimate
        For each element's symbol, the counts of its edge divided by the cross-section. This is proportional
        to the number of atoms per unit area, on one scale for all elements.
    percent : dict of Estimate
        For each symbol, the atomic per cent among the detected elements. It is NaN at a pixel that contains
        none of them.
    warnings : tuple of str
        The warnings that were given while the maps were made.
    areal_density : dict of Estimate
        For each symbol, the atoms per nm². This needs spectra that include their zero-loss peak, or else a
        low loss on the same grid and the dwell time or exposure of both signals. Otherwise it is empty.
    """

    amounts: dict[str, Estimate]
    percent: dict[str, Estimate]
    warnings: tuple[str, ...]
    areal_density: dict[str, Estimate] = field(default_factory=dict)
    _source: _Source | None = None

    @property
    def not_detected(self) -> dict[str, float]:
        """The detection limit, in atomic per cent, of each listed element that was not detected.

        The limit is three times the combined statistical and systematic error for the whole field.
        """
        return dict(self._whole_field.not_detected) if self.amounts else {}

    def composition(self, region: Any = None) -> Composition:
        """Give the atomic per cent of each element in a region, with statistical and systematic errors.

        It is based on the spectra that were measured in the region. All the region's atoms are counted
        together, so thick parts weigh more than thin ones.

        Parameters
        ----------
        region : ROI or boolean array, optional
            A HyperSpy ROI in the units of the map's axes, or an array in (y, x) order that is True inside the
            region. By default it is the whole field.

        Returns
        -------
        Composition
            A `Percent` for each element's symbol.
        """
        weights = self._region_weights(region)
        warn_if_unchecked(self._fitted, weights)
        return composition_of(self._made_from.quantification, weights)

    def calibrated(self, region: Any, atoms: Mapping[str, float]) -> "ElementMaps":
        """Calibrate the maps by a standard of known composition, as in the k-factor method.

        Each element of the standard is scaled so that the standard gets its known composition. That removes
        the error of those elements' cross-sections.

        Parameters
        ----------
        region : ROI, boolean array, None or ElementMaps
            The standard. It is a region of these maps, such as a substrate, or None for their whole field. It
            may also be the `ElementMaps` of another file, whose whole field is then used. That file must have
            the same beam energy and semi-angles to within 2 %, and be measured by the same edges with the
            same ``GOS``.
        atoms : dict
            The relative numbers of atoms of two or more detected elements in the standard, such as
            ``{"Ti": 1, "O": 3}``. Other elements keep the error of their cross-sections.

        Returns
        -------
        ElementMaps
            New maps, whose systematic error includes the errors of the standard. The ratios that an earlier
            calibration has fixed are kept, unless ``atoms`` sets them again, which gives a warning.
        """
        source = self._made_from
        _require_formula(atoms, source.quantification.elements, "These maps")
        if isinstance(region, ElementMaps):
            standard = region._made_from.quantification
            _require_formula(atoms, standard.elements, "The standard's maps")
            _require_comparable(source.quantification.found, standard.found, atoms)
            whole_field = region._region_weights(None)
            quantification = source.quantification.calibrated_by(standard, whole_field, dict(atoms))
        else:
            quantification = source.quantification.calibrated(self._region_weights(region), dict(atoms))
        standards = " ".join(f"{name} {count:g}" for name, count in atoms.items())
        warnings = self.warnings
        if isinstance(region, ElementMaps):
            standards += " in another file"
            warnings += tuple(f"Of the standard: {Caution.of(text).cause}" for text in region.warnings)
        if "calibrated_by" in source.settings:
            standards = f"{source.settings['calibrated_by']}; {standards}"
        settings = source.settings | {"calibrated_by": standards}
        return _build_maps(replace(source, quantification=quantification, settings=settings), warnings)

    def profile(self, line: Any) -> Profiles:
        """Give the atomic per cent of each element along a line, averaged over the line's width.

        Parameters
        ----------
        line : Line2DROI
            The line, in the units of the map's axes. Its ``linewidth`` is in the units of x.

        Returns
        -------
        Profiles
            For each element, an `Estimate` of the profile and its statistical error. It is NaN in vacuum.
        """
        source = self._made_from
        quantification = source.quantification
        profiles = Profiles({})
        for name in self.percent:
            percent = quantification.percent(name)
            # A pixel counts by its atoms, as it does in a region.
            profiles[name] = shown(
                self._fitted, percent, name, source.settings, _PERCENT_LABEL, line, quantification.total
            )

        # Each profile was corrected by the measured spectra on its own, so they need not sum to 100.
        total = sum(profiles[name].value.data for name in quantification.elements) / 100
        band = band_of(self._fitted.template, line)
        is_vacuum = quantification.is_vacuum(band.pixels, band.inside)
        for name, (value, std) in profiles.items():
            if name in quantification.elements:
                value.data /= total
            else:
                value.data *= 0  # which keeps its NaN
            value.data[is_vacuum] = np.nan
            if std is not None:
                std.data[is_vacuum] = np.nan
        return profiles

    def plot(self, *, vmin: float | None = None, vmax: float | None = None, cmap: Any = None) -> "Figure":
        """Plot each element's amount, its atomic per cent, and the statistical error of the per cent.

        With two elements, the per cent of only one is shown, since the other has the rest. With one element,
        no per cent is shown. A line scan is drawn as curves.

        Parameters
        ----------
        vmin, vmax : float, optional
            The limits of the colour bars of the per cent.
        cmap : str or matplotlib.colors.Colormap, optional
            The colour map.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._chemistry import elements_figure
        from ..plotting._one_map import Colours

        self._require_elements()
        return elements_figure(self, Colours(vmin, vmax, cmap))

    def plot_model(self, region: Any = None, *, ax: Any = None) -> "Figure":
        """Plot a region's mean spectrum with its fitted background and edges, and the residual below.

        The residual should be flat outside the grey bands, in which the fine structure is free.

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
        from ..plotting._chemistry import model_figure

        found = self._made_from.quantification.found
        amounts = found.detected if found.detected.rows else found.absent
        return model_figure(amounts, self._region_weights(region), ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save every map and its standard deviation, each in a file of its own.

        For the path NAME and the element C, the files are ``NAME_C`` for the amount, ``NAME_C_percent``, and
        ``NAME_C_density`` if there is an areal density. The standard deviations have the same names followed
        by ``_std``.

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
        # An empty part clears away the file that an earlier result has left under its name.
        no_densities = {f"{name}_density": Estimate(None, None) for name in self.amounts}
        return save_named(self, no_densities | self._parts(), path, overwrite)

    def _require_elements(self) -> None:
        if not self.amounts:
            raise ValueError(" ".join(["There are no maps.", *self.warnings[-1:]]))

    @property
    def _made_from(self) -> _Source:
        self._require_elements()
        if self._source is None:
            raise ValueError("These maps were not made by `Fit.elements`, so they have no model.")
        return self._source

    @property
    def _fitted(self) -> FitState:
        return self._made_from.fit_state

    @cached_property
    def _whole_field(self) -> Composition:
        return composition_of(self._made_from.quantification, self._region_weights(None))

    def _region_weights(self, region: Any) -> Array:
        return region_weights(self._fitted.template, region)

    def _parts(self) -> dict[str, Estimate]:
        percent = {f"{name}_percent": maps for name, maps in self.percent.items()}
        densities = {f"{name}_density": maps for name, maps in self.areal_density.items()}
        return self.amounts | percent | densities

    def _describe_findings(self) -> list[tuple[str, str]]:
        """The rows of the printout, without the warnings."""
        source = self._made_from
        composition = self._whole_field
        rows = []
        for name in composition:
            shell = source.quantification.found.edges[name]
            edge = (
                f"{shell.name}, tabulated at {shell.onset:g} eV"  # `edges` has the onset on the data's axis
            )
            rows.append((name, f"{composition._describe(name)} ({edge})"))
        if "calibrated_by" in source.settings:
            rows.append(("calibrated by", source.settings["calibrated_by"]))
        rows.append(("microscope", source.quantification.found.cross_sections.microscope.describe()))
        rows.append(("edge onsets", source.settings["energy_axis"]))
        return rows + [("note", text) for text in _notes(source)]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        warnings = [("warning", text) for text in self.warnings]
        if self._source is None:
            return f"Maps of {', '.join(self.amounts) or 'no element'}", warnings
        settings = self._source.settings
        where = "the spectrum" if self._fitted.mask.size == 1 else "the whole field"
        heading = f"Composition of {where}, by {settings['cross_sections']} cross-sections"
        if settings["plural_scattering"]:
            heading += ", with plural scattering"
        return heading, self._describe_findings() + warnings


def _require_formula(atoms: object, detected: list[str], whose: str) -> None:
    """Check that `atoms` has the positive numbers of two or more of the `detected` elements."""
    counts = atoms if isinstance(atoms, Mapping) else {}
    are_positive = [isinstance(n, int | float | np.number) and 0 < n < np.inf for n in counts.values()]
    if len(counts) < 2 or not all(are_positive):
        raise ValueError(
            f"Give the positive numbers of two or more atoms, such as {{'Ti': 1, 'O': 3}}; not {atoms!r}."
        )
    unknown = [str(name) for name in counts if name not in detected]
    if unknown:
        raise ValueError(
            f"{whose} have detected {', '.join(detected) or 'nothing'}, and not {', '.join(unknown)}."
        )


def _require_comparable(sample: ElementAmounts, standard: ElementAmounts, elements: Iterable[str]) -> None:
    """Check that a standard was measured as the sample was, so that their cross-sections are the same."""
    ours = sample.cross_sections
    theirs = standard.cross_sections
    if not np.allclose(theirs.microscope, ours.microscope, rtol=_SAME_SETTING, atol=0):
        raise ValueError(
            f"The standard was recorded at {theirs.microscope.describe()}, but these maps at "
            f"{ours.microscope.describe()}. Record it with the same settings, or correct the wrong ones."
        )
    if (theirs.name, theirs.path) != (ours.name, ours.path):
        raise ValueError(
            f"The standard's cross-sections are {theirs.path or theirs.name}, but those of these maps are "
            f"{ours.path or ours.name}. Give both the same `GOS`."
        )
    for element in elements:
        if standard.edges[element] != sample.edges[element]:
            raise ValueError(
                f"The standard is measured by {standard.edges[element].label}, but these maps by "
                f"{sample.edges[element].label}. Give a `signal_range` with only the edge that both have."
            )


def _notes(source: _Source) -> list[str]:
    """What a reader of the composition should know, though it needs no warning."""
    quantification = source.quantification
    found = quantification.found
    notes = []
    if found.unlisted:
        certain = found.identification.certain_elements
        labels = [
            shell.label if shell.element in certain else f"perhaps {shell.label}" for shell in found.unlisted
        ]
        notes.append(
            f"The spectra also show {', '.join(labels)}. That is allowed for, but not counted in the "
            "per cent."
        )
    notes += describe_unnamed(found.identification)
    notes += notes_on(source.fit_state)
    thickness = source.settings["assumed_thickness"]
    if thickness:
        notes.append(f"To split edges that overlap, t/λ was taken as {thickness}. A low loss would tell it.")
    blank_fraction = np.isnan(quantification.total).mean()
    if blank_fraction and quantification.elements:
        notes.append(
            f"The per cent is blank (NaN) in {max(blank_fraction, 0.01):.0%} of the map, which holds too "
            "little of these elements."
        )
    return notes


@single_threaded_blas()
def element_maps(fit_state: FitState, spectra: CoreLoss, request: Request) -> ElementMaps:
    """Do the work of `Fit.elements`, once its arguments are checked."""
    with recording() as warnings:
        if spectra.low_loss is not None:
            spectra.low_loss.warn_if_doubtful()
        without_list = spectra.identified()
        for text in describe_doubts(spectra.identified(request.elements), without_list, request.elements):
            warn(text, ReconstructionWarning)
        try:
            found = fit_amounts(spectra, request)
        except Unmeasurable as reason:
            if request.elements:
                raise
            seen = ", ".join(edge.shell.label for edge in without_list.edges if edge.shell)
            warn(f"The spectra show {seen}, but no amount can be given. {reason}", ReconstructionWarning)
            return ElementMaps({}, {}, tuple(warnings))
        quantification = Quantification(found, Standards.none(len(found.detected.rows)))
        warn_of_doubts(quantification, spectra.regions[0])
    settings = _record_settings(found, spectra, request)
    source = _Source(fit_state, quantification, settings, beam(fit_state, spectra.low_loss))
    return _build_maps(source, tuple(warnings))


def _record_settings(found: ElementAmounts, spectra: CoreLoss, request: Request) -> dict[str, Any]:
    """How the amounts were found, for `metadata.Map`. What is None is left out there."""
    segments = found.detected.model.variants[0]
    first_and_last = [segments[0].channels.start, segments[-1].channels.stop - 1]
    scattering = found.detected.plural.nodes[0]
    return request.cross_sections.microscope._asdict() | {
        "cross_sections": request.cross_sections.name,
        "plural_scattering": spectra.low_loss is not None,
        "assumed_thickness": ASSUMED_THICKNESS if scattering and scattering.is_assumed else None,
        "signal_range": spectra.cube.energies[first_and_last],
        "fine_structure_width": request.widths[0].after_k if len(request.widths) == 1 else None,
        "energy_axis": describe_onset_shift(found.identification),
    }


def _build_maps(source: _Source, warnings: tuple[str, ...]) -> ElementMaps:
    """Wrap each element's maps as calibrated signals."""
    quantification = source.quantification
    fit_state = source.fit_state
    amounts = {}
    percent = {}
    densities = {}
    for name in quantification.found.edges:
        record = source.settings | {
            "element": name,
            "edge": source.describe_edge(name),
            "detected": name in quantification.elements,
            "note": _SYSTEMATIC_NOTE,
        }
        amount = quantification.amount(name)
        std = amount.standard_deviations()
        amounts[name] = as_estimate(fit_state, (amount.values, std), name, record, "Relative amount")
        percent[name] = shown(fit_state, quantification.percent(name), name, record, _PERCENT_LABEL)
        if source.incident_counts is not None:
            scale = _BARNS_PER_SQUARE_NANOMETRE / source.incident_counts
            density = scale * amount.values, None if std is None else scale * std
            densities[name] = as_estimate(fit_state, density, name, record, "Atoms per nm²")
    return ElementMaps(amounts, percent, warnings, densities, source)
