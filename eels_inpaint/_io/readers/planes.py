"""Read Gatan's cubes, which are stored an energy at a time, in bands of rows.

RosettaSciIO maps the file. A band touches every plane, so the system then charges the whole file to us.
"""

import os
from typing import Any

import dask.array as da
import numpy as np

from ..._utils.types import Array


def _band(path: str, offset: int, shape: tuple[int, ...], dtype: Any, block_info: Any = None) -> Array:
    (first, last), (top, bottom), (left, right) = block_info[None]["array-location"]
    band = np.empty((last - first, bottom - top, shape[2]), dtype)
    with open(path, "rb") as file:
        for plane, rows in enumerate(band, first):
            file.seek(offset + (plane * shape[1] + top) * shape[2] * band.itemsize)
            if file.readinto(rows) != rows.nbytes:
                raise OSError(f"{os.path.basename(path)} ends before its data do. Copy it again.")
    return band[..., left:right]


def in_bands(path: str, content: dict[str, Any]) -> Any:
    """The data of one of the file's signals: as they are, unless they are such a cube."""
    data, image = content["data"], content["original_metadata"].get("ImageList", {}).get("TagGroup0", {})
    stored = image.get("ImageData", {})
    shape, place = tuple(stored.get("Dimensions", {}).values())[::-1], stored.get("Data")
    if (
        not isinstance(data, da.Array)
        or len(shape) != 3
        or data.dtype.kind not in "iuf"
        or not isinstance(place, dict)
    ):
        return data
    order = (1, 2, 0) if content["axes"][1]["navigate"] else (0, 1, 2)
    if tuple(shape[axis] for axis in order) != data.shape or place.get("size_bytes") != data.nbytes:
        return data
    chunks = da.core.normalize_chunks({0: -1, 1: "auto", 2: -1}, shape, dtype=data.dtype)
    empty = np.empty((0, 0, 0), data.dtype)
    return da.map_blocks(
        _band, os.fspath(path), int(place["offset"]), shape, data.dtype, chunks=chunks, meta=empty
    ).transpose(order)
