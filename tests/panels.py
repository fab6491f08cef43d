"""Work the panel's widgets as a user would, without a screen."""

import time

from matplotlib.backend_bases import MouseEvent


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
