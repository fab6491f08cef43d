"""What every method promises."""

import warnings

import exspy
import hyperspy.api as hs
import numpy as np
import pytest
from helpers import gap_error, lattice, mixture, partial_of, random_mask, with_noise
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import eels_inpaint as ei
from eels_inpaint._utils import limits
from eels_inpaint._utils.threads import single_threaded_blas

METHODS = ["GP", "3S", "S2N", "CLS", "linear", "nearest"]
every_method = pytest.mark.parametrize("method", METHODS)


@pytest.mark.slow
@every_method
@pytest.mark.filterwarnings("error")
def test_the_result_is_a_calibrated_eels_spectrum(sample, partial, method):
    before = partial.deepcopy()
    result = partial.reconstruct(method.swapcase())
    assert type(result) is exspy.signals.EELSSpectrum
    assert gap_error(sample.truth.data, result.data, partial.sampling_mask) < {"GP": 0.04}.get(method, 0.35)
    assert result.axes_manager.as_dictionary() == partial.axes_manager.as_dictionary()
    assert result.axes_manager[0] is not partial.axes_manager[0]
    assert result.metadata.Acquisition_instrument.TEM.beam_energy == 100
    np.testing.assert_array_equal(result.metadata.Sampling.mask, partial.sampling_mask)
    record = result.metadata.Reconstruction
    assert (record.method, record.converged, record.version) == (method, True, ei.__version__)
    assert {"n_components", "noise", "weights", "n_iter"} <= set(record.keys())
    np.testing.assert_array_equal(partial.data, before.data)
    assert "Reconstruction" not in partial.metadata
    np.testing.assert_array_equal(partial.reconstruct(method).data, result.data)


def test_the_result_goes_into_hyperspys_analyses(sample_fit):
    result = sample_fit.signal()
    assert result.metadata.Reconstruction.method == "GP"
    result.decomposition(print_info=False)
    assert result.learning_results.explained_variance_ratio[:4].sum() > 0.999999
    assert np.abs(result.remove_background((230.0, 275.0)).isig[230.0:275.0].data).max() < 0.02
    assert len(result.create_model(auto_add_edges=False)) == 1


@pytest.mark.slow
@every_method
def test_the_unit_of_intensity_does_not_matter(sample, method):
    cube, mask = sample.noisy.data[:24, :28].astype(float), random_mask((24, 28), 0.3)
    expected = partial_of(cube, mask).reconstruct(method)
    for unit in (1e-9, 1e7):
        assert ei.metrics.nmse(expected, partial_of(cube * unit, mask).reconstruct(method) / unit) < 1e-9


@pytest.mark.parametrize(
    ("given", "made"),
    [("f8", "f8"), (">f8", "f8"), ("f4", "f4"), ("f2", "f4"), ("i2", "f4"), ("u1", "f4"), ("i8", "f4")],
)
@pytest.mark.parametrize("method", ["3S", "linear"])
def test_data_types(sample, given, made, method):
    cube, mask = (200 * sample.noisy.data.clip(0)).astype(given), random_mask((36, 44), 0.3)
    for result in (partial_of(cube, mask).reconstruct(method), ei.reconstruct(cube, method, mask=mask)):
        assert result.data.dtype == made
        assert ei.metrics.nmse(200 * sample.truth.data, result) < 0.01


@every_method
def test_a_full_scan_is_denoised_or_returned(sample, method):
    result = sample.measure(1).reconstruct(method)
    if method in ("linear", "nearest"):
        np.testing.assert_array_equal(result.data, sample.noisy.data)
    else:
        assert ei.metrics.nmse(sample.truth, result) < 0.1 * ei.metrics.nmse(sample.truth, sample.noisy)


@every_method
@pytest.mark.parametrize("shape", [(150,), (1, 150), (150, 1)])
def test_line_scans(method, shape):
    truth, mask = mixture(0.5 + 0.4 * np.sin(np.arange(150) / 12).reshape(shape)), random_mask(shape, 0.3)
    result = partial_of(with_noise(truth, 40), mask).reconstruct(method)
    assert result.data.shape == truth.shape
    assert gap_error(truth, result.data, mask) < 0.12


@every_method
@pytest.mark.parametrize("value", [0.0, 3.5])
@pytest.mark.filterwarnings("error")
def test_constant_data(method, value):
    np.testing.assert_allclose(
        partial_of(np.full((12, 14, 50), value), random_mask((12, 14), 0.4)).reconstruct(method).data,
        value,
        rtol=1e-9,
    )


@every_method
@pytest.mark.filterwarnings("error")
def test_noise_free_data(sample, method):
    mask = random_mask((36, 44), 0.4)
    result = partial_of(sample.truth.data, mask).reconstruct(method)
    assert gap_error(sample.truth.data, result.data, mask) < 0.25
    assert result.metadata.Reconstruction.n_components == (160 if method in ("linear", "nearest") else 3)


@pytest.mark.slow
@given(
    st.integers(1, 9),
    st.integers(10, 14),
    st.sampled_from([2, 7, 8, 9, 33, 70]),
    st.floats(0, 1),
    st.sampled_from(METHODS),
    st.integers(0, 99),
)
def test_any_small_cube_gives_a_finite_result_near_its_data(ny, nx, channels, ratio, method, seed):
    cube = 5 + np.random.default_rng(seed).standard_normal((ny, nx, channels)) + np.arange(nx)[:, None] / 3
    mask = random_mask((ny, nx), max(ratio, 10 / (ny * nx)), seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ei.ReconstructionWarning)
        results = partial_of(cube, mask).reconstruct(method, return_std=method == "GP")
    result, std = results if method == "GP" else (results, results)
    assert np.isfinite(std.data).all()
    assert np.abs(result.data - cube.mean()).max() < 3 * np.ptp(cube)


def test_s2n_options(sample):
    small = sample.measure(0.4).inav[:20, :20].isig[:40]
    truth = sample.truth.inav[:20, :20].isig[:40]
    weights = {"spatial_weight": 0.05, "spectral_weight": 3.0}
    reduced, full = (small.reconstruct("S2N", full_space=space, **weights) for space in (False, True))
    assert reduced.metadata.Reconstruction.weights.as_dictionary() == weights
    assert 0 < ei.metrics.nmse(full, reduced) < 1e-3
    tuned, paper = (
        ei.metrics.nmse(truth, small.reconstruct("S2N", tuning=tuning)) for tuning in ("holdout", "paper")
    )
    assert tuned < 1.1 * paper < 0.02


def test_full_space_s2n_meets_the_papers_optimality_conditions():
    cube, mask = with_noise(mixture(lattice((8, 9)), 12), 25), random_mask((8, 9), 0.5)
    result = (
        partial_of(cube, mask)
        .reconstruct(
            "S2N",
            noise="gaussian",
            full_space=True,
            spatial_weight=0.2,
            spectral_weight=1e-9,
            tol=1e-10,
            max_iter=9999,
        )
        .data
    )
    padded = np.pad(result, ((1, 1), (1, 1), (0, 0)), "edge")
    laplacian = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * result
    np.testing.assert_allclose((result - cube) * mask[..., None], 0.2 * laplacian, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The scan is too sparse")
def test_cls_follows_a_lattice_where_3s_cannot():
    truth, mask = mixture(lattice()), random_mask((56, 64), 0.2)
    partial = partial_of(with_noise(truth, 35), mask)
    assert (
        gap_error(truth, partial.reconstruct("CLS").data, mask)
        < 0.1
        < gap_error(truth, partial.reconstruct("3S").data, mask)
    )


@pytest.mark.parametrize("method", ["3S", "S2N", "CLS"])
def test_an_early_stop_is_told(partial, method):
    with pytest.warns(ei.ConvergenceWarning, match="Raise `max_iter`") as caught:
        record = partial.reconstruct(method, max_iter=2).metadata.Reconstruction
    assert (record.converged, record.n_iter) == (False, 2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("method", ["GP", "3S"])
def test_a_scan_too_sparse_for_its_sample_is_told(method):
    cube = with_noise(mixture(np.random.default_rng(0).random((30, 30))), 35)
    with pytest.warns(ei.ReconstructionWarning, match="too sparse"):
        partial_of(cube, random_mask((30, 30), 0.3)).reconstruct(method)


def test_the_progress_bar_follows_the_keyword(partial, capsys):
    partial.reconstruct("3S")
    assert not capsys.readouterr().err
    partial.reconstruct("3S", show_progressbar=True)
    assert "3S" in capsys.readouterr().err


def test_other_signals_keep_their_class(sample):
    mask = random_mask((36, 44), 0.3)
    eds = hs.signals.Signal1D(sample.noisy.data * mask[..., None])
    eds.set_signal_type("EDS_TEM")
    result = ei.reconstruct(eds, mask=mask, method="3S")
    assert type(result) is type(eds)
    np.testing.assert_allclose(result.data, sample.measure(mask=mask).reconstruct("3S").data, rtol=1e-5)
    with pytest.raises(ValueError, match=r"eels_inpaint\.reconstruct"):
        ei.PartialEELSSpectrum.from_signal(eds, mask=mask)


@every_method
def test_one_image(sample, method):
    mask = random_mask((36, 44), 0.4)
    result = ei.reconstruct(sample.haadf * mask, method, mask=mask)
    assert type(result) is hs.signals.Signal2D
    assert result.axes_manager[0].units == "nm"
    assert gap_error(sample.haadf.data, result.data, mask) < 0.3


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "4S"}, ValueError, "GP, 3S, S2N, CLS, linear, nearest"),
        ({"method": "3S", "maxiter": 3}, TypeError, "Did you mean 'max_iter'.*n_components, noise"),
        ({"method": "linear", "tol": 1}, TypeError, "no options"),
        ({"n_components": 0}, ValueError, "above 0 or 'stein'"),
        ({"n_components": 2.5}, ValueError, "whole number"),
        ({"n_components": 500}, ValueError, "at most 160"),
        ({"noise": "poisson"}, ValueError, "'auto' or 'gaussian'"),
        ({"remove_spikes": "no"}, ValueError, "True or False"),
        ({"method": "3S", "tol": float("nan")}, ValueError, "tol"),
        ({"method": "3S", "return_std": True}, ValueError, "Use 'GP'"),
        ({"method": "3S", "guide": np.ones((36, 44))}, ValueError, "Use 'GP'"),
        ({"guide": np.ones((44, 36))}, ValueError, "transposed"),
        ({"guide": np.ones((18, 22))}, ValueError, "may be finer"),
        ({"guide": np.full((36, 44), np.nan)}, ValueError, "fully sampled"),
    ],
)
def test_bad_options(partial, options, error, message):
    with pytest.raises(error, match=message):
        partial.reconstruct(**options)


@pytest.mark.parametrize("method", ["3S", "linear"])
@pytest.mark.parametrize(
    ("value", "message"), [(np.inf, "infinite values, in channel 7"), (np.nan, "NaN, in channel 7")]
)
def test_values_that_are_not_finite(partial, method, value, message):
    partial.data[(*np.argwhere(partial.sampling_mask)[5], 7)] = value
    with pytest.raises(ValueError, match=message):
        partial.reconstruct(method)


def test_too_few_pixels(sample):
    with pytest.raises(ValueError, match="Too few measured pixels: 3 of 1584"):
        sample.measure(0.002).reconstruct()


def test_a_job_that_cannot_fit_is_refused_with_the_way_out(partial, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="lazy_output=True"):
        partial.reconstruct()
    with pytest.raises(MemoryError, match="rebin"):
        partial.reconstruct(lazy_output=True)


def test_more_components_than_are_kept_is_told():
    rng = np.random.default_rng(0)
    cube = rng.standard_normal((30, 30, 120)) * 0.95 ** np.arange(120) @ rng.standard_normal((120, 400))
    cube += 0.02 * rng.standard_normal(cube.shape)
    with pytest.warns(ei.ReconstructionWarning, match="components or more, and the rest were left out"):
        partial_of(cube, np.ones((30, 30), bool)).reconstruct("3S")


def test_the_users_blas_threads_come_back_after_overlapping_calls():
    with threadpool_limits(2, "blas"):
        first, second = single_threaded_blas(), single_threaded_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {2}


def test_channels_that_are_not_finite_are_named_one_by_one(partial):
    partial.data[..., [0, 1, 2, 159]] = np.inf
    with pytest.raises(ValueError, match=r"channels 0 to 2, 159\."):
        partial.reconstruct()


@pytest.mark.slow
@pytest.mark.parametrize(("share", "channels"), [(0.05, [30]), (0.5, [0, 90])])
def test_a_flickering_channel_does_not_spoil_the_others(sample, share, channels):
    mask, hot = random_mask((36, 44), 0.3), sample.noisy.data.copy()
    hot[..., channels] += 5 * (np.random.default_rng(5).random((36, 44, len(channels))) < share)
    with pytest.warns(ei.ReconstructionWarning, match=f"channel {', '.join(map(str, channels))} flickers"):
        spoilt = partial_of(hot, mask).reconstruct()
    errors = [
        np.delete((r.data - sample.truth.data) ** 2, channels, -1).mean()
        for r in (spoilt, sample.measure(mask=mask).reconstruct())
    ]
    assert errors[0] < 1.3 * errors[1]


@pytest.mark.parametrize("whose", ["ours", "HyperSpy's"])
def test_a_background_that_was_removed_first_is_told(whose):
    full = ei.data.sample((36, 44), 300).noisy.isig[330.0:]
    if whose == "ours":
        signal = ei.PartialEELSSpectrum.from_signal(full, ratio=0.4).remove_background((360.0, 395.0))
    else:
        signal = ei.PartialEELSSpectrum.from_signal(full.remove_background((360.0, 395.0)), ratio=0.4)
    with pytest.warns(ei.ReconstructionWarning, match="background .* removed before the fit"):
        signal.fit("3S")
