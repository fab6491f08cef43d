"""Open the signal that a file holds.

The axis in eV is the energy, wherever a file has it.
"""

import importlib
import logging
import math
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import dask
import dask.array as da
import h5py
import hyperspy.api as hs
import numpy as np
from hyperspy.io import dict2signal
from rsciio.utils.file import get_file_handle

from ..._utils import text_tables
from ..._utils.array_files import existing, read_array, reading, untrack_hdf5
from ..._utils.limits import (
    MAX_CHANNELS,
    MAX_VISITS,
    available_memory,
    require_channels,
    require_grid,
    require_memory,
)
from ..._utils.units import energy_unit, length_unit
from ..._utils.warnings import SamplingWarning, warn
from .. import cubes
from ..lazy_spectra import stored_arrays
from ..signal_calibration import axis_dicts, axis_units
from .formats import Plugin, check_reader_options, find_reader, require_zarr
from .planes import in_bands
from .runs import unfinished


def with_energy_last(signal: Any) -> Any:
    """As (frames, y, x, energy), as far as the units tell. Any other signal stays as it is."""
    manager = signal.axes_manager
    axes = [*manager.navigation_axes[::-1], *manager.signal_axes[::-1]]
    energies = [axis for axis in axes if energy_unit(str(axis.units))]
    if len(energies) != 1 or len(axes) < 2:
        return signal
    others = [axis for axis in axes if axis is not energies[0]]
    if sum(bool(length_unit(str(axis.units))) for axis in others) == 2:
        others.sort(key=lambda axis: bool(length_unit(str(axis.units))))
    if manager.signal_dimension == 1 and [*others, *energies] == axes:
        return signal
    return signal.transpose(signal_axes=energies, navigation_axes=others[::-1])


#: Past this size, the command streams a cube instead of loading it.
LAZY_BYTES = 400e6
_CHUNK_SIZE = "16MiB"  # Dask's default of 128 MiB, a few times over for each core, would set the peak memory
# Gatan files store energy first. Chunks of whole rows with all their channels need no reshuffling.
_LAZY_OPTIONS = {"DigitalMicrograph": {"chunks": {0: -1, 1: "auto", 2: -1}, "optimize": False}}
_setting_chunks = threading.RLock()  # Dask's settings are those of the whole process


class NoSuchDataError(ValueError):
    """The file is sound, but holds nothing of the kind that is wanted."""


def open_signal(
    path: str | os.PathLike[str],
    *,
    lazy: bool | None,
    select: int | str | None = None,
    image: bool = False,
    reader: str | None = None,
    reader_options: dict[str, Any] | None = None,
) -> Any:
    """The file's spectrum-image, or with `image` its image. With `lazy=None`, its size decides."""
    if (running := unfinished(Path(path).expanduser())) is not None:
        return running.as_lazy() if lazy else running
    path, kept = existing(path), False
    signals = read_signals(path, lazy=True, reader=reader, options=reader_options)
    try:
        if any("Fit" in signal.metadata for signal in signals):
            raise NoSuchDataError(
                f"{path.name} is a saved fit, not measured data. Open it with `eels_inpaint.load_fit`."
            )
        ordered = [with_energy_last(signal) for signal in signals]
        number = _choose(signals if image else ordered, path.name, select, image)
        signal = signals[number]
        _require_within_limits(ordered[number], path.name)
        if kept := bool(lazy or (lazy is None and is_large(signal))):
            return signal if signal._lazy else signal.as_lazy()
        require_memory(2.0 * _bytes_of(signal), f"Loading {path.name}", "Pass `lazy=True`.")
        is_unread = signal._lazy or _is_mapped(signal.data)
        if signal._lazy and len(signals) > 1:
            # The others may be far larger.
            with reading(path):
                return dict2signal(_computed(signal._to_dictionary()), lazy=False)
    finally:
        if not kept:
            close(signals)
    return read_signals(path, False, reader, reader_options)[number] if is_unread else signal


def _is_mapped(data: Any) -> bool:
    return isinstance(data, np.memmap) or (isinstance(data, np.ndarray) and _is_mapped(data.base))


def _bytes_of(signal: Any) -> int:
    return signal.data.size * max(signal.data.dtype.itemsize, 4)


def is_large(signal: Any) -> bool:
    return _bytes_of(signal) > min(LAZY_BYTES, available_memory() / 4)


def holds_map(signal: Any) -> bool:
    manager = signal.axes_manager
    return (
        manager.signal_dimension == 1 and manager.navigation_dimension in (1, 2, 3)
    ) or signal.data.ndim == 3


def open_together(path: str | os.PathLike[str], lazy: bool | None = None, **how: Any) -> list[Any]:
    """The file's spectrum-images that share the most usual grid, in its order. Large ones stay lazy."""
    if (running := unfinished(Path(path).expanduser())) is not None:
        return [running]
    path = existing(path)
    signals = read_signals(path, True, how.get("reader"), how.get("reader_options"))
    grids = [
        signal.axes_manager.navigation_shape if signal.axes_manager.signal_dimension == 1 else ()
        for signal in map(with_energy_last, signals)
    ]
    close(signals)
    usual = max(
        (grid for grid in grids if grid), key=lambda grid: (grids.count(grid), math.prod(grid)), default=None
    )
    if usual is None or len(signals) == 1:
        return [open_signal(path, lazy=lazy, **how)]
    if others := [
        described(signal) for signal, grid in zip(signals, grids, strict=True) if grid and grid != usual
    ]:
        warn(
            f"{path.name} also holds spectra on another grid, which were left out: {'; '.join(others)}.",
            SamplingWarning,
        )
    return [
        open_signal(path, lazy=lazy, select=number, **how)
        for number, grid in enumerate(grids)
        if grid == usual
    ]


def close(signals: list[Any]) -> None:
    """Release the files that lazy signals read from."""
    for signal in signals:
        if cubes.is_lazy(signal.data):
            for array in stored_arrays(signal.data):
                if isinstance(array, h5py.Dataset) and array:
                    array.file.close()
            with suppress(Exception):  # only some readers have a handle
                get_file_handle(signal.data, warn=False).close()
        if cubes.is_lazy(signal.data) or _is_mapped(signal.data):
            # A signal lives on in cycles, and Windows cannot replace a file that its data still map.
            signal.data = da.from_delayed(dask.delayed(_closed)(), signal.data.shape, signal.data.dtype)


def _closed() -> None:
    raise OSError("This signal's file was closed. Load it again.")


def read_signals(
    path: Path, lazy: bool, reader: str | None = None, options: dict[str, Any] | None = None
) -> list[Any]:
    """All that the file holds; with `lazy`, unread where its format allows."""
    suffix, options = path.suffix.lower(), options or {}
    if reader is None and suffix in (".npz", ".mat"):
        raise ValueError(
            f"{path.name} is no spectrum-image file. If it is a path or a mask, give it as `scan` or `mask`."
        )
    if reader is None and suffix in (*text_tables.SUFFIXES, ".npy"):
        if options:
            raise TypeError(
                f"Unknown option {next(iter(options))!r} for `load`. A {suffix} file has none of its own."
            )
        if suffix != ".npy":
            return [hs.signals.Signal2D(read_array(path))]
        with reading(path):
            mode: Any = "c" if lazy else None  # copy-on-write, so that nothing can reach the file
            return [hs.signals.Signal1D(np.asarray(np.load(path, mmap_mode=mode, allow_pickle=False)))]
    plugin = find_reader(path, reader)
    if plugin["name"] == "ZSPY":
        require_zarr()
    check_reader_options(plugin, options)
    with reading(path):
        if lazy:
            try:
                with _setting_chunks, dask.config.set({"array.chunk-size": _CHUNK_SIZE}):
                    return _load(path, plugin, True, _LAZY_OPTIONS.get(plugin["name"], {}) | options)
            except (MemoryError, PermissionError, ImportError):
                raise
            except Exception:  # many readers cannot be lazy, and each says so in its own way
                require_memory(
                    2.0 * path.stat().st_size, f"Loading {path.name}", "Its format cannot be streamed."
                )
        return _load(path, plugin, False, options)


def _load(path: Path, plugin: Plugin, lazy: bool, options: dict[str, Any]) -> list[Any]:
    def file_reader(filename: str, **settings: Any) -> list[dict[str, Any]]:
        contents = importlib.import_module(plugin["api"]).file_reader(filename, **settings)
        if lazy and plugin["name"] == "DigitalMicrograph":
            contents = [content | {"data": in_bands(filename, content)} for content in contents]
        if lazy:
            untrack_hdf5(Path(filename))
        for content in contents:
            if not lazy and _is_mapped(content["data"]):
                content["data"] = np.array(content["data"])
            shape, metadata = np.shape(content["data"]), content.get("metadata", {})
            if shape and len(content.get("axes") or ()) != len(shape):  # as a bare NeXus data set has none
                navigating = len(shape) - (2 if len(shape) == 2 else 1)
                content["axes"] = [{"size": size, "navigate": n < navigating} for n, size in enumerate(shape)]
            # HyperSpy cannot build per-pixel markers from lazy arrays.
            if "Markers" in metadata:
                metadata["Markers"] = _computed(metadata["Markers"])
        return contents

    module = SimpleNamespace(file_reader=file_reader, __loader__=SimpleNamespace(name=plugin["api"]))
    # HyperSpy logs each failure as a bug to report, also that of a try at lazy reading.
    log = logging.getLogger("hyperspy.io")
    log.addFilter(quiet := lambda entry: "report this error" not in entry.getMessage())
    try:
        signals = hs.load(path.resolve(), lazy=lazy, file_format=module, **options)
    finally:
        log.removeFilter(quiet)
    return signals if isinstance(signals, list) else [signals]


def _computed(value: Any) -> Any:
    """A tree of dictionaries with its lazy arrays in memory."""
    if isinstance(value, dict):
        return {key: False if key == "_lazy" else _computed(item) for key, item in value.items()}
    return value.compute(scheduler="synchronous") if cubes.is_lazy(value) else value


def _require_within_limits(signal: Any, name: str) -> None:
    shape, manager = signal.data.shape, signal.axes_manager
    if manager.signal_dimension == 1:
        require_channels(manager.signal_size)
        grid = tuple(int(size) for size in manager.navigation_shape[::-1])
        # A list of spectra is not yet a grid.
        require_grid(grid[-2:] if len(grid) > 1 or math.prod(grid) > MAX_VISITS else (), f"The map in {name}")
    elif len(shape) == 3 and (shape[0] > MAX_CHANNELS or shape[2] < shape[0] <= shape[1]):
        require_channels(shape[2])
        require_grid(shape[:2], f"The map in {name}")
    else:
        require_grid(shape[-2:], f"The map in {name}")


def described(signal: Any) -> str:
    text, manager = f"{signal.metadata.General.title!r} {signal.data.shape}", signal.axes_manager
    if manager.signal_dimension != 1:
        return text
    axis = manager.signal_axes[0].axis
    return (
        f"{text}, {axis[0]:.6g} to {axis[-1]:.6g} {axis_units(axis_dicts(manager.signal_axes)[0])}".rstrip()
    )


def _choose(signals: list[Any], name: str, select: int | str | None, image: bool) -> int:
    def listing(numbers: Sequence[int]) -> str:
        return "; ".join(f"{i}: {described(signals[i])}" for i in numbers)

    def fits(signal: Any) -> bool:
        if not image:
            return holds_map(signal)
        return signal.data.ndim == 2 or (len(signals) == 1 and signal.axes_manager.signal_dimension == 2)

    everything = range(len(signals))
    if select is not None:
        chosen = [i for i in everything if select in (i, str(i), signals[i].metadata.General.title)]
        if len(chosen) != 1:
            raise ValueError(
                f"{name} has no single data set {select!r}. Give `select` one of these numbers. "
                f"{listing(everything)}."
            )
        return chosen[0]
    chosen = [i for i in everything if fits(signals[i])]
    kind = "image" if image else "spectrum-image"
    if not chosen:
        raise NoSuchDataError(f"{name} holds no {kind}, only {listing(everything)}.")
    if len(chosen) > 1:
        raise ValueError(
            f"{name} holds several {kind}s. Pick one with `select`, by number or title. {listing(chosen)}."
        )
    return chosen[0]


def open_image(path: str | os.PathLike[str], select: int | str | None = None, **reading_settings: Any) -> Any:
    path = existing(path)
    if path.suffix.lower() in (".npy", ".png", ".bmp"):
        return hs.signals.Signal2D(np.atleast_2d(read_array(path)))
    signal = open_signal(path, lazy=False, select=select, image=True, **reading_settings)
    return signal if signal.axes_manager.signal_dimension == 2 else signal.transpose(signal_axes=2)


def source_file(signal: Any) -> str:
    """The file that a signal was loaded from, or an empty string."""
    folder, name, suffix = (
        signal.tmp_parameters.get_item(f"original_{part}", "") for part in ("folder", "filename", "extension")
    )
    return str(Path(folder, f"{name}.{suffix.lstrip('.')}")) if name else ""
