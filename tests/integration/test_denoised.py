"""Data that were denoised before the fit get a warning in place of error bars that mean nothing."""

import hyperspy.api as hs
import numpy as np
import pytest
from scipy import ndimage
from spectra import X, Y, as_eels, bell

import eels_inpaint as ei
from eels_inpaint._reconstruction.subspace.denoised import lacks_noise

ENERGIES = np.arange(400, 600.0)
WINDOW = (490, 510)
TRUTH = 1e3 * (1 + Y[..., None]) * (ENERGIES / 400) ** -3 + 5e3 * X[..., None] * bell(ENERGIES, 500, 8)


def by_pca(spectra, components):
    listed = spectra.reshape(-1, spectra.shape[-1])
    left, sizes, right = np.linalg.svd(listed, full_matrices=False)
    return (left[:, :components] * sizes[:components] @ right[:components]).reshape(spectra.shape)


def random_spectra(rng, least_counts):
    count, channels = rng.choice([30, 100, 250], 2)
    materials = rng.uniform(0.2, 1, (3, 1)) * np.linspace(1, 2, channels) ** -rng.uniform(2, 5, (3, 1))
    return rng.poisson(10 ** rng.uniform(np.log10(least_counts), 7) * rng.random((count, 3)) @ materials)


AFTER_DENOISING = {
    "float32": lambda spectra: spectra.astype(np.float32),
    "integers": np.round,
    "another unit": lambda spectra: 1e-9 * spectra,
    "binned": lambda spectra: spectra[:, ::2] + spectra[:, 1::2],
    "a NaN channel": lambda spectra: np.column_stack([spectra, np.full(len(spectra), np.nan)]),
}


@pytest.mark.parametrize("step", AFTER_DENOISING)
def test_pca_is_recognised(step):
    rng = np.random.default_rng(0)
    for _ in range(8):
        assert lacks_noise(AFTER_DENOISING[step](by_pca(random_spectra(rng, 100), rng.integers(1, 7))))


ORDINARY = {
    "counts": lambda spectra: spectra,
    "an offset": lambda spectra: spectra + 1000,
    "a scintillator": lambda spectra: ndimage.gaussian_filter1d(spectra.astype(np.float32), 1.0),
    "copies": lambda spectra: np.repeat(spectra, 3, axis=0),
    "mostly blanked": lambda spectra: np.vstack([spectra, np.zeros((500, spectra.shape[1]))]),
    "mostly dark": lambda spectra: np.vstack(
        [spectra, np.random.default_rng(0).normal(0, 1, (500, spectra.shape[1]))]
    ),
    "padding": lambda spectra: np.pad(spectra, ((0, 0), (300, 0))),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_spectra_are_not_at_any_dose(kind):
    rng = np.random.default_rng(1)
    for _ in range(25):
        assert not lacks_noise(ORDINARY[kind](random_spectra(rng, 0.01)))


@pytest.mark.parametrize(
    "name",
    ["cuzn.hspy", "strip.dm3", "three_layers.hspy", "particles.hspy", "minerals_eds.hspy", "lsmo_line.hspy"],
)
def test_real_files_are_recognised_only_after_pca(shared, name):
    data = hs.load(shared / name).data
    spectra = data.reshape(-1, data.shape[-1])[:200].astype(float)
    assert not lacks_noise(spectra)
    assert lacks_noise(by_pca(spectra, 3).astype(np.float32))


def denoised_signal():
    return as_eels(by_pca(as_eels(TRUTH, ENERGIES).data, 3), ENERGIES, seed=None)


def test_a_full_scan_gets_a_warning_and_no_error_bars(tmp_path):
    with pytest.warns(ei.ReconstructionWarning, match="denoised.*no error bars"):
        ei.fit(denoised_signal()).save(tmp_path / "fit.hspy")
    fit = ei.load_fit(tmp_path / "fit.hspy")
    assert "denoised" in str(fit)
    assert not fit.has_errors
    value, std = fit.region().intensity(WINDOW)
    assert value == pytest.approx(TRUTH[..., 90:110].sum(axis=2).mean(), rel=0.01)
    assert np.isnan(std)
    assert np.isnan(fit.map(WINDOW).std.data).all()
    assert np.isnan(fit.spectrum().std.data).all()
    assert [ax.get_title() for ax in fit.map(WINDOW).plot().axes].count("Its standard deviation") == 0
    assert np.isnan(fit.std().data).all()
    with pytest.raises(ValueError, match="already denoised"):
        fit.draw()


def test_a_partial_scan_keeps_the_errors_of_its_gaps():
    with pytest.warns(ei.ReconstructionWarning, match="denoised.*too narrow"):
        _, std = ei.reconstruct(denoised_signal(), ratio=0.5, return_std=True)
    assert np.isfinite(std.data).all()


def test_a_cube_without_error_bars_is_warned_of_too():
    with pytest.warns(ei.ReconstructionWarning, match="denoised"):
        ei.reconstruct(denoised_signal(), "3S", ratio=0.5)
