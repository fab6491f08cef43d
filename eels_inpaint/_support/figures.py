"""Whether figures are made for a screen."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_offscreen = ContextVar("offscreen", default=False)


@contextmanager
def offscreen() -> Iterator[None]:
    """Make figures that pyplot never sees: they need no screen, and are safe in a thread."""
    token = _offscreen.set(True)
    try:
        yield
    finally:
        _offscreen.reset(token)


def is_offscreen() -> bool:
    return _offscreen.get()
