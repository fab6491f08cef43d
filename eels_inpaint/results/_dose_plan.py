"""The result of `plan_dose`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from prettytable import PrettyTable

from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A partial scan must lower the error by this fraction to be advised, since single masks differ by a tenth.
_CLEAR_GAIN = 0.25


class _Choice(NamedTuple):
    """One simulated partial scan. They sort by their ratio, and then by their error."""

    ratio: float
    error: float
    pattern: str


@dataclass(frozen=True, repr=False)
class DosePlan(Tabular):
    """The errors of simulated scans at equal total dose, as ``plan_dose`` returns them.

    It prints as a table with advice, and ``eels_inpaint.save`` writes it as ``.csv`` or as a picture. Each
    error is a normalised mean squared error (NMSE): the sum of the squared differences from the true sample,
    divided by the sum of its squared values.

    Attributes
    ----------
    ratios : tuple of float
        The fractions of the pixels that were tried, in rising order.
    errors : dict
        For the name of each pattern, the NMSE at each of the ``ratios``.
    full_scan_error : float
        The NMSE of a full scan with the same dose, denoised by GP.
    total_dose : float or None
        The advised total dose, in electrons per Å². It is None unless the plan was made with ``damage``.
    dwell_time : float or None
        The dwell time that gives ``total_dose`` in full passes, in ms. For sparse passes, divide it by their
        ratio. It is None without ``damage``.
    current : float or None
        The beam current of the reference, for which ``dwell_time`` holds, in pA. It is None without
        ``damage``.
    passes : int
        The number of passes over which the dose is spread. It is 1 without ``damage``.
    by_dose : dict
        The NMSE of full passes at each total dose that was tried, in electrons per Å². It is empty without
        ``damage``.
    """

    ratios: tuple[float, ...]
    errors: dict[str, tuple[float, ...]]
    full_scan_error: float
    total_dose: float | None = None
    dwell_time: float | None = None
    current: float | None = None
    passes: int = 1
    by_dose: dict[float, float] = field(default_factory=dict)

    def _choices(self) -> list[_Choice]:
        return [
            _Choice(ratio, error, pattern)
            for pattern, errors in self.errors.items()
            for ratio, error in zip(self.ratios, errors, strict=True)
        ]

    def sparsest(self, tolerance: float = 2.0) -> tuple[str, float] | None:
        """Find the sparsest scan whose error is at most ``tolerance`` times that of the full scan.

        Parameters
        ----------
        tolerance : float, default 2
            The largest acceptable error, as a multiple of the full scan's.

        Returns
        -------
        (str, float) or None
            The pattern and the ratio, or None if no scan is good enough.
        """
        good = [choice for choice in self._choices() if choice.error <= tolerance * self.full_scan_error]
        if not good:
            return None
        sparsest = min(good)
        return sparsest.pattern, sparsest.ratio

    @property
    def full_scan_is_better(self) -> bool:
        """Whether the full scan is advised. It is, unless a sparse scan has over 25 % less error."""
        return all(choice.error >= (1 - _CLEAR_GAIN) * self.full_scan_error for choice in self._choices())

    @property
    def advice(self) -> str:
        """The outcome of the comparison, in a few sentences."""
        best = min(self._choices(), key=lambda choice: choice.error)
        if not self.full_scan_is_better:
            verdict = "is beaten"
        elif best.error < self.full_scan_error:
            verdict = f"ties (masks differ by chance, so a gain must pass {_CLEAR_GAIN:.0%} to count)"
        else:
            verdict = "is the better choice"
        sentences = [
            f"At this dose a full scan, denoised, {verdict}: the best partial scan, {best.pattern} at "
            f"{best.ratio:.0%}, has {best.error / self.full_scan_error:.2g} times its error."
        ]
        if sparsest := self.sparsest():
            pattern, ratio = sparsest
            sentences.append(f"For at most twice its error, go down to {ratio:.0%} with {pattern}.")
        else:
            sentences.append("None comes within twice its error.")
        if self.dwell_time is not None:
            ratio = 1.0 if self.full_scan_is_better else best.ratio
            kind = "full" if ratio == 1 else f"{ratio:.0%}"
            noun = "pass" if self.passes == 1 else "passes"
            exposure = (
                f"Give {self.total_dose:.3g} electrons per Å² in {self.passes} {kind} {noun}: "
                f"{self.dwell_time / ratio:.2g} ms a pixel at {self.current:.3g} pA."
            )
            sentences.insert(0, exposure)
        return " ".join(sentences).replace("_", " ")

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the error of each pattern against the ratio, with the error of the full scan as a line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        from ..plotting._scans import dose_figure

        return dose_figure(self, ax)

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        rows: list[list[Any]] = [[pattern, ratio, error] for ratio, error, pattern in self._choices()]
        return ["pattern", "ratio", "NMSE"], [*rows, ["full scan", 1, self.full_scan_error]]

    def __repr__(self) -> str:
        table = PrettyTable(["NMSE", *(f"{100 * ratio:g}%" for ratio in self.ratios), "full scan"], align="r")
        for pattern, errors in self.errors.items():
            table.add_row([pattern, *(f"{error:.2e}" for error in (*errors, self.full_scan_error))])
        return f"{table}\n{self.advice}"
