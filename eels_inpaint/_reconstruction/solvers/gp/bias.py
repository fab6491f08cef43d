"""The bias of the blend: its mean residual, given what it predicts.

Kriging is linear in the measurements. So it leaves noise in a pure phase, overshoots beside a strong
contrast, and mixes the two sides of an interface where the real rim is unlike both. Each of these errors
recurs wherever in the map the prediction is alike. So the held-out residuals r are regressed on features z of
the prediction, by kernel ridge regression with a few landmarks zₘ (the Nyström approximation):

    b(z) = Σₘ cₘ ρ(‖z − zₘ‖ / ℓ),        minimising   Σᵢ (rᵢ − b(zᵢ))² / sᵢ² + λ cᵀ K c.

ρ is the Matérn 3/2 correlation, K its matrix among the landmarks, and sᵢ the usual size of the residuals
about zᵢ. The penalty λ is chosen by leave-one-out cross-validation. One of its candidates is infinite, so a
component with no bias gets no correction.

The features are the predicted coefficients of the leading components, and the contrast among the measurements
nearby. The contrast tells a faint feature in a flat region, which must stay, from the spill of a strong one.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from ...._utils.threads import slices, thread_map
from ...._utils.types import TINY, Array
from .kernel import balancing_divisor
from .neighbourhoods import Neighbourhoods

# The components whose predictions are features, and those that make the contrast. More tell more phases
# apart, but spread the held-out pixels over more dimensions.
_FEATURE_COMPONENTS = 8
_CONTRAST_COMPONENTS = 3
# More landmarks resolve more detail in b, and each costs time at every pixel.
_LANDMARKS = 96
# ℓ, over the spread of the features. It is long, so that the fit is like a spline and λ sets its smoothness.
_LENGTH = 4.0
# Farther from every landmark than this many times their usual separation, b fades as the inverse square of
# the distance: nothing like that spectrum was held out.
_FADING_DISTANCE = 2.0
# The candidates for λ, from near interpolation to almost no correction, and the resamples that vote on them.
_PENALTIES = 10.0 ** np.arange(-3, 4.1, 0.5)
_RESAMPLES = 32
# sᵢ² is the mean square over so many rows with like features, plus this fraction of the overall mean square,
# which keeps rows that are quiet by chance from getting a huge weight.
_ALIKE_ROWS = 16
_VARIANCE_FLOOR = 0.3
# The distances of so many sites to the landmarks stay in the processor's cache.
_SITES_AT_ONCE = 1024


class BiasRegression(NamedTuple):
    """The fitted function b(z)."""

    length: float  # ℓ
    landmarks: Array  # (landmarks, features) in units of ℓ
    coefficients: Array  # (landmarks, components)
    fading_distance: float  # in units of ℓ

    def predict(self, features: Array) -> Array:
        """The bias (sites, components) at these (sites, features)."""
        distances = spatial.distance.cdist(features / self.length, self.landmarks)
        nearest = distances.min(axis=1, keepdims=True)
        fading = (self.fading_distance / np.maximum(nearest, self.fading_distance)) ** 2
        return fading * (_matern_3_2(distances) @ self.coefficients)


def correct_predictions(
    neighbourhoods: Neighbourhoods, values: Array, fraction: Array, held_rows: Array, held_values: Array
) -> tuple[Array, Array]:
    """Fit the bias to the held-out residuals, and add it to the predictions.

    `values` (all sites, components) are the predictions, and each site takes its `fraction` of the bias.
    `held_values` (held, components) are the held-out predictions of the measurements `held_rows`. Both arrays
    are returned corrected. Each held-out row is corrected by the others alone, so its residual stays fair.
    """
    problem = neighbourhoods.problem
    leading = np.argsort(-problem.signal)[:_FEATURE_COMPONENTS]
    scale = 1 / balancing_divisor(problem.signal[leading])
    measured = np.ascontiguousarray((problem.values[:, leading] * scale).T[:_CONTRAST_COMPONENTS])

    def make_features(predicted: Array, sites: Array | slice) -> Array:
        neighbours = np.ascontiguousarray(neighbourhoods.neighbours[sites].T)
        ranges = np.ptp(measured.take(neighbours, axis=1), axis=1)  # (components, sites)
        return np.column_stack([predicted[:, leading] * scale, np.linalg.norm(ranges, axis=0)])

    regression, held_bias = fit_bias(
        make_features(held_values, neighbourhoods.measured_sites[held_rows]),
        problem.values[held_rows] - held_values,
        np.random.default_rng(problem.random_state),
    )
    corrected = values.copy()

    def correct_block(block: slice) -> None:
        corrected[block] += fraction[block, None] * regression.predict(make_features(values[block], block))

    if regression.coefficients.any():
        list(thread_map(correct_block, slices(len(values), _SITES_AT_ONCE)))
    return corrected, held_values + held_bias


def fit_bias(features: Array, residuals: Array, rng: np.random.Generator) -> tuple[BiasRegression, Array]:
    """Regress the (rows, components) residuals on the (rows, features).

    Returns the regression, and its leave-one-out prediction of every row.
    """
    length = _LENGTH * (float(np.linalg.norm(features.std(axis=0))) or 1.0)
    points = features / length
    landmarks = _sample_farthest_points(points, _LANDMARKS)
    separations = spatial.distance.cdist(landmarks, landmarks)
    to_next_landmark = np.sort(separations)[:, :2].max(axis=1)
    fading_distance = _FADING_DISTANCE * float(np.median(to_next_landmark)) + TINY

    # With c = K^−½ θ the penalty is λ ‖θ‖², which is plain ridge regression.
    eigenvalues, eigenvectors = np.linalg.eigh(_matern_3_2(separations))
    distinct = eigenvalues > 1e-10 * eigenvalues[-1]
    inverse_root = eigenvectors[:, distinct] / np.sqrt(eigenvalues[distinct])
    std = _local_std(points, residuals)[:, None]
    design = _matern_3_2(spatial.distance.cdist(points, landmarks)) @ inverse_root / std

    # On the design's principal axes, the solution for any λ is a division.
    information, axes = np.linalg.eigh(design.T @ design)
    design = design @ axes
    projections = design.T @ (residuals / std)
    penalties = np.r_[_PENALTIES, np.inf]
    inverses = 1 / (np.maximum(information, 0) + penalties[:, None])  # (penalties, axes)
    leverages = inverses @ (design**2).T  # (penalties, rows)
    left_out_errors = np.empty((len(penalties), *residuals.shape))
    for index, (inverse, leverage) in enumerate(zip(inverses, leverages, strict=True)):
        fitted = std * (design @ (inverse[:, None] * projections))
        left_out_errors[index] = (residuals - fitted) / (1 - leverage[:, None])

    # For each component, a penalty counts as often as it is the best in a Bayesian bootstrap of the rows.
    row_weights = rng.exponential(size=(_RESAMPLES, len(residuals)))
    best = np.argmin(row_weights @ left_out_errors**2, axis=0)  # (resamples, components)
    votes = np.mean(best == np.arange(len(penalties))[:, None, None], axis=1)  # (penalties, components)

    coefficients = inverse_root @ axes @ (inverses.T @ votes * projections)
    left_out_bias = residuals - np.einsum("pc,pnc->nc", votes, left_out_errors)
    return BiasRegression(length, landmarks, coefficients, fading_distance), left_out_bias


def _matern_3_2(distance: Array) -> Array:
    """The Matérn 3/2 correlation."""
    return (1 + distance) * np.exp(-distance)


def _sample_farthest_points(points: Array, count: int) -> Array:
    """Pick points, each the farthest from those before it, so that rare spectra have landmarks too."""
    chosen = [0]
    to_nearest_chosen = np.full(len(points), np.inf)
    for _ in range(min(count, len(points)) - 1):
        to_last = spatial.distance.cdist(points[chosen[-1:]], points)[0]
        to_nearest_chosen = np.minimum(to_nearest_chosen, to_last)
        chosen.append(int(to_nearest_chosen.argmax()))
    return points[chosen]


def _local_std(points: Array, residuals: Array) -> Array:
    """The relative size sᵢ of the residuals about each row. They are large at edges and small between."""
    relative_squares = np.mean(residuals**2 / (np.mean(residuals**2, axis=0) + TINY), axis=1)
    alike = spatial.cKDTree(points).query(points, min(_ALIKE_ROWS, len(points)))[1]
    local_variance = relative_squares[alike].reshape(len(points), -1).mean(axis=1)
    return np.sqrt(local_variance + _VARIANCE_FLOOR)
