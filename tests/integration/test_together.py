"""Signals that were recorded together."""

import hyperspy.api as hs
import numpy as np
import pytest

import eels_inpaint as ei

pytestmark = pytest.mark.slow

SHAPE = (48, 56)
SAMPLE = ei.data.sample(SHAPE, 250, snr=30, calculated=True)
MASK = ei.scans.uniform(SHAPE, 0.25).mask
Y, X = np.indices(SHAPE)


def test_a_strong_signal_sharpens_a_weak_one_and_hides_nothing():
    lines = np.exp(-((np.arange(128) - np.array([[15], [40], [65], [90], [115]])) ** 2) / 8)
    trace = np.hypot(Y - 8, X - 6) < 6  # only the X-rays show it
    truth = 5 * np.dstack([*SAMPLE.abundances.data, 0.6 * trace]) @ lines
    xrays = hs.signals.Signal1D(np.random.default_rng(0).poisson(truth))
    alone, beside = ei.fit(xrays, mask=MASK), ei.fit([SAMPLE.noisy, xrays], mask=MASK)[1]
    assert ei.metrics.nmse(truth, beside.signal()) < 0.7 * ei.metrics.nmse(truth, alone.signal())
    found = beside.map((108, 122)).value.data
    assert found[trace].mean() > 0.65 * truth[trace][:, 108:122].sum(axis=1).mean() > 8 * found[~trace].mean()


def test_the_shot_noise_of_a_minor_phase_does_not_pass_for_small_features(monkeypatch):
    lines = np.exp(-((np.arange(128) - np.array([[15], [40], [65], [90]])) ** 2) / 8)
    truth = 4 * np.dstack(SAMPLE.abundances.data) @ lines
    both = [SAMPLE.noisy, hs.signals.Signal1D(np.random.default_rng(0).poisson(truth))]
    error = ei.metrics.nmse(truth, ei.fit(both, mask=MASK)[1].signal())
    monkeypatch.setattr("eels_inpaint._reconstruction.joint_fit._local_noise_factors", lambda *_: 1.0)
    assert error < 0.9 * ei.metrics.nmse(truth, ei.fit(both, mask=MASK)[1].signal())


def test_signals_together_share_the_instrument():
    strong = SAMPLE.measure(0.3, flaws=ei.data.Flaws(drift=4))
    weak = strong.isig[150:]
    fits = ei.fit([weak, strong])
    assert fits[0].instrument.corrected == ("drift",)
    np.testing.assert_array_equal(fits[0].instrument.drift.data, fits[1].instrument.drift.data)
    with pytest.raises(ValueError, match="same pixels"):
        ei.fit([strong, SAMPLE.measure(mask=MASK)])
