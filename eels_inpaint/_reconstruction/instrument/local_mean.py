"""The Gaussian-weighted mean of the measurements around each measurement (a Nadaraya-Watson smoother).

    mean(x) = Σⱼ G(x − xⱼ) yⱼ / Σⱼ G(x − xⱼ)

The measurements are summed into their nearest pixels, and that image is blurred. So the cost grows only
with their number, which suits the millions of spectra of a series.
"""

import numpy as np
from scipy import ndimage, sparse

from ..._utils.types import Array
from .scan_path import ScanPath, nearest_pixels

_WIDTHS = (0.3, 0.45, 0.7, 1.0, 1.5, 2.2, 3.3, 5.0)  # the Gaussian's σ to choose from, in pixels
_PAST_THE_BEST = 1.02  # the error has one minimum, so the search stops once it is 2 % above the least
_NEGLIGIBLE_WEIGHT = 1e-9


class LocalMean:
    """The smoother of one set of positions. Its methods take `values` of shape (measurements, columns)."""

    def __init__(self, scan_path: ScanPath, positions: Array, width: float) -> None:
        self.width = width
        self._shape = scan_path.shape
        self._pixels = nearest_pixels(positions, scan_path.shape)
        widths_in_pixels = np.where(np.array(scan_path.shape) > 1, width / np.array(scan_path.spacing), 0)
        self._widths = (*widths_in_pixels, 0)  # the columns are not blurred

        count = len(positions)
        self._sum_into_pixels = sparse.csr_array(
            (np.ones(count), (self._pixels, np.arange(count))), shape=(scan_path.grid_size, count)
        )
        self._central_weight = float(self._blur(np.ones((1, 1, 1)))[0, 0, 0])  # G(0)
        self._total_weight = self._weighted_sums(np.ones((count, 1)))
        weight_of_others = self._total_weight - self._central_weight
        #: (measurements, 1) whether each has any neighbour.
        self.has_others = weight_of_others > _NEGLIGIBLE_WEIGHT * self._central_weight
        self._weight_of_others = np.where(self.has_others, weight_of_others, np.inf)

    @classmethod
    def best_for(cls, scan_path: ScanPath, positions: Array, values: Array) -> "LocalMean":
        """The smoother whose width best predicts each row of `values` from the other rows."""
        centred = values - values.mean(axis=0)
        errors: dict[float, float] = {}
        for width in _WIDTHS:
            errors[width] = cls(scan_path, positions, width)._leave_one_out_error(centred)
            if errors[width] > _PAST_THE_BEST * min(errors.values()):
                break
        return cls(scan_path, positions, min(errors, key=errors.__getitem__))

    def __call__(self, values: Array) -> Array:
        """The local mean at each measurement, which includes that measurement itself."""
        return self._weighted_sums(values) / self._total_weight

    def image(self, values: Array) -> Array:
        """(ny, nx, columns) the local mean at every pixel. Far from all measurements it is their mean."""
        sums = self._sum_into_pixels @ np.column_stack([np.ones(len(values)), values])
        blurred = self._blur(sums.reshape(*self._shape, -1)) + _NEGLIGIBLE_WEIGHT * sums.mean(axis=0)
        return blurred[..., 1:] / blurred[..., :1]

    def contrast(self, values: Array) -> Array:
        """Each measurement less the local mean of the others; 0 where it has no neighbour."""
        mean_of_others = (
            self._weighted_sums(values) - self._central_weight * values
        ) / self._weight_of_others
        return np.where(self.has_others, values, 0) - mean_of_others

    def transposed_contrast(self, values: Array) -> Array:
        """The product with the transpose of the matrix that `contrast` applies."""
        scaled = values / self._weight_of_others
        from_others = self._weighted_sums(scaled) - self._central_weight * scaled
        return np.where(self.has_others, values, 0) - from_others

    def _leave_one_out_error(self, centred: Array) -> float:
        error = 0.0
        for column in centred.T[..., None]:  # one at a time, to save memory
            # A measurement without neighbours is predicted by the mean of all, which is 0.
            residuals = np.where(self.has_others, self.contrast(column), column)
            error += np.sum(residuals**2)
        return error

    def _weighted_sums(self, values: Array) -> Array:
        images = (self._sum_into_pixels @ values).reshape(*self._shape, -1)
        return self._blur(images).reshape(-1, values.shape[1])[self._pixels]

    def _blur(self, images: Array) -> Array:
        return ndimage.gaussian_filter(images, self._widths, mode="constant")


def image_gradients(images: Array) -> list[Array]:
    """Central differences of (ny, nx, some) images, along y and along x."""
    return [ndimage.correlate1d(images, [-0.5, 0, 0.5], axis, mode="nearest") for axis in (0, 1)]
