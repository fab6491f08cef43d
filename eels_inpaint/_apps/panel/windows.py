"""Where the panel puts the energy window and its background, given the edges that the package has found.

These are rules of thumb, as a microscopist would follow by eye. They only place windows that are then on the
screen, where the user can move them. Each length is a fraction of the onset, so it holds in any unit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage, signal

from ..._io.signal_calibration import SignalCalibration, needs_log_axis
from ..._utils.types import Array
from ..._utils.warnings import collecting
from ...results._edges import Edge
from ...results._fit import Fit

Span = tuple[float, float]

#: A background ends this far before an onset (5 eV at nitrogen), since an edge rises before its onset.
_CLEARANCE = 0.012
#: The width of a window (40 eV at nitrogen). A wider one has more counts, but a less certain background.
_WIDTH = 0.1
#: For this far after an onset (20 eV at nitrogen), the fine structure is too strong for any background.
_FINE_STRUCTURE = 0.05
#: An EDS detector's noise peak lies within this fraction of the range from zero, and is no X-ray line.
_NOISE_PEAK = 0.005
#: Half the window of an X-ray line, in units of its FWHM. That holds 94 % of a Gaussian.
_HALF_LINE = 0.8
#: The zero-loss peak has died away at this energy, in eV.
_END_OF_ZERO_LOSS = 5.0


def find_edges(fit: Fit | None, calibration: SignalCalibration) -> tuple[list[Edge], tuple[str, ...]]:
    """Return a fit's edges, with onsets in the unit of the energy axis, and the notes on them."""
    if fit is None or calibration.energy_losses is None:
        return [], ()
    try:
        with collecting():  # its doubts come again with the elements
            found = fit.edges()
    except ValueError:  # these are no calibrated energy losses
        return [], ()
    return [edge._replace(onset=edge.onset / calibration.electronvolts) for edge in found], found.notes


def first_windows(calibration: SignalCalibration, mean: Array, edges: Sequence[Edge]) -> dict[str, Any]:
    """Choose what to map before the user has, and return the panel's fields for that.

    It is the clearest edge that has a power law before it. In EDS spectra it is the clearest line.
    """
    energies = calibration.energies
    limits = (float(energies.min()), float(energies.max()))
    onsets = [edge.onset for edge in edges]

    def fields_for(window: Span) -> dict[str, Any]:
        half_width = (window[1] - window[0]) / 2
        background = (max(window[0] - half_width, limits[0]), window[0])
        background = background_before(window, background, onsets, limits)
        after = (window[1], min(window[1] + half_width, limits[1]))
        # Where the spectra do not fall, an earlier edge is still rising, or the background was removed.
        is_power_law = bool(edges) and _falls(energies, mean, background)
        return {
            "window": window,
            "background_model": "power law" if is_power_law else "none",
            "background": background,
            "background_after": after,
            "denominator": after,
        }

    if edges:
        by_significance = sorted(edges, key=lambda edge: -edge.significance)
        candidates = [fields_for(window_at(edge.onset, onsets, limits)) for edge in by_significance]
        return next((each for each in candidates if each["background_model"] == "power law"), candidates[0])
    channels = _clearest_line(energies, mean) if calibration.energy_losses is None else None
    second_quarter = (len(mean) // 4, max(len(mean) // 2, len(mean) // 4 + 1))
    ends = energies[np.clip(channels or second_quarter, 0, len(mean) - 1)]
    return fields_for((float(ends.min()), float(ends.max())))


def _falls(energies: Array, spectrum: Array, span: Span) -> bool:
    """Whether a spectrum is positive in a span, and higher in its first half than in its second."""
    inside = (energies >= span[0]) & (energies < span[1])
    if inside.sum() < 4:
        return False
    first, second = np.array_split(spectrum[inside][np.argsort(energies[inside])], 2)
    return bool(first.mean() > second.mean() > 0)


def _clearest_line(energies: Array, mean: Array) -> tuple[int, int] | None:
    """Return the channels that bound the most prominent peak of a spectrum that is not EELS."""
    peaks, properties = signal.find_peaks(ndimage.gaussian_filter1d(mean, 1), prominence=0, width=1)
    is_line = np.abs(energies[peaks]) > _NOISE_PEAK * np.abs(energies).max()
    if not is_line.any():
        return None
    best = np.where(is_line, properties["prominences"], -1).argmax()
    half_width = max(round(_HALF_LINE * properties["widths"][best]), 1)
    return peaks[best] - half_width, peaks[best] + half_width + 1


def window_at(onset: float, onsets: Sequence[float], limits: Span) -> Span:
    """Return the window of an edge, which stops before the next edge unless that is very close."""
    next_edges = [other * (1 - _CLEARANCE) for other in onsets if other > onset * (1 + _FINE_STRUCTURE / 2)]
    return max(onset, limits[0]), min(onset * (1 + _WIDTH), limits[1], *next_edges)


def _end_of_background(window: Span, onsets: Sequence[float]) -> float:
    """Return the energy by which a background must end: before the window, and before the window's edge."""
    nearby = [onset for onset in onsets if window[0] * (1 - _WIDTH) <= onset <= sum(window) / 2]
    return min(window[0], max(nearby) * (1 - _CLEARANCE)) if nearby else window[0]


def background_before(window: Span, background: Span, onsets: Sequence[float], limits: Span) -> Span:
    """Keep a background that still lies just before the window, and move any other one there."""
    end = _end_of_background(window, onsets)
    width = background[1] - background[0]
    if 0 <= end - background[1] <= width / 2 and edge_between(window, background, onsets) is None:
        return background
    if onsets:
        width = max(width, _WIDTH * end)
    # It starts after the fine structure of any earlier edge, but keeps a least width.
    latest_start = end * (1 - 2 * _CLEARANCE)
    after_edges = [min(onset * (1 + _FINE_STRUCTURE), latest_start) for onset in onsets if onset < end]
    start = max(end - width, limits[0], *after_edges)
    return (start, end) if start < end else background


def background_after(window: Span, background: Span, limits: Span) -> Span:
    """Keep a line's second background if it still lies just after the window, or else move it there."""
    width = background[1] - background[0]
    if 0 <= background[0] - window[1] <= width / 2 or window[1] >= limits[1]:
        return background
    return window[1], min(window[1] + width, limits[1])


def edge_between(window: Span, background: Span, onsets: Sequence[float]) -> float | None:
    """Return the onset of an edge that lies in the background, or between that and the window's edge."""
    end = max(_end_of_background(window, onsets), background[1])
    return next((onset for onset in onsets if background[0] < onset < end), None)


def past_zero_loss(calibration: SignalCalibration, mean: Array, edges: Sequence[Edge]) -> Span | None:
    """Return the energies to unmix, if a zero-loss peak would otherwise decide everything."""
    losses = calibration.energy_losses
    if losses is None or losses.min() >= 0 or not needs_log_axis(calibration, mean):
        return None
    onsets = [edge.onset for edge in edges if edge.certain]
    start = onsets[0] * (1 - _WIDTH) if onsets else _END_OF_ZERO_LOSS / calibration.electronvolts
    remaining = np.sort(calibration.energies[calibration.energies >= start])
    return (float(remaining[0]), float(remaining[-1])) if len(remaining) >= 3 else None


def round_off(numbers: Any) -> Any:
    """Drop the last digits of some numbers, which would only clutter the Python that is shown."""
    return tuple(float(f"{number:.10g}") for number in numbers)
