"""The axes and metadata of a measured field, and the HyperSpy signals that results are built on them."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import hyperspy.api as hs
import numpy as np
from hyperspy.axes import create_axis
from hyperspy.io import dict2signal

from .._utils.types import Array
from .._utils.units import ELECTRONVOLTS, NANOMETRES, energy_unit, length_unit
from .._utils.warnings import ReconstructionWarning, warn
from . import cubes, sampling

#: HyperSpy's dictionary of an axis. An even one has "size", "scale" and "offset"; others may have "axis".
Axis = dict[str, Any]

PARTIAL = "PartialEELS"
EELS_TYPES = ("", "EELS", "TEM EELS", PARTIAL)  # the signal types of spectra that may be energy losses

#: Where HyperSpy's metadata keep the microscope's settings, by their keywords in `Fit.elements`.
PARAMETERS = {
    "beam_energy": "Acquisition_instrument.TEM.beam_energy",
    "convergence_angle": "Acquisition_instrument.TEM.convergence_angle",
    "collection_angle": "Acquisition_instrument.TEM.Detector.EELS.collection_angle",
}

_LARGEST_ASPECT = 1e3  # of a pixel; past it, one of the two axes can be no length
_SQUARE_WITHIN = 1e-3  # a smaller difference between a pixel's sides is the rounding of its calibration
# These decide only how a spectrum is plotted. A peak this near 0 eV is the zero loss. It, or else the start
# of a steep background, gets a logarithmic axis if it is so many times the median of the spectrum.
_ZERO_LOSS_WITHIN = 5.0
_LOG_AXIS_FOR_ZERO_LOSS = 10
_LOG_AXIS_FOR_BACKGROUND = 300

# The nodes of the metadata that describe a signal's own values, and so no result made from them.
_RECORDS = ("_HyperSpy", "Reconstruction", "Unmixing", "Batch", "Fit", "Map")


@dataclass(frozen=True)
class SignalCalibration:
    """All that a result needs of its input besides the counts."""

    source: Any  # the signal whose metadata results keep
    axes: list[Axis]  # of the grid, in array order
    energy: Axis | None  # None for one image, which is a cube of one channel

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of the scan: (ny, nx), or (n,) for a line."""
        return tuple(len(axis_values(axis)) for axis in self.axes)

    @property
    def plane(self) -> tuple[int, ...]:
        """The grid as (ny, nx), for a line scan too."""
        return (1, *self.grid)[-2:]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the cube, with the channels last."""
        return (*self.grid, len(self.energies))

    @property
    def energies(self) -> Array:
        """The position of each channel, in the unit of its axis."""
        return np.zeros(1) if self.energy is None else axis_values(self.energy)

    @property
    def electronvolts(self) -> float:
        """The eV in one unit of the energy axis; 1 if that unit is no energy."""
        return ELECTRONVOLTS.get(axis_units(self.energy or {}), 1.0)

    @property
    def energy_losses(self) -> Array | None:
        """The energies in eV if these may be EELS spectra, and None for others, where 0 is no zero loss."""
        if self.energy is None or self.full_type not in EELS_TYPES:
            return None
        return self.energies * self.electronvolts

    @property
    def is_eels(self) -> bool:
        """Whether the signal type or the unit says that these are EELS spectra."""
        is_stated = bool(self.full_type) or axis_units(self.energy or {}) == "eV"
        return is_stated and self.energy_losses is not None

    @property
    def full_type(self) -> str:
        """The signal type that these data have once their gaps are filled."""
        signal_type = self.source.metadata.get_item("Signal.signal_type", "")
        return "EELS" if signal_type == PARTIAL else signal_type

    def with_energies_moved(self, electronvolts: float) -> "SignalCalibration":
        """Return the calibration with so many eV added to each energy."""
        assert self.energy is not None
        shift = electronvolts / self.electronvolts
        if "scale" in self.energy:
            return replace(self, energy=self.energy | {"offset": self.energy["offset"] + shift})
        return replace(self, energy=_labels_of(self.energy) | {"axis": self.energies + shift})

    def within(self, channels: slice) -> "SignalCalibration":
        """Return the calibration of a range of channels."""
        assert self.energy is not None
        energies = self.energies[channels]
        positions: Axis = {"axis": energies}
        if "scale" in self.energy:
            positions = {"size": len(energies), "scale": self.energy["scale"], "offset": energies[0]}
        return replace(self, energy=_labels_of(self.energy) | positions)

    def spacing(self) -> tuple[float, float]:
        """Return the pixel's sides in y and x, in units of the smaller."""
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
            except Exception:  # pint has many errors for units of different kinds, or for none
                aspect = 1.0
        if not 1 / _LARGEST_ASPECT < aspect < _LARGEST_ASPECT or abs(aspect - 1) < _SQUARE_WITHIN:
            return 1.0, 1.0
        return max(aspect, 1.0), max(1 / aspect, 1.0)

    def detached(self) -> "SignalCalibration":
        """Return a copy that holds no data, and that later changes to the source do not reach."""
        source = hs.signals.BaseSignal(np.zeros(1))
        source.metadata.add_dictionary(copy.deepcopy(self._kept_metadata()))
        self._give_vendor_tags(source)
        source.tmp_parameters.add_dictionary(self.source.tmp_parameters.as_dictionary())  # names its file
        return SignalCalibration(source, copy.deepcopy(self.axes), copy.deepcopy(self.energy))

    def signal(
        self, data: Any, navigation: list[Axis], signal_axes: list[Axis], signal_type: str, title: str = ""
    ) -> Any:
        """Build a signal with a copy of the source's metadata. `title` is added to the source's title."""
        metadata = self._kept_metadata()
        metadata["Signal"]["signal_type"] = signal_type
        if len(navigation) != len(self.axes) or len(signal_axes) != 1:
            metadata.pop("Markers", None)  # they are drawn on the spectrum of each pixel
        axes = [axis | {"navigate": True} for axis in navigation]
        axes += [axis | {"navigate": False} for axis in signal_axes]
        content = {"data": data, "axes": copy.deepcopy(axes), "metadata": copy.deepcopy(metadata)}
        result = dict2signal(content, lazy=cubes.is_lazy(data))
        self._give_vendor_tags(result)
        if title:
            result.metadata.General.title = f"{result.metadata.General.title} {title}".strip()
        return result

    def cube_signal(
        self, cube: Any, signal_type: str, leading: tuple[Axis, ...] = (), title: str = ""
    ) -> Any:
        """Build the signal of a cube (*leading, *grid, channels). That of one channel is an image."""
        if self.energy is None:
            return self.signal(cube[..., 0], list(leading), self.axes, signal_type, title)
        return self.signal(cube, [*leading, *self.axes], [self.energy], signal_type, title)

    def map_signal(
        self, maps: Array, title: str, leading: tuple[Axis, ...] = (), quantity: str | None = None
    ) -> Any:
        """Build the signal of an image of the field, or of a stack (*leading, *grid) of them."""
        result = self.signal(maps, list(leading), self.axes, "", title)
        if quantity is not None:
            result.metadata.Signal.quantity = quantity
        return result

    def _kept_metadata(self) -> dict[str, Any]:
        """Return the source's metadata, less what describes its old values."""
        metadata = self.source.metadata.as_dictionary()
        for record in _RECORDS:
            metadata.pop(record, None)
        for name in ("_sig_variance", "variance"):
            metadata["Signal"].get("Noise_properties", {}).pop(name, None)
        for name in sampling.KEYS:
            metadata.get("Sampling", {}).pop(name, None)
        quantity = metadata["Signal"].get("quantity")
        # The reader of .msa files gives "Electrons ()" if they name no unit.
        if isinstance(quantity, str) and quantity.endswith("()"):
            metadata["Signal"]["quantity"] = quantity.removesuffix("()").strip() or "Intensity"
        return metadata

    @cached_property
    def _vendor_tags(self) -> dict[str, Any]:
        return self.source.original_metadata.as_dictionary()

    def _give_vendor_tags(self, signal: Any) -> None:
        """Give a new signal a copy of the source's `original_metadata`.

        A Gatan file has thousands of tags. `add_dictionary` would build their tree at once, for every map of
        a result, whereas the tree's constructor leaves that until one of them is read.
        """
        signal.original_metadata.__init__(copy.deepcopy(self._vendor_tags))


def _labels_of(axis: Axis) -> Axis:
    """Return what an axis keeps when its positions change."""
    return {key: axis.get(key) for key in ("name", "units", "is_binned")}


def axis_dicts(axes: Any) -> list[Axis]:
    """Turn HyperSpy's axes, which it lists from x to y, into dictionaries in array order."""
    return [axis.get_axis_dictionary() for axis in axes[::-1]]


def index_axis(name: str, size: int, **calibration: Any) -> Axis:
    """Return an axis that counts from 0, unless `calibration` gives its scale, offset or units."""
    return {"name": name, "size": size, "scale": 1.0, "offset": 0.0, "units": None, **calibration}


def axis_values(axis: Axis) -> Array:
    """Return the position of each point of an axis, be it even, listed or given by a formula."""
    if "scale" in axis:
        return axis["offset"] + axis["scale"] * np.arange(axis["size"])
    if "axis" in axis:
        return np.asarray(axis["axis"])
    return np.asarray(create_axis(**axis).axis)


def axis_units(axis: Axis) -> str:
    """Return an axis's unit, with that of an energy in its standard spelling. It is empty if undefined."""
    text = axis["units"] if isinstance(axis.get("units"), str) else ""
    return energy_unit(text) or text


def pixel_size(axis: Axis) -> float:
    """Return the step of an axis in nm, or NaN if it is uneven or no length."""
    return (axis.get("scale") or np.nan) * NANOMETRES.get(length_unit(axis_units(axis)) or "", np.nan)


def needs_log_axis(template: SignalCalibration, spectrum: Array) -> bool:
    """Whether a zero-loss peak, or a steep background, would flatten all else on a linear axis."""
    losses = template.energy_losses
    if losses is None:
        return False
    median = np.median(np.abs(spectrum))
    if losses.min() < 0 and abs(losses[np.argmax(spectrum)]) < _ZERO_LOSS_WITHIN:
        return bool(spectrum.max() > _LOG_AXIS_FOR_ZERO_LOSS * median)
    return bool(median > 0 and spectrum.max() > _LOG_AXIS_FOR_BACKGROUND * median)
