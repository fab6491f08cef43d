"""The fitted object. Its methods are the public calls, and hand their work to the modules beside it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from hyperspy.misc.utils import DictionaryTreeBrowser
from hyperspy.roi import Line2DROI
from hyperspy.signal import BaseSignal

from .._analysis.cross_sections.tables import CrossSections
from .._analysis.edge_detection.core_loss import CoreLoss
from .._analysis.fine_structure.shares import Choices
from .._analysis.low_loss import LowLoss
from .._analysis.phases.analysis import Sample
from .._fitting import record
from .._fitting.cautions import warn_if_unchecked
from .._fitting.fit_file import as_signal, read_fit, write_fit
from .._fitting.state import FitState, by_bands, expand, require_room
from .._fitting.windows import Window, Windows, require_spectra, window_channels
from .._io.signal_calibration import SignalCalibration, index_axis
from .._reconstruction.cube import FittedCube
from .._reconstruction.factors import Factors
from .._utils.estimate import Estimate
from .._utils.summaries import Rows, Summarised
from .._utils.types import Array
from ._damage import Damage
from ._edges import Edges
from ._element_arguments import core_loss, microscope, request_of, require_valid
from ._element_maps import ElementMaps, element_maps
from ._instrument import Instrument
from ._low_loss_argument import LowLossLike, low_loss_for
from ._measurements import (
    ThicknessScale,
    map_counts,
    map_thickness,
    mean_spectrum,
    measure_peak,
    measure_ratio,
    microscope_settings,
)
from ._peaks import Peaks, measure_peaks
from ._phase_arguments import check_count, chosen_channels, sample_of
from ._phases import Chemistry, Phases
from ._pixel_weights import RegionLike, region_weights
from ._reference_maps import ReferenceMaps, map_references
from ._region import Region
from ._subjects import EveryPixel, Preparation
from ._white_lines import WhiteLines, measure_white_lines


class Fit(Summarised):
    """A reconstruction, held as a few maps and spectra with their errors.

    Get one from `PartialEELSSpectrum.fit`, `eels_inpaint.fit` or `eels_inpaint.load_fit`. Its methods
    are views of it: none solves again, and later changes to the measured signal do not reach it.
    """

    def __init__(self, contents: FitState) -> None:
        self._state = contents

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._state.record["method"]

    @property
    def n_components(self) -> int:
        """The number of components; for a baseline, that of the channels."""
        return int(self._state.record["n_components"])

    @property
    def held_out_error(self) -> float | None:
        """The fraction of the variation between pixels that GP failed to predict; None for other methods."""
        return self._state.record.get("held_out_error")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were given when it was made."""
        return record.warnings_in(self._state.record)

    @property
    def has_errors(self) -> bool:
        """Whether its views have error bars."""
        return self._state.stored.errors is not None

    @property
    def instrument(self) -> Instrument:
        """The drift, lag, beam current, energy shift and afterglow that were found and undone."""
        fit_state = self._state
        return Instrument(
            fit_state.traces,
            tuple(fit_state.record.get("instrument_notes", "").splitlines()),
            fit_state.template,
            record.rejected_in(fit_state.record),
        )

    @property
    def damage(self) -> Damage | None:
        """What the beam did to the sample, if a change was found. The fit then stands at zero dose.

        The fit of one spot's spectra along a time axis keeps that axis. There, ``damage.at(0)`` is the
        spectrum before the beam.
        """
        return Damage(self._state, Fit) if self._state.damage else None

    @property
    def bad_channels(self) -> list[tuple[float, float]]:
        """The channels that were interpolated over, as windows in the units of the energy axis."""
        energies = self._state.template.energies
        runs = self._state.record.get("bad_channels", ())
        if not len(runs):
            return []
        # A run stops before a channel, which may be the one after the last.
        bounds = np.append(energies, 2 * energies[-1] - energies[-2])
        return [tuple(bounds[run].tolist()) for run in runs]

    @property
    def metadata(self) -> DictionaryTreeBrowser:
        """A copy of the metadata that `signal()` carries."""
        template = self._state.template
        return self._recorded(
            template.signal(np.zeros(1), [], [index_axis("", 1)], template.full_type)
        ).metadata

    def signal(self, *, lazy: bool | None = None) -> BaseSignal:
        """The full spectrum-image, or image. By default it is as lazy as the measured signal was.

        Parameters
        ----------
        lazy : bool, optional
            Whether it is computed only when needed. By default, as the measured signal was.

        Returns
        -------
        signal
            Of the type and with the calibration of the measured one.
        """
        fit_state = self._state
        template = fit_state.template
        cube = expand(fit_state.stored, template.grid, fit_state.dtype, self._is_lazy(lazy))
        return self._recorded(template.cube_signal(cube, template.full_type))

    def std(self, *, lazy: bool | None = None) -> BaseSignal:
        """The standard deviation of every value of `signal()` about the noise-free truth.

        Parameters
        ----------
        lazy : bool, optional
            Whether it is computed only when needed. By default, as the measured signal was.

        Returns
        -------
        signal
            Like that of `signal`. It is NaN if the data were already denoised, and so have no error bars.
        """
        fit_state = self._state
        template = fit_state.template
        if self._state.errors_were_dropped:
            pixels = fit_state.mask.size
            unknown = Factors(np.ones((pixels, 1)), np.full((1, len(template.energies)), np.nan))
            cube = expand(unknown, template.grid, fit_state.dtype, self._is_lazy(lazy))
        else:
            cube = by_bands(
                Factors.standard_deviations,
                self._with_errors(),
                template.grid,
                fit_state.dtype,
                self._is_lazy(lazy),
            )
        return self._recorded(template.cube_signal(cube, template.full_type, title="standard deviation"))

    def draw(
        self, *, random_state: int | np.random.Generator | None = 0, lazy: bool | None = None
    ) -> BaseSignal:
        """One plausible cube: `signal()` plus errors that go together in space and energy as real ones do.

        The spread of any analysis over some 20 draws, each with its own `random_state`, is its error bar.

        Parameters
        ----------
        random_state : int or Generator, optional
            Each gives another draw.
        lazy : bool, optional
            Whether it is computed only when needed. By default, as the measured signal was.

        Returns
        -------
        signal
            Like that of `signal`.
        """
        fit_state = self._state
        template = fit_state.template
        factors = self._with_errors().draw(template.plane, np.random.default_rng(random_state))
        cube = expand(factors, template.grid, fit_state.dtype, self._is_lazy(lazy))
        return template.cube_signal(cube, template.full_type, title="draw")

    def residual_map(self) -> BaseSignal:
        """How far each measured spectrum is from the fit, in noise standard deviations; NaN in the gaps.

        Above 8, a spectrum holds something that the fit lacks, such as a trace element.

        Returns
        -------
        signal
            A map of the field.
        """
        residual = self._state.record.get("residual")
        if self._state.has_few_spectra:
            raise ValueError("So few spectra are kept as they were measured, and have no residuals.")
        if residual is None:
            raise ValueError(f"Method {self.method!r} has no model, and so no residuals. Use 'GP'.")
        return self._state.template.map_signal(residual.copy(), "residual", quantity="Noise deviations")

    def map(
        self,
        window: Windows,
        *,
        background: Windows | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
        along: Line2DROI | None = None,
    ) -> Estimate:
        """The counts in an energy window, and their standard deviation. ``metadata.Map`` records how.

        Errors in neighbouring channels go together, so this is far from `std()` added in quadrature.

        Parameters
        ----------
        window : (start, stop) or SpanROI, or a list of them
            In the units of the energy axis. A list gives stacks of maps.
        background : one such window, or a list of two, optional
            Count only what lies above a power law fitted in one window before the edge, or above a line
            through two, as for EDS and CL. The error includes that of the extrapolation.
        low_loss : signal, path, Fit or False, optional
            The low loss with which to deconvolve, as for `Fit.elements`. By default, the one that was fitted
            with these spectra, or their own.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed only if `low_loss` is given.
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
        return map_counts(
            EveryPixel(self._state, along), window, Preparation(background, low_loss, deconvolve)
        )

    def peak(
        self,
        window: Window,
        *,
        background: Windows | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
        along: Line2DROI | None = None,
    ) -> Estimate:
        """The position of the highest peak in a window, to a fraction of a channel; NaN where there is none.

        The window should hold the whole peak.

        Parameters
        ----------
        window : (start, stop) or SpanROI
            In the units of the energy axis.
        background : one window or a list of two, optional
            One before the edge for a power law, or two for a line through them.
        low_loss : signal, path, Fit or False, optional
            The low loss with which to deconvolve, as for `Fit.elements`. By default, the one that was fitted
            with these spectra, or their own.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed if there is a low loss. If there is
            none, a warning says when the thickness seems to vary, unless this is False.
        along : Line2DROI, optional
            Give the profile along it, averaged over its width, and not the map.

        Returns
        -------
        Estimate
            In the units of the energy axis.
        """
        return measure_peak(
            EveryPixel(self._state, along), window, Preparation(background, low_loss, deconvolve)
        )

    def ratio(
        self,
        numerator: Window,
        denominator: Window,
        *,
        background: Windows | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
        along: Line2DROI | None = None,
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
        low_loss : signal, path, Fit or False, optional
            The low loss with which to deconvolve, as for `Fit.elements`. By default, the one that was fitted
            with these spectra, or their own.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed if there is a low loss. If there is
            none, a warning says when the thickness seems to vary, unless this is False.
        along : Line2DROI, optional
            Give the profile along it, averaged over its width, and not the map.

        Returns
        -------
        Estimate
            The map or the profile, and its standard deviation.
        """
        preparation = Preparation(background, low_loss, deconvolve)
        return measure_ratio(EveryPixel(self._state, along), numerator, denominator, preparation)

    def white_lines(
        self,
        element: str,
        *,
        background: Windows | None = None,
        continuum: Window | None = None,
        position: float | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
        along: Line2DROI | None = None,
    ) -> WhiteLines:
        """The ratio L3/L2, or M5/M4, above the continuum, with the first line's position and the separation.

        The lines and their windows are found in the whole map. The result prints them, and its `plot` shows
        them. Compare a ratio only with others that were measured in the same way.

        Parameters
        ----------
        element : str
            Its symbol, such as ``"Mn"``.
        background : one window or a list of two, optional
            By default, a power law is fitted just before the edge, unless the spectra have no background.
        continuum : (start, stop) or SpanROI, optional
            Where the height of the step is measured. By default, just after the second line.
        position : float, optional
            Roughly where the first line lies. It is needed only if the axis is over 15 eV off.
        low_loss : signal, path, Fit or False, optional
            The low loss with which to deconvolve, as for `Fit.elements`. By default, the one that was fitted
            with these spectra, or their own.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed if there is a low loss. If there is
            none, a warning says when the thickness seems to vary, unless this is False.
        along : Line2DROI, optional
            Give the profiles along it, averaged over its width, and not the maps.

        Returns
        -------
        WhiteLines
            Its `ratio`, `position` and `separation` are each an `Estimate`.
        """
        preparation = Preparation(background, low_loss, deconvolve)
        return measure_white_lines(EveryPixel(self._state, along), element, preparation, continuum, position)

    def peaks(
        self,
        positions: float | Sequence[float],
        window: Window,
        *,
        background: Windows | None = None,
        shape: str = "gaussian",
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
        along: Line2DROI | None = None,
    ) -> Peaks:
        """Fit a few overlapping peaks, each with a position, a width and an area.

        The peaks must make up all that lies above the background in the window.

        Parameters
        ----------
        positions : float or list of float
            Roughly where each peak lies, in the units of the energy axis.
        window : (start, stop) or SpanROI
            The energies to fit.
        background : one window or a list of two, optional
            One before the edge for a power law, or two for a line through them.
        shape : {"gaussian", "lorentzian"}
            The shape of every peak.
        low_loss : signal, path, Fit or False, optional
            The low loss with which to deconvolve, as for `Fit.elements`. By default, the one that was fitted
            with these spectra, or their own.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed if there is a low loss. If there is
            none, a warning says when the thickness seems to vary, unless this is False.
        along : Line2DROI, optional
            Give the profiles along it, averaged over its width, and not the maps.

        Returns
        -------
        Peaks
            A sequence. Each peak's `position`, `width` (FWHM) and `area` is an `Estimate`.
        """
        preparation = Preparation(background, low_loss, deconvolve)
        return measure_peaks(EveryPixel(self._state, along), positions, window, shape, preparation)

    def references(
        self,
        references: Mapping[str, Any],
        window: Window,
        *,
        background: Windows | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
        shift: float | None = None,
        broadening: float | None = None,
        normalise: bool = False,
        normalize: bool = False,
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
        deconvolve : bool, optional
            Whether to allow for plural scattering. By default it is allowed for if there is a low loss.
        shift, broadening : float, optional
            In eV, for all references but regions. By default they are found.
        normalise, normalize : bool
            Scale the references alike, to one area in the window. Either spelling serves.

        Returns
        -------
        ReferenceMaps
            The shares, and from them a map of valence.
        """
        choices = Choices(shift, broadening, bool(normalise or normalize))
        return map_references(
            self._state, references, window, Preparation(background, low_loss, deconvolve), choices
        )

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
        low_loss: LowLossLike = None,
        signal_range: Window | None = None,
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
        fit_state = self._state
        spectra = self._core_loss
        given = microscope_settings(beam_energy, convergence_angle, collection_angle)
        table = CrossSections.named(GOS, gos_file_path, microscope(fit_state.template.source.metadata, given))
        request = request_of(fit_state, elements, table, signal_range, fine_structure_width)
        if low_loss is not None:
            spectra = replace(spectra, low_loss=self._low_loss(low_loss))
        return element_maps(fit_state, spectra, request)

    def phases(
        self,
        n: int | None = None,
        *,
        signal_range: Window | None = None,
        low_loss: LowLossLike = None,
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
        given = microscope_settings(beam_energy, convergence_angle, collection_angle)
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

    def thickness(
        self,
        *,
        low_loss: LowLossLike = None,
        mean_free_path: float | tuple[float, float] | None = None,
        density: float | None = None,
        beam_energy: float | None = None,
        convergence_angle: float | None = None,
        collection_angle: float | None = None,
    ) -> Estimate:
        """The thickness by the log-ratio method, as t/λ or in nm. Any dark offset is taken off first.

        Parameters
        ----------
        low_loss : signal, path or Fit, optional
            As for `Fit.elements`. By default, the one that was fitted with these spectra, or their own.
        mean_free_path : float or (float, float), optional
            The inelastic mean free path in nm at these angles, or that and its standard deviation. Without
            one, 10 % is assumed.
        density : float, optional
            In g/cm³. The mean free path is then estimated as exspy does, with an assumed error of 20 %.
        beam_energy, convergence_angle, collection_angle : float, optional
            For `density`: in keV, and as semi-angles in mrad. By default, those of the metadata.

        Returns
        -------
        Estimate
            The map, and its statistical error. In nm, ``metadata.Map.systematic`` is the relative systematic
            error, which all pixels share.
        """
        settings = microscope_settings(beam_energy, convergence_angle, collection_angle)
        scale = ThicknessScale(mean_free_path, density, settings)
        return map_thickness(self._state, low_loss, scale)

    def spectrum(
        self,
        region: RegionLike = None,
        *,
        background: Windows | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
    ) -> Estimate:
        """A region's mean spectrum, with an error that allows for the correlation between its pixels.

        Parameters
        ----------
        region : ROI or boolean map, optional
            A map is in (y, x) order, and True inside. By default, the whole field.
        background : optional
            Remove one, as `map` does. Before the window of a power law, the spectrum is then 0.
        low_loss : signal, path, Fit or False, optional
            The low loss with which to deconvolve, as for `Fit.elements`. By default, the one that was fitted
            with these spectra, or their own.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed only if `low_loss` is given.
            A low loss then gives its single scattering, without the zero-loss peak.

        Returns
        -------
        Estimate
            The spectrum, and the standard deviation of each channel.
        """
        weights = region_weights(require_spectra(self._state.template), region)
        return mean_spectrum(self._state, weights, Preparation(background, low_loss, deconvolve))

    def region(self, region: RegionLike = None) -> Region:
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
        weights = region_weights(require_spectra(self._state.template), region)
        warn_if_unchecked(self._state, weights)
        return Region(self._state, weights)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an .hspy file, whole or not at all, for `eels_inpaint.load_fit`.

        Parameters
        ----------
        path : str or path
            Its name must end in .hspy.
        overwrite : bool
            Whether to replace files that exist.
        """
        write_fit(self._state, path, overwrite=overwrite)

    def _sample(self, signal_range: Window | None, low_loss: LowLossLike) -> Sample:
        """The spectra in which phases are looked for."""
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
        """The spectra as edges are sought in them. It keeps the edges that were found."""
        return core_loss(self._state, self._low_loss(None))

    def _low_loss(self, given: LowLossLike) -> LowLoss | None:
        return low_loss_for(self._state, given)

    @property
    def _fitted(self) -> FitState:
        return self._state

    @property
    def _cube(self) -> FittedCube:
        return self._state.cube

    @property
    def _template(self) -> SignalCalibration:
        return self._state.template

    @property
    def _factors(self) -> Factors | None:
        """The maps and the spectra whose product is the cube. A baseline has none."""
        return self._state.stored if isinstance(self._state.stored, Factors) else None

    @property
    def _visited(self) -> tuple[Array, Array | None]:
        """The mask of the measured pixels, and their order if it is the order in which the beam came."""
        return self._state.mask, self._state.order if self._state.timed else None

    @property
    def _dtype(self) -> np.dtype[Any]:
        return self._state.dtype

    def _as_file(self) -> BaseSignal:
        """The signal that `save` writes."""
        return as_signal(self._state)

    def _cropped(self, window: Window) -> "Fit":
        """The fit within an energy window, without its residuals and its damage."""
        fit_state = self._state
        channels = window_channels(self._template.energies, window)
        template = fit_state.template.within(channels)
        return Fit(
            replace(
                fit_state,
                stored=fit_state.stored.within(channels),
                template=template,
                residuals=None,
                damage={},
            )
        )

    def _is_lazy(self, lazy: bool | None) -> bool:
        """Resolve the `lazy` argument, and refuse a cube in memory that would not fit there."""
        fit_state = self._state
        lazy = fit_state.lazy if lazy is None else bool(lazy)
        if not lazy:
            require_room(fit_state.template.shape, fit_state.dtype)
        return lazy

    @property
    def _errors_were_dropped(self) -> bool:
        return self._state.errors_were_dropped

    def _with_errors(self) -> Factors:
        """The factors, or a ValueError that says why they have no errors."""
        if self._state.errors_were_dropped:
            raise ValueError(
                "These data were already denoised, so they have no error bars. Fit the raw spectra."
            )
        cube = self._factors
        if cube is None or cube.errors is None:
            raise ValueError(f"Method {self.method!r} does not give error bars. Use 'GP'.")
        return cube.with_pattern(self._state.pattern)

    def _recorded(self, signal: BaseSignal) -> BaseSignal:
        """Write into a signal's metadata how the fit was made."""
        return record.attach(
            signal, self._state.record, self._state.mask, self._state.order, self._state.timed
        )

    def _summary(self) -> tuple[str, Rows]:
        return record.heading(self._state), record.summary(
            self._state, self.instrument._line(), None if self.damage is None else self.damage._line()
        )


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit. The measured data are not needed.

    Parameters
    ----------
    path : str or path
        The .hspy file that `Fit.save` or ``eels-inpaint reconstruct --fit`` wrote, in this release or in any
        earlier one.

    Returns
    -------
    Fit
        It gives the same maps, spectra and error bars as the fit that was saved.
    """
    return Fit(read_fit(path))
