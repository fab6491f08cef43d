"""A scan: the pixels of a grid in the order of their visits, and the files that it is saved as."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from .._utils.array_files import IMAGE_FORMATS
from .._utils.atomic import atomic_path
from .._utils.limits import require_entries, require_grid
from .._utils.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# 1 − 1/φ, for the golden ratio φ. Steps of this fraction of a cycle stay far from all of the last few.
_GOLDEN_STEP = 0.382


def grid_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Check the shape of a grid, and return it as (ny, nx), or as (n,) for a line."""
    sizes = np.atleast_1d(shape)
    if sizes.ndim != 1 or len(sizes) not in (1, 2) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise ValueError(
            f"A grid's shape is (ny, nx), or (n,) for a line, in positive whole numbers; not {shape!r}."
        )
    checked = tuple(int(size) for size in sizes)
    require_grid(checked)
    return checked


def as_plane(grid: Sequence[int]) -> tuple[int, ...]:
    """Return a grid's shape as (ny, nx). A line is one row."""
    return (1, *grid)[-2:]


def require_ratio(ratio: float) -> None:
    if isinstance(ratio, bool) or not isinstance(ratio, int | float | np.number) or not 0 < ratio <= 1:
        raise ValueError(f"`ratio` is a fraction above 0 and at most 1, such as 0.2 for 20 %; not {ratio!r}.")


def pixel_count(shape: tuple[int, ...], ratio: float) -> int:
    """Return the number of pixels in a fraction of the grid, rounded down as in the paper."""
    require_ratio(ratio)
    return int(float(ratio) * math.prod(shape) + 1e-6)  # 0.29 × 100 is just below 29 in floating point


class Scan:
    """A scan path: the positions of the probe on a grid, in the order of measurement.

    ``len(scan)`` is the number of measurements, and ``first + second`` is one scan followed by the other.

    Parameters
    ----------
    shape : (ny, nx), or (n,) for a line scan
        The size of the grid, in pixels.
    path : array of int
        The flat index ``y * nx + x`` of each measurement. A pixel may appear more than once.
    offsets : array of shape (n, 2), optional
        The (x, y) distance of each position from the centre of its pixel, up to half a pixel. It is simpler
        to make such a scan with ``from_coordinates``.
    """

    def __init__(self, shape: Sequence[int], path: ArrayLike, *, offsets: ArrayLike | None = None) -> None:
        self._shape = grid_shape(shape)
        indices = np.asarray(path)
        require_entries(2 * indices.size, "The path")
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise ValueError("`path` is a list of whole flat indices, y * nx + x.")
        if indices.size and not 0 <= indices.min() <= indices.max() < math.prod(self._shape):
            raise ValueError(
                f"The path runs from {indices.min()} to {indices.max()}, but a grid of shape {self._shape} "
                f"has flat indices 0 to {math.prod(self._shape) - 1}."
            )
        self._path = indices.astype(np.int64)
        self._path.flags.writeable = False
        self._offsets: Array | None = None
        if offsets is not None and np.any(offsets):
            self._offsets = np.array(offsets, float)
            if self._offsets.shape != (len(indices), 2) or not np.abs(self._offsets).max() <= 0.5:
                raise ValueError("`offsets` holds an (x, y) for each visit, of at most half a pixel each.")

    @classmethod
    def from_coordinates(cls, shape: Sequence[int], coordinates: ArrayLike) -> "Scan":
        """Make a scan from probe positions, which may lie between the pixel centres.

        Parameters
        ----------
        shape : (ny, nx), or (n,) for a line scan
            The size of the grid, in pixels.
        coordinates : array of shape (n, 2)
            The x and y of each measurement in pixels, counted from 0, in the order of measurement.

        Returns
        -------
        Scan
            The positions, in the order of measurement.
        """
        positions = np.asarray(coordinates, float)
        height, width = as_plane(grid_shape(shape))
        is_pairs = positions.ndim == 2 and positions.shape[1] == 2
        if not is_pairs or not np.all((positions >= -0.5) & (positions < [width - 0.5, height - 0.5])):
            raise ValueError(f"`coordinates` are (x, y) rows within a grid of shape {tuple(shape)}.")
        pixels = np.floor(positions + 0.5).astype(np.int64)
        x, y = pixels.T
        return cls(shape, y * width + x, offsets=positions - pixels)

    def _select(self, visits: Array | slice) -> "Scan":
        offsets = None if self._offsets is None else self._offsets[visits]
        return Scan(self._shape, self._path[visits], offsets=offsets)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of the grid, as (ny, nx), or as (n,) for a line scan."""
        return self._shape

    @property
    def path(self) -> Array:
        """The flat index ``y * nx + x`` of each measurement, in the order of measurement."""
        return self._path

    @property
    def coordinates(self) -> Array:
        """The (x, y) of each measurement, counted from 0. They are integers unless the scan has offsets."""
        return self._pixel_coordinates() + (0 if self._offsets is None else self._offsets)

    def _pixel_coordinates(self) -> Array:
        y, x = np.divmod(self._path, self._shape[-1])
        return np.column_stack([x, y])

    @property
    def mask(self) -> Array:
        """A boolean map that is True at the measured pixels."""
        mask = np.zeros(self._shape, bool)
        mask.flat[self._path] = True
        return mask

    @property
    def order(self) -> Array:
        """A map that numbers the pixels from 0 in the order of their first measurement. Gaps are -1."""
        pixels = self._path[self._first_visits()]
        order = np.full(self._shape, -1, np.int64)
        order.flat[pixels] = np.arange(len(pixels))
        return order

    @property
    def ratio(self) -> float:
        """The fraction of the grid's pixels that are measured."""
        return float(self.mask.mean())

    def _first_visits(self) -> Array:
        """Return the places in the path at which it comes to a new pixel."""
        return np.sort(np.unique(self._path, return_index=True)[1])

    def truncated(self, ratio: float) -> "Scan":
        """Return the first part of the scan, up to a given fraction of the grid.

        Parameters
        ----------
        ratio : float
            The fraction of the whole grid's pixels to keep. It cannot exceed the scan's own ``ratio``.

        Returns
        -------
        Scan
            The shortened scan.
        """
        count = pixel_count(self._shape, ratio)
        firsts = self._first_visits()
        if count > len(firsts):
            raise ValueError(
                f"`ratio` is {ratio}, but the scan visits only {self.ratio:.4g} of the grid. Lower it, or "
                "leave it out."
            )
        return self._select(slice(firsts[count] if count < len(firsts) else None))

    def reordered(self, jumps: str) -> "Scan":
        """Return the same positions in an order with short jumps, or with long ones.

        Parameters
        ----------
        jumps : {"short", "long"}
            Short jumps suit slow scan coils. They cover the field region by region, so the scan cannot be
            stopped early, and drift cannot be corrected. Long jumps keep beam damage from building up in
            one place.

        Returns
        -------
        Scan
            The reordered scan.
        """
        if jumps not in ("short", "long"):
            raise ValueError(f"`jumps` is 'short' or 'long', not {jumps!r}.")
        # Neighbours along a Hilbert curve are neighbours on the grid.
        visits = np.argsort(_hilbert_index(self._pixel_coordinates(), max(self._shape)), kind="stable")
        count = len(visits)
        if jumps == "long" and count > 2:
            stride = round(_GOLDEN_STEP * count)
            while math.gcd(stride, count) != 1:  # so that it comes to every visit once
                stride += 1
            visits = visits[np.arange(count) * stride % count]
        return self._select(visits)

    def merge(self, other: "Scan") -> "Scan":
        """Return this scan followed by another. ``first + second`` does the same.

        Parameters
        ----------
        other : Scan
            The later scan, on the same grid.

        Returns
        -------
        Scan
            The positions of both.
        """
        if not isinstance(other, Scan):
            raise TypeError(f"A Scan merges with another Scan, not with {type(other).__name__}.")
        if other.shape != self._shape:
            raise ValueError(f"The scans are on different grids: {self._shape} and {other.shape}.")
        return Scan.from_coordinates(self._shape, np.vstack([self.coordinates, other.coordinates]))

    def save(self, path: str | os.PathLike[str], *, header: bool = True, overwrite: bool = False) -> None:
        """Save the positions, or the mask, to a file.

        Parameters
        ----------
        path : str or path
            The file. ``.csv`` and ``.npz`` hold the positions and the size of the grid. ``.xy`` and ``.npy``
            hold only the positions. ``.png`` and ``.tif`` hold the mask, without the order.
        header : bool, default True
            With False, a ``.csv`` file has only ``x,y`` rows, as a scan controller needs.
        overwrite : bool, default False
            Whether to replace an existing file.
        """
        suffix = Path(path).suffix.lower()
        if suffix not in (".csv", ".xy", ".npz", ".npy", *IMAGE_FORMATS):
            raise ValueError(
                f"Cannot save a scan as {suffix or 'a file without a suffix'}. Use .csv, .xy, .npz, .npy, "
                ".png or .tif."
            )
        if suffix == ".xy" and self._offsets is not None:
            raise ValueError(
                "An .xy file holds whole pixels, and this scan lies between them. Save it as .csv."
            )
        with atomic_path(path, overwrite=overwrite) as draft, open(draft, "w+b") as file:
            self._write(file, suffix, header)

    def _write(self, file: BinaryIO, suffix: str, header: bool) -> None:
        height, width = as_plane(self._shape)
        if suffix in (".csv", ".xy"):
            title = f"# scan grid width={width} height={height}\nx,y" if header and suffix == ".csv" else ""
            number_format = "%d" if self._offsets is None else "%.6f"
            np.savetxt(file, self.coordinates, fmt=number_format, delimiter=",", header=title, comments="")
        elif suffix == ".npz" and self._offsets is None:  # as inpystem writes it
            np.savez_compressed(file, m=height, n=width, path=self._path)
        elif suffix == ".npz":
            x, y = self.coordinates.T
            np.savez_compressed(file, m=height, n=width, path=self._path, x=x, y=y)
        elif suffix == ".npy":
            np.save(file, self.coordinates)
        else:
            Image.fromarray(np.atleast_2d(self.mask).astype(np.uint8) * 255).save(file, IMAGE_FORMATS[suffix])

    def plot(self) -> "Figure":
        """Plot the pixels coloured by their order of measurement, and beside them the first jumps.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        from ..plotting._scans import scan_figure

        return scan_figure(self)

    def __add__(self, other: "Scan") -> "Scan":
        return self.merge(other)

    def __len__(self) -> int:
        return len(self._path)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Scan)
            and other.shape == self._shape
            and np.array_equal(other.coordinates, self.coordinates)
        )

    def __repr__(self) -> str:
        return f"<Scan of {len(self)} positions, {self.ratio:.1%} of a grid of shape {self._shape}>"


def _hilbert_index(coordinates: Array, side: int) -> Array:
    """Return how far along a Hilbert curve each (x, y) lies, in a square of at least this side.

    From the highest bit down, each pair of bits of x and y picks a quadrant, which gives a digit in base 4.
    The lower bits are then reflected into that quadrant's own orientation.
    """
    x, y = coordinates.T
    index = np.zeros(len(x), np.int64)
    for bit in reversed(range(max(side - 1, 1).bit_length())):
        right = (x >> bit) & 1
        up = (y >> bit) & 1
        index = 4 * index + ((3 * right) ^ up)
        reflection = np.where(right & (1 - up), -1, 0)  # an exclusive or with −1 inverts every bit
        x, y = np.where(up, x, y ^ reflection), np.where(up, y, x ^ reflection)
    return index
