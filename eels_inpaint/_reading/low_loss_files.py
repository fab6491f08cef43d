"""The low-loss signal in a file: a map, or one spectrum."""

import math
import os
from typing import Any

import hyperspy.api as hs
import numpy as np

from .._instrument.zero_loss import FARTHEST_PEAK
from .._support import text_tables
from .._support.array_files import existing
from .axis_order import with_energy_last
from .files import close, open_signal, read_signals
from .spectrum_files import read_spectrum
from .template import EELS_TYPES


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
