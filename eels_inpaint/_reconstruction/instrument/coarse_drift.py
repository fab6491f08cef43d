"""A first guess at large drift, of the sample or the energy: stretches of the scan are matched in turn."""

import numpy as np
from scipy import fft, ndimage, signal

from ..._utils.types import Array
from ..subspace.subspace import Subspace
from .corrections import shifted
from .scan_path import ScanPath

_STRETCHES = 10
_LEAST_IN_STRETCH = 60
_MOST_STRETCHES = 40  # with more passes, neighbouring ones go together
# As shares of the field: how far one stretch, or one pass, may lie from the one before.
_STRETCH_REACH, _PASS_REACH = 0.035, 0.2
_PAIRS_IN_PEAK = 200  # the correlation is blurred until it averages this many pairs of measurements
_CLOSE = 0.5  # a shift that is this share of the next one might as well be that
_CHANCE = 3.5  # standard errors, by which a farther peak must beat a nearer one
_LEAST_FOR_A_SPECTRUM, _ENERGY_DEGREE = 20, 5
_SLOPE_NOISE = 0.14  # the variance that `_sharp_slopes` leaves of white noise
_LINEAR_SHIFT, _FARTHEST_SHIFT = 2.0, 60  # channels
#: A true energy shift explains most of how the edges change.
MOST_LEFT_BY_SHIFT = 0.5


def coarse_offsets(values: Array, scan_path: ScanPath) -> tuple[Array, bool]:
    """(n, 2) to add to the positions, from `values` of the leading components; and whether others fit too."""
    sequence = scan_path.time if scan_path.passes is None else scan_path.passes
    assert sequence is not None
    if scan_path.passes is None:
        count = min(_STRETCHES, len(scan_path) // _LEAST_IN_STRETCH)
    else:
        count = min(int(sequence.max()) + 1, _MOST_STRETCHES)
    if count < 2:
        return np.zeros((len(scan_path), 2)), False
    stretch = ((sequence - sequence.min()) * count // (np.ptp(sequence) + 1)).astype(int)
    shape = np.array(scan_path.shape)
    reach = np.maximum(np.ceil(shape * (_STRETCH_REACH if scan_path.passes is None else _PASS_REACH)), 2) * (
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
    pixels = np.round(scan_path.positions).astype(int)

    def transformed(rows: Array, offset: Array) -> Array:
        cells = np.ravel_multi_index(tuple((pixels[rows] + offset).T), padded, mode="wrap")
        images = [np.bincount(cells, layer, int(np.prod(padded))) for layer in layers[rows].T]
        return fft.rfft2(np.reshape(images, (-1, *padded)).astype(np.float32))

    offsets, ties = np.zeros((count, 2), int), 0
    known = transformed(stretch == 0, offsets[0])
    for number in range(1, count):
        offsets[number] = offsets[number - 1]
        if not (rows := stretch == number).any():
            continue
        new = transformed(rows, offsets[number]).conj()
        products = [np.sum(known[2:] * new[2:], axis=0), known[0] * new[1] + known[1] * new[0]]
        pairs = rows.sum() * max(np.sum(stretch < number), 1) / shape.prod()  # at each offset
        width = max(np.sqrt(_PAIRS_IN_PEAK / pairs / (4 * np.pi)), 0.7)
        blurred = ndimage.gaussian_filter(
            fft.irfft2(np.array(products), padded), (0, *(width * (shape > 1))), mode="wrap"
        )
        cross, power = blurred[:, steps[..., 0], steps[..., 1]]
        likeness = 2 * cross / np.maximum(power, 0.1 * power.max() + 1e-30)
        step, tied = _nearest_peak(likeness, steps, min(4 * np.pi * width**2 * pairs, rows.sum()))
        offsets[number], ties = offsets[number] + step, ties + tied
        known += transformed(rows, offsets[number])
    if scan_path.passes is None:
        middles = sequence.min() + (np.arange(count) + 0.5) * (np.ptp(sequence) + 1) / count
        smooth = [np.polynomial.Polynomial.fit(middles, column, min(3, count - 1)) for column in offsets.T]
        result = np.column_stack([curve(sequence) for curve in smooth])
    else:
        result = offsets[stretch].astype(float)
    return result - result.mean(axis=0), 3 * ties >= count - 1


def _nearest_peak(likeness: Array, steps: Array, pairs: float) -> tuple[Array, bool]:
    """On a lattice, only what does not repeat can prove a jump of a cell. Also whether it was close."""
    peaks = likeness == ndimage.maximum_filter(likeness, 3)
    heights = likeness.copy()
    for axis in np.flatnonzero(np.array(likeness.shape) > 2):  # a peak's top lies between the pixels
        slope, bend = (ndimage.correlate1d(likeness, taps, axis) for taps in ([-0.5, 0, 0.5], [-1, 2, -1]))
        heights += peaks * slope**2 / (2 * np.maximum(bend, 1e-9))
    top = float(heights[peaks].max())
    chance = _CHANCE * np.sqrt(2 * max(1 - top**2, 0.1) / pairs)
    candidates = steps[peaks & (heights >= max(top - chance, min(top, top / 2)))]
    lengths = np.sort(np.hypot(*candidates.T))
    # Noise has many peaks too, but they are low, and no valley parts them.
    repeats = top > 2 * chance and likeness.min() < top / 4 and len(lengths) > 1
    return candidates[np.hypot(*candidates.T).argmin()], bool(repeats and lengths[0] > _CLOSE * lengths[1])


def coarse_energy_shifts(raw: Subspace, sequence: Array) -> Array:
    """In channels, from where each stretch's mean spectrum is steep; all zero if they are small.

    A shift that is larger than an edge is wide is not linear, and steps from zero can settle on a false one.
    """
    if (count := min(2 * _STRETCHES, len(sequence) // _LEAST_FOR_A_SPECTRUM)) < _ENERGY_DEGREE:
        return np.zeros(len(sequence))
    stretches = np.array_split(np.argsort(sequence, kind="stable"), count)
    shifts = _matched_shifts(_slopes_in_stretches(raw, stretches))
    middles = np.array([sequence[rows].mean() for rows in stretches])
    degree = min(_ENERGY_DEGREE, count // 2, len(np.unique(middles)) - 1)
    curve = np.polynomial.Polynomial.fit(middles, shifts, degree)
    large = np.ptp(curve(middles)) > max(_LINEAR_SHIFT, 8 * np.std(shifts - curve(middles)))
    return (curve(sequence) - curve(sequence).mean()) * large


def coarse_shifts_of_passes(raw: Subspace, scan_path: ScanPath) -> Array:
    """In channels, each pass's own, which may jump; all zero unless they are large and align the edges."""
    stretches = _stretches_of_series(scan_path)
    shifts = np.zeros(len(scan_path))
    for rows, shift in zip(stretches, _matched_shifts(_slopes_in_stretches(raw, stretches)), strict=True):
        shifts[rows] = shift
    shifts -= shifts.mean()
    if (
        np.ptp(shifts) > _LINEAR_SHIFT
        and 0 < change_left_by_shift(raw, scan_path, shifts) < MOST_LEFT_BY_SHIFT
    ):
        return shifts
    return np.zeros(len(scan_path))


def _matched_shifts(slopes: Array) -> Array:
    """The shift of each row, at the top of its cross-correlation with the aligned sum of those before it."""
    channels = slopes.shape[1]
    reach = min(channels // 8, _FARTHEST_SHIFT)
    shifts = np.zeros(len(slopes))
    reference = slopes[0].copy()
    for number in range(1, len(slopes)):
        correlation = signal.correlate(slopes[number], reference, "same")
        correlation = correlation[channels // 2 - reach : channels // 2 + reach + 1]
        top = 1 + int(correlation[1:-1].argmax())
        left, middle, right = correlation[top - 1 : top + 2]
        vertex = (right - left) / (2 * (2 * middle - left - right) or 1)  # of the parabola through the three
        shifts[number] = top - reach + np.clip(vertex, -1, 1)
        reference += ndimage.shift(slopes[number], -shifts[number])
    return shifts


def change_left_by_shift(raw: Subspace, scan_path: ScanPath, shifts: Array) -> float:
    """The fraction of how the edges change shape with time that is left once these shifts are undone.

    An edge that damage blurs or eats away also seems to move, but no shift restores it. It is 0 if the edges
    change too little to tell.
    """
    stretches = _stretches_of_series(scan_path)
    slopes = _slopes_in_stretches(raw, stretches)
    undone = shifted(slopes, np.array([shifts[rows].mean() for rows in stretches]))
    # The first singular value is the edges' common shape, at whatever height. The others are its change.
    before = np.sum(np.linalg.svd(slopes, compute_uv=False)[1:] ** 2)
    after = np.sum(np.linalg.svd(undone, compute_uv=False)[1:] ** 2)
    # A component that follows the time holds the noise of one stretch's mean spectrum.
    noise = _SLOPE_NOISE * len(raw.mean) * raw.level.sum() * len(stretches) / len(scan_path) ** 2
    if np.ptp(shifts) < 2 * _LINEAR_SHIFT and before < 3 * noise:
        return 0.0
    return float(after / (before + 1e-30))


def _stretches_of_series(scan_path: ScanPath) -> list[Array]:
    """The rows of each pass, of groups of passes if there are many, or of the parts of a single one."""
    passes = scan_path.rows_by_pass()
    if len(passes) == 1:
        return np.array_split(passes[0], _STRETCHES)
    groups = np.array_split(np.arange(len(passes)), min(len(passes), _MOST_STRETCHES))
    return [np.concatenate([passes[number] for number in group]) for group in groups]


def _slopes_in_stretches(raw: Subspace, stretches: list[Array]) -> Array:
    """The sharp part of the slope of each stretch's mean spectrum. `stretches` has the rows of each."""
    coefficients = np.array([raw.coefficients[rows].mean(axis=0, dtype=float) for rows in stretches])
    return _sharp_slopes(raw.mean + coefficients @ raw.basis * raw.scale, raw)


def _sharp_slopes(spectra: Array, raw: Subspace) -> Array:
    """Whitened, and without those of a background."""
    slopes = ndimage.gaussian_filter1d(spectra, 1.0, order=1, mode="nearest") / raw.scale
    return slopes - ndimage.gaussian_filter1d(slopes, 8.0)
