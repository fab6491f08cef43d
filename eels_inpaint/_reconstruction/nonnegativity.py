"""What counts must obey, and a solver does not know: their total is kept, and none is negative.

With centred maps m(x), component spectra S and the mean spectrum μ, the cube has no negative value if

    μ(c) + m(x) · S(c) ≥ 0   for every pixel x and channel c.

For fixed spectra, that is a half-space for each channel, in which every pixel's m must lie. For fixed maps,
it is a half-space for each pixel, in which every channel's S must lie. Both are met by projections onto the
most violated half-space (Motzkin's relaxation method). Clipping the cube would be simpler, but would add
counts, and the cube would no longer be its factors, from which every view of a fit is computed.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._utils.threads import slices, thread_map
from .._utils.types import TINY, Array
from .factors import Factors

# Moving one pixel mends about so many channels at once. From 5 to 300 do alike on simulated lines and edges.
_CHANNELS_MENDED = 30
_MOST_PROJECTIONS = 40  # of one point. Whatever is left goes to the next remedy, so this only bounds the work
_ROUNDS_OF_EXTREMES = 3  # of finding the lowest pixels and mending the spectra for them; likewise
_ROUNDING = 1e-7  # of float32, relative. A mean below this fraction of its terms is zero
_BLOCK_VALUES = 300_000


def with_counts_kept(factors: Factors, measured: Array, fitted: Array) -> Factors:
    """Give the fit the mean of the measurements. Both are (measured pixels, components) coefficients.

    Shrinking skewed noise moves its mean. The lost counts go back in proportion to each pixel's intensity.
    """
    totals = factors.spectra.sum(axis=1)
    mean_intensity = np.maximum(totals[0] + fitted @ totals[1:], 0).mean()
    if not mean_intensity > 0:
        return factors
    coefficients = factors.coefficients.copy()
    relative_intensity = np.maximum(coefficients @ totals, 0) / mean_intensity
    lost = measured.mean(axis=0) - fitted.mean(axis=0)
    for block in slices(len(coefficients), 10_000):
        coefficients[block, 1:] += np.outer(relative_intensity[block], lost)
    return replace(factors, coefficients=coefficients)


def without_negatives(factors: Factors, error_covariance: Array, scale: Array, measured: Array) -> Factors:
    """Nearby factors with no value below zero, and the same mean spectrum at the measured pixels.

    `error_covariance` is that of the maps' errors, `scale` (channels,) is the σ of each channel's noise, and
    `measured` (pixels,) is True where the beam was.
    """
    maps = factors.coefficients[:, 1:]
    offset = factors.spectra[0]
    spectra = factors.spectra[1:]
    if not len(spectra):
        return replace(factors, spectra=np.maximum(factors.spectra, 0))
    # The range of each map bounds each channel from below, which clears most channels at no cost.
    lowest_terms = np.minimum(maps.min(axis=0)[:, None] * spectra, maps.max(axis=0)[:, None] * spectra)
    at_risk = np.flatnonzero(offset + lowest_terms.sum(axis=0) < 0)
    if not len(at_risk):
        return factors

    centre = maps[measured].mean(axis=0)
    mean = offset + centre @ spectra
    size_of_terms = np.maximum(maps.max(axis=0), -maps.min(axis=0)) @ np.abs(spectra)
    mean[mean < _ROUNDING * size_of_terms] = 0
    coefficients = factors.coefficients - np.r_[0, centre]
    maps = coefficients[:, 1:]  # a view, which is changed in place
    _move_pixels(maps, spectra[:, at_risk], mean[at_risk], scale[at_risk], error_covariance, measured)

    # Raising the low pixels has moved the maps' mean, and so has added counts.
    rise = maps[measured].mean(axis=0)
    raised_mean = np.maximum(offset + (centre + rise) @ spectra, 0)
    maps -= rise
    spectra = spectra.copy()
    spectra[:, at_risk] = _mend_spectra(maps, spectra[:, at_risk], raised_mean[at_risk])
    # Scaling each channel takes those counts out again, and keeps its sign.
    spectra *= np.divide(mean, raised_mean, out=np.zeros_like(mean), where=raised_mean > 0)

    # The maps keep their origin, to which the errors of the spectra refer.
    maps += centre + rise
    offset = mean - (centre + rise) @ spectra
    return replace(factors, coefficients=coefficients, spectra=np.vstack([offset, spectra]))


def _move_pixels(
    maps: Array, spectra: Array, mean: Array, scale: Array, error_covariance: Array, measured: Array
) -> None:
    """Project the centred (pixels, components) maps, in place, towards a cube without negative values.

    First they move in the way in which their errors are likely. So an overshoot beside a strong contrast
    goes back as a whole, also in the channels where it was too high. Then they move by the least change.
    """
    # Only what is negative at a measured pixel can be the fault of the spectra. To leave them more would
    # take contrast from a pre-edge alone, all over the map, for the sake of a few overshoots.
    most_slack = np.maximum(-_find_minima(maps[measured], spectra)[0] - mean, 0)
    blocks = _blocks(maps, spectra)
    for metric in (error_covariance, np.eye(len(spectra))):
        slack = scale * _slack_for_spectra(maps, spectra / scale, mean / scale, metric)
        move = partial(
            _projected, normals=spectra, limits=mean + np.minimum(slack, most_slack), metric=metric
        )
        for block, moved in zip(blocks, thread_map(move, [maps[block] for block in blocks]), strict=True):
            maps[block] = moved


def _mend_spectra(maps: Array, spectra: Array, mean: Array) -> Array:
    """The (components, channels) spectra that change the cube least, and leave no negative value in it."""
    covariance = maps.T @ maps / len(maps)
    metric = np.linalg.pinv(covariance + 1e-12 * np.diag(np.diag(covariance)), hermitian=True)
    limits = (1 - _ROUNDING) * mean  # so that rounding too stays above zero
    # Of all the pixels' half-spaces, only those of the lowest in some channel can bind.
    extremes = np.empty(0, int)
    for _ in range(_ROUNDS_OF_EXTREMES):
        extremes = np.union1d(extremes, _find_minima(maps, spectra)[1])
        spectra = _projected(spectra.T, maps[extremes].T, limits[:, None], metric).T
    # Lowering a channel's contrast always works, and cures the rest.
    depths = np.maximum(-_find_minima(maps, spectra)[0], TINY)
    return spectra * np.minimum(limits / depths, 1)


def _slack_for_spectra(maps: Array, spectra: Array, mean: Array, metric: Array) -> Array:
    """How far below zero each channel is left for `_mend_spectra`, in whitened units.

    The tail of a line is mended in the spectra for almost nothing, where moving its pixels would flatten
    the whole line. Both remedies change the cube by the square of the depth that they cure, times a cost.
    The sum is least if each takes a part of the depth in proportion to the other's cost.
    """

    def measure(block: slice) -> tuple[Array, Array, Array]:
        depths = np.maximum(-(spectra.T @ maps[block].T) - mean[:, None], 0)
        return depths.max(axis=1), block.start + depths.argmax(axis=1), np.einsum("ij,ij->i", depths, depths)

    by_block = zip(*thread_map(measure, _blocks(maps, spectra)), strict=True)
    depths, pixels, squared_depths = (np.array(part) for part in by_block)
    depth = depths.max(axis=0)
    deepest = maps[np.take_along_axis(pixels, depths.argmax(axis=0)[None], 0)[0]]

    directions = metric @ spectra
    step_per_depth = directions / np.maximum(np.sum(spectra * directions, axis=0), 1e-100)
    cost_by_pixels = squared_depths.sum(axis=0) * np.sum(step_per_depth**2, axis=0)
    leverage = np.sum(deepest @ np.linalg.pinv(maps.T @ maps, hermitian=True) * deepest, axis=1)
    cost_by_spectra = _CHANNELS_MENDED * depth**2 / np.maximum(leverage, 1e-100)
    return depth * cost_by_pixels / (cost_by_pixels + cost_by_spectra + TINY)


def _find_minima(maps: Array, spectra: Array) -> tuple[Array, Array]:
    """Each channel's least value of `maps @ spectra`, and the pixel that has it."""

    def search(block: slice) -> tuple[Array, Array]:
        values = spectra.T @ maps[block].T
        return values.min(axis=1), block.start + values.argmin(axis=1)

    by_block = zip(*thread_map(search, _blocks(maps, spectra)), strict=True)
    values, pixels = (np.array(part) for part in by_block)
    return values.min(axis=0), np.take_along_axis(pixels, values.argmin(axis=0)[None], 0)[0]


def _blocks(maps: Array, spectra: Array) -> list[slice]:
    return slices(len(maps), max(1, _BLOCK_VALUES // spectra.shape[1]))


def _projected(points: Array, normals: Array, limits: Array, metric: Array) -> Array:
    """Move each row of `points` until `points @ normals >= -limits`, most readily along `metric`'s long axes.

    Each step projects onto the most violated half-space, and so leads away from no point that lies in all.
    A row that is caught between limits that nearly contradict each other is left short of them, since
    forcing it would cost far more than the caller's next remedy.
    """
    points = points.copy()
    limits = np.broadcast_to(limits, (len(points), normals.shape[1]))
    directions = metric @ normals
    lengths = np.sqrt(np.maximum(np.sum(normals * directions, axis=0), 1e-200))
    rows = np.arange(len(points))
    for _ in range(_MOST_PROJECTIONS):
        distances = (points[rows] @ normals + limits[rows]) / lengths
        worst = distances.argmin(axis=1)
        distance = distances[np.arange(len(rows)), worst]
        is_outside = distance < -1e-9
        if not is_outside.any():
            break
        rows = rows[is_outside]
        worst = worst[is_outside]
        points[rows] -= (distance[is_outside] / lengths[worst])[:, None] * directions.T[worst]
    return points
