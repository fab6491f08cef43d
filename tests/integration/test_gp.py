"""The default method: its range, its guide, its error bars, and cross-validation."""

import hyperspy.api as hs
import numpy as np
import pytest
from helpers import gap_error, lattice, mixture, partial_of, random_mask, with_noise
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import eels_inpaint as ei
from eels_inpaint._reconstruction.solvers.gp.neighbourhoods import NearestMeasurements
from eels_inpaint._reconstruction.solvers.gp.uncertainty import _fit_variance

SAMPLE = ei.data.sample((64, 64), 120, snr=28)
Y, X = np.indices((64, 64))
MASK = random_mask((64, 64), 0.15)
MASKS = {
    "5 %": random_mask((64, 64), 0.05),
    "70 %": random_mask((64, 64), 0.7),
    "lines": Y % 4 == 1,
    "regular": (Y % 3 == 1) & (X % 3 == 1),
    "spiral": (np.hypot(Y - 32, X - 32) - np.arctan2(Y - 32, X - 32) * 5 / 2 / np.pi) % 5 < 1,
    "line hop": ei.scans.line_hop((64, 64), 0.2).mask,
}


@pytest.fixture(scope="module")
def fit():
    return SAMPLE.measure(mask=MASK).fit()


@pytest.fixture(scope="module")
def unguided(fit):
    return fit.signal()


@pytest.mark.slow
@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_it_beats_3s_with_honest_error_bars_on_any_mask(mask):
    partial = SAMPLE.measure(mask=mask)
    result, std = partial.reconstruct(return_std=True)
    assert ei.metrics.nmse(SAMPLE.truth, result) < 0.7 * ei.metrics.nmse(
        SAMPLE.truth, partial.reconstruct("3S")
    )
    assert 0.003 < np.mean(np.abs(result.data - SAMPLE.truth.data) > 1.96 * std.data) < 0.1


def test_it_finds_a_lattice_and_says_so_and_tells_of_sites_that_are_only_inferred():
    truth, mask = mixture(lattice()), random_mask((56, 64), 0.12)
    with pytest.warns(ei.ReconstructionWarning, match=r"No measurement touched \d+% of the lattice's sites"):
        result = partial_of(with_noise(truth, 35), mask).reconstruct()
    assert gap_error(truth, result.data, mask) < 0.03
    assert result.metadata.Reconstruction.weights.kernel_0.kind in ("learned spectrum", "similar patches")


def test_a_lattice_under_a_regular_scan_gets_a_warning():
    with pytest.warns(ei.ReconstructionWarning, match="aliased"):
        partial_of(with_noise(mixture(lattice((64, 64))), 35), MASKS["regular"]).reconstruct()


@pytest.mark.parametrize(("scale", "units"), [(5.0, "nm"), (0.005, "µm")])
def test_unequal_pixel_sizes(scale, units):
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((200, 90)), 6)[::5]
    truth, mask = mixture(field / np.ptp(field) + 0.5), random_mask((40, 90), 0.15)
    square, true = (partial_of(with_noise(truth, 45), mask) for _ in range(2))
    true.axes_manager[0].units = "nm"
    true.axes_manager[1].scale, true.axes_manager[1].units = scale, units
    assert true._verified().spacing() == pytest.approx((5, 1))
    assert gap_error(truth, true.reconstruct().data, mask) < 0.5 * gap_error(
        truth, square.reconstruct("linear").data, mask
    )
    assert gap_error(truth, true.reconstruct("3S").data, mask) < gap_error(
        truth, square.reconstruct("3S").data, mask
    )


@pytest.mark.slow
def test_a_guide_helps_on_its_own_grid_a_finer_one_or_from_a_file(unguided, tmp_path):
    partial = SAMPLE.measure(mask=MASK)
    guided = partial.reconstruct(guide=SAMPLE.haadf)
    assert ei.metrics.nmse(SAMPLE.truth, guided) < 0.7 * ei.metrics.nmse(SAMPLE.truth, unguided)
    np.save(tmp_path / "fine.npy", np.kron(SAMPLE.haadf.data, np.ones((3, 3))))
    assert ei.metrics.nmse(guided, partial.reconstruct(guide=tmp_path / "fine.npy")) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guide", "advice"),
    [
        (np.ones((64, 64)), "Check that it shows the same field"),
        (lattice((64, 64)), "Check that it shows the same field"),
        (SAMPLE.haadf.data[::-1], "matches if flipped top to bottom"),
        (SAMPLE.haadf.data.T, "matches if transposed, as"),
        (np.rot90(SAMPLE.haadf.data), r"np\.rot90\(guide, -1\)"),
        (np.roll(SAMPLE.haadf.data, (25, 20), (0, 1)), "Check that it shows the same field"),
    ],
    ids=["flat", "lattice", "flipped", "transposed", "turned", "far off"],
)
def test_an_unrelated_guide_changes_nothing_and_is_told(unguided, guide, advice):
    with pytest.warns(ei.ReconstructionWarning, match=f"guide was not used.*{advice}"):
        result = SAMPLE.measure(mask=MASK).reconstruct(guide=guide)
    assert not result.metadata.Reconstruction.weights.guide.any()
    assert not result.metadata.Reconstruction.guided
    np.testing.assert_array_equal(result.data, unguided.data)


def test_a_slightly_shifted_guide_does_no_harm(unguided):
    result = SAMPLE.measure(mask=MASK).reconstruct(guide=np.roll(SAMPLE.haadf.data, 2, 1))
    assert ei.metrics.nmse(SAMPLE.truth, result) < 1.05 * ei.metrics.nmse(SAMPLE.truth, unguided)


def test_a_good_guide_does_not_paint_features_that_only_it_has():
    spot = np.exp(-((Y - 5) ** 2 + (X - 57) ** 2) / 12)
    result = SAMPLE.measure(mask=MASK).reconstruct(guide=SAMPLE.haadf.data + 2 * spot)
    # In the guide, the spot is as bright as a calcified grain.
    grain = np.linalg.norm(SAMPLE.endmembers.data[3] - SAMPLE.endmembers.data[0])
    assert np.linalg.norm((result.data - SAMPLE.truth.data)[spot > 0.2], axis=1).max() < 0.06 * grain


def test_error_bars_widen_at_edges_and_in_large_gaps():
    mask = random_mask((64, 64), 0.25) & (Y < 44)
    with pytest.warns(ei.ReconstructionWarning, match="far from any measured pixel"):
        result, std = SAMPLE.measure(mask=mask).reconstruct(return_std=True)
    size = std.data.mean(axis=-1)
    slope = np.sum(np.square(np.gradient(SAMPLE.truth.data, axis=(0, 1))), axis=(0, -1))[:40]
    flat = np.median(size[:40][slope < np.median(slope)])
    assert np.median(size[:40][slope > np.quantile(slope, 0.9)]) > 2 * flat
    assert np.median(size[56:]) > 5 * flat
    assert np.mean((np.abs(result.data - SAMPLE.truth.data) > 1.96 * std.data)[46:]) < 0.15


@pytest.mark.slow
def test_the_error_bar_of_a_window_allows_for_correlated_channels(fit):
    partial = SAMPLE.measure(mask=MASK)
    result, std = fit.signal(), fit.std()
    total, deviation = partial.reconstruct_map((400, 500))
    assert isinstance(total, hs.signals.Signal2D)
    np.testing.assert_allclose(total.data, result.isig[400.0:500.0].data.sum(axis=-1), rtol=1e-5)
    error = np.abs(total.data - SAMPLE.truth.isig[400.0:500.0].data.sum(axis=-1))
    assert 0.005 < np.mean(error > 1.96 * deviation.data) < 0.1
    assert np.mean(error > 1.96 * np.linalg.norm(std.isig[400.0:500.0].data, axis=-1)) > 0.2
    np.testing.assert_allclose(
        partial.reconstruct_map([(300, 320), (400, 500)])[1].data[1], deviation.data, rtol=1e-5
    )
    with pytest.raises(ValueError, match="lie within 200"):
        partial.reconstruct_map((100, 300))


@pytest.mark.slow
def test_cross_validation_foretells_the_error_in_the_gaps():
    mask = random_mask((64, 64), 0.3)
    partial = SAMPLE.measure(mask=mask)
    table = partial.cross_validate(["nearest", "3s", "GP"], max_iter=999)
    assert list(table.errors) == ["GP", "3S", "nearest"]
    assert not table.too_sparse
    for method in table.errors:
        assert table[method] == pytest.approx(
            gap_error(SAMPLE.noisy.data, partial.reconstruct(method).data, mask), rel=0.3
        )
    assert table.noise_floor == pytest.approx(gap_error(SAMPLE.noisy.data, SAMPLE.truth.data, mask), rel=0.15)
    assert f"{table['GP']:#.3g}" in str(table)
    assert "<td>GP</td>" in table._repr_html_()
    with pytest.raises(TypeError, match="Unknown option 'maxiter'"):
        partial.cross_validate(["3S"], maxiter=3)


def test_cross_validation_warns_of_a_scan_that_is_too_sparse():
    partial = partial_of(
        with_noise(mixture(np.random.default_rng(0).random((30, 30))), 35), random_mask((30, 30), 0.3)
    )
    with pytest.warns(ei.ReconstructionWarning, match="hardly beats the mean spectrum"):
        assert partial.cross_validate(["3S", "linear"]).too_sparse


@given(
    st.tuples(st.integers(1, 40), st.integers(12, 40)),
    st.floats(0.1, 1),
    st.sampled_from([(1.0, 1.0), (3.0, 1.0)]),
    st.booleans(),
)
def test_the_walk_finds_the_nearest_measurements(shape, ratio, spacing, aborted):
    mask = random_mask(shape, ratio)
    mask[0, :3] = True
    mask[:, 8:] &= not aborted
    points, places = np.argwhere(mask) * spacing, np.argwhere(np.ones(shape)) * spacing
    count = min(10, len(points) - 1)
    rows = NearestMeasurements(mask, points, spacing, count, False).find(places, np.arange(mask.size))
    distance = np.linalg.norm(places[:, None] - points, axis=-1)
    distance[distance == 0] = np.inf
    np.testing.assert_allclose(np.take_along_axis(distance, rows, 1), np.sort(distance)[:, :count])


@given(st.integers(0, 1000), st.floats(0.1, 0.6))
def test_the_walk_orders_measurements_off_the_grid_by_their_true_distance(seed, ratio):
    rng, mask = np.random.default_rng(seed), random_mask((20, 24), ratio, seed)
    points = np.argwhere(mask) + rng.uniform(-0.5, 0.5, (mask.sum(), 2))
    rows = NearestMeasurements(mask, points, (1.0, 1.0), 10, True).find(points, np.flatnonzero(mask))
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    found = np.take_along_axis(distance, rows, 1)
    assert (np.diff(found) >= 0).all()
    # Candidates are taken by their pixels, so in a dense spot one may be missed.
    assert np.isclose(found[:, :3], np.sort(distance)[:, 1:4]).mean() > 0.98


def test_a_map_without_a_lattice_pays_nothing_for_that_model(monkeypatch):
    monkeypatch.setattr(
        "eels_inpaint._reconstruction.solvers.gp.lattice.solve_lattice", lambda _: pytest.fail("it was tried")
    )
    assert SAMPLE.measure(mask=MASK).fit().held_out_error < 0.1


def test_a_sign_of_error_that_no_held_pixel_shows_gets_no_weight():
    rng = np.random.default_rng(0)
    features = np.column_stack([np.ones(4000), np.zeros(4000), rng.exponential(size=4000)])
    misses = rng.normal(0, np.sqrt(features @ [2, 0, 3] + 1))
    np.testing.assert_allclose(_fit_variance(features, misses**2, np.ones(4000)), [2, 0, 3], rtol=0.2)
