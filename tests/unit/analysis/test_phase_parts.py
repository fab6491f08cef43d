"""The parts of the search for phases, on arrays."""

import mixed
import numpy as np
import pytest
from mixed import ENERGIES
from scipy import optimize, stats
from spectra import bell

from eels_inpaint._analysis.phases import film, names, shapes
from eels_inpaint._analysis.phases.analysis import find_phases
from eels_inpaint._reconstruction.cube import ExactCube


@pytest.mark.parametrize("seed", range(5))
def test_amounts_are_those_of_scipys_nonnegative_least_squares(seed):
    rng = np.random.default_rng(seed)
    members, scores, root = rng.normal(size=(3, 6)), rng.normal(size=(20, 6)), rng.normal(size=(6, 9))
    expected = [optimize.nnls((members @ root).T, row @ root)[0] for row in scores]
    np.testing.assert_allclose(shapes.unmixed(scores, members, root @ root.T), expected, atol=5e-3)


def test_the_components_hold_a_cube_with_its_one_odd_pixel():
    rng = np.random.default_rng(0)
    spectra = rng.uniform(size=(500, 2)) @ rng.uniform(1, 2, (2, 60))
    spectra[123, 30] += 1
    components = shapes.Components.of(ExactCube(np.arange(60.0), spectra), slice(5, 60))
    assert len(components.basis) == 3
    np.testing.assert_allclose(components.scores @ components.basis, spectra[:, 5:], atol=1e-9)


def test_a_shift_moves_a_peak_up():
    moved = shapes.shifted(bell(ENERGIES, 500, 6)[None], 2.4)[0]
    np.testing.assert_allclose(moved, bell(ENERGIES, 502.4, 6), atol=2e-4)


def test_added_thickness_follows_poissons_law():
    energies = np.arange(-20.0, 200)
    result = film.thickened(bell(energies, 0, 3), energies, np.eye(100)[20], 0.7)
    expected = sum(stats.poisson.pmf(n, 0.7) * bell(energies, 20 * n, 3) for n in range(10))
    np.testing.assert_allclose(result, expected, atol=1e-6)


def test_a_layer_and_a_line_are_no_islands():
    covered = np.zeros((10, 12), bool)
    covered[3:6, 4:8] = True
    assert film._forms_islands(covered)
    assert not film._forms_islands(covered[4:5])
    covered[3:6] = True
    assert not film._forms_islands(covered)


def test_elements_are_in_the_order_of_a_formula():
    assert names.in_formula_order({"O", "Mn", "La", "Sr"}) == ["Sr", "La", "Mn", "O"]


def test_spectra_without_an_edge_have_no_phase():
    rng = np.random.default_rng(0)
    sample = mixed.denoised(mixed.grains((12, 14), 1, rng), mixed.spectrum({})[None], rng)
    with pytest.warns(UserWarning, match="there is no phase"):
        phases, labels = find_phases(sample, None)
    assert phases == []
    assert (labels == -1).all()
