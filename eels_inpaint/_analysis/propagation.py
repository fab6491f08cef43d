"""Quantities that are derived from the spectra, and their errors by the delta method.

A quantity f, such as a ratio or a peak's position, is linearised about each pixel's fitted spectrum X:

    f(X + δX) ≈ f(X) + J δX,      Var f = J Cov(X) Jᵀ.

An analysis supplies the values f(X) and the Jacobian J. The cube supplies Cov(X), and applies the same J to
its residuals to find what the components miss. So a new analysis needs no code of its own for its errors,
its correction or its profiles.
"""

from typing import NamedTuple

import numpy as np

from .._reconstruction.cube import FittedCube, LinearFunctional, ResidualCorrection
from .._utils.threads import thread_map
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn
from .plural_scattering import PluralScattering

#: The usual limit of detection, in standard deviations. Noise passes it in one pixel of 740.
_DETECTION_LIMIT = 3.0
#: A signal below this fraction of the map's top counts as absent, however small its error bar: an imperfect
#: background can leave that much. A higher floor would blank thin parts of the sample.
_FAINT_FRACTION = 0.02
_FAINT_FRACTION_WITHOUT_ERRORS = 0.1  # there the floor must keep the noise out as well
_TOP_QUANTILE = 0.999  # a map's top, which a few hot pixels do not raise
#: A signal is strong above this fraction of the ninth decile of the detected values ...
_STRONG_FRACTION = 0.5
_LEAST_DETECTED = 10  # ... if there are enough of those to have a decile


class Quantity(NamedTuple):
    """A value at each pixel, with its derivative with respect to that pixel's spectrum."""

    cube: FittedCube
    values: Array  # (pixels,) NaN where it is not defined
    jacobian: LinearFunctional
    correction: ResidualCorrection = ResidualCorrection()  # its change is already in the values
    #: (pixels,) a factor on the errors, for a source that acts as further noise in each measured spectrum.
    error_factor: Array | float = 1.0

    @classmethod
    def linear(cls, cube: FittedCube, functional: LinearFunctional) -> "Quantity":
        """A quantity that is exactly linear in the spectrum, such as the counts in a window."""
        values = np.sum(cube.sums(functional.weights) * functional.mixing, axis=1)
        return cls(cube, values, functional)

    def corrected_by_residuals(self) -> "Quantity":
        """This quantity plus what the measured spectra show of it beyond the fit."""
        correction = self.cube.residual_correction(self._jacobian_where_defined())
        if (self.values >= 0).all():  # counts must not become negative
            correction = correction._replace(change=np.maximum(correction.change, -self.values))
        return self._replace(values=self.values + correction.change, correction=correction)

    def standard_deviations(self) -> Array | None:
        """The standard deviation of each value, of shape (pixels,); None if the fit has no errors."""
        of_fit = self.cube.standard_deviations(self.jacobian)
        if of_fit is None:
            return None
        total = self.error_factor * np.hypot(of_fit, self.correction.correction_std)
        return np.where(np.isnan(self.values), np.nan, total)

    def stands_out(self) -> Array:
        """Whether each value is clearly above zero, of shape (pixels,)."""
        std = self.standard_deviations()
        top = max(np.quantile(self.values, _TOP_QUANTILE), 0)
        if std is None:
            return self.values > _FAINT_FRACTION_WITHOUT_ERRORS * top
        is_detected = self.values > np.maximum(_DETECTION_LIMIT * std, _FAINT_FRACTION * top)
        if is_detected.sum() < _LEAST_DETECTED:
            return is_detected
        # Between measurements the error is large, which does not make a strong signal absent.
        is_strong = self.values > _STRONG_FRACTION * np.quantile(self.values[is_detected], 0.9)
        return is_detected | is_strong

    def profile(self, pixels: Array, weights: Array) -> tuple[Array, Array | None]:
        """The weighted mean over each row of `pixels`, and its standard deviation if the fit has errors.

        `pixels` and `weights` have the shape (points, width). A point whose row is mostly blank is NaN,
        since the few pixels that pass for material there do so by chance.
        """
        pixel_count = len(self.values)
        valid_weights = np.where(np.isfinite(self.values[pixels]), np.nan_to_num(weights), 0)
        valid_counts = np.count_nonzero(valid_weights, axis=1)
        is_filled = 2 * valid_counts >= np.count_nonzero(weights, axis=1).clip(1)
        band_weights = valid_weights / np.where(is_filled, valid_weights.sum(axis=1), np.nan)[:, None]

        def average_across(flat_map: Array | float) -> Array:
            in_band = np.broadcast_to(flat_map, pixel_count)[pixels]
            return np.sum(band_weights * np.nan_to_num(in_band), axis=1)

        # A wide band can show more than any of its pixels, so it asks the measured spectra again.
        band_correction = self.cube.band_residual_correction(
            np.where(band_weights > 0, pixels, -1), self._jacobian_where_defined(), self.correction.change
        )
        values = average_across(self.values) + band_correction.change

        mixing = np.nan_to_num(self.jacobian.mixing_at_pixels(pixel_count)[pixels]) * band_weights[..., None]
        of_fit = self.cube.band_standard_deviations(pixels, LinearFunctional(self.jacobian.weights, mixing))
        if of_fit is None:
            return values, None
        hidden_in_map = average_across(self.correction.correction_std)
        std = np.sqrt(of_fit**2 + hidden_in_map**2 + band_correction.correction_std**2)
        return values, std * (1 + average_across(self.error_factor - 1))

    def _jacobian_where_defined(self) -> LinearFunctional:
        """The Jacobian with NaN at the blank pixels, whose residuals then have no say in a correction."""
        is_defined = np.isfinite(self.values)
        if is_defined.all():
            return self.jacobian
        return self.jacobian._replace(mixing=np.where(is_defined[:, None], self.jacobian.mixing, np.nan))


class Parts(NamedTuple):
    """A region's parts of a whole, such as its atomic per cent. They are NaN if it holds no material."""

    values: Array  # (parts,)
    covariance: Array  # (parts, parts) of the statistical errors
    #: The systematic errors by their cause. Each column of a (parts, n) array is an independent change of
    #: all the parts, of one standard deviation.
    changes: dict[str, Array]
    total: float  # the sum of the amounts, before they were divided by it

    @classmethod
    def of_nothing(cls, count: int) -> "Parts":
        """So many parts of a region that holds no material."""
        unknown = np.full((count, count), np.nan)
        return cls(np.diag(unknown), unknown, {"absence": unknown}, np.nan)

    def errors(self, gradient: Array) -> tuple[float, float]:
        """The statistical and the systematic error of a function of the parts that has this gradient."""
        statistical = np.sqrt(np.maximum(gradient @ self.covariance @ gradient, 0))
        systematic = np.linalg.norm(gradient @ np.hstack(list(self.changes.values())))
        return float(statistical), float(systematic)

    def each(self) -> list[tuple[float, float, float]]:
        """The value, the statistical error and the systematic error of each part."""
        gradients = np.eye(len(self.values))
        return [(float(value), *self.errors(row)) for value, row in zip(self.values, gradients, strict=True)]


def corrections_of(cube: FittedCube, plural: PluralScattering, weights: Array) -> ResidualCorrection:
    """The residual corrections of several sums, as arrays of shape (pixels, sums).

    `weights`, of shape (thicknesses, sums, channels), gives the sums at each thickness that `plural` mixes.
    """
    functionals = [LinearFunctional(rows, plural.mixing) for rows in weights.transpose(1, 0, 2)]
    changes = np.zeros((len(cube.measured), len(functionals)))
    stds = np.zeros(changes.shape)
    for column, correction in enumerate(thread_map(cube.residual_correction, functionals)):
        changes[:, column] = correction.change
        stds[:, column] = correction.correction_std
    return ResidualCorrection(changes, stds)


def propagate(corrections: ResidualCorrection, gradients: Array) -> ResidualCorrection:
    """The correction of a function of several sums, from theirs and from its (pixels, sums) gradients.

    One missed feature may hide in all the sums. So their standard deviations are added linearly, which is
    the upper bound for any correlation.
    """
    change = np.sum(gradients * corrections.change, axis=1)
    std = np.sum(np.abs(gradients) * corrections.correction_std, axis=1)
    return ResidualCorrection(change, std)


def say_blank(values: Array, lack: str) -> float:
    """Warn if part of a map is NaN, for the reason that it has this `lack`. Return that fraction."""
    fraction = float(np.isnan(values).mean())
    if fraction and values.size == 1:
        warn(f"The spectrum has {lack}, so the result is NaN.", ReconstructionWarning)
    elif fraction:
        warn(f"{max(fraction, 0.01):.0%} of the map has {lack}, and is blank (NaN).", ReconstructionWarning)
    return fraction
