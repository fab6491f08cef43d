"""Work the panel's widgets as a user would, without a screen."""

import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent
from traits.observation.api import pop_exception_handler, push_exception_handler

import eels_inpaint as ei

TABS = ["map", "elements", "bonding", "materials", "instrument", "compare", "save", "code"]


@pytest.fixture(autouse=True)
def raising_observers():
    """Traits would only log an error in the page's updates. Import this into a module to have it raised."""
    push_exception_handler(reraise_exceptions=True)
    yield
    pop_exception_handler()


def press(parts, button):
    parts[button].click()
    if thread := parts["model"].worker.thread:
        thread.join(300)
    return parts["model"]


def build(source=None):
    return ei.gui(source, display=False)["ipywidgets"]["wdict"]


def is_offered(parts, name):
    return parts[name].layout.display != "none" and not parts[name].disabled


def shown_map(parts, number=0):
    """The values of one map in the result's figure that is on the screen."""
    return parts["screen"].result_figure.axes[number].images[0].get_array().filled(np.nan)


def read_columns(name, **settings):
    return np.loadtxt(name, delimiter=",", skiprows=1, encoding="utf-8-sig", **settings).T


def drag(ax, start, end):
    canvas = ax.figure.canvas
    for name, place in (("button_press", start), ("motion_notify", end), ("button_release", end)):
        event = MouseEvent(f"{name}_event", canvas, *ax.transData.transform(place), button=1)
        canvas.callbacks.process(event.name, event)


def open_small_scan():
    """Write two scans, a guide and a path into the working folder. The panel has reconstructed the first."""
    shape = (12, 14)
    for seed, name in enumerate("ab"):
        sample = ei.data.sample(shape, 100, calculated=True, random_state=seed)
        ei.save(sample.noisy, f"{name}.hspy")
    ei.save(sample.haadf, "haadf.hspy")
    ei.scans.uniform(shape, 0.6).save("path.csv")
    parts = build("a.hspy")
    parts["method"].value = "linear"
    press(parts, "reconstruct")
    return parts


def show(parts, tab):
    parts["tabs"].selected_index = TABS.index(tab)


def add_reference(parts, x, y, number=""):
    parts["model"].trait_set(x=x, y=y, extent=(3, 3))
    press(parts, "add_region")
    parts["reference_rows"].children[-1].children[1].value = number


def make_everything(parts):
    press(parts, "reconstruct")
    parts["window"].value = (400, 450)
    while len(parts["model"].references) < 2:
        count = len(parts["model"].references)
        add_reference(parts, 6 * count, 5 * count, str(count))
    for button in ("map_elements", "fit_references", "unmix"):
        press(parts, button)
