"""One spectrum, and maps too small to reconstruct."""

import exspy
import numpy as np
import pytest

import eels_inpaint as ei

ENERGIES = np.arange(350, 650, 0.5)
BACKGROUND = 2000 * (ENERGIES / 400) ** -3
TRUTH = BACKGROUND * (1 + 0.5 * (ENERGIES > 401))
WINDOW = (405, 450)
INSIDE = (ENERGIES >= 405) & (ENERGIES < 450)


def as_eels(counts):
    signal = exspy.signals.EELSSpectrum(np.asarray(counts, np.float32))
    axis = signal.axes_manager[-1]
    axis.offset, axis.scale, axis.units = 350, 0.5, "eV"
    signal.set_microscope_parameters(200, 10, 30)
    return signal


def counted(truth, seed=2000):
    return as_eels(np.random.default_rng(seed).poisson(truth))


@pytest.fixture(scope="module")
def single():
    return ei.fit(counted(TRUTH))


def test_one_spectrum_is_kept_and_has_the_error_of_its_counts(single):
    counts = counted(TRUTH).data
    np.testing.assert_array_equal(single.signal().data, counts[None])
    value, std = single.region().intensity(WINDOW)
    assert value == pytest.approx(counts[INSIDE].sum())
    assert std == pytest.approx(np.sqrt(value), rel=0.15)
    np.testing.assert_allclose(single.std().data[0], np.sqrt(TRUTH), rtol=0.25)
    assert list(single.elements().amounts) == ["N"]
    assert not single.warnings


def test_one_spectrum_is_saved_and_opened(single, tmp_path):
    single.save(tmp_path / "one.hspy")
    opened = ei.load_fit(tmp_path / "one.hspy")
    assert opened.region().intensity(WINDOW) == single.region().intensity(WINDOW)
    assert str(opened) == str(single)


def test_a_tiny_map_has_each_pixels_own_error_and_a_smaller_one_for_its_mean():
    brightness = np.array([[1, 1, 4], [4, 9, 9]])
    fit = ei.fit(counted(brightness[..., None] * TRUTH))
    value, std = fit.map(WINDOW)
    np.testing.assert_allclose(std.data, np.sqrt(value.data), rtol=0.15)
    assert fit.region().intensity(WINDOW).std == pytest.approx(np.sqrt(value.data.sum()) / 6, rel=0.2)


def test_nan_channels_of_one_spectrum_are_interpolated_and_named():
    signal = counted(TRUTH)
    signal.data[300:303] = np.nan
    with pytest.warns(ei.ReconstructionWarning, match="500 to 501 eV"):
        fit = ei.fit(signal)
    np.testing.assert_allclose(fit.signal().data[0, 300:303], TRUTH[300:303], rtol=0.03)


def test_a_spectrum_too_short_to_show_its_noise_is_refused():
    with pytest.raises(ValueError, match="takes 16 channels, and these have 12"):
        ei.fit(counted(TRUTH[:12]))
