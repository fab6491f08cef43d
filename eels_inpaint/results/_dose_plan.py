"""The result of `plan_dose`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from prettytable import PrettyTable

from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLEAR_GAIN = 0.25  # of the error; single masks differ by a tenth or more


@dataclass(frozen=True, repr=False)
class DosePlan(Tabular):
    """The result of `plan_dose`.

    Attributes
    ----------
    ratios : tuple of float
    errors : dict
        For each pattern, the expected NMSE at each ratio.
    full_scan_error : float
        The NMSE of a full scan of the same dose, denoised by GP.
    total_dose, dwell_time, current : float or None
        With `damage`, what is advised for full passes: in electrons per Å², ms and pA.
    passes : int
    by_dose : dict
        With `damage`, the NMSE of full passes at each total dose that was tried.
    """

    ratios: tuple[float, ...]
    errors: dict[str, tuple[float, ...]]
    full_scan_error: float
    total_dose: float | None = None
    dwell_time: float | None = None
    current: float | None = None
    passes: int = 1
    by_dose: dict[float, float] = field(default_factory=dict)

    def _choices(self) -> list[tuple[float, float, str]]:
        return [
            (ratio, error, name)
            for name, row in self.errors.items()
            for ratio, error in zip(self.ratios, row, strict=True)
        ]

    def sparsest(self, tolerance: float = 2.0) -> tuple[str, float] | None:
        """The pattern and least ratio whose error is within `tolerance` times the full scan's, if any.

        Parameters
        ----------
        tolerance : float
            The factor on the full scan's error that is acceptable.

        Returns
        -------
        (str, float) or None
            The pattern and the ratio.
        """
        good = [choice for choice in self._choices() if choice[1] <= tolerance * self.full_scan_error]
        return (min(good)[2], min(good)[0]) if good else None

    @property
    def full_scan_is_better(self) -> bool:
        """Whether no partial scan has a quarter less error. Near ties go to the scan that skips nothing."""
        return all(error >= (1 - _CLEAR_GAIN) * self.full_scan_error for _, error, _ in self._choices())

    @property
    def advice(self) -> str:
        """The outcome in words."""
        ratio, error, name = min(self._choices(), key=lambda choice: choice[1])
        verdict = "is the better choice" if self.full_scan_is_better else "is beaten"
        if self.full_scan_is_better and error < self.full_scan_error:
            verdict = f"ties (masks differ by chance, so a gain must pass {_CLEAR_GAIN:.0%} to count)"
        limit = "None comes within twice its error."
        if sparsest := self.sparsest():
            limit = f"For at most twice its error, go down to {sparsest[1]:.0%} with {sparsest[0]}."
        return self._exposure(ratio) + (
            f"At this dose a full scan, denoised, {verdict}: the best partial scan, {name} at {ratio:.0%}, "
            f"has {error / self.full_scan_error:.2g} times its error. {limit}"
        ).replace("_", " ")

    def _exposure(self, best_ratio: float) -> str:
        if self.dwell_time is None:
            return ""
        ratio = 1.0 if self.full_scan_is_better else best_ratio
        kind = "full" if ratio == 1 else f"{ratio:.0%}"
        return (
            f"Give {self.total_dose:.3g} electrons per Å² in {self.passes} {kind} "
            f"{'pass' if self.passes == 1 else 'passes'}: {self.dwell_time / ratio:.2g} ms a pixel at "
            f"{self.current:.3g} pA. "
        )

    def plot(self, *, ax: Any = None) -> "Figure":
        """Show the error against the ratio, beside that of the full scan.

        Parameters
        ----------
        ax : Axes, optional
            Draw it there.

        Returns
        -------
        Figure
        """
        from ..plotting._scans import dose_figure

        return dose_figure(self, ax)

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        rows: list[list[Any]] = [[name, ratio, error] for ratio, error, name in self._choices()]
        return ["pattern", "ratio", "NMSE"], [*rows, ["full scan", 1, self.full_scan_error]]

    def __repr__(self) -> str:
        table = PrettyTable(["NMSE", *(f"{100 * ratio:g}%" for ratio in self.ratios), "full scan"], align="r")
        table.add_rows(
            [
                [name, *(f"{error:.2e}" for error in (*row, self.full_scan_error))]
                for name, row in self.errors.items()
            ]
        )
        return f"{table}\n{self.advice}"
