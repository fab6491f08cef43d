"""The result of `cross_validate`."""

import html
from dataclasses import dataclass
from typing import Any

from prettytable import PrettyTable

from .._reconstruction.solvers.methods import find_method
from ._tables import Tabular


@dataclass(frozen=True, repr=False)
class CrossValidation(Tabular):
    """How well each method predicts measured pixels that were hidden from it.

    It is the result of `PartialEELSSpectrum.cross_validate`, and prints as a table. ``table["GP"]`` is the
    error of that method.

    Attributes
    ----------
    errors : dict of str to float
        For each method, the best first, the squared error of its predictions. It is scaled so that
        predicting the mean spectrum everywhere scores 1, and includes the noise of the hidden spectra.
    standard_errors : dict of str to float
        The standard error of each of those, which comes from scoring a limited number of pixels.
    noise_floor : float
        The error that a perfect method would still have, because the hidden spectra are noisy.
    too_sparse : bool
        Whether even the best method misses over 70 % of the variance between pixels, noise aside.
    n_held_out : int
        The number of pixels that were hidden and scored.
    guide_use : float or None
        The fraction of the folds in which the guide was used, or None if no guide was given.
    """

    errors: dict[str, float]
    standard_errors: dict[str, float]
    noise_floor: float
    too_sparse: bool
    n_held_out: int
    guide_use: float | None = None

    @property
    def best(self) -> str:
        """The name of the method with the least error."""
        return next(iter(self.errors))

    def __getitem__(self, method: str) -> float:
        return self.errors[find_method(method).name]

    def _table(self) -> PrettyTable:
        table = PrettyTable(["method", "error", "standard error", "times the best"], align="r")
        table.align["method"] = "l"
        least = self.errors[self.best] or 1
        for name, error in self.errors.items():
            table.add_row(
                [name, f"{error:#.3g}", f"{self.standard_errors[name]:#.2g}", f"{error / least:.2f}"]
            )
        return table

    def _caption(self) -> str:
        sentences = [
            f"Squared error on {self.n_held_out} held-out pixels: the mean spectrum scores 1, and noise "
            f"alone {self.noise_floor:.3g}."
        ]
        if self.guide_use == 0:
            sentences.append("The guide was not used.")
        elif self.guide_use == 1:
            sentences.append("The guide was used.")
        elif self.guide_use is not None:
            sentences.append(f"The guide was used in {self.guide_use:.0%} of the folds.")
        if self.too_sparse:
            sentences.append("The scan is too sparse for this sample.")
        return " ".join(sentences)

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        rows: list[list[Any]] = [
            [name, error, self.standard_errors[name]] for name, error in self.errors.items()
        ]
        return ["method", "error", "standard error"], rows

    def __repr__(self) -> str:
        return f"{self._table()}\n{self._caption()}"

    def _repr_html_(self) -> str:
        return f"{self._table().get_html_string()}<p>{html.escape(self._caption())}</p>"
