"""What the batch commands do to one file. A task holds only paths and settings, so it can travel."""

import json
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from .. import plotting
from .._analysis.fit import load_fit
from .._analysis.fit_file import as_signal, holds_fit
from .._analysis.fitting import run
from .._analysis.job import Job
from .._analysis.materials import PARTS, unmix
from .._io.acquisition import Acquisition
from .._io.files import open_image, open_signal
from .._io.ingest import Where, acquire
from .._io.saving import save
from .._support.atomic import remove
from .._support.types import Array, Progress, no_progress
from .._support.warnings import collecting
from ..plotting._draw import offscreen, save_figure
from .flags import WHERE, one_line

Row = dict[str, Any]


@dataclass(frozen=True)
class Task:
    command: str
    source: Path
    settings: dict[str, Any]
    #: By role. The first is written last, and carries the record that marks the task as done.
    outputs: dict[str, Path]
    #: Files that an earlier run made for this input, and that would not match the new result.
    outdated: tuple[Path, ...]
    record: dict[str, str]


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
            row, signals, draw = WORK[task.command](task, progress)
            row |= {"warnings": " | ".join(map(one_line, notes))}
            picture = draw() if "report" in task.outputs else None
            main = next(iter(task.outputs))
            signals[main].metadata.add_dictionary({"Batch": task.record | {"summary": json.dumps(row)}})
            for role, path in reversed(task.outputs.items()):
                if picture is not None and role == "report":
                    save_figure(picture, path)
                else:
                    save(signals[role], path, overwrite=True)
            for path in task.outdated:
                remove(path)
        except Exception as error:
            return {"status": "failed", "message": one_line(error)}
    return row | {"status": "done", "seconds": round(time.perf_counter() - start, 1)}


def read(source: Path, settings: dict[str, Any], full_by_default: bool = False) -> Acquisition:
    image = bool(settings.get("image"))
    where = {name: settings[name] for name in WHERE}
    if where["origin"] is not None and len(where["origin"]) == 1:
        where["origin"] = where["origin"][0]
    signal = (
        open_image(source, settings["select"])
        if image
        else open_signal(source, lazy=settings["lazy"], select=settings["select"])
    )
    return acquire(
        signal,
        Where(**where, random_state=settings["random_state"]),
        image=image,
        full_by_default=full_by_default,
    )


def _describe(mask: Array, channels: int) -> Row:
    return {"shape": "x".join(map(str, (*mask.shape, channels))), "ratio": round(float(mask.mean()), 4)}


def _reconstruct(task: Task, progress: Progress) -> tuple[Row, dict[str, Any], Callable[[], Any]]:
    settings = task.settings
    acquisition = read(task.source, settings)
    job = Job.checked(
        acquisition,
        settings["method"],
        settings["options"],
        guide=settings["guide"],
        errors=None if settings["fit"] else settings["std"],
        random_state=settings["random_state"],
    )
    fit = run(job, progress)
    record = fit.metadata.Reconstruction
    row = _describe(acquisition.mask, acquisition.shape[-1]) | {
        "method": record.method,
        "components": record.n_components,
        "converged": record.converged,
    }
    row |= {"spikes": record.get_item("n_spikes", ""), "unexplained": record.get_item("n_unexplained", "")}
    views = {
        "reconstructed": lambda: fit.signal(lazy=True),
        "std": lambda: fit.std(lazy=True),
        "fit": lambda: as_signal(fit._contents),
    }
    signals = {role: view() for role, view in views.items() if role in task.outputs}
    return row, signals, lambda: plotting.report(acquisition, fit)


def _unmix(task: Task, progress: Progress) -> tuple[Row, dict[str, Any], Callable[[], Any]]:
    settings = task.settings
    source: Any
    if holds_fit(task.source):
        source = load_fit(task.source)
        mask = source.metadata.Sampling.mask
    else:
        acquisition = read(task.source, settings, full_by_default=True)
        mask = acquisition.mask
        source = (
            acquisition.cube_signal(acquisition.cube, acquisition.full_type) if mask.all() else acquisition
        )
    result = unmix(
        source,
        settings["n"],
        endmembers=settings["endmembers"] and open_signal(settings["endmembers"], lazy=False),
        algorithm=settings["algorithm"],
        method=settings["method"],
        random_state=settings["random_state"],
        show_progressbar=progress is not no_progress,
        **settings["options"],
    )
    row = _describe(mask, result.endmembers.data.shape[-1]) | {
        "method": result.residual.metadata.Unmixing.algorithm,
        "components": len(result.endmembers.data),
    }
    return row, {part: getattr(result, part) for part in PARTS}, result.plot


WORK = {"reconstruct": _reconstruct, "unmix": _unmix}
