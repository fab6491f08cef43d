"""The few things done to whole cubes, each for NumPy and Dask arrays alike."""

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed
from scipy import sparse

from .._reconstruction.subspace.spectra import ArraySpectra, Spectra
from .._utils.limits import require_memory
from .._utils.threads import slices, thread_map
from .._utils.types import Array
from ..scans._gap_check import Survey, as_survey, survey_block
from .lazy_spectra import DaskSpectra, portable

_CHUNK_VALUES = 4_000_000


def is_lazy(cube: Any) -> bool:
    return isinstance(cube, da.Array)


def float_type(cube: Any) -> np.dtype[Any]:
    return np.dtype(np.float64 if cube.dtype.kind == "f" and cube.dtype.itemsize == 8 else np.float32)


def spectra_of(cube: Any, mask: Array) -> Spectra:
    return DaskSpectra(cube, mask) if is_lazy(cube) else ArraySpectra(cube, mask)


def survey(cube: Any) -> Survey:
    if is_lazy(cube):
        chunks = (*cube.chunks[:-1], (1,) * cube.numblocks[-1], (3,))
        parts = cube.map_blocks(
            lambda block: survey_block(block)[..., None, :], chunks=chunks, new_axis=cube.ndim, dtype=float
        )
        columns = computed(parts.sum(axis=-2))
    else:
        bands = slices(len(cube), max(1, _CHUNK_VALUES // 4 // math.prod(cube.shape[1:])))
        columns = np.concatenate(list(thread_map(lambda band: survey_block(cube[band]), bands)))
    return as_survey(columns, cube.shape[-1])


def with_nan_gaps(cube: Any, mask: Array) -> Any:
    """A floating-point copy that is NaN outside the mask."""
    dtype = float_type(cube)
    if is_lazy(cube):
        return da.where(
            da.from_array(mask[..., None], (*cube.chunks[:-1], 1)), cube.astype(dtype), dtype.type(np.nan)
        )
    require_memory(cube.size * dtype.itemsize, "A copy of the cube", "Load it with `lazy=True`.")
    result = np.array(cube, dtype, order="C")
    result[~mask] = np.nan
    return result


def assemble(make: Callable[[slice], Any], grid: tuple[int, ...], channels: int, dtype: Any) -> da.Array:
    """A lazy cube, in bands of rows; `make` gives the delayed spectra of a range of flat pixels."""
    width = math.prod(grid[1:])
    bands = slices(grid[0], max(1, _CHUNK_VALUES // (width * channels)))
    shapes = [(band.stop - band.start, *grid[1:], channels) for band in bands]
    parts = [
        make(slice(band.start * width, band.stop * width)).reshape(shape)
        for band, shape in zip(bands, shapes, strict=True)
    ]
    return da.concatenate(
        [da.from_delayed(part, shape, dtype) for part, shape in zip(parts, shapes, strict=True)]
    )


def mix(
    cube: Any, mask: Array, matrix: sparse.csr_array, grid: tuple[int, ...], *, lazy: bool, dtype: Any = None
) -> Any:
    """The cube on `grid` whose spectra are `matrix` times the measured ones. Empty rows give NaN."""
    dtype, channels = dtype or float_type(cube), cube.shape[-1]
    if lazy:
        source = DaskSpectra(
            cube if is_lazy(cube) else da.from_array(cube, ("auto",) * mask.ndim + (-1,), name=False), mask
        )

        def band(pixels: slice) -> Any:
            needed, part = _used_columns(matrix[pixels])
            return delayed(_mixed)(part, source.delayed_rows(needed), dtype)

        return assemble(band, grid, channels, dtype)
    if is_lazy(cube):
        return computed(mix(cube, mask, matrix, grid, lazy=True, dtype=dtype))
    spectra, result = ArraySpectra(cube, mask), np.empty((matrix.shape[0], channels), dtype)

    def fill(pixels: slice) -> None:
        needed, part = _used_columns(matrix[pixels])
        result[pixels] = _mixed(part, spectra.take(needed), dtype)

    list(thread_map(fill, slices(len(result), 256)))
    return result.reshape(*grid, channels)


def map_rows(change: Callable[[Array, Array], Array], spectra: Any) -> Any:
    """A list of spectra, with each block changed by a function of it and its rows."""
    dtype, rows = float_type(spectra), np.arange(len(spectra))
    if not is_lazy(spectra):
        blocks = slices(len(rows), max(1, _CHUNK_VALUES // 8 // spectra.shape[1]))
        return np.concatenate([change(spectra[block], rows[block]).astype(dtype) for block in blocks])
    spectra = spectra.rechunk({1: -1})
    numbers = da.from_array(rows[:, None], (spectra.chunks[0], 1))
    return da.map_blocks(
        lambda block, part: change(block, part[:, 0]).astype(dtype), spectra, numbers, dtype=dtype
    )


def placing(pixels: Array, size: int, total: float = 1.0) -> sparse.csr_array:
    """The matrix that gives each pixel `total` times the mean of the spectra sent to it; -1 drops one."""
    kept = np.flatnonzero(pixels >= 0)
    shares = total / np.bincount(pixels[kept], minlength=size)[pixels[kept]]
    return sparse.csr_array((shares, (pixels[kept], kept)), shape=(size, len(pixels)))


def _used_columns(matrix: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
    needed, columns = np.unique(matrix.indices, return_inverse=True)
    return needed, sparse.csr_array(
        (matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(needed))
    )


def _mixed(matrix: sparse.csr_array, spectra: Array, dtype: Any) -> Array:
    result = (matrix @ spectra.astype(np.float64, copy=False)).astype(dtype, copy=False)
    result[np.diff(matrix.indptr) == 0] = np.nan
    return result


def computed(array: Any) -> Array:
    return portable(array).compute() if is_lazy(array) else np.asarray(array)
