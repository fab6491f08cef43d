"""Figures for a paper."""

import re

import hyperspy.api as hs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import eels_inpaint as ei
from eels_inpaint.plotting._one_map import spoken_length


@pytest.fixture(scope="module")
def maps():
    return ei.data.sample((20, 24), 125, calculated=True).measure(1).fit().elements(["C", "N", "O"])


@pytest.fixture(scope="module")
def half_vacuum():
    """The sample thins out to nothing at x = 16, in counts with their noise."""
    sample = ei.data.sample((24, 32), 125, calculated=True)
    signal = sample.truth.deepcopy()
    thickness = np.clip((16 - np.arange(32)) / 8, 0, 1)[:, None]
    counts = 300 * signal.data / signal.data.mean() * thickness
    signal.data = np.random.default_rng(0).normal(counts, np.sqrt(counts + 100))
    return ei.fit(signal).elements(["C", "N", "O"])


def test_a_map_goes_into_the_users_axes_with_their_colours(maps):
    figure, (left, right) = plt.subplots(1, 2)
    assert maps.percent["C"].plot(ax=right, vmin=0, vmax=50, cmap="gray") is figure
    (image,) = right.images
    assert (image.get_clim(), image.get_cmap().name, len(left.images)) == ((0, 50), "gray", 0)
    np.testing.assert_array_equal(image.get_array(), maps.percent["C"].value.data)
    assert plt.get_fignums() == [figure.number]
    assert maps.plot(vmin=10, vmax=20).axes[1].images[0].get_clim() == (10, 20)
    low, high = maps.percent["N"].plot(vmin=90).axes[0].images[0].get_clim()
    assert 90 == low < high


def test_wrong_axes_and_colours_are_refused(maps):
    with pytest.raises(TypeError, match="one Matplotlib Axes"):
        maps.percent["C"].plot(ax=plt.subplots(2)[1])
    with pytest.raises(ValueError, match="rising"):
        maps.percent["C"].plot(vmin=5, vmax=1)


def test_figures_have_real_text(maps, tmp_path):
    maps.save(tmp_path / "all.pdf")
    ei.save(maps.percent["C"], tmp_path / "carbon.svg")
    maps.percent["C"].plot().savefig(tmp_path / "own.svg")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["all.pdf", "carbon.svg", "own.svg"]
    assert b"/CIDFontType2" in (tmp_path / "all.pdf").read_bytes()
    for name in ("carbon.svg", "own.svg"):
        assert re.search("<text[^>]*>Atomic per cent<", (tmp_path / name).read_text(encoding="utf-8"))
    assert plt.rcParams["svg.fonttype"] == "path"


@pytest.mark.parametrize(
    ("length", "units", "text"),
    [
        (0.01, "µm", "10 nm"),
        (2000, "nm", "2 µm"),
        (5e-10, "m", "0.5 nm"),
        (0.05, "nm", "50 pm"),
        (5, "Å", "5 Å"),
        (200, "Å", "20 nm"),
        (20, "px", "20 px"),
    ],
)
def test_a_scale_bar_has_the_unit_that_people_say(length, units, text):
    assert spoken_length(length, units) == text


def test_vacuum_sets_no_colour_range(maps):
    value, std = (signal.deepcopy() for signal in maps.percent["C"])
    expected = np.quantile(value.data[2:], [0.001, 0.999])
    value.data[:2], std.data[:2] = [[-60], [170]], 50
    shown = [ax.images[0].get_clim() for ax in ei.Estimate(value, std).plot().axes]
    np.testing.assert_allclose(shown[0], expected, atol=0.5)
    assert shown[1][1] < 5


@pytest.mark.parametrize("width", [1, 5, 20])
def test_vacuum_has_no_per_cent_in_a_profile(half_vacuum, width):
    step = half_vacuum.percent["C"].value.axes_manager[0].scale
    value, std = half_vacuum.profile(hs.roi.Line2DROI(*step * np.array([0, 12, 31, 12, width])))["C"]
    assert np.isfinite(value.data[:12]).all()
    assert np.isnan([value.data[17:], std.data[17:]]).all()


def test_a_line_scan_is_drawn_as_curves_with_bands():
    fit = ei.data.sample((60,), 125, calculated=True).measure(1).fit()
    found = fit.elements(["C", "N", "O"])
    figures = (
        found.plot(),
        found.percent["C"].plot(),
        ei.plotting.overlay(found.amounts),
        ei.unmix(fit, 2).plot(),
    )
    assert not any(ax.images for figure in figures for ax in figure.axes)
    ax, (value, std) = figures[1].axes[0], found.percent["C"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), value.data)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(np.max(value.data + 1.96 * std.data))


def test_the_model_has_a_legend_and_one_residual_within_a_journals_column(maps):
    figure, ax = plt.subplots(figsize=(3.4, 3), layout="constrained")
    maps.plot_model(ax=ax)
    top, bottom = ax.child_axes
    labels = {text.get_text() for text in top.get_legend().texts}
    assert {"spectrum", "model", "background", "C K", "N K", "O K"} <= labels
    assert bottom.get_ylabel() == "Residual"
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert min(drawn.x0, drawn.y0, 3.4 - drawn.x1, 3 - drawn.y1) >= 0


def test_an_overlay_has_the_colours_of_its_legend():
    layers = {name: hs.signals.Signal2D(np.full((30, 4), 0.3)) for name in "abcd"}
    for number, layer in enumerate(layers.values()):
        layer.data[:, number], layer.data[0] = 1, 0
    ax = ei.plotting.overlay(layers).axes[0]
    legend = [to_rgb(patch.get_facecolor()) for patch in ax.get_legend().get_patches()]
    np.testing.assert_allclose(ax.images[0].get_array()[5], legend, atol=0.06)


def test_a_real_profile_ends_where_its_sample_does(shared):
    found = ei.fit(shared / "cuzn.hspy").elements()
    step = found.percent["Cu"].value.axes_manager[0].scale
    value, std = found.profile(hs.roi.Line2DROI(*step * np.array([0, 0, 39, 49, 3])))["Cu"]
    assert np.isfinite(value.data[10:45]).all()
    assert np.isnan(value.data[-5:]).all()
    assert np.nanmax(std.data) < 20
