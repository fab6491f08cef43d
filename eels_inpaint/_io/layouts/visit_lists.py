"""Visits that a cube cannot hold: several to one pixel, or between the pixels.

The cube then has their means, and `metadata.Sampling.Visits` the spectra one by one. HyperSpy's operations
change only the cube, so the list is checked against it whenever it is used.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._reconstruction.instrument.scan_path import Rejected, ScanPath, Stack, nearest_pixels
from ..._utils.types import Array
from ..._utils.warnings import SamplingWarning, warn
from .. import cubes
from ..signal_calibration import SignalCalibration, axis_values

_KEY = "Sampling.Visits"
_CHECKED_PIXELS = 64


@dataclass(frozen=True)
class VisitList:
    spectra: Any  # (n, channels), which may be lazy
    scan_path: ScanPath
    totals: Array | None = None  # each spectrum's counts, if reading them has shown those

    def select(self, rows: Array) -> "VisitList":
        return VisitList(self.spectra[rows], self.scan_path.select(rows))

    def counts(self) -> Array:
        return np.bincount(self.scan_path.pixels, minlength=int(np.prod(self.scan_path.shape)))

    def means(self, grid: tuple[int, ...]) -> Any:
        """The cube, which is NaN in the gaps."""
        placing = cubes.placing(self.scan_path.pixels, int(np.prod(grid)))
        return cubes.mix(
            self.spectra, np.ones(len(self.scan_path), bool), placing, grid, lazy=cubes.is_lazy(self.spectra)
        )


def joined(parts: list[VisitList]) -> VisitList:
    """One after the other, as passes."""
    spectra = np.concatenate([part.spectra for part in parts])
    return VisitList(spectra, joined_visits([part.scan_path for part in parts]))


def joined_visits(parts: list[ScanPath]) -> ScanPath:
    """One after the other, with the passes and the time counted on."""
    times, passes, clock, number = [], [], 0, 0
    for part in parts:
        passes.append(number + (np.zeros(len(part), int) if part.passes is None else part.passes))
        number = int(passes[-1].max(initial=number - 1)) + 1
        if part.time is not None and len(part):
            times.append(clock + part.time - part.time.min())
            clock = int(times[-1].max()) + 1
    return ScanPath(
        parts[0].shape,
        np.vstack([part.positions for part in parts]),
        np.concatenate(times) if sum(map(len, times)) == sum(map(len, passes)) > 0 else None,
        np.concatenate(passes) if number > 1 else None,
    )


def store(signal: Any, listed: VisitList, template: SignalCalibration) -> None:
    scan_path = listed.scan_path
    stored = {
        "spectra": listed.spectra,
        "positions": scan_path.positions,
        "time": scan_path.time,
        "passes": scan_path.passes,
        "grid": np.array(scan_path.shape),
        "corner": _corner(template),
        "first_energy": float(template.energies[0]),
        "frame_indices": np.array(scan_path.stack.indices) if scan_path.stack.indices else None,
        "frame_parameter": scan_path.stack.parameter or None,
        "rejected": "\n".join(entry.as_line() for entry in scan_path.stack.rejected) or None,
    }
    signal.metadata.set_item(_KEY, {name: value for name, value in stored.items() if value is not None})


def stored_list(signal: Any, template: SignalCalibration, cube: Any, mask: Array) -> VisitList | None:
    """The signal's list, cropped as the signal has been. Its spectra may no longer be those of the cube."""
    if (stored := signal.metadata.get_item(_KEY)) is None or mask.ndim > 2:
        return None
    shape, (positions, time, passes) = (
        np.atleast_2d(mask).shape,
        (
            None if (value := stored.get_item(name)) is None else cubes.computed(value)
            for name in ("positions", "time", "passes")
        ),
    )
    assert positions is not None
    if tuple(cubes.computed(stored.grid)) != shape:
        positions = positions - np.round(_corner(template) - cubes.computed(stored.corner))
    inside = np.all((positions >= -0.5) & (positions < np.array(shape) - 0.5), axis=1)
    rows = np.flatnonzero(inside & mask.flat[nearest_pixels(positions, shape)])
    spectra, energies = stored.spectra, template.energies
    if len(energies) != spectra.shape[1] and len(energies) > 1:
        first = max(round((energies[0] - stored.first_energy) / (energies[1] - energies[0])), 0)
        spectra = spectra[:, first : first + len(energies)]
    spectra = spectra if cubes.is_lazy(cube) else cubes.computed(spectra)
    listed = VisitList(spectra, ScanPath(shape, positions, time, passes, stack=_stored_stack(stored)))
    listed = listed if len(rows) == len(positions) else listed.select(rows)
    return listed if np.array_equal(listed.counts() > 0, mask.ravel()) else None


def _stored_stack(stored: Any) -> Stack:
    indices = np.asarray(cubes.computed(stored.get_item("frame_indices", np.empty(0, int))))
    rejected = map(Rejected.from_line, stored.get_item("rejected", "").splitlines())
    return Stack(tuple(indices.tolist()), stored.get_item("frame_parameter", ""), tuple(rejected))


def verified_list(signal: Any, template: SignalCalibration, cube: Any, mask: Array) -> VisitList | None:
    """The same, if the cube is still their mean. Otherwise it warns."""
    if _KEY not in signal.metadata:
        return None
    listed = stored_list(signal, template, cube, mask)
    if listed is not None and listed.spectra.shape[1] == cube.shape[-1]:
        pixels = listed.scan_path.pixels
        checked = np.unique(pixels[:: -(-len(pixels) // _CHECKED_PIXELS)])
        rows, chosen = np.flatnonzero(np.isin(pixels, checked)), np.zeros_like(mask)
        chosen.flat[checked] = True
        means = cubes.placing(np.searchsorted(checked, pixels[rows]), len(checked)) @ cubes.computed(
            listed.spectra[rows]
        )
        held = cubes.spectra_of(cube, chosen).take(np.arange(len(checked)))
        if np.allclose(held, means, rtol=1e-5, atol=1e-6 * np.nanmax(np.abs(means)), equal_nan=True):
            return listed
    warn(
        "This signal was changed after its visits were placed on the grid, so only each pixel's mean "
        "spectrum is used, and the visits are not registered. Process the spectra first, or only crop them "
        "afterwards.",
        SamplingWarning,
    )
    return None


def _corner(template: SignalCalibration) -> Array:
    """The first pixel's (y, x), in pixels from the origin of the axes."""
    corner = [axis_values(axis)[0] / (axis.get("scale") or 1.0) for axis in template.axes]
    return np.array([0.0, *corner][-2:])
