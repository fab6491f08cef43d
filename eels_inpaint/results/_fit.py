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
from .._analysis.edge_detection.core_loss import CoreLoss, NoCoreLossError, OnlyLowLoss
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
    """A reconstructed or denoised spectrum image, from which maps, spectra and compositions are made.

    A fit holds the spectrum image as a few component spectra and their maps, with their uncertainties. Get
    one from `eels_inpaint.fit`, `PartialEELSSpectrum.fit` or `eels_inpaint.load_fit`. Printing it says what
    was done, and lists any warnings.

    Its methods do not repeat the reconstruction, and later changes to the measured signal do not affect it.
    An energy window is a pair ``(start, stop)`` or a ``SpanROI``, and selects the same channels as
    ``isig[start:stop]`` does with energies.
    """

    def __init__(self, contents: FitState) -> None:
        self._state = contents

    @property
    def method(self) -> str:
        """The name of the method that made the fit, such as ``"GP"``."""
        return self._state.record["method"]

    @property
    def n_components(self) -> int:
        """The number of spectral components.

        It is the number of channels if the spectra were not denoised, as with ``"linear"`` and ``"nearest"``,
        or for a single spectrum.
        """
        return int(self._state.record["n_components"])

    @property
    def held_out_error(self) -> float | None:
        """The error of predicting measured pixels that were hidden from the fit.

        It is a fraction of the variance between pixels, not counting their noise, so a few per cent is good.
        It is None if it was not measured, as with any method but ``"GP"``.
        """
        return self._state.record.get("held_out_error")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were given when the fit was made. They are saved with it."""
        return record.warnings_in(self._state.record)

    @property
    def has_errors(self) -> bool:
        """Whether the results of this fit have error bars.

        It is True for the method ``"GP"``, unless the data were a full scan that had already been denoised.
        """
        return self._state.stored.errors is not None

    @property
    def instrument(self) -> Instrument:
        """The artefacts of the instrument that were found and corrected, as an `Instrument`.

        They are the drift of the sample, the lag of the scan, changes of the beam current, shifts of the
        energy axis, and the detector's afterglow. It also lists any frames that were left out.
        """
        fit_state = self._state
        return Instrument(
            fit_state.traces,
            tuple(fit_state.record.get("instrument_notes", "").splitlines()),
            fit_state.template,
            record.rejected_in(fit_state.record),
        )

    @property
    def damage(self) -> Damage | None:
        """The beam damage that was found, as a `Damage`, or None if none was found.

        The fit of a damaged map shows the sample extrapolated to zero dose. The fit of a time series from one
        spot keeps its time axis instead, and ``damage.at(0)`` gives its spectrum at zero dose.
        """
        return Damage(self._state, Fit) if self._state.damage else None

    @property
    def bad_channels(self) -> list[tuple[float, float]]:
        """The faulty channels that were interpolated, as (start, stop) in the units of the energy axis."""
        energies = self._state.template.energies
        runs = self._state.record.get("bad_channels", ())
        if not len(runs):
            return []
        # A run stops before a channel, which may be the one after the last.
        bounds = np.append(energies, 2 * energies[-1] - energies[-2])
        return [tuple(bounds[run].tolist()) for run in runs]

    @property
    def metadata(self) -> DictionaryTreeBrowser:
        """A copy of the metadata of `Fit.signal`. Its ``Reconstruction`` node says how the fit was made."""
        template = self._state.template
        return self._recorded(
            template.signal(np.zeros(1), [], [index_axis("", 1)], template.full_type)
        ).metadata

    def signal(self, *, lazy: bool | None = None) -> BaseSignal:
        """Return the reconstructed spectrum image, or the reconstructed image if an image was fitted.

        Parameters
        ----------
        lazy : bool, optional
            Whether to return a lazy signal, which is computed only when it is needed. By default it is lazy
            if the measured signal was.

        Returns
        -------
        signal
            A HyperSpy signal with a value at every pixel, and the calibration of the measured signal.
        """
        fit_state = self._state
        template = fit_state.template
        cube = expand(fit_state.stored, template.grid, fit_state.dtype, self._is_lazy(lazy))
        return self._recorded(template.cube_signal(cube, template.full_type))

    def std(self, *, lazy: bool | None = None) -> BaseSignal:
        """Return the standard deviation of every value of `Fit.signal` about the noise-free truth.

        The errors of neighbouring channels and pixels are correlated, so do not add them in quadrature.
        `Fit.map`, `Fit.spectrum` and `Fit.region` give sums with the right uncertainty.

        Parameters
        ----------
        lazy : bool, optional
            Whether to return a lazy signal, which is computed only when it is needed. By default it is lazy
            if the measured signal was.

        Returns
        -------
        signal
            It has the shape of `Fit.signal`. It is NaN if the data were a full scan that had already been
            denoised, since their noise cannot then be measured.

        Raises
        ------
        ValueError
            If the method gives no error bars. Only ``"GP"`` gives them.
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
        """Return the reconstructed spectrum image plus one random sample of its error.

        The error is correlated between pixels and between channels, as the real one is. To get the
        uncertainty of an analysis of your own, repeat it on about 20 draws, each with another
        ``random_state``, and take the standard deviation of the results.

        Parameters
        ----------
        random_state : int or numpy.random.Generator, default 0
            The seed. The same seed always gives the same draw.
        lazy : bool, optional
            Whether to return a lazy signal, which is computed only when it is needed. By default it is lazy
            if the measured signal was.

        Returns
        -------
        signal
            It has the shape of `Fit.signal`.

        Raises
        ------
        ValueError
            If the fit has no error bars.
        """
        fit_state = self._state
        template = fit_state.template
        factors = self._with_errors().draw(template.plane, np.random.default_rng(random_state))
        cube = expand(factors, template.grid, fit_state.dtype, self._is_lazy(lazy))
        return template.cube_signal(cube, template.full_type, title="draw")

    def residual_map(self) -> BaseSignal:
        """Map how far each measured spectrum lies from the fit, in standard deviations of the noise.

        A value above 8 means that the spectrum has a feature that the fit lacks, such as the edge of a trace
        element.

        Returns
        -------
        signal
            A map, which is NaN at the pixels that were not measured.

        Raises
        ------
        ValueError
            If the spectra were not denoised, as with ``"linear"`` and ``"nearest"``, or for a single
            spectrum.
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
        """Map the counts in an energy window, with their standard deviation.

        The standard deviation allows for the correlation between channels, and for the extrapolation of any
        background. The settings are recorded in the map's ``metadata.Map``.

        Parameters
        ----------
        window : (start, stop) or SpanROI, or a list of them
            The energies to sum, in the units of the energy axis. A list of windows gives a stack of maps.
        background : (start, stop), SpanROI, or a list of two, optional
            The background to subtract. With one window, which must lie before the edge, it is a power law.
            With two windows it is a straight line, as for EDS and CL. By default nothing is subtracted.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is removed, in any form that `Fit.elements` takes. By
            default it is the low loss that was fitted together with these spectra, or the spectra themselves
            if they include the zero-loss peak. False uses none.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed only if you pass ``low_loss``.
        along : Line2DROI, optional
            A line in the units of the map's axes. The result is then a profile along that line, averaged over
            its width, in place of a map.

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
        """Map the position of the highest peak in an energy window, to a fraction of a channel.

        Parameters
        ----------
        window : (start, stop) or SpanROI
            The energies in which to search, in the units of the energy axis. The window should contain the
            whole peak, and needs at least 5 channels.
        background : (start, stop), SpanROI, or a list of two, optional
            The background to subtract. With one window, which must lie before the edge, it is a power law.
            With two windows it is a straight line, as for EDS and CL. By default nothing is subtracted.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is removed, in any form that `Fit.elements` takes. By
            default it is the low loss that was fitted together with these spectra, or the spectra themselves
            if they include the zero-loss peak. False uses none.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed whenever there is a low loss, and
            without one a warning says if the thickness seems to vary. False leaves the spectra as they are,
            and gives no such warning.
        along : Line2DROI, optional
            A line in the units of the map's axes. The result is then a profile along that line, averaged over
            its width, in place of a map.

        Returns
        -------
        Estimate
            The position in the units of the energy axis, and its standard deviation. It is NaN where no peak
            stands above the noise.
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
        """Map the ratio of the counts in two energy windows, such as π* over σ*.

        For L3/L2 and M5/M4, `Fit.white_lines` also subtracts the continuum under the lines.

        Parameters
        ----------
        numerator : (start, stop) or SpanROI
            The first window, in the units of the energy axis.
        denominator : (start, stop) or SpanROI
            The second window, by whose counts those of the first are divided.
        background : (start, stop), SpanROI, or a list of two, optional
            The background to subtract. With one window, which must lie before the edge, it is a power law.
            With two windows it is a straight line, as for EDS and CL. By default nothing is subtracted.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is removed, in any form that `Fit.elements` takes. By
            default it is the low loss that was fitted together with these spectra, or the spectra themselves
            if they include the zero-loss peak. False uses none.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed whenever there is a low loss, and
            without one a warning says if the thickness seems to vary. False leaves the spectra as they are,
            and gives no such warning.
        along : Line2DROI, optional
            A line in the units of the map's axes. The result is then a profile along that line, averaged over
            its width, in place of a map.

        Returns
        -------
        Estimate
            The map or the profile, and its standard deviation. It is NaN where the counts in the second
            window do not stand above the noise.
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
        """Map the white-line ratio L3/L2 or M5/M4, the first line's position, and the lines' separation.

        The background is subtracted, and then a double step for the continuum. Each line is summed in a
        window that follows the first line from pixel to pixel. The windows and the step are chosen where the
        lines are clearest. The result prints them, and its ``plot`` shows them. A ratio depends on these
        choices, so compare it only with others that were measured in the same way.

        Parameters
        ----------
        element : str
            The symbol of the element, such as ``"Mn"``.
        background : (start, stop), SpanROI, or a list of two, optional
            One window before the edge for a power law, or two windows for a straight line. By default a power
            law is fitted just before the edge, unless the background has already been removed.
        continuum : (start, stop) or SpanROI, optional
            The window in which the height of the double step is measured. By default it lies just after the
            second line.
        position : float, optional
            The approximate energy of the first line, to within 3 eV. It is needed only if the line lies more
            than 15 eV from its tabulated energy.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is removed, in any form that `Fit.elements` takes. By
            default it is the low loss that was fitted together with these spectra, or the spectra themselves
            if they include the zero-loss peak. False uses none.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed whenever there is a low loss, and
            without one a warning says if the thickness seems to vary. False leaves the spectra as they are,
            and gives no such warning.
        along : Line2DROI, optional
            A line in the units of the map's axes. The result is then a profile along that line, averaged over
            its width, in place of a map.

        Returns
        -------
        WhiteLines
            Its ``ratio``, ``position`` and ``separation`` are each an `Estimate`.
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
        """Fit overlapping peaks in every pixel, and map the position, the width and the area of each.

        The model has no other term, so the peaks must account for everything above the background in the
        window. Check that with `Peaks.plot_model`.

        Parameters
        ----------
        positions : float or list of float
            The approximate energy of each of 1 to 8 peaks, in the units of the energy axis.
        window : (start, stop) or SpanROI
            The energies to fit. The window needs at least 4 channels for each peak.
        background : (start, stop), SpanROI, or a list of two, optional
            The background to subtract. With one window, which must lie before the edge, it is a power law.
            With two windows it is a straight line. By default nothing is subtracted.
        shape : {"gaussian", "lorentzian"}, default "gaussian"
            The shape of all the peaks.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is removed, in any form that `Fit.elements` takes. By
            default it is the low loss that was fitted together with these spectra, or the spectra themselves
            if they include the zero-loss peak. False uses none.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed whenever there is a low loss, and
            without one a warning says if the thickness seems to vary. False leaves the spectra as they are,
            and gives no such warning.
        along : Line2DROI, optional
            A line in the units of the map's axes. The result is then a profile along that line, averaged over
            its width, in place of a map.

        Returns
        -------
        Peaks
            A sequence of peaks. The ``position``, ``width`` (FWHM) and ``area`` of each are an `Estimate`.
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
        """Fit an edge as a mixture of reference spectra (MLLS), and map the fraction of each.

        The fractions are never negative, and sum to one in each pixel.

        Parameters
        ----------
        references : dict
            From 2 to 8 references, by name. Each is a signal of one spectrum, an `Estimate` of one, a pair of
            arrays (energies, intensities), a file (.msa, .dm3 or columns of text), or a region of this map as
            an ROI or a boolean array. A spectrum may have any energy axis. Its background and its plural
            scattering must have been removed; for a region, that is done for you.
        window : (start, stop) or SpanROI
            The energies to fit, in the units of the energy axis.
        background : (start, stop), SpanROI, or a list of two, optional
            One window before the edge for a power law, or two windows for a straight line. The background is
            fitted together with the references. By default there is none.
        low_loss : signal, path, Fit or False, optional
            The low loss, as for `Fit.elements`. The references are convolved with each pixel's plural
            scattering, and the data are left as they are.
        deconvolve : bool, optional
            Whether to allow for plural scattering. By default it is allowed for whenever there is a low loss.
        shift : float, optional
            The energy in eV to add to the axes of the references. By default it is fitted, within 12 eV. One
            shift applies to all the references but those that are regions of this map.
        broadening : float, optional
            The FWHM in eV of a Gaussian that blurs those references to the resolution of the data. A negative
            value sharpens them. By default it is fitted.
        normalise : bool, default False
            Whether to scale all the references to the same area in the window. Without that, their own scales
            count, so one that is twice too high gets too small a fraction.
        normalize : bool, default False
            Another spelling of ``normalise``.

        Returns
        -------
        ReferenceMaps
            The maps of the fractions, from which its ``average`` makes a map of valence.
        """
        choices = Choices(shift, broadening, bool(normalise or normalize))
        return map_references(
            self._state, references, window, Preparation(background, low_loss, deconvolve), choices
        )

    def edges(self) -> Edges:
        """Find the ionisation edges in any part of the map, and name their elements.

        The error of the energy axis is estimated at the same time. No microscope settings are needed.

        Returns
        -------
        Edges
            A list of `Edge` in order of rising energy, which prints as a table. It is empty for a low loss
            that ends before the core losses.
        """
        try:
            spectra = self._core_loss
        except NoCoreLossError:
            spectra = OnlyLowLoss.of(self._state.cube, None)
        return Edges(spectra)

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
        """Map the amount and the atomic per cent of each element, by fitting a model of its EELS edges.

        Parameters
        ----------
        elements : str or list of str, optional
            The symbols of the elements. By default they are those of ``metadata.Sample.elements``, or else
            those that `Fit.edges` finds to be certain. An edge that is found but not listed is still
            modelled, so that it does not bias the others, but is left out of the per cent.
        beam_energy : float, optional
            In keV. By default it comes from the metadata.
        convergence_angle, collection_angle : float, optional
            The semi-angles in mrad. By default they come from the metadata.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is allowed for. It may be a map on the same grid, a map
            of the same field on a coarser grid, or one spectrum for all pixels. By default it is the low loss
            that was fitted together with these spectra, or the spectra themselves if they include the
            zero-loss peak. False uses none.
        signal_range : (start, stop) or SpanROI, optional
            The energies to fit. By default the fit starts at 80 % of the first onset, and ends at least
            200 eV after the last, as far as the spectra reach.
        fine_structure_width : float, optional
            The range in eV after each onset in which the edge may have any shape. By default the result is
            the mean over several widths from 45 to 100 eV, and their spread is part of the systematic error.
        GOS : {"hydrogenic", "dft", "dirac", "Hartree-Slater"}, optional
            Use these generalised oscillator strengths of exspy's, some of which exspy has to download. By
            default the cross-sections are calculated by this package, for a Hartree-Slater atom.
        gos_file_path : str or path, optional
            A .gosh file of generalised oscillator strengths, for exspy to read.

        Returns
        -------
        ElementMaps
            The maps, which also give the composition of any region. They are empty, and a warning says why,
            if you gave no ``elements`` and none of those that were found is both certain and measurable.

        Raises
        ------
        ValueError
            If a setting of the microscope is missing, if one of the ``elements`` has no edge that can be
            fitted in the range, or if no element is listed and no edge is found.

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
        """Find the phases of the sample, each with a name, a map, a spectrum and a composition.

        A difference in composition, valence or bonding makes a separate phase. Differences in thickness,
        background, energy drift and noise do not, and vacuum is no phase. The phases of EDS, CL and low-loss
        maps have maps and spectra, but are numbered rather than named.

        Parameters
        ----------
        n : int, optional
            The number of phases, from 1 to 12. By default it is found from the data. If you give it, a
            warning says when the data support another number.
        signal_range : (start, stop) or SpanROI, optional
            The energies at which the spectra are compared. By default all are used, except that core-loss
            edges are compared without any zero-loss peak and plasmons before them.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is allowed for, as for `Fit.elements`.
        beam_energy : float, optional
            In keV. Only the compositions need it, and by default it comes from the metadata.
        convergence_angle, collection_angle : float, optional
            The semi-angles in mrad. Only the compositions need them, and by default they come from the
            metadata.

        Returns
        -------
        Phases
            A sequence of `Phase`, with the largest area first. It prints as a table, plots and saves.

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
        """Map the thickness by the log-ratio method, as t/λ or in nm.

        It is t/λ unless you give ``mean_free_path`` or ``density``. The detector's dark offset is subtracted
        first, and the losses beyond the end of the spectra are extrapolated.

        Parameters
        ----------
        low_loss : signal, path or Fit, optional
            The low loss, in any form that `Fit.elements` takes. By default it is the low loss that was fitted
            together with these spectra, or the spectra themselves if they include the zero-loss peak.
        mean_free_path : float or (float, float), optional
            The inelastic mean free path in nm, at your beam energy and angles. A pair gives the mean free
            path and its standard deviation. For a single number, an uncertainty of 10 % is assumed.
        density : float, optional
            The density in g/cm³, in place of ``mean_free_path``. The mean free path is then estimated by
            exspy's form of the formula of Iakoubovskii et al., and an uncertainty of 20 % is assumed.
        beam_energy : float, optional
            In keV. It is used only with ``density``, and by default comes from the metadata.
        convergence_angle, collection_angle : float, optional
            The semi-angles in mrad. They are used only with ``density``, and by default come from the
            metadata.

        Returns
        -------
        Estimate
            The map and its statistical error. For a thickness in nm, ``metadata.Map.systematic`` has the
            relative error of the mean free path, which is common to all pixels.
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
        """Return the fit's mean spectrum over a region, with its standard deviation.

        The standard deviation allows for the correlation between the region's pixels. The spectrum is the
        denoised one. To compare it with the measured spectra, use `Region.plot`.

        Parameters
        ----------
        region : ROI or boolean array, optional
            A HyperSpy ROI in the units of the map's axes, or an array in (y, x) order that is True inside the
            region. By default it is the whole field.
        background : (start, stop), SpanROI, or a list of two, optional
            The background to subtract, as for `Fit.map`. With a power law, the channels before its window are
            set to 0.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is removed, in any form that `Fit.elements` takes. By
            default it is the low loss that was fitted together with these spectra, or the spectra themselves
            if they include the zero-loss peak. False uses none.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed only if you pass ``low_loss``. For a
            low-loss spectrum, the result is then its single scattering, without the zero-loss peak.

        Returns
        -------
        Estimate
            The spectrum, and the standard deviation of each channel.
        """
        weights = region_weights(require_spectra(self._state.template), region)
        return mean_spectrum(self._state, weights, Preparation(background, low_loss, deconvolve))

    def region(self, region: RegionLike = None) -> Region:
        """Select a region, to measure numbers with error bars from its mean spectrum.

        These are the numbers to quote. They are based on the spectra that were measured in the region, so
        they include any small difference that the fit's components miss.

        Parameters
        ----------
        region : ROI or boolean array, optional
            A HyperSpy ROI in the units of the map's axes, or an array in (y, x) order that is True inside the
            region. By default it is the whole field.

        Returns
        -------
        Region
            Its methods give an intensity, a peak's position, a ratio, white lines, fitted peaks and the
            thickness.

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
        """Save the fit as an .hspy file, which `eels_inpaint.load_fit` opens.

        Every result can be made again from that file, without the measured data. If writing fails, no partial
        file is left.

        Parameters
        ----------
        path : str or path
            The name of the file, which must end in .hspy.
        overwrite : bool, default False
            Whether to replace a file that already exists.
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
    """Open a fit that was saved by `Fit.save` or by ``eels-inpaint reconstruct --fit``.

    The measured data are not needed.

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
