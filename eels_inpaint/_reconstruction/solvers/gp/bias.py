"""What the blend misses on average, given what it predicts.

Kriging is linear, so it leaves noise in a pure phase, overshoots beside a strong contrast, and mixes the two
sides of an interface where the real rim is unlike both. All three recur wherever in the map the prediction
is alike. So the held-out misses are regressed on the predictions, by kernel ridge regression.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from ...._utils.threads import slices, thread_map
from ...._utils.types import TINY, Array
from .neighbourhoods import Neighbourhoods

_LEADING = 8  # components that tell where a spectrum lies among the others
# The contrast among the neighbours, in this many components, tells a faint feature in a flat region
# from the spill of a strong one, which is to be taken out.
_CONTRASTED = 3
_LANDMARKS = 96
_REACH = 2.0  # times the usual distance between neighbouring landmarks
_LENGTH = 4.0  # of the kernel, in units of the predictors' spread
_PENALTIES = 10.0 ** np.arange(-3, 4.1, 0.5)
_RESAMPLES = 32
# Misses are large at edges and small between. Their variance is taken from this many like predictions,
# plus this share of its mean.
_ALIKE, _LEAST_VARIANCE = 16, 0.3
_SITES_AT_ONCE = 1024  # their distances to the landmarks stay in the processor's cache


class BiasRegression(NamedTuple):
    """A sum of Matérn 3/2 kernels about a few landmarks."""

    length: float
    landmarks: Array  # (landmarks, predictors) in lengths
    coefficients: Array  # (landmarks, columns)
    #: The distance from the landmarks past which it fades: nothing like that was held out.
    reach: float

    def at(self, predictors: Array) -> Array:
        distance = spatial.distance.cdist(predictors / self.length, self.landmarks)
        share = self.reach / np.maximum(distance.min(axis=1, keepdims=True), self.reach)
        return share**2 * (_matern(distance) @ self.coefficients)


def remove_bias(
    neighbourhoods: Neighbourhoods, values: Array, share: Array, rows: Array, held_values: Array
) -> tuple[Array, Array]:
    """The (sites, components) `values`, each site corrected by its `share`.

    Also `held_values`, the held-out predictions of these `rows`, as corrected by one another.
    """
    problem = neighbourhoods.problem
    leading = np.argsort(-problem.signal)[:_LEADING]
    # Halfway to equal weight, so that weak components count too.
    scale = np.maximum(problem.signal[leading], TINY) ** -0.25
    measured = np.ascontiguousarray((problem.values[:, leading] * scale).T[:_CONTRASTED])

    def predictors(predicted: Array, sites: Array | slice) -> Array:
        near = np.ascontiguousarray(neighbourhoods.neighbours[sites].T)
        contrast = np.linalg.norm(np.ptp(measured.take(near, axis=1), axis=1), axis=0)
        return np.column_stack([predicted[:, leading] * scale, contrast])

    bias, at_held = regress(
        predictors(held_values, neighbourhoods.own[rows]),
        problem.values[rows] - held_values,
        np.random.default_rng(problem.random_state),
    )

    corrected = values.copy()

    def correct(block: slice) -> None:
        corrected[block] += share[block, None] * bias.at(predictors(values[block], block))

    if bias.coefficients.any():
        list(thread_map(correct, slices(len(values), _SITES_AT_ONCE)))
    return corrected, held_values + at_held


def regress(predictors: Array, miss: Array, rng: np.random.Generator) -> tuple[BiasRegression, Array]:
    """Also what it gives for each row, had it not seen that row."""
    length = _LENGTH * (float(np.linalg.norm(predictors.std(axis=0))) or 1.0)
    places = predictors / length
    landmarks = _far_apart(places, _LANDMARKS)
    apart = spatial.distance.cdist(landmarks, landmarks)
    reach = _REACH * float(np.median(np.sort(apart)[:, :2].max(axis=1))) + TINY
    values, vectors = np.linalg.eigh(_matern(apart))
    distinct = values > 1e-10 * values[-1]
    whitening = vectors[:, distinct] / np.sqrt(values[distinct])

    size = _local_size(places, miss)[:, None]
    design = _matern(spatial.distance.cdist(places, landmarks)) @ whitening / size
    strengths, axes = np.linalg.eigh(design.T @ design)
    design = design @ axes
    effects = design.T @ (miss / size)
    inverses = 1 / (np.maximum(strengths, 0) + np.r_[_PENALTIES, np.inf][:, None])
    left_out = np.array(
        [
            (miss - size * (design @ (inverse[:, None] * effects))) / (1 - leverage[:, None])
            for inverse, leverage in zip(inverses, inverses @ (design**2).T, strict=True)
        ]
    )
    # Each penalty counts as often as it is the best for that column, in a Bayesian bootstrap.
    best = np.argmin(rng.exponential(size=(_RESAMPLES, len(miss))) @ left_out**2, axis=0)
    shares = np.mean(best == np.arange(len(inverses))[:, None, None], axis=1)
    coefficients = whitening @ axes @ (inverses.T @ shares * effects)
    at_rows = miss - np.einsum("pc,pnc->nc", shares, left_out)
    return BiasRegression(length, landmarks, coefficients, reach), at_rows


def _matern(distance: Array) -> Array:
    return (1 + distance) * np.exp(-distance)


def _far_apart(places: Array, count: int) -> Array:
    """Each is the farthest from those before it, so that rare spectra have landmarks too."""
    chosen, nearest = [0], np.full(len(places), np.inf)
    for _ in range(min(count, len(places)) - 1):
        nearest = np.minimum(nearest, spatial.distance.cdist(places[chosen[-1:]], places)[0])
        chosen.append(int(nearest.argmax()))
    return places[chosen]


def _local_size(places: Array, miss: Array) -> Array:
    squares = np.mean(miss**2 / (np.mean(miss**2, axis=0) + TINY), axis=1)
    alike = spatial.cKDTree(places).query(places, min(_ALIKE, len(places)))[1]
    return np.sqrt(squares[alike].reshape(len(places), -1).mean(axis=1) + _LEAST_VARIANCE)
