"""The result of `Fit.region`: the numbers of one region, for quoting."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.net_spectra import NetSpectra
from .._fitting.cautions import UNCHECKED, lacks_residuals, measured_pixels
from .._fitting.state import FitState
from .._fitting.windows import Window, Windows
from .._io.signal_calibration import axis_units
from .._utils.estimate import Measurement, Value
from .._utils.summaries import Rows, Summarised
from .._utils.types import Array
from ._low_loss_argument import LowLossLike
from ._measurements import (
    ThicknessScale,
    measure_counts,
    measure_peak,
    measure_ratio,
    microscope_settings,
    region_thickness,
)
from ._peaks import Peaks, measure_peaks
from ._subjects import Description, Preparation, RegionMean
from ._tables import Tabular
from ._white_lines import WhiteLines, measure_white_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Region(Summarised, Tabular):
    """A region of a fit, whose methods measure numbers from its mean spectrum. `Fit.region` returns it.

    That spectrum is the fit's mean over the region, plus the mean residual of the spectra that were measured
    there. So it includes whatever the fit's components miss. The methods take the same arguments as those of
    `Fit`, except for ``along``.

    Saved as .csv, a region gives the curves of its ``plot``.

    Attributes
    ----------
    n_pixels : int
        The number of pixels in the region.
    n_measured : int
        The number of those pixels that were measured.
    """

    def __init__(self, fit_state: FitState, weights: Array) -> None:
        self._fitted = fit_state
        self._weights = weights
        self._is_measured = measured_pixels(fit_state) & (weights > 0)
        self._subject = RegionMean(fit_state, weights)
        self.n_pixels = int(np.count_nonzero(weights))
        self.n_measured = int(self._is_measured.sum())

    def intensity(
        self,
        window: Window,
        *,
        background: Windows | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
    ) -> Value:
        """Sum the counts of the mean spectrum in an energy window, as `Fit.map` does for each pixel.

        Parameters
        ----------
        window : (start, stop) or SpanROI
            The energies to sum, in the units of the energy axis.
        background : (start, stop), SpanROI, or a list of two, optional
            The background to subtract. With one window, which must lie before the edge, it is a power law.
            With two windows it is a straight line, as for EDS and CL. By default nothing is subtracted.
        low_loss : signal, path, Fit or False, optional
            The low loss with which plural scattering is removed, in any form that `Fit.elements` takes. By
            default it is the low loss that was fitted together with these spectra, or the spectra themselves
            if they include the zero-loss peak. False uses none.
        deconvolve : bool, optional
            Whether to remove plural scattering. By default it is removed only if you pass ``low_loss``.

        Returns
        -------
        Value
            The counts, as a mean over the region's pixels, and their standard deviation.
        """
        return measure_counts(self._subject, window, Preparation(background, low_loss, deconvolve))

    def peak(
        self,
        window: Window,
        *,
        background: Windows | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
    ) -> Value:
        """Find the position of the highest peak in an energy window, as `Fit.peak` does for each pixel.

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

        Returns
        -------
        Value
            The position in the units of the energy axis, and its standard deviation. It is NaN if no peak
            stands above the noise.
        """
        return measure_peak(self._subject, window, Preparation(background, low_loss, deconvolve))

    def ratio(
        self,
        numerator: Window,
        denominator: Window,
        *,
        background: Windows | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
    ) -> Value:
        """Divide the counts in one energy window by those in another, as `Fit.ratio` does for each pixel.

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

        Returns
        -------
        Value
            The ratio and its standard deviation. It is NaN if the counts in the second window do not stand
            above the noise.
        """
        return measure_ratio(
            self._subject, numerator, denominator, Preparation(background, low_loss, deconvolve)
        )

    def white_lines(
        self,
        element: str,
        *,
        background: Windows | None = None,
        continuum: Window | None = None,
        position: float | None = None,
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
    ) -> WhiteLines:
        """Measure the white-line ratio L3/L2 or M5/M4, the first line's position, and the separation.

        The method is that of `Fit.white_lines`. Its windows and its step are chosen from the whole map, so
        all regions of one fit are measured alike. The result prints them, and its ``plot`` shows them.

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

        Returns
        -------
        WhiteLines
            Its ``ratio``, ``position`` and ``separation`` are each a `Measurement`, with a statistical and a
            systematic error.
        """
        preparation = Preparation(background, low_loss, deconvolve)
        return measure_white_lines(self._subject, element, preparation, continuum, position)

    def peaks(
        self,
        positions: float | Sequence[float],
        window: Window,
        *,
        background: Windows | None = None,
        shape: str = "gaussian",
        low_loss: LowLossLike = None,
        deconvolve: bool | None = None,
    ) -> Peaks:
        """Fit overlapping peaks to the mean spectrum, each with a position, a width and an area.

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

        Returns
        -------
        Peaks
            A sequence of peaks. The ``position``, ``width`` (FWHM) and ``area`` of each are a `Value`.
        """
        preparation = Preparation(background, low_loss, deconvolve)
        return measure_peaks(self._subject, positions, window, shape, preparation)

    def thickness(
        self,
        *,
        low_loss: LowLossLike = None,
        mean_free_path: float | tuple[float, float] | None = None,
        density: float | None = None,
        beam_energy: float | None = None,
        convergence_angle: float | None = None,
        collection_angle: float | None = None,
    ) -> Value | Measurement:
        """Measure the thickness from the mean low-loss spectrum by the log-ratio method, as t/λ or in nm.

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
        Value or Measurement
            A `Value` of t/λ and its standard deviation. With ``mean_free_path`` or ``density``, a
            `Measurement` of the thickness in nm, whose systematic error is that of the mean free path.
        """
        settings = microscope_settings(beam_energy, convergence_angle, collection_angle)
        scale = ThicknessScale(mean_free_path, density, settings)
        return region_thickness(self._fitted, self._weights, low_loss, scale)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the mean of the measured spectra, the fit's mean at the same pixels, and their difference.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._estimates import region_figure

        return region_figure(self._fitted.template, self._heading, *self._compare_spectra(), ax)

    def _compare_spectra(self) -> tuple[Array, Array, Array]:
        """The mean of the measured spectra, the fit's mean at those pixels, and the noise of the first."""
        cube = self._fitted.cube
        residuals = self._fitted.residuals
        if lacks_residuals(self._fitted):
            raise ValueError(f"{UNCHECKED} `spectrum` gives the fit's own mean.")
        if not self.n_measured:
            raise ValueError("This region holds no measured pixel, and so no measured spectrum. Enlarge it.")
        fitted = cube.means(self._is_measured[None] / self.n_measured)[0]
        if self._fitted.has_few_spectra:  # the fit is the measured spectra themselves
            noise = cube.spectrum_standard_deviations(self._weights)
            return fitted, fitted, np.zeros(len(fitted)) if noise is None else noise
        # The variance of the mean, over that of one spectrum.
        relative_variance = 0 if residuals is None else residuals.shares(self._weights) ** 2 @ residuals.level
        return fitted + cube.mean_residual(self._weights), fitted, cube.noise * np.sqrt(relative_variance)

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        template = self._fitted.template
        energy = f"Energy ({axis_units(template.energy or {})})".removesuffix(" ()")
        rows = np.column_stack([template.energies, *self._compare_spectra()]).tolist()
        return [energy, "measured", "fit", "standard deviation of the noise"], rows

    @property
    def _heading(self) -> str:
        if self._fitted.mask.size == 1:
            return "One spectrum"
        if self.n_pixels == 1:
            return f"Region of 1 pixel, which was {'' if self.n_measured else 'not '}measured"
        return f"Region of {self.n_pixels:,} pixels, {self.n_measured:,} of them measured"

    def _summary(self) -> tuple[str, Rows]:
        cube = self._subject.cube
        counts = NetSpectra(cube).counts_in(np.ones(len(cube.energies)))
        rows = [("counts", str(self._subject.present(counts, Description("counts"))))]
        if lacks_residuals(self._fitted):
            rows.append(("note", UNCHECKED))
        return self._heading, rows
