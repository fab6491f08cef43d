"""The pixels of a scan, in visiting order."""

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.limits import require_entries, require_grid
from .._utils.types import Array
from ._writers import write_scan

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def grid_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """A checked (ny, nx), or (n,) for a line."""
    sizes = np.atleast_1d(shape)
    if sizes.ndim != 1 or len(sizes) not in (1, 2) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise ValueError(
            f"A grid's shape is (ny, nx), or (n,) for a line, in positive whole numbers; not {shape!r}."
        )
    checked = tuple(int(size) for size in sizes)
    require_grid(checked)
    return checked


def pixel_count(shape: tuple[int, ...], ratio: float) -> int:
    """That share of the grid, rounded down as in the paper."""
    if isinstance(ratio, bool) or not isinstance(ratio, int | float | np.number) or not 0 < ratio <= 1:
        raise ValueError(f"`ratio` is a share above 0 and at most 1, such as 0.2 for 20 %; not {ratio!r}.")
    return int(float(ratio) * math.prod(shape) + 1e-6)


class Scan:
    """The pixels of a scan, in visiting order.

    Parameters
    ----------
    shape : (ny, nx), or (n,) for a line scan
    path : array of int
        Flat indices, ``y * nx + x``. A pixel may be visited more than once.
    offsets : array of shape (visits, 2), optional
        From each pixel's centre to where the probe was, as (x, y). `from_coordinates` works them out.

    ``first + second`` is the scan that makes one after the other.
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
        self._offsets = None if offsets is None or not np.any(offsets) else np.array(offsets, float)
        if self._offsets is not None and (
            self._offsets.shape != (len(indices), 2) or not np.abs(self._offsets).max() <= 0.5
        ):
            raise ValueError("`offsets` holds an (x, y) for each visit, of at most half a pixel each.")

    @classmethod
    def from_coordinates(cls, shape: Sequence[int], coordinates: ArrayLike) -> "Scan":
        """The scan through these (x, y), in pixels, which may lie between the pixels' centres.

        Parameters
        ----------
        shape : (ny, nx)
            The grid.
        coordinates : array of shape (n, 2)
            x and y in pixels, in visiting order. They may be fractional.

        Returns
        -------
        Scan
        """
        places, size = np.asarray(coordinates, float), np.array((1, *grid_shape(shape))[:-3:-1])
        if places.ndim != 2 or places.shape[1] != 2 or not np.all((places >= -0.5) & (places < size - 0.5)):
            raise ValueError(f"`coordinates` are (x, y) rows within a grid of shape {tuple(shape)}.")
        pixels = np.floor(places + 0.5).astype(np.int64)
        return cls(shape, pixels @ [1, size[0]], offsets=places - pixels)

    def _select(self, visits: Any) -> "Scan":
        return Scan(
            self._shape, self._path[visits], offsets=None if self._offsets is None else self._offsets[visits]
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid, in array order."""
        return self._shape

    @property
    def path(self) -> Array:
        """Flat indices in visiting order."""
        return self._path

    @property
    def coordinates(self) -> Array:
        """The (x, y) of each visit, counted from 0. They are whole numbers unless the scan has offsets."""
        return self._pixel_coordinates() + (0 if self._offsets is None else self._offsets)

    def _pixel_coordinates(self) -> Array:
        return np.column_stack(np.divmod(self._path, self._shape[-1])[::-1])

    @property
    def mask(self) -> Array:
        """True at the visited pixels."""
        mask = np.zeros(self._shape, bool)
        mask.flat[self._path] = True
        return mask

    @property
    def order(self) -> Array:
        """Each pixel's rank by its first visit, and -1 where there is none."""
        pixels = self._path[self._first_visits()]
        order = np.full(self._shape, -1, np.int64)
        order.flat[pixels] = np.arange(len(pixels))
        return order

    @property
    def ratio(self) -> float:
        """The share of the grid that is visited."""
        return float(self.mask.mean())

    def _first_visits(self) -> Array:
        return np.sort(np.unique(self._path, return_index=True)[1])

    def truncated(self, ratio: float) -> "Scan":
        """The scan, stopped once it has visited this share of the grid.

        Parameters
        ----------
        ratio : float
            The share of the pixels, from 0 to 1.

        Returns
        -------
        Scan
        """
        count, firsts = pixel_count(self._shape, ratio), self._first_visits()
        if count > len(firsts):
            raise ValueError(
                f"`ratio` is {ratio}, but the scan visits only {self.ratio:.4g} of the grid. Lower it, or "
                "leave it out."
            )
        return self._select(slice(firsts[count] if count < len(firsts) else None))

    def reordered(self, jumps: str) -> "Scan":
        """The same visits, with ``"short"`` jumps (for slow coils) or ``"long"`` ones (against local damage).

        A short-jump scan covers the field region by region, so it cannot be stopped early.

        Parameters
        ----------
        jumps : {"short", "long"}
            Between one visit and the next.

        Returns
        -------
        Scan
        """
        if jumps not in ("short", "long"):
            raise ValueError(f"`jumps` is 'short' or 'long', not {jumps!r}.")
        path = np.argsort(_hilbert_index(self._pixel_coordinates(), max(self._shape)), kind="stable")
        if jumps == "long" and len(path) > 2:
            # Golden-ratio strides along the curve keep each visit far from the last few.
            stride = next(
                s for s in range(round(0.382 * len(path)), len(path)) if math.gcd(s, len(path)) == 1
            )
            path = path[np.arange(len(path)) * stride % len(path)]
        return self._select(path)

    def merge(self, other: "Scan") -> "Scan":
        """This scan, then `other`.

        Parameters
        ----------
        other : Scan
            On the same grid. It comes after this one.

        Returns
        -------
        Scan
        """
        if not isinstance(other, Scan):
            raise TypeError(f"A Scan merges with another Scan, not with {type(other).__name__}.")
        if other.shape != self._shape:
            raise ValueError(f"The scans are on different grids: {self._shape} and {other.shape}.")
        return Scan.from_coordinates(self._shape, np.vstack([self.coordinates, other.coordinates]))

    def save(self, path: str | os.PathLike[str], *, header: bool = True, overwrite: bool = False) -> None:
        """Write a .csv, .npz or .npy file, or the mask as .png or .tif.

        ``header=False`` leaves a CSV with bare ``x,y`` rows, for a scan controller.

        Parameters
        ----------
        path : str or path
            Its suffix gives the format.
        header : bool
            Whether a text file starts with a header.
        overwrite : bool
            Whether to replace files that exist.
        """
        write_scan(self, path, header=header, overwrite=overwrite)

    def plot(self) -> "Figure":
        """Show the pixels, coloured by visiting order, and the first jumps.

        Returns
        -------
        Figure
        """
        from ..plotting._scans import scan_figure

        return scan_figure(self)

    def __add__(self, other: "Scan") -> "Scan":
        return self.merge(other)

    def __len__(self) -> int:
        return len(self._path)

    def __eq__(self, other: Any) -> bool:
        return (
            isinstance(other, Scan)
            and other.shape == self._shape
            and np.array_equal(other.coordinates, self.coordinates)
        )

    def __repr__(self) -> str:
        return f"<Scan of {len(self)} visits, {self.ratio:.1%} of a grid of shape {self._shape}>"


def _hilbert_index(coordinates: Array, side: int) -> Array:
    x, y = coordinates.T
    index = np.zeros(len(x), np.int64)
    for bit in reversed(range(max(side - 1, 1).bit_length())):
        right, up = (x >> bit) & 1, (y >> bit) & 1
        index = 4 * index + ((3 * right) ^ up)
        flip = -(right & (1 - up))
        x, y = np.where(up, x, y ^ flip), np.where(up, y, x ^ flip)
    return index
