"""What can be asked of a fit: maps, spectra, regions and elements."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from .._analysis.cross_sections.tables import CrossSections
from .._analysis.edge_detection.core_loss import CoreLoss
from .._analysis.fine_structure.shares import Choices
from .._analysis.low_loss import LowLoss
from .._analysis.phases.analysis import Sample
from .._fitting.cautions import warn_if_unchecked
from .._fitting.low_loss import own_low_loss
from .._fitting.state import FitState
from .._fitting.windows import require_spectra, window_record
from .._utils.estimate import Estimate
from .._utils.warnings import recording
from ._edges import Edges
from ._element_maps import ElementMaps, element_maps
from ._phases import Chemistry, Phases
from ._reference_maps import ReferenceMaps
from ._region import Region
from ._views.elements import core_loss, microscope, request_of, require_valid
from ._views.estimates import as_estimate
from ._views.low_loss import low_loss_for
from ._views.maps import peak_map, ratio_map, region_spectrum, window_map
from ._views.phases import check_count, chosen_channels, sample_of
from ._views.references import reference_fit
from ._views.regions import region_weights


class Views:
    """The part of `Fit` that has those methods."""

    _state: FitState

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

        Returns
        -------
        Estimate
            The map or the profile, and its standard deviation.

        Examples
        --------
        >>> fit = ei.data.sample((32, 32), 200, calculated=True).measure(0.5).fit()
        >>> value, std = fit.map((284, 320), background=(230, 275))
        >>> bool(value.data.mean() > std.data.mean())
        True
        """
        return window_map(self._state, window, background, along)

    def peak(self, window: Any, *, background: Any = None, along: Any = None) -> Estimate:
        """The position of the highest peak in a window, to a fraction of a channel; NaN where there is none.

        The window should hold the whole peak.

        Parameters
        ----------
        window : (start, stop) or SpanROI
            In the units of the energy axis.
        background : one window or a list of two, optional
            One before the edge for a power law, or two for a line through them.
        along : Line2DROI, optional
            Give the profile along it, averaged over its width, and not the map.

        Returns
        -------
        Estimate
            In the units of the energy axis.
        """
        return peak_map(self._state, window, background, along)

    def ratio(
        self, numerator: Any, denominator: Any, *, background: Any = None, along: Any = None
    ) -> Estimate:
        """The counts in one window over those in another, as for L3/L2; NaN where the second is empty.

        Parameters
        ----------
        numerator : (start, stop) or SpanROI
            The first window, in the units of the energy axis.
        denominator : (start, stop) or SpanROI
            The second window.
        background : one window or a list of two, optional
            One before the edge for a power law, or two for a line through them.
        along : Line2DROI, optional
            Give the profile along it, averaged over its width, and not the map.

        Returns
        -------
        Estimate
            The map or the profile, and its standard deviation.
        """
        return ratio_map(self._state, numerator, denominator, background, along)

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
        window, background : (start, stop) or SpanROI
            As for `map`. The background is fitted together with the references.
        low_loss : signal, path, Fit or False, optional
            As for `elements`. The references are taken to have no plural scattering.
        shift, broadening : float, optional
            In eV, for all references but regions. By default they are found.
        normalise : bool
            Scale the references alike, to one area in the window.

        Returns
        -------
        ReferenceMaps
            The shares, and from them a map of valence.
        """
        fit_state, choices = self._state, Choices(shift, broadening, bool(normalise))
        with recording() as warnings:
            found = reference_fit(
                fit_state, references, window, background, self._low_loss(low_loss), choices
            )
        record = window_record(fit_state.template, window, background)
        return ReferenceMaps(fit_state, found, record, tuple(warnings))

    def edges(self) -> Edges:
        """The edges that the spectra show in any part of the map, and how far the energy axis is off.

        Returns
        -------
        Edges
            A list in rising energy, which prints as a table.
        """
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
            By default, those of ``metadata.Sample.elements``, or else the certain ones of `edges`. An edge
            that is seen but not listed is still modelled.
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

        Returns
        -------
        ElementMaps
            The maps, and from them the composition of any region. If no element was listed, and none is both
            certain and measurable, they are empty, and a warning says why.

        Examples
        --------
        >>> fit = ei.data.sample((32, 32), 200, calculated=True).measure(0.5).fit()
        >>> maps = fit.elements(["C", "N", "O"])
        >>> round(sum(percent.value for percent in maps.composition().values()))
        100
        """
        spectra, fit_state = self._core_loss, self._state
        given = {
            "beam_energy": beam_energy,
            "convergence_angle": convergence_angle,
            "collection_angle": collection_angle,
        }
        table = CrossSections.named(GOS, gos_file_path, microscope(fit_state.template.source.metadata, given))
        request = request_of(fit_state, elements, table, signal_range, fine_structure_width)
        if low_loss is not None:
            spectra = replace(spectra, low_loss=self._low_loss(low_loss))
        return element_maps(fit_state, spectra, request)

    def phases(
        self,
        n: int | None = None,
        *,
        signal_range: Any = None,
        low_loss: Any = None,
        beam_energy: float | None = None,
        convergence_angle: float | None = None,
        collection_angle: float | None = None,
    ) -> Phases:
        """What the sample is made of: its phases, each with a name, a map, a spectrum and a composition.

        A change of composition, valence or bonding makes a phase. Thickness, the background, energy drift,
        vacuum and noise do not. EDS, CL and low-loss maps give maps and spectra, without names.

        Parameters
        ----------
        n : int, optional
            The number of phases. By default it is found. A warning says if the data support another.
        signal_range : (start, stop) or SpanROI, optional
            The energies to compare. By default, from well before the first edge to the end.
        low_loss : signal, path, Fit or False, optional
            As for `elements`.
        beam_energy, convergence_angle, collection_angle : float, optional
            As for `elements`. Only the compositions need them.

        Returns
        -------
        Phases
            A sequence of `Phase`, which prints as a table, plots and saves.

        Examples
        --------
        >>> fit = ei.data.sample((32, 32), 200, calculated=True).measure(0.5).fit()
        >>> phases = fit.phases()
        >>> phases[0].map.value.data.shape
        (32, 32)
        """
        fit_state = self._state
        count = check_count(n)
        given = {
            "beam_energy": beam_energy,
            "convergence_angle": convergence_angle,
            "collection_angle": collection_angle,
        }
        require_valid({name: value for name, value in given.items() if value is not None})
        sample = self._sample(signal_range, low_loss)
        core = sample.core
        if core is None:
            reason = "There are no names and no compositions, since no core-loss edge is seen."
            return Phases(fit_state, sample, count, Chemistry(None, None, reason))
        try:
            table = CrossSections.named(None, None, microscope(fit_state.template.source.metadata, given))
        except ValueError as error:
            return Phases(
                fit_state, sample, count, Chemistry(core, None, f"There is no composition. {error}")
            )
        return Phases(
            fit_state, sample, count, Chemistry(core, request_of(fit_state, None, table, signal_range, None))
        )

    def _sample(self, signal_range: Any, low_loss: Any) -> Sample:
        """What phases are looked for in."""
        chosen = chosen_channels(self._state, signal_range)
        given_low_loss = None if low_loss is None else self._low_loss(low_loss)
        try:
            core = self._core_loss
        except ValueError:  # these are no core-loss spectra
            return sample_of(self._state, chosen, None)
        if low_loss is not None:
            core = replace(core, low_loss=given_low_loss)
        return sample_of(self._state, chosen, core)

    @cached_property
    def _core_loss(self) -> CoreLoss:
        return core_loss(self._state, self._low_loss(None))

    def _low_loss(self, given: Any) -> LowLoss | None:
        return low_loss_for(self._state, given._state if isinstance(given, Views) else given)

    def thickness(self, *, low_loss: Any = None) -> Estimate:
        """t/λ by the log-ratio method: from this fit's zero-loss peak, or that of a signal fitted with it.

        Parameters
        ----------
        low_loss : signal, path or Fit, optional
            Another, as for `elements`.

        Returns
        -------
        Estimate
            The map, and its standard deviation.
        """
        return self._thickness(self._low_loss(low_loss))

    def _thickness(self, low_loss: LowLoss | None) -> Estimate:
        low_loss = low_loss or own_low_loss(self._state)  # which says what is lacking
        low_loss.warn_if_doubtful()
        return as_estimate(self._state, low_loss.thickness_map(), "thickness", {}, "t/λ")

    def spectrum(self, region: Any = None, *, background: Any = None) -> Estimate:
        """A region's mean spectrum, with an error that allows for the correlation between its pixels.

        Parameters
        ----------
        region : ROI or boolean map, optional
            A map is in (y, x) order, and True inside. By default, the whole field.
        background : optional
            Remove one, as `map` does. Before the window of a power law, the spectrum is then 0.

        Returns
        -------
        Estimate
            The spectrum, and the standard deviation of each channel.
        """
        return region_spectrum(self._state, region, background)

    def region(self, region: Any = None) -> Region:
        """A region, for numbers to quote: its intensity, a peak's position, a ratio and its thickness.

        They rest on its measured spectra, so they hold whatever the components miss.

        Parameters
        ----------
        region : ROI or boolean map, optional
            A map is in (y, x) order, and True inside. By default, the whole field.

        Returns
        -------
        Region
            Its methods give the numbers.

        Examples
        --------
        >>> fit = ei.data.sample((32, 32), 200, calculated=True).measure(0.5).fit()
        >>> region = fit.region(hs.roi.CircleROI(100, 100, 40))
        >>> value, std = region.intensity((284, 320), background=(230, 275))
        >>> value > 10 * std
        True
        """
        shares = region_weights(require_spectra(self._state.template), region)
        warn_if_unchecked(self._state, shares)
        return Region(self._state, shares)
