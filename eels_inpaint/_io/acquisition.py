"""A cube with its mask, and the signals that are built from it."""

import copy
from dataclasses import dataclass
from typing import Any

import hyperspy.api as hs
import numpy as np
from hyperspy.io import dict2signal

from .._subspace.spectra import Spectra
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, warn
from . import cubes, sampling

Axis = dict[str, Any]

PARTIAL = "PartialEELS"


@dataclass(frozen=True)
class Acquisition:
    """Spectra on their grid. Outside the mask, the cube may hold anything."""

    source: Any  # the signal whose metadata results keep
    cube: Any  # (ny, nx, channels) or (n, channels)
    mask: Array
    order: Array | None
    axes: list[Axis]  # of the grid, in array order
    energy: Axis | None  # None for one image, which is a cube of one channel

    @classmethod
    def of(cls, signal: Any, mask: Array, order: Array | None = None) -> "Acquisition":
        manager = signal.axes_manager
        if manager.signal_dimension == 2:
            return cls(signal, signal.data[..., None], mask, order, axis_dicts(manager.signal_axes), None)
        return cls(
            signal,
            sampling.cube_of(signal),
            mask,
            order,
            axis_dicts(manager.navigation_axes),
            axis_dicts(manager.signal_axes)[0],
        )

    @property
    def grid_mask(self) -> Array:
        """The mask as solvers take it: a line scan is a grid of one row."""
        return np.atleast_2d(self.mask)

    @property
    def lazy(self) -> bool:
        return cubes.is_lazy(self.cube)

    @property
    def full_type(self) -> str:
        """The signal type of these data without gaps."""
        kind = self.source.metadata.get_item("Signal.signal_type", "")
        return "EELS" if kind == PARTIAL else kind

    def spectra(self, mask: Array | None = None) -> Spectra:
        return cubes.spectra_of(self.cube, self.mask if mask is None else mask.reshape(self.mask.shape))

    def spacing(self) -> tuple[float, float]:
        """The pixel's sides in y and x, the smaller being 1."""
        if any("scale" not in axis for axis in self.axes):
            warn(
                "The scan positions are not evenly spaced, but are treated as if they were.",
                ReconstructionWarning,
            )
            return 1.0, 1.0
        if len(self.axes) == 1 or min(self.mask.shape) == 1:
            return 1.0, 1.0
        y, x = self.axes
        aspect = abs(y["scale"] / x["scale"]) if x["scale"] else 1.0
        if y["units"] != x["units"]:
            try:
                aspect *= hs._ureg(y["units"]).to(x["units"]).magnitude
            except Exception:  # units of different kinds, or none
                aspect = 1.0
        if not 1e-3 < aspect < 1e3 or abs(aspect - 1) < 1e-3:
            return 1.0, 1.0
        return max(aspect, 1.0), max(1 / aspect, 1.0)

    def signal(
        self, data: Any, navigation: list[Axis], signal_axes: list[Axis], signal_type: str, title: str = ""
    ) -> Any:
        """A new signal with the source's metadata, less what described its old data. `title` is a suffix."""
        metadata = self.source.metadata.as_dictionary()
        metadata.pop("_HyperSpy", None)
        for record in ("Reconstruction", "Unmixing", "Batch"):
            metadata.pop(record, None)
        metadata["Signal"].get("Noise_properties", {}).pop("_sig_variance", None)
        metadata["Signal"].get("Noise_properties", {}).pop("variance", None)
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
        sampling.forget(result)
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

    def as_partial(self) -> Any:
        result = self.cube_signal(cubes.with_nan_gaps(self.cube, self.mask), PARTIAL)
        sampling.write(result, self.mask, self.order)
        # Only where it came from. With `filename`, a bare `save()` would overwrite the input.
        known = self.source.tmp_parameters.as_dictionary()
        result.tmp_parameters.add_dictionary(
            {key: value for key, value in known.items() if key.startswith("original_")}
        )
        if self.lazy:
            result._gaps_seen = (result.data.name, ~self.mask)
        return result


def axis_dicts(axes: Any) -> list[Axis]:
    """HyperSpy's axes, which it lists from x to y, as dictionaries in array order."""
    return [axis.get_axis_dictionary() for axis in axes[::-1]]


def index_axis(name: str, size: int, **calibration: Any) -> Axis:
    return {"name": name, "size": size, "scale": 1.0, "offset": 0.0, "units": None, **calibration}
