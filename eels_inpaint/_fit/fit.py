"""The fitted object, of which every result is a view."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from hyperspy.misc.utils import DictionaryTreeBrowser

from .._chemistry.cross_sections.tables import CrossSections
from .._chemistry.edges.core_loss import CoreLoss
from .._chemistry.fine_structure.shares import Choices
from .._chemistry.low_loss import LowLoss, thickness_map
from .._model.cube import FittedCube
from .._model.draws import drawn
from .._model.factors import Factors
from .._reading.template import Template, index_axis
from .._support.estimate import Estimate
from .._support.summaries import Summarised
from .._support.types import Array
from .._support.warnings import recording
from .._views.cautions import warn_if_unchecked
from .._views.contents import Contents
from .._views.elements import core_loss, microscope, request_of
from .._views.estimates import as_estimate
from .._views.expansion import by_bands, expand, require_room
from .._views.low_loss import own_low_loss
from .._views.maps import peak_map, ratio_map, region_spectrum, window_map
from .._views.references import reference_fit
from .._views.regions import region_weights
from .._views.windows import require_spectra, window_channels, window_record
from ..results._edges import Edges
from ..results._element_maps import ElementMaps, element_maps
from ..results._instrument import Instrument
from ..results._reference_maps import ReferenceMaps
from ..results._region import Region
from . import record
from .fit_file import as_signal, read_fit, write_fit
from .low_loss import low_loss_for


class Fit(Summarised):
    """A reconstruction, held as a few maps and spectra with their errors.

    Get one from `PartialEELSSpectrum.fit`, `eels_inpaint.fit` or `eels_inpaint.load_fit`. Its methods
    are views of it: none solves again, and later changes to the measured signal do not reach it.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._contents.record["method"]

    @property
    def n_components(self) -> int:
        """The number of components; for a baseline, that of the channels."""
        return int(self._contents.record["n_components"])

    @property
    def held_out_error(self) -> float | None:
        """The share of the variation between pixels that GP failed to predict; None for other methods."""
        return self._contents.record.get("held_out_error")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were given when it was made."""
        return record.warnings_in(self._contents.record)

    @property
    def has_errors(self) -> bool:
        """Whether its views have error bars."""
        return self._contents.stored.errors is not None

    @property
    def instrument(self) -> Instrument:
        """The drift, lag, beam current, energy shift and afterglow that were found and undone."""
        contents = self._contents
        return Instrument(
            contents.traces,
            tuple(contents.record.get("instrument_notes", "").splitlines()),
            contents.template,
        )

    @property
    def bad_channels(self) -> list[tuple[float, float]]:
        """The channels that were bridged, as windows in the units of the energy axis."""
        energies = self._contents.template.energies
        runs = self._contents.record.get("bad_channels", ())
        return [tuple(np.append(energies, 2 * energies[-1] - energies[-2])[run].tolist()) for run in runs]

    @property
    def metadata(self) -> DictionaryTreeBrowser:
        """A copy of the metadata that `signal()` carries."""
        template = self._contents.template
        return self._recorded(
            template.signal(np.zeros(1), [], [index_axis("", 1)], template.full_type)
        ).metadata

    def signal(self, *, lazy: bool | None = None) -> Any:
        """The full spectrum-image, or image. By default it is as lazy as the measured signal was."""
        contents, template = self._contents, self._contents.template
        cube = expand(contents.stored, template.grid, contents.dtype, self._is_lazy(lazy))
        return self._recorded(template.cube_signal(cube, template.full_type))

    def std(self, *, lazy: bool | None = None) -> Any:
        """The standard deviation of every value of `signal()` about the noise-free truth."""
        contents, template = self._contents, self._contents.template
        cube = by_bands(
            Factors.deviations, self._with_errors(), template.grid, contents.dtype, self._is_lazy(lazy)
        )
        return self._recorded(template.cube_signal(cube, template.full_type, title="standard deviation"))

    def map(self, window: Any, *, background: Any = None, along: Any = None) -> Estimate:
        """The counts in an energy window, and their standard deviation. ``metadata.Map`` records how.

        Errors in neighbouring channels go together, so this is far from `std()` added in quadrature.

        Parameters
        ----------
        window : (start, stop) or SpanROI, or a list of them
            In the units of the energy axis. A list gives stacks of maps.
        background : one such window, or a list of two, optional
            Count only what lies above a power law fitted in one window before the edge, or above a line
            through two, as for EDS and CL. The error includes that of the extrapolation.
        along : Line2DROI, optional
            Give the profile along it, averaged over its width, and not the map.
        """
        return window_map(self._contents, window, background, along)

    def peak(self, window: Any, *, background: Any = None, along: Any = None) -> Estimate:
        """The position of the highest peak in a window, to a fraction of a channel; NaN where there is none.

        The window should hold the whole peak. The other arguments are those of `map`.
        """
        return peak_map(self._contents, window, background, along)

    def ratio(
        self, numerator: Any, denominator: Any, *, background: Any = None, along: Any = None
    ) -> Estimate:
        """The counts in one window over those in another, as for L3/L2; NaN where the second is empty.

        The other arguments are those of `map`.
        """
        return ratio_map(self._contents, numerator, denominator, background, along)

    def references(
        self,
        references: Mapping[str, Any],
        window: Any,
        *,
        background: Any = None,
        low_loss: Any = None,
        shift: float | None = None,
        broadening: float | None = None,
        normalise: bool = False,
    ) -> ReferenceMaps:
        """Each pixel's shares of some reference spectra, which are not negative and sum to one.

        Parameters
        ----------
        references : dict
            By name: a spectrum, its file (.msa, .dm3, two columns of text), or a region of this map. They may
            have any energy axis, and count as they are scaled.
        window, background
            As for `map`. The background is fitted together with the references.
        low_loss : signal, path, Fit or False, optional
            As for `elements`. The references are taken to have no plural scattering.
        shift, broadening : float, optional
            In eV, for all references but regions. By default they are found.
        normalise : bool
            Scale the references alike, to one area in the window.
        """
        contents, choices = self._contents, Choices(shift, broadening, bool(normalise))
        with recording() as warnings:
            found = reference_fit(contents, references, window, background, self._low_loss(low_loss), choices)
        record = window_record(contents.template, window, background)
        return ReferenceMaps(contents, found, record, tuple(warnings))

    def edges(self) -> Edges:
        """The edges that the spectra show in any part of the map, and how far the energy axis is off."""
        return Edges(self._core_loss)

    def elements(
        self,
        elements: str | Sequence[str] | None = None,
        *,
        beam_energy: float | None = None,
        convergence_angle: float | None = None,
        collection_angle: float | None = None,
        low_loss: Any = None,
        signal_range: Any = None,
        fine_structure_width: float | None = None,
        GOS: str | None = None,
        gos_file_path: str | os.PathLike[str] | None = None,
    ) -> ElementMaps:
        """Each element's map and atomic per cent, from a fit of its EELS edges.

        Parameters
        ----------
        elements : list of symbols, optional
            By default, those of ``metadata.Sample.elements``, or else those of `edges`. An edge that is seen
            but not listed is still modelled.
        beam_energy, convergence_angle, collection_angle : float, optional
            In keV, and as semi-angles in mrad. By default, those of the metadata.
        low_loss : signal, path, Fit or False, optional
            To allow for plural scattering: a map on this grid or a coarser one, or one spectrum for all
            pixels. By default, the low-loss signal that was fitted with this one, or the spectra's own.
        signal_range : (start, stop) or SpanROI, optional
            The energies to fit. By default, from well before the first edge to well after the last.
        fine_structure_width : float, optional
            The eV after each onset in which the spectrum may have any shape. By default, the result is the
            mean over a few widths from 45 to 100 eV.
        GOS : {"hydrogenic", "dft", "dirac", "Hartree-Slater"}, optional
            exspy's cross-sections, some of which it downloads. By default, ours are calculated.
        gos_file_path : path, optional
            A .gosh file of them.
        """
        spectra, contents = self._core_loss, self._contents
        given = {
            "beam_energy": beam_energy,
            "convergence_angle": convergence_angle,
            "collection_angle": collection_angle,
        }
        table = CrossSections.named(GOS, gos_file_path, microscope(contents.template.source.metadata, given))
        request = request_of(contents, elements, table, signal_range, fine_structure_width)
        return element_maps(contents, spectra, self._low_loss(low_loss), request)

    @cached_property
    def _core_loss(self) -> CoreLoss:
        return core_loss(self._contents)

    def _low_loss(self, given: Any) -> LowLoss:
        return low_loss_for(self._contents, given._contents if isinstance(given, Fit) else given)

    def thickness(self) -> Estimate:
        """t/λ by the log-ratio method: from this fit's zero-loss peak, or that of a signal fitted with it."""
        low_loss = self._contents.low_loss or own_low_loss(self._contents)
        return as_estimate(self._contents, thickness_map(low_loss), "thickness", {}, "t/λ")

    def spectrum(self, region: Any = None, *, background: Any = None) -> Estimate:
        """A region's mean spectrum, with an error that allows for the correlation between its pixels.

        Parameters
        ----------
        region : ROI or boolean map, optional
            A map is in (y, x) order, and True inside. By default, the whole field.
        background : optional
            Remove one, as `map` does. Before the window of a power law, the spectrum is then 0.
        """
        return region_spectrum(self._contents, region, background)

    def region(self, region: Any = None) -> Region:
        """A region, for numbers to quote: its intensity, a peak's position, a ratio and its thickness.

        They rest on its measured spectra, so they hold whatever the components miss.
        """
        shares = region_weights(require_spectra(self._template), region)
        warn_if_unchecked(self._contents, shares)
        return Region(self._contents, shares)

    def draw(self, *, random_state: int | np.random.Generator | None = 0, lazy: bool | None = None) -> Any:
        """One plausible cube: `signal()` plus errors that go together in space and energy as real ones do.

        The spread of any analysis over some 20 draws, each with its own `random_state`, is its error bar.
        """
        contents, template = self._contents, self._contents.template
        factors = drawn(self._with_errors(), template.plane, np.random.default_rng(random_state))
        cube = expand(factors, template.grid, contents.dtype, self._is_lazy(lazy))
        return template.cube_signal(cube, template.full_type, title="draw")

    def residual_map(self) -> Any:
        """How far each measured spectrum is from the fit, in deviations of the noise; NaN in the gaps.

        Above 8, a spectrum holds something that the fit lacks, such as a trace element.
        """
        if (residual := self._contents.record.get("residual")) is None:
            raise ValueError(f"Method {self.method!r} has no model, and so no residuals. Use 'GP'.")
        return self._contents.template.map_signal(residual.copy(), "residual", quantity="Noise deviations")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an .hspy file, whole or not at all, for `eels_inpaint.load_fit`."""
        write_fit(self._contents, path, overwrite=overwrite)

    @property
    def _cube(self) -> FittedCube:
        return self._contents.cube

    @property
    def _template(self) -> Template:
        return self._contents.template

    @property
    def _factors(self) -> Factors | None:
        """None for a baseline."""
        return self._contents.stored if isinstance(self._contents.stored, Factors) else None

    @property
    def _visited(self) -> tuple[Array, Array | None]:
        """The mask, and the order if it is that of the beam."""
        return self._contents.mask, self._contents.order if self._contents.timed else None

    @property
    def _dtype(self) -> np.dtype[Any]:
        return self._contents.dtype

    def _as_file(self) -> Any:
        """The signal that `save` writes."""
        return as_signal(self._contents)

    def _cropped(self, window: Any) -> "Fit":
        contents, channels = self._contents, window_channels(self._template.energies, window)
        template = contents.template.within(channels)
        return Fit(
            replace(contents, stored=contents.stored.within(channels), template=template, residuals=None)
        )

    def _is_lazy(self, lazy: bool | None) -> bool:
        contents = self._contents
        lazy = contents.lazy if lazy is None else bool(lazy)
        if not lazy:
            require_room(contents.template.shape, contents.dtype)
        return lazy

    def _with_errors(self) -> Factors:
        if (cube := self._factors) is None or cube.errors is None:
            raise ValueError(f"Method {self.method!r} does not give error bars. Use 'GP'.")
        return cube

    def _recorded(self, signal: Any) -> Any:
        return record.attach(
            signal, self._contents.record, self._contents.mask, self._contents.order, self._contents.timed
        )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        template = self._contents.template
        title = template.source.metadata.General.title
        size = " × ".join(map(str, template.grid[::-1])) + " pixels"
        size += f", {len(template.energies)} channels" * (template.energy is not None)
        heading = f"Fit{f' of {title!r}' * bool(title)} by {self.method}: {size}"
        return heading, record.summary(self._contents, self.instrument._line())


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Open what `Fit.save` or ``eels-inpaint reconstruct --fit`` wrote. It needs no measured data."""
    return Fit(read_fit(path))
