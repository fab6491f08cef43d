"""Fit the misses of the leave-one-out predictions with traces, as far as held-out misses bear them out.

    minimise  Σᵢ ‖missᵢ − Σₐ effectᵢₐ uᵢₐ‖² + the traces' roughness,   uᵢₐ = (I − W) basisₐ θₐ

An effect is how one flaw changes a spectrum, in units of that miss's own deviation. W takes the mean of
the neighbours: a flaw that a spectrum shares with them leaves no miss, and cannot be seen.
"""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._utils.types import TINY, Array
from .acceptance import gain_is_significant, gain_z_score

#: The median square of a standard normal value.
MEDIAN_SQUARE = 0.4549
_FOLDS = 5
_RIDGE = 1e-9  # of the information; it only fixes the constant that no miss shows
_LEAST_GAIN = 0.5  # in χ²: a more supple trace must gain this much
# χ² of a step. The best of some thousand moments reaches about 14 by chance.
_STEP_EVIDENCE = 30.0
_MOST_STEPS = 16


@dataclass(frozen=True)
class Term:
    """A part of one trace: `basis @ θ`, with a row for each visit."""

    flaw: str
    effect: int  # the column of the effects that it multiplies
    basis: Any  # (n, p), dense or sparse
    penalties: tuple[Array, ...]  # to choose from, the stiffest first; each for unit information
    contrasted: bool = True  # False for a constant whose effect already allows for the neighbours


class Regression:
    """The normal equations of each fold. A `choice` numbers each term's penalty; None leaves it out."""

    def __init__(
        self, terms: list[Term], contrast: sparse.csr_array, information: Array, score: Array
    ) -> None:
        """`information` is (targets, effects, effects), `score` (targets, effects), `contrast` I − W."""
        self._contrast, self._information, self._score = contrast, information, score
        self.terms: list[Term] = []
        self._designs: list[Array] = []
        self._matrices = np.zeros((_FOLDS, 0, 0))
        self._add(terms)

    def plus(self, terms: list[Term]) -> "Regression":
        """One with further terms, which keeps the sums of those that it has."""
        larger = copy(self)
        larger._add(terms)
        return larger

    def _add(self, terms: list[Term]) -> None:
        known, self.terms = len(self.terms), self.terms + terms
        # Flaws share their bases, and the product with the contrast is slow.
        bases = {id(term.basis): term for term in terms}
        designs = {
            key: _dense(self._contrast @ term.basis if term.contrasted else term.basis[: len(self._score)])
            for key, term in bases.items()
        }
        self._designs = self._designs + [designs[id(term.basis)] for term in terms]
        edges = np.cumsum([0, *(design.shape[1] for design in self._designs)])
        self._spans = [np.arange(start, stop) for start, stop in pairwise(edges)]
        self._matrices = np.pad(self._matrices, [(0, 0), *[(0, edges[-1] - edges[known])] * 2])
        self._sides = np.zeros((_FOLDS, edges[-1]))
        for fold in range(_FOLDS):
            rows = slice(fold, None, _FOLDS)
            for b in range(known, len(self.terms)):
                for a in range(b + 1):
                    weight = self._information[rows, self.terms[a].effect, self.terms[b].effect]
                    block = self._designs[a][rows].T * weight @ self._designs[b][rows]
                    self._matrices[fold, edges[a] : edges[a + 1], edges[b] : edges[b + 1]] = block
                    self._matrices[fold, edges[b] : edges[b + 1], edges[a] : edges[a + 1]] = block.T
            self._sides[fold] = np.concatenate(
                [
                    self._score[rows, term.effect] @ design[rows]
                    for term, design in zip(self.terms, self._designs, strict=True)
                ]
            )
        self._matrix, self._side = self._matrices.sum(axis=0), self._sides.sum(axis=0)
        self._training = self._matrix - self._matrices

    def solve(self, choice: list[int | None]) -> list[Array]:
        """Each term's θ."""
        used, penalty = self._system(choice)
        solution = np.zeros(len(self._side))
        solution[used] = np.linalg.solve(self._matrix[np.ix_(used, used)] + penalty, self._side[used])
        return [solution[span] for span in self._spans]

    def choose(self, start: list[int | None]) -> list[int | None]:
        """One sweep over the terms, each given the penalty that the held-out misses favour."""
        choice = list(start)
        for number in range(len(self.terms)):
            least, *losses = self._losses_by_penalty(choice, number)
            choice[number] = None
            for level, loss in enumerate(losses):
                if loss < least - _LEAST_GAIN:
                    choice[number], least = level, loss
        return choice

    def without(self, choice: list[int | None], flaw: str) -> list[int | None]:
        return [None if term.flaw == flaw else level for term, level in zip(self.terms, choice, strict=True)]

    def significant(self, choice: list[int | None]) -> list[int | None]:
        """Drop what fails the acceptance test, the weakest first, since one may stand in for another."""
        while gains := self._held_out_gains(choice):
            weakest = min(gains, key=lambda flaw: gain_z_score(gains[flaw]))
            if gain_is_significant(gains[weakest]):
                break
            choice = self.without(choice, weakest)
        return choice

    def _held_out_gains(self, choice: list[int | None]) -> dict[str, Array]:
        """For each artefact in use, by how much it lowers each target's χ² when that target is held out."""
        with_all = self._held_out_losses(choice)
        in_use = [term.flaw for term, level in zip(self.terms, choice, strict=True) if level is not None]
        return {
            flaw: self._held_out_losses(self.without(choice, flaw)) - with_all
            for flaw in dict.fromkeys(in_use)
        }

    def clear_steps(self, choice: list[int | None]) -> list[Array]:
        """For each term, which of its coefficients are as clear as a step must be."""
        used, penalty = self._system(choice)
        covariance, evidence = (
            np.linalg.inv(self._matrix[np.ix_(used, used)] + penalty),
            np.zeros(len(self._side)),
        )
        evidence[used] = (covariance @ self._side[used]) ** 2 / np.diag(covariance)
        return [evidence[span] > _STEP_EVIDENCE / 2 for span in self._spans]

    def find_steps(self, choice: list[int | None], effect: int, time: Array) -> list[float]:
        """The moments at which one effect's trace jumps, found one by one. `time` is that of the targets."""
        used, penalty = self._system(choice)
        order = np.argsort(time, kind="stable")
        effects = np.concatenate(
            [np.full(len(span), term.effect) for term, span in zip(self.terms, self._spans, strict=True)]
        )[used]
        design, information = np.hstack(self._designs)[order][:, used], self._information[order, effect]
        root = linalg.cholesky(self._matrix[np.ix_(used, used)] + penalty, lower=True)
        # Columns that are orthonormal under the fit: a step counts only for what they cannot explain.
        coupling = linalg.solve_triangular(root, (design * information[:, effects]).T, lower=True).T
        residual = self._score[order, effect] - coupling @ linalg.solve_triangular(
            root, self._side[used], lower=True
        )
        own = information[:, effect]
        before = np.cumsum(own) / (own.sum() + TINY)

        def with_steps(values: Array) -> Array:
            """Its product with a centred step after each target."""
            running = np.cumsum(values, axis=0)
            return np.multiply.outer(before, running[-1]) - running

        free = own.sum() * before * (1 - before) - np.sum(with_steps(coupling) ** 2, axis=1)
        moments: list[float] = []
        while len(moments) < _MOST_STEPS:
            dispersion = max(float(np.sum(residual**2) / (own.sum() + TINY)), 1e-12)
            pull = with_steps(residual)
            evidence = pull**2 / np.maximum(free, 3 * own.mean() + TINY) / dispersion
            if evidence[at := int(evidence.argmax())] < _STEP_EVIDENCE:
                break
            step = (np.arange(len(own)) > at) - (1 - before[at])
            size = np.sqrt(max(free[at], 3 * own.mean()))
            column = (own * step - coupling @ (step @ coupling)) / size
            coupling, residual = np.column_stack([coupling, column]), residual - column * pull[at] / size
            free = free - with_steps(column) ** 2
            moments.append(float(time[order[at : at + 2]].mean()))
        return sorted(moments)

    def _penalty(self, number: int, level: int) -> Array:
        span = self._spans[number]
        unit = self._matrix[span, span].mean() + TINY
        return unit * (self.terms[number].penalties[level] + _RIDGE * np.eye(len(span)))

    def _system(self, choice: list[int | None]) -> tuple[Array, Array]:
        chosen = {number: level for number, level in enumerate(choice) if level is not None}
        used = np.concatenate([np.empty(0, int), *(self._spans[number] for number in chosen)])
        blocks = [self._penalty(number, level) for number, level in chosen.items()]
        return used, linalg.block_diag(*blocks) if blocks else np.empty((0, 0))

    def _fold_solutions(self, choice: list[int | None]) -> Array:
        used, penalty = self._system(choice)
        training = self._training[:, used[:, None], used] + penalty
        solutions = np.zeros_like(self._sides)
        solutions[:, used] = np.linalg.solve(training, (self._side - self._sides)[:, used, None])[..., 0]
        return solutions

    def _losses_by_penalty(self, choice: list[int | None], number: int) -> list[float]:
        """Held-out losses without one term, then with each of its penalties."""
        (others, penalty), own = (
            self._system([*choice[:number], None, *choice[number + 1 :]]),
            self._spans[number],
        )
        matrices, sides = self._training, self._side - self._sides
        coupling = matrices[:, others[:, None], own]
        eliminated = np.linalg.solve(
            matrices[:, others[:, None], others] + penalty, np.dstack([coupling, sides[:, others]])
        )
        reduced = (
            np.dstack([matrices[:, own[:, None], own], sides[:, own]])
            - coupling.transpose(0, 2, 1) @ eliminated
        )
        count = len(self.terms[number].penalties)
        solutions = np.zeros((*sides.shape, 1 + count))
        for level in range(count):
            solutions[:, own, 1 + level] = np.linalg.solve(
                reduced[..., :-1] + self._penalty(number, level), reduced[..., -1:]
            )[..., 0]
        solutions[:, others] = eliminated[..., -1:] - eliminated[..., :-1] @ solutions[:, own]
        return list(
            np.sum(solutions * (self._matrices @ solutions - 2 * self._sides[..., None]), axis=(0, 1))
        )

    def _held_out_losses(self, choice: list[int | None]) -> Array:
        solutions, traces = self._fold_solutions(choice), np.zeros_like(self._score)
        for fold, solution in enumerate(solutions):
            for term, design, span in zip(self.terms, self._designs, self._spans, strict=True):
                traces[fold::_FOLDS, term.effect] += design[fold::_FOLDS] @ solution[span]
        return np.sum(traces * (np.einsum("nab,nb->na", self._information, traces) - 2 * self._score), axis=1)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
