"""Fits of every kind, by random methods and seeds, open as they were saved."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eels_inpaint as ei

FULL = ei.data.sample((12, 14), 40, snr=30).noisy
SCAN = ei.scans.uniform((12, 14), 0.8)

#: Each gives the data, and the keywords that say where they were measured.
WAYS = {
    "ratio": lambda: (FULL, {"ratio": 0.5}),
    "scan and ratio": lambda: (FULL, {"scan": SCAN, "ratio": 0.5}),
    "mask and ratio": lambda: (FULL, {"mask": SCAN.mask, "ratio": 0.5}),
    "scan": lambda: (FULL, {"scan": SCAN}),
    "aborted scan": lambda: (FULL * SCAN.truncated(0.6).mask[..., None], {"scan": SCAN}),
    "mask": lambda: (FULL, {"mask": SCAN.mask}),
    "full": lambda: (FULL, {"ratio": 1}),
    "line": lambda: (FULL.inav[:, 3], {"ratio": 0.9}),
    "lazy": lambda: (FULL.as_lazy(), {"ratio": 0.5}),
    "passes": lambda: (np.array([FULL.data, FULL.data[::-1]]), {"scan": [SCAN, SCAN], "ratio": 0.5}),
    "together": lambda: ([FULL, 2 * FULL.data[..., ::2]], {"ratio": 0.5}),
}


def views(fit):
    energies = fit.signal().axes_manager[-1].axis
    estimates = [fit.map(tuple(energies[[20, 30]])), fit.spectrum()]
    signals = [fit.signal(), fit.instrument.current, *(part for pair in estimates for part in pair)]
    return [np.asarray(signal.data) for signal in signals if signal is not None]


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=3)
@given(method=st.sampled_from(["GP", "3S", "CLS", "linear"]), seed=st.integers(0, 99))
def test_every_fit_reopens_with_the_same_views(tmp_path, way, method, seed):
    data, where = WAYS[way]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = np.ravel(ei.fit(data, method, random_state=seed, **where))[0]
    fit.save(tmp_path / "fit.hspy", overwrite=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ei.ReconstructionWarning)
        again = ei.load_fit(tmp_path / "fit.hspy")
    assert repr(again) == repr(fit)
    for before, after in zip(views(fit), views(again), strict=True):
        np.testing.assert_allclose(after, before, rtol=1e-6)
