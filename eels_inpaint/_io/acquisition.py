"""What every fit starts from: a cube, with where and in what order its spectra were measured."""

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
from .cubes import AnyArray
from .layouts import visit_lists
from .layouts.visit_lists import VisitList
from .scratch import ScratchSpectra
from .signal_calibration import PARTIAL, SignalCalibration, axis_dicts


@dataclass(frozen=True)
class Acquisition(SignalCalibration):
    """Spectra on their grid. Outside the mask, the cube may hold anything."""

    cube: AnyArray  # (ny, nx, channels), or (n, channels) for a line
    mask: Array  # of the grid's shape; True where measured
    order: Array | None  # of the grid's shape; each measured pixel's rank in the scan
    timed: bool = True  # whether `order` is that in which the spectra were measured
    #: The single visits, where the cube holds only their means or lacks their exact positions.
    visit_list: VisitList | None = None
    survey: Survey | None = None  # what a pass over the cube has shown of each pixel, if one was made

    @classmethod
    def of(cls, signal: Any, mask: Array, order: Array | None = None) -> "Acquisition":
        """Wrap a map of spectra or one image, with no checks. `layouts.ingest.acquire` makes those."""
        manager = signal.axes_manager
        if manager.signal_dimension == 2:
            return cls(signal, axis_dicts(manager.signal_axes), None, signal.data[..., None], mask, order)
        axes = axis_dicts(manager.navigation_axes)
        (energy,) = axis_dicts(manager.signal_axes)
        return cls(signal, axes, energy, sampling.cube_of(signal), mask, order, sampling.is_timed(signal))

    @property
    def grid_mask(self) -> Array:
        """The mask as solvers take it: a line scan is a grid of one row."""
        return np.atleast_2d(self.mask)

    @property
    def lazy(self) -> bool:
        return cubes.is_lazy(self.cube)

    # One spectrum for each measured pixel

    def spectra(self, mask: Array | None = None) -> Spectra:
        """Return the spectra of the measured pixels, or of those in `mask`, in raster order."""
        return cubes.spectra_of(self.cube, self.mask if mask is None else mask.reshape(self.mask.shape))

    def listed(self) -> AnyArray:
        """Return a floating-point copy (measured pixels, channels) of the spectra, in raster order."""
        count = int(self.mask.sum())
        identity = sparse.eye_array(count, format="csr")
        return cubes.mix(self.cube, self.mask, identity, (count,), lazy=self.lazy)

    def channel_sum(self, channels: slice) -> Array:
        """Return the map of a sum over channels, which is NaN in the gaps."""
        total = cubes.computed(self.cube[..., channels].sum(axis=-1, dtype=np.float64))
        return np.where(self.mask, total, np.nan)

    def spectrum_at(self, pixel: tuple[Any, ...]) -> Array:
        return cubes.computed(self.cube[pixel])

    # One spectrum for each visit

    def measurements(self, *, once: bool = False) -> Spectra:
        """Return the spectrum of every visit. Lazy ones get a scratch copy, unless they are read `once`."""
        if self.visit_list is None:
            data = self.cube
            spectra = self.spectra()
        else:
            data = self.visit_list.spectra
            spectra = cubes.spectra_of(data, np.ones(len(data), bool))
        if once or not cubes.is_lazy(data):
            return spectra
        return ScratchSpectra(spectra, data.dtype, whole=None if self.visit_list is None else data)

    def scan_path(self) -> ScanPath:
        """Return where and when each of `measurements()` was made."""
        if self.visit_list is not None:
            return replace(self.visit_list.scan_path, spacing=self.spacing())
        time = self.order[self.mask] if self.order is not None and self.timed else None
        positions = np.argwhere(self.grid_mask).astype(float)
        return ScanPath(self.grid_mask.shape, positions, time, None, self.spacing(), not self.timed)

    def totals(self) -> Array:
        """Return the counts of each of `measurements()`; NaN without a survey, or with a NaN channel."""
        scan_path = self.scan_path()
        if self.survey is None:
            return np.full(len(scan_path), np.nan)
        return self.survey.total.ravel()[scan_path.pixels]

    def as_list(self) -> VisitList:
        """Return all visits. Where it can, it keeps their type, so that small integers take little room."""
        if self.visit_list is not None:
            return self.visit_list
        if not self.lazy:
            spectra = self.cube[self.mask]
        elif self.mask.all() and set(self.cube.numblocks[1:]) == {1}:  # chunks of whole rows flatten freely
            spectra = self.cube.reshape(-1, self.cube.shape[-1])
        else:
            spectra = self.listed()
        return VisitList(spectra, self.scan_path())

    def holding(self, visits: VisitList) -> "Acquisition":
        """Return the acquisition of these visits to the same grid."""
        scan_path = visits.scan_path
        visit_counts = visits.counts()
        order = None
        if scan_path.time is not None:
            order = Scan(self.grid, scan_path.pixels[np.argsort(scan_path.time, kind="stable")]).order
        is_between_pixels = (scan_path.positions % 1).any()
        cube_holds_all = visit_counts.max() <= 1 and scan_path.passes is None and not is_between_pixels
        return replace(
            self,
            cube=visits.means(self.grid),
            mask=(visit_counts > 0).reshape(self.grid),
            order=order,
            timed=True,
            visit_list=None if cube_holds_all else visits,
        )

    def with_stored_visits(self) -> "Acquisition":
        """Add the list of visits from the source's metadata. If that is stale, the times are lost too."""
        visits = visit_lists.read_verified(self.source, self, self.cube, self.mask)
        is_lost = visits is None and visit_lists.KEY in self.source.metadata
        return replace(self, visit_list=visits, timed=self.timed and not is_lost)

    def as_partial(self) -> Any:
        """Return a `PartialEELSSpectrum` with NaN gaps, whose metadata hold all that this knows."""
        result = self.cube_signal(cubes.with_nan_gaps(self.cube, self.mask), PARTIAL)
        sampling.write(result, self.mask, self.order, timed=self.timed)
        if self.visit_list is not None:
            visit_lists.store(result, self.visit_list, self)
        # Only where it came from is kept. With `filename`, a bare `save()` would overwrite the input.
        file_names = self.source.tmp_parameters.as_dictionary()
        result.tmp_parameters.add_dictionary(
            {key: value for key, value in file_names.items() if key.startswith("original_")}
        )
        if self.lazy:
            result._gaps_seen = (result.data.name, ~self.mask)  # spares it a pass over the file
        return result
