"""Work the panel's widgets as a user would, without a screen."""

import time

from matplotlib.backend_bases import MouseEvent

import eels_inpaint as ei

TABS = ["map", "elements", "bonding", "materials", "instrument", "compare", "save", "code"]


def press(parts, button):
    parts[button].click()
    deadline = time.monotonic() + 300
    while parts["model"].busy and time.monotonic() < deadline:
        time.sleep(0.01)
    return parts["model"]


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


def make_everything(parts):
    press(parts, "reconstruct")
    parts["window"].value = (400, 450)
    while len(parts["model"].references) < 2:
        count = len(parts["model"].references)
        add_reference(parts, 6 * count, 5 * count, str(count))
    for button in ("map_elements", "fit_references", "unmix"):
        press(parts, button)
