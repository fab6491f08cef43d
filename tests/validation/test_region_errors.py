"""The error bars of regions, against the spread of repeated experiments."""

import numpy as np
import pytest
from two_lines import BEFORE, INSIDE, LINE, SECOND, THICKNESS, Y, measured

import eels_inpaint as ei

pytestmark = pytest.mark.filterwarnings("ignore:A drift of the energy axis")


@pytest.mark.slow
def test_the_errors_of_regions_are_those_of_repeated_experiments():
    scores = []
    for seed in range(12):
        fit = ei.fit(measured(seed, shift=0.05), ratio=0.2, n_components=1, random_state=seed)
        for inside in (INSIDE & (Y < 15), INSIDE & (Y >= 15), ~INSIDE & (Y < 9)):
            region, size = fit.region(inside), THICKNESS[inside].mean()
            found = (
                region.peak(LINE, **BEFORE),
                region.intensity(LINE, **BEFORE),
                region.ratio(SECOND, LINE, **BEFORE),
            )
            truths = 654 + 0.05 * INSIDE[inside].mean(), 9e3 * size, 4 / 9
            scores.append([(value - truth) / std for (value, std), truth in zip(found, truths, strict=True)])
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=0.35)
