"""The regression that measures beam damage, by how each measurement differs from those at the same place.

A measurement at place x, after the dose D, is

    y = pristine(x) + Σⱼ fⱼ(D) · m(x) Cⱼ + noise.

The fⱼ are the terms of a `DoseResponse`. The composition m(x) is a 1 followed by the few coefficients in
which the pristine spectra differ, so that each material has a change of its own. The matrices Cⱼ are sought.

Taking from each measurement the mean of the others about it removes pristine(x), as in a regression with
fixed effects. What is left is linear in the Cⱼ, and is solved by weighted least squares.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from ..._utils.types import TINY, Array
from .dose import DoseResponse, scale_range
from .local_mean import LocalMean

MOST_TERMS = 3

_MOST_MATERIALS = 6
# Standard errors from which a direction counts as a material. It is low, since a false material costs
# little, and a missed one keeps its damage.
_MATERIAL_Z = 1.5
# Laws are ranked by an information criterion: each coefficient costs this χ², where Akaike's costs 2.
_CHI2_PER_COEFFICIENT = 3.0
_LATE_ONSET_COST = 3.0  # coefficients, times the logarithm of the response's power
# No law is exact. Laws whose χ² differ by less than this fraction count as equally good, however many counts.
_MODEL_ERROR = 1e-3
_DOSE_ERROR = 0.02  # relative; the doses depend on the spread, which is known only roughly
_PLACES_COMPARED = 1000
_CURVE_STEPS = 24


def row_products(first: Array, second: Array) -> Array:
    """In each row, every column of `first` times every column of `second`."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def change_of(terms: Array, composition: Array, changes: Array) -> Array:
    """(measurements, spectrum) Σⱼ fⱼ · m Cⱼ: what the beam did to each. It keeps the type of its input."""
    return row_products(terms, composition) @ np.concatenate(changes)


class Law(NamedTuple):
    """One fit of the model."""

    score: float  # the χ² that it explains, less the cost of its coefficients
    dose: Array  # (measurements,)
    response: DoseResponse
    changes: Array  # (terms, 1 + materials, coefficients) the Cⱼ
    covariance_root: Array  # of those, for one coefficient of unit noise

    @property
    def terms(self) -> Array:
        return self.response.terms(self.dose, len(self.changes))


@dataclass
class DamageRegression:
    """`values` (measurements, coefficients) are whitened spectra. `pristine` is a first estimate of them at
    zero dose, from which the composition and the noise are taken."""

    around: LocalMean
    values: Array
    pristine: Array

    @cached_property
    def to_composition(self) -> Array:
        """(1 + coefficients, materials) takes a 1 and a pristine spectrum to its standardised materials.

        These are the directions in which a measurement covaries with the others about it. Noise does not.
        """
        smooth = self.around(self.pristine)
        mean = smooth.mean(axis=0)
        of_others = self.pristine - self.around.contrast(self.pristine)
        covariance = of_others.T @ (self.pristine - mean) / len(smooth)
        variances, directions = np.linalg.eigh((covariance + covariance.T) / 2)
        is_material = variances > _MATERIAL_Z / np.sqrt(len(smooth))
        directions = directions[:, is_material][:, ::-1][:, :_MOST_MATERIALS]
        directions = directions / ((smooth - mean) @ directions).std(axis=0).clip(TINY)
        return np.vstack([-mean @ directions, directions])

    @cached_property
    def composition(self) -> Array:
        """(measurements, 1 + materials) m(x)"""
        materials = self.to_composition[0] + self.around(self.pristine) @ self.to_composition[1:]
        return np.insert(materials, 0, 1, axis=1)

    def fit(
        self, dose: Array, response: DoseResponse, most_terms: int, rows: Array | slice = slice(None)
    ) -> list[Law]:
        """The laws of this response with one term, with two, and so on up to `most_terms`."""
        terms = self.around.contrast(response.terms(dose, most_terms)) * self._weights
        design = row_products(terms[rows], self.composition[rows])
        gram = design.T @ design
        right_side = design.T @ self._whitened_contrasts[rows]
        # A prior, for a critical dose within a few times of the total dose and for a plain exponential.
        prior_cost = np.log(response.scale / dose.max()) ** 2 / 2 + _LATE_ONSET_COST * np.log(response.power)
        width = self.composition.shape[1]
        laws = []
        for size in range(width, len(gram) + 1, width):
            eigenvalues, eigenvectors = np.linalg.eigh(gram[:size, :size])
            root = eigenvectors / np.sqrt(eigenvalues.clip(1e-10 * eigenvalues.max() + TINY))
            z_scores = root.T @ right_side[:size]
            score = float(np.sum(z_scores**2)) - _CHI2_PER_COEFFICIENT * (z_scores.size + prior_cost)
            changes = root @ _shrink_singular_values(z_scores) @ self._noise_root
            laws.append(Law(score, dose, response, changes.reshape(size // width, width, -1), root))
        return laws

    def fit_at_spreads(
        self, dose_by_spread: dict[float, Array], dose: Array, response: DoseResponse, most_terms: int
    ) -> dict[float, list[Law]]:
        """`response` is for `dose`. It is rescaled, since a wide spread loses dose at the edges."""
        return {
            spread: self.fit(
                other, response._replace(scale=response.scale * other.mean() / dose.mean()), most_terms
            )
            for spread, other in dose_by_spread.items()
        }

    def fit_one_term(self, dose: Array, power: float, rows: Array | slice = slice(None)) -> tuple[Law, float]:
        """The best law of one term with this power; and the relative error of its scale, by the curvature."""

        def law_at(log_scale: float) -> Law:
            return self.fit(dose, DoseResponse(float(np.exp(log_scale)), power), 1, rows)[0]

        bounds = np.log(scale_range(dose, power))
        log_scale = optimize.minimize_scalar(
            lambda log_scale: -law_at(log_scale).score, bounds=bounds, options={"xatol": 0.003}
        ).x
        step = 0.2
        below, best, above = (law_at(log_scale + offset) for offset in (-step, 0, step))
        curvature = (2 * best.score - below.score - above.score) / step**2
        return best, np.sqrt(2 / max(curvature, 0.5))

    def critical_dose(self, one_term_fits: list[tuple[Law, float]]) -> Array:
        """The scale of the best law of one term, and its standard deviation."""
        best, by_noise = max(one_term_fits, key=lambda fitted: fitted[0].score)
        laws = [law for law, _ in one_term_fits]
        scale, power = best.response
        # If the law is not the true one, the early half of the doses gives another scale.
        early, early_noise = self.fit_one_term(best.dose, power, best.dose <= np.median(best.dose))
        variance_by_shape = max(np.log(early.response.scale / scale) ** 2 - early_noise**2, 0)
        variance_by_power = _model_weights(laws) @ np.log([law.response.scale / scale for law in laws]) ** 2
        # Where the change ends is a guess, as far as it was not reached.
        not_reached = 1 - best.response.terms(best.dose.max(keepdims=True)).item()
        variance = by_noise**2 + variance_by_shape + variance_by_power + not_reached**2 + _DOSE_ERROR**2
        return scale * np.array([1, np.sqrt(variance)])

    def covariance_of_law(self, chosen: Law, rivals: list[list[Law]]) -> Array:
        """The covariance of the change that `chosen` takes out of a place's spectrum, over the places.

        It has three parts: the noise; the other laws, each by its weight in a model average; and the best
        law with one term more, which each list of `rivals` must hold.
        """
        design = self._design_of_places(chosen)
        change = design @ np.concatenate(chosen.changes)
        noise = self._noise_root.T @ self._noise_root
        covariance = np.sum((design @ chosen.covariance_root) ** 2) / len(design) * noise
        others = [law for laws in rivals for law in laws[:MOST_TERMS]]
        freer = max((laws[len(chosen.changes)] for laws in rivals), key=lambda law: law.score)
        for weight, law in [*zip(_model_weights(others), others, strict=True), (1.0, freer)]:
            if weight > 0.1 / len(others):  # the rest weigh under a tenth together
                difference = self._design_of_places(law) @ np.concatenate(law.changes) - change
                covariance += weight * difference.T @ difference / len(difference)
        return covariance

    def noise_gain(self, law: Law) -> float:
        """The variance that extrapolating adds to the mean spectrum, over that of the plain mean."""
        design = self._design_of_places(law)
        return float(np.sum((design @ law.covariance_root) ** 2) / len(design) * np.sum(self._weights**2))

    def measured_fractions(self, law: Law, composition: Array, groups: Array) -> tuple[Array, Array]:
        """In each group of measurements, the fraction of the last change that they show; and its error.

        It is the slope of the measured change on the change that the law gives at the last dose.
        """
        last_terms = law.response.terms(law.dose.max(keepdims=True), len(law.changes))
        last_change = composition @ np.tensordot(last_terms[0], law.changes, 1)
        measured = self.values - self.around(self.pristine)
        products = np.sum(measured * last_change, axis=1)
        squares = np.sum(last_change**2, axis=1)
        total = np.bincount(groups, squares) + TINY
        fractions = np.bincount(groups, products) / total
        residuals = products - fractions[groups] * squares
        return fractions, np.sqrt(np.bincount(groups, residuals**2)) / total

    def measured_curve(self, law: Law, composition: Array) -> Array:
        """(3, steps) a dose, the fraction of the last change that was measured there, and its error."""
        step_of = np.floor(_CURVE_STEPS * law.dose / law.dose.max()).clip(0, _CURVE_STEPS - 1)
        groups = np.unique(step_of, return_inverse=True)[1]
        counts = np.bincount(groups)
        curve = np.array(
            [np.bincount(groups, law.dose) / counts, *self.measured_fractions(law, composition, groups)]
        )
        return curve[:, counts > counts.mean() / 10]

    @cached_property
    def _weights(self) -> Array:
        """(measurements, 1) one over the scatter about each, which is large at an interface."""
        residuals = self.around.contrast(self.pristine)
        whitened = linalg.solve_triangular(_covariance_root(residuals), residuals.T, lower=True)
        squares = np.mean(whitened**2, axis=0)[:, None]
        of_others = squares - self.around.contrast(squares)
        return np.where(self.around.has_others, 1 / np.sqrt(of_others + np.median(of_others) + TINY), 0)

    @cached_property
    def _noise_root(self) -> Array:
        """R, where RᵀR is the covariance of the weighted residuals."""
        return _covariance_root(self.around.contrast(self.pristine) * self._weights).T

    @cached_property
    def _whitened_contrasts(self) -> Array:
        return self.around.contrast(self.values) * self._weights @ np.linalg.inv(self._noise_root)

    def _design_of_places(self, law: Law) -> Array:
        """The design's rows for some places, averaged over the doses of their measurements."""
        # At random, since every so many measurements of a raster may all lie in one column.
        rows = np.random.default_rng(0).integers(len(law.dose), size=_PLACES_COMPARED)
        return row_products(self.around(law.terms)[rows], self.composition[rows])


def _shrink_singular_values(matrix: Array) -> Array:
    """The best estimate of a low-rank matrix under white noise of unit variance (Gavish and Donoho, 2017)."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rows, columns = matrix.shape
    shrunk = np.sqrt(np.maximum((values**2 - rows - columns) ** 2 - 4 * rows * columns, 0)) / (values + TINY)
    shrunk[values <= np.sqrt(rows) + np.sqrt(columns)] = 0
    return left * shrunk @ right


def _model_weights(laws: list[Law]) -> Array:
    """Akaike weights, exp(score / 2), flattened by the cost of a coefficient and by the error of any law."""
    scores = np.array([law.score for law in laws])
    return special.softmax(scores / (2 * _CHI2_PER_COEFFICIENT + _MODEL_ERROR * abs(scores.max())))


def _covariance_root(residuals: Array) -> Array:
    ridge = 1e-9 * np.mean(residuals**2) * np.eye(residuals.shape[1])
    return np.linalg.cholesky(residuals.T @ residuals / len(residuals) + ridge)
