"""What the panel shows before the user has chosen: the clearest edge or line, and the main materials."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..._io.signal_calibration import SignalCalibration, needs_log_axis
from ..._utils.types import TINY, Array
from ...results._fit import Fit

_LEAST_EDGE = 70.0  # eV; below it lie plasmons
_PEAK_ENDS = 5.0  # eV
_RISE_WITHIN = 10.0  # eV
_LEAST_RISE = 0.02  # in the log of the counts
_WINDOW_SHARE, _LEAST_WINDOW = 0.08, 30.0  # of the onset, and in eV
_MAIN_SHARE, _MOST_MATERIALS = 0.003, 6  # of the variance between pixels, that a material must account for

Span = tuple[float, float]


class Windows(NamedTuple):
    background_model: str
    window: Span
    background: Span
    background_after: Span


def first_windows(template: SignalCalibration, mean: Array) -> Windows:
    energies, losses, last = template.energies, template.energy_losses, len(mean) - 1
    model, (start, stop) = "none", (last // 4, max(last // 2, last // 4 + 1))
    before = start - (stop - start) // 2, start - 1
    if losses is not None and losses[-1] > losses[0] and (edge := _clearest_edge(losses, mean)):
        start, stop, before = edge[0], edge[1], edge[2:]
        falls = np.diff([half.mean() for half in np.array_split(mean[slice(*before)], 2)]) < 0
        model = "power law" if falls else "none"  # the background may have been removed
    elif losses is None and (line := _clearest_line(energies, mean)):
        start, stop = line
        before = start - (stop - start) // 2 - 1, start - 1
    after = stop + 1, stop + 1 + max(before[1] - before[0], 1)
    spans = np.sort(energies[np.clip([(start, stop), before, after], 0, last)]).tolist()
    return Windows(model, *(tuple(span) for span in spans))


def _clearest_edge(losses: Array, mean: Array) -> tuple[int, int, int, int] | None:
    """The channels that bound a window from its onset, and a background before it."""
    step = abs(losses[-1] - losses[0]) / max(len(losses) - 1, 1)
    reach = max(round(_RISE_WITHIN / step), 2)
    if len(mean) < 8 * reach or (losses == np.arange(len(losses))).all():
        return None
    smooth = ndimage.uniform_filter1d(mean, reach, mode="nearest")
    logs = np.log(np.maximum(smooth, TINY))
    rise = np.roll(logs, -reach) - logs
    rise -= np.minimum(ndimage.median_filter(rise, 20 * reach), 0)  # the background's own fall
    usable = (losses > _LEAST_EDGE) & (ndimage.minimum_filter1d(smooth, 6 * reach) > 0)
    usable[: 3 * reach] = usable[-2 * reach :] = False
    # In counts, since the noise of a faint tail rises by large factors.
    if not (gain := np.where(usable & (rise > _LEAST_RISE), rise * np.sqrt(smooth.clip(0)), 0)).any():
        return None
    steepest = int(gain.argmax())
    onset = steepest - reach + int(smooth[steepest - reach : steepest + 1].argmin()) + reach // 2
    width = round(max(_WINDOW_SHARE * losses[onset], _LEAST_WINDOW) / step)
    end = onset - max(reach // 2, 1)
    return onset, onset + max(width, 2 * reach), max(end - max(width, 4), 1), end


def _clearest_line(energies: Array, mean: Array) -> tuple[int, int] | None:
    peaks, found = signal.find_peaks(ndimage.gaussian_filter1d(mean, 1), prominence=0, width=1)
    # An EDS detector's own peak lies at zero.
    heights = found["prominences"] * (np.abs(energies[peaks]) > 0.005 * np.abs(energies).max())
    if not heights.any():
        return None
    best = heights.argmax()
    half = max(round(0.8 * found["widths"][best]), 1)
    return peaks[best] - half, peaks[best] + half + 1


def past_zero_loss(template: SignalCalibration, mean: Array) -> Span | None:
    """The energies to unmix, if a zero-loss peak would otherwise decide everything."""
    losses = template.energy_losses
    if losses is None or losses.min() >= 0 or not needs_log_axis(template, mean):
        return None
    edge = _clearest_edge(losses, mean)
    start = edge[2] if edge else int(np.abs(losses - _PEAK_ENDS).argmin())
    return None if start > len(mean) - 3 else (float(template.energies[start]), float(template.energies[-1]))


def main_materials(fit: Fit, span: Span | None) -> int | None:
    """Real cubes have many slight components, from thickness and energy drift, that are no materials."""
    cube, energies = fit._factors, fit._template.energies
    if cube is None or len(cube.spectra) < 2:
        return None
    maps, spectra = cube.coefficients[:, 1:], cube.spectra[1:, energies >= (span[0] if span else -np.inf)]
    variances = np.linalg.svd(np.linalg.qr(maps - maps.mean(axis=0), "r") @ spectra, compute_uv=False) ** 2
    return int(np.clip(1 + np.sum(variances > _MAIN_SHARE * variances.sum()), 2, _MOST_MATERIALS))
