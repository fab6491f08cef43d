"""The use of a guide, which is a fully sampled image of the field, as far as held-out pixels show it to help.

A guide g can help in two ways.

- **As a trend** (regression kriging). Each map is f = βᵀh + remainder, and only the remainder is kriged.
  The features h are the blurred guide, its fine detail, and a quadratic term. β is found by regressing the
  held-out residuals of the map on those of h, when both are kriged with the same weights. So the guide gets
  credit only for what interpolation cannot tell, and not for a slow shading that happens to be alike.
- **As a pilot**, which steers the kernels along its edges (see `kernel.py`).

If neither is significant, the guide is not used at all. Otherwise the result is

    f̂ = f̂_unguided + t(x) (f̂_guided − f̂_unguided),

with a weight t between 0 and 1 that falls where the nearby measurements do not bear the guide out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._utils.types import TINY, Array
from ..base import Problem
from ..grid import blur
from .estimate import MapEstimate
from .kernel import Kernel
from .neighbourhoods import Neighbourhoods
from .search import Choice, Search

# The standard errors by which the guide must help. A normal value passes ±3.5 once in 2000 trials, and there
# are three trials for each component.
_SIGNIFICANT = 3.5
# As a fraction of the error. Without a guide the kernels are steered by a first estimate of the maps, and
# that does as well as a guide that gains less.
_LEAST_STEERING_GAIN = 0.1
# In the regression for β, a residual of this many times the median size has half its weight.
_OUTLIER = 3
# The overall weight of the guide is the prior of the local one. It counts as much as these fractions of the
# median squared correction and the median squared residual. Larger ones make t smoother, but slower to fall.
_PRIOR_OF_CORRECTION = 0.25
_PRIOR_OF_RESIDUAL = 0.5
# A correction is capped at this many standard deviations of the unguided residuals nearby.
_LARGEST_CORRECTION = 3


class Guidance(NamedTuple):
    """What a useful guide offers."""

    trend: Array  # (pixels, components) βᵀh, the part of the maps that follows the guide
    pilot: Array  # (1, ny, nx) the guide, with zero mean and unit variance


def assess_guide(search: Search, stationary: Kernel) -> Guidance | None:
    """Test the guide on the search's folds. Return None if it has no significant tie to the spectra."""
    problem = search.problem
    assert problem.guide is not None
    if np.ptp(problem.guide) == 0:
        return None
    image = (problem.guide - problem.guide.mean()) / problem.guide.std()
    blurred = blur(image, 1.0, problem.spacing)
    # The product stands in for the square, which would hold far more of the guide's squared noise.
    features = np.column_stack([blurred.ravel(), (image - blurred).ravel(), (blurred * image).ravel()])

    coefficients = _fit_trend(search, stationary, features)
    steers = _steering_helps(search, stationary, image[None])
    if not (steers or coefficients.any()):
        return None
    return Guidance(features @ coefficients, image[None])


def _fit_trend(search: Search, stationary: Kernel, features: Array) -> Array:
    """The coefficients β, (features, components), of the guide's (pixels, features)."""
    at_held = np.concatenate([fold.read(features, fold.held_sites) for fold in search.folds])
    at_training = np.concatenate([fold.read(features, fold.measured_sites) for fold in search.folds])
    one_group = np.zeros(features.shape[1], int)
    map_residuals = search.residuals(stationary)

    coefficients = np.zeros((features.shape[1], map_residuals.shape[1]))
    for group, nugget in enumerate(stationary.nuggets):
        kriged = stationary.interpolate(search.held_sites, at_training, one_group, np.array([nugget]))
        feature_residuals = at_held - kriged.values
        for component in np.flatnonzero(search.group_of == group):
            coefficients[:, component] = _regress_if_significant(
                feature_residuals, map_residuals[:, component]
            )
    return coefficients


def _regress_if_significant(design: Array, residuals: Array) -> Array:
    """Robust least-squares coefficients, shrunk by their standard errors. All are 0 if none is clear."""
    # Cauchy weights, since the few large residuals at edges would otherwise decide alone.
    weights = 1 / np.sqrt(1 + residuals**2 / (_OUTLIER**2 * np.median(residuals**2) + TINY))
    weighted = residuals * weights
    directions, triangle = np.linalg.qr(design * weights[:, None])
    effects = directions.T @ weighted
    # The sandwich estimate, which holds although the residuals' variance differs from place to place.
    standard_errors = np.sqrt((directions**2).T @ weighted**2) + TINY
    too_few_rows = len(effects) < design.shape[1]
    if too_few_rows or np.max(np.abs(effects) / standard_errors) < _SIGNIFICANT:
        return np.zeros(design.shape[1])
    # The non-negative garrote drops an effect below √2 standard errors, and hardly changes a large one.
    effects *= np.maximum(1 - 2 * standard_errors**2 / (effects**2 + TINY), 0)
    return np.linalg.lstsq(triangle, effects, rcond=1e-6)[0]


def _steering_helps(search: Search, stationary: Kernel, pilot: Array) -> bool:
    """Whether a kernel that is steered by the guide is significantly better than the stationary one."""
    for fold in search.folds:
        fold.pilots["guide"] = pilot
    unguided_candidates = dict(search.tried)
    gains = search.relative_gains(steer_by_guide(search, stationary), stationary)
    # `search` goes on to give the unguided result, so it must forget the guided kernels that were just tried.
    search.tried = unguided_candidates
    standard_error = gains.std() / np.sqrt(len(gains))
    return bool(gains.mean() > max(_LEAST_STEERING_GAIN, _SIGNIFICANT * standard_error))


def steer_by_guide(search: Search, stationary: Kernel) -> Kernel:
    """A kernel that is steered by the guide. A guide has no gaps, so it needs less blur than an estimate."""
    start = search.start_steered(stationary, "guide")
    return search.fit_nuggets(start._replace(likeness_blur=0.5, tensor_blur=1.5))


def start_guided_search(problem: Problem, trend: Array, pilot: Array) -> Search:
    """Set up a search, on the same folds, for what the (measured, components) `trend` leaves."""
    remainder = problem.values - trend
    # The floor keeps the variance positive where the trend leaves nothing but noise.
    signal = np.maximum(remainder.var(axis=0) - problem.noise, 0.01 * problem.signal)
    search = Search(replace(problem, values=remainder, signal=signal))
    for fold in search.folds:
        fold.pilots["guide"] = pilot
    return search


def merge_estimates(
    unguided: MapEstimate, guided: MapEstimate, choice: Choice, neighbourhoods: Neighbourhoods
) -> tuple[MapEstimate, Array]:
    """Take as much of the guided estimate as the measurements bear out.

    Also returns the guide's overall weight for each component. That is the least-squares slope of the
    unguided held-out residuals on the guide's correction, limited to between 0 and 1.
    """
    # To save time on a lattice, either search may have kept only its first folds.
    common = slice(min(len(guided.held_values), len(unguided.held_values)))
    correction = np.zeros_like(unguided.held_values)
    correction[common] = guided.held_values[common] - unguided.held_values[common]
    residuals = neighbourhoods.problem.values[choice.held_rows] - unguided.held_values
    slope = np.sum(correction * residuals, axis=0) / (np.sum(correction**2, axis=0) + TINY)
    overall_weight = np.clip(slope, 0, 1)

    local_weight = _weigh_locally(neighbourhoods, unguided.values, guided.values, overall_weight)
    local_weight = np.where(overall_weight > 0, local_weight, 0)
    merged = unguided._replace(
        values=unguided.values + local_weight * (guided.values - unguided.values),
        held_values=unguided.held_values + overall_weight * correction,
    )
    return merged, overall_weight


def _weigh_locally(neighbourhoods: Neighbourhoods, unguided: Array, guided: Array, overall: Array) -> Array:
    """The weight t of the guide's correction, with the shape (all sites, components).

    It is the slope of the unguided residuals on the correction among the nearby measurements, shrunk towards
    the `overall` weight. Both estimates leave each measurement out of its own prediction, so that is fair.
    A correction far larger than the residuals nearby is cut down, as at a feature that only the guide has.
    """
    sites = neighbourhoods.all_sites
    correction = guided - unguided
    at_measurements = correction[neighbourhoods.measured_sites]
    residuals = neighbourhoods.problem.values - unguided[neighbourhoods.measured_sites]

    prior = (
        _PRIOR_OF_CORRECTION * np.median(at_measurements**2, axis=0)
        + _PRIOR_OF_RESIDUAL * np.median(residuals**2, axis=0)
        + TINY
    )
    covariance = neighbourhoods.local_mean(at_measurements * residuals, sites)
    variance = neighbourhoods.local_mean(at_measurements**2, sites)
    slope = np.clip((covariance + prior * overall) / (variance + prior), 0, 1)

    largest = _LARGEST_CORRECTION * np.sqrt(neighbourhoods.local_mean(residuals**2, sites))
    return np.minimum(slope, largest / (np.abs(correction) + TINY))
