"""From measured spectra to a model of the whole cube."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._solvers.base import Method, Problem, Solution
from .._solvers.grid import nugget
from .._solvers.table import SUBSPACE_OPTIONS
from .._subspace.pca import Subspace, fit_subspace, standardise
from .._subspace.rank import LEAST_SIGNAL
from .._subspace.spectra import Spectra
from .._support.limits import require_memory
from .._support.types import Array, Progress, no_progress, part_of
from .factors import ErrorModel, Factors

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

    @cached_property
    def factors(self) -> Factors:
        maps = self.solution.maps.reshape(len(self.solution.maps), self.problem.mask.size)
        return Factors(
            np.vstack([np.ones(maps.shape[1]), maps]).T, np.vstack([self.basis.offset, self.basis.spectra])
        )

    @cached_property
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

    def error_model(self) -> ErrorModel:
        subspace = self.subspace
        weight = 1 / subspace.level
        support = np.r_[weight.sum(), weight @ subspace.coefficients**2] + 1e-300
        return ErrorModel(
            self.solution.errors,
            support,
            subspace.basis_noise_share,
            subspace.noise_std,
            subspace.correlation,
        )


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
        signal = np.maximum(signal - noise, LEAST_SIGNAL * signal)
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
    split = 0.15 if method.gives_errors else 0.4  # the share of the time that the subspace takes
    subspace = subspace_for(spectra, mask, method, options, part_of(progress, 0, split))
    problem, basis = build_problem(subspace, mask, method, progress=part_of(progress, split, 1), **settings)
    return Model(subspace, basis, problem, solve(problem, method, options))
