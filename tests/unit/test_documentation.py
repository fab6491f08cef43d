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
