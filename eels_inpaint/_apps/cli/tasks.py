"""What the batch commands do to one file. A task holds only paths and settings, so it can travel."""

import gc
import json
import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask

from ..._io.readers.files import NoSuchDataError
from ..._io.readers.formats import UnknownFormatError
from ..._io.writers.export import writing
from ..._io.writers.formats import format_of, require_kind
from ..._io.writers.tiff import write_tiff
from ..._utils.atomic import drafts_of, flush
from ..._utils.figures import offscreen, write_picture
from ..._utils.types import Progress, no_progress
from ..._utils.warnings import collecting
from ...plotting._draw import DPI
from ..report.chapter import Chapter
from .flags import one_line
from .outputs import PICTURE_MARK, Mark, Outputs, file_digest, saves_logged
from .report import CHAPTER_KEY
from .summary import Row
from .work import WORK

PASSED_OVER = "passed over"


@dataclass(frozen=True)
class Task:
    command: str
    source: Path
    settings: dict[str, Any]
    outputs: Outputs
    optional: bool  # nobody named it, so it may turn out to hold no data


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Their logs and warnings would bury our one line a file."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def perform(task: Task, progress: Progress = no_progress) -> Row:
    """The task's row of the summary. A failure is a row too."""
    start = time.perf_counter()
    # A worker's own chunks must not go back to the cluster, where they would wait for this very worker.
    with collecting() as notes, quiet_libraries(), dask.config.set(scheduler="threads"), offscreen():
        try:
            row = _write_results(task, progress, notes)
        except Exception as error:
            no_data = task.optional and isinstance(error, NoSuchDataError | UnknownFormatError)
            row = {"status": PASSED_OVER if no_data else "failed", "message": one_line(error)}
    gc.collect()  # lazy signals hold their files open, in cycles
    return {"status": "done", "seconds": round(time.perf_counter() - start, 1)} | row


def _write_results(task: Task, progress: Progress, notes: list[str]) -> Row:
    row, makers, maps, chapter = WORK[task.command](task.source, task.settings, progress)
    row |= {"warnings": " | ".join(map(one_line, notes))}
    maps = () if task.outputs.suffix == "png" else maps
    outputs = replace(task.outputs, roles=(*task.outputs.roles, *maps))
    paths = [outputs.path(role) for role in outputs.roles]
    with drafts_of(paths) as drafts:
        mark = outputs.mark | {"summary": json.dumps(row)} | ({"maps": " ".join(maps)} if maps else {})
        for role, draft, path in reversed(list(zip(outputs.roles, drafts, paths, strict=True))):
            with writing(path):
                kept = chapter if role == outputs.roles[0] else None
                write_result(makers[role](), draft, path, mark | {"role": role}, kept)
            mark |= {role: file_digest(draft)} if path.suffix == ".csv" else {}
        flush(drafts)
        return row | {"output": outputs.deliver(dict(zip(outputs.roles, drafts, strict=True))).name}


def write_result(result: Any, draft: Path, path: Path, mark: Mark, chapter: Chapter | None = None) -> None:
    if path.suffix == ".png":
        texts = {PICTURE_MARK: json.dumps(mark)} | ({CHAPTER_KEY: json.dumps(chapter)} if chapter else {})
        write_picture(result, draft, dpi=DPI, metadata=texts)
    elif path.suffix == ".tif":
        require_kind(result, path)
        write_tiff(result, draft, json.dumps(mark))
    elif path.suffix == ".csv":
        format_of(path).write(result, draft)
    else:
        result.metadata.add_dictionary({"Batch": mark | {"saves": saves_logged(result)}})
        format_of(path).write(result, draft)
