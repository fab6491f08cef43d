"""Drift and lag that only the finished maps show.

The first search predicts with a plain kernel, which misses a lattice by far more than a small error of
position would. The solver's own misses are much smaller, and its maps have the true slopes.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._solvers.grid import sampling_matrix
from .._support.types import Array
from .corrections import Corrections
from .leave_one_out import Surroundings
from .visits import Visits

_DEGREE = 3  # of the drift in time
_FALSE_ALARM = 1e-6
_WORTH_IT = 0.1  # of the misses' variance, for which the maps are solved again
_STEP = 0.25  # pixels, over which slopes are taken
_LEAST_MISSES = 100
_NEIGHBOURS = 16


def refined(
    corrections: Corrections, visits: Visits, flaws: tuple[str, ...], maps: Array, rows: Array, misses: Array
) -> Corrections | None:
    """`misses` are those of the visits `rows`, when they were held out. None if they show nothing."""
    if visits.time is None or len(rows) < _LEAST_MISSES or not flaws:
        return None
    phase = 2 * (visits.time - visits.time.min()) / np.ptp(visits.time) - 1
    trends = np.polynomial.legendre.legvander(phase, _DEGREE)[:, 1:]
    trends -= trends.mean(axis=0)
    positions, flat = corrections.positions(visits), maps.reshape(len(maps), -1).T
    # What a jump shares with its neighbours' only magnifies the map, and leaves no miss.
    neighbours = Surroundings(positions * visits.spacing, rows, len(flat)).mean(_NEIGHBOURS)
    places, jumps = positions[rows], visits.jumps[rows] - neighbours @ visits.jumps
    columns: dict[str, list[Array]] = {"lag": [], "drift": []}
    for axis, step in enumerate(_STEP * np.eye(2)):
        ahead, behind = (sampling_matrix(places + sign * step, maps.shape[1:]) @ flat for sign in (1, -1))
        slope = (ahead - behind) / (2 * _STEP)
        columns["lag"].append(-jumps[:, [axis]] * slope)
        columns["drift"] += [-trend[:, None] * slope for trend in trends[rows].T]

    result, left = corrections, misses
    for flaw in flaws:
        design = np.array(columns[flaw])
        sizes = np.linalg.lstsq(design.reshape(len(design), -1).T, left.ravel())[0]
        rest = left - np.tensordot(sizes, design, 1)
        pulls = np.einsum("tnc,nc->nt", design, left)
        evidence = pulls.sum(axis=0) @ np.linalg.pinv(pulls.T @ pulls) @ pulls.sum(axis=0)
        if evidence > special.chdtri(len(design), _FALSE_ALARM):
            change = sizes if flaw == "lag" else trends @ sizes.reshape(2, -1).T
            result, left = replace(result, **{flaw: getattr(result, flaw) + change}), rest
    return result if np.sum(left**2) < (1 - _WORTH_IT) * np.sum(misses**2) else None
