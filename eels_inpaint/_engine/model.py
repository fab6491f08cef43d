"""From measured spectra to a model of the whole cube. Knows NumPy, and nothing of HyperSpy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._solvers.base import Method, Problem, Solution
from .._solvers.grid import nugget
from .._solvers.table import SUBSPACE_OPTIONS
from .._subspace.noise import noise_variance
from .._subspace.pca import Subspace, fit_subspace, standardise
from .._subspace.spectra import Spectra
from .._support.limits import require_memory
from .._support.threads import slices, thread_map
from .._support.types import Array, Progress, no_progress, part_of

#: The fewest measured pixels that any method takes.
MIN_MEASURED = 10


@dataclass(frozen=True)
class Basis:
    """The spectra that a solver's coefficients stand for: `offset + coefficients @ spectra`."""

    offset: Array
    spectra: Array


@dataclass
class Model:
    """A reconstructed cube, held as a few maps and spectra."""

    subspace: Subspace
    basis: Basis
    problem: Problem
    solution: Solution

    def factors(self) -> tuple[Array, Array]:
        """The cube as a product of (pixels, k) and (k, channels)."""
        maps = self.solution.maps.reshape(len(self.solution.maps), self.problem.mask.size)
        return np.vstack([np.ones(maps.shape[1]), maps]).T, np.vstack([self.basis.offset, self.basis.spectra])

    def residual_map(self) -> Array:
        """How far each measured spectrum is from the model, in deviations; NaN in the gaps."""
        problem, residual = self.problem, self.subspace.residual
        if problem.noise.size and problem.noise.all():
            misfit = (self.solution.maps[:, problem.mask].T - problem.values) ** 2 / problem.noise
            # A misfit within the noise is what denoising means, however small it usually is.
            score = np.sqrt(misfit.sum(axis=1) / problem.level)
            excess = score - np.sqrt(len(problem.noise))
            residual = np.maximum(residual, np.minimum(standardise(score[:, None]), excess))
        result = np.full(problem.mask.shape, np.nan, np.float32)
        result[problem.mask] = residual
        return result

    def error_model(self, sums: Array | None = None) -> "ErrorModel":
        """The errors of every channel, or of the weighted sums of channels in the rows of `sums`."""
        subspace, problem = self.subspace, self.problem
        deviation = subspace.noise_std
        # The mean and each component spectrum are regressions on this many spectra's worth of signal.
        weight = 1 / subspace.level
        support = np.r_[weight.sum(), weight @ problem.values**2] + 1e-300
        if sums is None:
            spectra, basis_variance = self.basis.spectra, subspace.basis_noise_share * deviation**2
        else:
            spectra = self.basis.spectra @ sums.T
            basis_variance = noise_variance(sums * deviation, subspace.correlation)[None]
        return ErrorModel(self.factors()[0], self.solution.errors, spectra, basis_variance / support[:, None])


@dataclass(frozen=True)
class ErrorModel:
    coefficients: Array  # (pixels, 1 + components)
    maps: Any  # ErrorMaps, or None where there are no components
    spectra: Array  # (components, outputs)
    basis_variance: Array  # (1 + components, outputs)

    def part(self, pixels: slice) -> "ErrorModel":
        maps = self.maps and self.maps._replace(
            noise=self.maps.noise[pixels],
            spatial=self.maps.spatial[pixels],
            direction=self.maps.direction[:, pixels],
        )
        return ErrorModel(self.coefficients[pixels], maps, self.spectra, self.basis_variance)

    def deviations(self, dtype: Any) -> Array:
        """Standard deviations, of shape (pixels, outputs)."""
        rows, columns = np.triu_indices(len(self.spectra))
        pairs = self.spectra[rows] * self.spectra[columns] * (1 + (rows != columns))[:, None]
        result = np.empty((len(self.coefficients), self.spectra.shape[1]), dtype)
        for block in slices(len(result), max(1, 500_000 // max(result.shape[1], len(rows)))):
            variance = self.coefficients[block] ** 2 @ self.basis_variance
            if self.maps:
                variance += self.maps.covariance(block)[:, rows, columns] @ pairs
            result[block] = np.sqrt(np.maximum(variance, 0))
        return result


def expand(coefficients: Array, spectra: Array, dtype: Any) -> Array:
    """Their product, summed in float64 a block at a time."""
    result = np.empty((len(coefficients), spectra.shape[1]), dtype)

    def fill(part: slice) -> None:
        for block in slices(part.stop - part.start, max(1, 100_000 // spectra.shape[1])):
            result[part][block] = coefficients[part][block] @ spectra

    list(thread_map(fill, slices(len(result), max(1, 4_000_000 // spectra.shape[1]))))
    return result


def require_enough(mask: Array) -> None:
    if (count := int(mask.sum())) < MIN_MEASURED:
        raise ValueError(
            f"Too few measured pixels: {count} of {mask.size}, and at least {MIN_MEASURED} are needed. "
            "Check the mask, or raise the ratio."
        )


def require_solver_memory(pixels: int, components: int, method: Method) -> None:
    require_memory(
        8.0 * pixels * (components * method.map_copies + 40),
        f"{method.name} on {pixels:,} pixels with {components} components",
        "Lower `n_components`, leave `full_space` off, or split the map into tiles with `inav`.",
    )


def subspace_for(
    spectra: Spectra, mask: Array, method: Method, options: dict[str, Any], progress: Progress = no_progress
) -> Subspace:
    count, channels = spectra.shape
    require_memory(
        40.0 * min(count, channels) * channels,
        f"The PCA of {channels} channels",
        "Crop or rebin the energy axis.",
    )
    extra = method.uncentred_extra(options) if method.uncentred_extra else 0
    require_solver_memory(mask.size, min(1 + extra, count, channels), method)
    return fit_subspace(
        spectra,
        np.argwhere(mask),
        **{option.name: options[option.name] for option in SUBSPACE_OPTIONS},
        extra=extra,
        smooth=options.get("smooth_basis", False),
        progress=progress,
    )


def build_problem(subspace: Subspace, mask: Array, method: Method, **settings: Any) -> tuple[Problem, Basis]:
    """The method's spatial problem. `settings` are further fields of `Problem`."""
    values, basis, offset = subspace.coefficients, subspace.basis, subspace.mean
    signal, noise = subspace.signal, subspace.noise
    if not noise.any():
        noise = nugget(mask, values)
        signal = np.maximum(signal - noise, 0.01 * signal)
    if method.uncentred_extra:
        mean = offset / subspace.scale
        values, outside = values + basis @ mean, mean - (basis @ mean) @ basis
        offset = np.zeros_like(offset)
        if (length := float(np.linalg.norm(outside))) > 1e-9 * np.linalg.norm(mean):
            # Measured spectra hardly vary along the rest of the mean, or it would be a component.
            values = np.column_stack([values, np.full(len(values), length)])
            basis, signal, noise = np.vstack([basis, outside / length]), np.r_[signal, 0], np.r_[noise, 0]
    return Problem(mask, values, signal, noise, subspace.level, **settings), Basis(
        offset, basis * subspace.scale
    )


def solve(problem: Problem, method: Method, options: dict[str, Any]) -> Solution:
    if not problem.values.size or not np.ptp(problem.values, axis=0).any():
        return Solution(problem.values[0][:, None, None] * np.ones(problem.mask.shape))
    assert method.solve is not None
    require_solver_memory(problem.mask.size, problem.values.shape[1], method)
    return method.solve(problem, **{option.name: options[option.name] for option in method.options})


def fit(
    spectra: Spectra,
    mask: Array,
    method: Method,
    options: dict[str, Any],
    progress: Progress = no_progress,
    **settings: Any,
) -> Model:
    split = 0.15 if method.gives_errors else 0.4
    subspace = subspace_for(spectra, mask, method, options, part_of(progress, 0, split))
    problem, basis = build_problem(subspace, mask, method, progress=part_of(progress, split, 1), **settings)
    return Model(subspace, basis, problem, solve(problem, method, options))
