"""The course in time that each artefact may take, given what the order of a scan can tell from the sample.

| Artefact                     | Between passes   | Within a pass, in random order      | With long jumps |
| ---------------------------- | ---------------- | ----------------------------------- | --------------- |
| drift                        | an offset each   | a cubic P-spline                    |                 |
| beam current, energy shift   | an offset each   | a cubic P-spline, and sudden steps  |                 |
| lag, afterglow               |                  |                                     | a constant      |

A P-spline is a sum of B-splines with a penalty on the differences of their coefficients (Eilers and Marx,
1996). In a raster, time runs with the place, so a slow change within a pass looks like a gradient in the
sample, and is not sought.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ..._utils.types import Array
from .regression import Term
from .scan_path import ScanPath

#: The indices of the effects, which say how a spectrum changes with each of these.
Y, X, GAIN, SHIFT, AFTERGLOW = range(5)

# The splines' intervals. A stage is heavy and slow, but a source or a magnet is not.
_DRIFT_INTERVALS = 16
_SPECTRAL_INTERVALS = 32
_MEASUREMENTS_PER_INTERVAL = 25  # at least, so that each fold still has several in each interval
_CUBIC = 3
_STIFFNESSES = 10.0 ** np.arange(4, -3, -1)  # from a polynomial to a nearly free spline
_MOST_PASS_OFFSETS = 100  # with more passes, neighbouring ones share their offsets
# A trend in time must leave this fraction of its variance in the differences between neighbours. A random
# order leaves about all of it, and a raster next to none.
_SEPARABLE = 0.1
# In distances between neighbours. After shorter jumps, lag and afterglow look like the sample's own blur.
_LONG_JUMP = 2.5


def has_random_order(contrast: sparse.csr_array, scan_path: ScanPath) -> bool:
    """Whether neighbours in the map were measured at unrelated times, within each pass.

    `contrast` takes each of some measurements less the mean of its neighbours.
    """
    if scan_path.time is None:
        return False
    time = scan_path.time.astype(float)
    if scan_path.passes is not None:
        mean_times = np.bincount(scan_path.passes, time) / np.maximum(np.bincount(scan_path.passes), 1)
        time -= mean_times[scan_path.passes]
    # Medians, since a few neighbours from far off in time, as at a seam, tell nothing of the rest.
    between_neighbours = np.median((contrast @ time) ** 2)
    overall = np.median((time - np.median(time)) ** 2)
    return bool(between_neighbours > _SEPARABLE * overall)


def has_long_jumps(scan_path: ScanPath, neighbour_distance: float) -> bool:
    """Whether a quarter or more of the probe's jumps reach well past the neighbouring measurements."""
    lengths = np.linalg.norm(scan_path.jumps * scan_path.spacing, axis=1)
    return bool(np.quantile(lengths, 0.75) > _LONG_JUMP * neighbour_distance)


def smooth_terms(
    scan_path: ScanPath, wanted: tuple[str, ...], random_order: bool, long_jumps: bool
) -> list[Term]:
    """All terms of the table above but the steps, for the `wanted` artefacts."""
    axes = [axis for axis in (Y, X) if scan_path.shape[axis] > 1]
    traces = [("current", GAIN), ("energy_shift", SHIFT), *(("drift", axis) for axis in axes)]
    # A basis has a row for each of up to millions of measurements, so the artefacts share theirs.
    pass_offsets = None if scan_path.passes is None else _pass_offsets(scan_path.passes)
    splines: dict[int, sparse.csr_array] = {}

    terms = []
    for artefact, effect in traces:
        if pass_offsets is not None:
            terms.append(Term(artefact, effect, *pass_offsets))
        if random_order and scan_path.time is not None:
            most = _DRIFT_INTERVALS if artefact == "drift" else _SPECTRAL_INTERVALS
            intervals = int(np.clip(len(scan_path) // _MEASUREMENTS_PER_INTERVAL, 1, most))
            if intervals not in splines:
                splines[intervals] = _spline_basis(scan_path.time, intervals, _CUBIC)
            penalties = _difference_penalties(intervals + _CUBIC, orders=(3, 2))
            terms.append(Term(artefact, effect, splines[intervals], penalties))

    if long_jumps:
        no_penalty = (np.zeros((1, 1)),)
        terms += [Term("lag", axis, -scan_path.jumps[:, [axis]], no_penalty) for axis in axes]
        constant = np.ones((len(scan_path), 1))
        terms.append(Term("afterglow", AFTERGLOW, constant, no_penalty, contrasted=False))
    return [term for term in terms if term.artefact in wanted]


def step_term(artefact: str, effect: int, time: Array, moments: list[float]) -> Term:
    """A term with a step of free height at each of these moments."""
    basis = (time[:, None] > np.array(moments)).astype(float)
    no_penalty = (np.zeros((len(moments), len(moments))),)
    return Term(artefact, effect, basis, no_penalty)


def _pass_offsets(passes: Array) -> tuple[sparse.csr_array, tuple[Array, ...]]:
    """The basis of an offset for each pass, and its penalties. The last lets every pass jump freely."""
    count = min(int(passes.max()) + 1, _MOST_PASS_OFFSETS)
    orders = [order for order in (2, 1) if order < count]
    penalties = (*_difference_penalties(count, orders), np.zeros((count, count)))
    return _spline_basis(passes, count - 1, degree=1), penalties


def _spline_basis(time: Array, intervals: int, degree: int) -> sparse.csr_array:
    """(measurements, intervals + degree) B-splines on evenly spaced knots."""
    fraction = (time - time.min()) / (np.ptp(time) or 1)
    knots = np.arange(-degree, intervals + degree + 1.0)
    return BSpline.design_matrix(fraction * intervals, knots, degree)


def _difference_penalties(size: int, orders: Sequence[int]) -> tuple[Array, ...]:
    """Penalties on the squared differences of `size` coefficients, of each stiffness and each order."""
    differences = [np.diff(np.eye(size), order, axis=0) for order in orders]
    return tuple(stiffness * rows.T @ rows for stiffness in _STIFFNESSES for rows in differences)
