"""Compile with numba, using its cache where that works and doing without where it does not."""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.misc.appdirs import AppDirs

from .atomic import require_writable

_CONFIG: Any = numba.config
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}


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


@cache
def _announce() -> None:
    print("eels_inpaint: compiling its solver for this machine, which takes a few seconds.", file=sys.stderr)


def _announced(step: Callable[..., Any]) -> Callable[..., Any]:
    def compile_aloud(*arguments: Any) -> Any:
        _announce()
        return step(*arguments)

    return compile_aloud


def compiled_part(function: Any) -> Any:
    """For a function that only compiled ones call. It goes into their cache."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(function, **options)


def compiled(function: Any) -> Any:
    dispatcher: Any = numba.njit(function, **_OPTIONS)
    if not _CONFIG.DISABLE_JIT:
        dispatcher._compiler.compile = _announced(dispatcher._compiler.compile)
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
