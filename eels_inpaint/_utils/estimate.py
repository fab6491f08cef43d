"""Values with their errors. They unpack as tuples, and a number scales them."""

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from .summaries import Rows, Summarised

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

#: What a result says if it was measured on deconvolved spectra.
DECONVOLVED = "Plural scattering was removed with the low loss."


class _Uncertain(tuple[Any, ...]):
    """A tuple whose first item is a value, and whose other items are its errors.

    It can be scaled or shifted by a plain number. Two of them cannot be combined, since that needs the
    covariance between them, and a tuple's own ``+`` and ``*`` would silently join or repeat them.
    """

    __slots__ = ()
    __array_ufunc__ = None  # or a NumPy number would take it for an array
    _ADVICE = (
        "Work with their `value`s. The errors of separate regions add in quadrature, and "
        "`composition(region).ratio` gives the ratio of two elements."
    )

    def _refuse(self, other: Any) -> TypeError:
        return TypeError(
            f"{type(self).__name__} and {type(other).__name__} cannot be combined so, because their errors "
            f"may go together. {self._ADVICE}"
        )

    def __mul__(self, factor: Any) -> Self:
        if not isinstance(factor, Real):
            raise self._refuse(factor)
        errors = (None if error is None else error * abs(float(factor)) for error in self[1:])
        return type(self)(self[0] * float(factor), *errors)

    def __add__(self, other: Any) -> Any:
        if type(other) is tuple:  # it stays a tuple among plain tuples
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


class _UncertainNumber(_Uncertain):
    """A number with its errors, which may print with a note on how it was measured."""

    _note = ""

    def _with_note(self, note: str) -> Self:
        noted = type(self)(*self)
        noted._note = note
        return noted

    def _append_note(self, text: str) -> str:
        return f"{text} ({self._note[0].lower()}{self._note[1:].removesuffix('.')})" if self._note else text


class _Signals(NamedTuple):
    value: Any  # a HyperSpy signal
    std: Any  # another, or None


class Estimate(Summarised, _Uncertain, _Signals):
    """A map, a profile or a spectrum with its standard deviation. It unpacks as ``value, std``.

    You can multiply or divide it by a number, or add a number to it, and its standard deviation follows. Two
    estimates cannot be combined, because their errors are correlated. `eels_inpaint.save` writes it to a
    file.

    Attributes
    ----------
    value : signal
        The result, as a calibrated HyperSpy signal. For a map or a profile, ``metadata.Map`` records how it
        was made.
    std : signal or None
        The standard deviation of each value. It is None if the method gives no error bars, and NaN if the
        data were a full scan that had already been denoised.
    """

    _ADVICE = (
        "Ask the fit for the quantity itself, with one wider window or with `ratio`. For anything else, work "
        "with the `value`s, and take the spread of the result over some `fit.draw`s as its error."
    )

    def plot(
        self,
        *,
        ax: "Axes | None" = None,
        vmin: float | None = None,
        vmax: float | None = None,
        cmap: "str | Colormap | None" = None,
    ) -> "Figure":
        """Plot a map beside its standard deviation, or a curve with its 95 % interval.

        Spectra, profiles and the results of a line scan are drawn as curves.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. A map is then drawn without its standard deviation. By default a new figure
            is made.
        vmin, vmax : float, optional
            The limits of the colour bar, or of a curve's vertical axis.
        cmap : str or matplotlib.colors.Colormap, optional
            The colour map.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._estimates import estimate_figure
        from ..plotting._one_map import Colours

        return estimate_figure(self, ax, Colours(vmin, vmax, cmap))

    def _summary(self) -> tuple[str, Rows]:
        if self.value is None:
            return "Estimate of nothing", []
        metadata = self.value.metadata
        size = " × ".join(map(str, self.value.data.shape[::-1]))
        heading = metadata.General.title or "Estimate"
        if self.value.data.size > 1:
            heading += f": {size} values"
        rows = [("value", _describe_range(self.value.data))]
        rows.append(
            ("error", "not known for this method" if self.std is None else _describe_range(self.std.data))
        )
        quantity = metadata.get_item("Signal.quantity", "")
        if quantity.endswith(")"):  # it has a unit
            rows.insert(0, ("quantity", quantity))
        if "Map.systematic" in metadata:
            path = f"a mean free path of {metadata.Map.mean_free_path:.4g} nm"
            rows.append(("systematic", f"{metadata.Map.systematic:.0%} of each value, from {path}"))
        if metadata.get_item("Map.deconvolved"):
            rows.append(("note", DECONVOLVED))
        if "Map.caution" in metadata:
            rows += [("note", text) for text in metadata.Map.caution.splitlines()]
        return heading, rows


def _describe_range(values: object) -> str:
    """The median and the extremes of an array, in words. A lazy array is not computed for this."""
    if not isinstance(values, np.ndarray):
        return "not yet computed"
    known = values[np.isfinite(values)]
    if not known.size:
        return "blank"
    if values.size == 1:
        return f"{known[0]:.4g}"
    text = f"{np.median(known):.4g} in the median, from {known.min():.4g} to {known.max():.4g}"
    return text if known.size == values.size else f"{text}; blank in {1 - known.size / values.size:.0%}"


class _TwoNumbers(NamedTuple):
    value: float
    std: float


class Value(_UncertainNumber, _TwoNumbers):
    """A number with its standard deviation. It unpacks as ``value, std``.

    You can multiply or divide it by a number, or add a number to it, and its standard deviation follows.

    Attributes
    ----------
    value : float
        The result.
    std : float
        Its standard deviation. It is NaN if the fit has no error bars.
    """

    def __str__(self) -> str:
        return self._append_note(" ± ".join(_format_rounded(*self)))


class _ThreeNumbers(NamedTuple):
    value: float
    std: float
    systematic: float


class Percent(_Uncertain, _ThreeNumbers):
    """An atomic per cent with its two errors. It unpacks as ``value, std, systematic``.

    You can multiply or divide it by a number, or add a number to it, and its errors follow.

    Attributes
    ----------
    value : float
        The atomic per cent among the detected elements.
    std : float
        The statistical error, as one standard deviation in atomic per cent. It comes from the noise and the
        unmeasured pixels, and is NaN if the fit has no error bars.
    systematic : float
        The systematic error, as one standard deviation in atomic per cent. It comes from the cross-sections,
        the fine structure, the background and any unknown thickness.
    """

    def __str__(self) -> str:
        value, std, systematic = self
        if value > 99.999 and systematic < 1e-9:
            return "100 at. %, since it is the only element that is measured"
        digits = np.format_float_positional(std, 2, fractional=False, trim="-")
        statistical = f" ± {digits} statistical" if np.isfinite(std) else ""
        return f"{value:.{2 if abs(value) < 1 else 1}f} at. %{statistical} ± {systematic:.2g} systematic"


class Measurement(_UncertainNumber, _ThreeNumbers):
    """A number with a statistical and a systematic error. It unpacks as ``value, std, systematic``.

    You can multiply or divide it by a number, or add a number to it, and its errors follow.

    Attributes
    ----------
    value : float
        The result.
    std : float
        The statistical error, as one standard deviation. It is NaN if the fit has no error bars.
    systematic : float
        The systematic error, as one standard deviation. The method that returns the measurement says what
        this error covers.
    """

    def __str__(self) -> str:
        value, *errors = _format_rounded(*self)
        kinds = ("statistical", "systematic")[-len(errors) :]  # it is the statistical one that may be unknown
        named_errors = [f"{error} {kind}" for error, kind in zip(errors, kinds, strict=False)]
        return self._append_note(" ± ".join([value, *named_errors]))


def _format_rounded(value: float, *errors: float) -> list[str]:
    """Write a value and its errors to the second digit of the least error. Unknown errors are left out."""
    known = [error for error in errors if np.isfinite(error)]
    least = min(filter(None, known), default=0)
    if not least:
        return [f"{number:.5g}" for number in (value, *known)]
    digits = max(1 - int(np.floor(np.log10(least))), 0)
    return [f"{number:.{digits}f}" for number in (value, *known)]
