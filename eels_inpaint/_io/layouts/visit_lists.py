"""Visits that a cube cannot hold: several to one pixel, or between the pixels.

The cube then has each pixel's mean, and `metadata.Sampling.Visits` has the spectra one by one. HyperSpy's
operations change only the cube, so the list is checked against it whenever it is used.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._reconstruction.instrument.scan_path import Rejected, ScanPath, Stack, nearest_pixels
from ..._utils.types import Array
from ..._utils.warnings import SamplingWarning, warn
from .. import cubes
from ..cubes import AnyArray
from ..signal_calibration import SignalCalibration, axis_values

KEY = "Sampling.Visits"

# An operation changes nearly all spectra or none, so a few pixels show it, and spare a pass over the cube.
_CHECKED_PIXELS = 64


@dataclass(frozen=True)
class VisitList:
    """The spectrum of each visit of the probe, with where and when it was taken."""

    spectra: AnyArray  # (visits, channels)
    scan_path: ScanPath
    totals: Array | None = None  # (visits,) the counts of each spectrum, if reading them has shown those

    def select(self, rows: Array) -> "VisitList":
        return VisitList(self.spectra[rows], self.scan_path.select(rows))

    def counts(self) -> Array:
        """Count the visits to each flat pixel."""
        return np.bincount(self.scan_path.pixels, minlength=math.prod(self.scan_path.shape))

    def means(self, grid: tuple[int, ...]) -> AnyArray:
        """Return the cube of each pixel's mean spectrum, which is NaN in the gaps."""
        averaging = cubes.placing(self.scan_path.pixels, math.prod(grid))
        every_visit = np.ones(len(self.scan_path), bool)
        return cubes.mix(self.spectra, every_visit, averaging, grid, lazy=cubes.is_lazy(self.spectra))


def join_lists(parts: list[VisitList]) -> VisitList:
    """Put lists one after the other, as passes."""
    spectra = np.concatenate([part.spectra for part in parts])
    return VisitList(spectra, join_paths([part.scan_path for part in parts]))


def join_paths(parts: list[ScanPath]) -> ScanPath:
    """Put paths one after the other, and count their passes and times on. Time is kept if all have it."""
    passes = []
    times = []
    next_pass = 0
    next_time = 0
    for part in parts:
        passes.append(next_pass + (np.zeros(len(part), int) if part.passes is None else part.passes))
        if not len(part):
            continue
        next_pass = int(passes[-1].max()) + 1
        if part.time is not None:
            times.append(next_time + part.time - part.time.min())
            next_time = int(times[-1].max()) + 1
    all_are_timed = bool(times) and sum(map(len, times)) == sum(map(len, parts))
    return ScanPath(
        parts[0].shape,
        np.vstack([part.positions for part in parts]),
        np.concatenate(times) if all_are_timed else None,
        np.concatenate(passes) if next_pass > 1 else None,
    )


def store(signal: Any, visits: VisitList, calibration: SignalCalibration) -> None:
    """Write the list into a signal's metadata, with what it takes to follow a later crop."""
    scan_path = visits.scan_path
    stack = scan_path.stack
    entries = {
        "spectra": visits.spectra,
        "positions": scan_path.positions,
        "time": scan_path.time,
        "passes": scan_path.passes,
        "grid": np.array(scan_path.shape),
        "corner": _find_corner(calibration),
        "first_energy": float(calibration.energies[0]),
        "frame_indices": np.array(stack.indices) if stack.indices else None,
        "frame_parameter": stack.parameter or None,
        "rejected": "\n".join(entry.as_line() for entry in stack.rejected) or None,
    }
    signal.metadata.set_item(KEY, {name: value for name, value in entries.items() if value is not None})


def read_stored(signal: Any, calibration: SignalCalibration, cube: AnyArray, mask: Array) -> VisitList | None:
    """Return the signal's list, cropped as the signal has been, or None if its pixels are not the mask's.

    Its spectra may no longer be those of the cube. `read_verified` checks that too.
    """
    stored = signal.metadata.get_item(KEY)
    if stored is None or mask.ndim > 2:
        return None
    shape = np.atleast_2d(mask).shape
    positions = cubes.computed(stored.positions)
    if tuple(cubes.computed(stored.grid)) != shape:
        positions = positions - np.round(_find_corner(calibration) - cubes.computed(stored.corner))
    is_inside = np.all((positions >= -0.5) & (positions < np.array(shape) - 0.5), axis=1)
    is_kept = is_inside & mask.flat[nearest_pixels(positions, shape)]

    spectra = stored.spectra
    energies = calibration.energies
    if len(energies) != spectra.shape[1] and len(energies) > 1:
        first_channel = max(round((energies[0] - stored.first_energy) / (energies[1] - energies[0])), 0)
        spectra = spectra[:, first_channel : first_channel + len(energies)]
    if not cubes.is_lazy(cube):
        spectra = cubes.computed(spectra)

    time = cubes.computed(stored.time) if "time" in stored else None
    passes = cubes.computed(stored.passes) if "passes" in stored else None
    visits = VisitList(spectra, ScanPath(shape, positions, time, passes, stack=_read_stack(stored)))
    if not is_kept.all():
        visits = visits.select(np.flatnonzero(is_kept))
    return visits if np.array_equal(visits.counts() > 0, mask.ravel()) else None


def _read_stack(stored: Any) -> Stack:
    indices = cubes.computed(stored.get_item("frame_indices", np.empty(0, int)))
    rejected = map(Rejected.from_line, stored.get_item("rejected", "").splitlines())
    return Stack(tuple(indices.tolist()), stored.get_item("frame_parameter", ""), tuple(rejected))


def read_verified(
    signal: Any, calibration: SignalCalibration, cube: AnyArray, mask: Array
) -> VisitList | None:
    """Return the signal's list if the cube still holds its means. If the cube has changed, warn."""
    if KEY not in signal.metadata:
        return None
    visits = read_stored(signal, calibration, cube, mask)
    if visits is not None and _holds_means(cube, mask, visits):
        return visits
    warn(
        "This signal was changed after its spectra were placed on the grid, so only each pixel's mean is "
        "used, and repeated measurements are not registered. Process the spectra first, or only crop them "
        "afterwards.",
        SamplingWarning,
    )
    return None


def _holds_means(cube: AnyArray, mask: Array, visits: VisitList) -> bool:
    """Whether a sample of the cube's pixels hold the means of their visits, to the precision of float32."""
    if visits.spectra.shape[1] != cube.shape[-1]:
        return False
    pixels = visits.scan_path.pixels
    checked = np.unique(pixels[:: math.ceil(len(pixels) / _CHECKED_PIXELS)])
    rows = np.flatnonzero(np.isin(pixels, checked))
    averaging = cubes.placing(np.searchsorted(checked, pixels[rows]), len(checked))
    means = averaging @ cubes.computed(visits.spectra[rows])
    is_checked = np.zeros_like(mask)
    is_checked.flat[checked] = True
    held = cubes.spectra_of(cube, is_checked).take(np.arange(len(checked)))
    return np.allclose(held, means, rtol=1e-5, atol=1e-6 * np.nanmax(np.abs(means)), equal_nan=True)


def _find_corner(calibration: SignalCalibration) -> Array:
    """Return the first pixel's (y, x), in pixels from the origin of the axes. A crop moves it."""
    corner = [axis_values(axis)[0] / (axis.get("scale") or 1.0) for axis in calibration.axes]
    return np.array([0.0, *corner][-2:])
