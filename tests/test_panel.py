"""The panel's model and widgets, without a screen."""

import gc
import sys
import time

import hyperspy.api as hs
import numpy as np
import pytest

import eels_inpaint as ei
from eels_inpaint._engine import model as engine


@pytest.fixture
def parts(partial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    partial.metadata.General.title = "<img src=x>"
    built = partial.gui(display=False)["ipywidgets"]
    assert "&lt;img src=x&gt;" in built["widget"].children[0].value
    gc.collect()  # links must outlive this
    return built["wdict"]


def press(parts, button):
    parts[button].click()
    deadline = time.monotonic() + 300
    while parts["model"].busy and time.monotonic() < deadline:
        time.sleep(0.01)
    return parts["model"]


def test_each_method_shows_only_its_own_options(parts):
    assert list(parts["options"]) == ["n_components", "noise", "remove_spikes", "smooth_basis"]
    parts["method"].value = "CLS"
    assert list(parts["options"])[3:] == ["sparsity_weight", "reweight", "max_iter", "tol"]
    assert parts["guide"].layout.display == "none"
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


def test_moving_the_window_redraws_without_reconstructing(parts, partial, monkeypatch):
    panel = press(parts, "reconstruct")
    expected = partial.reconstruct_map((400, 450))
    before = bytes(parts["overview"].value)
    monkeypatch.delattr(engine, "solve")
    parts["window"].value = (400, 450)
    assert bytes(parts["overview"].value) != before
    np.testing.assert_array_equal(panel.maps()[1:], [signal.data for signal in expected])


def test_errors_appear_in_the_panel_as_text(parts):
    assert "Press Reconstruct first" in press(parts, "save").error
    parts["options"]["n_components"].value = "<b>many"
    press(parts, "reconstruct")
    assert "n_components must be a whole number" in parts["messages"].value
    assert "&lt;b&gt;many" in parts["messages"].value
    parts["options"]["n_components"].value = ""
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


def test_comparing_methods_on_a_line_scan():
    parts = ei.data.sample((200,), 60).measure(0.4).gui(display=False)["ipywidgets"]["wdict"]
    assert len(press(parts, "compare").comparison.errors) == 6
    assert "<td>nearest</td>" in parts["table"].value
    assert not press(parts, "reconstruct").error


def test_without_the_extra_the_error_says_what_to_install(partial, monkeypatch):
    monkeypatch.setitem(sys.modules, "hyperspy_gui_ipywidgets", None)
    with pytest.raises(ImportError, match="pip install hyperspy_gui_ipywidgets"):
        partial.gui()
