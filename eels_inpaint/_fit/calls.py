"""`eels_inpaint.fit` and `eels_inpaint.reconstruct`."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import hyperspy.api as hs
import numpy as np

from .._reading.acquisition import Acquisition
from .._reading.files import open_together
from .._reading.ingest import acquire
from .._reading.where import Where
from .._solvers.table import DEFAULT_METHOD
from .fitting import Request
from .joint import fit_together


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
    those of `PartialEELSSpectrum.fit`. A 2-D array is taken as an image, and a 3-D one as (y, x, channels).

    Given a list of signals that were recorded together, or a file that holds several, it returns a list of
    fits. They share the instrument's traces, and the strongest signal sharpens the weak ones.
    """
    request = Request(method, guide, correct, random_state, show_progressbar, options)
    if isinstance(signal, str | os.PathLike):
        signals = open_together(signal)
        signal = signals if len(signals) > 1 else signals[0]
    if isinstance(signal, list | tuple):
        return fit_together([_as_signal(one) for one in signal], _where(options, random_state), request)
    return request.fit(partial(_acquired, signal, options, random_state))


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
    request = Request(method, guide, correct, random_state, show_progressbar, options)
    return request.reconstruct(partial(_acquired, signal, options, random_state), return_std, lazy_output)


def _where(options: dict[str, Any], random_state: int | None) -> Where:
    """Takes the keywords that say where it was measured out of `options`."""
    given = {name: options.pop(name) for name in Where.__dataclass_fields__ if name in options}
    return Where(**given, random_state=random_state)


def _as_signal(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        return (hs.signals.Signal2D if data.ndim == 2 else hs.signals.Signal1D)(data)
    return data


def _acquired(signal: Any, options: dict[str, Any], random_state: int | None) -> Acquisition:
    return acquire(_as_signal(signal), _where(options, random_state), image=True)
