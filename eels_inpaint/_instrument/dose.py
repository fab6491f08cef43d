"""How much the place of each visit had been exposed before it, and how a change may follow that dose."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._support.types import Array
from .visits import Visits, nearest_pixels

_STRETCHES = 60  # of the scan, within which the order is not heeded
POWERS = (1.0, 1.7, 3.0)
_FASTEST = 0.03  # the least scale, over the greatest dose
# u at the first visits, and at the last. Of a faster or a slower change too little is seen to tell its size.
_MOST_UNSEEN, _LEAST_SEEN = 1.5, 0.1


class Course(NamedTuple):
    """A change goes with u = (dose / scale) ** power. A power above 1 lets it set in late."""

    scale: float
    power: float = 1.0

    def laws(self, dose: Array, count: int = 1) -> Array:
        """(doses, count) 1 − exp(−u), and then uⁿ exp(−u). All are 0 at no dose."""
        u = (np.asarray(dose, float)[:, None] / self.scale) ** self.power
        return np.hstack([-np.expm1(-u), np.cumprod(np.repeat(u, count - 1, axis=1), axis=1) * np.exp(-u)])


def courses(dose: Array, step: float = 1.8) -> list[Course]:
    """A grid of those that these doses can show. `step` is the ratio of neighbouring scales."""
    ranges = {power: np.log(scale_range(dose, power)) for power in POWERS}
    return [
        Course(float(np.exp(log)), power)
        for power, (least, most) in ranges.items()
        for log in np.arange(most, least, -np.log(step))
    ]


def scale_range(dose: Array, power: float) -> tuple[float, float]:
    least = max(_FASTEST * dose.max(), first_dose(dose) / _MOST_UNSEEN ** (1 / power))
    return least, dose.max() / _LEAST_SEEN ** (1 / power)


def first_dose(dose: Array) -> float:
    """That of the first visits, but for a few."""
    return float(np.quantile(dose, 0.02))


def doses(visits: Visits, positions: Array, spread: float) -> Array:
    """By the middle of each visit, in visits to a pixel. A visit exposes a Gaussian of `spread` pixels."""
    cells, size = nearest_pixels(positions, visits.shape), int(np.prod(visits.shape))
    widths = spread / np.array(visits.spacing) * (np.array(visits.shape) > 1)
    dose, received = np.zeros(len(visits)), np.zeros(size)
    for rows in stretches(visits):
        counts = np.bincount(cells[rows], minlength=size).reshape(visits.shape)
        new = ndimage.gaussian_filter(counts.astype(float), widths, mode="constant").ravel()
        dose[rows] = (received + new / 2)[cells[rows]]
        received += new
    return dose


def stretches(visits: Visits) -> list[Array]:
    """The rows of each. A full pass is one, since each place gets half of it before its visit."""
    passes = np.zeros(len(visits), int) if visits.passes is None else visits.passes
    rows = np.argsort(passes if visits.time is None else visits.time, kind="stable")
    whole = np.split(rows, np.flatnonzero(np.diff(passes[rows])) + 1)
    if visits.time is None or (len(whole) > 1 and len(whole[0]) >= np.prod(visits.shape)):
        return whole
    parts = (part for each in whole for part in np.array_split(each, -(-_STRETCHES // len(whole))))
    return [part for part in parts if len(part)]
