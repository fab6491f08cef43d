"""Atomic per cent, of pixels and of regions, with its statistical and its systematic error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._chemistry.background import Mixture
from .._support.summaries import Summarised
from .._support.threads import single_threaded_blas
from .._support.types import Array
from .amounts import Amounts
from .quantities import deviations

_PRESENT = 2.0  # deviations of the total amount; below that there is no composition
_PRESENT_SHARE = 0.02  # the same without error bars, as a share of the largest total
_OF_TRANSFER = 0.025  # the relative error of an element's calibration, in another compound
DETECTION_LIMIT = 3.0  # deviations


class Percent(NamedTuple):
    """An atomic per cent, with its statistical and its systematic error. Each is one standard deviation."""

    value: float
    std: float
    systematic: float


class Composition(Summarised, dict[str, Percent]):
    """A region's `Percent` of each element. It prints as a table."""

    def __init__(self, values: dict[str, Percent], limits: dict[str, float]) -> None:
        super().__init__(values)
        #: The detection limit, in atomic per cent, of each element that was not detected.
        self.not_detected = limits

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        return "Composition", [(name, self._text(name)) for name in self]

    def _text(self, name: str) -> str:
        value, std, systematic = self[name]
        if (limit := self.not_detected.get(name)) is not None:
            return "not detected" + f"; the detection limit is {limit:.2g} at. %" * bool(np.isfinite(limit))
        if np.isnan(value):
            return "no composition, since the region holds none of these elements"
        statistical = (
            f" ± {np.format_float_positional(std, 2, fractional=False, trim='-')} statistical"
            * bool(np.isfinite(std))
        )
        return f"{value:.{1 + (abs(value) < 1)}f} at. %{statistical} ± {systematic:.2g} systematic"


@dataclass(frozen=True)
class Quantification:
    """The elements that were detected share the hundred per cent. The others have none of it."""

    names: tuple[str, ...]  # in the order in which they are shown
    detected: Amounts
    absent: Amounts
    uncertainties: Array  # (detected,) the relative errors of their cross-sections
    #: A region of known composition, and its atoms of each detected element; 0 where that is not known.
    standard: tuple[Array, Array] | None = None

    def calibrated(self, shares: Array, atoms: dict[str, float]) -> "Quantification":
        known = np.array([atoms.get(name, 0.0) for name in self.detected.rows])
        amounts, std = shares @ self.detected.values, np.sqrt(np.diag(self.detected.covariance(shares)))
        for name, count, amount, error in zip(
            self.detected.rows, known, amounts, np.nan_to_num(std), strict=True
        ):
            if count and amount <= max(DETECTION_LIMIT * error, _PRESENT_SHARE * amounts.max()):
                raise ValueError(f"The region holds too little {name} to calibrate by. Choose another.")
        return replace(self, standard=(shares, known))

    @cached_property
    def factors(self) -> Array:
        """On the amounts. They keep the standard's total of its known elements."""
        if self.standard is None:
            return np.ones(len(self.detected.rows))
        shares, atoms = self.standard
        amounts = shares @ self.detected.values
        return np.divide(
            atoms / atoms.sum() * amounts[atoms > 0].sum(), amounts, np.ones(len(atoms)), where=atoms > 0
        )

    def amount(self, name: str) -> tuple[Array, Mixture]:
        """Each pixel's, and how it follows from the spectra."""
        source = self.detected if name in self.detected.rows else self.absent
        slopes = (np.array(list(source.rows)) == name) * (self.factors if source is self.detected else 1.0)
        return source.values @ slopes, source.mixture(slopes)

    @cached_property
    def total(self) -> Array:
        """Each pixel's; NaN where it is lost in the noise."""
        if not self.detected.rows:
            return np.full(len(self.absent.values), np.nan)
        total = self.detected.values @ self.factors
        error = deviations(self.detected.contents, self.detected.mixture(self.factors))
        least = _PRESENT_SHARE * np.abs(total).max() if error is None else _PRESENT * error
        return np.where(total > least, total, np.nan)

    def percent(self, name: str) -> tuple[Array, Mixture]:
        amount, mixture = self.amount(name)
        if name in self.absent.rows:
            return 0 * self.total, mixture._replace(mixing=100 * mixture.mixing / self.total[:, None])
        share, own = amount / self.total, np.array(list(self.detected.rows)) == name
        return 100 * share, self.detected.mixture(
            100 * (own - share[:, None]) * self.factors / self.total[:, None]
        )

    @single_threaded_blas()
    def of_region(self, shares: Array) -> Composition:
        values, limits, total = dict.fromkeys(self.names, Percent(np.nan, np.nan, np.nan)), {}, np.nan
        if self.detected.rows:
            amounts, covariance = (
                shares @ self.detected.values * self.factors,
                self.detected.covariance(shares),
            )
            if amounts.sum() > _PRESENT * np.sqrt(np.nan_to_num(self.factors @ covariance @ self.factors)):
                total, slopes = amounts.sum(), self._slopes(shares)
                std = np.sqrt(np.diag(slopes @ covariance @ slopes.T).clip(0))
                systematic = np.linalg.norm(list(self.systematic(shares).values()), axis=0)
                for name, *own in zip(
                    self.detected.rows, 100 * amounts / total, std, systematic, strict=True
                ):
                    values[name] = Percent(*map(float, own))
        if self.absent.rows:
            errors = 100 * np.transpose(self.absent.deviations_if_absent(shares)) / total
            for name, (std, systematic) in zip(self.absent.rows, errors, strict=True):
                values[name] = Percent(float(0 * total), float(std), float(systematic))
                limits[name] = DETECTION_LIMIT * float(np.hypot(np.nan_to_num(std), systematic))
        return Composition(values, limits)

    def _slopes(self, shares: Array) -> Array:
        """Of a region's per cent, with its amounts before any calibration."""
        amounts = shares @ self.detected.values * self.factors
        return 100 * (np.eye(len(amounts)) - amounts[:, None] / amounts.sum()) * self.factors / amounts.sum()

    def systematic(self, shares: Array) -> dict[str, Array]:
        """By its cause, the systematic error of each detected element's per cent in a region."""
        amounts, changes = shares @ self.detected.values, self._changes(shares)
        if self.standard is not None:
            # What the standard has wrong too, the calibration takes out.
            region, atoms = self.standard
            there = region @ self.detected.values * (atoms > 0)
            relative = (
                np.diag(np.divide(1, there, np.zeros(len(there)), where=atoms > 0))
                - np.outer(atoms > 0, atoms > 0) / there.sum()
            )
            taken = amounts[:, None] * relative
            changes = {cause: changes[cause] - taken @ own for cause, own in self._changes(region).items()}
            sizes, directions = np.linalg.eigh(np.nan_to_num(self.detected.covariance(region)))
            changes["standard"] = np.hstack(
                [taken @ directions * np.sqrt(sizes.clip(0)), _OF_TRANSFER * np.diag(amounts * (atoms > 0))]
            )
        return {cause: np.linalg.norm(self._slopes(shares) @ own, axis=1) for cause, own in changes.items()}

    def _changes(self, shares: Array) -> dict[str, Array]:
        by_sections = np.diag(shares @ self.detected.values * self.uncertainties)
        return self.detected.model_errors(shares)._asdict() | {"cross_sections": by_sections}
