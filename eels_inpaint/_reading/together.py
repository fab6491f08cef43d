"""Signals that were recorded together, and so at the same pixels."""

from dataclasses import replace
from typing import Any

import numpy as np

from . import sampling
from .acquisition import Acquisition
from .ingest import acquire
from .where import Where


def acquire_together(signals: list[Any], where: Where) -> list[Acquisition]:
    """Without a mask or a scan, the signal with a mask of its own, or else the first, tells the others."""
    if not signals:
        raise ValueError("The list holds no signal to fit.")
    told = where.mask is not None or where.scan is not None
    knowing = [hasattr(signal, "metadata") and sampling.has_mask(signal) for signal in signals]
    number = knowing.index(True) if any(knowing) else 0
    first = acquire(signals[number], where, image=True)
    acquisitions = []
    for index, signal in enumerate(signals):
        if index == number or told or knowing[index]:
            own = first if index == number else acquire(signal, where, image=True)
        else:
            own = alongside(signal, first)
        sampling.require_shape(own.grid, first.grid, f"Signal {index} of the list")
        require_same_pixels(first, own, f"Signals {number} and {index} of the list")
        acquisitions.append(own)
    return acquisitions


def alongside(signal: Any, first: Acquisition) -> Acquisition:
    return replace(acquire(signal, Where(first.mask), image=True), order=first.order, timed=first.timed)


def require_same_pixels(first: Acquisition, other: Acquisition, names: str) -> None:
    if other.grid != first.grid or not np.array_equal(other.visits().positions, first.visits().positions):
        raise ValueError(
            f"{names} were not measured at the same pixels. Give them one `mask` or `scan`, or fit them "
            "apart."
        )
