"""After random actions, the panel shows and exports as current only what its fields would give."""

import html
from pathlib import Path

import numpy as np
import pytest
import tifffile
from panels import add_reference, make_everything, open_small_scan, press, raising_observers, show, shown_map  # noqa: F401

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
    assert ("ei-old" in parts["page"]._dom_classes) == is_stale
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
    show(parts, "map")
    on_screen = parts["viewer"].map_axes[1].images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(on_screen, ran["mapped"].value.data if "mapped" in ran else np.nan)
    np.testing.assert_array_equal(
        parts["viewer"].spectrum_axes.lines[1].get_ydata(), ran["spectrum"].value.data
    )
    assert str(ran.get("number", "")) in parts["numbers"].value
    if (written := exported(parts, "map", "")) is not None:
        current.add("map")
        np.testing.assert_allclose(written, on_screen, 1e-6)
        np.testing.assert_array_equal(by_the_fields(parts).signal().data, ran["result"].data)

    assert ("elements" in ran) == (panel.elements is not None)
    if "elements" in ran:
        name, amount = next(iter(ran["elements"].amounts.items()))
        written = exported(parts, "elements", f"_{name}")
        np.testing.assert_array_equal(shown_map(parts), amount.value.data)
        assert html.escape(dict(ran["composition"]._summary()[1])[name]) in parts["numbers"].value
        if written is not None:
            current.add("elements")
            ticked = {symbol for symbol, box in parts["ticks"].items() if box.value}
            assert set(ran["elements"].amounts) == ticked | set(parts["add_element"].value.split())
            np.testing.assert_allclose(written, amount.value.data, 1e-6)
    if "average" in ran:
        panel.bonding_view = "average"
        written = exported(parts, "bonding", "_average")
        on_screen = shown_map(parts)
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


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.painted), 1, 2])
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
