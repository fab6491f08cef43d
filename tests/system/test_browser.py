"""Click through the panel, in JupyterLab and as a page of its own."""

import re
import urllib.request

import hyperspy.api as hs
import numpy as np
import psutil
import pytest

import eels_inpaint as ei

expect = pytest.importorskip("playwright.sync_api", reason="it needs Playwright").expect

import nbformat  # noqa: E402
from browsing import BROWSER, browsing, kernels_in, serving  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.skipif(BROWSER is None, reason="no Chromium on PATH")]

CELLS = [
    "import eels_inpaint as ei\n\npanel = ei.gui()",
    'print("handed over:", result is panel.result)',
    "%matplotlib widget\nresult_fit.map((400, 430)).plot()",
    "import time, numpy\ncube = result.data\ndef measure(at):\n    time.sleep(2)\n"
    "    return numpy.random.poisson(500 * cube[at[:, 1], at[:, 0]].clip(0))\n"
    "print('stopped early:', ei.acquire(measure, (100, 100), ratio=0.9, batch_size=150).sampling_ratio < "
    "0.8)",
]
LAB = [
    *("jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1", "--LabApp.news_url=None"),
    "--LabApp.extension_manager=readonly",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
]
SAMPLE = ei.data.sample(calculated=True)


def test_in_jupyterlab_from_a_file_to_the_notebook(tmp_path):
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    cells = list(map(nbformat.v4.new_code_cell, CELLS))
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "panel.ipynb")
    scan = ei.scans.uniform((100, 100), 0.2)
    scan.save(tmp_path / "path.csv")
    measured = SAMPLE.measure(scan=scan, flaws=ei.data.Flaws.typical())
    ei.save(SAMPLE.noisy._deepcopy_with_new_data(np.nan_to_num(measured.data)), tmp_path / "cell.hspy")

    with (
        serving(tmp_path, *LAB) as address,
        browsing(address.replace("/lab", "/lab/tree/panel.ipynb")) as user,
    ):
        page, panel = user.page, user.panel

        def run_cell(number):
            page.locator(".jp-CodeCell .cm-content").nth(number).click()
            page.keyboard.press("Control+Enter")

        def at(energy):
            return user.on_spectrum((energy - 200) / 499.5)

        expect(page.get_by_text("| Idle")).to_be_visible()
        run_cell(0)
        user.sees("Open a spectrum-image")
        panel.get_by_placeholder("A spectrum-image").fill("cell.hspy")
        panel.get_by_placeholder("The file that lists").fill("path.csv")
        user.press("Open", "Press Reconstruct")
        user.press("Reconstruct", "Reconstructing by GP")
        user.press("Cancel", "Cancelled")
        user.press("Reconstruct", "Corrected: drift, lag, current, energy shift, afterglow")
        assert user.fits_the_screen()

        user.canvas.evaluate("canvas => canvas.scrollIntoView({block: 'center'})")
        user.drag(at(402), at(440))  # the background is left to follow
        user.drag((0.465, 0.15), (0.49, 0.27))
        user.look("lab")
        panel.get_by_label("Export as").fill("cell_map")
        user.press("TIFF", "Saved cell_map.tif, cell_map_std.tif")
        user.press("PNG", "Saved cell_map.png")

        user.open_tab("Elements")
        others = panel.get_by_placeholder("Add others")
        others.fill("Ti, Mn")
        others.press("Enter")
        user.press("Map elements", "Mapped C, Ca, N, O, Ti, Mn.")
        expect(panel.get_by_label("Ti", exact=True)).to_be_checked()
        expect(others).to_have_value("")
        user.sees("not detected")
        user.open_tab("Materials")
        user.press("Unmix", "Unmixed into 4 materials")

        user.open_tab("Save")
        (tmp_path / "cell_reconstructed.hspy").write_text("an older file")
        user.press("Save", "cell_reconstructed.hspy exists")
        user.press("Overwrite", "Saved cell_reconstructed.hspy")
        user.press("Send to notebook", "The notebook now has result")
        user.open_tab("Python")
        expect(panel.locator("pre")).to_contain_text("fit = s.fit(method='GP')")
        code = panel.locator("pre").inner_text()
        run_cell(1)
        expect(page.get_by_text("handed over: True")).to_be_visible()
        run_cell(2)
        outputs = page.locator(".jp-CodeCell").nth(2).locator(".jp-OutputArea-child")
        expect(outputs.locator("canvas").last).to_be_visible()
        expect(page.get_by_text("| Idle")).to_be_visible()
        expect(outputs).to_have_count(1)
        run_cell(3)
        expect(page.get_by_text(re.compile("of the pixels, error"))).to_be_visible()
        page.get_by_role("button", name="Stop", exact=True).click()
        expect(page.get_by_text("stopped early: True")).to_be_visible()
        user.look("live")

    (call,) = [line for line in code.splitlines() if "fit.map" in line]
    window, background = np.array(re.findall(r"\(([\d.]+), ([\d.]+)\)", call), float)
    np.testing.assert_allclose(window, (402, 440), atol=2)
    assert 346 < background[0] < background[1] < 401
    nitrogen = ei.load_fit(tmp_path / "cell_fit.hspy").map(window, background=background)
    np.testing.assert_array_equal(hs.load(tmp_path / "cell_map.tif").data, nitrogen.value.data)
    assert np.corrcoef(nitrogen.value.data.ravel(), SAMPLE.percent["N"].data.ravel())[0, 1] > 0.8
    assert ei.metrics.nmse(SAMPLE.truth, hs.load(tmp_path / "cell_reconstructed.hspy")) < 3e-5
    assert hs.load(tmp_path / "cell_reconstructed_abundances.hspy").data.shape == (4, 100, 100)


def test_the_command_goes_from_a_full_scan_to_an_elements_map_by_mouse(tmp_path):
    shape = (24, 30)
    small = ei.data.sample(shape, 250, calculated=True)
    ei.save(small.noisy, tmp_path / "data" / "full.hspy")
    ei.save(small.haadf, tmp_path / "data" / "haadf.hspy")
    ei.save(small.noisy.inav[:20], tmp_path / "data" / "other.hspy")
    # Neither the server nor the kernel may obey a file that lies among the data.
    (tmp_path / "voila.json").write_text('{"Voila": {"token": ""}}')
    for module in ("voila", "ipympl"):
        (tmp_path / f"{module}.py").write_text("open('obeyed', 'w').close()")

    with serving(tmp_path, "eels_inpaint", "gui", "--no-browser") as address, browsing(address) as user:
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert "/login" in without_proxy.open(address.split("?")[0]).url

        user.sees("Open a spectrum-image")
        (reloaded,) = kernels_in(tmp_path)
        user.page.reload()

        def browse(number, name):
            user.panel.get_by_role("button", name="Browse…").nth(number).click()
            user.pick(name)

        user.pick("data/")
        user.pick("full.hspy")
        user.counts_figures(0)
        browse(3, "haadf.hspy")
        user.panel.get_by_role("combobox").first.select_option(label="Share to keep")
        user.panel.get_by_role("combobox").nth(1).select_option(label="50% of the pixels")
        user.press("Open", "Press Reconstruct")
        user.press("Reconstruct", "The guide was")
        assert user.fits_the_screen()
        user.counts_figures(1)
        user.drag(*[user.on_spectrum((536 - 200) / 498)] * 2)
        user.look("panel")
        user.press("TIFF", "Saved full_5")
        assert user.sees_without_scrolling("TIFF", "Saved full_5")

        user.open_tab("Elements")
        user.counts_figures(0)
        with user.expecting_another_figure():
            user.press("Map elements", "systematic")
        assert user.sees_without_scrolling("systematic")
        # In a low window the canvas hangs over the edge, which is when a press used to scroll the page.
        with user.expecting_another_figure():
            user.page.set_viewport_size({"width": 1366, "height": 450})
        user.drag_on_map(1, shape, (4, 2), (11, 7))
        user.sees("the 48 pixels that are marked")
        expected = np.zeros(shape, bool)
        expected[2:8, 4:12] = True
        np.testing.assert_array_equal(user.marked_pixels(), expected)
        user.page.set_viewport_size({"width": 1366, "height": 768})
        with user.expecting_another_figure():
            user.open_tab("Elements")
        user.press("TIFF", "Saved full_elements_C.tif")
        user.look("elements")
        for view in ("Overlay", "Model"):
            with user.expecting_another_figure():
                user.press(view)
        user.panel.get_by_label("O", exact=True).click()
        user.sees("Out of date")
        expect(user.panel.get_by_role("button", name="TIFF")).to_be_disabled()

        with user.expecting_another_figure():
            user.open_tab("Bonding")
        user.press("Add the marked region", "Its number")
        user.drag_on_map(1, shape, (27, 21), (22, 18))
        user.press("Add the marked region")
        with user.expecting_another_figure():
            user.press("Fit references", "Shares in the 24 pixels")
        with user.expecting_another_figure():
            user.open_tab("Instrument")

        user.open_tab("Elements")
        user.press("Files")
        browse(0, "other.hspy")
        expect(user.panel.get_by_placeholder("a full HAADF")).to_have_value("")
        user.press("Open", "20 × 24 pixels")
        user.counts_figures(0)
        expect(user.panel.locator("table:visible")).to_have_count(0)
        user.page.set_viewport_size({"width": 1920, "height": 1080})
        with user.expecting_another_figure():
            user.open_tab("Maps and spectra")
        assert user.fits_the_screen()

        # The page says when it is cut off, goes on when it is back, and says when its kernel has ended.
        banner = user.page.get_by_role("alert")
        user.page.context.set_offline(True)
        expect(banner).to_contain_text("Cannot reach")
        user.page.context.set_offline(False)
        expect(banner).to_be_hidden()
        assert "other.hspy" in user.read_code()
        assert not psutil.wait_procs([reloaded], timeout=60)[1]
        (kernel,) = kernels_in(tmp_path)
        kernel.kill()
        expect(banner).to_contain_text("This session has ended")

    assert not (tmp_path / "obeyed").exists()
    for name in (*tmp_path.glob("full_5*[0-9].tif"), "full_elements_O_percent.tif"):
        assert np.corrcoef(hs.load(tmp_path / name).data.ravel(), small.percent["O"].data.ravel())[0, 1] > 0.7
