"""Channels that the detector reads wrongly are found, bridged and named. Real lines stay."""

import warnings

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from spectra import X, Y, as_eels, bell, core_loss, low_loss

import eels_inpaint as ei
from eels_inpaint._cli import main
from eels_inpaint._instrument.bad_channels import find_bad_channels

pytestmark = pytest.mark.filterwarnings("ignore:The channels at")
ENERGIES = np.arange(250, 650.0)
EXPECTED = core_loss(ENERGIES, {"C_K": 20 + 20 * X, "O_K": 60})
OXYGEN = {"window": (532, 572), "background": (470, 525)}


def found_in(expected, may_have_lines=False, seed=0):
    counts = np.random.default_rng(seed).poisson(expected).reshape(-1, expected.shape[-1]).astype(float)
    bad = find_bad_channels(counts, np.zeros(counts.shape[1], bool), may_have_lines=may_have_lines)
    return np.flatnonzero(bad).tolist()


def flawed(gain, start=505, stop=507):
    signal = as_eels(EXPECTED, ENERGIES)
    signal.data[..., start - 250 : stop - 250] *= gain
    return signal


@given(start=st.integers(50, 260), width=st.integers(1, 8), gain=st.sampled_from([0, 0.5, 2, 3]))
def test_any_box_is_found(start, width, gain):
    expected = EXPECTED.copy()
    expected[..., start : start + width] *= gain
    assert found_in(expected, seed=start) == list(range(start, start + width))


@given(centre=st.floats(400, 401), width=st.floats(0.6, 4), height=st.floats(0.3, 30), eds=st.booleans())
def test_a_narrow_line_that_varies_is_never_one(centre, width, height, eds):
    line = bell(ENERGIES, centre, width)
    assert not found_in(EXPECTED + 5e3 * height * X[..., None] * line / line.max(), eds)


@pytest.mark.parametrize("step", [0.1, 1, 3, 8])
def test_a_zero_loss_peak_and_sharp_plasmons_are_none_at_any_dispersion(step):
    assert not found_in(low_loss(step * np.arange(-6, 300), 0.5 + 0 * X, plasmon=15, width=1))


@pytest.mark.parametrize(
    "name", ["strip.dm3", "cuzn.hspy", "three_layers.hspy", "silicon_with_zero_loss.dm3"]
)
def test_real_detectors_have_none_until_two_channels_die(shared, name):
    spectra = ei.load(shared / name).data
    spectra = spectra.reshape(-1, spectra.shape[-1])[:1000].astype(float)
    known = np.zeros(spectra.shape[1], bool)
    assert not find_bad_channels(spectra, known, may_have_lines=False).any()
    spectra[:, 100:102] = 0
    assert np.flatnonzero(find_bad_channels(spectra, known, may_have_lines=False)).tolist() == [100, 101]


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0, 2, np.nan])
@pytest.mark.parametrize("method", ["GP", "nearest"])
def test_a_gap_neither_moves_a_map_nor_passes_for_an_element(gain, method):
    clean = ei.fit(flawed(1), method, ratio=0.5).map(**OXYGEN).value.data.mean()
    with pytest.warns(ei.ReconstructionWarning, match="channels at 505 to 506 eV"):
        fit = ei.fit(flawed(gain), method, ratio=0.5)
    assert fit.map(**OXYGEN).value.data.mean() == pytest.approx(clean, rel=0.01)
    assert sorted(fit.elements().percent) == ["C", "O"]
    assert fit.bad_channels == [(505, 507)]
    assert "bridged at 505 to 506 eV" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("dead", [20, 21, slice(56, 64)])
def test_the_thickness_survives_dead_channels_in_the_peak(dead):
    energies = np.arange(-10, 150, 0.5)
    signal = as_eels(low_loss(energies, 0.3 + 0.6 * X), energies)
    signal.data[..., dead] = 0
    np.testing.assert_allclose(ei.fit(signal, ratio=0.5).thickness().value.data, 0.3 + 0.6 * X, atol=0.02)


def test_channels_are_bridged_before_the_spectra_are_shifted():
    near, drift = np.arange(-10, 40, 0.25), 4 * (Y[..., None] - 0.5)
    far = 700 + near
    signals = [as_eels(1e6 * bell(near, drift, 1), near), as_eels(3e3 + 1e5 * bell(far, 715 + drift, 4), far)]
    signals[1].data[..., 102:104] = 0
    spectrum = ei.fit(signals)[1].spectrum().value.data
    np.testing.assert_allclose(spectrum, 3e3 + 1e5 * bell(far, 715, 4), rtol=0.01)


def test_the_errors_admit_what_a_bridge_cannot_know(tmp_path):
    expected = EXPECTED + 2e4 * bell(ENERGIES, 400, 5)
    ei.fit(as_eels(expected, ENERGIES), bad_channels=[(397, 404)]).save(tmp_path / "fit.hspy")
    fit = ei.load_fit(tmp_path / "fit.hspy")
    value, std = fit.map((390, 410))
    miss = np.abs(value.data - expected[..., 140:160].sum(axis=2))
    assert np.median(miss) > 5 * np.median(fit.map((370, 390)).std.data)
    assert np.median(miss / std.data) < 3


def test_single_counts_stay_counts():
    signal = as_eels(EXPECTED * 1e-4, ENERGIES)
    signal.data[..., 100:104] = 0
    counts = ei.fit(signal, "nearest").signal().data[..., 100:104]
    assert not (counts % 1).any()
    assert counts.mean() == pytest.approx(1e-4 * EXPECTED[..., 100:104].mean(), rel=0.1)


def test_the_user_has_the_last_word():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ei.ReconstructionWarning)
        assert ei.fit(flawed(1.1), "nearest", bad_channels=(505, 507)).bad_channels == [(505, 507)]
        assert not ei.fit(flawed(0), "nearest", bad_channels=False).signal().data[..., 255].any()
    assert ei.fit(flawed(0), "nearest", bad_channels=[(640, 700)]).bad_channels == [(505, 507), (640, 650)]
    for wrong, cause in (([(5, 7)], "not on the energy axis"), ("505", "list of"), ((250, 600), "Crop them")):
        with pytest.raises(ValueError, match=cause):
            ei.fit(flawed(1), bad_channels=wrong)


def test_the_command_takes_them_and_info_names_them(tmp_path):
    flawed(np.nan).save(source := tmp_path / "a.hspy")
    assert "505 to 506 eV" in CliRunner().invoke(main, ["info", str(source)]).output
    flags = ["-m", "nearest", "--bad-channels", "300,302", "-o", str(tmp_path / "out")]
    assert CliRunner().invoke(main, ["reconstruct", str(source), *flags]).exit_code == 0
    record = hs.load(tmp_path / "out" / "a_reconstructed.hspy").metadata.Reconstruction
    assert record.bad_channels.tolist() == [[50, 52], [255, 257]]


@pytest.mark.parametrize(
    ("pixel", "channels", "height"),
    [((5, 10), [212], 200), ((5, 10), [195, 196, 197, 203, 204, 205], 120), ((5, 11), [200], 200)],
    ids=["bump", "skirt", "bump next door"],
)
def test_a_faint_bump_does_not_vouch_for_a_tall_spike(pixel, channels, height):
    truth = core_loss(ENERGIES, {"O_K": 2 + 2 * X}, counts=1500)
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 40, truth.shape), 0.7)
    signal = as_eels(truth + noise, ENERGIES, seed=None)
    signal.data[5, 10, 199:202] += [520, 3350, 350]
    signal.data[(*pixel, channels)] += height
    assert (ei.fit(signal).signal().data - truth).max() < 250
