"""Edges, low loss, bonding and profiles in the panel, without a screen."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from panels import build, drag, is_offered, press, raising_observers, read_columns, show, shown_map  # noqa: F401

import eels_inpaint as ei
from eels_inpaint._apps.panel import windows
from eels_inpaint._apps.panel.words import for_the_mouse, parse_number
from eels_inpaint._apps.quantities import BACKGROUND, QUANTITIES, WINDOW, Input

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unpainted")]


@pytest.fixture(scope="module")
def fit():
    return ei.data.sample((30, 40), 250, calculated=True).measure(0.3).fit()


@pytest.fixture
def parts(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ei.gui(fit, display=False)["ipywidgets"]["wdict"]


@given(st.sampled_from([284.0, 401.0, 532.0]), st.floats(-8, 15), st.floats(20, 40), st.floats(200, 600))
def test_a_background_ends_just_before_its_windows_edge(onset, late, width, old):
    onsets, window = [284.0, 401.0, 532.0], (onset + late, onset + late + width)
    start, stop = windows.background_before(window, (old, old + 30), onsets, (200, 700))
    assert onset - 25 < stop <= min(onset - 3, window[0])
    assert stop - start > 20
    assert not any(start <= other <= stop for other in onsets)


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
    spans = [panel.window, panel.denominator] if quantity == "ratio" else [panel.window]
    expected = getattr(fit, view)(*spans, background=panel.background, along=line)
    (written,) = Path().glob("map_*to*_profile.csv")
    np.testing.assert_allclose(read_columns(written)[1:], [signal.data for signal in expected], 1e-5)


@pytest.mark.painted
def test_a_regions_composition_and_spectrum(parts, fit):
    panel = press(parts, "map_elements")
    panel.trait_set(x=5, y=6, extent=(8, 4))
    press(parts, "spectrum")
    np.testing.assert_allclose(
        read_columns(*Path().glob("*_spectrum.csv"))[1], fit.signal().data[6:10, 5:13].mean((0, 1)), 1e-4
    )
    show(parts, "elements")
    assert f"{panel.elements.composition(panel.region)['O'][0]:.1f} at. %" in parts["numbers"].value
    pictures = set()
    for _, view in parts["elements_view"].options:
        parts["elements_view"].value = view
        pictures.add(bytes(parts["screen"].still.value))
        assert not parts["screen"].problem
    assert len(pictures) == 5  # amounts, per cent, errors, overlay and model
    assert not is_offered(parts, "profile")  # there is no line
    parts["elements_view"].value = "errors"
    np.testing.assert_array_equal(shown_map(parts), panel.elements.percent["C"].std.data)
    press(parts, "table")
    expected = [percent.value for percent in panel.elements.composition(panel.region).values()]
    np.testing.assert_allclose(read_columns("map_elements_composition.csv", usecols=1), expected, 1e-6)


def test_references_from_a_file_and_a_region(parts, fit, tmp_path):
    panel = parts["model"]
    ei.save(fit.spectrum(hs.roi.Point2DROI(0, 0), background=panel.background).value, "resin.msa")
    show(parts, "bonding")
    parts["reference_files"].button.value = True
    parts["reference_files"].files.label = "resin.msa"
    assert parts["fit_references"].disabled
    assert parts["add_region"].disabled
    assert "two references or more" in press(parts, "fit_references").error
    parts["bonding_window"].value = (284, 320)
    panel.trait_set(x=18, y=12, extent=(5, 4))
    press(parts, "add_region")
    assert not press(parts, "fit_references").error
    for row, valence in zip(parts["reference_rows"].children, ("2+", "+4"), strict=True):
        row.children[1].value = valence
    average = panel.bonding.composition(panel.region).average({"resin": 2, "Region 2": 4})
    assert str(average) in parts["numbers"].value
    press(parts, "table")
    assert read_columns("map_bonding_table.csv", usecols=1)[-1] == pytest.approx(average.value)
    parts["bonding_view"].value = "average"
    press(parts, "tiff")
    notebook = {"fit": fit, "np": np}
    with pytest.warns(ei.ReconstructionWarning) if panel.bonding.warnings else nullcontext():
        exec(panel.code, notebook)
    assert "(284.0, 320.0)" in panel.code
    expected = notebook["found"].average({"resin": 2, "Region 2": 4}).value.data
    np.testing.assert_allclose(tifffile.imread("map_bonding_average.tif"), expected, 1e-5)


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_a_low_loss_file_gives_the_thickness(shared):
    parts = ei.gui(shared / "lsmo_line.hspy", display=False)["ipywidgets"]["wdict"]
    parts["low_loss_path"].value = str(shared / "lsmo_line_low_loss.hspy")
    panel, notebook = press(parts, "reconstruct"), {"ei": ei, "hs": hs}
    parts["quantity"].value = "thickness"
    exec(panel.code, notebook)
    assert "mapped = fit.thickness()" in panel.code
    np.testing.assert_allclose(
        parts["viewer"].map_axes[1].lines[0].get_ydata(), notebook["mapped"].value.data
    )
    assert parts["compare"].disabled  # ten pixels leave none to hide

    parts["quantity"].value = "white_lines"
    parts["arguments"]["white_lines"].value = "Mn"
    parts["map_view"].value = "model"
    parts["arguments"]["white_lines"].value = "La"
    assert "La" in parts["screen"].result_figure.axes[0].get_title()


def test_an_order_that_is_not_known_is_not_drawn(sample):
    figure = ei.plotting.sampling(ei.PartialEELSSpectrum.from_signal(sample.noisy, ratio=0.2))
    assert set(np.unique(figure.axes[0].images[0].get_array())) == {0, 1}


@pytest.mark.parametrize(("typed", "number"), [("3+", 3), ("+3", 3), ("2-", -2), ("−2", -2), (" 3,5+", 3.5)])
def test_a_valence_is_read_as_a_chemist_writes_it(typed, number):
    assert parse_number(typed, "It") == number


class Scaled:
    """A result of two maps or numbers, for a quantity that the panel has never heard of."""

    def __init__(self, counts, factors):
        self._scaled = {f"times_{factor:g}": counts * factor for factor in factors}

    def _parts(self):
        return self._scaled


def test_a_new_entry_in_the_table_of_quantities_needs_no_code_in_the_panel(fit, tmp_path, monkeypatch):
    def on_fit(self, window, factors, *, background=None):
        return Scaled(self.map(window, background=background), factors)

    def on_region(self, window, factors, *, background=None):
        return Scaled(self.intensity(window, background=background), factors)

    entry = replace(
        QUANTITIES["counts"],
        name="scaled",
        label="Scaled counts",
        method="scaled",
        region_method="scaled",
        needs=(WINDOW, Input("factors", "numbers", "Factors", "Such as 2, 3.")),
        takes=(BACKGROUND,),
        stem="{window}-scaled",
        has_profile=False,
    )
    monkeypatch.setitem(QUANTITIES, "scaled", entry)
    monkeypatch.setattr(ei.Fit, "scaled", on_fit, raising=False)
    monkeypatch.setattr(type(fit.region()), "scaled", on_region, raising=False)
    monkeypatch.chdir(tmp_path)
    parts = build(fit)
    panel = parts["model"]
    parts["window"].value = (400, 440)
    parts["quantity"].label = "Scaled counts"
    assert "Fill in “Factors”" in parts["warnings"].value

    parts["arguments"]["factors"].value = "2, 3"
    parts["part"].label = "times 3"
    counts = fit.map((400, 440), background=panel.background).value.data
    np.testing.assert_allclose(parts["viewer"].map_axes[0].images[0].get_array(), 3 * counts, 1e-6)
    assert "fit.scaled((400.0, 440.0), [2.0, 3.0], background=" in panel.code
    panel.trait_set(x=5, y=6, extent=(8, 4))
    number = fit.region(panel.region).intensity((400, 440), background=panel.background)
    assert str(number * 2) in parts["numbers"].value
    press(parts, "tiff")
    np.testing.assert_allclose(tifffile.imread("map_400to440-scaled_times_2.tif"), 2 * counts, 1e-6)


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_one_spectrum_gives_its_numbers_and_offers_no_map(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("lsmo_line", "lsmo_line_low_loss"):
        ei.save(hs.load(shared / f"{name}.hspy").inav[7], f"{name}.msa")
    parts = build("lsmo_line.msa")
    panel = parts["model"]
    assert (panel.error, parts["screen"].problem, parts["viewer"].map_axes) == ("", "", [])
    counts = ei.fit("lsmo_line.msa").region().intensity(panel.window, background=panel.background)
    assert str(counts) in parts["numbers"].value
    assert not any(is_offered(parts, name) for name in ("tiff", "profile", "unmix", "compare", "find_phases"))
    assert not any(press(parts, name).error for name in ("table", "spectrum", "png", "pdf", "save"))

    parts["low_loss_path"].value = "lsmo_line_low_loss.msa"
    assert not press(parts, "reconstruct").error
    parts["quantity"].value = "thickness"
    assert str(panel.fit.region().thickness()) in parts["numbers"].value
    show(parts, "elements")
    assert not press(parts, "map_elements").error
    assert str(panel.elements.composition()["Mn"]) in parts["numbers"].value
    assert parts["elements_view"].value == "model"
    assert not parts["screen"].problem


def test_the_damage_is_marked_and_exported(damaged_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = build(damaged_fit)
    assert "at zero dose" in parts["viewer"].map_axes[0].get_title()
    assert "damage = fit.damage" in parts["model"].code
    show(parts, "instrument")
    assert "critical dose" in parts["numbers"].value
    press(parts, "png")
    press(parts, "table")
    assert {"map_instrument_damage.png", "map_instrument_damage.csv"} <= {
        path.name for path in Path().iterdir()
    }
