"""Spread work that releases the GIL over the cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Each thread holds a block and a Gram matrix, so memory sets the ceiling.
MAX_THREADS = 8


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MAX_THREADS)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _blas_threads() -> int:
    """The user's own setting, read before we first change it."""
    return max(
        (library["num_threads"] for library in _controller().select(user_api="blas").info()), default=1
    )


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """For small products, where idle BLAS threads would spin on the cores that we use."""
    _blas_threads()
    with _controller().limit(limits=1, user_api="blas"):
        yield


def all_blas_threads() -> Any:
    """A context for one large factorisation, inside `single_threaded_blas`."""
    return _controller().limit(limits=_blas_threads(), user_api="blas")


def thread_map(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Results in order, with only a few of them alive at once."""
    threads = thread_count()
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    with single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        pending = [pool.submit(function, item) for item in items[:threads]]
        for item in items[threads:]:
            pending.append(pool.submit(function, item))
            yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()


def slices(count: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
