"""The model of a cube: a few spectra, each times a map that a solver fills in.

    cube(x, c) = offset(c) + Σₖ mapₖ(x) · spectrumₖ(c)

The spectra come from a weighted PCA of the measurements (`find_subspace`), in units in which the noise of
each channel is near 1. A measurement then gives each map's value at one place, with a known noise. `fit_maps`
places those values on the grid, and hands them to the method's solver as a `Problem`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import spatial

from .._utils.limits import require_memory, trim_heap
from .._utils.types import TINY, Array, Progress, no_progress
from .factors import Factors
from .inputs import Prepared, Settings
from .instrument.corrections import Corrections, resampling_variance, smear_by_shifts
from .instrument.guide_alignment import GuideMatcher, moved
from .instrument.scan_path import ScanPath
from .joint_fit import Companion, solve_beside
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
from .uncertainty.error_model import ErrorModel

#: The fewest measured pixels that are reconstructed. Fewer cannot tell components from noise.
MIN_MEASURED = 10
# A part of the damage that is too faint to be found stays in the mean spectrum. It is taken to have this
# fraction of the variance with which extrapolating would have measured it, which is half of that σ.
_FAINT_DAMAGE = 0.25


class Sampled(NamedTuple):
    """Corrected spectra, and the values that they give the maps at their places."""

    subspace: Subspace
    spectra: Spectra  # from which the subspace was found
    scan_path: ScanPath
    positions: Array  # (rows, 2) on the sample, as y and x in pixels
    #: What the instrument did to the rows. None if they are means of many visits, which need none.
    corrections: Corrections | None = None
    spread: Array | None = None  # (rows, 2) for such means, the variance of their visits' positions

    def select(self, rows: Array) -> "Sampled":
        """Some rows, in the subspace of all. Their `spectra` are not to be read again."""
        subspace = replace(
            self.subspace,
            coefficients=self.subspace.coefficients[rows],
            level=self.subspace.level[rows],
            residual=self.subspace.residual[rows],
        )
        return Sampled(subspace, self.spectra, self.scan_path.select(rows), self.positions[rows])


@dataclass
class Model:
    """A solver's maps, with the spectra that they multiply and the measurements that they were fitted to."""

    subspace: Subspace
    basis: Array  # (1 + components, channels) the offset and the component spectra, in the data's units
    problem: Problem
    solution: Solution
    spectra: Spectra  # the corrected measurements
    scan_path: ScanPath
    corrections: Corrections | None  # as in `Sampled`
    row_of: Array  # (rows,) each measurement's row in the problem; -1 if it fell outside the map
    guide_shift: Array | None  # (2,) by which the guide was found to be displaced, in pixels

    @cached_property
    def factors(self) -> Factors:
        """The cube, without negative counts and without errors."""
        return self.make_physical(self.raw_factors, self.problem.mask.ravel())

    @property
    def raw_factors(self) -> Factors:
        """The cube before its negative values are cured."""
        measured = self.problem.mask.ravel()
        maps = self.solution.maps.reshape(len(self.solution.maps), measured.size)
        coefficients = np.ones((measured.size, 1 + len(maps)))
        coefficients[:, 1:] = maps.T
        factors = Factors(coefficients, self.basis)
        if self.subspace.few_counts or self.subspace.non_negative:
            return with_counts_kept(factors, self.problem.values, maps[:, measured].T)
        return factors

    def make_physical(self, factors: Factors, measured: Array) -> Factors:
        """Cure negative values, if the data have none. `measured` is True at the measured pixels."""
        if not self.subspace.non_negative:
            return factors
        return without_negatives(factors, self._error_covariance(), self.subspace.scale, measured)

    def _error_covariance(self) -> Array:
        """The covariance of the maps' errors: of held-out residuals, or else of neighbours' differences."""
        values = self.problem.values
        if self.solution.held_out is None:
            positions = self.problem.positions
            neighbours = spatial.cKDTree(positions).query(positions, 2)[1][:, 1]
            residuals = values - values[neighbours]
        else:
            rows, predicted = self.solution.held_out
            residuals = values[rows] - predicted
        floor = self.problem.noise + 1e-9 * values.var(axis=0)  # keeps it invertible
        return residuals.T @ residuals / len(residuals) + np.diag(floor)

    @cached_property
    def residual_map(self) -> Array:
        """(ny, nx) how far each measured spectrum is from the model, in σ; NaN in the gaps.

        It is the larger of what the subspace leaves of the spectrum, and what the maps leave of its
        coefficients.
        """
        problem = self.problem
        residual = self.subspace.residual
        # Off the grid, the maps' misfit is mostly that of reading them between their pixels.
        if problem.noise.size and problem.noise.all() and problem.offsets is None:
            squares = (self.solution.maps[:, problem.mask].T - problem.values) ** 2 / problem.noise
            chi = np.sqrt(squares.sum(axis=1) / problem.level)
            # A misfit within the noise is what denoising means, however small the usual one is.
            beyond_noise = chi - np.sqrt(len(problem.noise))
            of_maps = np.minimum(standardise(chi[:, None]), beyond_noise)
            residual = np.maximum(residual, np.append(of_maps, -np.inf)[self.row_of])
        result = np.full(problem.mask.shape, np.nan, np.float32)
        np.fmax.at(result.reshape(-1), self.scan_path.pixels, residual)
        return result

    def error_model(self, prepared: Prepared) -> ErrorModel:
        """The errors of the maps, of the spectra, and those that all pixels share.

        The offset and each component spectrum are weighted regressions of the measurements on a constant
        and on a map. Their variance is the noise over that regressor's weighted sum of squares, its support.
        """
        subspace = self.subspace
        weights = 1 / self.problem.level
        centred = self.problem.values - self.problem.values.mean(axis=0)
        support = np.r_[weights.sum(), weights @ centred**2]
        # A direction that S2N adds for the mean does not vary, and has no noise of its own.
        estimated = len(subspace.basis_noise_share)
        support[estimated:] = np.inf

        noise_fraction = np.ones((len(support), len(subspace.scale)))
        noise_fraction[:estimated] = subspace.basis_noise_share
        if "energy_shift" in prepared.corrections.applied and subspace.is_noisy:
            lost_detail = resampling_variance(subspace.mean)
            noise_fraction[0] += support[0] * lost_detail / (subspace.noise_std**2 + 1e-30)
        if prepared.damage is not None:
            noise_fraction[0] += _FAINT_DAMAGE * prepared.damage.noise_gain

        shared_errors = []
        if prepared.signal.interpolator is not None:
            shared_errors.append(
                smear_by_shifts(prepared.signal.interpolator.errors, prepared.corrections.energy_shift)
            )
        if prepared.damage is not None:
            shared_errors.append(prepared.damage.errors)
        return ErrorModel(
            self.solution.errors,
            support + TINY,
            noise_fraction,
            subspace.noise_std,
            subspace.correlation,
            subspace.unresolved,
            subspace.scale,
            np.vstack(shared_errors) if shared_errors else None,
        )


def require_enough(mask: Array) -> None:
    """Refuse a scan with too few measured pixels to reconstruct."""
    count = int(mask.sum())
    if count < MIN_MEASURED:
        raise ValueError(
            f"Too few measured pixels: {count} of {mask.size}, and at least {MIN_MEASURED} are needed. "
            "Check the mask, or raise the ratio."
        )


def find_subspace(
    spectra: Spectra,
    scan_path: ScanPath,
    settings: Settings,
    progress: Progress = no_progress,
    covariates: Array | None = None,
    count: float = 0.0,
) -> Subspace:
    """The PCA that these settings ask for, once it is known to fit in memory.

    `covariates` (rows, some) are a stronger signal's maps at the rows. `count` is the size of one electron,
    where corrections have hidden that the spectra are single counts.
    """
    method = settings.method
    options = settings.options
    if method.interpolate:  # a baseline needs it only for the calibration, and keeps its spikes
        return fit_subspace(spectra, scan_path.positions, remove_spikes=False)
    rows, channels = spectra.shape
    require_memory(
        40.0 * min(rows, channels) * channels,
        f"The PCA of {channels} channels",
        "Crop or rebin the energy axis.",
    )
    extra = method.uncentred_extra(options) if method.uncentred_extra else 0
    _require_solver_memory(math.prod(scan_path.shape), min(1 + extra, rows, channels), method)
    return fit_subspace(
        spectra,
        scan_path.positions,
        **{option.name: options[option.name] for option in SUBSPACE_OPTIONS},
        extra=extra,
        smooth=options.get("smooth_basis", False),
        companion=covariates,
        count=count,
        progress=progress,
    )


def fit_maps(
    sampled: Sampled, guide: Array | None, settings: Settings, companion: Companion | None, progress: Progress
) -> Model:
    """Fit the maps by the settings' method, with the help of a guide image or of a stronger signal."""
    subspace = sampled.subspace
    scan_path = sampled.scan_path
    size = math.prod(scan_path.shape) * subspace.rank
    trim_heap(size)
    placement = place(sampled.positions, subspace.level, scan_path.shape)
    if sampled.spread is not None:
        placement = placement._replace(spread=placement.mean @ sampled.spread)
    problem, basis = _build_problem(subspace, placement, settings, scan_path.spacing)
    may_move = scan_path.sequence is not None and bool({"drift", "lag"} & set(settings.correct))
    problem = replace(problem, guide=guide, progress=progress, may_be_misplaced=may_move)

    guide_shift = None
    if guide is not None and "drift" in settings.correct and problem.values.size:
        guide_shift = GuideMatcher(problem).shift_of(guide)
        problem = replace(problem, guide=moved(guide, guide_shift))
    if companion is not None and problem.values.size:
        solution = solve_beside(problem, companion, partial(solve, settings=settings))
    else:
        solution = solve(problem, settings)
    trim_heap(size)
    return Model(
        subspace,
        basis,
        problem,
        solution,
        sampled.spectra,
        scan_path,
        sampled.corrections,
        placement.row_of,
        guide_shift,
    )


def solve(problem: Problem, settings: Settings) -> Solution:
    """Run the method's solver. Maps that are flat need none."""
    if not problem.values.size or not np.ptp(problem.values, axis=0).any():
        weights = {} if problem.guide is None else {"guide": np.zeros(1)}
        return Solution(problem.values[0][:, None, None] * np.ones(problem.mask.shape), weights)
    method = settings.method
    assert method.solve is not None
    _require_solver_memory(problem.mask.size, problem.values.shape[1], method)
    return method.solve(problem, **{option.name: settings.options[option.name] for option in method.options})


def _build_problem(
    subspace: Subspace, placement: Placement, settings: Settings, spacing: tuple[float, float]
) -> tuple[Problem, Array]:
    """The solver's problem, and the `Model.basis` that its maps multiply."""
    method = settings.method
    values = pixel_values(placement, subspace.coefficients, spacing, at_centres=not method.takes_offsets)
    signal = subspace.signal
    noise = subspace.noise
    if not noise.any():
        # The channels of an image are too few to show its noise. Repeated visits, or neighbours, must.
        of_repeats = noise_of_repeats(placement, subspace.coefficients)
        noise = nugget(placement.mask, values) / placement.level.mean() if of_repeats is None else of_repeats
        signal = np.maximum(signal - noise, LEAST_SIGNAL * signal)

    offset = subspace.mean
    directions = subspace.basis
    if method.uncentred_extra:
        # S2N has no offset. The mean spectrum goes into the maps, as far as the components span it.
        mean = offset / subspace.scale
        spanned = directions @ mean
        values = values + spanned
        offset = np.zeros_like(offset)
        rest = mean - spanned @ directions
        length = float(np.linalg.norm(rest))
        if length > 1e-9 * np.linalg.norm(mean):
            # The rest becomes a constant map. The spectra hardly vary along it, or it would be a component.
            values = np.column_stack([values, np.full(len(values), length)])
            directions = np.vstack([directions, rest / length])
            signal = np.r_[signal, 0]
            noise = np.r_[noise, 0]
    problem = Problem(
        placement.mask,
        values,
        signal,
        noise,
        placement.level,
        spacing,
        want_errors=settings.errors,
        random_state=settings.random_state,
        offsets=placement.offsets if method.takes_offsets else None,
        traces=subspace.traces,
    )
    return problem, np.vstack([offset, directions * subspace.scale])


def _require_solver_memory(pixels: int, components: int, method: Method) -> None:
    other_maps = 40  # about so many more arrays of the field's size are held, whatever the components
    require_memory(
        8.0 * pixels * (components * method.map_copies + other_maps),
        f"{method.name} on {pixels:,} pixels with {components} components",
        "Lower `n_components`, leave `full_space` off, or split the map into tiles with `inav`.",
    )
