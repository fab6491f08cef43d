"""What a fit found of the instrument, in calibrated units."""

from typing import TYPE_CHECKING, Any

import hyperspy.api as hs
import numpy as np

from .._fitting.instrument_traces import pixel_time
from .._io.signal_calibration import Axis, SignalCalibration, axis_units, axis_values
from .._reconstruction.instrument.corrections import FLAWS
from .._reconstruction.instrument.scan_path import Rejected
from .._utils.summaries import Summarised
from .._utils.types import Array
from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Instrument(Summarised, Tabular):
    """The flaws that were found and undone. A flaw that was not found has a flat trace.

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
        """The names of the flaws that were undone."""
        return tuple(name for name in FLAWS if name in self._traces)

    @property
    def notes(self) -> tuple[str, ...]:
        """What could not be looked for, and why."""
        return self._notes

    @property
    def drift(self) -> Any:
        """How far the sample was from its mean position, in the map's units: a signal of y, then x."""
        axes = [self._template.axes[0], self._template.axes[-1]]
        steps = np.array([_step(axis) for axis in axes])
        if axis_units(axes[0]) != axis_units(axes[1]):
            steps[0] = steps[1] * self._template.spacing()[0] / self._template.spacing()[1]
        pixels = self._traces.get("drift", np.zeros((len(self._traces["time"]), 2)))
        return self._signal((pixels * steps).T, "Drift", axis_units(axes[1]) or "px")

    @property
    def lag(self) -> tuple[float, float]:
        """The share of each jump by which the probe fell short, in y and in x."""
        y, x = self._traces.get("lag", (0, 0))
        return float(y), float(x)

    @property
    def current(self) -> Any:
        """The beam current over its mean."""
        return self._signal(self._traces.get("current", np.ones(len(self._traces["time"]))), "Current", "")

    @property
    def energy_shift(self) -> Any:
        """How far the spectra lay above their mean energy, in the units of the energy axis."""
        axis = self._template.energy or {"scale": 1.0}
        channels = self._traces.get("energy_shift", np.zeros(len(self._traces["time"])))
        return self._signal(channels * _step(axis), "Energy shift", axis_units(axis) or "channels")

    @property
    def afterglow(self) -> float:
        """The share of each spectrum that was left from the one before."""
        return float(self._traces.get("afterglow", [0])[0])

    def plot(self) -> "Figure":
        """Show the traces against time.

        Returns
        -------
        Figure
        """
        from ..plotting._instrument import instrument_figure

        return instrument_figure(self)

    def _signal(self, values: Array, title: str, units: str) -> Any:
        dwell, time = pixel_time(self._template.source), self._traces["time"]
        axis: Axis = {
            "name": "Time" if dwell else "Visit",
            "units": "s" if dwell else None,
            "navigate": False,
        }
        if (np.diff(time) == 1).all():
            axis |= {"size": len(time), "scale": dwell or 1.0, "offset": time[0] * (dwell or 1.0)}
        else:
            axis |= {"axis": time * (dwell or 1.0)}
        leading = [{"name": "y, x", "size": 2, "navigate": True}] * (values.ndim - 1)
        described = {
            "General": {"title": title},
            "Signal": {"quantity": f"{title} ({units})" if units else title, "units": units},
        }
        return hs.signals.Signal1D(np.array(values), axes=[*leading, axis], metadata=described)

    def _findings(self) -> list[tuple[str, str]]:
        drift, shift = self.drift, self.energy_shift
        sizes = {
            "drift": f"{np.hypot(*np.ptp(drift.data, axis=1)):.2g} {drift.metadata.Signal.units}",
            "lag": f"{100 * max(self.lag, key=abs):.2g} %",
            "current": f"{100 * np.ptp(self.current.data):.2g} %",
            "energy_shift": f"{np.ptp(shift.data):.2g} {shift.metadata.Signal.units}",
            "afterglow": f"{100 * self.afterglow:.2g} %",
        }
        return [(name.replace("_", " "), sizes[name]) for name in self.corrected]

    def _line(self) -> str:
        findings = ", ".join(f"{name} {size}" for name, size in self._findings())
        return (
            " ".join([f"Corrected: {findings}."] * bool(findings) + list(self.notes)) or "No flaw was found."
        )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        heading = "Instrument: corrected, peak to peak" if self.corrected else "Instrument: no correction"
        left_out = [("left out", str(entry)) for entry in self.rejected]
        return heading, self._findings() + left_out + [("note", note) for note in self.notes]

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        drift, shift = self.drift, self.energy_shift
        time, lengths = drift.axes_manager.signal_axes[0], drift.metadata.Signal.units
        header = [
            "Time (s)" if time.name == "Time" else "Visit",
            f"Drift in y ({lengths})",
            f"Drift in x ({lengths})",
        ]
        header += ["Current", shift.metadata.Signal.quantity]
        return header, np.column_stack([time.axis, *drift.data, self.current.data, shift.data]).tolist()


def _step(axis: Axis) -> float:
    if "scale" in axis:
        return float(axis["scale"])
    values = axis_values(axis)
    return float((values[-1] - values[0]) / max(len(values) - 1, 1))
