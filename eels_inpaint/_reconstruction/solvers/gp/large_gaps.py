"""What can be said inside gaps that are larger than any that cross-validation tested.

After an aborted scan, say, pixels lie farther from the data than any held-out pixel did, and nothing has
checked the kernels there. The estimate then fades to the mean as fast as the map itself decorrelates:

    estimate = mean + ρ(d) (prediction − mean),      ρ(d) = 1 − γ(d) / signal variance.

d is the distance to the nearest measurement beyond the tested one, and γ is the empirical semivariogram of
the measurements without their noise. This is simple kriging from one point, whose error variance is
(1 − ρ²) times the signal variance.
"""

import numpy as np
from scipy import ndimage

from ...._utils.types import TINY, Array
from .neighbourhoods import Neighbourhoods

#: Random pairs of measurements for the semivariogram. More would resolve shorter lags, and take longer.
_PAIR_COUNT = 50_000
#: In length scales of the gaps. The largest gaps of an ordinary random scan are about this far from a
#: measurement, and must not fade because no held-out pixel happened to lie in one.
_ALWAYS_TESTED = 4


class Untested:
    """The fading of estimates far from the data.

    `largest_gap` is the largest distance from a held-out pixel to the other measurements, in length scales.
    """

    def __init__(self, largest_gap: float, neighbourhoods: Neighbourhoods) -> None:
        problem = neighbourhoods.problem
        self._problem = problem
        at_pixels = ndimage.distance_transform_edt(~problem.mask, sampling=problem.spacing).ravel()
        #: (sites,) to the nearest measured pixel, in units of the pixel's smaller side.
        self.distance = neighbourhoods.read_nearest(at_pixels, neighbourhoods.all_sites)
        self._untested_distance = self.distance - max(largest_gap, _ALWAYS_TESTED) * neighbourhoods.gap_scale

        points = neighbourhoods.points
        pairs = np.random.default_rng(0).integers(len(points), size=(2, _PAIR_COUNT))
        lags = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
        self._pairs = pairs[:, lags > 0]
        lags = lags[lags > 0]
        self._octave_of_pair = np.unique(np.floor(np.log2(lags)), return_inverse=True)[1]
        self._mean_lags = self._average_by_octave(lags)

    def correlation(self, component: int) -> Array:
        """ρ of this component at every site. It is 1 wherever the distance was tested."""
        first, second = self._problem.values[:, component][self._pairs]
        semivariogram = self._average_by_octave((first - second) ** 2) / 2 - self._problem.noise[component]
        # What is lost at one distance does not come back farther away.
        semivariogram = np.maximum.accumulate(semivariogram)
        lost = np.clip(semivariogram / max(self._problem.signal[component], TINY), 0, 1)
        return 1 - np.interp(self._untested_distance, np.r_[0, self._mean_lags], np.r_[0, lost])

    def _average_by_octave(self, values_of_pairs: Array) -> Array:
        return np.bincount(self._octave_of_pair, values_of_pairs) / np.bincount(self._octave_of_pair)
