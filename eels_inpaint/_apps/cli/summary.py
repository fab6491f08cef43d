"""The table of what became of each input."""

import csv
import math
from pathlib import Path
from typing import Any

from ..._io.writers.spreadsheet import as_text
from ..._utils.atomic import atomic_path
from ..report.findings import Number

Row = dict[str, Any]

_COLUMNS = (
    "input",
    "status",
    "output",
    "shape",
    "ratio",
    "method",
    "components",
    "converged",
    "spikes",
    "unexplained",
    "seconds",
    "warnings",
    "message",
)
_IF_ANY = ("composition", "damage")
_ERRORS = tuple(name.replace("_", " ") for name in Number._fields[1:])


def number_cells(numbers: dict[str, Number]) -> Row:
    """A column for each number and its statistical error, and for whatever else is known of it."""
    cells: Row = {}
    for label, number in numbers.items():
        for index, value in enumerate(number):
            if index < 2 or math.isfinite(value):
                column = f"{label} {_ERRORS[index - 1]}" if index else label
                cells[column] = float(f"{value:.6g}") if math.isfinite(value) else ""
    return cells


def _number_columns(columns: list[str]) -> list[str]:
    labels = [name for name in columns if f"{name} {_ERRORS[0]}" in columns]
    named = (name for label in labels for name in (label, *(f"{label} {error}" for error in _ERRORS)))
    return [name for name in named if name in columns]


def write_summary(path: Path, rows: list[Row], protected: set[Path]) -> list[Row]:
    """Add the rows to our own earlier table, and return it all. A file that is not ours is left alone."""
    stem, attempt = path.stem, 1
    while (table := _our_rows(path)) is None or path.resolve() in protected:
        attempt += 1
        path = path.with_stem(f"{stem}_{attempt}")
    for row in rows:
        row = {key: as_text(value) for key, value in row.items()}
        replaced = [number for number, other in enumerate(table) if _replaces(row, other, path.parent)]
        table = [other for number, other in enumerate(table) if number not in replaced]
        table.insert(min(replaced, default=len(table)), row)
    filled = {name for row in table for name, value in row.items() if value != ""}
    numbers = _number_columns(list(dict.fromkeys(name for row in table for name in row)))
    numbers = [name for name in numbers if filled & {name, name.removesuffix(f" {_ERRORS[0]}")}]
    # The mark tells spreadsheets the encoding.
    with (
        atomic_path(path, overwrite=True) as draft,
        open(draft, "w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file,
    ):
        columns = (*_COLUMNS, *(name for name in _IF_ANY if name in filled), *numbers)
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(table)
    return table


def _replaces(new: Row, old: Row, folder: Path) -> bool:
    """Batches that start in different folders may give different inputs the same name."""
    if new["output"] and new["output"] == old["output"]:
        return True
    if new["input"] != old["input"]:
        return False
    return not new["output"] or not old["output"] or not (folder / old["output"].removeprefix("'")).exists()


def _our_rows(path: Path) -> list[Row] | None:
    """None for a table that is another's, or that was edited so that rewriting it would lose something."""
    if not path.exists():
        return []
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            columns = next(csv.reader([file.readline(100_000)]))
            optional = (*_IF_ANY, *_number_columns(columns))
            if tuple(name for name in columns if name not in optional) != _COLUMNS:
                return None
            rows = list(csv.DictReader(file, columns, restval=""))
    except (UnicodeError, csv.Error):
        return None
    return None if any(None in row for row in rows) else rows
