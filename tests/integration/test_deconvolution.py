"""Views of a wedge of one material, which plural scattering must not change."""

import exspy
import numpy as np
import pytest
from scipy import signal as filters
from scipy import special, stats
from spectra import MICROSCOPE, X, as_eels, bell, low_loss

import eels_inpaint as ei

pytestmark = [
    pytest.mark.filterwarnings("error::eels_inpaint.ReconstructionWarning"),
    pytest.mark.filterwarnings("ignore:A drift of the energy axis"),
]

LOSSES, ENERGIES = np.arange(-15, 110, 0.5), np.arange(650, 800, 0.5)
THICKNESS = 0.25 + 0.75 * X
THIN, THICK = X < 0.2, X > 0.8
BEFORE, L3, L2 = (660, 700), (704, 714), (717, 727)
PLASMON, PLASMON_WIDTH, DARK = 16.0, 9.0, 40
POSITION, SEPARATION, RATIO = 709.2, 13.1, 4.0
STEPS = 2 * special.ndtr((ENERGIES - POSITION) / 1.2) + special.ndtr((ENERGIES - POSITION - SEPARATION) / 1.2)
EDGE = 4 * (RATIO * bell(ENERGIES, POSITION, 2.8) + bell(ENERGIES, POSITION + SEPARATION, 3)) + 0.12 * STEPS
TRUE_RATIO = (
    EDGE[(L3[0] <= ENERGIES) & (L3[1] > ENERGIES)].sum()
    / EDGE[(L2[0] <= ENERGIES) & (L2[1] > ENERGIES)].sum()
)


def wedge(thickness=THICKNESS, seed=0):
    """Its low loss and its core loss. The plasmons are Gaussians, and follow Poisson's law."""
    steps = np.arange(0, 150, 0.5)
    orders = [steps == 0] + [bell(steps, n * PLASMON, PLASMON_WIDTH * n**0.5) for n in range(1, 10)]
    kernels = stats.poisson.pmf(np.arange(10), thickness[..., None]) @ np.array(orders)
    edges = filters.fftconvolve(kernels, np.broadcast_to(EDGE, kernels.shape), axes=-1)[..., : len(ENERGIES)]
    core = 4000 * thickness[..., None] * ((ENERGIES / 700) ** -3 + edges)
    low = low_loss(LOSSES, thickness, 1.2, PLASMON, PLASMON_WIDTH) + DARK
    return [as_eels(low, LOSSES, seed=seed), as_eels(core, ENERGIES, seed=seed + 1)]


@pytest.fixture(scope="module")
def fits():
    return ei.fit(wedge())


@pytest.fixture(scope="module")
def alone():
    return ei.fit(wedge()[1], "3S")


def test_a_ratio_does_not_follow_the_thickness(fits):
    ratio = fits[1].ratio(L3, L2, background=BEFORE)
    assert "Plural scattering was removed" in str(ratio)
    np.testing.assert_allclose(ratio.value.data[:, 2:].mean(axis=0), TRUE_RATIO, rtol=0.015)
    assert np.mean(np.abs(ratio.value.data - TRUE_RATIO) > 1.96 * ratio.std.data) < 0.2
    for region in (THIN, THICK, None):
        number = fits[1].region(region).ratio(L3, L2, background=BEFORE)
        assert number.value == pytest.approx(TRUE_RATIO, rel=0.01)
        assert "plural scattering was removed" in str(number)
    plain = fits[1].region(THICK).ratio(L3, L2, background=BEFORE, deconvolve=False)
    assert plain.value < 0.7 * TRUE_RATIO
    assert "plural" not in str(plain)


def test_counts_are_deconvolved_only_if_asked(fits):
    per_thickness = 4000 * EDGE[(L3[0] <= ENERGIES) & (L2[1] > ENERGIES)].sum()
    window = (L3[0], L2[1])
    single = fits[1].map(window, background=BEFORE, deconvolve=True).value.data
    np.testing.assert_allclose((single / THICKNESS).mean(axis=0), per_thickness, rtol=0.02)
    assert not fits[1].map(window, background=BEFORE).value.metadata.Map.deconvolved
    assert fits[1].region().intensity(window, background=BEFORE, low_loss=fits[0]).value == pytest.approx(
        single.mean(), rel=0.02
    )


def test_a_spectrum_gives_the_single_scattering_of_an_edge(fits):
    value, std = fits[1].spectrum(THICK, background=BEFORE, deconvolve=True)
    error = (value.data - 4000 * THICKNESS[THICK].mean() * EDGE)[ENERGIES > 700]
    assert np.abs(error).max() < 0.02 * value.data.max()
    assert 0.4 < np.sqrt(np.mean((error / std.data[ENERGIES > 700]) ** 2)) < 2


def test_a_low_loss_gives_its_single_scattering(fits):
    thickness = THICKNESS[X == 1].mean()
    truth = 1e6 * np.exp(-thickness) * thickness * bell(LOSSES, PLASMON, np.hypot(PLASMON_WIDTH, 1.2))
    single = fits[0].spectrum(X == 1, deconvolve=True).value.data
    np.testing.assert_allclose(single, truth, atol=0.015 * truth.max())
    np.testing.assert_allclose(fits[0].peak((8, 26)).value.data, PLASMON, atol=0.06)


def test_a_window_on_the_zero_loss_peak_is_left_alone(fits):
    position = fits[0].peak((-3, 3)).value
    assert not position.metadata.Map.deconvolved
    np.testing.assert_allclose(position.data, 0, atol=0.02)


def test_without_a_low_loss_a_varying_thickness_is_told(alone):
    for view in (alone, alone.region(THIN)):
        with pytest.warns(ei.ReconstructionWarning, match="before the edge vary by a factor of 3"):
            view.ratio(L3, L2, background=BEFORE)
    alone.peak(L3, background=BEFORE, deconvolve=False)
    alone.map(L3, background=BEFORE)
    with pytest.raises(ValueError, match="needs a low loss"):
        alone.peak(L3, background=BEFORE, deconvolve=True)
    with pytest.raises(TypeError, match="True, False or None"):
        alone.peak(L3, deconvolve="no")


def test_a_low_loss_may_be_given_to_the_view(alone, fits):
    ratio = alone.region(THICK).ratio(L3, L2, background=BEFORE, low_loss=fits[0])
    assert ratio.value == pytest.approx(TRUE_RATIO, rel=0.02)
    assert alone.region(THICK).thickness(low_loss=fits[0]) == fits[0].region(THICK).thickness()


def test_x_rays_that_were_fitted_with_a_low_loss_are_not_deconvolved():
    low, x_rays = wedge()
    x_rays.set_signal_type("EDS_TEM")
    fit = ei.fit([low, x_rays], "nearest")[1]
    assert not fit.ratio(L3, L2).value.metadata.Map.deconvolved
    with pytest.raises(ValueError, match="Only EELS"):
        fit.ratio(L3, L2, deconvolve=True)


def test_one_spectrum_is_deconvolved_too():
    low, core = ei.fit([signal.inav[0, 0] for signal in wedge(np.full((1, 1), 0.8))])
    ratio = core.region().ratio(L3, L2, background=BEFORE)
    assert abs(ratio.value - TRUE_RATIO) < 3 * ratio.std < 0.2 * TRUE_RATIO
    assert core.peak(L3, background=BEFORE).value.data.item() == pytest.approx(POSITION, abs=0.3)
    assert np.isfinite(core.spectrum(background=BEFORE, deconvolve=True).std.data).all()
    assert low.region().thickness(mean_free_path=100).value == pytest.approx(80, abs=1)


def test_the_thickness_in_nm_has_a_systematic_error(fits):
    relative = fits[1].region(THICK).thickness()
    given = fits[1].region(THICK).thickness(mean_free_path=(120, 6))
    assert given == pytest.approx((120 * relative.value, 120 * relative.std, 6 * relative.value))
    formulas = exspy.utils.eels
    path = formulas.iMFP_Iakoubovskii(5.0, 200.0) * formulas.iMFP_angular_correction(5.0, *MICROSCOPE)
    estimate = fits[1].thickness(density=5.0)
    np.testing.assert_allclose(estimate.value.data, path * THICKNESS, atol=0.01 * path)
    assert f"20% of each value, from a mean free path of {path:.4g} nm" in str(estimate)


def test_a_dark_offset_is_told_and_survives_the_file(fits, tmp_path):
    fits[1].save(tmp_path / "fit.hspy")
    opened = ei.load_fit(tmp_path / "fit.hspy")
    assert opened.thickness().value.metadata.Map.dark_offset == pytest.approx(DARK, abs=1)
    assert "dark offset of" in str(opened.thickness())
    assert "dark offset of" in str(opened.region().thickness())
    assert "(in nm. A dark offset of" in str(opened.region().thickness(mean_free_path=100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density": 5000}, "g/cm³"),
        ({"mean_free_path": -1}, "positive number of nm"),
        ({"mean_free_path": "long"}, "positive number of nm"),
        ({"mean_free_path": 100, "density": 5}, "not both"),
        ({"beam_energy": 200}, "only with `density`"),
    ],
)
def test_a_bad_scale_of_thickness_is_refused(fits, options, message):
    with pytest.raises(ValueError, match=message):
        fits[0].thickness(**options)


def test_white_lines_and_peaks_do_not_follow_the_thickness(fits):
    lines = fits[1].white_lines("Fe")
    np.testing.assert_allclose(lines.ratio.value.data[:, 2:].mean(axis=0), RATIO, rtol=0.06)
    ratio, std = (signal.data for signal in lines.ratio)
    assert np.mean(np.abs(ratio - ratio.mean()) > 1.96 * std) < 0.15
    (plasmon,) = fits[0].peaks(15, (5, 45))
    np.testing.assert_allclose(plasmon.width.value.data, np.hypot(PLASMON_WIDTH, 1.2), rtol=0.02)
