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
    """The instrument's artefacts that were found and undone. One that was not found has a flat trace.

    Traces are signals along the visits, in seconds if the metadata give the time at a pixel. Where the
    visiting order is unknown, they follow the measured pixels row by row.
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
        """The frames of a series, and the parts of frames, that were left out.

        Each has `frame` (its index in the stack), `part` (such as "rows 0 to 2", and empty for a whole
        frame), `spectra` (how many) and `reason`.
        """
        return self._rejected

    @property
    def corrected(self) -> tuple[str, ...]:
        """The names of the artefacts that were undone."""
        return tuple(name for name in FLAWS if name in self._traces)

    @property
    def notes(self) -> tuple[str, ...]:
        """What could not be looked for, and why."""
        return self._notes

    @property
    def drift(self) -> hs.signals.Signal1D:
        """How far the sample was from its mean position, in the map's units: a signal of y, then x."""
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
        """The fraction of each jump by which the probe fell short, in y and in x."""
        y, x = self._traces.get("lag", (0, 0))
        return float(y), float(x)

    @property
    def current(self) -> hs.signals.Signal1D:
        """The beam current over its mean."""
        return self._as_signal(self._traces.get("current", np.ones(len(self._traces["time"]))), "Current", "")

    @property
    def energy_shift(self) -> hs.signals.Signal1D:
        """How far the spectra lay above their mean energy, in the units of the energy axis."""
        axis = self._template.energy or {"scale": 1.0}
        channels = self._traces.get("energy_shift", np.zeros(len(self._traces["time"])))
        return self._as_signal(channels * _mean_step(axis), "Energy shift", axis_units(axis) or "channels")

    @property
    def afterglow(self) -> float:
        """The fraction of each spectrum that was left from the one before."""
        return float(self._traces.get("afterglow", [0])[0])

    def plot(self) -> "Figure":
        """Show the traces against time.

        Returns
        -------
        Figure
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
        return " ".join(sentences) or "No flaw was found."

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
