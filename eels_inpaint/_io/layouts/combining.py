"""Signals that were recorded together, and so at the same pixels.

Two scans of one field, as one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import cubes, sampling
from ..acquisition import Acquisition
from ..sampling_spec import SamplingSpec
from .ingest import acquire
from .visit_lists import VisitList, joined, stored_list


def merged(first: Acquisition, second: Acquisition) -> Acquisition:
    order, timed = None, first.timed and second.timed
    if first.order is not None and second.order is not None:
        order = np.where(first.mask, first.order, second.order + first.order.max() + 1)
    mask, parts = first.mask | second.mask, (first, second)
    if (first.mask & second.mask).any() or any("Sampling.Visits" in part.source.metadata for part in parts):
        return replace(first.holding(joined([_as_list(part) for part in parts])), order=order, timed=timed)
    here, there = (part.cube.astype(cubes.float_type(part.cube), copy=False) for part in parts)
    return replace(
        first, cube=np.where(first.mask[..., None], here, there), mask=mask, order=order, timed=timed
    )


def _as_list(part: Acquisition) -> VisitList:
    """Where the single visits are lost, each pixel's mean stands for all of them, and keeps their weight."""
    listed = part.as_list()
    if (
        part.visit_list is None
        and (stale := stored_list(part.source, part, part.cube, part.mask)) is not None
    ):
        return listed.select(np.repeat(np.arange(len(listed.scan_path)), stale.counts()[part.mask.ravel()]))
    return listed


def acquire_together(signals: list[Any], where: SamplingSpec) -> list[Acquisition]:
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
    return replace(
        acquire(signal, SamplingSpec(first.mask), image=True), order=first.order, timed=first.timed
    )


def require_same_pixels(first: Acquisition, other: Acquisition, names: str) -> None:
    if other.grid != first.grid or not np.array_equal(
        other.scan_path().positions, first.scan_path().positions
    ):
        raise ValueError(
            f"{names} were not measured at the same pixels. Give them one `mask` or `scan`, or fit them "
            "apart."
        )
