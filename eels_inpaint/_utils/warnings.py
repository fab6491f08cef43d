"""The package's warnings: their classes, and how they are given, held back and recorded."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self


class Caution(str):
    """A warning's text, which keeps its cause apart from the remedy, since that is written for Python."""

    cause: str
    option: str  # the keyword or the call that the remedy names; empty if there is none

    def __new__(cls, cause: str, remedy: str = "", option: str = "") -> Self:
        text = super().__new__(cls, f"{cause} {remedy}" if remedy else cause)
        text.cause = str(cause)
        text.option = option if remedy else ""
        return text

    @classmethod
    def of(cls, text: str) -> "Caution":
        """Return any warning's text as a `Caution`. Plain text is a cause without a remedy."""
        return text if isinstance(text, Caution) else cls(text)


class SamplingWarning(UserWarning):
    """The data that were used are not simply those that were given.

    For example, the measured pixels were inferred from the data, the frames of a stack were merged, or bad
    frames were left out. Check that this is what you meant.
    """


class ReconstructionWarning(UserWarning):
    """A result needs a second look before it is trusted.

    The message gives the reason, and usually a remedy. `Fit.warnings` keeps those that a fit gave.
    """


class ConvergenceWarning(ReconstructionWarning):
    """An iterative solver stopped before it had converged. It is a kind of `ReconstructionWarning`.

    For 3S, S2N and CLS, raise ``max_iter``. For SISAL and SUNSAL, try fewer endmembers.
    """


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather this thread's warnings instead of showing them. `catch_warnings` is not safe with threads.

    Since they are not given, a `recording` that encloses this context does not keep them either.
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
    """Keep a copy of this thread's warnings, which are still given, but each only once."""
    messages: list[str] = []
    token = _recorded.set((*_recorded.get(), messages))
    try:
        yield messages
    finally:
        _recorded.reset(token)


def warn(message: str, category: type[Warning], *, remedy: str = "", option: str = "") -> None:
    """Warn at the user's line, however deep in the package the cause lies.

    `remedy` is advice in Python's terms, and `option` is the keyword or the call that it names.
    """
    if remedy:
        message = Caution(message, remedy, option)
    records = _recorded.get()
    if records and message in records[-1]:
        return  # one result gives each warning once, however many of its parts have the cause
    for record in records:
        if message not in record:
            record.append(message)
    collected = _collected.get()
    if collected is None:
        warnings.warn(str(message), category, stacklevel=_count_frames_to_user())
    elif message not in collected:
        collected.append(message)


#: Our own code, and the libraries through which one of our functions calls another.
_NOT_THE_USER = ("eels_inpaint", "contextlib", "functools", "hyperspy", "exspy", "dask")


def _count_frames_to_user() -> int:
    """Return the `stacklevel`, for the caller of this function, of the nearest line of the user's code."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame = frame.f_back
        level += 1
    return level
