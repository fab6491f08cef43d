"""Stated limits, checked before anything large is allocated."""

import math
from pathlib import Path

import psutil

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
    if count > 2 * MAX_VISITS:
        raise ValueError(
            f"{what} holds {count:,} values, past the limit of {MAX_VISITS:,} positions. Split the scan."
        )


def available_memory() -> int:
    """Bytes, within the limit of a container or cluster job if there is one."""
    available = psutil.virtual_memory().available
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            available = min(available, int(Path(file).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return int(available)


def require_memory(needed: float, what: str, way_out: str) -> None:
    if needed > (available := available_memory()):
        raise MemoryError(
            f"{what} needs {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB are free. {way_out}"
        )
