"""Reasons to look twice at a reconstruction, and the held-out error by which a scan is judged.

The held-out error is the fraction of the variation between pixels that a method fails to predict at pixels
that were hidden from it. With the noise taken out of both sums, it is 1 − R² of the noise-free maps:

    error = (Σ residual² − Σ noise variance) / (Σ (value − mean)² − Σ noise variance).

It is 0 for a perfect method, and 1 for one that gives every pixel the mean spectrum.
"""

import numpy as np
from scipy import ndimage, spatial

from .._utils.types import TINY, Array
from .._utils.warnings import ConvergenceWarning, ReconstructionWarning, warn
from .instrument.guide_alignment import GuideMatcher
from .model import Model
from .solvers.base import Method, Problem
from .solvers.grid import nugget
from .subspace.rank import MAX_RANK

#: The residual in σ from which a measured spectrum counts as unexplained. Normal noise never reaches it,
#: which leaves room for the heavier tails of real noise.
UNEXPLAINED = 8.0
#: The held-out error from which a scan is called too sparse: the method then predicts under a third.
TOO_SPARSE = 0.7

# Real detectors put up to a few spectra in a thousand past `UNEXPLAINED`. In the real files that we have,
# those reach 10 σ and lie apart. So the warning takes two neighbours, as on a particle, or one this far off.
_UNEXPLAINED_ALONE = 2 * UNEXPLAINED
_NEIGHBOURS = 4  # the nearest measured pixels

_MOST_SNR = 100  # the most that one component weighs in the capped error, over its noise
_LEAST_SIGNAL = 0.01  # of a component's variance, which is taken as signal whatever its noise
_TESTED_PIXELS = 2000  # this only bounds the work

# A gap is far from the data if it is beyond both of these: pixels, and distances to a measurement's eighth
# neighbour. Random scans leave less than `_FAR_FRACTION` of the map so far.
_FAR_PIXELS = 4.0
_FAR_SPACINGS = 2
_FAR_FRACTION = 0.02

# A spectrum has a component to itself if it carries this fraction of the variance in some direction. By
# chance, the leverage is about components / spectra, which the two bounds keep under an eighth.
_LONE_LEVERAGE = 0.8
_LEAST_SPECTRA = 50
_SPECTRA_PER_COMPONENT = 8

# The signs of a background that was removed. They are strict, so that raw spectra are not accused.
_FIT_RANGE = 12  # channels: the least to which a background is fitted
_ZERO_MEAN = 0.2  # of one spectrum's σ, within which the mean is zero there
_CLEAR_EDGE = 3  # σ, which an edge past it must reach
_SCATTER_OVER_NOISE = 10  # by which some map scatters from pixel to pixel, in variance


def unpredicted(residuals: Array, values: Array, noise: Array) -> float:
    """The held-out error, from residuals, centred values and noise variances, all (pixels, components).

    One huge component, such as a flickering zero-loss peak, must not decide alone. So the error is also
    computed with each component's weight capped, and the lesser of the two counts.
    """
    noise_sum = noise.sum(axis=0)
    total = np.sum(values**2, axis=0)
    signal = np.maximum(total - noise_sum, _LEAST_SIGNAL * total)
    squares = np.sum(residuals**2, axis=0)
    # Residuals below the noise show that it was overestimated, and by how much. They show no perfect fit.
    excess = np.minimum(np.abs(squares - noise_sum), squares)
    # Nor can an excess be known to be less than half the standard error of the sum of squares.
    excess = np.maximum(excess, squares * np.sqrt(2 / len(residuals)) / 2)
    capped = np.clip(_MOST_SNR * noise_sum / (signal + TINY), 1e-12, 1)
    return min(
        float(weights @ excess / (weights @ signal + TINY)) for weights in (np.ones_like(capped), capped)
    )


def held_out_error(model: Model) -> float | None:
    """The held-out error at the pixels that the solver hid from itself; None if it hid none."""
    if model.solution.held_out is None:
        return None
    problem = model.problem
    rows, predicted = model.solution.held_out
    values = problem.values[rows]
    noise = np.outer(problem.level[rows], problem.noise)
    return unpredicted(values - predicted, values - problem.values.mean(axis=0), noise)


def guide_was_used(model: Model) -> bool:
    return bool(np.any(model.solution.weights.get("guide", 0)))


def warn_if_unreliable(model: Model, method: Method) -> None:
    """Give every warning that a solved model calls for."""
    _check_solver(model, method)
    _check_components(model)
    if model.subspace.rank and not model.problem.mask.all():
        error = _neighbour_error(model.problem) if method.is_local else held_out_error(model)
        if error is not None and error > TOO_SPARSE:
            warn_too_sparse(method.name, error)
    _check_lone_spectrum(model)
    _check_residuals(model)


def warn_too_sparse(method: str, error: float) -> None:
    warn(
        f"The scan is too sparse for this sample: {method} hardly beats the mean spectrum, and leaves "
        f"{min(error, 1):.0%} of the variation between pixels unpredicted. Do not trust detail in the gaps. "
        "Measure more pixels, or give a guide image.",
        ReconstructionWarning,
    )


def _check_solver(model: Model, method: Method) -> None:
    problem = model.problem
    solution = model.solution
    if not solution.converged:
        warn(
            f"{method.name} did not converge in {solution.n_iter} iterations.",
            ConvergenceWarning,
            remedy="Raise `max_iter`.",
            option="max_iter",
        )
    for message in solution.warnings:
        warn(message, ReconstructionWarning)
    if problem.guide is not None and not guide_was_used(model):
        way = GuideMatcher(problem).better_way(problem.guide) if problem.values.size else None
        advice = f"It matches if {way}." if way else "Check that it shows the same field, the same way round."
        warn(
            f"The guide was not used, since it did not help to predict held-out pixels. {advice}",
            ReconstructionWarning,
        )


def _check_components(model: Model) -> None:
    subspace = model.subspace
    if len(subspace.flickering):
        warn(
            f"Detector channel {', '.join(map(str, subspace.flickering))} flickers by itself, at random over "
            "the map. That was taken as noise, so do not trust the result in that channel.",
            ReconstructionWarning,
            remedy="If it is a real line, pass `remove_spikes=False`.",
            option="remove_spikes",
        )
    if subspace.rank == MAX_RANK:
        warn(
            f"The spectra have {MAX_RANK} components or more, and the rest were left out. Energy drift is "
            "the usual cause.",
            ReconstructionWarning,
            remedy="Align the spectra, or set `n_components`.",
            option="n_components",
        )
    if subspace.rank == 0 and subspace.is_noisy:
        warn(
            "The measured spectra do not differ beyond their noise, so every pixel gets the mean spectrum.",
            ReconstructionWarning,
            remedy="Raise the dose, or set `n_components`.",
            option="n_components",
        )


def _check_lone_spectrum(model: Model) -> None:
    """Warn of a spectrum that alone carries nearly all the variance in some direction: its leverage."""
    values = model.problem.values
    count, components = values.shape
    if count < max(_LEAST_SPECTRA, _SPECTRA_PER_COMPONENT * components):
        return
    scores, singular_values, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    leverage = np.sum(scores[:, singular_values > 1e-9 * singular_values.max(initial=0)] ** 2, axis=1)
    if leverage.max() <= _LONE_LEVERAGE:
        return
    visit = np.argmax(model.row_of == leverage.argmax())
    y, x = np.divmod(model.scan_path.pixels[visit], model.problem.mask.shape[1])
    if model.problem.mask.all():
        consequence = "It was kept. If it is a glitch and not a particle, leave it out of any region."
    else:
        consequence = (
            "It was kept, and spreads into the gaps about it. If it is a glitch and not a particle, take it "
            "out of the mask."
        )
    warn(
        f"The spectrum at x={x}, y={y} is unlike all others, and has a component to itself. {consequence}",
        ReconstructionWarning,
    )


def _check_residuals(model: Model) -> None:
    residual = model.residual_map
    if not shows_missing_feature(residual):
        return
    y, x = np.unravel_index(np.nanargmax(residual), residual.shape)
    warn(
        f"The model does not explain {np.sum(residual > UNEXPLAINED)} of the measured spectra. The worst, at "
        f"x={x}, y={y}, is off by {residual[y, x]:.0f} σ. They may hold a trace element that the result "
        "lacks.",
        ReconstructionWarning,
        remedy="`eels_inpaint.plotting.residuals(result)` shows where they are.",
        option="residuals",
    )


def shows_missing_feature(residual: Array) -> bool:
    """Whether a (ny, nx) map of residuals in σ, with NaN in the gaps, shows more than glitches."""
    is_unexplained = residual > UNEXPLAINED
    if not is_unexplained.any():
        return False
    if np.nanmax(residual) > _UNEXPLAINED_ALONE:
        return True
    measured = np.argwhere(~np.isnan(residual))
    ranks = np.arange(2, min(_NEIGHBOURS + 1, len(measured)) + 1)  # the first is the pixel itself
    neighbours = measured[spatial.cKDTree(measured).query(np.argwhere(is_unexplained), ranks)[1]]
    return bool(is_unexplained[neighbours[..., 0], neighbours[..., 1]].any())


def warn_if_background_removed(model: Model, known: bool) -> None:
    """Warn if the metadata say (`known`), or the spectra show, that a background was subtracted first."""
    if known or _shows_removed_background(model):
        warn(
            f"The background {'was' if known else 'seems to have been'} removed before the fit. The error of "
            "that subtraction passes for signal, so the result is noisier than it need be, and its error "
            "bars are too narrow.",
            ReconstructionWarning,
            remedy="Fit the raw spectra, and use `fit.map(window, background=...)`.",
            option="map",
        )


def _shows_removed_background(model: Model) -> bool:
    """Whether the spectra are noise about zero before an edge, and have a map that is mostly scatter.

    A background that is fitted to each noisy spectrum leaves an error of that spectrum's own.
    """
    subspace = model.subspace
    problem = model.problem
    if not subspace.rank or not problem.noise.all():
        return False
    is_zero = np.abs(subspace.mean) < _ZERO_MEAN * subspace.noise_std
    zero_fraction = ndimage.uniform_filter1d(is_zero, _FIT_RANGE, output=float)
    fit_range = int(np.argmax(zero_fraction))
    usual_noise = np.median(subspace.noise_std)
    return bool(
        zero_fraction[fit_range] >= 0.99
        and subspace.mean[fit_range:].max() >= _CLEAR_EDGE * usual_noise
        # Channels that are empty by nature lack the shot noise of a background too.
        and subspace.noise_std[fit_range] >= usual_noise / 2
        and (nugget(problem.mask, problem.values) >= _SCATTER_OVER_NOISE * problem.noise).any()
    )


def warn_of_large_gaps(mask: Array) -> None:
    """Warn if much of the map lies farther from the data than the gaps of a random scan do."""
    measured = np.argwhere(mask)
    tested = measured[:: max(1, len(measured) // _TESTED_PIXELS)]
    neighbour = min(8, len(measured) - 1)
    spacing = float(np.median(spatial.cKDTree(measured).query(tested, [neighbour + 1])[0]))
    distances = ndimage.distance_transform_edt(~mask)
    far_fraction = float(np.mean(distances > max(_FAR_SPACINGS * spacing, _FAR_PIXELS)))
    if far_fraction > _FAR_FRACTION:
        warn(
            f"{far_fraction:.0%} of the map lies far from any measured pixel, and is a guess there.",
            ReconstructionWarning,
            remedy="Crop it with `inav`.",
            option="inav",
        )


def _neighbour_error(problem: Problem) -> float:
    """The held-out error of the best multiple of three neighbours' mean. It stands for a local method."""
    places = np.argwhere(problem.mask) * problem.spacing
    rows = np.arange(0, len(places), max(1, len(places) // _TESTED_PIXELS))
    values = problem.values - problem.values.mean(axis=0)
    neighbours = spatial.cKDTree(places).query(places[rows], [2, 3, 4])[1]
    predicted = values[neighbours].mean(axis=1)
    slope = np.maximum(np.sum(predicted * values[rows], axis=0), 0) / (np.sum(predicted**2, axis=0) + TINY)
    noise = np.outer(problem.level[rows], problem.noise)
    return unpredicted(values[rows] - slope * predicted, values[rows], noise)
