"""The one reader of tables of numbers in text files: scan paths, masks, images and spectra.

People save such tables from scripts, spreadsheets and plotting programs. So the columns may be divided by
commas, semicolons, tabs, bars or spaces, the decimal mark may be a comma, and titles, comments and a header
may stand above the numbers. A cell that is not surely a number is never guessed at: using its column is an
error that names its line.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import charset_normalizer
import numpy as np

from .limits import MAX_TEXT_BYTES
from .types import Array

SUFFIXES = (".csv", ".txt", ".tsv", ".dat")

# The comma comes last, since beside any of the others it is a decimal mark.
_SEPARATORS = (";", "\t", "|", ",")
_BOOLEANS = {"true": 1.0, "false": 0.0}
# Spreadsheets write errors such as #N/A and #DIV/0!, which are cells and not comments.
_COMMENT = re.compile(r"[#%](?!N/A|[A-Z/0]+[!?])[#% ]*")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_DECIMAL_COMMAS = re.compile(r"(-?\d+,\d+ +)+-?\d+,\d+")
# Byte-order marks of joined files, the end-of-file mark of DOS, padding, and both kinds of space.
_INVISIBLE = "\ufeff\x1a\0 \xa0"


class Cell(NamedTuple):
    line: int  # counted from 1, as an editor shows it
    text: str


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The numbers of a text file, and the lines above them."""

    name: str  # of the file, for messages
    values: Array  # (rows, columns); NaN where a cell holds no number
    lines: Array  # (rows,) the line number of each row
    preamble: list[list[str]]  # the cells of each title, comment and header above the numbers
    bad_cells: dict[int, Cell]  # for each column that has any, its first cell that is not surely a number

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def numbers_its_rows(self) -> bool:
        """Whether the first column only counts the rows, from 0 or from 1."""
        first = self.values[:, 0]
        return bool(first[0] in (0, 1) and (np.diff(first) == 1).all())

    def find_header(self, is_recognised: Callable[[list[str]], bool]) -> list[str]:
        """Return the name of each column, or an empty list if no line names them.

        Several lines may have a cell for each column, such as one of names and one of units. The lowest
        that the caller recognises is the header. If it recognises none, the line just above the numbers is.
        """
        candidates = [self._align(cells) for cells in reversed(self.preamble)]
        for cells in candidates:
            if len(cells) >= self.width and is_recognised(cells[: self.width]):
                return cells[: self.width]
        return candidates[0] if candidates and len(candidates[0]) == self.width else []

    def _align(self, cells: list[str]) -> list[str]:
        """Give empty names to the columns that headers leave out: row numbers, and remarks at the end."""
        unnamed = range(len(cells), self.width)
        if all(column in self.bad_cells for column in unnamed):
            return cells + [""] * len(unnamed)
        if len(unnamed) == 1 and self.numbers_its_rows:
            return ["", *cells]
        return cells

    def columns(self, chosen: Sequence[int] | None = None) -> Array:
        """Return the chosen columns, or all, as (rows, columns). Each of their cells must be a number."""
        chosen = range(self.width) if chosen is None else chosen
        for column in chosen:
            if column in self.bad_cells:
                line, text = self.bad_cells[column]
                raise ValueError(f"{self.name}, line {line}: {_describe_bad_cell(text)}")
        return self.values[:, chosen]


def _describe_bad_cell(text: str) -> str:
    if _MAYBE_THOUSANDS.fullmatch(text):
        return f"{text!r} may hold a thousands separator. Save the numbers without one."
    problem = f"{text!r} is not a plain number" if text else "a value is missing"
    return f"{problem}. Mend or remove that row."


def read_table(path: Path, *, numbered_header_from: int = 3) -> Table:
    """Read a text file as a table.

    pandas heads unnamed columns 0, 1, 2 and so on. Such a first row counts as a header in a table of at least
    `numbered_header_from` columns. In a narrower one it could as well be data, such as the position (0, 1).
    """
    lines = _read_lines(path)
    separator = _find_separator(lines)
    preamble, rows = _split_off_preamble(lines, separator)
    if not rows:
        raise ValueError(f"{path.name} holds no rows of numbers.")
    width = max(len(row.cells) for row in rows)
    if width * len(rows) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path.name} is not a table: its rows have up to {width} values, but most have far fewer."
        )
    values, bad_cells = _parse_rows(rows, width)
    bad_cells |= _find_ambiguous_thousands(rows, values, separator)
    table = Table(path.name, values, np.array([row.line for row in rows]), preamble, bad_cells)

    # A spreadsheet may start its table in the second column.
    margin = min(next(column for column, cell in enumerate(row.cells) if cell) for row in rows)
    return _strip_pandas_labels(_drop_first_columns(table, margin), numbered_header_from)


def _read_lines(path: Path) -> list[str]:
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path.name} has {size / 2**20:.0f} MiB, past the limit of {MAX_TEXT_BYTES // 2**20} MiB for "
            "text. Save it as .npy."
        )
    text = charset_normalizer.from_path(path).best()
    if text is None:
        raise ValueError(f"{path.name} is not a text file. Save it as CSV, or give it its proper suffix.")
    return [line.strip(_INVISIBLE) for line in str(text).splitlines()]


def _find_separator(lines: list[str]) -> str | None:
    """Return the separator that most of the last 20 rows of values hold, or None for spaces.

    The last rows are asked because titles and headers stand at the top.
    """
    rows = [
        line.strip()
        for line in lines[-2000:]
        if not _COMMENT.match(line) and re.search(r"\d|true|false", line, re.IGNORECASE)
    ][-20:]
    if all(_SPACED_DECIMAL_COMMAS.fullmatch(row) for row in rows):
        return None
    for separator in _SEPARATORS:
        if sum(separator in row for row in rows) > len(rows) / 2:
            return separator
    return None


def _split_off_preamble(lines: list[str], separator: str | None) -> tuple[list[list[str]], list[_Row]]:
    """Divide the lines into those above the numbers and the rows, which start at a line of mostly numbers."""
    preamble: list[list[str]] = []
    rows: list[_Row] = []
    last_title = _Row(0, [])
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        cells = _split_line(line[comment.end() :] if comment else line, separator)
        if not cells or (comment and rows):
            continue
        if rows:
            rows.append(_Row(number, cells))
        elif comment or not _is_mostly_numbers(cells):
            preamble.append(cells if separator else _rejoin_units(cells))
            if not comment:
                last_title = _Row(number, cells)
        else:
            # A first row with a mistyped cell must not pass for a title.
            has_number = any(_parse_number(cell) is not None for cell in last_title.cells)
            if has_number and len(last_title.cells) == len(cells):
                rows.append(last_title)
            rows.append(_Row(number, cells))
    return preamble, rows


def _split_line(line: str, separator: str | None) -> list[str]:
    """Return a line's cells, without their quotes and without the empty ones at its end."""
    if '"' in line:
        within_limit = line[: csv.field_size_limit()]
        cells = next(csv.reader([within_limit], delimiter=separator or " ", skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rejoin_units(cells: list[str]) -> list[str]:
    """Where spaces divide the columns, make one cell again of a name and its unit, as in 'Energy (eV)'."""
    return re.sub(r"\t(?=[(\[])", " ", "\t".join(cells)).split("\t")


def _parse_number(cell: str) -> float | None:
    if cell.lower() in _BOOLEANS:
        return _BOOLEANS[cell.lower()]
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _is_mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(_parse_number(cell) is not None for cell in filled) > len(filled) / 2


def _parse_rows(rows: list[_Row], width: int) -> tuple[Array, dict[int, Cell]]:
    """Return the values as (rows, width), and the first cell of each column that holds no number."""
    try:
        return np.array([row.cells for row in rows], float), {}  # much quicker, and nearly always enough
    except ValueError:
        pass
    values = np.full((len(rows), width), np.nan)
    bad_cells: dict[int, Cell] = {}
    for index, (line, cells) in enumerate(rows):
        for column, text in enumerate(cells + [""] * (width - len(cells))):
            number = _parse_number(text)
            if number is None:
                bad_cells.setdefault(column, Cell(line, text))
            else:
                values[index, column] = number
    return values, bad_cells


def _find_ambiguous_thousands(rows: list[_Row], values: Array, separator: str | None) -> dict[int, Cell]:
    """Return the first cell of each column in which 1.000 or 1,000 could mean one or a thousand."""
    suspects: dict[int, list[Cell]] = defaultdict(list)
    sure_decimal_marks: set[str] = set()
    has_whole_numbers = False
    for line, cells in rows:
        for column, text in enumerate(cells):
            if text.isdigit():
                has_whole_numbers = True
            elif _MAYBE_THOUSANDS.fullmatch(text):
                suspects[column].append(Cell(line, text))
            elif _parse_number(text) is not None:
                sure_decimal_marks.update(mark for mark in ".," if mark in text)
    suspect_marks = {cell.text[-4] for cells in suspects.values() for cell in cells}

    def is_decimal_mark(mark: str, column: int) -> bool:
        if sure_decimal_marks:  # other cells of the file, such as 2.5, show which mark it uses
            return mark in sure_decimal_marks
        if len(suspects[column]) < np.isfinite(values[:, column]).sum():  # as 1,100 beside 700
            return False
        steps = np.diff(values[:, column])
        is_axis = len(steps) > 2 and bool((steps > 0).all() or (steps < 0).all())
        # Where a point groups the thousands, neither commas nor spaces divide the columns.
        is_program_output = mark == "." and separator in (None, ",")
        has_three_decimals_throughout = len(suspect_marks) == 1 and not has_whole_numbers
        return is_axis or is_program_output or has_three_decimals_throughout

    ambiguous = {}
    for column, suspect_cells in suspects.items():
        decimal_marks = {mark for mark in suspect_marks if is_decimal_mark(mark, column)}
        doubtful = [cell for cell in suspect_cells if cell.text[-4] not in decimal_marks]
        if doubtful:
            ambiguous[column] = doubtful[0]
    return ambiguous


def _drop_first_columns(table: Table, count: int) -> Table:
    return replace(
        table,
        values=table.values[:, count:],
        preamble=[cells if any(cells[:count]) else cells[count:] for cells in table.preamble],
        bad_cells={column - count: cell for column, cell in table.bad_cells.items() if column >= count},
    )


def _strip_pandas_labels(table: Table, numbered_header_from: int) -> Table:
    """Take off the numbers with which pandas heads unnamed columns, and its column of row numbers."""
    values = table.values
    if len(values) < 2 or table.preamble:
        return table
    has_index = np.isnan(values[0, 0]) and np.array_equal(values[1:, 0], np.arange(len(values) - 1))
    body = _drop_first_columns(table, 1) if has_index else table
    if not np.array_equal(body.values[0], np.arange(body.width)):
        return table
    # The flat indices of a raster start with 0, 1, 2 too, but their second row counts on.
    if not has_index and (table.width < numbered_header_from or (np.diff(values[1]) == 1).all()):
        return table
    return replace(body, values=body.values[1:], lines=body.lines[1:], preamble=[[""] * body.width])
