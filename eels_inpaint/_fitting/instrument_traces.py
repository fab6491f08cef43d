"""The instrument's traces, as a fit keeps them, and their unit of time."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._reconstruction.instrument.calibration import Calibration
from .._reconstruction.instrument.scan_path import ScanPath
from .._utils.types import Array

_DWELL_TIME = "Acquisition_instrument.TEM.Detector.EELS.dwell_time"
_PIXEL_TIMES = ("ImageList.TagGroup0.ImageTags.SI.Acquisition.Pixel_time_s", "Scan.DwellTime")  # Gatan, Velox


def pixel_time(signal: Any) -> float | None:
    """In seconds. With several exposures at a pixel, as in dual EELS, it is longer than each."""
    for value in (
        *map(signal.original_metadata.get_item, _PIXEL_TIMES),
        signal.metadata.get_item(_DWELL_TIME),
    ):
        with suppress(TypeError, ValueError):
            if float(value) > 0:
                return float(value)
    return None


def traces_of(calibration: Calibration | None, scan_path: ScanPath) -> dict[str, Array]:
    """In visiting order, or else row by row; in pixels and channels. Flaws not found are left out."""
    if calibration is None:
        return {"time": np.arange(len(scan_path))}
    sequence = scan_path.pixels if scan_path.sequence is None else scan_path.sequence
    rows, corrections = np.argsort(sequence, kind="stable"), calibration.corrections
    traces = {"time": np.arange(len(scan_path)) if scan_path.time is None else scan_path.time[rows]}
    for name in corrections.applied:
        value = np.atleast_1d(getattr(corrections, name))
        traces[name] = value if name in ("lag", "afterglow") else value[rows]
    return traces
