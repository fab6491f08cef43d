"""One spectrum, from a signal, a file, or a pair of arrays.

The low-loss signal in a file: a map, or one spectrum.
"""

import math
import os
import re
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..._reconstruction.instrument.zero_loss import FARTHEST_PEAK
from ..._utils import text_tables
from ..._utils.array_files import existing, reading
from ..._utils.estimate import Estimate
from ..._utils.limits import require_channels
from ..._utils.types import Array
from ..._utils.units import energy_unit
from .. import cubes
from ..signal_calibration import EELS_TYPES, axis_units
from .files import close, open_signal, read_signals, with_energy_last


def open_low_loss(path: str | os.PathLike[str]) -> Any:
    """Of several, the largest."""
    path = existing(path)
    if path.suffix.lower() in text_tables.SUFFIXES:
        energies, counts, unit = read_spectrum(path, "The low loss")
        axis = {"size": len(counts), "offset": energies[0], "scale": np.diff(energies).mean()}
        if (
            np.abs(energies - axis["offset"] - axis["scale"] * np.arange(len(counts))).max()
            > axis["scale"] / 2
        ):
            raise ValueError(f"The energies in {path.name} are not evenly spaced. Save every channel.")
        return hs.signals.Signal1D(counts, axes=[axis | {"units": unit or "eV"}])
    signals = read_signals(path, lazy=True)
    close(signals)
    ranks = [
        (-signal.data.size, start, number)
        for number, signal in enumerate(map(with_energy_last, signals))
        if signal.axes_manager.signal_dimension == 1
        and signal.metadata.get_item("Signal.signal_type", "") in EELS_TYPES
        and (start := signal.axes_manager.signal_axes[0].axis.min()) < FARTHEST_PEAK
    ]
    if not ranks:
        raise ValueError(
            f"{path.name} holds no spectra whose axis includes zero loss. Give another `low_loss`."
        )
    return open_signal(path, lazy=None, select=min(ranks)[2])


def is_coarser(grid: tuple[int, ...], than: tuple[int, ...]) -> bool:
    """One spectrum is coarser than any map."""
    if math.prod(grid) == 1:
        return True
    return len(grid) == len(than) and grid != than and bool(np.all(np.less_equal(grid, than)))


_ENERGY_WORDS = {"energy", "energies", "loss", "e", "x"}
_INTENSITY_WORDS = {"intensity", "counts", "count", "signal", "spectrum", "value", "y"}
_ERROR_WORDS = {"error", "err", "std", "sd", "sigma", "deviation", "variance", "uncertainty", "dy"}


def read_spectrum(source: Any, name: str, column: str = "") -> tuple[Array, Array, str]:
    """Its energies, in rising order; its values; and the unit, if it has one.

    `name` starts a message. Of a table's columns, the one that is headed `column` is preferred.
    """
    if isinstance(source, str | os.PathLike):
        energies, values, unit = _from_file(existing(source), name, column)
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


def _from_file(path: Path, name: str, column: str) -> tuple[Array, Array, str]:
    if path.suffix.lower() not in (*text_tables.SUFFIXES, ".xy", ".asc"):
        signals = read_signals(path, lazy=True)
        try:
            return _from_signals(signals, name)
        finally:
            close(signals)
    with reading(path):
        table = text_tables.without_pandas_labels(text_tables.read_table(path), widths_from=2)
    # Where spaces divide the columns, a unit in brackets has become a cell of its own.
    header = re.sub(r"\t(?=[(\[])", " ", "\t".join((table.above or [[]])[-1])).split("\t")
    values = table.values
    if (width := values.shape[1]) < 2:
        raise ValueError(f"{path.name} has one column. Give two: the energy, and then the intensity.")
    is_numbered = width > 2 and values[0, 0] in (0, 1) and bool((np.diff(values[:, 0]) == 1).all())
    if len(header) == width:
        energy, intensity = _by_header(header, column, int(is_numbered), path)
        header = [header[energy]]
    else:
        energy, intensity = int(is_numbered), int(is_numbered) + 1
    energies, counts = table.columns([energy, intensity], path).T
    units = (energy_unit(word) for cell in header for word in _words(cell))
    return energies, counts, next(filter(None, units), "")


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W_]+", cell.lower())


def _by_header(header: list[str], wanted: str, first: int, path: Path) -> tuple[int, int]:
    """The columns of the energy and the intensity. Those before the `first` only number the rows."""
    words = [set(_words(cell)) for cell in header]
    named = [n for n, cell in enumerate(words) if cell & _ENERGY_WORDS or any(map(energy_unit, cell))]
    energy = next((n for n in named if not words[n] & _INTENSITY_WORDS), first)
    others = [n for n in range(first, len(header)) if n != energy and not words[n] & _ERROR_WORDS]
    for chosen in (
        [n for n in others if header[n].casefold() == wanted.casefold()],
        [n for n in others if words[n] & _INTENSITY_WORDS],
        others,
    ):
        if len(chosen) == 1:
            return energy, chosen[0]
    raise ValueError(
        f"{path.name} has the columns {', '.join(header)}, and does not say which is the spectrum. Name the "
        "reference as its column is headed, or keep only the energy and the intensity."
    )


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
