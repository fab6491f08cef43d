"""`eels_inpaint.fit` and `eels_inpaint.reconstruct`."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np

from .._reading.files import open_signal, open_together
from .._reading.formats import reader_keywords
from .._reading.together import acquire_together
from .._reading.where import Where
from .._solvers.table import DEFAULT_METHOD, METHODS, options_of
from .fitting import fit_source, reconstruct_source


def fit(
    signal: Any,
    method: str = DEFAULT_METHOD,
    *,
    guide: Any = None,
    correct: bool | str | Sequence[str] | None = None,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
    **options: Any,
) -> Any:
    """Fit any partially sampled map of spectra (EDS, CL, EELS), one image, or a stack of passes of either.

    It takes the keywords of `PartialEELSSpectrum.from_signal` (`mask`, `scan`, `ratio` and so on) and
    those of `PartialEELSSpectrum.fit`. For a file, it takes those of `load` and of its reader too. A 2-D
    array is taken as an image, and a 3-D one as (y, x, channels).

    Given a list of signals that were recorded together, or a file that holds several, it returns a list of
    fits. They share the instrument's traces, and the strongest signal sharpens the weak ones.
    """
    where = _where(options, random_state)
    if isinstance(signal, str | os.PathLike):
        signals = _opened(signal, options)
        signal = signals if len(signals) > 1 else signals[0]
    several = isinstance(signal, list | tuple)
    source = partial(acquire_together, [_as_signal(own) for own in (signal if several else [signal])], where)
    fits = fit_source(source, guide, show_progressbar, method, options, correct, random_state)
    return fits if several else fits[0]


def reconstruct(
    signal: Any,
    method: str = DEFAULT_METHOD,
    *,
    guide: Any = None,
    correct: bool | str | Sequence[str] | None = None,
    return_std: bool = False,
    lazy_output: bool | None = None,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
    **options: Any,
) -> Any:
    """The `signal()` of `fit`, in the input's class; with `return_std`, its `std()` too."""
    source = partial(acquire_together, [_as_signal(signal)], _where(options, random_state))
    chosen = method, options, correct, random_state
    return reconstruct_source(source, guide, show_progressbar, *chosen, with_std=return_std, lazy=lazy_output)


def _opened(path: str | os.PathLike[str], options: dict[str, Any]) -> list[Any]:
    """Takes the keywords of `load`, and of the file's reader, out of `options`."""
    lazy, select, reader = (options.pop(name, None) for name in ("lazy", "select", "reader"))
    of_methods = {option.name for own in METHODS.values() for option in options_of(own)}
    of_reader = {
        name: options.pop(name) for name in reader_keywords(Path(path), reader, set(options) - of_methods)
    }
    if select is None:
        return open_together(path, lazy, reader=reader, reader_options=of_reader)
    return [open_signal(path, lazy=lazy, select=select, reader=reader, reader_options=of_reader)]


def _where(options: dict[str, Any], random_state: int | None) -> Where:
    """Takes the keywords that say where it was measured out of `options`."""
    given = {name: options.pop(name) for name in Where.__dataclass_fields__ if name in options}
    return Where(**given, random_state=random_state)


def _as_signal(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        return (hs.signals.Signal2D if data.ndim == 2 else hs.signals.Signal1D)(data)
    return data
