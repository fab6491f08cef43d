"""The error bars of `peaks`, against repeated measurements of a known truth."""

import numpy as np
import pytest
from spectra import X, Y, as_eels, bell

import eels_inpaint as ei

ENERGIES = np.arange(495, 555, 0.25)
#: (position, width and area, peaks, y, x)
TRUTH = np.array(
    [
        [529.4 + 0.8 * Y, 535.6 + 0 * X, 542.3 - 0.6 * X],
        [2.1 + 0 * X, 3.8 + X, 5 + 0 * X],
        [4000 + 6000 * X, 18000 + 0 * X, 22000 + 4000 * Y],
    ]
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A drift of the energy axis")
def test_the_errors_of_maps_and_of_a_region_are_the_size_of_their_scatter():
    positions, widths, areas = TRUTH[..., None]
    expected = 700 * (ENERGIES / 500) ** -3 + np.sum(areas * bell(ENERGIES, positions, widths), axis=0)
    arguments = {"positions": [529, 536, 542], "window": (524, 550), "background": (497, 522)}
    map_scores, region_values = [], []
    for seed in range(2000, 2008):
        fit = ei.fit(as_eels(expected, ENERGIES, seed=seed))
        maps = np.array(
            [[[signal.data for signal in item] for item in peak] for peak in fit.peaks(**arguments)]
        )
        map_scores.append((maps[:, :, 0] - TRUTH.swapaxes(0, 1)) / maps[:, :, 1])
        region_values.append(list(fit.region(X < 0.3).peaks(**arguments)))
    assert 0.01 < np.mean(np.abs(map_scores) > 1.96) < 0.09
    values, errors = np.moveaxis(region_values, -1, 0)
    assert np.sqrt(np.mean(values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0))) == pytest.approx(
        1, abs=0.3
    )
