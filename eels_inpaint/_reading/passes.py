"""A stack of passes over one field, as one list of visits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import spatial

from .._support.types import Array
from .._support.warnings import SamplingWarning, collecting, warn
from . import cubes, sampling
from .acquisition import Acquisition
from .scratch import frame_by_frame
from .visit_lists import VisitList, joined
from .where import Where

_IMPLAUSIBLE = 1e-6


def from_passes(
    signal: Any, wheres: list[Where], acquire: Callable[[Any, Where], Acquisition]
) -> Acquisition:
    if signal.data.ndim == 3 and signal.axes_manager.signal_dimension == 1 and wheres[0].mask is not None:
        signal = signal.transpose(signal_axes=[2 + 3j, 1 + 3j])  # an array of images
    frames = signal
    if cubes.is_lazy(signal.data) and signal.data.ndim == 4:
        frames = signal._deepcopy_with_new_data(frame_by_frame(signal.data))
    leading = (slice(None),) * (signal.axes_manager.navigation_dimension - 1)
    parts, said = [], []
    for number, where in enumerate(wheres):
        sampling.forget(frame := frames.inav[(*leading, number)])
        with collecting() as notes:
            parts.append(acquire(frame, where))
        said.append(notes)
        if parts[-1].grid != parts[0].grid:
            raise ValueError(
                f"Pass {number} is on a grid of shape {parts[-1].grid}, but the first on {parts[0].grid}. "
                "Give `shape`."
            )
    lists = [part.as_list() for part in parts]
    blanks = [
        np.zeros(len(own.visits), bool) if part.blank is None else part.blank.ravel()[own.visits.pixels]
        for part, own in zip(parts, lists, strict=True)
    ]
    kept = []
    for number, (own, notes) in enumerate(zip(lists, said, strict=True)):
        if (lost := _unrecorded(number, lists, blanks)).any():
            part = "All" if lost.all() else "The last"
            notes = [f"{part} {lost.sum()} spectra of pass {number} are empty, and were left out."]
        for text in notes:
            warn(text, SamplingWarning)
        kept += [own.select(np.flatnonzero(~lost)) if lost.any() else own] * (not lost.all())
    if not kept:
        raise ValueError("Every pass of this stack is empty.")
    return replace(parts[0].holding(joined(kept)), source=signal, blank=None)


def _unrecorded(number: int, lists: list[VisitList], blanks: list[Array]) -> Array:
    """The empty end of a pass, unless the other passes show vacuum or too few counts there."""
    visits, others = (
        lists[number].visits,
        [n for n, own in enumerate(blanks) if n != number and not own.all()],
    )
    time = np.arange(len(visits)) if visits.time is None else visits.time
    end = time > time[~blanks[number]].max(initial=-1)
    if not end.any() or not others:
        return np.zeros(len(visits), bool)
    tree = spatial.cKDTree(np.vstack([lists[n].visits.positions for n in others]))
    there = np.concatenate([blanks[n] for n in others])[tree.query(visits.positions[end])[1]]
    return end & (there.mean() < 0.9 and max(there.mean(), 0.01) ** end.sum() < _IMPLAUSIBLE)
