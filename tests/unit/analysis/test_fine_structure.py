"""Peaks, ratios, thickness, deconvolution and references, on cubes that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spectra import X, Y, bell, low_loss

import eels_inpaint as ei
from eels_inpaint._analysis.fine_structure.peaks import Smoothing, peak_positions, ratio_of
from eels_inpaint._analysis.fine_structure.references import Reference
from eels_inpaint._analysis.fine_structure.region_shares import RegionShares
from eels_inpaint._analysis.fine_structure.shares import Choices, FittedRange, fit_references
from eels_inpaint._analysis.low_loss import LowLoss
from eels_inpaint._analysis.net_spectra import FourierLog, FourierRatio, NetSpectra, thickness_contrast
from eels_inpaint._analysis.plural_scattering import PluralScattering
from eels_inpaint._analysis.propagation import Quantity
from eels_inpaint._reconstruction.cube import ExactCube, LinearFunctional
from eels_inpaint._reconstruction.instrument.zero_loss import first_peak

FINE = np.arange(620, 680, 0.25)
NO_BACKGROUND = np.empty((0, len(FINE)))
WHOLE = np.full(X.size, 1 / X.size)


def window(start, stop, energies=FINE):
    return 1.0 * ((energies >= start) & (energies < stop))


@given(centre=st.floats(640, 650), width=st.floats(1.5, 4), slope=st.floats(-1, 1))
def test_a_peak_is_where_it_was_put(centre, width, slope):
    places = centre + slope * X
    net = NetSpectra(ExactCube(FINE, 5 + 100 * bell(FINE, places[..., None], width)))
    smoothing = Smoothing.for_window(net, window(630, 660))
    np.testing.assert_allclose(peak_positions(net, smoothing, FINE).values, places.ravel(), atol=0.01)


def test_a_ratio_above_a_power_law():
    lines = 900 * bell(FINE, 645, 2) + 300 * (1 + X[..., None]) * bell(FINE, 660, 2)
    cube = ExactCube(FINE, lines + 50 * (FINE / 620) ** -(2.5 + Y[..., None]))
    windows = np.array([window(654, 666), window(639, 651)])
    net = NetSpectra.above_background(cube, windows, window(620, 635)[None])
    np.testing.assert_allclose(ratio_of(*map(net.counts_in, windows)).values, (1 + X.ravel()) / 3, rtol=0.005)


def test_a_profile_counts_each_pixel_by_its_weight():
    cube = ExactCube(np.zeros(1), np.array([10, 20, 40, np.nan]))
    quantity = Quantity.linear(cube, LinearFunctional(np.ones((1, 1)), np.ones((1, 1))))
    values, _ = quantity.profile(np.array([[0, 1], [2, 3]]), np.array([[3.0, 1], [1, 5]]))
    assert values.tolist() == [12.5, 40]


LOSSES = np.arange(-10, 200, 0.5)
THICKNESS = 0.2 + 0.8 * X


@pytest.fixture(scope="module")
def wedge():
    cube = ExactCube(LOSSES, low_loss(LOSSES, THICKNESS))
    return LowLoss.from_cube(cube, first_peak(cube.mean_spectrum))


def test_the_thickness_is_that_of_poissons_law(wedge):
    np.testing.assert_allclose(wedge.thickness_map()[0], THICKNESS.ravel(), atol=0.002)
    of_the_mean = -np.log(np.exp(-THICKNESS).mean())
    assert wedge.region_thickness(WHOLE)[0] == pytest.approx(of_the_mean, abs=0.002)


def test_a_low_loss_survives_as_arrays_and_opens_from_the_oldest(wedge):
    arrays = wedge.to_arrays()
    assert LowLoss.from_arrays(arrays).checks == wedge.checks
    oldest = LowLoss.from_arrays({name: arrays[name] for name in ("thickness", "nodes", "spectra", "losses")})
    np.testing.assert_array_equal(oldest.thickness_map()[0], wedge.thickness_map()[0])
    assert oldest.incident_counts is None


@pytest.mark.parametrize("method", [FourierRatio, FourierLog])
@pytest.mark.parametrize("background", [[], [(120, 140)], [(120, 140), (180, 190)]])
def test_sums_means_and_functionals_of_net_spectra_agree(wedge, method, background):
    """They are three codes for one linear map."""
    rng = np.random.default_rng(0)
    spectra = (LOSSES + 30) ** -2.0 * (1 + 0.1 * rng.random((X.size, len(LOSSES))))
    windows = np.reshape([window(*bounds, LOSSES) for bounds in background], (-1, len(LOSSES)))
    option = [len(background) == 1] if method is FourierRatio else [LOSSES < 4, 0.0]
    net = NetSpectra.above_background(ExactCube(LOSSES, spectra), np.ones(len(LOSSES)) * 0, windows)
    net = replace(net, deconvolution=method(wedge.plural, LOSSES, *option))
    weights, mixing = rng.normal(size=(3, len(LOSSES))), rng.normal(size=(X.size, 3))
    sums = net.sums(weights)
    np.testing.assert_allclose(net.means(np.eye(X.size)) @ weights.T, sums, atol=1e-9 * np.abs(sums).max())
    pulled = Quantity.linear(net.cube, net.pull_back(LinearFunctional(weights, mixing)))
    np.testing.assert_allclose(pulled.values, np.sum(sums * mixing, axis=1), atol=1e-3 * np.abs(sums).max())


@pytest.mark.parametrize("seed", range(2000, 2010))
def test_only_a_change_of_thickness_gives_a_contrast(seed):
    rng = np.random.default_rng(seed)
    counts = 10 ** rng.uniform(0.5, 3)
    edge = rng.uniform(2, 20) * bell(FINE, 655, 3)
    in_window = window(650, 660)

    def contrast(thickness, amount):
        spectra = rng.poisson(counts * thickness[..., None] * (1 + amount[..., None] * edge))
        return thickness_contrast(ExactCube(FINE, spectra), in_window, (counts * thickness * amount).ravel())

    assert contrast(1 + 0 * X, rng.random(X.shape)) < 1.2
    assert contrast(np.where(X < 0.5, 1, 0.3), 1.0 * (X < 0.5)) < 1.2  # a particle on a film
    assert contrast(0.5 + X, 1 + 0 * X) == pytest.approx(2.6, abs=0.5)


def shares_of(spectra, references, **choices):
    fitted_range = FittedRange(ExactCube(FINE, spectra), window(630, 660), NO_BACKGROUND)
    named = {name: Reference(FINE, values) for name, values in zip("ab", references, strict=True)}
    return fit_references(named, fitted_range, PluralScattering.none(X.size), Choices(**choices))


def test_references_count_as_they_are_scaled_unless_they_are_normalised():
    first, second = bell(FINE, 640, 2), bell(FINE, 646, 3)
    spectra = X[..., None] * first + (1 - X[..., None]) * second
    with pytest.warns(ei.ReconstructionWarning, match="normalise=True"):
        scaled = shares_of(spectra, (2 * first, second), shift=0, broadening=0)
    alike = shares_of(spectra, (2 * first, second), shift=0, broadening=0, normalise=True)
    np.testing.assert_allclose(scaled.average(np.array([1, 0])).values, (X / (2 - X)).ravel(), atol=0.005)
    np.testing.assert_allclose(alike.average(np.array([1, 0])).values, X.ravel(), atol=0.005)


@pytest.mark.parametrize("width", [2.1, 3.5])
def test_a_wrong_reference_that_slides_onto_the_peak_is_covered_by_the_error(width):
    """The sample is b, but its shoulder is lower than that reference's, and so more like that of a."""

    def line(centre, shoulder):
        return bell(FINE, centre, width) + shoulder * bell(FINE, centre - 1.6, width)

    references = (line(641, 0.1), line(642.8, 0.45))
    spectra = np.tile(line(642.8, 0.2), (X.size, 1))
    with pytest.warns(ei.ReconstructionWarning, match="fit about as well with a shift of"):
        found = shares_of(spectra, references, normalise=True)
    share, _, systematic = RegionShares(found).of(WHOLE).each()[1]
    assert share < 0.5 < share + 2 * systematic - 0.5
    # Where the map holds both, their distance tells which is which.
    spectra[:5] = line(641, 0.1)
    assert not shares_of(spectra, references, normalise=True).alignment.rivals


def test_a_shift_that_trades_against_the_shares_is_uncertain():
    """Between two lines 0.7 eV apart, every mixture is also one of them, shifted."""
    first, second = bell(FINE, 640, 4), bell(FINE, 640.7, 4)
    spectra = np.tile((first + second) / 2 + 0.02 * first.max() * np.sin(2 * FINE), (X.size, 1))
    with pytest.warns(ei.ReconstructionWarning, match="shift is uncertain|about as well"):
        loose = shares_of(spectra, (first, second))
    fixed = shares_of(spectra, (first, second), shift=0)
    assert RegionShares(loose).of(WHOLE).each()[0][2] > 0.3
    assert RegionShares(fixed).of(WHOLE).each()[0][2] < 0.15
