"""`help()` of every public function gives its parameters and its result, and its examples run."""

import doctest
import inspect
import operator

import exspy
import hyperspy.api as hs
import pytest
from numpydoc.validate import validate
from released import record

import eels_inpaint as ei

# No docstring; unknown or misplaced sections; parameters that lack an entry, a type or words; no Returns.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR03", "PR04", "PR07", "RT01"}


def is_hyperspys(name):
    """We only wrap those, and their help is HyperSpy's."""
    owner, _, method = name.rpartition(".")
    return "PartialEELS" in owner and hasattr(exspy.signals.EELSSpectrum, method)


NAMES = [
    name
    for name, parameters in record.public_names().items()
    if parameters is not None and not name.endswith("__init__") and not is_hyperspys(name)
]
EXAMPLES = [name for name in NAMES if ">>>" in (inspect.getdoc(operator.attrgetter(name)(ei)) or "")]


def test_every_public_function_is_in_numpydoc_form():
    faults = {
        name: [error for error in validate(f"eels_inpaint.{name}")["errors"] if error[0] in CHECKS]
        for name in NAMES
    }
    assert {name: errors for name, errors in faults.items() if errors} == {}


@pytest.mark.slow
def test_the_main_calls_have_examples_that_run():
    assert {"fit", "reconstruct", "unmix", "Fit.map", "Fit.elements", "Fit.region"} <= set(EXAMPLES)
    for name in EXAMPLES:
        text = inspect.getdoc(operator.attrgetter(name)(ei))
        example = doctest.DocTestParser().get_doctest(text, {"ei": ei, "hs": hs}, name, None, 0)
        assert doctest.DocTestRunner().run(example).failed == 0, name


def test_options_are_checked_before_any_data_are_read():
    with pytest.raises(TypeError, match="ration"):
        ei.fit(hs.signals.Signal1D([1, 2, 3]), ration=0.5)


def test_reconstruct_takes_paths_and_lists(sample, tmp_path):
    sample.noisy.save(path := tmp_path / "map.hspy")
    one, (first, second) = ei.reconstruct(path, "nearest"), ei.reconstruct([path, sample.noisy], "nearest")
    assert (one.data == sample.noisy.data).all()
    assert first.data.shape == second.data.shape == one.data.shape
