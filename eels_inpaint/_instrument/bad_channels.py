"""Find the channels that a detector reads wrongly in every spectrum, as at the join of two chips.

The spectrometer blurs every real feature, so that it has flanks; and a real line comes and goes with its
element. A bad channel has neither: it is a box, with one gain in all spectra.
"""

import numpy as np
from scipy import ndimage

from .._support.types import Array

_LEAST_CHANNELS = 24
_WIDEST_DEAD, _WIDEST_BOX = 32, 12  # channels
_FLANK = 4  # channels on each side
_FLANKS, _BETWEEN = np.r_[:_FLANK, -_FLANK:0], slice(_FLANK, -_FLANK)
_NEARBY = 51  # channels, which show how rough the mean spectrum is
_SURE = 6.0  # standard errors
#: Gains below the first are faults, and so are those between the others: a chip's last pixels are wider.
_DIM, _BRIGHT, _BRIGHTEST = 0.8, 1.45, 4.5
_SQUARE = 0.5  # each end of a box has this share of its greatest height, or more
# And its flanks leave a smooth curve by less than this share of it; the second, if the whole spectrum does.
_FLAT, _FLAT_IF_ROUGH = 0.03, 0.12
_STEADY = 3.0  # times the variance that noise gives its height


def runs_of(chosen: Array) -> list[slice]:
    ends = np.flatnonzero(np.diff(np.r_[0, chosen, 0].astype(int)))
    return [slice(int(start), int(stop)) for start, stop in ends.reshape(-1, 2)]


def find_bad_channels(sample: Array, known: Array, *, may_have_lines: bool) -> Array:
    """True at those of these spectra, beside the `known` ones.

    With `may_have_lines`, as for EDS, a channel that is too bright is never one.
    """
    bad = known | np.isnan(sample).all(axis=0)
    if (~bad).sum() < _LEAST_CHANNELS or not np.isfinite(sample[:, ~bad]).all():
        return bad
    bad[~bad] = _dead(sample[:, ~bad])
    bad[~bad] = _of_another_gain(sample[:, ~bad], may_have_lines)
    return bad


def _dead(sample: Array) -> Array:
    """Those that hold nothing but read-out noise, between channels that are far above it."""
    mean, spread, lowest = sample.mean(axis=0), sample.std(axis=0), sample.min(axis=0)
    empty = ~sample.any(axis=0) | ((lowest < 0) & (np.abs(mean) < spread))
    dead = np.zeros(len(mean), bool)
    for run in runs_of(empty):
        if run.start < 2 or run.stop > len(mean) - 2 or run.stop - run.start > _WIDEST_DEAD:
            continue
        inner, outer = [run.start - 1, run.stop], [run.start - 2, run.stop + 1]
        least = np.maximum(_SURE * spread[inner] / np.sqrt(len(sample)), 10 * spread[run].max())
        # Between two sharp lines, both flanks are falling as they reach the empty channels.
        level = np.any(mean[inner] > mean[outer] / 2) and np.all(mean[outer] > 0)
        dead[run] = level and np.all(mean[inner] > least)
    return dead


def _of_another_gain(sample: Array, may_have_lines: bool) -> Array:
    mean, steps = sample.mean(axis=0), np.diff(sample, axis=1)
    step = steps.mean(axis=0)
    jump = np.abs(step - ndimage.median_filter(step, 2 * _FLANK + 1, mode="nearest"))
    chance = ndimage.median_filter(steps.std(axis=0), _NEARBY, mode="mirror") / np.sqrt(len(sample))
    # A camera's dark reference leaves a pattern in the mean that no number of spectra averages away.
    roughness = np.maximum(chance, 1.5 * ndimage.median_filter(jump, _NEARBY, mode="mirror"))
    level = np.minimum(np.abs(mean[1:]), np.abs(mean[:-1]))
    ends = 1 + np.flatnonzero(jump > np.maximum(_SURE * roughness, (1 - _DIM) / 2 * level))
    ends = ends[(ends >= _FLANK) & (ends <= len(mean) - _FLANK)]
    bad = np.zeros(len(mean), bool)
    for start in ends:
        for stop in ends[(ends > start) & (ends <= start + _WIDEST_BOX)]:
            near = slice(start - _FLANK, stop + _FLANK)
            gains = _box_gains(mean[near], chance[start - 1], roughness[start - 1])
            if (
                gains is not None
                and _are_faults(gains, may_have_lines)
                and _is_steady(sample[:, near], gains)
            ):
                bad[start:stop] = True
    return bad


def _through_flanks(values: Array) -> Array:
    """The parabola through the first and last few channels, at every channel."""
    powers = np.vander(np.linspace(-1, 1, values.shape[-1]), 3)
    return values[..., _FLANKS] @ (powers @ np.linalg.pinv(powers[_FLANKS])).T


def _box_gains(mean: Array, chance: float, roughness: float) -> Array | None:
    """Those of the channels between the flanks, if they make a box. The errors are those of a step."""
    curve = _through_flanks(mean)
    excess = np.abs(mean - curve)
    height = excess[_BETWEEN][[0, -1]].min()
    allowed = _FLAT * height + max(3 * chance, min(3 * roughness, _FLAT_IF_ROUGH * height))
    is_box = (
        height > max(_SQUARE * excess.max(), _SURE * roughness / np.sqrt(2))
        and excess[_FLANKS].max() < allowed
    )
    return (mean / curve)[_BETWEEN] if is_box and curve.min() > 0 else None


def _are_faults(gains: Array, may_have_lines: bool) -> bool:
    dim, bright = np.abs(gains) < _DIM, (gains > _BRIGHT) & (gains < _BRIGHTEST)
    return bool(np.all(dim if may_have_lines else dim | bright))


def _is_steady(sample: Array, gains: Array) -> bool:
    """Whether the gains explain every spectrum, as far as its noise goes."""
    curves = _through_flanks(sample)
    noise = np.var((sample - curves)[:, _FLANKS], axis=0).sum() / (len(_FLANKS) - 3)
    of_curve = np.sum(_through_flanks(np.eye(sample.shape[1]))[:, _BETWEEN] ** 2, axis=0)
    allowed = _STEADY * noise * (1 + of_curve) * np.maximum(gains, 1) ** 2 + (1e-3 * curves.mean()) ** 2
    return bool(np.all(np.var(sample[:, _BETWEEN] - gains * curves[:, _BETWEEN], axis=0) < allowed))
