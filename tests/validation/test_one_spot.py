"""The damage of one spot over many series: none where there is none, and honest errors where there is."""

import numpy as np
from one_spot import damage_in, draw_series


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
