"""The default method: Gaussian-process regression of the coefficient maps, tuned by cross-validation.

PCA has reduced spectrum i, measured at the position xᵢ, to a few coefficients. For each component,

    yᵢ = f(xᵢ) + εᵢ,        var εᵢ = σ² vᵢ,

where f is the map that is sought, σ² the component's noise variance and vᵢ the spectrum's noise level. Some
measurements are held out, several kinds of predictor of f are scored on them, and the best are blended.

1. **Kriging** (`kernel.py`, `kriging.py`). Each pixel is predicted from its 24 nearest measurements by
   ordinary kriging, f̂(x) = Σ wᵢ yᵢ, with

       (K + η diag v) w + μ 1 = k,        Σ wᵢ = 1.

   K holds the Matérn correlations among the neighbours, and k those between them and x. η is the nugget.
2. **Steering** (`kernel.py`). A first estimate p, the *pilot*, changes the distance in the correlation to

       d² = Δxᵀ M(x) Δx / ℓ² + α² ‖Δp‖².

   The metric M comes from the pilot's structure tensor, and shortens distances along an edge. The second
   term separates points on different sides of an interface. The steered estimate is the pilot of a second
   round.
3. **A learned power spectrum** (`lattice.py`), if the map repeats. The prior is stationary, with a spectrum
   S(q) that is estimated in turn with the maps: S ∝ (Σ |f̂(q)|²)^0.7, summed over the components.
4. **Similar patches** (`patches.py`), for a lattice with defects. The patches of estimate 3 are clustered.
   A cluster's mean m and covariance C are the prior of its patches, which are then conditioned on their
   measured pixels o: f̂ = m + C[:, o] (C[o, o] + N)⁻¹ (y − m[o]), with N the noise covariance.
5. **The blend** (`search.py`, `blend.py`) is f̂ = Σ aⱼ f̂ⱼ, with aⱼ ≥ 0 and Σ aⱼ = 1. Every setting that the
   search has tried is a candidate, and the weights minimise the squared held-out residuals.
6. **A guide** (`guide.py`) is a full image of the field. If it predicts the held-out residuals, steps 1 to
   5 are repeated with it as a linear trend and as a pilot. The result is f̂ + t(x) (f̂_guided − f̂), with a
   weight t between 0 and 1 that the nearby measurements decide.
7. **The bias** (`bias.py`). The held-out residuals are regressed on the predictions themselves, and the
   estimate of E[y − f̂ | f̂] is added everywhere.
8. **The measured pixels** (`estimate.py`). So far each was predicted from the others alone. Its own
   measurement now enters by a Wiener gain: f̂ + (1 − σ² vᵢ / s²) (yᵢ − f̂), where s² is the mean squared
   residual nearby.

The error bars are fitted to the same held-out residuals, and small features that the blend has flattened
are put back last. benchmarks/ablation.py measures what each step gains.
"""

from typing import Any

import numpy as np

from ...._utils.threads import single_threaded_blas
from ...._utils.types import Array, Progress, part_of
from ..base import Problem, Solution
from ..holdout import is_periodic
from .estimate import MapEstimate, add_measurements, predict_maps, remove_bias
from .guide import Guidance, assess_guide, merge_estimates, start_guided_search, steer_by_guide
from .lattice_detection import untouched_fraction
from .neighbourhoods import Neighbourhoods
from .search import Choice, Search
from .small_features import with_small_features
from .uncertainty import error_maps

# The user is warned if a larger fraction of a lattice's sites had no measurement on them. A lower limit
# would warn of most scans of a lattice, and a higher one would let a count of defects be far too low.
_MANY_UNTOUCHED_SITES = 0.15
# The part of the time of steps 1 to 5 that the search takes, for the progress bar.
_SEARCH_TIME = 0.6


@single_threaded_blas()
def solve(problem: Problem) -> Solution:
    """Estimate the full coefficient maps and, if the problem asks for them, their errors."""
    problem.progress(0.0)
    end = 0.9 if problem.want_errors else 1.0
    progress = part_of(problem.progress, 0.1, end if problem.guide is None else end / 2)

    choice, guidance = _choose_blend(problem, part_of(progress, 0, _SEARCH_TIME))
    neighbourhoods = Neighbourhoods(problem, choice.group_of, choice.gap_scale)
    estimate = predict_maps(choice, neighbourhoods, part_of(progress, _SEARCH_TIME, 1))
    settings = choice.describe()

    if guidance is not None:
        progress = part_of(problem.progress, end / 2, end)
        guided, settings["guided"] = _predict_with_guide(neighbourhoods, guidance, progress)
        estimate, settings["guide"] = merge_estimates(estimate, guided, choice, neighbourhoods)
    elif problem.guide is not None:
        settings["guide"] = np.zeros(problem.values.shape[1])

    # Along lines and on a regular grid the held-out gaps are larger than the real ones, and so is their bias.
    periodic = is_periodic(problem.mask)
    if not (choice.along_lines or periodic):
        estimate = remove_bias(estimate, choice, neighbourhoods)
    maps, prediction_weight = add_measurements(estimate, choice, neighbourhoods)

    solution = Solution(maps, settings, held_out=(choice.held_rows, estimate.held_values))
    solution.warnings += _warn_of_lattice(problem, maps, estimate.lattice.weight, periodic)
    if problem.want_errors:
        solution.errors = error_maps(choice, neighbourhoods, estimate, maps, prediction_weight, periodic)
    return with_small_features(problem, solution)


def _choose_blend(problem: Problem, progress: Progress) -> tuple[Choice, Guidance | None]:
    """Search without the guide, and test the guide on the same folds. The search's memory is then freed."""
    search = Search(problem)
    stationary = search.fit_stationary()
    guidance = None if problem.guide is None else assess_guide(search, stationary)
    return search.run(stationary, None, progress), guidance


def _predict_with_guide(
    unguided: Neighbourhoods, guidance: Guidance, progress: Progress
) -> tuple[MapEstimate, dict[str, Any]]:
    """Add the guide's trend to an estimate of what it leaves. Also return that estimate's settings."""
    trend = unguided.read(guidance.trend, unguided.all_sites)
    trend_at_measurements = trend[unguided.measured_sites]

    search = start_guided_search(unguided.problem, trend_at_measurements, guidance.pilot)
    stationary = search.fit_stationary()
    choice = search.run(stationary, steer_by_guide(search, stationary), part_of(progress, 0, _SEARCH_TIME))

    neighbourhoods = Neighbourhoods(search.problem, choice.group_of, choice.gap_scale)
    neighbourhoods.pilots["guide"] = guidance.pilot
    remainder = predict_maps(choice, neighbourhoods, part_of(progress, _SEARCH_TIME, 1))
    estimate = remainder._replace(
        values=remainder.values + trend,
        held_values=remainder.held_values + trend_at_measurements[choice.held_rows],
    )
    return estimate, choice.describe()


def _warn_of_lattice(problem: Problem, maps: Array, lattice_weight: Array, periodic: bool) -> list[str]:
    """Say what cannot be trusted, if the lattice models make up most of the strongest map."""
    strongest = int(np.argmax(problem.signal))
    if lattice_weight[strongest] <= 0.5:
        return []
    if periodic:
        return [
            "The sample looks like a lattice and the scan is regular, so the result may show a false "
            "(aliased) lattice that no check can reveal. Scan lattices at random positions."
        ]
    untouched = untouched_fraction(maps[strongest], problem)
    if untouched > _MANY_UNTOUCHED_SITES:
        return [
            f"No measurement touched {untouched:.0%} of the lattice's sites. They are inferred from the "
            "others, so a vacancy or a dopant there does not show. To count defects, measure more pixels."
        ]
    return []
