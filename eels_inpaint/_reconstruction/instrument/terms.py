"""The shapes that each flaw's trace may take, given what the order of a scan can tell apart."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ..._utils.types import Array
from .regression import Term
from .scan_path import ScanPath

#: The columns of the effects: how a spectrum changes with each of these.
Y, X, GAIN, SHIFT, AFTERGLOW = range(5)

_DRIFT_KNOTS, _SPECTRAL_KNOTS = 16, 32  # a stage is heavy and slow; a source or a magnet is not
_VISITS_PER_KNOT = 25
_STIFFNESS = 10.0 ** np.arange(4, -3, -1)
_MOST_PASSES = 100  # with more, neighbouring passes share their offsets
# Below this share of a trend left in the misses, it runs with the place and cannot be told from the sample.
_SEPARABLE = 0.1
_LONG_JUMP = 2.5  # reaches. After shorter jumps, lag and afterglow look like the sample's own blur


def separable(contrast: sparse.csr_array, scan_path: ScanPath) -> bool:
    """Whether neighbours in the map were measured at unrelated times, within each pass."""
    if scan_path.time is None:
        return False
    phase = scan_path.time.astype(float)
    if scan_path.passes is not None:
        phase -= (np.bincount(scan_path.passes, phase) / np.maximum(np.bincount(scan_path.passes), 1))[
            scan_path.passes
        ]
    # A few neighbours from far off in time, as at a seam, tell nothing of the rest.
    return bool(np.median((contrast @ phase) ** 2) > _SEPARABLE * np.median((phase - np.median(phase)) ** 2))


def has_long_jumps(scan_path: ScanPath, reach: float) -> bool:
    return bool(
        np.quantile(np.linalg.norm(scan_path.jumps * scan_path.spacing, axis=1), 0.75) > _LONG_JUMP * reach
    )


def smooth_terms(
    scan_path: ScanPath, wanted: tuple[str, ...], within_passes: bool, long_jumps: bool
) -> list[Term]:
    axes = [axis for axis in (Y, X) if scan_path.shape[axis] > 1]
    traces = [("current", GAIN), ("energy_shift", SHIFT), *(("drift", axis) for axis in axes)]
    terms, offsets = [], None if scan_path.passes is None else _pass_offsets(scan_path.passes)
    splines: dict[int, sparse.csr_array] = {}
    for flaw, effect in traces:
        if offsets is not None:
            terms.append(Term(flaw, effect, *offsets))
        if within_passes and scan_path.time is not None:
            knots = min(
                _DRIFT_KNOTS if flaw == "drift" else _SPECTRAL_KNOTS,
                max(len(scan_path) // _VISITS_PER_KNOT, 1),
            )
            if knots not in splines:
                splines[knots] = _splines(scan_path.time, knots, 3)
            terms.append(Term(flaw, effect, splines[knots], _roughness(knots + 3, (3, 2))))
    if long_jumps:
        free = (np.zeros((1, 1)),)
        terms += [Term("lag", axis, -scan_path.jumps[:, [axis]], free) for axis in axes]
        terms.append(Term("afterglow", AFTERGLOW, np.ones((len(scan_path), 1)), free, contrasted=False))
    return [term for term in terms if term.flaw in wanted]


def step_term(flaw: str, effect: int, time: Array, moments: list[float]) -> Term:
    return Term(
        flaw, effect, (time[:, None] > np.array(moments)).astype(float), (np.zeros((len(moments),) * 2),)
    )


def _pass_offsets(passes: Array) -> tuple[sparse.csr_array, tuple[Array, ...]]:
    """The design, which all flaws share since a series of frames makes it large; and the penalties."""
    count = min(int(passes.max()) + 1, _MOST_PASSES)
    orders = [order for order in (2, 1) if order < count]
    return _splines(passes, count - 1, 1), (*_roughness(count, orders), np.zeros((count, count)))


def _splines(time: Array, intervals: int, degree: int) -> sparse.csr_array:
    share = (time - time.min()) / (np.ptp(time) or 1)
    return BSpline.design_matrix(share * intervals, np.arange(-degree, intervals + degree + 1.0), degree)


def _roughness(size: int, orders: list[int] | tuple[int, ...]) -> tuple[Array, ...]:
    """Penalties on the differences of neighbouring coefficients (Eilers and Marx, 1996)."""
    differences = [np.diff(np.eye(size), order, axis=0) for order in orders]
    return tuple(stiffness * rows.T @ rows for stiffness in _STIFFNESS for rows in differences)
