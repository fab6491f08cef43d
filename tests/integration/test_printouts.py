"""What a fit says of itself: only what applies, and each thing once."""

import re

import numpy as np
import pytest
from helpers import mixture, with_noise

import eels_inpaint as ei
from eels_inpaint._fitting import record
from eels_inpaint._reconstruction.reliability import shows_missing_feature

CUBE = with_noise(mixture(np.linspace(0, 1, 16) * np.ones((14, 1))), 35)
LINE = np.exp(-0.5 * ((np.arange(60) - 45) / 2) ** 2)


@pytest.mark.parametrize("method", ["GP", "nearest"])
@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_a_full_scan_hears_nothing_of_gaps_masks_guides_or_ratios(method):
    cube = CUBE.copy()
    cube[3, 4] += LINE
    fit = ei.fit(cube, method)
    assert method != "GP" or "x=4, y=3 is unlike all others" in str(fit)
    assert "all 224 pixels" in str(fit)
    assert not re.search(r"gap|mask|guide|`ratio|cross_validate", str(fit))


def test_one_spectrum_hears_only_of_its_noise():
    fit = ei.fit(np.random.default_rng(2000).normal(500, 20, 600))
    rows = str(fit).splitlines()[1:]
    assert record.heading(fit._state) == "Fit: one spectrum, 600 channels"
    assert [row.split(":")[0].strip() for row in rows if ":" in row] == ["noise", "warnings"]
    assert float(re.search(r"σ = ([\d.]+) counts", rows[0])[1]) == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize(
    ("unexplained", "warns"),
    [({}, False), ({(2, 2): 10, (8, 6): 9}, False), ({(2, 2): 9, (2, 4): 9}, True), ({(2, 2): 17}, True)],
)
def test_only_neighbours_or_a_large_residual_suggest_a_trace_element(unexplained, warns):
    residual = np.full((12, 12), np.nan)
    residual[::2, ::2] = 1
    for pixel, value in unexplained.items():
        residual[pixel] = value
    assert shows_missing_feature(residual) == warns


@pytest.mark.parametrize("call", [ei.fit, ei.reconstruct])
def test_the_warning_of_a_trace_element_names_a_call_that_works(call):
    cube = CUBE.copy()
    cube[3, 4:6] += 0.3 * LINE
    with pytest.warns(ei.ReconstructionWarning, match="trace element") as caught:
        result = call(cube, "3S", n_components=1)
    (named,) = (re.search(r"`eels_inpaint.plotting.(\w+)\(result\)`", str(each.message)) for each in caught)
    assert getattr(ei.plotting, named[1])(result).axes
