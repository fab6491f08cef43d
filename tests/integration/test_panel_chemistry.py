"""Edges, low loss, bonding and profiles in the panel, without a screen."""

from contextlib import nullcontext
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from panels import drag, press

import eels_inpaint as ei
from eels_inpaint._apps.panel import spans
from eels_inpaint._apps.panel.advice import for_the_mouse

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unpainted")]


@pytest.fixture(scope="module")
def fit():
    return ei.data.sample((30, 40), 250, calculated=True).measure(0.3).fit()


@pytest.fixture
def parts(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ei.gui(fit, display=False)["ipywidgets"]["wdict"]


def columns(name):
    return np.loadtxt(name, delimiter=",", skiprows=1, encoding="utf-8-sig").T


@given(st.sampled_from([284.0, 401.0, 532.0]), st.floats(-8, 15), st.floats(20, 40), st.floats(200, 600))
def test_a_background_ends_just_before_its_windows_edge(onset, late, width, old):
    onsets, window = [284.0, 401.0, 532.0], (onset + late, onset + late + width)
    start, stop = spans.background_before(window, (old, old + 30), onsets, (200, 700))
    assert onset - 25 < stop <= min(onset - 3, window[0])
    assert stop - start > 20
    assert not any(start <= own <= stop for own in onsets)


def test_a_warning_is_worded_for_the_panel_also_in_a_saved_fit(tmp_path):
    with pytest.warns(ei.ConvergenceWarning, match="iterations. Raise `max_iter`"):
        ei.data.sample((16, 16), 40).measure(0.5).fit("S2N", max_iter=2).save(tmp_path / "fit.hspy")
    (warning,) = [text for text in ei.load_fit(tmp_path / "fit.hspy").warnings if "converge" in text]
    assert warning.endswith("Raise `max_iter`.")
    assert for_the_mouse(warning) == "S2N did not converge in 2 iterations. Raise max_iter under Settings."
    assert for_the_mouse("Give the `scan`.") == "Give the “Scan path”."


def test_a_click_on_an_edge_maps_it(parts):
    panel, viewer = parts["model"], parts["viewer"]
    assert {"C", "N", "O"} <= {name for name, box in parts["ticks"].items() if box.value}
    drag(viewer.spectrum_axes, (536, 0.1), (536, 0.1))
    assert panel.window == pytest.approx((532, 585), abs=6)
    assert 470 < panel.background[0] < panel.background[1] < 530
    assert parts["background"].value == panel.background
    expected = panel.fit.map(panel.window, background=panel.background).value.data
    np.testing.assert_array_equal(viewer.map_axes[0].images[0].get_array(), expected)


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
@pytest.mark.parametrize("quantity", ["counts", "peak", "ratio"])
def test_a_dragged_profile_is_exported(parts, fit, quantity):
    panel, step = parts["model"], fit.signal().axes_manager[0].scale
    parts["quantity"].value, parts["tool"].value = quantity, "profile"
    drag(parts["viewer"].map_axes[0], (3 * step, 5 * step), (35 * step, 25 * step))
    assert not press(parts, "profile").error
    line, view = hs.roi.Line2DROI(*np.array([3, 5, 35, 25, 5]) * step), quantity.replace("counts", "map")
    expected = getattr(fit, view)(*panel.windows, background=panel.background, along=line)
    (written,) = Path().glob("map_*to*_profile.csv")
    np.testing.assert_allclose(columns(written)[1:], [signal.data for signal in expected], 1e-5)


@pytest.mark.painted
def test_a_regions_composition_and_spectrum(parts, fit):
    panel = press(parts, "map_elements")
    panel.trait_set(x=5, y=6, extent=(8, 4))
    press(parts, "spectrum")
    np.testing.assert_allclose(
        columns(*Path().glob("*_spectrum.csv"))[1], fit.signal().data[6:10, 5:13].mean((0, 1)), 1e-4
    )
    parts["tabs"].selected_index = 1
    assert f"{panel.elements.composition(panel.region)['O'][0]:.1f} at. %" in parts["composition"].value
    pictures = set()
    for view in ("maps", "overlay", "model", "profile"):
        parts["elements_view"].value = view
        pictures.add(bytes(parts["elements"].value))
    assert len(pictures - {b""}) == 3  # there is no line
    assert "Draw a line first" in press(parts, "png").error


@pytest.mark.painted
def test_references_from_a_file_and_a_region(parts, fit, tmp_path):
    panel = parts["model"]
    ei.save(fit.spectrum(hs.roi.Point2DROI(0, 0), background=panel.background).value, "resin.msa")
    parts["tabs"].selected_index = 2
    parts["reference_files"].button.value = True
    parts["reference_files"].files.label = "resin.msa"
    assert "two references or more" in press(parts, "fit_references").error
    panel.trait_set(x=18, y=12, extent=(5, 4))
    press(parts, "add_region")
    assert not press(parts, "fit_references").error
    panel.references[0].number, panel.references[1].number = "2", "4"
    parts["bonding_view"].value = "average"
    press(parts, "tiff")
    notebook = {"fit": fit, "np": np}
    with pytest.warns(ei.ReconstructionWarning) if panel.bonding.warnings else nullcontext():
        exec(panel.code, notebook)
    expected = notebook["found"].average({"resin": 2, "Region 2": 4}).value.data
    np.testing.assert_allclose(tifffile.imread("map_bonding_average.tif"), expected, 1e-5)


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_a_low_loss_file_gives_the_thickness(shared):
    parts = ei.gui(shared / "lsmo_line.hspy", display=False)["ipywidgets"]["wdict"]
    parts["low_loss_path"].value = str(shared / "lsmo_line_low_loss.hspy")
    panel, notebook = press(parts, "reconstruct"), {"ei": ei, "hs": hs}
    parts["quantity"].value = "thickness"
    exec(panel.code, notebook)
    assert "value, error = fit.thickness()" in panel.code
    np.testing.assert_allclose(parts["viewer"].map_axes[1].lines[0].get_ydata(), notebook["value"].data)


def test_an_order_that_is_not_known_is_not_drawn(sample):
    figure = ei.plotting.sampling(ei.PartialEELSSpectrum.from_signal(sample.noisy, ratio=0.2))
    assert set(np.unique(figure.axes[0].images[0].get_array())) == {0, 1}
