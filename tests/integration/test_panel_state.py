"""The panel never shows or exports, as current, a result that its fields would not give."""

from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from panels import add_reference, drag, make_everything, open_small_scan, press, show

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
    parts["where"].value, parts["guide"].value, parts["contrast"].value = "path.csv", "haadf.hspy", (10, 50)
    assert not press(parts, "reconstruct").source.mask.all()
    parts["path"].value = "absent.hspy"
    assert "no file" in press(parts, "open").error
    assert (parts["where"].value, parts["guide"].value, parts["method"].value) == (
        "path.csv",
        "haadf.hspy",
        "linear",
    )
    parts["path"].value = "b.hspy"
    panel = press(parts, "open")
    assert panel.source.mask.all()
    assert [parts[name].value for name in ("where", "guide", "method", "contrast")] == [
        "",
        "",
        "GP",
        (0, 100),
    ]
    assert "Every setting is automatic" in panel.status
    assert "were reset: the scan path, mask or share; the guide" in parts["messages"].value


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
    assert parts["bonding_figure"].figure.axes[0].images[0].get_array().max() > 50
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


def test_a_region_is_dragged_on_the_maps_of_the_elements(parts):
    panel = press(parts, "map_elements")
    show(parts, "elements")
    step = panel.signal.axes_manager[0].scale
    drag(parts["elements_figure"].figure.axes[1], (2 * step, 3 * step), (6 * step, 5 * step))
    assert (panel.x, panel.y, panel.extent) == (2, 3, (5, 3))
    assert "the 15 pixels that are marked" in parts["composition"].value


def test_a_data_set_is_picked_from_a_list(shared):
    parts = ei.gui(shared / "velox_eels_eds.emd", display=False)["ipywidgets"]["wdict"]
    assert "Pick one under Data set" in parts["model"].error
    label, number = next(option for option in parts["select"].options if "EELS" in option[0])
    parts["select"].label = label
    panel = press(parts, "open")
    assert f"select={number}" in panel.code
    assert panel.signal.metadata.General.title in label


@pytest.mark.painted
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
