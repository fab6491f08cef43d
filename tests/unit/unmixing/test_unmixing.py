"""VCA, SISAL and SUNSAL."""

import logging

import exspy
import hyperspy.api as hs
import numpy as np
import pytest
from helpers import with_noise
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import eels_inpaint as ei
from eels_inpaint._analysis.unmixing.simplex import sisal, vca
from eels_inpaint._analysis.unmixing.sunsal import sunsal

SPECTRA = ei.data.sample((4, 4), 150).endmembers.data


def shares(k=4, purest=0.8):
    drawn = np.random.default_rng(0).dirichlet(np.ones(k), 9000)
    return drawn[drawn.max(axis=1) < purest][:2000].reshape(40, 50, k)


@given(st.integers(0, 1000), st.integers(2, 6), st.booleans(), st.booleans(), st.sampled_from([0, 0.03]))
def test_sunsal_matches_a_general_solver(seed, k, positive, sum_to_one, sparsity):
    rng = np.random.default_rng(seed)
    endmembers = rng.random((k, 20))
    spectrum = rng.normal(0.3, 0.5, k) @ endmembers + 0.1 * rng.standard_normal(20)
    weight = sparsity * np.mean(np.sum(endmembers**2, axis=1))
    # Split into positive and negative parts, the problem is smooth.
    reference = optimize.minimize(
        lambda parts: (
            0.5 * np.sum(((parts[:k] - parts[k:]) @ endmembers - spectrum) ** 2) + weight * parts.sum()
        ),
        np.zeros(2 * k),
        method="SLSQP",
        bounds=[(0, None)] * k + [(0, 0 if positive else None)] * k,
        constraints=[{"type": "eq", "fun": lambda parts: parts[:k].sum() - parts[k:].sum() - 1}] * sum_to_one,
        options={"ftol": 1e-14, "maxiter": 999},
    ).x
    found = sunsal(
        endmembers @ endmembers.T,
        spectrum[None] @ endmembers.T,
        positive=positive,
        sum_to_one=sum_to_one,
        sparsity=sparsity,
    )
    np.testing.assert_allclose(found[0], reference[:k] - reference[k:], atol=1e-4)


def test_sisal_reaches_the_minimum_of_its_objective():
    points = np.random.default_rng(0).dirichlet(np.ones(3), 300) @ [[0, 0], [3, 1], [1, 4]]
    points = (points - points.mean(axis=0)) / points.std(axis=0)

    def objective(vertices):
        inverse = np.linalg.inv(np.column_stack([vertices.reshape(3, 2), np.ones(3)]))
        return (
            -np.linalg.slogdet(inverse)[1] + 0.3 * np.maximum(-(points @ inverse[:2] + inverse[2]), 0).sum()
        )

    found, converged = sisal(points, vca(points, np.random.default_rng(0)), 0.3)
    assert converged
    assert (
        objective(found)
        < optimize.minimize(objective, found.ravel(), method="Nelder-Mead", options={"maxiter": 9999}).fun
        + 1e-3
    )


@pytest.mark.parametrize("k", [3, 4])
@pytest.mark.parametrize("snr", [40, 200])
def test_sisal_needs_no_pure_pixel(k, snr):
    signal = hs.signals.Signal1D(with_noise(shares(k) @ SPECTRA[:k], snr))
    found = ei.unmix(signal, k)
    assert ei.metrics.asad(SPECTRA[:k], found.endmembers) < min(
        0.01, ei.metrics.asad(SPECTRA[:k], ei.unmix(signal, k, algorithm="vca").endmembers) / 2
    )
    order = ei.metrics.match_endmembers(SPECTRA[:k], found.endmembers)
    assert np.abs(np.moveaxis(found.abundances.data[order], 0, -1) - shares(k)).mean() < 0.02


def test_vca_returns_the_pure_pixels():
    mixed = shares()
    mixed[0, :4] = np.eye(4)
    assert (
        ei.metrics.asad(
            SPECTRA, ei.unmix(hs.signals.Signal1D(mixed @ SPECTRA), 4, algorithm="VCA").endmembers
        )
        < 1e-6
    )


def test_a_partial_signal_gives_calibrated_results_that_save(sample, partial, tmp_path):
    found = ei.unmix(partial)
    assert type(found.endmembers) is exspy.signals.EELSSpectrum
    assert (found.endmembers.data.shape, found.abundances.data.shape, found.residual.data.shape) == (
        (4, 160),
        (4, 36, 44),
        (36, 44),
    )
    assert found.endmembers.axes_manager[-1].offset == 200
    assert found.abundances.axes_manager["x"].scale == partial.axes_manager["x"].scale
    assert ei.metrics.asad(sample.endmembers, found.endmembers) < 0.03
    assert (
        ei.metrics.nmse(
            sample.abundances,
            found.abundances.data[ei.metrics.match_endmembers(sample.endmembers, found.endmembers)],
        )
        < 0.05
    )
    assert found.abundances.data.min() >= 0
    np.testing.assert_allclose(found.abundances.data.sum(axis=0), 1, atol=1e-6)
    paths = found.save(tmp_path / "map.hspy")
    np.testing.assert_array_equal(hs.load(paths[1]).data, found.abundances.data)
    assert hs.load(paths[0]).metadata.Unmixing.algorithm == "SISAL"
    with pytest.raises(FileExistsError):
        found.save(tmp_path / "map.hspy")


def test_known_endmembers_and_the_residual(sample):
    found = ei.unmix(sample.noisy, endmembers=sample.endmembers)
    assert ei.metrics.nmse(sample.abundances, found.abundances) < 0.005
    left = sample.noisy.data - np.tensordot(found.abundances.data, sample.endmembers.data, (0, 0))
    np.testing.assert_allclose(found.residual.data, np.sqrt(np.mean(left**2, axis=-1)), rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1e6])
def test_the_unit_of_intensity_does_not_matter(sample, unit):
    first, second = (
        ei.unmix(hs.signals.Signal1D(sample.noisy.data.astype(float) * k), 4, sparsity=1e-4, sum_to_one=False)
        for k in (1, unit)
    )
    np.testing.assert_allclose(first.abundances.data, second.abundances.data, atol=1e-4)


@pytest.mark.parametrize("snr", [45, 200])
def test_varying_thickness(snr):
    thickness = np.linspace(0.3, 2, 50)[:, None]
    found = ei.unmix(hs.signals.Signal1D(with_noise(thickness * shares() @ SPECTRA, snr)), 4, normalize=True)
    assert ei.metrics.asad(SPECTRA, found.endmembers) < 0.01
    assert np.corrcoef(found.abundances.data.sum(axis=0).mean(axis=0), thickness[:, 0])[0, 1] > 0.99


def test_materials_that_form_no_regions_are_not_undercounted_in_silence():
    mixed = hs.signals.Signal1D(with_noise(np.linspace(0.3, 2, 50)[:, None] * shares() @ SPECTRA, 45))
    with pytest.warns(ei.ReconstructionWarning, match="No `n` was given"):
        ei.unmix(mixed, normalize=True)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [ei.unmixing.SISAL, ei.unmixing.VCA])
@pytest.mark.parametrize("kind", ["full", "lazy", "partial"])
def test_as_a_hyperspy_decomposition(sample, partial, estimator, kind, tmp_path, caplog):
    signal = {"full": sample.noisy.deepcopy(), "lazy": sample.noisy.as_lazy(), "partial": partial}[kind]
    before = np.array(signal.data)
    signal.decomposition(algorithm=estimator(4, random_state=0), print_info=False)
    np.testing.assert_array_equal(signal.data, before)
    assert ei.metrics.asad(sample.endmembers, np.asarray(signal.get_decomposition_factors().data)) < 0.03
    measured = np.isfinite(before[..., 0])
    assert (
        ei.metrics.nmse(
            sample.truth.data[measured], np.asarray(signal.get_decomposition_model().data)[measured]
        )
        < 2e-4
    )
    signal.plot_decomposition_factors(4)
    signal.plot_decomposition_loadings(4)
    for name in ("a.hspy", "a.zspy"):
        with caplog.at_level(logging.WARNING):
            signal.save(tmp_path / name)
        np.testing.assert_array_equal(
            hs.load(tmp_path / name).learning_results.factors, signal.learning_results.factors
        )
    assert not caplog.records


@pytest.mark.parametrize(
    ("cube", "options", "message"),
    [
        (shares() @ SPECTRA, {"n": 5}, "at most 4"),
        (with_noise(shares() @ SPECTRA, 30), {"n": 12}, "Too many endmembers"),
        (shares() @ SPECTRA, {"n": 1}, "from 2 to 20"),
        (np.ones((9, 9, 30)), {"n": 2}, "nothing to unmix"),
        (np.zeros((9, 9, 30)), {}, "nothing to unmix"),
        (np.full((9, 9, 30), np.nan), {"n": 2}, "NaN"),
        (np.ones((2, 30)), {"n": 3}, "2 spectra"),
        (shares() @ SPECTRA, {"endmembers": SPECTRA[[0, 1, 1]]}, "mixture of the others"),
        (shares() @ SPECTRA, {"endmembers": SPECTRA.T}, r"shape \(k, 150\)"),
        (shares() @ SPECTRA, {"n": 4, "sparsity": 0.1}, "no effect"),
        (shares() @ SPECTRA, {"n": 4, "algorithm": "NMF"}, "SISAL and VCA"),
        (shares() @ SPECTRA, {"n": 4, "tau": 1e-9}, "tau"),
    ],
)
def test_bad_requests(cube, options, message):
    with pytest.raises(ValueError, match=message):
        ei.unmix(hs.signals.Signal1D(cube), **options)


@pytest.mark.parametrize("kind", [ei.unmixing.SISAL, ei.unmixing.VCA])
def test_parameters_can_be_read_and_set(kind, sample):
    estimator = kind(3).set_params(n_components=4, normalize=True)
    assert estimator == kind(4, normalize=True) == kind(**estimator.get_params())
    assert len(estimator.fit(sample.noisy.data.reshape(-1, 160)).components_) == 4
    for wrong in ({"n_component": 2}, {"n_components": 1}):
        with pytest.raises(ValueError, match=r"Unknown parameter|whole number"):
            estimator.set_params(**wrong)
    assert estimator.get_params()["n_components"] == 4


def test_a_negative_material_is_told():
    rng = np.random.default_rng(0)
    shares = rng.beta(2, 2, (2000, 1))
    # A wedge with a blunt thin end: the smallest triangle about it has its tip beyond the vacuum.
    first, second = np.exp(-np.arange(40) / 20), np.exp(-((np.arange(40) - 25) ** 2) / 50)
    thickness = rng.uniform(0, 1, (2000, 1))
    spectra = 100 * (
        thickness * first + (0.4 + 0.6 * thickness) * (shares - 0.5) * 0.3 * second + 0.15 * second
    )
    with pytest.warns(ei.ReconstructionWarning, match="largely negative.*normalize"):
        endmembers = ei.unmix(hs.signals.Signal1D(spectra), 3).endmembers.data
    assert endmembers.mean(axis=1).min() < 0 <= spectra.min()


def test_normalize_may_be_spelt_either_way():
    signal = hs.signals.Signal1D(np.linspace(0.3, 2, 50)[:, None] * shares() @ SPECTRA)
    assert ei.unmix(signal, 4, normalise=True, algorithm="VCA").endmembers.metadata.Unmixing.normalize
    assert ei.unmixing.SISAL(3, normalise=True) == ei.unmixing.SISAL(3, normalize=True)
    assert ei.unmixing.VCA(3).set_params(normalise=True)["normalize"]
