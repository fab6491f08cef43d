"""The comparison behind `make reference` misses no kind of change, and lets rounding pass."""

import runpy
from pathlib import Path

import numpy as np
import pytest

compare = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "reference_results.py"))["compare"]

VALUES = np.array([1e-9, -2e-9, np.nan])
BEFORE = {"a/map": VALUES, "a/printed": np.array("3 components")}


def test_rounding_is_no_difference():
    assert compare(BEFORE, BEFORE | {"a/map": VALUES * (1 + 1e-7)}) == {}


@pytest.mark.parametrize(
    ("name", "result"),
    [
        ("a/map", VALUES * (1 + 1e-5)),
        ("a/map", np.nan_to_num(VALUES)),
        ("a/map", np.full(3, np.nan)),
        ("a/map", VALUES[None]),
        ("a/map", VALUES.astype(np.float32)),
        ("a/printed", np.array("4 components")),
        ("a/std", VALUES),
    ],
    ids=["values", "no NaN", "more NaN", "shape", "type", "text", "new or gone"],
)
def test_a_change_is_named(name, result):
    after = BEFORE | {name: result}
    assert list(compare(BEFORE, after)) == list(compare(after, BEFORE)) == [name]


def test_a_case_that_fails_in_both_versions_is_no_agreement():
    failed = {"a/failure": np.array("KeyError")}
    assert "KeyError" in compare(failed, failed)["a/failure"]
