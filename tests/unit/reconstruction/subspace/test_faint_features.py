"""The searches for faint features: what they find, and how seldom they find something in noise."""

import numpy as np
import pytest
from scipy import special, stats

from eels_inpaint._reconstruction.solvers.base import Problem, Solution
from eels_inpaint._reconstruction.solvers.gp.small_features import with_small_features
from eels_inpaint._reconstruction.subspace import scan_statistic

SIDE = 40


def restored_features(mask, values):
    """What the search adds to a flat map, from measurements with a noise variance of 1."""
    problem = Problem(mask, values[:, None], np.ones(1), np.ones(1), np.ones(len(values)))
    return with_small_features(problem, Solution(np.zeros((1, *mask.shape)))).maps[0]


@pytest.mark.parametrize("kind", ["gaussian", "counts"])
def test_noise_is_seldom_a_small_feature(kind):
    rng = np.random.default_rng(2000)
    false_alarms = 0
    for mask in rng.random((50, SIDE, SIDE)) < 0.2:
        noise = rng.standard_normal(mask.sum()) if kind == "gaussian" else rng.poisson(1, mask.sum()) - 1.0
        false_alarms += restored_features(mask, noise).any()
    assert false_alarms <= stats.binom.isf(1e-3, 50, scan_statistic.FALSE_ALARM_RATE)


@pytest.mark.parametrize("height", [3, -3])
def test_a_small_feature_of_either_sign_is_put_back(height):
    rng = np.random.default_rng(2001)
    distance = np.hypot(*(np.indices((SIDE, SIDE)) - 15))
    mask = rng.random(distance.shape) < 0.3
    found = restored_features(mask, rng.normal(height * (distance < 4))[mask])
    assert found[distance < 4].mean() == pytest.approx(height, rel=0.35)
    assert not found[distance > 14].any()


def test_the_matrix_and_the_convolution_give_one_score():
    rng = np.random.default_rng(2002)
    mask = np.ones((9, 9), bool)
    positions = np.argwhere(mask).astype(float)
    variances = rng.uniform(0.5, 2, mask.size)
    residuals = rng.normal(2, np.sqrt(variances))
    by_matrix = scan_statistic.window_matrix(positions, variances) @ (residuals / np.sqrt(variances))
    widths = np.full(2, scan_statistic.window_widths(positions)[-1])
    sums = scan_statistic.sum_under_window(residuals / variances, mask, widths)
    std = np.sqrt(scan_statistic.sum_under_window(1 / variances, mask, widths, power=2))
    # The widest windows come last, on a grid of 3 x 3. The matrix cuts them off a little sooner.
    np.testing.assert_allclose(by_matrix[-9:], (sums / std)[::4, ::4].T.ravel(), rtol=0.05)


@pytest.mark.parametrize("skewness", [0.2, 1.0])
def test_a_skewed_score_becomes_an_equally_improbable_gaussian_one(skewness):
    scores = np.array([2.0, 4.0, 6.0])
    exact = -special.ndtri(stats.pearson3.sf(scores, skewness))
    np.testing.assert_allclose(scan_statistic.correct_for_skew(scores, skewness), exact, rtol=0.02)
