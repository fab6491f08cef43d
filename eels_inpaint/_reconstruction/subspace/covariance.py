"""The weighted sample covariance of the whitened spectra, summed in one pass with the spikes left out.

For n whitened spectra wᵢ with the noise levels vᵢ,

    C = 1 / (n − 1) Σᵢ (wᵢ − w̄)(wᵢ − w̄)ᵀ / vᵢ,        w̄ = (Σᵢ wᵢ / vᵢ) / (Σᵢ 1 / vᵢ).

The sum of outer products is the costliest step of a fit. Single precision halves its time, but would lose the
noise beside a strong signal. So each spectrum is split as w = a B + r, where B has the few approximate
components that were found while the noise was measured. The remainder r is of the size of the noise, and only
its products are taken in single precision.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh

from ..._utils.threads import all_blas_threads, slices
from ..._utils.types import Array
from .noise import NoiseModel
from .spectra import Spectra, Totals, require_finite
from .spikes import Peaks, find_peaks, find_recurring, join_peaks, no_peaks

# A matrix up to this size gains less from several threads than it costs to wake them.
_SMALL_MATRIX = 1500
# Lanczos iteration is the quickest for less than this fraction of the eigenvalues, and LAPACK's search for a
# subset up to the second fraction. Both resolve the eigenvalues far better than their noise does.
_LANCZOS_BELOW = 1 / 12
_SUBSET_BELOW = 1 / 3
# Noise has eigenvalues near 1. Single precision resolves them if the mean eigenvalue is in this range.
_SINGLE_PRECISION_RANGE = (0.3, 30)
# So many spectra stay in the processor's cache.
_ROWS_AT_ONCE = 64


@dataclass
class Covariance:
    """The covariance C, held in the smaller of two forms.

    `matrix` is C itself, (channels, channels). With fewer spectra than channels it is instead the centred and
    weighted spectra X, (spectra, channels), for which C = XᵀX.
    """

    matrix: Array
    n_spectra: int
    live: Array  # (channels,) False for a channel that never varies
    lowest_value: float  # of all the data

    @property
    def _holds_spectra(self) -> bool:
        return self.n_spectra < len(self.live)

    @property
    def variances(self) -> Array:
        """The variance of each channel, which is the diagonal of C."""
        return (
            np.einsum("ij,ij->j", self.matrix, self.matrix) if self._holds_spectra else np.diag(self.matrix)
        )

    @property
    def trace(self) -> float:
        """The sum of all eigenvalues."""
        return float(np.vdot(self.matrix, self.matrix) if self._holds_spectra else np.trace(self.matrix))

    def find_leading(self, count: int) -> tuple[Array, Array]:
        """The `count` largest eigenvalues in decreasing order, and their eigenvectors as rows."""
        if count == 0:
            return np.empty(0), np.empty((0, len(self.live)))
        with all_blas_threads() if min(self.matrix.shape) > _SMALL_MATRIX else nullcontext():
            # XXᵀ has the same eigenvalues as XᵀX, and Xᵀ turns its eigenvectors into those of XᵀX.
            square = self.matrix @ self.matrix.T if self._holds_spectra else self.matrix
            values, vectors = _solve_eigenproblem(square, count, may_overwrite=self._holds_spectra)
        values = values[::-1][:count].astype(float).clip(0)
        vectors = vectors[:, ::-1][:, :count].astype(float)
        vectors = np.linalg.qr(self.matrix.T @ vectors if self._holds_spectra else vectors)[0]
        # An eigenvector's sign is arbitrary. Making its largest entry positive fixes it on every machine.
        largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(count)]
        return values, (vectors * np.sign(largest)).T

    def project(self, basis: Array) -> Array:
        """B C Bᵀ, the covariance of the coefficients on the rows of `basis`."""
        product = self.matrix @ basis.T
        return product.T @ product if self._holds_spectra else basis @ product

    def residual_variance(self, basis: Array) -> float:
        """The mean variance of a live channel, once the rows of `basis` are projected out."""
        return max(float(self.trace - np.trace(self.project(basis))) / self.live.sum(), 1e-12)

    def regress_out(self, regressors: Array, effects: Array) -> "Covariance":
        """The covariance of the residuals of a regression on orthonormal (spectra, k) `regressors`.

        `effects` (k, channels) are the products of the regressors with the weighted spectra.
        """
        effects = effects / np.sqrt(self.n_spectra - 1)
        explained = regressors @ effects if self._holds_spectra else effects.T @ effects
        return replace(self, matrix=self.matrix - explained)


def _solve_eigenproblem(square: Array, count: int, may_overwrite: bool) -> tuple[Array, Array]:
    """At least the `count` largest eigenvalues of a symmetric matrix, in increasing order, with vectors."""
    size = len(square)
    lowest, highest = _SINGLE_PRECISION_RANGE
    if count < int(_LANCZOS_BELOW * size) and lowest < np.trace(square) / size < highest:
        start = np.random.default_rng(0).standard_normal(size, np.float32)
        return eigsh(square.astype(np.float32), count, which="LA", v0=start, tol=1e-4)
    subset = (size - count, size - 1) if count < int(_SUBSET_BELOW * size) else None
    # The transpose is the same matrix in Fortran's order, which LAPACK takes without a copy.
    return linalg.eigh(square.T, subset_by_index=subset, overwrite_a=may_overwrite, check_finite=False)


def sum_covariance(
    spectra: Spectra, noise: NoiseModel, positions: Array, remove_spikes: bool
) -> tuple[Covariance, Array, Peaks]:
    """Return the covariance, the weighted mean w̄ in whitened units, and the spikes that were left out."""
    n_spectra, n_channels = spectra.shape
    keep_spectra = n_spectra < n_channels
    visit = partial(_sum_block, noise=noise, keep_spectra=keep_spectra)
    sums, arrays = spectra.stream(partial(visit, spikes=None if remove_spikes else no_peaks()))

    peaks = join_peaks(sums[0])
    is_candidate = peaks.excess.any(axis=1)
    spikes = peaks.select(is_candidate & ~find_recurring(peaks, positions, n_channels))
    if len(spikes.rows) < is_candidate.sum():
        # Some candidates are spectral lines after all, and belong in the sums.
        del sums, arrays
        sums, arrays = spectra.stream(partial(visit, spikes=spikes))

    _, extremes, total_weight, weighted_sum, *products = sums
    centre = weighted_sum / total_weight
    if keep_spectra:
        matrix, level = arrays
        matrix -= centre
        matrix /= np.sqrt(level * (n_spectra - 1))[:, None]
    else:
        # (n − 1) C = Bᵀ(aᵀa)B + Bᵀ(aᵀr) + (aᵀr)ᵀB + rᵀr − w̄ (Σ w / v)ᵀ. All terms but rᵀr have the form
        # DᵀH + HᵀD, which is one matrix product.
        a_a, a_r, r_r = products
        directions = np.vstack([noise.basis, centre])
        halves = np.vstack([a_r + 0.5 * a_a @ noise.basis, -0.5 * weighted_sum])
        matrix = np.vstack([directions, halves]).T @ np.vstack([halves, directions])
        matrix += r_r
        matrix /= n_spectra - 1

    lowest = np.min(extremes, axis=0)
    live = np.max(extremes, axis=0) > lowest
    if noise.count and live.any():
        # Among single counts, a channel that happened to get none is not dead.
        first, last = np.flatnonzero(live)[[0, -1]]
        live[first:last] = True
    return Covariance(matrix, n_spectra, live, float(lowest.min())), centre, spikes


def subtract_components(white: Array, coefficients: Array, basis: Array) -> Array:
    """The remainder `white − coefficients @ basis`. It has no large values, so it is in single precision."""
    remainder = np.empty(white.shape, np.float32)
    for rows in slices(len(white), _ROWS_AT_ONCE):
        np.subtract(white[rows], coefficients[rows] @ basis, out=remainder[rows], casting="same_kind")
    return remainder


def _sum_block(
    block: Array, rows: Array, *, noise: NoiseModel, spikes: Peaks | None, keep_spectra: bool
) -> Totals:
    """Sum one block without its `spikes`. If those are None, find the peaks and leave out every candidate.

    The sums are the peaks, each channel's extremes, Σ 1 / v and Σ w / v. With `keep_spectra` the whitened
    spectra and their levels are returned too. Otherwise the sums go on with the weighted aᵀa, aᵀr and rᵀr.
    """
    lowest = block.min(axis=0)
    highest = block.max(axis=0)
    if not (np.isfinite(lowest).all() and np.isfinite(highest).all()):
        require_finite(block)
    white = noise.whiten(block)
    if spikes is not None:
        spikes.subtract_from(white, rows)
    coefficients = white @ noise.basis.T
    remainder = subtract_components(white, coefficients, noise.basis)

    peaks = no_peaks()
    if spikes is None:
        peaks = find_peaks(white, remainder, noise)
        changed = np.unique(peaks.rows)
        peaks = peaks._replace(rows=rows[peaks.rows])
        peaks.subtract_from(white, rows)
        coefficients[changed] = white[changed] @ noise.basis.T
        remainder[changed] = subtract_components(white[changed], coefficients[changed], noise.basis)

    level = noise.level_for_weights(white)
    sums = [[peaks], [lowest, highest], np.sum(1 / level), (1 / level) @ white]
    if keep_spectra:
        return sums, [white, level]
    del white
    root_weights = np.sqrt(1 / level)[:, None]
    coefficients *= root_weights
    remainder *= root_weights.astype(np.float32)
    a_r = coefficients.T.astype(np.float32) @ remainder
    return [*sums, coefficients.T @ coefficients, a_r, remainder.T @ remainder], []
