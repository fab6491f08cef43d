"""Adaptive scans, time series and dose plans."""

import numpy as np
import pytest
from helpers import mixture, partial_of, with_noise
from scipy import ndimage, spatial

import eels_inpaint as ei

pytestmark = pytest.mark.slow


def test_a_loop_of_suggestions_beats_a_random_scan():
    sample = ei.data.sample((64, 64), 100, snr=35)
    signal = sample.measure(scan=ei.scans.blue_noise((64, 64), 0.06))
    for _ in range(3):
        scan = signal.suggest_scan(120)
        assert len(scan) == scan.mask.sum() == 120
        assert not (scan.mask & signal.sampling_mask).any()
        signal = signal.merge(sample.measure(scan=scan))
    assert signal.sampling_order.max() == 245 + 360 - 1
    errors = [
        ei.metrics.nmse(sample.truth, scanned.reconstruct())
        for scanned in (signal, sample.measure(signal.sampling_ratio))
    ]
    assert errors[0] < 0.5 * errors[1]


def test_suggestions_favour_an_edge_but_still_explore():
    share = ndimage.gaussian_filter((np.indices((60, 80))[1] > 15) * 1.0, 1.5)
    signal = partial_of(with_noise(mixture(share), 40), ei.scans.blue_noise((60, 80), 0.02).mask)
    scan = signal.suggest_scan(400)
    assert scan.mask[:, 10:22].mean() > 4 * scan.mask[:, 40:].mean()
    holes = [
        ndimage.distance_transform_edt(~mask)[:, 40:].max()
        for mask in (signal.sampling_mask, signal.sampling_mask | scan.mask)
    ]
    assert holes[1] < 0.9 * holes[0]
    assert spatial.distance.pdist(scan.coordinates[:40]).min() >= 2
    with pytest.raises(ValueError, match="4704 unvisited"):
        signal.suggest_scan(5000)


@pytest.mark.parametrize("method", ["GP", "S2N", "linear"])
def test_frames_show_a_particle_that_drifts_and_fades(method):
    y, x = np.indices((40, 48))
    scan = ei.scans.uniform((40, 48), 0.9)

    def particle(time):
        return (1 - 0.5 * time) * np.exp(-((y - 20) ** 2 + (x - 14 - 18 * time) ** 2) / 60)

    signal = ei.PartialEELSSpectrum.from_signal(
        partial_of(with_noise(mixture(particle(scan.order * 3 // len(scan) / 2)), 40), scan.mask), scan=scan
    )
    signal.metadata.set_item("Acquisition_instrument.TEM.Detector.EELS.dwell_time", 0.01)
    frames = signal.reconstruct_frames(3, method)
    np.testing.assert_allclose(frames.axes_manager["time"].axis, [2.88, 8.64, 14.4])
    assert frames.axes_manager["time"].units == "s"
    np.testing.assert_array_equal(frames.metadata.Sampling.mask.sum(axis=0), scan.mask)
    for frame, time in zip(frames.data, (0, 0.5, 1), strict=True):
        assert ei.metrics.nmse(mixture(particle(time)), frame) < 3e-4
    assert ei.unmix(frames, 2).abundances.data.shape == (2, 3, 40, 48)


def test_frames_need_the_order_and_enough_pixels(sample, partial):
    with pytest.raises(ValueError, match="visiting order is unknown"):
        sample.measure(mask=partial.sampling_mask).reconstruct_frames(2)
    with pytest.raises(ValueError, match="leave each frame 10"):
        partial.reconstruct_frames(100)


def test_a_dose_plan_matches_a_direct_simulation(sample):
    plan = ei.plan_dose(sample, ratios=(0.5,), patterns=["uniform"], dose=0.5)
    assert plan.errors["uniform"][0] == pytest.approx(
        ei.metrics.nmse(sample.truth, sample.measure(0.5).reconstruct()), rel=0.25
    )
    halved = ei.data.sample((36, 44), 160, snr=27)
    assert plan.full_scan_error == pytest.approx(
        ei.metrics.nmse(sample.truth, halved.measure(1).reconstruct()), rel=0.25
    )
    assert plan.full_scan_is_better
    assert "a full scan, denoised, is the better choice" in str(plan)
    assert len(plan.plot().axes[0].lines) == 2


def test_read_out_noise_favours_a_partial_scan(sample):
    plan = ei.plan_dose(sample.noisy, ratios=[0.3], patterns=["blue_noise"], dose=0.05, readout=1)
    assert not plan.full_scan_is_better
    assert plan.sparsest() == ("blue_noise", 0.3)


def test_a_reference_must_be_a_full_noisy_scan(sample, partial):
    with pytest.raises(ValueError, match="full scan"):
        ei.plan_dose(partial)
    with pytest.raises(ValueError, match="no noise"):
        ei.plan_dose(sample.truth)


def test_a_sample_that_jumps_about_is_not_torn_apart_as_drift():
    (y, x), scan = np.indices((40, 48)), ei.scans.uniform((40, 48), 0.9)
    time = scan.order * 3 // len(scan) / 2
    particle = (1 - 0.5 * time) * np.exp(-((y - 20) ** 2 + (x - 14 - 18 * time) ** 2) / 60)
    measured = partial_of(with_noise(mixture(particle), 40), scan.mask)
    with pytest.warns(ei.ReconstructionWarning, match="change with time"):
        fit = ei.fit(measured, scan=scan, correct=["drift", "current", "lag", "afterglow", "energy_shift"])
    assert np.ptp(fit.instrument.drift.data) < 40

    # It fades too, but no law of damage describes its jumps, so nothing is extrapolated.
    with pytest.warns(ei.ReconstructionWarning, match="change with time"):
        assert ei.fit(measured, scan=scan).damage is None
