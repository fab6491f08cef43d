"""Where to measure next. The answer depends only on the measurements so far, and on the seed."""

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
from .._utils.types import Array
from .._utils.warnings import collecting
from ..scans._patterns import spread_out

_BANDS = 128  # of energy, in which the spectra are held here
_EVEN_SHARE, _LEAST_EVEN = 0.4, 60  # of a run, and in spectra: they are spread evenly, to miss nothing
_FIRST_DRIFT, _DRIFT_GROWTH = (
    200,
    1.3,
)  # the drift is sought at so many spectra, and whenever they have grown so
_JUDGED = 2000  # spectra


class Step(NamedTuple):
    pixels: Array  # flat, in random order, so that slow changes can be told from the sample
    #: The share of the variation that neighbours fail to predict; and each judged spectrum's row and miss.
    error: float = np.inf
    misses: tuple[Array, Array] | None = None


def in_bands(spectra: Array) -> Array:
    step = -(-spectra.shape[1] // _BANDS)
    return np.add.reduceat(spectra, np.arange(0, spectra.shape[1], step), axis=1, dtype=np.float32)


class Planner:
    def __init__(self, plane: tuple[int, ...], total: int, adaptive: bool, judges: bool, seed: int) -> None:
        self._plane, self._seed, self._judges = plane, seed, judges
        self._even = max(_EVEN_SHARE * total, _LEAST_EVEN) if adaptive else np.inf
        self._drift = np.zeros((1, 2))

    def step(self, pixels: Array, bands: Array, count: int) -> Step:
        """`pixels` are all that are given out, and `bands` belong to the first of them."""
        rng, taken = np.random.default_rng([self._seed, len(pixels)]), np.zeros(self._plane, bool)
        taken.flat[pixels] = True
        steers = len(pixels) >= self._even and len(bands) >= _LEAST_EVEN / 2
        if not steers and not (self._judges and len(bands) >= _LEAST_EVEN):
            return Step(rng.permutation(spread_out(taken, count, rng)))

        places = np.column_stack(np.divmod(pixels, self._plane[1])).astype(float)
        drift = self._drift_until(places, bands)[np.minimum(np.arange(len(pixels)), len(self._drift) - 1)]
        places += drift[-1] - drift  # where they are now
        subspace = fit_subspace(
            ArraySpectra(bands, np.ones(len(bands), bool)), places[: len(bands)], remove_spikes=False
        )
        error, misses = (
            _judged(subspace, places[: len(bands)], taken.size) if self._judges else (np.inf, None)
        )
        if not steers:
            return Step(rng.permutation(spread_out(taken, count, rng)), error, misses)

        now, covered, known = nearest_pixels(places, self._plane), np.zeros_like(taken), np.zeros_like(taken)
        measured, rows = np.unique(now[: len(bands)], return_index=True)
        covered.flat[now], known.flat[measured] = True, True
        weight = interest(subspace, known, (1.0, 1.0), rows) * ~taken
        covered = covered if np.sum(~covered & ~taken) >= count else taken
        return Step(rng.permutation(spread_out(covered, count, rng, interest=weight)), error, misses)

    def _drift_until(self, places: Array, bands: Array) -> Array:
        """That of the first visits."""
        if len(bands) < _FIRST_DRIFT:
            return self._drift
        count = int(
            _FIRST_DRIFT * _DRIFT_GROWTH ** int(np.log(len(bands) / _FIRST_DRIFT) / np.log(_DRIFT_GROWTH))
        )
        if count != len(self._drift):
            spectra = ArraySpectra(bands[:count], np.ones(count, bool))
            raw, scan_path = (
                fit_subspace(spectra, places[:count]),
                ScanPath(self._plane, places[:count], np.arange(count)),
            )
            with collecting():
                self._drift = calibrate(
                    spectra, raw, scan_path, ("drift",), None, lambda _: None
                ).corrections.drift
        return self._drift


def _judged(subspace: Subspace, places: Array, pixels: int) -> tuple[float, tuple[Array, Array] | None]:
    if not subspace.rank:
        return np.inf, None
    rows, values = np.arange(0, len(places), -(-len(places) // _JUDGED)), subspace.coefficients
    surroundings = LeaveOneOutKriging(places, rows, pixels)
    misses = values[rows] - surroundings.weights(surroundings.tuned(Smoother(), values)).value @ values
    share = unpredicted(
        misses, values[rows] - values.mean(axis=0), np.outer(subspace.level[rows], subspace.noise)
    )
    return share, (rows, np.linalg.norm(misses, axis=1) / np.linalg.norm(values.std(axis=0)))
