"""The last step of GP: what the blend misses on average, given what it predicts."""

from unittest import mock

import numpy as np
import pytest
from helpers import partial_of, random_mask
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial

import eels_inpaint as ei
from eels_inpaint._reconstruction.solvers.gp import bias

Y, X = np.indices((56, 56))
SPECTRA = np.array([np.ones(40), np.linspace(-1, 1, 40), np.cos(np.arange(40))])


def with_and_without(cube, mask):
    partial = partial_of(cube, mask)
    with mock.patch(
        "eels_inpaint._reconstruction.solvers.gp.method.remove_bias", lambda estimate, *_: estimate
    ):
        without = partial.reconstruct().data
    return partial.reconstruct().data, without


@given(st.integers(0, 1000))
def test_the_regression_is_kernel_ridge_and_leaves_each_row_out(seed):
    rng = np.random.default_rng(seed)
    predictors = rng.standard_normal((30, 3))
    miss = 3 + predictors[:, :2] + 0.1 * rng.standard_normal((30, 2))
    with mock.patch.object(bias, "_PENALTIES", np.array([0.1])):
        regression, left_out = bias.fit_bias(predictors, miss, rng)
    distance = spatial.distance.squareform(spatial.distance.pdist(predictors / regression.length))
    kernel = (1 + distance) * np.exp(-distance)
    system = kernel + np.diag(0.1 * bias._local_std(predictors, miss) ** 2)
    np.testing.assert_allclose(
        regression.predict(predictors), kernel @ np.linalg.solve(system, miss), atol=1e-6
    )
    np.testing.assert_allclose(
        left_out[0], kernel[0, 1:] @ np.linalg.solve(system[1:, 1:], miss[1:]), atol=1e-6
    )


def test_it_finds_the_posterior_mean_of_two_phases_and_nothing_in_noise():
    rng = np.random.default_rng(0)
    truth = rng.choice([-1.0, 1.0], (4000, 1))
    predicted = truth + 0.7 * rng.standard_normal(truth.shape)
    regression, _ = bias.fit_bias(
        predicted, np.hstack([truth - predicted, rng.standard_normal(truth.shape)]), rng
    )
    grid = np.linspace(-2, 2, 21)[:, None]
    np.testing.assert_allclose(grid + regression.predict(grid)[:, :1], np.tanh(grid / 0.7**2), atol=0.12)
    assert np.abs(regression.predict(grid)[:, 1]).max() < 0.06


def test_it_is_not_carried_over_to_spectra_unlike_any_that_were_held_out():
    rng = np.random.default_rng(0)
    predicted = rng.standard_normal((1000, 2))
    regression, _ = bias.fit_bias(predicted, -0.5 * predicted + 0.1 * rng.standard_normal((1000, 2)), rng)
    near, far = regression.predict(np.array([[1.0, 0], [10, 0]]))[:, 0]
    assert near == pytest.approx(-0.5, abs=0.03)
    assert abs(far) < 0.1


def test_a_rim_unlike_either_side_is_followed_between_its_measurements():
    centres = [(12, 14), (16, 41), (42, 18), (40, 43)]
    inside = 1 / (1 + np.exp(np.min([np.hypot(Y - y, X - x) for y, x in centres], axis=0) - 8))
    rim = 0.3 * (4 * inside * (1 - inside)) ** 3
    truth = np.stack([np.full_like(rim, 3), inside, rim], axis=-1) @ SPECTRA
    noisy = truth + 0.01 * np.random.default_rng(0).standard_normal(truth.shape)
    errors = [
        np.sum(((cube - truth) @ SPECTRA[2]) ** 2)
        for cube in with_and_without(noisy, random_mask(Y.shape, 0.15))
    ]
    assert errors[0] < 0.85 * errors[1]


def test_phases_are_denoised_and_a_faint_feature_in_one_stays():
    inside, faint = 1 / (1 + np.exp(np.hypot(Y - 14, X - 16) - 11)), np.hypot(Y - 42, X - 40) < 6
    truth = 3 + (inside + 0.12 * faint)[..., None] * SPECTRA[1]
    noisy = truth + 0.15 * np.random.default_rng(0).standard_normal(truth.shape)
    results = with_and_without(noisy, random_mask(Y.shape, 0.25))
    assert ei.metrics.nmse(truth, results[0]) < ei.metrics.nmse(truth, results[1])
    shown = [np.mean((cube[faint] - 3) @ SPECTRA[1]) for cube in results]
    assert shown[0] > 0.9 * shown[1]


@pytest.mark.slow
@pytest.mark.parametrize("mask", [Y % 4 == 1, (Y % 3 == 1) & (X % 3 == 1)], ids=["lines", "regular"])
def test_it_is_left_out_where_held_out_gaps_are_larger_than_real_ones(mask):
    np.testing.assert_array_equal(*with_and_without(ei.data.sample(Y.shape, 40).noisy.data, mask))
