"""What a fit holds, and every view reads.

The two forms in which a fit holds its cube, and how each is expanded.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dask.delayed import delayed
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


@dataclass(frozen=True)
class FitState:
    template: SignalCalibration
    stored: Factors | Interpolation
    mask: Array
    order: Array | None
    timed: bool
    record: dict[str, Any]  # `metadata.Reconstruction`
    traces: dict[str, Array]  # of the instrument
    dtype: np.dtype[Any]
    lazy: bool
    low_loss: LowLoss | None = None  # of a signal that was fitted with this one
    residuals: Residuals | None = None  # None for a baseline, an image, or a file before format 3
    damage: dict[str, Array] = field(default_factory=dict)  # empty if none was found
    #: The errors of aligning on the zero-loss peak, as `variances_at_pixels`. None if there are none.
    misalignment: Array | None = None
    pattern: FixedPattern | None = None  # the detector's, if one was found

    @cached_property
    def cube(self) -> FittedCube:
        energies = self.template.energies * self.template.electronvolts
        if isinstance(self.stored, Interpolation):
            return StoredCube(energies, self.mask.ravel(), self.stored)
        mask = self.mask.reshape(self.template.plane)
        if self.residuals is not None:
            return ResidualCorrectedCube(
                energies, mask, self.stored, self.record["noise_std"], self.residuals, self.pattern
            )
        errors = self.stored.errors
        noise = self.record.get("noise_std") if errors is None else errors.noise_std
        return FactorCube(energies, mask, self.stored, noise)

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
        binned = (self.template.energy or {}).get("is_binned", True)
        return float(energies[1] - energies[0]) if binned and energies is not None else 1.0
