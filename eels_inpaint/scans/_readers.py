"""Scan paths, from the files that microscopes and scripts write."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._utils import text_tables
from .._utils.array_files import IMAGE_FORMATS, existing, read_array, read_named_arrays, reading
from .._utils.limits import MAX_PIXELS, MAX_SIDE, require_entries
from .._utils.types import Array
from .._utils.warnings import SamplingWarning, warn
from ._masks import load_mask
from ._scan import Scan, grid_shape

_COLUMN_NAMES = {"x": "x", "col": "x", "column": "x", "y": "y", "row": "y"}
_SLIPS = 2
_UNIT_RANGE = 2  # coordinates from −1 to 1, or from 0 to 1, are shares of the field


@dataclass(frozen=True)
class Positions:
    """A path as its file gives it, which may not say what grid it is on."""

    values: Array  # (visits, 2) of x and y, or (visits,) of flat indices
    shape: tuple[int, ...] | None
    name: str
    headed: bool = True  # False for bare rows of text, whose first may be a header of numbers
    origin: Any = 0

    def shifted(self, origin: int | Sequence[int] | None) -> "Positions":
        """The positions counted from 0, given the (x, y) or the index that the file gives the first pixel."""
        if origin is None:
            return self
        offset = np.asarray(origin)
        if offset.dtype.kind not in "iu" or offset.shape not in ((), self.values.shape[1:]):
            raise ValueError(
                f"`origin` is a whole number, or (x, y) for a list of coordinates; not {origin!r}."
            )
        # A file's own grid is that of its own coordinates.
        keeps_grid = self.values.ndim == 1 or offset.max() <= 1
        return replace(
            self, values=self.values - offset, shape=self.shape if keeps_grid else None, origin=offset
        )

    @property
    def pixels(self) -> Array:
        """The values, with coordinates rounded to the nearest pixel."""
        return self.values if self.values.dtype.kind == "i" else np.floor(self.values + 0.5).astype(np.int64)

    @property
    def may_be_header(self) -> bool:
        """Whether the first position is what pandas writes above unnamed columns: 0,1 or 0."""
        if self.headed or len(self.values) < 2:
            return False
        first = self.values[0] + self.origin
        # A raster starts at 0 by right.
        return bool(
            np.array_equal(first, (0, 1))
            if self.values.ndim == 2
            else first == 0 and (np.diff(self.values) <= 0).any()
        )

    def for_spectra(self, count: int) -> "Positions":
        """Those of `count` spectra in visiting order, which tell whether the first row is a header."""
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
        """The scan on `shape`, or else on the file's grid, or else on the smallest that holds it."""
        values, name = self.pixels, self.name
        if shape is None and self.shape is None and values.ndim == 1:
            raise ValueError(f"{name} holds flat indices, which do not tell the grid. Give `shape=(ny, nx)`.")
        grid = grid_shape(
            shape if shape is not None else self.shape or np.maximum(values.max(axis=0)[::-1] + 1, 1)
        )
        size = np.array((1, *grid)[-2:][::-1])
        if self.shape is not None and (1, *self.shape)[-2:] != (1, *grid)[-2:]:
            turned = (
                " They match if transposed: swap x and y in one of them." if self.shape == grid[::-1] else ""
            )
            raise ValueError(f"{name} is on a grid of shape {self.shape}, but the data's is {grid}.{turned}")
        if values.ndim == 1:
            low, high, count = int(values.min()), int(values.max()), math.prod(grid)
            if low < 0 or high >= count:
                hint = " They seem to count from 1: pass `origin=1`." if low >= 1 and high == count else ""
                raise ValueError(
                    f"{name} has indices {low} to {high}; a grid of shape {grid} has 0 to {count - 1}.{hint}"
                )
            return Scan(grid, values)
        lowest, highest = values.min(axis=0), values.max(axis=0)
        if (lowest < 0).any() or (highest >= size).any():
            raise ValueError(
                f"{name} has x from {lowest[0]} to {highest[0]} and y from {lowest[1]} to {highest[1]}, but "
                f"the grid has x from 0 to {size[0] - 1} and y from 0 to {size[1] - 1}. "
                f"{_misfit_hint(lowest, highest, size)}"
            )
        return Scan(grid, values[:, 1] * size[0] + values[:, 0], offsets=self.values - values)


def _misfit_hint(lowest: Array, highest: Array, size: Array) -> str:
    if (lowest >= 1).all() and (highest <= size).all():
        return "It seems off by one, counting from 1: pass `origin=1`."
    if (lowest >= 0).all() and (highest < size[::-1]).all():
        return "It fits if transposed: swap its columns, or head them 'y,x'."
    if (highest - lowest < size).all():
        return (
            f"If the data are part of a larger grid, give their corner: `origin=({lowest[0]}, {lowest[1]})`."
        )
    return "Check that the scan belongs to these data."


def load(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    origin: int | Sequence[int] | None = None,
) -> Scan:
    """Read a scan path from text, .npy, .npz, .mat, .dm3 or .dm4; or a mask image, in raster order.

    Parameters
    ----------
    path : str or path
        The file.
    shape : (ny, nx), optional
        The grid, for files that do not state it. By default, the smallest that holds the coordinates.
    origin : int or (x, y), optional
        What the file calls the first pixel: 1 for coordinates that count from 1. A .mat file
        counts from 1 unless told otherwise.

    Returns
    -------
    Scan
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


def read_positions(path: Path, origin: int | Sequence[int] | None) -> Positions:
    suffix = path.suffix.lower()
    if suffix in (*text_tables.SUFFIXES, ".xy"):
        with reading(path):
            return _from_text(path).shifted(origin)
    if suffix in (".npz", ".mat"):
        return _from_variables(read_named_arrays(path), path.name).shifted(
            1 if origin is None and suffix == ".mat" else origin
        )
    return from_array(read_array(path), path.name).shifted(origin)


def from_array(array: Any, name: str = "The scan") -> Positions:
    array = np.asarray(array)
    require_entries(array.size, name)
    if array.dtype.names and {"x", "y"} <= set(array.dtype.names):
        array = np.column_stack([array["x"].ravel(), array["y"].ravel()])
    if array.dtype == bool or (array.ndim == 2 and min(array.shape) > 2 and len(np.unique(array)) <= 2):
        raise ValueError(f"{name} is a mask, not a list of positions. Give it as `mask`.")
    is_pairs = (array.ndim == 3 and len(array) == 2) or (
        array.ndim == 2 and 2 in array.shape and array.size > 2
    )
    values = _whole(array, name, pairs=is_pairs)
    if values.ndim == 3 and len(values) == 2:
        return _positions(values.reshape(2, -1).T, values.shape[1:], name)
    if values.ndim == 1 or (values.ndim == 2 and 1 in values.shape and values.shape != (1, 2)):
        return _positions(values.ravel(), None, name)
    if values.ndim == 2 and 2 in values.shape:
        return _positions(values if values.shape[1] == 2 else values.T, None, name)
    if values.ndim == 2 and values.max() <= values.size:
        return _positions(values.ravel(), values.shape, name)
    raise ValueError(
        f"{name}, of shape {values.shape}, is no scan path. A path is flat indices (n,) or (ny, nx), "
        "or x and y as (n, 2), (2, n) or (2, ny, nx)."
    )


def _whole(array: Array, name: str, lines: Array | None = None, *, pairs: bool = False) -> Array:
    """Checked positions. `pairs` of coordinates may be fractional, if many are: one alone is a slip."""
    if array.dtype.kind not in "iuf" or not array.size:
        raise ValueError(f"{name} holds no positions.")
    fractional = array != np.round(array)
    free = pairs and np.sum(fractional) > max(_SLIPS, array.size / 5)
    for bad, cause in (
        (~np.isfinite(array), "is no position. Fill in that row, or remove it"),
        (fractional & (not free), "is not a whole number. Give positions in pixels"),
        (
            np.abs(array.astype(float)) > MAX_PIXELS,
            f"is past the limit of {MAX_SIDE:,} a side and {MAX_PIXELS:,} pixels",
        ),
    ):
        if bad.any():
            first = tuple(np.argwhere(bad)[0])
            raise ValueError(
                f"{name}{'' if lines is None else f', line {lines[first[0]]}'}: {array[first]:g} {cause}."
            )
    if free and np.ptp(array) <= _UNIT_RANGE:
        raise ValueError(
            f"{name} runs only from {array.min():g} to {array.max():g}. Give positions in pixels."
        )
    return array.astype(np.float64 if free else np.int64)


def _positions(values: Array, shape: Sequence[int] | None, name: str) -> Positions:
    if values.ndim == 2 and np.abs(values).max() > MAX_SIDE:
        raise ValueError(
            f"{name} has the coordinate {np.abs(values).max()}, past the limit of {MAX_SIDE:,}. Give "
            "positions in pixels."
        )
    return Positions(values, None if shape is None else grid_shape(shape), name)


def _from_variables(variables: dict[str, Array], name: str) -> Positions:
    lower = {key.lower(): value for key, value in variables.items()}
    if {"m", "n", "path"} <= set(lower):
        shape = [_whole(lower[key], name).ravel()[0] for key in "mn"]
        if {"x", "y"} <= set(lower) and lower["x"].dtype.kind == "f" and name.lower().endswith(".npz"):
            return _positions(
                _whole(np.column_stack([lower["x"], lower["y"]]), name, pairs=True), shape, name
            )
        return _positions(_whole(lower["path"], name).ravel(), shape, name)
    for x, y in (("xscan", "yscan"), ("x", "y")):
        if x in lower and y in lower and lower[x].size == lower[y].size:
            order: Any = "F" if name.lower().endswith(".mat") else "C"
            return _positions(
                _whole(np.column_stack([lower[x].ravel(order), lower[y].ravel(order)]), name, pairs=True),
                None,
                name,
            )
    raise ValueError(
        f"{name} holds {', '.join(variables) or 'nothing'}. A scan needs m, n and path, or xScan and yScan "
        "of one length."
    )


def _from_text(path: Path) -> Positions:
    table = text_tables.read_table(path)
    preamble = " ".join(" ".join(cells) for cells in table.preamble)
    stated = re.search(r"scan grid width=(\d+) height=(\d+)", preamble)  # as `Scan.save` writes it
    shape = (int(stated[2]), int(stated[1])) if stated else None
    columns = _choose_columns(table, is_ours=bool(stated))
    is_pairs = len(columns) == 2
    values = _whole(table.columns(columns), path.name, table.lines, pairs=is_pairs)
    positions = _positions(values if is_pairs else values.ravel(), shape, path.name)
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
    """'x' or 'y' for headers such as 'X (px)', 'scan_y', 'xScan', 'Row' or 'xpos'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()
    words = re.findall(
        r"[a-z]+", re.sub(r"(scan|position|pos|pixels?|px|index|idx|coord(inate)?s?)", " ", spaced)
    )
    axes = {_COLUMN_NAMES[word] for word in words if word in _COLUMN_NAMES}
    return axes.pop() if len(axes) == 1 else None
