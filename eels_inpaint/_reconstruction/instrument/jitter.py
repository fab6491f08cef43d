"""Flicker and jitter: the gain g and the energy shift δ of each single spectrum.

A spectrum y differs from its prediction by its neighbours by the residual

    r = g y − δ ∂y/∂E + e,

where e is noise, and detail of the sample that the neighbours do not show. For each spectrum this is a
weighted least-squares fit of two numbers. Directions in which the sample varies nearby get little weight.

The true g and δ are independent from spectrum to spectrum, with variances that are estimated from the whole
scan. Each spectrum then gets the posterior mean of both (empirical Bayes). A real change of thickness or a
chemical shift is coherent in space, so an estimate that is correlated between neighbours is not corrected.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._utils.types import TINY, Array
from .leave_one_out import LeaveOneOutKriging, Smoother
from .reduced import ReducedSpectra
from .regression import MEDIAN_SQUARE

#: The greatest relative scatter of the gain that is taken for flicker. More is far more often a rough
#: sample than an unstable source.
MOST_FLICKER = 0.05
#: The least standard deviations that are worth correcting: of the gain, and of the shift in channels.
_LEAST_WORTHWHILE = np.array([1e-3, 0.02])
# The greatest rank correlation between neighbours' estimates. Chance gives 0.03 with a thousand spectra.
_MOST_COHERENCE = 0.15

_NEAR = 8  # neighbours, over which the sample's local variance is taken
_WIDE = 40  # neighbours, whose mean carries faint and slow variation that the kriging would bury in noise
_SPECTRA_PER_REGRESSOR = 8  # with fewer, the prediction would fit the very flicker that is sought
# The variance of e is the noise's, plus these fractions of the sample's variance nearby and in the whole map.
_UNPREDICTED_NEARBY = 0.15
_UNPREDICTED_OVERALL = 0.003
_T_DEGREES_OF_FREEDOM = 4.0  # the customary value for a robust regression
_REWEIGHTINGS = 3
_FIXED = 1e-30  # a prior variance that holds its parameter at zero


class SpectraInPlace(NamedTuple):
    """Spectra with their positions, and those of them whose gain and shift are sought."""

    values: Array  # (n, k) the reduced spectra, with the slow artefacts undone
    reduced: ReducedSpectra  # their basis and their noise
    places: Array  # (n, 2)
    targets: Array  # rows
    pixels: int  # in the field
    smoother: Smoother


class Jitter(NamedTuple):
    amounts: Array  # (targets, 2) the relative gain, and the shift in channels; 0 where none was found
    standard_deviations: Array  # (2,) of the true gains and shifts
    explained_fraction: float  # of the residuals' variance beyond the noise


class _Residuals(NamedTuple):
    """Each is (targets, k), on the principal axes of the sample's coherent variation."""

    fine: Array  # against the kriging and the wide mean together
    fine_variances: Array
    broad: Array  # against the wide mean alone. They keep the sample's fine detail
    broad_variances: Array
    noise_variances: Array
    effects: Array  # (targets, 2, k) y and −∂y/∂E


def find_jitter(
    spectra: SpectraInPlace, wanted: Array, already_undone: Array, most_flicker: float = MOST_FLICKER
) -> Jitter:
    """Estimate each target's gain and shift.

    `wanted` (2,) says which of the two are sought. `already_undone` (targets, 2) is the part of each that has
    been taken out of the values. It is included in the result.
    """
    count = len(spectra.targets)
    nothing = Jitter(np.zeros((count, 2)), np.zeros(2), 0.0)
    regressors = 2 * spectra.values.shape[1] + 1
    noise_is_known = spectra.reduced.subspace.channel_noise.any()
    if not wanted.any() or not noise_is_known or count < _SPECTRA_PER_REGRESSOR * regressors:
        return nothing

    residuals = _compare_with_neighbours(spectra)
    effects = residuals.effects
    undone = np.einsum("na,nak->nk", already_undone, effects)
    fine = residuals.fine + undone

    # First without a prior, to see how large the scatter is, and whether it is coherent.
    flat_prior = np.array([1.0, 1e4 if spectra.reduced.derivative.any() else _FIXED])
    estimates, variances = _posterior(effects, fine, residuals.fine_variances, flat_prior)
    with_detail = _posterior(effects, residuals.broad + undone, residuals.broad_variances, flat_prior)[0]
    places = spectra.places[spectra.targets]
    scatter = np.array(
        [
            _true_scatter(*of_one, places)
            for of_one in zip(estimates.T, variances.T, with_detail.T, strict=True)
        ]
    )
    is_found = wanted & (scatter > _LEAST_WORTHWHILE) & (scatter < [most_flicker, np.inf])
    if not is_found.any():
        return nothing
    scatter = np.where(is_found, scatter, 0.0)

    # Then with that scatter as the prior. A direction with a large residual loses weight, as under Student's
    # t.
    expected = variance = residuals.fine_variances
    for _ in range(_REWEIGHTINGS):
        amounts = np.where(is_found, _posterior(effects, fine, variance, scatter**2 + _FIXED)[0], 0.0)
        left = fine - np.einsum("na,nak->nk", amounts, effects)
        updated = (_T_DEGREES_OF_FREEDOM * expected + left**2) / (_T_DEGREES_OF_FREEDOM + 1)
        variance = np.maximum(expected, updated)

    excess_before = max(np.sum(residuals.fine**2 - residuals.noise_variances), TINY)
    excess_after = max(np.sum(left**2 - residuals.noise_variances), 0)
    return Jitter(amounts, scatter, float(1 - excess_after / excess_before))


def _compare_with_neighbours(spectra: SpectraInPlace) -> _Residuals:
    """Regress the targets on two predictions from their neighbours, and say how large the residuals may be.

    The regression keeps only that part of the neighbours which predicts a target, so their own flicker and
    jitter drop out.
    """
    values, reduced, places, targets, pixels, smoother = spectra
    kriging = LeaveOneOutKriging(places, targets, pixels, _WIDE)
    mean = values.mean(axis=0)  # it is taken off the predictions, since a series has millions of values
    centred = values[targets] - mean
    kriged, wide_mean = (
        weights @ values - np.outer(weights.sum(axis=1), mean)
        for weights in (kriging.weights(smoother).value, kriging.mean(_WIDE))
    )
    regressors = np.hstack([kriged, wide_mean])
    coefficients = np.linalg.lstsq(regressors, centred, rcond=1e-9)[0]
    coherent = regressors @ coefficients
    by_wide_mean = wide_mean @ np.linalg.lstsq(wide_mean, centred, rcond=1e-9)[0]

    overall_variances, axes = np.linalg.eigh(coherent.T @ coherent / len(targets))
    overall_variances = overall_variances.clip(0)
    # The variance among the nearest neighbours, of that part of each which the regression lets through.
    near = kriging.mean(_NEAR)
    let_through = sum(np.split(coefficients, 2)) @ axes
    columns = (values @ direction - mean @ direction for direction in let_through.T)
    local_variances = np.column_stack([near @ column**2 - (near @ column) ** 2 for column in columns]).clip(0)

    noise = reduced.noise_along(axes) * _noise_levels(reduced, values)[targets, None] + 1e-9
    return _Residuals(
        fine=(centred - coherent) @ axes,
        fine_variances=noise
        + _UNPREDICTED_NEARBY * local_variances
        + _UNPREDICTED_OVERALL * overall_variances,
        broad=(centred - by_wide_mean) @ axes,
        broad_variances=noise + 2 * local_variances + _UNPREDICTED_NEARBY * overall_variances,
        noise_variances=noise,
        effects=np.stack([values[targets], -values[targets] @ reduced.derivative], axis=1) @ axes,
    )


def _posterior(
    effects: Array, residuals: Array, variances: Array, prior_variances: Array
) -> tuple[Array, Array]:
    """(targets, 2) each: the posterior means of the gain and the shift, and their variances."""
    weighted = effects / variances[:, None]
    information = np.einsum("nak,nbk->nab", weighted, effects)
    # With one component and no noise, a gain and a shift cannot be told apart, and the matrix is singular.
    information *= 1 + 1e-10 * np.eye(2)
    covariance = np.linalg.inv(information + np.diag(1 / prior_variances))
    means = np.einsum("nab,nb->na", covariance, np.einsum("nak,nk->na", weighted, residuals))
    return means, np.diagonal(covariance, axis1=1, axis2=2)


def _noise_levels(reduced: ReducedSpectra, values: Array) -> Array:
    """Each spectrum's factor on the noise variance.

    If the subspace is that of a sample of the spectra, the factor is regressed on the sample's coefficients.
    """
    subspace = reduced.subspace
    if len(subspace.level) == len(values):
        return subspace.level
    design = np.column_stack([np.ones(len(subspace.level)), subspace.coefficients])
    intercept, *slopes = np.linalg.lstsq(design, subspace.level, rcond=None)[0]
    of_mean = subspace.basis @ (subspace.mean / subspace.scale)
    coefficients = values @ (reduced.directions @ subspace.basis.T) - of_mean
    return np.maximum(intercept + coefficients @ np.array(slopes), subspace.level.min())


def _true_scatter(estimates: Array, variances: Array, with_detail: Array, places: Array) -> float:
    """The standard deviation s of the true gains, or of the true shifts; 0 if it is not clearly there.

    An estimate with the error variance v has the variance v + s². So s is found by matching the median of
    estimate² / (v + s²) to that of a normal value, in the half of the spectra with the least v.
    """
    is_precise = variances <= np.median(variances)

    def excess(scatter: float) -> float:
        squared_scores = estimates[is_precise] ** 2 / (variances[is_precise] + scatter**2)
        return float(np.median(squared_scores) - MEDIAN_SQUARE)

    # Below the error of one estimate, a correction would take out less than half of the variance.
    least = float(np.sqrt(np.median(variances[is_precise])))
    if not excess(least) > 0:
        return 0.0

    nearest = LeaveOneOutKriging(places, np.flatnonzero(is_precise), len(places), count=1).rows[:, 0]
    ranks = np.argsort(np.argsort(with_detail))
    if np.corrcoef(ranks[is_precise], ranks[nearest])[0, 1] > _MOST_COHERENCE:
        return 0.0
    return float(optimize.brentq(excess, least, 2 * np.abs(estimates).max() + least))
