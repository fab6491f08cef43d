"""Run a command over many files, and report on each."""

import csv
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from prettytable import PrettyTable

from .._analysis.job import progress_bar
from .._io.saving import require_zarr
from .._support.atomic import atomic_path, remove_drafts
from . import cluster
from .flags import one_line
from .outputs import Planner, find_inputs
from .tasks import Row, Task, perform, quiet_libraries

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
_SHOWN = ("input", "status", "output", "ratio", "method", "components", "seconds")
_SUMMARIES = {"reconstruct": "summary", "unmix": "summary_unmix"}


def run_batch(
    command: str,
    files: Sequence[str],
    settings: dict[str, Any],
    *,
    output: str,
    suffix: str,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
) -> int:
    """Returns the exit status."""
    if workers and scheduler:
        raise click.UsageError(
            "Give --workers for a local cluster or --scheduler for an existing one, not both."
        )
    if suffix == "zspy":
        require_zarr()
    folder = Path(output).expanduser().resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise click.ClickException(
            f"Cannot write to {output}: {error.strerror}. Choose another folder."
        ) from None
    sources = find_inputs(files, command, settings)
    planner = Planner(command, sources, settings, folder, suffix, overwrite)
    rows: dict[Path, Row] = {}
    pending: dict[Path, Task] = {}

    def finish(source: Path, row: Row, task: Task | None) -> None:
        main = next(iter(task.outputs.values())).name if task and row["status"] != "failed" else ""
        rows[source] = {"input": str(source), "output": main, **row}
        name = one_line(source)
        click.echo(f"[{len(rows)}/{len(sources)}] {name}: {row['status']}")
        if row["status"] == "failed":
            click.echo(f"error: {name}: {row['message']}", err=True)
        for note in filter(None, row.get("warnings", "").split(" | ")):
            click.echo(f"  warning: {note}")

    try:
        with quiet_libraries():
            for source in sources:
                try:
                    task, earlier = planner.plan(source)
                except (OSError, ValueError) as error:
                    finish(source, {"status": "failed", "message": one_line(error)}, None)
                    continue
                if earlier is None:
                    pending[source] = task
                else:
                    finish(source, earlier | {"status": "skipped"}, task)
            order = list(pending)
            for number, row in _results(list(pending.values()), workers, scheduler):
                finish(order[number], row, pending[order[number]])
    finally:
        for task in pending.values():
            for path in task.outputs.values():
                remove_drafts(path)
        ordered = [rows[source] for source in sources if source in rows]
        saved = _write_summary(folder / f"{_SUMMARIES[command]}.csv", ordered, planner.protected)
    table = PrettyTable(_SHOWN, align="l")
    table.add_rows(
        [[one_line(row[column]) if row.get(column, "") != "" else "" for column in _SHOWN] for row in ordered]
    )
    click.echo(table)
    return int(not saved or any(row["status"] == "failed" for row in ordered))


def _results(tasks: list[Task], workers: int | None, scheduler: str | None) -> Iterator[tuple[int, Row]]:
    if tasks and (workers or scheduler):
        with cluster.connect(workers and min(workers, len(tasks)), scheduler) as client:
            yield from cluster.run_on(client, tasks)
        return
    for number, task in enumerate(tasks):
        with progress_bar(sys.stderr.isatty(), task.source.name) as progress:
            row = perform(task, progress)
        yield number, row


def _write_summary(path: Path, rows: list[Row], protected: set[Path]) -> bool:
    """Add the rows to our own earlier table. A file of that name that is not ours is left alone."""
    stem, attempt = path.stem, 1
    try:
        while (earlier := _our_rows(path)) is None or path.resolve() in protected:
            attempt += 1
            path = path.with_stem(f"{stem}_{attempt}")
        merged = {row["input"]: row for row in earlier} | {
            _as_text(row["input"]): {key: _as_text(value) for key, value in row.items()} for row in rows
        }
        # The mark tells spreadsheets the encoding.
        with (
            atomic_path(path, overwrite=True) as draft,
            open(draft, "w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file,
        ):
            writer = csv.DictWriter(file, _COLUMNS, extrasaction="ignore")
            writer.writeheader()
            writer.writerows(merged.values())
    except OSError as error:
        click.echo(f"error: {path.name}: the summary could not be written: {one_line(error)}", err=True)
        return False
    return True


def _our_rows(path: Path) -> list[Row] | None:
    if not path.exists():
        return []
    with open(path, newline="", encoding="utf-8-sig", errors="replace") as file:
        ours = file.readline(1000).strip() == ",".join(_COLUMNS)
        return list(csv.DictReader(file, _COLUMNS)) if ours else None


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )
