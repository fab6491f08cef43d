"""Greedy ensemble selection (Caruana et al., 2004), averaged over resamples of the held-out pixels.

A few hundred held-out pixels cannot name one best predictor, but they can name several good ones.
"""

import numpy as np

from ..._support.types import Array
from ..base import Problem
from .predictor import Predictor

_RESAMPLES = 16
_PICKS = 10
_SCORED_COLUMNS = 4  # of a group; the rest are like them
_LEAST_WEIGHT = 0.03  # a member with less is not worth a pass over the map
_OWN_ERROR = 0.1  # of each member's error, counted as its own, so that near ties share the weight
# Each member costs a pass over the map, and large maps have enough held-out pixels to pick fewer.
_SMALL_MAP, _MOST_MEMBERS_IF_SMALL, _MOST_MEMBERS = 20_000, 10, 4


def blend_weights(
    errors: dict[Predictor, Array], group_of: Array, problem: Problem
) -> dict[Predictor, Array]:
    """Each chosen member's weight for each group, from its errors of shape (held pixels, components)."""
    most = _MOST_MEMBERS_IF_SMALL if problem.mask.size <= _SMALL_MAP else _MOST_MEMBERS
    rng = np.random.default_rng(problem.random_state)
    weights = np.zeros((len(errors), group_of.max() + 1))
    for group in range(weights.shape[1]):
        columns = np.flatnonzero(group_of == group)[:_SCORED_COLUMNS]
        scored = np.array([error[:, columns] for error in errors.values()])
        grams = []
        for _ in range(_RESAMPLES):
            drawn = (scored * np.sqrt(rng.exponential(size=scored.shape[1]))[:, None]).reshape(
                len(errors), -1
            )
            grams.append(drawn @ drawn.T)
        allowed = np.arange(len(errors))
        for keep in (2 * most, most, most):
            votes = sum(_greedy(gram[np.ix_(allowed, allowed)]) for gram in grams) / len(grams)
            weights[:, group] = 0
            weights[allowed, group] = votes
            allowed = allowed[np.argsort(-weights[allowed, group], kind="stable")[:keep]]
    weights[weights < _LEAST_WEIGHT] = 0
    weights /= weights.sum(axis=0)
    return {member: row for member, row in zip(errors, weights, strict=True) if row.any()}


def _greedy(gram: Array) -> Array:
    gram = gram + _OWN_ERROR * np.diag(np.diag(gram))
    counts = np.zeros(len(gram))
    for _ in range(_PICKS):
        counts[np.argmin(2 * gram @ counts + np.diag(gram))] += 1
    return counts / _PICKS
