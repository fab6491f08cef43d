"""The result of `Fit.region`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.fine_structure.misalignment import region_variance
from .._analysis.fine_structure.peaks import peak_positions, ratio_of, window_counts
from .._analysis.propagation import Quantity
from .._fitting.cautions import UNCHECKED, energy_doubt, lacks_residuals, measured_pixels
from .._fitting.low_loss import own_low_loss
from .._fitting.state import FitState
from .._io.signal_calibration import axis_units
from .._reconstruction.cube import RegionCube
from .._utils.estimate import Value
from .._utils.summaries import Summarised
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn
from ._tables import Tabular
from ._views.maps import counts_in, mean_step, peak_smoothing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Region(Summarised, Tabular):
    """Numbers of a region's mean spectrum, to which the measured spectra add all that the fit misses.

    Attributes
    ----------
    n_pixels, n_measured : int
        Its pixels, and those of them that were measured.
    """

    def __init__(self, fit_state: FitState, shares: Array) -> None:
        self._fitted, self._shares = fit_state, shares
        self._measured = measured_pixels(fit_state) & (shares > 0)
        self.n_pixels, self.n_measured = int(np.count_nonzero(shares)), int(self._measured.sum())
        self._cube = RegionCube(fit_state.cube, shares)

    def intensity(self, window: Any, *, background: Any = None) -> Value:
        """The counts of the mean spectrum in an energy window.

        Parameters
        ----------
        window : (start, stop) or SpanROI
            In the units of the energy axis.
        background : one window or a list of two, optional
            One before the edge for a power law, or two for a line through them.

        Returns
        -------
        Value
            The counts, and their standard deviation.
        """
        return _as_value(counts_in(self._fitted.template, self._cube, window, background), "")

    def peak(self, window: Any, *, background: Any = None) -> Value:
        """The position of the highest peak in a window, found as `Fit.peak` finds it.

        Parameters
        ----------
        window : (start, stop) or SpanROI
            In the units of the energy axis.
        background : one window or a list of two, optional
            One before the edge for a power law, or two for a line through them.

        Returns
        -------
        Value
            In the units of the energy axis; NaN if no peak stands out.
        """
        smoothing = peak_smoothing(self._fitted, window, background)
        if doubt := energy_doubt(self._fitted):
            warn(doubt, ReconstructionWarning)
        position = peak_positions(self._cube, smoothing, self._fitted.template.energies)
        value, std = _as_value(position, "no peak in this window")
        if (misalignment := self._fitted.misalignment) is not None:
            variance = region_variance(self._fitted.cube, self._shares, smoothing, misalignment)
            std = float(np.hypot(std, np.sqrt(variance) * mean_step(self._fitted.template)))
        return Value(value, std)

    def ratio(self, numerator: Any, denominator: Any, *, background: Any = None) -> Value:
        """The counts in one window over those in another.

        Parameters
        ----------
        numerator : (start, stop) or SpanROI
            The first window, in the units of the energy axis.
        denominator : (start, stop) or SpanROI
            The second window.
        background : one window or a list of two, optional
            One before the edge for a power law, or two for a line through them.

        Returns
        -------
        Value
            NaN if the second window is empty.
        """
        template = self._fitted.template
        top, bottom = (
            counts_in(template, self._cube, window, background) for window in (numerator, denominator)
        )
        return _as_value(ratio_of(top, bottom), "too few counts in the second window")

    def thickness(self) -> Value:
        """t/λ of the mean spectrum, by the log-ratio method.

        Returns
        -------
        Value
            The thickness, and its standard deviation.
        """
        low_loss = self._fitted.low_loss or own_low_loss(self._fitted)
        low_loss.warn_if_doubtful()
        return Value(*low_loss.region_thickness(self._shares))

    def plot(self, *, ax: Any = None) -> "Figure":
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

        return region_figure(self._fitted.template, self._summary()[0], *self._spectra(), ax)

    def _spectra(self) -> tuple[Array, Array, Array]:
        """The measured mean, the fit's, and the noise of the first."""
        cube, residuals = self._fitted.cube, self._fitted.residuals
        if lacks_residuals(self._fitted):
            raise ValueError(f"{UNCHECKED} `spectrum` gives the fit's own mean.")
        if not self.n_measured:
            raise ValueError("This region holds no measured pixel, and so no measured spectrum. Enlarge it.")
        fitted = cube.means(self._measured[None] / self.n_measured)[0]
        level = 0 if residuals is None else residuals.shares(self._shares) ** 2 @ residuals.level
        return fitted + cube.mean_residual(self._shares), fitted, cube.noise * np.sqrt(level)

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        template = self._fitted.template
        energy = f"Energy ({axis_units(template.energy or {})})".removesuffix(" ()")
        rows = np.column_stack([template.energies, *self._spectra()]).tolist()
        return [energy, "measured", "fit", "standard deviation of the noise"], rows

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        everything = np.ones(len(self._cube.energies))
        rows = [("counts", str(_as_value(window_counts(self._cube, everything, np.empty((0, 0))), "")))]
        if lacks_residuals(self._fitted):
            rows.append(("note", UNCHECKED))
        return f"Region of {self.n_pixels:,} pixels, {self.n_measured:,} of them measured", rows


def _as_value(quantity: Quantity, lack: str) -> Value:
    if np.isnan(value := float(quantity.values[0])):
        warn(f"The region has {lack}, so the result is NaN.", ReconstructionWarning)
    errors = quantity.standard_deviations()
    return Value(value, np.nan if errors is None else float(errors[0]))
