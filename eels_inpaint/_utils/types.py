"""Names that every layer shares."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: Added to a divisor or a logarithm's argument that may be exactly zero. It changes no other value.
TINY = 1e-300

#: Called with the fraction of the work that is done, from 0 to 1. It cancels the work by raising.
Progress: TypeAlias = Callable[[float], None]


def no_progress(done: float) -> None:
    """Do nothing. This is the callback for callers that show no progress."""


def part_of(progress: Progress, start: float, stop: float) -> Progress:
    """Return the callback for a step that takes the span from `start` to `stop` of a larger job."""
    return lambda done: progress(start + (stop - start) * done)
