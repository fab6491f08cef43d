"""The zero-loss peak undoes the drift of the energy, and tells how far the axis is off."""

import numpy as np
import pytest
from spectra import SHAPE, X, Y, as_eels, bell, low_loss

import eels_inpaint as ei

NEAR, FAR = np.arange(-12, 60, 0.2), np.arange(690, 730, 0.25)
LINE = (703, 715)


def dual(drift, offset=0.0, thickness=0.3 + 0.4 * X):
    shift = (drift - drift.mean() + offset)[..., None]
    low = np.array(
        [
            low_loss(NEAR - own, t)
            for own, t in zip(shift.ravel(), np.broadcast_to(thickness, SHAPE).ravel(), strict=True)
        ]
    )
    core = 2e3 + 1e5 * (1 + X[..., None]) * bell(FAR, 709 + shift, 2.4)
    return [as_eels(low.reshape(*SHAPE, -1), NEAR), as_eels(core, FAR, seed=1)]


WHERE = {
    "full": {},
    "ratio": {"ratio": 0.6},
    "mask": {"mask": ei.scans.uniform(SHAPE, 0.5).mask},
    "few": {"scan": ei.scans.uniform(SHAPE, 0.15)},
}


@pytest.mark.slow
@pytest.mark.parametrize("where", WHERE)
def test_drift_is_undone_in_any_order_and_in_the_companion(where):
    core = ei.fit(dual(2 * Y), **WHERE[where])[1]
    assert core.instrument.corrected == ("energy_shift",)
    assert core.peak(LINE).value.data.std() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "thickness"),
    [(2 * Y, 0.5), (7.0 * (Y > 0.5), 0.5), (2 * Y, 3.5)],
    ids=["ramp", "jump", "thick"],
)
def test_the_trace_is_the_drift_row_by_row(drift, thickness):
    trace = ei.fit(dual(drift, thickness=thickness)[0]).instrument.energy_shift.data
    np.testing.assert_allclose(trace, (drift - drift.mean()).ravel(), atol=0.03)


@pytest.mark.slow
def test_the_axis_stays_as_recorded_unless_it_is_to_be_calibrated():
    signals = dual(Y, offset=3.3)
    kept, moved = ei.fit(signals)[1], ei.fit(signals, calibrate_energy=True)
    assert kept.peak((706, 718)).value.data.mean() == pytest.approx(712.3, abs=0.02)
    assert "zero-loss peak at +3.30 eV" in str(kept)
    assert moved[0].peak((-3, 3)).value.data.mean() == pytest.approx(0, abs=0.02)
    assert moved[1].peak(LINE).value.data.mean() == pytest.approx(709, abs=0.02)
    assert "moved by -3.30 eV" in str(moved[1])
    assert signals[1].axes_manager[-1].offset == FAR[0]


def test_calibrating_needs_a_zero_loss_peak():
    with pytest.raises(ValueError, match="needs a zero-loss peak"):
        ei.fit(dual(Y)[1], calibrate_energy=True)


@pytest.mark.slow
def test_the_plasmon_of_real_silicon_is_not_the_drift(shared):
    plasmon = ei.fit(shared / "silicon_with_zero_loss.dm3", calibrate_energy=True).peak((11, 22)).value.data
    assert plasmon.std() < 0.08
    assert plasmon.mean() == pytest.approx(16.6, abs=0.1)


@pytest.mark.slow
def test_both_signals_of_dual_eels_run_on_the_time_at_a_pixel():
    signals = dual(2 * Y)
    for signal, exposure in zip(signals, (1e-4, 0.4999), strict=True):
        signal.metadata.set_item("Acquisition_instrument.TEM.Detector.EELS.dwell_time", exposure)
        signal.original_metadata.set_item("ImageList.TagGroup0.ImageTags.SI.Acquisition.Pixel_time_s", 0.5)
    assert [fit.instrument.energy_shift.axes_manager[-1].scale for fit in ei.fit(signals)] == [0.5, 0.5]
