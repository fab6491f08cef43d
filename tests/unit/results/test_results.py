"""What calls return: it has a public name, prints for people, saves, and does no wrong arithmetic."""

import csv
import operator
import pickle

import hyperspy.api as hs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spectra import X, as_eels, bell, core_loss

import eels_inpaint as ei

ENERGIES = np.arange(230, 630, 2.0)
LINE_ENERGIES = np.arange(590, 680, 0.5)
WITH_LINES = 2000 * (1 + 20 * bell(LINE_ENERGIES, 642, 3) + 8 * bell(LINE_ENERGIES, 653, 3))


@pytest.fixture(scope="module")
def fit():
    return ei.fit(as_eels(core_loss(ENERGIES, {"C_K": 20 + 40 * X, "O_K": 60}), ENERGIES), ratio=0.5)


@pytest.fixture(scope="module")
def results(fit, damaged_fit):
    maps = fit.elements(["C", "O"])
    with_lines = ei.fit(as_eels(WITH_LINES, LINE_ENERGIES))
    made = [
        fit.spectrum(),
        fit.edges(),
        fit.edges()[0],
        fit.instrument,
        damaged_fit.damage,
        maps,
        maps.composition(),
        maps.composition()["C"],
        maps.profile(hs.roi.Line2DROI(1, 2, 18, 13)),
        found := fit.references({"left": X < 0.2, "right": X > 0.8}, (280, 600)),
        found.composition(),
        maps.composition().ratio("C", "O"),
        fit.region(),
        with_lines.peaks([642, 653], (635, 660), background=(595, 630)),
        with_lines.white_lines("Mn"),
        fit.region().intensity((280, 300)),
        phases := fit.phases(),
        phases[0],
        ei.unmix(fit, 2),
        ei.CrossValidation({"GP": 0.25}, {"GP": 0.01}, 0.1, False, 100),
        ei.DosePlan((0.2,), {"uniform": (0.5,)}, 0.125),
    ]
    return {type(result).__name__: result for result in made}


@pytest.mark.parametrize("name", ei.results.__all__)
def test_each_is_public_and_prints_and_saves(results, tmp_path, name):
    result = results[name]
    assert getattr(ei, name) is type(result)
    assert not any(word in str(result) for word in ("object at", "<Signal", "<EELS", "value="))
    suffix = ".hspy" if name in ("ElementMaps", "ReferenceMaps") else ".csv"
    ei.save(result, tmp_path / f"result{suffix}")
    assert list(tmp_path.glob(f"result*{suffix}"))


def test_a_table_holds_the_numbers(results, tmp_path):
    def saved(name):
        results[name].save(path := tmp_path / f"{name}.csv")
        return list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))[1:]

    carbon, oxygen = saved("Composition")
    assert (carbon[0], oxygen[0]) == ("C", "O")
    assert list(map(float, carbon[1:4])) == pytest.approx(list(results["Percent"]))
    assert [row[:2] for row in saved("Edges")] == [["C", "K"], ["O", "K"]]
    assert saved("DosePlan") == [["uniform", "0.2", "0.5"], ["full scan", "1", "0.125"]]
    assert saved("CrossValidation") == [["GP", "0.25", "0.01"]]
    assert len(saved("Instrument")) == 160


@given(number=st.floats(-9, 9).filter(lambda x: abs(x) > 0.01), kind=st.sampled_from([float, np.float64]))
def test_a_number_scales_or_shifts(number, kind):
    values, errors = np.array([[1.0, -2]]), np.array([[0.5, 0.25]])
    estimate, k = ei.Estimate(hs.signals.Signal2D(values), hs.signals.Signal2D(errors)), kind(number)
    for (value, std), expected in [
        (k * estimate, (k * values, abs(k) * errors)),
        (estimate / k, (values / k, errors / abs(k))),
        (k - estimate, (k - values, errors)),
        (estimate + k, (values + k, errors)),
    ]:
        np.testing.assert_allclose([value.data, std.data], expected)
    assert k * ei.Percent(10, 1, 2) == pytest.approx((10 * k, abs(k), 2 * abs(k)))
    assert (k * estimate._replace(std=None)).std is None


@pytest.mark.parametrize("combine", [operator.add, operator.sub, operator.mul, operator.truediv])
@pytest.mark.parametrize("name", ["Estimate", "Percent", "Value", "Measurement"])
def test_what_has_no_right_error_is_refused(results, name, combine):
    with pytest.raises(TypeError, match="errors may go together"):
        combine(results[name], results[name])


def test_they_stay_tuples():
    percent = ei.Percent(value=10, std=1, systematic=2)
    assert percent + ("C",) == (10, 1, 2, "C")  # noqa: RUF005
    assert pickle.loads(pickle.dumps(percent))._asdict() == {"value": 10, "std": 1, "systematic": 2}
