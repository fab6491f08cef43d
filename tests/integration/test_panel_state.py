"""The panel never shows or exports, as current, a result that its fields would not give."""

import html
import shutil
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from panels import drag, press

import eels_inpaint as ei

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
SHAPE = (12, 14)
TABS = ["map", "elements", "bonding", "materials", "instrument", "compare", "save", "code"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    for seed, name in enumerate("ab"):
        sample = ei.data.sample(SHAPE, 100, calculated=True, random_state=seed)
        ei.save(sample.noisy, folder / f"{name}.hspy")
    ei.save(sample.haadf, folder / "haadf.hspy")
    ei.scans.uniform(SHAPE, 0.6).save(folder / "path.csv")
    return folder


@pytest.fixture
def parts(files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "day"))
    parts = ei.gui("a.hspy", display=False)["ipywidgets"]["wdict"]
    parts["method"].value = "linear"
    press(parts, "reconstruct")
    return parts


def show(parts, tab):
    parts["tabs"].selected_index = TABS.index(tab)


def add_reference(parts, x, y, number=""):
    parts["model"].trait_set(x=x, y=y, extent=(3, 3))
    press(parts, "add_region")
    parts["reference_rows"].children[-1].children[1].value = number


def actions(parts, rng):
    panel = parts["model"]

    def pick(name, *values):
        return lambda: setattr(parts[name], "value", values[rng.integers(len(values))])

    def tick():
        box = rng.choice(list(parts["ticks"].values()) or [parts["normalize"]])
        box.value = not box.value

    def replace_reference():
        parts["reference_rows"].children[0].children[2].click()
        add_reference(parts, *rng.integers(9, size=2), "3")

    def renumber():
        parts["reference_rows"].children[-1].children[1].value = str(rng.integers(4, 9))

    def share():
        parts["where_kind"].value, parts["where"].value = "ratio", str(rng.choice([0.6, 0.8]))

    return [
        pick("path", "a.hspy", "b.hspy", "absent.hspy"),
        share,
        pick("energy_range", (200, 695), (215, 640)),
        pick("method", "linear", "nearest", "GP"),
        pick("window", (285, 330), (400, 440), (530, 580)),
        pick("background_model", "none", "power law"),
        pick("quantity", "counts", "ratio"),
        pick("add_element", "Ti", "Xx", ""),
        pick("n_materials", 2, 3),
        pick("normalise", False, True),
        tick,
        lambda: replace_reference() if panel.references else None,
        lambda: renumber() if panel.references else None,
        lambda: panel.trait_set(x=rng.integers(8), y=rng.integers(8), extent=tuple(rng.integers(1, 5, 2))),
        lambda: panel.trait_set(line=(1, 1, *rng.integers(5, 12, 2))),
        *(
            lambda name=name: press(parts, name)
            for name in ("open", "map_elements", "fit_references", "unmix")
        ),
        lambda: press(parts, "reconstruct"),
    ]


def make_everything(parts):
    press(parts, "reconstruct")
    parts["window"].value = (400, 450)
    while len(parts["model"].references) < 2:
        count = len(parts["model"].references)
        add_reference(parts, 6 * count, 5 * count, str(count))
    for button in ("map_elements", "fit_references", "unmix"):
        press(parts, button)


def by_the_fields(parts):
    """What a user would write who read the widgets. It does not ask the panel."""
    where = {"ratio": float(parts["where"].value)} if parts["where"].value else {}
    low, high = parts["energy_range"].value
    signal = ei.load(parts["path"].value, **where).isig[float(low) : None if high > 690 else float(high)]
    return signal.fit(parts["method"].value)


def exported(parts, tab, ending):
    """None if the panel refuses, as it must exactly when it says that the result is out of date."""
    show(parts, tab)
    parts["export_path"].value = name = f"export{len(list(Path().iterdir()))}"
    is_stale = "Out of date" in parts["messages"].value
    assert ("ei-old" in parts["tabs"]._dom_classes) == is_stale
    press(parts, "tiff")
    assert not (is_stale and list(Path().glob(f"{name}*")))
    return tifffile.imread(path) if (path := Path(f"{name}{ending}.tif")).exists() else None


def check(parts):
    """Returns the tabs that were current."""
    panel, ran, current = parts["model"], {}, set()
    show(parts, "code")
    exec(html.unescape(parts["code"].value.removeprefix("<pre>").removesuffix("</pre>")), ran)
    if panel.fit is None:
        assert "fit" not in ran
        return current
    on_screen = parts["viewer"].map_axes[1].images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(on_screen, ran["value"].data if "value" in ran else np.nan)
    np.testing.assert_array_equal(
        parts["viewer"].spectrum_axes.lines[1].get_ydata(), ran["spectrum"].value.data
    )
    assert str(ran.get("number", "")) in parts["viewer"].spectrum_axes.get_title("left")
    if (written := exported(parts, "map", "")) is not None:
        current.add("map")
        np.testing.assert_allclose(written, on_screen, 1e-6)
        np.testing.assert_array_equal(by_the_fields(parts).signal().data, ran["result"].data)

    assert ("elements" in ran) == (panel.elements is not None)
    if "elements" in ran:
        name, amount = next(iter(ran["elements"].amounts.items()))
        written = exported(parts, "elements", f"_{name}")
        np.testing.assert_array_equal(
            parts["elements_figure"].figure.axes[0].images[0].get_array(), amount.value.data
        )
        assert html.escape(dict(ran["composition"]._summary()[1])[name]) in parts["composition"].value
        if written is not None:
            current.add("elements")
            ticked = {symbol for symbol, box in parts["ticks"].items() if box.value}
            assert set(ran["elements"].amounts) == ticked | set(parts["add_element"].value.split())
            np.testing.assert_allclose(written, amount.value.data, 1e-6)
    if "average" in ran:
        parts["bonding_view"].value = "average"
        written = exported(parts, "bonding", "_average")
        on_screen = parts["bonding_figure"].figure.axes[0].images[0].get_array().filled(np.nan)
        np.testing.assert_array_equal(on_screen, ran["average"].value.data)
        if written is not None:
            current.add("bonding")
            np.testing.assert_allclose(written, on_screen, 1e-6)
            np.testing.assert_allclose(ran["average"].value.metadata.Map.window, parts["window"].value)
    if (written := exported(parts, "materials", "")) is not None:
        current.add("materials")
        assert len(written) == (parts["n_materials"].value or len(written))
        np.testing.assert_allclose(written, ran["unmixing"].abundances.data, 1e-6)
    return current


@pytest.mark.parametrize("seed", range(3))
def test_after_random_actions_the_python_gives_what_is_on_the_screen(parts, seed):
    rng = np.random.default_rng(seed)
    choices = actions(parts, rng)
    make_everything(parts)
    assert check(parts) == {"map", "elements", "bonding", "materials"}
    for count, number in enumerate(rng.permutation(len(choices))[:12], 1):
        choices[number]()
        if count % 3 == 0:
            check(parts)
        if count % 6 == 0:
            make_everything(parts)
    check(parts)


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
