"""Whether the spectra change with the dose, in a way that no beam current or energy drift explains.

One pass seeks such a change in every channel, since it may be too faint to be a component.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .._subspace.smoothing import smooth_spectra
from .._subspace.spectra import Spectra, Totals
from .._subspace.subspace import Subspace
from .._support.types import TINY, Array
from .calibration import Calibration
from .corrections import slope_along_energy
from .dose import Course, courses, doses, stretches
from .local_mean import LocalMean
from .visits import Visits, nearest_pixels

_MOST_COMPONENTS = 16
_BINS = (12, 3, 1)  # channels, in which a change is sought
_SURE = 1.8  # deviations past the largest singular value that noise gives
_APART = 1e-8  # of the greatest variance; weaker sums are lost in single precision
_FALSE_ALARM = 1e-8
_NOTABLE = 1e-3  # of a spectrum: the least change of shape. Imperfect corrections leave smaller ones
_LEFT_OF_SHIFT = 0.1  # of a change that was undone as a shift: what interpolation may leave
_LEAST_STRETCHES = 6  # with fewer, any brightness follows the dose
_STEADY, _ROUGHLY = 0.006, 0.1  # shares of the brightness's variance that may stray from a law
_SLIGHT, _LARGE = 0.02, 0.25  # changes of the brightness


class Signs(NamedTuple):
    directions: Array  # (channels, some) orthonormal and whitened; they hold the sample and its changes
    in_shape: bool  # if not, the brightness alone follows the dose


def signs_of_damage(
    spectra: Spectra, raw: Subspace, visits: Visits, calibration: Calibration, may_drift: bool
) -> Signs | None:
    """The `spectra` have had this `calibration`. With `may_drift`, a shift is blamed on the energy axis."""
    corrections = calibration.corrections
    positions = corrections.positions(visits)
    dose, around = (
        doses(visits, positions, 1.0 if visits.is_series else 3.0),
        LocalMean(visits, positions, 2.0),
    )
    # Where a pixel's own visits can be compared, nothing that stays as it is can pass for a change.
    near = LocalMean(visits, positions, 0.1) if len(visits) >= 2 * np.prod(visits.shape) else around
    shapes = near.contrast(Course(dose.max() / 2).laws(dose, 2))
    del near
    weights = _weights(shapes, raw.coefficients[:, : min(raw.rank, 3)], around)
    mean, components = raw.mean / raw.scale, np.flatnonzero(raw.signal[: raw.rank] > 0)[:_MOST_COMPONENTS]
    own = np.vstack([mean, raw.basis[components]])
    known = linalg.orth(np.vstack([own, _slopes(own[:1], raw)]).T)
    (sums,), (values,) = spectra.stream(
        partial(_read, weights=weights, onto=(known / raw.scale[:, None]).astype(np.float32))
    )
    sums = sums / raw.scale / np.sqrt([column**2 @ raw.level for column in weights.T])[:, None]
    del weights

    explained = linalg.orth(np.vstack([known.T, _slopes(own, raw) * may_drift]).T)
    faint = _beyond_noise(sums - sums @ explained @ explained.T, raw)
    slope, cells = _slopes(known.T, raw) @ known * may_drift, nearest_pixels(positions, visits.shape)
    # A component that follows the dose, as a current does, has taken in the noise of all channels along it.
    followed = sum(np.corrcoef(shapes[:, 0], raw.coefficients[:, each])[0, 1] ** 2 for each in components)
    taken_in = followed * len(mean) * raw.level.mean()
    trend = _trend_in_shape(values, shapes[:, 0], slope, taken_in, around, cells)
    # In one scan the sample's own detail leaks into the sums, so these count only beside another sign.
    is_suspect = visits.is_series or calibration.changes
    size = np.sqrt(trend + is_suspect * np.sum(faint**2) / len(visits))
    moved = corrections.energy_shift.std() * np.linalg.norm(_slopes(own[:1], raw))
    in_shape = bool(size > _NOTABLE * np.linalg.norm(mean) + _LEFT_OF_SHIFT * moved)
    if not in_shape:
        brightness = corrections.current - 1
        if not brightness.any():
            brightness = around.contrast(values @ (mean @ known / (mean @ mean + TINY))[:, None])[:, 0]
        change, stray = _course_of_brightness(brightness, dose, visits)
        is_steady, is_large = stray < _STEADY, change > _LARGE
        # A current is the likelier cause in one scan with no other sign, and unlikely for a large change.
        in_passes = (is_steady and change > _SLIGHT) or (is_large and stray < _ROUGHLY)
        if not (in_passes if is_suspect else is_steady and is_large):
            return None
    faint = _beyond_noise(sums - sums @ known @ known.T, raw)
    return Signs(linalg.orth(np.vstack([known.T, faint]).T), in_shape)


def _slopes(whitened: Array, raw: Subspace) -> Array:
    return slope_along_energy(whitened * raw.scale) / raw.scale if len(raw.scale) > 1 else 0 * whitened


def _weights(shapes: Array, strong: Array, around: LocalMean) -> Array:
    """Orthonormal sums over the visits, for each law in each material. A series of frames has millions."""
    weights = np.empty((len(shapes), 1 + strong.shape[1], shapes.shape[1]), np.float32)
    for number in range(weights.shape[1]):
        make_up = around(strong[:, [number - 1]] - strong[:, number - 1].mean()) if number else 1.0
        for law in range(shapes.shape[1]):
            column = around.transposed_contrast(shapes[:, [law]] * make_up)[:, 0]
            weights[:, number, law] = column / (np.linalg.norm(column) + TINY)
    weights = weights.reshape(len(shapes), -1)
    sizes, directions = np.linalg.eigh(np.einsum("ni,nj->ij", weights, weights, dtype=float))
    told = sizes > _APART * sizes[-1]
    return weights @ (directions[:, told] / np.sqrt(sizes[told])).astype(np.float32)


def _beyond_noise(sums: Array, raw: Subspace) -> Array:
    """The mixtures of these rows, each with the noise of one spectrum, that hold more than that."""
    deviation = np.sqrt(np.maximum(raw.channel_noise, np.median(raw.channel_noise)))
    of_bins, found = deviation * np.sqrt(max(2 * raw.correlation.sum() - 1, 1)), []
    for size in _BINS:
        binned = np.add.reduceat(sums / of_bins, np.arange(0, sums.shape[1], size), axis=1) / np.sqrt(size)
        mixtures, sizes, _ = np.linalg.svd(binned, full_matrices=False)
        sure = mixtures[:, sizes > np.sqrt(binned.shape).sum() + _SURE].T @ sums
        found.append(smooth_spectra(sure / deviation, raw.correlation)[0] * deviation if len(sure) else sure)
        sums = sums - mixtures[:, : len(sure)] @ sure
    return np.vstack(found)


def _trend_in_shape(
    values: Array, shape: Array, slope: Array, taken_in: float, around: LocalMean, cells: Array
) -> float:
    """The variance of the mean change along `shape`, if it is sure. `slope` takes values to their slope.

    Each pixel may have a gain and a shift of its own, so no course of the instrument can pass for it.
    `taken_in` is the χ² that the choice of the directions may have put into any of them.
    """
    counts = np.bincount(cells)
    columns = values.T[..., None]
    pulls, spectra = (
        np.column_stack([np.bincount(cells, each(column)) for column in columns])[counts > 0]
        for each in (
            lambda column: shape * around.contrast(column)[:, 0],
            lambda column: around(column)[:, 0],
        )
    )
    flaws = np.stack([spectra, spectra @ slope], axis=-1)
    left = pulls - (flaws @ (np.linalg.pinv(flaws, 1e-6) @ pulls[..., None]))[..., 0]
    total, needed = left.sum(axis=0), special.chdtri(left.shape[1], _FALSE_ALARM)
    covariance = left.T @ left + 1.5 * taken_in / needed * (shape @ shape) * np.eye(len(total))
    is_sure = total @ np.linalg.pinv(covariance, 1e-9) @ total > needed
    return float(total @ total / (shape @ shape) / len(shape)) if is_sure else 0.0


def _course_of_brightness(brightness: Array, dose: Array, visits: Visits) -> tuple[float, float]:
    """The range of the best law, and the share that strays from it, as the steps of a current do."""
    parts = stretches(visits)
    if len(parts) < _LEAST_STRETCHES:
        return 0.0, np.inf
    levels, measured = (np.array([each[rows].mean() for rows in parts]) for each in (dose, brightness))
    noise = np.mean([brightness[rows].var() for rows in parts]) + 1e-12
    weight = np.sqrt([len(rows) / noise for rows in parts])
    designs = [np.insert(course.laws(levels), 0, 1, axis=1) for course in courses(dose, step=1.2)]
    curves = [
        each @ np.linalg.lstsq(each * weight[:, None], measured * weight, rcond=None)[0] for each in designs
    ]
    misfits = np.sum(((curves - measured) * weight) ** 2, axis=1)
    explained = np.sum((measured * weight) ** 2) - misfits.min()
    if explained < special.chdtri(2, _FALSE_ALARM):
        return 0.0, np.inf
    beyond_noise = misfits.min() - special.chdtri(len(parts) - 3, 1e-3)
    return float(np.ptp(curves[misfits.argmin()])), float(beyond_noise / explained)


def _read(block: Array, rows: Array, *, weights: Array, onto: Array) -> Totals:
    return [(weights[rows].T @ block).astype(float)], [block @ onto]
