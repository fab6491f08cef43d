"""How much the place of each visit had been exposed before it."""

import numpy as np
from scipy import ndimage

from .._support.types import Array
from .visits import Visits, nearest_pixels

_STRETCHES = 60  # of the scan, within which the order is not heeded


def doses(visits: Visits, positions: Array, spread: float) -> Array:
    """By the middle of each visit, in visits to a pixel. A visit exposes a Gaussian of `spread` pixels."""
    cells, size = nearest_pixels(positions, visits.shape), int(np.prod(visits.shape))
    widths = spread / np.array(visits.spacing) * (np.array(visits.shape) > 1)
    dose, received = np.zeros(len(visits)), np.zeros(size)
    for rows in _stretches(visits):
        counts = np.bincount(cells[rows], minlength=size).reshape(visits.shape)
        new = ndimage.gaussian_filter(counts.astype(float), widths, mode="constant").ravel()
        dose[rows] = (received + new / 2)[cells[rows]]
        received += new
    return dose


def _stretches(visits: Visits) -> list[Array]:
    """The rows of each. A full pass is one, since each place gets half of it before its visit."""
    passes = np.zeros(len(visits), int) if visits.passes is None else visits.passes
    rows = np.argsort(passes if visits.time is None else visits.time, kind="stable")
    whole = np.split(rows, np.flatnonzero(np.diff(passes[rows])) + 1)
    if visits.time is None or (len(whole) > 1 and len(whole[0]) >= np.prod(visits.shape)):
        return whole
    return [part for each in whole for part in np.array_split(each, -(-_STRETCHES // len(whole)))]
