"""Components that are under the noise edge, but cover a region.

PCA ignores where a spectrum was measured. With Z what the known components leave, among slow spectra, and
K a weight between different spectra that are near each other, the leading eigenvectors of ZᵀKZ are the
directions in which neighbours agree. Shuffled positions show how far noise alone gets.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage, sparse, spatial

from ..._utils.types import TINY, Array

LEAST_SPECTRA = 100
_MOST_DIRECTIONS = 160  # more would resolve finer lines, and raise the noise of the search
_WIDTHS = (1.4, 3.2)  # of K, in distances to the third neighbour: for particles, and for phases
_MOST_CELLS = 2500  # on large maps K widens instead, which keeps the cost that of one pass over Z
_NEXT_CELL = 0.55  # K between adjacent cells
_MOST_COMPONENTS = 6
_COHERENT = 2.5  # standard errors, for a direction that was found without regard to place
_SCREENING_SHUFFLES, _SHUFFLES = 2, 12
# The largest eigenvalue of noise is skewed, and its spread known from few shuffles.
_DEVIATIONS = 5.0
_SCREENING_MARGIN = 1.08  # the spread is seldom under a fiftieth of the eigenvalue
_WINDOW_STANDS_OUT = 2.0  # standard errors; a window taken by chance adds only about one to the variance
_MOST_WINDOWS = 12


class Unresolved(NamedTuple):
    """What neighbours share beyond all components. In a given window it shows sooner than in a search."""

    covariance: Array  # among the slowest cosines of the whitened spectra; an estimate, so not positive
    standard_error: float  # of the variance that it gives a sum of unit noise

    def variance(self, channels: int) -> Array:
        """That of each whitened channel. A broad change shows far sooner in a window than in one channel."""
        return np.sum(self.spectra(channels) ** 2, axis=0)

    def covariance_of_sums(self, weights: Array) -> Array:
        """The covariance between sums of the whitened channels, less its error. It need not be positive."""
        slow = fft.dct(weights, norm="ortho")[:, : len(self.covariance)]
        return slow @ self.covariance @ slow.T - self.standard_error * slow @ slow.T

    def spectra(self, channels: int) -> Array:
        """Whitened spectra that, each times a value of unit variance, give any window about its variance.

        The covariance's own eigenvectors are mostly noise. So they are sought among windows that stand out.
        """
        size = len(self.covariance)
        windows = fft.dct(_bumps(channels, size), norm="ortho")[:, :size]
        windows /= np.linalg.norm(windows, axis=1, keepdims=True)
        chosen = np.empty((0, size))
        for _ in range(min(_MOST_WINDOWS, size)):
            lengths = np.sum(windows**2, axis=1)
            excess = np.sum(windows @ self.covariance * windows, axis=1)
            excess -= _WINDOW_STANDS_OUT * self.standard_error * lengths
            if not excess[best := int(excess.argmax())] > 1e-6 * self.standard_error:
                break
            chosen = np.vstack([chosen, windows[best] / np.sqrt(lengths[best])])
            windows -= np.outer(windows @ chosen[-1], chosen[-1])
        variances, axes = np.linalg.eigh(chosen @ self.covariance @ chosen.T)
        kept = variances > self.standard_error
        slow = (axes[:, kept] * np.sqrt(variances[kept] - self.standard_error)).T @ chosen
        return fft.idct(slow, n=channels, norm="ortho")


def _bumps(channels: int, cosines: int) -> Array:
    """Gaussians of every width and place that so many cosines resolve."""
    counts = cosines // 2 ** np.arange(cosines.bit_length())
    return np.vstack(
        [
            np.exp(-0.5 * (np.linspace(0, count, channels) - np.arange(count + 1)[:, None]) ** 2)
            for count in counts
        ]
    )


def slow_directions(known: Array, live: Array) -> Array:
    """Orthonormal rows that span the slowest cosines, outside the `known` rows."""
    count = max(min(_MOST_DIRECTIONS, int(live.sum()) - len(known)), 0)
    angles = (np.arange(live.sum()) + 0.5) * (np.pi / live.sum())
    cosines = np.zeros((count, len(live)))
    cosines[:, live] = np.cos(np.outer(np.arange(count), angles))
    return np.linalg.qr(np.vstack([known, cosines]).T)[0].T[len(known) :]


def are_coherent(values: Array, positions: Array) -> Array:
    """Whether each column agrees with its neighbours' mean beyond chance."""
    centred = values - values.mean(axis=0)
    nearby = sum(centred[rows] for rows in spatial.cKDTree(positions).query(positions, np.arange(2, 14))[1].T)
    products = centred * nearby
    return products.sum(axis=0) > _COHERENT * np.sqrt(2 * np.sum(products**2, axis=0))


def coherent_directions(
    values: Array, slow: Array, level: Array, positions: Array, room: int
) -> tuple[Array, Array, Unresolved | None]:
    """Orthonormal rows among the columns of `values`, and the variance that neighbours share along each.

    The columns are the coefficients on the rows of `slow`.
    """
    count, size = values.shape
    directions, strengths = np.empty((0, size)), []
    if size < 2:
        return directions, np.empty(0), None
    weight = (1 / level).astype(np.float32)
    centred = (values - weight @ values / weight.sum()) * weight[:, None]
    # Whitened, so that noise which is correlated along energy favours no direction.
    variances, axes = np.linalg.eigh((centred.T @ centred).astype(float) / count)
    whitening = axes / np.sqrt(np.maximum(variances, 1e-3 * variances.mean()))
    white = centred @ whitening.astype(np.float32)
    distance = float(spatial.cKDTree(positions).query(positions[:: -(-count // 500)], [4])[0].mean())
    extent = np.ptp(positions, axis=0) + 1
    least = float(np.sqrt(extent.prod() / _MOST_CELLS))
    kernels = [_Kernel(positions, width) for width in np.array(_WIDTHS) * max(distance, least / _WIDTHS[0])]
    rng, nulls = np.random.default_rng(0), [[] for _ in kernels]  # type: ignore[var-annotated]

    def shuffle(until: int) -> None:
        while len(nulls[0]) < until:
            order = rng.permutation(count)
            for kernel, null in zip(kernels, nulls, strict=True):
                null.append(_leading(kernel.agreement(white, order))[0])

    shuffle(_SCREENING_SHUFFLES)
    agreements, free = [kernel.agreement(white, np.arange(count)) for kernel in kernels], np.eye(size)
    while len(directions) < min(room, _MOST_COMPONENTS, size - 1):
        leaders = [_leading(free @ agreement @ free) for agreement in agreements]
        if all(
            value < _SCREENING_MARGIN * np.mean(null) for (value, _), null in zip(leaders, nulls, strict=True)
        ):
            break
        shuffle(_SHUFFLES)
        scores = [
            (value - np.mean(null)) / (np.std(null, ddof=1) + TINY)
            for (value, _), null in zip(leaders, nulls, strict=True)
        ]
        if max(scores) < _DEVIATIONS:
            break
        (value, vector), kernel = leaders[best := int(np.argmax(scores))], kernels[best]
        free = free - np.outer(vector, vector)
        spectrum = np.linalg.solve(whitening.T, vector)
        rest = spectrum - directions.T @ (directions @ spectrum)
        directions = np.vstack([directions, rest / np.linalg.norm(rest)])
        strengths.append(value / kernel.total * (rest @ rest) / weight.mean() ** 2)
    onto = (
        fft.dct(slow, norm="ortho")[:, :_MOST_DIRECTIONS].T
        @ np.linalg.solve(whitening.T, free)
        / weight.mean()
    )
    # The largest eigenvalue of noise is about the root of twice the dimension times one direction's error.
    error = np.mean(nulls[0]) / kernels[0].total / np.sqrt(2 * size) * variances.mean() / weight.mean() ** 2
    covariance = (onto @ agreements[0] @ onto.T / kernels[0].total).astype(np.float32)
    return directions, np.array(strengths), Unresolved(covariance, float(error))


class _Kernel:
    """A Gaussian K, applied to the sums of the spectra in cells of its own width."""

    def __init__(self, positions: Array, width: float) -> None:
        cells = ((positions - positions.min(axis=0)) / width).astype(int)
        self._shape = tuple(cells.max(axis=0) + 1)
        self._cell_of = np.ravel_multi_index(tuple(cells.T), self._shape)
        counts = np.bincount(self._cell_of, minlength=int(np.prod(self._shape))).astype(np.float32)[:, None]
        self.total = float(np.sum(counts * self._spread(counts)) - len(positions))

    def agreement(self, white: Array, order: Array) -> Array:
        """ZᵀKZ with the rows in this `order`. ZᵀZ, the part of each spectrum with itself, is n times I."""
        count = len(order)
        summing = sparse.csr_array(
            (np.ones(count, np.float32), (self._cell_of, order)), shape=(int(np.prod(self._shape)), count)
        )
        sums = summing @ white
        return sums.T @ self._spread(sums) - count * np.eye(white.shape[1])

    def _spread(self, sums: Array) -> Array:
        result = sums.reshape(*self._shape, -1)
        for axis in range(len(self._shape)):
            result = ndimage.convolve1d(result, [_NEXT_CELL, 1.0, _NEXT_CELL], axis=axis, mode="constant")
        return result.reshape(sums.shape)


def _leading(matrix: Array) -> tuple[float, Array]:
    values, vectors = linalg.eigh(matrix, subset_by_index=(len(matrix) - 1,) * 2)
    return float(values[0]), vectors[:, 0]
