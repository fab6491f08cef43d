"""Find the gaps of a scan in the data themselves, and check a given mask against them.

Programs store a pixel that was never measured as all NaN or as all zero; here both are called blank. NaN is
unambiguous. An all-zero spectrum has three other causes, which are told apart by how the blank pixels lie:

- In faint data, it is a measurement that happened to catch no count.
- In a solid patch, it is a measurement of vacuum.
- At the end of the path, the scan was aborted.

The thresholds below are rules of thumb, not fitted values. Each says what it trades off.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._utils.types import Array
from .._utils.warnings import Caution, SamplingWarning, warn

# The data are faint if this quantile of the pixels has no more than so many non-zero channels, or for an
# image so many counts. By Poisson's law, pixels with these means are empty with probability e⁻¹⁰ and e⁻⁵.
_FAINTEST_QUANTILE = 0.02
_FEW_CHANNELS = 10
_FEW_COUNTS = 5

# This fraction of a mask may be blank through lost spectra. A larger one would let a wrong mask pass.
_MAY_BE_LOST = 0.02
# The false-alarm rate for calling the empty spectra at the end of a faint scan an aborted scan.
_ABORT_FALSE_ALARM = 1e-6
# With fewer blank pixels than this fraction, the data may be a full scan, which cannot contradict a mask.
_FEWEST_GAPS = 0.2
# An area is solid if this fraction of it survives a 3 × 3 opening. Of randomly strewn pixels, far less does.
_SOLID_FRACTION = 0.8
# Pixels are clustered if their neighbours share their state this far along the way from chance to always.
_CLUSTERING = 0.6
_NEIGHBOURS = 4

# For gaps that hold dark noise. The darkest 30 % of the pixels measure that noise, which takes a dozen of
# them. A few bright pixels could be particles or spikes, so 3 % must be bright.
_DARK_FRACTION = 0.3
_FEWEST_PIXELS = 40
_FEWEST_BRIGHT = 0.03
# In spreads of those darkest pixels: where dark noise ends, and where nine in ten bright pixels must begin.
# The wide space between the two keeps a sample with a smooth range of intensities from raising the alarm.
_DARK_SPREADS = 5
_BRIGHT_SPREADS = 15


class GapGuess(Caution):
    """The text of a warning that guesses why pixels are blank. A caller who knows better can drop it."""


class Survey(NamedTuple):
    """What one pass over a cube shows of each pixel. The arrays have the shape of the grid."""

    missing: Array  # whether all its channels are NaN
    filled: Array  # how many of its channels are neither zero nor NaN
    total: Array  # the sum of its channels
    channels: int

    @classmethod
    def from_columns(cls, columns: Array, channels: int) -> "Survey":
        """Build it from the (*grid, 3) that `survey_block` gives, summed over any blocks of channels."""
        return cls(columns[..., 0] == channels, columns[..., 1], columns[..., 2], channels)

    @property
    def blank(self) -> Array:
        return self.filled == 0

    @property
    def zero(self) -> Array:
        return self.blank & ~self.missing

    @property
    def zeros_may_be_measured(self) -> bool:
        """Whether the counts are so low that a measured spectrum could be all zero."""
        present = ~self.blank
        if not present.any():
            return True
        if self.channels == 1:
            totals = np.abs(self.total[present])
            are_counts = (totals == np.round(totals)).all()
            return bool(are_counts and np.quantile(totals, _FAINTEST_QUANTILE) <= _FEW_COUNTS)
        faintest = np.quantile(self.filled[present], _FAINTEST_QUANTILE)
        return bool(faintest <= min(_FEW_CHANNELS, self.channels / 2))

    @property
    def hides_its_gaps(self) -> bool:
        """Whether the data are faint and have no NaN, so that a gap looks like an empty measurement."""
        return self.zeros_may_be_measured and not self.missing.any()


def survey_block(block: Array) -> Array:
    """For spectra (..., channels), return (..., 3): the NaN channels, the other non-zero ones, the sum."""
    total = block.sum(axis=-1, dtype=np.float64)
    nan_channels = np.zeros(total.shape)
    has_nan = np.isnan(total)
    if has_nan.any():
        nan_channels[has_nan] = np.count_nonzero(np.isnan(block[has_nan]), axis=-1)
    return np.stack([nan_channels, np.count_nonzero(block, axis=-1) - nan_channels, total], axis=-1)


# Without a mask


def infer_mask(survey: Survey) -> Array:
    """Take the blank pixels as the gaps, say so, and return the mask of the others."""
    if survey.blank.all():
        raise ValueError("Every spectrum is empty (all zero or NaN), so no pixel was measured.")
    if survey.hides_its_gaps:
        raise ValueError(
            "No mask was given, and the counts are so low that a measured spectrum could be all zero, "
            "so the gaps cannot be told from the data. Give `mask` or `scan`, or `ratio=1` for a full scan."
        )
    has_nan_gaps = survey.missing.any()
    mask = ~survey.missing if has_nan_gaps else ~survey.zero
    guess = GapGuess(
        f"No mask was given, so the {np.sum(~mask)} pixels that are all {'NaN' if has_nan_gaps else 'zero'} "
        f"were taken as the gaps: {mask.mean():.1%} of the pixels are measured.",
        remedy="If they are vacuum in a full scan, pass `ratio=1`." if is_full_with_vacuum(survey) else "",
        option="ratio",
    )
    warn(guess, SamplingWarning)
    return mask


def is_full_with_vacuum(survey: Survey) -> bool:
    """Whether the all-zero pixels are a few, or solid areas beside solid ones, unlike the gaps of a scan."""
    zero = survey.zero
    if survey.missing.any() or not zero.any() or zero.all():
        return False
    return bool(zero.mean() <= _MAY_BE_LOST) or (_is_solid(zero) and _is_solid(~zero))


def keep_zeros_as_vacuum(survey: Survey) -> Survey:
    """Return the survey of a full scan, in which the all-zero pixels are measurements too, and say so."""
    guess = GapGuess(
        f"{survey.zero.sum()} pixels of this full scan are all zero, and were kept as measurements of "
        "vacuum.",
        remedy="If they were never recorded, give a `mask`.",
        option="mask",
    )
    warn(guess, SamplingWarning)
    return survey._replace(filled=np.where(survey.zero, survey.channels, survey.filled))


def are_empty_by_chance(survey: Survey) -> bool:
    """Whether counting noise explains the number of empty spectra.

    If f₁ pixels have one count and f₂ have two, Poisson's law expects f₁² / (2 f₂) to have none. This is
    Chao's estimator, and a lower bound for an uneven sample. So a quarter more is allowed, and three standard
    deviations on top.
    """
    counts = np.abs(survey.total) if survey.channels == 1 else survey.filled
    expected = np.sum(counts == 1) ** 2 / (2 * np.sum(counts == 2) + 1)
    allowed = 1.25 * expected + 3 * np.sqrt(expected + 1)
    return bool(survey.blank.mean() < 0.5 and survey.blank.sum() <= allowed)


def warn_of_dark_gaps(survey: Survey) -> None:
    """Warn if a scan without blank pixels looks sparse. Some programs fill gaps with the dark reading."""
    totals = np.sort(survey.total[np.isfinite(survey.total)])
    if len(totals) < _FEWEST_PIXELS:
        return
    darkest = totals[: int(_DARK_FRACTION * len(totals))]
    dark_level = np.median(darkest)
    spread = darkest[-1] - darkest[len(darkest) // 20]  # without the lowest 5 %, which may be outliers
    is_bright = survey.total > dark_level + _DARK_SPREADS * spread
    if is_bright.mean() < _FEWEST_BRIGHT or _is_solid(is_bright):
        return
    if np.quantile(survey.total[is_bright], 0.1) > dark_level + _BRIGHT_SPREADS * spread:
        warn(
            f"This was taken as a full scan, but only {is_bright.mean():.0%} of its pixels, strewn about, "
            "are brighter than dark noise. If the others were never measured, the result is wrong.",
            SamplingWarning,
            remedy="Give the `mask` or the `scan`.",
            option="mask",
        )


# With a mask


def reconcile(mask: Array, order: Array | None, survey: Survey) -> Array:
    """Return `mask` without the pixels that hold no measurement. Raise if it is not the mask of these data.

    `order` is each pixel's rank in the scan. Without it, the scan is taken to have gone row by row.
    """
    blank = mask & survey.blank
    if not blank.any() or survey.zero.all():
        return mask
    _refuse_wrong_mask(mask, survey)

    aborted = _find_aborted_end(mask, order, survey)
    zeros = blank & survey.zero & ~aborted
    if not survey.hides_its_gaps and _is_clustered(zeros, mask):
        # Vacuum that reaches the last pixel is no aborted scan.
        zeros = blank & survey.zero
        aborted = aborted & survey.missing
    lost = (blank & survey.missing) | aborted
    # Where the gaps are NaN, or the data are faint, an all-zero spectrum is simply a measurement.
    if zeros.any() and not survey.zeros_may_be_measured and not survey.missing.any():
        if _is_clustered(zeros, mask):
            guess = GapGuess(
                f"{zeros.sum()} neighbouring pixels of the mask are all zero, and were kept as measurements "
                "of vacuum.",
                remedy="If they were never recorded, take them out of the mask.",
                option="mask",
            )
            warn(guess, SamplingWarning)
        else:
            lost |= zeros
    if lost.any():
        is_abort = aborted.sum() == lost.sum()
        cause = "the scan seems to have been aborted" if is_abort else "they seem to have been lost"
        guess = GapGuess(
            f"{lost.sum()} of the mask's {mask.sum()} pixels hold no data and were left out: {cause}."
        )
        warn(guess, SamplingWarning)
    return mask & ~lost


def _find_aborted_end(mask: Array, order: Array | None, survey: Survey) -> Array:
    """Mark the blank pixels after the last one with data, unless faint data could end so by chance."""
    rank = np.arange(mask.size).reshape(mask.shape) if order is None else order
    with_data = mask & ~survey.blank
    end = mask & survey.blank & (rank > rank[with_data].max(initial=-1))
    if survey.hides_its_gaps and with_data.any():
        empty_probability = survey.blank[mask & ~end].mean()
        if empty_probability ** end.sum() >= _ABORT_FALSE_ALARM:
            return np.zeros_like(mask)
    return end


def _refuse_wrong_mask(mask: Array, survey: Survey) -> None:
    """Raise if the gaps in the data contradict the mask, and name the slip if a common one explains them."""
    present = ~survey.blank
    is_faint = survey.hides_its_gaps
    stray = int(np.sum(present & ~mask))
    blank = int(np.sum(mask & ~present))
    if not stray:
        return

    def count_misfits(slip: tuple[Array, str]) -> tuple[int, int]:
        """Count the data outside a candidate, and to break ties, the blank pixels inside it."""
        candidate = slip[0]
        return int(np.sum(present & ~candidate)), 0 if is_faint else int(np.sum(candidate & ~present))

    best = min(_common_slips(mask), key=count_misfits)
    # A slip must explain nine tenths of the stray data, and more than a pixel or two. A full scan has data
    # outside any mask, so the mask must have a fair number of blank pixels as well.
    explains_data = stray >= 3 and count_misfits(best)[0] <= 0.1 * stray
    if explains_data and blank >= 0.25 * min(stray, mask.sum()):
        raise ValueError(f"The gaps in the data show that the mask is {best[1]}.")
    if not is_faint and _looks_like_gaps(survey.blank) and blank > _MAY_BE_LOST * mask.sum():
        raise ValueError(
            f"The mask does not match the data: {blank} of its {mask.sum()} pixels are empty, and "
            f"{stray} pixels outside it hold data. Check that it belongs to this file, or leave it "
            "out to take the gaps from the data."
        )


def _common_slips(mask: Array) -> Iterator[tuple[Array, str]]:
    """Yield what the mask would be without each common slip, with the words that name the slip."""
    yield (
        ~mask,
        "inverted: the data lie where it says there are none. Change `invert_mask` (0 then means measured)",
    )
    orientations = [(mask, "")]
    if mask.ndim == 2 and mask.shape[0] == mask.shape[1]:
        orientations.append((mask.T, "transposed and "))
        yield mask.T, "transposed: swap x and y"
        yield ~mask.T, "inverted and transposed: change `invert_mask`, and swap x and y"
    yield np.flip(mask, -1), "flipped left to right"
    if mask.ndim == 2:
        yield np.flip(mask, 0), "flipped top to bottom"
        yield np.flip(mask), "flipped in both directions"
    fixes = {
        -1: "If its positions count from 1, pass `origin=1`",
        1: "Add 1 to its positions, or for a .mat that counts from 0 pass `origin=0`",
    }
    for oriented, prefix in orientations:
        for step, fix in fixes.items():
            yield np.roll(oriented, step, tuple(range(mask.ndim))), f"{prefix}off by one. {fix}"
            yield np.roll(oriented, step), f"{prefix}off by one in x. {fix}"
            yield np.roll(oriented, step, 0), f"{prefix}off by one in y"


# How pixels lie


def _is_solid(area: Array) -> bool:
    """Whether most of an area is left when all that is thinner than three pixels is taken away."""
    opened = scipy.ndimage.binary_opening(area, np.ones(np.minimum(area.shape, 3), bool))
    return bool(opened.sum() > _SOLID_FRACTION * area.sum())


def _looks_like_gaps(blank: Array) -> bool:
    """Whether blank pixels are strewn about, unlike the vacuum or the missing end of a full scan."""
    return bool(blank.mean() > _FEWEST_GAPS) and not _is_clustered(blank, np.ones_like(blank))


def _is_clustered(chosen: Array, among: Array) -> bool:
    """Whether the nearest neighbours of `chosen` pixels, `among` the measured, are mostly chosen too."""
    if chosen.sum() < _NEIGHBOURS:
        return False
    positions = np.argwhere(among)
    _, nearest = scipy.spatial.cKDTree(positions).query(np.argwhere(chosen), _NEIGHBOURS + 1)
    # The nearest is the pixel itself, and the tree marks a neighbour that it lacks by an index past the end.
    neighbours = np.minimum(nearest[:, 1:], len(positions) - 1)
    is_chosen = chosen[among]
    by_chance = is_chosen.mean()
    return bool(is_chosen[neighbours].mean() > by_chance + _CLUSTERING * (1 - by_chance))
