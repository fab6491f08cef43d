"""The table of quantities agrees with the public calls that it names."""

import inspect

import pytest

import eels_inpaint as ei
from eels_inpaint._apps.quantities import QUANTITIES


@pytest.mark.parametrize("quantity", QUANTITIES.values(), ids=list(QUANTITIES))
def test_an_entry_fits_the_signature_of_its_method(quantity):
    keywords = {each.keyword or each.name: None for each in quantity.takes}
    signature = inspect.signature(getattr(ei.Fit, quantity.method))
    signature.bind("fit", *quantity.needs, **keywords)
    assert ("along" in signature.parameters) == quantity.has_profile


def test_the_stem_of_a_file_holds_the_windows():
    values = {"window": (283.0, 291.5), "over": (291.5, 305.0), "background": (230, 275)}
    assert QUANTITIES["ratio"].file_stem(values) == "283to291.5-over-291.5to305"
