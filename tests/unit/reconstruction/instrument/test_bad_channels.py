"""Channels that the detector reads wrongly are found, bridged and named. Real lines stay."""

import warnings

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special, stats
from spectra import X, Y, as_eels, bell, core_loss, low_loss

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._reconstruction.instrument.bad_channels import find_bad_channels

pytestmark = pytest.mark.filterwarnings("ignore:The channels at")
ENERGIES = np.arange(250, 650.0)
EXPECTED = core_loss(ENERGIES, {"C_K": 20 + 20 * X, "O_K": 60})
OXYGEN = {"window": (532, 572), "background": (470, 525)}


def found_in(expected, losses=ENERGIES, seed=0):
    counts = np.random.default_rng(seed).poisson(expected).reshape(-1, expected.shape[-1]).astype(float)
    bad = find_bad_channels(counts, np.zeros(counts.shape[1], bool), losses)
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
    assert not found_in(EXPECTED + 5e3 * height * X[..., None] * line / line.max(), None if eds else ENERGIES)


@pytest.mark.parametrize("step", [0.1, 1, 3, 8])
def test_a_zero_loss_peak_and_sharp_plasmons_are_none_at_any_dispersion(step):
    losses = step * np.arange(-6, 300)
    assert not found_in(low_loss(losses, 0.5 + 0 * X, plasmon=15, width=1), losses)


#: The energies of white lines, in eV. Yb has only one.
WHITE_LINES = {
    "Ca": (349, 352.4),
    "Ti": (459, 464.5),
    "Mn": (641, 652),
    "Ni": (853, 870),
    "Ba": (785, 800),
    "La": (834, 851),
    "Gd": (1185, 1216),
    "Yb": (1520,),
}


def even_film(lines, dispersion, rng, continuum=0.1):
    """The expected counts of 60 spectra, with these lines at a random place within the channels."""
    borders = lines[0] + dispersion * (np.arange(-40, 101) + rng.random())
    losses = borders[:-1] + dispersion / 2
    edge = continuum * special.expit(losses - lines[0] - 2)
    for line, strength in zip(lines, (1, rng.uniform(0.4, 1)), strict=False):
        profile = stats.norm.cdf(borders, line, rng.uniform(0.3, 0.7))
        edge += strength * rng.uniform(1.5, 2.5) * np.diff(profile)
    thickness = np.linspace(1, 1.3, 60)[:, None]
    return 10 ** rng.uniform(2.5, 4) * thickness * (losses / lines[0]) ** -3 * (1 + edge), losses


@pytest.mark.parametrize("dispersion", [1, 2, 3, 5])
def test_white_lines_narrower_than_a_channel_are_none(dispersion):
    rng = np.random.default_rng(dispersion)
    for element, lines in 4 * list(WHITE_LINES.items()):
        assert not found_in(*even_film(lines, dispersion, rng)), element


def test_a_doublet_needs_no_continuum():
    rng = np.random.default_rng(0)
    for element in 5 * ["Mn", "Ni", "La", "Gd"]:
        assert not found_in(*even_film(WHITE_LINES[element], 2, rng, continuum=0)), element


@pytest.mark.parametrize("gain", [0, 0.5, 2, 3])
def test_faults_are_found_in_spectra_that_have_such_lines(gain):
    rng = np.random.default_rng(0)
    found = []
    for lines in 3 * list(WHITE_LINES.values()):
        expected, losses = even_film(lines, 2, rng)
        channels = rng.choice(np.r_[8:18, 85:125]) + np.arange(rng.integers(1, 3))
        expected[:, channels] *= gain
        found.append(found_in(expected, losses) == channels.tolist())
    assert np.mean(found) > 0.9


def test_a_doubled_channel_beside_an_edge_is_found_where_lines_have_flanks():
    losses = np.arange(820, 860, 0.1)
    expected = np.full((60, 1), 2e3) * (1 + 0.1 * special.expit(losses - 834) + 10 * bell(losses, 851, 0.4))
    expected[:, 140] *= 2  # at 834 eV
    assert found_in(expected, losses) == [140]


def test_a_film_of_lanthanum_keeps_its_white_lines_and_its_name():
    expected, losses = even_film(WHITE_LINES["La"], 2, np.random.default_rng(3))
    fit = ei.fit(as_eels(expected.reshape(6, 10, -1), losses))
    assert fit.bad_channels == []
    inside = (losses >= 828) & (losses < 858)
    assert fit.region().intensity((828, 858)).value == pytest.approx(expected.mean(0) @ inside, rel=0.01)
    assert [edge.element for edge in fit.edges()] == ["La"]


@pytest.mark.parametrize(
    "name", ["strip.dm3", "cuzn.hspy", "three_layers.hspy", "silicon_with_zero_loss.dm3"]
)
def test_real_detectors_have_none_until_two_channels_die(shared, name):
    signal = ei.load(shared / name)
    losses = signal.axes_manager[-1].axis
    spectra = signal.data.reshape(-1, len(losses))[:1000].astype(float)
    known = np.zeros(spectra.shape[1], bool)
    assert not find_bad_channels(spectra, known, losses).any()
    spectra[:, 100:102] = 0
    assert np.flatnonzero(find_bad_channels(spectra, known, losses)).tolist() == [100, 101]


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
    assert "interpolated at 505 to 506 eV" in str(fit)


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
