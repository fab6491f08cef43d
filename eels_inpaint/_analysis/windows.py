"""Energy windows, as weights on the channels."""

from typing import Any

import numpy as np

from .._support.types import Array


def window_weights(axis: Array, windows: Any) -> Array:
    """For each (start, stop), ones at the channels that `isig[start:stop]` takes; the bounds are energies."""
    try:
        bounds = np.array(windows, float).reshape(-1, 2)
    except (TypeError, ValueError):
        raise ValueError(f"An energy window is (start, stop), not {windows!r}.") from None
    weights, half = np.zeros((len(bounds), len(axis))), np.abs(np.diff(axis)).max(initial=0) / 2
    for row, (start, stop) in zip(weights, bounds, strict=True):
        first, last = (
            int(np.abs(axis - bound).argmin()) + int(bound > axis.max() + half) for bound in (start, stop)
        )
        if not axis.min() - 3 * half <= start < stop <= axis.max() + 3 * half or first == last:
            raise ValueError(
                f"The window from {start:g} to {stop:g} must hold a channel and lie within {axis.min():g} "
                f"to {axis.max():g}."
            )
        row[min(first, last) : max(first, last)] = 1
    return weights
