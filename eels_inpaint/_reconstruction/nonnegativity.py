"""What counts must obey, and a solver does not know: their total is kept, and none is negative.

Both are met in the factors themselves, so every view of a fit agrees with its cube.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._utils.threads import slices, thread_map
from .._utils.types import TINY, Array
from .factors import Factors

_CHANNELS_MENDED = 30  # by moving one pixel. From 5 to 300 do alike on simulated lines and edges
_MOST_PROJECTIONS = 40
_ROUNDS_OF_EXTREMES = 3  # a channel is held to the pixels that were least in any channel, found this often
_ROUNDING = 1e-7  # of the terms of a sum: a mean below this is zero
_MARGIN = 1e-7  # of a channel's mean: it keeps rounding above zero too


def with_counts_kept(factors: Factors, measured: Array, fitted: Array) -> Factors:
    """Give the `fitted` coefficients of the measured pixels the mean of the `measured` ones.

    Shrinking skewed noise moves its mean. The counts go back in proportion to each pixel's intensity.
    """
    totals = factors.spectra.sum(axis=1)
    usual = np.maximum(totals[0] + fitted @ totals[1:], 0).mean()
    if not usual > 0:
        return factors
    coefficients = factors.coefficients.copy()
    share = np.maximum(coefficients @ totals, 0) / usual
    lost = measured.mean(axis=0) - fitted.mean(axis=0)
    for block in slices(len(share), 10_000):
        coefficients[block, 1:] += np.outer(share[block], lost)
    return replace(factors, coefficients=coefficients)


def without_negatives(factors: Factors, miss_covariance: Array, scale: Array, measured: Array) -> Factors:
    """The nearest factors with no value below zero, and the same counts at the `measured` pixels.

    First pixels move, the way in which their errors are likely. So an overshoot beside a strong contrast goes
    back as a whole, in the channels where it was too high as well. What is left goes by the least change to
    the cube: of single pixels, or of those channels' maps. `scale` is each channel's whitening.
    """
    maps, offset, spectra = factors.coefficients[:, 1:], factors.spectra[0], factors.spectra[1:]
    if not len(spectra):
        return replace(factors, spectra=np.maximum(factors.spectra, 0))
    lowest = np.minimum(maps.min(axis=0)[:, None] * spectra, maps.max(axis=0)[:, None] * spectra)
    if not len(doubtful := np.flatnonzero(offset + lowest.sum(axis=0) < 0)):
        return factors
    centre = maps[measured].mean(axis=0)
    counts = offset + centre @ spectra
    counts[counts < _ROUNDING * np.maximum(maps.max(axis=0), -maps.min(axis=0)) @ np.abs(spectra)] = 0
    blocks = slices(len(maps), max(1, 300_000 // len(doubtful)))
    own = spectra[:, doubtful]
    coefficients = factors.coefficients - np.r_[0, centre]
    maps = coefficients[:, 1:]
    # Only what is negative at a measured pixel can be the spectra's fault. Mending more would take contrast
    # from a pre-edge alone, all over the map, for the sake of a few overshoots.
    at_measured = maps[measured]
    lowest = _least(at_measured, own, slices(len(at_measured), blocks[0].stop))[0]
    of_spectra = np.maximum(-lowest - counts[doubtful], 0)
    for metric in (miss_covariance, np.eye(len(own))):
        slack = _slack(maps, own / scale[doubtful], counts[doubtful] / scale[doubtful], metric)
        move = partial(
            _projected,
            normals=own,
            limits=counts[doubtful] + np.minimum(slack * scale[doubtful], of_spectra),
            metric=metric,
        )
        for block, moved in zip(blocks, thread_map(move, [maps[block] for block in blocks]), strict=True):
            maps[block] = moved

    # Raising the values that were too low has added counts, which scaling each channel takes out again.
    raised = maps[measured].mean(axis=0)
    means = np.maximum(offset + (centre + raised) @ spectra, 0)
    maps -= raised
    covariance = maps.T @ maps / len(maps)
    metric = np.linalg.pinv(covariance + 1e-12 * np.diag(np.diag(covariance)), hermitian=True)
    extremes, floors = np.empty(0, int), (1 - _MARGIN) * means[doubtful]
    for _ in range(_ROUNDS_OF_EXTREMES):
        extremes = np.union1d(extremes, _least(maps, own, blocks)[1])
        own = _projected(own.T, maps[extremes].T, floors[:, None], metric).T
    spectra = spectra.copy()
    spectra[:, doubtful] = own * np.minimum(floors / np.maximum(-_least(maps, own, blocks)[0], TINY), 1)
    spectra *= np.divide(counts, means, out=np.zeros_like(means), where=means > 0)
    # The maps keep their origin, to which the errors of the spectra refer.
    maps += centre + raised
    return replace(
        factors, coefficients=coefficients, spectra=np.vstack([counts - (centre + raised) @ spectra, spectra])
    )


def _slack(maps: Array, spectra: Array, means: Array, metric: Array) -> Array:
    """How far below zero each channel is left for its spectra to mend, so that the cube changes least.

    The tail of a line is mended for almost nothing, where moving its pixels would flatten the whole line.
    All is in whitened units, and the maps are centred.
    """

    def within(block: slice) -> tuple[Array, Array, Array]:
        depth = np.maximum(-(spectra.T @ maps[block].T) - means[:, None], 0)
        return depth.max(axis=1), block.start + depth.argmax(axis=1), np.einsum("ij,ij->i", depth, depth)

    blocks = slices(len(maps), max(1, 300_000 // len(means)))
    depths, pixels, squares = (np.array(part) for part in zip(*thread_map(within, blocks), strict=True))
    depth, deepest = depths.max(axis=0), maps[np.take_along_axis(pixels, depths.argmax(axis=0)[None], 0)[0]]
    pull = metric @ spectra
    variance = np.maximum(np.sum(spectra * pull, axis=0), 1e-100)
    by_pixels = squares.sum(axis=0) * np.sum((pull / variance) ** 2, axis=0)
    leverage = np.sum(deepest @ np.linalg.pinv(maps.T @ maps, hermitian=True) * deepest, axis=1)
    by_spectra = _CHANNELS_MENDED * depth**2 / np.maximum(leverage, 1e-100)
    return depth * by_pixels / (by_pixels + by_spectra + TINY)


def _least(maps: Array, spectra: Array, blocks: list[slice]) -> tuple[Array, Array]:
    """Each channel's least value, and its pixel."""

    def within(block: slice) -> tuple[Array, Array]:
        values = spectra.T @ maps[block].T
        return values.min(axis=1), block.start + values.argmin(axis=1)

    values, pixels = (np.array(part) for part in zip(*thread_map(within, blocks), strict=True))
    return values.min(axis=0), np.take_along_axis(pixels, values.argmin(axis=0)[None], 0)[0]


def _projected(points: Array, normals: Array, limits: Array, metric: Array) -> Array:
    """Rows moved until `points @ normals >= -limits`, most readily along the large axes of `metric`.

    Each step projects onto the most violated limit, and so leads away from no point that meets them all.
    Rows caught between limits that nearly contradict each other are left short: to force them would cost far
    more than the caller's next remedy.
    """
    points, rows = points.copy(), np.arange(len(points))
    limits, pull = np.broadcast_to(limits, (len(points), normals.shape[1])), metric @ normals
    deviation = np.sqrt(np.maximum(np.sum(normals * pull, axis=0), 1e-200))
    for _ in range(_MOST_PROJECTIONS):
        depth = (points[rows] @ normals + limits[rows]) / deviation
        worst = depth.argmin(axis=1)
        depth = depth[np.arange(len(rows)), worst]
        if not (below := depth < -1e-9).any():
            return points
        rows, worst = rows[below], worst[below]
        points[rows] -= (depth[below] / deviation[worst])[:, None] * pull.T[worst]
    return points
