"""`white_lines` and `peaks`, on spectra whose lines are known."""

import csv

import hyperspy.api as hs
import numpy as np
import pytest
from scipy import optimize, special, stats
from spectra import X, Y, as_eels, bell

import eels_inpaint as ei

pytestmark = [
    pytest.mark.filterwarnings("error::eels_inpaint.ReconstructionWarning"),
    pytest.mark.filterwarnings("ignore:A drift of the energy axis"),
]

ENERGIES = np.arange(580, 690, 0.25)
BACKGROUND = 3000 * (ENERGIES / 600) ** -3
# The axis is 4 eV off, and the valence changes from left to right.
POSITION, RATIO, SEPARATION = 644 + 2.5 * X, 3.6 - 1.6 * X, 10.8
HAS_EDGE = Y < 0.8


def white_lines(position, ratio, separation=SEPARATION, energies=ENERGIES, first_fraction=2 / 3):
    position, ratio = np.asarray(position)[..., None], np.asarray(ratio)[..., None]
    lines = ratio * bell(energies, position, 2.6) + bell(energies, position + separation, 3)
    first, second = (special.ndtr((energies - position - offset) / 1.1) for offset in (0, separation))
    return 1e5 * lines / (1 + ratio) + 900 * (first_fraction * first + (1 - first_fraction) * second)


def one_spectrum(counts, energies=ENERGIES, seed=0):
    return ei.fit(as_eels(counts, energies, seed=seed))


@pytest.fixture(scope="module")
def fit():
    return ei.fit(as_eels(BACKGROUND + HAS_EDGE[..., None] * white_lines(POSITION, RATIO), ENERGIES))


@pytest.fixture(scope="module")
def lines(fit):
    with pytest.warns(ei.ReconstructionWarning, match="25% of the map has no white lines"):
        return fit.white_lines("Mn")


def assert_honest(estimate, truth, most, where=HAS_EDGE):
    errors = (estimate.value.data - truth)[where]
    assert np.sqrt(np.mean(errors**2)) < most
    assert 0.4 < np.sqrt(np.mean((errors / estimate.std.data[where]) ** 2)) < 1.7


def test_white_lines_are_measured_wherever_they_have_moved(lines):
    assert_honest(lines.ratio, RATIO, 0.06)
    assert_honest(lines.position, POSITION, 0.02)
    assert_honest(lines.separation, SEPARATION, 0.05)
    assert np.isnan(lines.ratio.value.data[~HAS_EDGE]).all()


def test_a_region_has_a_systematic_error_and_prints_its_choices(fit):
    found = fit.region(HAS_EDGE & (X == 1)).white_lines("Mn")
    assert isinstance(found.ratio, ei.Measurement)
    assert abs(found.ratio.value - 2) < 3 * found.ratio.std < found.ratio.systematic * 3 < 0.6
    assert found.position.value == pytest.approx(646.5, abs=0.02)
    printed = " ".join(str(found).split())
    assert all(words in printed for words in ("L3/L2: ", "windows: 6", "step: 2 : 1", "was not removed"))


def test_the_plot_shades_the_areas_whose_ratio_is_given(fit, lines):
    def area(shading):
        x, y = shading.get_paths()[0].vertices.T
        return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1))

    first, second = lines.plot_model(HAS_EDGE & (X == 0)).axes[0].collections
    assert area(first) / area(second) == pytest.approx(3.6, rel=0.03)
    assert sum(len(ax.images) for ax in lines.plot().axes) == 3


def test_maps_and_numbers_are_saved(fit, lines, tmp_path):
    assert len(lines.save(tmp_path / "a.hspy")) == 6
    np.testing.assert_array_equal(hs.load(tmp_path / "a_ratio.hspy").data, lines.ratio.value.data)
    ei.save(lines, tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    assert list(map(float, rows[1][1:])) == pytest.approx(list(fit.region().white_lines("Mn").ratio))


def test_a_profile_of_white_lines(fit):
    with pytest.warns(ei.ReconstructionWarning, match="no white lines"):
        profile = fit.white_lines("Mn", along=hs.roi.Line2DROI(0, 5, 19, 5, linewidth=5)).ratio
    np.testing.assert_allclose(profile.value.data, RATIO[0], rtol=0.04)


def test_an_m_edge_has_steps_of_three_to_two_and_needs_no_background():
    energies = np.arange(815, 880, 0.25)
    found = one_spectrum(white_lines(834, 0.9, 16.8, energies, 3 / 5), energies).region().white_lines("La")
    assert found.ratio.value == pytest.approx(0.9, abs=0.02)
    assert all(words in str(found) for words in ("M5/M4", "3 : 2", "none was taken off"))


def test_the_lines_of_another_element_are_told():
    energies = np.arange(730, 830, 0.25)
    barium = one_spectrum(2000 + white_lines(784, 1.0, 15.3, energies, 3 / 5), energies)
    barium.white_lines("Ba")
    with pytest.warns(ei.ReconstructionWarning, match="may be another element's"):
        barium.white_lines("Co")


@pytest.mark.parametrize(("onset", "message"), [(630, "No power law fits"), (663, "not flat")])
def test_another_edge_in_a_window_is_told(onset, message):
    other = 1500 * bell(ENERGIES, onset, 3) / bell(ENERGIES, onset, 3).max()
    with pytest.warns(ei.ReconstructionWarning) as caught:
        one_spectrum(BACKGROUND + white_lines(644, 3) + other).white_lines("Mn")
    assert any(message in str(warning.message) for warning in caught)


def test_an_axis_that_is_far_off_needs_a_position():
    fit = one_spectrum(BACKGROUND + white_lines(644, 3), ENERGIES + 40)
    with pytest.raises(ValueError, match="give the first line's `position`"):
        fit.white_lines("Mn")
    assert fit.region().white_lines("Mn", position=683).ratio.value == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("seed", range(2000, 2012))
def test_noise_has_no_white_lines(seed):
    with pytest.raises(ValueError, match="do not stand out"):
        one_spectrum(BACKGROUND * 10.0 ** (seed % 4 - 2), seed=seed).white_lines("Mn")


@pytest.mark.parametrize(
    ("element", "options", "message"),
    [
        ("O", {}, "O has no white lines"),
        ("mn", {}, "Did you mean 'Mn'"),
        ("Ni", {}, "these spectra span"),
        ("Mn", {"continuum": (645, 650)}, "after the second line"),
        ("Mn", {"position": "here"}, "energy near which"),
    ],
)
def test_bad_white_lines_name_their_cause(fit, element, options, message):
    with pytest.raises(ValueError, match=message):
        fit.white_lines(element, **options)


@pytest.mark.slow
def test_real_manganite_has_one_ratio_along_its_line(shared):
    fit = ei.fit([shared / "lsmo_line_low_loss.hspy", shared / "lsmo_line.hspy"])[1]
    with pytest.warns(ei.ReconstructionWarning, match="no white lines"):
        found = fit.white_lines("Mn")
    ratio = found.ratio.value.data
    assert np.isnan(ratio[:3]).all()  # the substrate
    np.testing.assert_allclose(ratio[5:], ratio[5:].mean(), rtol=0.02)
    assert "Plural scattering was removed" in str(found)


WINDOW, BEFORE = (625, 655), (590, 622)
TRUTH = [(634 + 0.8 * X, 2.2 + 0 * X, 4e4 * Y * (Y > 0.3)), (639 + 0 * X, 4 + Y, 1.2e5 + 0 * X)]


@pytest.fixture(scope="module")
def two_peaks():
    peaks = sum(area[..., None] * bell(ENERGIES, at[..., None], fwhm[..., None]) for at, fwhm, area in TRUTH)
    return ei.fit(as_eels(BACKGROUND + peaks, ENERGIES), ratio=0.6)


def test_overlapping_peaks_are_fitted_and_one_that_is_absent_has_only_an_area(two_peaks):
    with pytest.warns(ei.ReconstructionWarning, match="has no peak near 633"):
        main, pre_peak = two_peaks.peaks([640, 633], WINDOW, background=BEFORE)
    for estimate, truth, most in zip(main, TRUTH[1], (0.02, 0.04, 1500), strict=True):
        assert_honest(estimate, truth, most, Y >= 0)
    for estimate, truth, most in zip(pre_peak, TRUTH[0], (0.06, 0.12, 1500), strict=True):
        assert_honest(estimate, truth, most, Y > 0.35)
    assert np.isnan(pre_peak.position.value.data[:3]).mean() > 0.9
    assert np.abs(pre_peak.area.value.data[:3]).max() < 3000


def test_a_background_that_was_left_under_the_peaks_is_told():
    peak = 1e4 * np.exp(-((ENERGIES - 640) ** 2) / 8)
    assert one_spectrum(peak + 10).region().peaks(640, WINDOW).warnings == ()
    with pytest.warns(ei.ReconstructionWarning) as given:
        one_spectrum(peak + 2e4).region().peaks(640, WINDOW)
    assert any("no background was taken off" in str(each.message) for each in given)


def test_a_regions_peaks_print_and_plot(two_peaks):
    found = two_peaks.region(Y == 1).peaks([633, 640], WINDOW, background=BEFORE)
    assert abs(found[1].width.value - 5) < 3 * found[1].width.std < 0.15
    assert f"FWHM {found[1].width} eV" in str(found)
    curves = found.plot().axes[0].child_axes[0].lines
    assert curves[3].get_ydata().sum() == pytest.approx(1.2e5, rel=0.02)


@pytest.mark.parametrize("shape", ["gaussian", "lorentzian"])
def test_one_spectrum_gives_the_fit_and_the_errors_of_scipy(shape):
    def model(energies, *parameters):
        distribution, fwhm = {"gaussian": (stats.norm, 2.35482), "lorentzian": (stats.cauchy, 2)}[shape]
        peaks = np.reshape(parameters, (-1, 3))
        return sum(area * 0.25 * distribution.pdf(energies, at, width / fwhm) for at, width, area in peaks)

    truth = [636, 3, 5e4, 640, 5, 9e4]
    noisy = model(ENERGIES, *truth) + np.random.default_rng(0).normal(0, 40, len(ENERGIES))
    found = one_spectrum(noisy, seed=None).region().peaks([635, 641], WINDOW, shape=shape)
    inside = (WINDOW[0] <= ENERGIES) & (WINDOW[1] > ENERGIES)
    values, covariance = optimize.curve_fit(
        model, ENERGIES[inside], noisy[inside], truth, 40 + 0 * ENERGIES[inside], True
    )
    ours, errors = np.reshape(list(found), (-1, 2)).T
    assert (np.abs(ours - values) < 0.7 * errors).all()  # the weights differ
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.4)


def test_a_wrong_shape_is_told():
    fit = one_spectrum(2e5 * stats.cauchy.pdf(ENERGIES, 640, 2))
    with pytest.warns(ei.ReconstructionWarning, match="unexplained"):
        fit.peaks(640, WINDOW)


@pytest.mark.parametrize(
    ("positions", "window", "options", "message"),
    [
        ([600], WINDOW, {}, "must lie in the window"),
        ([640, 640], WINDOW, {}, "must differ"),
        ([], WINDOW, {}, "1 to 8 peaks"),
        ([640, 640.5], (640, 641), {}, "needs 4 a peak"),
        (640, WINDOW, {"shape": "voigt"}, "'gaussian' or 'lorentzian'"),
    ],
)
def test_bad_peaks_name_their_cause(two_peaks, positions, window, options, message):
    with pytest.raises(ValueError, match=message):
        two_peaks.peaks(positions, window, **options)


def test_a_position_is_held_to_the_window_as_it_was_given():
    fit = one_spectrum(2e5 * stats.norm.pdf(ENERGIES, 647, 1))
    with pytest.raises(ValueError, match=r"from 635 to 648\.$"):
        fit.peaks(648.1, (635, 648))
    assert fit.region().peaks(647.9, (635, 648))[0].position.value == pytest.approx(647, abs=0.05)


def test_a_warning_is_given_once_for_all_peaks(two_peaks):
    with pytest.warns(ei.ReconstructionWarning, match="A drift of the energy axis|no peak near") as caught:
        two_peaks.peaks([640, 633], WINDOW, background=BEFORE)
    assert sum("A drift" in str(warning.message) for warning in caught) == 1
