"""`eels_inpaint.fit` and `eels_inpaint.reconstruct`: check the call, open the data, and fit them.

Every option is checked before any data are read. So the data are handed on as a function that opens them.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, overload

import hyperspy.api as hs
import numpy as np

from .._fitting.fitting import fit_states, has_few_spectra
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
    """Fit a spectrum image: fill in the pixels that were not measured, and denoise those that were.

    It takes a full or sparse map of spectra (EELS, EDS or CL), a stack of passes over one field, an image,
    or one spectrum. Maps, spectra and compositions then come from the `Fit`, each with its uncertainty.

    Parameters
    ----------
    signal : signal, array or path, or a list of them
        The measured data. A 3-D array is taken as (y, x, channels), a 2-D one as an image, and a 1-D one as
        a spectrum. A list holds signals that were recorded together.
    method : {"GP", "3S", "S2N", "CLS", "linear", "nearest"}, default "GP"
        The method of reconstruction. Only GP gives error bars and takes a guide.
    guide : signal, array or path, optional
        A full image of the same field, such as HAADF, which shows where the interfaces are. It is used only
        as far as it helps to predict measured pixels.
    correct : bool, str or list of str, optional
        The artefacts to search for and undo: any of ``"drift"``, ``"lag"``, ``"current"``,
        ``"energy_shift"``, ``"afterglow"`` and ``"damage"``, or True for all. The default is all for GP, and
        none for the other methods. False also keeps the dim frames of a series.
    calibrate_energy : bool, default False
        Whether to move the energy axis so that the zero-loss peak is at 0 eV.
    bad_channels : list of (start, stop), or False, optional
        Ranges of channels to interpolate, in the units of the energy axis, in addition to the bad channels
        that are found. With False, none is searched for or interpolated.
    random_state : int, default 0
        The seed of every random choice. The same call always gives the same result.
    show_progressbar : bool, optional
        Whether to show a progress bar. By default, HyperSpy's preferences decide.
    **options
        Keywords of three kinds. Those of `PartialEELSSpectrum.from_signal`, such as ``mask``, ``scan`` and
        ``ratio``, say which pixels were measured. Those of `load`, and of the file's reader, say how to open
        a file. The options of the method are listed under Notes. An unknown keyword is an error.

    Returns
    -------
    Fit or list of Fit
        A list is returned for a list of signals, and for a file that holds several. They share one
        calibration of the instrument, and a strong signal sharpens the maps of much weaker ones.

    See Also
    --------
    reconstruct : Return only the spectrum image.
    load_fit : Open a fit that was saved.

    Notes
    -----
    One spectrum is treated as a map of one pixel, whose numbers come from `Fit.region`. Like any map of
    under 10 pixels, it is kept as it was measured, with the errors of its own noise.

    The options of the methods need no tuning. ``"linear"`` and ``"nearest"`` have none. Weights apply to data
    that are scaled to a noise of 1 in each channel.

    ``n_components`` (GP, 3S, S2N, CLS)
        The number of components, or ``"stein"`` for the rule of Monier et al. (2018). By default, those above
        the noise, up to 48. Giving it switches off the search for weak components and trace elements.
    ``noise`` (GP, 3S, S2N, CLS)
        ``"auto"``, the default, measures the noise of each channel and each spectrum. ``"gaussian"`` takes it
        to be uncorrelated, with one variance for all values.
    ``remove_spikes`` (GP, 3S, S2N, CLS)
        Whether to leave out X-ray spikes, and treat a flickering channel as noise. True by default. It needs
        32 channels or more.
    ``smooth_basis`` (GP)
        Whether to denoise the component spectra along the energy axis, and to search for weak components and
        trace elements. True by default.
    ``spectral_weight`` (3S, S2N)
        The weight of the penalty on noisy components in 3S, where it is 1 by default. In S2N it is the
        weight of the nuclear norm, and is tuned by default.
    ``radius`` (3S)
        How far a measured pixel may move from its measurement, in multiples of its noise. 1 by default.
    ``spatial_weight`` (S2N)
        The weight of the penalty on rough maps. It is tuned by default.
    ``tuning`` (S2N)
        ``"holdout"``, the default, tunes the weights on hidden pixels. ``"paper"`` uses the three-step search
        of Monier et al., as a full scan always does.
    ``full_space`` (S2N)
        Whether to solve in all channels, as the paper does, which is slow. False by default.
    ``sparsity_weight`` (CLS)
        The weight of the penalty on the spatial frequencies. It is tuned by default.
    ``reweight`` (CLS)
        Whether to solve a sparse scan again, favouring the frequencies that were found. True by default.
        False is the published method.
    ``max_iter``, ``tol`` (3S, S2N, CLS)
        The greatest number of iterations, and the relative step at which they stop: 3000 and 1e-5 by default.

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
    """Return the complete, denoised spectrum image of a full or sparse scan.

    The result is that of ``fit(...).signal()``. This call is quicker, because it keeps no residuals, and
    computes error bars only if they are asked for.

    Parameters
    ----------
    signal : signal, array or path, or a list of them
        The measured data. A 3-D array is taken as (y, x, channels), a 2-D one as an image, and a 1-D one as
        a spectrum. A list holds signals that were recorded together.
    method : {"GP", "3S", "S2N", "CLS", "linear", "nearest"}, default "GP"
        The method of reconstruction. Only GP gives error bars and takes a guide.
    guide : signal, array or path, optional
        A full image of the same field, such as HAADF, which shows where the interfaces are. It is used only
        as far as it helps to predict measured pixels.
    correct : bool, str or list of str, optional
        The artefacts to search for and undo: any of ``"drift"``, ``"lag"``, ``"current"``,
        ``"energy_shift"``, ``"afterglow"`` and ``"damage"``, or True for all. The default is all for GP, and
        none for the other methods. False also keeps the dim frames of a series.
    calibrate_energy : bool, default False
        Whether to move the energy axis so that the zero-loss peak is at 0 eV.
    bad_channels : list of (start, stop), or False, optional
        Ranges of channels to interpolate, in the units of the energy axis, in addition to the bad channels
        that are found. With False, none is searched for or interpolated.
    return_std : bool, default False
        Whether to return the standard deviation of each value too. Only GP gives it.
    lazy_output : bool, optional
        Whether the result is a lazy signal, which is computed only when needed. By default it is lazy if the
        input is.
    random_state : int, default 0
        The seed of every random choice. The same call always gives the same result.
    show_progressbar : bool, optional
        Whether to show a progress bar. By default, HyperSpy's preferences decide.
    **options
        Which pixels were measured, how to open a file, and the options of the method, as for `fit`.

    Returns
    -------
    signal, or (signal, signal)
        The spectrum image, or with ``return_std`` a pair of that and its standard deviation. A list of these
        is returned for a list of signals, and for a file that holds several.

    See Also
    --------
    fit : Return a `Fit`, which also gives maps and compositions with their uncertainties.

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
    with _progress_of_fit(acquisitions, settings, show_progressbar) as progress:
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
    with _progress_of_fit(acquisitions, settings, show_progressbar) as progress:
        fits = fit_acquisitions(acquisitions, settings, guide, progress, warned)
    return [
        (fit.signal(lazy=is_lazy), fit.std(lazy=is_lazy)) if with_std else fit.signal(lazy=is_lazy)
        for fit, is_lazy in zip(fits, laziness, strict=True)
    ]


def _progress_of_fit(
    acquisitions: Sequence[Acquisition], settings: Settings, show: bool | None
) -> AbstractContextManager[Progress]:
    """The method's progress bar. A few spectra are kept as they are, so no method runs and none is shown."""
    if all(map(has_few_spectra, acquisitions)):
        show = False
    return progress_bar(show, settings.method.name)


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
