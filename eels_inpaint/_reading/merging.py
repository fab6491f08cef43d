"""Two scans of one field, as one."""

from dataclasses import replace

import numpy as np

from . import cubes
from .acquisition import Acquisition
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
        return listed.select(np.repeat(np.arange(len(listed.visits)), stale.counts()[part.mask.ravel()]))
    return listed
