"""Channels that flicker on their own."""

import numpy as np
import pytest

from eels_inpaint._reconstruction.subspace.flicker import find_flickering_channels


@pytest.mark.parametrize("channel", [0, 1, 2, 30, 57, 58, 59])
def test_one_is_found_anywhere_on_the_detector(channel):
    amplitudes = np.random.default_rng(0).normal(0, 10, (400, 1))
    positions = np.argwhere(np.ones((20, 20)))
    found, sizes = find_flickering_channels(np.eye(60)[[channel]], amplitudes, np.ones(60), positions)
    assert list(found) == [channel]
    assert sizes == pytest.approx([10], rel=0.1)
