"""`metadata.Sampling`: the mask and the visiting order."""

from typing import Any

import numpy as np

from .._utils.types import Array
from ..scans._masks import as_mask

FORMAT_VERSION = 1
#: What describes the data that it came with, and no others.
KEYS = ("mask", "order", "order_is_time", "Visits")
BACKGROUND_REMOVED = "Sampling.background_removed"


def navigation_shape(signal: Any) -> tuple[int, ...]:
    """In the order of the array."""
    return tuple(int(size) for size in signal.axes_manager.navigation_shape[::-1])


def cube_of(signal: Any) -> Any:
    """The data with energy as the last axis."""
    return np.moveaxis(signal.data, signal.axes_manager.signal_axes[0].index_in_array, -1)


def write(signal: Any, mask: Any, order: Array | None, versioned: bool = True, *, timed: bool = True) -> None:
    """A mask that was set by hand carries no version, and its gaps need not be NaN."""
    forget(signal, ("mask", "order"))
    if order is not None and not timed:
        signal.metadata.set_item("Sampling.order_is_time", False)
    if versioned:
        signal.metadata.set_item("Sampling.format_version", FORMAT_VERSION)
    signal.metadata.set_item("Sampling.mask", np.array(mask, bool))
    if order is not None:
        signal.metadata.Sampling.order = stored_order(mask, order)


def stored_order(mask: Array, order: Array) -> Array:
    return np.where(mask, order, -1).astype(np.int32)


def forget(signal: Any, names: tuple[str, ...] = KEYS) -> None:
    for name in names:
        if signal.metadata.has_item(f"Sampling.{name}"):
            delattr(signal.metadata.Sampling, name)


def is_timed(signal: Any) -> bool:
    """False where the order is not that of the measurements, as when `ratio` drew it at random."""
    return bool(signal.metadata.get_item("Sampling.order_is_time", True))


def has_mask(signal: Any) -> bool:
    return signal.metadata.get_item("Sampling.mask") is not None


def read(signal: Any, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
    """The stored mask and order, which must have `shape`."""
    if (version := signal.metadata.get_item("Sampling.format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise ValueError(
            f"`metadata.Sampling` has format version {version}, and this release reads {FORMAT_VERSION}. "
            "Upgrade eels_inpaint."
        )
    if not has_mask(signal):
        raise ValueError(
            "This signal has no mask at `metadata.Sampling.mask`. Give it one with "
            "`PartialEELSSpectrum.from_signal(signal, mask=...)`, which can also find the gaps by itself."
        )
    stored = _array(signal.metadata.Sampling.mask)
    require_shape(
        stored.shape,
        shape,
        "The mask at `metadata.Sampling.mask`",
        "If an operation left it stale, call `PartialEELSSpectrum.from_signal(signal)` to take it from the "
        "gaps.",
    )
    mask = as_mask(stored.ravel()).reshape(shape)
    order = signal.metadata.get_item("Sampling.order")
    if order is not None:
        order = _array(order)
        # A mask set by hand may have outgrown the order.
        order = order if order.shape == shape and (order[mask] >= 0).all() else None
    return mask, order


def is_usable(signal: Any) -> bool:
    return has_mask(signal) and _array(signal.metadata.Sampling.mask).shape == navigation_shape(signal) != ()


def require_shape(
    given: tuple[int, ...],
    wanted: tuple[int, ...],
    what: str,
    fix: str = "Check that it belongs to these data.",
) -> None:
    if given != wanted:
        if given == wanted[::-1]:
            fix = "It fits if transposed: arrays are in (y, x) order, so pass its `.T`."
        raise ValueError(f"{what} has shape {given}, but the map has shape {wanted}. {fix}")


def _array(value: Any) -> Array:
    """A lazy load leaves Dask arrays in the metadata, and users may store a signal."""
    value = value.data if hasattr(value, "axes_manager") else value
    return np.asarray(value.compute(scheduler="synchronous") if hasattr(value, "dask") else value)
