"""Run the panel's actions in the background, and keep what they say."""

import threading
from collections.abc import Callable
from typing import Any

import traits.api as t

from ..._utils.warnings import Caution, collecting


class _Cancelled(Exception):
    pass


class Worker(t.HasTraits):
    busy = t.Bool()
    progress = t.CFloat()
    status = t.Str()
    said: Any = t.List()  # the warnings of the last action that belong to no result
    error = t.Str()
    question = t.Str()  # set while a save waits for leave to overwrite

    def __init__(self) -> None:
        super().__init__()
        self._stop = threading.Event()

    def start(self, action: Callable[[], None]) -> threading.Thread | None:
        """Run an action in the background, so that the kernel can hear Cancel."""
        if self.busy:
            return None
        self._stop.clear()
        self.busy = True
        thread = threading.Thread(target=self.attempt, args=(action,), daemon=True)
        thread.start()
        return thread

    def attempt(self, action: Callable[[], None]) -> None:
        """Run an action, and put its warnings and errors in the panel."""
        self.trait_set(busy=True, progress=0.0, error="", question="", said=[])
        try:
            with collecting() as notes:
                action()
            self.said = [*self.said, *notes]
        except _Cancelled:
            self.status = "Cancelled."
        except Exception as error:
            self.trait_set(status="", error=text_of(error))
        finally:
            self._stop.clear()
            self.trait_set(progress=0.0, busy=False)

    def cancel(self) -> None:
        if self.busy:
            self._stop.set()

    def _advance(self, done: float) -> None:
        if self._stop.is_set():
            raise _Cancelled
        if done >= self.progress + 0.01:
            self.progress = min(done, 1.0)


def text_of(error: Exception) -> str:
    """A `Caution` stays one."""
    if len(error.args) == 1 and isinstance(error.args[0], Caution):
        return error.args[0]
    return str(error) or type(error).__name__
