"""A stack of passes over one field, as one list of visits in the order of time.

Each frame is read as a scan of its own. Comparing the frames then shows the parts in which nothing was
recorded, as when the beam was blanked or the series was stopped. Those are left out here.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._reconstruction.instrument.bad_frames import find_bad_parts
from ..._reconstruction.instrument.scan_path import Rejected, ScanPath, Stack, spelled_out
from ..._utils.limits import require_visits
from ..._utils.warnings import SamplingWarning, collecting, warn
from ...scans._gap_check import GapGuess
from .. import cubes, sampling
from ..acquisition import Acquisition
from ..sampling_spec import SamplingSpec
from ..scratch import frame_by_frame
from ..signal_calibration import axis_units
from .visit_lists import VisitList, join_lists, join_paths

# What else than time a series may run along: patterns for a word of its axis's name, and for its units.
_PARAMETERS = {
    "temperature": (r"temp|temperature", r"k|kelvin|°\s?c|deg\s?c|celsius|℃|c"),
    "tilt": (r"tilt|angle|alpha|beta", r"°|deg|degrees?|m?rad"),
    "focus": (r"focus|defocus|focal", None),
    "pressure": (r"pressure", r"m?bar|[hk]?pa|m?torr"),
    "bias": (r"bias|voltage", r"[mk]?v"),
}

#: What acquires a single frame.
Reader = Callable[[Any, SamplingSpec], Acquisition]


class _Frame(NamedTuple):
    acquisition: Acquisition
    warnings: list[str]  # held back, since a blank part is better explained once all frames are known


def from_passes(signal: Any, specs: list[SamplingSpec], acquire: Reader, *, declared: bool) -> Acquisition:
    """Acquire a stack (frames, y, x, channels), or a stack of images, as one list of visits.

    `specs` says where each frame was measured, and `declared` whether the user gave one for each.
    """
    if signal.data.ndim == 3 and signal.axes_manager.signal_dimension == 1 and specs[0].mask is not None:
        signal = signal.transpose(signal_axes=[2 + 3j, 1 + 3j])  # a bare array of images
    require_visits(signal.axes_manager.navigation_size, "This stack")
    axis = signal.axes_manager.navigation_axes[-1]
    stack = Stack(_sort_by_time(axis), _name_parameter(axis))
    _say_that_frames_are_merged(stack, declared)

    frames = _read_frames(signal, stack.indices, specs, acquire)
    listed, rejected = _drop_empty_parts([frame.acquisition for frame in frames], stack)
    explained = {entry.frame for entry in rejected}
    for index, frame in zip(stack.indices, frames, strict=True):
        for text in frame.warnings:
            if not (index in explained and isinstance(text, GapGuess)):
                warn(text, SamplingWarning)
    if rejected:
        warn(f"Left out, since nothing was recorded there: {spelled_out(rejected)}.", SamplingWarning)
    return replace(frames[0].acquisition.holding(listed), source=signal, survey=None)


def _sort_by_time(axis: Any) -> tuple[int, ...]:
    """Return the frames' indices, the earliest first. Along any other parameter, that is the stored order."""
    if _name_parameter(axis):
        return tuple(range(axis.size))
    return tuple(np.argsort(axis.axis, kind="stable").tolist())


def _name_parameter(axis: Any) -> str:
    """Name what the frames run along, by the name or the units of their axis. It is empty for time."""
    words = re.findall(r"[a-z]+", str(axis.name).casefold())
    units = axis_units(axis.get_axis_dictionary()).strip().casefold()
    for parameter, (name_pattern, units_pattern) in _PARAMETERS.items():
        has_name = any(re.fullmatch(name_pattern, word) for word in words)
        if has_name or (units_pattern and re.fullmatch(units_pattern, units)):
            return parameter
    return ""


def _say_that_frames_are_merged(stack: Stack, declared: bool) -> None:
    count = len(stack.indices)
    if stack.parameter:
        warn(
            f"The {count} frames of this signal run along a {stack.parameter} axis, but were "
            f"merged into one map, which mixes the sample's states. No beam damage is sought in them.",
            SamplingWarning,
            remedy=f"For a map of each, call `reconstruct_frames({count})` on the signal that "
            "`eels_inpaint.load(file)` or `PartialEELSSpectrum.from_signal(signal)` gives.",
            option="reconstruct_frames",
        )
    elif not declared:
        warn(
            f"The {count} frames of this signal were taken as passes over one field, and "
            "merged into one map.",
            SamplingWarning,
            remedy="If they should stay apart, fit each `inav[:, :, k]` by itself. To say that they are "
            "passes, give `mask` or `scan` as a list with one for each.",
            option="inav",
        )


def _read_frames(
    signal: Any, indices: tuple[int, ...], specs: list[SamplingSpec], acquire: Reader
) -> list[_Frame]:
    """Acquire each frame by itself, in the order of `indices`."""
    if cubes.is_lazy(signal.data) and signal.data.ndim == 4:
        signal = signal._deepcopy_with_new_data(frame_by_frame(signal.data))
    whole_frame = (slice(None),) * (signal.axes_manager.navigation_dimension - 1)

    def read(index: int, where: SamplingSpec) -> _Frame:
        frame = signal.inav[(*whole_frame, index)]
        sampling.forget(frame)
        with collecting() as warnings:
            return _Frame(acquire(frame, where), warnings)

    frames = {}
    refused = {}
    for index in indices:
        try:
            frames[index] = read(index, specs[index])
        except ValueError as error:
            if specs[index].mask is not None or specs[index].scan is not None:
                raise
            refused[index] = error
    # By itself, a blanked frame cannot show where it was measured. Beside full frames, it is full too.
    full = next((frame.acquisition.mask for frame in frames.values() if frame.acquisition.mask.all()), None)
    for index, refusal in refused.items():
        if full is None:
            raise refusal
        frames[index] = read(index, replace(specs[index], mask=full))

    grid = frames[indices[0]].acquisition.grid
    for index, frame in frames.items():
        if frame.acquisition.grid != grid:
            raise ValueError(
                f"Pass {index} is on a grid of shape {frame.acquisition.grid}, but the first on {grid}. "
                "Give `shape`."
            )
    return [frames[index] for index in indices]


def _drop_empty_parts(frames: list[Acquisition], stack: Stack) -> tuple[VisitList, list[Rejected]]:
    """List all visits but those at which nothing was recorded, where the other frames have counts.

    Parts that are only dim stay in the list, and the fit judges them.
    """
    lists = [frame.as_list() for frame in frames]
    sizes = [len(listed.scan_path) for listed in lists]
    if not any(sizes):
        raise ValueError("Every pass of this stack is empty.")
    passes = np.repeat(np.arange(len(lists)), sizes)
    scan_path = replace(join_paths([listed.scan_path for listed in lists]), passes=passes, stack=stack)
    totals = np.concatenate([frame.totals() for frame in frames])

    rejected = _find_dropped_runs(frames, stack)
    is_lost = np.zeros(len(scan_path), bool)
    # The search is for blank parts alone, so it is spared if no spectrum is empty.
    for part in [] if totals.all() else find_bad_parts(totals, scan_path):
        if not totals[part.rows].any():
            is_lost[part.rows] = True
            rejected.append(Rejected.of(part.rows, scan_path, "empty"))
    rejected.sort(key=lambda entry: entry.frame)

    kept = []
    for listed, lost in zip(lists, np.split(is_lost, np.cumsum(sizes)[:-1]), strict=True):
        if not lost.all():
            kept.append(listed.select(np.flatnonzero(~lost)) if lost.any() else listed)
    whole = join_lists(kept)
    kept_passes = passes[~is_lost] if len(frames) > 1 else None
    scan_path = replace(whole.scan_path, passes=kept_passes, stack=stack._replace(rejected=tuple(rejected)))
    return VisitList(whole.spectra, scan_path, totals[~is_lost]), rejected


def _find_dropped_runs(frames: list[Acquisition], stack: Stack) -> list[Rejected]:
    """Name the runs of blank pixels that reading has already dropped from single frames.

    That can be told only if all frames were meant to have one mask, which is then that of the fullest.
    """
    usual = max((frame.grid_mask for frame in frames), key=np.count_nonzero)
    if any((frame.grid_mask & ~usual).any() for frame in frames):
        return []
    positions = np.argwhere(usual).astype(float)
    rejected = []
    for number, frame in enumerate(frames):
        if frame.survey is None:
            continue
        is_dropped = ~frame.grid_mask & np.atleast_2d(frame.survey.blank)
        gaps = np.flatnonzero(is_dropped[usual])
        whole_frame = ScanPath(usual.shape, positions, passes=np.full(len(positions), number), stack=stack)
        # Blank pixels that lie more than a row apart are separate mishaps.
        for run in np.split(gaps, np.flatnonzero(np.diff(gaps) > usual.shape[1]) + 1):
            if len(run):
                rejected.append(Rejected.of(run, whole_frame, "empty"))
    return rejected
