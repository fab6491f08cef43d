"""`eels_inpaint.acquire`: the loop between the planner and the microscope."""

import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._fitting.windows import one_window, window_bounds
from .._io.readers.runs import Batch, Run, read_run
from .._utils.atomic import uninterrupted
from .._utils.types import Array
from ..scans._scan import as_plane, grid_shape, pixel_count
from ._nion import NionSwift
from ._planner import Planner, Step, sum_into_bands
from ._returns import (
    ROUNDING,
    attached_spectra,
    check_batch,
    copy_values,
    require_same_settings,
    split_into_signals,
)
from ._store import Store, owning
from ._view import Show, watching

# Smaller batches steer sooner and lose less in a crash, but each costs a plan and a file.
_BATCHES_IN_A_RUN = 20
_BATCH_SIZES = (8, 400)
_FIRST_WHEN_TIMED = 4  # spectra, which show how long one takes

Measure = Callable[[Array], Any]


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
    """Record a sparse scan live: first evenly spread, and then mostly where the spectra change quickly.

    The positions are passed to your function ``measure`` in batches. The first 40 % of them, and at least
    60, are spread evenly. The run ends at ``ratio``, or earlier by ``error``, ``time_limit`` or ``stop``.

    Parameters
    ----------
    measure : callable
        It takes an integer array (n, 2) with the x and y of a pixel in each row, and returns the n spectra
        as an array, a signal or a list. For several signals, such as dual EELS, it returns a tuple with an
        entry for each. An image, such as HAADF, has one number for each position.
    shape : (ny, nx), or (n,) for a line scan
        The size of the grid, in pixels.
    ratio : float, default 0.2
        The largest fraction of the pixels to measure.
    path : str or path, optional
        An ``.hspy`` file for the result. Each batch is then written to disk before the next is measured.
        Further signals go to ``NAME_2.hspy`` and so on.
    resume : bool, default False
        Whether to continue the run at ``path``, up to ``ratio`` in total. That run remembers its
        ``pixel_size`` and ``energy``.
    adaptive : bool, default True
        With False, all positions are spread evenly, as blue noise.
    window : (start, stop), optional
        The energy window of the first signal by which to choose the positions and to judge ``error``. By
        default, all channels of all signals count.
    error : float, optional
        Stop once all but this fraction of the variation between the spectra, apart from their noise, can be
        predicted from neighbouring spectra.
    time_limit : float, optional
        Stop after this many seconds.
    stop : threading.Event, optional
        Once it is set, the run stops after the present batch.
    pixel_size : float, optional
        The side of a pixel, in nm.
    energy : (float, float), optional
        The energy of the first channel and the dispersion, in eV. They calibrate the first signal if
        ``measure`` returns it as an array.
    batch_size : int, optional
        The number of positions in one call of ``measure``. By default it is a twentieth of the run, but at
        least 8 and at most 400.
    random_state : int, default 0
        The seed of every random choice.
    show_progressbar : bool, optional
        Whether to show the progress. By default, HyperSpy's preference decides.

    Returns
    -------
    PartialEELSSpectrum, or list of signals
        The scan, or a list with one for each signal that ``measure`` returns. ``metadata.Sampling.times``
        has the time of each measurement, in seconds. A spectrum image of over 400 MB is lazy.
    """
    grid = grid_shape(shape)
    total = pixel_count(grid, ratio)
    if not callable(measure):
        raise TypeError(f"`measure` is a function from positions to spectra, not {type(measure).__name__}.")
    if not total:
        raise ValueError("This `ratio` of the map is not one pixel. Raise it.")
    _require_positive(error=error, time_limit=time_limit, pixel_size=pixel_size, batch_size=batch_size)
    _check_energy_and_window(energy, window)
    if resume and path is None:
        raise ValueError("`resume` needs the `path` of the run.")
    size = int(batch_size or np.clip(total // _BATCHES_IN_A_RUN, *_BATCH_SIZES))
    stop = stop or threading.Event()

    with nullcontext() if path is None else owning(path, resume) as store:
        run = read_run(store.path) if store is not None and resume else Run(grid, pixel_size)
        _check_against_run(run, grid, pixel_size, energy)
        _check_against_microscope(run, measure, window)
        run.pixel_size = run.pixel_size or pixel_size
        if store is not None:
            store.require_names(run)
        loop = _Loop(measure, run, store, energy, window, deadline=time.monotonic() + (time_limit or np.inf))
        # A `measure` that is a context manager can make the microscope ready, and safe whatever happens.
        microscope = measure if isinstance(measure, AbstractContextManager) else nullcontext()
        try:
            with watching(run, measure, total, stop, show_progressbar) as (show, shows_error), microscope:
                judges = shows_error or error is not None
                planner = Planner(as_plane(grid), total, adaptive, judges, random_state)
                loop.run_until_done(planner, total, size, error or 0.0, stop, show)
        except BaseException as failure:
            if len(run):
                failure.add_note(_rescue(run, store))
            raise
        return _finish(run, store)


# All that can be refused is refused before the sample is exposed.


def _require_positive(**numbers: float | None) -> None:
    for name, value in numbers.items():
        if value is None:
            continue
        is_positive = isinstance(value, int | float | np.number) and value > 0
        if not is_positive or (name == "batch_size" and value < 1):
            raise ValueError(f"`{name}` must be a number above 0, not {value!r}.")


def _check_energy_and_window(energy: tuple[float, float] | None, window: Any) -> None:
    if energy is not None and not (np.shape(energy) == (2,) and np.isfinite(energy).all() and energy[1] > 0):
        raise ValueError(f"`energy` is the first channel's energy and the dispersion, in eV; not {energy!r}.")
    if window is None:
        return
    bounds = window_bounds(window)
    if bounds.ndim > 1:
        raise ValueError(f"Give one window, as (start, stop); not {window!r}.")
    if energy is not None and bounds.max() <= energy[0]:
        raise ValueError(f"The window {window!r} ends before the first channel, at {energy[0]:g} eV.")


def _check_against_run(
    run: Run, grid: tuple[int, ...], pixel_size: float | None, energy: tuple[float, float] | None
) -> None:
    """Refuse arguments that contradict the run that is being resumed."""
    if run.shape != grid:
        raise ValueError(f"That run has the shape {run.shape}, and not {grid}.")
    if pixel_size and run.pixel_size and not np.isclose(pixel_size, run.pixel_size, rtol=ROUNDING, atol=0):
        raise ValueError(
            f"That run's pixels are {run.pixel_size:g} nm, and not {pixel_size:g}. Set the field back, or "
            "start another run."
        )
    if run.examples and energy is not None:
        first_energy, dispersion = energy
        axis = run.examples[0].axes_manager[-1].axis
        if np.abs(axis - first_energy - dispersion * np.arange(len(axis))).max() > ROUNDING * dispersion:
            raise ValueError(
                f"That run's channels go from {axis[0]:g} to {axis[-1]:g}, which `energy` does not give. "
                "Leave it out, or start another run."
            )


def _check_against_microscope(run: Run, measure: Measure, window: Any) -> None:
    """Refuse settings that have changed, and a window off the axis, as far as those are known beforehand."""
    known_spectra = run.examples[:1]
    if isinstance(measure, NionSwift):
        measure._require_ready(run.shape)
        known_spectra.append(measure._expected())
        require_same_settings(known_spectra[0], known_spectra[-1])
    if known_spectra and window is not None:
        one_window(known_spectra[0].axes_manager[-1].axis, window)


@dataclass
class _Loop:
    """Takes the batches of one call of `acquire`, and adds them to the run and to its store."""

    measure: Measure
    run: Run
    store: Store | None
    energy: tuple[float, float] | None
    window: Any
    deadline: float  # by `time.monotonic`, like `began`
    began: float = 0.0  # as if a resumed run had never paused
    seconds_each: float = 0.0  # for one spectrum of the last batch; 0 before the first

    def run_until_done(
        self, planner: Planner, total: int, size: int, target_error: float, stop: threading.Event, show: Show
    ) -> None:
        """Take batches of `size`, until there are `total` spectra or another reason to stop."""
        run = self.run
        bands = [self._sum_into_bands(batch) for batch in run.batches]
        self.began = time.monotonic() - (run.batches[-1].times[-1] if len(run) else 0)

        def plan(pixels: Array, known: list[Array]) -> Step:
            count = min(size, max(total - len(pixels), 0))
            return planner.step(pixels, np.vstack(known) if known else np.empty((0, 1)), count)

        with ThreadPoolExecutor(1) as planning:
            step = plan(run.pixels, bands)
            while len(step.pixels) and step.error > target_error and not stop.is_set():
                # The next positions are worked out while these are measured, and so without their spectra.
                following = planning.submit(plan, np.append(run.pixels, step.pixels), bands.copy())
                for pixels in self._split_by_time(step.pixels):
                    with uninterrupted(times=1):
                        self._take(pixels)
                    bands.append(self._sum_into_bands(run.batches[-1]))
                is_out_of_time = not len(run) or run.batches[-1].pixels[-1] != step.pixels[-1]
                if is_out_of_time:
                    break
                step = following.result()
                show(step, bands)

    def _split_by_time(self, pixels: Array) -> Iterator[Array]:
        """Yield the batch whole; or, under a time limit, in parts for as long as the time lasts."""
        while len(pixels):
            if np.isinf(self.deadline):
                count = len(pixels)
            elif not self.seconds_each:
                count = _FIRST_WHEN_TIMED
            else:
                count = int((self.deadline - time.monotonic()) / self.seconds_each)
            if count < 1:
                return
            yield pixels[:count]
            pixels = pixels[count:]

    def _take(self, pixels: Array) -> None:
        """Measure at these flat pixels. If that fails half way, keep the spectra that it hands over."""
        start = time.monotonic() - self.began
        y, x = np.divmod(pixels, self.run.shape[-1])
        try:
            returned = self.measure(np.column_stack([x, y]))
        except BaseException as failure:
            taken = attached_spectra(failure)
            if taken is not None:
                self._keep(pixels[: len(taken.data)], taken, start)
            raise
        self._keep(pixels, returned, start)

    def _keep(self, pixels: Array, returned: Any, start: float) -> None:
        """Add a batch that began at `start` seconds. One that is refused is saved in a file of its own."""
        self.seconds_each = max(time.monotonic() - self.began - start, 1e-9) / len(pixels)
        times = start + self.seconds_each * (np.arange(len(pixels)) + 0.5)
        parts = split_into_signals(returned, len(pixels), len(self.run.examples))
        try:
            self._add_valid_spectra(pixels, times, parts)
        except ValueError as failure:
            numbers = [values for values in map(copy_values, parts) if values.dtype.kind in "biufc"]
            if self.store is not None and numbers:
                failure.add_note(f"That batch is in {self.store.keep_rejected(pixels, numbers)}.")
            raise

    def _add_valid_spectra(self, pixels: Array, times: Array, parts: list[Any]) -> None:
        """Add the positions at which all signals are finite, and then raise if there are others."""
        run = self.run
        signals, run.examples = check_batch(parts, len(pixels), run.examples, self.energy)
        is_valid = np.all([np.isfinite(values).all(axis=1) for values in signals], axis=0)
        if is_valid.any():
            valid_values = [values[is_valid] for values in signals]
            run.batches.append(Batch(pixels[is_valid], times[is_valid], valid_values))
            if self.store is not None:
                self.store.add(run)
        if not is_valid.all():
            y, x = divmod(int(pixels[is_valid.argmin()]), run.shape[-1])
            raise ValueError(
                f"`measure` returned NaN or infinity, first at x={x}, y={y}. Check the detector."
            )

    def _sum_into_bands(self, batch: Batch) -> Array:
        """Return what the planner sees of a batch: all signals side by side, or the window of the first."""
        if self.window is None:
            return np.hstack([sum_into_bands(values) for values in batch.values])
        is_inside = one_window(self.run.examples[0].axes_manager[-1].axis, self.window) > 0
        return sum_into_bands(batch.values[0][:, is_inside])


def _finish(run: Run, store: Store | None) -> Any:
    """Write the final files, and return the signal, or a list of several."""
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


def _rescue(run: Run, store: Store | None) -> str:
    """Save a failed run, in a temporary folder if it has no path. Return a note that says where it is."""
    with uninterrupted():
        if store is None:
            store = Store(Path(tempfile.mkdtemp(prefix="eels_inpaint-"), "run.hspy"), resume=False)
            for count in range(1, len(run.batches) + 1):
                store.add(replace(run, batches=run.batches[:count]))
        try:
            store.finish([run.signal(number) for number in range(len(run.examples))])
        except (OSError, MemoryError):
            return store.where_safe()
    return f"The {len(run)} spectra so far are in {store.path}. Pass that `path` and resume=True to go on."
