"""Where a warning points, and how units are spelled."""

import inspect
from functools import cached_property, partial

import pytest

import eels_inpaint as ei
from eels_inpaint._utils.threads import single_threaded_blas
from eels_inpaint._utils.units import length_unit
from eels_inpaint._utils.warnings import warn


def test_a_warning_points_at_the_users_line_through_decorators():
    class Result:
        value = cached_property(single_threaded_blas()(partial(warn, category=ei.SamplingWarning)))

    with pytest.warns(ei.SamplingWarning) as caught:
        line = Result().value or inspect.currentframe().f_lineno
    assert (caught[0].filename, caught[0].lineno) == (__file__, line)


@pytest.mark.parametrize(("text", "unit"), [("Microns", "µm"), ("μm", "µm"), (" nm", "nm"), ("ms", None)])
def test_a_length_is_known_by_any_spelling_and_a_time_is_none(text, unit):
    assert length_unit(text) == unit
