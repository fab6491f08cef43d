"""What can be said inside gaps that are larger than any that was tested."""

import numpy as np
from scipy import ndimage

from ...._utils.types import TINY, Array
from .neighbourhoods import Neighbourhoods

_PAIRS = 50_000  # of measurements, for the variogram
_ALWAYS_TRUSTED = 4  # reaches from a measurement


class Untested:
    """Pixels farther from the data than the held-out ones were, as after an aborted scan.

    There an estimate fades to the mean as fast as the map loses its correlation with distance.
    """

    def __init__(self, largest_gap: float, neighbourhoods: Neighbourhoods) -> None:
        problem, points = neighbourhoods.problem, neighbourhoods.points
        tested = largest_gap * neighbourhoods.reach
        distance = ndimage.distance_transform_edt(~problem.mask, sampling=problem.spacing).ravel()
        self.distance = neighbourhoods.read_nearest(distance, neighbourhoods.everywhere)
        self._excess = self.distance - max(tested, _ALWAYS_TRUSTED * neighbourhoods.reach)
        self._problem = problem

        first, second = np.random.default_rng(0).integers(len(points), size=(2, _PAIRS))
        lag = np.linalg.norm(points[first] - points[second], axis=1)
        self._pairs, lag = (first[lag > 0], second[lag > 0]), lag[lag > 0]
        self._bins = np.unique(np.floor(np.log2(lag)), return_inverse=True)[1]
        self._lags = np.r_[0, np.bincount(self._bins, lag) / np.bincount(self._bins)]

    def correlation(self, component: int) -> Array:
        """For every site, the share of its estimate that still holds."""
        column = self._problem.values[:, component]
        squares = np.bincount(self._bins, (column[self._pairs[0]] - column[self._pairs[1]]) ** 2)
        variogram = np.maximum.accumulate(
            squares / np.bincount(self._bins) / 2 - self._problem.noise[component]
        )
        lost = np.clip(variogram / max(self._problem.signal[component], TINY), 0, 1)
        return 1 - np.interp(self._excess, self._lags, np.r_[0, lost])
