"""How much dose the place of each measurement had received, and how a change may follow that dose.

Doses are in visits to a pixel. A visit exposes a Gaussian G about the probe, so measurement i has the dose

    Dᵢ = Σⱼ G(xᵢ − xⱼ),  over the visits j before it, and half of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._utils.types import Array
from .scan_path import ScanPath, nearest_pixels

#: The shapes of the response that are tried: a plain exponential, and two that set in late.
POWERS = (1.0, 1.7, 3.0)

_STRETCHES = 60  # of the scan. The dose is summed a stretch at a time, which is exact to 1/120 of the total
# The critical doses that are tried. Of a faster change only the end is seen, and of a slower one only a
# straight line, so that the data could not tell its size.
_LEAST_OF_TOTAL_DOSE = 0.03
_MOST_U_AT_FIRST = 1.5
_LEAST_U_AT_LAST = 0.1


class DoseResponse(NamedTuple):
    """A Weibull law: the fraction 1 − exp(−u) has changed, with u = (dose / scale) ** power."""

    scale: float
    power: float = 1.0

    def terms(self, dose: Array, count: int = 1) -> Array:
        """(doses, count) 1 − exp(−u), u exp(−u), u² exp(−u) and so on. All are 0 at no dose.

        The later terms span the derivatives of the first by its scale. So a sum of them describes materials
        that decay at somewhat different rates.
        """
        u = (np.asarray(dose, float)[:, None] / self.scale) ** self.power
        powers_of_u = np.cumprod(np.repeat(u, count - 1, axis=1), axis=1)
        return np.hstack([-np.expm1(-u), powers_of_u * np.exp(-u)])


def dose_responses(dose: Array, step: float = 1.8, powers: tuple[float, ...] = POWERS) -> list[DoseResponse]:
    """A grid of the responses that these doses can show. `step` is the ratio of neighbouring scales."""
    responses = []
    for power in powers:
        least, most = np.log(scale_range(dose, power))
        scales = np.exp(np.arange(most, least, -np.log(step)))
        responses += [DoseResponse(float(scale), power) for scale in scales]
    return responses


def scale_range(dose: Array, power: float) -> tuple[float, float]:
    """The least and the greatest critical dose that these doses can show."""
    first_dose = float(np.quantile(dose, 0.02))  # but for a few at the corners of the field
    least = max(_LEAST_OF_TOTAL_DOSE * dose.max(), first_dose / _MOST_U_AT_FIRST ** (1 / power))
    return least, dose.max() / _LEAST_U_AT_LAST ** (1 / power)


def doses(scan_path: ScanPath, positions: Array, spread: float) -> Array:
    """Each measurement's dose, if a visit exposes a Gaussian whose σ is `spread` pixels.

    What was left out of a series is counted as exposed, since a detector that fails does not stop the beam.
    """
    pixels = nearest_pixels(positions, scan_path.shape)
    size = int(np.prod(scan_path.shape))
    widths = np.where(np.array(scan_path.shape) > 1, spread / np.array(scan_path.spacing), 0)

    def deposit(rows: Array) -> Array:
        counts = np.bincount(pixels[rows], minlength=size).reshape(scan_path.shape)
        return ndimage.gaussian_filter(counts.astype(float), widths, mode="constant").ravel()

    passes = scan_path.rows_by_pass()
    numbers = np.array([0 if scan_path.passes is None else scan_path.passes[rows[0]] for rows in passes])
    full = np.flatnonzero([len(rows) >= size for rows in passes]) if len(passes) > 1 else np.empty(0, int)
    dose = np.zeros(len(scan_path))
    received = np.zeros(size)
    for index, (rows, skipped) in enumerate(zip(passes, np.diff(numbers, prepend=-1) - 1, strict=True)):
        if 2 * len(full) > len(passes):
            # In a full frame each place gets half of that frame's dose before its visit, in any order.
            nearest_full = passes[full[np.abs(full - index).argmin()]]
            stretches = [(rows, nearest_full)]
        else:
            count = 1 if scan_path.time is None else min(-(-_STRETCHES // len(passes)), len(rows))
            stretches = [(stretch, stretch) for stretch in np.array_split(rows, count)]
        if skipped:
            received += skipped * sum(deposit(exposed) for _, exposed in stretches)
        for measured, exposed in stretches:
            new = deposit(exposed)
            dose[measured] = (received + new / 2)[pixels[measured]]
            received += new
    return dose
