"""Few counts, over many draws and many fields of noise."""

import numpy as np
import pytest
from helpers import random_mask
from xrays import SHAPE, XRAYS, sums

import eels_inpaint as ei


@pytest.mark.slow
def test_draws_include_the_components_that_are_too_weak_to_be_found():
    fit = ei.fit(np.random.default_rng(0).poisson(3 * XRAYS), mask=random_mask(SHAPE, 0.4))
    draws = np.array([sums(fit.draw(random_state=seed).data) for seed in range(30)])
    assert np.mean(np.abs(sums(fit.signal().data) - sums(3 * XRAYS)) > 2.05 * draws.std(axis=0, ddof=1)) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The measured spectra do not differ")
@pytest.mark.parametrize("kind", ["gaussian", "counts", "few counts", "blurred"])
def test_pure_noise_gives_no_component(kind):
    for seed in range(4):
        rng, shape = np.random.default_rng(seed), (*SHAPE, 240)
        noise = {
            "counts": rng.poisson(30 * XRAYS[0, 0], shape),
            "few counts": rng.poisson(3 * XRAYS[0, 0], shape),
        }.get(kind, rng.normal(5, 1, shape))
        noise = noise + np.roll(noise, 1, -1) if kind == "blurred" else noise
        assert ei.fit(noise, mask=random_mask(SHAPE, 0.4, seed)).n_components == 0
