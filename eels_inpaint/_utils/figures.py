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
    """It fixes the figure's layout, for which `savefig` would draw everything twice."""
    if hasattr(figure, "get_layout_engine") and (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(target, format=kind, **options)


def png(figure: Any, dpi: float, compression: int = 1) -> bytes:
    write_picture(figure, buffer := io.BytesIO(), dpi=dpi, pil_kwargs={"compress_level": compression})
    return buffer.getvalue()
