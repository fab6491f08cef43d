"""Load an acquisition from a file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np

from .._support.limits import available_memory, require_memory
from ..scans import _text
from ..scans._arrays import existing, read_array, reading
from .saving import require_zarr

#: Past this size, the command streams a cube instead of loading it.
LAZY_BYTES = 400e6


def open_signal(
    path: str | os.PathLike[str], *, lazy: bool | None, select: int | str | None = None, image: bool = False
) -> Any:
    """The file's spectrum-image, or with `image` its image. With `lazy=None`, its size decides."""
    path = existing(path)
    signals = read_signals(path)
    if "Fit" in signals[0].metadata:
        raise ValueError(
            f"{path.name} is a saved fit, not measured data. Open it with `eels_inpaint.load_fit`."
        )
    signal = _choose(signals, path.name, select, image)
    size = signal.data.size * max(signal.data.dtype.itemsize, 4)
    if lazy or (lazy is None and size > min(LAZY_BYTES, available_memory() / 4)):
        return signal if signal._lazy else signal.as_lazy()
    require_memory(2.0 * size, f"Loading {path.name}", "Pass `lazy=True`.")
    with reading(path):
        if signal._lazy:
            if path.suffix.lower() == ".hspy":
                signal.close_file()
            # HyperSpy's own eager reader also brings the metadata's arrays into memory.
            return read_signals(path, lazy=False)[
                next(i for i, other in enumerate(signals) if other is signal)
            ]
    return signal


def read_signals(path: Path, lazy: bool = True) -> list[Any]:
    suffix = path.suffix.lower()
    if suffix in _text.SUFFIXES:
        return [hs.signals.Signal2D(read_array(path))]
    if suffix in (".npz", ".mat"):
        raise ValueError(
            f"{path.name} is no spectrum-image file. If it is a path or a mask, give it as `scan` or `mask`."
        )
    if suffix == ".zspy":
        require_zarr()
    with reading(path):
        if suffix == ".npy":
            # Copy-on-write, so that nothing can reach the file.
            data = np.load(path, mmap_mode="c", allow_pickle=False)
            return [hs.signals.Signal1D(np.asarray(data))]
        signals = hs.load(path.resolve(), lazy=lazy)
    return signals if isinstance(signals, list) else [signals]


def _choose(signals: list[Any], name: str, select: int | str | None, image: bool) -> Any:
    def listing(numbers: Sequence[int]) -> str:
        return "; ".join(
            f"{i}: {signals[i].metadata.General.title!r} {signals[i].data.shape}" for i in numbers
        )

    def fits(signal: Any) -> bool:
        manager = signal.axes_manager
        spectra = manager.signal_dimension == 1 and manager.navigation_dimension in (1, 2)
        return signal.data.ndim == 2 if image else spectra or signal.data.ndim == 3

    everything = range(len(signals))
    if select is not None:
        chosen = [i for i in everything if select in (i, str(i), signals[i].metadata.General.title)]
        if len(chosen) != 1:
            raise ValueError(
                f"{name} has no single data set {select!r}. Give `select` one of these numbers. "
                f"{listing(everything)}."
            )
        return signals[chosen[0]]
    chosen = [i for i in everything if fits(signals[i])]
    kind = "image" if image else "spectrum-image"
    if not chosen:
        raise ValueError(f"{name} holds no {kind}, only {listing(everything)}.")
    if len(chosen) > 1:
        raise ValueError(
            f"{name} holds several {kind}s. Pick one with `select`, by number or title. {listing(chosen)}."
        )
    return signals[chosen[0]]


def open_image(path: str | os.PathLike[str], select: int | str | None = None) -> Any:
    path = existing(path)
    if path.suffix.lower() in (".npy", ".png", ".bmp"):
        return hs.signals.Signal2D(np.atleast_2d(read_array(path)))
    signal = open_signal(path, lazy=False, select=select, image=True)
    return signal if signal.axes_manager.signal_dimension == 2 else signal.transpose(signal_axes=2)


def source_file(signal: Any) -> str:
    """The file that a signal was loaded from, or an empty string."""
    folder, name, suffix = (
        signal.tmp_parameters.get_item(f"original_{part}", "") for part in ("folder", "filename", "extension")
    )
    return str(Path(folder, f"{name}.{suffix.lstrip('.')}")) if name else ""
