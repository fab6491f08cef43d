"""What a batch writes about all its inputs: the table summary.csv, and for `map` the page report.html.

Both cover earlier batches in the same folder too. The table is a log that a user may sort or annotate, so it
is read back and added to. The page is made afresh from the table's rows and the manifest's chapters.
"""

import csv
import math
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..._io.writers.spreadsheet import as_text
from ..._utils.atomic import atomic_path, drafts_of, flush
from ..report.findings import Number
from ..report.page import Chapter, encode_picture, write_page
from .flags import one_line
from .manifest import Entry, Manifest, Stamp

Row = dict[str, Any]

# What can become of an input.
DONE = "done"
SKIPPED = "skipped"
FAILED = "failed"
PASSED_OVER = "passed over"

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
_OPTIONAL_COLUMNS = ("composition", "damage")  # are written only if some row fills them
#: A number's column is followed by these. The first is always there, and marks the columns of numbers.
_ERROR_COLUMNS = ("statistical error", "systematic error", "detection limit")
_ENCODING = "utf-8-sig"  # whose mark at the start tells a spreadsheet the encoding
_BETWEEN_LINES = " | "


def join_lines(lines: Iterable[str]) -> str:
    """Several lines as one cell, with each said once."""
    return _BETWEEN_LINES.join(dict.fromkeys(map(one_line, lines)))


def split_lines(cell: str) -> list[str]:
    return [line for line in cell.split(_BETWEEN_LINES) if line]


def number_cells(numbers: dict[str, Number]) -> Row:
    """A cell for each number and its statistical error, and for whatever else is known of it."""
    cells: Row = {}
    for label, number in numbers.items():
        columns = _columns_of(label)
        cells |= dict.fromkeys(columns[:2], "")
        for column, value in zip(columns, number, strict=True):
            if math.isfinite(value):
                cells[column] = float(f"{value:.6g}")
    return cells


def _columns_of(label: str) -> list[str]:
    return [label, *(f"{label} {error}" for error in _ERROR_COLUMNS)]


def _number_labels(columns: list[str]) -> list[str]:
    return [name for name in columns if _columns_of(name)[1] in columns]


def write_summary(path: Path, rows: list[Row], protected: frozenset[str]) -> list[Row]:
    """Add the rows to our earlier table, and return all of it.

    If the file is an input (its name is `protected`) or is not our table, NAME_2.csv is tried, and so on.
    """
    stem = path.stem
    attempt = 1
    while path.name in protected or (table := _read_our_table(path)) is None:
        attempt += 1
        path = path.with_stem(f"{stem}_{attempt}")

    for row in rows:
        row = {column: as_text(value) for column, value in row.items()}
        replaced = [index for index, old in enumerate(table) if _replaces(row, old, path.parent)]
        table = [old for index, old in enumerate(table) if index not in replaced]
        table.insert(min(replaced, default=len(table)), row)

    with (
        atomic_path(path, overwrite=True) as draft,
        open(draft, "w", newline="", encoding=_ENCODING, errors="backslashreplace") as file,
    ):
        writer = csv.DictWriter(file, _choose_columns(table), extrasaction="ignore")
        writer.writeheader()
        writer.writerows(table)
    return table


def _choose_columns(table: list[Row]) -> list[str]:
    present = list(dict.fromkeys(column for row in table for column in row))
    filled = {column for row in table for column, value in row.items() if value != ""}
    columns = [*_COLUMNS, *(name for name in _OPTIONAL_COLUMNS if name in filled)]
    for label in _number_labels(present):
        value, statistical_error, *others = _columns_of(label)
        if filled.intersection(_columns_of(label)):
            columns += [value, statistical_error, *(name for name in others if name in filled)]
    return columns


def _replaces(new: Row, old: Row, folder: Path) -> bool:
    """Whether a new row takes the place of an old one.

    The name of the input does not settle it. One input may have several series of results, and batches that
    start in different folders may give different inputs the same name.
    """
    if new["output"] and new["output"] == old["output"]:
        return True
    if new["input"] != old["input"]:
        return False
    return not new["output"] or not old["output"] or not (folder / _text_of(old, "output")).exists()


def _text_of(row: Row, column: str) -> str:
    """A cell without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return str(row.get(column) or "").removeprefix("'")


def _read_our_table(path: Path) -> list[Row] | None:
    """The rows, or None if the table is another's, or was so edited that rewriting would lose something."""
    if not path.exists():
        return []
    try:
        with open(path, newline="", encoding=_ENCODING) as file:
            columns = next(csv.reader([file.readline(100_000)]))
            of_numbers = [name for label in _number_labels(columns) for name in _columns_of(label)]
            if tuple(name for name in columns if name not in (*_OPTIONAL_COLUMNS, *of_numbers)) != _COLUMNS:
                return None
            rows = list(csv.DictReader(file, columns, restval=""))
    except (UnicodeError, csv.Error):
        return None
    has_further_cells = any(None in row for row in rows)
    return None if has_further_cells else rows


def write_report(manifest: Manifest, table: list[Row]) -> Path:
    """Write the page with a chapter for each row. The manifest must be locked."""
    entries = {name: entry for entry in manifest.entries for name in entry.files}
    rows = [row for row in table if row["status"] != PASSED_OVER]
    # A colleague needs a file's folder only to tell it from another of the same name.
    inputs = {_text_of(row, "input") for row in rows}
    name_counts = Counter(Path(name).name for name in inputs)
    chapters = []
    for row in rows:
        source = Path(_text_of(row, "input"))
        heading = source.name if name_counts[source.name] == 1 else str(source)
        chapters.append(_chapter_of(heading, row, entries.get(_text_of(row, "output")), manifest.folder))
    title = f"Results for {len(inputs)} {'file' if len(inputs) == 1 else 'files'}"
    path = manifest.folder / manifest.free_page_name()
    with drafts_of([path]) as (draft,):
        write_page(draft, title, chapters)
        flush([draft])
        manifest.pages[path.name] = Stamp.of(draft)
        manifest.save({path: draft})
    return path


def _chapter_of(name: str, row: Row, entry: Entry | None, folder: Path) -> Chapter:
    if row["status"] == FAILED:
        return Chapter(name, ["This file could not be mapped. The table beside this page gives the reason."])
    if entry is None or entry.chapter is None:
        return Chapter(name, ["Its maps are gone, or are from an earlier release. Map this file again."])
    chapter = Chapter(**entry.chapter)
    figures = []
    for caption, role in chapter.figures:
        picture = folder / f"{entry.stem}_{role}"
        if picture.name in entry.files and entry.files[picture.name].matches(picture):
            figures.append((caption, encode_picture(picture.read_bytes())))
    return chapter._replace(name=name, figures=figures)
