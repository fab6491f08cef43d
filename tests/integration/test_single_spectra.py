"""One spectrum, maps too small to reconstruct, and the spectra of one spot along a time axis."""

import re

import exspy
import hyperspy.api as hs
import numpy as np
import pytest
from one_spot import damage_in, draw_series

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


def test_one_spectrum_prints_no_words_of_maps(single):
    counts = single.map(WINDOW)
    assert f"{counts.value.data.item():.4g}" in str(counts)
    with pytest.warns(ei.ReconstructionWarning, match="^The spectrum has no peak"):
        peak = single.peak((352, 380))
    references = {"edge": (ENERGIES, TRUTH - BACKGROUND), "slope": (ENERGIES, (ENERGIES - 401).clip(0))}
    shares = single.references(references, (395, 450), background=(360, 390), normalise=True)
    for result in (single, counts, peak, shares, single.region(), single.elements()):
        assert not re.search("map|pixel|field|median|values", str(result))


def test_one_spectrum_shows_no_progress_bar(capsys):
    ei.fit(counted(TRUTH), show_progressbar=True)
    ei.reconstruct(counted(TRUTH), show_progressbar=True)
    assert capsys.readouterr() == ("", "")


def test_an_msa_file_without_a_unit_gets_no_empty_brackets(tmp_path):
    ei.save(counted(TRUTH), path := tmp_path / "one.msa")
    assert hs.load(path).metadata.Signal.quantity == "Electrons ()"
    for source in (path, hs.load(path)):
        assert ei.fit(source).spectrum().value.metadata.Signal.quantity == "Electrons"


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


def after(seconds, lost=0.35):
    """The edge decays with a time constant of 25 s."""
    return BACKGROUND * (1 + (0.15 + lost * np.exp(-seconds / 25)) * (ENERGIES > 401))


def spot_series(lost=0.35, name="Time", units="ms", scale=2000):
    signal = counted(after(2 * np.arange(50)[:, None] + 1, lost))
    axis = signal.axes_manager[0]
    axis.name, axis.units, axis.scale = name, units, scale
    return signal


@pytest.fixture(scope="module")
def burnt():
    with pytest.warns(ei.ReconstructionWarning, match=r"damage.at\(0\)"):
        return ei.fit(spot_series())


def test_the_spectra_of_one_spot_give_the_critical_dose_and_the_spectrum_at_any_dose(burnt):
    value, std = burnt.damage.critical_dose
    assert burnt.damage.units == "s"
    assert abs(value - 25) < 3 * std < 2
    assert burnt.signal().data.shape == (50, len(ENERGIES))
    for seconds in (0, 40):
        counts, std = burnt.damage.at(seconds).region().intensity(WINDOW)
        assert abs(counts - after(seconds)[INSIDE].sum()) < 3 * std < 0.01 * counts
    assert "before the beam" in str(burnt.damage.at(0))
    assert "left in the spectra" in str(burnt)
    assert len(burnt.damage.plot().axes) == 2


def test_the_damage_of_one_spot_is_saved(burnt, tmp_path):
    for number, fit in enumerate((burnt, burnt.damage.at(0))):
        fit.save(tmp_path / f"{number}.hspy")
        opened = ei.load_fit(tmp_path / f"{number}.hspy").damage
        assert str(opened) == str(burnt.damage)
        np.testing.assert_array_equal(opened.at(9).std().data, burnt.damage.at(9).std().data)


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_the_dose_of_one_spot_is_in_the_best_unit_that_is_known():
    def total_dose(signal):
        damage = ei.fit(signal, "nearest", correct=["damage"]).damage
        return damage and (pytest.approx(damage.total_dose, rel=1e-3), damage.units)

    assert total_dose(spot_series(name="frame", units="", scale=1)) == (49.5, "spectra")
    signal = spot_series()
    signal.metadata.Acquisition_instrument.TEM.add_dictionary({"beam_current": 0.01602, "probe_area": 100})
    assert total_dose(signal) == (99e4, "e/Å²")
    assert total_dose(spot_series(name="x", units="nm")) is None  # a line scan
    assert total_dose(spot_series(lost=0)) is None


@pytest.mark.parametrize("seed", range(2000, 2006))
def test_an_unsteady_instrument_is_not_taken_for_damage(seed):
    assert damage_in(*draw_series(seed)) is None


def test_three_spectra_do_not_vouch_for_an_undamaged_sample():
    fit = ei.fit(spot_series().inav[:3])
    assert fit.damage is None
    assert "too few to show beam damage" in str(fit)
