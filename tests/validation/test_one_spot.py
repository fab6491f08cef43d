"""The damage of one spot over many series: none where there is none, and honest errors where there is."""

from functools import cache

import numpy as np
import pytest
from one_spot import damage_in, draw_series

from eels_inpaint._reconstruction.instrument import acceptance


@pytest.fixture(autouse=True)
def _draw_the_rotations_once(monkeypatch):
    """They have a fixed seed, and drawing them takes most of the time."""
    monkeypatch.setattr(acceptance, "_random_rotations", cache(acceptance._random_rotations))


def test_no_steady_series_shows_damage():
    assert [seed for seed in range(4000, 4400) if damage_in(*draw_series(seed))] == []


def test_the_critical_dose_is_found_within_its_error():
    ratios, scores = [], []
    for seed in range(5000, 5060):
        spectra, dose = draw_series(seed, critical=0.25)
        if (damage := damage_in(spectra, dose)) is not None:
            value, std = damage.critical_dose / (0.25 * len(dose))
            ratios.append(value)
            scores.append((value - 1) / std)
    assert len(ratios) >= 54
    assert np.median(np.abs(np.array(ratios) - 1)) < 0.05
    assert np.mean(np.abs(scores) > 2) < 0.2
