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

from .._reading.runs import Batch, Run, read_run
from .._support.atomic import uninterrupted
from .._support.types import Array
from .._views.windows import one_window, window_bounds
from ..scans._scan import grid_shape, pixel_count
from ._planner import Planner, Step, in_bands
from ._returns import checked, parts_of, values_of
from ._store import Store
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
        It takes (n, 2) whole pixels, as x and y, and returns their n spectra, as an array or a signal. For
        several signals it returns a tuple; an image has one number for each position.
    shape : (ny, nx), or (n,) for a line
        The grid.
    ratio : float
        The share of the pixels at which it stops, at the latest.
    path : .hspy file, optional
        Each batch is on disk before the next is taken. Further signals go to NAME_2.hspy and so on.
    resume : bool
        Go on with the run at `path`, up to `ratio` in all.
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
    _check(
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
    store = None if path is None else Store(path, resume)
    run = read_run(store.path) if store is not None and resume else Run(grid, pixel_size)
    if run.shape != grid:
        raise ValueError(f"That run has the shape {run.shape}, and not {grid}.")

    size = int(batch_size or np.clip(total // _BATCHES, *_BATCH_SIZES))
    stop, deadline = stop or threading.Event(), time.monotonic() + (time_limit or np.inf)
    try:
        with watching(run, total, stop, show_progressbar) as (show, judges), _in_use(measure):
            planner = Planner((1, *grid)[-2:], total, adaptive, judges or error is not None, random_state)
            _Loop(measure, run, store, energy, window, deadline).until(
                planner, total, size, error or 0.0, stop, show
            )
    except BaseException as failure:
        if len(run):
            failure.add_note(_rescued(run, store))
        raise
    if not len(run):
        raise RuntimeError("The run was stopped before its first spectrum.")
    signals = [run.signal(number) for number in range(len(run.examples))]
    if store is not None:
        store.finish(signals)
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
        returned = self.measure(np.column_stack(np.divmod(pixels, run.shape[-1])[::-1]))
        self.seconds_each = max(time.monotonic() - began - start, 1e-9) / len(pixels)
        times = start + self.seconds_each * (np.arange(len(pixels)) + 0.5)
        parts = parts_of(returned, len(pixels))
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
            return f"The batches that were saved open with eels_inpaint.load({str(store.path)!r})."
    return f"The {len(run)} spectra so far are in {store.path}. Pass that `path` and resume=True to go on."


def _check(measure: Any, total: int, window: Any, energy: Any, **positive: Any) -> None:
    if not callable(measure):
        raise TypeError(f"`measure` is a function from positions to spectra, not {type(measure).__name__}.")
    if not total:
        raise ValueError("This `ratio` of the map is not one pixel. Raise it.")
    for name, value in positive.items():
        if value is not None and not (
            isinstance(value, int | float | np.number) and (name == "batch_size") <= value > 0
        ):
            raise ValueError(f"`{name}` must be a number above 0, not {value!r}.")
    if window is not None:
        window_bounds(window)
    if energy is not None and (
        np.shape(energy) != (2,) or not np.isfinite(energy).all() or not energy[1] > 0
    ):
        raise ValueError(f"`energy` is the first channel's energy and the dispersion, in eV; not {energy!r}.")
