"""Signals that were recorded together share the instrument, and a strong one sharpens a weak one.

**The instrument.** There is one probe and one beam, so drift, lag and current are found once, in the signal
that shows them best. The energy axis and the afterglow are each spectrometer's own.

**Sharpening** is regression kriging. With the strong signal's maps g(x), each map of the weak one is

    f(x) = mean + (g(x) − ḡ) · loadings + r(x),

where the loadings come from weighted least squares at the measured pixels, and the method's solver fits what
they leave, r. That remainder is often mere noise. So it is kept only as far as held-out pixels confirm it,
and wherever it stands above its own noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._utils.types import TINY, Array, Progress, no_progress
from .inputs import Measured
from .instrument.calibration import Calibration, calibrate, warn_of_scatter
from .instrument.corrections import Corrections
from .instrument.zero_loss import Peak, align_on_zero_loss, zero_loss_peak
from .solvers.base import Problem, Solution
from .solvers.errors import ErrorMaps, edge_directions
from .solvers.grid import sampling_matrix, slopes
from .subspace.rank import LEAST_SIGNAL
from .subspace.subspace import Subspace

_DETECTOR_ARTEFACTS = ("energy_shift", "afterglow")
# Each map of the strong signal is a regressor, whose loading brings the noise of one spectrum with it.
_MOST_REGRESSORS = 12
_SPECTRA_PER_REGRESSOR = 30
_SIGNIFICANT = 3.0  # σ, at which the remainder starts to be kept. Noise passes it three times in a thousand
_PIXELS_FOR_COVARIANCE = 2000  # over which the strong signal's error covariance is averaged


def leading_snr(subspace: Subspace) -> float:
    """The best component's variance over its noise's. An image's noise is not known, and gives 0."""
    if not subspace.rank or not subspace.noise.all():
        return 0.0
    return float(np.max(subspace.signal / subspace.noise))


# One instrument


def calibrate_together(
    signals: Sequence[Measured],
    raws: Sequence[Subspace],
    artefacts: tuple[str, ...],
    progress: Progress = no_progress,
) -> list[Calibration | None]:
    """Seek the named artefacts in signals whose subspaces are `raws`. Each gets None if none is named.

    The first signal with a zero-loss peak leads, or else the one with the highest SNR.
    """
    if not artefacts:
        return [None] * len(signals)
    has_peak = [_zero_loss(signal, raw) is not None for signal, raw in zip(signals, raws, strict=True)]
    leader = has_peak.index(True) if any(has_peak) else int(np.argmax([leading_snr(raw) for raw in raws]))
    leading = _calibrate_one(signals[leader], raws[leader], artefacts, progress)

    calibrations: list[Calibration | None] = []
    for index, (signal, raw) in enumerate(zip(signals, raws, strict=True)):
        if index == leader:
            calibrations.append(leading)
        elif signal.is_eels and signals[leader].is_eels:
            calibrations.append(_rescale_shifts(leading, _dispersion(signals[leader]) / _dispersion(signal)))
        else:
            calibrations.append(_calibrate_detector(signal, raw, leading, artefacts))
    return calibrations


def _calibrate_one(
    signal: Measured, raw: Subspace, artefacts: tuple[str, ...], progress: Progress
) -> Calibration:
    """Calibrate one signal by itself, with the energy shifts of its zero-loss peak if it has one."""
    scan_path = signal.scan_path
    peak = _zero_loss(signal, raw) if "energy_shift" in artefacts else None
    alignment = None
    if peak is not None and signal.losses is not None:
        alignment = align_on_zero_loss(signal.spectra, raw, signal.losses, peak, scan_path.sequence)
    shifts, variances = alignment or (None, None)
    if scan_path.sequence is None and not scan_path.is_full_scan and shifts is None:
        warn_of_scatter(raw, scan_path)
    calibration = calibrate(signal.spectra, raw, scan_path, artefacts, shifts, progress)
    return replace(calibration, alignment_variances=variances)


def _rescale_shifts(calibration: Calibration, factor: float) -> Calibration:
    """The calibration for another range of the same spectrometer, with `factor` times the channels per eV."""
    corrections = calibration.corrections
    variances = calibration.alignment_variances
    return replace(
        calibration,
        corrections=replace(corrections, energy_shift=corrections.energy_shift * factor),
        alignment_variances=None if variances is None else variances * factor**2,
    )


def _calibrate_detector(
    signal: Measured, raw: Subspace, leading: Calibration, artefacts: tuple[str, ...]
) -> Calibration:
    """The leading calibration, with the energy shift and the afterglow of this signal's own detector."""
    scan_path = signal.scan_path
    wanted = tuple(name for name in artefacts if name in _DETECTOR_ARTEFACTS)
    detector = Calibration(Corrections.none(len(scan_path)))
    if wanted and scan_path.sequence is not None:
        on_sample = replace(scan_path, positions=leading.corrections.positions(scan_path))
        # The current is sought again, so that it is not taken for a shift or an afterglow.
        detector = _calibrate_one(
            signal._replace(scan_path=on_sample), raw, (*wanted, "current"), no_progress
        )
    found = {name: getattr(detector.corrections, name) for name in _DETECTOR_ARTEFACTS}
    return replace(
        leading,
        corrections=replace(leading.corrections, **found),
        energy_checked=detector.energy_checked,
        alignment_variances=detector.alignment_variances,
    )


def _zero_loss(signal: Measured, raw: Subspace) -> Peak | None:
    return zero_loss_peak(raw.mean, signal.losses, signal.is_eels)


def _dispersion(signal: Measured) -> float:
    """The mean width of a channel, in eV."""
    assert signal.losses is not None
    return float(signal.losses[-1] - signal.losses[0]) / max(len(signal.losses) - 1, 1)


# Sharpening


class Companion(NamedTuple):
    """The strong signal's leading maps g, with their errors."""

    maps: Array  # (regressors, ny, nx)
    errors: ErrorMaps | None

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Companion":
        count = min(_MOST_REGRESSORS, len(problem.values) // _SPECTRA_PER_REGRESSOR)
        kept = np.argsort(-problem.signal)[:count]
        errors = solution.errors
        if errors is not None:
            errors = errors._replace(
                noise=errors.noise[:, kept],
                spatial=errors.spatial[:, kept],
                direction=errors.direction[..., kept],
                correlation=errors.correlation[np.ix_(kept, kept)],
            )
        return cls(solution.maps[kept], errors)

    @property
    def columns(self) -> Array:
        """The maps as (pixels, regressors)."""
        return self.maps.reshape(len(self.maps), -1).T

    def at(self, positions: Array) -> Array:
        """(positions, regressors) the maps' values at (y, x) positions."""
        return sampling_matrix(positions, self.maps.shape[1:]) @ self.columns


class _Regression(NamedTuple):
    """The weak signal's coefficients, regressed on the strong one's maps."""

    at_measured: Array  # (measured, regressors) g − ḡ
    at_pixels: Array  # (pixels, regressors) g − ḡ over the whole field
    mean: Array  # (components,)
    loadings: Array  # (regressors, components)
    leverage: Array  # (pixels, 1) the variance of the prediction, over that of one spectrum's noise

    @classmethod
    def of(cls, problem: Problem, companion: Companion) -> "_Regression":
        root_weight = 1 / np.sqrt(problem.level)[:, None]
        regressors = companion.at(problem.positions)
        centre = np.average(regressors, axis=0, weights=root_weight[:, 0] ** 2)
        mean = np.average(problem.values, axis=0, weights=root_weight[:, 0] ** 2)
        orthonormal, triangle = np.linalg.qr((regressors - centre) * root_weight)
        targets = (problem.values - mean) * root_weight
        effects = orthonormal.T @ targets
        # Each effect is shrunk by its own variance (the non-negative garrote). That variance is the sandwich
        # estimator's, which counts all that the regression leaves, and not only noise.
        variances = (orthonormal**2).T @ (targets - orthonormal @ effects) ** 2
        effects *= np.maximum(1 - variances / (effects**2 + TINY), 0)
        loadings = np.linalg.lstsq(triangle, effects, rcond=1e-9)[0]

        at_pixels = companion.columns - centre
        leverage = np.sum((at_pixels @ np.linalg.pinv(triangle)) ** 2, axis=1, keepdims=True)
        return cls(regressors - centre, at_pixels, mean, loadings, leverage + 1 / len(targets))


def solve_beside(problem: Problem, companion: Companion, solve: Callable[[Problem], Solution]) -> Solution:
    """Solve a weak signal's problem by regression kriging on its companion. `solve` fits the remainder."""
    regression = _Regression.of(problem, companion)
    remainder = problem.values - regression.mean - regression.at_measured @ regression.loadings
    variance = remainder.var(axis=0) - problem.noise * problem.level.mean()
    variance = np.maximum(variance, LEAST_SIGNAL * problem.noise) + 1e-12 * problem.signal
    solution = solve(replace(problem, values=remainder, signal=variance, want_errors=True))
    if solution.errors is None or solution.held_out is None:
        return solve(problem)  # the remainder cannot be judged

    rows, predicted = solution.held_out
    confirmed = _confirmed_fraction(predicted, remainder[rows], problem.level[rows])
    remainder_maps = solution.maps.reshape(len(variance), -1).T
    # A small feature is confirmed by no held-out pixel, but stands out. This is a soft threshold on it.
    local_noise = _local_noise_factors(problem, regression, rows, remainder[rows] - predicted)
    stands_out = 1 - (_SIGNIFICANT**2 * solution.errors.noise * local_noise / (remainder_maps**2 + TINY)) ** 2
    kept = np.maximum(confirmed, stands_out)
    maps = regression.mean + regression.at_pixels @ regression.loadings + kept * remainder_maps
    maps = maps.T.reshape(solution.maps.shape)

    errors = _add_companion_errors(solution.errors, companion, regression.loadings)
    errors = errors._replace(
        noise=(kept * solution.errors.noise + regression.leverage * problem.noise).astype(np.float32),
        direction=edge_directions(slopes(maps, problem.spacing)),
    )
    return replace(
        solution,
        maps=maps,
        errors=errors,
        held_out=(rows, problem.values[rows] - remainder[rows] + confirmed * predicted),
        weights=solution.weights | {"own_share": confirmed},
    )


def _local_noise_factors(problem: Problem, regression: "_Regression", rows: Array, residuals: Array) -> Array:
    """(pixels, components) how many times the usual variance each component's noise has at each pixel.

    The shot noise of an X-ray line gathers where that line's element is, and would pass for small features
    there. So the squared `residuals` of the held-out `rows` are regressed on the companion's maps.
    """
    over_usual = residuals**2 / (problem.level[rows, None] * problem.noise + TINY)
    design = np.column_stack([np.ones(len(rows)), regression.at_measured[rows]])
    coefficients = np.linalg.lstsq(design, over_usual, rcond=None)[0]
    return np.maximum(coefficients[0] + regression.at_pixels @ coefficients[1:], 1)


def _confirmed_fraction(predicted: Array, held_out: Array, level: Array) -> Array:
    """The slope of held-out values on their predictions, for each component, shrunk by its significance.

    `level` is each row's factor on the noise variance. The result lies between 0 and 1.
    """
    products = predicted * held_out / level[:, None]
    slope = products.sum(axis=0) / (np.sum(predicted**2 / level[:, None], axis=0) + TINY)
    z_squared = products.sum(axis=0) ** 2 / (len(products) * products.var(axis=0) + TINY)
    shrinkage = np.maximum(1 - _SIGNIFICANT**2 / (z_squared + TINY), 0)
    return np.clip(slope * shrinkage, 0, 1)


def _add_companion_errors(errors: ErrorMaps, companion: Companion, loadings: Array) -> ErrorMaps:
    """Add the companion's errors, through the loadings, to the remainder's errors of interpolation."""
    rms = np.sqrt(np.mean(errors.spatial**2, axis=0))
    covariance = errors.correlation * np.outer(rms, rms)
    variance = errors.spatial**2
    if companion.errors is not None:
        variance = variance + companion.errors.variance(loadings)
        some_pixels = slice(None, None, -(-len(variance) // _PIXELS_FOR_COVARIANCE))
        covariance = (
            covariance + loadings.T @ companion.errors.covariance(some_pixels).mean(axis=0) @ loadings
        )
    std = np.sqrt(np.diag(covariance)) + 1e-150
    return errors._replace(
        spatial=np.sqrt(variance).astype(np.float32), correlation=covariance / np.outer(std, std)
    )
