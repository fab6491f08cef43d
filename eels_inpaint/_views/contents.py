"""What a fit holds, and every view reads."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._chemistry.low_loss import LowLoss
from .._instrument.fixed_pattern import FixedPattern
from .._model.checked_cube import CheckedCube
from .._model.cube import FittedCube, StoredCube
from .._model.factor_cube import FactorCube
from .._model.factors import Factors
from .._model.residuals import Residuals
from .._reading.template import Template
from .._solvers.table import find_method
from .._support.types import Array
from .expansion import Interpolation


@dataclass(frozen=True)
class Contents:
    template: Template
    stored: Factors | Interpolation
    mask: Array
    order: Array | None
    timed: bool
    record: dict[str, Any]  # `metadata.Reconstruction`
    traces: dict[str, Array]  # of the instrument
    dtype: np.dtype[Any]
    lazy: bool
    low_loss: LowLoss = field(default_factory=dict)  # of a signal that was fitted with this one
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
            return CheckedCube(
                energies, mask, self.stored, self.record["noise_std"], self.residuals, self.pattern
            )
        return FactorCube(energies, mask, self.stored, self.record.get("noise_std"))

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
