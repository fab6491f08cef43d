"""The measured spectra, read a block at a time."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from ..._utils.threads import slices, thread_map
from ..._utils.types import Array

#: Things to be added up over the blocks (lists join), and arrays with a row for each spectrum.
Totals = tuple[list[Any], list[Array]]
#: Takes a block of spectra, and their rows among all of them in increasing order.
Visitor = Callable[[Array, Array], Totals]

_BLOCK_VALUES = 700_000
_SOME = 1000


class Spectra(Protocol):
    """A matrix of shape (spectra, channels) that may not fit in memory."""

    shape: tuple[int, int]

    def take(self, rows: Array) -> Array:
        """A copy of the given rows, which are sorted."""

    def stream(self, visit: Visitor) -> Totals:
        """Make one pass over all rows."""


def combine(parts: Iterable[Totals]) -> Totals:
    sums: list[Any] = []
    pieces: list[list[Array]] = []
    for addends, arrays in parts:
        sums = [a + b for a, b in zip(sums, addends, strict=True)] if pieces else addends
        pieces.append(arrays)
    return sums, [np.concatenate(column) for column in zip(*pieces, strict=True)]


def block_length(channels: int) -> int:
    """How many spectra to work on at once."""
    return max(512, _BLOCK_VALUES // channels)


def in_blocks(spectra: Spectra, visit: Visitor) -> Totals:
    """One pass, for spectra whose `take` is cheap."""
    rows = np.arange(spectra.shape[0])
    blocks = [rows[block] for block in slices(len(rows), block_length(spectra.shape[1]))]
    return combine(thread_map(lambda block: visit(spectra.take(block), block), blocks))


class ArraySpectra:
    """The spectra of a cube in memory at the pixels of a mask, in raster order."""

    def __init__(self, cube: Array, mask: Array) -> None:
        self._cube, self._pixels = cube, np.nonzero(mask)
        self.shape = (len(self._pixels[0]), cube.shape[-1])

    def take(self, rows: Array) -> Array:
        return self._cube[tuple(axis[rows] for axis in self._pixels)]

    def stream(self, visit: Visitor) -> Totals:
        return in_blocks(self, visit)


class SelectedSpectra:
    """Some rows of other spectra."""

    def __init__(self, spectra: Spectra, rows: Array) -> None:
        self._spectra, self._rows = spectra, rows
        self.shape = (len(rows), spectra.shape[1])

    def take(self, rows: Array) -> Array:
        return self._spectra.take(self._rows[rows])

    def stream(self, visit: Visitor) -> Totals:
        return in_blocks(self, visit)


def some_spectra(spectra: Spectra) -> Array:
    """A copy of enough of them to show their mean and their noise."""
    return spectra.take(np.sort(np.random.default_rng(0).permutation(spectra.shape[0])[:_SOME]))


def require_finite(block: Array) -> None:
    if block.dtype.kind != "f" or np.isfinite(block).all():
        return
    channels = np.flatnonzero(~np.isfinite(block).all(axis=0))
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    named = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    where = f"channel{'s' * (len(channels) > 1)} {', '.join(named[:6])}{' and more' * (len(named) > 6)}"
    kind = "infinite values" if np.isinf(block).any() else "NaN"
    raise ValueError(
        f"Measured spectra hold {kind}, in {where}. Name those channels in `bad_channels`, crop "
        "them with `isig`, replace the values, or take those pixels out of the mask."
    )


def projected(block: Array, rows: Array, *, onto: Array) -> Totals:
    """For `stream`."""
    return [], [block @ onto]
