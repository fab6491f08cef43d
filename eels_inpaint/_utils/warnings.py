"""The package's warning classes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Self


class Caution(str):
    """A warning's text, which keeps its cause apart from the remedy, since that is written for Python."""

    cause: str
    option: str  # the keyword or the call that the remedy names; empty if there is none

    def __new__(cls, cause: str, remedy: str = "", option: str = "") -> Self:
        text = super().__new__(cls, f"{cause} {remedy}" if remedy else cause)
        text.cause, text.option = str(cause), option if remedy else ""
        return text

    @classmethod
    def of(cls, text: str) -> "Caution":
        return text if isinstance(text, Caution) else cls(text)


class SamplingWarning(UserWarning):
    """The measured pixels were inferred from the data, or differ from those given."""


class ReconstructionWarning(UserWarning):
    """A result needs a second look before it is trusted."""


class ConvergenceWarning(ReconstructionWarning):
    """A solver reached `max_iter` before `tol`."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather this thread's warnings instead of showing them. `catch_warnings` is not safe with threads.

    They are not given, so no `recording` about this context keeps them either.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    recorders = _recorded.set(())
    try:
        yield messages
    finally:
        _recorded.reset(recorders)
        _collected.reset(token)


_recorded: ContextVar[tuple[list[str], ...]] = ContextVar("recorded", default=())


@contextmanager
def recording() -> Iterator[list[str]]:
    """Keep a copy of this thread's warnings, which are still given."""
    messages: list[str] = []
    token = _recorded.set((*_recorded.get(), messages))
    try:
        yield messages
    finally:
        _recorded.reset(token)


def warn(message: str, category: type[Warning], *, remedy: str = "", option: str = "") -> None:
    """Warn at the user's line, however deep in the package the cause lies."""
    message = Caution(message, remedy, option) if remedy else message
    for copy in _recorded.get():
        copy += [message] * (message not in copy)
    if (messages := _collected.get()) is not None:
        messages += [message] * (message not in messages)
        return
    package, frame, level = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), category, stacklevel=level)
