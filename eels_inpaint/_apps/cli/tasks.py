"""The work of a batch on one file: compute its results, write them as drafts, and put them in place.

A `Task` holds only paths and settings, and `perform` returns only a row of text and numbers, so both can
travel to another process or machine.
"""

import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from ..._io.writers.export import writing
from ..._io.writers.formats import format_of, require_kind
from ..._utils.atomic import drafts_of, flush
from ..._utils.figures import offscreen, write_picture
from ..._utils.warnings import collecting
from ...plotting._draw import DPI
from ..messages import Wording
from ..report.page import for_a_colleague
from .flags import Settings, one_line
from .inputs import NO_DATA_ERRORS
from .manifest import Entry, Stamp, Target, locked_manifest
from .products import COMMANDS, Request
from .summary import DONE, FAILED, PASSED_OVER, Row, join_lines


@dataclass(frozen=True)
class Task:
    command: str
    source: Path
    settings: Settings
    wording: Wording
    target: Target
    #: The role of the picture that ``--report`` asks for, or None. It is no reason to redo the results.
    report_role: str | None
    is_optional: bool  # nobody named this input, so it may turn out to hold no data


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silence the logs and warnings of other libraries, which would bury our one line for each file."""
    level_before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level_before)


def perform(task: Task, show_progressbar: bool = False) -> Row:
    """Do the task, and return its row of the summary. A failure is a row too."""
    start = time.perf_counter()
    # A worker's own chunks must not go back to the cluster, where they would wait for this very worker.
    with quiet_libraries(), dask.config.set(scheduler="threads"), offscreen(), ExitStack() as cleanup:
        try:
            row = {"status": DONE} | _make_results(task, show_progressbar, cleanup)
        except Exception as error:
            holds_no_data = task.is_optional and isinstance(error, NO_DATA_ERRORS)
            row = {
                "status": PASSED_OVER if holds_no_data else FAILED,
                "message": one_line(task.wording(error)),
            }
    return row | {"seconds": round(time.perf_counter() - start, 1)}


def _make_results(task: Task, show_progressbar: bool, cleanup: ExitStack) -> Row:
    target = task.target
    with collecting() as cautions:
        products = COMMANDS[task.command](Request(task.source, task.settings, show_progressbar, cleanup))

    # A note that was also given as a warning is said once.
    findings = [(label, text) for label, text in products.findings if text not in cautions]
    row = products.row | {
        "composition": join_lines(f"{label}: {task.wording.brief(text)}" for label, text in findings),
        "warnings": join_lines(task.wording(caution) for caution in cautions),
    }
    chapter = None
    if products.chapter is not None:
        chapter = products.chapter._replace(warnings=list(map(for_a_colleague, cautions)))._asdict()
    entry = Entry(
        target.source, target.series, target.stem, target.fingerprint, list(products.makers), {}, row, chapter
    )

    makers = dict(products.makers)
    if task.report_role is not None:
        makers[task.report_role] = products.draw_report
    # These names are provisional, and serve for the drafts and for messages.
    paths = {role: target.folder / name for role, name in target.file_names(makers, target.stem).items()}
    with drafts_of(list(paths.values())) as listed, collecting():  # the figures would repeat the warnings
        drafts = dict(zip(paths, listed, strict=True))
        for role, path in paths.items():
            with writing(path):
                write_result(makers[role](), drafts[role], path)
        flush(listed)
        stamps = {role: Stamp.of(draft) for role, draft in drafts.items()}
        with locked_manifest(target.folder) as manifest:
            entry = manifest.deliver(target, entry, drafts, stamps)
    return row_of(entry, target)


def row_of(entry: Entry, target: Target) -> Row:
    """An entry's row of the summary, which names its main result."""
    main_role = entry.roles[0]
    return entry.row | {"output": target.file_names([main_role], entry.stem)[main_role]}


def write_result(result: Any, draft: Path, path: Path) -> None:
    """Write a figure, a table or a signal to `draft`, in the format that the suffix of `path` names."""
    if path.suffix == ".png":
        write_picture(result, draft, dpi=DPI)
        return
    if path.suffix != ".csv":
        require_kind(result, path)
    format_of(path).write(result, draft)
