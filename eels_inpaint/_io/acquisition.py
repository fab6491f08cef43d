"""A cube with its mask."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._subspace.spectra import Spectra
from .._support.types import Array
from . import cubes, sampling
from .template import PARTIAL, Template, axis_dicts


@dataclass(frozen=True)
class Acquisition(Template):
    """Spectra on their grid. Outside the mask, the cube may hold anything."""

    cube: Any  # (ny, nx, channels) or (n, channels)
    mask: Array
    order: Array | None

    @classmethod
    def of(cls, signal: Any, mask: Array, order: Array | None = None) -> "Acquisition":
        manager = signal.axes_manager
        if manager.signal_dimension == 2:
            return cls(signal, axis_dicts(manager.signal_axes), None, signal.data[..., None], mask, order)
        axes, energy = axis_dicts(manager.navigation_axes), axis_dicts(manager.signal_axes)[0]
        return cls(signal, axes, energy, sampling.cube_of(signal), mask, order)

    @property
    def grid_mask(self) -> Array:
        """The mask as solvers take it: a line scan is a grid of one row."""
        return np.atleast_2d(self.mask)

    @property
    def lazy(self) -> bool:
        return cubes.is_lazy(self.cube)

    def spectra(self, mask: Array | None = None) -> Spectra:
        return cubes.spectra_of(self.cube, self.mask if mask is None else mask.reshape(self.mask.shape))

    def listed(self) -> Any:
        """A copy of the measured spectra as a plain list, in raster order."""
        count = int(self.mask.sum())
        return cubes.mix(
            self.cube, self.mask, sparse.eye_array(count, format="csr"), (count,), lazy=self.lazy
        )

    def channel_sum(self, channels: slice) -> Array:
        """A map, which is NaN in the gaps."""
        return np.where(
            self.mask, cubes.computed(self.cube[..., channels].sum(axis=-1, dtype=np.float64)), np.nan
        )

    def spectrum_at(self, pixel: tuple[Any, ...]) -> Array:
        return cubes.computed(self.cube[pixel])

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
