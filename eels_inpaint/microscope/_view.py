"""Show a run as it grows: in Jupyter its map, error and dose, with a button to stop; elsewhere a bar."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

import hyperspy.api as hs
import numpy as np
from matplotlib.figure import Figure

from .._fitting.settings import progress_bar
from .._io.readers.runs import Run
from .._reconstruction.solvers.grid import rough_fill
from .._utils.figures import png
from .._utils.types import Array
from ..scans._scan import as_plane
from ._nion import NionSwift
from ._planner import Step

# A busy kernel hears no widget's click, so the button has Jupyter interrupt it.
_STOP = (
    "<button class='jupyter-button mod-danger' data-commandlinker-command='kernelmenu:interrupt' "
    "title='Or interrupt the kernel. A second time does not wait for the batch.'>Stop</button>"
)
#: Called after each batch, with the next step and with the bands of every batch so far.
Show = Callable[[Step, list[Array]], None]


@contextmanager
def watching(
    run: Run, measure: Any, total: int, stop: threading.Event, show: bool | None
) -> Iterator[tuple[Show, bool]]:
    """Give the function to call after each batch, and whether that shows the error, which takes time."""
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
    """Let the first interrupt only set `stop`, so that the batch finishes. A second one acts at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def ask_to_stop(*_: object) -> None:
        signal.signal(signal.SIGINT, usual_handler)
        stop.set()

    usual_handler = signal.signal(signal.SIGINT, ask_to_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual_handler)


class LiveView:
    """The widget that shows a run's intensity, error of prediction and measured pixels."""

    def __init__(self, run: Run, measure: Any) -> None:
        import ipywidgets as widgets

        self._run = run
        # Only a `measure` that blanks the beam knows the dose. Before a resume, each pixel counts as one.
        self._nion = measure if isinstance(measure, NionSwift) else None
        self._earlier_dose = len(run) / np.prod(run.shape) - (self._nion.dose if self._nion else 0)
        self._painter = ThreadPoolExecutor(1)
        self._painting: Future[None] | None = None
        self._paint_latest: Callable[[], None] | None = None
        self.text = widgets.Label("Measuring…")
        self.button = widgets.HTML(_STOP)
        self.picture = widgets.Image(format="png", layout={"max_width": "100%", "width": "760px"})
        self.widget = widgets.VBox([widgets.HBox([self.button, self.text]), self.picture])

    def show(self, step: Step, bands: list[Array]) -> None:
        """Update the text. The picture is painted on another thread, unless that is still busy."""
        pixels = self._run.pixels
        seconds = self._run.batches[-1].times[-1]
        fraction = len(pixels) / np.prod(self._run.shape)
        text = f"{len(pixels):,} spectra in {seconds:.0f} s, {fraction:.1%} of the pixels"
        if self._nion:
            text += f", {self._earlier_dose + self._nion.dose:.1%} of a full scan's dose"
        if np.isfinite(step.error):
            text += f", error {100 * step.error:.2g} %"
        self.text.value = text
        self._paint_latest = partial(self._paint, pixels, bands.copy(), step.residuals)
        if self._painting is None or self._painting.done():
            self._painting = self._painter.submit(self._paint_latest)

    def close(self) -> None:
        """Take the button away, and paint the last state, which may have been skipped."""
        self.button.value = ""
        self._painter.shutdown()
        if self._paint_latest is not None:
            self._paint_latest()

    def _paint(self, pixels: Array, bands: list[Array], residuals: tuple[Array, Array] | None) -> None:
        plane = as_plane(self._run.shape)

        def count_visits(visited: Array) -> Array:
            return np.bincount(visited, minlength=int(np.prod(plane))).reshape(plane)

        def interpolate(visited: Array, values: Array) -> Array:
            in_raster_order = values[np.argsort(visited), None].astype(float)
            return rough_fill(count_visits(visited) > 0, in_raster_order, (1.0, 1.0))[0]

        intensities = np.concatenate([batch.sum(axis=1) for batch in bands])
        errors = np.zeros(plane) if residuals is None else interpolate(pixels[residuals[0]], residuals[1])
        panels = [
            ("Intensity", interpolate(pixels, intensities), "viridis"),
            ("Error of prediction", errors, "magma"),
            ("Measured pixels", count_visits(pixels), "gray"),
        ]
        figure = Figure((7.6, 2.7), layout="constrained")
        for ax, (title, image, colours) in zip(figure.subplots(1, 3), panels, strict=True):
            ax.imshow(image, cmap=colours, aspect="equal" if min(plane) > 1 else "auto")
            ax.set(title=title, xticks=[], yticks=[])
        self.picture.value = png(figure, dpi=100)
