"""The GP method: choose a blend, predict, take out its bias, take in the measurements, and give errors."""

from typing import Any

import numpy as np

from ...._utils.threads import single_threaded_blas
from ...._utils.types import Array, Progress, part_of
from ..base import Problem, Solution
from ..holdout import is_periodic
from . import guide
from .estimate import MapEstimate, predict, with_measurements, without_bias
from .features import with_small_features
from .neighbourhoods import Neighbourhoods
from .search import Choice, Search
from .sites import untouched_share
from .uncertainty import error_maps

_MANY_SITES = 0.15


@single_threaded_blas()
def solve(problem: Problem) -> Solution:
    problem.progress(0.0)
    end = 0.9 if problem.want_errors else 1.0
    unguided = part_of(problem.progress, 0.1, end if problem.guide is None else end / 2)
    choice, guidance = _choose(problem, part_of(unguided, 0, 0.6))
    neighbourhoods = Neighbourhoods(problem, choice.group_of, choice.reach)
    estimate, chosen = predict(choice, neighbourhoods, part_of(unguided, 0.6, 1)), choice.describe()

    if guidance:
        guided, chosen["guided"] = _guided(neighbourhoods, guidance, part_of(problem.progress, end / 2, end))
        estimate, chosen["guide"] = guide.merged(estimate, guided, choice, neighbourhoods)
    elif problem.guide is not None:
        chosen["guide"] = np.zeros(problem.values.shape[1])

    # Along lines and on a regular grid the held-out gaps are larger than the real ones, and so is their bias.
    periodic = is_periodic(problem.mask)
    if not (choice.along_lines or periodic):
        estimate = without_bias(estimate, choice, neighbourhoods)
    maps, share = with_measurements(estimate, choice, neighbourhoods)

    solution = Solution(maps, chosen, held_out=(choice.rows, estimate.held_values))
    solution.warnings += _lattice_warnings(problem, maps, estimate.lattice.weight, periodic)
    if problem.want_errors:
        solution.errors = error_maps(choice, neighbourhoods, estimate, maps, share, periodic)
    return with_small_features(problem, solution)


def _choose(problem: Problem, progress: Progress) -> tuple[Choice, guide.Guidance | None]:
    search = Search(problem)
    plain = search.stationary()
    guidance = guide.assess(search, plain) if problem.guide is not None else None
    return search.run(plain, None, progress), guidance


def _guided(
    known: Neighbourhoods, guidance: guide.Guidance, progress: Progress
) -> tuple[MapEstimate, dict[str, Any]]:
    """The guide's trend, plus an estimate of what it leaves; and the choices made for that."""
    trend = known.read(guidance.trend, known.everywhere)
    search = guide.guided_search(known.problem, trend[known.own], guidance.pilot)
    plain = search.stationary()
    choice = search.run(plain, guide.steered_by_guide(search, plain), part_of(progress, 0, 0.6))
    neighbourhoods = Neighbourhoods(search.problem, choice.group_of, choice.reach)
    neighbourhoods.pilots["guide"] = guidance.pilot
    rest = predict(choice, neighbourhoods, part_of(progress, 0.6, 1))
    held = rest.held_values + trend[known.own[choice.rows]]
    return rest._replace(values=rest.values + trend, held_values=held), choice.describe()


def _lattice_warnings(problem: Problem, maps: Array, lattice_weight: Array, periodic: bool) -> list[str]:
    if lattice_weight[leading := int(np.argmax(problem.signal))] <= 0.5:
        return []
    if periodic:
        return [
            "The sample looks like a lattice and the scan is regular, so the result may show a false "
            "(aliased) lattice that no check can reveal. Scan lattices at random positions."
        ]
    if (untouched := untouched_share(maps[leading], problem)) > _MANY_SITES:
        return [
            f"No measurement touched {untouched:.0%} of the lattice's sites. They are inferred from the "
            "others, so a vacancy or a dopant there does not show. To count defects, measure more pixels."
        ]
    return []
