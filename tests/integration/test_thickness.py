"""t/λ, against Poisson's law."""

import numpy as np
import pytest
from spectra import SHAPE, X, Y, as_eels, bell, fitted, low_loss

import eels_inpaint as ei
from eels_inpaint._analysis.plural_scattering import SingleScattering

FINE, COARSE = np.arange(-10, 200, 0.25), np.arange(-20.0, 300)
THICKNESS = 0.3 + 0.6 * X


def drifting(eV):
    return np.array([low_loss(FINE - eV * (y - 0.5), THICKNESS[0]) for y in Y[:, 0]])


def test_the_error_bar_is_the_size_of_the_error():
    value, std = fitted(low_loss(FINE, THICKNESS, counts=1e5), FINE).thickness()
    assert 0.5 < np.sqrt(np.mean((value.data - THICKNESS) ** 2) / np.mean(std.data**2)) < 1.5
    assert np.median(std.data) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "energies", "truth", "within"),
    [
        (drifting(8), FINE, 0.6, 0.03),
        (low_loss(COARSE, THICKNESS, resolution=4, plasmon=15, width=1.5), COARSE, 0.6, 0.005),
        (low_loss(FINE, 1.7 + 0.2 * X, plasmon=15, width=1), FINE, 1.8, 0.005),
        (low_loss(FINE, THICKNESS) + 150, FINE, 0.6, 0.005),
        (low_loss(FINE[:280], 1 + THICKNESS), FINE[:280], 1.6, 0.02),
    ],
    ids=["drift", "wide peak", "tall plasmon", "dark offset", "early end"],
)
def test_an_awkward_low_loss_gives_the_true_thickness(counts, energies, truth, within):
    assert fitted(counts, energies).thickness().value.data.mean() == pytest.approx(truth, abs=within)


def test_a_counting_detector_whose_peak_drifts_is_fitted():
    scan = ei.scans.uniform(SHAPE, 0.5)
    fit = ei.fit(as_eels(drifting(1), FINE), scan=scan)
    assert fit.instrument.corrected == ("energy_shift",)
    np.testing.assert_allclose(fit.thickness().value.data, THICKNESS, atol=0.02)


def test_a_peak_off_zero_is_used_and_told_in_a_joint_fit_too():
    signals = [
        as_eels(low_loss(FINE, THICKNESS), FINE + 12),
        as_eels((1 + X[..., None]) * (900 - COARSE), COARSE + 300),
    ]
    with pytest.warns(ei.ReconstructionWarning, match="peak at 12.0 eV"):
        value, _ = ei.fit(signals, ratio=0.5)[1].thickness()
    assert value.data.mean() == pytest.approx(0.6, abs=0.005)


@pytest.mark.parametrize(("energies", "counts"), [(FINE, 1.5e6), (COARSE, 2e5)])
def test_a_clipped_peak_is_told(energies, counts):
    signal = as_eels(low_loss(energies, THICKNESS, resolution=1.2, counts=counts), energies)
    signal.data = np.minimum(signal.data, 65535)
    with pytest.warns(ei.ReconstructionWarning, match="clipped"):
        ei.fit(signal, ratio=0.5).thickness()


@pytest.mark.parametrize(
    ("energies", "options", "message"),
    [(COARSE, {"resolution": 9, "plasmon": 15}, "runs into the plasmon"), (FINE[:152], {}, "ends at 28 eV")],
)
def test_a_doubtful_thickness_is_told(energies, options, message):
    with pytest.warns(ei.ReconstructionWarning, match=message):
        fitted(low_loss(energies, THICKNESS, **options), energies).thickness()


def test_a_plasmon_alone_is_no_zero_loss_peak():
    energies = np.arange(8, 60, 0.25)
    with pytest.raises(ValueError, match="needs a zero-loss peak"):
        fitted((1 + X[..., None]) * 1e4 * (bell(energies, 20, 8) + 0.01), energies).thickness()


@pytest.mark.parametrize("seed", range(5))
def test_single_scattering_is_the_plasmon_and_its_kernels_undo_each_other(seed):
    thickness, plasmon = np.random.default_rng(seed).uniform([0.1, 15], [2.5, 30])
    losses = np.arange(-10, 600, 0.5)
    single = SingleScattering.of(losses, low_loss(losses, thickness, 0.7, plasmon, 5), thickness)
    steps = single.step * np.arange(len(single.probabilities))
    np.testing.assert_allclose(
        single.probabilities, thickness * bell(steps, plasmon, 5.05), atol=0.004 * thickness
    )
    both = np.convolve(single.kernel(1.0, 200, 1), single.kernel(1.0, 200, -1))[:200]
    np.testing.assert_allclose(both, np.eye(200)[0], atol=1e-6)
