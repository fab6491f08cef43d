"""The result of `Fit.elements`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.edge_detection.core_loss import CoreLoss
from .._analysis.edge_detection.naming import describe_axis, describe_doubts, describe_unnamed
from .._analysis.plural_scattering import ASSUMED_THICKNESS
from .._analysis.quantification.amounts import Request, fit_amounts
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
from .._utils.warnings import ReconstructionWarning, recording, warn
from ._composition import Composition, composition_of
from ._profiles import Profiles
from ._views.estimates import as_estimate, shown
from ._views.regions import band_of, region_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SYSTEMATIC = "The errors that are shown are statistical. The composition has a systematic error too."
_PERCENT = "Atomic per cent"
_SQUARE_NANOMETRE = 1e10  # barns


@dataclass(frozen=True)
class Origin:
    """What the maps are made from."""

    fit_state: FitState
    quantification: Quantification
    settings: dict[str, Any]  # for `metadata.Map`
    beam: Array | None  # each pixel's count of incident electrons, in the core loss's units

    def edge(self, name: str) -> str:
        shell = self.quantification.found.edges[name]
        return f"{shell.name} at {shell.onset:g} eV"


@dataclass(frozen=True, repr=False)
class ElementMaps(Summarised):
    """The result of `Fit.elements`. The settings are in each map's ``metadata.Map``.

    Attributes
    ----------
    amounts : dict of Estimate
        By symbol: an edge's counts over its cross-section. That is proportional to the atoms in each area.
    percent : dict of Estimate
        Atomic per cent among the elements that were detected; NaN where a pixel holds none of them.
    warnings : tuple of str
    areal_density : dict of Estimate
        Atoms per nm². It is empty unless there is a low loss, and both exposures are known.
    """

    amounts: dict[str, Estimate]
    percent: dict[str, Estimate]
    warnings: tuple[str, ...]
    areal_density: dict[str, Estimate] = field(default_factory=dict)
    _source: Origin | None = None

    @property
    def not_detected(self) -> dict[str, float]:
        """The listed elements whose edge is not seen, each with its detection limit in atomic per cent."""
        return dict(self._overall.not_detected) if self.amounts else {}

    def composition(self, region: Any = None) -> Composition:
        """Each element's atomic per cent, its statistical error and its systematic error.

        Parameters
        ----------
        region : ROI or boolean map, optional
            By default, the whole field. Its atoms are counted together, so thick parts weigh more.

        Returns
        -------
        Composition
            A `Percent` for each element, which rests on the measured spectra of the region.
        """
        source, shares = self._made_from, self._shares(region)
        warn_if_unchecked(source.fit_state, shares)
        return composition_of(source.quantification, shares)

    def calibrated(self, region: Any, atoms: Mapping[str, float]) -> "ElementMaps":
        """These maps, scaled so that a region of known composition, such as a substrate, has that.

        Parameters
        ----------
        region : ROI, boolean map or None
            Where the composition is known. None is the whole field.
        atoms : dict
            Its numbers of atoms, such as ``{"Ti": 1, "O": 3}``. Other elements keep their errors.

        Returns
        -------
        ElementMaps
            New maps. They keep any earlier calibration.
        """
        source = self._made_from
        detected = source.quantification.detected.rows
        counts = atoms.values() if isinstance(atoms, Mapping) else ()
        if len(counts) < 2 or not all(
            isinstance(n, int | float | np.number) and 0 < n < np.inf for n in counts
        ):
            raise ValueError(
                f"Give the positive numbers of two or more atoms, such as {{'Ti': 1, 'O': 3}}; not {atoms!r}."
            )
        if unknown := [str(name) for name in atoms if name not in detected]:
            raise ValueError(
                f"These maps have detected {', '.join(detected) or 'nothing'}, and not {', '.join(unknown)}."
            )
        formula = " ".join(f"{name} {count:g}" for name, count in atoms.items())
        formula = "; ".join(filter(None, [source.settings.get("calibrated_by"), formula]))
        quantification = source.quantification.calibrated(self._shares(region), dict(atoms))
        return _maps_of(
            replace(
                source, quantification=quantification, settings=source.settings | {"calibrated_by": formula}
            ),
            self.warnings,
        )

    def profile(self, line: Any) -> Profiles:
        """Each element's atomic per cent along a `Line2DROI`, over its width, with the statistical error.

        Parameters
        ----------
        line : Line2DROI
            In the map's units. Its width is in those of x.

        Returns
        -------
        Profiles
            An `Estimate` for each element. It is NaN in vacuum.
        """
        source = self._made_from
        quantification, total = source.quantification, source.quantification.total
        profiles = Profiles(
            {
                name: shown(
                    source.fit_state,
                    quantification.percent(name),
                    name,
                    source.settings,
                    _PERCENT,
                    line,
                    total,
                )
                for name in self.percent
            }
        )
        # Each was checked against the measured spectra by itself.
        whole = sum(profiles[name].value.data for name in quantification.detected.rows) / 100
        band = band_of(source.fit_state.template, line)
        vacuum = quantification.is_vacuum(band.pixels, band.inside)
        for name, (value, std) in profiles.items():
            value.data /= whole if name in quantification.detected.rows else np.inf
            for signal in (value, std) if std is not None else (value,):
                signal.data[vacuum] = np.nan
        return profiles

    def plot(self, *, vmin: float | None = None, vmax: float | None = None, cmap: Any = None) -> "Figure":
        """Show each element's amount and atomic per cent, and the error of that.

        Parameters
        ----------
        vmin, vmax : float, optional
            The ends of the colour bars of the per cent.
        cmap : str or Colormap, optional
            One of Matplotlib's.

        Returns
        -------
        Figure
        """
        from ..plotting._chemistry import elements_figure
        from ..plotting._one_map import Colours

        self._require_elements()
        return elements_figure(self, Colours(vmin, vmax, cmap))

    def plot_model(self, region: Any = None, *, ax: Any = None) -> "Figure":
        """Show a region's spectrum, its background, each edge, and what the model leaves.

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
        from ..plotting._chemistry import model_figure

        found = self._made_from.quantification.found
        return model_figure(found.detected if found.detected.rows else found.absent, self._shares(region), ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write NAME_C, NAME_C_percent, any NAME_C_density and their _std for each element; return the paths.

        The suffix of `path` gives the format: .hspy (the default), .zspy or .tif. A .png, .pdf or .svg is
        one figure.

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
        lacking = {f"{name}_density": Estimate(None, None) for name in self.amounts}
        return save_named(self, lacking | self._parts(), path, overwrite)

    def _require_elements(self) -> None:
        if not self.amounts:
            raise ValueError(" ".join(["There are no maps.", *self.warnings[-1:]]))

    @property
    def _made_from(self) -> Origin:
        self._require_elements()
        if self._source is None:
            raise ValueError("These maps were not made by `Fit.elements`, so they have no model.")
        return self._source

    @cached_property
    def _overall(self) -> Composition:
        return composition_of(self._made_from.quantification, self._shares(None))

    def _shares(self, region: Any) -> Array:
        return region_weights(self._made_from.fit_state.template, region)

    def _parts(self) -> dict[str, Estimate]:
        percent = {f"{name}_percent": maps for name, maps in self.percent.items()}
        return self.amounts | percent | {f"{name}_density": maps for name, maps in self.areal_density.items()}

    def _findings(self) -> list[tuple[str, str]]:
        source = self._made_from
        rows = [(name, f"{text} ({source.edge(name)})") for name, text in self._overall._summary()[1]]
        found, settings = source.quantification.found, source.settings
        notes = describe_unnamed(found.identification) + notes_on(source.fit_state)
        if thickness := settings["assumed_thickness"]:
            notes.append(
                f"To split edges that overlap, t/λ was taken as {thickness}. A low loss would tell it."
            )
        if found.unlisted:
            certain = {
                edge.shell.element for edge in found.identification.edges if edge.shell and edge.certain
            }
            names = (label if label.split()[0] in certain else f"perhaps {label}" for label in found.unlisted)
            also = f"The spectra also show {', '.join(names)}."
            notes.insert(0, f"{also} That is allowed for, but not counted in the per cent.")
        if (blank := np.isnan(source.quantification.total).mean()) and source.quantification.detected.rows:
            notes.append(
                f"The per cent is blank (NaN) in {max(blank, 0.01):.0%} of the map, which holds too little "
                "of these elements."
            )
        rows += [("calibrated by", settings["calibrated_by"])] if "calibrated_by" in settings else []
        return [*rows, ("energy axis", settings["energy_axis"]), *(("note", text) for text in notes)]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        warnings = [("warning", text) for text in self.warnings]
        if self._source is None:
            return f"Maps of {', '.join(self.amounts) or 'no element'}", warnings
        settings = self._source.settings
        heading = f"Composition of the whole field, by {settings['cross_sections']} cross-sections"
        if settings["plural_scattering"]:
            heading += ", with plural scattering"
        return heading, self._findings() + warnings


@single_threaded_blas()
def element_maps(fit_state: FitState, spectra: CoreLoss, request: Request) -> ElementMaps:
    low_loss = spectra.low_loss
    with recording() as warnings:
        if low_loss is not None:
            low_loss.warn_if_doubtful()
        for text in describe_doubts(
            spectra.identified(request.elements), spectra.identified(), request.elements
        ):
            warn(text, ReconstructionWarning)
        try:
            found = fit_amounts(spectra, request)
        except Unmeasurable as reason:
            if request.elements:
                raise
            seen = ", ".join(
                f"{edge.shell.element} {edge.shell.name}" for edge in spectra.identified().edges if edge.shell
            )
            warn(f"The spectra show {seen}, but no amount can be given. {reason}", ReconstructionWarning)
            return ElementMaps({}, {}, tuple(warnings))
        quantification = Quantification(found, Standards.none(len(found.detected.rows)))
        warn_of_doubts(quantification, spectra.regions[0])
    segments, widths = found.detected.model.variants[0], request.widths
    scattering = found.detected.plural.nodes[0]
    settings = request.cross_sections.microscope._asdict() | {
        "cross_sections": request.cross_sections.name,
        "plural_scattering": bool(low_loss),
        "assumed_thickness": ASSUMED_THICKNESS if scattering and scattering.is_assumed else None,
        "signal_range": spectra.cube.energies[[segments[0].channels.start, segments[-1].channels.stop - 1]],
        "fine_structure_width": widths[0].after_k if len(widths) == 1 else None,
        "energy_axis": describe_axis(found.identification),
    }
    return _maps_of(Origin(fit_state, quantification, settings, beam(fit_state, low_loss)), tuple(warnings))


def _maps_of(source: Origin, warnings: tuple[str, ...]) -> ElementMaps:
    quantification, fit_state = source.quantification, source.fit_state
    amounts, percent, density = {}, {}, {}
    for name in quantification.found.edges:
        about = source.settings | {
            "element": name,
            "edge": source.edge(name),
            "detected": name in quantification.detected.rows,
            "note": SYSTEMATIC,
        }
        amount = quantification.amount(name)
        values, errors = amount.values, amount.standard_deviations()
        amounts[name] = as_estimate(fit_state, (values, errors), name, about, "Relative amount")
        percent[name] = shown(fit_state, quantification.percent(name), name, about, _PERCENT)
        if source.beam is not None:
            scale = _SQUARE_NANOMETRE / source.beam
            pair = scale * values, None if errors is None else scale * errors
            density[name] = as_estimate(fit_state, pair, name, about, "Atoms per nm²")
    return ElementMaps(amounts, percent, warnings, density, source)
