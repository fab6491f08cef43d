"""From a signal, and whatever says where it was measured, to an `Acquisition`.

The spectra come in one of three layouts: on their grid, as a list in visiting order, or as a stack of passes
(see `passes.py`). On a grid, the mask comes from the first of these that exists: the user's scan, the user's
mask, the signal's own metadata, and the gaps in the data. It is always checked against those gaps.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..._reconstruction.instrument.scan_path import ScanPath
from ..._utils.limits import require_channels, require_grid, require_memory
from ..._utils.types import Array
from ..._utils.warnings import SamplingWarning, warn
from ...scans import Scan
from ...scans._gap_check import (
    Survey,
    are_empty_by_chance,
    infer_mask,
    is_full_with_vacuum,
    keep_zeros_as_vacuum,
    reconcile,
    warn_of_dark_gaps,
)
from ...scans._readers import Positions
from ...scans._scan import as_plane, grid_shape, pixel_count
from .. import cubes, sampling
from ..acquisition import Acquisition
from ..readers.files import with_energy_last
from ..readers.vendors import with_velox_settings
from ..sampling_spec import SamplingSpec
from ..signal_calibration import EELS_TYPES, SignalCalibration, axis_dicts, index_axis
from .passes import from_passes
from .visit_lists import VisitList

# A list that was folded into the grid's shape is recognised by its image, whose steps between neighbours
# shrink to this fraction when the spectra are placed along the scan. Two scrambled images have equal steps,
# within the scatter of their means, so it takes some dozens of spectra and of pairs of neighbours to tell.
_CLEARLY_SMOOTHER = 0.6
_FEWEST_SPECTRA = 50
_FEWEST_PAIRS = 20


def acquire(
    signal: Any, where: SamplingSpec, *, image: bool = False, expect_full: bool = False
) -> Acquisition:
    """Put a signal's spectra on their grid, with the mask and the order that `where` gives.

    With `image`, one 2-D image is accepted too. With `expect_full`, solid areas of zeros are vacuum.
    """
    acquire_frame = partial(_acquire_frame, image=image, expect_full=expect_full)
    if isinstance(signal, hs.signals.BaseSignal):
        if where.energy_axis is None:
            signal = with_energy_last(signal)
        signal = with_velox_settings(signal)
        if signal.data.ndim == signal.axes_manager.signal_dimension == 1:
            signal = _as_one_pixel(signal)
        passes = where.for_passes(signal)
        if passes is not None:
            return from_passes(signal, passes.each, acquire_frame, declared=passes.declared)
    return acquire_frame(signal, where)


def _as_one_pixel(spectrum: Any) -> Any:
    """Return one spectrum as a line scan of one pixel."""
    energy = axis_dicts(spectrum.axes_manager.signal_axes)[0]
    calibration = SignalCalibration(spectrum, [index_axis("x", 1)], energy)
    line = calibration.cube_signal(spectrum.data[None], calibration.full_type)
    line.tmp_parameters.add_dictionary(spectrum.tmp_parameters.as_dictionary())  # names its file
    return line


def _acquire_frame(signal: Any, where: SamplingSpec, image: bool, expect_full: bool) -> Acquisition:
    """Acquire a signal that is no stack of passes."""
    mask, positions = where.read()
    known_grid = getattr(positions if mask is None else mask, "shape", None)
    signal = as_map(signal, known_grid, where.energy_axis, image)
    acquisition = replace(Acquisition.of(signal, np.empty(0, bool)), timed=True)
    grid = acquisition.cube.shape[:-1]
    if positions is not None and _is_in_scan_order(grid, positions, where):
        return _place_list(acquisition, positions, where)

    require_grid(grid, "The map")
    survey = cubes.survey(acquisition.cube)
    acquisition = replace(acquisition, survey=survey)
    if positions is not None:
        return _mask_by_scan(acquisition, survey, where, positions)
    if mask is not None:
        if len(grid) == 1 and 1 in mask.shape:  # an image of one row or column is the mask of a line
            mask = mask.ravel()
        sampling.require_shape(mask.shape, grid, "The mask")
        return _check_and_thin(replace(acquisition, mask=mask), survey, where)
    if _has_valid_stored_mask(signal, survey):
        return _mask_by_metadata(acquisition, survey, where)
    return _mask_by_gaps(acquisition, survey, where, expect_full)


def as_map(signal: Any, grid: tuple[int, ...] | None, energy_axis: int | None, image: bool) -> Any:
    """Return the signal as a map or line of spectra, or with `image` as one image. Refuse anything else.

    `grid` is the shape of the mask or the scan, if that is known. It shows the energy axis of a bare stack.
    """
    if not isinstance(signal, hs.signals.BaseSignal):
        raise TypeError(
            f"A HyperSpy signal is needed, not {type(signal).__name__}. Wrap an array in "
            "`hs.signals.Signal1D`, or use `eels_inpaint.load` for a file."
        )
    data = signal.data
    if data.dtype.kind not in "biuf":
        raise ValueError(f"The data must be real numbers, not {data.dtype}.")
    if signal.metadata.get_item("_HyperSpy.Folding.unfolded", False):
        raise ValueError("The signal is unfolded, which hides where its pixels are. Call `fold()` first.")
    if energy_axis is not None and (energy_axis not in range(-data.ndim, data.ndim) or data.ndim < 2):
        raise ValueError(f"`energy_axis` is {energy_axis!r}, but the data have shape {data.shape}.")

    if isinstance(data, np.ma.MaskedArray):
        signal = signal._deepcopy_with_new_data(np.ma.filled(data.astype(cubes.float_type(data)), np.nan))
    if energy_axis is None and data.ndim == 3 and signal.axes_manager.signal_dimension != 1:
        energy_axis = _guess_energy_axis(data.shape, grid)
    if energy_axis is not None:
        energy_axis %= data.ndim
        # To HyperSpy, n + 3j is axis n of the array.
        others = [axis + 3j for axis in reversed(range(data.ndim)) if axis != energy_axis]
        signal = signal.transpose(signal_axes=[energy_axis + 3j], navigation_axes=others)

    manager = signal.axes_manager
    if manager.signal_dimension == 1 and manager.navigation_dimension in (1, 2):
        require_channels(manager.signal_size)
        return signal
    is_image = manager.signal_dimension == 2 and manager.navigation_dimension == 0
    if image and is_image:
        return signal
    hint = " For one image, use `eels_inpaint.reconstruct`." if is_image else ""
    raise ValueError(
        f"This is no spectrum-image: it has {manager.navigation_dimension} navigation and "
        f"{manager.signal_dimension} signal dimensions, where 1 or 2 and 1 are needed.{hint}"
    )


def _guess_energy_axis(shape: tuple[int, ...], grid: tuple[int, ...] | None) -> int:
    """Return the axis of a stack of images that the grid leaves over; failing that, the first."""
    fits_energy_last = grid == shape[:2]
    fits_energy_first = grid == shape[1:]
    if fits_energy_last != fits_energy_first:
        return 2 if fits_energy_last else 0
    warn(
        f"The data, of shape {shape}, are a stack of images, and were read as {shape[0]} energy channels.",
        SamplingWarning,
        remedy="If energy is their last axis, pass `energy_axis=-1`.",
        option="energy_axis",
    )
    return 0


def require_eels(signal: Any) -> None:
    signal_type = signal.metadata.get_item("Signal.signal_type", "")
    if signal_type not in EELS_TYPES:
        raise ValueError(
            f"The signal's type is {signal_type!r}, not EELS. Use "
            "`eels_inpaint.reconstruct(signal, mask=...)`, which keeps its type."
        )


# Spectra on their grid


def _mask_by_scan(
    acquisition: Acquisition, survey: Survey, where: SamplingSpec, positions: Positions
) -> Acquisition:
    grid = survey.blank.shape
    if where.shape is not None:
        sampling.require_shape(grid_shape(where.shape), grid, "`shape`")
    if positions.may_be_header and _starts_in_a_gap(positions, survey):
        positions = positions.without_header()
    scan = positions.on_grid(grid)
    if where.in_scan_order is None:
        _refuse_folded_list(scan, survey)
    acquisition = _check_and_thin(replace(acquisition, mask=scan.mask, order=scan.order), survey, where)
    if scan.coordinates.dtype.kind == "i":
        return acquisition
    # The path runs between the pixels. Each pixel's one spectrum is taken as that of its first visit.
    pixels, first_visits = np.unique(scan.path, return_index=True)
    first_visits = first_visits[acquisition.mask.flat[pixels]]
    scan_path = ScanPath(acquisition.grid_mask.shape, scan.coordinates[first_visits, ::-1], first_visits)
    return replace(acquisition, visit_list=VisitList(acquisition.listed(), scan_path))


def _starts_in_a_gap(positions: Positions, survey: Survey) -> bool:
    """Whether the first position lies outside the grid, or where nothing was measured."""
    first = positions.pixels[0]
    pixel = first if first.ndim == 0 else first[1] * survey.blank.shape[-1] + first[0]
    if np.min(first) < 0 or pixel >= survey.blank.size:
        return True
    return bool(survey.blank.flat[pixel] and not survey.zeros_may_be_measured)


def _has_valid_stored_mask(signal: Any, survey: Survey) -> bool:
    """Whether to use the mask in the metadata. A stale one gives way only if NaN gaps can replace it."""
    if not sampling.has_mask(signal) or "Reconstruction" in signal.metadata:
        return False
    try:
        mask, _ = sampling.read(signal, survey.blank.shape)
    except ValueError:
        if signal.metadata.get_item("Sampling.format_version") != sampling.FORMAT_VERSION:
            raise
        return not survey.missing.any()
    is_stale = (mask & survey.missing).any() and (~mask & ~survey.missing).any()
    return not (is_stale and sampling.is_versioned(signal))


def _mask_by_metadata(acquisition: Acquisition, survey: Survey, where: SamplingSpec) -> Acquisition:
    signal = acquisition.source
    stored_mask, order = sampling.read(signal, survey.blank.shape)
    acquisition = replace(acquisition, mask=stored_mask, order=order, timed=sampling.is_timed(signal))
    acquisition = _check_and_thin(acquisition, survey, where).with_stored_visits()
    visits = acquisition.visit_list
    is_cut_short = where.ratio is not None and acquisition.mask.sum() != stored_mask.sum()
    if not is_cut_short or visits is None or visits.scan_path.time is None:
        return acquisition
    # `ratio` ends the scan at its last new pixel, so later returns to the pixels that it keeps must go too.
    by_time = np.argsort(visits.scan_path.time, kind="stable")
    _, first_visits = np.unique(visits.scan_path.pixels[by_time], return_index=True)
    return acquisition.holding(visits.select(np.sort(by_time[: first_visits.max() + 1])))


def _mask_by_gaps(
    acquisition: Acquisition, survey: Survey, where: SamplingSpec, expect_full: bool
) -> Acquisition:
    """Take the blank pixels as the gaps, unless the data are more likely a full scan with empty spectra."""
    mask = np.ones(survey.blank.shape, bool)
    is_faint = survey.hides_its_gaps
    has_ratio = where.ratio is not None  # which people give to thin out a full scan
    if not survey.blank.any():
        warn_of_dark_gaps(survey)
    elif is_faint and (has_ratio or are_empty_by_chance(survey)):
        pass  # the empty spectra are measurements
    elif (is_faint or expect_full or has_ratio) and is_full_with_vacuum(survey):
        survey = keep_zeros_as_vacuum(survey)
    else:
        mask = infer_mask(survey)
    return _check_and_thin(replace(acquisition, mask=mask), survey, where)


def _check_and_thin(acquisition: Acquisition, survey: Survey, where: SamplingSpec) -> Acquisition:
    """Check the mask against the gaps, and keep `ratio` of the grid: the first pixels, or random ones."""
    mask = acquisition.mask
    order = acquisition.order
    if where.ratio is None:
        return replace(acquisition, mask=reconcile(mask, order, survey))
    count = pixel_count(mask.shape, where.ratio)
    if count > mask.sum():
        raise ValueError(
            f"`ratio` is {where.ratio}, but only {mask.mean():.4g} of the pixels are measured. Lower it, or "
            "leave it out. If the empty pixels are vacuum, give a `mask` of ones."
        )
    if order is None:
        mask = reconcile(mask, None, survey)
        if count >= mask.sum():
            return replace(acquisition, mask=mask)
        shuffle = np.random.default_rng(where.random_state).permutation(int(mask.sum()))
        order = Scan(mask.shape, np.flatnonzero(mask)[shuffle]).order
        acquisition = replace(acquisition, timed=False)
    last_rank = np.sort(order[mask])[count - 1] if count else -1
    kept = mask & (order <= last_rank)
    if (kept & survey.blank).any():
        kept &= reconcile(mask, order, survey)  # the whole path shows best whether it belongs to these data
    return replace(acquisition, mask=kept, order=order)


# Spectra in visiting order


def _is_in_scan_order(stored_shape: tuple[int, ...], positions: Positions, where: SamplingSpec) -> bool:
    """Whether the spectra are a list in visiting order. One row of them is, unless the path fits a line."""
    if where.in_scan_order is not None or len(stored_shape) == 2:
        return bool(where.in_scan_order)
    (length,) = stored_shape
    stated_grid = positions.shape if where.shape is None else grid_shape(where.shape)
    if stated_grid is not None:
        return as_plane(stated_grid) != (1, length)
    pixels = positions.pixels
    leaves_the_line = pixels.max() >= length
    if pixels.ndim == 2:
        return bool(leaves_the_line or pixels[:, 1].any())
    return bool(leaves_the_line and len(pixels) == length)


def _refuse_folded_list(scan: Scan, survey: Survey) -> None:
    """Raise if the spectra were written row by row in the order taken, into an array of the grid's shape."""
    count = min(len(scan), survey.total.size)
    has_data_past_the_list = not survey.blank.ravel()[count:].all()
    if count < _FEWEST_SPECTRA or survey.total.ndim < 2 or has_data_past_the_list:
        return
    as_stored = np.where(survey.blank, np.nan, survey.total)
    as_placed = np.full(as_stored.shape, np.nan)
    as_placed.flat[scan.path[:count]] = as_stored.ravel()[:count]
    if _mean_step(as_placed) < _CLEARLY_SMOOTHER * _mean_step(as_stored):
        raise ValueError(
            "The spectra seem to be stored in visiting order: they make a smooth image only when placed "
            "along the scan. Pass `in_scan_order=True`, or `in_scan_order=False` if they are on the grid "
            "after all."
        )


def _mean_step(image: Array) -> float:
    """Return the mean absolute difference of neighbours, or NaN if too few pairs are free of NaN."""
    steps = np.abs(np.concatenate([np.diff(image, axis=axis).ravel() for axis in (0, 1)]))
    return float(np.nanmean(steps)) if np.isfinite(steps).sum() > _FEWEST_PAIRS else np.nan


def _place_list(acquisition: Acquisition, positions: Positions, where: SamplingSpec) -> Acquisition:
    """Place spectra that are stored in visiting order, and keep repeated visits beside their means."""
    stored_shape = acquisition.cube.shape[:-1]
    survey = cubes.survey(acquisition.cube)
    if len(stored_shape) == 1 and stored_shape[0] <= len(positions.values):
        positions = positions.for_spectra(stored_shape[0])
    else:  # a list that is folded into a grid, or padded, ends in blank places
        positions = positions.for_spectra(np.flatnonzero(~survey.blank).max(initial=-1) + 1)
    scan, corner = _scan_of_list(positions, stored_shape, where)

    times = _find_recorded_visits(survey, positions, warns_of_abort=where.ratio is None)
    scan = scan._select(times)
    if where.ratio is not None:
        scan = scan.truncated(where.ratio)
        times = times[: len(scan)]
    if not acquisition.lazy:
        spectrum_bytes = acquisition.cube.shape[-1] * cubes.float_type(acquisition.cube).itemsize
        require_memory(
            2.0 * math.prod(scan.shape) * spectrum_bytes,
            f"A map of shape {scan.shape}",
            "Load it with `lazy=True`, or check the scan's coordinates.",
        )

    is_used = np.zeros(stored_shape, bool)
    is_used.flat[times] = True
    spectra = replace(acquisition, mask=is_used).listed()
    if stored_shape != scan.shape:  # the list's own axis says nothing of the map
        axes = zip("yx"[-len(scan.shape) :], scan.shape, corner[::-1], strict=False)
        acquisition = replace(
            acquisition, axes=[index_axis(name, size, offset=float(start)) for name, size, start in axes]
        )
    scan_path = ScanPath(as_plane(scan.shape), scan.coordinates[:, ::-1].astype(float), times)
    return acquisition.holding(VisitList(spectra, scan_path))


def _scan_of_list(
    positions: Positions, stored_shape: tuple[int, ...], where: SamplingSpec
) -> tuple[Scan, Array]:
    """Return the scan, and the (x, y) of its grid's corner. An unknown grid is cut to the scanned area."""
    shape = positions.shape if where.shape is None else where.shape
    if shape is None and len(stored_shape) == 2:
        shape = stored_shape
    corner = np.zeros(2, int)
    if shape is None and where.origin is None and positions.values.ndim == 2:
        corner = positions.pixels.min(axis=0)
    if corner.any():
        positions = positions.shifted(tuple(corner))
        warn(
            f"The scan starts at x={corner[0]}, y={corner[1]}, so the map was cut to the scanned area.",
            SamplingWarning,
            remedy="Give `shape` to keep the whole grid.",
            option="shape",
        )
    return positions.on_grid(shape), corner


def _find_recorded_visits(survey: Survey, positions: Positions, warns_of_abort: bool) -> Array:
    """Return the places in the list that have both a position and a measured spectrum."""
    spectra = survey.blank.size
    visits = len(positions.values)
    if not survey.blank.ravel()[visits:].all():
        raise ValueError(
            f"There are {spectra} spectra, but {positions.name} has only {visits} positions. Check that they "
            "belong together."
        )
    if spectra < visits and warns_of_abort:
        warn(
            f"There are {spectra} spectra for {visits} positions: the scan seems to have been aborted, and "
            "its first part was used.",
            SamplingWarning,
        )
    has_position = (np.arange(spectra) < visits).reshape(survey.blank.shape)
    return np.flatnonzero(reconcile(has_position, None, survey))
