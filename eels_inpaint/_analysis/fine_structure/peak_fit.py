"""A few overlapping peaks in every pixel, by weighted non-linear least squares.

Within a window, the net spectrum of a pixel is

    y(E) = Σ_k A_k f((E - E_k) / w_k) / w_k,

where f is a Gaussian or a Lorentzian of unit area and unit FWHM. Each peak has a position E_k, a FWHM w_k and
an area A_k. Channels are weighted by the inverse of their noise.

The mean spectrum is fitted first. All pixels then start from its positions and widths, and take Gauss-Newton
steps together. A peak that does not stand out in a pixel keeps the mean's position and width there, so that
it cannot wander into its neighbours. Its area is still fitted.

The errors follow by the delta method. At the solution, a change δy of the spectrum moves the parameters by

    δθ = (Jᵀ W J)⁻¹ Jᵀ W δy,

where J is the Jacobian of the model and W holds the weights. So each parameter is locally a weighted sum of
the channels, and the cube knows the error of any such sum. The residuals of a denoised spectrum, from which a
fitting program would take its errors, say nothing about that.

Energies are in the units of the energy axis. A pixel's parameters are kept as an array of shape (3, peaks):
the positions, the logarithms of the widths, and the areas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._reconstruction.cube import FittedCube, LinearFunctional
from ..._utils.threads import single_threaded_blas, slices, thread_map
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, warn
from ..net_spectra import NetSpectra
from ..propagation import Quantity
from .peaks import misfit_beyond_noise
from .shares import channel_variances

POSITION, LOG_WIDTH, AREA = range(3)

#: The first widths that are tried on the mean spectrum, as fractions of the room that each peak has.
_TRIAL_WIDTHS = (0.25, 0.5, 1.0)
#: A step moves a peak by at most this fraction of its width, and the logarithm of its width by as much.
_LARGEST_STEP = 0.4
#: A pixel has converged when its step is under this, in the same measure. The step is still taken, and the
#: next would be ten times smaller or less, if the peaks fit.
_CONVERGED_STEP = 0.01
#: Most pixels need two or three steps. Where the peaks fit badly, some need dozens.
_MOST_STEPS = 150
#: This fraction of the mean spectrum's curvature is added to each pixel's, to keep its equations solvable.
_RIDGE = 1e-7
#: A curvature that is this many times the mean spectrum's holds a position or a width fixed.
_FIXING = 1e8
#: The weights of the errors are kept in a basis, which is found on this many pixels, to this relative
#: accuracy.
_BASIS_PIXELS = 200
_BASIS_ACCURACY = 2e-3
#: The Jacobian of a block of pixels has this many numbers at most, so that it stays in the processor's cache.
_BLOCK_SIZE = 200_000
#: A warning is given if the peaks leave this fraction of the mean spectrum unexplained, beyond its noise.
#: It is a judgement. A Gaussian that is fitted to a Lorentzian leaves more.
_MOST_UNEXPLAINED = 0.05

#: Takes u = (E - E_k) / w_k, and returns f(u) and -f'(u) / f(u).
Profile = Callable[[Array], tuple[Array, Array]]


def _gaussian(u: Array) -> tuple[Array, Array]:
    rate = 4 * float(np.log(2))
    # Far in the tails, numbers too small for single precision would slow the arithmetic a hundredfold.
    return (rate / np.pi) ** 0.5 * np.exp(np.maximum(-rate * u * u, -18)), 2 * rate * u


def _lorentzian(u: Array) -> tuple[Array, Array]:
    relative_height = 1 / (1 + 4 * u * u)
    return 2 / np.pi * relative_height, 8 * u * relative_height


PROFILES: dict[str, Profile] = {"gaussian": _gaussian, "lorentzian": _lorentzian}


@dataclass(frozen=True)
class PeakModel:
    """The sum of the peaks on the channels of a window. Spectra are whitened: divided by their noise."""

    profile: Profile
    energies: Array  #: (fitted,) of the channels in the window
    counts_per_density: Array  #: (fitted,) the width of each channel for binned data, and otherwise 1
    selection: Array  #: (fitted, channels) the weights that pick those channels, and whiten them

    @classmethod
    def in_window(
        cls, cube: FittedCube, axis: Array, window: Array, shape: str, is_binned: bool
    ) -> "PeakModel":
        """The model for a (channels,) window on an `axis`, with one of the `PROFILES`."""
        inside = np.flatnonzero(window)
        variances = channel_variances(cube, window > 0)[inside]
        selection = np.zeros((len(inside), len(axis)))
        selection[np.arange(len(inside)), inside] = np.sqrt(variances.mean() / variances)
        widths = np.abs(np.gradient(axis))[inside] if is_binned else np.ones(len(inside))
        return cls(PROFILES[shape], axis[inside], widths, selection)

    @cached_property
    def whitening(self) -> Array:
        """(fitted,) the factor by which each channel is whitened."""
        return self.selection.sum(axis=1)

    @cached_property
    def limits(self) -> Array:
        """(2, 3, 1) the least and the greatest parameters. A peak lies in the window, and spans a channel."""
        span = np.ptp(self.energies)
        least = [self.energies.min(), np.log(span / (len(self.energies) - 1)), -np.inf]
        return np.array([least, [self.energies.max(), np.log(2 * span), np.inf]])[..., None]

    def jacobian(self, parameters: Array, dtype: type = np.float32) -> Array:
        """(pixels, 3, peaks, fitted) the derivatives of the whitened model at each pixel's parameters.

        Those with respect to the areas are the peaks themselves, at unit area.
        """
        origin = self.energies[0]  # single precision needs small numbers
        positions = (parameters[:, POSITION, :, None] - origin).astype(dtype)
        inverse_widths: Array = np.exp(-parameters[:, LOG_WIDTH, :, None]).astype(dtype)
        u = ((self.energies - origin).astype(dtype) - positions) * inverse_widths
        heights, log_slopes = self.profile(u)
        result: Array = np.empty((*parameters.shape, len(self.energies)), dtype)
        scale: Array = (self.counts_per_density * self.whitening).astype(dtype)
        # Most of the time is spent here, so no array is made that need not be.
        heights *= inverse_widths
        np.multiply(heights, scale, out=result[:, AREA])
        peaks = np.multiply(result[:, AREA], parameters[:, AREA, :, None].astype(dtype), out=heights)
        slopes = np.multiply(peaks, log_slopes, out=log_slopes)
        np.multiply(slopes, inverse_widths, out=result[:, POSITION])
        np.subtract(np.multiply(slopes, u, out=u), peaks, out=result[:, LOG_WIDTH])
        return result

    def peaks(self, parameters: Array) -> Array:
        """(peaks, fitted) each whitened peak, for (3, peaks) parameters."""
        return self.jacobian(parameters[None], np.float64)[0, AREA] * parameters[AREA, :, None]

    def fit_spectrum(self, spectrum: Array, guesses: Array) -> Array:
        """(3, peaks) the best fit to one whitened spectrum, from a few starts at the guessed positions.

        Each peak stays between the guesses for its neighbours, so that the peaks keep their order.
        """
        norm = np.linalg.norm(spectrum) or 1.0
        least, greatest = np.repeat(self.limits, len(guesses), axis=2)
        order = np.argsort(guesses)
        least[POSITION, order[1:]] = guesses[order[:-1]]
        greatest[POSITION, order[:-1]] = guesses[order[1:]]
        least[AREA] = 0
        room = (greatest[POSITION] - least[POSITION]) / 2

        def descend(fraction: float) -> optimize.OptimizeResult:
            start = np.array([guesses, np.log(fraction * room), np.ones(len(guesses))])
            start = np.clip(start, least, greatest)
            unit_peaks = self.peaks(start)
            # A peak that started with no area could not move.
            start[AREA] = optimize.nnls(unit_peaks.T, spectrum / norm)[0] + 1e-3 / unit_peaks.max()
            return optimize.least_squares(
                lambda flat: self.peaks(flat.reshape(3, -1)).sum(axis=0) - spectrum / norm,
                start.ravel(),
                lambda flat: self.jacobian(flat.reshape(1, 3, -1), np.float64).reshape(len(flat), -1).T,
                bounds=(least.ravel(), greatest.ravel()),
                x_scale="jac",
                max_nfev=200,
            )

        best = min(map(descend, _TRIAL_WIDTHS), key=lambda found: found.cost).x.reshape(3, -1)
        best[AREA] *= norm
        return best


class PeakQuantities(NamedTuple):
    """One peak in every pixel. Its position and its width are NaN where it does not stand out."""

    position: Quantity
    width: Quantity
    area: Quantity


@single_threaded_blas()
def fit_mean_spectrum(net: NetSpectra, model: PeakModel, guesses: Array, weights: Array) -> Array:
    """(3, peaks) the fit to the mean spectrum with these (pixels,) weights. Warns if it is a poor one."""
    spectrum = model.selection @ net.means(weights[None])[0]
    parameters = model.fit_spectrum(spectrum, guesses)
    residual = spectrum - model.peaks(parameters).sum(axis=0)
    unexplained = misfit_beyond_noise(residual) / (np.sqrt(np.mean(spectrum**2)) or 1)
    if unexplained > _MOST_UNEXPLAINED:
        warn(
            f"The peaks leave {unexplained:.0%} of the mean spectrum unexplained, and the error bars do not "
            "cover that. A peak or the background may be missing, or the shape may be wrong.",
            ReconstructionWarning,
            remedy="Look at `plot_model`.",
            option="plot_model",
        )
    return parameters


@single_threaded_blas()
def fit_pixels(net: NetSpectra, model: PeakModel, start: Array) -> list[PeakQuantities]:
    """Fit every pixel, from the (3, peaks) parameters of the mean spectrum."""
    spectra = net.sums(model.selection)
    areas, is_present = _fit_areas(net, model, start, spectra)

    # Each spectrum is scaled to unit norm, so that one tolerance and one ridge serve for all.
    norms = np.linalg.norm(spectra, axis=1)
    norms[~(norms > 0)] = 1
    spectra = (spectra / norms[:, None]).astype(np.float32)
    parameters = _take_first_step(model, start, spectra, areas / norms[:, None], is_present)
    ridges = _ridges(model, start, is_present)

    blocks = list(slices(len(spectra), max(_BLOCK_SIZE // (start.size * len(model.energies)), 1)))
    solved = thread_map(
        lambda block: _descend(model, spectra[block], parameters[block], ridges[block]), blocks
    )
    parameters, has_converged = map(np.concatenate, zip(*solved, strict=True))

    basis = _sensitivity_basis(model, parameters[has_converged], ridges[has_converged])
    in_basis = thread_map(
        lambda block: _sensitivities(model, parameters[block], ridges[block], basis), blocks
    )
    sensitivities = np.concatenate(list(in_basis))  # (pixels, 3, peaks, basis)
    weights = basis @ model.selection

    def as_quantity(values: Array, is_known: Array, sensitivity: Array, factor: Array | float) -> Quantity:
        mixing = sensitivity.astype(float) * np.reshape(factor, (-1, 1))
        return net.quantity(np.where(is_known, values, np.nan), LinearFunctional(weights, mixing))

    least, greatest = model.limits
    is_inside = ((parameters > least) & (parameters < greatest))[:, :AREA].all(axis=1)
    result = []
    for peak in range(start.shape[1]):
        position, log_width, area = parameters[:, :, peak].T
        of_position, of_log_width, of_area = np.moveaxis(sensitivities[:, :, peak], 1, 0)
        has_shape = has_converged & is_present[:, peak] & is_inside[:, peak]
        width = np.exp(log_width)
        positions = as_quantity(position, has_shape, of_position, 1 / norms)
        result.append(
            PeakQuantities(
                positions,
                as_quantity(width, has_shape, of_log_width, width / norms),
                as_quantity(area * norms, has_converged, of_area, 1.0),
            )
        )
    return result


def _fit_areas(net: NetSpectra, model: PeakModel, start: Array, spectra: Array) -> tuple[Array, Array]:
    """(pixels, peaks) the areas at the mean's positions and widths, and where each of them stands out."""
    solution = np.linalg.pinv(model.jacobian(start[None], np.float64)[0, AREA].T, 1e-8)
    areas = spectra @ solution.T
    is_present = [
        net.quantity(area, LinearFunctional(row[None] @ model.selection, np.ones((1, 1)))).stands_out()
        for area, row in zip(areas.T, solution, strict=True)
    ]
    return areas, np.transpose(is_present)


def _take_first_step(
    model: PeakModel, start: Array, spectra: Array, areas: Array, is_present: Array
) -> Array:
    """(pixels, 3, peaks) parameters after one step from the mean's, where that step is a small one.

    At unit areas all pixels share one Jacobian, so this step costs next to nothing.
    """
    parameters = np.repeat(start[None], len(spectra), axis=0)
    parameters[:, AREA] = areas
    at_unit_area = np.array([*start[:AREA], np.ones(start.shape[1])])
    jacobian = model.jacobian(at_unit_area[None], np.float64).reshape(start.size, -1)
    coefficients = (spectra @ np.linalg.pinv(jacobian, 1e-8).astype(np.float32)).reshape(parameters.shape)
    new_areas = coefficients[:, AREA]
    # The other coefficients are the changes of the positions and the widths, times the areas.
    steps = coefficients / np.where(new_areas > 0, new_areas, np.nan)[:, None]
    is_taken = is_present.all(axis=1) & (_step_sizes(steps, parameters) < _LARGEST_STEP)
    parameters[is_taken, :AREA] += steps[is_taken, :AREA]
    parameters[is_taken, AREA] = new_areas[is_taken]
    return np.clip(parameters, *model.limits)


def _ridges(model: PeakModel, start: Array, is_present: Array) -> Array:
    """(pixels, 3 peaks) what is added to the diagonal of each pixel's normal equations."""
    of_unit_norm = start.copy()
    of_unit_norm[AREA] = 1 / np.linalg.norm(model.jacobian(start[None], np.float64)[0, AREA], axis=1)
    curvatures = np.sum(model.jacobian(of_unit_norm[None], np.float64) ** 2, axis=3)
    factors = np.full((len(is_present), *start.shape), _RIDGE)
    factors[:, :AREA] = np.where(is_present, _RIDGE, _FIXING)[:, None]
    return (factors * curvatures).reshape(len(is_present), -1)


def _normal_matrices(jacobian: Array, ridges: Array) -> Array:
    """(pixels, unknowns, unknowns) Jᵀ W J with the ridges, from a (pixels, unknowns, fitted) Jacobian."""
    matrices = (jacobian @ jacobian.transpose(0, 2, 1)).astype(float)
    diagonal = np.arange(matrices.shape[1])
    # The factor outweighs the rounding of single precision, which could make a matrix singular.
    matrices[:, diagonal, diagonal] = matrices[:, diagonal, diagonal] * (1 + 1e-6) + ridges
    return matrices


def _descend(model: PeakModel, spectra: Array, start: Array, ridges: Array) -> tuple[Array, Array]:
    """Gauss-Newton steps with backtracking. Returns the parameters, and which pixels have converged."""
    parameters = start.copy()
    last_steps = np.zeros(start.shape)
    last_costs = np.full(len(start), np.inf)
    active = np.arange(len(start))
    for _ in range(_MOST_STEPS):
        current = parameters[active]
        jacobian = model.jacobian(current)
        residuals = spectra[active] - (current[:, AREA, None].astype(np.float32) @ jacobian[:, AREA])[:, 0]
        jacobian = jacobian.reshape(len(active), -1, len(model.energies))
        gradients = (jacobian @ residuals[..., None]).astype(float)
        steps = np.linalg.solve(_normal_matrices(jacobian, ridges[active]), gradients).reshape(current.shape)
        steps /= np.maximum(_step_sizes(steps, current) / _LARGEST_STEP, 1)[:, None, None]
        steps = np.clip(current + steps, *model.limits) - current

        # Where the last step made the fit worse, half of it is taken back instead.
        costs = np.sum(residuals**2, axis=1)
        overshot = costs > last_costs[active] * (1 + 1e-5)
        steps[overshot] = -last_steps[active[overshot]] / 2
        last_steps[active] = np.where(overshot[:, None, None], -steps, steps)
        last_costs[active] = np.where(overshot, last_costs[active], costs)
        parameters[active] = np.clip(current + steps, *model.limits)

        active = active[_step_sizes(steps, current) > _CONVERGED_STEP]
        if not len(active):
            break
    has_converged = np.isfinite(parameters.sum(axis=(1, 2)))
    has_converged[active] = False
    return np.where(has_converged[:, None, None], parameters, start), has_converged


def _step_sizes(steps: Array, parameters: Array) -> Array:
    """(pixels,) the largest change of any position or width, as a fraction of that peak's width."""
    of_positions = np.abs(steps[:, POSITION]) * np.exp(-parameters[:, LOG_WIDTH])
    return np.maximum(of_positions, np.abs(steps[:, LOG_WIDTH])).max(axis=1)


def _sensitivities(model: PeakModel, parameters: Array, ridges: Array, basis: Array) -> Array:
    """(pixels, 3, peaks, basis) the rows of (Jᵀ W J)⁻¹ Jᵀ W, in an orthonormal (basis, fitted) basis."""
    jacobian = model.jacobian(parameters).reshape(len(parameters), -1, len(model.energies))
    in_basis = jacobian.reshape(-1, basis.shape[1]) @ basis.T.astype(np.float32)
    rows = np.linalg.inv(_normal_matrices(jacobian, ridges)) @ in_basis.reshape(*jacobian.shape[:2], -1)
    return rows.reshape(*parameters.shape, -1).astype(np.float32)


def _sensitivity_basis(model: PeakModel, parameters: Array, ridges: Array) -> Array:
    """(basis, fitted) a few orthonormal spectra that span the sensitivities of all these pixels.

    It is found on pixels that cover the range of each position and each width, from one extreme to the other.
    """
    identity = np.eye(len(model.energies))
    if not len(parameters):
        return identity[:1]
    shapes = parameters[:, :AREA].reshape(len(parameters), -1)
    ranks = np.linspace(0, len(shapes) - 1, max(_BASIS_PIXELS // shapes.shape[1], 2)).astype(int)
    sample = np.unique(np.argsort(shapes, axis=0)[ranks])
    rows = _sensitivities(model, parameters[sample], ridges[sample], identity).reshape(-1, len(identity))
    rows = rows / np.linalg.norm(rows.astype(float), axis=1, keepdims=True).clip(1e-200)
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[singular_values > _BASIS_ACCURACY * np.sqrt(len(sample))]
