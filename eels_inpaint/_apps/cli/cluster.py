"""Run tasks on a Dask cluster, one file a task."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from .flags import one_line
from .summary import Row
from .tasks import Task, perform

# A task sets the scheduler for its whole process, so the threads of one worker take turns.
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the scheduler, or of a new local cluster that listens on loopback only."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise click.ClickException(
            "--workers and --scheduler need the `distributed` extra: pip install distributed"
        ) from None
    with ExitStack() as stack:
        target: Any = scheduler
        if scheduler is None:
            target = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    # Jobs refuse by themselves what cannot fit.
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = Client(target, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise click.ClickException(
                f"No Dask scheduler answers at {scheduler}: {one_line(error)}"
            ) from None
        yield stack.enter_context(client)


def _perform_on_worker(task: Task) -> Row:
    from distributed import get_client

    # Dask would make the worker's client at the first save, and so switch the scheduler in mid-task.
    get_client()
    with _ONE_AT_A_TIME:
        return perform(task)


def run_on(client: Any, tasks: list[Task]) -> Iterator[tuple[int, Row]]:
    """Each task's number and row as it ends. Dask gives a dead worker's tasks to another."""
    from distributed import KilledWorker, as_completed

    futures = {
        client.submit(_perform_on_worker, task, pure=False): number for number, task in enumerate(tasks)
    }
    for future in as_completed(list(futures), loop=client.loop):
        try:
            row = future.result()
        except KilledWorker:
            row = {
                "status": "failed",
                "message": "Every worker that tried it died, perhaps for lack of memory. Try --lazy.",
            }
        except Exception as error:
            row = {"status": "failed", "message": f"The cluster failed: {one_line(error)}"}
        yield futures.pop(future), row
