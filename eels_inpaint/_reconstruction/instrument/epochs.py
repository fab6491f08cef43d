"""A scan cut into epochs: the parts of it that are independent witnesses of a change with time.

In a series, an epoch is a frame. Whatever goes wrong with a frame, such as its dark reference or its focus,
does so in all its spectra, so its thousands of spectra count as one witness. In a scan in random order,
every stretch of time covers the whole field, and can stand in for a frame.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.types import Array
from .scan_path import ScanPath

# Fewer frames can hardly pass the acceptance test, so random passes are then cut into stretches.
_ENOUGH_FRAMES = 6
_STRETCHES = 12
# More add no power to the test, and cost time. Neighbouring frames then go together.
_MOST_EPOCHS = 24
_LEAST_SPECTRA = 20  # in a stretch


class Epochs(NamedTuple):
    rows: list[Array]  # the measurements of each, in the order of time
    times: Array  # (epochs,) the middle of each, in passes since the beam came on
    #: (epochs, p) the design of a model without a trend: a constant, or one for each pass if passes are cut.
    baseline: Array

    @classmethod
    def of(cls, scan_path: ScanPath, can_be_cut: bool) -> "Epochs":
        """`can_be_cut` says whether a part of a pass covers the field as the whole pass does."""
        passes = scan_path.rows_by_pass()
        times = exposure_times(scan_path)
        if len(passes) >= _ENOUGH_FRAMES or not can_be_cut:
            rows = scan_path.rows_by_groups_of_passes(_MOST_EPOCHS)
            baseline = np.ones((len(rows), 1))
        else:
            most = -(-_STRETCHES // len(passes))
            counts = [int(np.clip(len(whole) // _LEAST_SPECTRA, 1, most)) for whole in passes]
            rows = [
                part for whole, n in zip(passes, counts, strict=True) for part in np.array_split(whole, n)
            ]
            baseline = np.repeat(np.eye(len(passes)), counts, axis=0)
        return cls(rows, np.array([times[epoch].mean() for epoch in rows]), baseline)

    @property
    def sizes(self) -> Array:
        return np.array([len(rows) for rows in self.rows])

    def numbers(self) -> Array:
        """The epoch of each measurement."""
        numbers = np.empty(self.sizes.sum(), np.int8)
        for number, rows in enumerate(self.rows):
            numbers[rows] = number
        return numbers

    def means(self, values: Array) -> Array:
        """(epochs, ...) the mean of the rows of `values` in each."""
        return np.array([values[rows].mean(axis=0, dtype=float) for rows in self.rows])


def exposure_times(scan_path: ScanPath) -> Array:
    """When each measurement was made, in passes. Without the order, all of a pass stand at its middle."""
    times = np.empty(len(scan_path))
    for rows in scan_path.rows_by_pass():
        number = 0 if scan_path.passes is None else scan_path.passes[rows[0]]
        within = 0.5 if scan_path.time is None else (np.arange(len(rows)) + 0.5) / len(rows)
        times[rows] = number + within
    return times
