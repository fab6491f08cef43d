"""Run the panel's actions in the background, so that the kernel can hear Cancel."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..._utils.warnings import collecting
from ..messages import text_of

if TYPE_CHECKING:
    from .panel import Panel

#: The bar moves in steps of this fraction, since each step is a message to the browser.
_PROGRESS_STEP = 0.01


class _Cancelled(Exception):
    pass


class Worker:
    """It runs one action at a time, and reports in the panel's `busy`, `progress`, `said` and `error`."""

    def __init__(self, panel: "Panel") -> None:
        self._panel = panel
        self._stop = threading.Event()
        self.thread: threading.Thread | None = None

    def start(self, action: Callable[[], None]) -> threading.Thread | None:
        """Run an action in a thread, unless one is running."""
        if self._panel.busy:
            return None
        self._stop.clear()
        self._panel.busy = True
        self.thread = threading.Thread(target=self.attempt, args=(action,), daemon=True)
        self.thread.start()
        return self.thread

    def attempt(self, action: Callable[[], None]) -> None:
        """Run an action now, and put its warnings and any error in the panel."""
        panel = self._panel
        panel.trait_set(busy=True, progress=0.0, error="", question="", said=[])
        try:
            with collecting() as warnings:
                action()
            panel.said = [*panel.said, *warnings]
        except _Cancelled:
            panel.status = "Cancelled."
        except Exception as error:
            panel.trait_set(status="", error=text_of(error))
        finally:
            self._stop.clear()
            panel.trait_set(progress=0.0, busy=False)

    def cancel(self) -> None:
        if self._panel.busy:
            self._stop.set()

    def advance(self, fraction_done: float) -> None:
        """Move the progress bar. This is also where a cancelled action stops."""
        if self._stop.is_set():
            raise _Cancelled
        if fraction_done >= self._panel.progress + _PROGRESS_STEP:
            self._panel.progress = min(fraction_done, 1.0)
