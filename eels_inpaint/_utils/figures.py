"""Whether figures are made for a screen, and how they are written."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

VECTOR_SUFFIXES = (".pdf", ".svg")
PICTURE_SUFFIXES = (".png", *VECTOR_SUFFIXES)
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


def write_picture(figure: Any, target: Any, kind: str = "png", **options: Any) -> None:
    """Save a figure to a path or an open file. Its layout is frozen first, or it would be drawn twice."""
    engine = figure.get_layout_engine() if hasattr(figure, "get_layout_engine") else None
    if engine is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(target, format=kind, **options)


def png(figure: Any, dpi: float, compression: int = 1) -> bytes:
    """Return a figure as PNG. The compression runs from 1, the quickest, to 9, the smallest."""
    buffer = io.BytesIO()
    write_picture(figure, buffer, dpi=dpi, pil_kwargs={"compress_level": compression})
    return buffer.getvalue()
