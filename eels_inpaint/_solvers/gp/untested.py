"""The size of gaps, and what can be said inside those larger than any that was tested."""

import numpy as np
from scipy import ndimage

from ..._support.types import Array
from .neighbourhoods import Neighbourhoods
from .search import Search


def gap_size(scene: Neighbourhoods, pixels: Array) -> Array:
    """A distance to the other measurements, in which the nearest counts most."""
    near = scene.places(scene.pixels)[scene.neighbours[pixels, :4]] - scene.places(pixels)[:, None]
    return np.sum(np.sum(near**2, axis=-1) ** -2, axis=1) ** -0.25 / scene.reach


class Untested:
    """Pixels farther from the data than the held-out ones were, as after an aborted scan.

    There an estimate fades to the mean as fast as the map loses its correlation with distance.
    """

    def __init__(self, search: Search, scene: Neighbourhoods) -> None:
        problem, points = scene.problem, scene.places(scene.pixels)
        tested = max(gap_size(fold, fold.held).max() for fold in search.folds) * scene.reach
        self.distance = ndimage.distance_transform_edt(~problem.mask, sampling=problem.spacing).ravel()
        self._excess = self.distance - max(tested, 4 * scene.reach)
        self._problem = problem

        first, second = np.random.default_rng(0).integers(len(points), size=(2, 50_000))
        lag = np.linalg.norm(points[first] - points[second], axis=1)
        self._pairs, lag = (first[lag > 0], second[lag > 0]), lag[lag > 0]
        self._bins = np.unique(np.floor(np.log2(lag)), return_inverse=True)[1]
        self._lags = np.r_[0, np.bincount(self._bins, lag) / np.bincount(self._bins)]

    def correlation(self, component: int) -> Array:
        """For every pixel, the share of its estimate that still holds."""
        column = self._problem.values[:, component]
        squares = np.bincount(self._bins, (column[self._pairs[0]] - column[self._pairs[1]]) ** 2)
        variogram = np.maximum.accumulate(
            squares / np.bincount(self._bins) / 2 - self._problem.noise[component]
        )
        lost = np.clip(variogram / max(self._problem.signal[component], 1e-300), 0, 1)
        return 1 - np.interp(self._excess, self._lags, np.r_[0, lost])
