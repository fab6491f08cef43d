"""The zero-loss peak undoes the drift of the energy, and tells how far the axis is off."""

import hyperspy.api as hs
import numpy as np
import pytest
from spectra import SHAPE, X, Y, as_eels, bell, low_loss

import eels_inpaint as ei
from eels_inpaint._reconstruction.instrument.zero_loss import align_on_zero_loss, zero_loss_peak
from eels_inpaint._reconstruction.subspace.pca import fit_subspace
from eels_inpaint._reconstruction.subspace.spectra import ArraySpectra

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
    fit = ei.fit(shared / "silicon_with_zero_loss.dm3", calibrate_energy=True)
    plasmon = fit.peak((11, 22), deconvolve=False).value.data
    # In so thin a sample, plural scattering moves the peak only a little, and upwards.
    assert 0 < plasmon.mean() - fit.peak((11, 22)).value.data.mean() < 0.02
    assert plasmon.std() < 0.08
    assert plasmon.mean() == pytest.approx(16.6, abs=0.1)


@pytest.mark.slow
def test_both_signals_of_dual_eels_run_on_the_time_at_a_pixel():
    signals = dual(2 * Y)
    for signal, exposure in zip(signals, (1e-4, 0.4999), strict=True):
        signal.metadata.set_item("Acquisition_instrument.TEM.Detector.EELS.dwell_time", exposure)
        signal.original_metadata.set_item("ImageList.TagGroup0.ImageTags.SI.Acquisition.Pixel_time_s", 0.5)
    assert [fit.instrument.energy_shift.axes_manager[-1].scale for fit in ei.fit(signals)] == [0.5, 0.5]


SHORT = np.arange(-6, 10, 0.2)
COUNT = 150


def zero_loss_spectra(shifts, counts, rng, dark=0.0):
    """A peak 0.8 eV wide with so many counts in each spectrum, on a camera with a dark pattern."""
    expected = np.reshape(counts, (-1, 1)) * bell(SHORT, shifts[:, None], 0.8)
    return rng.poisson(expected) + rng.normal(dark, 1, expected.shape) + rng.normal(0, 0.5, len(SHORT))


def aligned(spectra):
    """The shifts in eV and their standard deviations, or None."""
    listed = ArraySpectra(spectra, np.ones(len(spectra), bool))
    subspace = fit_subspace(listed, np.argwhere(np.ones((10, len(spectra) // 10))).astype(float))
    peak = zero_loss_peak(subspace.mean, SHORT, True)
    alignment = peak and align_on_zero_loss(listed, subspace, SHORT, peak, None)
    return alignment and (0.2 * alignment.shifts, 0.2 * np.sqrt(alignment.variances[0]))


def test_a_steady_axis_is_left_alone_whatever_is_opaque():
    rng = np.random.default_rng(0)
    for _ in range(30):
        lit = rng.random(COUNT) >= rng.choice([0, 0.2, 0.6, 0.9])
        counts = lit * 10 ** rng.uniform(3, 6)
        shifts, std = aligned(zero_loss_spectra(np.zeros(COUNT), counts, rng, dark=rng.choice([0, 500])))
        assert not shifts.any()
        assert std.max() < 0.01


@pytest.mark.parametrize("opaque", [0.15, 0.5, 0.9])
@pytest.mark.parametrize("dark", [0, 2000])
def test_spectra_without_a_peak_do_not_move_the_others(opaque, dark):
    rng = np.random.default_rng(1)
    truth = rng.normal(0, 0.4, COUNT)
    lit = rng.permutation(COUNT) >= opaque * COUNT
    spectra = zero_loss_spectra(truth, 2e4 * lit, rng, dark)
    spectra[:, 70] += 30  # a hot channel
    spectra[np.flatnonzero(~lit)[:3], 60] += 3000  # X-rays
    shifts, _ = aligned(spectra)
    np.testing.assert_allclose(shifts[lit], truth[lit] - truth[lit].mean(), atol=0.015)
    assert np.abs(shifts[~lit]).max() < 0.5


def test_the_faint_peaks_of_a_thick_part_are_aligned_too():
    rng = np.random.default_rng(2)
    truth = rng.normal(0, 0.4, COUNT)
    shifts, _ = aligned(zero_loss_spectra(truth, np.where(np.arange(COUNT) % 2, 1e6, 5e3), rng))
    assert np.std(shifts - truth) < 0.01


def test_an_axis_is_not_called_steady_if_only_the_mean_shows_its_peak():
    rng = np.random.default_rng(3)
    for _ in range(5):
        spectra = rng.normal(100 + 20 * bell(SHORT, 0, 0.8), 4, (COUNT, len(SHORT)))
        assert zero_loss_peak(spectra.mean(axis=0), SHORT, True) is not None
        assert aligned(spectra) is None


def test_a_dark_camera_seldom_seems_to_have_a_peak():
    rng = np.random.default_rng(7)
    means = rng.normal(rng.choice([0, 100], (500, 1)), 1, (500, len(SHORT)))
    assert sum(zero_loss_peak(mean, SHORT, True) is not None for mean in means) <= 5


@pytest.mark.parametrize("counts", [150, 3000])
@pytest.mark.parametrize("kind", ["jitter", "drift"])
def test_the_shifts_err_as_they_state(counts, kind):
    rng = np.random.default_rng(4)
    scores = []
    for _ in range(6):
        truth = rng.normal(0, 0.3, COUNT) if kind == "jitter" else np.sin(np.linspace(0, 3, COUNT))
        shifts, std = aligned(7 * zero_loss_spectra(truth, counts, rng))
        scores.append((shifts - truth + truth.mean()) / std)
    assert np.std(scores) == pytest.approx(1, abs=0.25)


def test_a_slow_drift_is_known_better_than_one_weak_peak_tells():
    truth = np.linspace(-0.3, 0.3, COUNT)
    shifts, _ = aligned(zero_loss_spectra(truth, 150, np.random.default_rng(5)))
    assert np.std(shifts - truth) < 0.6 * 0.34 / np.sqrt(150)  # the peak's σ over the root of its counts


@pytest.fixture(scope="module")
def weakly_aligned():
    """A strong white line at 709 eV, aligned on a weak peak. A grid bar covers the first five columns."""
    rng = np.random.default_rng(6)
    lit = (X > 0.25).ravel()
    jitter = rng.normal(0, 0.3, X.size)
    jitter -= jitter[lit].mean()
    low = zero_loss_spectra(jitter, 150 * lit, rng, dark=20)
    core = lit[:, None] * (500 + 3e5 * bell(FAR, 709 + jitter[:, None], 2.4))
    core = rng.poisson(core) + rng.normal(0, 1, core.shape)
    signals = [as_eels(y.reshape(*SHAPE, -1), axis, seed=None) for y, axis in ((low, SHORT), (core, FAR))]
    return ei.fit(signals)[1]


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_the_error_of_the_alignment_is_in_that_of_a_peak(weakly_aligned):
    def rms_score(value, std):
        return np.sqrt(np.mean(((np.array(value) - 709) / np.array(std)) ** 2))

    value, std = weakly_aligned.peak(LINE)
    assert rms_score(value.data[X > 0.25], std.data[X > 0.25]) == pytest.approx(1, abs=0.25)
    value, std = weakly_aligned.peak(LINE, along=hs.roi.Line2DROI(12, 0, 12, 15, linewidth=8))
    assert rms_score(value.data, std.data) == pytest.approx(1, abs=0.5)
    rows = [weakly_aligned.region(y == Y).peak(LINE) for y in Y[:, 0]]
    assert rms_score(*zip(*rows, strict=True)) == pytest.approx(1, abs=0.5)
    assert weakly_aligned.region().peak(LINE).std == pytest.approx(rows[0].std / 4, rel=0.15)


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_a_reopened_fit_keeps_that_error(weakly_aligned, tmp_path):
    weakly_aligned.save(tmp_path / "fit.hspy")
    reopened = ei.load_fit(tmp_path / "fit.hspy")
    np.testing.assert_allclose(reopened.peak(LINE).std.data, weakly_aligned.peak(LINE).std.data, rtol=1e-5)
    assert reopened.region().peak(LINE).std == pytest.approx(weakly_aligned.region().peak(LINE).std)
