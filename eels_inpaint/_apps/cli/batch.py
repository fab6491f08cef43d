"""Run a command over many files, here or on a Dask cluster, and say what became of each."""

import logging
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import click
from prettytable import PrettyTable

from ... import __version__
from ..._io.readers.formats import require_zarr
from ..._utils.atomic import mend_killed_saves, require_writable
from ..messages import Wording, text_of
from .flags import Settings, one_line
from .inputs import Inputs, find_inputs, further_files, name_passed_over, settings_for
from .manifest import Target, digest, locked_manifest, relative_source, size_and_date, take_up_folder
from .products import name_report, name_series
from .summary import FAILED, PASSED_OVER, SKIPPED, Row, split_lines, write_report, write_summary
from .tasks import Task, perform, quiet_libraries, row_of

_SUMMARY_NAMES = {"reconstruct": "summary.csv", "unmix": "summary_unmix.csv", "map": "summary_map.csv"}
_PRINTED_COLUMNS = ("input", "status", "output", "ratio", "method", "components", "seconds")
#: The settings that change no result, and so are left out of the fingerprint.
_NEUTRAL_SETTINGS = ("lazy", "report")


class BatchOptions(NamedTuple):
    """The flags that concern the batch as a whole, and not the work on a file."""

    files: Sequence[str]
    output: str
    suffix: str
    overwrite: bool
    workers: int | None
    scheduler: str | None
    html: bool | None


def run_batch(command: str, settings: Settings, options: BatchOptions, wording: Wording) -> int:
    """Work through the inputs, and return the exit status."""
    folder = _prepare_folder(options)
    with quiet_libraries():
        inputs = find_inputs(options.files, command, settings)
        name_passed_over(inputs.passed_over)
        batch = _Batch(command, settings, options, wording, folder, inputs)
        try:
            batch.run()
        finally:  # also after Ctrl-C, so that the summary has what was done
            mend_killed_saves(folder)  # of workers that died
            is_saved = batch.save_summary()
    batch.print_table()
    statuses = {row["status"] for row in batch.rows.values()}
    return int(not is_saved or FAILED in statuses or statuses == {PASSED_OVER})


def _prepare_folder(options: BatchOptions) -> Path:
    """Find out before any work whether the results can be written."""
    if options.suffix == "zspy":
        require_zarr()
    folder = Path(options.output).expanduser().resolve()
    try:
        require_writable(folder)
    except OSError as error:
        raise click.ClickException(
            f"Cannot write to {options.output}: {error.strerror}. Choose another folder."
        ) from None
    return folder


class _Batch:
    """One run of a command, with the row of each input that has ended."""

    def __init__(
        self,
        command: str,
        settings: Settings,
        options: BatchOptions,
        wording: Wording,
        folder: Path,
        inputs: Inputs,
    ) -> None:
        self.command = command
        self.settings = settings
        self.options = options
        self.wording = wording
        self.folder = folder
        self.inputs = inputs
        self.rows: dict[Path, Row] = {}

        self._manifest = take_up_folder(folder)
        self._stem_counts = Counter(source.stem.lower() for source in inputs.sources)
        self._page: Path | None = None
        read = [
            path.resolve()
            for source in inputs.sources
            for path in (source, *further_files(source, settings).values())
        ]
        self._protected = frozenset(path.name for path in read if path.parent == folder)

    def run(self) -> None:
        """Skip the inputs that are done, and work on the others."""
        pending: dict[Path, Task] = {}
        for source in self.inputs.sources:
            try:
                task = self._plan(source)
            except (OSError, ValueError) as error:
                self._finish(source, {"status": FAILED, "message": one_line(self.wording(error))})
                continue
            report = [task.report_role] if task.report_role else []
            entry = None if self.options.overwrite else self._manifest.finished_entry(task.target, report)
            if entry is None:
                pending[source] = task
            else:
                self._finish(source, row_of(entry, task.target) | {"status": SKIPPED})
        for source, row in _perform_all(pending, self.options):
            self._finish(source, row)

    def _plan(self, source: Path) -> Task:
        settings = settings_for(source, self.settings)
        target = Target(
            self.folder,
            relative_source(source, self.folder),
            name_series(self.command, settings),
            _fingerprint(source, settings),
            source.stem,
            self._stem_counts[source.stem.lower()] > 1,
            self.options.suffix,
            self._protected,
        )
        report_role = name_report(self.command, settings) if settings["report"] else None
        is_optional = source in self.inputs.unnamed
        return Task(self.command, source.resolve(), settings, self.wording, target, report_role, is_optional)

    def _finish(self, source: Path, row: Row) -> None:
        """Keep an input's row, and print its outcome, its findings and its warnings."""
        self.rows[source] = {"input": str(source), "output": "", **row}
        name = one_line(source)
        reason = f": {row['message']}" if row["status"] == PASSED_OVER else ""
        click.echo(f"[{len(self.rows)}/{len(self.inputs.sources)}] {name}: {row['status']}{reason}")
        if row["status"] == FAILED:
            click.echo(f"error: {name}: {row['message']}", err=True)
        for line in split_lines(row.get("composition", "")):
            click.echo(f"  {line}")
        for warning in split_lines(row.get("warnings", "")):
            click.echo(f"  warning: {warning}")

    def _ordered_rows(self) -> list[Row]:
        return [self.rows[source] for source in self.inputs.sources if source in self.rows]

    def save_summary(self) -> bool:
        """Write the table and any page, and return whether that went well."""
        path = self.folder / _SUMMARY_NAMES[self.command]
        try:
            with locked_manifest(self.folder) as manifest:
                table = write_summary(path, self._ordered_rows(), self._protected)
                if self.options.html:
                    self._page = write_report(manifest, table)
        except OSError as error:
            click.echo(f"error: {path.name}: the summary could not be written: {one_line(error)}", err=True)
            return False
        return True

    def print_table(self) -> None:
        rows = self._ordered_rows()
        columns = list(_PRINTED_COLUMNS)
        if all(row.get("ratio", 1) == 1 for row in rows):  # they are full scans
            columns.remove("ratio")
        table = PrettyTable(columns, align="l")
        table.add_rows([[one_line(row.get(column, "")) for column in columns] for row in rows])
        click.echo(table)
        if self._page:
            click.echo(f"The report is {one_line(Path(self.options.output, self._page.name))}.")


def _fingerprint(source: Path, settings: Settings) -> str:
    """A hash of all that the results depend on. A file counts by its name, its size and its date."""

    def as_json(value: Any) -> Any:
        if isinstance(value, dict):  # its order counts, since that of the references names their maps
            return {key: as_json(item) for key, item in value.items()}
        return [value.name, *size_and_date(value)] if isinstance(value, Path) else value

    decisive = {name: settings[name] for name in sorted(settings) if name not in _NEUTRAL_SETTINGS}
    return digest([as_json(decisive), as_json(source), __version__])


def _perform_all(tasks: dict[Path, Task], options: BatchOptions) -> Iterator[tuple[Path, Row]]:
    """Yield each input with its row, as its task ends."""
    if tasks and (options.workers or options.scheduler):
        with _connect(min(options.workers or 1, len(tasks)), options.scheduler) as client:
            yield from _perform_on_cluster(client, tasks)
        return
    for source, task in tasks.items():
        yield source, perform(task, show_progressbar=sys.stderr.isatty())


# A Dask cluster, which gets one task for each file

#: A task sets Dask's scheduler for its whole process, so the threads of one worker take turns.
_ONE_TASK_AT_A_TIME = threading.Lock()


@contextmanager
def _connect(n_workers: int, scheduler: str | None) -> Iterator[Any]:
    """A client of the scheduler, or else of a new local cluster that listens on loopback only."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise click.ClickException(
            "--workers and --scheduler need the `distributed` extra: pip install distributed"
        ) from None
    with ExitStack() as stack:
        cluster: Any = scheduler
        if scheduler is None:
            cluster = stack.enter_context(
                LocalCluster(
                    n_workers=n_workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=0,  # a fit refuses by itself what would not fit in memory
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = Client(cluster, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise click.ClickException(
                f"No Dask scheduler answers at {scheduler}: {one_line(error)}"
            ) from None
        yield stack.enter_context(client)


def _perform_on_cluster(client: Any, tasks: dict[Path, Task]) -> Iterator[tuple[Path, Row]]:
    """Yield each input with its row, as its task ends. Dask gives a dead worker's tasks to another."""
    from distributed import KilledWorker, as_completed

    sources = {client.submit(_perform_on_worker, task, pure=False): source for source, task in tasks.items()}
    for future in as_completed(list(sources), loop=client.loop):
        try:
            row = future.result()
        except KilledWorker:
            message = "Every worker that tried it died, perhaps for lack of memory. Try --lazy."
            row = {"status": FAILED, "message": message}
        except Exception as error:
            row = {"status": FAILED, "message": f"The cluster failed: {one_line(text_of(error))}"}
        yield sources.pop(future), row


def _perform_on_worker(task: Task) -> Row:
    from distributed import get_client

    # Dask would make the worker's client at the first save, and so switch the scheduler in mid-task.
    get_client()
    with _ONE_TASK_AT_A_TIME:
        return perform(task)
