"""What an analysis is given beside its map: a low loss, or a reference spectrum."""

import math
import os
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..._utils.array_files import existing
from ..._utils.estimate import Estimate
from ..._utils.limits import require_channels
from ..._utils.types import Array
from .. import cubes
from ..signal_calibration import axis_units
from .files import open_signal
from .text_spectra import SPECTRUM_SUFFIXES, read_text_spectrum

_FEWEST_POINTS = 4  # that a cubic spline can pass through


def open_low_loss(path: str | os.PathLike[str]) -> Any:
    """Open a file's low loss, which is a map or one spectrum. Of several, the largest is taken."""
    return open_signal(path, lazy=None, role="low loss")


def is_coarser(grid: tuple[int, ...], than: tuple[int, ...]) -> bool:
    """Whether a grid has fewer pixels than another, and more along no axis. One spectrum always has."""
    if math.prod(grid) == 1:
        return True
    return len(grid) == len(than) and grid != than and bool(np.all(np.less_equal(grid, than)))


def read_spectrum(source: Any, name: str, column: str = "") -> tuple[Array, Array, str]:
    """Return one spectrum's energies in rising order, its values, and its unit if it has one.

    The source is a file, a signal, an `Estimate` or a pair of arrays. The energies need not be evenly spaced,
    and values at a repeated energy are averaged. `name` starts each message. Of a table's columns, the one
    that is headed `column` is preferred.
    """
    if isinstance(source, str | os.PathLike) and existing(source).suffix.lower() in SPECTRUM_SUFFIXES:
        energies, values, unit = read_text_spectrum(existing(source), column)
    elif isinstance(source, str | os.PathLike):
        energies, values, unit = _unpack_signal(open_signal(source, lazy=False, role="spectrum"), name)
    elif isinstance(source, Estimate):
        energies, values, unit = _unpack_signal(source.value, name)
    elif isinstance(source, hs.signals.BaseSignal):
        energies, values, unit = _unpack_signal(source, name)
    else:
        energies, values, unit = _unpack_pair(source, name)

    if np.ndim(energies) != 1 or len(energies) < _FEWEST_POINTS or not np.isfinite([energies, values]).all():
        raise ValueError(
            f"{name} must have {_FEWEST_POINTS} points or more, and all finite. Mend or crop it."
        )
    steps = np.diff(energies)
    if (steps < 0).any() and (steps > 0).any():
        raise ValueError(
            f"The energies of {name[0].lower() + name[1:]} neither rise nor fall. They must come first."
        )
    energies, groups = np.unique(energies, return_inverse=True)
    return energies, np.bincount(groups, values) / np.bincount(groups), unit


def _unpack_signal(signal: Any, name: str) -> tuple[Array, Array, str]:
    manager = signal.axes_manager
    if manager.signal_dimension != 1 or signal.data.size != manager.signal_size:
        raise ValueError(f"{name} must be one spectrum, but is {signal!r}. Take its mean, or a part.")
    axis = manager.signal_axes[0]
    require_channels(axis.size)
    values = cubes.computed(signal.data).ravel().astype(float)
    return axis.axis, values, axis_units(axis.get_axis_dictionary())


def _unpack_pair(source: Any, name: str) -> tuple[Array, Array, str]:
    """Take energies and values from an array of shape (2, n) or (n, 2)."""
    try:
        pair = np.array(source, float)
        energies, values = pair if len(pair) == 2 else pair.T
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a spectrum, a file, a pair of energies and values, or a region of the map."
        ) from None
    return energies, values, ""
