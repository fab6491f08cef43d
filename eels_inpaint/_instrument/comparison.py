"""Fit laws of damage to how each visit differs from its neighbours, and say how sure they are."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from .._support.types import TINY, Array
from .dose import Course, scale_range
from .local_mean import LocalMean

MOST_LAWS = 3
_MOST_MATERIALS = 6
_SHARED = 1.5  # deviations. A false material costs little, and a missed one keeps its damage
_PARSIMONY = 3.0  # the χ² by which each further number must pay its way
_LATE = 3.0  # the numbers that a late onset counts for, times the logarithm of its power
_ROUGH = 1e-3  # of the χ² that a law explains: no law is truer than that
_OF_DOSE = 0.02  # the relative error of the doses themselves
_SOME = 1000  # visits, at which laws are compared
_STEPS = 24  # of the dose, in the measured curve


def products(first: Array, second: Array) -> Array:
    """Each row's, of every column of `first` with every one of `second`."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def change_of(shapes: Array, make_up: Array, changes: Array) -> Array:
    """(visits, spectrum) what the beam did to each, given its values of the laws."""
    return np.einsum("vl,vm,lms->vs", shapes, make_up, changes, optimize=True)


def denoised(evidence: Array) -> Array:
    """The matrix that is left of one with unit noise (Gavish and Donoho, 2017)."""
    left, sizes, right = np.linalg.svd(evidence, full_matrices=False)
    rows, columns = evidence.shape
    kept = np.sqrt(np.maximum((sizes**2 - rows - columns) ** 2 - 4 * rows * columns, 0)) / (sizes + TINY)
    return left * kept * (sizes > np.sqrt(rows) + np.sqrt(columns)) @ right


class Law(NamedTuple):
    score: float  # the χ² that it explains, less the price of its numbers
    dose: Array
    course: Course
    changes: Array  # (laws, 1 + materials, coefficients)
    root: Array  # of the covariance of those, in one whitened coefficient

    @property
    def shapes(self) -> Array:
        return self.course.laws(self.dose, len(self.changes))


def _chances(laws: list[Law]) -> Array:
    scores = np.array([law.score for law in laws])
    return special.softmax(scores / (2 * _PARSIMONY + _ROUGH * abs(scores.max())))


def _covariance_root(misses: Array) -> Array:
    ridge = 1e-9 * np.mean(misses**2) * np.eye(misses.shape[1])
    return np.linalg.cholesky(misses.T @ misses / len(misses) + ridge)


@dataclass
class Comparison:
    """Each visit against its neighbours. `values` are coefficients of about unit noise."""

    around: LocalMean
    values: Array
    pristine: Array  # as far as that is known yet

    @cached_property
    def reading(self) -> Array:
        smooth = self.around(self.pristine)
        centred = smooth - smooth.mean(axis=0)
        # What a visit shares with the others around it is no noise.
        shared = (self.pristine - self.around.contrast(self.pristine)).T @ (
            self.pristine - smooth.mean(axis=0)
        )
        sizes, directions = np.linalg.eigh((shared + shared.T) / 2 / len(smooth))
        directions = directions[:, sizes > _SHARED / np.sqrt(len(smooth))][:, ::-1][:, :_MOST_MATERIALS]
        directions = directions / (centred @ directions).std(axis=0).clip(TINY)
        return np.vstack([-smooth.mean(axis=0) @ directions, directions])

    @cached_property
    def make_up(self) -> Array:
        return np.insert(self.reading[0] + self.around(self.pristine) @ self.reading[1:], 0, 1, axis=1)

    @cached_property
    def _noise(self) -> tuple[Array, Array]:
        """Each visit's weight, low where neighbours differ much; and the root of the misses' covariance."""
        left = self.around.contrast(self.pristine)
        root = _covariance_root(left)
        squares = np.mean(linalg.solve_triangular(root, left.T, lower=True) ** 2, axis=0)[:, None]
        others = squares - self.around.contrast(squares)
        weight = self.around.has_others / np.sqrt(others + np.median(others) + TINY)
        return weight, _covariance_root(left * weight).T

    @cached_property
    def _misses(self) -> Array:
        weight, root = self._noise
        return self.around.contrast(self.values) * weight @ np.linalg.inv(root)

    def fitted(self, dose: Array, course: Course, rows: Array | slice = slice(None)) -> list[Law]:
        """With one law, with two, and so on, as far as the doses can tell them apart."""
        shapes = self.around.contrast(course.laws(dose, MOST_LAWS + 1)) * self._noise[0]
        design, width = products(shapes[rows], self.make_up[rows]), self.make_up.shape[1]
        gram, pulls, fits = design.T @ design, design.T @ self._misses[rows], []
        unusual = np.log(course.scale / dose.max()) ** 2 / 2 + _LATE * np.log(course.power)
        for terms in range(width, len(gram) + 1, width):
            sizes, directions = np.linalg.eigh(gram[:terms, :terms])
            root = directions / np.sqrt(sizes.clip(1e-10 * sizes.max() + TINY))
            evidence = root.T @ pulls[:terms]
            score = float(np.sum(evidence**2)) - _PARSIMONY * (evidence.size + unusual)
            changes = (root @ denoised(evidence) @ self._noise[1]).reshape(terms // width, width, -1)
            fits.append(Law(score, dose, course, changes, root))
        return fits

    def at_spreads(self, others: dict[float, Array], dose: Array, course: Course) -> dict[float, list[Law]]:
        """`course` is for `dose`. It is scaled to each, since a wide spread loses dose at the edges."""
        return {
            spread: self.fitted(other, course._replace(scale=course.scale * other.mean() / dose.mean()))
            for spread, other in others.items()
        }

    def mean_design(self, law: Law) -> Array:
        """That of some places, over the doses of their visits."""
        step = -(-len(law.dose) // _SOME)
        return products(self.around(law.shapes)[::step], self.make_up[::step])

    def errors(self, chosen: Law, others: list[list[Law]]) -> Array:
        """By the noise; by other courses and spreads that fit as well; and by one law more."""
        design, rivals = self.mean_design(chosen), [law for fits in others for law in fits[:MOST_LAWS]]
        freer = max((fits[len(chosen.changes)] for fits in others), key=lambda law: law.score)
        noise = self._noise[1].T @ self._noise[1]
        covariance = np.sum((design @ chosen.root) ** 2) / len(design) * noise
        for share, law in [*zip(_chances(rivals), rivals, strict=True), (1.0, freer)]:
            if share > 0.01:
                apart = self.mean_design(law) @ np.concatenate(law.changes)
                apart -= design @ np.concatenate(chosen.changes)
                covariance += share * apart.T @ apart / len(apart)
        sizes, directions = np.linalg.eigh(covariance)
        return (directions * np.sqrt(sizes.clip(0))).T

    def noise_gain(self, law: Law) -> float:
        design = self.mean_design(law)
        return float(np.sum((design @ law.root) ** 2) / len(design) * np.sum(self._noise[0] ** 2))

    def plain_law(self, dose: Array, power: float, rows: Array | slice = slice(None)) -> tuple[Law, float]:
        """The best first law of this power, alone; and the relative error of its scale."""

        def law(log: float) -> Law:
            return self.fitted(dose, Course(float(np.exp(log)), power), rows)[0]

        bounds, options = np.log(scale_range(dose, power)), {"xatol": 0.003}
        log = optimize.minimize_scalar(lambda log: -law(log).score, bounds=bounds, options=options).x
        below, best, above = (law(log + step) for step in (-0.2, 0, 0.2))
        return best, np.sqrt(2 / max((2 * best.score - below.score - above.score) / 0.2**2, 0.5))

    def critical_dose(self, plain: list[tuple[Law, float]]) -> Array:
        """The scale of the best plain law. Its error admits the others, and what the early visits give."""
        (best, std), laws = max(plain, key=lambda each: each[0].score), [law for law, _ in plain]
        dose, (scale, power) = best.dose, best.course
        early, early_std = self.plain_law(dose, power, dose <= np.median(dose))
        by_early = max(np.log(early.course.scale / scale) ** 2 - early_std**2, 0)
        by_power = _chances(laws) @ np.log([law.course.scale / scale for law in laws]) ** 2
        # Where the change ends is a guess, as far as it was not reached.
        to_come = 1 - best.course.laws(dose.max(keepdims=True)).item()
        return scale * np.array([1, np.sqrt(std**2 + by_early + by_power + to_come**2 + _OF_DOSE**2)])

    def curve(self, law: Law, make_up: Array) -> Array:
        dose = law.dose
        last = law.course.laws(dose.max(keepdims=True), len(law.changes))
        whole = make_up @ np.tensordot(last[0], law.changes, 1)
        seen = change_of(law.shapes, make_up, law.changes) + self.pristine - self.around(self.pristine)
        steps = np.unique(np.floor(_STEPS * dose / dose.max()).clip(0, _STEPS - 1), return_inverse=True)[1]
        along, size, counts = np.sum(seen * whole, axis=1), np.sum(whole**2, axis=1), np.bincount(steps)
        total = np.bincount(steps, size) + TINY
        share = np.bincount(steps, along) / total
        std = np.sqrt(np.bincount(steps, (along - share[steps] * size) ** 2)) / total
        return np.array([np.bincount(steps, dose) / counts, share, std])[:, counts > counts.mean() / 10]
