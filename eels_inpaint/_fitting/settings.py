"""A call's settings and data, checked before any work starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import hyperspy.api as hs
from hyperspy.external.progressbar import progressbar

from .._io.acquisition import Acquisition
from .._io.readers.guide_image import guide_on_grid
from .._reconstruction.inputs import Measured, Settings
from .._reconstruction.instrument.corrections import CorrectedSpectra, check_flaws
from .._reconstruction.model import require_enough
from .._reconstruction.solvers.base import Option
from .._reconstruction.solvers.methods import METHODS, check_options, find_method
from .._reconstruction.subspace.denoised import lacks_noise
from .._reconstruction.subspace.spectra import some_spectra
from .._utils.types import Progress, no_progress
from .bad_channels import bridging_for, checked_windows

_SEED = Option("random_state", int, 0, "", positive=False)
_CALIBRATE = Option("calibrate_energy", bool, False, "")


def checked_settings(
    method: str,
    options: dict[str, Any],
    correct: Any = None,
    random_state: int | None = 0,
    calibrate_energy: bool = False,
    bad_channels: Any = None,
) -> Settings:
    """With error bars, if the method has them. None, for `correct`, leaves it to the method."""
    chosen = find_method(method)
    flaws = check_flaws(correct, chosen.takes_offsets)
    return Settings(
        chosen,
        check_options(chosen, options),
        flaws,
        chosen.gives_errors,
        _SEED.check(random_state),
        _CALIBRATE.check(calibrate_energy),
        checked_windows(bad_channels),
        rejects_frames=correct is None or bool(flaws),
    )


def measured(acquisition: Acquisition, settings: Settings, guide: Any = None) -> Measured:
    """It refuses what these settings cannot do with these data."""
    for asked, able, what in (
        (guide is not None, "takes_guide", "take a `guide`"),
        (settings.errors, "gives_errors", "give error bars"),
    ):
        if asked and not getattr(settings.method, able):
            others = " or ".join(repr(other.name) for other in METHODS.values() if getattr(other, able))
            raise ValueError(f"Method {settings.method.name!r} does not {what}. Use {others}.")
    require_enough(acquisition.mask)
    most, rank = (
        min(int(acquisition.mask.sum()) - 1, acquisition.cube.shape[-1]),
        settings.options.get("n_components"),
    )
    if isinstance(rank, int) and rank > most:
        raise ValueError(f"`n_components` is {rank}, but these data have at most {most}.")
    image = None if guide is None else guide_on_grid(guide, acquisition.mask.shape)
    spectra = acquisition.measurements(once=bool(settings.method.interpolate) and not settings.correct)
    bridging = None
    denoised = False
    has_model = not settings.method.interpolate
    if acquisition.energy is not None and (has_model or settings.bad_channels is not None):
        sample = some_spectra(spectra)
        bridging = bridging_for(acquisition, sample, settings.bad_channels)
        denoised = has_model and lacks_noise(sample)
    if bridging is not None:
        spectra = CorrectedSpectra(spectra, bridging)
    return Measured(
        spectra,
        acquisition.scan_path(),
        acquisition.energy_losses,
        acquisition.is_eels,
        image,
        bridging,
        denoised,
    )


_listener: ContextVar[Progress | None] = ContextVar("listener", default=None)


@contextmanager
def reporting_to(listener: Progress) -> Iterator[None]:
    """This thread's calls tell it their progress, and show no bar. It can stop them by raising."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def progress_bar(show: bool | None, label: str) -> Iterator[Progress]:
    """HyperSpy's bar, which by itself ignores the user's preference."""
    if (listener := _listener.get()) is not None:
        yield listener
        return
    if not (hs.preferences.General.show_progressbar if show is None else show):
        yield no_progress
        return
    with progressbar(total=100, desc=label, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        yield lambda done: bar.update(max(int(100 * min(done, 1)) - bar.n, 0))
