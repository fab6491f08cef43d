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
