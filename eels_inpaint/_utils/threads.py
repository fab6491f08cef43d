"""Spread work that releases the GIL over the cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Each thread holds a block and a Gram matrix, so memory sets the ceiling.
MAX_THREADS = 8


def thread_count() -> int:
    """Return how many threads to use, within the limits of the system and of OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        cores = min(cores, int(asked))
    return min(cores, CPU_COUNT, MAX_THREADS)  # Dask's count allows for a container's quota


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_limiting = threading.Lock()
_this_thread = threading.local()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. In small products, its idle threads would spin on the cores that we use."""
    # The limit is one for the process, and threadpoolctl wants it lifted by the thread that set it.
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas") as limiter:
            _this_thread.blas_threads = limiter.get_original_num_threads()["blas"]
            yield
    finally:
        _this_thread.blas_threads = None
        _limiting.release()


def all_blas_threads() -> AbstractContextManager[object]:
    """Return a context that lifts `single_threaded_blas` again, for one large factorisation."""
    count = getattr(_this_thread, "blas_threads", None)
    return _controller().limit(limits=count, user_api="blas") if count else nullcontext()


def _mark_worker() -> None:
    _this_thread.is_worker = True


def thread_map(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Yield the results in order, with only a few alive at once. Inside another such map, it is serial."""
    threads = thread_count()
    if threads == 1 or len(items) <= 1 or getattr(_this_thread, "is_worker", False):
        yield from map(function, items)
        return
    with single_threaded_blas(), ThreadPoolExecutor(threads, initializer=_mark_worker) as pool:
        pending = [pool.submit(function, item) for item in items[:threads]]
        for item in items[threads:]:
            pending.append(pool.submit(function, item))
            yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()


def slices(count: int, step: int) -> list[slice]:
    """Cut range(count) into slices of `step` items. The last may be shorter."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
