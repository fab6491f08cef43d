"""The acceptance test keeps its false-alarm rate, and its gains are those of refitting without each datum."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eels_inpaint._reconstruction.instrument import acceptance
from eels_inpaint._reconstruction.instrument.dose import dose_responses

TIMES = np.arange(8) + 0.5
CONSTANT = np.ones((8, 1))
TRENDS = [response.terms(TIMES)[:, 0] for response in dose_responses(TIMES, 1.15, (1.0,))]


@pytest.fixture
def one_in_ten(monkeypatch):
    """A rate that a few hundred trials can measure."""
    monkeypatch.setattr(acceptance, "FALSE_ALARM_RATE", 0.1)
    monkeypatch.setattr(acceptance, "_ROTATIONS", 400)


@given(st.integers(0, 1000))
def test_the_leave_one_out_form_is_that_of_refitting(seed):
    rng = np.random.default_rng(seed)
    design, y = rng.standard_normal((9, 3)), rng.standard_normal(9)
    residuals = [
        y[k] - design[k] @ np.linalg.lstsq(np.delete(design, k, 0), np.delete(y, k))[0] for k in range(9)
    ]
    assert y @ acceptance._leave_one_out_form(design) @ y == pytest.approx(np.sum(np.square(residuals)))


@given(st.integers(0, 1000))
def test_held_out_gains_are_those_of_refitting(seed):
    rng = np.random.default_rng(seed)
    design, y, folds = rng.standard_normal((30, 2)), rng.standard_normal(30), np.arange(30) % 3
    gains = acceptance.least_squares_gains(design * y[:, None], design[:, :, None] * design[:, None], folds)
    for fold in range(3):
        held_out = folds == fold
        predicted = design[held_out] @ np.linalg.lstsq(design[~held_out], y[~held_out])[0]
        np.testing.assert_allclose(gains[held_out], y[held_out] ** 2 - (y[held_out] - predicted) ** 2)


@pytest.mark.parametrize("directions", [1, 3, 200])
def test_frames_that_differ_at_random_pass_at_the_stated_rate(directions, one_in_ten):
    """However many spectra share a frame's error, and in however few directions it lies."""
    rng = np.random.default_rng(directions)
    series = rng.standard_normal((300, 8, directions)) @ rng.standard_normal((directions, 200))
    rate = np.mean([acceptance.trend_is_significant(frames, CONSTANT, TRENDS) for frames in series])
    assert rate < 0.15
    assert rate > 0.05 or directions == 200  # in so many directions, chance never gives a positive gain


def test_a_correction_of_pure_noise_passes_at_no_more_than_the_stated_rate(one_in_ten):
    rng = np.random.default_rng(0)
    passed = []
    for x, y in rng.standard_normal((300, 2, 500, 1)):
        gains = acceptance.least_squares_gains(x * y, x[..., None] ** 2, np.arange(500) % 5)
        passed.append(acceptance.gain_is_significant(gains))
    assert np.mean(passed) < 0.1
    x, noise = rng.standard_normal((2, 500, 1))
    gains = acceptance.least_squares_gains(x * (x / 2 + noise), x[..., None] ** 2, np.arange(500) % 5)
    assert acceptance.gain_is_significant(gains)


@pytest.mark.parametrize("seed", range(5))
def test_a_decay_is_accepted_and_an_odd_first_frame_is_not(seed):
    noise = np.random.default_rng(seed).standard_normal((8, 50))
    assert acceptance.trend_is_significant(noise + 20 * np.exp(-TIMES / 3)[:, None], CONSTANT, TRENDS)
    assert not acceptance.trend_is_significant(noise + 1000 * (TIMES < 1)[:, None], CONSTANT, TRENDS)
