"""From measured spectra to a model of the whole cube."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from .._utils.limits import require_memory
from .._utils.types import TINY, Array, Progress, no_progress
from .factors import ErrorModel, Factors
from .inputs import Settings
from .instrument.calibration import Calibration
from .instrument.corrections import Corrections, resampling_variance
from .instrument.damage import Damage
from .instrument.scan_path import ScanPath
from .nonnegativity import with_counts_kept, without_negatives
from .placement import Placement, noise_of_repeats, pixel_values, place
from .solvers.base import Method, Problem, Solution
from .solvers.grid import nugget
from .solvers.methods import SUBSPACE_OPTIONS
from .subspace.pca import fit_subspace
from .subspace.projection import standardise
from .subspace.rank import LEAST_SIGNAL
from .subspace.spectra import Spectra
from .subspace.subspace import Subspace

#: The fewest measured pixels that any method takes.
MIN_MEASURED = 10
_LEFT_IN = 0.25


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
    scan_path: ScanPath
    row_of: Array  # each visit's row in the problem; -1 if it fell outside the map
    calibration: Calibration | None = None  # None if none was asked for
    corrections: Corrections | None = None  # those of `scan_path`; None if these are means, which need none
    damage: Damage | None = None
    sample_changes: bool = False  # whether the result mixes states of the sample
    used_visits: ScanPath | None = None  # the single ones that `calibration` is of, before any were merged
    guide_shift: Array | None = None
    sharpened_by: int | None = None  # the number of a stronger signal that was recorded with it
    spectra: Spectra | None = None  # those that the subspace was found from
    bridge_errors: Array | None = None  # see `ErrorModel`

    @cached_property
    def factors(self) -> Factors:
        return self.made_physical(self.raw_factors, self.problem.mask.ravel())

    @property
    def raw_factors(self) -> Factors:
        """Before negative values are cured."""
        maps = self.solution.maps.reshape(len(self.solution.maps), self.problem.mask.size)
        coefficients = np.ones((maps.shape[1], 1 + len(maps)))
        coefficients[:, 1:] = maps.T
        factors = Factors(coefficients, np.vstack([self.basis.offset, self.basis.spectra]))
        problem = self.problem
        if self.subspace.few_counts or self.subspace.non_negative:
            factors = with_counts_kept(factors, problem.values, maps[:, problem.mask.ravel()].T)
        return factors

    def made_physical(self, factors: Factors, measured: Array) -> Factors:
        if not self.subspace.non_negative:
            return factors
        return without_negatives(factors, self._miss_covariance(), self.subspace.scale, measured)

    def _miss_covariance(self) -> Array:
        """How the coefficients' errors go together: as the misses of held-out pixels, or of neighbours."""
        values = self.problem.values
        if self.solution.held_out is None:
            places = self.problem.positions
            miss = values - values[spatial.cKDTree(places).query(places, 2)[1][:, 1]]
        else:
            miss = values[self.solution.held_out[0]] - self.solution.held_out[1]
        return miss.T @ miss / len(miss) + np.diag(self.problem.noise + 1e-9 * values.var(axis=0))

    @cached_property
    def residual_map(self) -> Array:
        """How far each measured spectrum is from the model, in deviations; NaN in the gaps."""
        problem, residual = self.problem, self.subspace.residual
        # Off the grid, a misfit is mostly that of reading the maps between their pixels.
        if problem.noise.size and problem.noise.all() and problem.offsets is None:
            misfit = (self.solution.maps[:, problem.mask].T - problem.values) ** 2 / problem.noise
            # A misfit within the noise is what denoising means, however small it usually is.
            score = np.sqrt(misfit.sum(axis=1) / problem.level)
            excess = np.minimum(standardise(score[:, None]), score - np.sqrt(len(problem.noise)))
            residual = np.maximum(residual, np.append(excess, -np.inf)[self.row_of])
        result = np.full(problem.mask.shape, np.nan, np.float32)
        np.fmax.at(result.reshape(-1), self.scan_path.pixels, residual)
        return result

    def error_model(self) -> ErrorModel:
        subspace, weight = self.subspace, 1 / self.problem.level
        support = np.r_[weight.sum(), weight @ (self.problem.values - self.problem.values.mean(axis=0)) ** 2]
        share = np.ones((len(support), len(subspace.scale)))
        share[: len(subspace.basis_noise_share)] = subspace.basis_noise_share
        if self.calibration is not None and "energy_shift" in self.calibration.corrections.applied:
            share[0] += (
                support[0]
                * resampling_variance(subspace.mean)
                / (subspace.noise_std**2 + 1e-30)
                * subspace.is_noisy
            )
        if self.damage is not None:  # a change too faint to be found is left in
            share[0] += self.damage.noise_gain * _LEFT_IN
        # A direction that S2N adds for the mean does not vary, and has no noise of its own.
        support[len(subspace.basis_noise_share) :] = np.inf
        common = [
            rows for rows in (self.bridge_errors, self.damage and self.damage.errors) if rows is not None
        ]
        return ErrorModel(
            self.solution.errors,
            support + TINY,
            share,
            subspace.noise_std,
            subspace.correlation,
            subspace.unresolved,
            subspace.scale,
            np.vstack(common) if common else None,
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
    spectra: Spectra,
    scan_path: ScanPath,
    settings: Settings,
    progress: Progress = no_progress,
    companion: Array | None = None,
    count: float = 0.0,
) -> Subspace:
    (rows, channels), method, options = spectra.shape, settings.method, settings.options
    require_memory(
        40.0 * min(rows, channels) * channels,
        f"The PCA of {channels} channels",
        "Crop or rebin the energy axis.",
    )
    extra = method.uncentred_extra(options) if method.uncentred_extra else 0
    require_solver_memory(math.prod(scan_path.shape), min(1 + extra, rows, channels), method)
    return fit_subspace(
        spectra,
        scan_path.positions,
        **{option.name: options[option.name] for option in SUBSPACE_OPTIONS},
        extra=extra,
        smooth=options.get("smooth_basis", False),
        companion=companion,
        count=count,
        progress=progress,
    )


def build_problem(
    subspace: Subspace, placement: Placement, settings: Settings, spacing: tuple[float, float]
) -> tuple[Problem, Basis]:
    method = settings.method
    mask, offsets = placement.mask, placement.offsets if method.takes_offsets else None
    values = pixel_values(placement, subspace.coefficients, spacing, not method.takes_offsets)
    basis, offset, signal, noise = subspace.basis, subspace.mean, subspace.signal, subspace.noise
    if not noise.any():
        repeats = noise_of_repeats(placement, subspace.coefficients)
        noise = nugget(mask, values) / placement.level.mean() if repeats is None else repeats
        signal = np.maximum(signal - noise, LEAST_SIGNAL * signal)
    if method.uncentred_extra:
        mean = offset / subspace.scale
        values, outside = values + basis @ mean, mean - (basis @ mean) @ basis
        offset = np.zeros_like(offset)
        if (length := float(np.linalg.norm(outside))) > 1e-9 * np.linalg.norm(mean):
            # Measured spectra hardly vary along the rest of the mean, or it would be a component.
            values = np.column_stack([values, np.full(len(values), length)])
            basis, signal, noise = np.vstack([basis, outside / length]), np.r_[signal, 0], np.r_[noise, 0]
    problem = Problem(
        mask, values, signal, noise, placement.level, spacing, offsets=offsets, traces=subspace.traces
    )
    problem = replace(problem, want_errors=settings.errors, random_state=settings.random_state)
    return problem, Basis(offset, basis * subspace.scale)


def solve(problem: Problem, settings: Settings) -> Solution:
    method, options = settings.method, settings.options
    if not problem.values.size or not np.ptp(problem.values, axis=0).any():
        unused = {} if problem.guide is None else {"guide": np.zeros(1)}
        return Solution(problem.values[0][:, None, None] * np.ones(problem.mask.shape), unused)
    assert method.solve is not None
    require_solver_memory(problem.mask.size, problem.values.shape[1], method)
    return method.solve(problem, **{option.name: options[option.name] for option in method.options})


def interpolation_matrix(method: Method, positions: Array, scan_path: ScanPath) -> sparse.csr_array:
    """A baseline's matrix, of pixels by visits."""
    assert method.interpolate is not None
    placement = place(positions, np.ones(len(positions)), scan_path.shape)
    return method.interpolate(placement.mask, scan_path.spacing, placement.offsets) @ placement.mean
