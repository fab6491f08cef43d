"""Compile with numba, using its cache where that works and doing without where it does not."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.misc.appdirs import AppDirs
from tqdm import tqdm

from .atomic import require_writable

_CONFIG: Any = numba.config
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAN: dict[str, Any] = _OPTIONS | {"no_rewrites": True, "_nrt": False}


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
    # A plain print would run on from the line of a progress bar.
    tqdm.write("eels_inpaint: compiling its solver for this machine, which takes a few seconds.", sys.stderr)


def _announced(step: Callable[..., Any], lean: bool) -> Callable[..., Any]:
    def compile_aloud(*arguments: Any) -> Any:
        _announce()
        # numba holds its lock meanwhile, so no other code is compiled with these settings.
        vectorise, level = _CONFIG.LOOP_VECTORIZE, _CONFIG.OPT
        if lean:
            _CONFIG.LOOP_VECTORIZE, _CONFIG.OPT = False, type(level)(min(level, 1))
        try:
            return step(*arguments)
        finally:
            _CONFIG.LOOP_VECTORIZE, _CONFIG.OPT = vectorise, level

    return compile_aloud


@contextmanager
def _without_collecting() -> Iterator[None]:
    """numba's many new objects would set off sweeps of the whole heap, which HyperSpy has made large."""
    with global_compiler_lock:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def compiled_part(function: Any) -> Any:
    """For a function that only lean ones call. It goes into their cache."""
    options: dict[str, Any] = _LEAN | {"no_cpython_wrapper": True}
    return numba.njit(function, **options)


def compiled_lean(function: Any) -> Any:
    """Quicker to compile, for what every first call waits for. It cannot allocate arrays."""
    return compiled(function, lean=True)


def compiled(function: Any, *, lean: bool = False) -> Any:
    dispatcher: Any = numba.njit(function, **(_LEAN if lean else _OPTIONS))
    if not _CONFIG.DISABLE_JIT:
        dispatcher._compiler.compile = _announced(dispatcher._compiler.compile, lean)
        dispatcher.compile = _without_collecting()(dispatcher.compile)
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
