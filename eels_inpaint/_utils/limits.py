"""Memory: the stated limits, which are checked before anything large is allocated, and giving it back."""

import ctypes
import math
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_LARGE_JOB = 2_000_000  # values; a smaller job frees some megabytes at most, which are not worth the time


def trim_heap(values: int) -> None:
    """Release the freed part of the heap, between two steps of a job on so many values.

    glibc keeps the small arrays that one step has freed, and the large ones of the next come on top of them.
    """
    if values > _LARGE_JOB and sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


# They lie well above what microscopes record. They turn a damaged header, or coordinates in the wrong unit,
# into a clear error before it can exhaust the memory. docs/limits.md lists them.
MAX_SIDE = 65_536
MAX_PIXELS = 4096 * 4096
MAX_VISITS = 2 * MAX_PIXELS
MAX_CHANNELS = 16_384
MAX_TEXT_BYTES = 64 * 2**20


def require_grid(shape: tuple[int, ...], what: str = "The grid") -> None:
    if max(shape, default=0) > MAX_SIDE or math.prod(shape) > MAX_PIXELS:
        raise ValueError(
            f"{what} has shape {shape}, past the limit of {MAX_PIXELS:,} pixels and {MAX_SIDE:,} a side. "
            "Check that coordinates are in pixels, or split the map into tiles."
        )


def require_entries(count: int, what: str) -> None:
    """Refuse a scan or a mask with more values than the x and y of the longest scan."""
    if count > 2 * MAX_VISITS:
        raise ValueError(
            f"{what} holds {count:,} values, past the limit of {MAX_VISITS:,} positions. Split the scan."
        )


def require_visits(count: int, what: str) -> None:
    """Refuse a list or a series of more spectra than a scan may have positions."""
    if count > MAX_VISITS:
        raise ValueError(
            f"{what} holds {count:,} spectra, past the limit of {MAX_VISITS:,} positions. Crop it, or take "
            "some of its frames at a time."
        )


def require_channels(count: int) -> None:
    if count > MAX_CHANNELS:
        raise ValueError(
            f"The spectra have {count} channels, past the limit of {MAX_CHANNELS}. Crop or rebin them."
        )


def available_memory() -> int:
    """Return the bytes that are free, within the limits of a container, a cluster job or `ulimit`."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *cgroup_room(Path("/"), used.rss)]
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", 0))):
        if hasattr(psutil, name):  # only some systems have these
            limit, _ = process.rlimit(getattr(psutil, name))
            if limit != psutil.RLIM_INFINITY:
                room.append(limit - taken)
    return max(int(min(room)), 0)


def cgroup_room(root: Path, resident: int) -> Iterator[int]:
    """Yield the bytes that are left in each of our Linux control groups, and in their ancestors.

    SLURM limits a job some levels up. `resident` is this process's memory, and `root` is "/" outside tests.
    """
    try:
        # A line is "number:controllers:path". In version 2 of control groups, the controllers are empty.
        groups = [line.split(":", 2)[1:] for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = [["", "/"], ["memory", "/"]]
    for controllers, name in groups:
        if not controllers:
            mount, limit_file = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, limit_file = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / mount / level
            with suppress(OSError, ValueError):  # the file is absent, or says "max"
                yield int((folder / limit_file).read_text()) - max(resident, _memory_held_by(folder))


def _memory_held_by(group: Path) -> int:
    """Return the bytes of all a control group's processes, without the file cache, which gives way."""
    try:
        entry = re.search(r"^(?:anon|total_rss) (\d+)", (group / "memory.stat").read_text(), re.MULTILINE)
    except OSError:
        return 0
    return int(entry[1]) if entry else 0


def require_memory(needed: float, what: str, way_out: str) -> None:
    """Refuse a step that needs more bytes than are free. `way_out` tells the user what to do instead."""
    available = available_memory()
    if needed > available:
        raise MemoryError(
            f"{what} needs {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB are free. {way_out}"
        )
