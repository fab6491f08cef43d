"""Atomic per cent, of pixels and of regions, with its statistical and its systematic error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, warn
from ..propagation import Parts, Quantity
from .amounts import Amounts, ElementAmounts
from .model import fit_spectrum
from .standards import Standards
from .systematic import apparent_thickness

_PRESENT = 2.0  # deviations of the total amount; below that there is no composition
_QUANTIFIED, _THIN = 10.0, 0.1  # a profile needs so many where it has less than this share of the most
_PRESENT_SHARE = 0.02  # the same without error bars, as a share of the largest total
DETECTION_LIMIT = 3.0  # deviations
_IN_DOUBT, _BY_THICKNESS = 6.0, 2.0  # atomic per cent of systematic error
_THICK = 0.75  # t/λ, as the edges show it
# An amount is no chance if it is so many deviations below zero, in this share of the map, by this share of
# its greatest.
_NEGATIVE, _NEGATIVE_AREA, _NEGATIVE_SHARE = 3.0, 0.02, 0.3
_CAUSES = {
    "fine_structure": "the edges overlap, or end so soon that little but their fine structure is seen",
    "background": "an edge is weak beside its background, or that is no power law",
    "plural_scattering": "the thickness is not known",
    "cross_sections": "the cross-section of an edge in this range is known only roughly",
}
_REMEDIES = {
    "background": {"remedy": "See `plot_model`.", "option": "plot_model"},
    "plural_scattering": {"remedy": "Give the `low_loss`.", "option": "low_loss"},
}


@dataclass(frozen=True)
class Quantification:
    """The elements that were detected share the hundred per cent. The others have none of it."""

    found: ElementAmounts
    standards: Standards

    @property
    def detected(self) -> Amounts:
        return self.found.detected

    def calibrated(self, region: Array, atoms: dict[str, float]) -> "Quantification":
        known = np.array([atoms.get(name, 0.0) for name in self.detected.rows])
        amounts, covariance = self.detected.mean(region), self.detected.covariance(region)
        std = np.sqrt(np.diag(covariance))
        for name, count, amount, error in zip(
            self.detected.rows, known, amounts, np.nan_to_num(std), strict=True
        ):
            if count and amount <= max(DETECTION_LIMIT * error, _PRESENT_SHARE * amounts.max()):
                raise ValueError(f"The region holds too little {name} to calibrate by. Choose another.")
        if self.standards.overrules(known):
            warn(
                "An earlier calibration had fixed the ratio of two of these elements. This one replaces it.",
                ReconstructionWarning,
            )
        return replace(
            self, standards=self.standards.including(known, amounts, covariance, self._changes(region))
        )

    @property
    def factors(self) -> Array:
        return self.standards.factors

    def amount(self, name: str) -> Quantity:
        source = self.detected if name in self.detected.rows else self.found.absent
        slopes = (np.array(list(source.rows)) == name) * (self.factors if source is self.detected else 1.0)
        return source.function(source.values @ slopes, slopes)

    @cached_property
    def atoms(self) -> Quantity:
        """The amounts of the detected elements, summed."""
        return self.detected.function(self.detected.values @ self.factors, self.factors)

    @cached_property
    def total(self) -> Array:
        """Each pixel's; NaN where it is lost in the noise."""
        if not self.detected.rows:
            return np.full(len(self.found.absent.values), np.nan)
        total, error = self.atoms.values, self.atoms.standard_deviations()
        least = _PRESENT_SHARE * np.abs(total).max() if error is None else _PRESENT * error
        return np.where(total > least, total, np.nan)

    def is_vacuum(self, pixels: Array, inside: Array) -> Array:
        """For each row of `pixels`, whether too few of these atoms are proved there to be shared out."""
        if not self.detected.rows:
            return np.ones(len(pixels), bool)
        atoms, error = self.atoms.profile(pixels, inside)
        if error is None:
            return atoms <= 0
        return atoms <= np.clip(_THIN * self.atoms.values.max(), DETECTION_LIMIT * error, _QUANTIFIED * error)

    def percent(self, name: str) -> Quantity:
        absent, total = self.found.absent, self.total[:, None]
        if name in absent.rows:
            return absent.function(0 * self.total, 100 * (np.array(list(absent.rows)) == name) / total)
        share, is_it = self.amount(name).values / self.total, np.array(list(self.detected.rows)) == name
        return self.detected.function(100 * share, 100 * (is_it - share[:, None]) * self.factors / total)

    @single_threaded_blas()
    def of_region(self, region: Array) -> Parts:
        count = len(self.detected.rows)
        if count:
            amounts, covariance = self.detected.mean(region) * self.factors, self.detected.covariance(region)
        if not count or not amounts.sum() > _PRESENT * np.sqrt(
            np.nan_to_num(self.factors @ covariance @ self.factors)
        ):
            return Parts.of_nothing(count)
        total, slopes = amounts.sum(), self._slopes(region)
        return Parts(100 * amounts / total, slopes @ covariance @ slopes.T, self.systematic(region), total)

    def systematic(self, region: Array) -> dict[str, Array]:
        """By their cause, independent changes of a region's per cent, of one deviation each."""
        slopes = self._slopes(region)
        return {cause: slopes @ change for cause, change in self._calibrated_changes(region).items()}

    def _slopes(self, region: Array) -> Array:
        """Of a region's per cent, with its amounts before any calibration."""
        amounts = self.detected.mean(region) * self.factors
        return 100 * (np.eye(len(amounts)) - amounts[:, None] / amounts.sum()) * self.factors / amounts.sum()

    def _calibrated_changes(self, region: Array) -> dict[str, Array]:
        amounts, changes = self.detected.mean(region), self._changes(region)
        added = {cause: amounts[:, None] * change for cause, change in self.standards.changes.items()}
        return changes | {cause: changes.get(cause, 0) + change for cause, change in added.items()}

    def _changes(self, region: Array) -> dict[str, Array]:
        by_sections = np.diag(self.detected.mean(region) * self.found.uncertainties)
        return self.detected.model_errors(region)._asdict() | {"cross_sections": by_sections}


def warn_of_doubts(quantification: Quantification, whole: Array) -> None:
    """Of the reasons to look twice at the composition of the `whole` field."""
    detected = quantification.detected
    for name in detected.rows:
        _warn_if_negative(name, quantification.amount(name))
    if not detected.rows or not detected.mean(whole).sum() > 0:
        return
    errors = {
        cause: np.linalg.norm(change, axis=1) for cause, change in quantification.systematic(whole).items()
    }
    total, spectrum = np.linalg.norm(list(errors.values()), axis=0), detected.spectrum(whole)
    worst, by_thickness = int(total.argmax()), errors["plural_scattering"].max()
    if (
        by_thickness > _BY_THICKNESS
        and apparent_thickness(fit_spectrum(detected.model.variants[0], spectrum), spectrum) > _THICK
    ):
        warn(
            "The edges look like those of a thick sample, and no low loss allows for that. The composition "
            f"may be off by {by_thickness:.0f} at. % or more.",
            ReconstructionWarning,
            remedy="Fit the low loss together with these spectra, or give its fit as `low_loss`.",
            option="low_loss",
        )
    elif total[worst] > _IN_DOUBT:
        cause = max(errors, key=lambda cause: errors[cause][worst])
        warn(
            f"The per cent of {list(detected.rows)[worst]} is uncertain by {total[worst]:.0f}, mostly since "
            f"{_CAUSES[cause]}.",
            ReconstructionWarning,
            **_REMEDIES.get(cause, {}),
        )


def _warn_if_negative(name: str, amount: Quantity) -> None:
    below = amount.values < -_NEGATIVE_SHARE * np.quantile(np.abs(amount.values), 0.99)
    if below.mean() <= _NEGATIVE_AREA or (error := amount.standard_deviations()) is None:
        return
    if (share := np.mean(below & (amount.values < -_NEGATIVE * error))) > _NEGATIVE_AREA:
        warn(
            f"{name} is negative beyond its error bar in {share:.0%} of the map, so the model does not hold "
            "there: the tail of an earlier edge or the background has another shape.",
            ReconstructionWarning,
            remedy="For this element, prefer `map` with a background just before its edge.",
            option="map",
        )
