"""`eels_inpaint.acquire`: the loop between the planner and the microscope."""

import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._fitting.windows import one_window
from .._io.readers.runs import Batch, Run, read_run
from .._utils.atomic import uninterrupted
from .._utils.types import Array
from ..scans._scan import grid_shape, pixel_count
from ._checks import check_against, check_arguments
from ._planner import Planner, Step, in_bands
from ._returns import checked, parts_of, taken_before, values_of
from ._store import Store, owning
from ._view import watching

_BATCHES, _BATCH_SIZES = 20, (8, 400)
_FIRST_WHEN_TIMED = 4  # spectra, which show how long one takes


def acquire(
    measure: Callable[[Array], Any],
    shape: Sequence[int],
    *,
    ratio: float = 0.2,
    path: str | os.PathLike[str] | None = None,
    resume: bool = False,
    adaptive: bool = True,
    window: Any = None,
    error: float | None = None,
    time_limit: float | None = None,
    stop: threading.Event | None = None,
    pixel_size: float | None = None,
    energy: tuple[float, float] | None = None,
    batch_size: int | None = None,
    random_state: int = 0,
    show_progressbar: bool | None = None,
) -> Any:
    """Take a partial scan: first evenly spread, then where the map is least certain.

    Parameters
    ----------
    measure : function
        It takes (n, 2) whole pixels, as x and y, and returns their n spectra, as an array, a signal or a
        list. For several signals it returns a tuple; an image has one number for each position.
    shape : (ny, nx), or (n,) for a line
        The grid.
    ratio : float
        The share of the pixels at which it stops, at the latest.
    path : .hspy file, optional
        Each batch is on disk before the next is taken. Further signals go to NAME_2.hspy and so on.
    resume : bool
        Go on with the run at `path`, up to `ratio` in all. It knows its own `pixel_size` and `energy`.
    adaptive : bool
        False gives blue noise throughout.
    window : (start, stop), optional
        The energies of the first signal that matter, for where to measure and for `error`.
    error : float, optional
        Stop once neighbours fail to predict no more than this share of the variation between pixels.
    time_limit : float, optional
        Stop after this many seconds.
    stop : threading.Event, optional
        Stop after the present batch, once it is set.
    pixel_size : float, optional
        In nm.
    energy : (first channel, dispersion), optional
        In eV, for a first signal that is returned as an array.
    batch_size : int, optional
        The positions in one call. By default a twentieth of the run, but 8 to 400.
    random_state : int, optional
        The seed of every random choice.
    show_progressbar : bool, optional
        By default, as HyperSpy's preferences say.

    Returns
    -------
    PartialEELSSpectrum, or a list with one result for each signal
        ``metadata.Sampling.times`` has the seconds of each visit. A large cube is lazy.
    """
    grid = grid_shape(shape)
    total = pixel_count(grid, ratio)
    check_arguments(
        measure,
        total,
        window,
        energy,
        error=error,
        time_limit=time_limit,
        pixel_size=pixel_size,
        batch_size=batch_size,
    )
    if resume and path is None:
        raise ValueError("`resume` needs the `path` of the run.")
    size = int(batch_size or np.clip(total // _BATCHES, *_BATCH_SIZES))
    stop = stop or threading.Event()
    with nullcontext() if path is None else owning(path, resume) as store:
        run = read_run(store.path) if store is not None and resume else Run(grid, pixel_size)
        check_against(run, measure, grid, pixel_size, energy, window)
        run.pixel_size = run.pixel_size or pixel_size
        if store is not None:
            store.require_names(run)
        loop = _Loop(measure, run, store, energy, window, time.monotonic() + (time_limit or np.inf))
        try:
            with watching(run, measure, total, stop, show_progressbar) as (show, judges), _in_use(measure):
                planner = Planner((1, *grid)[-2:], total, adaptive, judges or error is not None, random_state)
                loop.until(planner, total, size, error or 0.0, stop, show)
        except BaseException as failure:
            if len(run):
                failure.add_note(_rescued(run, store))
            raise
        return _finished(run, store)


def _finished(run: Run, store: Store | None) -> Any:
    if not len(run):
        raise RuntimeError("The run was stopped before its first spectrum.")
    signals = [run.signal(number) for number in range(len(run.examples))]
    if store is not None:
        try:
            store.finish(signals)
        except (OSError, MemoryError) as failure:
            failure.add_note(store.where_safe())
            raise
    return signals if len(signals) > 1 else signals[0]


@dataclass
class _Loop:
    measure: Callable[[Array], Any]
    run: Run
    store: Store | None
    energy: tuple[float, float] | None
    window: Any
    deadline: float
    seconds_each: float = 0.0

    def until(
        self,
        planner: Planner,
        total: int,
        size: int,
        error: float,
        stop: threading.Event,
        show: Callable[..., None],
    ) -> None:
        run, bands = self.run, [self._bands(batch) for batch in self.run.batches]
        began = time.monotonic() - (run.batches[-1].times[-1] if len(run) else 0)

        def plan(pixels: Array, known: list[Array]) -> Step:
            return planner.step(
                pixels,
                np.vstack(known) if known else np.empty((0, 1)),
                min(size, max(total - len(pixels), 0)),
            )

        with ThreadPoolExecutor(1) as thinker:
            step = plan(run.pixels, bands)
            while len(step.pixels) and step.error > error and not stop.is_set():
                # The next positions are worked out while these are measured, and so without their spectra.
                following = thinker.submit(plan, np.append(run.pixels, step.pixels), bands.copy())
                for pixels in self._in_time(step.pixels):
                    with uninterrupted(times=1):
                        self._take(pixels, began)
                    bands.append(self._bands(run.batches[-1]))
                if not len(run) or run.batches[-1].pixels[-1] != step.pixels[-1]:
                    break
                step = following.result()
                show(step, bands)

    def _in_time(self, pixels: Array) -> Iterator[Array]:
        """The batch whole; or, under a time limit, in parts for as long as the time lasts."""
        while len(pixels):
            left = self.deadline - time.monotonic()
            allowed = (
                left
                if np.isinf(left)
                else left / self.seconds_each
                if self.seconds_each
                else _FIRST_WHEN_TIMED
            )
            if (count := int(min(allowed, len(pixels)))) < 1:
                return
            yield pixels[:count]
            pixels = pixels[count:]

    def _take(self, pixels: Array, began: float) -> None:
        run, start = self.run, time.monotonic() - began
        try:
            returned = self.measure(np.column_stack(np.divmod(pixels, run.shape[-1])[::-1]))
        except BaseException as failure:
            if (taken := taken_before(failure)) is not None:
                self._keep(pixels[: len(taken.data)], taken, start, began)
            raise
        self._keep(pixels, returned, start, began)

    def _keep(self, pixels: Array, returned: Any, start: float, began: float) -> None:
        run = self.run
        self.seconds_each = max(time.monotonic() - began - start, 1e-9) / len(pixels)
        times = start + self.seconds_each * (np.arange(len(pixels)) + 0.5)
        parts = parts_of(returned, len(pixels), len(run.examples))
        try:
            values, run.examples = checked(parts, len(pixels), run.examples, self.energy)
            sound = np.all([np.isfinite(own).all(axis=1) for own in values], axis=0)
            if sound.any():
                run.batches.append(Batch(pixels[sound], times[sound], [own[sound] for own in values]))
                if self.store is not None:
                    self.store.add(run)
            if not sound.all():
                y, x = divmod(int(pixels[sound.argmin()]), run.shape[-1])
                raise ValueError(
                    f"`measure` returned NaN or infinity, first at x={x}, y={y}. Check the detector."
                )
        except ValueError as failure:
            numbers = [own for own in map(values_of, parts) if own.dtype.kind in "biufc"]
            if self.store is not None and numbers:
                failure.add_note(f"That batch is in {self.store.keep_rejected(pixels, numbers)}.")
            raise

    def _bands(self, batch: Batch) -> Array:
        if self.window is None:
            return np.hstack([in_bands(own) for own in batch.values])
        return in_bands(
            batch.values[0][:, one_window(self.run.examples[0].axes_manager[-1].axis, self.window) > 0]
        )


@contextmanager
def _in_use(measure: Any) -> Iterator[None]:
    """One that is a context manager can make the microscope ready, and make it safe whatever happens."""
    with measure if isinstance(measure, AbstractContextManager) else nullcontext():
        yield


def _rescued(run: Run, store: Store | None) -> str:
    with uninterrupted():
        if store is None:
            store, batches = (
                Store(Path(tempfile.mkdtemp(prefix="eels_inpaint-"), "run.hspy"), False),
                run.batches,
            )
            for count in range(len(batches)):
                store.add(Run(run.shape, run.pixel_size, run.examples, batches[: count + 1]))
        try:
            store.finish([run.signal(number) for number in range(len(run.examples))])
        except (OSError, MemoryError):
            return store.where_safe()
    return f"The {len(run)} spectra so far are in {store.path}. Pass that `path` and resume=True to go on."
