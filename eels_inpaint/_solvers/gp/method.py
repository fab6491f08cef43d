"""The GP method: search, then predict every pixel with the chosen blend."""

from typing import Any, NamedTuple

import numpy as np

from ..._support.threads import single_threaded_blas
from ..._support.types import Array, Progress, part_of
from ..base import Problem, Solution
from ..holdout import is_periodic
from . import guide, lattice
from .neighbourhoods import Kernel, Neighbourhoods
from .search import LATTICE, Blend, Search
from .uncertainty import error_maps
from .untested import Untested


class _Estimate(NamedTuple):
    """Arrays of shape (pixels, components) that leave each measurement out of its own prediction."""

    values: Array
    gain: Array
    held_values: Array
    held_gain: Array
    #: What the lattice model, which cannot leave a pixel out, contributes at the measured pixels.
    lattice_share: Array
    lattice_values: Array
    scene: Neighbourhoods
    blend: Blend


@single_threaded_blas()
def solve(problem: Problem) -> Solution:
    problem.progress(0.0)
    search = Search(problem)
    plain = search.stationary()
    guidance = guide.assess(search, plain) if problem.guide is not None else None
    end = 0.9 if problem.want_errors else 1.0
    middle = end / 2 if guidance else end
    estimate = _estimate(search, plain, None, part_of(problem.progress, 0.1, middle))
    scene, chosen = estimate.scene, _describe(estimate.blend, search)
    if guidance:
        other = guide.guided_search(search, guidance)
        guided = _estimate(other, other.stationary(), guidance, part_of(problem.progress, middle, end))
        estimate, chosen["guide"] = _merge(estimate, guided, search.truth)
        chosen["guided"] = _describe(guided.blend, other)
    elif problem.guide is not None:
        chosen["guide"] = np.zeros(problem.values.shape[1])

    values = estimate.values
    updated, share = scene.update(values[scene.pixels])
    values[scene.pixels] = updated + estimate.lattice_share * (estimate.lattice_values - updated) * share
    maps = np.ascontiguousarray(scene.as_maps(values))
    held_miss = search.truth - estimate.held_values
    solution = Solution(maps, chosen, held_out=(search.rows, estimate.held_values))
    aliased = estimate.lattice_share * is_periodic(problem.mask)
    if aliased[np.argmax(problem.signal)] > 0.5:
        solution.warnings.append(
            "The sample looks like a lattice and the scan is regular, so the result may show a false "
            "(aliased) lattice that no check can reveal. Scan lattices at random positions."
        )
    if problem.want_errors:
        kernels = estimate.blend.pilots["first"], estimate.blend.pilots["second"]
        errors = error_maps(
            search, scene, kernels, held_miss, estimate.held_gain, estimate.gain, maps, aliased
        )
        own_noise = np.outer(problem.level, problem.noise)
        errors.noise[scene.pixels] = share**2 * errors.noise[scene.pixels] + (1 - share) ** 2 * own_noise
        errors.spatial[scene.pixels] *= share
        solution.errors = errors
    return solution


def _estimate(
    search: Search, plain: Kernel, guidance: guide.Guidance | None, progress: Progress
) -> _Estimate:
    problem, group_of = search.problem, search.group_of
    start = guide.steered_by_guide(search, plain) if guidance else None
    blend = search.run(plain, start, part_of(progress, 0, 0.6))
    scene = Neighbourhoods(problem, group_of, search.reach)
    if guidance:
        scene.pilots["guide"] = guidance.pilot
    for name, kernel in blend.pilots.items():
        scene.add_pilot(name, kernel)

    # The lattice model's weight is first lent to the plain kernel, which can leave a pixel out.
    weights = {member: weight for member, weight in blend.weights.items() if isinstance(member, Kernel)}
    lattice_weight = blend.weights.get(LATTICE, np.zeros(len(plain.nuggets)))
    if (lattice_weight == 1).any():
        weights[plain] = weights.get(plain, 0) + (lattice_weight == 1)
    total = sum(weights.values())
    values = np.zeros((problem.mask.size, len(group_of)))
    gain = np.zeros((problem.mask.size, len(plain.nuggets)))
    for done, (kernel, weight) in enumerate(weights.items()):
        progress(0.65 + 0.3 * done / len(weights))
        prediction = scene.predict(kernel._replace(nuggets=tuple(np.where(weight > 0, kernel.nuggets, -1.0))))
        values += prediction.values * (weight / total)[group_of]
        gain += prediction.gain * (weight / total)

    untested = Untested(search, scene)
    for component, mean in enumerate(problem.values.mean(axis=0)):
        values[:, component] = mean + untested.correlation(component) * (values[:, component] - mean)

    at_measured = problem.values
    if lattice_weight.any():
        filled = lattice.fill(problem).reshape(len(group_of), -1).T
        gaps, at_measured = ~problem.mask.ravel(), filled[scene.pixels]
        values[gaps] += (filled[gaps] - values[gaps]) * lattice_weight[group_of]
    held = search.blended(blend)
    if guidance:
        values += guidance.trend
        at_measured = at_measured + guidance.trend[scene.pixels]
        held = held._replace(values=held.values + guidance.trend[scene.pixels[search.rows]])
    progress(1.0)
    return _Estimate(
        values,
        gain[:, group_of],
        held.values,
        held.gain[:, group_of],
        lattice_weight[group_of],
        at_measured,
        scene,
        blend,
    )


def _merge(unguided: _Estimate, guided: _Estimate, truth: Array) -> tuple[_Estimate, Array]:
    """Take as much of the guided estimate as the held-out pixels bear out. Also returns that weight."""
    correction, miss = guided.held_values - unguided.held_values, truth - unguided.held_values
    overall = np.clip(np.sum(correction * miss, axis=0) / (np.sum(correction**2, axis=0) + 1e-300), 0, 1)
    trust = guide.local_trust(unguided.scene, unguided.values, guided.values, overall) * (overall > 0)
    merged = unguided._replace(
        values=unguided.values + trust * (guided.values - unguided.values),
        held_values=unguided.held_values + overall * correction,
    )
    return merged, overall


def _describe(blend: Blend, search: Search) -> dict[str, Any]:
    """The choices in plain types, for the result's metadata. Lengths are in pixels."""
    chosen: dict[str, Any] = {"group_of_component": search.group_of}
    for number, (member, weight) in enumerate(sorted(blend.weights.items(), key=lambda item: -item[1].sum())):
        if not isinstance(member, Kernel):
            chosen[f"kernel_{number}"] = {"kind": "learned spectrum", "weight": weight}
            continue
        entry = {
            "kind": f"Matern {2 * member.smoothness + 1}/2",
            "weight": weight,
            "length": member.length * search.reach,
            "aspect": member.aspect,
            "nuggets": np.array(member.nuggets),
            "neighbours": member.neighbours,
        }
        if member.pilot:
            entry |= {"steered_by": member.pilot, "stretch": member.stretch, "likeness": member.likeness}
        chosen[f"kernel_{number}"] = entry
    return chosen
