"""What we export is read back right by readers that are not ours."""

import csv
import unicodedata

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import eels_inpaint as ei

METRES = {"m": 1, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "micron": 1e-6, "nm": 1e-9, "pm": 1e-12}
METRES |= {"Å": 1e-10, "\u212b": 1e-10, "angstrom": 1e-10}
REQUIRED = "FORMAT VERSION TITLE DATE TIME OWNER NPOINTS NCOLUMNS XUNITS YUNITS DATATYPE XPERCHAN OFFSET"
texts = st.sampled_from(["", "t/λ", "e⁻; a: b", "=1+1", "two\nlines", "日本", "x" * 200, "a/b\\c"])
sizes = st.tuples(st.floats(-11.5, -3), st.sampled_from([1, -1]), st.sampled_from(list(METRES)))
energies = st.tuples(
    st.floats(0.01, 20) | st.floats(-5, -0.01), st.floats(-100, 3000), st.sampled_from(["eV", None])
)


def labelled(signal, text, lengths=(), energy=None):
    signal.metadata.General.title = signal.metadata.Signal.quantity = text
    manager = signal.axes_manager
    for axis, (power, sign, unit) in zip(
        manager.navigation_axes or manager.signal_axes, lengths, strict=False
    ):
        axis.scale, axis.units = sign * 10**power / METRES[unit], unit
    if energy:
        manager[-1].scale, manager[-1].offset = energy[:2]
        manager[-1].units = energy[2] or manager[-1].units
    return signal


def values(*shape):
    return np.random.default_rng(0).normal(0, 1e3, shape).astype(np.float32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("exports")


@given(texts, sizes, st.floats(0.3, 3), st.sampled_from(list(METRES)))
def test_a_tiff_has_its_pixel_size(folder, text, x, aspect, unit):
    y = (x[0] + np.log10(aspect), -x[1], unit)
    image = labelled(hs.signals.Signal2D(values(4, 5)), text, (x, y))
    ei.save(image, path := folder / "a.tif", overwrite=True)
    with tifffile.TiffFile(path) as file:
        assert "yunit" not in file.imagej_metadata
        metre = METRES[file.imagej_metadata["unit"]]
    with Image.open(path) as picture:
        np.testing.assert_array_equal(picture, image.data)
        found = [metre / float(picture.tag_v2[tag]) for tag in (282, 283)]
    np.testing.assert_allclose(found, [10 ** x[0], 10 ** y[0]], rtol=1e-5)
    back = [axis.scale * METRES[axis.units] for axis in hs.load(path).axes_manager.signal_axes]
    np.testing.assert_allclose(np.abs(back), found, rtol=1e-5)


@given(texts, energies, st.sampled_from(["", "2026-03-01", "yesterday"]))
def test_an_msa_file_follows_its_standard(folder, text, energy, date):
    spectrum = labelled(hs.signals.Signal1D(values(9)), text, energy=energy)
    spectrum.metadata.General.date = date
    ei.save(spectrum, path := folder / "a.msa", overwrite=True)
    lines = path.read_bytes().decode("ascii").split("\r\n")
    assert " ".join(line[1:13].strip() for line in lines[:13]) == REQUIRED
    assert not any("None" in line or "\r" in line or "\n" in line or len(line) > 79 for line in lines)
    back = hs.load(path)
    np.testing.assert_allclose(back.data, spectrum.data, rtol=1e-7)
    np.testing.assert_allclose(back.axes_manager[0].axis, spectrum.axes_manager[0].axis, atol=1e-6)
    assert back.metadata.get_item("General.date", "") == date * date.startswith("2")


@given(texts, sizes, sizes, energies)
def test_ripple_keeps_the_calibration_and_the_microscope(folder, text, x, y, energy):
    cube = labelled(hs.signals.Signal1D(values(3, 4, 5)), text, (x, y), energy)
    cube.set_signal_type("EELS")
    cube.set_microscope_parameters(80, 21.5, 33)
    ei.save(cube, path := folder / "a.rpl", overwrite=True)
    back = hs.load(path)
    np.testing.assert_array_equal(back.data, cube.data)
    found = [
        axis.scale * METRES[unicodedata.normalize("NFC", axis.units)] for axis in back.axes_manager[0, 1]
    ]
    np.testing.assert_allclose(found, [own[1] * 10 ** own[0] for own in (x, y)])
    np.testing.assert_allclose(back.axes_manager[-1].axis, cube.axes_manager[-1].axis)
    microscope = back.metadata.Acquisition_instrument.TEM
    assert (microscope.beam_energy, microscope.convergence_angle) == (80, 21.5)
    assert microscope.Detector.EELS.collection_angle == 33


@given(texts, energies)
def test_a_csv_holds_text_as_text(folder, text, energy):
    spectrum = labelled(hs.signals.Signal1D(values(9)), text, energy=energy)
    ei.save(spectrum, path := folder / "a.csv", overwrite=True)
    with open(path, newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header[1] == "'" * text.startswith("=") + (text or "value")
    np.testing.assert_allclose(
        np.array(rows, float).T, [spectrum.axes_manager[0].axis, spectrum.data], 1e-7, 1e-6
    )


@pytest.mark.parametrize("suffix", [".hspy", ".zspy", ".png"])
@pytest.mark.parametrize("text", ["", "t/λ $x", "a/b\\c\n日本"])
@pytest.mark.filterwarnings("ignore:Glyph")
def test_other_formats_take_any_title_and_a_flipped_axis(tmp_path, suffix, text):
    image = labelled(hs.signals.Signal2D(values(4, 5)), text, [(-9.3, -1, "m"), (-9.3, 1, "μm")])
    ei.save(image, path := tmp_path / f"a{suffix}")
    if suffix == ".png":
        with Image.open(path) as picture:
            assert np.ptp(picture) > 200
    else:
        back = hs.load(path)
        assert (back.metadata.General.title, back.axes_manager[0].scale) == (
            text,
            image.axes_manager[0].scale,
        )
