"""A signal's `metadata.Sampling`: its mask, and the order in which the pixels were visited.

- `mask` is True at the measured pixels, in array order.
- `order` is each pixel's rank in the scan, and -1 in the gaps. It may be absent.
- `order_is_time` is False if that order was drawn at random afterwards.
- `format_version` shows that this package wrote the mask, and that the gaps are NaN. A mask that was set by
  hand lacks it, and its gaps may hold anything.
- `Visits` has the single spectra of pixels that were visited more than once; see `layouts/visit_lists.py`.
"""

from typing import Any

import numpy as np

from .._utils.types import Array
from ..scans._readers import as_mask

FORMAT_VERSION = 1
#: The entries that describe the data that they came with, and no others.
KEYS = ("mask", "order", "order_is_time", "Visits")
BACKGROUND_REMOVED = "Sampling.background_removed"


def navigation_shape(signal: Any) -> tuple[int, ...]:
    """Return the sizes of the navigation axes in array order, where HyperSpy lists x first."""
    return tuple(int(size) for size in signal.axes_manager.navigation_shape[::-1])


def cube_of(signal: Any) -> Any:
    """Return a view of the data with the energy as the last axis."""
    return np.moveaxis(signal.data, signal.axes_manager.signal_axes[0].index_in_array, -1)


def write(signal: Any, mask: Any, order: Array | None, versioned: bool = True, *, timed: bool = True) -> None:
    """Store a mask and an order in place of any older ones."""
    forget(signal, ("mask", "order"))
    if order is not None and not timed:
        signal.metadata.set_item("Sampling.order_is_time", False)
    if versioned:
        signal.metadata.set_item("Sampling.format_version", FORMAT_VERSION)
    signal.metadata.set_item("Sampling.mask", np.array(mask, bool))
    if order is not None:
        signal.metadata.Sampling.order = stored_order(mask, order)


def stored_order(mask: Array, order: Array) -> Array:
    """Return an order as files hold it."""
    return np.where(mask, order, -1).astype(np.int32)


def forget(signal: Any, names: tuple[str, ...] = KEYS) -> None:
    for name in names:
        if signal.metadata.has_item(f"Sampling.{name}"):
            delattr(signal.metadata.Sampling, name)


def has_mask(signal: Any) -> bool:
    return signal.metadata.get_item("Sampling.mask") is not None


def is_usable(signal: Any) -> bool:
    """Whether the signal has navigation axes, and a mask of their shape."""
    shape = navigation_shape(signal)
    return bool(shape) and has_mask(signal) and _as_array(signal.metadata.Sampling.mask).shape == shape


def is_versioned(signal: Any) -> bool:
    """Whether this package wrote the mask, so that the gaps must be NaN."""
    return signal.metadata.has_item("Sampling.format_version")


def is_timed(signal: Any) -> bool:
    """Whether the order is that of the measurements. It is not if `ratio` drew it at random."""
    return bool(signal.metadata.get_item("Sampling.order_is_time", True))


def read(signal: Any, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
    """Return the stored mask, which must have `shape`, and the order if there is one that fits it."""
    version = signal.metadata.get_item("Sampling.format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ValueError(
            f"`metadata.Sampling` has format version {version}, and this release reads {FORMAT_VERSION}. "
            "Upgrade eels_inpaint."
        )
    if not has_mask(signal):
        raise ValueError(
            "This signal has no mask at `metadata.Sampling.mask`. Give it one with "
            "`PartialEELSSpectrum.from_signal(signal, mask=...)`, which can also find the gaps by itself."
        )
    stored = _as_array(signal.metadata.Sampling.mask)
    require_shape(
        stored.shape,
        shape,
        "The mask at `metadata.Sampling.mask`",
        "If an operation left it stale, call `PartialEELSSpectrum.from_signal(signal)` to take it from the "
        "gaps.",
    )
    mask = as_mask(stored.ravel()).reshape(shape)
    if signal.metadata.get_item("Sampling.order") is None:
        return mask, None
    order = _as_array(signal.metadata.Sampling.order)
    # A mask that was set by hand may have outgrown the order.
    covers_mask = order.shape == shape and (order[mask] >= 0).all()
    return mask, order if covers_mask else None


def require_shape(
    given: tuple[int, ...],
    wanted: tuple[int, ...],
    what: str,
    fix: str = "Check that it belongs to these data.",
) -> None:
    """Refuse something whose shape is not the map's, and say so if it is only transposed."""
    if given == wanted:
        return
    if given == wanted[::-1]:
        fix = "It fits if transposed: arrays are in (y, x) order, so pass its `.T`."
    raise ValueError(f"{what} has shape {given}, but the map has shape {wanted}. {fix}")


def _as_array(value: Any) -> Array:
    """Return an entry's values. A lazy load leaves Dask arrays in the metadata, and users store signals."""
    if hasattr(value, "axes_manager"):
        value = value.data
    return np.asarray(value.compute(scheduler="synchronous") if hasattr(value, "dask") else value)
