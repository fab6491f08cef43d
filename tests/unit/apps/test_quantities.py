"""The table of quantities agrees with the public calls that it names."""

from unittest import mock

import pytest

import eels_inpaint as ei
from eels_inpaint._apps.quantities import QUANTITIES


@pytest.mark.parametrize("quantity", QUANTITIES.values(), ids=list(QUANTITIES))
def test_an_entry_fits_the_signature_of_its_method(quantity):
    values = {each.name: True for each in quantity.inputs}
    fit, region = (mock.create_autospec(kind, instance=True) for kind in (ei.Fit, ei.Region))
    quantity.call(fit, values, **({"along": None} if quantity.has_profile else {}))
    (call,) = getattr(fit, quantity.method).call_args_list
    assert len(call.args) + len(call.kwargs) == len(values) + quantity.has_profile
    if quantity.region_method:
        quantity.call_on_region(region, values)


def test_the_stem_of_a_file_holds_the_windows():
    values = {"window": (283.0, 291.5), "over": (291.5, 305.0), "background": (230, 275)}
    assert QUANTITIES["ratio"].file_stem(values) == "283to291.5-over-291.5to305"
