"""One spectrum, from a signal, a file, or a pair of arrays."""

import os
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np

from .._support import text_tables
from .._support.array_files import existing, reading
from .._support.estimate import Estimate
from .._support.limits import require_channels
from .._support.types import Array
from .._support.units import energy_unit
from . import cubes
from .files import close, read_signals
from .template import axis_units


def read_spectrum(source: Any, name: str) -> tuple[Array, Array, str]:
    """Its energies, in rising order; its values; and the unit, if it has one. `name` starts a message."""
    if isinstance(source, str | os.PathLike):
        energies, values, unit = _from_file(existing(source), name)
    elif isinstance(source, hs.signals.BaseSignal | Estimate):
        energies, values, unit = _from_signals(
            [source.value if isinstance(source, Estimate) else source], name
        )
    else:
        try:
            pair = np.array(source, float)
            energies, values, unit = *(pair if len(pair) == 2 else pair.T), ""
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must be a spectrum, a file, a pair of energies and values, or a region of the map."
            ) from None
    if np.ndim(energies) != 1 or len(energies) < 4 or not np.isfinite([energies, values]).all():
        raise ValueError(f"{name} must have 4 points or more, and all finite. Mend or crop it.")
    if not ((steps := np.diff(energies)) >= 0).all() and not (steps <= 0).all():
        raise ValueError(
            f"The energies of {name[0].lower() + name[1:]} neither rise nor fall. They must come first."
        )
    energies, repeats = np.unique(energies, return_inverse=True)
    return energies, np.bincount(repeats, values) / np.bincount(repeats), unit


def _from_file(path: Path, name: str) -> tuple[Array, Array, str]:
    if path.suffix.lower() not in (*text_tables.SUFFIXES, ".xy", ".asc"):
        signals = read_signals(path, lazy=True)
        try:
            return _from_signals(signals, name)
        finally:
            close(signals)
    with reading(path):
        table = text_tables.without_pandas_labels(text_tables.read_table(path), widths_from=2)
    header = [cell.lower() for cell in (table.above or [[]])[-1]]
    values = table.values
    numbered = int(
        values.shape[1] == 3
        and np.array_equal(values[:, 0] - values[0, 0], np.arange(len(values)))
        and values[0, 0] in (0, 1)
    )
    # A third column may be the error, as in our own files.
    width = values.shape[1] - numbered - (len(header) == 3 and header[2].endswith("standard deviation"))
    if width != 2:
        raise ValueError(
            f"{path.name} has {values.shape[1]} columns. Keep two: the energy, and then the intensity."
        )
    energies, counts = table.columns([numbered, numbered + 1], path).T
    words = " ".join(header[: 1 + numbered]).translate(str.maketrans("()[]/_", "      ")).split()
    return energies, counts, next((unit for word in words if (unit := energy_unit(word))), "")


def _from_signals(signals: list[Any], name: str) -> tuple[Array, Array, str]:
    spectra = [
        s
        for s in signals
        if s.axes_manager.signal_dimension == 1 and s.data.size == s.axes_manager.signal_size
    ]
    if len(spectra) != 1:
        raise ValueError(
            f"{name} must be one spectrum, but is {', '.join(map(repr, signals))}. Take its mean, or a part."
        )
    axis = spectra[0].axes_manager.signal_axes[0]
    require_channels(axis.size)
    return (
        axis.axis,
        cubes.computed(spectra[0].data).ravel().astype(float),
        axis_units(axis.get_axis_dictionary()),
    )
