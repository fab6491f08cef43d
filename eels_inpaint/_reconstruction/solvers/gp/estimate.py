"""The chosen blend's prediction of every pixel, and what the measurements then add at their own pixels."""

from typing import NamedTuple

import numpy as np

from ...._utils.heap import trim_heap
from ...._utils.threads import slices
from ...._utils.types import TINY, Array, Progress
from .bias import remove_bias
from .kernel import add_pilot
from .neighbourhoods import Neighbourhoods
from .predictor import Predictor
from .search import Choice
from .untested import Untested

_VALUES_AT_ONCE = 6_000_000


class LatticePart(NamedTuple):
    """What comes from the members that cannot leave a measurement out, as the lattice models cannot."""

    weight: Array  # (components,)
    at_measured: Array  # their weighted sum at the measured pixels
    step: Array  # that sum, less the same at the very places of the measurements
    #: What they say of their own errors: at the held sites, and at the pixels.
    error_signs: list[tuple[Array, Array]]


class MapEstimate(NamedTuple):
    """Each measurement is left out of its own prediction, so measured pixels lack the lattice's part."""

    values: Array  # (sites, components)
    gain: Array  # (sites, groups)
    held_values: Array
    lattice: LatticePart
    untested: Untested


def predict(choice: Choice, neighbourhoods: Neighbourhoods, progress: Progress) -> MapEstimate:
    problem, group_of, sites = neighbourhoods.problem, neighbourhoods.group_of, neighbourhoods.everywhere
    for name, kernel in choice.pilots.items():
        add_pilot(neighbourhoods, name, kernel)
    trim_heap(len(sites) * len(group_of))

    shares = _kernel_shares(choice)
    values, gain = np.zeros((len(sites), len(group_of))), np.zeros((len(sites), group_of.max() + 1))
    for done, (member, share) in enumerate(shares.items()):
        progress(0.1 + 0.8 * done / len(shares))
        # In parts, so that a large map is not held twice.
        for part in slices(len(values), _VALUES_AT_ONCE // values.shape[1]):
            prediction = member.predict(neighbourhoods, sites[part], share > 0)
            values[part] += prediction.values * share[group_of]
            gain[part] += prediction.gain * share

    untested = Untested(choice.largest_gap, neighbourhoods)
    for component, mean in enumerate(problem.values.mean(axis=0)):
        values[:, component] = mean + untested.correlation(component) * (values[:, component] - mean)

    lattice, at_pixels = _lattice_part(choice, neighbourhoods)
    if at_pixels is not None:
        gaps = np.flatnonzero(~problem.mask)
        values[gaps] = (1 - lattice.weight) * values[gaps] + at_pixels[gaps]
    progress(1.0)
    return MapEstimate(values, gain, choice.held_values, lattice, untested)


def _kernel_shares(choice: Choice) -> dict[Predictor, Array]:
    """Every group needs a member that leaves measurements out, to weigh them against."""
    weights = {member: weight for member, weight in choice.weights.items() if member.leaves_out}
    plain = choice.pilots["first"]
    if (lacking := sum(weights.values(), np.zeros(len(plain.nuggets))) == 0).any():
        weights[plain] = weights.get(plain, 0) + lacking
    total = sum(weights.values())
    return {member: weight / total for member, weight in weights.items()}


def _lattice_part(choice: Choice, neighbourhoods: Neighbourhoods) -> tuple[LatticePart, Array | None]:
    """Also its weighted sum at every pixel."""
    problem, group_of = neighbourhoods.problem, neighbourhoods.group_of
    weights = {member: weight for member, weight in choice.weights.items() if not member.leaves_out}
    if not weights:
        return LatticePart(np.zeros(len(group_of)), np.empty(0), np.empty(0), []), None
    total, signs = np.zeros((problem.mask.size, len(group_of))), []
    for member, weight in weights.items():
        prediction = member.predict(neighbourhoods, np.arange(problem.mask.size), weight > 0)
        total += prediction.values * weight[group_of]
        if prediction.error_signs is not None:
            signs.append((choice.held_signs[member], prediction.error_signs))
    neighbourhoods.kept.clear()
    at_measured = total[neighbourhoods.pixels]
    step = at_measured - neighbourhoods.read(total, neighbourhoods.own)
    return LatticePart(np.sum(list(weights.values()), axis=0)[group_of], at_measured, step, signs), total


def without_bias(estimate: MapEstimate, choice: Choice, neighbourhoods: Neighbourhoods) -> MapEstimate:
    problem, leading = neighbourhoods.problem, int(np.argmax(neighbourhoods.problem.signal))
    # It is the bias of the whole blend, which only the gaps hold as yet.
    share = np.full(len(estimate.values), 1 - estimate.lattice.weight[leading])
    share[np.flatnonzero(~problem.mask)] = 1
    share *= estimate.untested.correlation(leading)
    values, held = remove_bias(neighbourhoods, estimate.values, share, choice.rows, estimate.held_values)
    return estimate._replace(values=values, held_values=held)


def with_measurements(
    estimate: MapEstimate, choice: Choice, neighbourhoods: Neighbourhoods
) -> tuple[Array, Array]:
    """The finished maps; and for each measured pixel, the share that was left to its prediction."""
    problem, pixels, lattice = neighbourhoods.problem, neighbourhoods.pixels, estimate.lattice
    measured, share = neighbourhoods.at_measured_pixels(estimate.values)
    if lattice.weight.any():
        # On a lattice the kernels miss by far, but the blend does not, and so can denoise the measurements.
        noise = np.outer(problem.level, problem.noise)
        miss = np.mean((problem.values[choice.rows] - estimate.held_values) ** 2, axis=0)
        trust = np.maximum(share, noise / np.maximum(miss, noise + TINY))
        if problem.offsets is not None:
            # Nor do the kernels know its slopes, which carry a measurement to its pixel's centre.
            measured += lattice.weight * (problem.values - measured) + lattice.step
        measured += trust * (lattice.at_measured - lattice.weight * measured)
    values = estimate.values[: problem.mask.size].copy()
    values[pixels] = measured
    return neighbourhoods.as_maps(values), share
