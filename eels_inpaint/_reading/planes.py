"""Read Gatan's cubes, which are stored an energy at a time, in bands of rows.

RosettaSciIO maps the file. A band touches every plane, so the system then charges the whole file to us.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import dask.array as da
import numpy as np
from rsciio.utils.file import memmap_distributed

from .._support.types import Array


def _band(path: str, offset: int, shape: tuple[int, ...], dtype: Any, block_info: Any = None) -> Array:
    (first, last), (top, bottom), (left, right) = block_info[None]["array-location"]
    band = np.empty((last - first, bottom - top, shape[2]), dtype)
    with open(path, "rb") as file:
        for plane, rows in enumerate(band, first):
            file.seek(offset + (plane * shape[1] + top) * shape[2] * band.itemsize)
            if file.readinto(rows) != rows.nbytes:
                raise OSError(f"{os.path.basename(path)} ends before its data do. Copy it again.")
    return band[..., left:right]


def _in_bands(path: str, **layout: Any) -> da.Array:
    shape, dtype = tuple(map(int, layout["shape"])), layout["dtype"]
    if len(shape) != 3 or layout["order"] != "C" or dtype.names:
        return memmap_distributed(path, **layout)
    chunks = da.core.normalize_chunks(layout["chunks"], shape, dtype=dtype)
    return da.map_blocks(
        _band,
        os.fspath(path),
        int(layout["offset"]),
        shape,
        dtype,
        chunks=chunks,
        meta=np.empty((0, 0, 0), dtype),
    )


@contextmanager
def reading_in_bands() -> Iterator[None]:
    with mock.patch("rsciio.digitalmicrograph._api.memmap_distributed", _in_bands, create=True):
        yield
