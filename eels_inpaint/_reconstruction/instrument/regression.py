"""A penalised regression of the leave-one-out residuals on the instrument's artefacts.

Let rᵢ be measurement i less its prediction from its neighbours. An artefact a of size uᵢₐ changes the
spectrum by uᵢₐ eᵢₐ to first order, where the *effect* eᵢₐ is known: the map's gradient for a displacement,
the spectrum itself for a gain, and so on. Only the part of u that the neighbours do not share shows in r. So

    minimise  Σᵢ ‖rᵢ − Σₐ eᵢₐ uᵢₐ‖² + Σₐ θₐᵀ Pₐ θₐ,   with   uₐ = (I − W) Bₐ θₐ.

The norm is weighted by the residuals' variances. W takes the mean of the neighbours, B is a basis in time,
such as B-splines, and P penalises roughness. The data enter only as each measurement's *information* matrix
eᵢₐ·eᵢᵦ and its *score* eᵢₐ·rᵢ.

Five-fold cross-validation chooses each penalty, and the acceptance test decides which artefacts are kept.
"""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from ..._utils.types import TINY, Array
from .acceptance import gain_is_significant, gain_z_score

#: The median of the square of a standard normal value. A median square over it is a robust variance.
MEDIAN_SQUARE = 0.4549
_FOLDS = 5
_RIDGE = 1e-9  # of the information. It only fixes each trace's constant, which no residual shows
_LEAST_GAIN = 0.5  # in held-out χ². A less stiff penalty must gain this much, so that ties go to the stiffer
# The χ² that a step must explain. The best of some thousand moments reaches about 14 by chance.
_STEP_CHI_SQUARED = 30.0
_MOST_STEPS = 16
# A step is given the variance of at least so many measurements, so that one outlier at an end is no step.
_LEAST_BESIDE_A_STEP = 3

#: For each term, the index of its penalty, or None if the term is left out.
Choice = list[int | None]


@dataclass(frozen=True)
class Term:
    """One part of an artefact's course in time: `basis @ θ`, with a row for each measurement."""

    artefact: str
    effect: int  # the index of the effect that it multiplies
    basis: Array | sparse.csr_array  # (measurements, p)
    penalties: tuple[Array, ...]  # (p, p) to choose from, the stiffest first; each for unit information
    contrasted: bool = True  # False for a constant whose effect already allows for the neighbours


class Regression:
    """The normal equations of some terms, for each fold of the targets.

    Parameters
    ----------
    contrast : (targets, measurements) the matrix I − W
    information : (targets, effects, effects)
    score : (targets, effects)
    """

    def __init__(
        self, terms: list[Term], contrast: sparse.csr_array, information: Array, score: Array
    ) -> None:
        self._contrast = contrast
        self._information = information
        self._score = score
        self.terms: list[Term] = []
        self._designs: list[Array] = []  # (targets, p) for each term: (I − W) B
        self._fold_matrices = np.zeros((_FOLDS, 0, 0))
        self._add_terms(terms)

    def plus(self, terms: list[Term]) -> "Regression":
        """A regression with further terms. It reuses the sums of the terms that this one has."""
        larger = copy(self)
        larger._add_terms(terms)
        return larger

    def solve(self, choice: Choice) -> list[Array]:
        """Each term's coefficients θ, from all targets. A term that is left out gets zeros."""
        used, matrix = self._penalised_matrix(choice)
        solution = np.zeros(len(self._side))
        solution[used] = np.linalg.solve(matrix, self._side[used])
        return [solution[columns] for columns in self._columns]

    def choose_penalties(self, start: Choice) -> Choice:
        """Give each term in turn the penalty with the least held-out loss, or leave it out."""
        choice = list(start)
        for number in range(len(self.terms)):
            least_loss, *losses = self._losses_by_penalty(choice, number)
            choice[number] = None
            for level, loss in enumerate(losses):
                if loss < least_loss - _LEAST_GAIN:
                    choice[number] = level
                    least_loss = loss
        return choice

    def keep_significant(self, choice: Choice) -> Choice:
        """Drop what fails the acceptance test, the weakest first, since one may stand in for another."""
        while gains := self._held_out_gains(choice):
            weakest = min(gains, key=lambda artefact: gain_z_score(gains[artefact]))
            if gain_is_significant(gains[weakest]):
                break
            choice = self._without_artefact(choice, weakest)
        return choice

    def clear_steps(self, choice: Choice) -> list[Array]:
        """For each term, which coefficients are still clear as steps, by a Wald test in the joint fit.

        Half of the χ² that found a step suffices here, since the splines beside it are now less stiff.
        """
        used, matrix = self._penalised_matrix(choice)
        covariance = np.linalg.inv(matrix)
        chi_squared = np.zeros(len(self._side))
        chi_squared[used] = (covariance @ self._side[used]) ** 2 / np.diag(covariance)
        return [chi_squared[columns] > _STEP_CHI_SQUARED / 2 for columns in self._columns]

    def find_steps(self, choice: Choice, effect: int, time: Array) -> list[float]:
        """The moments at which one artefact jumps. `time` is that of the targets.

        A score test is made for a step after each target, with the chosen terms as nuisance parameters. The
        best step joins them, and the test is repeated (forward selection).
        """
        in_time = np.argsort(time, kind="stable")
        nuisance, scores = self._nuisance_and_scores(choice, effect, in_time)
        weights = self._information[in_time, effect, effect]
        total_weight = weights.sum()
        weight_before = np.cumsum(weights) / (total_weight + TINY)  # the fraction up to each target
        least_variance = _LEAST_BESIDE_A_STEP * weights.mean()

        def dot_with_every_step(values: Array) -> Array:
            """The product with a centred unit step after each target, by cumulative sums."""
            running = np.cumsum(values, axis=0)
            return np.multiply.outer(weight_before, running[-1]) - running

        # The variance of each step's score, less what the nuisance terms explain of it.
        variances = total_weight * weight_before * (1 - weight_before)
        variances = variances - np.sum(dot_with_every_step(nuisance) ** 2, axis=1)

        moments: list[float] = []
        while len(moments) < _MOST_STEPS:
            dispersion = max(float(np.sum(scores**2) / (total_weight + TINY)), 1e-12)
            step_scores = dot_with_every_step(scores)
            chi_squared = step_scores**2 / np.maximum(variances, least_variance + TINY) / dispersion
            best = int(chi_squared.argmax())
            if chi_squared[best] < _STEP_CHI_SQUARED:
                break
            moments.append(float(time[in_time[best : best + 2]].mean()))

            # One step of Gram-Schmidt makes the new step a nuisance term too.
            step = (np.arange(len(weights)) > best) - (1 - weight_before[best])
            norm = np.sqrt(max(variances[best], least_variance))
            column = (weights * step - nuisance @ (step @ nuisance)) / norm
            nuisance = np.column_stack([nuisance, column])
            scores = scores - column * step_scores[best] / norm
            variances = variances - dot_with_every_step(column) ** 2
        return sorted(moments)

    def _nuisance_and_scores(self, choice: Choice, effect: int, rows: Array) -> tuple[Array, Array]:
        """What the chosen terms explain of one effect's scores at these targets, and what they leave.

        The first is (rows, coefficients), in coordinates in which the coefficients' covariance is I.
        """
        used, matrix = self._penalised_matrix(choice)
        sizes = [len(columns) for columns in self._columns]
        effect_of_column = np.repeat([term.effect for term in self.terms], sizes)[used]
        design = np.hstack(self._designs)[rows][:, used]
        coupling = design * self._information[rows, effect][:, effect_of_column]

        root = linalg.cholesky(matrix, lower=True)
        nuisance = linalg.solve_triangular(root, coupling.T, lower=True).T
        coefficients = linalg.solve_triangular(root, self._side[used], lower=True)
        return nuisance, self._score[rows, effect] - nuisance @ coefficients

    def _add_terms(self, new_terms: list[Term]) -> None:
        """Extend the normal equations. Nothing is changed in place, since `plus` shares the old arrays."""
        known = len(self.terms)
        self.terms = self.terms + new_terms
        self._designs = self._designs + self._design_matrices(new_terms)
        bounds = np.cumsum([0, *(design.shape[1] for design in self._designs)])
        spans = [slice(start, stop) for start, stop in pairwise(bounds)]
        #: The columns of each term among all coefficients.
        self._columns = [np.arange(span.start, span.stop) for span in spans]

        added = bounds[-1] - bounds[known]
        self._fold_matrices = np.pad(self._fold_matrices, [(0, 0), (0, added), (0, added)])
        self._fold_sides = np.zeros((_FOLDS, bounds[-1]))
        for fold in range(_FOLDS):
            rows = slice(fold, None, _FOLDS)
            for term, design, span in zip(self.terms, self._designs, spans, strict=True):
                self._fold_sides[fold, span] = self._score[rows, term.effect] @ design[rows]
            for b in range(known, len(self.terms)):
                for a in range(b + 1):
                    weights = self._information[rows, self.terms[a].effect, self.terms[b].effect]
                    block = self._designs[a][rows].T * weights @ self._designs[b][rows]
                    self._fold_matrices[fold, spans[a], spans[b]] = block
                    self._fold_matrices[fold, spans[b], spans[a]] = block.T

        self._matrix = self._fold_matrices.sum(axis=0)
        self._side = self._fold_sides.sum(axis=0)
        self._training_matrices = self._matrix - self._fold_matrices
        self._training_sides = self._side - self._fold_sides

    def _design_matrices(self, terms: list[Term]) -> list[Array]:
        # Several artefacts share one basis, and its product with the contrast is slow.
        by_basis: dict[int, Array] = {}
        for term in terms:
            if id(term.basis) not in by_basis:
                design = self._contrast @ term.basis if term.contrasted else term.basis[: len(self._score)]
                by_basis[id(term.basis)] = design if isinstance(design, np.ndarray) else design.toarray()
        return [by_basis[id(term.basis)] for term in terms]

    def _without_artefact(self, choice: Choice, artefact: str) -> Choice:
        pairs = zip(self.terms, choice, strict=True)
        return [None if term.artefact == artefact else level for term, level in pairs]

    def _penalty_of_term(self, number: int, level: int) -> Array:
        columns = self._columns[number]
        mean_information = self._matrix[columns, columns].mean() + TINY
        return mean_information * (self.terms[number].penalties[level] + _RIDGE * np.eye(len(columns)))

    def _penalty(self, choice: Choice) -> tuple[Array, Array]:
        """The columns that a choice uses, and the block-diagonal penalty on them."""
        chosen = {number: level for number, level in enumerate(choice) if level is not None}
        if not chosen:
            return np.empty(0, int), np.empty((0, 0))
        used = np.concatenate([self._columns[number] for number in chosen])
        return used, linalg.block_diag(*(self._penalty_of_term(*entry) for entry in chosen.items()))

    def _penalised_matrix(self, choice: Choice) -> tuple[Array, Array]:
        """The columns that a choice uses, and the matrix of its normal equations on all targets."""
        used, penalty = self._penalty(choice)
        return used, self._matrix[np.ix_(used, used)] + penalty

    def _losses_by_penalty(self, choice: Choice, number: int) -> list[float]:
        """The total held-out loss without one term, and then with each of that term's penalties.

        The other terms are eliminated once, by the Schur complement, so that each penalty costs only a small
        system. The first axis of every array is the fold.
        """
        others, penalty = self._penalty([*choice[:number], None, *choice[number + 1 :]])
        columns = self._columns[number]
        matrices = self._training_matrices
        sides = self._training_sides

        # Each system carries its right-hand side as a last column.
        coupling = matrices[:, others[:, None], columns]
        of_others = matrices[:, others[:, None], others] + penalty
        eliminated = np.linalg.solve(of_others, np.dstack([coupling, sides[:, others]]))
        of_term = np.dstack([matrices[:, columns[:, None], columns], sides[:, columns]])
        schur = of_term - coupling.transpose(0, 2, 1) @ eliminated

        count = len(self.terms[number].penalties)
        solutions = np.zeros((*sides.shape, 1 + count))
        for level in range(count):
            penalised = schur[..., :-1] + self._penalty_of_term(number, level)
            solutions[:, columns, 1 + level] = np.linalg.solve(penalised, schur[..., -1:])[..., 0]
        solutions[:, others] = eliminated[..., -1:] - eliminated[..., :-1] @ solutions[:, columns]

        # But for a constant, the loss of a fold is θᵀAθ − 2θᵀb with that fold's own A and b.
        losses = solutions * (self._fold_matrices @ solutions - 2 * self._fold_sides[..., None])
        return list(losses.sum(axis=(0, 1)))

    def _held_out_gains(self, choice: Choice) -> dict[str, Array]:
        """For each artefact in use, by how much it lowers each target's χ² when that target is held out."""
        with_all = self._held_out_losses(choice)
        in_use = [term.artefact for term, level in zip(self.terms, choice, strict=True) if level is not None]
        return {
            artefact: self._held_out_losses(self._without_artefact(choice, artefact)) - with_all
            for artefact in dict.fromkeys(in_use)
        }

    def _held_out_losses(self, choice: Choice) -> Array:
        """(targets,) each one's χ², less that without any term, under the fit to the other folds."""
        used, penalty = self._penalty(choice)
        matrices = self._training_matrices[:, used[:, None], used] + penalty
        solutions = np.zeros_like(self._fold_sides)
        solutions[:, used] = np.linalg.solve(matrices, self._training_sides[:, used, None])[..., 0]

        sizes = np.zeros_like(self._score)  # u, for each target and effect
        for fold, solution in enumerate(solutions):
            for term, design, columns in zip(self.terms, self._designs, self._columns, strict=True):
                sizes[fold::_FOLDS, term.effect] += design[fold::_FOLDS] @ solution[columns]
        return np.sum(sizes * (np.einsum("nab,nb->na", self._information, sizes) - 2 * self._score), axis=1)
