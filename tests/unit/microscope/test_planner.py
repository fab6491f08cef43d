"""The planner of a live scan, without a microscope."""

import numpy as np
from scipy import stats

from eels_inpaint.microscope._planner import Planner

SHAPE, COUNT = (48, 48), 600


def drifting_scan():
    """Blobs that move by 4 pixels in x while they are measured."""
    rng = np.random.default_rng(0)
    pixels = rng.permutation(48 * 48)[:COUNT]
    y, x = np.divmod(pixels, 48)
    x = x - 4 * np.arange(COUNT) / COUNT
    maps = np.column_stack([np.sin(x / 3) * np.cos(y / 4), np.cos(x / 4 + y / 5), np.ones(COUNT)])
    return pixels, maps @ rng.random((3, 32)) + 0.01 * rng.standard_normal((COUNT, 32))


def test_following_the_drift_makes_neighbours_agree():
    pixels, bands = drifting_scan()
    blind = Planner(SHAPE, 2000, False, True, 0)
    blind._update_drift = lambda *_: None
    assert (
        Planner(SHAPE, 2000, False, True, 0).step(pixels, bands, 10).error
        < 0.5 * blind.step(pixels, bands, 10).error
    )


def test_a_batch_is_visited_in_random_order():
    """Or slow changes of the instrument could not be told from the sample."""
    pixels, bands = drifting_scan()
    for adaptive, known in [(False, 0), (False, COUNT), (True, COUNT)]:
        batch = Planner(SHAPE, 1000, adaptive, True, 0).step(pixels[:known], bands[:known], 200).pixels
        assert abs(stats.spearmanr(batch, np.arange(200)).statistic) < 0.25
