"""The calibration and metadata of a field, and the signals that are built on them."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import hyperspy.api as hs
import numpy as np
from hyperspy.axes import create_axis
from hyperspy.io import dict2signal

from .._utils.types import Array
from .._utils.units import ELECTRONVOLTS, NANOMETRES, energy_unit, length_unit
from .._utils.warnings import ReconstructionWarning, warn
from . import cubes, sampling

Axis = dict[str, Any]

PARTIAL = "PartialEELS"
EELS_TYPES = ("", "EELS", "TEM EELS", PARTIAL)  # of signals that may be energy losses

_MOST_ASPECT = 1e3  # past it, one of the axes is not a length
_ZERO_LOSS_WITHIN = 5.0  # eV
_SQUARE_WITHIN = 1e-3  # rounding in a calibration

#: Where HyperSpy's metadata keep the microscope's settings, by their keywords in `Fit.elements`.
PARAMETERS = {
    "beam_energy": "Acquisition_instrument.TEM.beam_energy",
    "convergence_angle": "Acquisition_instrument.TEM.convergence_angle",
    "collection_angle": "Acquisition_instrument.TEM.Detector.EELS.collection_angle",
}


@dataclass(frozen=True)
class SignalCalibration:
    source: Any  # the signal whose metadata results keep
    axes: list[Axis]  # of the grid, in array order
    energy: Axis | None  # None for one image, which is a cube of one channel

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(len(axis_values(axis)) for axis in self.axes)

    @property
    def plane(self) -> tuple[int, ...]:
        """The grid as (ny, nx), for a line scan too."""
        return (1, *self.grid)[-2:]

    @property
    def energies(self) -> Array:
        return np.zeros(1) if self.energy is None else axis_values(self.energy)

    @property
    def electronvolts(self) -> float:
        """In the unit of the energy axis; 1 if that is no energy."""
        return ELECTRONVOLTS.get(axis_units(self.energy or {}), 1.0)

    @property
    def energy_losses(self) -> Array | None:
        """The energies in eV, if these may be EELS spectra. Otherwise 0 is no zero-loss peak."""
        if self.energy is None or self.full_type not in EELS_TYPES:
            return None
        return self.energies * self.electronvolts

    @property
    def is_eels(self) -> bool:
        """Whether the type or the unit says so."""
        known = bool(self.full_type) or axis_units(self.energy or {}) == "eV"
        return known and self.energy_losses is not None

    def with_energies_moved(self, electronvolts: float) -> "SignalCalibration":
        assert self.energy is not None
        step = electronvolts / self.electronvolts
        if "scale" in self.energy:
            return replace(self, energy=self.energy | {"offset": self.energy["offset"] + step})
        kept = {key: self.energy.get(key) for key in ("name", "units", "is_binned")}
        return replace(self, energy=kept | {"axis": self.energies + step})

    def within(self, channels: slice) -> "SignalCalibration":
        energy, energies = self.energy, self.energies[channels]
        assert energy is not None
        axis = {key: energy.get(key) for key in ("name", "units", "is_binned")}
        if "scale" not in energy:
            return replace(self, energy=axis | {"axis": energies})
        return replace(
            self, energy=axis | {"size": len(energies), "scale": energy["scale"], "offset": energies[0]}
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.grid, len(self.energies))

    @property
    def full_type(self) -> str:
        """The signal type of these data without gaps."""
        kind = self.source.metadata.get_item("Signal.signal_type", "")
        return "EELS" if kind == PARTIAL else kind

    def detached(self) -> "SignalCalibration":
        """A copy that holds no data, and that later changes to the source do not reach."""
        source = hs.signals.BaseSignal(np.zeros(1))
        source.metadata.add_dictionary(copy.deepcopy(self._kept_metadata()))
        source.original_metadata.add_dictionary(copy.deepcopy(self.source.original_metadata.as_dictionary()))
        source.tmp_parameters.add_dictionary(self.source.tmp_parameters.as_dictionary())  # its file
        return SignalCalibration(source, copy.deepcopy(self.axes), copy.deepcopy(self.energy))

    def _kept_metadata(self) -> dict[str, Any]:
        """The source's, less what described its old data."""
        metadata = self.source.metadata.as_dictionary()
        for record in ("_HyperSpy", "Reconstruction", "Unmixing", "Batch", "Fit", "Map"):
            metadata.pop(record, None)
        for name in ("_sig_variance", "variance"):
            metadata["Signal"].get("Noise_properties", {}).pop(name, None)
        for name in sampling.KEYS:
            metadata.get("Sampling", {}).pop(name, None)
        return metadata

    def spacing(self) -> tuple[float, float]:
        """The pixel's sides in y and x, the smaller being 1."""
        if any("scale" not in axis for axis in self.axes):
            warn(
                "The scan positions are not evenly spaced, but are treated as if they were.",
                ReconstructionWarning,
            )
            return 1.0, 1.0
        if len(self.axes) == 1 or min(self.grid) == 1:
            return 1.0, 1.0
        y, x = self.axes
        aspect = abs(y["scale"] / x["scale"]) if x["scale"] else 1.0
        if y["units"] != x["units"]:
            try:
                aspect *= hs._ureg(y["units"]).to(x["units"]).magnitude
            except Exception:  # units of different kinds, or none
                aspect = 1.0
        if not 1 / _MOST_ASPECT < aspect < _MOST_ASPECT or abs(aspect - 1) < _SQUARE_WITHIN:
            return 1.0, 1.0
        return max(aspect, 1.0), max(1 / aspect, 1.0)

    def signal(
        self, data: Any, navigation: list[Axis], signal_axes: list[Axis], signal_type: str, title: str = ""
    ) -> Any:
        """A new signal with the source's metadata. `title` is a suffix."""
        metadata = self._kept_metadata()
        metadata["Signal"]["signal_type"] = signal_type
        if len(navigation) != len(self.axes) or len(signal_axes) != 1:
            metadata.pop("Markers", None)
        axes = [{**axis, "navigate": True} for axis in navigation] + [
            {**axis, "navigate": False} for axis in signal_axes
        ]
        result = dict2signal(
            {
                "data": data,
                "axes": copy.deepcopy(axes),
                "metadata": copy.deepcopy(metadata),
                "original_metadata": copy.deepcopy(self.source.original_metadata.as_dictionary()),
            },
            lazy=cubes.is_lazy(data),
        )
        if title:
            result.metadata.General.title = f"{result.metadata.General.title} {title}".strip()
        return result

    def cube_signal(
        self, cube: Any, signal_type: str, leading: tuple[Axis, ...] = (), title: str = ""
    ) -> Any:
        if self.energy is None:
            return self.signal(cube[..., 0], list(leading), self.axes, signal_type, title)
        return self.signal(cube, [*leading, *self.axes], [self.energy], signal_type, title)

    def map_signal(
        self, maps: Array, title: str, leading: tuple[Axis, ...] = (), quantity: str | None = None
    ) -> Any:
        """An image of the field, or a stack of them."""
        result = self.signal(maps, list(leading), self.axes, "", title)
        if quantity is not None:
            result.metadata.Signal.quantity = quantity
        return result


def axis_dicts(axes: Any) -> list[Axis]:
    """HyperSpy's axes, which it lists from x to y, as dictionaries in array order."""
    return [axis.get_axis_dictionary() for axis in axes[::-1]]


def index_axis(name: str, size: int, **calibration: Any) -> Axis:
    return {"name": name, "size": size, "scale": 1.0, "offset": 0.0, "units": None, **calibration}


def axis_values(axis: Axis) -> Array:
    if "scale" in axis:
        return axis["offset"] + axis["scale"] * np.arange(axis["size"])
    if "axis" in axis:
        return np.asarray(axis["axis"])
    return np.asarray(create_axis(**axis).axis)


def axis_units(axis: Axis) -> str:
    text = axis["units"] if isinstance(axis.get("units"), str) else ""
    return energy_unit(text) or text


def needs_log_axis(template: SignalCalibration, spectrum: Array) -> bool:
    """Whether a zero-loss peak, or a steep background, would flatten everything else."""
    usual, losses = np.median(np.abs(spectrum)), template.energy_losses
    at_zero = losses is not None and losses.min() < 0 and abs(losses[np.argmax(spectrum)]) < _ZERO_LOSS_WITHIN
    return bool(
        spectrum.max() > 10 * usual if at_zero else losses is not None and spectrum.max() > 300 * usual > 0
    )


def pixel_size(axis: Axis) -> float:
    """In nm; NaN if it is not known."""
    return (axis.get("scale") or np.nan) * NANOMETRES.get(length_unit(axis_units(axis)) or "", np.nan)
