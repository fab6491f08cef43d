"""Values with their errors. They unpack as tuples, and a number scales them."""

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from .summaries import Summarised

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Uncertain(tuple[Any, ...]):
    """The first item is a value, and the others are its errors."""

    __slots__ = ()
    __array_ufunc__ = None  # or a NumPy number would take it for an array
    _WAY_OUT = (
        "Work with their `value`s. The errors of separate regions add in quadrature, and "
        "`composition(region).ratio` gives the ratio of two elements."
    )

    def _refuse(self, other: Any) -> TypeError:
        return TypeError(
            f"{type(self).__name__} and {type(other).__name__} cannot be combined so, because their errors "
            f"may go together. {self._WAY_OUT}"
        )

    def __mul__(self, factor: Any) -> Self:
        if not isinstance(factor, Real):
            raise self._refuse(factor)
        errors = (None if error is None else error * abs(float(factor)) for error in self[1:])
        return type(self)(self[0] * float(factor), *errors)

    def __add__(self, other: Any) -> Any:
        if type(other) is tuple:
            return (*self, *other)
        if not isinstance(other, Real):
            raise self._refuse(other)
        return type(self)(self[0] + float(other), *self[1:])

    def __radd__(self, other: Any) -> Any:
        return (*other, *self) if type(other) is tuple else self + other

    def __sub__(self, other: Any) -> Self:
        if not isinstance(other, Real):
            raise self._refuse(other)
        return self + -float(other)

    def __truediv__(self, divisor: Any) -> Self:
        if not isinstance(divisor, Real):
            raise self._refuse(divisor)
        return self * (1 / float(divisor))

    def __rmul__(self, factor: Any) -> Self:
        return self * factor

    def __rsub__(self, other: Any) -> Self:
        return -self + other

    def __neg__(self) -> Self:
        return self * -1


class _Signals(NamedTuple):
    value: Any
    std: Any


class Estimate(Summarised, _Uncertain, _Signals):
    """A value and its standard deviation, as signals. `std` is None for methods without error bars.

    A number scales it or shifts it. Two estimates cannot be added, since their errors go together.
    """

    _WAY_OUT = (
        "Ask the fit for the quantity itself, with one wider window or with `ratio`. For anything else, work "
        "with the `value`s, and take the spread of the result over some `fit.draw`s as its error."
    )

    def plot(
        self, *, ax: Any = None, vmin: float | None = None, vmax: float | None = None, cmap: Any = None
    ) -> "Figure":
        """Show a map beside its error, or a spectrum, a profile or a line scan with its 95 % interval.

        Parameters
        ----------
        ax : Axes, optional
            Draw it there. A map is then drawn without its error.
        vmin, vmax : float, optional
            The ends of the colour bar, or of a curve's axis.
        cmap : str or Colormap, optional
            One of Matplotlib's.

        Returns
        -------
        Figure
        """
        from ..plotting._estimates import estimate_figure
        from ..plotting._one_map import Colours

        return estimate_figure(self, ax, Colours(vmin, vmax, cmap))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        if self.value is None:
            return "Estimate of nothing", []
        metadata = self.value.metadata
        size = " × ".join(map(str, self.value.data.shape[::-1]))
        rows = [("value", _spread(self.value.data))]
        rows.append(("error", "not known for this method" if self.std is None else _spread(self.std.data)))
        if "Map.caution" in metadata:
            rows += [("note", text) for text in metadata.Map.caution.splitlines()]
        return f"{metadata.General.title or 'Estimate'}: {size} values", rows


def _spread(values: Any) -> str:
    if not isinstance(values, np.ndarray):
        return "not yet computed"
    if not (known := values[np.isfinite(values)]).size:
        return "blank"
    text = f"{np.median(known):.4g} in the median, from {known.min():.4g} to {known.max():.4g}"
    return text if known.size == values.size else f"{text}; blank in {1 - known.size / values.size:.0%}"


class _TwoNumbers(NamedTuple):
    value: float
    std: float


class Value(_Uncertain, _TwoNumbers):
    """A number and its standard deviation. `std` is NaN for methods without error bars."""

    def __str__(self) -> str:
        return " ± ".join(_rounded(*self))


class _ThreeNumbers(NamedTuple):
    value: float
    std: float
    systematic: float


class Percent(_Uncertain, _ThreeNumbers):
    """An atomic per cent, with its statistical and its systematic error. Each is one standard deviation."""

    def __str__(self) -> str:
        value, std, systematic = self
        if value > 99.999 and systematic < 1e-9:
            return "100 at. %, since it is the only element that is measured"
        digits = np.format_float_positional(std, 2, fractional=False, trim="-")
        statistical = f" ± {digits} statistical" if np.isfinite(std) else ""
        return f"{value:.{2 if abs(value) < 1 else 1}f} at. %{statistical} ± {systematic:.2g} systematic"


class Measurement(_Uncertain, _ThreeNumbers):
    """A number, with its statistical and its systematic error. Each is one standard deviation."""

    def __str__(self) -> str:
        value, *errors = _rounded(*self)
        kinds = ("statistical", "systematic")[-len(errors) :]
        return " ± ".join([value, *map(" ".join, zip(errors, kinds, strict=False))])


def _rounded(value: float, *errors: float) -> list[str]:
    """To the second digit of the least error. Errors that are not known are left out."""
    known = [error for error in errors if np.isfinite(error)]
    if not (least := min(filter(None, known), default=0)):
        return [f"{number:.5g}" for number in (value, *known)]
    digits = max(1 - int(np.floor(np.log10(least))), 0)
    return [f"{number:.{digits}f}" for number in (value, *known)]
