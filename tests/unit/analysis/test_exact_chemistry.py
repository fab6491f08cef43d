"""The chemistry on cubes that are known exactly, with no fit in the way."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spectra import MICROSCOPE, X, Y, bell, core_loss, low_loss

import eels_inpaint as ei
from eels_inpaint._analysis.cross_sections.bethe import Microscope
from eels_inpaint._analysis.cross_sections.tables import CrossSections
from eels_inpaint._analysis.edge_detection.core_loss import CoreLoss
from eels_inpaint._analysis.fine_structure.peaks import peak_positions, ratio_of, smoothing_for, window_counts
from eels_inpaint._analysis.fine_structure.references import Reference
from eels_inpaint._analysis.fine_structure.region_shares import RegionShares
from eels_inpaint._analysis.fine_structure.shares import Choices, FittedRange, fit_references
from eels_inpaint._analysis.low_loss import LowLoss
from eels_inpaint._analysis.plural_scattering import PluralScattering
from eels_inpaint._analysis.propagation import Quantity
from eels_inpaint._analysis.quantification.amounts import Request, fit_amounts
from eels_inpaint._analysis.quantification.percent import Quantification
from eels_inpaint._analysis.quantification.standards import Standards
from eels_inpaint._reconstruction.cube import ExactCube, LinearFunctional
from eels_inpaint._reconstruction.instrument.zero_loss import first_peak

ENERGIES, FINE = np.arange(230, 700, 2.0), np.arange(620, 680, 0.25)
NO_BACKGROUND, NO_PLURAL = np.empty((0, len(FINE))), PluralScattering.none(X.size)


def window(energies, start, stop):
    return 1.0 * ((energies >= start) & (energies < stop))


def quantified(amounts):
    cube = ExactCube(ENERGIES, core_loss(ENERGIES, amounts))
    table = CrossSections.named("hydrogenic", None, Microscope(*MICROSCOPE))
    request = Request([name[0] for name in amounts], True, table, None)
    return Quantification(fit_amounts(CoreLoss.of(cube, None), request), Standards.none(len(amounts)))


def test_amounts_and_per_cent_are_those_that_were_put_in():
    carbon, found = (20 + 40 * X).ravel(), quantified({"C_K": 20 + 40 * X, "O_K": 60})
    np.testing.assert_allclose(found.amount("C").values, carbon, rtol=0.03)
    np.testing.assert_allclose(found.percent("C").values, 100 * carbon / (carbon + 60), atol=0.5)


def test_a_further_standard_keeps_the_ratios_of_the_first():
    found = quantified({"C_K": 20 + 40 * X, "N_K": 30 + 10 * Y, "O_K": 60})
    left, right = (inside.ravel() / inside.sum() for inside in (X < 0.2, X > 0.8))
    both = found.calibrated(left, {"C": 1, "N": 2}).calibrated(right, {"N": 3, "O": 1})
    (carbon, nitrogen, _), (_, again, oxygen) = both.of_region(left).values, both.of_region(right).values
    assert (nitrogen / carbon, again / oxygen) == pytest.approx((2, 3))
    # All three are now tied, so the cross-sections no longer matter.
    assert np.abs(both.of_region(left).changes["cross_sections"]).max() < 1e-9
    assert np.abs(found.of_region(left).changes["cross_sections"]).max() > 1
    with pytest.warns(ei.ReconstructionWarning, match="replaces it"):
        both.calibrated(left, {"C": 1, "O": 1})


@given(centre=st.floats(640, 650), width=st.floats(1.5, 4), slope=st.floats(-1, 1))
def test_a_peak_is_where_it_was_put(centre, width, slope):
    places = centre + slope * X
    cube = ExactCube(FINE, 5 + 100 * bell(FINE, places[..., None], width))
    smoothing = smoothing_for(cube, window(FINE, 630, 660), NO_BACKGROUND)
    np.testing.assert_allclose(peak_positions(cube, smoothing, FINE).values, places.ravel(), atol=0.01)


def test_a_ratio_above_a_power_law():
    lines = 900 * bell(FINE, 645, 2) + 300 * (1 + X[..., None]) * bell(FINE, 660, 2)
    cube = ExactCube(FINE, lines + 50 * (FINE / 620) ** -(2.5 + Y[..., None]))
    before = window(FINE, 620, 635)[None]
    top, bottom = (window_counts(cube, window(FINE, at - 6, at + 6), before) for at in (660, 645))
    np.testing.assert_allclose(ratio_of(top, bottom).values, (1 + X.ravel()) / 3, rtol=0.005)


def test_a_profile_counts_each_pixel_by_its_weight():
    cube = ExactCube(np.zeros(1), np.array([10, 20, 40, np.nan]))
    quantity = Quantity.linear(cube, LinearFunctional(np.ones((1, 1)), np.ones((1, 1))))
    values, _ = quantity.profile(np.array([[0, 1], [2, 3]]), np.array([[3.0, 1], [1, 5]]))
    assert values.tolist() == [12.5, 40]


def test_the_thickness_is_that_of_poissons_law():
    energies, truth = np.arange(-10, 200, 0.5), 0.2 + 0.8 * X
    cube = ExactCube(energies, low_loss(energies, truth))
    found = LowLoss.from_cube(cube, first_peak(cube.mean_spectrum))
    np.testing.assert_allclose(found.thickness_map()[0], truth.ravel(), atol=0.002)
    of_the_mean = -np.log(np.exp(-truth).mean())
    assert found.region_thickness(np.full(X.size, 1 / X.size))[0] == pytest.approx(of_the_mean, abs=0.002)


def shares_of(spectra, references, **choices):
    windows = FittedRange(ExactCube(FINE, spectra), window(FINE, 630, 660), NO_BACKGROUND)
    given = {name: Reference(FINE, values) for name, values in zip("ab", references, strict=True)}
    return fit_references(given, windows, NO_PLURAL, Choices(**choices))


def test_references_count_as_they_are_scaled_unless_they_are_normalised():
    first, second = bell(FINE, 640, 2), bell(FINE, 646, 3)
    spectra = X[..., None] * first + (1 - X[..., None]) * second
    with pytest.warns(ei.ReconstructionWarning, match="normalise=True"):
        scaled = shares_of(spectra, (2 * first, second), shift=0, broadening=0)
    alike = shares_of(spectra, (2 * first, second), shift=0, broadening=0, normalise=True)
    np.testing.assert_allclose(scaled.average(np.array([1, 0])).values, (X / (2 - X)).ravel(), atol=0.005)
    np.testing.assert_allclose(alike.average(np.array([1, 0])).values, X.ravel(), atol=0.005)


def test_a_shift_that_trades_against_the_shares_is_uncertain():
    """Between two lines 0.7 eV apart, every mixture is also one of them, shifted."""
    first, second, whole = bell(FINE, 640, 4), bell(FINE, 640.7, 4), np.full(X.size, 1 / X.size)
    ripple = 0.02 * first.max() * np.sin(2 * FINE)
    with pytest.warns(ei.ReconstructionWarning, match="shift is uncertain"):
        loose = shares_of(np.tile((first + second) / 2 + ripple, (X.size, 1)), (first, second))
    given = shares_of(np.tile((first + second) / 2 + ripple, (X.size, 1)), (first, second), shift=0)
    assert RegionShares(loose).of(whole).each()[0][2] > 0.3
    assert RegionShares(given).of(whole).each()[0][2] < 0.15
