"""The two forms in which a fit holds its cube, and how each is expanded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import delayed
from scipy import sparse

from .._model.factors import Factors
from .._reading import cubes
from .._support.limits import require_memory
from .._support.types import Array


@dataclass(frozen=True)
class Interpolation:
    """The cube is `matrix @ spectra`, as the baselines have it. It answers as `Factors` do."""

    matrix: sparse.csr_array  # (pixels, measured)
    spectra: Any  # (measured, channels), which may be lazy
    errors = None

    def part(self, pixels: slice | Array) -> "Interpolation":
        return Interpolation(self.matrix[pixels], self.spectra)

    def within(self, channels: slice) -> "Interpolation":
        return Interpolation(self.matrix, self.spectra[:, channels])

    def values(self, dtype: Any, grid: tuple[int, ...] | None = None, lazy: bool = False) -> Any:
        everything = np.ones(len(self.spectra), bool)
        return cubes.mix(
            self.spectra, everything, self.matrix, grid or self.matrix.shape[:1], lazy=lazy, dtype=dtype
        )

    def sums(self, weights: Array) -> Array:
        return self.matrix @ cubes.computed(self.spectra @ weights.T)

    def means(self, shares: Array) -> Array:
        return cubes.computed((shares @ self.matrix) @ self.spectra)


def require_room(shape: tuple[int, ...], dtype: Any, count: int = 1, keyword: str = "lazy") -> None:
    """Refuse `count` cubes that do not fit in memory."""
    size = count * float(np.prod(shape, dtype=float)) * np.dtype(dtype).itemsize
    require_memory(size, "The result", f"Pass `{keyword}=True`, and save it chunk by chunk.")


def expand(held: Factors | Interpolation, grid: tuple[int, ...], dtype: Any, lazy: bool) -> Any:
    if isinstance(held, Interpolation):
        return held.values(dtype, grid, lazy)
    return by_bands(Factors.values, Factors(held.coefficients, held.spectra), grid, dtype, lazy)


def by_bands(
    make: Callable[[Factors, Any], Array], factors: Factors, grid: tuple[int, ...], dtype: Any, lazy: bool
) -> Any:
    """The cube that `make` gives: at once, or a band of rows at a time when it is needed."""
    channels = factors.spectra.shape[1]
    if not lazy:
        return make(factors, dtype).reshape(*grid, channels)
    return cubes.assemble(
        lambda pixels: delayed(make)(delayed(factors.part(pixels), traverse=False), dtype),
        grid,
        channels,
        dtype,
    )
