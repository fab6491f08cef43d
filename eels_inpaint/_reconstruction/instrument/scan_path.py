"""Where and when each spectrum was measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array

_MANY = 6
_MOST_SPELLED = 8


class Rejected(NamedTuple):
    """A frame of a series, or a part of one, that was left out.

    Attributes
    ----------
    frame : its index in the stack, from 0
    part : such as "rows 0 to 2"; empty for the whole frame
    spectra : how many were left out
    reason : "empty", "blank", or how dim they were
    """

    frame: int
    part: str
    spectra: int
    reason: str

    @classmethod
    def of(cls, rows: Array, scan_path: "ScanPath", reason: str) -> "Rejected":
        """For these `rows` of `scan_path`, which are consecutive measurements of one pass."""
        assert scan_path.passes is not None
        number = int(scan_path.passes[rows[0]])
        frame = scan_path.stack.indices[number] if scan_path.stack.indices else number
        in_pass = np.flatnonzero(scan_path.passes == number)
        if len(rows) == len(in_pass):
            return cls(frame, "", len(rows), reason)
        lines = np.round(scan_path.positions[rows, 0]).astype(int)
        if scan_path.time is None or (np.diff(lines) >= 0).all():
            return cls(frame, _span("row", lines.min(), lines.max()), len(rows), reason)
        first = int(np.sum(scan_path.time[in_pass] < scan_path.time[rows].min()))
        return cls(frame, _span("position", first, first + len(rows) - 1), len(rows), reason)

    def __str__(self) -> str:
        what = f"{self.part} of frame {self.frame}" if self.part else f"frame {self.frame}"
        return f"{what} ({self.reason})"

    def as_line(self) -> str:
        """The form in which files keep it."""
        return "; ".join(map(str, self))

    @classmethod
    def from_line(cls, line: str) -> "Rejected":
        frame, part, spectra, reason = line.split("; ")
        return cls(int(frame), part, int(spectra), reason)


def spelled_out(rejected: Sequence[Rejected]) -> str:
    """For a message. A long list is cut short."""
    shown = "; ".join(map(str, rejected[:_MOST_SPELLED]))
    more = len(rejected) - _MOST_SPELLED
    return f"{shown}; and {more} more" if more > 0 else shown


def _span(noun: str, first: int, last: int) -> str:
    return f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"


class Stack(NamedTuple):
    """What is known of the stack of frames that the passes were read from."""

    indices: tuple[int, ...] = ()  # each pass's index in the stack, whose time axis may fall
    parameter: str = ""  # what the frames run along if that is not time, such as "temperature"
    rejected: tuple[Rejected, ...] = ()


@dataclass(frozen=True)
class ScanPath:
    shape: tuple[int, ...]  # (ny, nx) of the grid
    positions: Array  # (n, 2) where the probe was sent, as y and x in pixels
    time: Array | None = None  # (n,) each one's number in the visiting order, if that is known
    #: (n,) counted from 0, if there are several. The number of a pass that was left out is skipped.
    passes: Array | None = None
    spacing: tuple[float, float] = (1.0, 1.0)
    made_up_order: bool = False  # the pixels were drawn afterwards, from a scan in another order
    stack: Stack = Stack()  # noqa: RUF009 (it is immutable)

    def __len__(self) -> int:
        return len(self.positions)

    def select(self, rows: Array) -> "ScanPath":
        time, passes = (None if values is None else values[rows] for values in (self.time, self.passes))
        return replace(self, positions=self.positions[rows], time=time, passes=passes)

    def without(self, rows: Array, rejected: list[Rejected]) -> "ScanPath":
        """The visits but for these `rows`, with a record of what they were."""
        kept = self.select(np.delete(np.arange(len(self)), rows))
        every = sorted([*self.stack.rejected, *rejected], key=lambda entry: entry.frame)
        return replace(kept, stack=self.stack._replace(rejected=tuple(every)))

    def rows_of_some_lines(self, count: int) -> Array:
        """The sorted rows of about `count` visits, in random lines of every pass."""
        line_of = np.arange(len(self)) // self.shape[1]
        is_chosen = np.random.default_rng(0).random(line_of[-1] + 1) < count / len(self)
        if self.passes is not None:
            is_chosen[line_of[np.unique(self.passes, return_index=True)[1]]] = True
        return np.flatnonzero(is_chosen[line_of])

    def rows_by_pass(self) -> list[Array]:
        """The rows of each pass, in the order of their measurement as far as that is known."""
        passes = np.zeros(len(self), int) if self.passes is None else self.passes
        rows = np.argsort(passes if self.time is None else self.time, kind="stable")
        return np.split(rows, np.flatnonzero(np.diff(passes[rows])) + 1)

    @property
    def sequence(self) -> Array | None:
        """What is known of the order: the time, or else the pass."""
        return self.passes if self.time is None else self.time

    @property
    def is_full_scan(self) -> bool:
        """Whether every pixel was measured, even if only some were kept."""
        return self.made_up_order or len(self) >= int(np.prod(self.shape))

    @cached_property
    def has_many_repeats(self) -> bool:
        """Whether each measured pixel has many, as in a series of frames."""
        return len(self) >= _MANY * int(np.count_nonzero(np.bincount(self.pixels)))

    @cached_property
    def repeats_pixels(self) -> bool:
        """Whether there are several passes, which measure the same pixels give or take a tenth."""
        if self.passes is None:
            return False
        sizes = np.bincount(self.passes)
        return bool(np.median(sizes[sizes > 0]) > 0.9 * np.count_nonzero(np.bincount(self.pixels)))

    @property
    def is_series(self) -> bool:
        """Whether the field was gone over several times."""
        return self.passes is not None or self.has_many_repeats

    @property
    def pixels(self) -> Array:
        """The nearest flat pixel of each."""
        return nearest_pixels(self.positions, self.shape)

    @cached_property
    def previous(self) -> Array:
        """The row of the visit just before each; its own where that one is not among them."""
        result = np.arange(len(self))
        if self.time is not None:
            rows = np.argsort(self.time, kind="stable")
            follows = np.diff(self.time[rows]) == 1
            if self.passes is not None:
                follows &= np.diff(self.passes[rows]) == 0
            result[rows[1:][follows]] = rows[:-1][follows]
        return result

    @property
    def jumps(self) -> Array:
        return self.positions - self.positions[self.previous]


def nearest_pixels(positions: Array, shape: tuple[int, ...]) -> Array:
    return np.ravel_multi_index(tuple(np.floor(positions.T + 0.5).astype(int)), shape, mode="clip")
