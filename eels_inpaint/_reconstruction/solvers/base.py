"""What every spatial solver takes and returns, and how it describes itself and its options.

After the PCA, the measurement i of component r is

    values[i, r] = map_r(position i) + noise,        var noise = noise[r] × level[i].

A solver turns such a `Problem` into a `Solution`, which has the maps at every pixel.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._utils.types import Array, Progress, no_progress
from .errors import ErrorMaps


@dataclass(frozen=True)
class Problem:
    """The coefficients at the measured pixels of a grid, in raster order and in whitened units."""

    mask: Array  # (ny, nx) True where measured; a line scan has ny = 1
    values: Array  # (measured, components)
    signal: Array  # (components,) each map's variance, without the noise
    noise: Array  # (components,) noise variance; 0 if unknown
    level: Array  # (measured,) each pixel's factor on the noise variance
    spacing: tuple[float, float] = (1.0, 1.0)  # pixel size in y and x; the smaller is 1
    guide: Array | None = None  # (ny, nx) a fully sampled image of the same field
    want_errors: bool = False
    random_state: int = 0
    progress: Progress = no_progress
    #: (measured, 2) from each pixel's centre to where it was really measured, as y and x in pixels.
    offsets: Array | None = None
    may_be_misplaced: bool = False  # whether drift or lag too small to be found may be left
    traces: int = 0  # so many of the last components are known to lie in a few small places

    @property
    def positions(self) -> Array:
        """The (y, x) of each measurement in pixels, with the shape (measured, 2)."""
        return np.argwhere(self.mask) + (0.0 if self.offsets is None else self.offsets)

    def keeping(self, rows: Array) -> "Problem":
        """Make the problem that has only the measurements at which the booleans `rows` are True."""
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
    """The maps that a solver has found, and how it got them."""

    maps: Array  # (components, ny, nx)
    weights: dict[str, Any] = field(default_factory=dict)  # the settings that it chose, for the metadata
    n_iter: int = 0
    converged: bool = True
    history: Array = field(default_factory=lambda: np.empty(0))  # the stopping measure of each iteration
    warnings: list[str] = field(default_factory=list)
    errors: ErrorMaps | None = None
    #: The (held,) rows that the solver held out, if any, and its (held, components) predictions of them.
    held_out: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Option:
    """A keyword that the API, the command and the panel all offer. With None as its default, it is tuned."""

    name: str
    kind: type
    default: Any
    help: str
    choices: tuple[str, ...] = ()  # for `int`, words that are valid besides numbers
    positive: bool = True  # otherwise 0 is valid too

    def check(self, value: Any) -> Any:
        """Return the value as this option's type, or the default for None. Raise if it is not valid."""
        if value is None:
            return self.default
        if isinstance(value, str) and value.lower() in self.choices:
            return value.lower()
        if self.kind is bool and isinstance(value, bool | np.bool_):
            return bool(value)
        if self._is_valid_number(value):
            return self.kind(value)
        raise ValueError(f"`{self.name}` must be {self._describe_valid_values()}, not {value!r}.")

    def _is_valid_number(self, value: Any) -> bool:
        types = int | np.integer if self.kind is int else int | float | np.integer | np.floating
        if self.kind not in (int, float) or not isinstance(value, types) or isinstance(value, bool):
            return False
        number = self.kind(value)
        return bool(np.isfinite(number) and (number > 0 if self.positive else number >= 0))

    def _describe_valid_values(self) -> str:
        sign = "above 0" if self.positive else "of 0 or more"
        kinds = {bool: "True or False", int: f"a whole number {sign}", float: f"a number {sign}"}
        valid = [kinds[self.kind]] if self.kind in kinds else []
        return " or ".join(valid + [repr(choice) for choice in self.choices])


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
    #: Whether it works from positions between the pixels, and so by default corrects drift and lag.
    takes_offsets: bool = False
    gives_errors: bool = False
    #: Copies of the coefficient maps that it holds at once, to refuse a job that cannot fit.
    map_copies: int = 10
