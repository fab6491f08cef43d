"""`cross_validate` scores the estimator that `fit` gives, and hides the held-out spectra from all of it."""

from dataclasses import replace

import numpy as np
import pytest
from burning import frames

import eels_inpaint as ei
from eels_inpaint._fitting.settings import checked_settings
from eels_inpaint._io.layouts.ingest import acquire
from eels_inpaint._io.layouts.visit_lists import VisitList
from eels_inpaint._io.sampling_spec import SamplingSpec
from eels_inpaint.signals._cross_validation import Candidate, Forecast, fit_without

pytestmark = pytest.mark.filterwarnings("ignore::eels_inpaint.SamplingWarning", "ignore:The channels at")

QUICK = Candidate(checked_settings("3S", {}, correct=True))


@pytest.fixture(scope="module")
def series():
    """Damaged frames, of which one is dim, with a dead channel. A fifth of the pixels is held out."""
    stack, masks = frames()
    stack.data[5] //= 4
    stack.data[..., 40] = 0
    acquisition = acquire(stack, SamplingSpec(mask=masks))
    held_out = np.flatnonzero(np.random.default_rng(2000).random(acquisition.mask.size) < 0.2)
    return stack, acquisition, held_out, fit_without(acquisition, held_out, QUICK)


def test_a_fold_is_the_fit_of_the_other_pixels(series):
    stack, acquisition, held_out, fold = series
    mask = acquisition.mask.copy()
    mask.flat[held_out] = False
    fit = ei.fit(stack, "3S", mask=[mask] * len(stack.data), correct=True)
    assert fit.damage is not None
    assert fit.bad_channels
    assert [entry.frame for entry in fit.instrument.rejected] == [5]
    np.testing.assert_allclose(
        fold.cube.values(np.float32), fit.signal().data.reshape(mask.size, -1), rtol=1e-5
    )


def test_held_out_spectra_do_not_reach_their_own_prediction(series):
    _, acquisition, held_out, fold = series
    scan_path = acquisition.scan_path()
    rows = np.flatnonzero(np.isin(scan_path.pixels, held_out))
    spoiled = acquisition.visit_list.spectra.copy()
    spoiled[rows] = 3 * spoiled[rows, ::-1]
    other = fit_without(replace(acquisition, visit_list=VisitList(spoiled, scan_path)), held_out, QUICK)
    predictions = [Forecast(each, scan_path).predict(rows) for each in (fold, other)]
    np.testing.assert_array_equal(*predictions)


def test_a_fold_predicts_each_visit_at_its_own_dose(series):
    _, acquisition, held_out, fold = series
    scan_path = acquisition.scan_path()
    for frame in (0, 7):
        rows = np.flatnonzero(np.isin(scan_path.pixels, held_out) & (scan_path.passes == frame))
        measured = acquisition.visit_list.spectra[rows].mean(axis=0)
        predicted = Forecast(fold, scan_path).predict(rows).mean(axis=0)
        noise = np.sqrt(predicted / len(rows))
        assert np.mean(np.delete((measured - predicted) / noise, 40) ** 2) < 2


def test_a_dim_frame_is_not_scored(series):
    stack, masks = frames()
    clean, spoiled = (ei.PartialEELSSpectrum.from_signal(each, mask=masks) for each in (stack, series[0]))
    errors = [signal.cross_validate("nearest", n_folds=2)["nearest"] for signal in (clean, spoiled)]
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


def test_a_fold_predicts_the_afterglow_and_the_current_of_each_visit(sample):
    acquisition = sample.measure(0.6, flaws=ei.data.Flaws(afterglow=0.15, current=0.2))._verified()
    scan_path = acquisition.scan_path()
    rows = np.flatnonzero(scan_path.time // 20 % 5 == 2)
    measured = acquisition.cube[acquisition.mask]
    # What is left of the visit before, and a wrong brightness, would each show in the residuals.
    traces = measured[scan_path.previous[rows]] - measured[rows].mean(axis=0)

    def leftovers(candidate):
        fold = fit_without(acquisition, scan_path.pixels[rows], candidate)
        residuals = measured[rows] - Forecast(fold, scan_path).predict(rows)
        brightness = (
            np.bincount(scan_path.time[rows] // 100, residuals.sum(axis=1)) / measured.sum(axis=1).mean()
        )
        return abs(np.sum(residuals * traces) / np.sum(traces**2)), brightness.std()

    corrected, plain = leftovers(QUICK), leftovers(Candidate(checked_settings("3S", {})))
    assert np.all(np.array(corrected) < 0.4 * np.array(plain))
