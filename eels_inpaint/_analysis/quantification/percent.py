"""Atomic per cent, of pixels and of regions, with its statistical and its systematic error.

    p_k = 100 f_k a_k / T,     T = Σ_j f_j a_j

a_k is the amount of a detected element, and f_k its calibration factor, which is 1 without a standard. Both
errors follow by the delta method, with ∂p_k / ∂a_j = (100 δ_kj − p_k) f_j / T. An element that was not
detected has 0 per cent, and only an error.
"""

from collections.abc import Collection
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

# The analytical chemist's conventions, in standard deviations.
DETECTION_LIMIT = 3.0
_QUANTIFICATION_LIMIT = 10.0
# A pixel has a composition if T is so many σ above zero. More would blank thin parts; less would fill vacuum.
_PRESENT_Z = 2.0
_PRESENT_FRACTION = 0.02  # of the greatest T, which takes that place for a method without error bars
_THIN_FRACTION = 0.1  # of the greatest T. Below it, a profile needs the limit of quantification

# A warning says when a systematic error is more than about twice the usual 2 to 3 atomic per cent.
_LARGE_ERROR = 6.0
_LARGE_THICKNESS_ERROR = 2.0  # or when the thickness alone gives so much,
_THICK = 0.75  # and the edges look like those of this t/λ or more

# An amount is not negative by chance if, in 2 % of the map, it is 3 σ below zero, and by 0.3 of its greatest
# values. Noise alone passes the 3 σ in 0.13 % of a map.
_NEGATIVE_AREA = 0.02
_NEGATIVE_Z = 3.0
_NEGATIVE_FRACTION = 0.3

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
    """Amounts with their calibration. A region is given by its pixels' weights, which sum to one."""

    found: ElementAmounts
    standards: Standards

    @property
    def detected(self) -> Amounts:
        return self.found.detected

    @property
    def elements(self) -> list[str]:
        """The detected elements, which share the hundred per cent."""
        return list(self.detected.rows)

    def calibrated(self, region: Array, atoms: dict[str, float]) -> "Quantification":
        """Calibrate by a region whose numbers of some `atoms` are known."""
        amounts = self.detected.mean(region)
        self._require_clear(region, atoms, "region")
        covariance = self.detected.covariance(region)
        return self._including(atoms, amounts, covariance, self._changes_of_amounts(region))

    def calibrated_by(
        self, standard: "Quantification", region: Array, atoms: dict[str, float]
    ) -> "Quantification":
        """Calibrate by a `region` of another map, whose numbers of some `atoms` are known.

        The two share the errors of the cross-sections, which cancel. The standard's statistical error and its
        other systematic errors are taken as independent of this map's, and so are added.
        """
        standard._require_clear(region, atoms, "standard")
        covariance = np.nan_to_num(standard.detected.covariance(region))
        for changes in standard.detected.model_errors(region):
            covariance = covariance + changes @ changes.T
        # (elements, the standard's elements), which puts the standard's in the order of this map's.
        reorder = np.array([_indicator(standard.detected, element) for element in self.elements])
        amounts = reorder @ standard.detected.mean(region)
        shared_changes = {"cross_sections": np.diag(amounts * self.found.uncertainties)}
        return self._including(atoms, amounts, reorder @ covariance @ reorder.T, shared_changes)

    def _require_clear(self, region: Array, elements: Collection[str], place: str) -> None:
        """Check that a region holds enough of these elements to serve as a standard."""
        amounts = self.detected.mean(region)
        std = np.nan_to_num(np.sqrt(np.diag(self.detected.covariance(region))))
        is_faint = amounts <= np.maximum(DETECTION_LIMIT * std, _PRESENT_FRACTION * amounts.max())
        for element in elements:
            if is_faint[self.elements.index(element)]:
                raise ValueError(f"The {place} holds too little {element} to calibrate by. Choose another.")

    def _including(
        self, atoms: dict[str, float], amounts: Array, covariance: Array, shared_changes: dict[str, Array]
    ) -> "Quantification":
        formula = np.array([atoms.get(element, 0.0) for element in self.elements])
        if self.standards.fixes_a_ratio_of(formula):
            warn(
                "An earlier calibration had fixed the ratio of two of these elements. This one replaces it.",
                ReconstructionWarning,
            )
        return replace(self, standards=self.standards.including(formula, amounts, covariance, shared_changes))

    def amount(self, element: str) -> Quantity:
        """The map of f_k a_k. An element that was not detected keeps the amount that was fitted."""
        if element in self.elements:
            amounts = self.detected
            jacobian = _indicator(amounts, element) * self.standards.factors
        else:
            amounts = self.found.absent
            jacobian = _indicator(amounts, element)
        return amounts.as_quantity(amounts.values @ jacobian, jacobian)

    @cached_property
    def _total_amount(self) -> Quantity:
        factors = self.standards.factors
        return self.detected.as_quantity(self.detected.values @ factors, factors)

    @cached_property
    def total(self) -> Array:
        """(pixels,) T, or NaN where it is lost in the noise."""
        if not self.elements:
            return np.full(len(self.found.absent.values), np.nan)
        total = self._total_amount.values
        std = self._total_amount.standard_deviations()
        least = _PRESENT_FRACTION * np.abs(total).max() if std is None else _PRESENT_Z * std
        return np.where(total > least, total, np.nan)

    def is_vacuum(self, pixels: Array, inside: Array) -> Array:
        """For each row of `pixels`, whether those `inside` hold too few atoms for a point of a profile."""
        if not self.elements:
            return np.ones(len(pixels), bool)
        total, std = self._total_amount.profile(pixels, inside)
        if std is None:
            return total <= 0
        thin = _THIN_FRACTION * self._total_amount.values.max()
        return total <= np.clip(thin, DETECTION_LIMIT * std, _QUANTIFICATION_LIMIT * std)

    def percent(self, element: str) -> Quantity:
        """The map of p_k. It is NaN where `total` is."""
        total = self.total
        if element not in self.elements:
            absent = self.found.absent
            zeros = np.where(np.isnan(total), np.nan, 0.0)
            return absent.as_quantity(zeros, 100 * _indicator(absent, element) / total[:, None])
        percent = 100 * self.amount(element).values / total
        jacobian = 100 * _indicator(self.detected, element) - percent[:, None]
        return self.detected.as_quantity(percent, jacobian * self.standards.factors / total[:, None])

    @single_threaded_blas()
    def of_region(self, region: Array) -> Parts:
        """The detected elements' per cent in a region, with both errors. They are NaN if it holds none."""
        if not self.elements:
            return Parts.of_nothing(0)
        factors = self.standards.factors
        amounts = self.detected.mean(region) * factors
        covariance = self.detected.covariance(region)
        total = amounts.sum()
        if not total > _PRESENT_Z * np.sqrt(np.nan_to_num(factors @ covariance @ factors)):
            return Parts.of_nothing(len(amounts))
        jacobian = self._jacobian(region)
        return Parts(
            100 * amounts / total, jacobian @ covariance @ jacobian.T, self.systematic(region), total
        )

    def systematic(self, region: Array) -> dict[str, Array]:
        """By cause, (elements, changes): independent changes of a region's per cent, of one σ each."""
        amounts = self.detected.mean(region)
        changes = self._changes_of_amounts(region)
        for cause, relative in self.standards.changes.items():
            changes[cause] = changes.get(cause, 0) + amounts[:, None] * relative
        jacobian = self._jacobian(region)
        return {cause: jacobian @ change for cause, change in changes.items()}

    def _jacobian(self, region: Array) -> Array:
        """∂p_k / ∂a_j in a region."""
        factors = self.standards.factors
        amounts = self.detected.mean(region) * factors
        fractions = amounts / amounts.sum()
        return 100 * (np.eye(len(amounts)) - fractions[:, None]) * factors / amounts.sum()

    def _changes_of_amounts(self, region: Array) -> dict[str, Array]:
        """By cause, the systematic changes of a region's a_k, before any calibration."""
        by_cross_sections = np.diag(self.detected.mean(region) * self.found.uncertainties)
        return self.detected.model_errors(region)._asdict() | {"cross_sections": by_cross_sections}


def _indicator(amounts: Amounts, element: str) -> Array:
    """(elements,) 1 for this element, and 0 for the others."""
    return np.array([float(other == element) for other in amounts.rows])


def warn_of_doubts(quantification: Quantification, whole_field: Array) -> None:
    """Warn of the reasons to look twice at the composition of the whole field."""
    detected = quantification.detected
    for element in quantification.elements:
        _warn_if_negative(element, quantification.amount(element))
    if not quantification.elements or not detected.mean(whole_field).sum() > 0:
        return

    changes = quantification.systematic(whole_field)
    errors = {cause: np.linalg.norm(change, axis=1) for cause, change in changes.items()}
    combined = np.linalg.norm(list(errors.values()), axis=0)
    worst = int(combined.argmax())
    by_thickness = errors["plural_scattering"].max()
    if by_thickness > _LARGE_THICKNESS_ERROR and _looks_thick(detected, whole_field):
        warn(
            "The edges look like those of a thick sample, and no low loss allows for that. The composition "
            f"may be off by {by_thickness:.0f} at. % or more.",
            ReconstructionWarning,
            remedy="Fit the low loss together with these spectra, or give its fit as `low_loss`.",
            option="low_loss",
        )
    elif combined[worst] > _LARGE_ERROR:
        cause = max(errors, key=lambda cause: errors[cause][worst])
        warn(
            f"The per cent of {quantification.elements[worst]} is uncertain by {combined[worst]:.0f} at. %, "
            f"mostly since {_CAUSES[cause]}.",
            ReconstructionWarning,
            **_REMEDIES.get(cause, {}),
        )


def _looks_thick(amounts: Amounts, region: Array) -> bool:
    return apparent_thickness(fit_spectrum(amounts.model.variants[0], amounts.spectrum(region))) > _THICK


def _warn_if_negative(element: str, amount: Quantity) -> None:
    is_negative = amount.values < -_NEGATIVE_FRACTION * np.quantile(np.abs(amount.values), 0.99)
    if is_negative.mean() <= _NEGATIVE_AREA:  # which saves working out the errors
        return
    std = amount.standard_deviations()
    if std is None:
        return
    area = np.mean(is_negative & (amount.values < -_NEGATIVE_Z * std))
    if area > _NEGATIVE_AREA:
        warn(
            f"{element} is negative beyond its error bar in {area:.0%} of the map, so the model does not "
            "hold there: the tail of an earlier edge or the background has another shape.",
            ReconstructionWarning,
            remedy="For this element, prefer `map` with a background just before its edge.",
            option="map",
        )
