"""Files for other programs, from `ei.save` and from the map command."""

import csv
import os

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unpainted")]

SAMPLE = ei.data.sample((30, 40), 125, snr=32, calculated=True)


@pytest.fixture(scope="module")
def fit():
    return SAMPLE.measure(0.3).fit()


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.painted
def test_a_map_goes_to_calibrated_tiff_and_to_png(fit):
    carbon = fit.map((284, 320), background=(230, 280))
    ei.save(carbon, "carbon.tif")
    ei.save(carbon, "carbon.png")
    assert sorted(os.listdir()) == ["carbon.png", "carbon.tif", "carbon_std.tif"]
    with tifffile.TiffFile("carbon_std.tif") as tiff:
        assert (tiff.asarray().dtype, tiff.imagej_metadata["unit"]) == ("float32", "nm")
        np.testing.assert_array_equal(tiff.asarray(), carbon.std.data)
    assert hs.load("carbon.tif").axes_manager[0].scale == pytest.approx(5)
    assert Image.open("carbon.png").width > 1000


def test_spectra_and_cubes_come_back_the_same(fit):
    spectrum = fit.spectrum()
    spectrum.value.metadata.General.title = "=1+1"
    for name, result in (("a.msa", spectrum), ("a.csv", spectrum), ("a.rpl", fit.signal(lazy=True))):
        ei.save(result, name)
    for name, signal in (("a.msa", spectrum.value), ("a.rpl", fit.signal())):
        loaded = hs.load(name)
        np.testing.assert_allclose(loaded.data, signal.data, rtol=1e-5)
        np.testing.assert_allclose(loaded.axes_manager[-1].axis, signal.axes_manager[-1].axis)
    with open("a.csv", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header[:2] == ["Energy loss (eV)", "'=1+1"]
    np.testing.assert_allclose(np.array(rows, float)[:, 2], spectrum.std.data, rtol=1e-6)


def test_several_files_are_written_all_or_none(fit):
    maps = fit.elements()
    with open("a_O_percent_std.tif", "w") as file:
        file.write("mine")
    with pytest.raises(FileExistsError):
        maps.save("a.tif")
    assert os.listdir() == ["a_O_percent_std.tif"]
    assert len(maps.save("b.tif")) == 16
    assert "mat_abundances.tif" in [path.name for path in ei.unmix(fit, 4).save("mat.tif")]
    with pytest.raises(ValueError, match="holds one spectrum"):
        ei.save(fit.signal(), "cube.msa")
    with pytest.raises(ValueError, match=r"Save it as \.hspy or \.tif"):
        ei.save(maps.percent["O"], "map.csv")


def test_the_command_maps_measured_files_and_saved_fits(fit):
    ei.save(SAMPLE.measure(0.3), "a.hspy")
    fit.save("b.hspy")
    run("map a.hspy b.hspy -o out")
    expected = fit.elements().percent["N"]
    for stem in "ab":
        np.testing.assert_allclose(
            tifffile.imread(f"out/{stem}_N-percent.tif"), expected.value.data, atol=1e-3
        )
        np.testing.assert_allclose(
            tifffile.imread(f"out/{stem}_N-percent-std.tif"), expected.std.data, atol=1e-3
        )
    assert "skipped" in run("map b.hspy -o out")
    os.remove("out/b_O.tif")
    assert "done" in run("map b.hspy -o out")

    # Maps of other windows stay, but not those of elements that are no longer listed.
    run("map b.hspy -o out --window 284,320 --background 230,280 --format hspy")
    run("map b.hspy -o out --window 400,430 --background 380,396 --background 440,460 --format png")
    assert "also show Ca L3, N K" in run("map b.hspy -o out --elements C,O")
    carbon = fit.map((284, 320), background=(230, 280))
    np.testing.assert_array_equal(hs.load("out/b_284to320-std.hspy").data, carbon.std.data)
    left = {
        name
        for name in os.listdir("out")
        if name.startswith("b_") and "-std" not in name and "-model" not in name
    }
    assert left == {
        *("b_284to320.hspy", "b_284to320-figure.png", "b_400to430-figure.png", "b_elements.png"),
        *("b_C.tif", "b_C-percent.tif", "b_O.tif", "b_O-percent.tif"),
    }


def test_the_command_leaves_a_users_tiff_alone(fit):
    fit.save("a.hspy")
    os.mkdir("out")
    tifffile.imwrite("out/a_C.tif", np.eye(3))
    run("map a.hspy -o out")
    np.testing.assert_array_equal(tifffile.imread("out/a_C.tif"), np.eye(3))
    assert "skipped" in run("map a.hspy -o out")


def test_the_energy_range_can_be_cropped(fit):
    partial = SAMPLE.measure(0.3)
    ei.save(partial, "a.hspy")
    run("reconstruct a.hspy -o out -m 3S --energy-range 300,500")
    expected = partial.isig[300.0:500.0].reconstruct("3S")
    np.testing.assert_allclose(hs.load("out/a_reconstructed.hspy").data, expected.data, atol=1e-6)
    run("unmix a.hspy -o out -m 3S -n 3 --energy-range 300,500")
    assert hs.load("out/a_endmembers.hspy").axes_manager[-1].offset == 300
    run("map a.hspy -o out -m 3S --energy-range 200,500 --report")
    assert {"a_N.tif", "a_elements-report.png"} <= set(os.listdir("out"))
    fit.save("b.hspy")
    assert "--energy-range cannot change a saved fit" in run("map b.hspy -o out --energy-range 300,500", 1)
    assert "lie within 200" in run("reconstruct a.hspy -o out --energy-range 30,50", 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--background 230,280", "needs --window"),
        ("--window 284,320 --elements C", "does not go with"),
        ("--window 320,284", "rising"),
    ],
)
def test_flags_that_do_not_go_together(flags, message):
    assert message in run(f"map a.hspy -o out {flags}", 2)
