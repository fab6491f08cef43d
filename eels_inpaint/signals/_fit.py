"""`eels_inpaint.fit` and `eels_inpaint.reconstruct`: check the call, open the data, and fit them.

Every option is checked before any data are read. So the data are handed on as a function that opens them.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, overload

import hyperspy.api as hs
import numpy as np

from .._fitting.fitting import fit_states
from .._fitting.settings import checked_settings, progress_bar
from .._fitting.state import require_room
from .._io import cubes
from .._io.acquisition import Acquisition
from .._io.layouts.combining import acquire_together
from .._io.readers.files import open_signal, open_together
from .._io.readers.formats import reader_keywords
from .._io.sampling_spec import SamplingSpec
from .._reconstruction.inputs import Settings
from .._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS, options_of
from .._utils.types import Array, Progress
from .._utils.warnings import recording
from ..results._fit import Fit

#: Opens the data of one call.
Source = Callable[[], list[Acquisition]]


@overload
def fit(signal: list[Any] | tuple[Any, ...], method: str = ..., **options: Any) -> list[Fit]: ...
@overload
def fit(signal: str | os.PathLike[str], method: str = ..., **options: Any) -> Fit | list[Fit]: ...
@overload
def fit(signal: "hs.signals.BaseSignal | Array", method: str = ..., **options: Any) -> Fit: ...
def fit(
    signal: Any,
    method: str = DEFAULT_METHOD,
    *,
    guide: Any = None,
    correct: bool | str | Sequence[str] | None = None,
    calibrate_energy: bool = False,
    bad_channels: Any = None,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
    **options: Any,
) -> Fit | list[Fit]:
    """Fit a full or partial map of spectra (EDS, CL, EELS), an image, a stack of passes, or one spectrum.

    It takes the keywords of `PartialEELSSpectrum.from_signal` (`mask`, `scan`, `ratio` and so on) and
    those of `PartialEELSSpectrum.fit`. For a file, it takes those of `load` and of its reader too. A 2-D
    array is taken as an image, a 3-D one as (y, x, channels), and a 1-D one as a spectrum.

    One spectrum is a map of one pixel, whose numbers come from `Fit.region`. Like any map under 10 pixels, it
    is kept as it was measured, with the errors of its own noise.

    Given a list of signals that were recorded together, or a file that holds several, it returns a list of
    fits. They share the instrument's traces, and the strongest signal sharpens the weak ones.

    Parameters
    ----------
    signal : signal, array or path, or a list of them
        The measured data.
    method : str
        "GP", "3S", "S2N", "CLS", "linear" or "nearest". Only GP gives error bars.
    guide : signal, array or path, optional
        An image of the whole field, such as HAADF, that shows where the interfaces are.
    correct : bool or list of str, optional
        The instrument's artefacts to find and undo. By default, all for GP and none for the others.
    calibrate_energy : bool
        Move the energy axis so that the zero-loss peak is at 0 eV.
    bad_channels : list of (start, stop), or False, optional
        Channels to interpolate, in the axis's units, beside those that are found. False seeks none.
    random_state : int, optional
        The seed of every random choice.
    show_progressbar : bool, optional
        By default, as HyperSpy's preferences say.
    **options
        Where it was measured (`mask`, `scan`, `ratio` and so on), those of `load` and of a file's reader,
        and those of the method.

    Returns
    -------
    Fit, or list of Fit
        A list for a list of signals, and for a file that holds several.

    Examples
    --------
    >>> fit = ei.fit(ei.data.sample((20, 24), 200).noisy)  # or the name of a file
    >>> value, std = fit.map((400, 430), background=(375, 397))
    >>> value.data.shape
    (20, 24)
    """
    source = _take_source(signal, options, random_state)
    settings = checked_settings(method, options, correct, random_state, calibrate_energy, bad_channels)
    fits = fit_source(source, settings, guide, show_progressbar)
    return fits if len(fits) > 1 or isinstance(signal, list | tuple) else fits[0]


def reconstruct(
    signal: Any,
    method: str = DEFAULT_METHOD,
    *,
    guide: Any = None,
    correct: bool | str | Sequence[str] | None = None,
    calibrate_energy: bool = False,
    bad_channels: Any = None,
    return_std: bool = False,
    lazy_output: bool | None = None,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
    **options: Any,
) -> Any:
    """Fit the data, and return the full signal in the input's class: `fit(...).signal()`, but quicker.

    Parameters
    ----------
    signal : signal, array or path, or a list of them
        The measured data.
    method : str
        "GP", "3S", "S2N", "CLS", "linear" or "nearest". Only GP gives error bars.
    guide : signal, array or path, optional
        An image of the whole field, such as HAADF, that shows where the interfaces are.
    correct : bool or list of str, optional
        The instrument's artefacts to find and undo. By default, all for GP and none for the others.
    calibrate_energy : bool
        Move the energy axis so that the zero-loss peak is at 0 eV.
    bad_channels : list of (start, stop), or False, optional
        Channels to interpolate, in the axis's units, beside those that are found. False seeks none.
    return_std : bool
        Whether to return the standard deviation too.
    lazy_output : bool, optional
        Whether the result is computed only when needed. By default, as the input is.
    random_state : int, optional
        The seed of every random choice.
    show_progressbar : bool, optional
        By default, as HyperSpy's preferences say.
    **options
        As for `fit`.

    Returns
    -------
    signal, or (signal, signal)
        A list of these for a list of signals, and for a file that holds several.

    Examples
    --------
    >>> ei.reconstruct(ei.data.sample((20, 24), 200).measure(0.5)).data.shape
    (20, 24, 200)
    """
    source = _take_source(signal, options, random_state)
    settings = checked_settings(method, options, correct, random_state, calibrate_energy, bad_channels)
    results = reconstruct_source(source, settings, guide, show_progressbar, return_std, lazy_output)
    return results if len(results) > 1 or isinstance(signal, list | tuple) else results[0]


def fit_source(source: Source, settings: Settings, guide: Any, show_progressbar: bool | None) -> list[Fit]:
    """Open the data and fit them. The fits keep the warnings that opening gave."""
    with recording() as warned:
        acquisitions = source()
    with progress_bar(show_progressbar, settings.method.name) as progress:
        return fit_acquisitions(acquisitions, settings, guide, progress, warned)


def reconstruct_source(
    source: Source,
    settings: Settings,
    guide: Any,
    show_progressbar: bool | None,
    with_std: bool,
    lazy: bool | None,
) -> list[Any]:
    """Open the data, and return each one's full signal, or with `with_std` a pair of that and its errors.

    It spares the work of the residuals, and that of the errors unless they are asked for.
    """
    settings = settings._replace(errors=bool(with_std), residuals=False)
    with recording() as warned:
        acquisitions = source()
    cube_count = 2 if with_std else 1
    laziness = [output_is_lazy(acquisition, lazy, cube_count) for acquisition in acquisitions]
    with progress_bar(show_progressbar, settings.method.name) as progress:
        fits = fit_acquisitions(acquisitions, settings, guide, progress, warned)
    return [
        (fit.signal(lazy=is_lazy), fit.std(lazy=is_lazy)) if with_std else fit.signal(lazy=is_lazy)
        for fit, is_lazy in zip(fits, laziness, strict=True)
    ]


def fit_acquisitions(
    acquisitions: Sequence[Acquisition],
    settings: Settings,
    guide: Any,
    progress: Progress,
    warned: Sequence[str] = (),
) -> list[Fit]:
    """Fit data that are open already. `warned` has the warnings that opening them gave."""
    return [Fit(state) for state in fit_states(acquisitions, settings, guide, progress, warned)]


def output_is_lazy(acquisition: Acquisition, lazy_output: bool | None, count: int) -> bool:
    """Whether the result is lazy. If it is not, `count` cubes that would not fit in memory are refused."""
    lazy = acquisition.lazy if lazy_output is None else bool(lazy_output)
    if not lazy:
        require_room(acquisition.shape, cubes.float_type(acquisition.cube), count, "lazy_output")
    return lazy


def _take_source(given: Any, options: dict[str, Any], random_state: int | None) -> Source:
    """Take out of `options` the keywords that say where the data were measured, and how to open a file."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    sampled = {name: options.pop(name) for name in SamplingSpec.__dataclass_fields__ if name in options}
    where = SamplingSpec(**sampled, random_state=random_state)
    paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    opening = _take_file_options(paths[0], options) if paths else {}
    return lambda: acquire_together(
        [signal for item in items for signal in _as_signals(item, opening)], where
    )


def _take_file_options(path: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Take out of `options` the keywords of `load` and of the file's reader."""
    opening = {name: options.pop(name, None) for name in ("lazy", "select", "reader")}
    of_methods = {option.name for method in METHODS.values() for option in options_of(method)}
    of_reader = reader_keywords(path, opening["reader"], set(options) - of_methods)
    return opening | {"reader_options": {name: options.pop(name) for name in of_reader}}


def _as_signals(item: Any, opening: dict[str, Any]) -> list[Any]:
    """An array or a signal as a list of one signal, or the signals of a file that were recorded together."""
    if isinstance(item, np.ndarray):
        return [hs.signals.Signal2D(item) if item.ndim == 2 else hs.signals.Signal1D(item)]
    if not isinstance(item, str | os.PathLike):
        return [item]
    if opening["select"] is None:
        return open_together(item, **{name: value for name, value in opening.items() if name != "select"})
    return [open_signal(item, **opening)]
