"""Each result of the panel, beside the inputs that made it and the Python that did.

Whether a result is current is never stored. It is whether its inputs equal the fields as they are now.
"""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._utils.warnings import collecting
from .code import Code, run

Lines = dict[str, Code]  # by the variable that each sets, or several with commas


class Step(NamedTuple):
    #: Its parameters name the panel's fields, and it sees no others. Keyword-only ones come from the action.
    write: Callable[..., Lines]
    uses: tuple[str, ...] = ()
    button: str = ""  # that makes it. Without one, it is quick, and is remade whenever it is needed

    def inputs(self, fields: Any) -> dict[str, Any]:
        parameters = inspect.signature(self.write).parameters.values()
        names = [parameter.name for parameter in parameters if parameter.kind is not parameter.KEYWORD_ONLY]
        return {name: copy.deepcopy(getattr(fields, name)) for name in names}


@dataclass(eq=False)
class CachedResult:
    step: Step
    inputs: dict[str, Any]
    used: list["CachedResult"]
    variables: dict[str, Any]  # those that it used too
    text: str
    warnings: list[str]


class Ledger:
    def __init__(self, steps: dict[str, Step], fields: Any, modules: dict[str, Any]) -> None:
        self._steps, self._fields, self._modules = steps, fields, modules
        self._made: dict[str, CachedResult] = {}

    def attempt(self, name: str, step: Step | None = None, given: Any = None, **more: Any) -> CachedResult:
        """Run a step, and keep nothing yet. `given` are the user's own variables."""
        step = step or self._steps[name]
        used, inputs = [self.get(source) for source in step.uses], step.inputs(self._fields)
        variables = self._modules | {key: value for made in used for key, value in made.variables.items()}
        variables |= given or {}
        with collecting() as warnings:
            lines = step.write(**inputs, **more)
            for target, code in lines.items():
                names, value = target.split(", "), run(code, variables)
                variables |= zip(names, value if len(names) > 1 else [value], strict=True)
        text = "\n".join(f"{target} = {code}" for target, code in lines.items())
        return CachedResult(step, inputs, used, variables, text, warnings)

    def keep(self, name: str, made: CachedResult) -> CachedResult:
        """Whatever was made from the earlier one goes."""
        kept: dict[str, CachedResult] = {}
        for other in self._steps:
            held = made if other == name else self._made.get(other)
            if held is not None and all(source in kept.values() for source in held.used):
                kept[other] = held
        self._made = kept
        return made

    def make(self, name: str, **more: Any) -> CachedResult:
        return self.keep(name, self.attempt(name, **more))

    def held(self, name: str) -> CachedResult | None:
        """What a button made last; or a quick result, if it is there and belongs to the fields."""
        made = self._made.get(name)
        if made is None or made.step.button:
            return made
        follows = all(self.held(source) is not None for source in made.step.uses)
        return made if follows and made.inputs == made.step.inputs(self._fields) else None

    def get(self, name: str) -> CachedResult:
        if (made := self.held(name)) is not None:
            return made
        if button := self._steps[name].button:
            raise ValueError(f"There is no result yet. Press {button} first.")
        return self.make(name)

    def out_of_date(self, name: str) -> str:
        """The first step on the way to this result whose fields have changed; empty if there is none."""
        made = self._made.get(name)
        step = self._steps[name] if made is None else made.step
        if earlier := next(filter(None, map(self.out_of_date, step.uses)), ""):
            return earlier
        return name if made and step.button and made.inputs != step.inputs(self._fields) else ""

    def value(self, name: str, variable: str) -> Any:
        return None if (made := self.held(name)) is None else made.variables.get(variable)
