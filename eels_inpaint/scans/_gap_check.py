"""Check a mask against the gaps that the data themselves show."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._utils.types import Array
from .._utils.warnings import SamplingWarning, warn

# A spectrum with this few non-zero channels could, by chance, have had none.
_FEW_COUNTS = 10
_FEW_IN_A_PIXEL = 5  # the same for the counts of an image
_FAINTEST = 0.02  # the quantile of the pixels that is held to these
_MAY_BE_LOST = 0.02  # the share of a mask that may be empty without making it the wrong mask
_IMPLAUSIBLE = 1e-6  # a run of empty spectra less likely than this is an aborted scan
_LEAST_GAPS = 0.2  # the blank share from which data look like a partial scan
_SOLID = 0.8  # random gaps or samples leave far less
_CLUSTERED = 0.6  # how far from chance towards certainty a pixel's neighbours must share its state
_LEAST_PIXELS, _LEAST_DARK, _LEAST_LIT = 40, 0.3, 0.03  # for dark gaps; the last two are shares of the pixels
# In spreads of the darkest pixels: where dark noise ends, and where measured pixels must begin.
_DARK_SPREADS, _LIT_SPREADS = 5, 15


class Survey(NamedTuple):
    """What one pass over a cube says of each pixel."""

    missing: Array  # all NaN
    filled: Array  # how many channels are neither zero nor NaN
    total: Array
    channels: int

    @property
    def zero(self) -> Array:
        return (self.filled == 0) & ~self.missing

    @property
    def blank(self) -> Array:
        return self.filled == 0

    @property
    def zeros_may_be_measured(self) -> bool:
        present = self.filled[self.filled > 0]
        if not len(present):
            return True
        if self.channels == 1:
            totals = np.abs(self.total[self.filled > 0])
            return bool(
                (totals == np.round(totals)).all() and np.quantile(totals, _FAINTEST) <= _FEW_IN_A_PIXEL
            )
        return bool(np.quantile(present, _FAINTEST) <= min(_FEW_COUNTS, self.channels / 2))


def survey_block(block: Array) -> Array:
    """For each spectrum: the channels that are NaN, those that are non-zero, and the sum."""
    total = block.sum(axis=-1, dtype=np.float64)
    missing = np.zeros(total.shape)
    if (damaged := np.isnan(total)).any():
        missing[damaged] = np.count_nonzero(np.isnan(block[damaged]), axis=-1)
    return np.stack([missing, np.count_nonzero(block, axis=-1) - missing, total], axis=-1)


def as_survey(columns: Array, channels: int) -> Survey:
    return Survey(columns[..., 0] == channels, columns[..., 1], columns[..., 2], channels)


def is_full_with_vacuum(survey: Survey) -> bool:
    """Whether the all-zero pixels are a few, or solid areas beside solid ones, unlike the gaps of a scan."""
    zero = survey.zero
    if survey.missing.any() or not zero.any() or zero.all():
        return False
    return bool(zero.mean() <= _MAY_BE_LOST) or (_is_solid(zero) and _is_solid(~zero))


def _is_solid(area: Array) -> bool:
    """Whether most of it is left when what is thinner than three pixels is taken away."""
    return bool(
        scipy.ndimage.binary_opening(area, np.ones(np.minimum(area.shape, 3), bool)).sum()
        > _SOLID * area.sum()
    )


def as_measured(survey: Survey) -> Survey:
    """The survey of a full scan, in which all-zero pixels are measurements too."""
    warn(
        f"{survey.zero.sum()} pixels of this full scan are all zero, and were kept as measurements of "
        "vacuum.",
        SamplingWarning,
        remedy="If they were never recorded, give a `mask`.",
        option="mask",
    )
    return survey._replace(filled=np.where(survey.zero, survey.channels, survey.filled))


def are_empty_by_chance(survey: Survey) -> bool:
    """Whether counting noise explains the empty spectra, by how many others have one count, and two."""
    counts = np.abs(survey.total) if survey.channels == 1 else survey.filled
    ones, twos = np.sum(counts == 1), np.sum(counts == 2)
    expected = ones**2 / (2 * twos + 1)  # by Poisson's law; an uneven sample has more
    return bool(
        survey.blank.mean() < 0.5 and survey.blank.sum() <= 1.25 * expected + 3 * np.sqrt(expected + 1)
    )


def warn_of_dark_gaps(survey: Survey) -> None:
    """Some programs fill the gaps of a scan with what the detector reads without a beam."""
    totals = np.sort(survey.total[np.isfinite(survey.total)])
    if len(totals) < _LEAST_PIXELS:
        return
    floor = totals[: int(_LEAST_DARK * len(totals))]
    level, spread = np.median(floor), floor[-1] - floor[len(floor) // 20]
    lit = survey.total > level + _DARK_SPREADS * spread
    if lit.mean() < _LEAST_LIT or _is_solid(lit):
        return
    if np.quantile(survey.total[lit], 0.1) > level + _LIT_SPREADS * spread:
        warn(
            f"This was taken as a full scan, but only {lit.mean():.0%} of its pixels, strewn about, are "
            "brighter than dark noise. If the others were never measured, the result is wrong.",
            SamplingWarning,
            remedy="Give the `mask` or the `scan`.",
            option="mask",
        )


def infer_mask(survey: Survey) -> Array:
    """The measured pixels according to the gaps."""
    if survey.blank.all():
        raise ValueError("Every spectrum is empty (all zero or NaN), so no pixel was measured.")
    if survey.missing.any():
        mask, kind = ~survey.missing, "NaN"
    elif survey.zeros_may_be_measured:
        raise ValueError(
            "No mask was given, and the counts are so low that a measured spectrum could be all zero, "
            "so the gaps cannot be told from the data. Give `mask` or `scan`, or `ratio=1` for a full scan."
        )
    else:
        mask, kind = ~survey.zero, "zero"
    warn(
        f"No mask was given, so the {np.sum(~mask)} pixels that are all {kind} were taken as the gaps: "
        f"{mask.mean():.1%} of the pixels are measured.",
        SamplingWarning,
        remedy="If they are vacuum in a full scan, pass `ratio=1`." if is_full_with_vacuum(survey) else "",
        option="ratio",
    )
    return mask


def reconcile(mask: Array, order: Array | None, survey: Survey) -> Array:
    """`mask` without the pixels that hold no measurement. Raises if it is the wrong mask."""
    empty, present = mask & survey.blank, ~survey.blank
    if not empty.any() or not (present.any() or survey.missing.any()):
        return mask
    stray = present & ~mask
    weak = survey.zeros_may_be_measured and not survey.missing.any()
    if stray.any():
        _refuse_altered(mask, present, weak)
        if not weak and _looks_like_gaps(survey.blank) and empty.sum() > _MAY_BE_LOST * mask.sum():
            raise ValueError(
                f"The mask does not match the data: {empty.sum()} of its {mask.sum()} pixels are empty, and "
                f"{stray.sum()} pixels outside it hold data. Check that it belongs to this file, or leave it "
                "out to take the gaps from the data."
            )

    rank = np.arange(mask.size).reshape(mask.shape) if order is None else order
    after_the_last = empty & (rank > rank[mask & present].max(initial=-1))
    # Faint data end in a few empty spectra by chance.
    chance = (
        max(1 - present[mask & ~after_the_last].mean(), 1e-12) if weak and (mask & present).any() else 0.0
    )
    aborted = after_the_last if chance ** after_the_last.sum() < _IMPLAUSIBLE else np.zeros_like(mask)
    zeros = empty & survey.zero & ~aborted
    if not weak and _clustered(zeros, mask):
        # Vacuum that reaches the last pixel is no aborted scan.
        zeros, aborted = empty & survey.zero, aborted & survey.missing
    lost = (empty & survey.missing) | aborted
    if zeros.any() and not (weak or survey.missing.any()):
        if _clustered(zeros, mask):
            warn(
                f"{zeros.sum()} neighbouring pixels of the mask are all zero, and were kept as measurements "
                "of vacuum.",
                SamplingWarning,
                remedy="If they were never recorded, take them out of the mask.",
                option="mask",
            )
        else:
            lost |= zeros
    if lost.any():
        cause = (
            "the scan seems to have been aborted"
            if aborted.sum() == lost.sum()
            else "they seem to have been lost"
        )
        warn(
            f"{lost.sum()} of the mask's {mask.sum()} pixels hold no data and were left out: {cause}.",
            SamplingWarning,
        )
    return mask & ~lost


def _alterations(mask: Array) -> Iterator[tuple[Array, str]]:
    yield (
        ~mask,
        "inverted: the data lie where it says there are none. Change `invert_mask` (0 then means measured)",
    )
    views = [(mask, "")]
    if mask.ndim == 2 and mask.shape[0] == mask.shape[1]:
        views.append((mask.T, "transposed and "))
        yield mask.T, "transposed: swap x and y"
        yield ~mask.T, "inverted and transposed: change `invert_mask`, and swap x and y"
    for axes, name in (((-1,), "left to right"), ((0,), "top to bottom"), ((0, -1), "in both directions"))[
        : 2 * mask.ndim - 1
    ]:
        yield np.flip(mask, axes), f"flipped {name}"
    for view, prefix in views:
        for step in (-1, 1):
            fix = (
                "If its positions count from 1, pass `origin=1`"
                if step < 0
                else "Add 1 to its positions, or for a .mat that counts from 0 pass `origin=0`"
            )
            yield np.roll(view, step, tuple(range(mask.ndim))), f"{prefix}off by one. {fix}"
            yield np.roll(view, step), f"{prefix}off by one in x. {fix}"
            yield np.roll(view, step, 0), f"{prefix}off by one in y"


def _refuse_altered(mask: Array, present: Array, weak: bool) -> None:
    """Raise if a simple change of the mask explains the gaps far better than the mask does."""

    def misfit(candidate: Array) -> int:
        return int(np.sum(present & ~candidate) + (0 if weak else np.sum(candidate & ~present)))

    def stray(candidate: Array) -> int:
        return int(np.sum(present & ~candidate))

    best, cause = min(_alterations(mask), key=lambda item: (stray(item[0]), misfit(item[0])))
    # A full scan has data outside any mask; only real gaps make the comparison meaningful.
    if (
        stray(mask) >= 3
        and stray(best) <= 0.1 * stray(mask)
        and np.sum(mask & ~present) >= 0.25 * min(stray(mask), mask.sum())
    ):
        raise ValueError(f"The gaps in the data show that the mask is {cause}.")


def _looks_like_gaps(blank: Array) -> bool:
    """Whether blank pixels are strewn about, unlike the vacuum or the missing end of a full scan."""
    return bool(blank.mean() > _LEAST_GAPS) and not _clustered(blank, np.ones_like(blank))


def _clustered(chosen: Array, among: Array) -> bool:
    places = np.argwhere(among)
    if chosen.sum() < 4:
        return False
    nearest = scipy.spatial.cKDTree(places).query(np.argwhere(chosen), 5)[1][:, 1:]
    return bool(
        chosen[among][np.minimum(nearest, len(places) - 1)].mean()
        > _CLUSTERED + (1 - _CLUSTERED) * chosen[among].mean()
    )
