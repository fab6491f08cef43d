"""`eels-inpaint map` on the files of an ordinary day: dual EELS, single spectra, and missing settings."""

import csv
import os
import re
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from spectra import as_eels

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unpainted")]

SAMPLE = ei.data.sample((8, 10), 125, calculated=True)


def run(*words, status=0, method="3S"):
    result = CliRunner().invoke(main, ["map", *words, "-m", method, "-o", "out"], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def summary():
    with open("out/summary_map.csv", encoding="utf-8-sig") as file:
        return {Path(row["input"]).name: row for row in csv.DictReader(file)}


def report_text():
    return re.sub("<style>.*</style>|<[^>]*>", " ", Path("out/report.html").read_text("utf-8"), flags=re.S)


def low_loss(thickness, shape=(8, 10)):
    """A zero-loss peak and one plasmon, whose counts are in the ratio that gives this t/λ."""
    energy = np.arange(-10, 60, 0.5)
    elastic, inelastic = (
        np.exp(-0.5 * ((energy - at) / width) ** 2) / width for at, width in ((0, 1), (25, 4))
    )
    expected = 1e5 * (elastic + np.expm1(thickness) * inelastic) * np.ones((*shape, 1))
    signal = hs.signals.Signal1D(np.random.default_rng(0).poisson(expected).astype(float))
    signal.set_signal_type("EELS")
    signal.axes_manager[-1].offset, signal.axes_manager[-1].scale = -10, 0.5
    signal.axes_manager[-1].units = "eV"
    return signal


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_dual_eels_files_are_paired_and_a_lone_low_loss_gets_its_thickness():
    ei.save(SAMPLE.noisy, "day/SI (high-loss).hspy")
    ei.save(low_loss(0.2), "day/SI (low-loss).hspy")
    ei.save(low_loss(0.1), "day/other (low-loss).hspy")
    told = run("day", "--format", "hspy")
    assert "low loss: SI (low-loss).hspy" in told
    assert hs.load("out/SI (high-loss)_C.hspy").metadata.Map.plural_scattering
    thicknesses = {name: float(row["thickness (t/λ)"]) for name, row in summary().items()}
    assert thicknesses == pytest.approx({"SI (high-loss).hspy": 0.2, "other (low-loss).hspy": 0.1}, abs=0.01)
    np.testing.assert_allclose(hs.load("out/other (low-loss)_thickness.hspy").data, 0.1, atol=0.01)
    assert "element" not in summary()["other (low-loss).hspy"]["warnings"]


def test_a_file_without_angles_gets_pictures_and_angles_that_replace_others_are_named():
    ei.save(SAMPLE.noisy, "day/with.hspy")
    without = SAMPLE.noisy.deepcopy()
    del without.metadata.Acquisition_instrument.TEM.Detector.EELS.collection_angle
    ei.save(without, "day/without.hspy")
    told = run("day/without.hspy")
    assert "--collection-angle" in told
    assert {"without_counts-figure.png", "without_spectrum-figure.png"} <= set(os.listdir("out"))
    assert "the collection angle, which the metadata lack" in report_text()
    assert not re.search(r"--\w|`|\.png|day/", report_text())
    assert not re.search("gap|mask|ratio ", told)

    recorded = SAMPLE.noisy.metadata.Acquisition_instrument.TEM.Detector.EELS.collection_angle
    run("day", "--collection-angle", "77")
    assert f"collection angle of 77 mrad in place of {recorded:g}" in summary()["with.hspy"]["warnings"]
    assert "in place of" not in summary()["without.hspy"]["warnings"]
    assert "in place of" not in run("day/with.hspy", "--collection-angle", str(recorded))
    assert "must be a number of mrad" in run("day/with.hspy", "--collection-angle", "0.02", status=1)


def test_single_spectra_give_their_numbers_and_no_maps():
    spectrum = SAMPLE.noisy.mean()
    ei.save(spectrum, "day/one.msa")
    np.savetxt("two.txt", np.c_[spectrum.axes_manager[-1].axis, spectrum.data])
    ei.save(low_loss(0.2, ()), "low.msa")
    microscope = {"beam_energy": 100, "convergence_angle": 10, "collection_angle": 30}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in microscope.items()]
    run("day", "two.txt", "--elements", "C,O", "--low-loss", "low.msa", *flags, method="GP")

    expected = ei.fit(spectrum).elements(["C", "O"], low_loss="low.msa", **microscope).composition()["O"]
    assert list(summary()) == ["one.msa", "two.txt"]
    for row in summary().values():
        assert float(row["O (at. %)"]) == pytest.approx(expected.value, abs=0.05)
        assert float(row["O (at. %) statistical error"]) == pytest.approx(expected.std, rel=0.05)
        assert float(row["thickness (t/λ)"]) == pytest.approx(0.2, abs=0.01)
    assert sorted(path.name for path in Path("out").glob("one*")) == ["one_elements.png"]
    assert "The spectrum was analysed as measured" in report_text()
    assert "Gaussian-process" not in report_text()


def test_a_folders_single_spectra_without_angles_are_read_and_say_what_they_lack():
    spectrum = SAMPLE.noisy.mean()
    del spectrum.metadata.Acquisition_instrument
    ei.save(spectrum, "day/one.msa")
    Path("day/two.EMSA").write_bytes(Path("day/one.msa").read_bytes())
    np.savetxt("day/three.txt", np.c_[spectrum.axes_manager[-1].axis, spectrum.data])
    assert "name it if it is a spectrum" in run("day", "--no-html")
    assert list(summary()) == ["one.msa", "two.EMSA"]
    for row in summary().values():
        assert row["warnings"].startswith("No composition was calculated. This needs --beam-energy")
    assert "--collection-angle" in run("day/one.msa", "--elements", "C,O", "--no-html", status=1)


def test_the_thickness_comes_in_nm():
    ei.save(low_loss(0.2), "low.hspy")
    told = run("low.hspy", "--thickness", "--mean-free-path", "150", "--format", "hspy")
    assert "systematic" in told
    assert float(summary()["low.hspy"]["thickness (nm)"]) == pytest.approx(30, rel=0.03)
    np.testing.assert_allclose(hs.load("out/low_thickness-nm.hspy").data, 30, rtol=0.05)
    assert "a mean free path of 150 nm" in report_text()
    assert "does not go with" in run("low.hspy", "--density", "5", "--mean-free-path", "150", status=2)


@pytest.mark.parametrize("low_loss_shape", [(8, 10), ()])
def test_a_ratio_is_deconvolved_unless_refused_and_counts_only_if_asked(low_loss_shape):
    ei.save(SAMPLE.noisy, "a.hspy")
    ei.save(low_loss(0.2, low_loss_shape), "low.hspy")
    for flags, is_deconvolved in [
        ("", False),
        ("--deconvolve", True),
        ("--over 300,330", True),
        ("--over 300,330 --no-deconvolve", False),
    ]:
        line = f"a.hspy --low-loss low.hspy --window 284,300 --background 230,275 --no-html {flags}"
        assert ("Plural scattering was removed" in run(*line.split(), method="linear")) == is_deconvolved


def test_white_lines_and_peaks_of_a_map_and_of_one_spectrum():
    energy = np.arange(590, 700, 0.5)
    lines = sum(area * stats.norm.pdf(energy, at, 1.2) for area, at in ((9e3, 641), (3e3, 652)))
    step = 60 * stats.norm.cdf(energy, 641, 1.2) + 30 * stats.norm.cdf(energy, 652, 1.2)
    brightness = np.linspace(1, 2, 30).reshape(5, 6, 1)
    signal = as_eels(brightness * (2e3 * (energy / 590) ** -3 + lines + step), energy)
    ei.fit(signal, "3S").save("map.hspy")
    ei.save(signal.inav[0, 0], "one.msa")

    run("map.hspy", "one.msa", "--white-lines", "Mn", method="GP")
    for row in summary().values():
        assert float(row["Mn white lines ratio"]) == pytest.approx(3, rel=0.1)
        assert float(row["Mn white lines separation (eV)"]) == pytest.approx(11, abs=0.2)
    np.testing.assert_allclose(hs.load("out/map_Mn-white-lines-position.tif").data, 641, atol=0.2)
    assert "The L3/L2 ratio of Mn was measured, above a power law" in report_text()

    run("map.hspy", "--peaks=640", "--window=636,646", "--background=595,630", "--along=0,2,5,2")
    assert float(summary()["map.hspy"]["peak 1 width (eV)"]) == pytest.approx(2.355 * 1.2, rel=0.1)
    with open("out/map_636to646-peaks-profile.csv", encoding="utf-8-sig") as file:
        positions = [float(row["1-position"]) for row in csv.DictReader(file)]
    assert positions == pytest.approx([641] * 6, abs=0.2)


def test_the_damage_of_one_spot_is_reported_and_not_said_to_be_undone():
    energy = np.arange(350, 500, 1.0)
    edge = 0.15 + 0.35 * np.exp(-np.arange(60)[:, None] / 15)
    signal = as_eels(5e3 * (energy / 400) ** -3 * (1 + edge * (energy > 401)), energy)
    signal.axes_manager[0].name, signal.axes_manager[0].units = "Time", "s"
    ei.save(signal, "spot.hspy")
    run("spot.hspy", "--window=401,430", method="GP")
    assert "What the beam did" in report_text()
    assert "left in the spectra" in report_text()
    assert "stand at zero dose" not in report_text()

    assert CliRunner().invoke(main, ["reconstruct", "spot.hspy", "-o", "out"]).exit_code == 0
    quoted = re.search(r"critical dose is ([\d.]+) ± [\d.]+ s\.", Path("out/summary.csv").read_text("utf-8"))
    assert float(quoted[1]) == pytest.approx(15, rel=0.15)
