"""Using a fully sampled image of the field, as far as held-out pixels show that it helps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._support.types import Array
from .neighbourhoods import Kernel, Neighbourhoods
from .search import Search
from .steering import blur

# Standard errors by which the guide must help before it is used at all.
_EVIDENCE = 3.5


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
    at_held = features[np.flatnonzero(problem.mask)[search.rows]]

    # Regress what interpolation misses in each map on what it misses in the guide.
    search.misses(plain)
    misses = search.truth - search.tried[plain].values
    slopes = np.zeros((features.shape[1], misses.shape[1]))
    for group, nugget in enumerate(plain.nuggets):
        innovation = at_held - search.held_out(plain._replace(nuggets=(nugget,)), features).values
        for column in np.flatnonzero(search.group_of == group):
            slopes[:, column] = _significant_slopes(innovation, misses[:, column])

    for scene in search.folds:
        scene.pilots["guide"] = image[None]
    gain = search.losses(plain, plain) - search.losses(steered_by_guide(search, plain), plain)
    steers = bool(gain.mean() > max(0.1, _EVIDENCE * gain.std() / np.sqrt(len(gain))))
    # Whatever the guide is used for, it is used in a search of its own.
    search.tried = {
        member: prediction
        for member, prediction in search.tried.items()
        if getattr(member, "pilot", "") != "guide"
    }
    return Guidance(features @ slopes, image[None], steers) if steers or slopes.any() else None


def steered_by_guide(search: Search, plain: Kernel) -> Kernel:
    return search.fit_nuggets(search.steered(plain, "guide")._replace(likeness_blur=0.5, blur=1.5))


def guided_search(search: Search, guidance: Guidance) -> Search:
    """A search, on the same folds, for what the guide's trend leaves."""
    problem = search.problem
    values = problem.values - guidance.trend[problem.mask.ravel()]
    signal = np.maximum(values.var(axis=0) - problem.noise, 0.01 * problem.signal)
    guided = Search(replace(problem, values=values, signal=signal))
    for scene in guided.folds:
        scene.pilots["guide"] = guidance.pilot
    return guided


def local_trust(scene: Neighbourhoods, unguided: Array, guided: Array, overall: Array) -> Array:
    """How much of the guide's correction each pixel takes, for each component.

    It falls to zero where nearby measurements contradict the correction, or show nothing that needs one,
    as at a feature that only the guide has. Both estimates leave each measurement out of its own prediction.
    """
    change = guided - unguided
    correction, miss = change[scene.pixels], scene.problem.values - unguided[scene.pixels]
    prior = 0.25 * np.median(correction**2, axis=0) + 0.5 * np.median(miss**2, axis=0) + 1e-300
    pixels = np.arange(len(guided))
    agreement, size = (scene.local_mean(correction * other, pixels) for other in (miss, correction))
    trust = np.clip((agreement + prior * overall) / (size + prior), 0, 1)
    plausible = 3 * np.sqrt(scene.local_mean(miss**2, pixels))
    return np.minimum(trust, plausible / (np.abs(change) + 1e-300))


def _significant_slopes(innovation: Array, miss: Array) -> Array:
    """Least-squares slopes, each shrunk by its standard error; all zero unless one is significant."""
    # Large misses would otherwise decide alone.
    weight = 1 / np.sqrt(1 + miss**2 / (9 * np.median(miss**2) + 1e-300))
    frame, triangle = np.linalg.qr(innovation * weight[:, None])
    effect = frame.T @ (miss * weight)
    standard_error = np.sqrt((frame**2).T @ (miss * weight) ** 2) + 1e-300
    if len(effect) < innovation.shape[1] or np.max(np.abs(effect) / standard_error) < _EVIDENCE:
        return np.zeros(innovation.shape[1])
    effect *= np.maximum(1 - 2 * standard_error**2 / (effect**2 + 1e-300), 0)
    return np.linalg.lstsq(triangle, effect, rcond=1e-6)[0]
