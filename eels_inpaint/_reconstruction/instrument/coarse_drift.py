"""A first guess at large drift, of the sample or of the energy, by cross-correlation.

The regression in `drift_and_gain.py` is linear, so it holds only for shifts that are smaller than the
features. Here the scan is cut into stretches of time, and each is matched to the aligned sum of those before.

For the sample, a stretch is a sparse image a with the mask m. Its likeness to the sum (b, n) at the offset s
is a masked, normalised cross-correlation, which is 1 for a perfect match:

    L(s) = 2 (a ⋆ b)(s) / ((a² ⋆ n)(s) + (m ⋆ b²)(s)).

For the energy, the derivatives of the stretches' mean spectra are cross-correlated, since an edge is then a
sharp peak.
"""

import numpy as np
from scipy import fft, ndimage, signal

from ..._utils.types import Array
from ..subspace.subspace import Subspace
from .corrections import shifted
from .scan_path import ScanPath

_STRETCHES = 10  # of a single scan
_LEAST_IN_STRETCH = 60  # spectra
_MOST_STRETCHES = 40  # of a series. With more passes, neighbouring ones go together
# How far a stretch is sought from the one before, as a fraction of the field. A pass may follow a pause.
_RANGE_OF_STRETCH = 0.035
_RANGE_OF_PASS = 0.2
_PAIRS_IN_PEAK = 200  # the correlation is blurred until it averages this many pairs of measurements
_LEAST_BLUR = 0.7  # pixels
_CLEARLY_HIGHER = 3.5  # standard errors, by which a farther peak must beat a nearer one
_ABOUT_AS_FAR = 0.5  # a shift that is this fraction of the next peak's might as well be that one

_LEAST_FOR_A_SPECTRUM = 20  # spectra in a stretch, for its mean to show the edges
_ENERGY_DEGREE = 5  # of the polynomial in time through the stretches' energy shifts
_CLEAR_TREND = 8  # the polynomial's range over the scatter about it. Noise alone spans about 4
_LINEAR_SHIFT = 2.0  # channels. The regression finds a smaller shift by itself
_FARTHEST_SHIFT = 60  # channels
_SLOPE_NOISE = 0.14  # the variance that `_edge_slopes` leaves of white noise of variance 1
#: A true energy shift explains most of how the edges change with time, and leaves at most this fraction.
MOST_LEFT_BY_SHIFT = 0.5


def coarse_offsets(values: Array, scan_path: ScanPath) -> tuple[Array, bool]:
    """(n, 2) offsets to add to the positions, and whether a lattice makes them ambiguous.

    `values` (n, components) are the coefficients of the leading components.
    """
    is_one_pass = scan_path.passes is None
    sequence = scan_path.time if is_one_pass else scan_path.passes
    assert sequence is not None
    if is_one_pass:
        count = min(_STRETCHES, len(scan_path) // _LEAST_IN_STRETCH)
    else:
        count = min(int(sequence.max()) + 1, _MOST_STRETCHES)
    if count < 2:
        return np.zeros((len(scan_path), 2)), False
    duration = np.ptp(sequence) + 1
    stretch_of = ((sequence - sequence.min()) * count // duration).astype(int)

    matcher = _StretchMatcher(values, scan_path, _RANGE_OF_STRETCH if is_one_pass else _RANGE_OF_PASS)
    offsets = np.zeros((count, 2), int)
    ties = 0
    matcher.add(stretch_of == 0, offsets[0])
    for number in range(1, count):
        offsets[number] = offsets[number - 1]
        in_stretch = stretch_of == number
        if in_stretch.any():
            step, is_tie = matcher.match(in_stretch, offsets[number])
            offsets[number] += step
            ties += is_tie
            matcher.add(in_stretch, offsets[number])

    if is_one_pass:  # the drift is then smooth in time
        middles = sequence.min() + (np.arange(count) + 0.5) * duration / count
        cubics = [np.polynomial.Polynomial.fit(middles, axis, min(3, count - 1)) for axis in offsets.T]
        of_each = np.column_stack([cubic(sequence) for cubic in cubics])
    else:
        of_each = offsets[stretch_of].astype(float)
    is_ambiguous = ties >= (count - 1) / 3
    return of_each - of_each.mean(axis=0), is_ambiguous


class _StretchMatcher:
    """Keeps the Fourier transforms of the aligned stretches' sum, and matches a further stretch to it."""

    def __init__(self, values: Array, scan_path: ScanPath, search_range: float) -> None:
        self._shape = np.array(scan_path.shape)
        self._is_long_axis = self._shape > 1
        farthest = np.where(self._is_long_axis, np.maximum(np.ceil(self._shape * search_range), 2), 0)
        # The padding keeps a field that has drifted from wrapping onto itself.
        self._padded = tuple(
            fft.next_fast_len(int(1.25 * size + far), real=True) if size > 1 else 1
            for size, far in zip(self._shape, farthest, strict=True)
        )
        steps_by_axis = (np.arange(-far, far + 1) for far in farthest.astype(int))
        self._steps = np.stack(np.meshgrid(*steps_by_axis, indexing="ij"), axis=-1)  # (ny, nx, 2) to try

        centred = values - values.mean(axis=0)
        #: The layers of each measurement: its mask m, its power a², and its components a.
        self._layers = np.column_stack([np.ones(len(values)), np.sum(centred**2, axis=1), centred])
        self._pixels = np.round(scan_path.positions).astype(int)
        self._sum: Array | None = None
        self._count_in_sum = 0

    def add(self, is_chosen: Array, offset: Array) -> None:
        transforms = self._transform(is_chosen, offset)
        self._sum = transforms if self._sum is None else self._sum + transforms
        self._count_in_sum += int(is_chosen.sum())

    def match(self, is_chosen: Array, offset: Array) -> tuple[Array, bool]:
        """The step from `offset` at which these measurements match best, and whether another is as good."""
        assert self._sum is not None
        known = self._sum
        new = self._transform(is_chosen, offset).conj()
        cross_spectra = np.array([np.sum(known[2:] * new[2:], axis=0), known[0] * new[1] + known[1] * new[0]])

        # Sparse images overlap in few pixels, so neighbouring offsets are averaged, over the area 4πσ².
        pairs_at_offset = is_chosen.sum() * max(self._count_in_sum, 1) / self._shape.prod()
        blur = max(np.sqrt(_PAIRS_IN_PEAK / pairs_at_offset / (4 * np.pi)), _LEAST_BLUR)
        widths = (0, *np.where(self._is_long_axis, blur, 0))
        correlations = ndimage.gaussian_filter(fft.irfft2(cross_spectra, self._padded), widths, mode="wrap")
        cross, power = correlations[:, self._steps[..., 0], self._steps[..., 1]]

        # Where the two hardly overlap, their likeness would be noise over noise.
        likeness = 2 * cross / np.maximum(power, 0.1 * power.max() + 1e-30)
        independent_pairs = min(4 * np.pi * blur**2 * pairs_at_offset, is_chosen.sum())
        return _nearest_high_peak(likeness, self._steps, independent_pairs)

    def _transform(self, is_chosen: Array, offset: Array) -> Array:
        cells = np.ravel_multi_index(tuple((self._pixels[is_chosen] + offset).T), self._padded, mode="wrap")
        size = int(np.prod(self._padded))
        images = [np.bincount(cells, layer, size) for layer in self._layers[is_chosen].T]
        return fft.rfft2(np.reshape(images, (-1, *self._padded)).astype(np.float32))


def _nearest_high_peak(likeness: Array, steps: Array, pairs: float) -> tuple[Array, bool]:
    """The shortest step among the peaks that are about as high as the highest, and whether it is a tie.

    A lattice gives a peak for each period. Only what does not repeat can prove a jump by a whole cell.
    """
    is_peak = likeness == ndimage.maximum_filter(likeness, 3)
    heights = likeness.copy()
    for axis in np.flatnonzero(np.array(likeness.shape) > 2):
        # A peak's top lies between the pixels, at the vertex of a parabola.
        slope = ndimage.correlate1d(likeness, [-0.5, 0, 0.5], axis)
        curvature = ndimage.correlate1d(likeness, [-1, 2, -1], axis)
        heights += np.where(is_peak, slope**2 / (2 * np.maximum(curvature, 1e-9)), 0)
    highest = float(heights[is_peak].max())

    # The standard error of a difference of two correlation coefficients.
    margin = _CLEARLY_HIGHER * np.sqrt(2 * max(1 - highest**2, 0.1) / pairs)
    high_enough = max(highest - margin, min(highest, highest / 2))
    candidates = steps[is_peak & (heights >= high_enough)]
    distances = np.hypot(*candidates.T)

    # Noise has many peaks too, but they are low, and no deep valley parts them.
    is_lattice = highest > 2 * margin and likeness.min() < highest / 4 and len(candidates) > 1
    is_tie = is_lattice and np.sort(distances)[0] > _ABOUT_AS_FAR * np.sort(distances)[1]
    return candidates[distances.argmin()], bool(is_tie)


def coarse_energy_shifts(raw: Subspace, time: Array) -> Array:
    """(n,) a smooth energy drift in channels, for a scan in random order. It is all 0 unless it is large."""
    none = np.zeros(len(time))
    count = min(2 * _STRETCHES, len(time) // _LEAST_FOR_A_SPECTRUM)
    if count < _ENERGY_DEGREE:
        return none
    stretches = np.array_split(np.argsort(time, kind="stable"), count)
    shifts = _match_in_turn(_edge_slopes(raw, stretches))

    middles = np.array([time[rows].mean() for rows in stretches])
    degree = min(_ENERGY_DEGREE, count // 2, len(np.unique(middles)) - 1)
    trend = np.polynomial.Polynomial.fit(middles, shifts, degree)
    scatter = np.std(shifts - trend(middles))
    if np.ptp(trend(middles)) > max(_LINEAR_SHIFT, _CLEAR_TREND * scatter):
        return trend(time) - trend(time).mean()
    return none


def coarse_shifts_of_passes(raw: Subspace, scan_path: ScanPath) -> Array:
    """(n,) each pass's energy shift, in channels. It is all 0 unless it is large and aligns the edges."""
    stretches = _stretches_of_series(scan_path)
    shifts = np.zeros(len(scan_path))
    for rows, shift in zip(stretches, _match_in_turn(_edge_slopes(raw, stretches)), strict=True):
        shifts[rows] = shift
    shifts -= shifts.mean()
    is_large = np.ptp(shifts) > _LINEAR_SHIFT
    if is_large and 0 < change_left_by_shift(raw, scan_path, shifts) < MOST_LEFT_BY_SHIFT:
        return shifts
    return np.zeros(len(scan_path))


def change_left_by_shift(raw: Subspace, scan_path: ScanPath, shifts: Array) -> float:
    """The fraction of the edges' change of shape with time that is left once these shifts are undone.

    An edge that damage blurs or eats away also seems to move, but no shift restores it. The result is 0 if
    the edges change too little to tell.
    """
    stretches = _stretches_of_series(scan_path)
    slopes = _edge_slopes(raw, stretches)
    aligned = shifted(slopes, np.array([shifts[rows].mean() for rows in stretches]))
    # The first singular value is the edges' common shape, at whatever height. The others are its change.
    before = np.sum(np.linalg.svd(slopes, compute_uv=False)[1:] ** 2)
    after = np.sum(np.linalg.svd(aligned, compute_uv=False)[1:] ** 2)
    # A component that follows the time holds the noise of one stretch's mean spectrum.
    noise = _SLOPE_NOISE * len(raw.mean) * raw.level.sum() * len(stretches) / len(scan_path) ** 2
    if np.ptp(shifts) < 2 * _LINEAR_SHIFT and before < 3 * noise:
        return 0.0
    return float(after / (before + 1e-30))


def _match_in_turn(slopes: Array) -> Array:
    """The shift of each row, at the top of its cross-correlation with the aligned sum of those before it."""
    channels = slopes.shape[1]
    farthest = min(channels // 8, _FARTHEST_SHIFT)
    shifts = np.zeros(len(slopes))
    aligned_sum = slopes[0].copy()
    for number in range(1, len(slopes)):
        correlation = signal.correlate(slopes[number], aligned_sum, "same")
        correlation = correlation[channels // 2 - farthest : channels // 2 + farthest + 1]
        top = 1 + int(correlation[1:-1].argmax())
        left, middle, right = correlation[top - 1 : top + 2]
        vertex = (right - left) / (2 * (2 * middle - left - right) or 1)  # of the parabola through the three
        shifts[number] = top - farthest + np.clip(vertex, -1, 1)
        aligned_sum += ndimage.shift(slopes[number], -shifts[number])
    return shifts


def _stretches_of_series(scan_path: ScanPath) -> list[Array]:
    """The rows of each pass, of groups of passes if there are many, or of the parts of a single one."""
    stretches = scan_path.rows_by_groups_of_passes(_MOST_STRETCHES)
    return stretches if len(stretches) > 1 else np.array_split(stretches[0], _STRETCHES)


def _edge_slopes(raw: Subspace, stretches: list[Array]) -> Array:
    """(stretches, channels) the whitened derivative of each one's mean spectrum, less its smooth part.

    The smooth part is the background's, which says nothing of a shift.
    """
    coefficients = np.array([raw.coefficients[rows].mean(axis=0, dtype=float) for rows in stretches])
    spectra = raw.mean + coefficients @ raw.basis * raw.scale
    slopes = ndimage.gaussian_filter1d(spectra, 1.0, order=1, mode="nearest") / raw.scale
    return slopes - ndimage.gaussian_filter1d(slopes, 8.0)
