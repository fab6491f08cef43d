"""Measures of error against a known truth. Each function takes signals or arrays, with the truth first."""

from typing import Any

import numpy as np
from scipy import optimize

from ._utils.types import Array

__all__ = ["asad", "match_endmembers", "nmse", "snr"]


def nmse(truth: Any, estimate: Any) -> float:
    """Return the normalised mean squared error (NMSE), ``sum((estimate - truth)**2) / sum(truth**2)``.

    Lazy signals are read in blocks. Data that hold NaN, as a sparse scan does, are an error.

    Parameters
    ----------
    truth : signal or array
        The true values.
    estimate : signal or array
        The estimated values, of the same shape.

    Returns
    -------
    float
        It is 0 for a perfect estimate, and 1 for an estimate that is all zero.
    """
    truth, estimate = (np.atleast_2d(data) if np.ndim(data) < 2 else data for data in _pair(truth, estimate))
    # In blocks of four million values, so that a lazy cube is never whole in memory.
    step = max(1, len(truth) * 4_000_000 // max(truth.size, 1))
    error = energy = 0.0
    for start in range(0, len(truth), step):
        block = np.asarray(truth[start : start + step], np.float64)
        error += float(np.sum((np.asarray(estimate[start : start + step]) - block) ** 2))
        energy += float(np.sum(block**2))
    if not np.isfinite(error):
        raise ValueError(
            "The data hold NaN or infinite values. Reconstruct a partial signal before scoring it."
        )
    if energy == 0:
        raise ValueError("The truth is all zero, so the error cannot be normalised.")
    return error / energy


def snr(truth: Any, estimate: Any) -> float:
    """Return the signal-to-noise ratio of an estimate, ``-10 * log10(nmse(truth, estimate))``.

    Parameters
    ----------
    truth : signal or array
        The true values.
    estimate : signal or array
        The estimated values, of the same shape.

    Returns
    -------
    float
        The ratio in dB. It is infinite for a perfect estimate.
    """
    error = nmse(truth, estimate)
    return float(-10 * np.log10(error)) if error else float("inf")


def match_endmembers(truth: Any, estimate: Any) -> Array:
    """Return the order that pairs estimated endmembers with the true ones.

    The pairs are those with the least sum of spectral angles, by the Hungarian algorithm.

    Parameters
    ----------
    truth : signal or array
        The true endmembers, of shape (endmembers, channels).
    estimate : signal or array
        The estimated endmembers, of the same shape, in any order and of any scale.

    Returns
    -------
    array of int
        For each true endmember, the row of its estimate. So ``estimate[order]`` sorts an array of estimates.
    """
    return optimize.linear_sum_assignment(_angles(truth, estimate))[1]


def asad(truth: Any, estimate: Any) -> float:
    """Return the average spectral angle distance (aSAD) between true and estimated endmembers.

    The angle is that between two spectra as vectors. They are first paired as by `match_endmembers`.

    Parameters
    ----------
    truth : signal or array
        The true endmembers, of shape (endmembers, channels).
    estimate : signal or array
        The estimated endmembers, of the same shape, in any order and of any scale.

    Returns
    -------
    float
        The mean angle in radians. It is 0 if the spectra differ only in their scale.
    """
    angles = _angles(truth, estimate)
    return float(angles[optimize.linear_sum_assignment(angles)].mean())


def _pair(truth: Any, estimate: Any) -> list[Any]:
    arrays = [
        given.data if hasattr(given, "axes_manager") else np.asarray(given) for given in (truth, estimate)
    ]
    if arrays[0].shape != arrays[1].shape:
        raise ValueError(f"The truth has shape {arrays[0].shape}, but the estimate {arrays[1].shape}.")
    return arrays


def _angles(truth: Any, estimate: Any) -> Array:
    spectra = [np.atleast_2d(np.asarray(data, np.float64)) for data in _pair(truth, estimate)]
    norms = [np.linalg.norm(rows, axis=1, keepdims=True) for rows in spectra]
    if spectra[0].ndim != 2 or not all((np.isfinite(norm) & (norm > 0)).all() for norm in norms):
        raise ValueError("Endmembers must be finite, non-zero spectra, of shape (k, channels).")
    return np.arccos(np.clip((spectra[0] / norms[0]) @ (spectra[1] / norms[1]).T, -1, 1))
