"""A quantity at each pixel, with how it changes with that pixel's spectrum. Its error follows from that."""

from typing import NamedTuple

import numpy as np

from .._model.cube import FittedCube, Mixture
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, warn

_STANDS_OUT = 3.0  # deviations
_FAINT, _FAINT_WITHOUT_ERRORS = 0.02, 0.1  # of the greatest in the map


class Quantity(NamedTuple):
    cube: FittedCube
    values: Array  # (pixels,) NaN where there is none
    slopes: Mixture

    @classmethod
    def linear(cls, cube: FittedCube, mixture: Mixture) -> "Quantity":
        return cls(cube, np.sum(cube.sums(mixture.weights) * mixture.mixing, axis=1), mixture)

    def deviations(self) -> Array | None:
        errors = self.cube.deviations(self.slopes)
        return None if errors is None else np.where(np.isnan(self.values), np.nan, errors)

    def stands_out(self) -> Array:
        """Where it is clearly above zero."""
        errors, greatest = self.deviations(), max(np.quantile(self.values, 0.999), 0)
        if errors is None:
            return self.values > _FAINT_WITHOUT_ERRORS * greatest
        return self.values > np.maximum(_STANDS_OUT * errors, _FAINT * greatest)

    def profile(self, pixels: Array, weights: Array) -> tuple[Array, Array | None]:
        """Its weighted mean over each row of `pixels`, and the deviation of that."""
        shares = np.nan_to_num(weights * np.isfinite(self.values[pixels]))
        shares = shares / np.where(shares.any(axis=1), shares.sum(axis=1), np.nan)[:, None]
        mixing = np.broadcast_to(self.slopes.mixing, (len(self.values), len(self.slopes.weights)))[pixels]
        slopes = Mixture(self.slopes.weights, np.nan_to_num(mixing) * shares[..., None])
        values = np.sum(shares * np.nan_to_num(self.values[pixels]), axis=1)
        return values, self.cube.band_deviations(pixels, slopes)


def say_blank(values: Array, lack: str) -> float:
    if share := float(np.isnan(values).mean()):
        warn(f"{max(share, 0.01):.0%} of the map has {lack}, and is blank (NaN).", ReconstructionWarning)
    return share
