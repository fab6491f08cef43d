"""The chemistry on cubes that are known exactly, with no fit in the way."""

import numpy as np
import pytest
from spectra import MICROSCOPE, X, Y, core_loss

import eels_inpaint as ei
from eels_inpaint._analysis.cross_sections.bethe import Microscope
from eels_inpaint._analysis.cross_sections.tables import CrossSections
from eels_inpaint._analysis.edge_detection.core_loss import CoreLoss
from eels_inpaint._analysis.quantification.amounts import Request, fit_amounts
from eels_inpaint._analysis.quantification.percent import Quantification
from eels_inpaint._analysis.quantification.standards import Standards
from eels_inpaint._reconstruction.cube import ExactCube

ENERGIES = np.arange(230, 700, 2.0)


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


def test_an_element_that_was_seen_is_not_detected_unless_its_amount_is_positive():
    with_nitrogen = CoreLoss.of(ExactCube(ENERGIES, core_loss(ENERGIES, {"C_K": 40, "N_K": 20})), None)
    spectra = CoreLoss.of(ExactCube(ENERGIES, core_loss(ENERGIES, {"C_K": 40, "N_K": -3})), None)
    vars(spectra)["_candidates"] = with_nitrogen._candidates
    table = CrossSections.named("hydrogenic", None, Microscope(*MICROSCOPE))
    found = fit_amounts(spectra, Request([], False, table, None))
    assert (list(found.detected.rows), list(found.absent.rows)) == (["C"], ["N"])
