"""The panel never shows or exports, as current, a result that its fields would not give."""

import shutil
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from panels import (
    add_reference,
    build,
    drag,
    make_everything,
    open_small_scan,
    press,
    show,
    shown_map,
)

import eels_inpaint as ei

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("unpainted"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return open_small_scan()


def test_another_file_gets_none_of_the_last_ones_fields(parts):
    def read_fields():
        return [parts[name].value for name in ("where", "guide", "method")]

    parts["where"].value, parts["guide"].value, parts["contrast"].value = "path.csv", "haadf.hspy", (10, 50)
    assert not press(parts, "reconstruct").source.mask.all()
    parts["path"].value = "absent.hspy"
    assert read_fields() == ["", "", "GP"]
    assert "no file" in press(parts, "open").error
    parts["path"].value = "a.hspy"
    assert read_fields() == ["path.csv", "haadf.hspy", "linear"]
    assert "ei-box" not in parts["messages"].value  # neither the error, nor anything out of date

    parts["path"].value = "b.hspy"
    panel = press(parts, "open")
    assert panel.source.mask.all()
    assert (read_fields(), parts["contrast"].value) == (["", "", "GP"], (0, 100))
    assert "Every setting is automatic" in panel.status
    assert "were reset: the scan path, mask or share; the guide" in parts["warnings"].value


def test_what_the_user_has_set_is_kept_even_if_the_last_file_had_it_too(parts):
    parts["where"].value = "path.csv"
    press(parts, "reconstruct")
    parts["export_path"].value = "out/carbon"
    parts["low_loss_path"].value = "typed_before_the_file.hspy"
    parts["path"].value = "b.hspy"
    parts["where"].value, parts["method"].value = "path.csv", "linear"
    panel = press(parts, "open")
    assert not panel.source.mask.all()
    assert (panel.method, panel.low_loss_path, panel.said) == ("linear", "typed_before_the_file.hspy", [])
    assert Path(panel.export_path) == Path("out")

    parts["low_loss_path"].value = ""
    press(parts, "reconstruct")
    parts["ticks"]["C"].value = False
    parts["window"].value = (400, 440)
    parts["method"].value = "nearest"
    press(parts, "reconstruct")
    assert ("C" in panel.element_names, parts["ticks"]["C"].value, panel.window) == (False, False, (400, 440))


def test_reconstruct_follows_the_file_the_share_and_the_energy_range(parts):
    parts["path"].value, parts["where_kind"].value, parts["where"].value = "b.hspy", "ratio", "0.5"
    assert "Out of date" in press(parts, "save").error
    assert "ei.load('b.hspy', ratio=0.5)" in press(parts, "reconstruct").code
    parts["energy_range"].value, parts["where"].value = (250, 600), "0.75"
    result = press(parts, "reconstruct").result
    assert (result.metadata.Sampling.mask.mean(), result.data.shape[-1]) == (0.75, 70)


def test_a_replaced_reference_is_out_of_date_and_a_new_number_is_shown_at_once(parts):
    make_everything(parts)
    show(parts, "bonding")
    parts["bonding_view"].value = "average"
    parts["reference_rows"].children[1].children[1].value = "100"
    assert np.nanmax(shown_map(parts)) > 50
    parts["reference_rows"].children[1].children[2].click()
    add_reference(parts, 2, 8, "100")
    assert "Press Fit references" in press(parts, "tiff").error


def test_a_warning_stays_with_its_own_result(parts):
    parts["energy_range"].value = (200, 570)
    press(parts, "reconstruct")
    show(parts, "elements")
    parts["add_element"].value = "C N O"
    (warning,) = [text for text in press(parts, "map_elements").notes if "The range ends" in text]
    parts["microscope"]["beam_energy"].value = "many"
    panel = press(parts, "map_elements")
    assert "must be a number" in panel.error
    assert warning in panel.notes
    assert "Out of date" in parts["messages"].value
    assert parts["tiff"].disabled
    show(parts, "map")
    assert warning not in panel.notes


def test_overwrite_writes_what_is_on_the_screen_and_leaves_nothing_older(parts):
    Path("out").mkdir()
    parts["export_path"].value, parts["window"].value = "out/", (400, 440)
    press(parts, "tiff")
    with tifffile.TiffFile("out/a_400to440.tif") as tiff:
        assert "window 400 to 440 eV, background" in tiff.imagej_metadata["Info"]
    assert "Overwrite" in press(parts, "tiff").question
    parts["window"].value = (530, 580)
    assert not parts["model"].question
    press(parts, "overwrite")
    assert [path.name for path in Path("out").iterdir()] == ["a_400to440.tif"]

    show(parts, "elements")
    parts["add_element"].value = "C N O"
    press(parts, "map_elements")
    press(parts, "tiff")
    parts["ticks"]["N"].value = False
    press(parts, "map_elements")
    assert "removes a_elements_N" in press(parts, "tiff").question
    press(parts, "overwrite")
    assert Path("out/a_elements_O.tif").exists()
    assert not list(Path("out").glob("*_N*"))


@pytest.mark.painted
def test_a_region_is_dragged_on_the_maps_of_the_elements(parts):
    panel = press(parts, "map_elements")
    show(parts, "elements")
    step = panel.signal.axes_manager[0].scale
    drag(parts["screen"].marks.axes[1], (2 * step, 3 * step), (6 * step, 5 * step))
    assert (panel.x, panel.y, panel.extent) == (2, 3, (5, 3))
    assert "the 15 pixels that are marked" in parts["numbers"].value


def test_the_same_data_set_is_picked_from_the_lists_of_two_files(shared, tmp_path):
    parts = build()
    for path in (shared / "velox_eels_eds.emd", shutil.copy(shared / "velox_eels_eds.emd", tmp_path)):
        parts["path"].value = str(path)
        assert "Pick one under Data set" in press(parts, "open").error
        label, number = next(option for option in parts["select"].options if "EELS" in option[0])
        parts["select"].label = label
        panel = press(parts, "open")
        assert f"ei.load({str(path)!r}, select={number})" in panel.code
        assert panel.signal.metadata.General.title in label


def test_a_line_scan_exports_its_composition_and_its_materials(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = ei.data.sample((60,), 100, calculated=True).measure(1).fit()
    parts = ei.gui(fit, display=False)["ipywidgets"]["wdict"]
    assert not parts["viewer"].map_axes[0].images
    show(parts, "elements")
    panel = press(parts, "map_elements")
    press(parts, "profile")
    table = np.loadtxt("map_elements_profile.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    np.testing.assert_allclose(table[:, 1], panel.elements.percent["C"].value.data, 1e-6)
    show(parts, "materials")
    assert not any(press(parts, button).error for button in ("unmix", "tiff", "spectrum", "profile", "pdf"))
    np.testing.assert_allclose(
        hs.load("map_materials_1.tif").data.ravel(), panel.unmixing.abundances.data[1], 1e-6
    )
    table = np.loadtxt("map_materials_spectrum.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    np.testing.assert_allclose(table[:, 1:].T, panel.unmixing.endmembers.data, 1e-6)
    assert len(panel.unmixing.save("all.tif")) == len(table[0]) + 1
