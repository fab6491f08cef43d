"""What a fit found of the instrument, in calibrated units."""

from typing import TYPE_CHECKING, Any

import hyperspy.api as hs
import numpy as np

from .._io.readers.vendors import pixel_time
from .._io.signal_calibration import Axis, SignalCalibration, axis_units, axis_values
from .._reconstruction.instrument.corrections import FLAWS
from .._reconstruction.instrument.scan_path import Rejected
from .._utils.summaries import Summarised
from .._utils.types import Array
from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Instrument(Summarised, Tabular):
    """The artefacts of the instrument that a fit measured and undid. It is given by `Fit.instrument`.

    `drift`, `current` and `energy_shift` are signals with one value for each measured spectrum, in the order
    of the scan. Their axis is in seconds if the metadata give the dwell time, and otherwise counts the
    measurements. If the order of the scan is unknown, they follow the measured pixels row by row.

    An artefact that was not found has a flat curve, or the value 0. Printing gives the size of each that was
    found, from peak to peak. Beam damage is in `Fit.damage`.
    """

    def __init__(
        self,
        traces: dict[str, Array],
        notes: tuple[str, ...],
        template: SignalCalibration,
        rejected: tuple[Rejected, ...] = (),
    ) -> None:
        self._traces = traces
        self._notes = notes
        self._template = template
        self._rejected = rejected

    @property
    def rejected(self) -> tuple[Rejected, ...]:
        """The frames of a series, and the parts of frames, that were left out of the fit.

        Each entry is a named tuple. ``frame`` is the index in the stack, from 0. ``part`` is a text such as
        "rows 0 to 2", and is empty for a whole frame. ``spectra`` is the number of spectra. ``reason`` says
        whether they were empty, blank, dim or unlike the other frames.
        """
        return self._rejected

    @property
    def corrected(self) -> tuple[str, ...]:
        """The names of the artefacts that were undone.

        They are among "drift", "lag", "current", "energy_shift" and "afterglow".
        """
        return tuple(name for name in FLAWS if name in self._traces)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences that say which artefacts could not be searched for or told apart, and why."""
        return self._notes

    @property
    def drift(self) -> hs.signals.Signal1D:
        """How far the sample was from its mean position, against time.

        The signal holds two curves, for y and then for x. Both are in the units of the map's x axis, or in
        pixels if that has none.
        """
        y_axis = self._template.axes[0]
        x_axis = self._template.axes[-1]
        steps = np.array([_mean_step(y_axis), _mean_step(x_axis)])
        if axis_units(y_axis) != axis_units(x_axis):  # both are given in the units of x
            height, width = self._template.spacing()
            steps[0] = steps[1] * height / width
        pixels = self._traces.get("drift", np.zeros((len(self._traces["time"]), 2)))
        return self._as_signal((pixels * steps).T, "Drift", axis_units(x_axis) or "px")

    @property
    def lag(self) -> tuple[float, float]:
        """The fraction of each jump by which the probe fell short of its target, in y and in x."""
        y, x = self._traces.get("lag", (0, 0))
        return float(y), float(x)

    @property
    def current(self) -> hs.signals.Signal1D:
        """The beam current divided by its mean, against time. It includes any flicker."""
        return self._as_signal(self._traces.get("current", np.ones(len(self._traces["time"]))), "Current", "")

    @property
    def energy_shift(self) -> hs.signals.Signal1D:
        """How far each spectrum lay above the mean position on the energy axis, against time.

        It includes any jitter, and is in the units of the energy axis, or in channels if that has none.
        """
        axis = self._template.energy or {"scale": 1.0}
        channels = self._traces.get("energy_shift", np.zeros(len(self._traces["time"])))
        return self._as_signal(channels * _mean_step(axis), "Energy shift", axis_units(axis) or "channels")

    @property
    def afterglow(self) -> float:
        """The fraction of each recorded spectrum that was left over from the one before."""
        return float(self._traces.get("afterglow", [0])[0])

    def plot(self) -> "Figure":
        """Plot the drift, the current and the energy shift against time.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.
        """
        from ..plotting._instrument import instrument_figure

        return instrument_figure(self)

    def _as_signal(self, values: Array, title: str, units: str) -> hs.signals.Signal1D:
        """A trace of shape (visits,), or the (2, visits) of the drift, along the time."""
        seconds = pixel_time(self._template.source)
        tick = seconds or 1.0
        visits = self._traces["time"]
        time_axis: Axis = {"name": "Time" if seconds else "Visit", "units": "s" if seconds else None}
        if (np.diff(visits) == 1).all():
            time_axis |= {"size": len(visits), "scale": tick, "offset": visits[0] * tick}
        else:
            time_axis |= {"axis": visits * tick}
        axes = [time_axis | {"navigate": False}]
        if values.ndim == 2:
            axes.insert(0, {"name": "y, x", "size": 2, "navigate": True})
        metadata = {
            "General": {"title": title},
            "Signal": {"quantity": f"{title} ({units})" if units else title, "units": units},
        }
        return hs.signals.Signal1D(np.array(values), axes=axes, metadata=metadata)

    def _findings(self) -> list[tuple[str, str]]:
        """The name of each artefact that was undone, and its size from peak to peak."""
        drift = self.drift
        shift = self.energy_shift
        sizes = {
            "drift": f"{np.hypot(*np.ptp(drift.data, axis=1)):.2g} {drift.metadata.Signal.units}",
            "lag": f"{100 * max(self.lag, key=abs):.2g} %",
            "current": f"{100 * np.ptp(self.current.data):.2g} %",
            "energy_shift": f"{np.ptp(shift.data):.2g} {shift.metadata.Signal.units}",
            "afterglow": f"{100 * self.afterglow:.2g} %",
        }
        return [(name.replace("_", " "), sizes[name]) for name in self.corrected]

    def _line(self) -> str:
        """The instrument's row in the printout of its fit."""
        sentences = list(self.notes)
        if findings := self._findings():
            sentences.insert(0, f"Corrected: {', '.join(f'{name} {size}' for name, size in findings)}.")
        return " ".join(sentences) or "No artefact was found."

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        heading = "Instrument: corrected, peak to peak" if self.corrected else "Instrument: no correction"
        left_out = [("left out", str(entry)) for entry in self.rejected]
        return heading, self._findings() + left_out + [("note", note) for note in self.notes]

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        drift = self.drift
        shift = self.energy_shift
        time = drift.axes_manager.signal_axes[0]
        length_unit = drift.metadata.Signal.units
        header = [
            "Time (s)" if time.name == "Time" else "Visit",
            f"Drift in y ({length_unit})",
            f"Drift in x ({length_unit})",
            "Current",
            shift.metadata.Signal.quantity,
        ]
        return header, np.column_stack([time.axis, *drift.data, self.current.data, shift.data]).tolist()


def _mean_step(axis: Axis) -> float:
    """The distance between neighbouring points of an axis, in its units."""
    if "scale" in axis:
        return float(axis["scale"])
    values = axis_values(axis)
    return float((values[-1] - values[0]) / max(len(values) - 1, 1))
