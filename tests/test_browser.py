"""Click through the panel in JupyterLab. Set SCREENSHOTS to a folder to keep the pictures."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import hyperspy.api as hs
import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

import eels_inpaint as ei

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(BROWSER is None, reason="no Chromium on PATH")

CELLS = [
    "import eels_inpaint as ei\n\ns = ei.data.sample().measure(0.2)\npanel = s.gui()",
    'print("handed over:", result is panel.result)',
]


@pytest.fixture
def lab(tmp_path):
    """The address of a notebook, on a server of our own on loopback."""
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)), metadata=kernel),
        tmp_path / "panel.ipynb",
    )
    token, home = secrets.token_hex(), tmp_path / ".jupyter"
    places = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    server = subprocess.Popen(
        [
            *(sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"),
            "--LabApp.news_url=None",
            "--LabApp.extension_manager=readonly",
            "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        ],
        cwd=tmp_path,
        env=os.environ | dict.fromkeys(places, str(home)) | {"JUPYTER_TOKEN": token},
    )
    try:
        deadline = time.monotonic() + 120
        while not list(home.glob("jpserver-*-open.html")):
            assert server.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.2)
        port = json.loads(next(home.glob("jpserver-*.json")).read_text())["port"]
        yield f"http://127.0.0.1:{port}/lab/tree/panel.ipynb?token={token}"
    finally:
        server.terminate()
        server.wait(60)


def test_from_reconstruction_to_saved_materials(lab, tmp_path):
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page(
            viewport={"width": 1600, "height": 1200}
        )
        page.set_default_timeout(120_000)
        page.goto(lab)
        panel = page.locator(".ei-panel")

        def run_cell(number):
            page.locator(".jp-CodeCell .cm-content").nth(number).click()
            page.keyboard.press("Control+Enter")

        def press(name, outcome):
            panel.get_by_role("button", name=name, exact=True).click()
            expect(panel).to_contain_text(outcome)

        def open_tab(name):
            panel.get_by_role("tab", name=name).click()

        def look(name):
            if folder := os.environ.get("SCREENSHOTS"):
                page.wait_for_timeout(1500)
                panel.screenshot(path=Path(folder, f"{name}.png"))

        expect(page.get_by_text("| Idle")).to_be_visible()
        run_cell(0)
        expect(panel).to_contain_text("Press Reconstruct")
        look("start")
        press("Reconstruct", "Reconstructing by GP")
        press("Cancel", "Cancelled")
        press("Reconstruct", "Reconstructed by GP: 3 components")
        look("panel")

        picture = panel.locator(".widget-tab-contents img").first
        before = picture.get_attribute("src")
        panel.locator(".noUi-handle-upper").press("PageUp")
        expect(picture).not_to_have_attribute("src", before)

        open_tab("Compare methods")
        press("Compare", "GP predicts the held-out pixels best")
        look("compare")
        open_tab("Materials")
        panel.get_by_role("combobox").last.select_option("4")
        press("Unmix", "Unmixed into 4 materials")
        look("materials")

        open_tab("Save")
        (tmp_path / "map_reconstructed.hspy").write_text("an older file")
        press("Save", "map_reconstructed.hspy exists")
        panel.get_by_text("Options").click()
        look("save")
        press("Overwrite", "Saved map_reconstructed.hspy")
        press("Send to notebook", "The notebook now has result")
        open_tab("Python")
        expect(panel.locator("pre")).to_contain_text("fit = s.fit(method='GP')")
        look("python")
        run_cell(1)
        expect(page.get_by_text("handed over: True")).to_be_visible()

    assert ei.metrics.nmse(ei.data.sample().truth, hs.load(tmp_path / "map_reconstructed.hspy")) < 2e-5
    assert hs.load(tmp_path / "map_reconstructed_abundances.hspy").data.shape == (4, 100, 100)
