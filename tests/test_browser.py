"""Click through the panel in JupyterLab. Set SCREENSHOTS to a folder to keep the pictures."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import hyperspy.api as hs
import nbformat
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import eels_inpaint as ei

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(BROWSER is None, reason="no Chromium on PATH")

CELLS = [
    "import eels_inpaint as ei\n\npanel = ei.gui()",
    'print("handed over:", result is panel.result)',
    "%matplotlib widget\nresult_fit.map((400, 430)).plot()",
]
SAMPLE = ei.data.sample(calculated=True)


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


def test_from_a_file_to_an_exported_map(lab, tmp_path):
    scan = ei.scans.uniform((100, 100), 0.2)
    scan.save(tmp_path / "path.csv")
    measured = SAMPLE.measure(scan=scan, flaws=ei.data.Flaws.typical())
    plain = SAMPLE.noisy._deepcopy_with_new_data(np.nan_to_num(measured.data))
    ei.save(plain, tmp_path / "cell.hspy")
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page(
            viewport={"width": 1700, "height": 1400}
        )
        page.set_default_timeout(120_000)
        page.goto(lab)
        panel = page.locator(".ei-panel")
        canvas = panel.locator(".jupyter-matplotlib-canvas-div canvas").last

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
                page.wait_for_timeout(2000)
                panel.screenshot(path=Path(folder, f"{name}.png"))

        def drag(start, end):
            """Between shares of the canvas. The picture must follow."""
            box, before = canvas.bounding_box(), canvas.screenshot()
            for step, (x, y) in enumerate((start, end)):
                page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"], steps=4)
                page.wait_for_timeout(100)
                (page.mouse.up if step else page.mouse.down)()
            deadline = time.monotonic() + 60
            while canvas.screenshot() == before:
                assert time.monotonic() < deadline

        def at(energy):
            return 0.075 + 0.9 * (energy - 200) / 499.5, 0.7

        expect(page.get_by_text("| Idle")).to_be_visible()
        run_cell(0)
        expect(panel).to_contain_text("Open a spectrum-image")
        panel.get_by_placeholder("A spectrum-image").fill("cell.hspy")
        panel.get_by_placeholder("Its file").fill("path.csv")
        look("empty")
        press("Open", "Press Reconstruct")
        expect(canvas).to_be_visible()
        look("start")
        press("Reconstruct", "Reconstructing by GP")
        press("Cancel", "Cancelled")
        press("Reconstruct", "Corrected: drift, lag, current, energy shift, afterglow")
        page.wait_for_timeout(1500)

        drag(at(402), at(440))
        drag(at(265), at(383))
        drag((0.5, 0.3), (0.5, 0.3))
        drag((0.465, 0.15), (0.49, 0.27))
        look("panel")
        panel.get_by_title("Zoom to rectangle").click()
        drag((0.4, 0.1), (0.52, 0.3))
        look("zoomed")
        press("TIFF", "Saved cell_map.tif, cell_map_std.tif")
        press("PNG", "Saved cell_map.png")

        open_tab("Elements")
        press("Map elements", "Mapped C, Ca, N, O")
        expect(panel).to_contain_text("systematic")
        look("elements")
        open_tab("Instrument")
        look("instrument")
        open_tab("Compare")
        press("Compare", "predicts the held-out pixels best")
        look("compare")
        open_tab("Materials")
        press("Unmix", "Unmixed into 4 materials")
        look("materials")

        open_tab("Save")
        (tmp_path / "cell_reconstructed.hspy").write_text("an older file")
        press("Save", "cell_reconstructed.hspy exists")
        panel.get_by_text("Options").click()
        panel.get_by_text("Energy range", exact=True).click()
        look("save")
        press("Overwrite", "Saved cell_reconstructed.hspy")
        press("Send to notebook", "The notebook now has result")
        open_tab("Python")
        expect(panel.locator("pre")).to_contain_text("fit = s.fit(method='GP')")
        code = panel.locator("pre").inner_text()
        look("python")
        run_cell(1)
        expect(page.get_by_text("handed over: True")).to_be_visible()
        run_cell(2)
        outputs = page.locator(".jp-CodeCell").nth(2).locator(".jp-OutputArea-child")
        expect(outputs.locator("canvas").last).to_be_visible()
        expect(page.get_by_text("| Idle")).to_be_visible()
        expect(outputs).to_have_count(1)

    window, background = map(json.loads, re.findall(r"\[[\d., ]+\]", code.splitlines()[-1]))
    np.testing.assert_allclose(window, (402, 440), atol=2)
    nitrogen = ei.load_fit(tmp_path / "cell_fit.hspy").map(window, background=background)
    np.testing.assert_array_equal(hs.load(tmp_path / "cell_map.tif").data, nitrogen.value.data)
    assert np.corrcoef(nitrogen.value.data.ravel(), SAMPLE.percent["N"].data.ravel())[0, 1] > 0.8
    assert ei.metrics.nmse(SAMPLE.truth, hs.load(tmp_path / "cell_reconstructed.hspy")) < 3e-5
    assert hs.load(tmp_path / "cell_reconstructed_abundances.hspy").data.shape == (4, 100, 100)
