"""A first guess at large drift: stretches of the scan are registered one after the other."""

import numpy as np
from scipy import fft, ndimage

from .._support.types import Array
from .visits import Visits

_STRETCHES = 10
_LEAST_IN_STRETCH = 60
_MOST_STRETCHES = 40  # with more passes, neighbouring ones go together
# As shares of the field: how far one stretch, or one pass, may lie from the one before.
_STRETCH_REACH, _PASS_REACH = 0.035, 0.2
_PAIRS_IN_PEAK = 200  # the correlation is blurred until it averages this many pairs of measurements
_NEAR_TIE = 0.2  # of the correlation, lost at the end of the reach: on a lattice, the nearest peak wins


def coarse_offsets(values: Array, visits: Visits) -> Array | None:
    """(n, 2) to add to the positions, from `values` of the leading components; None for too few of them."""
    sequence = visits.time if visits.passes is None else visits.passes
    assert sequence is not None
    if visits.passes is None:
        count = min(_STRETCHES, len(visits) // _LEAST_IN_STRETCH)
    else:
        count = min(int(sequence.max()) + 1, _MOST_STRETCHES)
    if count < 2:
        return None
    stretch = ((sequence - sequence.min()) * count // (np.ptp(sequence) + 1)).astype(int)
    shape = np.array(visits.shape)
    reach = np.maximum(np.ceil(shape * (_STRETCH_REACH if visits.passes is None else _PASS_REACH)), 2) * (
        shape > 1
    )
    padded = tuple(
        fft.next_fast_len(int(1.25 * size + far), real=True) if size > 1 else 1
        for size, far in zip(shape, reach, strict=True)
    )
    steps = np.stack(
        np.meshgrid(*(np.arange(-far, far + 1) for far in reach.astype(int)), indexing="ij"), axis=-1
    )
    values = values - values.mean(axis=0)
    layers = np.column_stack([np.ones(len(values)), np.sum(values**2, axis=1), values])
    pixels = np.round(visits.positions).astype(int)

    def transformed(rows: Array, offset: Array) -> Array:
        cells = np.ravel_multi_index(tuple((pixels[rows] + offset).T), padded, mode="wrap")
        images = [np.bincount(cells, layer, int(np.prod(padded))) for layer in layers[rows].T]
        return fft.rfft2(np.reshape(images, (-1, *padded)).astype(np.float32))

    offsets = np.zeros((count, 2), int)
    known = transformed(stretch == 0, offsets[0])
    for number in range(1, count):
        offsets[number] = offsets[number - 1]
        if not (rows := stretch == number).any():
            continue
        new = transformed(rows, offsets[number]).conj()
        products = [np.sum(known[2:] * new[2:], axis=0), known[0] * new[1] + known[1] * new[0]]
        width = np.sqrt(
            _PAIRS_IN_PEAK * shape.prod() / (rows.sum() * max(np.sum(stretch < number), 1)) / (4 * np.pi)
        )
        blurred = ndimage.gaussian_filter(
            fft.irfft2(np.array(products), padded), (0, *(max(width, 0.7) * (shape > 1))), mode="wrap"
        )
        cross, power = blurred[:, steps[..., 0], steps[..., 1]]
        likeness = 2 * cross / np.maximum(power, 0.1 * power.max() + 1e-30)
        likeness -= _NEAR_TIE * np.ptp(likeness) * np.sum((steps / np.maximum(reach, 1)) ** 2, axis=-1)
        offsets[number] += steps.reshape(-1, 2)[likeness.argmax()]
        known += transformed(rows, offsets[number])
    if visits.passes is None:
        middles = sequence.min() + (np.arange(count) + 0.5) * (np.ptp(sequence) + 1) / count
        smooth = [np.polynomial.Polynomial.fit(middles, column, min(3, count - 1)) for column in offsets.T]
        result = np.column_stack([curve(sequence) for curve in smooth])
    else:
        result = offsets[stretch].astype(float)
    return result - result.mean(axis=0)
