"""Weak components: those that lie under the noise edge of PCA, but cover a region.

PCA ignores where a spectrum was measured. Let the rows of Z be what the known components leave of the
spectra, whitened, and let K(i, j) be a weight that is large for different spectra near each other, and 0 for
i = j. Noise is independent between spectra, so it adds nothing on average to the *spatial covariance*

    A = Zᵀ K Z.

The leading eigenvectors of A are the spectral directions in which neighbours agree. This is the method of
maximum autocorrelation factors (Switzer and Green, 1984). A permutation test says how large an eigenvalue
noise alone gives: the spectra are shuffled among their positions.

What is left of A after the significant directions is not thrown away. It estimates the covariance of the
components that are still too weak, and is a source of error (`Unresolved`).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage, sparse, spatial

from ..._utils.types import TINY, Array

#: With fewer spectra, there are too few neighbourhoods for a search by place.
LEAST_SPECTRA = 100
#: The search is among so many of the slowest cosines along energy. More would resolve finer lines, and raise
#: the largest eigenvalue of noise.
_COSINE_COUNT = 160
_MOST_COMPONENTS = 6  # it bounds the time

#: The widths of K, in distances to the third neighbour: one for particles, and one for phases.
_KERNEL_WIDTHS = (1.4, 3.2)
_MOST_CELLS = 2500  # on large maps K widens instead, which keeps the cost that of one pass over Z
_WEIGHT_OF_NEXT_CELL = 0.55  # about that of a Gaussian at one σ
_PROBED_POSITIONS = 500  # they give the mean distance to a neighbour to a few per cent

#: The shuffles that give the mean and the standard deviation of the largest eigenvalue of noise.
_SHUFFLES = 12
#: In standard deviations of those. Gaussian noise passed it in 1 of 150 simulated scans. The scan statistic's
#: rate of 1 % would ask for about 3.7, but counts are noisier in some places than in others, which a shuffle
#: hides. With 3.7, 8 of 22 simulated X-ray maps got further components.
_CRITICAL_SCORE = 5.0
# Most samples have nothing to find, so two shuffles come first. The rest are skipped unless an eigenvalue is
# this far above theirs. The standard deviation is seldom under 2 % of the eigenvalue, so little is missed.
_SCREENING_SHUFFLES = 2
_SCREENING_FACTOR = 1.08
#: In whitening, a variance counts as at least this fraction of the mean, or empty directions would blow up.
_LEAST_VARIANCE = 1e-3

#: In standard errors, for one direction that was found without regard to place. Noise passes it 0.6 % of
#: the time.
_COHERENT_SCORE = 2.5
_COHERENCE_NEIGHBOURS = 12

#: In standard errors. It can be low, since a window that passes by chance adds only about one.
_WINDOW_SCORE = 2.0
_MOST_WINDOWS = 12


class Unresolved(NamedTuple):
    """The covariance of what neighbours share beyond all components, in whitened units.

    It shows in a given window of energy long before a search in all directions can find it.
    """

    #: (cosines, cosines) among the slowest terms of the spectra's cosine transform. It is a noisy estimate,
    #: and so need not be positive.
    covariance: Array
    standard_error: float  # of the variance that it gives to a sum with weights of unit length

    def covariance_of_sums(self, weights: Array) -> Array:
        """The covariance of sums with (sums, channels) weights, less one standard error."""
        on_cosines = fft.dct(weights, norm="ortho")[:, : len(self.covariance)]
        return on_cosines @ self.covariance @ on_cosines.T - self.standard_error * on_cosines @ on_cosines.T

    def variance(self, channels: int) -> Array:
        """The variance that it gives to each of so many channels."""
        return np.sum(self.spectra(channels) ** 2, axis=0)

    def spectra(self, channels: int) -> Array:
        """Spectra that, each times a standard normal number, give any window about its variance.

        The eigenvectors of the whole covariance are mostly noise. So the spectra are sought within the span
        of those Gaussian windows whose variance stands out, which are chosen greedily.
        """
        size = len(self.covariance)
        windows = fft.dct(_gaussian_windows(channels, size), norm="ortho")[:, :size]
        windows /= np.linalg.norm(windows, axis=1, keepdims=True)
        chosen = np.empty((0, size))
        for _ in range(min(_MOST_WINDOWS, size)):
            squared_lengths = np.sum(windows**2, axis=1)
            excess = np.sum(windows @ self.covariance * windows, axis=1)
            excess -= _WINDOW_SCORE * self.standard_error * squared_lengths
            best = int(excess.argmax())
            if not excess[best] > 1e-6 * self.standard_error:
                break
            chosen = np.vstack([chosen, windows[best] / np.sqrt(squared_lengths[best])])
            windows -= np.outer(windows @ chosen[-1], chosen[-1])
        variances, axes = np.linalg.eigh(chosen @ self.covariance @ chosen.T)
        kept = variances > self.standard_error
        on_cosines = (axes[:, kept] * np.sqrt(variances[kept] - self.standard_error)).T @ chosen
        return fft.idct(on_cosines, n=channels, norm="ortho")


def _gaussian_windows(channels: int, cosines: int) -> Array:
    """Gaussians at every place, and of every width in octaves that so many cosines resolve."""
    windows = []
    for count in cosines // 2 ** np.arange(cosines.bit_length()):
        offsets = np.linspace(0, count, channels) - np.arange(count + 1)[:, None]
        windows.append(np.exp(-0.5 * offsets**2))
    return np.vstack(windows)


def slow_directions(known: Array, live: Array) -> Array:
    """Orthonormal rows that span the slowest cosines over the `live` channels, outside the `known` rows."""
    live_count = int(live.sum())
    count = max(min(_COSINE_COUNT, live_count - len(known)), 0)
    angles = (np.arange(live_count) + 0.5) * (np.pi / live_count)
    cosines = np.zeros((count, len(live)))
    cosines[:, live] = np.cos(np.outer(np.arange(count), angles))
    return np.linalg.qr(np.vstack([known, cosines]).T)[0].T[len(known) :]


def are_coherent(values: Array, positions: Array) -> Array:
    """Whether each column of (spectra, n) values agrees with its neighbours beyond chance (Moran's I)."""
    centred = values - values.mean(axis=0)
    neighbours = spatial.cKDTree(positions).query(positions, 1 + _COHERENCE_NEIGHBOURS)[1][:, 1:]
    products = centred * sum(centred[rows] for rows in neighbours.T)
    standard_error = np.sqrt(2 * np.sum(products**2, axis=0))  # most pairs are counted twice
    return products.sum(axis=0) > _COHERENT_SCORE * standard_error


def coherent_directions(
    values: Array, slow: Array, level: Array, positions: Array, room: int
) -> tuple[Array, Array, Unresolved | None]:
    """Find at most `room` weak components.

    `values`, of shape (spectra, directions), holds the coefficients on the rows of `slow`, which has the
    shape (directions, channels). `level` is each spectrum's factor on the noise variance.

    Returns the components as orthonormal rows over those directions, the variance that neighbours share
    along each, and the covariance of what is left.
    """
    count, size = values.shape
    if size < 2:
        return np.empty((0, size)), np.empty(0), None
    weights = (1 / level).astype(np.float32)
    centred = (values - weights @ values / weights.sum()) * weights[:, None]
    # Without whitening, noise that is correlated along energy would favour some directions.
    variances, axes = np.linalg.eigh((centred.T @ centred).astype(float) / count)
    whitening = axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE * variances.mean()))
    test = _PermutationTest(centred @ whitening.astype(np.float32), positions)

    directions = np.empty((0, size))
    shared_variances = []
    projector = np.eye(size)  # onto the whitened directions that are not yet taken
    while len(directions) < min(room, _MOST_COMPONENTS, size - 1):
        found = test.find_significant_direction(projector)
        if found is None:
            break
        variance, eigenvector = found
        projector = projector - np.outer(eigenvector, eigenvector)
        direction = np.linalg.solve(whitening.T, eigenvector)
        direction -= directions.T @ (directions @ direction)
        directions = np.vstack([directions, direction / np.linalg.norm(direction)])
        shared_variances.append(variance * (direction @ direction) / weights.mean() ** 2)

    slow_on_cosines = fft.dct(slow, norm="ortho")[:, :_COSINE_COUNT]
    to_cosines = slow_on_cosines.T @ np.linalg.solve(whitening.T, projector) / weights.mean()
    covariance, standard_error = test.estimate_covariance()
    unresolved = Unresolved(
        (to_cosines @ covariance @ to_cosines.T).astype(np.float32),
        float(standard_error * variances.mean() / weights.mean() ** 2),
    )
    return directions, np.array(shared_variances), unresolved


class _PermutationTest:
    """The spatial covariances of whitened (spectra, directions) values under each K, and those of noise."""

    def __init__(self, white: Array, positions: Array) -> None:
        self._white = white
        self._kernels = [_Kernel(positions, width) for width in _choose_kernel_widths(positions)]
        self._covariances = [kernel.covariance(white, np.arange(len(white))) for kernel in self._kernels]
        self._rng = np.random.default_rng(0)
        self._shuffled: list[list[float]] = []

    def find_significant_direction(self, projector: Array) -> tuple[float, Array] | None:
        """The most significant eigenvalue and eigenvector within the range of `projector`, if any is."""
        leading = [_leading_eigenpair(projector @ each @ projector) for each in self._covariances]
        eigenvalues = np.array([eigenvalue for eigenvalue, _ in leading])
        if np.all(eigenvalues < _SCREENING_FACTOR * self._eigenvalues_of_noise().mean(axis=0)):
            return None
        of_noise = self._eigenvalues_of_noise(_SHUFFLES)
        scores = (eigenvalues - of_noise.mean(axis=0)) / (of_noise.std(axis=0, ddof=1) + TINY)
        if scores.max() < _CRITICAL_SCORE:
            return None
        return leading[int(scores.argmax())]

    def estimate_covariance(self) -> tuple[Array, float]:
        """The spatial covariance under the narrowest K, and the standard error of one of its variances."""
        # By Wigner's semicircle law, the largest eigenvalue of noise is √(2 × size) times that error.
        largest = self._eigenvalues_of_noise()[:, 0].mean()
        return self._covariances[0], float(largest / np.sqrt(2 * self._white.shape[1]))

    def _eigenvalues_of_noise(self, least_shuffles: int = _SCREENING_SHUFFLES) -> Array:
        """The largest eigenvalues of all shuffles so far, of shape (shuffles, kernels)."""
        while len(self._shuffled) < least_shuffles:
            order = self._rng.permutation(len(self._white))
            covariances = [kernel.covariance(self._white, order) for kernel in self._kernels]
            self._shuffled.append([_leading_eigenpair(each)[0] for each in covariances])
        return np.array(self._shuffled)


def _choose_kernel_widths(positions: Array) -> Array:
    probed = positions[:: int(np.ceil(len(positions) / _PROBED_POSITIONS))]
    to_third_neighbour = float(spatial.cKDTree(positions).query(probed, [4])[0].mean())  # itself is first
    field_area = np.prod(np.ptp(positions, axis=0) + 1)
    least_width = float(np.sqrt(field_area / _MOST_CELLS))
    return np.array(_KERNEL_WIDTHS) * max(to_third_neighbour, least_width / _KERNEL_WIDTHS[0])


class _Kernel:
    """K on a grid of square cells: 1 within a cell, and less between adjacent ones."""

    def __init__(self, positions: Array, width: float) -> None:
        cells = ((positions - positions.min(axis=0)) / width).astype(int)
        self._grid = tuple(cells.max(axis=0) + 1)
        self._cell_count = int(np.prod(self._grid))
        self._cell_of = np.ravel_multi_index(tuple(cells.T), self._grid)
        counts = np.bincount(self._cell_of, minlength=self._cell_count).astype(np.float32)[:, None]
        self._total_weight = float(np.sum(counts * self._spread(counts)) - len(positions))

    def covariance(self, white: Array, order: Array) -> Array:
        """ZᵀKZ / ΣK, where spectrum `order[i]` is put at position i."""
        count, size = white.shape
        summing = sparse.csr_array(
            (np.ones(count, np.float32), (self._cell_of, order)), shape=(self._cell_count, count)
        )
        sums = summing @ white
        # The sums pair each spectrum with itself too. That part is ZᵀZ, which whitening has made n I.
        return (sums.T @ self._spread(sums) - count * np.eye(size)) / self._total_weight

    def _spread(self, sums: Array) -> Array:
        taps = [_WEIGHT_OF_NEXT_CELL, 1.0, _WEIGHT_OF_NEXT_CELL]
        spread = sums.reshape(*self._grid, -1)
        for axis in range(len(self._grid)):
            spread = ndimage.convolve1d(spread, taps, axis=axis, mode="constant")
        return spread.reshape(sums.shape)


def _leading_eigenpair(matrix: Array) -> tuple[float, Array]:
    last = len(matrix) - 1
    eigenvalues, eigenvectors = linalg.eigh(matrix, subset_by_index=(last, last))
    return float(eigenvalues[0]), eigenvectors[:, 0]
