"""Tables of numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .limits import MAX_TEXT_BYTES
from .types import Array

SUFFIXES = (".csv", ".txt", ".tsv", ".dat")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORDS = {"true": 1.0, "false": 0.0}
# Spreadsheets write errors such as #N/A and #DIV/0!, which are cells and not comments.
_COMMENT = re.compile(r"[#%](?!N/A|[A-Z/0]+[!?])[#% ]*")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Table(NamedTuple):
    values: Array  # (rows, columns); NaN in cells that hold no number
    lines: Array  # each row's line number
    above: list[list[str]]  # the cells of the titles, comments and header before the numbers
    words: dict[int, tuple[int, str]]  # for each column, the first line and cell that is no sure number
    labelled: bool = False  # whether a header of numbers was taken off

    def columns(self, chosen: list[int] | range | None, path: Path) -> Array:
        chosen = range(self.values.shape[1]) if chosen is None else chosen
        for column in chosen:
            if column in self.words:
                line, cell = self.words[column]
                if _MAYBE_THOUSANDS.fullmatch(cell):
                    raise ValueError(
                        f"{path.name}, line {line}: {cell!r} may hold a thousands separator. Save the "
                        "numbers without one."
                    )
                problem = f"{cell!r} is not a plain number" if cell else "a value is missing"
                raise ValueError(f"{path.name}, line {line}: {problem}. Mend or remove that row.")
        return self.values[:, chosen]


def read_table(path: Path) -> Table:
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path.name} has {size / 2**20:.0f} MiB, past the limit of {MAX_TEXT_BYTES // 2**20} MiB for "
            "text. Save it as .npy."
        )
    lines = [line.strip("\ufeff\x1a \xa0") for line in _decode(path).splitlines()]
    separator = _separator([line for line in lines if not _COMMENT.match(line)])
    above: list[list[str]] = []
    rows: list[list[str]] = []
    numbers: list[int] = []
    previous: tuple[int, list[str]] = (0, [])
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        if not (cells := _cells(line[comment.end() if comment else 0 :], separator)):
            continue
        if not comment and (rows or _is_data(cells)):
            # A first row with a bad cell must not pass for a title.
            if (
                not rows
                and len(previous[1]) == len(cells)
                and any(_number(c) is not None for c in previous[1])
            ):
                numbers, rows = [previous[0]], [previous[1]]
            rows.append(cells)
            numbers.append(number)
        elif not rows:
            above.append(cells)
            previous = previous if comment else (number, cells)
    if not rows:
        raise ValueError(f"{path.name} holds no rows of numbers.")

    width = max(map(len, rows))
    if width * len(rows) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path.name} is not a table: its rows have up to {width} values, but most have far fewer."
        )
    words: dict[int, tuple[int, str]] = {}
    try:
        values = np.array(rows, float)
    except ValueError:
        values, words = _parse_cells(rows, numbers, width)
    words |= _maybe_thousands(rows, numbers, values, separator)
    # A spreadsheet may start its table in the second column.
    first = min(next(column for column, cell in enumerate(row) if cell) for row in rows)
    above = [cells[first:] if not any(cells[:first]) else cells for cells in above]
    return Table(
        values[:, first:],
        np.array(numbers),
        above,
        {c - first: word for c, word in words.items() if c >= first},
    )


def without_pandas_labels(table: Table, widths_from: int) -> Table:
    """The table less the numbers with which pandas heads its columns and rows.

    A bare header of fewer than `widths_from` columns could as well be data, and stays.
    """
    values = table.values
    count, width = values.shape
    indexed = int(np.isnan(values[0, 0]) and np.array_equal(values[1:, 0], np.arange(count - 1)))
    if count < 2 or table.above or not np.array_equal(values[0, indexed:], np.arange(width - indexed)):
        return table
    if not indexed and (width < widths_from or np.array_equal(np.diff(values[1]), np.ones(width - 1))):
        return table
    words = {column - indexed: word for column, word in table.words.items() if column >= indexed}
    return Table(values[1:, indexed:], table.lines[1:], [], words, labelled=True)


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:400]:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    # Digits are the same in every code page, so a title that will not decode does no harm.
    text = raw.decode(encoding, errors="replace")
    if re.search("[\x00-\x08]", text.rstrip("\0")):
        raise ValueError(f"{path.name} is not a text file. Save it as CSV, or give it its proper suffix.")
    return text.rstrip("\0")


def _separator(lines: list[str]) -> str | None:
    """The one that the last rows use; None for spaces. A comma may be a decimal mark beside the others."""
    rows = [line for line in lines[-2000:] if re.search(r"\d|true|false", line, re.IGNORECASE)][-20:]
    for candidate in (";", "\t", "|", ","):
        if 2 * sum(candidate in row.strip() for row in rows) > len(rows):
            spaced_decimals = candidate == "," and all(
                re.fullmatch(r"(-?\d+,\d+ +)+-?\d+,\d+", row) for row in rows
            )
            return None if spaced_decimals else candidate
    return None


def _cells(line: str, separator: str | None) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line[:100_000]], delimiter=separator or " ", skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    try:
        return (
            _WORDS.get(cell.lower())
            if cell.lower() in _WORDS
            else float(cell.replace(",", ".").replace("−", "-"))
        )
    except ValueError:
        return None


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(_number(cell) is not None for cell in filled) > len(filled)


def _parse_cells(
    rows: list[list[str]], lines: list[int], width: int
) -> tuple[Array, dict[int, tuple[int, str]]]:
    values = np.full((len(rows), width), np.nan)
    words: dict[int, tuple[int, str]] = {}
    for index, row in enumerate(rows):
        for column, cell in enumerate(row + [""] * (width - len(row))):
            if (number := _number(cell)) is None:
                words.setdefault(column, (lines[index], cell))
            else:
                values[index, column] = number
    return values, words


def _maybe_thousands(
    rows: list[list[str]], lines: list[int], values: Array, separator: str | None
) -> dict[int, tuple[int, str]]:
    """For each column in which 1.000 could be one or a thousand, the first such line and cell."""
    suspects: dict[int, list[tuple[int, str]]] = {}
    decimal_marks, has_whole_numbers = set[str](), False
    for line, row in zip(lines, rows, strict=True):
        for column, cell in enumerate(row):
            if cell.isdigit():
                has_whole_numbers = True
            elif _MAYBE_THOUSANDS.fullmatch(cell):
                suspects.setdefault(column, []).append((line, cell))
            elif _number(cell) is not None:
                decimal_marks.update(mark for mark in ".," if mark in cell)
    marks = {cell[-4] for cells in suspects.values() for _, cell in cells}

    def is_decimal(column: int, mark: str) -> bool:
        if decimal_marks:
            return mark in decimal_marks
        if len(suspects[column]) < np.isfinite(values[:, column]).sum():  # the others are whole
            return False
        steps = np.diff(values[:, column])
        is_axis = len(steps) > 2 and bool((steps > 0).all() or (steps < 0).all())
        # Where a point groups the thousands, neither commas nor spaces divide the columns.
        by_a_program = mark == "." and separator in (None, ",")
        return is_axis or by_a_program or (len(marks) == 1 and not has_whole_numbers)

    doubtful: dict[int, tuple[int, str]] = {}
    for column, cells in suspects.items():
        sure = {mark for mark in marks if is_decimal(column, mark)}
        if first := next(((line, cell) for line, cell in cells if cell[-4] not in sure), None):
            doubtful[column] = first
    return doubtful
