"""One page about some fits, from Python and from the command."""

import base64
import csv
import io
from html.parser import HTMLParser

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import eels_inpaint as ei
from eels_inpaint._apps import methods
from eels_inpaint._apps.cli import commands, main
from eels_inpaint._apps.quantities import QUANTITIES, WINDOW, Input, Quantity

HOSTILE = "<script>alert('$x$')</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = [], "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f"{data}|"

    def pictures(self):
        data = [link.partition(",")[2] for link in self.links if link.startswith("data:")]
        return [Image.open(io.BytesIO(base64.b64decode(text))) for text in data]


@pytest.fixture(scope="module")
def small():
    return ei.data.sample((16, 20), 125, calculated=True)


@pytest.fixture(scope="module")
def fit(small):
    return small.measure(1).fit()


def test_a_report_stands_alone_and_keeps_text_as_text(fit, small, tmp_path):
    without = small.measure(0.5)
    del without.metadata.Acquisition_instrument
    maps = fit.elements(["C", "O"], beam_energy=80)
    page = Page(ei.report({HOSTILE: maps, "other": without.fit("linear")}, tmp_path / "day.html"))
    assert "script" not in page.tags
    assert page.text.count(HOSTILE) == 2
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert [picture.width > 400 for picture in page.pictures()] == [True] * 4
    assert str(maps.composition()["O"]) in page.text
    assert "to C K and O K, without plural scattering from a low-loss spectrum, for 80 keV" in page.text
    assert "which the metadata lack" in page.text


def test_a_report_refuses_what_it_cannot_take(fit, tmp_path):
    (tmp_path / "day.html").write_text("mine")
    with pytest.raises(FileExistsError):
        ei.report(fit, tmp_path / "day.html")
    with pytest.raises(ValueError, match=r"saved as \.html"):
        ei.report(fit, tmp_path / "day.pdf")
    with pytest.raises(TypeError, match="load_fit"):
        ei.report("fit.hspy", tmp_path / "other.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_methods_say_only_what_was_done(fit, small, damaged_fit):
    full = methods.describe_fit(fit)
    assert "all of 20 × 16 pixels" in full
    assert f"{fit.n_components} principal components above the noise, and denoised by Gaussian" in full
    assert not any(word in full for word in ("corrected", "completed", "dose", "guide", "interpolated"))
    sparse = methods.describe_fit(small.measure(0.5).fit("3S", n_components=2, bad_channels=[(300, 304)]))
    assert "50 % of" in sparse
    assert "2 principal components, and denoised and completed by the method 3S" in sparse
    assert "channels from 300 to 304 eV were interpolated" in sparse
    assert "no statistical errors" in sparse
    assert "stand at zero dose" in methods.describe_fit(damaged_fit)
    assert "stand at a dose of 200 e/Å²" in methods.describe_fit(damaged_fit.damage.at(200))


@pytest.mark.slow
def test_the_command_reports_on_all_in_its_folder_and_gives_columns_of_numbers(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("a.hspy")
    fit.save("b.hspy")
    (tmp_path / "broken.hspy").write_text("no data")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "report.html").write_text("mine")
    for files in ("a.hspy", "b.hspy broken.hspy", "a.hspy --no-html"):
        done = CliRunner().invoke(main, f"map {files} --elements C,N,O,Ti -o out".split())
    assert "skipped" in done.output
    assert (tmp_path / "out" / "report.html").read_text() == "mine"
    assert sorted(path.name for path in tmp_path.glob("out/*.html")) == ["report.html", "report_2.html"]
    page = Page(tmp_path / "out" / "report_2.html")
    assert [page.text.count(f"|{name}.hspy|") for name in ("a", "b", "broken")] == [2, 2, 2]
    np.testing.assert_array_equal(page.pictures()[0], Image.open("out/a_elements.png"))
    assert len(page.pictures()) == 4

    with open("out/summary_map.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    composition = fit.elements(["C", "N", "O", "Ti"]).composition()
    cells = [rows[1][f"N (at. %){part}"] for part in ("", " statistical error", " systematic error")]
    np.testing.assert_allclose(np.array(cells, float), composition["N"], 1e-5)
    assert float(rows[0]["Ti (at. %) detection limit"]) == pytest.approx(composition.not_detected["Ti"], 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
def test_the_command_maps_the_thickness(shared, tmp_path):
    source, low = shared / "lsmo_line.hspy", shared / "lsmo_line_low_loss.hspy"
    flags = ["--low-loss", str(low), "--thickness", "-m", "3S", "--format", "hspy", "-o", str(tmp_path)]
    assert CliRunner().invoke(main, ["map", str(source), *flags]).exit_code == 0
    found = hs.load(tmp_path / "lsmo_line_thickness.hspy").data
    np.testing.assert_allclose(found, ei.fit([source, low], "3S")[0].thickness().value.data, 1e-5)
    assert "log-ratio" in Page(tmp_path / "report.html").text


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
def test_references_in_another_order_are_fitted_again(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("m.hspy")
    for name, place in (("a", np.s_[:3, :3]), ("b", np.s_[7:10, 8:12])):
        region = np.zeros((16, 20), bool)
        region[place] = True
        ei.save(fit.spectrum(region, background=(220, 275)).value, f"{name}.msa")
    for names in ("ab", "ba"):
        given = " ".join(f"--reference {name}={name}.msa" for name in names)
        line = f"map m.hspy --window 280,420 --background 220,275 --format hspy -o out {given}"
        assert CliRunner().invoke(main, line.split()).exit_code == 0
        assert hs.load("out/m_280to420-references-share1.hspy").metadata.Map.name == f"{names[0]} share"


@pytest.mark.usefixtures("unpainted")
def test_a_method_that_the_report_does_not_know_goes_by_its_name(fit, monkeypatch):
    monkeypatch.setattr(ei.Fit, "method", "NEW")
    assert "denoised by the method NEW" in methods.describe_fit(fit)


class Halves:
    """A result of two maps, or for a region of two numbers, that follows the protocol."""

    def __init__(self, counts_in, window, split):
        self.parts = {"low": counts_in((window[0], split)), "high": counts_in((split, window[1]))}

    def _parts(self):
        return self.parts

    def _summary(self):
        return "Halves", [("halves", "two of them")]

    def plot(self):
        return self.parts["low"].plot()


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
def test_a_new_quantity_is_one_entry(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(ei.Fit, "halves", lambda self, *given: Halves(self.map, *given), raising=False)
    monkeypatch.setattr(
        ei.Region, "halves", lambda self, *given: Halves(self.intensity, *given), raising=False
    )
    entry = Quantity(
        name="halves",
        label="Halves of a window",
        unit="e",
        help="Map both halves.",
        flag="split_at",
        method="halves",
        needs=(WINDOW, Input("split_at", "number", "Split at", "")),
        takes=(),
        stem="{window}-halves",
        describe=lambda result: "The window was cut in two.",
        gives="Halves",
        region_method="halves",
    )
    monkeypatch.setitem(QUANTITIES, "halves", entry)
    monkeypatch.chdir(tmp_path)
    fit.save("a.hspy")
    command = commands.make_map_command()
    assert "needs --window" in CliRunner().invoke(command, "a.hspy --split-at 300 -o out").output
    done = CliRunner().invoke(command, "a.hspy --split-at 300 --window 280,340 --format hspy -o out")
    assert "halves: two of them" in done.output

    expected = fit.map((300, 340))
    np.testing.assert_allclose(hs.load("out/a_280to340-halves-high.hspy").data, expected.value.data, 1e-5)
    np.testing.assert_allclose(hs.load("out/a_280to340-halves-high-std.hspy").data, expected.std.data, 1e-5)
    text = Page(tmp_path / "out" / "report.html").text
    assert all(part in text for part in ("|Halves of a window|", "cut in two", "halves of a window low (e)"))
    assert str(fit.region().intensity((280, 300))).replace("± ", "±\xa0") in text

    halves = fit.halves((280, 340), 300)
    halves._fitted = fit._state
    assert "cut in two" in Page(ei.report(halves, "halves.html")).text
