"""Scan files that `_readers` takes back unchanged."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from .._utils.array_files import IMAGE_FORMATS
from .._utils.atomic import atomic_path

if TYPE_CHECKING:
    from ._scan import Scan


def write_scan(scan: "Scan", path: str | os.PathLike[str], *, header: bool, overwrite: bool) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xy", ".npz", ".npy", *IMAGE_FORMATS):
        raise ValueError(
            f"Cannot save a scan as {suffix or 'a file without a suffix'}. Use .csv, .xy, .npz, .npy, .png "
            "or .tif."
        )
    height, width = np.atleast_2d(scan.mask).shape
    whole = scan.coordinates.dtype.kind == "i"
    if suffix == ".xy" and not whole:
        raise ValueError("An .xy file holds whole pixels, and this scan lies between them. Save it as .csv.")
    with atomic_path(path, overwrite=overwrite) as draft, open(draft, "w+b") as file:
        if suffix in (".csv", ".xy"):
            title = f"# scan grid width={width} height={height}\nx,y" if header and suffix == ".csv" else ""
            np.savetxt(
                file,
                scan.coordinates,
                fmt="%d" if whole else "%.6f",
                delimiter=",",
                header=title,
                comments="",
            )
        elif suffix == ".npz":
            free: dict[str, Any] = {} if whole else dict(zip("xy", scan.coordinates.T, strict=True))
            np.savez_compressed(file, m=height, n=width, path=scan.path, **free)
        elif suffix == ".npy":
            np.save(file, scan.coordinates)
        else:
            Image.fromarray(np.atleast_2d(scan.mask).astype(np.uint8) * 255).save(file, IMAGE_FORMATS[suffix])
