"""The damage of one spot over many series: none where there is none, and honest errors where there is."""

import numpy as np
from one_spot import damage_in, draw_series, expected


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
    assert np.mean(np.abs(scores) > 2) < 0.08
    assert np.mean(np.abs(scores) > 1) > 0.1


def test_a_wandering_current_is_in_the_error_of_the_critical_dose():
    dose = np.arange(40) + 0.5
    steady = 1e5 * expected(np.arange(350, 500, 0.5), np.exp(-dose[:, None] / 10))
    scores = []
    for seed in range(2100, 2130):
        rng = np.random.default_rng(seed)
        current = 1 + np.cumsum(rng.normal(0, 0.005, len(dose)))
        value, std = damage_in(rng.poisson(current[:, None] * steady).astype(float), dose).critical_dose
        scores.append((value - 10) / std)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.6
