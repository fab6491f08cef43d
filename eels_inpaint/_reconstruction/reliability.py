"""Reasons to look twice at a reconstruction."""

import numpy as np
from scipy import ndimage, spatial

from .._utils.types import TINY, Array
from .._utils.warnings import ConvergenceWarning, ReconstructionWarning, warn
from .instrument.guide_alignment import GuideMatcher
from .model import Model
from .solvers.base import Method, Problem
from .solvers.grid import nugget
from .subspace.rank import MAX_RANK

#: Deviations at which a measured spectrum counts as unexplained.
UNEXPLAINED = 8.0
#: The share of the signal's variance, left unpredicted, at which a scan is too sparse.
TOO_SPARSE = 0.7

_CAP = 100  # times its noise: the most that one component weighs in the capped share
_FAR_SPACINGS, _FAR_PIXELS = 2, 4.0  # a gap is far from the data beyond both of these
_FIT_RANGE = 12  # channels: the least to which a background is fitted
_SCATTER_OVER_NOISE = 10
_FAR_SHARE = 0.02  # of the map; random scans stay below it
_LONE_LEVERAGE = 0.8  # the share of a direction's variance that makes it one spectrum's own


def unpredicted(miss: Array, values: Array, noise: Array) -> float:
    """The squared miss over the squared spread of centred `values`, each less the noise's part.

    All are (pixels, components). One huge component, such as a flickering zero-loss peak, must not
    decide alone, so the components are also weighed with a cap, and the lesser share counts.
    """
    floor, total = noise.sum(axis=0), np.sum(values**2, axis=0)
    missed, signal = np.sum(miss**2, axis=0), np.maximum(total - floor, 0.01 * total)
    # Misses below the noise show that it was overestimated, and by how much. They do not show a perfect fit.
    left = np.maximum(np.minimum(np.abs(missed - floor), missed), missed * np.sqrt(2 / len(miss)) / 2)
    capped = np.clip(_CAP * floor / (signal + TINY), 1e-12, 1)
    return min(float(weight @ left / (weight @ signal + TINY)) for weight in (np.ones_like(capped), capped))


def held_out_error(model: Model) -> float | None:
    if model.solution.held_out is None:
        return None
    problem, (rows, predicted) = model.problem, model.solution.held_out
    values = problem.values[rows]
    return unpredicted(
        values - predicted, values - problem.values.mean(axis=0), np.outer(problem.level[rows], problem.noise)
    )


def guide_was_used(model: Model) -> bool:
    return bool(np.any(model.solution.weights.get("guide", 0)))


def warn_too_sparse(method: str, share: float) -> None:
    warn(
        f"The scan is too sparse for this sample: {method} hardly beats the mean spectrum, and leaves "
        f"{min(share, 1):.0%} of the variation between pixels unpredicted. Do not trust detail in the gaps. "
        "Measure more pixels, or give a guide image.",
        ReconstructionWarning,
    )


def warn_if_unreliable(model: Model, method: Method) -> None:
    problem, solution, residual = model.problem, model.solution, model.residual_map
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
    if len(hot := model.subspace.flickering):
        warn(
            f"Detector channel {', '.join(map(str, hot))} flickers by itself, at random over the map. That "
            "was taken as noise, so do not trust the result in that channel.",
            ReconstructionWarning,
            remedy="If it is a real line, pass `remove_spikes=False`.",
            option="remove_spikes",
        )
    if model.subspace.rank == MAX_RANK:
        warn(
            f"The spectra have {MAX_RANK} components or more, and the rest were left out. Energy drift is "
            "the usual cause.",
            ReconstructionWarning,
            remedy="Align the spectra, or set `n_components`.",
            option="n_components",
        )
    if model.subspace.rank == 0:
        if model.subspace.is_noisy:
            warn(
                "The measured spectra do not differ beyond their noise, so every pixel gets the mean "
                "spectrum.",
                ReconstructionWarning,
                remedy="Raise the dose, or set `n_components`.",
                option="n_components",
            )
    elif not problem.mask.all():
        share = _neighbour_error(problem) if method.is_local else held_out_error(model)
        if share is not None and share > TOO_SPARSE:
            warn_too_sparse(method.name, share)
    if (lone := _lone_spectrum(problem)) is not None:
        y, x = np.divmod(model.scan_path.pixels[np.argmax(model.row_of == lone)], problem.mask.shape[1])
        warn(
            f"The spectrum at x={x}, y={y} is unlike all others, and has a component to itself. It was "
            "kept, and spreads into the gaps about it. If it is a glitch and not a particle, take it out "
            "of the mask.",
            ReconstructionWarning,
        )
    if count := int(np.sum(residual > UNEXPLAINED)):
        y, x = np.unravel_index(np.nanargmax(residual), residual.shape)
        warn(
            f"The model does not explain {count} of the measured spectra, least of all that at x={x}, "
            f"y={y}. They may hold a trace element that the result lacks.",
            ReconstructionWarning,
            remedy="Look at them with `eels_inpaint.plotting.residuals(result, partial)`.",
            option="residuals",
        )


def warn_if_background_removed(model: Model, known: bool) -> None:
    """A background fitted to each noisy spectrum leaves an error of its own, which passes for signal."""
    subspace, problem = model.subspace, model.problem
    if not known:
        # Such spectra average to zero where the fit was made, and have a component that is all scatter.
        level = ndimage.uniform_filter1d(
            np.abs(subspace.mean) < 0.2 * subspace.noise_std, _FIT_RANGE, output=float
        )
        flat = int(np.argmax(level))
        if (
            level[flat] < 0.99
            or subspace.mean[flat:].max() < 3 * np.median(subspace.noise_std)
            or not subspace.rank
        ):
            return
        if subspace.noise_std[flat] < 0.5 * np.median(subspace.noise_std) or not problem.noise.all():
            return
        if (nugget(problem.mask, problem.values) < _SCATTER_OVER_NOISE * problem.noise).all():
            return
    warn(
        f"The background {'was' if known else 'seems to have been'} removed before the fit. The error of "
        "that subtraction passes for signal, so the result is noisier than it need be, and its error bars "
        "are too narrow.",
        ReconstructionWarning,
        remedy="Fit the raw spectra, and use `fit.map(window, background=...)`.",
        option="map",
    )


def warn_of_large_gaps(mask: Array) -> None:
    gaps = ndimage.distance_transform_edt(~mask)
    # Random gaps stay within a few times the spacing of the samples where there are some.
    samples = np.argwhere(mask)[:: max(1, int(mask.sum()) // 2000)]
    rank = min(8, int(mask.sum()) - 1)
    spacing = float(np.median(spatial.cKDTree(np.argwhere(mask)).query(samples, [rank + 1])[0]))
    if (far := float(np.mean(gaps > max(_FAR_SPACINGS * spacing, _FAR_PIXELS)))) > _FAR_SHARE:
        warn(
            f"{far:.0%} of the map lies far from any measured pixel, and is a guess there.",
            ReconstructionWarning,
            remedy="Crop it with `inav`.",
            option="inav",
        )


def _lone_spectrum(problem: Problem) -> int | None:
    """The row of a spectrum that alone carries nearly all the variance in some direction."""
    count, components = problem.values.shape
    if count < max(50, 8 * components):
        return None
    directions, spread, _ = np.linalg.svd(problem.values - problem.values.mean(axis=0), full_matrices=False)
    leverage = np.sum(directions[:, spread > 1e-9 * spread.max(initial=0)] ** 2, axis=1)
    return int(leverage.argmax()) if leverage.max() > _LONE_LEVERAGE else None


def _neighbour_error(problem: Problem) -> float:
    """What the best multiple of its neighbours' mean leaves unpredicted of a sample."""
    points = np.argwhere(problem.mask) * problem.spacing
    rows = np.arange(0, len(points), max(1, len(points) // 2000))
    values = problem.values - problem.values.mean(axis=0)
    guess = values[spatial.cKDTree(points).query(points[rows], [2, 3, 4])[1]].mean(axis=1)
    guess *= np.maximum(np.sum(guess * values[rows], axis=0), 0) / (np.sum(guess**2, axis=0) + TINY)
    return unpredicted(values[rows] - guess, values[rows], np.outer(problem.level[rows], problem.noise))
