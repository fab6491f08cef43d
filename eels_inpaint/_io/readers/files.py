"""The data sets of a file: list them, choose one by its role, and open it.

A microscope's file often holds several data sets, such as a survey image, a core loss and a low loss. Every
part of the package that wants one of them comes here, so that all choose alike.
"""

import gc
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import dask
import dask.array as da
import h5py
import hyperspy.api as hs
import numpy as np
from hyperspy.io import dict2signal
from rsciio.utils.file import get_file_handle

from ..._reconstruction.instrument.zero_loss import FARTHEST_PEAK
from ..._utils import text_tables
from ..._utils.array_files import existing, read_array, reading
from ..._utils.limits import (
    MAX_CHANNELS,
    available_memory,
    require_channels,
    require_grid,
    require_memory,
    require_visits,
)
from ..._utils.units import energy_unit, length_unit
from ..._utils.warnings import SamplingWarning, warn
from .. import cubes, sampling
from ..lazy_spectra import stored_arrays
from ..signal_calibration import EELS_TYPES, axis_units
from .formats import compute_tree, is_memory_mapped, read_with_plugin
from .runs import unfinished
from .text_spectra import SPECTRUM_SUFFIXES, read_text_signal

#: What a data set is wanted for. `choose_data_set` describes each role.
Role = Literal["map", "core loss", "low loss", "image", "spectrum"]

#: With `lazy=None`, a larger cube is streamed. It trades the speed of a cube in memory against its room.
LAZY_BYTES = 400e6


class NoSuchDataError(ValueError):
    """The file is valid, but holds nothing of the kind that is wanted."""


class DataSet(NamedTuple):
    """What can be told of one of a file's data sets without reading its values."""

    number: int  # its place in the file, which `select` takes
    title: str
    description: str  # its title, shape and range of energies
    size: int  # how many values it holds
    grid: tuple[int, ...]  # of its spectra, in array order; empty for one spectrum or an image
    first_energy: float  # in the unit of its axis; NaN unless it holds spectra
    is_map: bool  # a line, a map or a series of spectra, or a stack of images that may be one
    is_image: bool
    is_spectrum: bool  # just one
    is_eels: bool  # its signal type is EELS, or is not stated
    is_large: bool  # so that `lazy=None` streams it
    is_alone: bool  # in its file, with images counted
    has_energy_axis: bool  # its unit or its signal type shows that it is no mere line profile

    @property
    def label(self) -> str:
        return f"{self.number}: {self.description}"

    @property
    def is_low_loss(self) -> bool:
        """Whether it may be EELS, and its axis starts early enough to hold the zero-loss peak."""
        return self.is_eels and self.first_energy < FARTHEST_PEAK


def list_data_sets(
    path: str | os.PathLike[str], reader: str | None = None, reader_options: dict[str, Any] | None = None
) -> list[DataSet]:
    """List all that a file holds, in its order. The values stay unread where the format allows that."""
    running = unfinished(Path(path).expanduser())
    if running is not None:
        return _describe_all([running])
    with _opened_lazily(existing(path), reader, reader_options) as signals:
        return _describe_all(signals)


def choose_data_set(
    data_sets: Sequence[DataSet], role: Role, file_name: str, select: int | str | None = None
) -> DataSet:
    """Choose the data set that `select` gives by number or title, or else the one that fits a role.

    - "map" is the only spectrum-image. In a file without any, one spectrum will do.
    - "core loss" is like "map", but of a dual-EELS pair it is the one without the zero-loss peak.
    - "low loss" is the largest of those that hold the zero-loss peak, be it a map or one spectrum.
    - "image" is the only image, and "spectrum" the only single spectrum.
    """
    if select is not None:
        selected = [entry for entry in data_sets if select in (entry.number, str(entry.number), entry.title)]
        if len(selected) != 1:
            raise ValueError(
                f"{file_name} has no single data set {select!r}. Give `select` one of these numbers. "
                f"{_join_labels(data_sets)}."
            )
        return selected[0]

    candidates = find_candidates(data_sets, role)
    if role == "low loss" and not candidates:
        raise NoSuchDataError(
            f"{file_name} holds no spectra whose axis includes zero loss. Give another `low_loss`."
        )
    kind = role if role in ("image", "spectrum") else "spectrum-image"
    if not candidates:
        raise NoSuchDataError(f"{file_name} holds no {kind}, only {_join_labels(data_sets)}.")
    if len(candidates) > 1:
        kinds = "spectra" if all(entry.is_spectrum for entry in candidates) else f"{kind}s"
        remedy = (
            "Save the one you mean in a file of its own."
            if role == "spectrum"
            else "Pick one with `select`, by number or title."
        )
        raise ValueError(f"{file_name} holds several {kinds}. {remedy} {_join_labels(candidates)}.")
    return candidates[0]


def find_candidates(data_sets: Sequence[DataSet], role: Role) -> list[DataSet]:
    """Return the data sets that could play a role, as `choose_data_set` describes it."""
    if role == "image":
        return [entry for entry in data_sets if entry.is_image]
    if role == "spectrum":
        return [entry for entry in data_sets if entry.is_spectrum]
    if role == "low loss":
        low_losses = [entry for entry in data_sets if entry.is_low_loss]
        return sorted(low_losses, key=lambda entry: (-entry.size, entry.first_energy))[:1]
    if role == "core loss":
        pair = find_dual_eels(data_sets)
        if pair is not None:
            return [pair[0]]
    maps = [entry for entry in data_sets if entry.is_map]
    spectra = [
        entry for entry in data_sets if entry.is_spectrum and (entry.has_energy_axis or entry.is_alone)
    ]
    return maps or spectra


def find_dual_eels(data_sets: Sequence[DataSet]) -> tuple[DataSet, DataSet] | None:
    """Return the core loss and the low loss, if the file holds exactly one of each."""
    eels = [entry for entry in find_candidates(data_sets, "map") if entry.is_eels]
    core_losses = [entry for entry in eels if not entry.is_low_loss]
    low_losses = [entry for entry in eels if entry.is_low_loss]
    if len(core_losses) == len(low_losses) == 1:
        return core_losses[0], low_losses[0]
    return None


def open_signal(
    path: str | os.PathLike[str],
    *,
    lazy: bool | None,
    role: Role = "map",
    select: int | str | None = None,
    reader: str | None = None,
    reader_options: dict[str, Any] | None = None,
) -> Any:
    """Open the data set that `choose_data_set` picks, as a HyperSpy signal.

    With `lazy=None`, a large one stays on disk. The limits on size are checked before any value is read.
    """
    running = unfinished(Path(path).expanduser())
    if running is not None:
        return running.as_lazy() if lazy else running
    path = existing(path)
    with _opened_lazily(path, reader, reader_options) as signals:
        if any("Fit" in signal.metadata for signal in signals):
            raise NoSuchDataError(
                f"{path.name} is a saved fit, not measured data. Open it with `eels_inpaint.load_fit`."
            )
        chosen = choose_data_set(_describe_all(signals), role, path.name, select)
        signal = signals[chosen.number]
        _require_within_limits(with_energy_last(signal), path.name)
        if lazy or (lazy is None and chosen.is_large):
            signals.clear()  # so that their file stays open
            return signal if signal._lazy else signal.as_lazy()
        require_memory(2.0 * _bytes_as_floats(signal), f"Loading {path.name}", "Pass `lazy=True`.")
        if not signal._lazy and not is_memory_mapped(signal.data):
            return signal
        if signal._lazy and not chosen.is_alone:
            # Reading the whole file would load the other data sets too, and they may be far larger.
            with reading(path):
                return dict2signal(compute_tree(signal._to_dictionary()), lazy=False)
    return read_signals(path, False, reader, reader_options)[chosen.number]


def open_together(
    path: str | os.PathLike[str],
    lazy: bool | None = None,
    reader: str | None = None,
    reader_options: dict[str, Any] | None = None,
) -> list[Any]:
    """Open the spectrum-images that were recorded together: those on the file's most frequent grid."""
    data_sets = list_data_sets(path, reader, reader_options)
    maps = [entry for entry in data_sets if entry.grid]
    if len(maps) < 2:
        select = maps[0].number if maps else None
        return [open_signal(path, lazy=lazy, select=select, reader=reader, reader_options=reader_options)]
    grids = [entry.grid for entry in maps]
    shared_grid = max(grids, key=lambda grid: (grids.count(grid), math.prod(grid)))
    left_out = [entry.description for entry in maps if entry.grid != shared_grid]
    if left_out:
        warn(
            f"{Path(path).name} also holds spectra on another grid, which were left out: "
            f"{'; '.join(left_out)}.",
            SamplingWarning,
        )
    return [
        open_signal(path, lazy=lazy, select=entry.number, reader=reader, reader_options=reader_options)
        for entry in maps
        if entry.grid == shared_grid
    ]


def open_image(
    path: str | os.PathLike[str],
    select: int | str | None = None,
    reader: str | None = None,
    reader_options: dict[str, Any] | None = None,
) -> Any:
    """Open a file's image, in memory. A table in a text file is taken as its pixels."""
    path = existing(path)
    suffix = path.suffix.lower()
    if suffix in (".npy", ".png", ".bmp") or (suffix in text_tables.SUFFIXES and reader is None):
        return hs.signals.Signal2D(np.atleast_2d(read_array(path)))
    signal = open_signal(
        path, lazy=False, role="image", select=select, reader=reader, reader_options=reader_options
    )
    return signal if signal.axes_manager.signal_dimension == 2 else signal.transpose(signal_axes=2)


def read_signals(
    path: Path, lazy: bool, reader: str | None = None, options: dict[str, Any] | None = None
) -> list[Any]:
    """Read all that a file holds. With `lazy`, the values stay on disk where the format allows that."""
    suffix = path.suffix.lower()
    if reader is not None or suffix not in (".npz", ".mat", ".npy", *SPECTRUM_SUFFIXES):
        return read_with_plugin(path, lazy, reader, options or {})
    if suffix in (".npz", ".mat"):
        raise ValueError(
            f"{path.name} is no spectrum-image file. If it is a path or a mask, give it as `scan` or `mask`."
        )
    if options:
        raise TypeError(
            f"Unknown option {next(iter(options))!r} for `load`. A {suffix} file has none of its own."
        )
    if suffix in SPECTRUM_SUFFIXES:
        return [read_text_signal(path)]
    with reading(path):
        # The map is copy-on-write, so that nothing can reach the file.
        array = np.load(path, mmap_mode="c" if lazy else None, allow_pickle=False)
        return [hs.signals.Signal1D(np.asarray(array))]


def close(signals: list[Any]) -> None:
    """Release the files that lazy signals read from. Their values cannot be read afterwards."""
    for signal in signals:
        data = signal.data
        if cubes.is_lazy(data):
            for array in stored_arrays(data):
                if isinstance(array, h5py.Dataset) and array:
                    array.file.close()
            with suppress(Exception):  # only some readers have a handle
                get_file_handle(data, warn=False).close()
        if cubes.is_lazy(data) or is_memory_mapped(data):
            # A signal lives on in reference cycles, and Windows cannot replace a file that is still mapped.
            signal.data = da.from_delayed(dask.delayed(_refuse_closed_file)(), data.shape, data.dtype)


def _refuse_closed_file() -> None:
    raise OSError("This signal's file was closed. Load it again.")


@contextmanager
def _opened_lazily(path: Path, reader: str | None, options: dict[str, Any] | None) -> Iterator[list[Any]]:
    """Give a file's signals unread, and afterwards close those that are still in the list."""
    signals = read_signals(path, True, reader, options)
    try:
        yield signals
    finally:
        close(signals)
        if sys.version_info >= (3, 13):
            # There, the frames that made a signal stay in a cycle, and keep its file mapped.
            gc.collect()


def source_file(signal: Any) -> str:
    """Return the file that a signal was loaded from, or an empty string."""
    folder, name, suffix = (
        signal.tmp_parameters.get_item(f"original_{part}", "") for part in ("folder", "filename", "extension")
    )
    return str(Path(folder, f"{name}.{suffix.lstrip('.')}")) if name else ""


def with_energy_last(signal: Any) -> Any:
    """Return the signal as (frames, y, x, energy), as far as the units of its axes tell which is which."""
    manager = signal.axes_manager
    axes = [*manager.navigation_axes[::-1], *manager.signal_axes[::-1]]
    energy_axes = [axis for axis in axes if energy_unit(str(axis.units))]
    if len(energy_axes) != 1 or len(axes) < 2:
        return signal
    others = [axis for axis in axes if axis is not energy_axes[0]]
    lengths = [axis for axis in others if length_unit(str(axis.units))]
    if len(lengths) == 2:  # they are y and x, and any further axis counts the frames
        others = [axis for axis in others if axis not in lengths] + lengths
    if manager.signal_dimension == 1 and [*others, *energy_axes] == axes:
        return signal
    return signal.transpose(signal_axes=energy_axes, navigation_axes=others[::-1])


def _describe_all(signals: list[Any]) -> list[DataSet]:
    return [_describe(number, signal, is_alone=len(signals) == 1) for number, signal in enumerate(signals)]


def _describe(number: int, stored: Any, is_alone: bool) -> DataSet:
    signal = with_energy_last(stored)
    manager = signal.axes_manager
    signal_type = signal.metadata.get_item("Signal.signal_type", "")
    holds_spectra = manager.signal_dimension == 1
    return DataSet(
        number=number,
        title=signal.metadata.General.title,
        description=_describe_in_words(signal),
        size=signal.data.size,
        grid=sampling.navigation_shape(signal) if holds_spectra else (),
        first_energy=float(manager.signal_axes[0].axis.min()) if holds_spectra else math.nan,
        is_map=_holds_map(signal),
        is_image=stored.data.ndim == 2 or (is_alone and stored.axes_manager.signal_dimension == 2),
        is_spectrum=holds_spectra and signal.data.size == manager.signal_size,
        is_eels=signal_type in EELS_TYPES,
        is_large=_is_large(signal),
        is_alone=is_alone,
        has_energy_axis=holds_spectra and bool(signal_type or energy_unit(str(manager.signal_axes[0].units))),
    )


def _describe_in_words(signal: Any) -> str:
    """Return a signal's title and shape, and the range of its spectra."""
    text = f"{signal.metadata.General.title!r} {signal.data.shape}"
    if signal.axes_manager.signal_dimension != 1:
        return text
    axis = signal.axes_manager.signal_axes[0]
    return (
        f"{text}, {axis.axis[0]:.6g} to {axis.axis[-1]:.6g} {axis_units(axis.get_axis_dictionary())}".rstrip()
    )


def _holds_map(signal: Any) -> bool:
    manager = signal.axes_manager
    return (manager.signal_dimension == 1 and 1 <= manager.navigation_dimension <= 3) or signal.data.ndim == 3


def _is_large(signal: Any) -> bool:
    # A quarter of the free memory leaves room for the copies that a fit makes.
    return _bytes_as_floats(signal) > min(LAZY_BYTES, available_memory() / 4)


def _join_labels(data_sets: Sequence[DataSet]) -> str:
    return "; ".join(entry.label for entry in data_sets)


def _bytes_as_floats(signal: Any) -> int:
    """Return the size of the data once small integers have become float32."""
    return signal.data.size * max(signal.data.dtype.itemsize, 4)


def _require_within_limits(signal: Any, file_name: str) -> None:
    shape = signal.data.shape
    what = f"The map in {file_name}"
    if signal.axes_manager.signal_dimension == 1:
        require_channels(signal.axes_manager.signal_size)
        grid = sampling.navigation_shape(signal)
        if len(grid) > 1:  # a list of spectra is not yet a grid, and may be longer than any side
            require_grid(grid[-2:], what)
        require_visits(math.prod(grid), file_name)
    elif len(shape) == 3 and (shape[0] > MAX_CHANNELS or shape[2] < shape[0] <= shape[1]):
        # In this stack of images, the last axis is more likely the energy than the first.
        require_channels(shape[2])
        require_grid(shape[:2], what)
    else:
        require_grid(shape[-2:], what)
