"""Rank, noise and spikes, on spectra whose truth is known."""

import numpy as np
import pytest
from helpers import partial_of, random_mask, with_noise
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import eels_inpaint as ei
from eels_inpaint._reconstruction.subspace.pca import fit_subspace
from eels_inpaint._reconstruction.subspace.rank import stein_correction
from eels_inpaint._reconstruction.subspace.smoothing import smooth_spectra
from eels_inpaint._reconstruction.subspace.spectra import ArraySpectra

TRUTH = ei.data.sample((50, 50), 400, snr=None).truth.data.astype(float)
MASK = random_mask((50, 50), 0.3)
SIGMA = np.sqrt(np.mean(TRUTH**2) / 1000)
NOISY = with_noise(TRUTH, 30)


def fit(cube, mask=MASK, **options):
    return fit_subspace(ArraySpectra(cube, mask), np.argwhere(mask), **options)


def deviation(subspace):
    return subspace.scale * np.sqrt(subspace.channel_noise)


def with_particle(height, width, pixels=3):
    cube, places = NOISY.copy(), np.argwhere(MASK)
    places = places[np.argsort(np.hypot(*(places - 25).T))[:pixels]]
    cube[tuple(places.T)] += height * SIGMA * np.exp(-0.5 * ((np.arange(400) - 300) / width) ** 2)
    return cube, tuple(places.T)


@pytest.mark.parametrize("ratio", [0.08, 0.3], ids=["fewer spectra than channels", "more"])
def test_the_gaussian_model_is_plain_pca(ratio):
    mask = random_mask((50, 50), ratio)
    found = fit(NOISY, mask, noise="gaussian", n_components=3)
    _, singular, vectors = np.linalg.svd(NOISY[mask] - NOISY[mask].mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(found.mean, NOISY[mask].mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(
        found.eigenvalues[:20] * found.scale[0] ** 2, singular[:20] ** 2 / (mask.sum() - 1), rtol=1e-3
    )
    np.testing.assert_allclose(np.abs(found.basis @ vectors[:3].T), np.eye(3), atol=1e-4)


@pytest.mark.parametrize("ratio", [0.08, 0.3])
@pytest.mark.parametrize(
    "options", [{}, {"noise": "gaussian"}, {"noise": "gaussian", "n_components": "stein"}]
)
def test_rank_and_noise_variance(ratio, options):
    found = fit(NOISY, random_mask((50, 50), ratio), **options)
    assert found.rank == 3
    assert np.mean(deviation(found)) == pytest.approx(SIGMA, rel=0.02)
    np.testing.assert_allclose(found.noise * np.mean(found.scale**2), SIGMA**2, rtol=0.15)


@given(st.integers(0, 1000), st.integers(2, 60))
def test_stein_eigenvalues_are_positive_and_decreasing(seed, size):
    corrected = stein_correction(np.sort(np.random.default_rng(seed).lognormal(0, 2, size))[::-1])
    assert corrected.min() > 0
    assert (np.diff(corrected) <= 1e-12).all()


def test_stein_matches_its_formula_where_nothing_is_pooled():
    assert stein_correction(np.array([100.0, 1.0])) == pytest.approx(
        [100 / (1 + 101 / 99 / 2), 1 / (1 - 101 / 99 / 2)]
    )


def test_pure_noise_has_no_components():
    ranks = [fit(np.random.default_rng(seed).standard_normal((50, 50, 200))).rank for seed in range(12)]
    assert sum(ranks) <= 1


def test_counting_noise_grows_with_the_counts():
    thickness = np.linspace(0.4, 2, 50)[:, None, None]
    found = fit(np.random.default_rng(0).poisson(3000 * TRUTH * thickness))
    expected = (3000 * TRUTH * thickness)[MASK]
    assert found.rank == 4
    assert np.corrcoef(found.level, expected.sum(axis=1))[0, 1] > 0.97
    assert np.median(np.outer(found.level, deviation(found) ** 2) / expected) == pytest.approx(1, abs=0.08)


def test_noise_that_the_detector_blurs():
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).standard_normal(TRUTH.shape), 1.0, mode="wrap")
    found = fit(TRUTH + SIGMA * noise)
    assert found.rank == 3
    assert found.correlation[1] == pytest.approx(np.exp(-1 / 4), abs=0.02)
    # Slow components see the noise as it was before the blur.
    assert found.noise[0] * np.mean(found.scale**2) == pytest.approx(SIGMA**2, rel=0.15)


@pytest.mark.parametrize("method", ["GP", "3S", "S2N"])
def test_negative_values_and_dead_channels(method):
    truth, cube = TRUTH - 0.2, NOISY - 0.2
    for data in (truth, cube):
        data[..., :25], data[..., 200] = 0, 7
    result = partial_of(cube, MASK).reconstruct(method)
    assert result.metadata.Reconstruction.n_components == 3
    assert result.metadata.Reconstruction.n_spikes == 0
    assert np.abs(result.data[..., :25]).max() < 1e-9
    assert ei.metrics.nmse(truth[..., 25:200], result.data[..., 25:200]) < 0.02


@pytest.mark.slow
def test_a_zero_loss_peak_does_not_drown_the_edges():
    rng, counts = np.random.default_rng(0), 1000 * TRUTH
    peak = 3e7 * np.exp(-0.5 * ((np.arange(400) - 20) / 2) ** 2) * rng.uniform(0.9, 1.1, (50, 50, 1))
    errors = [
        ei.metrics.nmse(
            counts[..., 60:], partial_of(rng.poisson(counts + extra), MASK).reconstruct().data[..., 60:]
        )
        for extra in (0, peak)
    ]
    assert errors[1] < 1.5 * errors[0]


def test_under_a_tenth_of_a_count_a_channel():
    share = ndimage.gaussian_filter((np.indices((60, 60))[1] > 30) * 1.0, 2)[..., None]
    truth = 0.05 + 0.3 * share * np.exp(-0.5 * ((np.arange(300) - 150) / 10) ** 2)
    result = partial_of(
        np.random.default_rng(0).poisson(truth).astype(np.uint8), random_mask((60, 60), 0.3)
    ).reconstruct()
    assert result.metadata.Reconstruction.n_spikes == 0
    assert result.data.mean() == pytest.approx(truth.mean(), rel=0.03)
    assert ei.metrics.nmse(truth, result.data) < 0.15 * ei.metrics.nmse(
        truth, truth * 0 + truth.mean(axis=(0, 1))
    )


@pytest.mark.parametrize("profile", [[15], [3000], [40, 150, 60]])
def test_spikes_are_found_counted_and_left_out(profile):
    cube, places = NOISY.copy(), np.argwhere(MASK)[::75]
    channels = np.r_[0, 400 - len(profile), np.arange(8) * 41 + 30]
    for (y, x), channel in zip(places, channels, strict=True):
        cube[y, x, channel : channel + len(profile)] += SIGMA * np.array(profile)
    clean, spiked = (partial_of(data, MASK).reconstruct("3S") for data in (NOISY, cube))
    np.testing.assert_array_equal(
        spiked.metadata.Reconstruction.spikes, np.column_stack([places, channels + np.argmax(profile)])
    )
    assert spiked.metadata.Reconstruction.n_spikes == 10
    assert ei.metrics.nmse(clean, spiked) < 1e-7


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_spike_removal_can_be_switched_off():
    cube, pixel = with_particle(3000, 0.1, pixels=1)
    kept = partial_of(cube, MASK).reconstruct(remove_spikes=False)
    assert kept.metadata.Reconstruction.n_spikes == 0
    assert kept.data[pixel][0, 300] == pytest.approx(cube[pixel][0, 300], rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
@pytest.mark.parametrize(("width", "pixels"), [(0.4, 2), (0.4, 5), (1.0, 3), (2.0, 1)])
def test_white_lines_are_not_spikes(width, pixels):
    cube, places = with_particle(80, width, pixels)
    result = partial_of(cube, MASK).reconstruct()
    assert result.metadata.Reconstruction.n_spikes == 0
    assert (result.data[places][:, 300] - TRUTH[places][:, 300]).min() > 65 * SIGMA


def test_a_trace_element_under_the_noise_edge_shows_in_the_residual_map():
    cube, places = with_particle(3.5, 4)
    partial = partial_of(cube, MASK)
    with pytest.warns(ei.ReconstructionWarning, match="does not explain 3 of"):
        record = partial.reconstruct("3S", n_components=3).metadata.Reconstruction
    for residual in (record.residual, partial.residual_map(n_components=3).data):
        assert set(zip(*np.nonzero(residual > 8), strict=True)) == set(zip(*places, strict=True))
        np.testing.assert_array_equal(np.isnan(residual), ~MASK)


def test_smoothing_removes_noise_and_keeps_a_split_line():
    channels = np.arange(600)
    truth = 50 * np.exp(-channels / 300) + sum(
        25 * np.exp(-0.5 * ((channels - top) / 1.2) ** 2) for top in (300, 306)
    )
    smooth = smooth_spectra(truth + np.random.default_rng(0).standard_normal((20, 600)), np.ones(1))[0]
    assert np.mean((smooth - truth) ** 2) < 0.2
    np.testing.assert_allclose(smooth.mean(axis=0)[[300, 303, 306]], truth[[300, 303, 306]], atol=1.2)


@pytest.mark.parametrize("factor", [0.01, 20])
def test_a_glitch_that_gets_a_component_to_itself_is_told(factor):
    cube, (y, x) = NOISY.copy(), np.argwhere(MASK)[300]
    cube[y, x] *= factor
    with pytest.warns(ei.ReconstructionWarning) as caught:
        partial_of(cube, MASK).reconstruct("3S")
    assert any(f"x={x}, y={y} is unlike all others" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("rank", [9, 13, 20, 31, 40])
@pytest.mark.parametrize("decay", [1.0, 0.9])
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_many_components_are_not_taken_for_the_noise_bulk(rank, decay, noise):
    rng = np.random.default_rng(0)
    truth = (rng.standard_normal((50, 50, rank)) * decay ** np.arange(rank)) @ rng.standard_normal(
        (rank, 400)
    )
    found = fit(truth + noise * rng.standard_normal(truth.shape))
    assert rank <= found.rank <= rank + 1
    assert ei.metrics.nmse(truth[MASK], found.mean + found.coefficients @ found.basis * found.scale) < 1e-4
