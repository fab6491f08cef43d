"""Compile with numba. Its cache is used where that works, mended if it is damaged, and else done without."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import event
from tqdm import tqdm

from .atomic import require_writable

_CONFIG: Any = numba.config
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
_entry_points: list[Callable[..., None]] = []


def compiled_part(function: Any) -> Any:
    """Compile a function without a cache. One that only compiled functions call goes into their caches."""
    return numba.njit(function, **_OPTIONS)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a function that Python calls, and that writes its results into its arguments."""
    if _CONFIG.DISABLE_JIT:
        return function
    _entry_points.append(function)
    dispatcher = _compile_with_cache(function) or compiled_part(function)
    mending = threading.Lock()

    @wraps(function)
    def call(*arguments: Any) -> None:
        nonlocal dispatcher
        # A cache fails while it is read or written, before any of the function runs. So a second try is safe.
        with suppress(Exception):
            return dispatcher(*arguments)
        with mending:
            try:
                mended = _compile_with_cache(function)
                mended.recompile()  # empties its cache
                mended(*arguments)
            except Exception:  # as on a full disk
                mended = compiled_part(function)
                mended(*arguments)
            dispatcher = mended

    return call


def _compile_with_cache(function: Callable[..., None]) -> Any:
    """Return numba's dispatcher with a cache in our folder, or None if there can be no cache."""
    folder = _cache_folder()
    if folder is None:
        return None
    usual_folder = _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = folder
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # there is no source file, as in a frozen application
        return None
    finally:
        _CONFIG.CACHE_DIR = usual_folder


@cache
def _cache_folder() -> str | None:
    """Return the first folder that is writable. numba's own test hangs where a Windows ACL denies it."""
    beside = Path(__file__).parent / "__pycache__"
    for folder in filter(None, (_CONFIG.CACHE_DIR, beside, platformdirs.user_cache_dir("numba", False))):
        with suppress(OSError):
            require_writable(Path(folder))
            return str(folder)
    return None


class _Announcer(event.Listener):
    """Says once why the first fit on a machine is slow."""

    done = False

    def on_start(self, event: Any) -> None:
        if not self.done and event.data["dispatcher"].py_func in _entry_points:
            self.done = True
            # A plain print would run on from the line of a progress bar.
            tqdm.write(
                "eels_inpaint: compiling its solver for this machine, once. That takes up to 15 s.",
                sys.stderr,
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
