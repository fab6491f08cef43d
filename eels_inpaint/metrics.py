"""Errors against a known truth. Each function takes signals or arrays, the truth first."""

from typing import Any

import numpy as np
from scipy import optimize

from ._utils.types import Array

__all__ = ["asad", "match_endmembers", "nmse", "snr"]


def nmse(truth: Any, estimate: Any) -> float:
    """The normalised mean square error, ‖estimate − truth‖² / ‖truth‖².

    Parameters
    ----------
    truth : signal or array
        What is right.
    estimate : signal or array
        What is judged, of the same shape.

    Returns
    -------
    float
        0 for a perfect estimate.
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
    """The signal-to-noise ratio in dB, −10 log10(NMSE).

    Parameters
    ----------
    truth : signal or array
        What is right.
    estimate : signal or array
        What is judged, of the same shape.

    Returns
    -------
    float
        In dB.
    """
    error = nmse(truth, estimate)
    return float(-10 * np.log10(error)) if error else float("inf")


def match_endmembers(truth: Any, estimate: Any) -> Array:
    """The order of the estimated spectra (k, channels) that puts each nearest in angle to its true one.

    Parameters
    ----------
    truth : signal or array
        What is right.
    estimate : signal or array
        What is judged, of the same shape.

    Returns
    -------
    array of int
        For each true spectrum, the row of its estimate.
    """
    return optimize.linear_sum_assignment(_angles(truth, estimate))[1]


def asad(truth: Any, estimate: Any) -> float:
    """The average spectral angle, in radians, between true and estimated endmembers once matched.

    Parameters
    ----------
    truth : signal or array
        What is right.
    estimate : signal or array
        What is judged, of the same shape.

    Returns
    -------
    float
        In radians.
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
