"""Measurements at any positions, as at most one for each pixel."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._utils.types import Array
from .instrument.leave_one_out import LeaveOneOutKriging, Smoother
from .instrument.scan_path import nearest_pixels

_MOSTLY_REPEATED = 0.3
_LEAST_REPEATS = 100
_BEYOND_THE_EDGE = 1.5  # pixels. A measurement farther outside the map would only displace one within it


class Placement(NamedTuple):
    mask: Array
    #: (measured pixels, visits) the mean of the visits that fall on each pixel.
    mean: sparse.csr_array
    level: Array  # that mean's factor on the noise variance
    offsets: Array | None  # from each pixel's centre to that mean's position; None if there are none
    row_of: Array  # (visits,) its row among the measured pixels; -1 if it fell outside the map
    positions: Array  # (visits, 2)
    spread: Array  # (measured pixels, 2) the variance of their visits' positions


def place(positions: Array, level: Array, shape: tuple[int, ...]) -> Placement:
    inside = np.all(
        (positions >= -_BEYOND_THE_EDGE) & (positions <= np.array(shape) - 1 + _BEYOND_THE_EDGE), axis=1
    )
    pixels, rows = np.unique(nearest_pixels(positions[inside], shape), return_inverse=True)
    mask, row_of = np.zeros(shape, bool), np.full(len(positions), -1)
    mask.flat[pixels], row_of[inside] = True, rows
    # Not by their noise: that grows with the counts, so the dimmer ones would prevail.
    counts = np.bincount(rows)
    mean = sparse.csr_array(
        (1 / counts[rows], (rows, np.flatnonzero(inside))),
        shape=(len(pixels), len(positions)),
    )
    offsets = mean @ positions - np.argwhere(mask)
    spread = mean @ (positions - (mean @ positions)[row_of]) ** 2
    spread[spread < 1e-12] = 0
    return Placement(
        mask,
        mean,
        mean @ level / counts,
        offsets if np.abs(offsets).max() > 1e-6 else None,
        row_of,
        positions,
        spread,
    )


def pixel_values(
    placement: Placement, values: Array, spacing: tuple[float, float], at_centres: bool
) -> Array:
    """Each measured pixel's value, from those of the visits: at their mean position, or at its centre."""
    means = placement.mean @ values
    # A mean over visits at different positions is a blur, which matters once most pixels have several.
    blurred = np.mean(placement.spread.any(axis=1)) > _MOSTLY_REPEATED
    if placement.offsets is None or not means.size or not (blurred or at_centres):
        return means
    places = (np.argwhere(placement.mask) + placement.offsets) * spacing
    surroundings = LeaveOneOutKriging(places, np.arange(len(means)), placement.mask.size)
    slopes = surroundings.weights(surroundings.tuned(Smoother(), means)).slopes
    result = means.copy()
    for slope, step, offset, spread in zip(
        slopes, spacing, placement.offsets.T, placement.spread.T, strict=True
    ):
        gradient = step * (slope @ means)
        result -= at_centres * offset[:, None] * gradient + blurred * spread[:, None] / 2 * step * (
            slope @ gradient
        )
    return result


def noise_of_repeats(placement: Placement, values: Array) -> Array | None:
    """The noise variance from visits to one pixel, less what their distance explains; None for too few."""
    order = np.argsort(placement.row_of, kind="stable")
    same = (np.diff(placement.row_of[order]) == 0) & (placement.row_of[order[1:]] >= 0)
    if same.sum() < _LEAST_REPEATS:
        return None
    halves = np.diff(values[order], axis=0)[same] ** 2 / 2
    apart = np.sum(np.diff(placement.positions[order], axis=0)[same] ** 2, axis=1)
    return np.linalg.lstsq(np.column_stack([np.ones(len(apart)), apart]), halves, rcond=1e-6)[0][0].clip(0)
