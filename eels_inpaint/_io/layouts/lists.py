"""Spectra that are stored as a list in visiting order, and how such a list is told from a map."""

from dataclasses import replace

import numpy as np

from ..._reconstruction.instrument.scan_path import ScanPath
from ..._utils.limits import require_memory
from ..._utils.types import Array
from ..._utils.warnings import SamplingWarning, warn
from ...scans import Scan
from ...scans._gap_check import Survey, reconcile
from ...scans._readers import Positions
from ...scans._scan import grid_shape
from .. import cubes
from ..acquisition import Acquisition
from ..sampling_spec import SamplingSpec
from ..signal_calibration import index_axis
from .visit_lists import VisitList

_CLEARLY_SMOOTHER = 0.6  # two scrambled images never differ this much in roughness


def is_in_scan_order(grid: tuple[int, ...], positions: Positions, where: SamplingSpec) -> bool:
    if where.in_scan_order is not None or len(grid) == 2:
        return bool(where.in_scan_order)
    stated = positions.shape if where.shape is None else grid_shape(where.shape)
    if stated is not None:
        return (1, *stated)[-2:] != (1, *grid)
    values = positions.pixels
    return (
        bool(values[:, 1].any() or values.max() >= grid[0])
        if values.ndim == 2
        else len(values) == grid[0] <= values.max()
    )


def refuse_folded_list(scan: Scan, survey: Survey) -> None:
    """Some software writes spectra row by row in the order taken, in an array of the grid's shape."""
    count = min(len(scan), survey.total.size)
    stored = np.where(survey.blank, np.nan, survey.total)
    if count < 50 or stored.ndim < 2 or (~survey.blank.ravel()[count:]).any():
        return
    placed = np.full(stored.shape, np.nan)
    placed.flat[scan.path[:count]] = stored.ravel()[:count]

    def roughness(image: Array) -> float:
        steps = np.abs(np.concatenate([np.diff(image, axis=axis).ravel() for axis in (0, 1)]))
        return float(np.nanmean(steps)) if np.isfinite(steps).sum() > 20 else np.nan

    if roughness(placed) < _CLEARLY_SMOOTHER * roughness(stored):
        raise ValueError(
            "The spectra seem to be stored in visiting order: they make a smooth image only when placed "
            "along the scan. Pass `in_scan_order=True`, or False if they are on the grid after all."
        )


def from_list(acquisition: Acquisition, positions: Positions, where: SamplingSpec) -> Acquisition:
    """Place spectra that are stored in visiting order, and keep repeated visits beside their means."""
    stored, survey = acquisition.cube.shape[:-1], cubes.survey(acquisition.cube)
    # A list that is folded into a grid ends in empty places.
    recorded = np.flatnonzero(~survey.blank).max(initial=-1) + 1
    positions = positions.for_spectra(
        stored[0] if len(stored) == 1 and stored[0] <= len(positions.values) else recorded
    )
    visits = len(positions.values)
    shape = (
        where.shape if where.shape is not None else positions.shape or (stored if len(stored) == 2 else None)
    )
    corner = np.zeros(2, int)
    if (
        shape is None
        and where.origin is None
        and positions.values.ndim == 2
        and positions.pixels.min(axis=0).any()
    ):
        corner = positions.pixels.min(axis=0)
        positions = positions.shifted(tuple(corner))
        warn(
            f"The scan starts at x={corner[0]}, y={corner[1]}, so the map was cut to the scanned area.",
            SamplingWarning,
            remedy="Give `shape` to keep the whole grid.",
            option="shape",
        )
    scan = positions.on_grid(shape)

    count = int(np.prod(stored))
    if not survey.blank.ravel()[visits:].all():
        raise ValueError(
            f"There are {count} spectra, but {positions.name} has only {visits} positions. Check that they "
            "belong together."
        )
    if count < visits and where.ratio is None:
        warn(
            f"There are {count} spectra for {visits} positions: the scan seems to have been aborted, and "
            "its first part was used.",
            SamplingWarning,
        )
    used = min(count, visits)
    listed = (np.arange(count) < used).reshape(stored)
    listed = reconcile(listed, None, survey).ravel()
    time = np.flatnonzero(listed[:used])
    scan = scan._select(time)
    kept = scan if where.ratio is None else scan.truncated(where.ratio)
    listed[time[len(kept) :]] = False

    size, channels = kept.mask.size, acquisition.cube.shape[-1]
    if not acquisition.lazy:
        require_memory(
            2.0 * size * channels * cubes.float_type(acquisition.cube).itemsize,
            f"A map of shape {scan.shape}",
            "Load it with `lazy=True`, or check the scan's coordinates.",
        )
    spectra = replace(acquisition, mask=listed.reshape(stored)).listed()
    axes = acquisition.axes
    if stored != scan.shape:
        named = zip("yx"[-len(scan.shape) :], scan.shape, corner[::-1], strict=False)
        axes = [index_axis(name, length, offset=float(start)) for name, length, start in named]
    placed = ScanPath(
        np.atleast_2d(kept.mask).shape, kept.coordinates[:, ::-1].astype(float), time[: len(kept)]
    )
    return replace(acquisition, axes=axes).holding(VisitList(spectra, placed))
