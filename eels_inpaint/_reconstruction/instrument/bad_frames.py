"""Find the frames of a series, and the parts of frames, that did not get the whole beam.

Only each spectrum's total counts T are used. In a good frame k,

    T = brightness(k) × sample(place) + noise,

where the brightness changes gradually, by the beam current or by a loss of mass. Three things break that:

1. *A dark frame* has suddenly lost half its brightness or more, as when the beam is blanked.
2. *A dim frame* lies 5 % or more below the smooth course of the frames about it, and beyond their scatter.
3. *A dark run* of consecutive spectra lacks a third or more of the counts that the frames before and after
   have at those places: a late shutter, lost rows, an unfinished end.

A sparse pass measures pixels that no other does, so it is left out only where it is all but blank.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial, special

from ..._utils.types import TINY, Array
from ..._utils.warnings import SamplingWarning, warn
from .acceptance import FALSE_ALARM_RATE, critical_z
from .scan_path import Rejected, ScanPath, spelled_out

# Fractions of the expected counts, below which something is left out.
_BLANK = 0.1
# Scaled up to the others, a frame with less than this adds more noise to their mean than it takes away.
_DARK_FRAME = 0.5
# A smaller dip is everyday flicker of the source, and is corrected as a change of the current.
_DIM_FRAME = 0.95
# A sample that itself loses a third of its counts from one frame to the next is past any repair.
_DARK_RUN = 2 / 3

_NEIGHBOURING_FRAMES = 8  # to which the smooth course of the brightness is fitted
_SHORTEST_RUN = 8  # spectra. Fewer may be a small hole that has moved
_MOST_RUNS = 32  # in one frame. This only bounds the work
# How far the sample may move between frames without its moving being taken for a dark run.
_DRIFT_IN_FIELDS = 0.05
_LEAST_DRIFT_IN_PIXELS = 3
# Half a pixel off its centre, a gap of one pixel looks shallower by this fraction of the contrast.
_GAP_DEPTH = 0.5


class BadPart(NamedTuple):
    """Consecutive measurements of one frame."""

    rows: Array  # among the visits
    fraction: float  # of the expected counts that they hold


def find_bad_parts(totals: Array, scan_path: ScanPath) -> list[BadPart]:
    """The whole frames and the runs to leave out. `totals` has the counts of each measurement."""
    frames = scan_path.rows_by_pass()
    if len(frames) < 2 or not np.isfinite(totals).all():
        return []
    series = _Series(totals, scan_path, frames)
    if not series.measures_the_beam():
        return []

    brightness = series.brightness
    fractions = _dark_frames(brightness, _DARK_FRAME if scan_path.repeats_pixels else _BLANK)
    if scan_path.repeats_pixels:
        lit = np.array([frame for frame in range(len(frames)) if frame not in fractions])
        times = series.frame_times[lit]
        gains = outlying_brightness(brightness[lit], times)
        fractions |= {int(lit[odd]): float(gains[odd]) for odd in np.flatnonzero(gains < _DIM_FRAME)}

    # A frame that is dim because one run of it is dark keeps the rest.
    good = [frame for frame in range(len(frames)) if frame not in fractions]
    parts = []
    for frame, rows in enumerate(frames):
        runs = series.dark_runs(frame, good)
        if frame in fractions and not series.rest_is_bright(frame, good, runs):
            parts.append(BadPart(rows, fractions[frame]))
        else:
            parts += runs
    return parts


def outlying_brightness(brightness: Array, times: Array) -> Array:
    """Each frame's brightness over what its neighbours in time predict, for the outliers; 1 for the rest.

    A frame is held out, and a parabola is fitted to the logarithm of its neighbours' brightness. It is an
    outlier if its externally studentised residual is significant. The worst is set aside, and the search
    is repeated.
    """
    gains = np.ones(len(brightness))
    kept = np.flatnonzero(brightness > 0)
    while len(kept) > 2:
        log_brightness = np.log(brightness[kept])
        tests = [_outlier_test(log_brightness, times[kept], held_out) for held_out in range(len(kept))]
        residuals, p_values = np.transpose(tests)
        worst = int(p_values.argmin())
        if p_values[worst] > FALSE_ALARM_RATE / len(kept):
            break
        gains[kept[worst]] = np.exp(residuals[worst])
        kept = np.delete(kept, worst)
    return gains


def describe(part: BadPart, totals: Array, scan_path: ScanPath) -> Rejected:
    """A bad part in the user's terms."""
    if not totals[part.rows].any():
        reason = "empty"
    elif part.fraction < _BLANK:
        reason = "blank"
    else:
        reason = f"dim, with {part.fraction:.0%} of the expected counts"
    return Rejected.of(part.rows, scan_path, reason)


def warn_of_rejected(rejected: Sequence[Rejected]) -> None:
    warn(
        f"Left out of the series: {spelled_out(rejected)}.",
        SamplingWarning,
        remedy="To keep all that is not empty, pass `correct=False`.",
        option="keep_frames",
    )


def _dark_frames(brightness: Array, limit: float) -> dict[int, float]:
    """The frames whose brightness is under `limit` times that of the last good one, with that fraction.

    The walk starts at a frame of the upper quartile, and goes to both ends. So a gradual loss of counts
    passes, however large it grows, and a sudden one does not. No frame counts as brighter than that at the
    start, or one double exposure would condemn all that follow.
    """
    by_brightness = np.argsort(brightness)
    count = len(brightness)
    start = int(by_brightness[min(3 * count // 4, max(count - 2, 1))])
    if brightness[start] < _BLANK * brightness.max():  # nearly all frames are blank
        start = int(by_brightness[-1])
    fractions = {}
    for direction in (range(start + 1, len(brightness)), range(start - 1, -1, -1)):
        last_good = brightness[start]
        for frame in direction:
            if brightness[frame] < limit * last_good:
                fractions[frame] = float(brightness[frame] / last_good)
            else:
                last_good = min(brightness[frame], brightness[start])
    return fractions


def _outlier_test(values: Array, times: Array, held_out: int) -> tuple[float, float]:
    """The residual of one value about a polynomial through its neighbours, and its two-sided p-value."""
    by_distance = np.argsort(np.abs(times - times[held_out]), kind="stable")
    neighbours = by_distance[1 : 1 + _NEIGHBOURING_FRAMES]
    # As far as the frames allow, two degrees of freedom are kept for the scatter.
    terms = int(np.clip(len(neighbours) - 2, 1, 3))
    design = np.vander(times[neighbours] - times[held_out], terms, increasing=True)
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ values[neighbours]
    freedom = len(neighbours) - terms
    scatter = np.sum((values[neighbours] - design @ coefficients) ** 2) / freedom
    residual = values[held_out] - coefficients[0]
    standard_error = np.sqrt(scatter * (1 + inverse[0] @ inverse[0])) + 1e-9
    return float(residual), float(2 * special.stdtr(freedom, -abs(residual) / standard_error))


class _Series:
    """The total counts of a series, and what its frames predict of each other."""

    def __init__(self, totals: Array, scan_path: ScanPath, frames: list[Array]) -> None:
        assert scan_path.passes is not None
        self._totals = totals
        self._visits = scan_path
        self._frames = frames
        self._pixels = scan_path.pixels
        self.frame_times = scan_path.passes[[rows[0] for rows in frames]].astype(float)
        usual_size = np.median([len(rows) for rows in frames])
        # Sparse passes are compared after a blur over the distance between their measurements.
        self._blur = 0.0 if self._visits.repeats_pixels else np.sqrt(np.prod(scan_path.shape) / usual_size)

    def measures_the_beam(self) -> bool:
        """False if the totals scatter about zero, so that a frame could look blank by its noise."""
        means = [self._totals[rows].mean() for rows in self._frames]
        dimmest = self._totals[self._frames[int(np.argmin(means))]]
        standard_error = dimmest.std() / np.sqrt(len(dimmest)) if self._totals.min() < 0 else 0
        return bool(_BLANK * max(means) > critical_z() * standard_error)

    @cached_property
    def brightness(self) -> Array:
        """Each frame's counts over the series' mean at the same pixels."""
        # Where most frames are blank, a negative dark level can outweigh the sample.
        sample = np.abs(self._mean_image(np.arange(len(self._totals)))).ravel()
        measured = np.array([self._totals[rows].sum() for rows in self._frames])
        expected = np.array([sample[self._pixels[rows]].sum() for rows in self._frames])
        return np.divide(measured, expected, out=np.ones(len(measured)), where=expected > 0)

    def dark_runs(self, frame: int, good: list[int]) -> list[BadPart]:
        """The runs of one frame that lack counts, beside the two nearest `good` frames.

        The run with the greatest shortfall is the maximum subarray of `limit × expected − measured`. It is
        tested and set aside, and the search is repeated.
        """
        if (image := self._neighbours_image(frame, good)) is None:
            return []
        rows = self._frames[frame]
        measured = self._totals[rows]
        expected = np.nan_to_num(image.ravel()[self._pixels[rows]])
        if len(rows) < 2 * _SHORTEST_RUN or expected.mean() <= 0:
            return []
        # Differences between consecutive residuals show the noise, and hardly show a run. Bright places
        # have more of it.
        usual_variance = np.mean(np.diff(measured - expected) ** 2) / 2
        variances = usual_variance * np.maximum(expected / expected.mean(), 1)
        limit = _DARK_RUN if self._visits.repeats_pixels else _BLANK
        shortfall = limit * expected - measured
        barrier = -np.abs(shortfall).sum()
        runs = []
        for _ in range(_MOST_RUNS):
            run = _maximum_subarray(shortfall)
            by_chance = critical_z(len(self._totals)) * np.sqrt(variances[run].sum())
            # Whatever the limit, the counts must be significantly below two thirds of those expected.
            if _DARK_RUN * expected[run].sum() - measured[run].sum() <= by_chance:
                break
            shortfall[run] = barrier / max(run.stop - run.start, 1)  # so that no later run reaches across it
            if run.stop - run.start < _SHORTEST_RUN or self._may_be_vacuum(rows[run], expected[run].mean()):
                continue
            least, most = self._range_under_drift(image, rows[run])
            # A gap of a pixel or two is as deep as the probe hits it, so contrast alone can make a run dim.
            is_dim = measured[run].sum() < max(
                _DARK_RUN * (least - _GAP_DEPTH * (most - least)), _BLANK * least
            )
            if is_dim and _DARK_RUN * least - measured[run].sum() > by_chance:
                runs.append(BadPart(rows[run], float(measured[run].sum() / expected[run].sum())))
        return sorted(runs, key=lambda part: part.rows[0])

    def rest_is_bright(self, frame: int, good: list[int], runs: list[BadPart]) -> bool:
        """Whether what these runs leave of a frame has the counts that its neighbours predict."""
        image = self._neighbours_image(frame, good)
        if not runs or image is None:
            return False
        rest = np.setdiff1d(self._frames[frame], np.concatenate([run.rows for run in runs]))
        expected = np.nansum(image.ravel()[self._pixels[rest]])
        return bool(len(rest) >= _SHORTEST_RUN and self._totals[rest].sum() > _DIM_FRAME * expected > 0)

    def _neighbours_image(self, frame: int, good: list[int]) -> Array | None:
        """What the two nearest good frames predict of this one's totals."""
        nearest = sorted((other for other in good if other != frame), key=lambda other: abs(other - frame))
        if not nearest:
            return None
        # At the dimmer one's brightness, or a double exposure would make its neighbours look dark.
        brightness = self.brightness[nearest[:2]]
        image = self._mean_image(np.concatenate([self._frames[other] for other in nearest[:2]]))
        return image * brightness.min() / (brightness.mean() + TINY)

    def _mean_image(self, rows: Array) -> Array:
        """The mean of these measurements' totals at each pixel; NaN where there are none near."""
        shape = self._visits.shape
        pixels = self._pixels[rows]
        sums = np.bincount(pixels, self._totals[rows], np.prod(shape)).reshape(shape)
        counts = np.bincount(pixels, minlength=np.prod(shape)).reshape(shape).astype(float)
        sums = ndimage.gaussian_filter(sums, self._blur, mode="constant")
        counts = ndimage.gaussian_filter(counts, self._blur, mode="constant")
        return np.where(counts > 0, sums / (counts + TINY), np.nan)

    def _range_under_drift(self, image: Array, rows: Array) -> tuple[float, float]:
        """The fewest and the most counts that `image` predicts for these rows, wherever the sample is."""
        y, x = np.unravel_index(self._pixels[rows], image.shape)
        reach_y, reach_x = (max(round(_DRIFT_IN_FIELDS * n), _LEAST_DRIFT_IN_PIXELS) for n in image.shape)
        padded = np.pad(np.nan_to_num(image), [(reach_y, reach_y), (reach_x, reach_x)], mode="edge")
        shifts = np.ndindex(2 * reach_y + 1, 2 * reach_x + 1)
        sums = [float(padded[y + dy, x + dx].sum()) for dy, dx in shifts]
        return min(sums), max(sums)

    def _may_be_vacuum(self, rows: Array, expected: float) -> bool:
        """Whether a dark run of a sparse pass may have crossed vacuum that the blur has hidden.

        If the fraction f of its places have a blank measurement beside them, a run of n is dark by chance
        with a probability of up to fⁿ.
        """
        if self._visits.repeats_pixels:
            return False
        others = np.delete(np.arange(len(self._totals)), rows)
        positions = self._visits.positions
        nearest = spatial.cKDTree(positions[others]).query(positions[rows], [1, 2, 3])[1]
        is_beside_vacuum = self._totals[others[nearest]].min(axis=1) < _BLANK * expected
        return bool(is_beside_vacuum.mean() ** len(rows) > FALSE_ALARM_RATE / len(self._totals))


def _maximum_subarray(values: Array) -> slice:
    """The shortest run of consecutive values with the greatest sum (Kadane's algorithm, by running sums)."""
    running = np.concatenate([[0], np.cumsum(values)])
    stop = int(np.argmax(running - np.minimum.accumulate(running)))
    start = stop - int(np.argmin(running[stop::-1]))
    return slice(start, stop)
