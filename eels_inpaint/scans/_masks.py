"""Masks, from arrays and files."""

import os
from typing import Any

import numpy as np

from .._utils.array_files import existing, read_array, read_named_arrays
from .._utils.limits import require_entries
from .._utils.types import Array


def load_mask(path: str | os.PathLike[str], *, invert: bool = False) -> Array:
    """Read a mask from .npy, .png, .tif, .hspy, .dm3, .dm4 or text. True means measured.

    In the file, 0 means not measured; with `invert`, 0 means measured.

    Parameters
    ----------
    path : str or path
        The file.
    invert : bool
        Whether 0 means measured.

    Returns
    -------
    array of bool
        True where a spectrum was measured, in (y, x) order.
    """
    path = existing(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        return as_mask(read_array(path), invert=invert, name=path.name)
    arrays = read_named_arrays(path)
    if "mask" not in arrays and len(arrays) != 1:
        raise ValueError(
            f"{path.name} has no variable 'mask', only {', '.join(arrays)}. If it is a path, give it as "
            "`scan`."
        )
    return as_mask(arrays.get("mask", next(iter(arrays.values()))), invert=invert, name=path.name)


def as_mask(values: Any, *, invert: bool = False, name: str = "The mask") -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a map of zeros and ones, not {array.dtype} of shape {array.shape}.")
    require_entries(array.size, name)
    measured = array != 0
    marks = array[measured]
    if marks.size and not (marks == marks[0]).all():
        shown = ", ".join(f"{value:g}" for value in np.unique(array)[:5])
        raise ValueError(
            f"{name} must hold only 0 and one other value, but holds {shown} and maybe more. "
            "If it lists positions, give it as `scan`."
        )
    return ~measured if invert else measured
