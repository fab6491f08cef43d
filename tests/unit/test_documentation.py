"""The manual covers the public API, its links lead somewhere, and the notebooks can be read unrun."""

import json
import re
from pathlib import Path

import pytest
from exspy.signals import EELSSpectrum
from released import record

import eels_inpaint as ei
from eels_inpaint._reconstruction.solvers.methods import METHODS, options_of

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = (ei, ei.data, ei.metrics, ei.microscope, ei.plotting, ei.scans, ei.unmixing)
    classes = (
        ei.PartialEELSSpectrum,
        ei.scans.Scan,
        ei.Fit,
        *(getattr(ei, name) for name in ei.results.__all__),
        ei.data.Sample,
    )
    names = [name for module in modules for name in module.__all__]
    names += [
        name
        for kind in classes
        for name in record.members(kind)
        if not name.startswith("_") and not hasattr(EELSSpectrum, name)
    ]
    names += [option.name for method in METHODS.values() for option in options_of(method)]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings], name


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_carries_its_outputs_and_stays_small(path):
    outputs = [own for cell in json.loads(path.read_bytes())["cells"] for own in cell.get("outputs", [])]
    assert outputs
    assert not re.search(r"%\|.*\|", "".join("".join(own.get("text", "")) for own in outputs)), (
        "a progress bar"
    )
    assert path.stat().st_size < 400_000
