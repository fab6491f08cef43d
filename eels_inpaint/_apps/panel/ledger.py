"""Each result of the panel, beside the fields that made it and the Python that did.

A step turns some of the panel's fields into lines of `Code`. Those lines are both run and shown, so the text
under "Python" cannot differ from what was done. No text is ever evaluated.

Whether a result is up to date is never stored. It is whether the fields that made it equal the fields as they
are now. A slow step has a button, and its result stays, marked as out of date, until that is pressed again.
A quick step has none, and is run again whenever its result is needed.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._utils.warnings import collecting

Variables = Mapping[str, Any]


class Code:
    """A Python expression. `variable("fit").map((1, 2))` prints as that text, and `run` makes that call."""

    def __init__(self, text: str, evaluate: Callable[[Variables], Any]) -> None:
        self._text = text
        self._evaluate = evaluate

    def __repr__(self) -> str:
        return self._text

    def __getattr__(self, name: str) -> "Code":
        if name.startswith("_"):  # so the panel can make only public calls
            raise AttributeError(name)
        return Code(f"{self}.{name}", lambda variables: getattr(self._evaluate(variables), name))

    def __getitem__(self, key: int | slice) -> "Code":
        ends = (key.start, key.stop) if isinstance(key, slice) else (key,)
        text = ":".join("" if end is None else repr(end) for end in ends)
        return Code(f"{self}[{text}]", lambda variables: self._evaluate(variables)[key])

    def __call__(self, *arguments: Any, **keywords: Any) -> "Code":
        """A call, without the keywords that are None."""
        arguments = _without_numpy(arguments)
        keywords = {name: _without_numpy(value) for name, value in keywords.items() if value is not None}
        texts = [*map(repr, arguments), *(f"{name}={value!r}" for name, value in keywords.items())]

        def evaluate(variables: Variables) -> Any:
            return self._evaluate(variables)(*run(arguments, variables), **run(keywords, variables))

        return Code(f"{self}({', '.join(texts)})", evaluate)


def variable(name: str) -> Code:
    return Code(name, lambda variables: variables[name])


def run(code: Any, variables: Variables) -> Any:
    """Evaluate a `Code`, or each one within lists, tuples and dictionaries."""
    return _map_nested(code, lambda item: item._evaluate(variables) if isinstance(item, Code) else item)


def _without_numpy(value: Any) -> Any:
    """Turn NumPy's numbers into Python's, which print as 1.5 and not as np.float64(1.5)."""
    return _map_nested(value, lambda item: item.item() if isinstance(item, np.generic) else item)


def _map_nested(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _map_nested(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_map_nested(item, change) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return change(value)


#: Assignments, by the name of the variable that each sets.
Lines = dict[str, Code]


class Step(NamedTuple):
    """One thing that the panel can compute."""

    #: Writes the step's lines. Each parameter names an attribute of the panel, and the step sees no others.
    #: Keyword-only parameters are not fields: the action that runs the step gives them.
    write: Callable[..., Lines]
    uses: tuple[str, ...] = ()  # the steps whose variables it needs
    button: str = ""  # the label of the button that runs it; empty for a quick step

    def read_inputs(self, fields: Any) -> dict[str, Any]:
        """Copy the present values of the step's fields."""
        parameters = inspect.signature(self.write).parameters.values()
        names = [parameter.name for parameter in parameters if parameter.kind is not parameter.KEYWORD_ONLY]
        return {name: copy.deepcopy(getattr(fields, name)) for name in names}


@dataclass(eq=False)
class CachedResult:
    """One run of a step."""

    step: Step
    inputs: dict[str, Any]
    used: list["CachedResult"]
    variables: dict[str, Any]  # those that it set, and those of the results that it used
    text: str
    warnings: list[str]


class Ledger:
    """The latest result of each step. In `steps`, each step must come after those that it uses."""

    def __init__(self, steps: dict[str, Step], fields: Any, modules: dict[str, Any], lock: Any) -> None:
        self._steps = steps
        self._fields = fields
        self._modules = modules
        self._lock = lock
        self._results: dict[str, CachedResult] = {}

    def attempt(
        self, name: str, step: Step | None = None, given: Variables | None = None, **extras: Any
    ) -> CachedResult:
        """Run a step, and keep nothing yet. `given` are variables of the user's, such as their signal."""
        step = step or self._steps[name]
        used = [self.get(earlier) for earlier in step.uses]
        inputs = step.read_inputs(self._fields)
        variables = dict(self._modules)
        for earlier_result in used:
            variables |= earlier_result.variables
        variables |= given or {}
        with collecting() as warnings:
            lines = step.write(**inputs, **extras)
            for target, code in lines.items():
                variables[target] = run(code, variables)
        text = "\n".join(f"{target} = {code}" for target, code in lines.items())
        return CachedResult(step, inputs, used, variables, text, warnings)

    def keep(self, name: str, result: CachedResult) -> CachedResult:
        """Store a result, and drop whatever was made from the one that it replaces."""
        with self._lock:
            kept: dict[str, CachedResult] = {}
            for other in self._steps:
                candidate = result if other == name else self._results.get(other)
                if candidate is not None and all(earlier in kept.values() for earlier in candidate.used):
                    kept[other] = candidate
            self._results = kept
        return result

    def make(self, name: str, **extras: Any) -> CachedResult:
        return self.keep(name, self.attempt(name, **extras))

    def held(self, name: str) -> CachedResult | None:
        """Return what a button made last, or a quick result if it is up to date. Nothing is computed."""
        result = self._results.get(name)
        if result is None or result.step.button:
            return result
        if any(self.held(earlier) is None for earlier in result.step.uses):
            return None
        return result if result.inputs == result.step.read_inputs(self._fields) else None

    def get(self, name: str) -> CachedResult:
        """Return what a button made last, or a quick result for the fields as they are now."""
        result = self.held(name)
        if result is not None:
            return result
        if self._steps[name].button:
            raise ValueError(f"There is no result yet. Press {self._steps[name].button} first.")
        return self.make(name)

    def value(self, name: str, variable_name: str) -> Any:
        """Return one variable of a held result, or None."""
        result = self.held(name)
        return None if result is None else result.variables.get(variable_name)

    def first_out_of_date(self, name: str) -> str:
        """Name the first slow step on the way to a result whose fields have changed. Empty if none has."""
        result = self._results.get(name)
        step = self._steps[name] if result is None else result.step
        for earlier in step.uses:
            if changed := self.first_out_of_date(earlier):
                return changed
        if result is not None and step.button and result.inputs != step.read_inputs(self._fields):
            return name
        return ""
