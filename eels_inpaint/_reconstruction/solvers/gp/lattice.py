"""A stationary covariance whose power spectrum is learned, which finds the peaks of a lattice."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...._utils.types import Array
from ..base import Problem
from ..grid import rough_fill, sampling_matrix
from .neighbourhoods import Neighbourhoods
from .predictor import Prediction
from .sites import lattice_period

if TYPE_CHECKING:
    from .search import Search

_CHEAP = 2500  # pixels
_PEAK_MARGIN = 3.0  # on the log of the frequencies tried: white misses pass once in twenty
_WORTHWHILE_PEAK = 0.01  # of the misses' variance; a smaller peak must be beyond all doubt
_FLOOR_WIDTH = 21  # frequency bins
_ROUNDS = 8
_CG_STEPS = 15
_SHARPEN = 0.7  # 1 would collapse the spectrum onto a few peaks, 0.5 would never sharpen it
_NUGGET = 0.02  # of a map's variance: detail that no spectrum predicts
_FIRST_BANDWIDTH = 0.2  # in cycles a pixel
_PEAK_WIDTH = 0.7  # in frequency bins: a lattice's peaks seldom fall on one


class LearnedSpectrum(NamedTuple):
    """A `Predictor`."""

    kind: str = "learned spectrum"

    @property
    def leaves_out(self) -> bool:
        return False

    def predict(
        self, neighbourhoods: Neighbourhoods, sites: Array, groups: Array | None = None
    ) -> Prediction:
        maps = lattice_maps(neighbourhoods)
        return Prediction(neighbourhoods.read(maps.reshape(len(maps), -1).T, sites))

    def describe(self, reach: float) -> dict[str, Any]:
        return {"kind": self.kind}


def propose(search: "Search") -> list[LearnedSpectrum]:
    """It is costly, so on a large map it is tried only if something repeats."""
    problem = search.problem
    if problem.mask.size <= _CHEAP:
        return [LearnedSpectrum()]
    # A coarse lattice shows in any estimate, and a fine one in what the kernels miss.
    rough = rough_fill(problem.mask, problem.values[:, [np.argmax(problem.signal)]], problem.spacing)[0]
    return [LearnedSpectrum()] * (
        lattice_period(rough, problem.spacing) is not None or _misses_repeat(search)
    )


def _misses_repeat(search: "Search") -> bool:
    fold = search.folds[0]
    problem = fold.problem
    misses = problem.values - search.pilots["first"].predict(fold, fold.own).values
    misses -= misses.mean(axis=0)
    image, peak = np.zeros(problem.mask.shape, np.float32), 0.0
    for miss in misses.T:
        image[problem.mask] = miss / (np.linalg.norm(miss) or 1.0)
        power = np.abs(fft.rfft2(image)) ** 2
        # Misses are never quite white, so a peak is measured against the frequencies about it.
        floor = np.maximum(ndimage.uniform_filter(power, _FLOOR_WIDTH, mode=("wrap", "mirror")), 1)
        peak = max(peak, float(np.max(power / floor)))
    chance = np.log(image.size / 2 * misses.shape[1])
    margin = max(_PEAK_MARGIN, min(_WORTHWHILE_PEAK * len(misses) / 2, chance))
    return bool(peak > chance + margin)


def lattice_maps(neighbourhoods: Neighbourhoods) -> Array:
    if "lattice" not in neighbourhoods.kept:
        neighbourhoods.kept["lattice"] = fill(neighbourhoods.problem)
    return neighbourhoods.kept["lattice"]


def fill(problem: Problem) -> Array:
    """All maps, under one shared spectrum.

    Alternates between the posterior mean, by conjugate gradients, and a spectrum taken from it.
    """
    shape = problem.mask.shape
    padded = tuple(fft.next_fast_len(n + min(n // 4, 32), real=True) if n > 1 else 1 for n in shape)
    y, x = np.nonzero(problem.mask)
    values = problem.values.T
    centre, spread = values.mean(axis=1, keepdims=True), np.maximum(values.std(axis=1, keepdims=True), 1e-100)
    targets = ((values - centre) / spread).astype(np.float32)
    nugget = (problem.noise[:, None] / spread**2 * problem.level + _NUGGET).astype(np.float32)
    clarity = 1 / (1 + 10 * nugget.mean(axis=1))
    grid = np.zeros((len(values), *padded), np.float32)
    reading = None
    if problem.offsets is not None:
        reading = sampling_matrix(problem.positions, padded, wrap=True).astype(np.float32)

    def filtered(weights: Array, spectrum: Array) -> Array:
        if reading is None:
            grid[:, y, x] = weights
        else:
            grid[:] = (weights @ reading).reshape(grid.shape)
        return fft.rfft2(grid) * spectrum

    def apply(weights: Array, spectrum: Array) -> Array:
        maps = fft.irfft2(filtered(weights, spectrum), padded, overwrite_x=True)
        return maps[:, y, x] if reading is None else (reading @ maps.reshape(len(maps), -1).T).T

    def dot(a: Array, b: Array) -> Array:
        return np.sum(a * b, axis=1, keepdims=True) + np.float32(1e-30)

    # A regular mask repeats the spectrum exactly. Starting low lets the lowest copy win.
    spectrum = 1 / (
        1 + (fft.fftfreq(padded[0])[:, None] ** 2 + fft.rfftfreq(padded[1]) ** 2) / _FIRST_BANDWIDTH**2
    )
    spectrum = spectrum.astype(np.float32)
    weights = targets.copy()
    for _ in range(_ROUNDS):
        power = np.sum(clarity[:, None, None] * np.abs(filtered(weights, spectrum)) ** 2, axis=0)
        power = ndimage.gaussian_filter(power, _PEAK_WIDTH, mode=("wrap", "mirror")) ** _SHARPEN
        spectrum = power / (power.mean() or 1.0)
        guess = 1 / (spectrum + nugget.mean(axis=1)[:, None, None])

        product = apply(weights, spectrum) + nugget * weights
        rescale = dot(weights, targets) / dot(weights, product)
        weights, residual = weights * rescale, targets - product * rescale
        direction = search = apply(residual, guess)
        for _ in range(_CG_STEPS):
            product = apply(direction, spectrum) + nugget * direction
            before = dot(residual, search)
            step = before / dot(direction, product)
            weights, residual = weights + step * direction, residual - step * product
            search = apply(residual, guess)
            direction = search + dot(residual, search) / before * direction
    maps = fft.irfft2(filtered(weights, spectrum), padded)[:, : shape[0], : shape[1]]
    return maps * spread[..., None] + centre[..., None]
