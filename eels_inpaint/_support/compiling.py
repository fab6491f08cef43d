"""Compile with numba, using its cache where that works and doing without where it does not."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.misc.appdirs import AppDirs

from .atomic import require_writable

_CONFIG: Any = numba.config


@cache
def _cache_folder() -> str | None:
    """The first that takes a file. numba's own test, by `tempfile`, hangs where a Windows ACL denies it."""
    beside = Path(__file__).parent / "__pycache__"
    for folder in filter(None, (_CONFIG.CACHE_DIR, beside, AppDirs("numba", False).user_cache_dir)):
        try:
            require_writable(Path(folder))
        except OSError:
            continue
        return str(folder)
    return None


def _or_none(step: Callable[..., Any]) -> Callable[..., Any]:
    def attempt(*arguments: Any) -> Any:
        try:
            return step(*arguments)
        except Exception:  # a full disk, or a file that one left half written
            return None

    return attempt


def compiled(function: Any) -> Any:
    dispatcher: Any = numba.njit(function, nogil=True, fastmath=True, error_model="numpy")
    if (folder := _cache_folder()) is None or _CONFIG.DISABLE_JIT:
        return dispatcher
    before, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, folder
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # no source file, as in a frozen application
        return dispatcher
    finally:
        _CONFIG.CACHE_DIR = before
    for name in ("load_overload", "save_overload"):
        setattr(dispatcher._cache, name, _or_none(getattr(dispatcher._cache, name)))
    return dispatcher
