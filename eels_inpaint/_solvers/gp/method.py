"""The GP method: search, then predict every pixel with the chosen blend."""

from typing import Any, NamedTuple

import numpy as np

from ..._support.heap import trim_heap
from ..._support.threads import single_threaded_blas, slices
from ..._support.types import Array, Progress, part_of
from ..base import Problem, Solution
from ..holdout import is_periodic
from . import guide
from .bias import remove_bias
from .features import with_small_features
from .kernel import Kernel, add_pilot
from .neighbourhoods import Neighbourhoods
from .predictor import Predictor
from .search import Blend, Search
from .sites import untouched_share
from .uncertainty import error_maps
from .untested import Untested

_MANY_SITES = 0.15
_VALUES_AT_ONCE = 6_000_000


class _Estimate(NamedTuple):
    """Arrays of shape (sites, components) that leave each measurement out of its own prediction."""

    values: Array
    gain: Array  # (sites, groups)
    held_values: Array
    held_gain: Array
    #: Members that cannot leave a measurement out: their weight, and their weighted sum at measured pixels.
    inclusive_weight: Array
    inclusive_sum: Array
    inclusive_step: Array  # that sum, less the same at the very places of the measurements
    #: What members say of their own errors: at the held sites, and at the pixels.
    error_signs: list[tuple[Array, Array]]
    blend: Blend
    untested: Untested


@single_threaded_blas()
def solve(problem: Problem) -> Solution:
    problem.progress(0.0)
    search = Search(problem)
    plain = search.stationary()
    guidance = guide.assess(search, plain) if problem.guide is not None else None
    end = 0.9 if problem.want_errors else 1.0
    middle = end / 2 if guidance else end
    neighbourhoods = Neighbourhoods(problem, search.group_of, search.reach)
    estimate = _estimate(search, neighbourhoods, plain, None, part_of(problem.progress, 0.1, middle))
    chosen = _describe(estimate.blend, search)
    if guidance:
        guided, chosen["guided"] = _guided(
            search, neighbourhoods, guidance, part_of(problem.progress, middle, end)
        )
        estimate, chosen["guide"] = _merge(estimate, guided, neighbourhoods, search.truth)
    elif problem.guide is not None:
        chosen["guide"] = np.zeros(problem.values.shape[1])

    periodic, leading = is_periodic(problem.mask), int(np.argmax(problem.signal))
    # Along lines and on a regular grid the held-out gaps are larger than the real ones, and so is their bias.
    if not (search.along_lines or periodic):
        estimate = _without_bias(estimate, search, neighbourhoods, leading)
    values, pixels = estimate.values, neighbourhoods.pixels
    share = neighbourhoods.take_in_measurements(values)
    held_miss = search.truth - estimate.held_values
    own_noise = np.outer(problem.level, problem.noise)
    if estimate.inclusive_weight.any():
        # On a lattice the kernels miss by far, but the blend does not, and so can denoise the measurements.
        trust = np.maximum(share, own_noise / np.maximum(np.mean(held_miss**2, axis=0), own_noise + 1e-300))
        if problem.offsets is not None:
            # Nor do the kernels know its slopes, which carry a measurement to its pixel's centre.
            values[pixels] += (
                estimate.inclusive_weight * (problem.values - values[pixels]) + estimate.inclusive_step
            )
        values[pixels] += trust * (estimate.inclusive_sum - estimate.inclusive_weight * values[pixels])
    maps = neighbourhoods.as_maps(values)
    solution = Solution(maps, chosen, held_out=(search.rows, estimate.held_values))
    aliased = estimate.inclusive_weight * periodic
    if aliased[leading] > 0.5:
        solution.warnings.append(
            "The sample looks like a lattice and the scan is regular, so the result may show a false "
            "(aliased) lattice that no check can reveal. Scan lattices at random positions."
        )
    elif (
        estimate.inclusive_weight[leading] > 0.5
        and (untouched := untouched_share(maps[leading], problem)) > _MANY_SITES
    ):
        solution.warnings.append(
            f"No measurement touched {untouched:.0%} of the lattice's sites. They are inferred from the "
            "others, so a vacancy or a dopant there does not show. To count defects, measure more pixels."
        )
    if problem.want_errors:
        kernels = estimate.blend.pilots["first"], estimate.blend.pilots["second"]
        errors = error_maps(
            search,
            neighbourhoods,
            estimate.untested,
            kernels,
            held_miss,
            estimate.held_gain,
            estimate.gain,
            maps,
            aliased,
            estimate.error_signs,
        )
        errors.noise[pixels] = share**2 * errors.noise[pixels] + (1 - share) ** 2 * own_noise
        # What a measurement off the pixel's centre cannot tell of that centre stays, whatever its noise.
        errors.spatial[pixels] *= np.maximum(share, np.sqrt(1 - neighbourhoods.closeness**2))
        solution.errors = errors
    return with_small_features(problem, solution)


def _estimate(
    search: Search, neighbourhoods: Neighbourhoods, plain: Kernel, start: Kernel | None, progress: Progress
) -> _Estimate:
    problem, group_of, sites = search.problem, search.group_of, neighbourhoods.everywhere
    blend = search.run(plain, start, part_of(progress, 0, 0.6))
    for name, kernel in blend.pilots.items():
        add_pilot(neighbourhoods, name, kernel)
    trim_heap(len(sites) * len(group_of))

    # Every group needs a member that leaves measurements out, to weigh them against.
    exclusive = {member: weight for member, weight in blend.weights.items() if member.leaves_out}
    inclusive = {member: weight for member, weight in blend.weights.items() if not member.leaves_out}
    inclusive_weight = sum(inclusive.values(), np.zeros(len(plain.nuggets)))
    if (lacking := sum(exclusive.values(), np.zeros(len(plain.nuggets))) == 0).any():
        exclusive[plain] = exclusive.get(plain, 0) + lacking
    total = sum(exclusive.values())
    values, gain = np.zeros((len(sites), len(group_of))), np.zeros((len(sites), len(plain.nuggets)))
    for done, (member, weight) in enumerate(exclusive.items()):
        progress(0.65 + 0.3 * done / len(exclusive))
        _add_member(member, neighbourhoods, weight / total, values, gain)

    untested = Untested(search, neighbourhoods)
    for component, mean in enumerate(problem.values.mean(axis=0)):
        values[:, component] = mean + untested.correlation(component) * (values[:, component] - mean)

    gaps, (inclusive_sum, inclusive_step) = (
        np.flatnonzero(~problem.mask),
        np.zeros((2, *problem.values.shape)),
    )
    if inclusive:
        values[gaps] *= 1 - inclusive_weight[group_of]
    signs = []
    for member, weight in inclusive.items():
        prediction = member.predict(neighbourhoods, sites[: problem.mask.size], weight > 0)
        part, held = prediction.values * weight[group_of], search.tried[member].error_signs
        if held is not None and prediction.error_signs is not None:
            signs.append((held, prediction.error_signs))
        values[gaps] += part[gaps]
        inclusive_sum += part[neighbourhoods.pixels]
        inclusive_step += part[neighbourhoods.pixels] - neighbourhoods.read(part, neighbourhoods.own)
    neighbourhoods.kept.clear()
    progress(1.0)
    return _Estimate(
        values,
        gain,
        *search.blended(blend),
        inclusive_weight[group_of],
        inclusive_sum,
        inclusive_step,
        signs,
        blend,
        untested,
    )


def _add_member(
    member: Predictor, neighbourhoods: Neighbourhoods, shares: Array, values: Array, gain: Array
) -> None:
    """In parts, so that a large map is not held twice."""
    for part in slices(len(values), _VALUES_AT_ONCE // values.shape[1]):
        prediction = member.predict(neighbourhoods, neighbourhoods.everywhere[part], shares > 0)
        values[part] += np.multiply(prediction.values, shares[neighbourhoods.group_of], out=prediction.values)
        if prediction.gain is not None:
            gain[part] += prediction.gain * shares


def _guided(
    unguided: Search, known: Neighbourhoods, guidance: guide.Guidance, progress: Progress
) -> tuple[_Estimate, dict[str, Any]]:
    """The guide's trend, plus an estimate of what it leaves; and the choices made for that."""
    trend = known.read(guidance.trend, known.everywhere)
    search = guide.guided_search(unguided, trend[known.own], guidance.pilot)
    neighbourhoods = Neighbourhoods(search.problem, search.group_of, search.reach)
    neighbourhoods.pilots["guide"] = guidance.pilot
    plain = search.stationary()
    rest = _estimate(search, neighbourhoods, plain, guide.steered_by_guide(search, plain), progress)
    whole = rest._replace(
        values=rest.values + trend, held_values=rest.held_values + trend[known.own[search.rows]]
    )
    return whole, _describe(rest.blend, search)


def _merge(
    unguided: _Estimate, guided: _Estimate, neighbourhoods: Neighbourhoods, truth: Array
) -> tuple[_Estimate, Array]:
    """Take as much of the guided estimate as the held-out pixels bear out. Also returns that weight."""
    correction, miss = guided.held_values - unguided.held_values, truth - unguided.held_values
    overall = np.clip(np.sum(correction * miss, axis=0) / (np.sum(correction**2, axis=0) + 1e-300), 0, 1)
    trust = guide.local_trust(neighbourhoods, unguided.values, guided.values, overall) * (overall > 0)
    merged = unguided._replace(
        values=unguided.values + trust * (guided.values - unguided.values),
        held_values=unguided.held_values + overall * correction,
    )
    return merged, overall


def _without_bias(
    estimate: _Estimate, search: Search, neighbourhoods: Neighbourhoods, leading: int
) -> _Estimate:
    # It is the bias of the whole blend, which only the gaps hold as yet.
    share = np.full(len(estimate.values), 1 - estimate.inclusive_weight[leading])
    share[np.flatnonzero(~search.problem.mask)] = 1
    share *= estimate.untested.correlation(leading)
    return estimate._replace(
        held_values=remove_bias(neighbourhoods, estimate.values, share, search.rows, estimate.held_values)
    )


def _describe(blend: Blend, search: Search) -> dict[str, Any]:
    """The choices in plain types, for the result's metadata."""
    members = sorted(blend.weights.items(), key=lambda item: -item[1].sum())
    return {"group_of_component": search.group_of} | {
        f"kernel_{number}": member.describe(search.reach) | {"weight": weight}
        for number, (member, weight) in enumerate(members)
    }
