"""Spread work that releases the GIL over the cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Each thread holds a block and a Gram matrix, so memory sets the ceiling.
MAX_THREADS = 8


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    # Dask's count allows for a container's quota.
    return min(cores, CPU_COUNT, MAX_THREADS, int(asked) if asked.isdecimal() and int(asked) else cores)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_limiting = threading.Lock()
_own = threading.local()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """For small products, where idle BLAS threads would spin on the cores that we use."""
    # The limit is one for the process, and threadpoolctl wants it lifted by the thread that set it.
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas") as limiter:
            _own.blas_threads = limiter.get_original_num_threads()["blas"]
            yield
    finally:
        _own.blas_threads = None
        _limiting.release()


def all_blas_threads() -> Any:
    """A context for one large factorisation, inside `single_threaded_blas`."""
    count = getattr(_own, "blas_threads", None)
    return _controller().limit(limits=count, user_api="blas") if count else nullcontext()


def _mark_worker() -> None:
    _own.is_worker = True


def thread_map(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Results in order, with only a few of them alive at once. Inside another such map, it is serial."""
    threads = thread_count()
    if threads == 1 or len(items) <= 1 or getattr(_own, "is_worker", False):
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
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
