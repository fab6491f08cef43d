"""The table of what became of each input."""

import csv
from pathlib import Path

from .._support.atomic import atomic_path
from .._writing.spreadsheet import as_text
from .outputs import folder_lock
from .work import Row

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


def write_summary(path: Path, rows: list[Row], protected: set[Path]) -> None:
    """Add the rows to our own earlier table. A file of that name that is not ours is left alone."""
    stem, attempt = path.stem, 1
    with folder_lock(path.parent):
        while (table := _our_rows(path)) is None or path.resolve() in protected:
            attempt += 1
            path = path.with_stem(f"{stem}_{attempt}")
        for row in rows:
            row = {key: as_text(value) for key, value in row.items()}
            replaced = [number for number, other in enumerate(table) if _replaces(row, other, path.parent)]
            table = [other for number, other in enumerate(table) if number not in replaced]
            table.insert(min(replaced, default=len(table)), row)
        # The mark tells spreadsheets the encoding.
        with (
            atomic_path(path, overwrite=True) as draft,
            open(draft, "w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file,
        ):
            columns = (*_COLUMNS, *(name for name in _IF_ANY if any(row.get(name) for row in table)))
            writer = csv.DictWriter(file, columns, extrasaction="ignore")
            writer.writeheader()
            writer.writerows(table)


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
            columns = tuple(file.readline(1000).strip().split(","))
            if tuple(name for name in columns if name not in _IF_ANY) != _COLUMNS:
                return None
            rows = list(csv.DictReader(file, columns, restval=""))
    except (UnicodeError, csv.Error):
        return None
    return None if any(None in row for row in rows) else rows
