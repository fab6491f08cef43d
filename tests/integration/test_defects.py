"""Lattices with vacancies, dopants and grain boundaries."""

import numpy as np
import pytest
from helpers import gap_error, mixture, random_mask, with_noise
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, spatial

import eels_inpaint as ei
from eels_inpaint._reconstruction.solvers.gp import patches
from eels_inpaint._reconstruction.solvers.gp.lattice_detection import lattice_period
from eels_inpaint._reconstruction.solvers.gp.patch_posterior import add_cluster_posteriors

pytestmark = pytest.mark.slow

SHAPE = (84, 90)
Y, X = np.indices(SHAPE)


def bicrystal():
    """Two hexagonal grains, with a few sites empty and a few doped."""
    i, j = np.mgrid[-30:30, -30:30].reshape(2, -1)
    grains = []
    for angle in (0.15, 0.6):
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        sites = 7.0 * np.column_stack([i + j / 2, 0.866 * j]) @ turn
        grains.append(
            sites[((sites > -4) & (sites < 94)).all(axis=1) & ((sites[:, 1] > 58) == (angle > 0.5))]
        )
    sites = np.vstack(grains)
    fate = np.random.default_rng(0).random(len(sites))
    atoms = np.exp(-((Y[..., None] - sites[:, 0]) ** 2 + (X[..., None] - sites[:, 1]) ** 2) / 3.4)
    host, dopant = atoms @ (fate > 0.13), atoms @ (fate < 0.05)
    inside = ((sites > 3) & (sites < 80)).all(axis=1)
    cube = mixture(host / 2, 40) + dopant[..., None] * np.exp(-((np.arange(40) - 32) ** 2) / 8)
    return (
        cube,
        sites[inside & (fate > 0.05) & (fate <= 0.13)],
        sites[inside & (fate < 0.05)],
        sites[inside & (fate > 0.13)],
    )


TRUTH, VACANCIES, DOPANTS, HOSTS = bicrystal()


def at(sites):
    return tuple(np.round(sites).astype(int).T)


def fitted(ratio):
    mask = random_mask(SHAPE, ratio)
    return mask, ei.fit(with_noise(TRUTH, 35), mask=mask)


@given(st.integers(0, 1000))
def test_a_patch_is_the_gaussian_posterior_under_its_clusters_prior(seed):
    rng = np.random.default_rng(seed)
    examples = rng.normal(3, 1, (40, 30)).astype(np.float32)
    smooth_term = np.eye(30, dtype=np.float32)
    atom_term = np.full((30, 30), 0.1, np.float32)
    image = rng.normal(3, 1, (5, 6))
    noise = np.where(rng.random((5, 6)) < rng.random(), rng.random((5, 6)) + 0.1, -1)
    prior = examples, np.array([0, 40]), smooth_term, atom_term, np.float32(1)
    means, variances = np.zeros((2, 5, 6))
    corners = np.zeros((1, 2), np.int64)
    add_cluster_posteriors(
        image, noise, corners, np.zeros(1, np.intp), np.ones((5, 6)), prior, means, variances
    )

    mean = examples.mean(axis=0, dtype=float)
    covariance = np.cov(examples.T, ddof=0) + smooth_term + 0.1 * np.outer(mean - 1, mean - 1)
    seen = noise.ravel() > 0
    gain = covariance[:, seen] @ np.linalg.inv(covariance[seen][:, seen] + np.diag(noise.ravel()[seen]))
    # The prior is in single precision.
    np.testing.assert_allclose(means.ravel(), mean + gain @ (image.ravel() - mean)[seen], atol=1e-5)
    np.testing.assert_allclose(variances.ravel(), np.diag(covariance - gain @ covariance[seen]), atol=1e-5)


def test_the_period_of_a_lattice_and_of_no_lattice():
    assert lattice_period(np.cos(2 * np.pi * X / 9) + np.cos(2 * np.pi * Y / 11) + X / 20, (1, 1)) == 9
    for seed in range(5):
        assert (
            lattice_period(ndimage.gaussian_filter(np.random.default_rng(seed).random(SHAPE), 2), (1, 1))
            is None
        )


def test_defects_show_as_they_are_with_honest_error_bars(monkeypatch):
    mask, fit = fitted(0.22)
    result, std = fit.signal().data, fit.std().data
    missed, atom = (
        np.abs(result - TRUTH) > 1.96 * std,
        np.linalg.norm(np.ptp(mixture(np.array([0, 0.5]), 40), axis=0)),
    )
    distance = spatial.cKDTree(np.argwhere(mask)).query
    touched = VACANCIES[distance(VACANCIES)[0] < 1.5]
    assert np.linalg.norm((result - TRUTH)[at(touched)], axis=1).mean() < 0.1 * atom
    for where in (at(touched), at(DOPANTS), np.abs(X - 58) < 4):
        assert missed[where].mean() < 0.22
    assert 0.01 < missed.mean() < 0.09
    far, near = (std[at(HOSTS[keep])].mean() for keep in (distance(HOSTS)[0] > 1.9, distance(HOSTS)[0] < 0.7))
    assert far > 2 * near
    assert not fit.warnings

    monkeypatch.setattr("eels_inpaint._reconstruction.solvers.gp.search.tune_patches", lambda *_: [])
    assert gap_error(TRUTH, result, mask) < 0.4 * gap_error(TRUTH, fitted(0.22)[1].signal().data, mask)


def test_a_sample_that_does_not_repeat_pays_nothing(partial, monkeypatch):
    monkeypatch.delattr(patches, "_Tiling")
    assert "patches" not in repr(partial.reconstruct().metadata.Reconstruction.weights)
