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
    """The numbers of a region's mean spectrum.

    That spectrum is the fit's mean, plus the mean residual of the region's measured spectra. So it holds all
    that the components miss. The methods take the same arguments as those of `Fit`.

    Attributes
    ----------
    n_pixels, n_measured : int
        Its pixels, and those of them that were measured.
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
        """The counts of the mean spectrum in an energy window.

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
            Whether to remove plural scattering. By default it is removed only if `low_loss` is given.

        Returns
        -------
        Value
            The counts, and their standard deviation.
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
        """The position of the highest peak in a window, found as `Fit.peak` finds it.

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

        Returns
        -------
        Value
            In the units of the energy axis; NaN if no peak stands out.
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
        """The counts in one window over those in another.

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

        Returns
        -------
        Value
            NaN if the second window is empty.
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

        Returns
        -------
        WhiteLines
            Its `ratio`, `position` and `separation` are each a `Measurement`.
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

        Returns
        -------
        Peaks
            A sequence. Each peak's `position`, `width` (FWHM) and `area` is a `Value`.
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
        """The thickness of the mean spectrum by the log-ratio method, as t/λ or in nm.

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
        Value or Measurement
            t/λ and its standard deviation. With `mean_free_path` or `density`, it is the thickness in nm with
            its statistical and its systematic error.
        """
        settings = microscope_settings(beam_energy, convergence_angle, collection_angle)
        scale = ThicknessScale(mean_free_path, density, settings)
        return region_thickness(self._fitted, self._weights, low_loss, scale)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Show the mean of the measured spectra over the fit's at those pixels, and their difference.

        Parameters
        ----------
        ax : Axes, optional
            Draw it there.

        Returns
        -------
        Figure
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
