"""A line of Python that is built once, and can then be both shown and run. No text is ever evaluated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Variables = Mapping[str, Any]


class Code:
    """`variable("fit").map((1, 2))` has that text, and makes that call."""

    def __init__(self, text: str, run: Callable[[Variables], Any]) -> None:
        self._text, self._run = text, run

    def __repr__(self) -> str:
        return self._text

    def __getattr__(self, name: str) -> "Code":
        if name.startswith("_"):
            raise AttributeError(name)
        return Code(f"{self}.{name}", lambda variables: getattr(self._run(variables), name))

    def __getitem__(self, key: int | slice) -> "Code":
        ends = (key.start, key.stop) if isinstance(key, slice) else (key,)
        text = ":".join("" if end is None else repr(end) for end in ends)
        return Code(f"{self}[{text}]", lambda variables: self._run(variables)[key])

    def __call__(self, *arguments: Any, **keywords: Any) -> "Code":
        """A keyword that is None is left out."""
        arguments = _plain(arguments)
        keywords = {name: _plain(value) for name, value in keywords.items() if value is not None}
        texts = [*map(repr, arguments), *(f"{name}={value!r}" for name, value in keywords.items())]
        return Code(
            f"{self}({', '.join(texts)})",
            lambda variables: self._run(variables)(*run(arguments, variables), **run(keywords, variables)),
        )


def variable(name: str) -> Code:
    return Code(name, lambda variables: variables[name])


def run(code: Any, variables: Variables) -> Any:
    return _each(code, lambda item: item._run(variables) if isinstance(item, Code) else item)


def _plain(value: Any) -> Any:
    """NumPy's numbers are spelled as calls."""
    return _each(value, lambda item: item.item() if isinstance(item, np.generic) else item)


def _each(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _each(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_each(item, change) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return change(value)
