"""Greedy ensemble selection (Caruana et al., 2004), averaged over resamples of the held-out pixels.

A few hundred held-out pixels cannot name one best predictor, but they can name several good ones.
"""

import numpy as np

from ...._utils.types import Array
from ..base import Problem
from .predictor import Predictor

_RESAMPLES = 16
_PARTS = 128  # of the held-out pixels, that are resampled as wholes
_PICKS = 10
_SCORED_COLUMNS = 4  # of a group; the rest are like them
_LEAST_WEIGHT = 0.03  # a member with less is not worth a pass over the map
# Each member costs a pass over the map, and large maps have enough held-out pixels to pick fewer.
_SMALL_MAP, _MOST_MEMBERS_IF_SMALL, _MOST_MEMBERS = 20_000, 10, 4
_FURTHER_MEMBERS = 2  # among all the groups, past the most for one


def blend_weights(
    errors: dict[Predictor, Array], group_of: Array, problem: Problem
) -> dict[Predictor, Array]:
    """Each chosen member's weight for each group, from its errors of shape (held pixels, components)."""
    most = _MOST_MEMBERS_IF_SMALL if problem.mask.size <= _SMALL_MAP else _MOST_MEMBERS
    rng = np.random.default_rng(problem.random_state)
    groups = [np.flatnonzero(group_of == group)[:_SCORED_COLUMNS] for group in range(group_of.max() + 1)]
    grams = [_resampled_grams(np.array([e[:, own] for e in errors.values()]), rng) for own in groups]
    weights = np.column_stack([_chosen(own, np.arange(len(errors)), most) for own in grams])
    # Groups that take the same member share most of its cost.
    if np.sum(weights.max(axis=1) >= _LEAST_WEIGHT) > (in_all := most + _FURTHER_MEMBERS):
        standing = weights.sum(axis=1) + np.any(weights == weights.max(axis=0), axis=1)
        allowed = np.argsort(-standing, kind="stable")[:in_all]
        weights = np.column_stack([_chosen(own, allowed, most) for own in grams])
    weights[weights < _LEAST_WEIGHT] = 0
    weights /= weights.sum(axis=0)
    return {member: row for member, row in zip(errors, weights, strict=True) if row.any()}


def _resampled_grams(errors: Array, rng: np.random.Generator) -> Array:
    """Products between the members' (members, pixels, columns) errors, under a Bayesian bootstrap."""
    parts = [errors[:, start::_PARTS].reshape(len(errors), -1) for start in range(_PARTS)]
    return np.tensordot(rng.exponential(size=(_RESAMPLES, _PARTS)), [part @ part.T for part in parts], 1)


def _chosen(grams: Array, allowed: Array, most: int) -> Array:
    for keep in (2 * most, most, most):
        weights = np.zeros(grams.shape[1])
        weights[allowed] = _greedy(grams[:, allowed[:, None], allowed]).mean(axis=0)
        allowed = allowed[np.argsort(-weights[allowed], kind="stable")[:keep]]
    return weights


def _greedy(grams: Array) -> Array:
    counts, own = np.zeros(grams.shape[:2]), np.einsum("rii->ri", grams)
    for _ in range(_PICKS):
        counts[
            np.arange(len(grams)), np.argmin(2 * np.einsum("rij,rj->ri", grams, counts) + own, axis=1)
        ] += 1
    return counts / _PICKS
