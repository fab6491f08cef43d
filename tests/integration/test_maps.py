"""Maps above a background, region spectra and draws."""

import hyperspy.api as hs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eels_inpaint as ei
from eels_inpaint._analysis.background import above_background, line_removal
from eels_inpaint._reconstruction.factors import Factors

ENERGY = np.arange(200.0, 400.0)
WINDOW, BEFORE = ((low <= ENERGY) & (high > ENERGY) for low, high in ((290, 330), (230, 280)))
SAMPLE = ei.data.sample((48, 56), 250, snr=30, calculated=True)


@pytest.fixture(scope="module")
def fit():
    return SAMPLE.measure(0.25).fit()


def outside(truth, estimate):
    return np.mean(np.abs(estimate.value.data - truth) > 1.96 * estimate.std.data)


@given(st.floats(1, 5), st.floats(0, 0.8), st.floats(1e-3, 1e6))
def test_the_counts_above_any_power_law_are_exact(exponent, spread, height):
    exponents = exponent + np.linspace(-spread, spread, 7)[:, None]
    spectra = height * ((ENERGY / 250) ** -exponents + 0.2 * (ENERGY >= 285))
    mixture = above_background(ENERGY, lambda weights: spectra @ weights.T, WINDOW * 1.0, BEFORE[None] * 1.0)
    np.testing.assert_allclose(np.sum(spectra @ mixture.weights.T * mixture.mixing, axis=1), 8 * height, 5e-3)


@given(st.floats(-5, 5), st.floats(-1e3, 1e3))
def test_the_counts_above_any_line_are_exact(slope, level):
    weights = line_removal(ENERGY, (BEFORE | (ENERGY > 350)) * 1.0).pull_back(WINDOW * 1.0)
    assert (level + slope * ENERGY + 3 * WINDOW) @ weights == pytest.approx(120)


def test_an_empty_pre_edge_stays_sane():
    spectra = np.outer(np.r_[np.ones(50), np.zeros(50)], (ENERGY / 250) ** -3)
    spectra += 1e-3 * np.random.default_rng(0).standard_normal(spectra.shape)
    mixture = above_background(ENERGY, lambda weights: spectra @ weights.T, WINDOW * 1.0, BEFORE[None] * 1.0)
    assert np.abs(np.sum(spectra @ mixture.weights.T * mixture.mixing, axis=1)).max() < 0.08


@pytest.mark.slow
def test_a_map_is_that_of_hyperspy_with_an_honest_error(fit):
    truth = SAMPLE.truth.remove_background((210.0, 278.0), fast=False).isig[284.0:330.0].data.sum(axis=-1)
    carbon = fit.map(hs.roi.SpanROI(284, 330), background=(210, 278))
    assert np.mean((carbon.value.data - truth) ** 2) < 0.06 * truth.var()
    assert 0.005 < outside(truth, carbon) < 0.1
    made = carbon.std.metadata.Map
    assert (made.method, made.background_model, list(made.background)) == ("GP", "power law", [210, 278])
    assert carbon.value.axes_manager[0].units == "nm"


@pytest.mark.parametrize(
    ("window", "background", "message"),
    [
        ((690, 800), None, "lie within 200 to 698"),
        ((284, 320), (250, 290), "overlaps the window, from 284 to 288"),
        ((284, 320), (330, 340), "between zero and the window"),
        ((284, 320), (276, 280), "3 channels"),
        ((284, 320), [(210, 220)] * 3, "not 3"),
        ("carbon", None, "SpanROI"),
    ],
)
def test_bad_windows_name_their_cause(fit, window, background, message):
    with pytest.raises(ValueError, match=message):
        fit.map(window, background=background)


def test_a_power_law_needs_energies():
    bare = ei.fit(SAMPLE.noisy.data, "3S", ratio=0.3)
    with pytest.raises(ValueError, match="no calibration"):
        bare.map((50, 60), background=(10, 40))


def test_no_view_expands_the_cube(fit, monkeypatch):
    monkeypatch.setattr(Factors, "values", lambda *_: pytest.fail("expanded"))
    for value, std in (
        fit.map((284, 320), background=(230, 280)),
        fit.elements().percent["N"],
        fit.spectrum(),
    ):
        assert value.data.shape == std.data.shape


def test_a_regions_spectrum_knows_that_neighbours_go_together(fit):
    cube, std, scores, naive = fit.signal().data, fit.std().data, [], []
    for y, x in np.ndindex(6, 7):
        region = np.zeros((48, 56), bool)
        region[8 * y : 8 * y + 8, 8 * x : 8 * x + 8] = True
        spectrum = fit.spectrum(region)
        np.testing.assert_allclose(spectrum.value.data, cube[region].mean(axis=0), atol=1e-5)
        truth = SAMPLE.truth.data[region].mean(axis=0)
        scores.append(outside(truth, spectrum))
        naive.append(np.mean(np.abs(spectrum.value.data - truth) > 1.96 * std[region].mean(axis=0) / 8))
    assert 0.002 < np.mean(scores) < 0.1 < 0.4 < np.mean(naive)


def test_a_region_may_be_an_roi(fit):
    roi = hs.roi.RectangularROI(20, 40, 90, 80)
    np.testing.assert_allclose(fit.spectrum(roi).value.data, roi(fit.signal()).mean().data, atol=1e-5)
    with pytest.raises(ValueError, match="transposed"):
        fit.spectrum(np.ones((56, 48), bool))


def test_draws_spread_as_the_error_bars_say(fit):
    draws = np.array([fit.draw(random_state=seed).data for seed in range(30)])
    np.testing.assert_array_equal(draws[3], fit.draw(random_state=3, lazy=True).data)
    assert np.median(draws.std(axis=0) / fit.std().data) == pytest.approx(1, abs=0.15)
    sums = draws[..., 42:60].sum(axis=-1)
    assert np.median(sums.std(axis=0) / fit.map((284, 320)).std.data) == pytest.approx(1, abs=0.15)


def test_abundances_have_error_bars(fit):
    materials = ei.unmix(fit, endmembers=SAMPLE.endmembers)
    estimate = ei.Estimate(materials.abundances, materials.abundances_std)
    assert outside(SAMPLE.abundances.data, estimate) < 0.25
    assert np.median(estimate.std.data) < 0.03
    with pytest.raises(ValueError, match="no error bars"):
        _ = ei.unmix(SAMPLE.truth, 4).abundances_std


def test_a_rising_background_is_told(fit):
    with pytest.warns(ei.ReconstructionWarning, match="rise across"):
        fit.map((300, 330), background=(274, 294))


def test_a_fit_is_unmixed_within_a_range(fit):
    ours, theirs = (ei.unmix(given, 4, signal_range=(270, 600)) for given in (fit, fit.signal()))
    np.testing.assert_allclose(ours.abundances.data, theirs.abundances.data, atol=0.01)
    assert list(ours.endmembers.axes_manager[-1].axis[[0, -1]]) == [270, 598]
    assert 0 < np.median(ours.abundances_std.data) < 0.05
