"""The panel in a real browser. Set SCREENSHOTS to a folder to keep pictures of it."""

import base64
import io
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from scipy import ndimage

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
_COLOUR_BAR = 20  # screen pixels; anything wider is a map
_PLACES = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")


@contextmanager
def serving(folder, *arguments, python=sys.executable):
    """Run a module that serves on loopback. Gives the address that it prints, with its token."""
    log, home = folder / ".server.log", dict.fromkeys(_PLACES, str(folder / ".jupyter"))
    with log.open("w") as output:
        server = subprocess.Popen(
            [python, "-m", *arguments], cwd=folder, env=os.environ | home, stdout=output, stderr=output
        )
    try:
        deadline = time.monotonic() + 120
        while not (found := re.search(r"http://127\.0\.0\.1:\d+/\S*token=\w{20,}", log.read_text())):
            assert server.poll() is None, log.read_text()
            assert time.monotonic() < deadline
            time.sleep(0.2)
        yield found[0]
    finally:
        server.terminate()
        server.wait(60)


def kernels_in(folder):
    kernels = []
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "ipykernel_launcher" in child.cmdline() and folder.samefile(child.cwd()):
                kernels.append(child)
    return kernels


@contextmanager
def browsing(address, width=1366, height=768):
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(120_000)
        page.goto(address)
        yield User(page)


class User:
    def __init__(self, page):
        self.page, self.panel = page, page.locator(".ei-panel")
        self.canvas = self.panel.locator(".jupyter-matplotlib-canvas-div canvas:visible").last

    def sees(self, text):
        expect(self.panel).to_contain_text(text)

    def sees_without_scrolling(self, *texts):
        boxes = [self.panel.get_by_text(text).first.bounding_box() for text in texts]
        return all(0 <= box["y"] <= self.page.viewport_size["height"] - box["height"] for box in boxes)

    def press(self, name, outcome=""):
        self.panel.get_by_role("button", name=name, exact=True).first.click()
        self.sees(outcome)

    def open_tab(self, name):
        self.panel.get_by_role("tab", name=name).click()

    def pick(self, name):
        """Click a file or a folder, and wait until the kernel has closed the list or entered the folder."""
        entry = self.panel.get_by_role("option", name=name, exact=True)
        entry.click()
        # Until then the list is still on the page, and the next pick would find its entries.
        expect(entry).to_have_count(0)

    def choose(self, label, option):
        self.panel.get_by_label(label, exact=True).filter(visible=True).select_option(label=option)

    def look(self, name):
        if folder := os.environ.get("SCREENSHOTS"):
            self.page.wait_for_timeout(1000)
            expect(self.panel.locator(".ei-drawing:visible")).to_have_count(0)
            self.page.wait_for_timeout(1000)
            self.page.screenshot(path=Path(folder, f"{name}.png"))

    def counts_figures(self, count):
        """Canvases and still pictures alike. The page never holds a second canvas, even a hidden one."""
        figures = self.panel.locator(".jupyter-matplotlib-canvas-div:visible, img:visible")
        expect(figures).to_have_count(count)
        expect(self.panel.locator(".jupyter-matplotlib-canvas-div")).to_have_count(1)

    def picture(self):
        """The canvas as (rows, columns, RGB)."""
        address = self.panel.locator("canvas").first.evaluate("canvas => canvas.toDataURL()")
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))).convert("RGB"))

    def settle(self):
        """Wait until the canvas has stopped changing."""
        expect(self.canvas).to_be_visible()
        before = None
        while not np.array_equal(before, now := self.picture()) or not now.any():
            before = now
            self.page.wait_for_timeout(300)
            expect(self.panel.locator(".ei-drawing")).to_have_count(0)

    @contextmanager
    def expecting_another_figure(self):
        """What is done within must replace the figure on the screen, and leave only that one."""
        before = self.picture()
        yield
        deadline = time.monotonic() + 60
        while np.array_equal(self.picture(), before):
            assert time.monotonic() < deadline
            self.page.wait_for_timeout(200)
        self.settle()
        self.counts_figures(1)

    def drag(self, start, end):
        """Between fractions (x, y) of the canvas. The picture must follow, and the page must stay still."""
        self.settle()
        box = self.canvas.bounding_box()
        with self.expecting_another_figure():
            for (x, y), click in ((start, self.page.mouse.down), (end, self.page.mouse.up)):
                self.page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"], steps=2)
                self.page.wait_for_timeout(100)
                click()
        assert self.canvas.bounding_box() == box

    def drag_on_map(self, number, shape, start, end):
        """Between pixels (x, y) of a map of this shape. Maps are found in the picture, by colour."""
        self.settle()
        picture = self.picture()
        is_coloured = ndimage.binary_fill_holes(picture.min(axis=2) < 240)  # a mark has a white outline
        blocks = ndimage.find_objects(ndimage.label(ndimage.binary_opening(is_coloured, np.ones((5, 5))))[0])
        maps = [(rows, columns) for rows, columns in blocks if columns.stop - columns.start > _COLOUR_BAR]
        rows, columns = sorted(maps, key=lambda block: (block[0].start // 40, block[1].start))[number]
        corner = np.array([columns.start, rows.start])
        pixel = (np.array([columns.stop, rows.stop]) - corner) / shape[::-1]
        self.drag(*((corner + pixel * np.add(place, 0.5)) / picture.shape[1::-1] for place in (start, end)))

    def read_code(self):
        self.open_tab("Python")
        expect(self.panel.locator("pre")).to_contain_text("import")
        self.counts_figures(0)
        return self.panel.locator("pre").inner_text()

    def marked_pixels(self):
        """The marked region, by the Python that the panel shows."""
        (line,) = [line for line in self.read_code().splitlines() if line.startswith("region = ")]
        rows, columns, *padding = map(int, re.findall(r"\d+", line))
        return np.pad(np.ones((rows, columns), bool), np.reshape(padding, (2, 2)))

    def on_spectrum(self, share):
        """The place at this share of the energy range."""
        width = self.canvas.bounding_box()["width"]
        return (70 + share * (width - 80)) / width, 0.8

    def fits_the_screen(self):
        self.settle()
        canvas, panel, screen = self.canvas.bounding_box(), self.panel.bounding_box(), self.page.viewport_size
        zoom = self.panel.get_by_title("Zoom to rectangle").first.bounding_box()
        right = max(box["x"] + box["width"] for box in (canvas, zoom))
        is_wide = canvas["width"] > 0.65 * panel["width"]
        return (
            is_wide
            and right <= panel["x"] + panel["width"] <= screen["width"]
            and canvas["height"] < 0.8 * screen["height"]
        )
