"""What a fit holds and every view reads, and how its cube is expanded.

The cube is never stored. It is either `Factors`, a few maps times a few spectra, or for a baseline an
`Interpolation`, a sparse matrix times the measured spectra.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dask.delayed import delayed
from numpy.typing import DTypeLike
from scipy import sparse

from .._analysis.low_loss import LowLoss
from .._io import cubes
from .._io.signal_calibration import SignalCalibration
from .._reconstruction.cube import FittedCube, StoredCube
from .._reconstruction.factors import Factors
from .._reconstruction.instrument.fixed_pattern import FixedPattern
from .._reconstruction.solvers.methods import find_method
from .._reconstruction.uncertainty.factor_cube import FactorCube
from .._reconstruction.uncertainty.residual_correction import ResidualCorrectedCube
from .._reconstruction.uncertainty.residuals import Residuals
from .._utils.limits import require_memory
from .._utils.types import Array


@dataclass(frozen=True)
class Interpolation:
    """A baseline's cube, `matrix @ spectra`. It has the methods of `Factors`, and no errors."""

    matrix: sparse.csr_array  # (pixels, measurements)
    spectra: Any  # (measurements, channels), a NumPy or a dask array
    errors = None

    def part(self, pixels: slice | Array) -> "Interpolation":
        """The cube at these flat pixels alone."""
        return Interpolation(self.matrix[pixels], self.spectra)

    def within(self, channels: slice) -> "Interpolation":
        """The cube in these channels alone."""
        return Interpolation(self.matrix, self.spectra[:, channels])

    def values(self, dtype: DTypeLike, grid: tuple[int, ...] | None = None, lazy: bool = False) -> Any:
        """The cube, of shape (pixels, channels), or (*grid, channels) if a grid is given."""
        every_spectrum = np.ones(len(self.spectra), bool)
        shape = grid or self.matrix.shape[:1]
        return cubes.mix(self.spectra, every_spectrum, self.matrix, shape, lazy=lazy, dtype=dtype)

    def sums(self, weights: Array) -> Array:
        """Each pixel's sums over the channels with these (sums, channels) weights, as (pixels, sums)."""
        return self.matrix @ cubes.computed(self.spectra @ weights.T)

    def means(self, regions: Array) -> Array:
        """The sums over the pixels with these (regions, pixels) weights, as (regions, channels)."""
        return cubes.computed((regions @ self.matrix) @ self.spectra)


@dataclass(frozen=True)
class FitState:
    """All that a `Fit` knows. It holds no measured signal, and its file holds all of it."""

    template: SignalCalibration  # the axes and the metadata on which results are built
    stored: Factors | Interpolation
    mask: Array  # of the grid's shape, and True at the measured pixels
    order: Array | None  # of the grid's shape: each pixel's number in the visiting order, if that is known
    timed: bool  # False if that order was made up afterwards, as by `ratio`
    record: dict[str, Any]  # `metadata.Reconstruction`
    traces: dict[str, Array]  # "time", and the course of each artefact of the instrument that was undone
    dtype: np.dtype[Any]  # of the expanded cube
    lazy: bool  # whether the measured signal was
    low_loss: LowLoss | None = None  # of a signal that was fitted with this one
    #: None for a baseline, a few spectra, an image, and a file before format 3.
    residuals: Residuals | None = None
    damage: dict[str, Array] = field(default_factory=dict)  # see `damage.py`. Empty if none was found
    #: The errors of aligning on the zero-loss peak, as `variances_at_pixels`. None if there are none.
    misalignment: Array | None = None
    pattern: FixedPattern | None = None  # the detector's, if one was found

    @cached_property
    def cube(self) -> FittedCube:
        """The cube with its errors, as every analysis takes it."""
        energies = self.template.energies * self.template.electronvolts
        if isinstance(self.stored, Interpolation):
            return StoredCube(energies, self.mask.ravel(), self.stored)
        mask = self.mask.reshape(self.template.plane)
        errors = self.stored.errors
        noise = self.record.get("noise_std") if errors is None else errors.noise_std
        if self.residuals is None:
            return FactorCube(energies, mask, self.stored, noise)
        return ResidualCorrectedCube(
            energies, mask, self.stored, self.record["noise_std"], self.residuals, self.pattern
        )

    @property
    def has_few_spectra(self) -> bool:
        """Whether it is one spectrum, or a map so small that its spectra are kept as they were measured."""
        return "few_spectra" in self.record

    @property
    def errors_were_dropped(self) -> bool:
        """Whether its method gives error bars, but the data were already denoised."""
        is_denoised = "denoised" in self.record
        return is_denoised and self.stored.errors is None and find_method(self.record["method"]).gives_errors

    @property
    def channel_width(self) -> float:
        """In eV, if the values are counts; 1 if they are densities, which HyperSpy calls unbinned."""
        energies = self.template.energy_losses
        is_binned = (self.template.energy or {}).get("is_binned", True)
        return float(energies[1] - energies[0]) if is_binned and energies is not None else 1.0


def require_room(shape: tuple[int, ...], dtype: DTypeLike, count: int = 1, keyword: str = "lazy") -> None:
    """Refuse `count` cubes that do not fit in memory. `keyword` is the one that makes them lazy."""
    size = count * float(np.prod(shape, dtype=float)) * np.dtype(dtype).itemsize
    require_memory(size, "The result", f"Pass `{keyword}=True`, and save it chunk by chunk.")


def expand(cube: Factors | Interpolation, grid: tuple[int, ...], dtype: DTypeLike, lazy: bool) -> Any:
    """The values of a cube, as a NumPy or a dask array of shape (*grid, channels)."""
    if isinstance(cube, Interpolation):
        return cube.values(dtype, grid, lazy)
    # The errors would only burden each task of a lazy result.
    return by_bands(Factors.values, replace(cube, errors=None), grid, dtype, lazy)


def by_bands(
    compute: Callable[[Factors, DTypeLike], Array],
    factors: Factors,
    grid: tuple[int, ...],
    dtype: DTypeLike,
    lazy: bool,
) -> Any:
    """The cube that `compute` makes of factors: at once, or if `lazy` a band of rows at a time, on demand."""
    channels = factors.spectra.shape[1]
    if not lazy:
        return compute(factors, dtype).reshape(*grid, channels)

    def band(pixels: slice) -> Any:
        return delayed(compute)(delayed(factors.part(pixels), traverse=False), dtype)

    return cubes.assemble(band, grid, channels, dtype)
