"""Register the frames of a series to a fraction of a pixel.

This uses far more of the spectra than the regression in `drift_and_gain.py` does. A frame that is displaced
by d shows the image I at

    y(x) = I(x + d) + noise ≈ I(x) + d · ∇I(x) + noise.

Each frame's d is found by Newton's method on the squared residuals (Lucas-Kanade). The even frames are held
against the mean image of the odd ones and the other way round, so that no frame is matched to its own noise.
The displacements are then smoothed in time by a Gaussian process.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._utils.types import Array
from .acceptance import gain_is_significant
from .local_mean import LocalMean
from .scan_path import ScanPath, nearest_pixels

_MOST_ROUNDS = 12
_SETTLED = 0.02  # pixels
_FINEST = 0.1  # pixels rms. Below that, a changing current may bias it more than it does `drift_and_gain.py`
_LEAST_BLUR = 0.7  # pixels, which a gradient needs
_LONGEST_STEP = 2  # pixels, beyond which a gradient says nothing
# Of a longer series, random lines are used. More would cost much memory, and gain little.
_ENOUGH_IN_A_FRAME = 16_384
_ENOUGH = 1_000_000
_FOLDS = 5
# Central differences of fourth order, which stay true on a lattice of a few pixels' period.
_FIRST_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12
_SECOND_DERIVATIVE = np.array([-1, 16, -30, 16, -1]) / 12
_VARIANCES = np.r_[0, np.geomspace(1e-3, 30, 10)]  # that each kind of motion may have, in pixels²
_FREE_MEAN = 100  # pixels²: the prior variance of the mean position, which nothing fixes


class _Derivatives(NamedTuple):
    """The derivatives of half of each measurement's squared residual, by its position in y and in x."""

    scores: Array  # (measurements, 2) minus the first
    curvatures: Array  # (measurements, 2) the second
    mixed: Array  # (measurements,) the second, by y and then by x


def register_frames(values: Array, scan_path: ScanPath, positions: Array) -> Array:
    """(measurements, 2) what to add to these positions. `values` has the leading whitened coefficients."""
    assert scan_path.passes is not None
    numbers, frame_of = np.unique(scan_path.passes, return_inverse=True)
    if len(numbers) < 2:
        return np.zeros(positions.shape)
    rows = scan_path.rows_of_some_lines(max(_ENOUGH, _ENOUGH_IN_A_FRAME * len(numbers)))
    values = values[rows]
    positions = positions[rows]
    frames = frame_of[rows]
    scan_path = replace(scan_path.select(rows), passes=frames)
    blur = max(LocalMean.best_for(scan_path, positions, values).width, _LEAST_BLUR)
    offsets = np.zeros((len(numbers), 2))
    for round_number in range(_MOST_ROUNDS):
        derivatives = _derivatives(values, scan_path, positions + offsets[frames], blur)
        if not round_number and not gain_is_significant(
            _held_out_gains(derivatives, frames, scan_path.pixels)
        ):
            break
        previous = offsets
        offsets = _next_offsets(previous, derivatives, frames)
        if np.abs(offsets - previous).max() < _SETTLED:
            break
    if offsets.std(axis=0).max() <= _FINEST:
        return np.zeros((len(frame_of), 2))
    return (offsets - np.average(offsets, axis=0, weights=np.bincount(frame_of)))[frame_of]


def _derivatives(values: Array, scan_path: ScanPath, positions: Array, blur: float) -> _Derivatives:
    assert scan_path.passes is not None
    pixels = nearest_pixels(positions, scan_path.shape)
    within_pixel = positions - np.transpose(np.divmod(pixels, scan_path.shape[1]))
    within_pixel = within_pixel.clip(-1, 1).astype(np.float32)
    scores, curvatures = np.zeros((2, len(values), 2), np.float32)
    mixed = np.zeros(len(values), np.float32)
    for parity in (0, 1):
        matched = scan_path.passes % 2 == parity
        reference = LocalMean(scan_path.select(~matched), positions[~matched], blur)
        at = pixels[matched]
        # A pixel of the image stands at the mean position of its measurements.
        apart = (within_pixel[matched] - reference.image(within_pixel[~matched]).reshape(-1, 2)[at]).T
        for column in values.T:
            image = reference.image(column[~matched, None])[..., 0]
            first = _filtered_along_each_axis(image, _FIRST_DERIVATIVE)[:, at]
            second = _filtered_along_each_axis(image, _SECOND_DERIVATIVE)[:, at]
            predicted = image.ravel()[at] + np.sum(apart * (first + apart * second / 2), axis=0)
            residuals = column[matched] - predicted
            gradient = first + apart * second
            scores[matched] += (residuals * gradient).T
            # The image's own noise cancels between these two terms.
            curvatures[matched] += (gradient**2 - residuals * second).T
            mixed[matched] += gradient[0] * gradient[1]
    return _Derivatives(scores, curvatures, mixed)


def _filtered_along_each_axis(image: Array, taps: Array) -> Array:
    return np.array([ndimage.correlate1d(image, taps, axis, mode="nearest").ravel() for axis in (0, 1)])


def _next_offsets(offsets: Array, derivatives: _Derivatives, frames: Array) -> Array:
    """(frames, 2) after one Newton step, smoothed in time."""

    def summed(columns: Array) -> Array:
        return np.column_stack([np.bincount(frames, column, len(offsets)) for column in columns.T])

    mean_curvature = np.maximum(derivatives.curvatures.mean(axis=0, dtype=float), 1e-9)
    curvature = np.maximum(np.bincount(frames, minlength=len(offsets)), 1)[:, None] * mean_curvature
    # At an oblique interface, a step along either axis alone would close the gap. So the two share it.
    coupling = min(abs(derivatives.mixed.mean(dtype=float)) / np.sqrt(mean_curvature.prod()), 1)
    steps = (summed(derivatives.scores) / curvature / (1 + coupling)).clip(-_LONGEST_STEP, _LONGEST_STEP)
    variances = np.clip(summed(derivatives.scores**2) / curvature**2, 1e-4, 1e6)  # the sandwich estimator
    # Even and odd frames both move, so each needs to close only half of the gap between them.
    is_even = np.arange(len(steps)) % 2 == 0
    excess = (steps[is_even].mean(axis=0) - steps[~is_even].mean(axis=0)) / 4
    steps -= np.where(is_even, 1, -1)[:, None] * excess
    return np.column_stack([_smoothed(*axis) for axis in zip((offsets + steps).T, variances.T, strict=True)])


def _held_out_gains(derivatives: _Derivatives, frames: Array, pixels: Array) -> Array:
    """By how much a step from the other pixels lowers the squared residuals at each pixel."""
    fold_of = np.random.default_rng(0).integers(_FOLDS, size=pixels.max() + 1)[pixels]
    gains = np.zeros(len(frames))
    for fold in range(_FOLDS):
        held_out = fold_of == fold
        training = _Derivatives(*(part[~held_out] for part in derivatives))
        steps = _next_offsets(np.zeros((frames.max() + 1, 2)), training, frames[~held_out])[frames[held_out]]
        scores, curvatures, mixed = (part[held_out] for part in derivatives)
        gains[held_out] = np.sum(2 * scores * steps - curvatures * steps**2, axis=1)
        gains[held_out] -= 2 * mixed * steps.prod(axis=1)
    return np.bincount(pixels, gains)[np.bincount(pixels) > 0]


def _smoothed(offsets: Array, variances: Array) -> Array:
    """The posterior mean of offsets with these variances, about its own mean.

    The prior is a sum of a steady drift, a random walk and independent jumps. Their variances maximise the
    marginal likelihood, and are sought one at a time.
    """
    time = np.linspace(0, 1, len(offsets))
    kernels = np.array([np.outer(time, time), np.minimum.outer(time, time), np.eye(len(time))])
    noise = np.diag(variances) + _FREE_MEAN

    def log_likelihood(amplitudes: Array) -> float:
        covariance = np.tensordot(amplitudes, kernels, 1) + noise
        return -float(offsets @ np.linalg.solve(covariance, offsets) + np.linalg.slogdet(covariance)[1]) / 2

    amplitudes = np.zeros(len(kernels))
    for kernel in (0, 1, 2, 0, 1):
        tried = (np.where(np.arange(len(kernels)) == kernel, size, amplitudes) for size in _VARIANCES)
        amplitudes = max(tried, key=log_likelihood)
    prior = np.tensordot(amplitudes, kernels, 1)
    smooth = prior @ np.linalg.solve(prior + noise, offsets)
    return smooth - smooth.mean()
