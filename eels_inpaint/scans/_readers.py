"""Scan paths and masks, from arrays and from the files that microscopes and scripts write."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._utils import text_tables
from .._utils.array_files import IMAGE_FORMATS, existing, read_array, read_named_arrays, reading
from .._utils.limits import MAX_PIXELS, MAX_SIDE, require_entries
from .._utils.types import Array
from .._utils.warnings import SamplingWarning, warn
from ._scan import Scan, as_plane, grid_shape

_AXIS_WORDS = {"x": "x", "col": "x", "column": "x", "y": "y", "row": "y"}
_FILLER_WORDS = re.compile(r"scan|position|pos|pixels?|px|index|idx|coord(inate)?s?")

# A path between the pixels, such as a spiral, has fractional coordinates nearly throughout. If there are no
# more than this number of them, or this fraction, they are typing errors in a path of whole pixels.
_MOST_TYPING_ERRORS = 2
_FEWEST_FRACTIONAL = 0.2
_UNIT_RANGE = 2  # coordinates from −1 to 1, or from 0 to 1, are fractions of the field and not pixels


def load(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    origin: int | Sequence[int] | None = None,
) -> Scan:
    """Read a scan path from a file.

    Parameters
    ----------
    path : str or path
        A text, ``.xy``, ``.npy``, ``.npz``, ``.mat``, ``.dm3`` or ``.dm4`` file of positions. A mask in a
        ``.png`` or ``.tif`` file is accepted too, and its pixels are listed row by row.
    shape : (ny, nx), optional
        The size of the grid, for files that do not state it. By default it is the smallest grid that holds
        all the coordinates. A bare list of flat indices needs it.
    origin : int or (x, y), optional
        The coordinates that the file gives to the first pixel of the grid. Pass 1 if it counts from 1. The
        default is 0, or 1 for a ``.mat`` file.

    Returns
    -------
    Scan
        The positions, in the order of measurement.
    """
    path = existing(path)
    if path.suffix.lower() in IMAGE_FORMATS:
        mask = load_mask(path)
        return Positions(np.flatnonzero(mask), mask.shape, path.name).on_grid(shape)
    positions = read_positions(path, origin)
    if positions.may_be_header:
        warn(
            f"The first row of {path.name} was read as a position, but may be the header that pandas writes. "
            "If it is, head the columns 'x' and 'y' instead.",
            SamplingWarning,
        )
    return positions.on_grid(shape)


def load_mask(path: str | os.PathLike[str], *, invert: bool = False) -> Array:
    """Read a mask of the measured pixels from a file.

    Parameters
    ----------
    path : str or path
        A ``.png``, ``.tif``, ``.bmp``, ``.npy``, ``.npz``, ``.mat``, ``.hspy``, ``.dm3``, ``.dm4`` or text
        file. It must hold 0 in the gaps, and one other value at the measured pixels.
    invert : bool, default False
        Pass True if 0 marks the measured pixels.

    Returns
    -------
    numpy.ndarray of bool
        True at the measured pixels, in (y, x) order.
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


def as_mask(values: ArrayLike, *, invert: bool = False, name: str = "The mask") -> Array:
    """Turn a map or a line of 0 and one other value into booleans, which are True where it was measured."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a map of zeros and ones, not {array.dtype} of shape {array.shape}.")
    require_entries(array.size, name)
    is_marked = array != 0
    marks = array[is_marked]
    if marks.size and not (marks == marks[0]).all():
        shown = ", ".join(f"{value:g}" for value in np.unique(array)[:5])
        raise ValueError(
            f"{name} must hold only 0 and one other value, but holds {shown} and maybe more. "
            "If it lists positions, give it as `scan`."
        )
    return ~is_marked if invert else is_marked


@dataclass(frozen=True)
class Positions:
    """A path as its file gives it, which may not say what grid it is on."""

    values: Array  # (visits, 2) of x and y, or (visits,) of flat indices
    shape: tuple[int, ...] | None  # the grid, if the file states it
    name: str  # for messages
    headed: bool = True  # False for bare rows of text, whose first may be a header of numbers
    origin: int | Array = 0  # what has been subtracted from the file's values

    @property
    def pixels(self) -> Array:
        """The values, with coordinates rounded to the nearest pixel."""
        return self.values if self.values.dtype.kind == "i" else np.floor(self.values + 0.5).astype(np.int64)

    def shifted(self, origin: int | Sequence[int] | None) -> "Positions":
        """Count from 0, given the (x, y) or the index that the file gives the first pixel."""
        if origin is None:
            return self
        offset = np.asarray(origin)
        if offset.dtype.kind not in "iu" or offset.shape not in ((), self.values.shape[1:]):
            raise ValueError(
                f"`origin` is a whole number, or (x, y) for a list of coordinates; not {origin!r}."
            )
        # A corner past 1 means that the data are a part of the file's grid, which is then not theirs.
        keeps_grid = self.values.ndim == 1 or offset.max() <= 1
        shape = self.shape if keeps_grid else None
        return replace(self, values=self.values - offset, shape=shape, origin=offset)

    @property
    def may_be_header(self) -> bool:
        """Whether the first position is what pandas writes above unnamed columns: 0,1 or 0.

        The table alone cannot tell. The number of spectra, or a gap at that pixel, may.
        """
        if self.headed or len(self.values) < 2:
            return False
        first = self.values[0] + self.origin
        if self.values.ndim == 2:
            return np.array_equal(first, (0, 1))
        is_raster = (np.diff(self.values) > 0).all()  # which starts at 0 by right
        return bool(first == 0 and not is_raster)

    def for_spectra(self, count: int) -> "Positions":
        """Return the positions of `count` spectra in visiting order. One too many shows a header."""
        if not self.may_be_header or count >= len(self.values):
            return self
        if count < len(self.values) - 1:
            raise ValueError(
                f"{self.name} has {len(self.values)} positions for {count} spectra, and its first row may be "
                "a position or the header that pandas writes. Head its columns 'x' and 'y', or 'index' if it "
                "has one."
            )
        return self.without_header()

    def without_header(self) -> "Positions":
        warn(
            f"The first row of {self.name} is no position but a header, as pandas writes it, and was "
            "skipped.",
            SamplingWarning,
        )
        return replace(self, values=self.values[1:], headed=True)

    def on_grid(self, shape: Sequence[int] | None = None) -> Scan:
        """Return the scan on `shape`, or else on the file's grid, or else on the smallest that holds it."""
        pixels = self.pixels
        grid = self._choose_grid(shape)
        if pixels.ndim == 1:
            _require_indices_within(pixels, grid, self.name)
            return Scan(grid, pixels)
        _require_coordinates_within(pixels, grid, self.name)
        x, y = pixels.T
        return Scan(grid, y * grid[-1] + x, offsets=self.values - pixels)

    def _choose_grid(self, shape: Sequence[int] | None) -> tuple[int, ...]:
        if shape is None and self.shape is not None:
            return self.shape
        if shape is None:
            if self.values.ndim == 1:
                raise ValueError(
                    f"{self.name} holds flat indices, which do not tell the grid. Give `shape=(ny, nx)`."
                )
            return grid_shape(np.maximum(self.pixels.max(axis=0)[::-1] + 1, 1))
        grid = grid_shape(shape)
        if self.shape is not None and as_plane(self.shape) != as_plane(grid):
            is_transposed = self.shape == grid[::-1]
            hint = " They match if transposed: swap x and y in one of them." if is_transposed else ""
            raise ValueError(
                f"{self.name} is on a grid of shape {self.shape}, but the data's is {grid}.{hint}"
            )
        return grid


def _require_indices_within(indices: Array, grid: tuple[int, ...], name: str) -> None:
    lowest = int(indices.min())
    highest = int(indices.max())
    count = math.prod(grid)
    if lowest < 0 or highest >= count:
        hint = " They seem to count from 1: pass `origin=1`." if lowest >= 1 and highest == count else ""
        raise ValueError(
            f"{name} has indices {lowest} to {highest}; a grid of shape {grid} has 0 to {count - 1}.{hint}"
        )


def _require_coordinates_within(pixels: Array, grid: tuple[int, ...], name: str) -> None:
    size = np.array(as_plane(grid)[::-1])  # as (x, y), like the pixels
    lowest = pixels.min(axis=0)
    highest = pixels.max(axis=0)
    if (lowest >= 0).all() and (highest < size).all():
        return
    if (lowest >= 1).all() and (highest <= size).all():
        hint = "It seems off by one, counting from 1: pass `origin=1`."
    elif (lowest >= 0).all() and (highest < size[::-1]).all():
        hint = "It fits if transposed: swap its columns, or head them 'y,x'."
    elif (highest - lowest < size).all():
        hint = (
            f"If the data are part of a larger grid, give their corner: `origin=({lowest[0]}, {lowest[1]})`."
        )
    else:
        hint = "Check that the scan belongs to these data."
    raise ValueError(
        f"{name} has x from {lowest[0]} to {highest[0]} and y from {lowest[1]} to {highest[1]}, but "
        f"the grid has x from 0 to {size[0] - 1} and y from 0 to {size[1] - 1}. {hint}"
    )


def read_positions(path: Path, origin: int | Sequence[int] | None) -> Positions:
    """Read the positions of a scan file, counted from 0."""
    suffix = path.suffix.lower()
    if suffix in (*text_tables.SUFFIXES, ".xy"):
        with reading(path):
            return _from_text(path).shifted(origin)
    if suffix == ".mat" and origin is None:
        origin = 1  # as MATLAB counts
    if suffix in (".npz", ".mat"):
        return _from_variables(read_named_arrays(path), path).shifted(origin)
    return from_array(read_array(path), path.name).shifted(origin)


def from_array(given: ArrayLike, name: str = "The scan") -> Positions:
    """Take flat indices as (n,) or (ny, nx), or x and y as (n, 2), (2, n) or (2, ny, nx)."""
    array = np.asarray(given)
    require_entries(array.size, name)
    if array.dtype.names and {"x", "y"} <= set(array.dtype.names):
        array = np.column_stack([array["x"].ravel(), array["y"].ravel()])
    shape = array.shape
    if array.dtype == bool or (array.ndim == 2 and min(shape) > 2 and len(np.unique(array)) <= 2):
        raise ValueError(f"{name} is a mask, not a list of positions. Give it as `mask`.")
    is_two_images = array.ndim == 3 and len(array) == 2
    is_pairs = array.ndim == 2 and 2 in shape and array.size > 2
    values = _check_values(array, name, may_be_fractional=is_two_images or is_pairs)
    if is_two_images:
        return _make_positions(values.reshape(2, -1).T, shape[1:], name)
    if is_pairs or shape == (1, 2):
        return _make_positions(values if shape[1] == 2 else values.T, None, name)
    if array.ndim == 1 or (array.ndim == 2 and 1 in shape):
        return _make_positions(values.ravel(), None, name)
    if array.ndim == 2 and values.max() <= values.size:
        return _make_positions(values.ravel(), shape, name)
    raise ValueError(
        f"{name}, of shape {shape}, is no scan path. A path is flat indices (n,) or (ny, nx), "
        "or x and y as (n, 2), (2, n) or (2, ny, nx)."
    )


def _check_values(
    array: Array, name: str, lines: Array | None = None, *, may_be_fractional: bool = False
) -> Array:
    """Return positions as int64, or as float64 for a path between the pixels. `lines` has each row's line."""
    if array.dtype.kind not in "iuf" or not array.size:
        raise ValueError(f"{name} holds no positions.")

    def refuse_first(is_bad: Array, cause: str) -> None:
        if is_bad.any():
            first = tuple(np.argwhere(is_bad)[0])
            place = "" if lines is None else f", line {lines[first[0]]}"
            raise ValueError(f"{name}{place}: {array[first]:g} {cause}.")

    is_fractional = array != np.round(array)
    is_between_pixels = may_be_fractional and is_fractional.sum() > max(
        _MOST_TYPING_ERRORS, _FEWEST_FRACTIONAL * array.size
    )
    refuse_first(~np.isfinite(array), "is no position. Fill in that row, or remove it")
    if not is_between_pixels:
        refuse_first(is_fractional, "is not a whole number. Give positions in pixels")
    refuse_first(
        np.abs(array.astype(float)) > MAX_PIXELS,
        f"is past the limit of {MAX_SIDE:,} a side and {MAX_PIXELS:,} pixels",
    )
    if is_between_pixels and np.ptp(array) <= _UNIT_RANGE:
        raise ValueError(
            f"{name} runs only from {array.min():g} to {array.max():g}. Give positions in pixels."
        )
    return array.astype(np.float64 if is_between_pixels else np.int64)


def _make_positions(values: Array, shape: Sequence[int] | None, name: str) -> Positions:
    if values.ndim == 2 and np.abs(values).max() > MAX_SIDE:
        raise ValueError(
            f"{name} has the coordinate {np.abs(values).max()}, past the limit of {MAX_SIDE:,}. Give "
            "positions in pixels."
        )
    return Positions(values, None if shape is None else grid_shape(shape), name)


def _from_variables(stored: dict[str, Array], path: Path) -> Positions:
    """Take inpystem's m rows, n columns and path, or two arrays of coordinates such as xScan and yScan."""
    name = path.name
    variables = {key.lower(): value for key, value in stored.items()}
    is_matlab = path.suffix.lower() == ".mat"

    def join_coordinates(x: str, y: str) -> Array:
        order: Literal["F", "C"] = "F" if is_matlab else "C"
        pairs = np.column_stack([variables[x].ravel(order), variables[y].ravel(order)])
        return _check_values(pairs, name, may_be_fractional=True)

    if {"m", "n", "path"} <= set(variables):
        shape = [_check_values(variables[key], name).ravel()[0] for key in "mn"]
        # `Scan.save` adds x and y for a path between the pixels.
        if not is_matlab and {"x", "y"} <= set(variables) and variables["x"].dtype.kind == "f":
            return _make_positions(join_coordinates("x", "y"), shape, name)
        return _make_positions(_check_values(variables["path"], name).ravel(), shape, name)
    for x, y in (("xscan", "yscan"), ("x", "y")):
        if x in variables and y in variables and variables[x].size == variables[y].size:
            return _make_positions(join_coordinates(x, y), None, name)
    raise ValueError(
        f"{name} holds {', '.join(stored) or 'nothing'}. A scan needs m, n and path, or xScan and yScan "
        "of one length."
    )


def _from_text(path: Path) -> Positions:
    table = text_tables.read_table(path)
    preamble = " ".join(" ".join(cells) for cells in table.preamble)
    stated = re.search(r"scan grid width=(\d+) height=(\d+)", preamble)  # as `Scan.save` writes it
    shape = (int(stated[2]), int(stated[1])) if stated else None
    columns = _choose_columns(table, is_ours=bool(stated))
    is_pairs = len(columns) == 2
    values = _check_values(table.columns(columns), path.name, table.lines, may_be_fractional=is_pairs)
    positions = _make_positions(values if is_pairs else values.ravel(), shape, path.name)
    return replace(positions, headed=bool(table.preamble))


def _choose_columns(table: text_tables.Table, is_ours: bool) -> list[int]:
    """Return the columns of x and y, or the one column of flat indices."""
    header = table.find_header(_names_both_axes)
    if _names_both_axes(header):
        axes = [_axis_named(cell) for cell in header]
        return [axes.index("x"), axes.index("y")]
    last_line = table.preamble[-1] if table.preamble else []
    if table.width == 1 and len(last_line) <= 2 and any(map(_axis_named, last_line)):
        raise ValueError(
            f"{table.name} has the header {', '.join(last_line)}, but only one column of numbers. Give both "
            "x and y."
        )
    if table.width > 2 and not table.bad_cells and len(np.unique(table.values)) <= 2:
        raise ValueError(f"{table.name} is a mask, not a list of positions. Give it as `mask`.")
    has_other_names = bool(header) and all(header) and not is_ours
    if table.width > 2 or (table.width == 2 and has_other_names):
        table.columns()  # a bad cell is the likelier cause, and is named first
        layout = f"the header {', '.join(header)}" if has_other_names else f"{table.width} columns"
        raise ValueError(
            f"{table.name} has {layout}, and does not say which is x and which y. Head two columns 'x' "
            "and 'y'."
        )
    return list(range(table.width))


def _names_both_axes(header: list[str]) -> bool:
    axes = [_axis_named(cell) for cell in header]
    return axes.count("x") == axes.count("y") == 1


def _axis_named(cell: str) -> str | None:
    """Return 'x' or 'y' for headers such as 'X (px)', 'scan_y', 'xScan', 'Row' or 'xpos'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()
    words = re.findall(r"[a-z]+", _FILLER_WORDS.sub(" ", spaced))
    axes = {_AXIS_WORDS[word] for word in words if word in _AXIS_WORDS}
    return axes.pop() if len(axes) == 1 else None
