"""Whether figures are made for a screen."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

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


def write_png(figure: Any, target: Any, **options: Any) -> None:
    """It fixes the figure's layout, for which `savefig` would draw everything twice."""
    if hasattr(figure, "get_layout_engine") and (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(target, format="png", **options)
