"""What a fit holds, and every view reads."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._model.factors import Factors
from .._reading.template import Template
from .._support.types import Array
from .expansion import Interpolation


@dataclass(frozen=True)
class Contents:
    template: Template
    cube: Factors | Interpolation
    mask: Array
    order: Array | None
    timed: bool
    record: dict[str, Any]  # `metadata.Reconstruction`
    traces: dict[str, Array]  # of the instrument
    dtype: np.dtype[Any]
    lazy: bool
    #: Of a low-loss signal that was fitted with this one; see `low_loss.scattering`.
    scattering: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def mean_spectrum(self) -> Array:
        pixels = int(np.prod(self.template.grid))
        return self.cube.means(np.full((1, pixels), 1 / pixels))[0]

    @property
    def channel_width(self) -> float:
        """In eV, if the values are counts; 1 if they are densities, which HyperSpy calls unbinned."""
        energies = self.template.energy_losses
        binned = (self.template.energy or {}).get("is_binned", True)
        return float(energies[1] - energies[0]) if binned and energies is not None else 1.0
