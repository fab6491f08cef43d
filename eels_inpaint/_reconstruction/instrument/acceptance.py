"""The acceptance test: a correction is applied only if it predicts measurements that it was not fitted to.

Every model is fitted twice, with the correction and without it, while some measurements are held out. The
*gain* is how much the correction lowers the squared residuals of those:

    gain = Σᵢ (yᵢ − ŷᵢ,without)² − (yᵢ − ŷᵢ,with)²

The correction is accepted if chance gives so large a gain less often than `FALSE_ALARM_RATE`. What chance
gives depends on how many independent witnesses there are:

- Drift, lag, current, energy shift and afterglow are witnessed by thousands of spectra. The gain is then a
  sum of many terms, and is taken as normal (`gain_is_significant`). That errs on the safe side, since a
  correction that is fitted to noise has a negative mean gain.
- A trend with dose is witnessed only by the frames, since whatever goes wrong with a frame does so in all
  its spectra. Whole frames are held out, and a rotation test gives the null distribution
  (`trend_is_significant`).
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from ..._utils.types import TINY, Array

#: The greatest probability that one correction is applied to data that do not need it. It is a
#: convention: with six corrections, fewer than one fit in a hundred is then touched needlessly.
FALSE_ALARM_RATE = 1e-3

# Ten of these are expected past the critical value, which fixes the rate to about a third of itself.
_ROTATIONS = round(10 / FALSE_ALARM_RATE)


def critical_z(trials: int = 1) -> float:
    """The standard score that the largest of so many normal values passes at the false-alarm rate."""
    return float(-special.ndtri(FALSE_ALARM_RATE / trials))


def gain_z_score(gains: Array) -> float:
    """The total gain over its standard error. `gains` has one term for each held-out measurement."""
    standard_error = np.sqrt(len(gains)) * gains.std() if len(gains) else 0.0
    return float(gains.sum() / (standard_error + TINY))


def gain_is_significant(gains: Array) -> bool:
    """The acceptance test for many independent measurements, each with its own held-out gain."""
    return gain_z_score(gains) > critical_z()


def least_squares_gains(scores: Array, information: Array, folds: Array) -> Array:
    """Each measurement's held-out gain by a linear correction, from k-fold cross-validation.

    For residuals rᵢ ≈ Xᵢθ, `scores` (measurements, p) has Xᵢᵀrᵢ, and `information` (measurements, p, p) has
    XᵢᵀXᵢ. `folds` numbers each measurement's fold. With θ from the other folds, the gain is
    2 θᵀXᵢᵀrᵢ − θᵀXᵢᵀXᵢθ.
    """
    gains = np.zeros(len(scores))
    for fold in np.unique(folds):
        held_out = folds == fold
        training_information = information[~held_out].sum(axis=0)
        theta = np.linalg.pinv(training_information) @ scores[~held_out].sum(axis=0)
        gains[held_out] = 2 * scores[held_out] @ theta - information[held_out] @ theta @ theta
    return gains


def trend_is_significant(frames: Array, baseline: Array, trends: Sequence[Array]) -> bool:
    """The acceptance test for a trend from frame to frame, with each frame held out in turn.

    `frames` (frames, values) has a row of any numbers for each frame. `baseline` (frames, p) is the design
    of the model without a trend, and each of `trends` (frames,) is a further column to try. The best counts.

    Without a trend, the rows are independent draws from one normal distribution of unknown covariance. Any
    rotation of their residuals among the frames is then as likely as the residuals that were seen. So random
    rotations give the null distribution of the best gain exactly, however the values within a frame are
    correlated, and however many trends are tried. An error that itself wanders slowly from frame to frame
    breaks that assumption, and must be projected out of the rows first.
    """
    contrasts = linalg.null_space(baseline.T)  # (frames, degrees of freedom)
    freedom = contrasts.shape[1]
    if freedom < 2:
        return False
    residuals = contrasts.T @ frames
    gram = residuals @ residuals.T

    # Every gain is a quadratic form of the residuals, and so is linear in their Gram matrix.
    loss_without = _leave_one_out_form(baseline)
    losses_with = [_leave_one_out_form(np.column_stack([baseline, trend])) for trend in trends]
    forms = np.array([(contrasts.T @ (loss_without - loss) @ contrasts).ravel() for loss in losses_with])
    best_gain = np.max(forms @ gram.ravel())
    if best_gain <= 0:
        return False

    rotations = _random_rotations(_ROTATIONS, freedom)
    rotated = rotations @ gram @ rotations.transpose(0, 2, 1)
    gains_by_chance = np.max(rotated.reshape(_ROTATIONS, -1) @ forms.T, axis=1)
    p_value = (1 + np.sum(gains_by_chance >= best_gain)) / (1 + _ROTATIONS)
    return bool(p_value <= FALSE_ALARM_RATE)


def _leave_one_out_form(design: Array) -> Array:
    """The matrix Q for which yᵀQy is the sum of squared leave-one-out residuals of a regression (PRESS)."""
    residual_maker = np.eye(len(design)) - design @ np.linalg.pinv(design)
    one_minus_leverage = np.maximum(np.diag(residual_maker), 1e-9)
    leave_one_out = residual_maker / one_minus_leverage[:, None]
    return leave_one_out.T @ leave_one_out


@lru_cache(maxsize=1)  # up to 42 MB. One fit asks for the same size several times
def _random_rotations(count: int, size: int) -> Array:
    """Uniformly distributed orthogonal matrices. The seed is fixed, so that a verdict can be repeated."""
    normal = np.random.default_rng(0).standard_normal((count, size, size))
    orthogonal, triangle = np.linalg.qr(normal)
    return orthogonal * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
