"""A quantity at each pixel, with how it changes with that pixel's spectrum. Its error follows from that."""

from typing import Any, NamedTuple

import numpy as np

from .._reconstruction.cube import FittedCube, LinearFunctional, ResidualCorrection
from .._utils.threads import thread_map
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn
from .plural_scattering import PluralScattering

_STANDS_OUT = 3.0  # deviations
_FAINT, _FAINT_WITHOUT_ERRORS = 0.02, 0.1  # of the greatest in the map
_STRONG, _LEAST_CLEAR = 0.5, 10  # of what stands out elsewhere, if that is so many pixels


class Quantity(NamedTuple):
    cube: FittedCube
    values: Array  # (pixels,) NaN where there is none
    jacobian: LinearFunctional
    correction: ResidualCorrection = ResidualCorrection()  # its change is in the values
    #: (pixels,) widens the errors, for a source that acts as further noise in each measured spectrum.
    error_factor: Any = 1.0

    @classmethod
    def linear(cls, cube: FittedCube, mixture: LinearFunctional) -> "Quantity":
        return cls(cube, np.sum(cube.sums(mixture.weights) * mixture.mixing, axis=1), mixture)

    def corrected_by_residuals(self) -> "Quantity":
        """With what the measured spectra show of it beyond the fit."""
        check = self.cube.residual_correction(self._where_known())
        if (self.values >= 0).all():  # counts stay counts
            check = check._replace(change=np.maximum(check.change, -self.values))
        return self._replace(values=self.values + check.change, correction=check)

    def _where_known(self) -> LinearFunctional:
        if np.isfinite(self.values).all():
            return self.jacobian
        return self.jacobian._replace(mixing=self.jacobian.mixing + 0 * self.values[:, None])

    def standard_deviations(self) -> Array | None:
        errors = self.cube.standard_deviations(self.jacobian)
        if errors is None:
            return None
        return np.where(
            np.isnan(self.values),
            np.nan,
            self.error_factor * np.hypot(errors, self.correction.correction_std),
        )

    def stands_out(self) -> Array:
        """Where it is clearly above zero."""
        errors, greatest = self.standard_deviations(), max(np.quantile(self.values, 0.999), 0)
        if errors is None:
            return self.values > _FAINT_WITHOUT_ERRORS * greatest
        clear = self.values > np.maximum(_STANDS_OUT * errors, _FAINT * greatest)
        if clear.sum() < _LEAST_CLEAR:
            return clear
        # Between measurements the error is large, which does not make a strong signal absent.
        return clear | (self.values > _STRONG * np.quantile(self.values[clear], 0.9))

    def profile(self, pixels: Array, weights: Array) -> tuple[Array, Array | None]:
        """Its weighted mean over each row of `pixels`, and the deviation of that.

        A row that is mostly blank has none: the few pixels that pass for material there do so by chance.
        """
        shares = np.nan_to_num(weights * np.isfinite(self.values[pixels]))
        filled = 2 * np.count_nonzero(shares, axis=1) >= np.count_nonzero(weights, axis=1).clip(1)
        shares = shares / np.where(filled, shares.sum(axis=1), np.nan)[:, None]
        mixing = np.broadcast_to(self.jacobian.mixing, (len(self.values), len(self.jacobian.weights)))[pixels]
        slopes = LinearFunctional(self.jacobian.weights, np.nan_to_num(mixing) * shares[..., None])
        # A wide band proves more than any of its pixels, so it asks the measured spectra again.
        check = self.cube.band_residual_correction(
            np.where(shares > 0, pixels, -1), self._where_known(), self.correction.change
        )

        def mean(values: Any) -> Array:
            return np.sum(shares * np.nan_to_num(np.broadcast_to(values, self.values.shape)[pixels]), axis=1)

        values, errors = mean(self.values) + check.change, self.cube.band_standard_deviations(pixels, slopes)
        if errors is None:
            return values, None
        errors = np.sqrt(errors**2 + mean(self.correction.correction_std) ** 2 + check.correction_std**2)
        return values, errors * (1 + mean(self.error_factor - 1))


class Parts(NamedTuple):
    """A region's parts of a whole, such as its atomic per cent. They are NaN if it holds none."""

    values: Array
    covariance: Array  # the statistical one
    changes: dict[str, Array]  # by their cause: (parts, changes) independent ones, of one deviation each
    total: float  # of the amounts

    def errors(self, slopes: Array) -> tuple[float, float]:
        """The statistical and the systematic one of a function of the parts."""
        systematic = np.linalg.norm(slopes @ np.hstack(list(self.changes.values())))
        return float(np.sqrt(np.maximum(slopes @ self.covariance @ slopes, 0))), float(systematic)

    def each(self) -> list[tuple[float, float, float]]:
        return [
            (float(value), *self.errors(row))
            for value, row in zip(self.values, np.eye(len(self.values)), strict=True)
        ]

    @classmethod
    def of_nothing(cls, count: int) -> "Parts":
        unknown = np.full((count, count), np.nan)
        return cls(np.diag(unknown), unknown, {"absence": unknown}, np.nan)


def corrections_of(cube: FittedCube, plural: PluralScattering, weights: Array) -> ResidualCorrection:
    """(pixels, sums) for the sums that `weights` give at each thickness."""
    mixtures = [LinearFunctional(rows, plural.mixing) for rows in weights.transpose(1, 0, 2)]
    checks = list(thread_map(cube.residual_correction, mixtures))
    change, hidden = np.zeros((2, len(cube.measured), len(checks)))
    for column, check in enumerate(checks):
        change[:, column], hidden[:, column] = check
    return ResidualCorrection(change, hidden)


def propagate(checks: ResidualCorrection, slopes: Array) -> ResidualCorrection:
    """That of a function of those sums. What they hide may go together."""
    return ResidualCorrection(
        np.sum(slopes * checks.change, axis=1), np.sum(np.abs(slopes) * checks.correction_std, axis=1)
    )


def say_blank(values: Array, lack: str) -> float:
    if share := float(np.isnan(values).mean()):
        warn(f"{max(share, 0.01):.0%} of the map has {lack}, and is blank (NaN).", ReconstructionWarning)
    return share
