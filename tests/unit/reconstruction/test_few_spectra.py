"""The noise of a spectrum, measured from its own roughness."""

import numpy as np
import pytest
from scipy import ndimage, special

from eels_inpaint._reconstruction.few_spectra import measure_noise

ENERGIES = np.linspace(400, 900, 1024)
WINDOW = (ENERGIES > 600) & (ENERGIES < 700)


def oxide(counts, energies=ENERGIES):
    """An edge and six sharp lines on a power law."""
    lines = ((0.4, 530, 1.2), (0.3, 540, 3), (1, 641, 1.5), (0.5, 652, 1.6), (2, 834, 1.2), (1.6, 850, 1.2))
    peaks = sum(height * np.exp(-0.5 * ((energies - at) / width) ** 2) for height, at, width in lines)
    return counts * (energies / 500) ** -3 * (1 + 0.4 * special.expit((energies - 532) / 1.5) + peaks)


def recorded(truth, blur, seed):
    noise = np.random.default_rng(seed).poisson(truth) - truth
    return truth + (ndimage.gaussian_filter1d(noise, blur) if blur else noise)


def error_of_sum(spectrum, window):
    noise = measure_noise(spectrum[None])
    return np.sqrt(noise.variance[0, window].sum() * (2 * noise.correlation.sum() - 1))


@pytest.mark.parametrize("counts", [5, 2e3, 1e6])
@pytest.mark.parametrize("blur", [0, 0.6, 1])
def test_the_error_of_a_wide_sum_is_that_of_counting_however_the_noise_is_blurred(counts, blur):
    truth = oxide(counts)
    stated = error_of_sum(recorded(truth, blur, 2100), WINDOW)
    assert stated == pytest.approx(np.sqrt(truth[WINDOW].sum()), rel=0.2)


@pytest.mark.parametrize("blur", [0, 1])
def test_lines_within_a_channel_are_neither_taken_for_noise_nor_hide_it(blur):
    energies = np.linspace(400, 900, 200)
    truth = oxide(1e6, energies)
    stated = error_of_sum(recorded(truth, blur, 2101), slice(80, 120))
    assert 0.6 < stated / np.sqrt(truth[80:120].sum()) < 1.6


def test_the_noise_of_a_zero_loss_peak_follows_its_counts():
    losses = np.arange(-10, 150, 0.25)
    truth = 1e6 * np.exp(-0.5 * (losses / 0.4) ** 2) + 3e3 * special.expit(losses - 8) / (1 + losses**2 / 900)
    peak = np.abs(losses) < 4
    assert error_of_sum(recorded(truth + 5, 0, 2102), peak) == pytest.approx(
        truth[peak].sum() ** 0.5, rel=0.3
    )


def test_padding_and_a_removed_background_leave_the_noise_as_it_is():
    spectrum = np.pad(np.random.default_rng(2103).normal(0, 7, 600), 300)
    assert np.sqrt(measure_noise(spectrum[None]).variance[0, 300:900]) == pytest.approx(7, rel=0.2)


@pytest.mark.parametrize("shared", [0, 0.6])
def test_a_pattern_that_all_spectra_share_is_told_from_their_own_noise(shared):
    rng = np.random.default_rng(2104)
    noise = np.sqrt(shared) * rng.standard_normal(1024) + np.sqrt(1 - shared) * rng.standard_normal((6, 1024))
    assert measure_noise(oxide(100) + 10 * noise).shared_fraction == pytest.approx(shared, abs=0.1)
