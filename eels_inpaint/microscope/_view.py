"""Show a run as it grows: in Jupyter its map, error and dose, with a button to stop; elsewhere a bar."""

import io
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import hyperspy.api as hs
import numpy as np
from matplotlib.figure import Figure

from .._fitting.settings import progress_bar
from .._io.readers.runs import Run
from .._reconstruction.solvers.grid import rough_fill
from .._utils.types import Array
from ._nion import NionSwift
from ._planner import Step

# A busy kernel hears no widget's click, so the button has Jupyter interrupt it.
_STOP = (
    "<button class='jupyter-button mod-danger' data-commandlinker-command='kernelmenu:interrupt' "
    "title='Or interrupt the kernel. A second time does not wait for the batch.'>Stop</button>"
)
Show = Callable[[Step, list[Array]], None]


@contextmanager
def watching(
    run: Run, measure: Any, total: int, stop: threading.Event, show: bool | None
) -> Iterator[tuple[Show, bool]]:
    """What to call after each batch, and whether that needs the error."""
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    wanted = hs.preferences.General.show_progressbar if show is None else show
    if not (wanted and hasattr(shell, "kernel") and find_spec("ipywidgets")):
        with progress_bar(show, "Measuring") as progress:
            yield lambda step, bands: progress(len(run) / total), False
        return
    from IPython.display import display

    view = LiveView(run, measure)
    display(view.widget)
    try:
        with _stopping_on_interrupt(stop):
            yield view.show, True
    finally:
        view.close()


@contextmanager
def _stopping_on_interrupt(stop: threading.Event) -> Iterator[None]:
    """The first interrupt lets the batch finish, and a second one does not."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def first(*_: Any) -> None:
        signal.signal(signal.SIGINT, before)
        stop.set()

    before = signal.signal(signal.SIGINT, first)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


class LiveView:
    def __init__(self, run: Run, measure: Any) -> None:
        import ipywidgets as w

        # Only a `measure` that blanks the beam knows the dose. Before a resume, the pixels count.
        self._measure = measure if isinstance(measure, NionSwift) else None
        self._before = len(run) / np.prod(run.shape) - (self._measure.dose if self._measure else 0)
        self._run, self._painter = run, ThreadPoolExecutor(1)
        self._painting: Future[None] | None = None
        self._last: tuple[Any, ...] = ()
        self.text, self.button = w.Label("Measuring…"), w.HTML(_STOP)
        self.picture = w.Image(format="png", layout={"max_width": "100%", "width": "760px"})
        self.widget = w.VBox([w.HBox([self.button, self.text]), self.picture])

    def show(self, step: Step, bands: list[Array]) -> None:
        """The picture is made on a thread of its own, and is skipped while the last is not done."""
        pixels, error = self._run.pixels, f", error {100 * step.error:.2g} %" * bool(np.isfinite(step.error))
        share, seconds = len(pixels) / np.prod(self._run.shape), self._run.batches[-1].times[-1]
        dose = f", {self._before + self._measure.dose:.1%} of a full scan's dose" if self._measure else ""
        self.text.value = (
            f"{len(pixels):,} spectra in {seconds:.0f} s, {share:.1%} of the pixels{dose}{error}"
        )
        self._last = pixels, bands.copy(), step.misses
        if self._painting is None or self._painting.done():
            self._painting = self._painter.submit(self._paint, *self._last)

    def close(self) -> None:
        self.button.value = ""
        self._painter.shutdown()
        if self._last:
            self._paint(*self._last)

    def _paint(self, pixels: Array, bands: list[Array], misses: tuple[Array, Array] | None) -> None:
        plane, figure = (1, *self._run.shape)[-2:], Figure((7.6, 2.7), layout="constrained")

        def filled(at: Array, values: Array) -> Array:
            mask = np.bincount(at, minlength=int(np.prod(plane))).reshape(plane) > 0
            return rough_fill(mask, values[np.argsort(at), None].astype(float), (1.0, 1.0))[0]

        images = {
            "Intensity": (filled(pixels, np.concatenate([own.sum(axis=1) for own in bands])), "viridis"),
            "Error of prediction": (
                np.zeros(plane) if misses is None else filled(pixels[misses[0]], misses[1]),
                "magma",
            ),
            "Measured pixels": (np.bincount(pixels, minlength=int(np.prod(plane))).reshape(plane), "gray"),
        }
        for ax, (title, (image, colours)) in zip(figure.subplots(1, 3), images.items(), strict=True):
            ax.imshow(image, cmap=colours, aspect="equal" if min(plane) > 1 else "auto")
            ax.set(title=title, xticks=[], yticks=[])
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        self.picture.value = buffer.getvalue()
