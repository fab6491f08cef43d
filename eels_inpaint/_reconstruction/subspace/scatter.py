"""The weighted covariance of the whitened spectra, accumulated in one pass with spikes left out."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh

from ..._utils.threads import all_blas_threads, slices
from ..._utils.types import Array
from .noise import Pilot
from .spectra import Spectra, Totals, require_finite
from .spikes import Peaks, find_peaks, joined, no_peaks, recurring

_SMALL = 1500  # matrices up to this size gain less from threads than it costs to wake them


@dataclass
class Scatter:
    """The covariance, or the weighted spectra themselves where they are the smaller matrix."""

    matrix: Array
    count: int  # of spectra
    varying: Array  # (channels,) False for dead channels
    lowest: float  # of all values

    @property
    def _is_rows(self) -> bool:
        return self.count < len(self.varying)

    def leading(self, count: int) -> tuple[Array, Array]:
        """The largest eigenvalues, and their eigenvectors as rows."""
        if count == 0:
            return np.empty(0), np.empty((0, len(self.varying)))
        size = min(self.matrix.shape)
        with all_blas_threads() if size > _SMALL else nullcontext():
            square = self.matrix @ self.matrix.T if self._is_rows else self.matrix
            # The noise is near 1. Unless the signal dwarfs it, Lanczos in float32 resolves it, and sooner.
            if count < size // 12 and 0.3 < np.trace(square) / size < 30:
                start = np.random.default_rng(0).standard_normal(size, np.float32)
                values, vectors = eigsh(square.astype(np.float32), count, which="LA", v0=start, tol=1e-4)
            else:
                top = (size - count, size - 1) if count < size // 3 else None
                values, vectors = linalg.eigh(
                    square.T, subset_by_index=top, overwrite_a=self._is_rows, check_finite=False
                )
        values, vectors = (
            values[::-1][:count].astype(float).clip(0),
            vectors[:, ::-1][:, :count].astype(float),
        )
        vectors = np.linalg.qr(self.matrix.T @ vectors if self._is_rows else vectors)[0]
        largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(count)]
        return values, (vectors * np.sign(largest)).T

    @property
    def variances(self) -> Array:
        """That of each channel."""
        return np.einsum("ij,ij->j", self.matrix, self.matrix) if self._is_rows else np.diag(self.matrix)

    @property
    def total(self) -> float:
        """The sum of all eigenvalues."""
        return float(np.vdot(self.matrix, self.matrix) if self._is_rows else np.trace(self.matrix))

    def noise_power(self, basis: Array) -> float:
        """The mean variance of a channel once `basis` is taken out."""
        return max(float(self.total - np.trace(self.within(basis))) / self.varying.sum(), 1e-12)

    def without(self, columns: Array, effects: Array) -> "Scatter":
        """What a regression on orthonormal `columns` leaves. `effects` are its sums of the spectra."""
        effects = effects / np.sqrt(self.count - 1)
        return replace(self, matrix=self.matrix - (columns if self._is_rows else effects.T) @ effects)

    def within(self, basis: Array) -> Array:
        """The covariance of the coefficients on the rows of `basis`."""
        product = self.matrix @ basis.T
        return product.T @ product if self._is_rows else basis @ product


def despiked_scatter(
    spectra: Spectra, pilot: Pilot, positions: Array, search: bool
) -> tuple[Scatter, Array, Peaks]:
    """The scatter about the weighted mean, that mean in whitened units, and the spikes left out."""
    n, channels = spectra.shape
    visit = partial(_moments, pilot=pilot, is_rows=n < channels)
    sums, rows = spectra.stream(partial(visit, spikes=None if search else no_peaks()))
    peaks = joined(sums[0])
    candidate = peaks.excess.any(axis=1)
    spikes = peaks.select(candidate & ~recurring(peaks, positions, channels))
    if len(spikes.rows) < candidate.sum():
        # Some candidates are spectral lines after all, and belong in the sums.
        del sums, rows
        sums, rows = spectra.stream(partial(visit, spikes=spikes))
    _, extremes, weight, total, *products = sums
    centre = total / weight
    if n < channels:
        matrix, level = rows
        matrix -= centre
        matrix /= np.sqrt(level * (n - 1))[:, None]
    else:
        inner, cross, outer = products
        half = np.vstack([cross + 0.5 * inner @ pilot.basis, -0.5 * total])
        directions = np.vstack([pilot.basis, centre])
        matrix = np.vstack([directions, half]).T @ np.vstack([half, directions])
        matrix += outer
        matrix /= n - 1
    lowest = np.min(extremes, axis=0)
    varying = np.max(extremes, axis=0) > lowest
    if pilot.count and varying.any():
        # A channel that happened to get no count is not dead.
        varying[varying.argmax() : channels - varying[::-1].argmax()] = True
    return Scatter(matrix, n, varying, float(lowest.min())), centre, spikes


def remainder(white: Array, coefficients: Array, basis: Array) -> Array:
    """What lies outside a basis. It has no dynamic range to lose, so float32 is enough."""
    result = np.empty(white.shape, np.float32)
    for rows in slices(len(white), 64):
        np.subtract(white[rows], coefficients[rows] @ basis, out=result[rows], casting="same_kind")
    return result


def _moments(block: Array, rows: Array, *, pilot: Pilot, spikes: Peaks | None, is_rows: bool) -> Totals:
    """A block's weighted sums without its `spikes`, or without every candidate if those are unknown."""
    lowest, highest = block.min(axis=0), block.max(axis=0)
    if not (np.isfinite(lowest).all() and np.isfinite(highest).all()):
        require_finite(block)
    white = pilot.whiten(block)
    if spikes is not None:
        spikes.subtract_from(white, rows)
    inside = white @ pilot.basis.T
    outside = remainder(white, inside, pilot.basis)
    peaks = no_peaks()
    if spikes is None:
        peaks = find_peaks(white, outside, pilot)
        touched = np.unique(peaks.rows)
        peaks = peaks._replace(rows=rows[peaks.rows])
        peaks.subtract_from(white, rows)
        inside[touched] = white[touched] @ pilot.basis.T
        outside[touched] = remainder(white[touched], inside[touched], pilot.basis)
    level = pilot.weighing_level(white)
    sums = [[peaks], [lowest, highest], np.sum(1 / level), (1 / level) @ white]
    if is_rows:
        return sums, [white, level]
    del white
    root = np.sqrt(1 / level)[:, None]
    inside *= root
    outside *= root.astype(np.float32)
    return [*sums, inside.T @ inside, inside.T.astype(np.float32) @ outside, outside.T @ outside], []
