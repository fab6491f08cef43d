"""Reasons to look twice at a composition."""

import numpy as np

from .._chemistry.quantification.model import fit_spectrum
from .._chemistry.quantification.systematic import apparent_thickness
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, warn
from .composition import Quantification
from .quantities import deviations

_IN_DOUBT, _BY_THICKNESS = 6.0, 2.0  # atomic per cent of systematic error
_THICK = 0.75  # t/λ, as the edges show it
# An amount is no chance if it is so many deviations below zero, in this share of the map, by this share of
# its greatest.
_NEGATIVE, _NEGATIVE_AREA, _NEGATIVE_SHARE = 3.0, 0.02, 0.3
_CAUSES = {
    "fine_structure": "the edges overlap, or end so soon that little but their fine structure is seen",
    "background": "an edge is weak beside its background, or that is no power law. See `plot_model`",
    "plural_scattering": "the thickness is not known. Give the `low_loss`",
    "cross_sections": "the cross-section of an edge in this range is known only roughly",
}


def warn_of_doubts(quantified: Quantification, regions: Array) -> None:
    detected, whole = quantified.detected, regions[0]
    for name in detected.rows:
        _warn_if_negative(quantified, name)
    if not detected.rows or not whole @ detected.values.sum(axis=1) > 0:
        return
    errors, spectrum = quantified.systematic(whole), detected.spectrum(whole)
    total = np.linalg.norm(list(errors.values()), axis=0)
    worst, by_thickness = int(total.argmax()), errors["plural_scattering"].max()
    if (
        by_thickness > _BY_THICKNESS
        and apparent_thickness(fit_spectrum(detected.model.variants[0], spectrum), spectrum) > _THICK
    ):
        warn(
            "The edges look like those of a thick sample, and no low loss allows for that. The composition "
            f"may be off by {by_thickness:.0f} at. % or more. Fit the low loss together with these spectra, "
            "or give its fit as `low_loss`.",
            ReconstructionWarning,
        )
    elif total[worst] > _IN_DOUBT:
        cause = _CAUSES[max(errors, key=lambda cause: errors[cause][worst])]
        warn(
            f"The per cent of {list(detected.rows)[worst]} is uncertain by {total[worst]:.0f}, mostly since "
            f"{cause}.",
            ReconstructionWarning,
        )


def _warn_if_negative(quantified: Quantification, name: str) -> None:
    detected = quantified.detected
    amount, mixture = quantified.amount(name)
    below = amount < -_NEGATIVE_SHARE * np.quantile(np.abs(amount), 0.99)
    if below.mean() <= _NEGATIVE_AREA or (error := deviations(detected.contents, mixture)) is None:
        return
    if (share := np.mean(below & (amount < -_NEGATIVE * error))) > _NEGATIVE_AREA:
        warn(
            f"{name} is negative beyond its error bar in {share:.0%} of the map, so the model does not hold "
            "there: the tail of an earlier edge or the background has another shape. For this element, "
            "prefer `map` with a background just before its edge.",
            ReconstructionWarning,
        )
