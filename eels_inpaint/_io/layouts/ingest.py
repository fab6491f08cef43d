"""From a signal, and whatever says where it was measured, to an `Acquisition`."""

from dataclasses import replace
from functools import partial
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..._reconstruction.instrument.scan_path import ScanPath
from ..._utils.limits import require_channels, require_grid
from ..._utils.types import Array
from ..._utils.warnings import SamplingWarning, warn
from ...scans import Scan
from ...scans._gap_check import (
    Survey,
    are_empty_by_chance,
    as_measured,
    infer_mask,
    is_full_with_vacuum,
    reconcile,
    warn_of_dark_gaps,
)
from ...scans._readers import Positions
from ...scans._scan import grid_shape, pixel_count
from .. import cubes, sampling
from ..acquisition import Acquisition
from ..readers.files import with_energy_last
from ..readers.vendors import with_velox_settings
from ..sampling_spec import SamplingSpec
from ..signal_calibration import EELS_TYPES, SignalCalibration, axis_dicts, index_axis
from .lists import from_list, is_in_scan_order, refuse_folded_list
from .passes import from_passes
from .visit_lists import VisitList


def acquire(
    signal: Any, where: SamplingSpec, *, image: bool = False, expect_full: bool = False
) -> Acquisition:
    """With `image`, one 2-D image is accepted too. With `expect_full`, solid areas of zeros are vacuum."""
    one = partial(_acquire_one, image=image, expect_full=expect_full)
    if isinstance(signal, hs.signals.BaseSignal):
        signal = with_velox_settings(with_energy_last(signal) if where.energy_axis is None else signal)
        if signal.data.ndim == signal.axes_manager.signal_dimension == 1:
            signal = _as_one_pixel(signal)
        if passes := where.for_passes(signal):
            return from_passes(signal, passes.each, one, declared=passes.declared)
    return one(signal, where)


def _as_one_pixel(spectrum: Any) -> Any:
    """Return one spectrum as a line scan of one pixel."""
    energy = axis_dicts(spectrum.axes_manager.signal_axes)[0]
    calibration = SignalCalibration(spectrum, [index_axis("x", 1)], energy)
    line = calibration.cube_signal(spectrum.data[None], calibration.full_type)
    line.tmp_parameters.add_dictionary(spectrum.tmp_parameters.as_dictionary())  # names its file
    return line


def _acquire_one(signal: Any, where: SamplingSpec, image: bool, expect_full: bool) -> Acquisition:
    """The spectra are a list in visiting order, or lie on the grid with one source for its mask."""
    mask, positions = where.read()
    known_grid = getattr(positions if mask is None else mask, "shape", None)
    signal = as_map(signal, known_grid, where.energy_axis, image)
    acquisition = replace(Acquisition.of(signal, np.empty(0, bool)), timed=True)
    grid = acquisition.cube.shape[:-1]
    if positions is not None and is_in_scan_order(grid, positions, where):
        return from_list(acquisition, positions, where)

    require_grid(grid, "The map")
    survey = cubes.survey(acquisition.cube)
    acquisition = replace(acquisition, survey=survey)
    if positions is not None:
        return _by_scan(acquisition, survey, where, positions)
    if mask is not None:
        return _by_mask(acquisition, survey, where, mask)
    if (
        sampling.has_mask(signal)
        and "Reconstruction" not in signal.metadata
        and _is_fresh(signal, grid, survey)
    ):
        return _by_metadata(acquisition, survey, where, signal)
    return _by_gaps(acquisition, survey, where, expect_full)


def _by_scan(
    acquisition: Acquisition, survey: Survey, where: SamplingSpec, positions: Positions
) -> Acquisition:
    grid = survey.blank.shape
    if where.shape is not None:
        sampling.require_shape(grid_shape(where.shape), grid, "`shape`")
    if positions.may_be_header and _starts_in_a_gap(positions, survey):
        positions = positions.without_header()
    scan = positions.on_grid(grid)
    if where.in_scan_order is None:
        refuse_folded_list(scan, survey)
    placed = _on_path(replace(acquisition, mask=scan.mask, order=scan.order), survey, where)
    return _with_own_positions(placed, scan)


def _by_mask(acquisition: Acquisition, survey: Survey, where: SamplingSpec, mask: Array) -> Acquisition:
    mask = mask.ravel() if survey.blank.ndim == 1 and 1 in mask.shape else mask
    sampling.require_shape(mask.shape, survey.blank.shape, "The mask")
    return _on_path(replace(acquisition, mask=mask, order=None), survey, where)


def _by_metadata(acquisition: Acquisition, survey: Survey, where: SamplingSpec, signal: Any) -> Acquisition:
    mask, order = sampling.read(signal, survey.blank.shape)
    stored = replace(acquisition, mask=mask, order=order, timed=sampling.is_timed(signal))
    return _until_ratio(_on_path(stored, survey, where).with_stored_visits(), where.ratio)


def _by_gaps(acquisition: Acquisition, survey: Survey, where: SamplingSpec, expect_full: bool) -> Acquisition:
    """Data without gaps are a full scan."""
    mask, faint = np.ones(survey.blank.shape, bool), survey.zeros_may_be_measured and not survey.missing.any()
    if not survey.blank.any():
        warn_of_dark_gaps(survey)
    elif faint and (where.ratio is not None or are_empty_by_chance(survey)):
        pass
    elif (faint or expect_full or where.ratio is not None) and is_full_with_vacuum(survey):
        survey = as_measured(survey)
    else:
        mask = infer_mask(survey)
    return _on_path(replace(acquisition, mask=mask, order=None), survey, where)


def _with_own_positions(acquisition: Acquisition, scan: Scan) -> Acquisition:
    """A cube on the grid has one spectrum a pixel, which is taken as that of its first visit."""
    if scan.coordinates.dtype.kind == "i":
        return acquisition
    pixels, firsts = np.unique(scan.path, return_index=True)
    firsts = firsts[acquisition.mask.flat[pixels]]
    scan_path = ScanPath(acquisition.grid_mask.shape, scan.coordinates[firsts, ::-1], firsts)
    return replace(acquisition, visit_list=VisitList(acquisition.listed(), scan_path))


def _until_ratio(acquisition: Acquisition, ratio: float | None) -> Acquisition:
    """Later visits to the pixels that `ratio` keeps are past the end of the scan too."""
    if ratio is None or (listed := acquisition.visit_list) is None or (time := listed.scan_path.time) is None:
        return acquisition
    order = np.argsort(time, kind="stable")
    last = np.unique(listed.scan_path.pixels[order], return_index=True)[1].max()
    whole = acquisition.mask.sum() == np.sum(acquisition.source.metadata.Sampling.mask)
    return acquisition if whole else acquisition.holding(listed.select(np.sort(order[: last + 1])))


def _starts_in_a_gap(positions: Positions, survey: Survey) -> bool:
    first = positions.pixels[0]
    pixel = first if first.ndim == 0 else first[1] * survey.blank.shape[-1] + first[0]
    return bool(
        np.min(first) < 0
        or pixel >= survey.blank.size
        or (survey.blank.flat[pixel] and not survey.zeros_may_be_measured)
    )


def _is_fresh(signal: Any, grid: tuple[int, ...], survey: Survey) -> bool:
    """Whether the stored mask still describes the data, or there are no NaN gaps to replace it with."""
    try:
        mask = sampling.read(signal, grid)[0]
    except ValueError:
        if signal.metadata.get_item("Sampling.format_version") != sampling.FORMAT_VERSION:
            raise
        return not survey.missing.any()
    return (
        not ((mask & survey.missing).any() and (~mask & ~survey.missing).any())
        or "format_version" not in signal.metadata.Sampling
    )


def _on_path(acquisition: Acquisition, survey: Survey, where: SamplingSpec) -> Acquisition:
    """Check the mask against the gaps, and keep `ratio` of the grid: by order, or else at random."""
    mask, order, ratio = acquisition.mask, acquisition.order, where.ratio
    if ratio is None:
        return replace(acquisition, mask=reconcile(mask, order, survey))
    count = pixel_count(mask.shape, ratio)
    if count > mask.sum():
        raise ValueError(
            f"`ratio` is {ratio}, but only {mask.mean():.4g} of the pixels are measured. Lower it, or leave "
            "it out. If the empty pixels are vacuum, give a `mask` of ones."
        )
    if order is None:
        mask = reconcile(mask, None, survey)
        if count >= mask.sum():
            return replace(acquisition, mask=mask)
        order = Scan(
            mask.shape,
            np.flatnonzero(mask)[np.random.default_rng(where.random_state).permutation(int(mask.sum()))],
        ).order
        acquisition = replace(acquisition, timed=False)
    first = mask & (order <= np.sort(order[mask])[count - 1]) & (count > 0)
    if (first & survey.blank).any():
        # The whole path shows best whether it belongs to these data.
        first &= reconcile(mask, order, survey)
    return replace(acquisition, mask=first, order=order)


def as_map(signal: Any, grid: tuple[int, ...] | None, energy_axis: int | None, image: bool) -> Any:
    """The signal as a spectrum-image, or as one image where that is allowed."""
    if not isinstance(signal, hs.signals.BaseSignal):
        raise TypeError(
            f"A HyperSpy signal is needed, not {type(signal).__name__}. Wrap an array in "
            "`hs.signals.Signal1D`, or use `eels_inpaint.load` for a file."
        )
    manager, data = signal.axes_manager, signal.data
    if data.dtype.kind not in "biuf":
        raise ValueError(f"The data must be real numbers, not {data.dtype}.")
    if signal.metadata.get_item("_HyperSpy.Folding.unfolded", False):
        raise ValueError("The signal is unfolded, which hides where its pixels are. Call `fold()` first.")
    if isinstance(data, np.ma.MaskedArray):
        signal = signal._deepcopy_with_new_data(np.ma.filled(data.astype(cubes.float_type(data)), np.nan))
    if energy_axis is not None and (energy_axis not in range(-data.ndim, data.ndim) or data.ndim < 2):
        raise ValueError(f"`energy_axis` is {energy_axis!r}, but the data have shape {data.shape}.")
    if energy_axis is None and data.ndim == 3 and manager.signal_dimension != 1:
        energy_axis = 2 if grid == data.shape[:2] != data.shape[1:] else 0
        if grid not in (data.shape[:2], data.shape[1:]) or data.shape[:2] == data.shape[1:]:
            warn(
                f"The data, of shape {data.shape}, are a stack of images, and were read as {len(data)} "
                "energy channels.",
                SamplingWarning,
                remedy="If energy is their last axis, pass `energy_axis=-1`.",
                option="energy_axis",
            )
    if energy_axis is not None:
        others = [axis + 3j for axis in reversed(range(data.ndim)) if axis != energy_axis % data.ndim]
        signal = signal.transpose(signal_axes=[energy_axis % data.ndim + 3j], navigation_axes=others)
        manager = signal.axes_manager
    dimensions = manager.navigation_dimension, manager.signal_dimension
    if dimensions not in ((1, 1), (2, 1), *[(0, 2)] * image):
        hint = " For one image, use `eels_inpaint.reconstruct`." if dimensions == (0, 2) else ""
        raise ValueError(
            f"This is no spectrum-image: it has {dimensions[0]} navigation and {dimensions[1]} signal "
            f"dimensions, where 1 or 2 and 1 are needed.{hint}"
        )
    if dimensions[1] == 1:
        require_channels(manager.signal_size)
    return signal


def require_eels(signal: Any) -> None:
    kind = signal.metadata.get_item("Signal.signal_type", "")
    if kind not in EELS_TYPES:
        raise ValueError(
            f"The signal's type is {kind!r}, not EELS. Use `eels_inpaint.reconstruct(signal, mask=...)`, "
            "which keeps its type."
        )
