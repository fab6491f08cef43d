"""A pattern that the detector adds to every spectrum is in the error of a region's number."""

import hyperspy.api as hs
import numpy as np
import pytest
from scipy import ndimage, special
from spectra import X, as_eels

import eels_inpaint as ei
from eels_inpaint._reconstruction.instrument.fixed_pattern import FixedPattern, find_fixed_pattern
from eels_inpaint._reconstruction.subspace.spectra import ArraySpectra

pytestmark = pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
ENERGIES = np.arange(400, 700.0)


def with_fine_structure(rng, energies=ENERGIES):
    """A power law and three edges, each with peaks that are sharp at its onset and broaden after it."""
    spectrum = (energies / energies[0]) ** -3.0
    for onset in rng.uniform(energies[30], energies[-1], 3):
        edge = special.expit(2 * (energies - onset))
        for past in rng.exponential(15, 5):
            width = np.hypot(0.7, 0.1 * past)
            edge += rng.uniform(0, 2) * np.exp(-past / 30 - 0.5 * ((energies - onset - past) / width) ** 2)
        spectrum *= 1 + rng.uniform(0.1, 0.6) * edge
    return spectrum


def random_pattern(rng, blur=0.0, size=ENERGIES.size):
    pattern = rng.standard_normal(size)
    pattern = ndimage.gaussian_filter1d(pattern, blur, mode="wrap") if blur else pattern
    return pattern / pattern.std()


def found_in(spectra, interpolated=()):
    return find_fixed_pattern(ArraySpectra(spectra, np.ones(len(spectra), bool)), interpolated)


def test_neither_noise_nor_fine_structure_passes_for_one():
    rng = np.random.default_rng(0)
    for _ in range(60):
        energies = 400 + rng.choice([0.25, 1, 2]) * np.arange(300)
        thickness = rng.uniform(0.5, 1.5, (rng.choice([12, 150]), 1))
        spectra = rng.poisson(10 ** rng.uniform(0, 5) * thickness * with_fine_structure(rng, energies))
        assert found_in(ndimage.gaussian_filter1d(1.0 * spectra, rng.choice([0.01, 0.7]))) is None


@pytest.mark.parametrize("blur", [0, 1])
@pytest.mark.parametrize("kind", ["dark", "gain"])
def test_a_windows_counts_err_as_the_pattern_says(kind, blur):
    rng = np.random.default_rng(1)
    windows = np.kron(np.eye(20), np.ones(15))
    scores = []
    for _ in range(8):
        truth = 2000 * with_fine_structure(rng)
        error = random_pattern(rng, blur) * (20 if kind == "dark" else 0.02 * truth)
        spectra = rng.poisson(truth, (100, len(truth))) + error
        variances = np.diag(found_in(spectra).covariance(windows, truth)) + windows @ truth / 100
        scores.append(windows @ (spectra.mean(axis=0) - truth) / np.sqrt(variances))
    assert np.std(scores) == pytest.approx(1, abs=0.25)


def test_the_covariance_is_that_of_random_patterns():
    rng = np.random.default_rng(2)
    weights = rng.uniform(-0.5, 1, (2, 40))
    spectrum = np.linspace(300, 100, 40)
    dark = 2 * random_pattern(rng, 0, 40 * 5000).reshape(-1, 40)
    gain = 0.01 * random_pattern(rng, 1.4, 40 * 5000).reshape(-1, 40)
    simulated = np.cov(weights @ (dark + gain * spectrum).T)
    np.testing.assert_allclose(
        FixedPattern(2, 0, 0.01, 1.4).covariance(weights, spectrum), simulated, rtol=0.08
    )


def test_padding_and_bridges_do_not_hide_it():
    rng = np.random.default_rng(3)
    spectra = rng.poisson(500, (100, 300)) + 10 * random_pattern(rng)
    spectra[:, :40] = 0
    spectra[:, 95:130] = spectra[:, 60:95].mean(axis=1, keepdims=True)
    assert np.sqrt(found_in(spectra, [slice(95, 130)]).variance(500)) == pytest.approx(10, rel=0.2)


TRUTH = 300 * (1 + 0.5 * X[..., None]) * (ENERGIES / 400) ** -3
WINDOWS = [(start, start + 10) for start in range(400, 700, 10)]


def rms_score(fit, truth):
    values, std = np.transpose([fit.region().intensity(window) for window in WINDOWS])
    return np.sqrt(np.mean(((values - truth.mean(axis=(0, 1)).reshape(-1, 10).sum(axis=1)) / std) ** 2))


def test_a_regions_numbers_hold_it_and_so_does_the_saved_fit(tmp_path):
    signal = as_eels(TRUTH, ENERGIES)
    signal.data += 3 * random_pattern(np.random.default_rng(4))
    fit = ei.fit(signal)
    assert rms_score(fit, TRUTH) == pytest.approx(1, abs=0.35)
    value, std = fit.spectrum()
    assert np.std((value.data - TRUTH.mean(axis=(0, 1))) / std.data) == pytest.approx(1, abs=0.25)
    assert "fixed pattern" in str(fit)
    fit.save(tmp_path / "fit.hspy")
    assert rms_score(ei.load_fit(tmp_path / "fit.hspy"), TRUTH) == pytest.approx(rms_score(fit, TRUTH))


def test_frames_with_their_own_dark_references_leave_one_in_the_mean():
    rng = np.random.default_rng(5)
    truth = TRUTH[:10, ::2]
    frames = rng.poisson(truth, (6, *truth.shape)) + rng.normal(0, 6, (6, 1, 1, len(ENERGIES)))
    fit = ei.fit(as_eels(frames, ENERGIES, seed=None), correct=False)
    assert rms_score(fit, truth) == pytest.approx(1, abs=0.35)


def test_real_cameras_have_one_and_a_counting_detector_has_none(shared):
    def pattern_of(name):
        data = hs.load(shared / name).data
        return found_in(data.reshape(-1, data.shape[-1]))

    # Far past the L edge the true spectrum is smooth, and the noise of the mean is a tenth of its roughness.
    tail = hs.load(shared / "silicon_with_zero_loss.dm3").data[..., 700:1000].mean(axis=(0, 1))
    expected = np.diff(tail).std() / np.sqrt(2)
    assert pattern_of("silicon_with_zero_loss.dm3").dark_std == pytest.approx(expected, rel=0.25)
    assert pattern_of("minerals_eds.hspy") is None
