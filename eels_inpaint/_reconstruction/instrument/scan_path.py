"""Where and when each spectrum was measured, and which frames of a series were left out.

A *pass* is one sweep over the field, such as a frame of a series. A *row* is the index of a measurement in
the list of all measured spectra, which need not be in the order of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array

# From so many measurements to a pixel, they are averaged before the fit, which saves that factor in memory.
_MANY_REPEATS = 6
# Passes repeat each other if each measures this fraction of all the measured pixels.
_SAME_PIXELS = 0.9
_MOST_NAMED = 8  # rejected frames, in one message


class Rejected(NamedTuple):
    """A frame of a series, or a part of one, that was left out.

    Attributes
    ----------
    frame : int
        Its index in the stack, from 0.
    part : str
        A text such as "rows 0 to 2". It is empty for the whole frame.
    spectra : int
        How many spectra were left out.
    reason : str
        "empty", "blank", "unlike the other frames", or how dim they were.
    """

    frame: int
    part: str
    spectra: int
    reason: str

    @classmethod
    def of(cls, rows: Array, scan_path: "ScanPath", reason: str) -> "Rejected":
        """Describe these `rows` of `scan_path`, which are consecutive measurements of one pass."""
        assert scan_path.passes is not None
        pass_number = int(scan_path.passes[rows[0]])
        frame = scan_path.stack.indices[pass_number] if scan_path.stack.indices else pass_number
        rows_of_pass = np.flatnonzero(scan_path.passes == pass_number)
        if len(rows) == len(rows_of_pass):
            return cls(frame, "", len(rows), reason)

        lines = np.round(scan_path.positions[rows, 0]).astype(int)
        is_raster = scan_path.time is None or (np.diff(lines) >= 0).all()
        if is_raster:
            return cls(frame, _describe_range("row", lines.min(), lines.max()), len(rows), reason)

        assert scan_path.time is not None
        first = int(np.sum(scan_path.time[rows_of_pass] < scan_path.time[rows].min()))
        return cls(frame, _describe_range("position", first, first + len(rows) - 1), len(rows), reason)

    def __str__(self) -> str:
        what = f"{self.part} of frame {self.frame}" if self.part else f"frame {self.frame}"
        return f"{what} ({self.reason})"

    def as_line(self) -> str:
        """The line of text by which a saved fit keeps it."""
        return "; ".join(map(str, self))

    @classmethod
    def from_line(cls, line: str) -> "Rejected":
        frame, part, spectra, reason = line.split("; ")
        return cls(int(frame), part, int(spectra), reason)


def spelled_out(rejected: Sequence[Rejected]) -> str:
    """A list of rejected frames for a message. A long list is cut short."""
    shown = "; ".join(map(str, rejected[:_MOST_NAMED]))
    more = len(rejected) - _MOST_NAMED
    return f"{shown}; and {more} more" if more > 0 else shown


def _describe_range(noun: str, first: int, last: int) -> str:
    return f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"


class Stack(NamedTuple):
    """What is known of the stack of frames that the passes were read from."""

    indices: tuple[int, ...] = ()  # each pass's index in the stack, whose time axis may fall
    parameter: str = ""  # what the frames run along if that is not time, such as "temperature"
    rejected: tuple[Rejected, ...] = ()


@dataclass(frozen=True)
class ScanPath:
    """The position, and as far as it is known the time, of each of n measurements."""

    shape: tuple[int, ...]  # (ny, nx) of the grid
    positions: Array  # (n, 2) where the probe was sent, as y and x in pixels
    time: Array | None = None  # (n,) each one's number in the visiting order, if that is known
    #: (n,) counted from 0, if there are several. The number of a pass that was left out is skipped.
    passes: Array | None = None
    spacing: tuple[float, float] = (1.0, 1.0)  # the relative size of a pixel in y and in x
    made_up_order: bool = False  # the pixels were drawn afterwards, from a scan in another order
    stack: Stack = Stack()  # noqa: RUF009 (it is immutable)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def grid_size(self) -> int:
        """The number of pixels in the field."""
        return int(np.prod(self.shape))

    def select(self, rows: Array) -> "ScanPath":
        time = None if self.time is None else self.time[rows]
        passes = None if self.passes is None else self.passes[rows]
        return replace(self, positions=self.positions[rows], time=time, passes=passes)

    def without(self, rows: Array, rejected: list[Rejected]) -> "ScanPath":
        """The path without these `rows`, with a record of what they were."""
        kept = self.select(np.delete(np.arange(len(self)), rows))
        all_rejected = sorted([*self.stack.rejected, *rejected], key=lambda entry: entry.frame)
        return replace(kept, stack=self.stack._replace(rejected=tuple(all_rejected)))

    def rows_of_some_lines(self, count: int) -> Array:
        """The sorted rows of about `count` measurements, in random lines, with one or more of every pass."""
        line_of = np.arange(len(self)) // self.shape[1]
        is_chosen = np.random.default_rng(0).random(line_of[-1] + 1) < count / len(self)
        if self.passes is not None:
            first_rows = np.unique(self.passes, return_index=True)[1]
            is_chosen[line_of[first_rows]] = True
        return np.flatnonzero(is_chosen[line_of])

    def rows_by_pass(self) -> list[Array]:
        """The rows of each pass, in the order of their measurement as far as that is known."""
        passes = np.zeros(len(self), int) if self.passes is None else self.passes
        rows = np.argsort(passes if self.time is None else self.time, kind="stable")
        return np.split(rows, np.flatnonzero(np.diff(passes[rows])) + 1)

    def rows_by_groups_of_passes(self, most: int) -> list[Array]:
        """The rows of each pass or, if there are more than `most`, of so many groups of successive passes."""
        passes = self.rows_by_pass()
        groups = np.array_split(np.arange(len(passes)), min(len(passes), most))
        return [np.concatenate([passes[number] for number in group]) for group in groups]

    @property
    def sequence(self) -> Array | None:
        """What is known of the order: the time, or else the pass."""
        return self.passes if self.time is None else self.time

    @property
    def is_full_scan(self) -> bool:
        """Whether every pixel was measured, even if only some were kept."""
        return self.made_up_order or len(self) >= self.grid_size

    @cached_property
    def _measured_pixel_count(self) -> int:
        return int(np.count_nonzero(np.bincount(self.pixels)))

    @property
    def has_many_repeats(self) -> bool:
        """Whether each measured pixel has many measurements, as in a series of frames."""
        return len(self) >= _MANY_REPEATS * self._measured_pixel_count

    @cached_property
    def repeats_pixels(self) -> bool:
        """Whether there are several passes, which measure about the same pixels."""
        if self.passes is None:
            return False
        sizes = np.bincount(self.passes)
        return bool(np.median(sizes[sizes > 0]) > _SAME_PIXELS * self._measured_pixel_count)

    @property
    def is_series(self) -> bool:
        """Whether the field was gone over several times."""
        return self.passes is not None or self.has_many_repeats

    @property
    def pixels(self) -> Array:
        """(n,) the flat index of the pixel that is nearest to each measurement."""
        return nearest_pixels(self.positions, self.shape)

    @cached_property
    def previous(self) -> Array:
        """(n,) the row of the measurement just before each one.

        A measurement with no known predecessor, such as the first of a pass, has its own row.
        """
        previous = np.arange(len(self))
        if self.time is None:
            return previous
        in_time = np.argsort(self.time, kind="stable")
        follows_directly = np.diff(self.time[in_time]) == 1
        if self.passes is not None:
            follows_directly &= np.diff(self.passes[in_time]) == 0
        previous[in_time[1:][follows_directly]] = in_time[:-1][follows_directly]
        return previous

    @property
    def jumps(self) -> Array:
        """(n, 2) how far the probe was moved to reach each position, in pixels."""
        return self.positions - self.positions[self.previous]


def nearest_pixels(positions: Array, shape: tuple[int, ...]) -> Array:
    """The flat index of the pixel that is nearest to each of some (n, 2) positions."""
    indices = np.floor(positions.T + 0.5).astype(int)
    return np.ravel_multi_index(tuple(indices), shape, mode="clip")


def is_in_field(positions: Array, shape: tuple[int, ...]) -> Array:
    """Whether each position has a pixel. What drift has brought in from outside the field has none."""
    return np.all((positions >= -0.5) & (positions < np.array(shape) - 0.5), axis=1)
