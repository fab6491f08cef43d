"""Using a fully sampled image of the field, as far as held-out pixels show that it helps."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._utils.types import TINY, Array
from ..base import Problem
from .estimate import MapEstimate
from .kernel import Kernel
from .neighbourhoods import Neighbourhoods
from .predictor import Prediction
from .search import Choice, Search
from .steering import blur

# Standard errors by which the guide must help before it is used at all.
_EVIDENCE = 3.5
_LEAST_STEERING_GAIN = 0.1  # of the error; below it, steering by the first estimate does as well
# The overall trust counts as this much of a usual correction and of a usual miss, against local evidence.
_PRIOR_OF_CORRECTION, _PRIOR_OF_MISS = 0.25, 0.5
_PLAUSIBLE_MISSES = 3  # a correction is capped at this many of the misses nearby


class Guidance(NamedTuple):
    trend: Array  # (pixels, components): the part of the maps that follows the guide
    pilot: Array  # (1, ny, nx): the standardised guide
    steers: bool


def assess(search: Search, plain: Kernel) -> Guidance | None:
    """What the guide offers, or None if it shows no significant tie to the measured spectra."""
    problem = search.problem
    assert problem.guide is not None
    if np.ptp(problem.guide) == 0:
        return None
    image = (problem.guide - problem.guide.mean()) / problem.guide.std()
    soft = blur(image, 1.0, problem.spacing)
    features = np.column_stack([soft.ravel(), (image - soft).ravel(), (soft * image).ravel()])
    at_held = np.concatenate([fold.read(features, fold.held) for fold in search.folds])

    def interpolated(fold: Neighbourhoods, nugget: float) -> Prediction:
        one_group = np.zeros(features.shape[1], int)
        return plain.interpolate(
            fold, fold.held, fold.read(features, fold.own), one_group, np.array([nugget])
        )

    # Regress what interpolation misses in each map on what it misses in the guide.
    search.misses(plain)
    misses = search.truth - search.tried[plain].values
    slopes = np.zeros((features.shape[1], misses.shape[1]))
    for group, nugget in enumerate(plain.nuggets):
        innovation = at_held - search.held_out(partial(interpolated, nugget=nugget)).values
        for column in np.flatnonzero(search.group_of == group):
            slopes[:, column] = _significant_slopes(innovation, misses[:, column])

    for fold in search.folds:
        fold.pilots["guide"] = image[None]
    gain = search.losses(plain, plain) - search.losses(steered_by_guide(search, plain), plain)
    steers = bool(gain.mean() > max(_LEAST_STEERING_GAIN, _EVIDENCE * gain.std() / np.sqrt(len(gain))))
    # Whatever the guide is used for, it is used in a search of its own.
    search.tried = {
        member: prediction
        for member, prediction in search.tried.items()
        if getattr(member, "pilot", "") != "guide"
    }
    return Guidance(features @ slopes, image[None], steers) if steers or slopes.any() else None


def steered_by_guide(search: Search, plain: Kernel) -> Kernel:
    return search.fit_nuggets(search.steered(plain, "guide")._replace(likeness_blur=0.5, blur=1.5))


def guided_search(problem: Problem, trend: Array, pilot: Array) -> Search:
    """A search, on the same folds, for what the guide's `trend` at the measurements leaves."""
    values = problem.values - trend
    signal = np.maximum(values.var(axis=0) - problem.noise, 0.01 * problem.signal)
    guided = Search(replace(problem, values=values, signal=signal))
    for fold in guided.folds:
        fold.pilots["guide"] = pilot
    return guided


def merged(
    unguided: MapEstimate, guided: MapEstimate, choice: Choice, neighbourhoods: Neighbourhoods
) -> tuple[MapEstimate, Array]:
    """Take as much of the guided estimate as the held-out pixels bear out. Also returns that weight."""
    # Either search may have kept only its first folds.
    held = slice(min(len(guided.held_values), len(unguided.held_values)))
    correction = np.zeros_like(unguided.held_values)
    correction[held] = guided.held_values[held] - unguided.held_values[held]
    miss = neighbourhoods.problem.values[choice.rows] - unguided.held_values
    overall = np.clip(np.sum(correction * miss, axis=0) / (np.sum(correction**2, axis=0) + TINY), 0, 1)
    trust = _local_trust(neighbourhoods, unguided.values, guided.values, overall) * (overall > 0)
    values = unguided.values + trust * (guided.values - unguided.values)
    return unguided._replace(values=values, held_values=unguided.held_values + overall * correction), overall


def _local_trust(neighbourhoods: Neighbourhoods, unguided: Array, guided: Array, overall: Array) -> Array:
    """How much of the guide's correction each pixel takes, for each component.

    It falls to zero where nearby measurements contradict the correction, or show nothing that needs one,
    as at a feature that only the guide has. Both estimates leave each measurement out of its own prediction.
    """
    change = guided - unguided
    correction, miss = (
        change[neighbourhoods.own],
        neighbourhoods.problem.values - unguided[neighbourhoods.own],
    )
    prior = (
        _PRIOR_OF_CORRECTION * np.median(correction**2, axis=0)
        + _PRIOR_OF_MISS * np.median(miss**2, axis=0)
        + TINY
    )
    sites = neighbourhoods.everywhere
    agreement, size = (neighbourhoods.local_mean(correction * other, sites) for other in (miss, correction))
    trust = np.clip((agreement + prior * overall) / (size + prior), 0, 1)
    plausible = _PLAUSIBLE_MISSES * np.sqrt(neighbourhoods.local_mean(miss**2, sites))
    return np.minimum(trust, plausible / (np.abs(change) + TINY))


def _significant_slopes(innovation: Array, miss: Array) -> Array:
    """Least-squares slopes, each shrunk by its standard error; all zero unless one is significant."""
    # Large misses would otherwise decide alone.
    weight = 1 / np.sqrt(1 + miss**2 / (9 * np.median(miss**2) + TINY))
    directions, triangle = np.linalg.qr(innovation * weight[:, None])
    effect = directions.T @ (miss * weight)
    standard_error = np.sqrt((directions**2).T @ (miss * weight) ** 2) + TINY
    if len(effect) < innovation.shape[1] or np.max(np.abs(effect) / standard_error) < _EVIDENCE:
        return np.zeros(innovation.shape[1])
    effect *= np.maximum(1 - 2 * standard_error**2 / (effect**2 + TINY), 0)
    return np.linalg.lstsq(triangle, effect, rcond=1e-6)[0]
