"""Flicker and jitter: the gain and the energy shift of each single spectrum.

A real change of thickness or a chemical shift is coherent in space. So each spectrum is compared with
only that part of its neighbours which predicts it, and directions in which the sample varies nearby
count for little. What is left must be unrelated between neighbours, or it is no flaw.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._utils.types import TINY, Array
from .leave_one_out import LeaveOneOutKriging, Smoother
from .reduced import Reduced
from .regression import MEDIAN_SQUARE

_WIDE = 40  # neighbours in the mean that carries faint, slow variation
_NEAR = 8
# A prediction misses by about this share of the variance of the sample nearby, and of that of the whole map.
_LOCAL_MISS, _GLOBAL_MISS = 0.15, 0.003
_TAILS = 4.0
_OVER_NOISE = 1.0  # the flaw's variance over that of one spectrum's estimate of it
_MOST_COHERENCE = 0.15
_SPECTRA_PER_REGRESSOR = 8
_LEAST = np.array([1e-3, 0.02])  # the least deviations that matter, of the gain and of the shift in channels
_MOST_FLICKER = 0.05  # larger scatter of the gain is far more often a rough sample than an unstable source


class Jitter(NamedTuple):
    amounts: Array  # (targets, 2) relative gain, and shift in channels; 0 where none was found
    deviations: Array  # (2,) of those
    share: float  # of what neighbours fail to predict, beyond the noise


def find_jitter(
    values: Array,
    reduced: Reduced,
    places: Array,
    targets: Array,
    pixels: int,
    smoother: Smoother,
    wanted: Array,
    undone: Array,
    most_flicker: float = _MOST_FLICKER,
) -> Jitter:
    """`values` stand in for the reduced spectra's own. `wanted` says whether gain and shift are sought.

    `undone` is the part of each target's gain and shift that is already out of its values.
    """
    nothing = Jitter(np.zeros((len(targets), 2)), np.zeros(2), 0.0)
    if (
        not wanted.any()
        or not reduced.subspace.channel_noise.any()
        or len(targets) < _SPECTRA_PER_REGRESSOR * (2 * values.shape[1] + 1)
    ):
        return nothing
    surroundings = LeaveOneOutKriging(places, targets, pixels, _WIDE)
    mean = values.mean(axis=0)  # taken off afterwards, since a series of frames has millions of visits
    own, near = values[targets] - mean, surroundings.mean(_NEAR)
    predicted, wide = (
        weights @ values - np.outer(weights.sum(axis=1), mean)
        for weights in (surroundings.weights(smoother).value, surroundings.mean(_WIDE))
    )
    regressors = np.hstack([predicted, wide])
    slopes = np.linalg.lstsq(regressors, own, rcond=1e-9)[0]
    coherent = regressors @ slopes
    overall, turn = np.linalg.eigh(coherent.T @ coherent / len(own))
    passing = (slopes[: own.shape[1]] + slopes[own.shape[1] :]) @ turn
    passed = (values @ column - mean @ column for column in passing.T)
    local = np.column_stack([near @ column**2 - (near @ column) ** 2 for column in passed]).clip(0)
    noise = reduced.noise(turn) * _levels(reduced, values)[targets, None] + 1e-9
    expected = noise + _LOCAL_MISS * local + _GLOBAL_MISS * overall.clip(0)
    miss = (own - coherent) @ turn
    effects = np.stack([values[targets], -values[targets] @ reduced.slope], axis=1) @ turn

    put_back = np.einsum("na,nak->nk", undone, effects)

    def estimate(miss: Array, variance: Array, prior: Array) -> tuple[Array, Array]:
        weighted, miss = effects / variance[:, None], miss + put_back
        # With one component and no noise, a gain and a shift cannot be told apart.
        information = np.einsum("nak,nbk->nab", weighted, effects) * (1 + 1e-10 * np.eye(2))
        covariance = np.linalg.inv(information + np.diag(1 / prior))
        return np.einsum("nab,nb->na", covariance, np.einsum("nak,nk->na", weighted, miss)), covariance[
            :, [0, 1], [0, 1]
        ]

    vague = np.array([1.0, 1e4]) if reduced.slope.any() else np.array([1.0, 1e-30])
    raw, uncertainty = estimate(miss, expected, vague)
    # Against the wide mean alone, so that the sample's own fine detail still shows as coherent.
    detail = (own - wide @ np.linalg.lstsq(wide, own, rcond=1e-9)[0]) @ turn
    broad = estimate(detail, noise + 2 * local + _LOCAL_MISS * overall.clip(0), vague)[0]
    deviations = np.array(
        [_deviation(raw[:, a], uncertainty[:, a], broad[:, a], places[targets]) for a in range(2)]
    )
    deviations *= wanted & (deviations > _LEAST) & (deviations < [most_flicker, np.inf])
    if not deviations.any():
        return nothing
    variance = expected
    for _ in range(3):
        amounts = estimate(miss, variance, deviations**2 + 1e-30)[0] * (deviations > 0)
        left = miss + put_back - np.einsum("na,nak->nk", amounts, effects)
        variance = np.maximum(expected, (_TAILS * expected + left**2) / (_TAILS + 1))
    share = 1 - max(np.sum(left**2 - noise), 0) / max(np.sum(miss**2 - noise), TINY)
    return Jitter(amounts, deviations, float(share))


def _levels(reduced: Reduced, values: Array) -> Array:
    """Each spectrum's factor on the noise variance. The subspace may be that of a sample of them."""
    subspace = reduced.subspace
    if len(subspace.level) == len(values):
        return subspace.level
    design = np.column_stack([np.ones(len(subspace.level)), subspace.coefficients])
    slopes = np.linalg.lstsq(design, subspace.level, rcond=None)[0]
    coefficients = values @ (reduced.directions @ subspace.basis.T) - subspace.basis @ (
        subspace.mean / subspace.scale
    )
    return np.maximum(slopes[0] + coefficients @ slopes[1:], subspace.level.min())


def _deviation(raw: Array, variance: Array, broad: Array, places: Array) -> float:
    """The flaw's deviation, from the half of the spectra that show it best; 0 if it is not clearly there."""
    best = variance <= np.median(variance)

    def excess(spread: float) -> float:
        return float(np.median(raw[best] ** 2 / (variance[best] + spread**2)) - MEDIAN_SQUARE)

    least = float(np.sqrt(_OVER_NOISE * np.median(variance[best])))
    if not excess(least) > 0:
        return 0.0
    nearest = LeaveOneOutKriging(places, np.flatnonzero(best), len(places), 1).rows[:, 0]
    ranks = np.argsort(np.argsort(broad))
    if np.corrcoef(ranks[best], ranks[nearest])[0, 1] > _MOST_COHERENCE:
        return 0.0
    return float(optimize.brentq(excess, least, 2 * np.abs(raw).max() + least))
