"""The panel in a real browser. Set SCREENSHOTS to a folder to keep pictures of it."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from playwright.sync_api import expect, sync_playwright

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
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
        self.panel.get_by_role("option", name=name, exact=True).click()

    def choose(self, label, option):
        self.panel.get_by_label(label, exact=True).select_option(label=option)

    def look(self, name):
        if folder := os.environ.get("SCREENSHOTS"):
            self.page.wait_for_timeout(2500)
            self.page.screenshot(path=Path(folder, f"{name}.png"))

    def settle(self):
        """Until the canvas has stopped changing."""
        self.canvas.scroll_into_view_if_needed()
        before = None
        while before != (before := self.canvas.screenshot()):
            self.page.wait_for_timeout(1200)

    def drag(self, start, end):
        """Between shares of the canvas. The picture must follow."""
        self.settle()
        box, before = self.canvas.bounding_box(), self.canvas.screenshot()
        for step, (x, y) in enumerate((start, end)):
            self.page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"], steps=4)
            self.page.wait_for_timeout(100)
            (self.page.mouse.up if step else self.page.mouse.down)()
        deadline = time.monotonic() + 60
        while self.canvas.screenshot() == before:
            assert time.monotonic() < deadline

    def on_spectrum(self, share):
        """The place at this share of the energy range."""
        width = self.canvas.bounding_box()["width"]
        return (70 + share * (width - 80)) / width, 0.8

    def fits_the_screen(self):
        self.settle()
        canvas, panel, screen = self.canvas.bounding_box(), self.panel.bounding_box(), self.page.viewport_size
        zoom = self.panel.get_by_title("Zoom to rectangle").first.bounding_box()
        right = max(own["x"] + own["width"] for own in (canvas, zoom))
        is_wide = canvas["width"] > 0.8 * panel["width"]
        return (
            is_wide
            and right <= panel["x"] + panel["width"] <= screen["width"]
            and canvas["height"] < 0.8 * screen["height"]
        )
