"""What the batch commands do to one file. A task holds only paths and settings, so it can travel."""

import gc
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
from .._io.files import NoSuchDataError, open_image, open_signal
from .._io.formats import UnknownFormatError
from .._io.ingest import acquire
from .._io.saving import write_draft
from .._io.where import Where
from .._support.atomic import drafts_of, flush
from .._support.figures import offscreen
from .._support.types import Array, Progress, no_progress
from .._support.warnings import collecting
from ..plotting._draw import DPI
from .flags import WHERE, one_line
from .outputs import PICTURE_MARK, PICTURES, ROLES, Outputs, saves_logged

Row = dict[str, Any]


PASSED_OVER = "passed over"


@dataclass(frozen=True)
class Task:
    source: Path
    settings: dict[str, Any]
    outputs: Outputs
    optional: bool  # nobody named it, so it may turn out to hold no data


def roles_for(command: str, settings: dict[str, Any]) -> tuple[str, ...]:
    wanted = {
        "reconstructed": not settings.get("fit"),
        "fit": settings.get("fit"),
        "std": settings.get("std"),
        **dict.fromkeys(PICTURES, settings["report"]),
    }
    return tuple(role for role in ROLES[command] if wanted.get(role, True))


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
    outputs = task.outputs
    row, signals, draw = WORK[outputs.command](task, progress)
    row |= {"warnings": " | ".join(map(one_line, notes))}
    paths = [outputs.path(role) for role in outputs.roles]
    with drafts_of(paths) as drafts:
        for role, draft, path in zip(outputs.roles, drafts, paths, strict=True):
            mark = outputs.mark | {"role": role, "summary": json.dumps(row)}
            if role in PICTURES:
                draw().savefig(draft, format="png", dpi=DPI, metadata={PICTURE_MARK: json.dumps(mark)})
            else:
                signals[role].metadata.add_dictionary(
                    {"Batch": mark | {"saves": saves_logged(signals[role])}}
                )
                write_draft(signals[role], draft, path)
        flush(drafts)
        return row | {"output": outputs.deliver(dict(zip(outputs.roles, drafts, strict=True))).name}


def read(source: Path, settings: dict[str, Any], full_by_default: bool = False) -> Acquisition:
    image = bool(settings.get("image"))
    where = {name: settings[name] for name in WHERE}
    if where["origin"] is not None and len(where["origin"]) == 1:
        where["origin"] = where["origin"][0]
    opening = {name: settings[name] for name in ("select", "reader", "reader_options")}
    signal = open_image(source, **opening) if image else open_signal(source, lazy=settings["lazy"], **opening)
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
        correct=settings["correct"],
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
    signals = {role: view() for role, view in views.items() if role in task.outputs.roles}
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
