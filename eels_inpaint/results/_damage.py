"""What the beam did to the sample."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._fitting.damage import after_dose, dose_unit, is_of_one_spot, mean_change
from .._fitting.state import FitState
from .._io.signal_calibration import axis_units
from .._utils.estimate import Value
from .._utils.summaries import Summarised
from .._utils.types import Array
from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._fit import Fit

_BAND = 0.02  # of the channels, over which a change of shape is averaged before the greatest is named
_MOST_EXTRAPOLATION = 1.25  # times the total dose, so that a rounded one is accepted


class Damage(Summarised, Tabular):
    """The beam damage that a fit found. It is given by `Fit.damage`.

    The fit of a map shows the sample at zero dose, and `at` gives it at any other. If the damage was too fast
    to extrapolate, the fit shows the first good frame instead, and warns of that. Doses are in electrons per
    Å² if the metadata give the beam current, the dwell time and the size of a pixel, and otherwise in passes.

    The fit of the spectra of one spot keeps its time axis and its damage, and ``at(0)`` gives the spectrum at
    zero dose. Its doses are in electrons per Å² if the metadata also give the beam current and the area of
    the probe. Otherwise they are in seconds, or in spectra if the time is not known.

    The correction has been tested only on simulations, so compare the result with your first pass.
    """

    def __init__(self, fit_state: FitState, make_fit: Callable[[FitState], "Fit"]) -> None:
        self._fitted = fit_state
        self._make_fit = make_fit
        # The fit stores doses in a unit of its own. This is one of those in the user's units.
        self._unit_size, self._units = dose_unit(fit_state)

    @property
    def units(self) -> str:
        """The unit of every dose: "e/Å²" or "passes" for a map, and "e/Å²", "s" or "spectra" for one spot."""
        return self._units

    @property
    def critical_dose(self) -> Value:
        """The dose at which 63 % of the whole change has happened, with its standard deviation.

        It is for all materials together, and is in `units`. A standard deviation of over half the value means
        that the change had not levelled off, so that only a lower limit is known.
        """
        return Value(*(self._unit_size * self._fitted.damage["critical_dose"]).tolist())

    @property
    def total_dose(self) -> float:
        """The greatest dose that any pixel had received when it was last measured, in `units`."""
        return self._unit_size * float(self._fitted.damage["last_dose"][0])

    def at(self, dose: float) -> "Fit":
        """Return the fit of the sample after a given dose.

        Parameters
        ----------
        dose : float
            The dose in `units`, from 0 to `total_dose`. Up to a quarter more is accepted, and extrapolated.

        Returns
        -------
        Fit
            It gives every map, spectrum and composition at that dose.
        """
        is_number = isinstance(dose, int | float | np.number)
        if not is_number or not 0 <= dose <= _MOST_EXTRAPOLATION * self.total_dose:
            raise ValueError(
                f"`dose` must be from 0 to {self.total_dose:.3g} {self.units}, which the sample received; "
                f"not {dose!r}."
            )
        return self._make_fit(after_dose(self._fitted, dose / self._unit_size))

    def plot(self) -> "Figure":
        """Plot the mean spectrum at zero dose and at the end, and the measured change against the dose.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.
        """
        from ..plotting._instrument import damage_figure

        return damage_figure(self)

    def _spectra(self) -> tuple[Array, Array, Array]:
        """The energies, and the mean spectrum before the beam and at the end."""
        first, (change,) = mean_change(self._fitted, self._fitted.damage["last_dose"])
        return self._fitted.template.energies, first, first + change

    def _curves(self) -> tuple[Array, Array]:
        """The fraction of the last change against the dose.

        The measured curve has rows for the dose, the fraction and its σ. The fitted one has the first two.
        """
        damage = self._fitted.damage
        doses = np.linspace(0, damage["last_dose"][0], 100)
        changes = mean_change(self._fitted, doses)[1] / self._fitted.cube.noise.clip(1e-30)
        fractions = changes @ changes[-1] / (changes[-1] @ changes[-1])
        return damage["curve"] * [[self._unit_size], [1], [1]], np.array([self._unit_size * doses, fractions])

    @property
    def _shown_at(self) -> float:
        """The dose at which the fit shows the sample."""
        return self._unit_size * float(self._fitted.damage.get("shown_at", [0])[0])

    def _line(self) -> str:
        """The damage's row in the printout of its fit."""
        if is_of_one_spot(self._fitted) and "shown_at" not in self._fitted.damage:
            return f"found, and left in the spectra. The critical dose is {self._critical_dose_text()}."
        when = (
            f"after {self._shown_at:.3g} {self.units}" if self._shown_at else "before the beam, at zero dose"
        )
        return f"found; this is the sample {when}. The critical dose is {self._critical_dose_text()}."

    def _critical_dose_text(self) -> str:
        """A value within two σ of zero says only that the change had not levelled off."""
        value, std = self.critical_dose
        if std > value / 2:
            return f"not known, but above {min(value / 2, self.total_dose):.2g} {self.units}"
        return f"{self.critical_dose} {self.units}"

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        energies, first, last = self._spectra()
        kept = last.sum() / first.sum()
        rows = [
            ("critical dose", self._critical_dose_text()),
            ("total dose", f"{self.total_dose:.3g} {self.units}"),
            ("all counts", f"changed by {kept - 1:+.1%} by the end"),
        ]
        # The change of shape, at equal counts, is ranked against the shot noise.
        band = np.ones(max(round(_BAND * len(first)), 1))
        before = np.convolve(first, band, "same")
        after = np.convolve(last / kept, band, "same")
        scores = (after - before) / np.sqrt(np.abs(before).clip(0.01 * np.abs(before).max()))
        unit = axis_units(self._fitted.template.energy or {})
        for label, channel in (("greatest loss", scores.argmin()), ("greatest gain", scores.argmax())):
            if before[channel] > 0:
                change = after[channel] / before[channel] - 1
                rows.append((label, f"{change:+.1%} besides, near {energies[channel]:.4g} {unit}".strip()))
        return "Beam damage", rows

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        header = [f"dose ({self.units})", "fraction of the last change", "error"]
        return header, self._curves()[0].T.tolist()
