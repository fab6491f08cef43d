"""Several signals of one field: those that were recorded together, and two scans that are merged."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import cubes, sampling
from ..acquisition import Acquisition
from ..sampling_spec import SamplingSpec
from . import visit_lists
from .ingest import acquire
from .visit_lists import VisitList


def acquire_together(signals: list[Any], where: SamplingSpec) -> list[Acquisition]:
    """Acquire signals that were recorded at the same pixels, such as a core loss and its low loss.

    Unless the user gives a mask or a scan, one signal leads: the first with a mask in its metadata, or else
    the first of all. Those without a mask take its pixels, since a faint signal may not show its own gaps.
    """
    if not signals:
        raise ValueError("The list holds no signal to fit.")
    is_given = where.mask is not None or where.scan is not None
    has_mask = [hasattr(signal, "metadata") and sampling.has_mask(signal) for signal in signals]
    leader_index = has_mask.index(True) if any(has_mask) else 0
    leader = acquire(signals[leader_index], where, image=True)
    acquisitions = []
    for index, signal in enumerate(signals):
        if index == leader_index:
            acquisition = leader
        elif is_given or has_mask[index]:
            acquisition = acquire(signal, where, image=True)
        else:
            acquisition = acquire(signal, SamplingSpec(leader.mask), image=True)
            acquisition = replace(acquisition, order=leader.order, timed=leader.timed)
        sampling.require_shape(acquisition.grid, leader.grid, f"Signal {index} of the list")
        if not np.array_equal(acquisition.scan_path().positions, leader.scan_path().positions):
            raise ValueError(
                f"Signals {leader_index} and {index} of the list were not measured at the same pixels. Give "
                "them one `mask` or `scan`, or fit them apart."
            )
        acquisitions.append(acquisition)
    return acquisitions


def merge_scans(first: Acquisition, second: Acquisition) -> Acquisition:
    """Return one scan of a field followed by another. If they share a pixel, the single visits are kept."""
    order = None
    if first.order is not None and second.order is not None:
        order = np.where(first.mask, first.order, second.order + first.order.max() + 1)
    timed = first.timed and second.timed
    has_visit_list = any(visit_lists.KEY in part.source.metadata for part in (first, second))
    if has_visit_list or (first.mask & second.mask).any():
        visits = visit_lists.join_lists([_list_visits(first), _list_visits(second)])
        return replace(first.holding(visits), order=order, timed=timed)
    both = [part.cube.astype(cubes.float_type(part.cube), copy=False) for part in (first, second)]
    cube = np.where(first.mask[..., None], both[0], both[1])
    return replace(first, cube=cube, mask=first.mask | second.mask, order=order, timed=timed)


def _list_visits(part: Acquisition) -> VisitList:
    """List a scan's visits. Where their spectra are lost, each pixel's mean repeats, to keep its weight."""
    visits = part.as_list()
    if part.visit_list is not None:
        return visits
    stale = visit_lists.read_stored(part.source, part, part.cube, part.mask)
    if stale is None:
        return visits
    return visits.select(np.repeat(np.arange(len(visits.scan_path)), stale.counts()[part.mask.ravel()]))
