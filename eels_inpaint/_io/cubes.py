"""The few operations on whole cubes, each for NumPy and Dask arrays alike.

A cube is (*grid, channels). A list of spectra is (n, channels), and that of a cube's measured spectra is in
raster order. Moving spectra between the two, and averaging them, is always a product with a sparse matrix.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed
from numpy.typing import DTypeLike
from scipy import sparse

from .._reconstruction.subspace.spectra import ArraySpectra, Spectra
from .._utils.limits import require_memory
from .._utils.threads import slices, thread_map
from .._utils.types import Array
from ..scans._gap_check import Survey, survey_block
from .lazy_spectra import DaskSpectra, portable

#: A NumPy array or a Dask array. Their types share too little for a checker to follow both.
AnyArray: TypeAlias = Any

# The sizes of the pieces of work trade peak memory against the overhead of each piece.
_CHUNK_VALUES = 4_000_000  # of a lazy result: 16 MB as float32
_SURVEY_VALUES = 1_000_000  # for each thread
_MAPPED_VALUES = 500_000  # for a function that may make several copies as float64
_MIXED_SPECTRA = 256


def is_lazy(cube: AnyArray) -> bool:
    return isinstance(cube, da.Array)


def computed(array: AnyArray) -> Array:
    """Return the array in memory."""
    return portable(array).compute() if is_lazy(array) else np.asarray(array)


def float_type(cube: AnyArray) -> np.dtype[Any]:
    """Return the type of results: float64 for float64 data, and float32 for all others."""
    return np.dtype(np.float64 if cube.dtype.kind == "f" and cube.dtype.itemsize == 8 else np.float32)


def spectra_of(cube: AnyArray, mask: Array) -> Spectra:
    """Return the measured spectra as the reconstruction reads them, without a copy."""
    return DaskSpectra(cube, mask) if is_lazy(cube) else ArraySpectra(cube, mask)


def survey(cube: AnyArray) -> Survey:
    """Read the cube once, for each pixel's total and its numbers of NaN and non-zero channels."""
    if is_lazy(cube):
        # Each chunk of channels gives its own three columns, and these are summed.
        chunks = (*cube.chunks[:-1], (1,) * cube.numblocks[-1], (3,))
        parts = cube.map_blocks(
            lambda block: survey_block(block)[..., None, :], chunks=chunks, new_axis=cube.ndim, dtype=float
        )
        columns = computed(parts.sum(axis=-2))
    else:
        bands = row_bands(cube.shape, _SURVEY_VALUES)
        columns = np.concatenate(list(thread_map(lambda band: survey_block(cube[band]), bands)))
    return Survey.from_columns(columns, cube.shape[-1])


def row_bands(shape: tuple[int, ...], values: int) -> list[slice]:
    """Cut the first axis of an array into bands of at most so many values, but of at least one row."""
    return slices(shape[0], max(1, values // math.prod(shape[1:])))


def with_nan_gaps(cube: AnyArray, mask: Array) -> AnyArray:
    """Return a floating-point copy that is NaN outside the mask."""
    dtype = float_type(cube)
    if is_lazy(cube):
        is_measured = da.from_array(mask[..., None], (*cube.chunks[:-1], 1))
        return da.where(is_measured, cube.astype(dtype), dtype.type(np.nan))
    require_memory(cube.size * dtype.itemsize, "A copy of the cube", "Load it with `lazy=True`.")
    result = np.array(cube, dtype, order="C")
    result[~mask] = np.nan
    return result


def assemble(
    make: Callable[[slice], Delayed], grid: tuple[int, ...], channels: int, dtype: DTypeLike
) -> da.Array:
    """Build a lazy cube in bands of rows. `make` gives the delayed spectra of a range of flat pixels."""
    width = math.prod(grid[1:])
    bands = []
    for rows in row_bands((*grid, channels), _CHUNK_VALUES):
        shape = (rows.stop - rows.start, *grid[1:], channels)
        spectra = make(slice(rows.start * width, rows.stop * width))
        bands.append(da.from_delayed(spectra.reshape(shape), shape, dtype))
    return da.concatenate(bands)


def placing(pixels: Array, size: int, total: float = 1.0) -> sparse.csr_array:
    """Return the matrix (size, n) that gives each pixel `total` times the mean of the spectra sent to it.

    `pixels` has the flat pixel of each of n spectra, or -1 for one that is dropped.
    """
    kept = np.flatnonzero(pixels >= 0)
    weights = total / np.bincount(pixels[kept], minlength=size)[pixels[kept]]
    return sparse.csr_array((weights, (pixels[kept], kept)), shape=(size, len(pixels)))


def mix(
    cube: AnyArray,
    mask: Array,
    matrix: sparse.csr_array,
    grid: tuple[int, ...],
    *,
    lazy: bool,
    dtype: DTypeLike | None = None,
) -> AnyArray:
    """Return the cube on `grid` whose spectra are `matrix` (pixels, measured) times the measured spectra.

    A pixel whose row of the matrix is empty becomes NaN.
    """
    result_type = np.dtype(dtype or float_type(cube))
    if lazy or is_lazy(cube):
        result = _mix_lazily(cube, mask, matrix, grid, result_type)
        return result if lazy else computed(result)
    spectra = ArraySpectra(cube, mask)
    mixed = np.empty((matrix.shape[0], cube.shape[-1]), result_type)

    def fill(pixels: slice) -> None:
        needed, weights = _drop_unused_columns(matrix[pixels])
        mixed[pixels] = _multiply(weights, spectra.take(needed), result_type)

    list(thread_map(fill, slices(len(mixed), _MIXED_SPECTRA)))
    return mixed.reshape(*grid, cube.shape[-1])


def _mix_lazily(
    cube: AnyArray, mask: Array, matrix: sparse.csr_array, grid: tuple[int, ...], dtype: np.dtype[Any]
) -> da.Array:
    if not is_lazy(cube):
        cube = da.from_array(cube, ("auto",) * mask.ndim + (-1,), name=False)
    spectra = DaskSpectra(cube, mask)

    def make_band(pixels: slice) -> Delayed:
        needed, weights = _drop_unused_columns(matrix[pixels])
        return delayed(_multiply)(weights, spectra.delayed_rows(needed), dtype)

    return assemble(make_band, grid, cube.shape[-1], dtype)


def _drop_unused_columns(matrix: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
    """Return the columns that hold an entry, and the matrix of only those, so that few spectra are read."""
    used, columns = np.unique(matrix.indices, return_inverse=True)
    return used, sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(used)))


def _multiply(matrix: sparse.csr_array, spectra: Array, dtype: np.dtype[Any]) -> Array:
    result = (matrix @ spectra.astype(np.float64, copy=False)).astype(dtype, copy=False)
    result[np.diff(matrix.indptr) == 0] = np.nan
    return result


def map_rows(change: Callable[[Array, Array], Array], spectra: AnyArray) -> AnyArray:
    """Return a list of spectra in which `change(block, rows)` has replaced each block of rows."""
    dtype = float_type(spectra)
    rows = np.arange(len(spectra))
    if not is_lazy(spectra):
        blocks = row_bands(spectra.shape, _MAPPED_VALUES)
        return np.concatenate([change(spectra[block], rows[block]).astype(dtype) for block in blocks])
    spectra = spectra.rechunk({1: -1})
    row_column = da.from_array(rows[:, None], (spectra.chunks[0], 1))
    return da.map_blocks(
        lambda block, column: change(block, column[:, 0]).astype(dtype), spectra, row_column, dtype=dtype
    )
