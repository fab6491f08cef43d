"""What every spatial solver takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._utils.types import Array, Progress, no_progress
from .errors import ErrorMaps


@dataclass(frozen=True)
class Problem:
    """Coefficients at the measured pixels of a grid, in raster order, in whitened units."""

    mask: Array  # (ny, nx); a line scan has ny = 1
    values: Array  # (measured, components)
    signal: Array  # (components,) variance less the noise
    noise: Array  # (components,) noise variance; 0 if unknown
    level: Array  # (measured,) each pixel's factor on the noise variance
    spacing: tuple[float, float] = (1.0, 1.0)  # pixel size in y and x; the smaller is 1
    guide: Array | None = None  # (ny, nx)
    want_errors: bool = False
    random_state: int = 0
    progress: Progress = no_progress
    #: (measured, 2) from each pixel's centre to where it was really measured, as y and x in pixels.
    offsets: Array | None = None
    may_be_misplaced: bool = False  # whether drift or lag too small to be found may be left
    traces: int = 0  # so many of the last components are known to lie in a few small places

    @property
    def positions(self) -> Array:
        """The (y, x) of each measurement, in pixels."""
        return np.argwhere(self.mask) + (0.0 if self.offsets is None else self.offsets)

    def keeping(self, rows: Array) -> "Problem":
        """The problem with only these measured pixels (a boolean for each)."""
        mask = np.zeros_like(self.mask)
        mask[self.mask] = rows
        return replace(
            self,
            mask=mask,
            values=self.values[rows],
            level=self.level[rows],
            progress=no_progress,
            offsets=None if self.offsets is None else self.offsets[rows],
        )


@dataclass
class Solution:
    maps: Array  # (components, ny, nx)
    weights: dict[str, Any] = field(default_factory=dict)  # what the solver chose
    n_iter: int = 0
    converged: bool = True
    history: Array = field(default_factory=lambda: np.empty(0))  # the stopping measure of each iteration
    warnings: list[str] = field(default_factory=list)
    errors: ErrorMaps | None = None
    held_out: tuple[Array, Array] | None = None  # rows and their predictions, if the solver held some out


@dataclass(frozen=True)
class Option:
    """A keyword that the API, the command and the panel all offer. None leaves it to the data."""

    name: str
    kind: type
    default: Any
    help: str
    choices: tuple[str, ...] = ()  # for `int`, words that are valid besides numbers
    positive: bool = True  # otherwise 0 is valid too

    def check(self, value: Any) -> Any:
        if value is None:
            return self.default
        if isinstance(value, str) and value.lower() in self.choices:
            return value.lower()
        if self.kind is bool and isinstance(value, bool | np.bool_):
            return bool(value)
        numbers = int | np.integer if self.kind is int else int | float | np.integer | np.floating
        if self.kind in (int, float) and isinstance(value, numbers) and not isinstance(value, bool):
            number = self.kind(value)
            if np.isfinite(number) and (number > 0 if self.positive else number >= 0):
                return number
        sign = "above 0" if self.positive else "of 0 or more"
        kinds = {bool: "True or False", int: f"a whole number {sign}", float: f"a number {sign}"}
        valid = [kinds[self.kind]] if self.kind in kinds else []
        raise ValueError(
            f"`{self.name}` must be {' or '.join(valid + [repr(c) for c in self.choices])}, not {value!r}."
        )


@dataclass(frozen=True)
class Method:
    """A row of the method table. It has `solve`, on coefficient maps, or `interpolate`, on raw spectra."""

    name: str
    summary: str
    options: tuple[Option, ...] = ()
    solve: Callable[..., Solution] | None = None
    interpolate: Callable[[Array, tuple[float, float], Array | None], Any] | None = None
    #: Given the options, how many components past the rank it wants; None for a centred subspace.
    uncentred_extra: Callable[[dict[str, Any]], int] | None = None
    #: Whether it can only join neighbouring samples, and so cannot follow a lattice finer than the gaps.
    is_local: bool = False
    takes_guide: bool = False
    #: Whether it works from positions between the pixels, and so corrects the instrument by default.
    takes_offsets: bool = False
    gives_errors: bool = False
    #: Copies of the coefficient maps that it holds at once, to refuse a job that cannot fit.
    map_copies: int = 10
