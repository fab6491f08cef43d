"""The panel's model and widgets, without a screen."""

import gc
import subprocess
import sys

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from panels import build, drag, press, raising_observers, show  # noqa: F401
from PIL import Image

import eels_inpaint as ei
from eels_inpaint._reconstruction import model as engine

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unpainted")]


@pytest.fixture
def parts(partial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    partial.metadata.General.title = "<img src=x>"
    built = partial.gui(display=False)["ipywidgets"]
    assert "&lt;img src=x&gt;" in built["widget"].children[0].children[0].value
    gc.collect()  # links must outlive this
    return built["wdict"]


def test_each_method_shows_only_its_own_options(parts):
    assert list(parts["options"]) == ["n_components", "noise", "remove_spikes", "smooth_basis"]
    parts["method"].value = "CLS"
    assert list(parts["options"])[3:] == ["sparsity_weight", "reweight", "max_iter", "tol"]
    parts["method"].value = "linear"
    assert not parts["options"]


@pytest.mark.parametrize(
    ("method", "options"),
    [("GP", {}), ("3S", {"n_components": "3", "radius": "0", "remove_spikes": False}), ("nearest", {})],
)
def test_the_shown_code_repeats_what_the_panel_did(parts, partial, method, options):
    parts["method"].value = method
    for name, value in options.items():
        parts["options"][name].value = value
    parts["n_materials"].value = 4
    press(parts, "reconstruct")
    panel = press(parts, "unmix")
    assert not panel.error
    assert all(f"{name}={value}" in panel.code for name, value in options.items())
    notebook = {"s": partial, "ei": ei}
    exec(panel.code, notebook)
    np.testing.assert_array_equal(notebook["result"].data, panel.result.data)
    np.testing.assert_array_equal(notebook["unmixing"].abundances.data, panel.unmixing.abundances.data)


@pytest.mark.painted
def test_moving_the_window_redraws_without_reconstructing(parts, sample_fit, monkeypatch):
    panel = press(parts, "reconstruct")
    expected = sample_fit.map((400, 450))
    before = bytes(parts["screen"].still.value)
    monkeypatch.delattr(engine, "solve")
    parts["background_model"].value, parts["window"].value = "none", (400, 450)
    assert bytes(parts["screen"].still.value) != before
    np.testing.assert_array_equal(panel.maps()[1:], [signal.data for signal in expected])


def test_the_contrast_changes_the_colours_without_making_the_maps_again(parts, monkeypatch):
    panel = press(parts, "reconstruct")
    images = [ax.images[0] for ax in parts["viewer"].map_axes]
    (low, high), errors = images[1].get_clim(), images[2].get_clim()
    monkeypatch.setattr(type(panel), "view", None)
    parts["contrast"].value = (25, 50)
    assert images[1].get_clim() == pytest.approx((0.75 * low + 0.25 * high, (low + high) / 2))
    assert images[0].get_clim() == images[1].get_clim()
    assert images[2].get_clim() == errors


def test_errors_appear_in_the_panel_as_text(parts):
    assert "Press Reconstruct first" in press(parts, "save").error
    parts["options"]["n_components"].value = "<b>many"
    press(parts, "reconstruct")
    assert "must be a whole number" in parts["messages"].value
    assert "&lt;b&gt;many" in parts["messages"].value
    parts["options"]["n_components"].value = ""
    assert "ei-error" not in parts["messages"].value
    parts["guide"].value = "absent.dm4"
    assert "There is no file absent.dm4" in press(parts, "reconstruct").error


def test_cancel_stops_the_work_and_keeps_the_last_result(parts):
    parts["method"].value = "3S"
    panel = press(parts, "reconstruct")
    earlier = panel.result
    parts["method"].value = "GP"
    panel.observe(lambda event: event.new > 0.2 and parts["cancel"].click(), "progress")
    press(parts, "reconstruct")
    assert panel.status == "Cancelled."
    panel.busy = True
    assert (parts["reconstruct"].disabled, parts["cancel"].disabled) == (True, False)
    assert panel.result is earlier


def test_saving_asks_before_it_overwrites(parts, tmp_path):
    (tmp_path / "map_reconstructed.hspy").write_text("mine")
    press(parts, "reconstruct")
    panel = press(parts, "save")
    assert "Overwrite" in panel.question
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    press(parts, "overwrite")
    np.testing.assert_array_equal(hs.load("map_reconstructed.hspy").data, panel.result.data)
    np.testing.assert_array_equal(hs.load("map_reconstructed_std.hspy").data, panel.std.data)


def test_the_input_is_never_overwritten(partial, tmp_path):
    ei.save(partial, tmp_path / "raw.hspy")
    panel = ei.load(tmp_path / "raw.hspy").gui(display=False)["ipywidgets"]["wdict"]["model"]
    panel.trait_set(method="linear", save_path=str(tmp_path / "raw.hspy"))
    panel.reconstruct()
    with pytest.raises(ValueError, match="never overwritten"):
        panel.save(overwrite=True)


def test_handing_over_spares_the_users_variables(parts):
    parts["method"].value = "linear"
    panel, notebook = press(parts, "reconstruct"), {"mine": 1}
    panel.hand_over(notebook)
    panel.hand_over(notebook)
    assert notebook["result"] is panel.result
    panel.variable = "mine"
    with pytest.raises(ValueError, match="already has"):
        panel.hand_over(notebook)


@pytest.mark.painted
def test_comparing_methods_on_a_line_scan(tmp_path):
    parts = ei.data.sample((200,), 60).measure(0.4).gui(display=False)["ipywidgets"]["wdict"]
    assert len(press(parts, "compare").comparison.errors) == 6
    assert "<td>nearest</td>" in parts["comparison"].value
    show(parts, "compare")
    parts["export_path"].value = str(tmp_path)
    press(parts, "table")
    assert "nearest" in (tmp_path / "map_compare.csv").read_text()
    show(parts, "map")
    assert not press(parts, "reconstruct").error


def test_without_the_extra_the_error_says_what_to_install(partial, monkeypatch):
    monkeypatch.setitem(sys.modules, "hyperspy_gui_ipywidgets", None)
    with pytest.raises(ImportError, match="pip install hyperspy_gui_ipywidgets"):
        partial.gui()


def test_clicks_and_drags_pick_pixels_regions_and_windows(parts, partial):
    panel, viewer = press(parts, "reconstruct"), parts["viewer"]
    step, spectrum = partial.axes_manager[0].scale, viewer.spectrum_axes
    drag(viewer.map_axes[1], (30 * step, 5 * step), (30 * step, 5 * step))
    np.testing.assert_allclose(spectrum.lines[1].get_ydata(), panel.result.data[5, 30], rtol=1e-5)
    drag(viewer.map_axes[2], (9 * step, 20 * step), (3 * step, 12 * step))
    np.testing.assert_allclose(
        spectrum.lines[1].get_ydata(), panel.result.data[12:21, 3:10].mean((0, 1)), 1e-4
    )

    assert (panel.background_model, panel.window[0]) == ("power law", pytest.approx(281, abs=4))
    for start, end in ((400, 425), (425, 450), (420, 445)):  # a new one, its side, and its middle
        drag(spectrum, (start, 0.2), (end, 0.2))
    assert panel.window == parts["window"].value == (425, 475)
    before = np.array(panel.background)
    assert 340 < before[0] < before[1] < 401  # it has come along, and stays clear of the nitrogen edge
    drag(spectrum, (before.mean(), 0.2), (before.mean() - 10, 0.2))
    np.testing.assert_allclose(panel.background, before - 10, atol=2.6)
    expected = panel.fit.map((425, 475), background=panel.background).value.data
    np.testing.assert_array_equal(viewer.map_axes[1].images[0].get_array(), expected)

    panel.background = (240, 275)
    assert "is not that of one edge" in parts["warnings"].value
    panel.background = (400, 450)
    assert "overlaps" in parts["warnings"].value
    assert viewer.map_axes[1].images[0].get_array().mask.all()
    assert parts["tiff"].disabled
    panel.background = tuple(before)
    assert not parts["warnings"].value


def test_it_notices_a_signal_that_was_cropped_or_calibrated(parts, partial):
    parts["method"].value = "3S"
    panel = press(parts, "reconstruct")
    partial.crop("x", 4, 30)
    partial.axes_manager[-1].offset += 300
    parts["x"].value = 3
    assert "cropped or calibrated" in parts["messages"].value
    notebook = {"s": partial}
    exec(press(parts, "reconstruct").code, notebook)
    np.testing.assert_array_equal(notebook["result"].data, panel.result.data)
    assert (parts["window"].min, parts["x"].max, panel.notes, panel.error) == (500, 25, [], "")


@pytest.mark.parametrize("kind", ["EELS", "EDS_TEM"])
def test_from_a_file_to_exported_maps(sample, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    signal = sample.noisy.deepcopy()
    signal.set_signal_type(kind)
    signal.save("raw.hspy")
    sample.haadf.deepcopy().save("haadf.hspy")
    ei.scans.uniform((36, 44), 0.3).save("path.csv")
    parts = ei.gui(display=False)["ipywidgets"]["wdict"]
    parts["path_list"].files.label = "raw.hspy"
    assert "This is a full scan" in press(parts, "open").status
    parts["where"].value, parts["guide"].value = "path.csv", "haadf.hspy"
    press(parts, "open")
    parts["energy_range"].value = (250, 500)
    press(parts, "crop")
    panel = press(parts, "reconstruct")
    assert "The guide was used" in panel.status
    notebook = {"ei": ei, "hs": hs}
    exec(panel.code, notebook)
    assert notebook["result"].data.shape == (36, 44, 80)
    np.testing.assert_array_equal(notebook["result"].data, panel.result.data)

    parts["export_path"].value = "raw_map"
    press(parts, "tiff")
    press(parts, "png")
    np.testing.assert_array_equal(tifffile.imread("raw_map_std.tif"), notebook["mapped"].std.data)
    assert Image.open("raw_map.png").width > 1500
    assert "Overwrite" in press(parts, "tiff").question

    press(parts, "save")
    parts["path"].value = "raw_fit.hspy"
    np.testing.assert_array_equal(press(parts, "open").result.data, notebook["result"].data)
    assert parts["guide"].value == ""
    assert "holds no measured" in press(parts, "compare").error


def test_elements_are_mapped_and_exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    partial = ei.data.sample((30, 40), 125, calculated=True).measure(0.3)
    parts = partial.gui(display=False)["ipywidgets"]["wdict"]
    press(parts, "reconstruct")
    parts["microscope"]["collection_angle"].value = "20,5"
    parts["add_element"].value = "Xx"
    assert "Unknown element 'Xx'" in press(parts, "map_elements").error
    parts["add_element"].value = "ti"
    panel = press(parts, "map_elements")
    show(parts, "elements")
    assert "systematic" in parts["numbers"].value
    assert parts["ticks"]["Ti"].value
    press(parts, "tiff")
    expected = panel.fit.elements(panel.element_names, collection_angle=20.5).percent["N"].value.data
    np.testing.assert_allclose(tifffile.imread("map_elements_N_percent.tif"), expected, atol=1e-4)


def test_an_enter_that_overtakes_the_letters_ticks_no_other_element(parts):
    field = parts["add_element"]
    field.value = "C"
    field._handle_custom_msg({"event": "submit"}, [])  # as the browser sends it
    field.value = "Cu"
    assert parts["model"].chosen_elements == ["Cu"]


def test_the_comparison_says_whether_the_guide_was_used(partial, sample):
    noise = np.random.default_rng(0).random((36, 44))
    assert "The guide was used." in repr(partial.cross_validate("GP", guide=sample.haadf, n_folds=2))
    assert "The guide was not used." in partial.cross_validate("GP", guide=noise, n_folds=2)._repr_html_()


@pytest.mark.painted
def test_without_ipympl_the_sliders_serve(partial, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipympl", None)
    parts = partial.gui(display=False)["ipywidgets"]["wdict"]
    before = bytes(parts["screen"].still.value)
    parts["x"].value = 2
    assert parts["screen"].canvas is None
    assert bytes(parts["screen"].still.value) != before


@pytest.mark.parametrize(
    ("name", "ratio", "energy"), [("particles", 0.2, 295), ("cuzn", 1, 960), ("lsmo_line", 1, 850)]
)
def test_the_first_view_of_a_real_cube_is_its_clearest_edge(shared, name, ratio, energy):
    parts = build(ei.load(shared / f"{name}.hspy", ratio=ratio))
    panel = parts["model"]
    assert panel.window[0] < energy < panel.window[1]
    assert (panel.background_model, parts["screen"].problem) == ("power law", "")
    counts = panel.maps()[0]
    assert np.nanmin(counts) > -0.3 * np.nanmax(counts)
    assert np.nanmean(counts) > 0


def test_the_panel_leaves_the_users_backend_alone():
    code = "import matplotlib, eels_inpaint as ei; ei.gui(display=False); print(matplotlib.get_backend())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip().lower() == "agg"


def test_a_lazy_signal_is_shown_and_saved(partial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("eels_inpaint._apps.panel.source._HELD_BYTES", 0)
    parts = partial.as_lazy().gui(display=False)["ipywidgets"]["wdict"]
    parts["method"].value, parts["background_model"].value = "linear", "none"
    press(parts, "reconstruct")
    panel = press(parts, "save")
    assert not panel.error
    measured, full, _ = panel.maps()
    np.testing.assert_allclose(measured[partial.sampling_mask], full[partial.sampling_mask], rtol=1e-5)
