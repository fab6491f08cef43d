"""The shape of a spectrum: what is left of it when all that makes no phase is allowed for.

A pixel's spectrum y is a mixture of the phases' spectra sₖ, each a little changed, on a smooth background b:

    y = Σₖ aₖ (sₖ + Σⱼ θₖⱼ Nⱼ sₖ) + b + noise,    aₖ ≥ 0,  θₖⱼ ~ N(0, 1).

Each Nⱼ is a linear operator for one *nuisance*, scaled to its usual size: a derivative for a drift of the
energy axis, and a convolution with a plasmon for thickness. The background is projected out, and the θ are
marginalised, which is generalised least squares: they only change the metric in which spectra are compared.

A fit has few components, so every spectrum is `scores @ basis`, and a metric is a small matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage

from ..._reconstruction.cube import FittedCube
from ..._utils.types import TINY, Array
from ..plural_scattering import SingleScattering, convolve_causally
from ..unmixing.sunsal import sunsal

_MOST_COMPONENTS = 48
_SKETCH_OVERSAMPLING = 8
_SOLVED = 1e-3  # of the usual amount: SUNSAL's tolerance, far below any map's error
RIDGE = 1e-7  # on a Gram matrix of unit diagonal, for phases that are mixtures of the others

# The usual sizes of the nuisances, each one standard deviation about a phase's own spectrum.
_DRIFT = 0.5  # eV
_THICKNESS = 0.4  # t/λ
_PLASMON_CHANGE = 0.1  # t/λ that lies at another loss than was assumed
_OTHER_PLASMONS = (0.7, 1.3)  # times the usual energy, which spans those of most solids

_SLOPE_SMOOTHING = 0.7  # eV, about the width of an onset
_STRUCTURE_WIDTH = 10.0  # eV. What is broader hardly changes by a drift
_LEAST_KNOT_SPACING = 40.0  # eV. A stiffer spline cannot follow the tail of the plasmons


class Spectroscopy(NamedTuple):
    """What kind of spectra these are, and so what may change in them without making a phase."""

    channels: slice  # those that are compared
    has_background: bool  # a power law under edges
    plasmon: Array | None  # the probability of one loss in each channel from 0 eV; None outside EELS
    shifts: tuple[float, ...] = ()  # eV by which any spectrum may have drifted, beyond the usual
    may_drift: bool = True  # False to compare spectra that are known to lie on the same energy axis


@dataclass(frozen=True)
class Components:
    """A cube as `scores @ basis`, over the channels that are compared."""

    cube: FittedCube
    channels: slice
    scores: Array  # (pixels, components)
    basis: Array  # (components, channels), orthonormal in units of the noise
    weights: Array  # (components, all channels) that give the scores of a spectrum
    noise: Array  # (channels,) the standard deviation of one measured spectrum

    @classmethod
    def of(cls, cube: FittedCube, channels: slice) -> "Components":
        """By a randomised range finder: random sums of the pixels span all that the cube holds."""
        noise = _smooth_noise(cube, channels)
        size = (_MOST_COMPONENTS + _SKETCH_OVERSAMPLING, len(cube.measured))
        sketch = cube.means(np.random.default_rng(0).uniform(-1, 1, size))[:, channels] / noise
        _, singular, directions = np.linalg.svd(sketch, full_matrices=False)
        rank = np.clip(np.sum(singular > 1e-6 * singular[0]), 1, _MOST_COMPONENTS)
        weights = np.zeros((rank, len(cube.energies)))
        weights[:, channels] = directions[:rank] / noise
        return cls(cube, channels, cube.sums(weights), directions[:rank] * noise, weights, noise)

    @property
    def energies(self) -> Array:
        return self.cube.energies[self.channels]

    @property
    def measured(self) -> Array:
        return self.cube.measured

    @cached_property
    def noise_covariance(self) -> Array:
        """(components, components) the covariance of the scores of one measured spectrum."""
        return self.cube.noise_between(self.weights)

    @cached_property
    def mean_spectrum(self) -> Array:
        return self.scores.mean(axis=0) @ self.basis

    @cached_property
    def counts(self) -> Array:
        """(components,) the weights on the scores that give a spectrum's sum."""
        return self.basis.sum(axis=1)

    @cached_property
    def slopes(self) -> Array:
        """(components, channels) the derivative of the basis per eV, where the spectra have structure.

        The plain derivative of a noisy spectrum is mostly that of its noise, which does not drift with it.
        """
        step = self.energies[1] - self.energies[0]
        derivative = np.gradient(self.basis, step, axis=1)
        smooth = ndimage.gaussian_filter1d(derivative, _SLOPE_SMOOTHING / step, axis=1, mode="nearest")
        return smooth * _wiener_gain(self, smooth)

    def noise_levels(self, scores: Array) -> Array:
        """The variance of each spectrum's noise over the usual one. That of counts grows with them."""
        return np.maximum(scores @ self.counts / (np.abs(self.mean_spectrum).sum() + TINY), 1)

    def basis_variance(self, scores: Array) -> Array:
        """What the noise of the basis adds to each channel of these spectra, over one spectrum's variance."""
        if not self.noise_covariance.any():
            return np.zeros(len(scores))
        return lengths(scores, self.leverage) ** 2

    @cached_property
    def leverage(self) -> Array:
        """The matrix L for which the spectrum of scores c has c L cᵀ of one spectrum's noise variance.

        The basis is a regression on the measured spectra, so it is noisy itself.
        """
        measured = self.scores[self.measured]
        return np.linalg.pinv(measured.T @ measured, rtol=1e-13, hermitian=True)


def _smooth_noise(cube: FittedCube, channels: slice) -> Array:
    """The smoothed σ of each channel. Exact spectra are weighted as counts would be."""
    variance = cube.noise[channels] ** 2
    if not variance.any():
        variance = np.abs(cube.mean_spectrum[channels])
    if not variance.any():
        return np.ones(len(variance))
    variance = ndimage.uniform_filter1d(variance, 9, mode="nearest")
    return np.sqrt(np.maximum(variance, 1e-2 * np.median(variance) + 1e-6 * variance.max() + TINY))


class Shapes:
    """The basis and its nuisances, in units of the noise, and without their backgrounds.

    The background is a power law times a cubic spline, whose knots lie `knot_spacing` apart in the logarithm
    of the energy, plus a constant. With `conserving`, plural scattering moves counts and adds none, so that
    an amount is that of the atoms and not of the sharp peaks.
    """

    def __init__(
        self, components: Components, kind: Spectroscopy, knot_spacing: float, conserving: bool
    ) -> None:
        self._noise = components.noise
        self._backgrounds = np.zeros((0, len(self._noise)))
        if kind.has_background:
            backgrounds = _background_shapes(components.energies, knot_spacing)
            self._backgrounds = _orthonormal(backgrounds / self._noise)
        self.basis = self.of(components.basis)
        changes = _nuisances(components, kind, conserving)
        self.nuisances = np.array([self.of(change) for change in changes]).reshape(-1, *self.basis.shape)

    def of(self, spectra: Array) -> Array:
        weighted = spectra / self._noise
        return weighted - weighted @ self._backgrounds.T @ self._backgrounds

    def size(self, scores: Array) -> Array:
        """The length of the shape of each row of `scores`."""
        return lengths(scores, self.basis @ self.basis.T)

    def marginalised(self, members: Array, error: float, further: Array | None = None) -> Array:
        """(components, channels) the basis times the inverse covariance, by Woodbury's identity.

        The covariance is that of the nuisances of `members` (phases, components), over a white `error`.
        `further` (changes, channels) has other changes of a spectrum, each of one standard deviation.
        """
        changes = (members @ self.nuisances).reshape(-1, self.basis.shape[1])
        if further is not None:
            changes = np.vstack([changes, self.of(further)])
        system = changes @ changes.T + error**2 * np.eye(len(changes))
        return self.basis - self.basis @ changes.T @ np.linalg.solve(system, changes)

    def metric(self, marginalised: Array) -> Array:
        """The matrix G for which c G cᵀ is the squared length of what the nuisances leave of scores c."""
        metric = marginalised @ self.basis.T
        return (metric + metric.T) / 2


def lengths(scores: Array, metric: Array) -> Array:
    return np.sqrt(np.maximum(np.sum(scores @ metric * scores, axis=-1), 0))


def unmixed(scores: Array, members: Array, metric: Array) -> Array:
    """(rows, phases) the amounts of `members` that come nearest to each row of `scores`, by SUNSAL."""
    sizes = lengths(members, metric) + TINY
    unit = members / sizes[:, None]
    gram = unit @ metric @ unit.T + RIDGE * np.eye(len(unit))
    return (
        sunsal(gram, scores @ (metric @ unit.T), positive=True, sum_to_one=False, sparsity=0.0, tol=_SOLVED)
        / sizes
    )


def b_splines(energies: Array, knot_spacing: float) -> Array:
    """(splines, channels) which sum to one. Their knots are even in ln E, but never too close in eV."""
    logs = np.log(energies + _LEAST_KNOT_SPACING / knot_spacing)
    pieces = max(round((logs[-1] - logs[0]) / knot_spacing), 1)
    degree = 3 if logs[-1] - logs[0] > knot_spacing else 2
    knots = np.pad(np.linspace(logs[0], logs[-1], pieces + 1), degree, "edge")
    return interpolate.BSpline.design_matrix(logs, knots, degree).toarray().T


def _background_shapes(energies: Array, knot_spacing: float) -> Array:
    """(shapes, channels) a power law times each B-spline, and a constant for the dark current."""
    power_law = (energies / energies[0]) ** -3.0
    return np.vstack([b_splines(energies, knot_spacing) * power_law, np.ones(len(energies))])


def _orthonormal(rows: Array) -> Array:
    _, singular, directions = np.linalg.svd(rows / np.linalg.norm(rows, axis=1)[:, None], full_matrices=False)
    return directions[singular > 1e-8]


def usual_plasmon(step: float, count: int, stretch: float = 1.0) -> Array:
    """The probability of one loss in each of `count` channels of `step` eV, for a usual solid."""
    return plasmon_of(SingleScattering.usual(1.0)._replace(step=stretch), step, count)


def plasmon_of(scattering: SingleScattering, step: float, count: int) -> Array:
    """The probability of one loss in each of `count` channels of `step` eV."""
    sides = scattering.step * (np.arange(len(scattering.probabilities) + 1) - 0.5)
    cumulative = np.append(0, np.cumsum(scattering.probabilities))
    return np.diff(np.interp((np.arange(count + 1) - 0.5) * step, sides, cumulative)) / cumulative[-1]


def scattered(spectra: Array, energies: Array, kernel: Array, has_background: bool = True) -> Array:
    """`spectra` (rows, channels) convolved with `kernel`, with the background carried on below the range."""
    if not has_background:
        return convolve_causally(spectra, kernel)
    step = energies[1] - energies[0]
    below = energies[0] - step * np.arange(len(kernel), 0, -1)
    few = min(max(round(5 / step), 3), len(energies))
    level = np.mean(spectra[:, :few] * (energies[:few] / energies[0]) ** 3, axis=1, keepdims=True)
    extension = level * np.maximum(below / energies[0], 0.5) ** -3.0
    return convolve_causally(np.hstack([extension, spectra]), kernel)[:, len(kernel) :]


def shifted(spectra: Array, channels: float) -> Array:
    """Moved up in energy, by cubic interpolation. The ends are carried on with their slopes."""
    places = np.arange(spectra.shape[1])
    margin = int(abs(channels)) + 2
    padded = np.pad(spectra, ((0, 0), (margin, margin)), "reflect", reflect_type="odd")
    return interpolate.CubicSpline(np.arange(padded.shape[1]), padded, axis=1)(places + margin - channels)


def _nuisances(components: Components, kind: Spectroscopy, conserving: bool) -> list[Array]:
    """The change of the basis by each nuisance, at its usual size: Taylor's series in drift and thickness."""
    if kind.plasmon is None:
        return []
    basis = components.basis
    energies = components.energies
    step = energies[1] - energies[0]

    def scatter(spectra: Array, plasmon: Array) -> Array:
        result = scattered(spectra, energies, plasmon, kind.has_background)
        return result - spectra if conserving else result

    once = scatter(basis, kind.plasmon)
    changes = []
    if kind.may_drift:
        up = shifted(basis, _DRIFT / step)
        down = shifted(basis, -_DRIFT / step)
        slope = components.slopes
        changes += [(up - down) / 2, (up + down) / 2 - basis]
        changes += [_DRIFT * slope, _DRIFT**2 / 2 * np.gradient(slope, step, axis=1)]
    for shift in kind.shifts:
        changes += [shifted(basis, shift / step) - basis, _THICKNESS * (shifted(once, shift / step) - once)]
    changes += [_THICKNESS * once, _THICKNESS**2 / 2 * scatter(once, kind.plasmon)]
    others = [usual_plasmon(step, len(kind.plasmon), stretch) for stretch in _OTHER_PLASMONS]
    changes += [_PLASMON_CHANGE * (scatter(basis, plasmon) - once) for plasmon in others]
    return changes


def _wiener_gain(components: Components, slopes: Array) -> Array:
    """(channels,) near 1 where the spectra have structure, and near 0 where their slope is the usual one."""
    moments = components.scores.T @ components.scores
    step = components.energies[1] - components.energies[0]
    ripples = slopes - ndimage.gaussian_filter1d(slopes, _STRUCTURE_WIDTH / step, axis=1, mode="nearest")
    power = ndimage.gaussian_filter1d(
        lengths((ripples / components.noise).T, moments) ** 2, 2 * _SLOPE_SMOOTHING / step
    )
    return np.maximum(power - 2 * np.median(power), 0) / (power + TINY)
