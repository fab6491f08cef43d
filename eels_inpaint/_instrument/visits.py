"""Where and when each spectrum was measured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._support.types import Array

_MANY = 6


@dataclass(frozen=True)
class Visits:
    shape: tuple[int, ...]  # (ny, nx) of the grid
    positions: Array  # (n, 2) where the probe was sent, as y and x in pixels
    time: Array | None = None  # (n,) each one's number in the visiting order, if that is known
    passes: Array | None = None  # (n,) counted from 0, if there are several
    spacing: tuple[float, float] = (1.0, 1.0)
    made_up_order: bool = False  # the pixels were drawn afterwards, from a scan in another order

    def __len__(self) -> int:
        return len(self.positions)

    def select(self, rows: Array) -> "Visits":
        time, passes = (None if values is None else values[rows] for values in (self.time, self.passes))
        return replace(self, positions=self.positions[rows], time=time, passes=passes)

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
