"""The page about all that `map` has put in a folder."""

import io
import json
from pathlib import Path

from PIL import Image

from ..._utils.atomic import atomic_path
from ..report.chapter import Chapter, encoded
from ..report.page import start_of, write_page
from .summary import Row

#: Each input's main picture keeps its chapter in this text, so that a later batch can skip that input.
CHAPTER_KEY = "eels_inpaint report"
_GENERATOR = "eels-inpaint map"


def write_report(folder: Path, table: list[Row]) -> Path:
    """Of the summary's rows. A file of that name that is not ours is left alone."""
    path, attempt = folder / "report.html", 1
    while path.exists() and not _is_ours(path):
        attempt += 1
        path = folder / f"report_{attempt}.html"
    with atomic_path(path, overwrite=True) as draft:
        write_page(draft, folder.name, [_chapter(folder, row) for row in table], _GENERATOR)
    return path


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, encoding="utf-8", errors="replace") as file:
        return file.read(len(start := start_of(_GENERATOR))) == start


def _chapter(folder: Path, row: Row) -> Chapter:
    name, output, notes, message = (
        str(row.get(column) or "").removeprefix("'") for column in ("input", "output", "warnings", "message")
    )
    warnings = [text for text in notes.split(" | ") if text]
    if not output:
        return Chapter(name, [message], [("measured", row["status"])])
    try:
        with Image.open(folder / Path(output).name) as image:
            chapter = Chapter(*json.loads(image.info[CHAPTER_KEY]))
            image.save(picture := io.BytesIO(), "png")
    except (OSError, KeyError, TypeError, ValueError):
        return Chapter(
            name, [*warnings, f"{output} is gone, or from an earlier release. Map this file again."]
        )
    figures = [(output, encoded(picture.getvalue())), *chapter.figures]
    return chapter._replace(name=name, warnings=warnings, figures=figures)
