"""Whether some phases explain a spectrum: a scan statistic along the energy axis.

The residual r of the best mixture is averaged into bins, and examined in windows of a few bins. Narrow
windows see a change of fine structure, and wide ones a delayed edge. In a window w the residual is too large
if

    ‖r‖²_w  >  (tolerance · ‖edge signal‖_w)²  +  (detector pattern · ‖counts‖_w)²  +  what noise can give.

So each edge is held to its own size, and a weak edge counts as a strong one does, once it is above the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..._reconstruction.instrument.acceptance import FALSE_ALARM_RATE
from ..._utils.types import TINY, Array
from .shapes import Components, Shapes, Spectroscopy, unmixed

#: The share of an edge that the phases may leave unexplained. On simulated mixtures, thickness and drift
#: leave less than this, and a third valence beside two others leaves more in the narrowest windows.
TOLERANCE = 0.08
_FINE_TOLERANCE = 0.055  # that of the narrowest windows
_MODEL_ERROR = 0.03  # of the edge signal: the white error against which the nuisances are weighed
# The nuisances and the background spread an edge's errors over its surroundings, so a window counts as
# holding this much of the strongest edge within so many eV.
_SPILL, _SPILL_REACH = 0.3, 80.0
_ECHO = (14.0, 35.0)  # eV after a peak, in which its echo by a plasmon of unknown shape may lie
_FAINT = 0.1  # of the strongest edge in the map. A fit's errors do not shrink with the signal below this
_DETECTOR_PATTERN = 0.002  # of the counts: what a detector's gain leaves after a gain reference
_KNOT_SPACING = 0.12  # in ln E. The spline then takes the edges' tails too, so that each edge is local
_FINEST_BIN = 1.0  # eV, about the width of a white line
_BINS_WITHOUT_EDGES = 512  # in the range of other spectra than EELS
_BINS_IN_A_WINDOW = 8
_SCALES = (1, 4, 16)  # times the finest bin


class _Scale(NamedTuple):
    """One width of bin."""

    binning: Array  # (channels, bins) which gives bins in units of one spectrum's noise
    windows: Array  # (bins, windows) 1 inside. They overlap by half
    edges: Array  # (components, bins) the basis without its background
    counts: Array  # (components, bins) the basis with it
    spacing: float  # between the windows, in eV

    def count(self, reach: float) -> int:
        """The number of windows in so many eV."""
        return min(round(reach / self.spacing), self.windows.shape[1])


class MisfitTest:
    """For spectra like the scores `candidates`, of which `trials` will be tested."""

    def __init__(self, components: Components, kind: Spectroscopy, candidates: Array, trials: int) -> None:
        self.components = components
        self._has_plasmons = kind.plasmon is not None
        self.shapes = Shapes(components, kind, _KNOT_SPACING, conserving=False)
        finest = len(components.energies) / _BINS_WITHOUT_EDGES
        if kind.plasmon is not None:
            finest = _FINEST_BIN / (components.energies[1] - components.energies[0])
        widths = {max(round(finest * factor), 1) for factor in _SCALES}
        widest = max(len(components.energies) // _BINS_IN_A_WINDOW, 1)
        self._scales = [self._scale(width) for width in sorted({min(width, widest) for width in widths})]
        self._strongest = [_in_windows(candidates @ scale.edges, scale).max() for scale in self._scales]
        windows = sum(scale.windows.shape[1] for scale in self._scales)
        # All spectra share one basis, so its noise has only one trial in each window.
        self._basis_bound = special.chdtri(_BINS_IN_A_WINDOW, FALSE_ALARM_RATE / windows)
        self._tail_probability = FALSE_ALARM_RATE / (trials * windows)

    def _scale(self, width: int) -> _Scale:
        components = self.components
        channels = len(components.energies)
        bins = channels // width
        binning = (np.arange(channels)[:, None] * bins // channels == np.arange(bins)).astype(float)
        middle = np.zeros((1, len(components.cube.energies)))
        middle[0, components.channels] = binning[:, bins // 2] / components.noise
        variance = components.cube.noise_between(middle)[0, 0]
        white = np.sum((middle * components.cube.noise) ** 2)
        correlation_factor = variance / white if white else 1.0
        binning /= np.sqrt(binning.sum(axis=0) * correlation_factor)
        size = min(_BINS_IN_A_WINDOW, bins)
        starts = np.unique(np.append(np.arange(0, bins - size, max(size // 2, 1)), bins - size))
        offsets = np.arange(bins)[:, None] - starts
        windows = ((offsets >= 0) & (offsets < size)).astype(float)
        spacing = float(np.ptp(components.energies)) / len(starts)
        counts = components.basis / components.noise @ binning
        return _Scale(binning, windows, self.shapes.basis @ binning, counts, spacing)

    def marginalised(self, members: Array) -> Array:
        """(components, channels) the basis, less what the nuisances of these phases can explain."""
        return self.shapes.marginalised(members / (self.shapes.size(members)[:, None] + TINY), _MODEL_ERROR)

    def metric(self, members: Array) -> Array:
        """The metric in which drift and thickness of these phases are forgiven."""
        return self.shapes.metric(self.marginalised(members))

    def misfits(self, scores: Array, sizes: Array, members: Array, tolerance: float = TOLERANCE) -> Array:
        """What `members` leave of each row of `scores`, over the most that is allowed. Above 1 is too much.

        Each row is the mean of `sizes` measured pixels. A larger `tolerance` also forgives changes of a weak
        edge that are small beside the strongest.
        """
        components = self.components
        metric = self.metric(members)
        residuals = scores - unmixed(scores, members, metric) @ members if len(members) else scores
        # Noise that a mixture of the members can follow leaves no residual.
        products = members @ metric
        following = products.T @ np.linalg.pinv(products @ members.T, hermitian=True) @ members
        leaving = np.eye(len(metric)) - following
        score_noise = leaving.T @ components.noise_covariance @ leaving
        score_levels = components.noise_levels(scores) / sizes
        basis_variance = components.basis_variance(residuals)

        marginalised = self.marginalised(members)
        worst = np.zeros(len(scores))
        for scale, strongest in zip(self._scales, self._strongest, strict=True):
            left = marginalised @ scale.binning
            squares = _in_windows(residuals @ left, scale)
            if scale is self._scales[0] and len(members) and squares.shape[1] >= _BINS_IN_A_WINDOW:
                # Most narrow windows hold no fine structure, so they show the noise as it really is.
                typical = np.median(squares, axis=1) / special.chdtri(_BINS_IN_A_WINDOW, 0.5)
                basis_variance = np.maximum(basis_variance, typical)
            noise = np.outer(score_levels, self._noise_bound(left, score_noise, scale))
            noise += basis_variance[:, None] * self._basis_bound
            edges = _in_windows(scores @ scale.edges, scale)
            nearby = ndimage.maximum_filter1d(edges, 2 * scale.count(_SPILL_REACH) + 1, axis=1)
            if self._has_plasmons:
                edges = _with_echoes(edges, scale)
            anywhere = edges.max(axis=1, keepdims=True)
            edges += _SPILL**2 * nearby + _FAINT**2 * strongest
            allowed = tolerance**2 * edges + _DETECTOR_PATTERN**2 * _in_windows(scores @ scale.counts, scale)
            allowed += (tolerance**2 - TOLERANCE**2) * _SPILL**2 * anywhere
            if scale is self._scales[0]:  # thickness leaves little in narrow windows, so they are stricter
                allowed -= (TOLERANCE**2 - _FINE_TOLERANCE**2) * edges
            worst = np.maximum(worst, np.max(squares / (allowed + noise + TINY), axis=1))
        return np.sqrt(worst)

    def _noise_bound(self, left: Array, covariance: Array, scale: _Scale) -> Array:
        """(windows,) the sum of squares that the noise of one spectrum passes at the false-alarm rate.

        It is a weighted sum of χ², taken as one χ² by Satterthwaite's approximation.
        """
        between_bins = left.T @ covariance @ left
        mean = np.diag(between_bins) @ scale.windows
        half_variance = np.sum(between_bins**2 @ scale.windows * scale.windows, axis=0)
        freedom = np.clip(mean**2 / (half_variance + TINY), 1, _BINS_IN_A_WINDOW)
        return mean / freedom * special.chdtri(freedom, self._tail_probability)


def _in_windows(bins: Array, scale: _Scale) -> Array:
    """(rows, windows) sums of squares."""
    return bins**2 @ scale.windows


def _with_echoes(edges: Array, scale: _Scale) -> Array:
    """Each window takes the largest edge signal of those that lie a plasmon's energy before it."""
    result = edges.copy()
    for lag in range(max(scale.count(_ECHO[0]), 1), scale.count(_ECHO[1]) + 1):
        result[:, lag:] = np.maximum(result[:, lag:], edges[:, :-lag])
    return result
