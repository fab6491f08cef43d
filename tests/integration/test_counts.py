"""Few counts: they are kept, none is negative, and weak components are found."""

from unittest import mock

import numpy as np
import pytest
from helpers import gap_error, random_mask
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, optimize
from xrays import CHANNELS, MAPS, MASK, SHAPE, WINDOWS, XRAYS, sums

import eels_inpaint as ei
from eels_inpaint._reconstruction.factors import Factors
from eels_inpaint._reconstruction.nonnegativity import _projected, without_negatives
from eels_inpaint._reconstruction.subspace.weak_components import Unresolved


@pytest.mark.slow
@pytest.mark.parametrize("dose", [5, 30, 2000])
@pytest.mark.parametrize("method", ["GP", "3S", "S2N", "CLS"])
def test_counts_are_kept_and_none_is_negative(method, dose):
    measured = np.random.default_rng(0).poisson(dose * XRAYS)
    fit = ei.fit(measured, method, mask=MASK)
    result = fit.signal().data
    np.testing.assert_allclose(sums(result[MASK]).sum(axis=1), sums(measured[MASK]).sum(axis=1), rtol=0.03)
    assert result.min() >= 0
    value, std = fit.map(WINDOWS)
    assert value.data.min() >= 0
    errors = [np.mean((found - sums(dose * XRAYS)) ** 2) for found in (value.data, sums(result))]
    assert errors[0] < 1.05 * errors[1]  # what the measured spectra add to a map does little harm
    if method == "GP":
        assert np.mean(np.abs(value.data - sums(dose * XRAYS)) > 1.96 * std.data) < 0.1
        assert np.mean(np.abs(result - dose * XRAYS) > 1.96 * fit.std().data) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("dose", [20, 100, 2000])
@pytest.mark.parametrize("width", [4, 18])
def test_lines_between_empty_channels_keep_their_contrast(dose, width):
    lines = np.exp(-((CHANNELS - np.array([[30], [90], [140], [210]])) ** 2) / width)
    truth = dose * MAPS @ (lines / lines.sum(axis=1, keepdims=True))
    fit = ei.fit(np.random.default_rng(0).poisson(truth), mask=MASK)
    assert fit.n_components <= 5
    assert gap_error(truth, fit.signal().data, MASK) < 0.2
    assert fit.signal().data.min() >= 0


def test_noise_in_the_tails_of_strong_lines_does_not_move_a_pure_phase():
    lines = np.exp(-((CHANNELS - np.array([[30], [90], [140], [210]])) ** 2) / 18)
    truth, mask = 1e5 * MAPS @ (lines / lines.sum(axis=1, keepdims=True)), random_mask(SHAPE, 0.5, 3)
    result = ei.reconstruct(np.random.default_rng(1).poisson(truth), mask=mask).data
    assert np.abs(result - truth)[mask].max() < 0.04 * truth.max()


def test_overshoots_in_the_gaps_leave_the_edge_of_a_measured_pixel_alone():
    thickness = np.r_[np.linspace(0.05, 1, 40), np.linspace(-0.3, 0.1, 400)]
    before, edge = CHANNELS < 12, CHANNELS >= 12
    factors = Factors(np.column_stack([np.ones(440), thickness]), np.array([5.0 * edge, before + 0.1 * edge]))
    cured = without_negatives(factors, np.eye(1), np.ones(240), np.arange(440) < 40).values(float)
    assert cured.min() >= 0
    np.testing.assert_allclose(cured[:40], factors.values(float)[:40], rtol=1e-4)


def test_an_overshoot_goes_back_in_every_channel():
    y, x = np.indices(SHAPE)
    solid = (np.hypot(y - 24, x - 24) < 11)[..., None]
    truth = np.where(
        solid,
        4e4 * np.exp(-((CHANNELS - 20) ** 2) / 8) + 3e3 * (CHANNELS > 60),
        1e5 * np.exp(-((CHANNELS - 20) ** 2) / 8) + 1,
    )
    result = ei.reconstruct(np.random.default_rng(0).poisson(truth), mask=random_mask(SHAPE, 0.2)).data
    assert result.min() >= 0
    assert result[..., 20].max() < 1.015e5


def test_each_channels_error_admits_a_broad_change_too_weak_to_be_found():
    direction = np.exp(-np.arange(200) / 60)
    direction /= np.linalg.norm(direction)
    slow = fft.dct(direction, norm="ortho")[:160]
    found = Unresolved(np.outer(slow, slow), standard_error=0.05).variance(200)
    assert found.sum() == pytest.approx(0.95, abs=0.1)
    np.testing.assert_allclose(found[10:], direction[10:] ** 2, atol=0.005)


def test_data_that_are_negative_by_right_stay_so():
    measured = np.random.default_rng(0).poisson(2000 * XRAYS) - 20 * (CHANNELS > 200)
    assert ei.reconstruct(measured, "3S", mask=MASK).data[..., 220].mean() < -15


@given(st.integers(0, 1000))
def test_any_factors_become_non_negative_with_their_counts(seed):
    rng = np.random.default_rng(seed)
    coefficients = np.column_stack([np.ones(60), rng.standard_normal((60, 3))])
    spectra, measured = rng.standard_normal((4, 9)) + np.array([2, 0, 0, 0])[:, None], rng.random(60) < 0.7
    cured = without_negatives(Factors(coefficients, spectra), np.eye(3), rng.uniform(0.1, 2, 9), measured)
    assert cured.values(float).min() >= 0
    np.testing.assert_allclose(
        cured.values(float)[measured].mean(axis=0),
        (coefficients @ spectra)[measured].mean(axis=0).clip(0),
        atol=1e-9,
    )


@given(st.integers(0, 1000))
def test_a_projection_ends_valid_and_never_leads_away_from_the_nearest_valid_point(seed):
    rng = np.random.default_rng(seed)
    start, normals, limits = (
        3 * rng.standard_normal((1, 3)),
        rng.standard_normal((3, 5)),
        rng.uniform(0.5, 1, 5),
    )
    valid = optimize.LinearConstraint(normals.T, -limits)
    nearest = optimize.minimize(lambda point: np.sum((point - start) ** 2), np.zeros(3), constraints=valid).x
    with mock.patch("eels_inpaint._reconstruction.nonnegativity._MOST_PROJECTIONS", 5000):
        moved = _projected(start, normals, limits, np.eye(3))
    assert (moved @ normals + limits).min() > -1e-7
    assert np.linalg.norm(moved - nearest) <= np.linalg.norm(start - nearest) + 1e-5


def test_a_weak_component_that_covers_a_region_is_found():
    y, x = np.indices(SHAPE)
    weak = (
        0.65 * np.sign(np.hypot(y - 20, x - 28) - 15)[..., None] * np.cos(CHANNELS * 1.3) * np.sqrt(2 / 240)
    )
    cube = 5 + weak + np.random.default_rng(0).standard_normal(weak.shape)
    fit = ei.fit(cube, mask=MASK)
    assert fit.n_components == 1
    assert np.sum((fit.signal().data - fit.signal().data.mean(axis=(0, 1))) * weak) > 0.1 * np.sum(weak**2)
    with pytest.warns(ei.ReconstructionWarning, match="do not differ beyond their noise"):
        assert ei.fit(cube, "3S", mask=MASK).n_components == 0
