"""The parts of the search for phases, on arrays."""

import mixed
import numpy as np
import pytest
from mixed import ENERGIES
from scipy import optimize, stats
from spectra import bell

from eels_inpaint._analysis.phases import chemical_shift, film, misfit, names, search, shapes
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


def shifted_region(is_inside, chemical, drift):
    """One material, whose axis drifts by `drift` eV over the scan, and is shifted in a region as well."""
    rng = np.random.default_rng(0)
    spectra = [mixed.spectrum({"Mn": 0.08}, manganese_shift=shift) for shift in (0, chemical)]
    sample = mixed.denoised(0.3 * np.dstack([~is_inside, is_inside]), np.array(spectra), rng, drift=drift)
    components = shapes.Components.of(sample.cube, sample.kind.channels)
    test = misfit.MisfitTest(components, sample.kind._replace(may_drift=False), components.scores, 1)
    others = components.scores[~is_inside.ravel()].mean(axis=0, keepdims=True)
    pixels = np.arange(is_inside.size)
    return chemical_shift.has_chemical_shift(test, others, pixels, is_inside.ravel(), is_inside.shape)


def test_a_shift_that_follows_a_grain_is_chemical_and_one_that_follows_the_rows_is_drift():
    y, x = np.indices((20, 20))
    grain = np.hypot(y - 11, x - 10) < 6
    assert shifted_region(grain, chemical=0.7, drift=1.5)
    assert not shifted_region(grain, chemical=0, drift=1.5)
    assert not shifted_region(y > 12, chemical=0, drift=1.5)


@pytest.mark.parametrize(
    ("fractions", "expected"),
    [
        (np.repeat([0, 0.4, 1], 100), True),
        (np.linspace(0, 1, 300), False),
        (np.exp(-np.linspace(0, 5, 300)), False),
    ],
    ids=["three grains", "a ramp", "a diffusion profile"],
)
def test_only_a_peak_between_two_phases_is_a_plateau(fractions, expected):
    ends = mixed.OXIDES[:2, np.searchsorted(mixed._WIDE, ENERGIES)]
    cube = ExactCube(ENERGIES, np.column_stack([fractions, 1 - fractions]) @ ends)
    kind = shapes.Spectroscopy(slice(0, len(ENERGIES)), True, shapes.usual_plasmon(1.0, 150))
    components = shapes.Components.of(cube, kind.channels)
    test = misfit.MisfitTest(components, kind, components.scores, 1)
    others = ends @ components.weights.T
    assert chemical_shift.is_plateau(test, others, [0.4, 0.6] @ others, components.scores) is expected


def test_scattered_specks_are_held_to_a_larger_tolerance_than_one_grain_of_their_area():
    rng = np.random.default_rng(0)
    sample = mixed.denoised(np.full((24, 24, 1), 0.3), mixed.OXIDES[:1], rng)
    steps = search.Search(shapes.Components.of(sample.cube, sample.kind.channels), sample.kind, (24, 24))
    y, x = np.indices((24, 24))
    assert steps._tolerance(np.flatnonzero((y < 8) & (x < 8))) == misfit.TOLERANCE
    assert steps._tolerance(np.flatnonzero((y % 6 < 2) & (x % 6 < 2))) > 4 * misfit.TOLERANCE
