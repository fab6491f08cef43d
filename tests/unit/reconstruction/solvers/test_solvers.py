"""Each solver against an independent solution of its stated objective."""

import numpy as np
import pytest
from helpers import random_mask
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, interpolate, optimize, special

from eels_inpaint._reconstruction.solvers import baselines, cls, gp, s2n, three_s
from eels_inpaint._reconstruction.solvers.base import Problem
from eels_inpaint._reconstruction.solvers.errors import ErrorMaps
from eels_inpaint._reconstruction.solvers.fista import fista
from eels_inpaint._reconstruction.solvers.gp.kernel import Kernel
from eels_inpaint._reconstruction.solvers.gp.kriging import krige
from eels_inpaint._reconstruction.solvers.gp.search import Search
from eels_inpaint._reconstruction.solvers.grid import (
    membrane_gradient,
    membrane_norm,
    nugget,
    sampling_matrix,
)
from eels_inpaint._reconstruction.solvers.holdout import is_periodic, make_folds

GRIDS = [((4, 5), (1.0, 1.0)), ((5, 3), (2.0, 1.0)), ((1, 14), (1.0, 1.0))]


def small_problem(shape, spacing):
    rng, mask = np.random.default_rng(1), random_mask(shape, 0.5)
    values = rng.standard_normal((mask.sum(), 2)) * [3, 1]
    return Problem(
        mask, values, np.array([9.0, 1.0]), np.array([0.2, 0.3]), rng.uniform(0.5, 2, mask.sum()), spacing
    )


def roughness(maps, spacing):
    return sum(np.sum((np.diff(maps, axis=axis + 1) / step) ** 2) for axis, step in enumerate(spacing))


def smoothed_minimum(objective, gradient, size):
    """BFGS, on an objective whose kinks are rounded off less and less."""
    point = np.zeros(size)
    for rounding in 10.0 ** -np.arange(2, 11, 2):
        point = optimize.minimize(objective, point, args=(rounding,), method="BFGS", jac=gradient).x
    return point


@given(st.integers(0, 1000))
def test_fista_solves_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.standard_normal((12, 6)), rng.standard_normal(12)
    found = fista(
        lambda x: matrix.T @ (matrix @ x - target), lambda x, step: np.maximum(x, 0), np.zeros(6),
        lipschitz=np.linalg.norm(matrix, 2) ** 2, scale=1.0, max_iter=5000, tol=1e-11,
    )  # fmt: skip
    assert found.converged
    np.testing.assert_allclose(found.x, optimize.nnls(matrix, target)[0], atol=1e-7)


def test_fista_reports_progress_and_an_early_stop():
    seen, curvature = [], np.geomspace(1e-4, 1, 9)
    found = fista(
        lambda x: curvature * (x - 1),
        lambda x, step: x,
        np.zeros(9),
        lipschitz=1.0,
        scale=1.0,
        max_iter=7,
        tol=1e-9,
        progress=seen.append,
    )
    assert (found.converged, found.n_iter, len(found.history)) == (False, 7, 7)
    assert seen == sorted(seen)
    assert seen[-1] == 1


@given(st.integers(1, 6), st.integers(2, 6), st.floats(1, 3))
def test_the_membrane_matches_its_energy_and_its_bound(ny, nx, aspect):
    spacing, units = (aspect, 1.0), np.eye(ny * nx).reshape(-1, ny, nx)
    matrix = membrane_gradient(units, spacing, 1.0).reshape(ny * nx, -1)
    maps = np.random.default_rng(0).standard_normal((1, ny, nx))
    assert maps.ravel() @ matrix @ maps.ravel() == pytest.approx(roughness(maps, spacing))
    assert np.linalg.norm(matrix, 2) <= membrane_norm((ny, nx), spacing)


@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
def test_3s_reaches_the_constrained_optimum(shape, spacing):
    problem = small_problem(shape, spacing)

    def objective(flat):
        maps = flat.reshape(2, *shape)
        return roughness(maps, spacing) / 4 + 0.35 * np.sum(
            problem.noise / problem.signal * np.sum(maps**2, axis=(1, 2))
        )

    def slack(flat):
        return 0.5 * problem.level - np.sum(
            (flat.reshape(2, *shape)[:, problem.mask].T - problem.values) ** 2, axis=1
        )

    reference = optimize.minimize(
        objective,
        np.zeros(2 * problem.mask.size),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-13, "maxiter": 999},
    )
    found = three_s.solve(problem, spectral_weight=0.7, radius=1.0, max_iter=9999, tol=1e-10).maps
    np.testing.assert_allclose(found.ravel(), reference.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
@pytest.mark.parametrize("shrinkage", [0.5, 3.0])
def test_s2n_reaches_the_optimum(shape, spacing, shrinkage):
    problem = small_problem(shape, spacing)

    def objective(flat, rounding=0.0):
        maps = flat.reshape(2, *shape)
        singular = np.linalg.svd(flat.reshape(2, -1), compute_uv=False)
        misfit = np.sum((maps[:, problem.mask].T - problem.values) ** 2)
        return (
            misfit / 2 + 0.15 * roughness(maps, spacing) + shrinkage * np.sqrt(singular**2 + rounding).sum()
        )

    units = np.eye(problem.mask.size).reshape(-1, *shape)
    differences = np.hstack(
        [np.diff(units, axis=axis + 1).reshape(len(units), -1) / step for axis, step in enumerate(spacing)]
    )

    def gradient(flat, rounding):
        matrix = flat.reshape(2, -1)
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        total = shrinkage * (left * singular / np.sqrt(singular**2 + rounding)) @ right
        total += 0.3 * matrix @ differences @ differences.T
        total[:, problem.mask.ravel()] += matrix[:, problem.mask.ravel()] - problem.values.T
        return total.ravel()

    reference = smoothed_minimum(objective, gradient, 2 * problem.mask.size)
    found = s2n.minimise(problem, 0.3, shrinkage, None, 9999, 1e-10).x.ravel()
    assert objective(found) <= objective(reference) + 1e-8
    np.testing.assert_allclose(found, reference, atol=2e-3)


@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
@pytest.mark.parametrize("reweight", [False, True])
def test_cls_meets_the_optimality_conditions(shape, spacing, reweight):
    problem, weights = small_problem(shape, spacing), 0.8
    maps = cls.solve(problem, sparsity_weight=0.8, reweight=False, max_iter=99999, tol=1e-11).maps
    if reweight:
        weights = 0.8 * cls._frequency_weights(maps)
        maps = cls._minimise(problem, weights, maps, 99999, 1e-11).x
    misfit = np.zeros_like(maps)
    misfit[:, problem.mask] = problem.values.T - maps[:, problem.mask]
    pull, spectrum = (fft.dctn(values, axes=(1, 2), norm="ortho") for values in (misfit, maps))
    active = np.linalg.norm(spectrum, axis=0) > 1e-8
    assert 0 < active.sum() < active.size
    np.testing.assert_allclose(
        (pull / weights)[:, active],
        spectrum[:, active] / np.linalg.norm(spectrum[:, active], axis=0),
        atol=1e-6,
    )
    assert np.linalg.norm(pull / weights, axis=0).max() <= 1 + 1e-6


@given(st.integers(0, 1000), st.integers(0, 2), st.integers(1, 17))
def test_kriging_solves_the_ordinary_kriging_system(seed, smoothness, k):
    rng = np.random.default_rng(seed)
    points, targets, values = (
        rng.uniform(0, 5, (30, 3)),
        rng.uniform(0, 5, (70, 3)),
        rng.standard_normal((30, 2)),
    )
    neighbours = np.array([rng.permutation(30)[:k] for _ in targets], np.int32)
    level, nuggets = rng.uniform(0.5, 2, 30), np.array([0.01, 0.3])
    metric = np.array([[0.5, 0.2, 0], [0.2, 0.3, 0], [0, 0, 1]])
    estimate, gain, variance = np.zeros((3, 70, 2))
    krige(
        targets,
        neighbours,
        np.tile([0.5, 0.2, 0.3], (70, 1)),
        points,
        level,
        values,
        np.arange(2),
        nuggets,
        smoothness,
        estimate,
        gain,
        variance,
    )

    def matern(offsets):
        nu, distance = smoothness + 0.5, np.sqrt(np.einsum("...i,ij,...j", offsets, metric, offsets)) + 1e-14
        return 2 ** (1 - nu) / special.gamma(nu) * distance**nu * special.kv(nu, distance)

    for t in (0, 63, 69):
        near = neighbours[t]
        for group in range(2):
            system = np.ones((k + 1, k + 1))
            system[:k, :k] = matern(points[near, None] - points[near]) + np.diag(nuggets[group] * level[near])
            system[k, k] = 0
            weights = np.linalg.solve(system, np.r_[matern(points[near] - targets[t]), 1])[:k]
            assert estimate[t, group] == pytest.approx(weights @ values[near, group], abs=1e-6)
            assert gain[t, group] == pytest.approx(weights**2 @ level[near], abs=1e-6)
            offsets = np.vstack([points[near], targets[t]])
            left = np.r_[weights, -1] @ matern(offsets[:, None] - offsets) @ np.r_[weights, -1]
            assert variance[t, group] == pytest.approx(left, abs=1e-6)


@pytest.mark.parametrize("off_grid", [False, True])
def test_the_search_scores_a_kernel_as_each_fold_would_by_itself(off_grid):
    rng = np.random.default_rng(0)
    mask = random_mask((20, 24), 0.4)
    count = mask.sum()
    offsets = rng.uniform(-0.4, 0.4, (count, 2)) if off_grid else None
    values = rng.standard_normal((count, 2))
    noise = np.array([1e-3, 0.5])
    search = Search(Problem(mask, values, np.ones(2), noise, rng.uniform(0.5, 2, count), offsets=offsets))
    for fold in search.folds:
        fold.pilots["first"] = rng.standard_normal((2, *mask.shape))

    # The later kernels repeat one group's nugget, or both, which the search then copies.
    for nuggets in [(0.01, 0.1), (0.01, 0.4), (0.1, 0.1), (0.1, 0.4)]:
        kernel = Kernel(1, 3.0, nuggets, pilot="first", likeness=0.3)
        by_fold = [kernel.predict(fold, fold.held_sites) for fold in search.folds]
        expected = values[search.held_rows] - np.concatenate([part.values for part in by_fold])
        np.testing.assert_allclose(search.residuals(kernel), expected, atol=1e-10)
        np.testing.assert_allclose(search.tried[kernel].gain, np.concatenate([part.gain for part in by_fold]))


@given(st.integers(0, 1000))
def test_baselines_match_scipy(seed):
    mask, spacing = random_mask((9, 11), 0.3, seed), (1.37, 1.0)
    points, everywhere = np.argwhere(mask) * spacing, np.argwhere(mask | True) * spacing
    values = np.random.default_rng(seed).standard_normal(len(points))
    expected = interpolate.griddata(points, values, everywhere)
    inside = np.isfinite(expected)
    np.testing.assert_allclose(
        (baselines.linear(mask, spacing) @ values)[inside], expected[inside], atol=1e-9
    )
    distances = np.linalg.norm(everywhere[:, None] - points, axis=2)
    np.testing.assert_allclose(
        distances[np.arange(mask.size), baselines.nearest(mask, spacing).indices], distances.min(axis=1)
    )


def test_linear_on_a_line_is_numpys_interpolation():
    mask = random_mask((1, 40), 0.3)
    values = np.sin(np.flatnonzero(mask))
    np.testing.assert_allclose(
        baselines.linear(mask, (1, 1)) @ values, np.interp(np.arange(40), np.flatnonzero(mask), values)
    )


def test_folds_hold_out_whole_lines_of_a_line_mask():
    mask = np.indices((40, 30))[0] % 4 == 0
    folds = make_folds(mask, (1, 1), 5, 0).reshape(10, 30)
    assert (folds == folds[:, :1]).all()
    assert set(folds[:, 0]) == set(range(5))
    assert is_periodic(mask)
    assert not is_periodic(random_mask((40, 30), 0.25))


def test_the_nugget_finds_the_noise_of_an_image_and_none_in_a_clean_one():
    mask = random_mask((120, 120), 0.5)
    image = np.sin(np.indices(mask.shape).sum(axis=0) / 9)[mask, None]
    assert nugget(mask, image) == 0
    assert nugget(mask, image + 0.5 * np.random.default_rng(0).standard_normal(image.shape)) == pytest.approx(
        0.23, abs=0.03
    )


@given(st.integers(0, 1000))
def test_reading_between_pixels_is_exact_for_slopes_and_keeps_narrow_atoms(seed):
    rng = np.random.default_rng(seed)
    terms, positions, centre = rng.standard_normal(4), rng.uniform(4, 9, (20, 2)), rng.uniform(5, 8, 2)

    def slopes(y, x):
        return terms[0] * y + terms[1] * x * y + terms[2] * x + terms[3]

    def atom(y, x):
        return np.exp(-0.5 * ((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / 1.2**2)

    for surface, tolerance in ((slopes, 1e-10), (atom, 0.01)):
        read = sampling_matrix(positions, (14, 15)) @ surface(*np.indices((14, 15))).ravel()
        np.testing.assert_allclose(read, surface(*positions.T), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [0.25, 1.0], ids=["smooth", "lattice"])
def test_gp_predicts_from_where_the_measurements_were_made(frequency):
    rng = np.random.default_rng(0)
    mask = rng.random((40, 44)) < 0.25
    offsets = rng.uniform(-0.5, 0.5, (mask.sum(), 2))

    def surface(y, x):
        return np.cos(frequency * (x + 0.3 * y)) + np.cos(frequency * (y - 0.2 * x))

    values = surface(*(np.argwhere(mask) + offsets).T)[:, None] + 0.01 * rng.standard_normal((mask.sum(), 1))
    snapped, placed = (
        gp.METHOD.solve(
            Problem(mask, values, np.ones(1), np.full(1, 1e-4), np.ones(mask.sum()), offsets=given),
            smooth_basis=True,
        ).maps[0]
        - surface(*np.indices(mask.shape))
        for given in (None, offsets)
    )
    assert np.mean(placed**2) < 0.3 * np.mean(snapped**2)


@given(st.integers(0, 1000))
def test_the_quick_variance_is_that_of_the_covariance(seed):
    rng = np.random.default_rng(seed)
    direction = rng.standard_normal((2, 7, 3))
    direction *= (rng.random((7, 3)) < 0.8) / np.linalg.norm(direction, axis=0)
    errors = ErrorMaps(
        rng.random((7, 3)),
        rng.random((7, 3)),
        np.corrcoef(rng.random((3, 9))),
        direction,
        np.ones(3),
        np.ones(2),
    )
    spectra = rng.standard_normal((3, 2))
    expected = np.einsum("ro,prs,so->po", spectra, errors.covariance(slice(None)), spectra)
    np.testing.assert_allclose(errors.variance(spectra), expected)


def test_s2ns_search_survives_a_misfit_that_changes_between_calls():
    """Each rough solution starts from the last one, so the same weights need not give the same misfit."""
    errors = iter(np.linspace(0, 1, 100))
    found = s2n._find_crossing(1.001, lambda weight: weight + next(errors), 1.0, 100.0)
    assert found == pytest.approx(1.0, rel=0.05)
