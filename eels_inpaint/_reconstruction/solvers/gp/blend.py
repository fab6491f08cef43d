"""The blend: a weighted mean of several predictors, whose errors partly cancel.

With eⱼ the held-out residuals of predictor j, the weights a should minimise

    ‖Σ aⱼ eⱼ‖² = aᵀ G a,        Gⱼₖ = eⱼ · eₖ,        aⱼ ≥ 0,   Σ aⱼ = 1.

The exact minimum would overfit a few hundred held-out pixels. So the weights come from greedy ensemble
selection with replacement (Caruana et al., 2004), averaged over a Bayesian bootstrap of those pixels
(Rubin, 1981). Each *group* of components, which have a like signal-to-noise ratio, gets its own weights.
A *site* is a position at which a value is predicted.

A new kind of predictor is a class that follows `Predictor`, and that `Search.run` tries.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ...._utils.types import Array
from ..base import Problem
from .neighbourhoods import Neighbourhoods

# The bootstrap's resamples, and the batches of held-out pixels that it weights as wholes. With the picks of
# one selection, they trade time against how finely the weights are resolved.
_RESAMPLES = 16
_BATCHES = 128
_PICKS = 10
# Only the first components of a group are scored. The rest have a like signal-to-noise ratio.
_SCORED_COMPONENTS = 4

# Each member costs a pass over the whole map, so the following trade accuracy against time.
_LEAST_WEIGHT = 0.03
_MOST_MEMBERS = 4  # for one group
_MOST_MEMBERS_IF_SMALL = 10  # on a small map a pass is cheap, and near ties cannot be told apart
_SMALL_MAP = 20_000  # pixels
_FURTHER_MEMBERS = 2  # all groups together may have so many more members than one group may


class Prediction(NamedTuple):
    """What a predictor says of some sites."""

    values: Array  # (sites, components)
    #: (sites, groups) the fraction of a measurement's noise variance that reaches the value, if known.
    gain: Array | None = None
    #: (sites, components, k) quantities that rise with its squared error, as regressors for the error bars.
    error_signs: Array | None = None
    #: (sites, groups) the kriging variance, which follows from the geometry alone.
    variance: Array | None = None

    def head(self, count: int) -> "Prediction":
        """The prediction of the first `count` sites."""
        fields: list[Any] = [None if field is None else field[:count] for field in self]
        return Prediction(*fields)


def join_predictions(parts: list[Prediction]) -> Prediction:
    """Lay one predictor's predictions of several sets of sites end to end."""
    by_field: Any = zip(*parts, strict=True)
    fields: list[Any] = [None if pieces[0] is None else np.concatenate(pieces) for pieces in by_field]
    return Prediction(*fields)


class Predictor(Protocol):
    """A candidate for the blend. It must be hashable, since the search keeps its predictions."""

    @property
    def leaves_out(self) -> bool:
        """Whether it predicts each measurement from the others alone."""

    def predict(
        self, neighbourhoods: Neighbourhoods, sites: Array, groups: Array | None = None
    ) -> Prediction:
        """Predict these sites from the measurements. It may skip the `groups` that are False."""

    def describe(self, gap_scale: float) -> dict[str, Any]:
        """Its settings in plain types, with a `kind`. Lengths are in pixels."""


def fit_blend_weights(
    residuals: dict[Predictor, Array], group_of: Array, problem: Problem
) -> dict[Predictor, Array]:
    """Choose the members of the blend, and give each its (groups,) weights.

    `residuals` has each candidate's held-out residuals, with the shape (held pixels, components).
    """
    most = _MOST_MEMBERS_IF_SMALL if problem.mask.size <= _SMALL_MAP else _MOST_MEMBERS
    rng = np.random.default_rng(problem.random_state)
    grams_by_group = []
    for group in range(group_of.max() + 1):
        components = np.flatnonzero(group_of == group)[:_SCORED_COMPONENTS]
        of_group = np.array([residual[:, components] for residual in residuals.values()])
        grams_by_group.append(_bootstrap_grams(of_group, rng))

    def select_among(candidates: Array) -> Array:
        return np.column_stack([_select_members(grams, candidates, most) for grams in grams_by_group])

    weights = select_among(np.arange(len(residuals)))  # (candidates, groups)
    # Groups that take the same member share most of its cost, so the total is limited too.
    most_in_all = most + _FURTHER_MEMBERS
    if np.sum(weights.max(axis=1) >= _LEAST_WEIGHT) > most_in_all:
        leads_a_group = np.any(weights == weights.max(axis=0), axis=1)
        priority = weights.sum(axis=1) + leads_a_group
        weights = select_among(np.argsort(-priority, kind="stable")[:most_in_all])

    weights[weights < _LEAST_WEIGHT] = 0
    weights /= weights.sum(axis=0)
    return {member: row for member, row in zip(residuals, weights, strict=True) if row.any()}


def _bootstrap_grams(residuals: Array, rng: np.random.Generator) -> Array:
    """G for each resample, (resamples, candidates, candidates), from (candidates, pixels, components)."""
    batches = [residuals[:, start::_BATCHES].reshape(len(residuals), -1) for start in range(_BATCHES)]
    batch_weights = rng.exponential(size=(_RESAMPLES, _BATCHES))
    return np.tensordot(batch_weights, [batch @ batch.T for batch in batches], 1)


def _select_members(grams: Array, candidates: Array, most: int) -> Array:
    """Weights for all predictors, of which at most `most` of the `candidates` are not zero.

    Different resamples pick different members. So the field is narrowed in two steps to those picked most.
    """

    def mean_weights(allowed: Array) -> Array:
        weights = np.zeros(grams.shape[1])
        weights[allowed] = _pick_greedily(grams[:, allowed[:, None], allowed]).mean(axis=0)
        return weights

    for keep in (2 * most, most):
        order = np.argsort(-mean_weights(candidates)[candidates], kind="stable")
        candidates = candidates[order[:keep]]
    return mean_weights(candidates)


def _pick_greedily(grams: Array) -> Array:
    """The weights (resamples, candidates) from adding, time after time, the candidate that helps most.

    If the counts so far are n, one more of candidate j raises nᵀGn by 2 (G n)ⱼ + Gⱼⱼ.
    """
    counts = np.zeros(grams.shape[:2])
    diagonals = np.einsum("rii->ri", grams)
    for _ in range(_PICKS):
        rise = 2 * np.einsum("rij,rj->ri", grams, counts) + diagonals
        counts[np.arange(len(grams)), np.argmin(rise, axis=1)] += 1
    return counts / _PICKS
