"""The fitted object: its views, its file and its summary."""

import subprocess
import sys

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from helpers import random_mask

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._reconstruction import model as engine
from eels_inpaint._reconstruction.factors import Factors

METHODS = ["GP", "3S", "S2N", "CLS", "linear", "nearest"]


@pytest.fixture(scope="module")
def fit(sample):
    return sample.measure(0.3).fit(guide=sample.haadf)


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.hspy")
    return tmp_path / "fit.hspy"


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_views_agree_and_survive_the_file(partial, method, lazy, tmp_path, monkeypatch):
    partial = partial.as_lazy() if lazy else partial
    result, fit = partial.reconstruct(method), partial.fit(method)
    monkeypatch.delattr(engine, "solve")
    fit.save(tmp_path / "fit.hspy")
    for held in (fit, ei.load_fit(tmp_path / "fit.hspy")):
        signal = held.signal()
        assert (type(signal), signal.data.dtype) == (type(result), result.data.dtype)
        np.testing.assert_allclose(signal.data, result.data, rtol=1e-6)
        np.testing.assert_allclose(held.signal(lazy=not lazy).data, result.data, rtol=1e-6)
        assert held.signal(lazy=not lazy)._lazy != lazy
        assert signal.axes_manager.as_dictionary() == result.axes_manager.as_dictionary()
        assert signal.metadata.Acquisition_instrument.TEM.beam_energy == 100
        np.testing.assert_array_equal(signal.metadata.Sampling.order, partial.sampling_order)
        value, std = held.map((400, 450))
        np.testing.assert_allclose(value.data, result.isig[400.0:450.0].data.sum(axis=-1), rtol=1e-5)
        assert (std is not None) == held.has_errors == (method == "GP")
        assert repr(held) == repr(fit)


def test_errors_survive_the_file(fit, saved):
    again = ei.load_fit(saved)
    np.testing.assert_allclose(again.std().data, fit.std(lazy=True).data, rtol=1e-6)
    np.testing.assert_allclose(again.map((300, 320)).std.data, fit.map((300, 320)).std.data, rtol=1e-6)
    np.testing.assert_array_equal(again.residual_map().data, fit.metadata.Reconstruction.residual)


def test_methods_without_errors_or_residuals_say_so(partial):
    with pytest.raises(ValueError, match="does not give error bars"):
        partial.fit("3S").std()
    with pytest.raises(ValueError, match="no residuals"):
        partial.fit("linear").residual_map()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["image", "line", "EDS", "constant", "uneven axis"])
def test_other_fits_survive_the_file(sample, kind, tmp_path):
    signal = {
        "image": sample.haadf,
        "line": sample.noisy.inav[:, 9],
        "constant": hs.signals.Signal1D(np.ones((9, 8, 20))),
    }.get(kind, sample.noisy).deepcopy()
    if kind == "EDS":
        signal.set_signal_type("EDS_TEM")
    if kind == "uneven axis":
        signal.axes_manager[-1].convert_to_non_uniform_axis()
    fit = ei.fit(
        signal, mask=random_mask(signal.data.shape if kind == "image" else signal.data.shape[:-1], 0.5)
    )
    fit.save(tmp_path / "fit.hspy")
    again = ei.load_fit(tmp_path / "fit.hspy")
    assert type(again.signal()) is type(signal)
    np.testing.assert_array_equal(again.signal().axes_manager[-1].axis, signal.axes_manager[-1].axis)
    for view in ("signal", "std"):
        np.testing.assert_allclose(getattr(again, view)().data, getattr(fit, view)().data, rtol=1e-6)


@pytest.mark.parametrize("method", ["3S", "nearest"])
def test_it_is_apart_from_its_input_and_its_views(partial, method):
    fit = partial.fit(method)
    before = fit.signal()
    partial.data[:], partial.axes_manager[0].scale, partial.metadata.General.title = 0, 7, "changed"
    fit.signal().metadata.Sampling.mask[:] = False
    fit.metadata.Reconstruction.method = "other"
    after = fit.signal()
    np.testing.assert_array_equal(after.data, before.data)
    assert (after.axes_manager[0].scale, after.metadata.General.title) == (200 / 44, "Simulated sample")
    assert (fit.method, after.metadata.Sampling.mask.sum()) == (method, 475)


WITHOUT_US = """
import sys
sys.modules["eels_inpaint.signals"] = None
import hyperspy.api as hs
fit, result = map(hs.load, sys.argv[1:])
print((fit.metadata.Fit.Arrays.maps.T @ fit.data).mean(), type(result).__name__)
"""


def test_hyperspy_alone_opens_the_file_and_a_saved_result(fit, saved, tmp_path):
    fit.signal().save(result := tmp_path / "result.hspy")
    mean, kind = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_US, saved, result], text=True
    ).split()[-2:]
    assert float(mean) == pytest.approx(fit.signal().data.mean(), rel=1e-5)
    assert kind == "EELSSpectrum"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("newer", "Upgrade"),
        ("number", "damaged"),
        ("array", "damaged"),
        ("record", "damaged"),
        ("cut", "damaged"),
    ],
)
def test_a_bad_file_gets_a_clear_error(saved, damage, message):
    with h5py.File(saved, "r+") as file:
        metadata = next(iter(file["Experiments"].values()))["metadata"]
        if damage == "newer":
            metadata["Fit"].attrs["format_version"] = 99
        elif damage == "number":
            metadata["Fit/Arrays/maps"][1, 5] += 1
        elif damage != "cut":
            del metadata["Fit/Arrays/support" if damage == "array" else "Reconstruction"]
    if damage == "cut":
        saved.write_bytes(saved.read_bytes()[:9000])
    with pytest.raises(ValueError, match=f"fit.hspy.*{message}"):
        ei.load_fit(saved)


def test_fits_and_data_are_not_taken_for_each_other(fit, saved, partial, tmp_path):
    ei.save(partial, tmp_path / "data.hspy")
    with pytest.raises(ValueError, match="not a saved fit"):
        ei.load_fit(tmp_path / "data.hspy")
    with pytest.raises(ValueError, match="load_fit"):
        ei.load(saved, ratio=1)
    with pytest.raises(FileExistsError):
        fit.save(saved)
    with pytest.raises(ValueError, match=r"must end in \.hspy"):
        fit.save(tmp_path / "fit.npz")


@pytest.mark.slow
def test_unmixing_and_plots_never_expand_it(fit, partial, monkeypatch):
    result = fit.signal()
    expected, values = ei.unmix(result, 4), Factors.values

    def few_values(self, dtype):
        assert len(self.coefficients) == 1
        return values(self, dtype)

    monkeypatch.setattr(Factors, "values", few_values)
    unmixing = ei.unmix(fit, 4)
    for part in ("endmembers", "abundances", "residual"):
        np.testing.assert_allclose(getattr(unmixing, part).data, getattr(expected, part).data, atol=2e-3)
    for draw in (
        lambda given: ei.plotting.report(partial, given, window=(400, 430)),
        lambda given: ei.plotting.composite(given, (295, 352, 540), width=10),
        lambda given: ei.plotting.residuals(given, partial),
    ):
        ours, theirs = (
            [image.get_array() for ax in draw(given).axes for image in ax.images] for given in (fit, result)
        )
        ours = ours[-len(theirs) :]  # a fit's report adds its uncertainty
        np.testing.assert_allclose(np.ma.filled(ours, 0), np.ma.filled(theirs, 0), atol=1e-4)
    assert "475 pixels" in ei.plotting.sampling(fit).axes[0].get_title()


def test_the_summary_is_short_and_complete(fit, sample):
    text = repr(fit)
    assert len(text.splitlines()) < 10
    assert all(fact in text for fact in ("by GP", "30.0%", "components:     3", "held-out error", "used for"))
    printed = fit.signal().metadata
    assert "Matern" in repr(printed.Reconstruction.weights)

    half = sample.measure(mask=random_mask((36, 44), 0.4) & (np.arange(44) < 22))
    half.metadata.General.title = "<img src=x>"
    with pytest.warns(ei.ReconstructionWarning, match="far from any") as caught:
        doubtful = half.fit("3S")
    assert doubtful.warnings == tuple(str(warning.message) for warning in caught)
    assert "far from any" in repr(doubtful)
    assert "<img" not in doubtful._repr_html_()


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
def test_the_command_writes_fits_and_unmixes_them(sample, partial, sample_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ei.save(partial, "map.hspy")
    for line, outcome in (
        ("reconstruct map.hspy --fit --report -o out", "done"),
        ("reconstruct map.hspy --fit -o out", "skipped"),
        ("unmix out -n 4 -o materials", "done"),
    ):
        run = CliRunner().invoke(main, line.split())
        assert (run.exit_code, outcome in run.output) == (0, True), run.output
    assert not (tmp_path / "out/map_reconstructed.hspy").exists()
    np.testing.assert_allclose(ei.load_fit("out/map_fit.hspy").std().data, sample_fit.std().data, rtol=1e-5)
    assert ei.metrics.asad(sample.endmembers, hs.load("materials/map_fit_endmembers.hspy")) < 0.05


def test_a_file_is_fitted_with_the_keywords_of_load_and_of_its_reader(sample, tmp_path):
    ei.save(sample.noisy, tmp_path / "a.rpl")
    fit = ei.fit(tmp_path / "a.rpl", "nearest", ratio=0.5, lazy=True, encoding="latin-1")
    assert fit.signal()._lazy
    with pytest.raises(TypeError, match="encodin"):
        ei.fit(tmp_path / "a.rpl", "nearest", ratio=0.5, encodin="latin-1")


@pytest.mark.slow
def test_frames_and_cross_validation_are_corrected_as_a_fit_is(sample):
    flawed = sample.measure(0.4, flaws=ei.data.Flaws(current=0.3))
    errors = [flawed.cross_validate("GP", n_folds=2, correct=correct)["GP"] for correct in (None, False)]
    assert errors[0] < 0.8 * errors[1]
    early, late = flawed.reconstruct_frames(2).data.mean(axis=(1, 2, 3))
    assert early == pytest.approx(late, rel=0.02)


def test_std_and_draws_include_the_detectors_fixed_pattern():
    rng = np.random.default_rng(2000)
    truth = np.linspace(180, 220, 16)[:, None, None] * np.ones((16, 16, 1)) * np.exp(-np.arange(160) / 200)
    fit = ei.fit(rng.poisson(truth) + 4 * rng.standard_normal(160))
    signal, std = fit.signal().data, fit.std().data
    assert np.std((signal - truth) / std) == pytest.approx(1, abs=0.25)
    assert np.std((fit.draw().data - signal) / std) == pytest.approx(1, abs=0.25)
