"""The measured spectra as a matrix (spectra, channels) that is read a block at a time.

The matrix may be larger than memory. So every statistic of it is written as a map and a reduction: a
*visitor* is called on each block of rows, and `combine` adds up or concatenates what the calls return.
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from ..._utils.threads import slices, thread_map
from ..._utils.types import Array

#: What a visitor returns: terms to be added over the blocks (lists are joined), and arrays with a row for
#: each spectrum, which are concatenated.
Totals = tuple[list[Any], list[Array]]
#: A function of a block of spectra, and of their row numbers in increasing order.
Visitor = Callable[[Array, Array], Totals]

# A block of so many values is a few megabytes. It needs enough rows for matrix products to be efficient.
_BLOCK_VALUES = 700_000
_LEAST_BLOCK_ROWS = 512
# So many spectra give each channel's noise variance to 4.5 %, before it is smoothed along energy.
_SAMPLE_SIZE = 1000
# The most runs of bad channels that a message lists.
_NAMED_RUNS = 6


class Spectra(Protocol):
    """A matrix of the shape (spectra, channels) that may not fit in memory."""

    shape: tuple[int, int]

    def take(self, rows: Array) -> Array:
        """Copy out the given rows, which are in increasing order."""

    def stream(self, visit: Visitor) -> Totals:
        """Call `visit` on every block of rows, and combine the results."""


def combine(parts: Iterable[Totals]) -> Totals:
    """Add up the blocks' terms, and concatenate their arrays."""
    sums: list[Any] = []
    arrays_by_block: list[list[Array]] = []
    for terms, arrays in parts:
        is_first = not arrays_by_block
        sums = terms if is_first else [total + term for total, term in zip(sums, terms, strict=True)]
        arrays_by_block.append(arrays)
    return sums, [np.concatenate(pieces) for pieces in zip(*arrays_by_block, strict=True)]


def block_length(channels: int) -> int:
    """How many spectra to work on at once."""
    return max(_LEAST_BLOCK_ROWS, _BLOCK_VALUES // channels)


def in_blocks(spectra: Spectra, visit: Visitor) -> Totals:
    """Make one pass on several threads. This is `stream` for any spectra whose `take` is cheap."""
    rows = np.arange(spectra.shape[0])
    blocks = [rows[block] for block in slices(len(rows), block_length(spectra.shape[1]))]
    return combine(thread_map(lambda block: visit(spectra.take(block), block), blocks))


class ArraySpectra:
    """The spectra of a cube in memory at the pixels of a mask, in raster order."""

    def __init__(self, cube: Array, mask: Array) -> None:
        self._cube = cube
        self._pixels = np.nonzero(mask)
        self.shape = (len(self._pixels[0]), cube.shape[-1])

    def take(self, rows: Array) -> Array:
        return self._cube[tuple(axis[rows] for axis in self._pixels)]

    def stream(self, visit: Visitor) -> Totals:
        return in_blocks(self, visit)


class SelectedSpectra:
    """Some rows of other spectra."""

    def __init__(self, spectra: Spectra, rows: Array) -> None:
        self._spectra = spectra
        self._rows = rows
        self.shape = (len(rows), spectra.shape[1])

    def take(self, rows: Array) -> Array:
        return self._spectra.take(self._rows[rows])

    def stream(self, visit: Visitor) -> Totals:
        return in_blocks(self, visit)


def some_spectra(spectra: Spectra) -> Array:
    """Copy out a random sample, always the same one, that is large enough to show the mean and the noise."""
    rows = np.random.default_rng(0).permutation(spectra.shape[0])[:_SAMPLE_SIZE]
    return spectra.take(np.sort(rows))


def require_finite(block: Array) -> None:
    """Raise an error that names the channels, if these (spectra, channels) hold NaN or infinite values."""
    if block.dtype.kind != "f" or np.isfinite(block).all():
        return
    channels = np.flatnonzero(~np.isfinite(block).all(axis=0))
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    names = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    where = ("channels " if len(channels) > 1 else "channel ") + ", ".join(names[:_NAMED_RUNS])
    if len(names) > _NAMED_RUNS:
        where += " and more"
    kind = "infinite values" if np.isinf(block).any() else "NaN"
    raise ValueError(
        f"Measured spectra hold {kind}, in {where}. Name those channels in `bad_channels`, crop "
        "them with `isig`, replace the values, or take those pixels out of the mask."
    )


def projected(block: Array, rows: Array, *, onto: Array) -> Totals:
    """A visitor that multiplies every spectrum by the (channels, columns) matrix `onto`."""
    return [], [block @ onto]
