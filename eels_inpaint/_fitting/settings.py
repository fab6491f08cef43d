"""A call's settings, checked before any data are read, and where its progress is shown."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import hyperspy.api as hs
from hyperspy.external.progressbar import progressbar

from .._reconstruction.inputs import Settings
from .._reconstruction.instrument.corrections import check_flaws
from .._reconstruction.solvers.base import Option
from .._reconstruction.solvers.methods import check_options, find_method
from .._utils.types import Progress, no_progress
from .bad_channels import checked_windows

_SEED = Option("random_state", int, 0, "", positive=False)
_CALIBRATE = Option("calibrate_energy", bool, False, "")
_MICROSCOPE = ("beam_energy", "convergence_angle", "collection_angle")


def checked_settings(
    method: str,
    options: dict[str, Any],
    correct: Any = None,
    random_state: int | None = 0,
    calibrate_energy: bool = False,
    bad_channels: Any = None,
) -> Settings:
    """Check the arguments of `eels_inpaint.fit`. Error bars are asked for if the method gives them.

    If `correct` is None, a method that works from positions between the pixels corrects every artefact, and
    the others none. Bad frames are left out unless the user has turned all corrections off.
    """
    _refuse_keywords_of_views(options)
    chosen = find_method(method)
    artefacts = check_flaws(correct, chosen.takes_offsets)
    return Settings(
        method=chosen,
        options=check_options(chosen, options),
        correct=artefacts,
        errors=chosen.gives_errors,
        random_state=_SEED.check(random_state),
        calibrate_energy=_CALIBRATE.check(calibrate_energy),
        bad_channels=checked_windows(bad_channels),
        rejects_frames=correct is None or bool(artefacts),
    )


def _refuse_keywords_of_views(options: dict[str, Any]) -> None:
    """These are easily given to the fit by mistake, and a list of the method's options would not help."""
    if "low_loss" in options:
        raise TypeError(
            "A fit takes no `low_loss`. Fit both signals together, as in "
            "`low_loss_fit, fit = ei.fit([low_loss, core_loss])`, or give it afterwards, as in "
            "`fit.elements(low_loss=...)`."
        )
    for name in _MICROSCOPE:
        if name in options:
            raise TypeError(f"A fit takes no `{name}`. Give it afterwards, as in `fit.elements({name}=...)`.")


_listener: ContextVar[Progress | None] = ContextVar("listener", default=None)


@contextmanager
def reporting_to(listener: Progress) -> Iterator[None]:
    """Send the progress of this thread's calls to `listener`, in place of a bar. Raising there stops them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def progress_bar(show: bool | None, label: str) -> Iterator[Progress]:
    """Yield a function that takes the fraction done. If `show` is None, HyperSpy's preference decides."""
    listener = _listener.get()
    if listener is not None:
        yield listener
        return
    if not (hs.preferences.General.show_progressbar if show is None else show):
        yield no_progress
        return
    with progressbar(total=100, desc=label, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        yield lambda done: bar.update(max(int(100 * min(done, 1)) - bar.n, 0))
