"""The mean of the visits around each visit, under a Gaussian, at a cost that grows only with their number."""

import numpy as np
from scipy import ndimage, sparse

from ..._utils.types import Array
from .scan_path import ScanPath, nearest_pixels

_WIDTHS = (0.3, 0.45, 0.7, 1.0, 1.5, 2.2, 3.3, 5.0)  # pixels


class LocalMean:
    def __init__(self, scan_path: ScanPath, positions: Array, width: float) -> None:
        self.width = width
        self._shape, self._cells = scan_path.shape, nearest_pixels(positions, scan_path.shape)
        self._widths = (*(width / np.array(scan_path.spacing) * (np.array(scan_path.shape) > 1)), 0)
        rows, size = np.arange(len(positions)), int(np.prod(scan_path.shape))
        self._summing = sparse.csr_array((np.ones(len(rows)), (self._cells, rows)), shape=(size, len(rows)))
        self._own = float(self._blurred(np.ones((1, 1, 1)))[0, 0, 0])
        self._total = self._sums(np.ones((len(rows), 1)))
        #: (visits, 1) whether it has any neighbour.
        self.has_others = self._total - self._own > 1e-9 * self._own
        self._others = np.where(self.has_others, self._total - self._own, np.inf)

    @classmethod
    def best_for(cls, scan_path: ScanPath, positions: Array, values: Array) -> "LocalMean":
        """Of the width that best predicts each row of `values` from the others."""
        centred, errors = values - values.mean(axis=0), dict[float, float]()
        for width in _WIDTHS:
            errors[width] = cls(scan_path, positions, width)._error(centred)
            if errors[width] > 1.02 * min(errors.values()):
                break
        return cls(scan_path, positions, min(errors, key=errors.__getitem__))

    def _error(self, centred: Array) -> float:
        columns = centred.T[..., None]
        return sum(
            np.sum(np.where(self.has_others, self.contrast(column), column) ** 2) for column in columns
        )

    def __call__(self, values: Array) -> Array:
        return self._sums(values) / self._total

    def image(self, values: Array) -> Array:
        """(ny, nx, columns) at every pixel."""
        sums = self._summing @ np.column_stack([np.ones(len(values)), values])
        blurred = self._blurred(sums.reshape(*self._shape, -1)) + 1e-9 * sums.mean(axis=0)
        return blurred[..., 1:] / blurred[..., :1]

    def contrast(self, values: Array) -> Array:
        """Each row less the mean of the others."""
        return self.has_others * values - (self._sums(values) - self._own * values) / self._others

    def transposed_contrast(self, values: Array) -> Array:
        shared = values / self._others
        return self.has_others * values - (self._sums(shared) - self._own * shared)

    def _sums(self, values: Array) -> Array:
        images = (self._summing @ values).reshape(*self._shape, -1)
        return self._blurred(images).reshape(-1, values.shape[1])[self._cells]

    def _blurred(self, images: Array) -> Array:
        return ndimage.gaussian_filter(images, self._widths, mode="constant")
