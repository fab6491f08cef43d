"""Where to measure next. The answer depends only on the measurements so far, and on the seed.

The first part of a run is spread evenly, as blue noise, so that nothing large is missed. After that, each new
pixel goes where d² × priority is greatest. Here d is the distance to the nearest measured position, after
allowing for the sample's drift. The priority is high where the spectra change quickly with position.

The error of a run is the fraction of the variation between spectra that leave-one-out kriging from their
neighbours fails to predict, beyond their noise.
"""

import math
from typing import NamedTuple

import numpy as np

from .._reconstruction.instrument.calibration import calibrate
from .._reconstruction.instrument.leave_one_out import LeaveOneOutKriging, Smoother
from .._reconstruction.instrument.scan_path import ScanPath, nearest_pixels
from .._reconstruction.reliability import unpredicted
from .._reconstruction.sampling_priority import interest
from .._reconstruction.subspace.pca import fit_subspace
from .._reconstruction.subspace.spectra import ArraySpectra
from .._reconstruction.subspace.subspace import Subspace
from .._utils.types import Array, no_progress
from .._utils.warnings import collecting
from ..scans._patterns import spread_out

# A plan must be ready before the microscope has taken a batch. These sizes trade its detail against its time.
_BANDS = 128  # of energy, into which the spectra are summed
_JUDGED_SPECTRA = 2000  # at most, for the error
_FIRST_DRIFT = 200  # the drift is first sought with so many spectra,
_DRIFT_GROWTH = 1.3  # and again whenever they have grown by this factor

# The even part is this fraction of a run, and at least so many spectra. A shorter one would leave more for
# the interfaces, but could miss a small feature for good.
_EVEN_FRACTION = 0.4
_FEWEST_EVEN = 60


class Step(NamedTuple):
    """The next batch, and how well the map is known so far."""

    pixels: Array  # flat, in random order, so that slow changes can be told from the sample
    error: float = np.inf
    #: The numbers of the visits that were judged, and the size of each one's residual, for the live view.
    residuals: tuple[Array, Array] | None = None


def sum_into_bands(spectra: Array) -> Array:
    """Sum spectra (n, channels) into at most `_BANDS` bands of energy."""
    width = math.ceil(spectra.shape[1] / _BANDS)
    return np.add.reduceat(spectra, np.arange(0, spectra.shape[1], width), axis=1, dtype=np.float32)


class Planner:
    """Plans a run of `total` spectra on the grid `plane`. With `judges`, each step has its error too."""

    def __init__(self, plane: tuple[int, ...], total: int, adaptive: bool, judges: bool, seed: int) -> None:
        self._plane = plane
        self._seed = seed
        self._judges = judges
        self._even_count = max(_EVEN_FRACTION * total, _FEWEST_EVEN) if adaptive else np.inf
        self._drift = np.zeros((1, 2))  # (y, x) at each of the first visits

    def step(self, pixels: Array, bands: Array, count: int) -> Step:
        """Plan `count` more pixels.

        `pixels` are all that have been given out. `bands` (n, bands) has the spectra of the first n of them,
        since the last batch is still being measured.
        """
        rng = np.random.default_rng([self._seed, len(pixels)])
        taken = self._mark(pixels)
        steers = len(pixels) >= self._even_count and len(bands) >= _FEWEST_EVEN / 2
        if not steers and not (self._judges and len(bands) >= _FEWEST_EVEN):
            return Step(rng.permutation(spread_out(taken, count, rng)))

        positions = self._follow_drift(pixels, bands)
        measured_positions = positions[: len(bands)]
        spectra = ArraySpectra(bands, np.ones(len(bands), bool))
        subspace = fit_subspace(spectra, measured_positions, remove_spikes=False)
        error, residuals = (
            _judge(subspace, measured_positions, taken.size) if self._judges else (np.inf, None)
        )
        if not steers:
            return Step(rng.permutation(spread_out(taken, count, rng)), error, residuals)

        present_pixels = nearest_pixels(positions, self._plane)
        measured_pixels, rows = np.unique(present_pixels[: len(bands)], return_index=True)
        priority = interest(subspace, self._mark(measured_pixels), (1.0, 1.0), rows)
        priority = np.where(taken, 0, priority)  # a cube has room for one spectrum at each pixel
        covered = self._mark(present_pixels)
        if np.sum(~covered & ~taken) < count:
            covered = taken
        return Step(rng.permutation(spread_out(covered, count, rng, interest=priority)), error, residuals)

    def _mark(self, pixels: Array) -> Array:
        mask = np.zeros(self._plane, bool)
        mask.flat[pixels] = True
        return mask

    def _follow_drift(self, pixels: Array, bands: Array) -> Array:
        """Return the (y, x) to which the part of the sample at each visit has drifted by now."""
        positions = np.column_stack(np.divmod(pixels, self._plane[1])).astype(float)
        self._update_drift(positions, bands)
        # Later visits are given the last drift that is known.
        drift = self._drift[np.minimum(np.arange(len(pixels)), len(self._drift) - 1)]
        return positions + (drift[-1] - drift)

    def _update_drift(self, positions: Array, bands: Array) -> None:
        """Estimate the drift from a number of spectra that grows in fixed steps, so a resumed run agrees."""
        if len(bands) < _FIRST_DRIFT:
            return
        growths = int(np.log(len(bands) / _FIRST_DRIFT) / np.log(_DRIFT_GROWTH))
        count = int(_FIRST_DRIFT * _DRIFT_GROWTH**growths)
        if count == len(self._drift):
            return
        spectra = ArraySpectra(bands[:count], np.ones(count, bool))
        subspace = fit_subspace(spectra, positions[:count])
        scan_path = ScanPath(self._plane, positions[:count], np.arange(count))
        with collecting():  # the fit of the finished run gives any warnings
            calibration = calibrate(spectra, subspace, scan_path, ("drift",), None, no_progress)
        self._drift = calibration.corrections.drift


def _judge(subspace: Subspace, positions: Array, pixels: int) -> tuple[float, tuple[Array, Array] | None]:
    """Return the error and the residuals of a `Step`, for a grid of so many pixels."""
    if not subspace.rank:
        return np.inf, None
    rows = np.arange(0, len(positions), math.ceil(len(positions) / _JUDGED_SPECTRA))
    scores = subspace.coefficients
    kriging = LeaveOneOutKriging(positions, rows, pixels)
    residuals = scores[rows] - kriging.weights(kriging.tuned(Smoother(), scores)).value @ scores
    noise_variances = np.outer(subspace.level[rows], subspace.noise)
    error = unpredicted(residuals, scores[rows] - scores.mean(axis=0), noise_variances)
    return error, (rows, np.linalg.norm(residuals, axis=1) / np.linalg.norm(scores.std(axis=0)))
