"""From the blend that the search chose to the finished maps, in three steps.

The blend has two kinds of member f̂ⱼ: kriging *kernels*, and *lattice models* of a crystal, which learn its
power spectrum or its patches. Components of a similar signal-to-noise ratio form a *group*, and share their
weights aⱼ. A *site* is a place to predict: a pixel's centre, or a measurement's true position. A *pilot* is a
first estimate that steers a kernel, and the first pilot comes from the stationary kernel.

1. `predict_maps` evaluates f̂ = Σ aⱼ f̂ⱼ at every site. At a measured site that is a leave-one-out prediction.
2. `remove_bias` adds the mean residual that goes with each prediction.
3. `add_measurements` combines each measurement with the prediction of its own pixel.

The lattice models complicate this. They solve for the whole map at once, so their value at a measured pixel
has seen that pixel's measurement, and its residual says nothing of the error. Until step 3, measured sites
therefore hold the blend of the kernels alone, and the lattice models' part is kept aside in `LatticePart`.
"""

from typing import NamedTuple

import numpy as np

from ...._utils.limits import trim_heap
from ...._utils.threads import slices
from ...._utils.types import TINY, Array, Progress
from .bias import correct_predictions
from .blend import Predictor
from .kernel import add_pilot
from .large_gaps import Untested
from .neighbourhoods import Neighbourhoods
from .search import Choice

# A member is evaluated in parts of so many values, so that a large map is not held twice.
_VALUES_AT_ONCE = 6_000_000


class LatticePart(NamedTuple):
    """What the lattice models add to the blend. The arrays but `weight` are empty if they add nothing."""

    weight: Array  # (components,) their total weight
    at_measured: Array  # (measured, components) their weighted sum at the centres of the measured pixels
    step_to_centre: Array  # (measured, components) that sum, less its value at the measurements' true places
    #: Each model's own indicators of its error, if it has any, at the held-out sites and at the pixels.
    error_signs: list[tuple[Array, Array]]


class MapEstimate(NamedTuple):
    """The blend's prediction of every site, before the measurements are added at their own pixels."""

    values: Array  # (all sites, components)
    gain: Array  # (all sites, groups) the fraction of the noise variance that passes
    held_values: Array  # (held, components) the predictions of the held-out measurements
    lattice: LatticePart
    untested: Untested


def predict_maps(choice: Choice, neighbourhoods: Neighbourhoods, progress: Progress) -> MapEstimate:
    """Evaluate the chosen blend at every site, now from all the measurements."""
    problem = neighbourhoods.problem
    for name, kernel in choice.pilots.items():
        add_pilot(neighbourhoods, name, kernel)
    trim_heap(len(neighbourhoods.all_sites) * len(choice.group_of))
    values, gain = _blend_kernels(choice, neighbourhoods, progress)

    # In gaps larger than any that was tested, the kernels' part fades to the mean.
    untested = Untested(choice.largest_gap, neighbourhoods)
    for component, mean in enumerate(problem.values.mean(axis=0)):
        values[:, component] = mean + untested.correlation(component) * (values[:, component] - mean)

    lattice, lattice_sum = _blend_lattice_models(choice, neighbourhoods)
    if lattice_sum is not None:
        gaps = np.flatnonzero(~problem.mask)
        values[gaps] = (1 - lattice.weight) * values[gaps] + lattice_sum[gaps]
    progress(1.0)
    return MapEstimate(values, gain, choice.held_values, lattice, untested)


def _blend_kernels(choice: Choice, neighbourhoods: Neighbourhoods, progress: Progress) -> tuple[Array, Array]:
    """The weighted mean of the kernels alone at every site, and an upper bound on its noise gain."""
    sites = neighbourhoods.all_sites
    group_of = choice.group_of
    values = np.zeros((len(sites), len(group_of)))
    gain = np.zeros((len(sites), group_of.max() + 1))
    weights = _normalise_kernel_weights(choice)
    for done, (kernel, weight) in enumerate(weights.items()):
        progress(0.1 + 0.8 * done / len(weights))
        for part in slices(len(sites), _VALUES_AT_ONCE // len(group_of)):
            prediction = kernel.predict(neighbourhoods, sites[part], weight > 0)
            values[part] += prediction.values * weight[group_of]
            gain[part] += prediction.gain * weight
    return values, gain


def _normalise_kernel_weights(choice: Choice) -> dict[Predictor, Array]:
    """The kernels' weights, scaled to sum to 1 in each group.

    A group that chose lattice models alone gets the stationary kernel, since it too needs leave-one-out
    residuals to weigh its measurements by.
    """
    weights = {member: weight for member, weight in choice.weights.items() if member.leaves_out}
    stationary = choice.pilots["first"]
    has_no_kernel = sum(weights.values(), np.zeros(len(stationary.nuggets))) == 0
    if has_no_kernel.any():
        weights[stationary] = np.where(has_no_kernel, 1.0, weights.get(stationary, 0.0))
    total = sum(weights.values())
    return {member: weight / total for member, weight in weights.items()}


def _blend_lattice_models(choice: Choice, neighbourhoods: Neighbourhoods) -> tuple[LatticePart, Array | None]:
    """The lattice models' part, and their weighted sum (pixels, components); None if there are none."""
    n_pixels = neighbourhoods.problem.mask.size
    group_of = choice.group_of
    weights = {member: weight for member, weight in choice.weights.items() if not member.leaves_out}
    if not weights:
        return LatticePart(np.zeros(len(group_of)), np.empty(0), np.empty(0), []), None

    weighted_sum = np.zeros((n_pixels, len(group_of)))
    error_signs = []
    for model, weight in weights.items():
        prediction = model.predict(neighbourhoods, np.arange(n_pixels), weight > 0)
        weighted_sum += prediction.values * weight[group_of]
        if prediction.error_signs is not None:
            error_signs.append((choice.held_signs[model], prediction.error_signs))
    neighbourhoods.cache.clear()

    total_weight = np.sum(list(weights.values()), axis=0)[group_of]
    at_centres = weighted_sum[neighbourhoods.measured_pixels]
    at_true_places = neighbourhoods.read(weighted_sum, neighbourhoods.measured_sites)
    return LatticePart(total_weight, at_centres, at_centres - at_true_places, error_signs), weighted_sum


def remove_bias(estimate: MapEstimate, choice: Choice, neighbourhoods: Neighbourhoods) -> MapEstimate:
    """Correct every prediction by the mean held-out residual of predictions like it."""
    problem = neighbourhoods.problem
    strongest = int(np.argmax(problem.signal))
    # The bias is that of the whole blend. Measured sites hold only the kernels' part as yet, and untested
    # gaps have faded to the mean, so both take less of the correction.
    fraction = np.full(len(estimate.values), 1 - estimate.lattice.weight[strongest])
    fraction[np.flatnonzero(~problem.mask)] = 1
    fraction *= estimate.untested.correlation(strongest)
    values, held_values = correct_predictions(
        neighbourhoods, estimate.values, fraction, choice.held_rows, estimate.held_values
    )
    return estimate._replace(values=values, held_values=held_values)


def add_measurements(
    estimate: MapEstimate, choice: Choice, neighbourhoods: Neighbourhoods
) -> tuple[Array, Array]:
    """Combine each measurement with the prediction of its pixel.

    Returns the finished maps (components, ny, nx), and the weight (measured, components) that the kernels'
    prediction has kept at each measured pixel.
    """
    problem = neighbourhoods.problem
    lattice = estimate.lattice
    combined, prediction_weight = neighbourhoods.update_measured_pixels(estimate.values)

    if lattice.weight.any():
        # On a lattice the kernels' residuals are large, so the measurements have kept all their noise. The
        # whole blend predicts far better, and its held-out error says how far it can denoise them:
        # each moves towards the blend by the Wiener fraction, noise / held-out squared error.
        noise = np.outer(problem.level, problem.noise)
        held_error = np.mean((problem.values[choice.held_rows] - estimate.held_values) ** 2, axis=0)
        noise_fraction = np.maximum(prediction_weight, noise / np.maximum(held_error, noise + TINY))
        if problem.offsets is not None:
            # Only the lattice models know the slopes that carry a measurement to its pixel's centre.
            combined += lattice.weight * (problem.values - combined) + lattice.step_to_centre
        combined += noise_fraction * (lattice.at_measured - lattice.weight * combined)

    values = estimate.values[: problem.mask.size].copy()
    values[neighbourhoods.measured_pixels] = combined
    return neighbourhoods.as_maps(values), prediction_weight
