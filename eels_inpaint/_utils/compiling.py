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
_ours: list[Callable[..., None]] = []


def compiled_part(function: Any) -> Any:
    """For a function that only compiled ones call. It goes into their cache."""
    return numba.njit(function, **_OPTIONS)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    if _CONFIG.DISABLE_JIT:
        return function
    _ours.append(function)
    dispatchers, mending = [_cached(function) or compiled_part(function)], threading.Lock()

    @wraps(function)
    def call(*arguments: Any) -> None:
        # A cache fails while it is read or written, which is before any of the function runs.
        with suppress(Exception):
            return dispatchers[0](*arguments)
        with mending:
            try:
                mended = _cached(function)
                mended.recompile()  # empties its cache
                mended(*arguments)
            except Exception:  # a full disk
                (mended := compiled_part(function))(*arguments)
            dispatchers[0] = mended

    return call


def _cached(function: Callable[..., None]) -> Any:
    if (folder := _cache_folder()) is None:
        return None
    before, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, folder
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # no source file, as in a frozen application
        return None
    finally:
        _CONFIG.CACHE_DIR = before


@cache
def _cache_folder() -> str | None:
    """The first that takes a file. numba's own test, by `tempfile`, hangs where a Windows ACL denies it."""
    beside = Path(__file__).parent / "__pycache__"
    for folder in filter(None, (_CONFIG.CACHE_DIR, beside, platformdirs.user_cache_dir("numba", False))):
        with suppress(OSError):
            require_writable(Path(folder))
            return str(folder)
    return None


class _Announcer(event.Listener):
    done = False

    def on_start(self, event: Any) -> None:
        if not self.done and event.data["dispatcher"].py_func in _ours:
            self.done = True
            # A plain print would run on from the line of a progress bar.
            tqdm.write(
                "eels_inpaint: compiling its solver for this machine, once. That takes up to 15 s.",
                sys.stderr,
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
