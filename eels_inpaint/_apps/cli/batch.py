"""Run a command over many files, and report on each."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from prettytable import PrettyTable

from ..._fitting.settings import progress_bar
from ..._io.readers.formats import require_zarr
from ..._utils.atomic import mend_killed_saves, require_writable
from . import cluster, roles
from .flags import one_line
from .inputs import SIDE_FILES, find_inputs, name_passed_over, side_files
from .outputs import Outputs, folder_lock, mark_for
from .report import write_report
from .summary import Row, write_summary
from .tasks import PASSED_OVER, Task, perform, quiet_libraries

_SHOWN = ("input", "status", "output", "ratio", "method", "components", "seconds")
_SUMMARIES = {"reconstruct": "summary", "unmix": "summary_unmix", "map": "summary_map"}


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
    if suffix == "zspy" and settings.get("fit"):
        raise click.UsageError("A fit is always an .hspy file. Leave --format out.")
    if suffix == "zspy":
        require_zarr()
    folder = Path(output).expanduser().resolve()
    try:
        require_writable(folder)
    except OSError as error:
        raise click.ClickException(
            f"Cannot write to {output}: {error.strerror}. Choose another folder."
        ) from None
    with quiet_libraries():
        sources, unnamed, passed_over = find_inputs(files, command, settings)
    name_passed_over(passed_over)
    protected = {
        path.resolve() for source in sources for path in (source, *side_files(source, settings).values())
    }
    in_folder = frozenset(path for path in protected if path.parent == folder)
    stems = Counter(source.stem.lower() for source in sources)
    rows: dict[Path, Row] = {}
    pending: dict[Path, Task] = {}

    def plan(source: Path) -> Task:
        sides = _existing_sides(source, settings)
        decisive = {
            name: value
            for name, value in settings.items()
            if name not in (*SIDE_FILES, "lazy", "report", "html")
        }
        if command == "map":  # the order of the references gives their files' names
            decisive |= {"format": suffix, "reference": list(settings["reference"].items())}
        outputs = Outputs(
            roles.family(command, settings),
            folder,
            source.stem,
            suffix,
            roles.expected(command, settings),
            mark_for(source, folder, decisive, sides),
            stems[source.stem.lower()] > 1,
            in_folder,
        )
        resolved = {name: path.resolve() for name, path in sides.items()}
        return Task(command, source.resolve(), settings | resolved, outputs, source in unnamed)

    def finish(source: Path, row: Row) -> None:
        rows[source] = {"input": str(source), "output": "", **row}
        name = one_line(source)
        why = f": {row['message']}" if row["status"] == PASSED_OVER else ""
        click.echo(f"[{len(rows)}/{len(sources)}] {name}: {row['status']}{why}")
        if row["status"] == "failed":
            click.echo(f"error: {name}: {row['message']}", err=True)
        for line in filter(None, row.get("composition", "").split(" | ")):
            click.echo(f"  {line}")
        for note in filter(None, row.get("warnings", "").split(" | ")):
            click.echo(f"  warning: {note}")

    saved, page = False, None
    mend_killed_saves(folder)
    try:
        with quiet_libraries():
            for source in sources:
                try:
                    task = plan(source)
                    task.outputs.remove_drafts_without_owner()
                    earlier = None if overwrite else task.outputs.summary_if_done()
                except (OSError, ValueError) as error:
                    finish(source, {"status": "failed", "message": one_line(error)})
                    continue
                if earlier is None:
                    pending[source] = task
                else:
                    finish(source, earlier | {"status": "skipped"})
            order = list(pending)
            for number, row in _results(list(pending.values()), workers, scheduler):
                finish(order[number], row)
    finally:
        mend_killed_saves(folder)  # of workers that died
        ordered = [rows[source] for source in sources if source in rows]
        summary = folder / f"{_SUMMARIES[command]}.csv"
        try:
            with folder_lock(folder):
                whole = write_summary(summary, ordered, protected)
                page = write_report(folder, whole) if settings.get("html") else None
            saved = True
        except OSError as error:
            click.echo(
                f"error: {summary.name}: the summary could not be written: {one_line(error)}", err=True
            )
    table = PrettyTable(_SHOWN, align="l")
    table.add_rows(
        [[one_line(row[column]) if row.get(column, "") != "" else "" for column in _SHOWN] for row in ordered]
    )
    click.echo(table)
    if page:
        click.echo(f"The report is {one_line(Path(output, page.name))}.")
    statuses = {row["status"] for row in ordered}
    return int(not saved or "failed" in statuses or statuses == {PASSED_OVER})


def _existing_sides(source: Path, settings: dict[str, Any]) -> dict[str, Path]:
    if source.is_dir() and source.suffix.lower() != ".zspy":
        raise FileNotFoundError("This folder holds no data files.")
    if not source.exists():
        raise FileNotFoundError("No such file, and nothing matches it as a wildcard.")
    sides = side_files(source, settings)
    for name, path in sides.items():
        if not path.exists():
            raise FileNotFoundError(f"Its `{name}` file {path} does not exist.")
    return sides


def _results(tasks: list[Task], workers: int | None, scheduler: str | None) -> Iterator[tuple[int, Row]]:
    if tasks and (workers or scheduler):
        with cluster.connect(workers and min(workers, len(tasks)), scheduler) as client:
            yield from cluster.run_on(client, tasks)
        return
    for number, task in enumerate(tasks):
        with progress_bar(sys.stderr.isatty(), task.source.name) as progress:
            row = perform(task, progress)
        yield number, row
