"""Give freed memory back to the system."""

import ctypes
import sys
from contextlib import suppress

_LARGE_JOB = 2_000_000  # values; a smaller job frees some megabytes at most, which are not worth the time


def trim_heap(values: int) -> None:
    """Release the freed part of the heap, between two steps of a job on so many values.

    glibc keeps the small arrays that one step has freed, and the large ones of the next come on top of them.
    """
    if values > _LARGE_JOB and sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
