"""A cube with its mask."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._reconstruction.instrument.scan_path import ScanPath
from .._reconstruction.subspace.spectra import Spectra
from .._utils.types import Array
from ..scans import Scan
from ..scans._gap_check import Survey
from . import cubes, sampling
from .layouts import visit_lists
from .layouts.visit_lists import VisitList
from .scratch import ScratchSpectra
from .signal_calibration import PARTIAL, SignalCalibration, axis_dicts


@dataclass(frozen=True)
class Acquisition(SignalCalibration):
    """Spectra on their grid. Outside the mask, the cube may hold anything."""

    cube: Any  # (ny, nx, channels) or (n, channels)
    mask: Array
    order: Array | None
    timed: bool = True  # whether `order` is that in which the spectra were measured
    #: The single visits, where the cube holds their means or lacks their positions.
    visit_list: VisitList | None = None
    survey: Survey | None = None  # what a pass over the cube has shown of each pixel, if one was made

    @classmethod
    def of(cls, signal: Any, mask: Array, order: Array | None = None) -> "Acquisition":
        manager = signal.axes_manager
        if manager.signal_dimension == 2:
            return cls(signal, axis_dicts(manager.signal_axes), None, signal.data[..., None], mask, order)
        axes, energy = axis_dicts(manager.navigation_axes), axis_dicts(manager.signal_axes)[0]
        return cls(signal, axes, energy, sampling.cube_of(signal), mask, order, sampling.is_timed(signal))

    @property
    def grid_mask(self) -> Array:
        """The mask as solvers take it: a line scan is a grid of one row."""
        return np.atleast_2d(self.mask)

    @property
    def lazy(self) -> bool:
        return cubes.is_lazy(self.cube)

    def spectra(self, mask: Array | None = None) -> Spectra:
        return cubes.spectra_of(self.cube, self.mask if mask is None else mask.reshape(self.mask.shape))

    def with_stored_visits(self) -> "Acquisition":
        listed = visit_lists.verified_list(self.source, self, self.cube, self.mask)
        lost = listed is None and "Sampling.Visits" in self.source.metadata
        return replace(self, visit_list=listed, timed=self.timed and not lost)

    def scan_path(self) -> ScanPath:
        """Where and when each of `measurements()` was made."""
        if self.visit_list is not None:
            return replace(self.visit_list.scan_path, spacing=self.spacing())
        time = self.order[self.mask] if self.order is not None and self.timed else None
        positions = np.argwhere(self.grid_mask).astype(float)
        return ScanPath(self.grid_mask.shape, positions, time, None, self.spacing(), not self.timed)

    def measurements(self, *, once: bool = False) -> Spectra:
        """The spectrum of every visit, for several passes or to be read `once`."""
        cube, mask = self.cube, self.mask
        if self.visit_list is not None:
            cube, mask = self.visit_list.spectra, np.ones(len(self.visit_list.scan_path), bool)
        spectra = cubes.spectra_of(cube, mask)
        if once or not cubes.is_lazy(cube):
            return spectra
        return ScratchSpectra(spectra, cube.dtype, None if self.visit_list is None else cube)

    def as_list(self) -> VisitList:
        """Counts stay small integers."""
        if self.visit_list is not None:
            return self.visit_list
        if not self.lazy:
            return VisitList(self.cube[self.mask], self.scan_path())
        whole = self.mask.all() and self.cube.numblocks[1:] == (1,) * (self.cube.ndim - 1)
        return VisitList(
            self.cube.reshape(-1, self.cube.shape[-1]) if whole else self.listed(), self.scan_path()
        )

    def totals(self) -> Array:
        """The counts of each of `measurements()`. NaN if the cube was not surveyed, or has NaN channels."""
        scan_path = self.scan_path()
        if self.survey is None:
            return np.full(len(scan_path), np.nan)
        return self.survey.total.ravel()[scan_path.pixels]

    def holding(self, listed: VisitList) -> "Acquisition":
        """The acquisition of these visits to the same grid."""
        scan_path, counts = listed.scan_path, listed.counts()
        order = (
            None
            if scan_path.time is None
            else Scan(self.grid, scan_path.pixels[np.argsort(scan_path.time, kind="stable")]).order
        )
        plain = counts.max() <= 1 and scan_path.passes is None and not (scan_path.positions % 1).any()
        return replace(
            self,
            cube=listed.means(self.grid),
            mask=(counts > 0).reshape(self.grid),
            order=order,
            timed=True,
            visit_list=None if plain else listed,
        )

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
        sampling.write(result, self.mask, self.order, timed=self.timed)
        if self.visit_list is not None:
            visit_lists.store(result, self.visit_list, self)
        # Only where it came from. With `filename`, a bare `save()` would overwrite the input.
        known = self.source.tmp_parameters.as_dictionary()
        result.tmp_parameters.add_dictionary(
            {key: value for key, value in known.items() if key.startswith("original_")}
        )
        if self.lazy:
            result._gaps_seen = (result.data.name, ~self.mask)
        return result
