"""A stationary Gaussian process whose power spectrum is learned from the scan. It finds a lattice's peaks.

Kriging from neighbours cannot follow a lattice that is finer than the gaps. A covariance C whose power
spectrum S(q) has peaks at the reciprocal lattice can, since it ties each pixel to all unit cells. With P the
operator that reads a map at the measurements, and N their noise covariance, the posterior mean is

    f̂ = C Pᵀ w,        (P C Pᵀ + N) w = y.

C is a convolution, so it is applied by FFT, and w is found by preconditioned conjugate gradients. S is not
known. It is found by iterative reweighting, as in the FOCUSS algorithm (Gorodnitsky and Rao, 1997): each
round takes it from the last round's maps,

    S(q) ∝ (Σ_c u_c |f̂_c(q)|², slightly blurred)^γ.

All components c share one spectrum, since they share one lattice. The weight u_c is small for noisy ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...._utils.types import Array
from ..base import Problem
from ..grid import rough_fill, sampling_matrix
from .blend import Prediction, Predictor
from .lattice_detection import lattice_period
from .neighbourhoods import Neighbourhoods

# The rounds of reweighting, and the steps of conjugate gradients in each. They trade accuracy against time.
_ROUNDS = 8
_CG_STEPS = 15
# γ. With 1 the spectrum would collapse onto a few peaks, and with 0.5 it would never sharpen.
_SHARPENING = 0.7
# The blur of the spectrum, in frequency bins. A lattice's peak seldom falls on one bin.
_PEAK_WIDTH = 0.7
# Added to the noise, as a fraction of a map's variance, for detail that no spectrum predicts.
_NUGGET = 0.02
# u_c is one half where the noise and the nugget are this fraction of the map's variance.
_HALF_WEIGHT_NOISE = 0.1
# The width of the first spectrum, in cycles a pixel. A regular mask repeats every peak exactly, and a start
# that falls with the frequency lets the lowest copy win.
_FIRST_BANDWIDTH = 0.2
# The FFT joins opposite borders, so the map is padded by a quarter, and by at most so many pixels.
_MOST_PADDING = 32

# On a map of up to so many pixels the model costs little, and is always tried.
_SMALL_MAP = 2500
# The largest of n periodogram values of white noise, each over its mean, passes ln n + m with the probability
# e⁻ᵐ. So with this margin m the model is tried in vain on one map in twenty.
_PEAK_MARGIN = 3.0
# A peak that holds less than this fraction of the residuals' variance gains little, and needs a wider margin.
_WORTHWHILE_PEAK = 0.01
# Residuals are never quite white, so the periodogram's mean is taken locally, over so many bins a side.
_BACKGROUND_WIDTH = 21


class LearnedSpectrum(NamedTuple):
    """The model as a `Predictor`. It has no settings."""

    kind: str = "learned spectrum"

    @property
    def leaves_out(self) -> bool:
        """It solves for the whole map at once, from all the measurements."""
        return False

    def predict(
        self, neighbourhoods: Neighbourhoods, sites: Array, groups: Array | None = None
    ) -> Prediction:
        """Read the model's maps at these sites. All groups are solved together."""
        maps = lattice_maps(neighbourhoods)
        return Prediction(neighbourhoods.read(maps.reshape(len(maps), -1).T, sites))

    def describe(self, gap_scale: float) -> dict[str, Any]:
        """Name the model, for the result's metadata."""
        return {"kind": self.kind}


def may_be_lattice(problem: Problem, fold: Neighbourhoods, kernel: Predictor) -> bool:
    """Whether the model is worth its cost: the map is small, or something in it repeats.

    A coarse lattice shows in any rough estimate. A fine one shows in the residuals of `kernel` on `fold`.
    """
    if problem.mask.size <= _SMALL_MAP:
        return True
    strongest = problem.values[:, [np.argmax(problem.signal)]]
    rough = rough_fill(problem.mask, strongest, problem.spacing)[0]
    return lattice_period(rough, problem.spacing) is not None or _residuals_repeat(fold, kernel)


def _residuals_repeat(fold: Neighbourhoods, kernel: Predictor) -> bool:
    """Whether the periodogram of any component's leave-one-out residuals has a peak beyond chance."""
    problem = fold.problem
    residuals = problem.values - kernel.predict(fold, fold.measured_sites).values
    residuals -= residuals.mean(axis=0)
    image = np.zeros(problem.mask.shape, np.float32)
    highest = 0.0
    for column in residuals.T:
        # With a norm of 1, white residuals have a mean power of 1.
        image[problem.mask] = column / (np.linalg.norm(column) or 1.0)
        power = np.abs(fft.rfft2(image)) ** 2
        background = ndimage.uniform_filter(power, _BACKGROUND_WIDTH, mode=("wrap", "mirror"))
        highest = max(highest, float(np.max(power / np.maximum(background, 1))))

    n_frequencies = image.size / 2 * residuals.shape[1]
    by_chance = np.log(n_frequencies)
    # A wave that holds the fraction φ of the variance of n values has a power of φ n / 2.
    worthwhile_power = _WORTHWHILE_PEAK * len(residuals) / 2
    margin = max(_PEAK_MARGIN, min(worthwhile_power, by_chance))
    return bool(highest > by_chance + margin)


def lattice_maps(neighbourhoods: Neighbourhoods) -> Array:
    """The model's maps (components, ny, nx) for these measurements. They are solved for only once."""
    if "lattice" not in neighbourhoods.cache:
        neighbourhoods.cache["lattice"] = solve_lattice(neighbourhoods.problem)
    return neighbourhoods.cache["lattice"]


def solve_lattice(problem: Problem) -> Array:
    """Estimate the maps (components, ny, nx) and their shared power spectrum in turn."""
    values = problem.values.T
    mean = values.mean(axis=1, keepdims=True)
    std = np.maximum(values.std(axis=1, keepdims=True), 1e-100)
    standardised = ((values - mean) / std).astype(np.float32)
    noise = (problem.noise[:, None] / std**2 * problem.level + _NUGGET).astype(np.float32)
    component_weights = 1 / (1 + noise.mean(axis=1) / _HALF_WEIGHT_NOISE)

    convolution = _Convolution(problem)
    squared_frequency = (
        fft.fftfreq(convolution.shape[0])[:, None] ** 2 + fft.rfftfreq(convolution.shape[1]) ** 2
    )
    spectrum = (1 / (1 + squared_frequency / _FIRST_BANDWIDTH**2)).astype(np.float32)
    weights = standardised
    for _ in range(_ROUNDS):
        powers = np.abs(convolution.to_fourier(weights, spectrum)) ** 2
        power = np.sum(component_weights[:, None, None] * powers, axis=0)
        power = ndimage.gaussian_filter(power, _PEAK_WIDTH, mode=("wrap", "mirror")) ** _SHARPENING
        # A spectrum with a mean of 1 is a prior variance of 1, like that of the standardised values.
        spectrum = power / (power.mean() or 1.0)
        weights = _solve_for_weights(convolution, spectrum, noise, standardised, weights)

    ny, nx = problem.mask.shape
    maps = convolution.to_maps(weights, spectrum)[:, :ny, :nx]
    return maps * std[..., None] + mean[..., None]


class _Convolution:
    """Products with a stationary covariance C on the padded grid, in single precision.

    `weights` have the shape (components, measured). A `spectrum` is laid out as by `rfft2`.
    """

    def __init__(self, problem: Problem) -> None:
        self.shape = tuple(
            fft.next_fast_len(size + min(size // 4, _MOST_PADDING), real=True) if size > 1 else 1
            for size in problem.mask.shape
        )
        self._pixels = np.ravel_multi_index(np.nonzero(problem.mask), self.shape)
        self._grid = np.zeros((problem.values.shape[1], self.shape[0] * self.shape[1]), np.float32)
        # Off the grid P interpolates. On the grid it only picks pixels, which indexing does sooner.
        self._interpolation = None
        if problem.offsets is not None:
            self._interpolation = sampling_matrix(problem.positions, self.shape, wrap=True).astype(np.float32)

    def to_fourier(self, weights: Array, spectrum: Array) -> Array:
        """The Fourier transform of C Pᵀ w."""
        if self._interpolation is None:
            self._grid[:, self._pixels] = weights
        else:
            self._grid[:] = weights @ self._interpolation
        transform = fft.rfft2(self._grid.reshape(-1, *self.shape))
        transform *= spectrum
        return transform

    def to_maps(self, weights: Array, spectrum: Array) -> Array:
        """C Pᵀ w, as padded maps."""
        return fft.irfft2(self.to_fourier(weights, spectrum), self.shape, overwrite_x=True)

    def to_measurements(self, weights: Array, spectrum: Array) -> Array:
        """P C Pᵀ w, with the shape (components, measured)."""
        flat = self.to_maps(weights, spectrum).reshape(len(weights), -1)
        if self._interpolation is None:
            return flat.take(self._pixels, axis=1)
        return (self._interpolation @ flat.T).T


def _solve_for_weights(
    convolution: _Convolution, spectrum: Array, noise: Array, values: Array, start: Array
) -> Array:
    """Solve (P C Pᵀ + N) w = y for each component, by preconditioned conjugate gradients from `start`.

    The preconditioner is what the inverse would be on a full scan: a convolution with 1 / (S + noise).
    All arrays but `spectrum` have the shape (components, measured).
    """

    def multiply(vectors: Array) -> Array:
        return convolution.to_measurements(vectors, spectrum) + noise * vectors

    def dot(first: Array, second: Array) -> Array:
        # The addend lets a component that is solved exactly divide zero by zero.
        return np.sum(first * second, axis=1, keepdims=True) + np.float32(1e-30)

    inverse_spectrum = 1 / (spectrum + noise.mean(axis=1)[:, None, None])

    # The start was solved for another spectrum, so it is first given its best scale.
    product = multiply(start)
    scale = dot(start, values) / dot(start, product)
    weights = start * scale
    residual = values - product * scale

    direction = np.zeros_like(weights)
    previous_norm = np.ones((len(weights), 1), np.float32)
    for _ in range(_CG_STEPS):
        preconditioned = convolution.to_measurements(residual, inverse_spectrum)
        norm = dot(residual, preconditioned)
        direction = preconditioned + norm / previous_norm * direction
        product = multiply(direction)
        step = norm / dot(direction, product)
        weights += step * direction
        residual -= step * product
        previous_norm = norm
    return weights
