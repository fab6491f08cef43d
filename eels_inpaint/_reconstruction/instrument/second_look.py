"""Drift and lag that only the finished maps show.

The search in `drift_and_gain.py` predicts each spectrum by smoothing its neighbours. On an atomic lattice
that errs by far more than a small error of position would. The solver's own held-out residuals r are much
smaller, and its maps have the true gradients. To first order,

    r ≈ −(drift(t) + lag × jump) · ∇maps.

The jump is the probe's displacement from its previous position, and the lag is the fraction of that jump by
which it falls short. With a cubic in time for the drift, this is a linear regression: one Gauss-Newton step,
as in Lucas-Kanade registration. Lag and drift are fitted in turn, each to what the other has left, and each
must pass the acceptance test.
"""

from dataclasses import replace

import numpy as np

from ..._utils.types import Array
from ..solvers.grid import sampling_matrix
from .acceptance import gain_is_significant, least_squares_gains
from .corrections import Corrections
from .leave_one_out import LeaveOneOutKriging
from .scan_path import ScanPath

_DEGREE = 3  # of the drift in time. What the first search has left is small and slow
# A better position means solving for the maps again, which is slow. So it must remove this fraction
# of the residuals' sum of squares, besides being significant.
_LEAST_GAIN = 0.1
_STEP = 0.25  # pixels to either side, over which gradients are taken
_LEAST_RESIDUALS = 100  # about a dozen for each of the eight parameters
_NEIGHBOURS = 16  # measurements, whose mean jump stands for that of all that predict a held-out one
_FOLDS = 5  # of the acceptance test's cross-validation


def refine_positions(
    corrections: Corrections,
    scan_path: ScanPath,
    artefacts: tuple[str, ...],
    maps: Array,
    rows: Array,
    residuals: Array,
) -> Corrections | None:
    """The corrections with better `artefacts` ("lag", "drift"); None if they would gain too little.

    `residuals` (rows, components) are those of the measurements `rows`, when they were held out.
    """
    if scan_path.time is None or len(rows) < _LEAST_RESIDUALS or not artefacts:
        return None
    phase = 2 * (scan_path.time - scan_path.time.min()) / np.ptp(scan_path.time) - 1
    trends = np.polynomial.legendre.legvander(phase, _DEGREE)[:, 1:]
    trends -= trends.mean(axis=0)
    designs = _designs(corrections.positions(scan_path), scan_path, maps, rows, trends)

    left = residuals
    for artefact in artefacts:
        design = designs[artefact]
        scores = np.einsum("pnc,nc->np", design, left)
        information = np.einsum("pnc,qnc->npq", design, design)
        if not gain_is_significant(least_squares_gains(scores, information, np.arange(len(rows)) % _FOLDS)):
            continue
        coefficients = np.linalg.pinv(information.sum(axis=0)) @ scores.sum(axis=0)
        left = left - np.tensordot(coefficients, design, 1)
        if artefact == "lag":
            corrections = replace(corrections, lag=corrections.lag + coefficients)
        else:
            corrections = replace(
                corrections, drift=corrections.drift + trends @ coefficients.reshape(2, -1).T
            )
    return corrections if np.sum(left**2) < (1 - _LEAST_GAIN) * np.sum(residuals**2) else None


def _designs(
    positions: Array, scan_path: ScanPath, maps: Array, rows: Array, trends: Array
) -> dict[str, Array]:
    """For lag and for drift, (parameters, rows, components): how each parameter changes the residuals."""
    flat_maps = maps.reshape(len(maps), -1).T
    # If neighbours are displaced alike, they still predict each other, and leave no residual. So only a
    # jump's difference from their mean counts. `neighbours` is the (rows, measurements) matrix of that mean.
    neighbours = LeaveOneOutKriging(positions * scan_path.spacing, rows, len(flat_maps)).mean(_NEIGHBOURS)
    jumps = scan_path.jumps[rows] - neighbours @ scan_path.jumps
    lag, drift = [], []
    for axis, step in enumerate(_STEP * np.eye(2)):
        ahead = sampling_matrix(positions[rows] + step, maps.shape[1:]) @ flat_maps
        behind = sampling_matrix(positions[rows] - step, maps.shape[1:]) @ flat_maps
        gradient = (ahead - behind) / (2 * _STEP)
        lag.append(-jumps[:, [axis]] * gradient)
        drift += [-trend[:, None] * gradient for trend in trends[rows].T]
    return {"lag": np.array(lag), "drift": np.array(drift)}
