"""Find the channels that a detector reads wrongly in every spectrum, as at the join of two chips.

Over a run of bad channels, spectrum i reads

    y_i(c) = g(c) f_i(c) + noise,

where f_i is smooth, and the gain g is the same in all spectra and is 1 outside the run. So the run is a box
in the mean spectrum: it has no flanks, whereas the spectrometer blurs every real feature. And it is
proportional to its neighbours, whereas a real line comes and goes with its element.

A white line that is narrower than a channel, in a film of even composition, passes both tests. It is told by
what belongs to its edge: a step of the continuum, or the other line of its spin-orbit doublet.
"""

import numpy as np
from scipy import ndimage, stats

from ..._utils.types import Array

_LEAST_CHANNELS = 24
_WIDEST_DEAD_RUN = 32  # channels
_WIDEST_BOX = 12  # channels
_FLANK = 4  # channels on each side of a box, through which a parabola gives f
_FLANKS = np.r_[:_FLANK, -_FLANK:0]
_BETWEEN_FLANKS = slice(_FLANK, -_FLANK)
_NEARBY = 51  # channels, over which the roughness of the mean spectrum is measured

#: Gaussian noise passes this many standard errors in one channel of 10⁹, so in one fit of about a million.
_SIGNIFICANT = float(stats.norm.isf(1e-9))
#: The live channels beside a dead run hold at least this many times its read-out noise.
_LIVE_OVER_READ_OUT = 10.0
#: A gain below this is a fault.
_DIM_GAIN = 0.8
#: So is a gain in this range: the last pixels of a chip are 1.5 to 4 times as wide as the others.
_BRIGHT_GAINS = (1.45, 4.5)
#: Each end of a box has at least this fraction of its greatest height.
_LEAST_END_HEIGHT = 0.5
#: The flanks of a box leave the parabola by less than this fraction of its height, beyond their noise.
_FLANK_TOLERANCE = 0.03
#: A detector's fixed pattern may add up to this fraction.
_PATTERN_TOLERANCE = 0.12
#: From spectrum to spectrum, a box varies about g f by less than this many times the variance of the noise.
_VARIANCE_TOLERANCE = 3.0

#: In eV. The sharpest white lines, such as Ca L3, are about this wide, so in finer channels they have flanks.
_NARROWEST_LINE = 0.3
#: The least step of the continuum, over the background. A line that doubles a channel holds about as much as
#: 1 eV of background, or more. The strongest white lines hold less than 100 eV of their continuum.
_LEAST_STEP = 0.01
_STEP_FLANK = 8  # channels on each side of a box, between which a step is measured
#: A step spares a box if noise would give it in under 2 % of cases. That is lenient, since it is worse to
#: erase a white line than to keep a bright channel.
_STEP_SIGNIFICANT = float(stats.norm.isf(0.02))
#: The same rate for the other line of a doublet, which is sought in about 20 channels.
_PARTNER_SIGNIFICANT = float(stats.norm.isf(0.02 / 20))
#: The other line has at least this fraction of the box's height. Ni L2 has about a third of Ni L3.
_WEAKEST_PARTNER = 0.1
_SPLITTING_TOLERANCE = 0.2  # the relative error of `_spin_orbit_splitting`


def runs_of(chosen: Array) -> list[slice]:
    """The runs of consecutive True values."""
    ends = np.flatnonzero(np.diff(np.r_[0, chosen, 0].astype(int)))
    return [slice(int(start), int(stop)) for start, stop in ends.reshape(-1, 2)]


def find_bad_channels(sample: Array, known: Array, losses: Array | None) -> Array:
    """True at the channels that are NaN, dead or of another gain in all of `sample`, and at the `known` ones.

    `sample` is (spectra, channels). `losses` are the channels' energy losses in eV. They are None for other
    spectra, such as EDS, whose lines can lie anywhere: there a bright channel is never taken for a fault.
    """
    bad = known | np.isnan(sample).all(axis=0)
    if (~bad).sum() < _LEAST_CHANNELS or not np.isfinite(sample[:, ~bad]).all():
        return bad
    bad[~bad] = _find_dead_channels(sample[:, ~bad])
    bad[~bad] = _find_wrong_gains(sample[:, ~bad], None if losses is None else losses[~bad])
    return bad


def _find_dead_channels(sample: Array) -> Array:
    """True at channels that hold nothing but read-out noise, between channels that are far above it."""
    mean = sample.mean(axis=0)
    std = sample.std(axis=0)
    only_noise = (sample.min(axis=0) < 0) & (np.abs(mean) < std)
    dead = np.zeros(len(mean), bool)
    for run in runs_of(only_noise | ~sample.any(axis=0)):
        if run.start < 2 or run.stop > len(mean) - 2 or run.stop - run.start > _WIDEST_DEAD_RUN:
            continue
        inner = [run.start - 1, run.stop]
        outer = [run.start - 2, run.stop + 1]
        standard_error = std[inner] / np.sqrt(len(sample))
        least_live = np.maximum(_SIGNIFICANT * standard_error, _LIVE_OVER_READ_OUT * std[run].max())
        # Between two sharp lines, both flanks are falling as they reach the empty channels.
        is_level = np.any(mean[inner] > mean[outer] / 2) and np.all(mean[outer] > 0)
        dead[run] = is_level and np.all(mean[inner] > least_live)
    return dead


def _find_wrong_gains(sample: Array, losses: Array | None) -> Array:
    """True at the boxes of the mean spectrum that one gain explains in every spectrum."""
    mean = sample.mean(axis=0)
    differences = np.diff(sample, axis=1)
    slope = differences.mean(axis=0)
    jump = np.abs(slope - ndimage.median_filter(slope, 2 * _FLANK + 1, mode="nearest"))
    jump_noise = ndimage.median_filter(differences.std(axis=0), _NEARBY, mode="mirror") / np.sqrt(len(sample))
    # A detector's fixed pattern makes the mean rougher than its noise, however many spectra there are.
    jump_scatter = ndimage.median_filter(jump, _NEARBY, mode="mirror") / stats.norm.ppf(0.75)
    jump_std = np.maximum(jump_noise, jump_scatter)

    level = np.minimum(np.abs(mean[1:]), np.abs(mean[:-1]))
    ends = 1 + np.flatnonzero(jump > np.maximum(_SIGNIFICANT * jump_std, (1 - _DIM_GAIN) / 2 * level))
    ends = ends[(ends >= _FLANK) & (ends <= len(mean) - _FLANK)]
    bad = np.zeros(len(mean), bool)
    for start in ends:
        for stop in ends[(ends > start) & (ends <= start + _WIDEST_BOX)]:
            with_flanks = slice(start - _FLANK, stop + _FLANK)
            gains = _box_gains(mean[with_flanks], jump_noise[start - 1], jump_std[start - 1])
            if gains is None or not _gains_explain_all(sample[:, with_flanks], gains):
                continue
            dim = np.abs(gains) < _DIM_GAIN
            bright = (gains > _BRIGHT_GAINS[0]) & (gains < _BRIGHT_GAINS[1])
            if not np.all(dim | bright):
                continue
            box = slice(start, stop)
            channel_std = jump_std[start - 1] / np.sqrt(2)
            if dim.any() and (dim.all() or losses is not None):
                bad[box] = True
            elif losses is not None:
                bad[box] |= not _may_be_white_line(mean, losses, box, gains, channel_std)
    return bad


def _parabola_through_flanks(values: Array) -> Array:
    """The least-squares parabola through the first and last `_FLANK` channels, at every channel."""
    powers = np.vander(np.linspace(-1, 1, values.shape[-1]), 3)
    return values[..., _FLANKS] @ (powers @ np.linalg.pinv(powers[_FLANKS])).T


def _box_gains(mean: Array, jump_noise: float, jump_std: float) -> Array | None:
    """The gains of the channels between the flanks of `mean`; None unless they make a box.

    The difference of two neighbouring channels has the standard deviation `jump_noise` by noise alone, and
    `jump_std` with the detector's fixed pattern.
    """
    parabola = _parabola_through_flanks(mean)
    excess = np.abs(mean - parabola)
    height = excess[_BETWEEN_FLANKS][[0, -1]].min()
    is_square = height > _LEAST_END_HEIGHT * excess.max()
    is_significant = height > _SIGNIFICANT * jump_std / np.sqrt(2)
    # Three standard deviations of a difference are 4.2 of a channel, which noise passes once in 40,000.
    scatter = max(3 * jump_noise, min(3 * jump_std, _PATTERN_TOLERANCE * height))
    has_no_flanks = excess[_FLANKS].max() < _FLANK_TOLERANCE * height + scatter
    if is_square and is_significant and has_no_flanks and parabola.min() > 0:
        return (mean / parabola)[_BETWEEN_FLANKS]
    return None


def _gains_explain_all(sample: Array, gains: Array) -> bool:
    """Whether each spectrum's box is `gains` times the parabola through its flanks, within the noise."""
    parabolas = _parabola_through_flanks(sample)
    noise_variance = np.var((sample - parabolas)[:, _FLANKS], axis=0).sum() / (len(_FLANKS) - 3)
    leverage = np.sum(_parabola_through_flanks(np.eye(sample.shape[1]))[:, _BETWEEN_FLANKS] ** 2, axis=0)
    expected = noise_variance * (1 + leverage) * np.maximum(gains, 1) ** 2
    least = (1e-3 * parabolas.mean()) ** 2  # for spectra without noise
    residuals = sample[:, _BETWEEN_FLANKS] - gains * parabolas[:, _BETWEEN_FLANKS]
    return bool(np.all(residuals.var(axis=0) < _VARIANCE_TOLERANCE * expected + least))


def _may_be_white_line(mean: Array, losses: Array, box: slice, gains: Array, channel_std: float) -> bool:
    """Whether a bright box of the mean spectrum has the step or the second line of an edge beside it.

    `channel_std` is the standard deviation of one channel of the mean, there.
    """
    dispersion = abs(losses[box.start] - losses[box.start - 1])
    if dispersion < _NARROWEST_LINE:
        return False
    background = float(np.mean(mean[box] / gains))
    step, step_std = _relative_step(mean, losses, box, channel_std / background)
    if step > max(_STEP_SIGNIFICANT * step_std, _LEAST_STEP):
        return True
    least_height = max(
        _WEAKEST_PARTNER * background * (gains.max() - 1), _PARTNER_SIGNIFICANT * np.sqrt(2) * channel_std
    )
    return _partner_height(mean, losses, box, dispersion) > least_height


def _relative_step(mean: Array, losses: Array, box: slice, relative_std: float) -> tuple[float, float]:
    """How much the continuum rises across a box, as a fraction, and the standard error of that.

    It is a least-squares fit of ln y = parabola + step to the channels on both sides.
    """
    flanks = np.r_[box.start - _STEP_FLANK : box.start, box.stop : box.stop + _STEP_FLANK]
    flanks = flanks[(flanks >= 0) & (flanks < len(mean))]
    flanks = flanks[mean[flanks] > 0]
    offsets = losses[flanks] - losses[box].mean()
    design = np.column_stack([offsets > 0, np.vander(offsets, 3)])
    weights = np.linalg.pinv(design)[0]
    return float(weights @ np.log(mean[flanks])), float(relative_std * np.linalg.norm(weights))


def _partner_height(mean: Array, losses: Array, box: slice, dispersion: float) -> float:
    """The height of the highest narrow peak that lies a spin-orbit splitting before or after a box."""
    centre = losses[box].mean()
    splitting = _spin_orbit_splitting(centre)
    tolerance = _SPLITTING_TOLERANCE * splitting + dispersion * (box.stop - box.start + 1) / 2
    possible = np.abs(np.abs(losses - centre) - splitting) <= tolerance
    possible[box] = False
    # A top-hat filter keeps the peaks that are narrower than its window, and drops slopes and steps.
    peaks = ndimage.white_tophat(mean, size=2 * _FLANK + 1, mode="nearest")
    return float(peaks[possible].max(initial=0))


def _spin_orbit_splitting(loss: float) -> float:
    """The distance between the two white lines of an edge at this energy loss, both in eV.

    One power law through Fe L2,3 describes the L2,3 and M4,5 edges alike, from Ca to U.
    """
    return 13.0 * (max(loss, 0.0) / 708.0) ** (5 / 3)
