"""Each source of error: its covariance, under every shape of weights, against the scatter of its draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from eels_inpaint._reconstruction.factors import ErrorModel, Factors
from eels_inpaint._reconstruction.instrument.fixed_pattern import FixedPattern
from eels_inpaint._reconstruction.solvers.errors import ErrorMaps, edge_directions
from eels_inpaint._reconstruction.subspace.weak_components import Unresolved
from eels_inpaint._reconstruction.uncertainty.error_model import Background, Bands
from eels_inpaint._reconstruction.uncertainty.factor_cube import FactorCube

GRID, CHANNELS, COMPONENTS = (7, 9), 24, 2
PIXELS = GRID[0] * GRID[1]
DRAWS = 300
TOLERANCE = 4 * np.sqrt(2 / DRAWS)  # four standard errors of a variance from so many draws
SOURCES = ["MapError", "SpectraNoise", "SharedError", "WeakComponents", "DetectorPattern"]
WEIGHTS = np.array([np.arange(CHANNELS) < 8, np.linspace(0, 1, CHANNELS)])
REGION = np.isin(np.arange(PIXELS), [30, 31, 40]) / 3


@pytest.fixture(scope="module")
def factors():
    rng = np.random.default_rng(2000)
    gradients = rng.normal(size=(2, COMPONENTS, *GRID))
    gradients[:, 0, :4] = 0
    maps = ErrorMaps(
        noise=rng.uniform(0.2, 0.3, (PIXELS, COMPONENTS)),
        spatial=rng.uniform(0.5, 1, (PIXELS, COMPONENTS)),
        correlation=np.array([[1, 0.6], [0.6, 1]]),
        direction=edge_directions(gradients),
        noise_density=np.array([1.0, 3.0]),
        width=np.array([1.0, 0.8]),
    )
    weak = fft.dct(np.exp(-0.5 * ((np.arange(CHANNELS) - 11.5) / 23) ** 2), norm="ortho")
    errors = ErrorModel(
        maps,
        support=np.array([60.0, 20, 5]),
        noise_share=np.ones((1 + COMPONENTS, CHANNELS)),
        noise_std=rng.uniform(1, 2, CHANNELS),
        correlation=np.ones(1),
        unresolved=Unresolved(np.outer(weak, weak), 1e-3),
        scale=np.full(CHANNELS, 2.0),
        shared_errors=rng.normal(size=(2, CHANNELS)),
        pattern=FixedPattern(dark_std=2, dark_blur=1, gain_std=0.02),
    )
    coefficients = np.column_stack([np.ones(PIXELS), rng.normal(size=(PIXELS, COMPONENTS))])
    spectra = rng.uniform(1, 2, (1 + COMPONENTS, CHANNELS)) * [[80], [3], [1]]
    return Factors(coefficients, spectra, errors)


@pytest.fixture(scope="module")
def drawn(factors):
    """Each source by its name, with the (draws, pixels, channels) errors that it draws."""
    rng = np.random.default_rng(2001)
    found = {}
    for source in factors.error_sources(GRID):
        cubes = [np.matmul(*source.perturb(factors.coefficients, factors.spectra, rng)) for _ in range(DRAWS)]
        found[type(source).__name__] = source, np.array(cubes) - factors.values(float)
    return found


def mean_square(errors):
    return np.mean(errors**2, axis=0)


@pytest.mark.parametrize("name", SOURCES)
def test_values_and_regions_scatter_as_stated(drawn, name):
    source, errors = drawn[name]
    np.testing.assert_allclose(source.value_variances(slice(None)), mean_square(errors), rtol=1.5 * TOLERANCE)
    # Weak components are taken to be constant within a region, and on this grid their maps are a pixel wide.
    region = np.eye(PIXELS)[31] if name == "WeakComponents" else REGION
    spectra = region @ errors
    np.testing.assert_allclose(source.spectrum_variances(region, None), mean_square(spectra), rtol=TOLERANCE)
    sums = spectra @ WEIGHTS.T
    observed = sums.T @ sums / DRAWS
    scale = np.sqrt(np.outer(np.diag(observed), np.diag(observed)))
    assert np.abs((source.region_covariance(region, WEIGHTS) - observed) / scale).max() < TOLERANCE


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("name", ["MapError", "SpectraNoise", "SharedError"])
def test_maps_and_profiles_scatter_as_stated(drawn, name, width):
    source, errors = drawn[name]
    pixels = np.array([[20], [29], [41]]) + np.arange(width)
    mixing = np.random.default_rng(2002).uniform(0, 1, (*pixels.shape, len(WEIGHTS)))
    numbers = np.sum(errors[:, pixels] @ WEIGHTS.T * mixing, axis=(2, 3))
    stated = source.band_variances(Bands(pixels, WEIGHTS, mixing))
    np.testing.assert_allclose(stated, mean_square(numbers), rtol=TOLERANCE)


@pytest.mark.parametrize("name", ["MapError", "SpectraNoise", "DetectorPattern"])
def test_a_spectrum_takes_in_the_error_of_its_background(drawn, name):
    source, errors = drawn[name]
    line = np.array([np.ones(CHANNELS), np.arange(CHANNELS)])
    background = Background(np.linalg.pinv((line * (np.arange(CHANNELS) < 6)).T), line)
    spectra = REGION @ errors
    edge = (spectra - spectra @ background.weights.T @ line)[:, 10:]
    stated = source.spectrum_variances(REGION, background)[10:]
    np.testing.assert_allclose(stated, mean_square(edge), rtol=TOLERANCE)


def test_the_cubes_standard_deviation_sums_all_sources(factors, drawn):
    total = sum(errors for _, errors in drawn.values())
    np.testing.assert_allclose(
        factors.standard_deviations(float) ** 2, mean_square(total), rtol=1.5 * TOLERANCE
    )


def test_the_noise_of_a_sum_allows_for_the_correlation_between_channels(factors):
    correlated = replace(factors, errors=replace(factors.errors, correlation=np.array([1, 0.5])))
    cube = FactorCube(np.arange(CHANNELS), np.ones(GRID, bool), correlated, np.full(CHANNELS, 2.0))
    # Eight channels, and seven pairs of neighbours that each count twice.
    assert cube.noise_between(WEIGHTS[:1])[0, 0] == pytest.approx(2**2 * (8 + 2 * 7 * 0.5))
