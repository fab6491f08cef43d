"""The manual covers the public API, its links lead somewhere, and the notebooks can be read unrun."""

import inspect
import json
import operator
import re
from functools import cached_property
from pathlib import Path
from types import ModuleType

import pytest
from exspy.signals import EELSSpectrum
from released import record

import eels_inpaint as ei
from eels_inpaint._reconstruction.solvers.methods import METHODS, options_of

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def is_documented(name):
    """Whether the reference has words for it: a docstring of its own, or a mention in that of its class."""
    path, _, member = name.rpartition(".")
    owner = operator.attrgetter(path)(ei) if path else ei
    if member == "__init__" or ("PartialEELS" in path and hasattr(EELSSpectrum, member)):
        return True  # the class's docstring covers the first, and HyperSpy's manual the second
    value = getattr(owner, member, None)
    can_have_a_docstring = callable(value) or isinstance(value, property | cached_property | ModuleType)
    if can_have_a_docstring and inspect.getdoc(value):
        return True
    return bool(re.search(rf"\b{member}\b", inspect.getdoc(owner)))


def test_the_reference_has_words_for_all_that_is_public():
    assert [name for name in record.public_names() if not is_documented(name)] == []


def test_the_manual_lists_the_options_of_every_method():
    text = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    names = {option.name for method in METHODS.values() for option in options_of(method)}
    assert {name for name in names if f"`{name}`" not in text} == set()


def read_cells(notebook):
    return json.loads(notebook.read_bytes())["cells"]


def read_prose(page):
    """The text of a page, or that of a notebook's Markdown cells."""
    if page.suffix == ".md":
        return page.read_text(encoding="utf-8")
    return "\n".join("".join(cell["source"]) for cell in read_cells(page) if cell["cell_type"] == "markdown")


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", read_prose(page)):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", read_prose(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings], name


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_carries_its_outputs_and_stays_small(path):
    outputs = [own for cell in read_cells(path) for own in cell.get("outputs", [])]
    assert outputs
    assert not re.search(r"%\|.*\|", "".join("".join(own.get("text", "")) for own in outputs)), (
        "a progress bar"
    )
    assert path.stat().st_size < 400_000


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_a_tutorial_with_one_title(path):
    assert f"(../notebooks/{path.name})" in read_prose(ROOT / "docs/tutorials.md")
    assert len(re.findall(r"^# ", read_prose(path), re.MULTILINE)) == 1


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_holds_no_path_of_the_machine_that_ran_it(path):
    absolute_path = r"""[\s"'(](/(tmp|home|root|usr|var|Users)/|[A-Z]:\\\\)|site-packages"""
    assert not re.search(absolute_path, path.read_text(encoding="utf-8"))
