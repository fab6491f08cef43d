"""The spectra that a file holds, as far as can be told without reading them."""

from pathlib import Path
from typing import Any, NamedTuple

from ..._io import sampling
from ..._io.readers import files
from ..._io.readers.files import with_energy_last
from ..._io.readers.runs import unfinished
from ..._io.signal_calibration import EELS_TYPES
from ..._reconstruction.instrument.zero_loss import FARTHEST_PEAK
from ..._utils.array_files import existing


class DataSet(NamedTuple):
    number: int
    title: str
    label: str
    grid: tuple[int, ...]
    is_eels: bool
    is_low_loss: bool
    is_large: bool
    is_alone: bool  # in its file, images counted


def data_sets(path: str) -> list[DataSet]:
    running = unfinished(Path(path).expanduser())
    signals = files.read_signals(existing(path), lazy=True) if running is None else [running]
    try:
        return [
            _described(number, signal, len(signals) == 1)
            for number, signal in enumerate(map(with_energy_last, signals))
            if files.holds_map(signal) or len(signals) == 1
        ]
    finally:
        files.close(signals if running is None else [])


def _described(number: int, signal: Any, is_alone: bool) -> DataSet:
    is_eels = signal.metadata.get_item("Signal.signal_type", "") in EELS_TYPES
    axes = signal.axes_manager.signal_axes
    return DataSet(
        number,
        signal.metadata.General.title,
        f"{number}: {files.described(signal)}",
        sampling.navigation_shape(signal),
        is_eels,
        is_eels and len(axes) == 1 and axes[0].axis.min() < FARTHEST_PEAK,
        files.is_large(signal),
        is_alone,
    )


def chosen(held: list[DataSet], select: str, name: str) -> tuple[DataSet, DataSet | None]:
    """By number or title; and the file's own low loss, if it is dual EELS and this is its core loss."""
    if not held:
        raise ValueError(f"{name} holds no spectrum-image.")
    low, core = (
        [one for one in held if one.is_eels and one.is_low_loss == wanted] for wanted in (True, False)
    )
    is_dual = len(low) == len(core) == 1
    found = (
        [one for one in held if select in (str(one.number), one.title)]
        if select
        else core
        if is_dual
        else held
    )
    if len(found) != 1:
        raise ValueError(f"{name} holds several spectrum-images. Pick one under Data set.")
    return found[0], low[0] if is_dual and found == core else None
